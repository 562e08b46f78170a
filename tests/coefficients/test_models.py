import dask.array as da
import numpy as np
import pytest
import xarray as xr
from chaosmagpy.chaos import BaseModel
from chaosmagpy.model_utils import degree_correlation, power_spectrum
from oracles import A, chaos_field, packed, random_model, random_points

import xmagsat
from xmagsat import open_coefficients


@pytest.fixture(scope="module")
def igrf():
    return open_coefficients("IGRF14")


@pytest.fixture(scope="module")
def chaos(data):
    path = data / "models/CHAOS-8.1_core.shc"
    return open_coefficients(path), BaseModel.from_shc(str(path))


def days(time):
    return (np.asarray(time, "M8[ns]") - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")


def field(model, points):
    return model.magsat.evaluate(points).B_NEC.values


def test_chaos_between_its_knots(chaos):
    ours, theirs = chaos
    points = random_points(400, start="1997-03-01", step=2.19e6)
    r, theta, phi = theirs.synth_values(
        days(points.time),
        points.radius.values,
        90 - points.latitude.values,
        points.longitude.values,
    )
    error = np.abs(field(ours, points) - np.stack([-theta, phi, -r], -1)).max()
    assert error < 1e-3
    for date in ("1997-02-10", "2012-11-20T07:00", "2025-01-30"):
        assert packed(ours.magsat.at(date)) == pytest.approx(
            theirs.synth_coeffs(days(date)), abs=1e-6
        )
        rate = theirs.synth_coeffs(days(date), deriv=1)
        assert packed(ours.magsat.secular_variation(date)) == pytest.approx(rate, abs=1e-5)


def test_a_spline_cut_between_knots_is_refused(chaos):
    with pytest.raises(xmagsat.InputError, match="knot to knot"):
        chaos[0].isel(time=slice(1, 12)).magsat.at(1997.5)
    whole = chaos[0].isel(time=slice(5, 16)).magsat.at(1998.0)
    xr.testing.assert_allclose(whole, chaos[0].magsat.at(1998.0))


def test_noaa_test_values(data):
    table = np.loadtxt(data / "models/WMM2025_FINAL_TEST_VALUES_HIGHPREC.txt").T
    year, height, latitude, longitude = table[:4]
    wmm = open_coefficients(data / "models/WMM2025.COF")
    found = wmm.magsat.evaluate_geodetic(latitude, longitude, height, year, rates=True)
    for name, value, rate in zip("DIHXYZF", table[4:11], table[11:], strict=True):
        # D and I are printed to 0.01°.
        assert np.abs(found[name] - value).max() < (0.00501 if name in "DI" else 0.01)
        assert np.abs(found[f"{name}_rate"] - rate).max() < 1e-4


def test_geodetic_elements_against_ppigrf(igrf):
    import ppigrf

    latitude = xr.DataArray([-70.0, 10, 55], dims="site", coords={"site": list("abc")})
    height = xr.DataArray([0.0, 400], dims="level")
    found = igrf.magsat.evaluate_geodetic(latitude, 30, height, "2010-01-01")
    date = np.datetime64("2010-01-01", "s").item()
    east, north, up = (x[0] for x in ppigrf.igrf(30, latitude.values[:, None], height.values, date))
    assert found.X.dims == ("site", "level")
    assert list(found.site) == list("abc")
    assert np.abs([found.X - north, found.Y - east, found.Z + up]).max() < 0.01
    assert found.D.values == pytest.approx(np.degrees(np.arctan2(east, north)), abs=1e-4)
    single = igrf.magsat.evaluate_geodetic(55, 30, time=2010.0)
    assert float(single.I) == pytest.approx(float(found.I[2, 0]))


def test_geodetic_evaluation_is_lazy(igrf, no_compute):
    latitude = xr.DataArray(da.linspace(-80, 80, 50, chunks=10), dims="point")
    assert igrf.magsat.evaluate_geodetic(latitude, 0, 0, 2010.0, rates=True).D_rate.chunks


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 0), "varies in time"),
        ((100, 0, 0, 2000.0), "within ±90°"),
        ((0, 0, 400_000, 2000.0), "height"),
        (([0, 1], [0, 1, 2], 0, 2000.0), "point by point"),
        ((np.zeros((2, 2)), 0, 0, 2000.0), "DataArray"),
        (("north", 0, 0, 2000.0), "must be numbers"),
        ((0, 0, 0, 2040.0), "1900.00 to 2030.00"),
    ],
)
def test_bad_geodetic_input(igrf, arguments, cause):
    with pytest.raises(xmagsat.InputError, match=cause):
        igrf.magsat.evaluate_geodetic(*arguments)


def test_at_and_extrapolation(igrf):
    assert igrf.magsat.at(1982.5).g[1, 0] == pytest.approx((-29992 - 29873) / 2)
    with pytest.raises(xmagsat.CoverageError, match=r"1900\.00 to 2030\.00"):
        igrf.magsat.at("2031-01-01")
    assert igrf.magsat.at(2035.0, extrapolate=True).g[1, 0] == pytest.approx(-29350 + 126)
    assert igrf.magsat.at(1895.0, extrapolate=True).g[1, 0] == pytest.approx(-31543 - 79)


def test_a_spline_continues_along_its_last_slope(chaos):
    ours, theirs = chaos
    expected = theirs.synth_coeffs(days("2027-01-01"), extrapolate="linear")
    assert packed(ours.magsat.at("2027-01-01", extrapolate=True)) == pytest.approx(
        expected, abs=1e-3
    )


def test_band_and_selections():
    model, points = random_model(8), random_points(20)
    vector = packed(model)[:35] * (np.arange(35) >= 8)
    expected = chaos_field(
        vector, *(points[key].values for key in ("latitude", "longitude", "radius"))
    )
    for part in (
        model.magsat.band(3, 5),
        model.sel(degree=slice(3, 5)),
        model.where(model.degree.isin([3, 4, 5])).transpose().sortby("degree", ascending=False),
    ):
        assert field(part, points) == pytest.approx(expected, abs=1e-11)
    with pytest.raises(xmagsat.InputError, match="low must be"):
        model.magsat.band(9)
    with pytest.raises(xmagsat.InputError, match="select one set"):
        model.expand_dims(member=2).magsat.spectrum()


def test_secular_variation_keeps_its_units(igrf):
    rate = igrf.magsat.secular_variation(1980.0)
    assert rate.g[1, 0] == pytest.approx((-29873 + 29992) / 5)
    assert rate.magsat.to_grid(spacing=30).B_NEC.units == "nT yr-1"
    assert rate.magsat.evaluate(random_points(3)).B_NEC.units == "nT yr-1"
    assert rate.magsat.spectrum().units == "nT2 yr-2"
    with pytest.raises(xmagsat.InputError, match="Cannot combine"):
        rate.magsat.add(igrf)
    with pytest.raises(xmagsat.InputError, match="secular variation in nT/yr"):
        igrf.magsat.to_grid(time=1980.0, main_field=rate)
    with pytest.raises(xmagsat.InputError, match="static"):
        igrf.magsat.at(1980.0).magsat.secular_variation(1980.0)


def test_sums_of_unlike_models_have_the_summed_field(igrf):
    points = random_points(50, step=1e7)
    other = random_model(20).merge(random_model(20, 1, "qs")).assign_attrs(reference_radius=6500.0)
    a, b = field(igrf, points), field(other, points)
    assert field(igrf.magsat.add(other), points) == pytest.approx(a + b, abs=1e-8)
    assert field(other.magsat.subtract("IGRF14"), points) == pytest.approx(b - a, abs=1e-8)
    assert igrf.magsat.add(other.assign_attrs(simulated="yes")).attrs["simulated"] == "yes"


def test_splines_with_other_knots_and_years_subtract_exactly(igrf, chaos):
    points = random_points(200, start="1997-03-01", step=4.3e6)
    expected = field(chaos[0], points) - field(igrf, points)
    assert field(chaos[0].magsat.subtract(igrf), points) == pytest.approx(expected, abs=1e-6)
    assert field(igrf.magsat.subtract(chaos[0]), points) == pytest.approx(-expected, abs=1e-6)
    with pytest.raises(xmagsat.CoverageError, match="share no span"):
        igrf.sel(time=slice("1950")).magsat.add(chaos[0])


@pytest.mark.parametrize("part", ["internal", "external"])
def test_spectrum_against_chaosmagpy(part):
    names = "gh" if part == "internal" else "qs"
    model = random_model(12, names=names)
    for radius in (None, 3485.0, 6771.2):
        expected = power_spectrum(packed(model, *names), radius or A, source=part)
        assert model.magsat.spectrum(radius, part=part).values == pytest.approx(expected)


def test_spectrum_through_time_and_bad_radius(igrf):
    power = igrf.magsat.spectrum()
    assert power.dims == ("time", "degree")
    assert power.sel(time="1980", degree=1).item() == pytest.approx(
        2 * (29992**2 + 1956**2 + 5604**2)
    )
    with pytest.raises(xmagsat.InputError, match="from the Earth's centre"):
        igrf.magsat.spectrum(400)
    with pytest.raises(xmagsat.InputError, match="overflows"):
        random_model(300).magsat.spectrum(1200)


def test_correlation_against_chaosmagpy():
    a, b = random_model(9), random_model(12, 1)
    expected = degree_correlation(packed(a), packed(b)[:99])
    found = a.magsat.correlation(b.magsat.band(3))
    assert np.isnan(found.sel(degree=[1, 2])).all()
    assert found.values[2:] == pytest.approx(expected[2:])


def test_scalar_anomaly_is_the_change_of_intensity(igrf):
    crust, points = random_model(20) * 1e-3, random_points(30)
    main, small = field(igrf, points), field(crust, points)
    change = np.linalg.norm(main + small, axis=1) - np.linalg.norm(main, axis=1)
    assert crust.magsat.evaluate(points, main_field="IGRF14").dF.values == pytest.approx(
        change, abs=1e-6
    )
    grid = crust.magsat.to_grid(spacing=30, main_field=igrf, time=1980.0)
    nodes = crust.magsat.evaluate(grid.coords.to_dataset(), main_field=igrf)
    xr.testing.assert_allclose(grid.dF, nodes.dF)
