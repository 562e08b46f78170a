import dask.array as da
import numpy as np
import pytest
import xarray as xr
from files.writers import assert_holds, dataset, orbit

import xmagsat

TABLE = orbit()


def test_what_viresclient_returns_can_be_chunked_and_stored(tmp_path):
    given = dataset(TABLE).assign(Kp=("Timestamp", np.ones(40)))
    before = given.copy(deep=True)
    tracks = given.magsat.standardize()
    xr.testing.assert_identical(given, before)
    assert_holds(tracks, TABLE)
    assert "Kp" in tracks
    assert all("long_name" in item.attrs for item in tracks.variables.values())
    xr.testing.assert_equal(tracks.magsat.standardize(), tracks)
    tracks.chunk(time=7).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    assert set(xmagsat.open_tracks(tmp_path / "a.zarr")["spacecraft"].values) == {"A"}


def test_a_shuffled_table_with_repeats():
    rows = TABLE.sample(100, replace=True, random_state=0).reset_index(drop=True)
    tracks = rows.to_xarray().magsat.standardize(spacecraft="X1")
    assert_holds(tracks, rows.drop_duplicates().sort_values("time"))
    assert set(tracks.variables) == {"time", "NEC", "spacecraft", "B_NEC", *TABLE.columns[1:4]}


def test_components_in_another_order_and_a_scalar_altitude():
    given = dataset(TABLE).isel(NEC=[1, 0, 2]).transpose("NEC", ...).drop_vars("Radius")
    assert_holds(given.assign(alt=400.0).magsat.standardize(), TABLE.assign(radius=6771.2))
    with pytest.raises(xmagsat.InputError, match="N, E and C"):
        dataset(TABLE).assign_coords(NEC=["E", "N", "U"]).magsat.standardize()


def test_times_with_a_zone_and_as_text():
    zoned = TABLE.assign(time=TABLE["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    assert_holds(zoned.to_xarray().magsat.standardize(), TABLE)
    assert_holds(TABLE.astype({"time": str}).to_xarray().magsat.standardize(), TABLE)


def test_lazy_values_and_times_stay_lazy(request):
    given = TABLE.to_xarray().chunk(index=7)
    given["B_N"] = given["B_N"].where(given["index"] != 3, 99999.0)
    given["time"] = ("index", da.arange(40, chunks=7) * 10, {"units": "seconds since 2016-01-13"})
    request.getfixturevalue("no_compute")
    tracks = given.magsat.standardize(spacecraft="A")
    assert tracks["time"].chunks
    expected = TABLE.copy()
    expected.loc[3, ["B_N", "B_E", "B_C"]] = np.nan
    assert_holds(tracks.compute(scheduler="synchronous"), expected)


def test_losses_are_announced():
    table = TABLE.copy()
    table.loc[3, "B_N"] = 1e31
    with pytest.warns(xmagsat.XmagsatWarning, match="1 impossible"):
        assert table.to_xarray().magsat.standardize().attrs["impossible_values"] == 1
    with pytest.warns(xmagsat.XmagsatWarning, match="another place"):
        TABLE.assign(time=TABLE["time"].dt.floor("min")).to_xarray().magsat.standardize()


def test_what_is_missing_is_named():
    for name in ("time", "latitude", "longitude", "radius"):
        given = TABLE.rename(columns={name: "what"}).to_xarray()
        with pytest.raises(xmagsat.InputError, match=f"no {name}.*columns="):
            given.magsat.standardize()
        assert_holds(given.magsat.standardize(columns={"what": name}), TABLE)
