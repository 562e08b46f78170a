"""Choosing the picture that suits a Dataset."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import xarray as xr

from xmagsat import schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# kind: the module that has plot_<kind>
_MODULES = {
    "tracks": "_maps",
    "grid": "_maps",
    "sources": "_sources",
    "coefficients": "_spectra",
    "series": "_induction",
    "response": "_induction",
    "conductivity": "_induction",
    "observatories": "_induction",
    "indices": "_profiles",
}


def plot(dataset: xr.Dataset, *args: Any, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a Dataset in the way that suits its kind.

    Tracks and grids become maps with coastlines, and signed quantities get a diverging scale
    centred on zero. Simulated data are marked as such.

    Parameters
    ----------
    dataset : xarray.Dataset
        Any kind.
    *args
        For maps, what to show: "X", "Y", "Z", "T" (or "N", "E", "C", "F") or a variable's name.
    ax : matplotlib.axes.Axes, optional
        Where to draw; cartopy axes work too. By default a new figure.
    **options
        For maps, ``projection`` (a cartopy projection or its name). The rest, such as ``vmax``
        and ``cmap``, go to Matplotlib.

    Returns
    -------
    matplotlib.axes.Axes
    """
    kind = schema.kind_of(dataset)
    draw = getattr(import_module(f"xmagsat.plot.{_MODULES[kind]}"), f"plot_{kind}")
    return draw(dataset, *args, ax=ax, **options)
