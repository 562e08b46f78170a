import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from oracles import A, cartesian, chaos_field, packed, random_model

import xmagsat
from xmagsat import open_coefficients

IGRF = open_coefficients("IGRF14").magsat.at(2000.0)


def as_vis(terms, spacing):
    terms = terms.assign_attrs(quantity="vis")
    terms.g.attrs["units"] = "km"
    return terms.magsat.to_grid(spacing=spacing)


@pytest.fixture(scope="module")
def start():
    grid = as_vis(random_model(30) * 0.01, 3)
    return grid.assign(vis=grid.vis + 1).assign_attrs(simulated="a test pattern")


@pytest.fixture(scope="module")
def vis(data):
    return xmagsat.open_grid(data / "crust/suscp_sphint.nc", name="vis")


def test_compare_finds_a_planted_body(start):
    truth = start.magsat.modify_vis((174, -174, 39, 51), add=2).magsat.induce(IGRF, 40)
    predicted = start.magsat.induce(IGRF, 40)
    found = predicted.magsat.compare(truth, 16, 40, spacing=2)
    assert abs(found.worst_latitude[0] - 45) <= 4
    assert abs(found.worst_longitude[0]) >= 176
    assert found.worst_difference[0] > 2 * found.worst_difference[1]
    assert found.attrs["simulated"]

    inner = found.isel(latitude=slice(1, -1), longitude=slice(-1))
    vector = (packed(truth) - packed(predicted)) * (np.arange(40 * 42) >= 255)
    field = chaos_field(vector, inner.latitude.values, inner.longitude.values, A + 400, grid=True)
    assert inner.difference.values == pytest.approx(field[..., 2], abs=1e-9)
    area = np.cos(np.radians(inner.latitude))
    expected = xr.corr(inner.predicted, inner.observed, weights=area)
    assert found.attrs["map_correlation"] == pytest.approx(float(expected), abs=1e-3)
    square = np.average((field**2).sum(-1).mean(1), weights=area)
    assert float(found.difference_power.sum()) == pytest.approx(square, rel=1e-3)

    nodes = cartesian(inner.latitude.values[:, None], inner.longitude.values, 1.0)
    peak = cartesian(found.worst_latitude.values[0], found.worst_longitude.values[0], 1.0)
    window = (
        np.exp(-((np.arccos((nodes @ peak).clip(-1, 1)) * A / 500) ** 2) / 2) * area.values[:, None]
    )
    local = np.average(field[..., 2] ** 2, weights=window) ** 0.5
    assert float(found.worst_difference[0]) == pytest.approx(local, rel=2e-3)


def test_a_model_compared_with_itself_has_no_worst_place():
    found = random_model(20).magsat.compare(random_model(20), 16, 20, spacing=10)
    assert found.sizes["rank"] == 0
    assert found.attrs["mean_degree_correlation"] == pytest.approx(1)
    assert set(xmagsat.plot.plot_comparison(found)) >= {"spectra", "disagreement"}


def test_degrees_that_a_model_lacks_are_refused(start):
    with pytest.raises(xmagsat.CoverageError, match="has degrees 1 to 20"):
        random_model(80).magsat.compare(random_model(20))
    with pytest.raises(xmagsat.CoverageError, match="has degrees 16 to 30"):
        start.magsat.update_vis(random_model(30).magsat.band(16), IGRF, 10, 30)
    with pytest.raises(xmagsat.CoverageError, match="cannot resolve degree 80"):
        start.magsat.update_vis(random_model(80))


def test_the_update_is_the_smallest_by_dense_algebra():
    main, low, high, top = IGRF.magsat.band(1, 2), 3, 5, 7
    terms = [
        (name, n, m) for n in range(top + 1) for m in range(n + 1) for name in "gh"[: 1 + (m > 0)]
    ]
    maps = []
    for name, n, m in terms:
        unit = random_model(top) * 0
        unit[name][n, m] = np.sqrt(2 * n + 1)  # a mean square of one
        maps.append(as_vis(unit, 15))
    weight = np.repeat([7, 9, 11], [7, 9, 11]) ** -0.5
    matrix = np.array([packed(item.magsat.induce(main, high))[8:] * weight for item in maps]).T
    observed = random_model(high, 5)
    data = packed(observed)[8:] * weight

    def solve(logarithm):
        return matrix.T @ np.linalg.solve(matrix @ matrix.T + np.exp(logarithm) * np.eye(27), data)

    def excess(logarithm):
        return np.linalg.norm(matrix @ solve(logarithm) - data) / np.linalg.norm(data) - 0.2

    best = solve(scipy.optimize.brentq(excess, -20, 20))
    expected = np.tensordot(best, [item.vis.values for item in maps], 1)
    uniform = maps[0]
    found = uniform.magsat.update_vis(observed, main, low, high, misfit=0.2)
    assert np.abs(found.vis_update - expected).max() < 0.01 * np.abs(expected).max()
    assert found.attrs["fit_misfit"] == pytest.approx(0.2, abs=1e-3)
    assert found.vis.values == pytest.approx(1 + found.vis_update.values)


def test_what_the_data_cannot_see_has_no_field(start):
    observed = start.magsat.modify_vis((0, 30, 30, 60), add=1).magsat.induce(IGRF, 30)
    found = start.magsat.update_vis(observed, IGRF, 10, 30, misfit=0.05)
    unseen, whole = (
        np.linalg.norm(packed(found[[name]].rename({name: "vis"}).magsat.induce(IGRF, 30))[99:])
        for name in ("vis_unseen", "vis")
    )
    assert unseen < 0.07 * whole
    assert float(found.vis_unseen.mean()) == pytest.approx(1, abs=0.05)
    assert 0 < found.attrs["fit_unseen_fraction"] < 1
    again = found.magsat.update_vis(observed, IGRF, 10, 30, misfit=0.06)
    assert not again.vis_update.any()
    edited = found.magsat.modify_vis((0, 9, 0, 9), add=1)
    assert list(edited) == ["vis"]
    assert "fit_misfit" not in edited.attrs


def test_a_misfit_out_of_reach_says_so():
    # Under an axial dipole, the last sectoral terms need a degree that this grid lacks.
    coarse, axial = as_vis(random_model(3), 30), IGRF.sel(degree=[1], order=[0])
    with pytest.raises(xmagsat.CoverageError, match="larger misfit"):
        coarse.magsat.update_vis(random_model(5), axial, 1, 5, misfit=1e-3)


def test_the_update_of_the_real_vis(vis, lcs1, data, tmp_path):
    updated = vis.magsat.update_vis(lcs1)
    predicted = updated.magsat.induce(IGRF)
    fitted = predicted.magsat.compare(lcs1).attrs["mean_degree_correlation"]
    assert updated.attrs["fit_correlation_before"] == pytest.approx(0.33, abs=0.005)
    assert updated.attrs["fit_correlation_after"] == pytest.approx(fitted, abs=1e-6)
    assert fitted > 0.99
    unseen = predicted.magsat.compare(data / "models/MF7.shc")
    assert unseen.attrs["mean_degree_correlation"] > 0.97
    assert float(updated.vis.min()) == pytest.approx(-updated.attrs["fit_lift"])
    unseen.magsat.save(tmp_path / "comparison.zarr")
    xr.testing.assert_equal(xmagsat.open_grid(tmp_path / "comparison.zarr"), unseen)


def test_factors_of_units_are_recovered(start):
    coords = {"latitude": [-60, 0, 60], "longitude": [-90, 90]}
    units = xr.DataArray([["a", "b"], ["c", "empty"], ["", "b"]], coords)
    start = start.magsat.modify_vis(units == "empty", value=0)
    truth = start
    for name, factor in {"a": 1.5, "b": 0.4, "c": 2.0}.items():
        truth = truth.magsat.modify_vis(units == name, factor=factor)
    found = start.magsat.fit_units(units, truth.magsat.induce(IGRF, 30), IGRF, 10, 30)
    assert list(found.unit) == ["a", "b", "c", "empty"]
    assert found.factor.values == pytest.approx([1.5, 0.4, 2, 1], abs=1e-6)
    assert found.resolution.values == pytest.approx([1, 1, 1, 0], abs=1e-6)
    assert found.vis.values == pytest.approx(truth.vis.values, abs=1e-5)


def test_errors_of_factors_match_their_scatter(start):
    grid = start.assign(zone=(start.latitude // 31 + 0 * start.longitude).astype(int))
    clean = grid.magsat.induce(IGRF, 20)
    scores = []
    for seed in range(10):
        noisy = clean.magsat.add(random_model(20, seed + 1) * 0.02)
        found = grid.magsat.fit_units("zone", noisy, IGRF, 8, 20)
        scores += list(((found.factor - 1) / found.factor_error).values)
    assert 0.7 < np.std(scores) < 1.3


def test_a_common_factor_on_a_uniform_shell_is_unseen(start):
    shell = start.assign(vis=start.vis * 0 + 1, half=(start.latitude > 0) & (start.longitude < 999))
    truth = shell.magsat.modify_vis(shell.half, add=0.6).magsat.induce(IGRF, 20)
    found = shell.magsat.fit_units("half", truth, IGRF, 2, 20)
    assert found.factor.values == pytest.approx([0.7, 1.3], abs=1e-4)
    assert found.resolution.values == pytest.approx([0.5, 0.5], abs=1e-4)
    with pytest.raises(xmagsat.SizeError, match="limit of 2000"):
        start.magsat.fit_units("vis", truth, IGRF, 2, 20)


def test_plots_of_coefficients():
    igrf = open_coefficients("IGRF14")
    ax = igrf.magsat.plot(time=1980.0, radius=3485)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(
        2 * (29992**2 + 1956**2 + 5604**2) * (A / 3485) ** 6
    )
    assert ax.get_yscale() == "log"
    assert random_model(5).assign_attrs(name="$x", simulated="yes").magsat.plot(ax=ax) is ax
    assert len(ax.lines) == 2
    assert "SIMULATED" in [text.get_text() for text in ax.texts]
    ax.figure.canvas.draw()
    assert "at 300 km" in random_model(5).magsat.plot("T", altitude=300, spacing=10).get_title()
    with pytest.raises(xmagsat.KindError, match="compare"):
        xmagsat.plot.plot_comparison(random_model(2).magsat.to_grid(spacing=30))


@pytest.fixture
def files(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start.magsat.save("vis.nc")
    start.magsat.modify_vis((0, 30, 30, 60), add=1).magsat.induce(IGRF, 30).magsat.to_shc(
        "seen.shc"
    )
    return tmp_path


def test_the_command_predicts(run, files, start):
    options = ("--degrees", "10/30", "--spacing", 5, "--time", 1980, "--shc", "out.shc")
    status, out, _ = run("predict", "vis.nc", *options)
    assert status == 0
    assert "IGRF14 at 1980-01-01" in out
    model = start.magsat.induce("IGRF14", 30, time=1980.0)
    expected = model.magsat.band(10).magsat.to_grid(spacing=5, main_field="IGRF14", time=1980.0)
    assert xr.open_zarr("prediction.zarr").dF.values == pytest.approx(expected.dF.values)
    assert packed(open_coefficients("out.shc")) == pytest.approx(packed(model))
    assert (files / "prediction.png").stat().st_size > 10_000
    status, _, error = run("predict", "vis.nc", *options)
    assert status == 1
    assert "--overwrite" in error


def test_the_command_compares_and_updates(run, files):
    options = ("--degrees", "10/30", "--spacing", 5, "--update", "new.nc", "-o", "fit.nc")
    status, out, _ = run("predict", "vis.nc", "--observed", "seen.shc", *options)
    assert status == 0
    assert "Largest disagreements" in out
    assert xmagsat.open_grid("fit.nc").attrs["mean_degree_correlation"] > 0.98
    assert "vis_unseen" in xmagsat.open_grid("new.nc")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "cannot resolve degree 80"),
        (("--degrees", "30/10"), "rise from 1"),
        (("--degrees", "nan/10"), "rise from 1"),
        (("--update", "new.nc"), "needs --observed"),
        (("--shc", "prediction.png"), "different files"),
        (("--shc", "seen.shc"), "exists"),
        (("--time", "soon"), "not a time"),
        (("--observed", "absent.shc"), "neither a file"),
    ],
)
def test_the_command_refuses_in_one_line(run, files, options, cause):
    status, _, error = run("predict", "vis.nc", *options)
    assert status == 1
    assert cause in error
    assert error.count("\n") == 1
    assert sorted(path.name for path in files.iterdir()) == ["seen.shc", "vis.nc"]
