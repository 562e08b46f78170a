"""Bringing other people's Datasets into the data model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xmagsat import schema
from xmagsat._engine import rows
from xmagsat._engine.quantities import Hints
from xmagsat._engine.recognition import standard_dataset
from xmagsat.errors import FormatError, InputError, KindError


@schema.operation()
def standardize(
    dataset: xr.Dataset,
    *,
    columns: Mapping[str, str | None] | None = None,
    vertical: str | None = None,
    dayfirst: bool | None = None,
    date: Any = None,
    spacecraft: str | None = None,
) -> xr.Dataset:
    """Turn a Dataset built by hand, or returned by viresclient, into tracks.

    Names and units are recognised from a table. Other variables are kept, samples are sorted
    by time, repeats are dropped and impossible values become NaN. Lazy variables stay lazy; their
    impossible values are not counted, and lazy times are taken to be in order.

    Parameters
    ----------
    dataset : xarray.Dataset
        Times, positions and measurements along one dimension.
    columns : dict, optional
        What unrecognised variables hold, with a unit if need be: ``{"dist": "radius [m]"}``.
        None drops a variable.
    vertical : {"radius", "altitude", "geodetic"}, optional
        Whether the vertical counts from the Earth's centre, from the sphere of 6371.2 km, or
        from the WGS 84 ellipsoid, in which case the latitude is geodetic too.
    dayfirst : bool, optional
        Whether a time given as text like "01/02/2016" is in February.
    date : str or date, optional
        The day, if the times are only times of day.
    spacecraft : str, optional
        A name for all the samples.

    Returns
    -------
    xarray.Dataset
        Tracks in geocentric degrees, km and nT.
    """
    if not isinstance(dataset, xr.Dataset):
        raise KindError(
            f"standardize() needs an xarray Dataset, not {type(dataset).__name__}; "
            "a DataFrame becomes one with .to_xarray()."
        )
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must be a dict from name to quantity, not {columns!r}.")
    try:
        return standard_dataset(dataset, Hints(columns, vertical, dayfirst, date, spacecraft))
    except FormatError as error:
        raise InputError(f"standardize(): {error}") from None


def combine(nodes: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join the tracks of several spacecraft in time order, naming each that has no name."""
    parts = []
    for name, node in nodes.items():
        if rows.time_in_memory(node) is None if "time" in node.variables else False:
            raise InputError("Tracks without a time index are joined by open_tracks(paths).")
        named = any(str(key).lower() == "spacecraft" for key in node.variables)
        part = standard_dataset(node, Hints(spacecraft=None if named else name))
        parts.append(part.assign_coords(spacecraft=part["spacecraft"].compute()))
    joined = xr.concat(
        parts,
        "time",
        "minimal",
        "minimal",
        "override",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    marks = [part.attrs["simulated"] for part in parts if part.attrs.get("simulated")]
    joined = joined.assign_attrs({"simulated": marks[0]} if marks else {})
    return schema.record(rows.ordered(joined), "combine", {"nodes": list(nodes)})
