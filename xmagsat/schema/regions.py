"""Regions and the nodes of grids."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xmagsat.errors import InputError
from xmagsat.schema.checks import require_memory, require_number, warn
from xmagsat.schema.names import EARTH_RADIUS, nec, variable

Region = Sequence[float]
GLOBE = (-180.0, 180.0, -90.0, 90.0)


def region_bounds(region: Region | None) -> tuple[float, float, float, float]:
    """Check (west, east, south, north), and carry east past 180° if the region crosses it."""
    try:
        west, east, south, north = map(float, GLOBE if region is None else region)
    except (TypeError, ValueError):
        raise InputError(
            f"region must be four numbers (west, east, south, north), not {region!r}."
        ) from None
    if east < west:
        east += 360
    if not (-90 <= south < north <= 90 and -360 <= west < east <= west + 360 <= 720):
        raise InputError(
            f"region {region!r} is not (west, east, south, north) with -90 <= south < north <= 90 "
            "and a width above 0° and up to 360°."
        )
    return west, east, south, north


def grid_axes(
    region: Region | None, spacing: float, bytes_per_node: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out ascending latitudes and longitudes with nodes on the region's edges."""
    west, east, south, north = region_bounds(region)
    require_number("spacing", spacing, 1e-9, 180)
    spans = (north - south, east - west)
    steps = [max(1, round(span / spacing)) for span in spans]
    rows, columns = steps[0] + 1, steps[1] + 1
    require_memory(
        float(rows) * columns * bytes_per_node,
        f"A grid of {rows:,} by {columns:,} nodes",
        "Choose a larger spacing or a smaller region.",
    )
    actual = [span / count for span, count in zip(spans, steps, strict=True)]
    if not all(math.isclose(step, spacing, rel_tol=1e-6) for step in actual):
        warn(
            f"A spacing of {spacing:g}° does not divide the region; to keep nodes on its edges "
            f"the grid has {actual[0]:.4g}° in latitude and {actual[1]:.4g}° in longitude."
        )
    # Rounding makes sel(latitude=35.2) find its node.
    return np.linspace(south, north, rows).round(10), np.linspace(west, east, columns).round(10)


def grid_radius(altitude: float) -> float:
    """Turn an altitude in km into a radius, refusing one that was given in metres."""
    require_number("altitude (km)", altitude, -3000, 50_000)
    return EARTH_RADIUS + altitude


def grid_dataset(
    variables: Mapping[str, xr.Variable], latitude: np.ndarray, longitude: np.ndarray, radius: float
) -> xr.Dataset:
    """Assemble a Dataset of kind "grid"."""
    coords = {
        "latitude": variable("latitude", "latitude", latitude),
        "longitude": variable("longitude", "longitude", longitude),
        "radius": variable("radius", (), float(radius)),
    }
    if any("NEC" in item.dims for item in variables.values()):
        coords["NEC"] = nec()
    return xr.Dataset(variables, coords)
