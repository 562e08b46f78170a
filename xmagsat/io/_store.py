"""Writing and opening stores."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

import xarray as xr

from xmagsat import schema
from xmagsat._engine.text import PathLike
from xmagsat.errors import StorageError


@schema.operation()
def save(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a Dataset as Zarr, or as netCDF if the name ends in ``.nc``.

    Parameters
    ----------
    dataset : xarray.Dataset
        Any kind.
    path : path
        Where to write. A failed run leaves what was there.
    overwrite : bool
        Replace an existing store.
    """
    target = Path(path)
    require_writable(target, overwrite)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".xmagsat-") as folder:
        draft = Path(folder, target.name)
        if target.suffix == ".nc":
            dataset.drop_encoding().to_netcdf(draft)
        else:
            dataset.drop_encoding().to_zarr(draft, consolidated=False)
        if target.is_dir():
            shutil.move(target, Path(folder, "old"))
        draft.replace(target)


def require_writable(path: PathLike, overwrite: bool) -> None:
    """Refuse, before any work is done, a target that `save` would refuse."""
    if Path(path).exists() and not overwrite:
        raise StorageError(f"{path} exists; pass overwrite=True to replace it.")


def open_store(path: PathLike) -> xr.Dataset:
    """Open lazily what `save` wrote."""
    if Path(path).suffix == ".nc":
        return xr.open_dataset(path, chunks={})
    return xr.open_zarr(path, consolidated=False)
