import contextlib
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import packed, random_model

import xmagsat
from xmagsat import open_grid

VALUES = np.array([[1.25, 2.5, 3.75], [4.5, 5.25, -6.125]])
LATITUDE, LONGITUDE = [-10.5, 20.5], [100.0, 110.0, 120.0]
XYZ = "".join(
    f"{x:.1f} {y:.1f} {VALUES[i, j]:.3f}\n"
    for i, y in list(enumerate(LATITUDE))[::-1]
    for j, x in enumerate(LONGITUDE)
)
TYPES = "\n-180 -90 0 90\n 90 A0 A0 F1 A0\n  0 F1 A0 A0 A0\n"
KEY = "code name\n" + "".join(
    f"{title}\n" + "3.8 1.5 2.5 4 6.2 6.6 7.3 8.2\n" * 3 + f"{depths} inf. 9\n"
    for title, depths in (
        ("A0\tsea floor", "0 5 0.1 0 1.7 2.3 2.5"),
        ("F1 old, cold", "1 0 0 0 12 13 9"),
    )
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("grids")


def read(folder, content, **options):
    (folder / "grid.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_grid(folder / "grid.txt", **options)


def check(grid):
    assert grid.magsat.kind == "grid"
    assert (list(grid.latitude), list(grid.longitude)) == (LATITUDE, LONGITUDE)
    assert np.array_equal(next(iter(grid.values())), VALUES)


def swapped(text):
    return "".join("{1} {0} {2}\n".format(*line.split()) for line in text.splitlines())


@pytest.mark.parametrize(
    "content",
    [
        XYZ,
        XYZ.encode("utf-16"),
        XYZ.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        ("Modèle 2\n# x y z\n" + XYZ).encode("cp1252"),
        "LAT (deg N)\tLON (deg E)\tVIS (SI km)\n" + swapped(XYZ).replace(" ", "\t"),
        "lat [deg] lon [deg] z [km]\n" + swapped(XYZ),
        "Lat;Lon;z\n" + swapped(XYZ).replace(" ", ";").replace(".", ","),
        '"y","x","z"\n' + swapped(XYZ).replace(" ", ","),
    ],
)
def test_tables_as_people_save_them(folder, content):
    check(read(folder, content))


@given(st.integers(2, 6), st.integers(2, 6), st.integers(0, 999))
def test_xyz_round_trip_in_any_order(folder, rows, columns, seed):
    rng = np.random.default_rng(seed)
    x, y = np.arange(columns) * 7.5 - rng.integers(180), np.arange(rows) / 3 - rng.integers(80)
    z = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-8, 8)
    table = np.stack([*np.meshgrid(x, y), z], -1).reshape(-1, 3)
    np.savetxt(folder / "random.xyz", rng.permutation(table))
    grid = open_grid(folder / "random.xyz")
    assert np.array_equal(grid.z, z)
    assert np.array_equal(grid.longitude, x)
    assert np.array_equal(grid.latitude, y)


JUNK = st.sampled_from(
    ["", "\n", " ", "-", "nan", "1e400", "1e300", "9999999", "0", "x", "\0", ";"]
)


@pytest.mark.parametrize("name", ["xyz", "types", "key"])
@settings(max_examples=100)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), JUNK), min_size=1, max_size=3))
def test_damage_gives_a_grid_or_the_packages_error(folder, name, edits):
    content = {"xyz": XYZ, "types": TYPES, "key": KEY}[name]
    for where, length, junk in edits:
        start = int(where * len(content))
        content = content[:start] + junk + content[start + length :]
    (folder / "key.txt").write_text(content)
    with warnings.catch_warnings(), contextlib.suppress(xmagsat.XmagsatError):
        warnings.simplefilter("ignore", xmagsat.XmagsatWarning)
        grid = (
            read(folder, TYPES, key=folder / "key.txt") if name == "key" else read(folder, content)
        )
        assert (np.diff(grid.latitude) > 0).all()
        assert (np.diff(grid.longitude) > 0).all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no lines of longitude"),
        (swapped(XYZ), r"columns=\['latitude'"),
        (XYZ.replace("\n", " 1\n"), "4 columns.*columns="),
        (XYZ + "100.0 20.5 7.000\n", "line 1.*another value"),
        (XYZ.replace("5.250", "5.2x"), "line 2.*expected 3 numbers"),
        (XYZ.replace("4.500", "4.5x"), "line 1.*not a number"),
        (XYZ[:-2], "cut"),
        ("colat lon z\n" + XYZ, "columns="),
        ("".join(f"{k / 1e3} {k / 2e3} 1\n" for k in range(50_000)), "no grid"),
        (TYPES[:-16], "cut"),
        (TYPES.replace("  0 F1", " 10 F1"), "expected latitude 0"),
    ],
    ids=range(11),
)
def test_bad_tables_name_their_cause(folder, content, cause):
    with pytest.raises(xmagsat.FormatError, match=cause):
        read(folder, content)


@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_a_table_from_pandas_with_labels_and_empty_cells(folder, options):
    values = np.where(VALUES > 2, VALUES, np.nan)
    labels = [["craton", "old shield", "rift"]] * 2
    grid = xr.Dataset(
        {"unit": (("lat", "lon"), labels), "vis": (("lat", "lon"), values)},
        {"lat": LATITUDE, "lon": LONGITUDE},
    )
    found = read(folder, grid.to_dataframe().reset_index().to_csv(**options))
    assert np.array_equal(found.vis, values, equal_nan=True)
    assert found.unit.values.tolist() == labels


def test_named_columns_gaps_and_the_date_line(folder):
    check(read(folder, swapped(XYZ), columns=["lat", "lon", "vis"]))
    with pytest.warns(xmagsat.XmagsatWarning, match="no line for 1 of its 6 nodes"):
        assert read(folder, XYZ.partition("\n")[2]).z.count() == 5
    across = XYZ.replace("100.0", "170").replace("110.0", "180").replace("120.0", "-170")
    grid = read(folder, across)
    assert list(grid.longitude) == [170, 180, 190]
    assert np.array_equal(grid.z, VALUES)


@pytest.mark.parametrize(
    ("names", "form"), [("yx", "NETCDF3_CLASSIC"), (("Lat", "Lon"), "NETCDF4")]
)
def test_netcdf_under_other_names_and_orders(tmp_path, names, form):
    array = xr.DataArray(VALUES, dict(zip(names, (LATITUDE, LONGITUDE), strict=True)), name="z")
    array[::-1].T.to_netcdf(tmp_path / "a.grd", format=form, engine="netcdf4")
    check(open_grid(tmp_path / "a.grd"))


@pytest.mark.parametrize("centred", [0, 1])
def test_gmts_first_layout(tmp_path, centred):
    old = {
        "x_range": ("side", [100.0 - 5 * centred, 120 + 5 * centred]),
        "y_range": ("side", [-10.5 - 15.5 * centred, 20.5 + 15.5 * centred]),
        "dimension": ("side", [3, 2]),
        "z": ("xysize", VALUES[::-1].ravel(), {"node_offset": centred}),
    }
    xr.Dataset(old).to_netcdf(tmp_path / "a.grd", engine="netcdf4")
    check(open_grid(tmp_path / "a.grd"))
    xr.Dataset(old | {"dimension": ("side", [2**31, 2**31])}).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xmagsat.FormatError, match="stated size"):
        open_grid(tmp_path / "b.nc")


def test_netcdf_that_is_no_geographic_grid(tmp_path):
    array = xr.DataArray(
        VALUES, {"y": ("y", [0, 1], {"units": "km"}), "x": [0, 1, 2]}, ("y", "x"), "z"
    )
    array.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(xmagsat.FormatError, match="projected"):
        open_grid(tmp_path / "a.nc")
    random_model(2).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xmagsat.FormatError, match="no grid"):
        open_grid(tmp_path / "b.nc")
    (tmp_path / "c.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:500])
    with pytest.raises(xmagsat.FormatError, match="damaged"):
        open_grid(tmp_path / "c.nc")


def test_a_map_of_z_becomes_gauss_coefficients(tmp_path):
    down = random_model(5).magsat.to_grid(spacing=15, altitude=450).B_NEC.sel(NEC="C", drop=True)
    xr.Dataset({"z": down, "other": down * 0}).drop_vars("radius").to_netcdf(tmp_path / "z.nc")
    grid = open_grid(tmp_path / "z.nc", "z", name="Z", altitude=450)
    assert packed(grid.magsat.to_coefficients(5)) == pytest.approx(packed(random_model(5)))
    with pytest.raises(xmagsat.InputError, match="variable="):
        open_grid(tmp_path / "z.nc", name="vis")


def test_a_table_of_types_with_its_key(tmp_path):
    assert list(read(tmp_path, TYPES)) == ["crust_type"]
    (tmp_path / "grid_key.txt").write_text(KEY)
    grid = read(tmp_path, TYPES.lower().replace(" ", ";").encode("utf-16"))
    cell = grid.sel(latitude=45, longitude=45)
    assert (cell.crust_type, cell.description) == ("F1", "old, cold")
    assert list(cell.thickness) == [1, 0, 0, 0, 12, 13, 9]


def test_the_real_crust_types(data, tmp_path):
    crust = open_grid(data / "crust/CNtype2.txt")
    tibet, pacific, pole = (
        crust.sel(latitude=y, longitude=x).thickness for y, x in ((33, 87), (-31, -141), (-81, 61))
    )
    assert tibet.sum() >= 65
    assert pacific.sel(layer="water") > 3
    assert pole.sel(layer="ice") > 2
    vis = xmagsat.crust.vis_from_types(crust, {"*": {"lower_crust": 0.05}})
    assert vis.vis.values == pytest.approx(0.05 * crust.thickness.sel(layer="lower_crust").values)
    for name in ("crust.zarr", "crust.nc"):
        crust.magsat.save(tmp_path / name)
        xr.testing.assert_equal(open_grid(tmp_path / name), crust)
