import functools

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xmagsat

pytestmark = pytest.mark.filterwarnings("ignore:.*could not treat")

STEPS = {
    "filter": lambda x: x.magsat.filter_orbits(4),
    "robust filter": lambda x: x.magsat.filter_orbits(3, constant=True, robust=True),
    "detrend": lambda x: x.magsat.detrend_passes(),
    "ring": lambda x: x.magsat.remove_ring_current(),
    "crossovers": lambda x: x.magsat.level_crossovers(),
    "labels": lambda x: x.magsat.label_orbits(),
    "select": lambda x: x.magsat.despike().magsat.select(leg="dawn", dipole_latitude=60),
    "grid": lambda x: x.magsat.to_grid(spacing=10, cutoff=2000),
}


@functools.cache
def fleet():
    """Two spacecraft that share their times, with many gaps."""
    parts = []
    for name, start in (("A", "1980-01-01T00"), ("B", "1980-01-01T02")):
        mission = xmagsat.simulate_mission(
            0.8, 30, start=start, seed=ord(name), gaps=0.15, crust_degree=30
        )
        parts.append(
            mission[["B_NEC"]].assign_coords(spacecraft=("time", [name] * mission.sizes["time"]))
        )
    return xr.concat(parts, "time").sortby("time").compute().magsat.subtract_field("IGRF14")


@functools.cache
def in_memory(step):
    return STEPS[step](fleet())


def assert_same(found, expected):
    found = found.compute()
    for name in expected.data_vars:
        assert_allclose(found[name], expected[name], atol=1e-9, rtol=0, err_msg=name)


@pytest.mark.parametrize("step", STEPS)
@settings(max_examples=6)
@given(cuts=st.integers(90, 2500) | st.sets(st.integers(1, 3000), max_size=12), index=st.booleans())
def test_any_chunking_gives_the_result_in_memory(step, cuts, index):
    tracks = fleet() if index else fleet().drop_indexes("time")
    chunks = (
        cuts if isinstance(cuts, int) else tuple(np.diff([0, *sorted(cuts), tracks.sizes["time"]]))
    )
    with dask.config.set({"xmagsat.halo": 700}):
        result = STEPS[step](tracks.chunk(time=chunks))
    if "time" in result.dims:
        assert len(set(result.chunks["time"][:-1])) <= 1
    assert_same(result, in_memory(step))


@pytest.mark.parametrize("step", STEPS)
def test_unsorted_and_repeated_samples_give_the_clean_result(step):
    size = fleet().sizes["time"]
    messy = fleet().isel(time=[*range(2000, size), *range(2500)])
    assert_same(STEPS[step](messy), in_memory(step))
    lazy = STEPS[step](messy.chunk(time=800)).compute()
    if "time" in lazy.dims:  # lazy spacecraft names cannot be compared in advance, so repeats stay
        keys = lazy[["spacecraft"]].to_dataframe().reset_index()[["time", "spacecraft"]]
        lazy = lazy.isel(time=keys.drop_duplicates().sort_values(["time", "spacecraft"]).index)
    assert_same(lazy, in_memory(step))


@pytest.mark.parametrize("time_index", [True, False])
def test_building_the_whole_chain_computes_nothing(no_compute, time_index):
    kp = xr.DataArray(np.ones(24), {"time": np.arange("1979-11-02", "1979-11-05", 3, "M8[h]")})
    tracks = xmagsat.simulate_mission(2, chunks=5000, time_index=time_index)
    tracks = tracks.magsat.subtract_field("IGRF14").magsat.add_indices(kp=kp)
    tracks = tracks.magsat.add_magnetic_coordinates().magsat.map_passes(lambda x: x["dF"] * 2)
    for step in STEPS.values():
        tracks = step(tracks)
    assert all(variable.chunks for variable in tracks.data_vars.values())
    with pytest.raises(AssertionError, match="dask computed"):
        tracks.compute()


def test_tasks_follow_chunks_not_orbits():
    counts = []
    for days, cadence in ((2, 1), (60, 30)):
        tracks = xmagsat.simulate_mission(days, cadence, gaps=0, chunks=43200)
        grid = tracks.magsat.subtract_field("IGRF14").magsat.filter_orbits().magsat.to_grid()
        counts.append(len(grid.__dask_graph__()))
    assert counts[0] == counts[1] < 200


def test_without_an_index_disorder_and_a_short_halo_are_errors(day):
    lazy = day.drop_indexes("time").chunk(time=2000)
    with pytest.raises(xmagsat.InputError, match="out of order"):
        lazy.isel(time=slice(None, None, -1)).magsat.filter_orbits().compute()
    with dask.config.set({"xmagsat.halo": 100}), pytest.raises(xmagsat.InputError, match="halo"):
        lazy.magsat.filter_orbits().compute()


def test_corrected_tracks_go_straight_to_zarr(day, tmp_path):
    tracks = day[["B_NEC"]].chunk(time=(100, 5000, 3540)).magsat.subtract_field("IGRF14")
    corrected = tracks.magsat.filter_orbits(4).magsat.label_orbits()
    corrected.to_zarr(tmp_path / "tracks.zarr", consolidated=False)
    assert_same(xr.open_zarr(tmp_path / "tracks.zarr", consolidated=False), corrected.compute())


def test_long_tracks_stream_without_piling_up_chunks():
    mission = xmagsat.simulate_mission(80, 5, crust_degree=0, sq=False, aurora=False, chunks=20_000)
    anomalies = mission.magsat.subtract_field("IGRF14").magsat.filter_orbits(4)
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum("filter_orbits-pick-dF" in str(name) for name in state["cache"]))

    with Callback(posttask=count), pytest.warns(xmagsat.XmagsatWarning, match="some orbits"):
        anomalies.magsat.select(max_kp=2).magsat.to_grid(spacing=10).compute(scheduler="sync")
    assert 0 < max(held) < 10 < len(mission.chunks["time"]) / 6
