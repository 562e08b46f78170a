"""The field of a model at points and on grids."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmagsat import schema
from xmagsat._engine.chunks import Block
from xmagsat._engine.points import map_points
from xmagsat._engine.rows import time_in_memory
from xmagsat.coefficients._model import Model, as_time
from xmagsat.errors import InputError
from xmagsat.kernels import times


@schema.operation("coefficients")
def evaluate(model: xr.Dataset, points: xr.Dataset, *, extrapolate: bool = False) -> xr.Dataset:
    """Evaluate a model point by point, each point at its own time.

    Parameters
    ----------
    model : xarray.Dataset
        Coefficients.
    points : xarray.Dataset
        Geocentric ``latitude`` and ``longitude`` (degrees), ``radius`` (km), and ``time`` if
        the model varies. They are broadcast against each other by dimension name. Lazy points
        give a lazy result.
    extrapolate : bool
        Continue the model linearly beyond its range instead of raising.

    Returns
    -------
    xarray.Dataset
        ``B_NEC`` in nT at the points. At a pole, north and east are the limits along the
        point's meridian.
    """
    source = Model.from_dataset(model)
    timed = check_times([source], points, extrapolate)
    function = functools.partial(total_field, [source], extrapolate)
    return map_points(function, points, "evaluate", timed=timed)


@schema.operation("coefficients")
def to_grid(
    model: xr.Dataset,
    region: schema.Region | None = None,
    spacing: float = 1,
    altitude: float = 400,
    *,
    time: Any = None,
    extrapolate: bool = False,
) -> xr.Dataset:
    """Evaluate a model on a grid.

    Parameters
    ----------
    model : xarray.Dataset
        Coefficients.
    region : tuple of float, optional
        (west, east, south, north) in degrees; the globe by default.
    spacing : float
        Distance between nodes in degrees.
    altitude : float
        Height in km above the sphere of radius 6371.2 km.
    time : str, datetime-like or float, optional
        Needed for a model that varies.
    extrapolate : bool
        Continue the model linearly beyond its range instead of raising.

    Returns
    -------
    xarray.Dataset
        A grid of ``B_NEC`` in nT.
    """
    source = Model.from_dataset(model)
    latitude, longitude = schema.grid_axes(region, spacing, 100)
    nodes = schema.grid_dataset({}, latitude, longitude, schema.grid_radius(altitude))
    grid = evaluate(source.at(time, extrapolate).to_dataset(), nodes)
    if time is None:
        return grid
    return grid.assign_coords(time=schema.variable("time", (), as_time(time, source.convention)))


def check_times(models: Sequence[Model], points: xr.Dataset, extrapolate: bool) -> bool:
    """Say whether the models need times, and refuse at once those known to be outside."""
    varying = [model for model in models if model.years is not None]
    if varying and "time" not in points.variables:
        raise InputError(
            f"{varying[0].name} varies in time: give the points a time, or call .magsat.at(time)."
        )
    time = time_in_memory(points) if varying else None
    if time is not None and time.size and not extrapolate:
        ends = np.array([np.fmin.reduce(time, axis=None), np.fmax.reduce(time, axis=None)])
        for model in varying:
            model.require_cover(times.decimal_year(ends, model.convention))
    return bool(varying)


def total_field(models: Sequence[Model], extrapolate: bool, block: Block) -> np.ndarray:
    """Add up the fields of models at a block of points."""
    latitude, longitude, radius = (block[name] for name in schema.POSITION)
    schema.require_positions(latitude, radius)
    time = block.get("time")
    fields = [model.field(latitude, longitude, radius, time, extrapolate) for model in models]
    return sum(fields[1:], fields[0])
