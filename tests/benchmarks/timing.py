"""What the benchmarks share. Each ``bench_*.py`` has a ``run()`` that yields table rows."""

import contextlib
import time
from typing import NamedTuple

import dask
import threadpoolctl


class Row(NamedTuple):
    task: str
    ours: str
    peer: str
    result: str


def best_time(function, repeats=3):
    """Seconds of the fastest call, and its result. The first call also compiles."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


@contextlib.contextmanager
def one_thread():
    with dask.config.set(scheduler="synchronous"), threadpoolctl.threadpool_limits(1):
        yield


def seconds(value):
    return f"{value * 1000:.3g} ms" if value < 1 else f"{value:.3g} s"


def versus(task, ours, peer_name, peer):
    """A row that compares two times in seconds."""
    return Row(
        task,
        seconds(ours),
        f"{peer_name}: {seconds(peer)}",
        f"{peer / ours:.{0 if peer > 30 * ours else 1 + (peer < 2 * ours)}f}x faster",
    )
