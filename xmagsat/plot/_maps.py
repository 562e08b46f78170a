"""Maps of grids and of tracks."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xmagsat import schema
from xmagsat.errors import InputError
from xmagsat.plot import _style
from xmagsat.schema.names import labelled

_MOST_POINTS = 200_000
_SIGNED = ("dB_NEC", "dF", "B_NEC", "magnetization", "moment")


def plot_grid(
    grid: xr.Dataset,
    component: str | None = None,
    *,
    ax: Axes | None = None,
    projection: Any = None,
    **options: Any,
) -> Axes:
    """Map one component or variable of a grid; nodes without data are grey."""
    values = pick(grid, component).squeeze()
    if set(values.dims) != {"latitude", "longitude"}:
        raise InputError(f"{values.name} has dimensions {values.dims}; select one map first.")
    values = values.sortby(["latitude", "longitude"]).transpose("latitude", "longitude").compute()
    x, y = values["longitude"].values, values["latitude"].values
    scale = _colour_scale(values, options)
    ax, place = _style.map_axes(ax, (x[0], x[-1], y[0], y[-1]), projection)
    ax.set_facecolor("0.8")
    mesh = ax.pcolormesh(x, y, values.values, rasterized=True, **place, **scale)
    _style.colour_bar(ax, mesh, _style.label(values), values.values)
    title = _style.label(values).partition(" [")[0]
    title = title[0].upper() + title[1:]
    if "radius" in grid.coords and not grid["radius"].ndim and values.attrs.get("units") == "nT":
        title += f" at {float(grid['radius']) - schema.EARTH_RADIUS:.0f} km"
    if "cutoff" in grid.attrs:
        title += f", {grid.attrs['kernel'].title()} cut-off {grid.attrs['cutoff']:g} km"
    return _style.finish(ax, grid, title)


def plot_tracks(
    tracks: xr.Dataset,
    component: str | None = None,
    *,
    ax: Axes | None = None,
    projection: Any = None,
    **options: Any,
) -> Axes:
    """Map samples as coloured dots, thinned evenly to at most 200,000."""
    stride = -(-tracks.sizes["time"] // _MOST_POINTS) or 1
    tracks = tracks.set_coords(schema.POSITION).isel(time=slice(None, None, stride))
    values = pick(tracks, component).compute()
    if values.dims != ("time",):
        raise InputError(f"{values.name} has dimensions {values.dims}; select one component.")
    scale = _colour_scale(values, options)
    ax, place = _style.map_axes(ax, (-180, 180, -90, 90), projection)
    scale = {"s": np.clip(60_000 / values.size, 1, 8), "linewidths": 0, **scale}
    x = (values["longitude"].values + 180) % 360 - 180
    dots = ax.scatter(x, values["latitude"], c=values.values, rasterized=True, **place, **scale)
    _style.colour_bar(ax, dots, _style.label(values), values.values)
    first, last = (
        str(time)[:10] for time in (values["time"].values.min(), values["time"].values.max())
    )
    return _style.finish(ax, tracks, f"Tracks, {first}" + (f" to {last}" if last != first else ""))


def pick(dataset: xr.Dataset, component: str | None) -> xr.DataArray:
    """Pick what was asked for, or else the Dataset's main quantity."""
    if component is None:
        usual = {"magnetization": "magnetization", "vis": "vis", "dB_NEC": "dB_NEC", "dF": "T"}
        usual |= {"B_NEC": "B_NEC", "F": "F"}
        first = str(next(iter(dataset.data_vars), "Z"))
        component = next((choice for name, choice in usual.items() if name in dataset), first)
    values = schema.component(dataset, component)
    return labelled(values).sel(NEC="C") if "NEC" in values.dims else values


def is_signed(values: xr.DataArray) -> bool:
    """Say whether a quantity calls for a scale that is centred on zero."""
    return values.name in _SIGNED or float((values < 0).mean()) > 0.05


def _colour_scale(values: xr.DataArray, options: dict[str, Any]) -> dict[str, Any]:
    """Keep auroral noise from setting the scale of anomalies that mostly lie outside it."""
    quiet = values.where(abs(values["latitude"]) <= 55)
    if values.name in ("dB_NEC", "dF") and quiet.count() > 0.5 * values.count():
        return _style.colour_scale(1.5 * quiet.values, True, options)
    return _style.colour_scale(values.values, is_signed(values), options)
