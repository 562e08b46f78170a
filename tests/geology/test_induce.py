import numpy as np
import pytest
import xarray as xr
from oracles import A, cartesian, chaos_field, correlation, packed, random_model

import xmagsat
from xmagsat import open_coefficients

IGRF = open_coefficients("IGRF14").magsat.at(2000.0)


def grid_of(function, step=3.0, centred=True):
    latitude = np.arange(-90 + step / 2 * centred, 90.001, step)
    longitude = np.arange(-180 + step / 2 * centred, 180.001, step)
    values = function(*np.meshgrid(latitude, longitude, indexing="ij"))
    coords = {"latitude": latitude, "longitude": longitude}
    return xr.Dataset({"vis": (tuple(coords), values)}, coords)


def blobs(latitude, longitude):
    where = cartesian(latitude, longitude, 1.0)
    centres = cartesian(np.array([50, -5, -80]), np.array([20, 178, -60]), 1.0)
    return np.exp(12 * (where @ centres.T - 1)) @ [2, 1, 1.5]


def down(model):
    """Z at 400 km in degrees 16 to 80, on 2° nodes at odd latitudes."""
    return model.magsat.band(16, 80).magsat.to_grid((-180, 178, -89, 89), 2).B_NEC.sel(NEC="C")


@pytest.fixture(scope="module")
def vis(data):
    return xmagsat.open_grid(data / "crust/suscp_sphint.nc")


def brute_force(latitude, longitude, radius, area, magnetisation, points):
    """Radial field by harmonica of dipoles whose magnetisation is north, east, down, in A."""
    import harmonica

    up = cartesian(latitude, longitude, 1.0)
    east = cartesian(0 * latitude, longitude + 90, 1.0)
    frame = np.stack([np.cross(up, east), east, -up], axis=1)
    moments = np.einsum("ij,ijk->ik", magnetisation, frame) * (area * 1e6)[:, None]
    sources = up * np.reshape(radius, (-1, 1)) * 1e3
    field = harmonica.dipole_magnetic(
        tuple(points.T * 1e3), tuple(sources.T), tuple(moments.T), "b", parallel=False
    )
    return (np.array(field).T * points).sum(axis=1) / np.linalg.norm(points, axis=1)


def gauss_cells(rows=70):
    sine, weight = np.polynomial.legendre.leggauss(rows)
    latitude = np.repeat(np.degrees(np.arcsin(sine)), 2 * rows)
    longitude = np.tile(np.arange(2 * rows) * 180 / rows, rows)
    return latitude, longitude, np.repeat(weight, 2 * rows) * np.pi / rows


def radial_at_probes(model):
    probes = model.magsat.to_grid((-150, 180, -80, 70), 30, 2500)
    points = cartesian(probes.latitude.values[:, None], probes.longitude.values, A + 2500)
    return -probes.B_NEC.sel(NEC="C").values.ravel(), points.reshape(-1, 3)


@pytest.mark.parametrize("method", ["spectral", "dipoles"])
def test_against_a_direct_sum_by_harmonica(method):
    found, points = radial_at_probes(grid_of(blobs).magsat.induce(IGRF, 40, method))
    latitude, longitude, solid = gauss_cells()
    main = chaos_field(packed(IGRF), latitude, longitude, A)
    amperes = blobs(latitude, longitude)[:, None] * 1e3 * main * 1e-9 / (4e-7 * np.pi)
    expected = brute_force(latitude, longitude, A, solid * A**2, amperes, points)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


def test_the_ellipsoid_against_a_direct_sum():
    model = grid_of(blobs).magsat.induce(IGRF, 40, "dipoles", ellipsoid=True)
    found, points = radial_at_probes(model)
    # The same surface in reduced latitude: x = a cos β, z = b sin β.
    beta, longitude, solid = gauss_cells()
    a, b, c, s = 6378.137, 6356.752314, np.cos(np.radians(beta)), np.sin(np.radians(beta))
    latitude, radius = np.degrees(np.arctan2(b * s, a * c)), np.hypot(a * c, b * s)
    main = chaos_field(packed(IGRF), latitude, longitude, radius)
    amperes = blobs(latitude, longitude)[:, None] * main / (0.4 * np.pi)
    area = solid * a * np.hypot(a * s, b * c)
    expected = brute_force(latitude, longitude, radius, area, amperes, points)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("method", ["spectral", "dipoles", "nolte-siebert"])
def test_remanence_against_a_direct_sum(method):
    grid, direction = grid_of(blobs), np.array([3000.0, -2000, 5000])
    remanence = grid.vis * xr.DataArray(direction, coords={"NEC": list("NEC")})
    # A fixed local direction is singular at the poles, so keep away from them.
    remanence = remanence * np.cos(np.radians(grid.latitude)) ** 7
    alone = grid.magsat.induce(None, 40, method, remanence=remanence.isel(NEC=[2, 0, 1]))
    found, points = radial_at_probes(alone)
    latitude, longitude, solid = gauss_cells()
    amperes = (blobs(latitude, longitude) * np.cos(np.radians(latitude)) ** 7)[:, None] * direction
    expected = brute_force(latitude, longitude, A, solid * A**2, amperes, points)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()
    both = grid.assign(vim=remanence).magsat.induce(IGRF, 8, method, remanence="vim")
    parts = packed(grid.magsat.induce(IGRF, 8, method)) + packed(alone)[:80]
    assert packed(both) == pytest.approx(parts, abs=1e-9)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("method", ["spectral", "dipoles", "nolte-siebert"])
def test_a_uniform_shell_gives_no_field(method, centred):
    shell = grid_of(lambda latitude, _: 1 + 0 * latitude, 4, centred)
    # χB/a is about 5 nT; the dipoles' nodes let e⁻¹⁶ of their lattice through.
    limit = 1e-5 if method == "dipoles" else 1e-9
    assert np.abs(packed(shell.magsat.induce(IGRF, 20, method))).max() < limit


def test_a_uniform_shell_of_equal_area_cells_gives_little():
    shell = grid_of(lambda latitude, _: 1 + 0 * latitude, 2)
    model = shell.magsat.induce(IGRF, method="dipoles", equal_area=True, cell_size=2)
    field = np.abs(model.magsat.to_grid().B_NEC)
    # The few cells around a pole cannot follow the main field.
    assert field.max() < 0.15
    assert field.sel(latitude=slice(-80, 80)).max() < 0.02


def test_equal_area_cells_converge_on_the_exact_field():
    grid = grid_of(blobs, 1, centred=False)
    exact = packed(grid.magsat.induce(IGRF, 10))
    errors = [
        np.abs(
            packed(grid.magsat.induce(IGRF, 10, "dipoles", equal_area=True, cell_size=size)) - exact
        ).max()
        for size in (6, 3)
    ]
    assert errors[1] < 0.01 * np.abs(exact).max()
    assert errors[1] < errors[0] / 3


def harmonic_vis(degree=14):
    terms = random_model(degree).assign_attrs(quantity="vis")
    terms.g.attrs["units"] = "km"
    return terms, terms.magsat.to_grid(spacing=5)


def test_the_corrected_equation_for_an_axial_dipole():
    terms, grid = harmonic_vis()
    axial = random_model(1) * 0
    axial.g[1, 0] = -30000
    p, found = terms.g.values, grid.magsat.induce(axial, 12, "nolte-siebert").g.values
    for n, m in [(2, 0), (5, 3), (12, 12), (12, 1)]:
        below = (n - 1) / (2 * n - 1) * np.sqrt((n - m) * (n + m)) * p[n - 1, m]
        above = 3 * n / (2 * n + 3) * np.sqrt((n - m + 1) * (n + m + 1)) * p[n + 1, m]
        assert found[n, m] == pytest.approx(-30000 * (below + above) / (A * (2 * n + 1)))


def test_the_corrected_equation_for_an_equatorial_dipole():
    terms, grid = harmonic_vis()
    sideways = random_model(1) * 0
    sideways.g[1, 1] = 2000
    p, found = terms.g.values, grid.magsat.induce(sideways, 12, "nolte-siebert").g.values
    for n, m in [(4, 2), (9, 5), (12, 12)]:
        below = np.sqrt((n + m - 1) * (n + m)) * p[n - 1, m - 1]
        below -= np.sqrt((n - m - 1) * (n - m)) * p[n - 1, m + 1]
        above = np.sqrt((n - m + 1) * (n - m + 2)) * p[n + 1, m - 1]
        above -= np.sqrt((n + m + 1) * (n + m + 2)) * p[n + 1, m + 1]
        total = (n - 1) / (2 * n - 1) * below - 3 * n / (2 * n + 3) * above
        assert found[n, m] == pytest.approx(2000 * total / (2 * A * (2 * n + 1)))


def test_the_real_vis_gives_the_expected_figures(vis, lcs1):
    predicted = vis.magsat.induce("IGRF14")
    assert predicted.attrs["main_field"] == "IGRF14 at 2000-01-01"
    radial = -down(predicted)
    assert (float(radial.min()), float(radial.max())) == pytest.approx((-15.5, 13.7), abs=0.05)
    assert correlation(radial, -down(lcs1)) == pytest.approx(0.61, abs=0.005)
    by_degree = predicted.magsat.correlation(lcs1).sel(degree=slice(16, 80))
    assert float(by_degree.mean()) == pytest.approx(0.33, abs=0.005)


def test_nolte_siebert_is_the_spectral_method_cut_at_degree_3(vis):
    cut, coupled = (
        vis.magsat.induce(IGRF.magsat.band(1, 3)),
        vis.magsat.induce(IGRF, 80, "nolte-siebert"),
    )
    assert np.abs(packed(cut) - packed(coupled)).max() < 1e-11
    cost = down(coupled) - down(vis.magsat.induce(IGRF))
    assert float(np.abs(cost).max()) == pytest.approx(2.30, abs=0.01)


def test_dipoles_agree_on_the_real_vis(vis):
    # Every fourth node keeps this quick; the benchmark sums the whole grid.
    thinned = vis.isel(latitude=slice(None, None, 4), longitude=slice(None, None, 4))
    summed = thinned.magsat.induce(IGRF, method="dipoles")
    assert np.abs(down(summed) - down(thinned.magsat.induce(IGRF))).max() < 0.05


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "dipoles"},
        {"method": "nolte-siebert"},
        {"method": "dipoles", "equal_area": True},
    ],
)
def test_untidy_grids_give_the_same_field(options):
    grid = grid_of(blobs, 10, centred=False)
    clean = grid.isel(longitude=slice(-1))
    untidy = clean.assign_coords(longitude=clean.longitude % 360).sortby("longitude")
    untidy = untidy.isel(latitude=slice(None, None, -1))
    expected = packed(clean.magsat.induce(IGRF, 8, **options))
    for other in (grid, untidy):
        assert packed(other.magsat.induce(IGRF, 8, **options)) == pytest.approx(expected, abs=1e-11)


def test_the_main_fields_date_and_radius_count():
    grid = grid_of(blobs, 10)
    dated = grid.assign_coords(time=np.datetime64("1950-01-01", "ns")).magsat.induce("IGRF14", 8)
    xr.testing.assert_equal(dated, grid.magsat.induce("IGRF14", 8, time=1950.0))
    assert np.abs(packed(dated) - packed(grid.magsat.induce(IGRF, 8))).max() > 1e-3
    smaller = (IGRF * 2.0 ** (IGRF.degree + 2)).assign_attrs(reference_radius=A / 2)
    xr.testing.assert_allclose(grid.magsat.induce(smaller, 8), grid.magsat.induce(IGRF, 8))


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda g: g.sel(latitude=slice(0, 60)), {}, "regional"),
        (lambda g: g.where(g.vis > 0.01), {}, "NaN"),
        (None, {"max_degree": 80}, "cannot resolve degree 80"),
        (None, {"max_degree": 10**9}, "up to 1440"),
        (None, {"method": "fft"}, "'spectral', 'dipoles'"),
        (None, {"ellipsoid": True}, 'method="dipoles"'),
        (None, {"method": "dipoles", "cell_size": 2}, "equal_area=True"),
        (None, {"method": "dipoles", "equal_area": True, "cell_size": 0.01}, "past the limit"),
        (None, {"main_field": None}, "needs a main field"),
        (None, {"main_field": random_model(2, names="qs")}, "no internal"),
        (
            None,
            {"remanence": xr.DataArray([1, 2, 3], dims="NEC", attrs={"units": "A/m"})},
            "thickness",
        ),
        (lambda g: g.rename(vis="magnetization"), {}, "to_vis"),
        (lambda g: g.assign(vis=g.vis.assign_attrs(units="SI m")), {}, "convert it"),
    ],
)
def test_bad_input(change, options, cause):
    grid = grid_of(blobs, 10)
    with pytest.raises(xmagsat.InputError, match=cause):
        (change(grid) if change else grid).magsat.induce(
            **{"main_field": IGRF, "max_degree": 8, **options}
        )
