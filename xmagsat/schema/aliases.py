"""How other people name and scale the quantities of a track, as tables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xmagsat.errors import InputError
from xmagsat.schema.names import EARTH_RADIUS

# quantity: its names, in lower case with everything but letters and digits removed.
ALIASES = {
    "time": ("time", "timestamp", "t", "epoch", "datetime", "utc", "mjd2000"),
    "latitude": ("latitude", "lat", "geolat"),
    "colatitude": ("colatitude", "colat", "theta"),
    "longitude": ("longitude", "lon", "long", "phi", "geolon"),
    "radius": ("radius", "r", "rad"),
    "altitude": ("altitude", "alt", "geoalt"),
    "B_NEC": ("bnec", "necvec"),
    "B_N": ("bn", "n", "x", "bnorth", "north", "bnecn"),
    "B_E": ("be", "e", "y", "beast", "east", "bphi", "bnece"),
    "B_C": ("bc", "c", "z", "bcentre", "bcenter", "down", "bnecc"),
    "B_r": ("br",),
    "B_theta": ("btheta",),
    "F": ("f", "fgmscal", "intensity"),
    "spacecraft": ("spacecraft", "satellite", "sat"),
}

# A quantity that stands for another: name, sign and offset.
EQUIVALENTS = {
    "colatitude": ("latitude", -1, 90.0),
    "altitude": ("radius", 1, EARTH_RADIUS),
    "B_r": ("B_C", -1, 0.0),
    "B_theta": ("B_N", -1, 0.0),
}

_LENGTH = {"km": 1.0, "m": 1e-3, "metre": 1e-3, "metres": 1e-3, "meter": 1e-3, "meters": 1e-3}
_ANGLE = dict.fromkeys(("deg", "degree", "degrees", "degreesnorth", "degreeseast"), 1.0)
_ANGLE |= dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi)
_FIELD = {"nt": 1.0, "gamma": 1.0, "pt": 1e-3, "ut": 1e3, "t": 1e9}
UNITS: dict[str, Mapping[str, float]] = {
    **dict.fromkeys(("latitude", "colatitude", "longitude"), _ANGLE),
    **dict.fromkeys(("radius", "altitude"), _LENGTH),
    **dict.fromkeys(("B_NEC", "B_N", "B_E", "B_C", "B_r", "B_theta", "F"), _FIELD),
}

# Anything outside these ranges is a fill value or damage, for a low Earth orbit.
POSSIBLE = {
    "latitude": (-90.0, 90.0),
    "longitude": (-360.0, 360.0),
    "radius": (6300.0, 9000.0),
    "F": (3000.0, 80_000.0),
}


def plain(name: str) -> str:
    """Reduce a name or a unit to lower-case letters and digits."""
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("µ", "u").replace("μ", "u"))


def recognise(name: str) -> str | None:
    """Name the quantity that a column or variable holds, if it is known."""
    return next((key for key, names in ALIASES.items() if plain(name) in names), None)


def to_standard(quantity: str, values: Any, unit: str | None) -> tuple[str, Any]:
    """Convert NumPy or dask values to the package's quantity and unit."""
    if quantity in UNITS:
        if unit and plain(unit):
            if plain(unit) not in UNITS[quantity]:
                raise InputError(
                    f"{quantity} is in {unit!r}, which is none of {', '.join(UNITS[quantity])}."
                )
            factor = UNITS[quantity][plain(unit)]
            values = values.astype(float) * factor if factor != 1 else values
        elif quantity == "radius":
            # No orbit is ambiguous between km and m, so each value can speak for itself.
            values = np.where(values > 1e6, values / 1000, values)
    if quantity in EQUIVALENTS:
        quantity, sign, offset = EQUIVALENTS[quantity]
        values = sign * values + offset
    return quantity, values


def impossible(name: str, values: Any) -> Any:
    """Mark the samples whose value no satellite can have measured."""
    size = np.sqrt((values**2).sum(axis=-1)) if name == "B_NEC" else values
    low, high = POSSIBLE["F" if name == "B_NEC" else name]
    return (size < low) | (size > high)
