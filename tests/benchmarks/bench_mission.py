"""All of Magsat, simulated, from a store to a saved map. Each run is a process of its own.

The stores take 1.3 GB and a few minutes to make; XMAGSAT_BENCH_DIR keeps them for the next run.
"""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import zarr
from timing import Row, best_time, seconds, versus

import xmagsat

DAYS, CADENCE, SCRIPT_DAYS = 187, 0.4915, 4
ORDER, MAX_KP = 4, 3
ROUNDS = 4


def chain(tracks):
    anomalies = tracks.magsat.subtract_field("IGRF14").magsat.filter_orbits(ORDER)
    return anomalies.magsat.select(max_kp=MAX_KP).magsat.to_grid()


def time_chain(store, time_index=False):
    with tempfile.TemporaryDirectory() as folder:

        def once():
            tracks = xmagsat.open_tracks(store, time_index=time_index)
            chain(tracks).magsat.save(Path(folder, "map.zarr"), overwrite=True)

        # Loading the compiled kernels is a fixed cost, and is left out on every side.
        chain(xmagsat.open_tracks(store, time_index=False).isel(time=slice(30_000))).compute()
        return best_time(once, 1)[0]


def time_indexed_chain(store):
    return time_chain(store, time_index=True)


def time_floor(store):
    """Seconds to decode every chunk on two threads, with neither xarray nor dask."""
    arrays = [array for _, array in zarr.open_group(store, mode="r").arrays()]
    step = max(array.chunks[0] for array in arrays)
    parts = [(x, slice(i, i + step)) for x in arrays for i in range(0, x.shape[0], step)]
    with ThreadPoolExecutor(2) as pool:
        return best_time(lambda: sum(pool.map(lambda part: len(part[0][part[1]]), parts)))[0]


def script_day(store, rows):
    """One day of the script: read, subtract, fit each orbit, select, and sum onto the grid."""
    import scripts
    from oracles import packed

    day = xr.open_zarr(store, chunks=None, create_default_indexes=False).isel(time=rows).load()
    position = [day[name].values for name in ("latitude", "longitude", "radius")]
    field, when = day["B_NEC"].values, day["time"].values
    igrf = packed(xmagsat.open_coefficients("IGRF14").magsat.at(when[when.size // 2]))
    model, anomaly = scripts.residuals(igrf[: np.flatnonzero(igrf)[-1] + 1], *position, field)
    elapsed = (when - when[0]) / np.timedelta64(1, "s")
    turns = np.flatnonzero(np.diff(np.sign(np.diff(position[0]))) < 0) + 1
    for orbit in np.split(np.arange(when.size), turns):
        if orbit.size > 100:
            where = (x[orbit] for x in (elapsed, *position, anomaly))
            anomaly[orbit] -= scripts.orbit_fit(*where, ORDER)
    total = np.linalg.norm(model + anomaly, axis=1) - np.linalg.norm(model, axis=1)
    keep = day["Kp"].values <= MAX_KP
    values = np.column_stack([anomaly, total])[keep]
    return scripts.grid_sums(*(x[keep] for x in position), values)


def time_script(store):
    """Seconds for the whole mission, scaled from days spread over it, on two processes."""
    size = xr.open_zarr(store, create_default_indexes=False).sizes["time"] // DAYS
    starts = (np.arange(SCRIPT_DAYS) * DAYS // SCRIPT_DAYS * size).tolist()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(script_day, [(store, slice(0, 20_000))] * 4, chunksize=1)
        days = [(store, slice(start, start + size)) for start in starts]
        elapsed = best_time(lambda: sum(pool.starmap(script_day, days, chunksize=1)), 1)[0]
        pool.close()
        pool.join()
    return elapsed * DAYS / SCRIPT_DAYS


def measure(function, store, cores=2):
    """Seconds, and peak memory in GB, of a function of this module in a fresh process."""
    paths = os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[1])])
    settings = {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1", "DASK_NUM_WORKERS": str(cores)}
    command = [sys.executable, __file__, function.__name__, str(store), str(cores)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def in_rounds(*jobs):
    """Least seconds and most memory of each job. Taking turns spreads a busy spell over all."""
    found = np.array([[measure(*job) for job in jobs] for _ in range(ROUNDS)])
    print(f"seconds by round:\n{found[..., 0].round(2)}", file=sys.stderr)
    return found[..., 0].min(axis=0), found[..., 1].max(axis=0)


def make_store(folder, days):
    store = Path(folder, f"magsat-{days:g}-days.zarr")
    if not store.exists():
        mission = xmagsat.simulate_mission(days, CADENCE, gaps=0, time_index=False)
        mission[["B_NEC", "Kp"]].magsat.save(store)
    return store


def swarm_decade():
    """Lazy tracks the size of ten years of three satellites at 1 Hz."""
    size = 3 * 10 * 31_557_600

    def column(*shape, dtype=float):
        return dask.array.zeros((size, *shape), dtype=dtype, chunks=(2**18, *shape))

    coords = {name: ("time", column()) for name in ("latitude", "longitude", "radius")}
    coords |= {"time": ("time", column(dtype="M8[ns]")), "spacecraft": ("time", column(dtype="U1"))}
    variables = {
        "B_NEC": (("time", "NEC"), column(3)),
        "F": ("time", column()),
        "Kp": ("time", column()),
    }
    return xr.Dataset(variables, xr.Coordinates(coords, indexes={}))


def run():
    with tempfile.TemporaryDirectory() as scratch:
        folder = os.environ.get("XMAGSAT_BENCH_DIR", scratch)
        whole, tenth = make_store(folder, DAYS), make_store(folder, DAYS / 10)
        samples = xmagsat.open_tracks(whole, time_index=False).sizes["time"]
        times, peaks = in_rounds(
            (time_chain, whole),
            (time_chain, whole, 1),
            (time_chain, tenth),
            (time_indexed_chain, whole),
            (time_script, whole),
            (time_floor, whole),
        )
    ours, one_core, small, indexed, script, floor = times
    memory, _, small_memory, indexed_memory = peaks[:4]
    peer = f"the script, scaled from {SCRIPT_DAYS} days"
    yield versus(f"whole chain, {samples:,} samples", ours, peer, script)
    yield Row(
        "the same",
        seconds(ours),
        f"only reading the store: {seconds(floor)}",
        f"{ours / floor:.1f}x the floor",
    )
    yield versus("the same, two cores", ours, "one core", one_core)
    yield Row(
        "the same, time",
        seconds(ours),
        f"a tenth of the data: {seconds(small)}",
        f"{ours / small:.1f}x the time",
    )
    yield Row(
        "the same, peak memory",
        f"{memory:.2f} GB",
        f"a tenth of the data: {small_memory:.2f} GB",
        f"{memory / small_memory:.2f}x the memory",
    )
    yield Row("the same with a time index", f"{seconds(indexed)}, {indexed_memory:.2f} GB", "", "")
    tracks, start = swarm_decade(), time.perf_counter()
    tasks = len(dict(chain(tracks).__dask_graph__()))
    task = f"graph for ten years of three Swarm satellites, {tracks.sizes['time']:,} samples"
    yield Row(task, seconds(time.perf_counter() - start), "", f"{tasks:,} tasks")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xmagsat.XmagsatWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[3])])
    result = globals()[sys.argv[1]](sys.argv[2])
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage also counts the parent's peak
        peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([result, peak / 1e9]))
