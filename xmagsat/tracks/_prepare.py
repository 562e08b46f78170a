"""Bringing other people's Datasets into the data model."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmagsat import schema
from xmagsat._engine import rows
from xmagsat.errors import InputError
from xmagsat.schema import aliases


@schema.operation()
def standardize(dataset: xr.Dataset) -> xr.Dataset:
    """Turn a Dataset built by hand, or returned by viresclient, into tracks.

    Names and units are recognised from a table. Other variables are kept, samples are sorted
    by time, and repeats are dropped. Lazy variables stay lazy.

    Parameters
    ----------
    dataset : xarray.Dataset
        Times, geocentric positions and measurements along one dimension.

    Returns
    -------
    xarray.Dataset
        Tracks in degrees, km and nT.
    """
    found = {}
    for name in map(str, dataset.variables):
        quantity = aliases.recognise(name)
        if quantity and quantity not in found:
            found[quantity] = name
    if "time" not in found or dataset[found["time"]].ndim != 1:
        raise InputError("standardize() found no one-dimensional time; name one 'time'.")
    tracks = dataset.swap_dims({dataset[found["time"]].dims[0]: found["time"]})
    tracks = tracks.rename({found.pop("time"): "time"})
    arrays = {}
    for quantity, name in found.items():
        item = tracks[name].variable
        data = np.asarray(item.values, dtype=str) if quantity == "spacecraft" else item.data
        key, arrays[key] = aliases.to_standard(quantity, data, item.attrs.get("units"))
    if {"B_N", "B_E", "B_C"} <= set(arrays):
        arrays["B_NEC"] = np.stack([arrays.pop(f"B_{c}") for c in schema.NEC], axis=-1)
    tracks = rows.assign(tracks.drop_vars(list(found.values())), arrays)
    return rows.ordered(tracks.set_coords([*schema.POSITION, *{"spacecraft"} & set(arrays)]))
