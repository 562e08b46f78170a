"""Opening bundled models and coefficient files."""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from importlib import resources
from pathlib import Path

import xarray as xr

from xmagsat import schema
from xmagsat._engine.text import PathLike, read_text
from xmagsat.coefficients._formats import read_shc
from xmagsat.coefficients._model import Model
from xmagsat.errors import InputError, StorageError
from xmagsat.kernels.times import YEAR_CONVENTIONS

ModelLike = xr.Dataset | PathLike

BUNDLED = {
    "IGRF14": (
        "IGRF14.shc.gz",
        "International Geomagnetic Reference Field, 14th generation, IAGA (2024), "
        "doi:10.5281/zenodo.14012302",
    ),
    "WMMHR2025": (
        "WMMHR2025.shc.gz",
        "World Magnetic Model High Resolution 2025, NOAA NCEI and British Geological Survey (2024)",
    ),
}


@schema.operation()
def open_coefficients(name_or_path: PathLike, *, years: str | None = None) -> xr.Dataset:
    """Open a bundled field model or a coefficient file.

    Parameters
    ----------
    name_or_path : str or path
        "IGRF14", "WMMHR2025", or an SHC file.
    years : {"calendar", "julian"}, optional
        How the file's decimal years count: as fractions of the calendar year, or as 365.25 days
        from 2000. By default CHAOS and other splines above order 2 are julian.

    Returns
    -------
    xarray.Dataset
        Schmidt semi-normalised ``g`` and ``h`` in nT on ``degree`` and ``order``, and on
        ``time`` if the model varies.
    """
    if years is not None:
        schema.require_choice("years", years, YEAR_CONVENTIONS)
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(
            f"A model is a name, a path or a Dataset of coefficients, not {name_or_path!r}."
        )
    key = str(name_or_path).upper().replace("-", "")
    attrs = {}
    if key in BUNDLED:
        model, attrs["references"] = bundled(key), BUNDLED[key][1]
    elif Path(name_or_path).exists():
        model = replace(read_shc(read_text(name_or_path)), name=Path(name_or_path).stem)
    else:
        raise StorageError(
            f"{str(name_or_path)!r} is neither a file nor a named model ({', '.join(BUNDLED)})."
        )
    return replace(model, convention=years or model.convention).to_dataset(attrs)


@functools.cache
def bundled(name: str) -> Model:
    """Read a model that ships with the package, once."""
    with resources.as_file(resources.files(__package__) / "data" / BUNDLED[name][0]) as path:
        return replace(read_shc(read_text(path)), name=name)


def as_model(model: ModelLike) -> Model:
    """Resolve a Dataset, a name or a path."""
    return Model.from_dataset(model if isinstance(model, xr.Dataset) else open_coefficients(model))
