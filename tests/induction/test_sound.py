import numpy as np
import pytest
import xarray as xr

import xmagsat


def test_sound_from_tracks_with_a_ground_reference(run, tmp_path, ring_tracks, network, earth):
    ring_tracks[["B_NEC"]].isel(time=slice(70_000)).magsat.save(tmp_path / "tracks.zarr")
    network.magsat.save(tmp_path / "ground.nc")
    arguments = ("sound", tmp_path / "tracks.zarr", "-o", tmp_path / "out.zarr")
    options = ("--observatories", tmp_path / "ground.nc", "--known", "0/1/7")
    status, out, err = run(*arguments, *options)
    assert (status, err) == (0, "")
    assert "Estimator: remote" in out and "series too short" in out and "rms misfit" in out
    found = xmagsat.open_store(tmp_path / "out.zarr").compute()
    assert found.magsat.kind == "response" and found.attrs["simulated"]
    known = found.dropna("period", subset=["Q"])
    np.testing.assert_allclose(known.Q, xmagsat.layered_response(*earth, known.period).Q, rtol=0.03)
    assert found[["conductivity"]].magsat.kind == "conductivity" and found.conductivity[0] == 7
    assert (tmp_path / "out.png").stat().st_size > 20_000
    status, _, err = run(*arguments)
    assert status == 1 and "--overwrite" in err


def test_sound_from_real_series_and_from_its_own_output(run, tmp_path, data):
    files = (data / "induction/e10.txt", data / "induction/i10.txt", "--kind", "series")
    status, out, _ = run(
        "sound", *files, "--step", "90min", "--periods", "2d,6d,20d", "-o", tmp_path / "a.nc"
    )
    assert status == 0 and "    6.00   0.35" in out
    assert run("sound", tmp_path / "a.nc", "--error-floor", 0.05, "-o", tmp_path / "b.nc")[0] == 0


def test_series_without_dates_is_given_none(data, tmp_path):
    series = xmagsat.induction.open_series(data / "induction/asc_akima.dat", time_unit="seconds")
    assert series.time[0] == np.timedelta64(88200, "s")
    assert series.magsat.plot().get_xlabel() == "time [days]"
    parts = series.magsat.response("3d", segments=2)
    assert parts.magsat.plot().get_legend().texts[0].get_text() == "from day 1"
    series.magsat.save(tmp_path / "series.zarr")
    back = xmagsat.open_store(tmp_path / "series.zarr")
    np.testing.assert_allclose(back.magsat.response("3d", segments=2).Q, parts.Q)


def test_sound_explains_mistakes(run, tmp_path, data):
    orbit, esk = data / "tracks/magsat_orbit/80_01_01.dat", data / "observatories/esk1979dhor.hor"
    for arguments, message in (
        ((orbit,), "too short"),
        ((orbit, "--periods", "soon"), "periods must be"),
        ((orbit, "--known", "0/1"), "TOP/BOTTOM/SIGMA"),
        ((esk, "--kind", "observatories"), "--station"),
        ((esk, "--kind", "observatories", "--station", "ESK=55.3/-3.2"), "--max-latitude"),
        ((data / "induction/asc_akima.dat", "--kind", "series"), "--time-unit"),
    ):
        status, _, err = run("sound", *arguments, "-o", tmp_path / "out.zarr")
        assert status == 1 and message in err.splitlines()[-1], err
    assert not list(tmp_path.iterdir())


def test_response_plots_show_both_parts_in_days(earth):
    response = xmagsat.layered_response(*earth, ["1d", "3d", "9d"])
    real, imaginary = response.magsat.plot().lines
    np.testing.assert_allclose(real.get_xydata(), np.c_[[1, 3, 9], response.Q.real])
    np.testing.assert_allclose(imaginary.get_ydata(), response.Q.imag)
    by_hand = xr.Dataset({"C": ("period", response.C.values)}, {"period": response.period.values})
    ax = by_hand.magsat.plot("apparent_resistivity")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), response.apparent_resistivity)
    assert ax.get_yscale() == "log"
    with pytest.raises(xmagsat.CoverageError):
        (response * np.nan).magsat.plot()


def test_profile_plots(earth):
    response = xmagsat.layered_response(*earth, ["1d", "3d", "9d"])
    profile = response.magsat.invert_conductivity(error_floor=0.03)
    ax = profile.magsat.plot(label="$5")
    assert ax.yaxis_inverted() and ax.get_xscale() == "log"
    np.testing.assert_allclose(ax.lines[0].get_xdata()[:-2:2], profile.conductivity[:-1])
    ax.figure.canvas.draw()
    fit = profile.magsat.plot("fit")
    np.testing.assert_allclose(fit.lines[0].get_ydata(), profile.Q_predicted.real)
    assert len(fit.containers) == 2


def test_series_and_observatory_plots(network):
    series = network.isel(time=np.r_[:100, 300:400]).magsat.separate_ring_current()
    ax = series.magsat.plot()
    assert np.isnan(ax.lines[0].get_ydata()[100]) and ax.texts[0].get_text() == "SIMULATED"
    assert len(network.magsat.plot().collections[0].get_offsets()) == 20
    assert len(network.isel(time=slice(200)).magsat.plot("Z").lines) >= 19
