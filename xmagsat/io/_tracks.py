"""Opening many files of tracks as one lazy Dataset."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xmagsat import schema
from xmagsat._engine import rows
from xmagsat._engine.chunks import default_chunk
from xmagsat._engine.text import PathLike
from xmagsat.errors import StorageError
from xmagsat.io._readers import read_file


@schema.operation()
def open_tracks(
    paths: PathLike | Iterable[PathLike], *, date: str | None = None, skip_bad: bool = False
) -> xr.Dataset:
    """Open satellite tracks lazily.

    Parameters
    ----------
    paths : path or iterable of paths
        Files, folders or glob patterns.
    date : str, optional
        The day of a Magsat file whose name has none.
    skip_bad : bool
        Skip and count damaged records instead of raising.

    Returns
    -------
    xarray.Dataset
        Tracks in time order.
    """
    files = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        found = (
            sorted(Path(path).iterdir()) if Path(path).is_dir() else sorted(glob.glob(str(path)))
        )  # noqa: PTH207
        if not found:
            raise StorageError(f"No file matches {path}.")
        files += map(Path, found)
    parts, lost, skipped = [], 0, 0
    for file in files:
        block, impossible, bad = read_file(file, date, skip_bad)
        lost, skipped = lost + impossible, skipped + bad
        again = dask.delayed(read_file)(file, date, skip_bad)[0]
        parts.append(
            {
                name: array
                if name in ("time", "spacecraft")
                else da.from_delayed(again[name], array.shape, array.dtype)
                for name, array in block.items()
            }
        )
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tracks = rows.assign(xr.Dataset(), arrays)
    tracks = rows.ordered(tracks.set_coords([*schema.POSITION, *{"spacecraft"} & set(arrays)]))
    if lost or skipped:
        schema.warn(f"{lost} impossible values became NaN; {skipped} records were skipped.")
    tracks = tracks.chunk(time=default_chunk())
    return tracks.assign_attrs(impossible_values=lost, skipped_records=skipped)
