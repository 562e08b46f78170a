"""Equivalent sources: the forward sum against harmonica, and the memory of a fit."""

import time
import tracemalloc

import harmonica
import numpy as np
from benchmarks.timing import Row, best_time, one_thread, seconds, versus

import xmagsat
from xmagsat.kernels import dipoles, geometry, layouts

REGION = (-130, -60, 10, 50)


def run():
    with one_thread():
        yield forward_sum()
        yield from fits()


def forward_sum():
    rng = np.random.default_rng(0)
    cells = layouts.equal_area_cells(2)
    positions = 6371.2 * geometry.unit_vectors(cells.latitude, cells.longitude)
    moments = rng.normal(0, 1e15, positions.shape)
    points = 6771.2 * geometry.unit_vectors(*rng.uniform((-90, -180), (90, 180), (10_000, 2)).T)
    columns = [tuple(np.ascontiguousarray(a.T)) for a in (points * 1e3, positions * 1e3, moments)]
    ours, field = best_time(lambda: dipoles.dipole_field(points, positions, moments))
    peer, expected = best_time(lambda: harmonica.dipole_magnetic(*columns, "b", parallel=False))
    np.testing.assert_allclose(field.T, expected, atol=1e-9 * np.abs(field).max())
    return versus(f"Field of {len(positions):,} dipoles at 10,000 points", ours, "harmonica", peer)


def fits():
    fit(1)  # compiles
    (_, few, low), (took, many, high) = fit(9), fit(90)
    yield Row(
        "Peak memory allocated by a 2° fit to lazy simulated tracks",
        f"{high / 1e6:.0f} MB for {many:,} samples",
        f"{low / 1e6:.0f} MB for {few:,}",
        f"{high / low:.2f}x the memory",
    )
    yield Row(
        "That fit, with simulation, cross-validation and memory tracing",
        seconds(took),
        "none",
        f"{many / took:,.0f} samples a second",
    )


def fit(days):
    """Seconds, samples, and peak bytes of everything from the simulation on."""
    quiet = {"ring_current": False, "sq": False, "aurora": False}
    tracemalloc.start()
    start = time.perf_counter()
    mission = xmagsat.simulate_mission(days, 10, crust_degree=40, chunks=2**14, **quiet)
    mission[["B_NEC"]].magsat.subtract_field("IGRF14").magsat.fit_sources(REGION, 2)
    took, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return took, mission.sizes["time"], peak
