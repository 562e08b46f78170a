"""What all pictures share: axes, colour scales, labels and coastlines."""

from __future__ import annotations

from importlib import resources
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xmagsat.errors import CoverageError, InputError

_LETTERS = {"N": "X (north)", "E": "Y (east)", "C": "Z (down)"}
_UNITS = {"A m-1": "A/m", "S m-1": "S/m", "1": ""}


def new_axes(ax: Axes | None, size: tuple[float, float] = (7, 4.5), projection: Any = None) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    if isinstance(projection, str):
        projection = cartopy_projection(projection)
    return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)


def plain(text: Any) -> str:
    """Keep Matplotlib from reading users' text as mathematics."""
    return str(text).replace("$", r"\$")


def label(values: xr.DataArray) -> str:
    """Name a quantity with its units, in the papers' letters where it has one."""
    name = str(values.name)
    text = values.attrs.get("long_name", name)
    if "NEC" in values.coords and not values["NEC"].ndim:
        letter = _LETTERS.get(str(values["NEC"].values), "")
        text = {"dB_NEC": f"Δ{letter}", "B_NEC": letter}.get(name, f"{text}, {letter}")
    elif name == "dF":
        text = "ΔT (total field)"
    units = values.attrs.get("units", "")
    units = "SI·km" if name == "vis" else _UNITS.get(units, units)
    return plain(f"{text} [{units}]" if units else text)


def finish(ax: Axes, source: xr.Dataset | xr.DataArray, title: str) -> Axes:
    """Set the title, and mark simulated data as such."""
    ax.set_title(plain(title), fontsize="medium")
    if source.attrs.get("simulated"):
        box = {"facecolor": "white", "edgecolor": "firebrick", "alpha": 0.85}
        where: dict[str, Any] = {
            "transform": ax.transAxes,
            "ha": "right",
            "va": "bottom",
            "zorder": 10,
        }
        ax.text(0.985, 0.025, "SIMULATED", color="firebrick", size="small", bbox=box, **where)
    return ax


def colour_scale(values: np.ndarray, signed: bool, options: dict[str, Any]) -> dict[str, Any]:
    """Centre a signed quantity on zero, and keep a few outliers from setting the range."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        raise CoverageError("There is nothing to plot: every value is NaN.")
    if "norm" in options:
        return {"cmap": "RdBu_r" if signed else "viridis", **options}
    if not signed:
        return {"cmap": "viridis", **options}
    limit = options.get("vmax", -options["vmin"] if "vmin" in options else None)
    limit = limit or float(np.percentile(np.abs(finite), 99)) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, **options}


def map_axes(
    ax: Axes | None, extent: tuple[float, float, float, float], projection: Any = None
) -> tuple[Axes, dict[str, Any]]:
    """Prepare a map with coastlines; also return the keywords that place data on it."""
    west, east, south, north = extent
    # Regional maps are true to shape at their middle latitude.
    stretch = 1 / np.cos(np.radians(np.clip((south + north) / 2, -60, 60)))
    stretch = 1.0 if east - west > 180 else stretch
    shape = np.clip(stretch * (north - south) / (east - west), 0.3, 1.0)
    ax = new_axes(ax, (9 - 2 * shape, 1 + (7.4 - 2 * shape) * shape), projection)
    with (resources.files(__package__) / "data" / "coastline.npy").open("rb") as file:
        coast = np.load(file)
    pen: dict[str, Any] = {"color": "0.15", "linewidth": 0.5, "zorder": 3}
    if hasattr(ax, "projection"):
        import cartopy.crs

        place = {"transform": cartopy.crs.PlateCarree()}
        lines = np.split(coast, np.flatnonzero(np.isnan(coast[:, 0])) + 1)[:-1]
        ax.add_collection(LineCollection([line[:-1] for line in lines], **pen, **place), False)
        geo: Any = ax
        whole = east - west > 359 and north - south > 170
        geo.set_global() if whole else geo.set_extent(extent, place["transform"])
        geo.gridlines(linewidth=0.3)
        return ax, place
    for turn in (-360, 0, 360, 720):
        if west < turn + 180 and east > turn - 180:
            ax.plot(coast[:, 0] + turn, coast[:, 1], **pen)
    ax.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
    for axis, letters in ((ax.xaxis, "EW"), (ax.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 1.5, 2, 3, 5, 6, 10]))
        axis.set_major_formatter(FuncFormatter(lambda x, _, sides=letters: _degrees(x, sides)))
    return ax, {}


def colour_bar(ax: Axes, artist: Any, text: str, values: np.ndarray) -> None:
    """Add a scale whose ends show whether values run past it."""
    low, high = artist.get_clim()
    beyond = (np.nanmin(values) < low) + 2 * (np.nanmax(values) > high)
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(artist, ax.inset_axes((1.035, 0, 0.03, 1)), label=text, extend=extend)


def _degrees(value: float, sides: str) -> str:
    value = (value + 180) % 360 - 180 if sides == "EW" else value
    return f"{abs(value):g}°{sides[int(value < 0)] if value % 180 else ''}"


def cartopy_projection(name: str) -> Any:
    try:
        import cartopy.crs
    except ImportError:
        raise InputError("Map projections need cartopy: install the 'maps' extra.") from None
    if not isinstance(getattr(cartopy.crs, name, None), type):
        raise InputError(f"{name!r} is no cartopy projection; try 'Robinson'.")
    return getattr(cartopy.crs, name)()
