"""Sums over chunks in which every pass is whole."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmagsat._engine import passes, rows
from xmagsat._engine.arcs import split_window
from xmagsat._engine.chunks import Block, Halo, reduce_chunks

PASS = "_pass"


def sum_over_passes(
    function: Callable[[Block], Any], tracks: xr.Dataset, names: Iterable[str], label: str
) -> Delayed:
    """Add up ``function(block)``, where a block holds the passes that begin in one chunk.

    They follow one another, and `PASS` gives each row the first row of its pass. Samples that
    belong to no pass are left out.
    """
    tracks = rows.ordered(tracks)
    job = functools.partial(_whole_passes, function)
    return reduce_chunks(job, passes._arrays(tracks, names), label, halo=passes._halo(tracks))


def _whole_passes(function: Callable[[Block], Any], block: Block, halo: Halo) -> Any:
    arcs = [found.arc for found in split_window(block, halo, False, False) if found.starts_here]
    joined = {
        name: np.concatenate([array[:0], *(arc[name] for arc in arcs)])
        for name, array in block.items()
    }
    sizes = np.array([len(arc["time"]) for arc in arcs], dtype=int)
    return function(joined | {PASS: np.repeat(np.cumsum(sizes) - sizes, sizes)})
