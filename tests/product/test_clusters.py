"""The chain on separate processes, through a killed worker, and on an S3 store on loopback."""

import os
import signal
import sys

import cloudpickle
import dask
import fsspec
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import WorkerPlugin

import xmagsat

pytestmark = pytest.mark.filterwarnings("ignore:.*could not treat")


def chain(tracks):
    anomalies = tracks.magsat.subtract_field("IGRF14").magsat.filter_orbits(4)
    return anomalies.magsat.select(max_kp=2).magsat.to_grid(spacing=5)


@pytest.fixture(scope="module", autouse=True)
def small_chunks():
    with dask.config.set({"xmagsat.chunk-size": 9000, "xmagsat.halo": 2000}):
        yield


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("mission") / "tracks.zarr"
    xmagsat.simulate_mission(6, 10, crust_degree=30)[["B_NEC", "Kp"]].magsat.save(path)
    return path


@pytest.fixture(scope="module")
def expected(store):
    return chain(xmagsat.open_tracks(store).compute())


@pytest.fixture(scope="module")
def cluster(expected):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


def assert_same(found, expected):
    xr.testing.assert_allclose(found.compute(), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("time_index", [True, False])
def test_separate_processes_give_the_same_grid(cluster, store, expected, tmp_path, time_index):
    with Client(cluster):
        chain(xmagsat.open_tracks(store, time_index=time_index)).magsat.save(tmp_path / "map.zarr")
    assert_same(xr.open_zarr(tmp_path / "map.zarr"), expected)


class KillOnce(WorkerPlugin):
    """Kills the first worker that finishes a chunk of the filter."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **kwargs):
        if finish == "memory" and "filter_orbits-chunk" in str(key):
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_changes_nothing(cluster, store, expected, tmp_path):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        client.register_plugin(KillOnce(tmp_path / "killed"), name="kill")
        assert_same(chain(xmagsat.open_tracks(store, time_index=False)), expected)
        client.wait_for_workers(2, timeout=120)
        client.unregister_worker_plugin("kill")
        assert len(before - set(client.run(os.getpid).values())) == 1


def test_the_chain_reads_and_writes_s3(cluster, store, expected, s3_options):
    fsspec.filesystem("s3", **s3_options).mkdir("mission")
    remote = {"storage_options": s3_options}
    with Client(cluster):
        xmagsat.open_tracks(store).magsat.save("s3://mission/tracks.zarr", **remote)
        tracks = xmagsat.open_tracks("s3://mission/tracks.zarr", time_index=False, **remote)
        chain(tracks).magsat.save("s3://mission/map.zarr", **remote)
    assert_same(xr.open_zarr("s3://mission/map.zarr", **remote), expected)


def test_the_command_takes_a_scheduler(run, cluster, store, tmp_path):
    options = [
        "--model",
        "IGRF14",
        "--spacing",
        5,
        "--correction",
        "ring",
        "--correction",
        "crossovers",
    ]
    assert run("map", store, "-o", tmp_path / "here.zarr", *options)[0] == 0
    done = cluster.scheduler.n_tasks
    address = ["--scheduler", cluster.scheduler_address]
    assert run("map", store, "-o", tmp_path / "there.zarr", *options, *address)[0] == 0
    assert cluster.scheduler.n_tasks > done
    assert_same(
        xr.open_zarr(tmp_path / "there.zarr"), xr.open_zarr(tmp_path / "here.zarr").compute()
    )
