"""The main field that directs magnetisation and defines the total-field anomaly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmagsat import schema
from xmagsat.coefficients._model import as_time
from xmagsat.coefficients._open import ModelLike, as_model
from xmagsat.errors import InputError
from xmagsat.kernels import geometry, harmonics

CHANNELS = ("N", "E", "C", "F")

REFERENCE_THICKNESS = 40.0
"""Damping acts on the magnetisation that a layer of this many km would have."""

_EPOCH = 2000.0  # midway between Magsat and Swarm, for input that has no date
_CORE_DEGREE = 13


@dataclass(frozen=True)
class InducingField:
    """A static core field. Results carry it in their attributes, so that it survives `save`."""

    gauss: np.ndarray
    name: str
    vertical: bool = False

    @classmethod
    def of(
        cls, dataset: xr.Dataset, main_field: ModelLike | None = None, time: Any = None
    ) -> InducingField:
        """Take the field that is asked for, else the Dataset's own, else IGRF at its date."""
        attrs = dataset.attrs
        vertical = bool(attrs.get("reduced_to_pole"))
        if main_field is None and time is None and "main_field_gh" in attrs:
            gauss = np.asarray(attrs["main_field_gh"], dtype=float)
            return cls(gauss, str(attrs.get("main_field", "unnamed")), vertical)
        model = as_model("IGRF14" if main_field is None else main_field)
        if "internal" not in model.parts or not model.parts["internal"][:, :, 1].any():
            raise InputError(f'{model.name} has no dipole, so it is no main field; try "IGRF14".')
        name = model.name
        if model.years is not None:
            if time is None and "time" in dataset.coords and not dataset["time"].ndim:
                time = dataset["time"]
            elif time is None:
                time = float(np.clip(_EPOCH, model.years[0], model.years[-1]))
            name += f" at {as_time(time, model.convention).astype('datetime64[D]')}"
        terms = harmonics.resize(model.at(time).parts["internal"][0], _CORE_DEGREE)
        terms *= (model.radius / schema.EARTH_RADIUS) ** np.arange(2, _CORE_DEGREE + 3)[:, None]
        return cls(harmonics.pack(terms), name, vertical)

    @property
    def attrs(self) -> dict[str, Any]:
        """What `of` reads back."""
        found = {"main_field": self.name, "main_field_gh": self.gauss}
        return found | ({"reduced_to_pole": 1} if self.vertical else {})

    @property
    def axis(self) -> np.ndarray:
        """Cartesian unit vector along the dipole."""
        return self.gauss[[1, 2, 0]] / np.linalg.norm(self.gauss[:3])

    def field(self, latitude: Any, longitude: Any, radius: Any) -> np.ndarray:
        """Evaluate the field (..., 3) in nT."""
        where = np.broadcast_arrays(latitude, longitude, radius)
        flat = [array.astype(float).ravel() for array in where]
        terms = harmonics.unpack(self.gauss)
        field = harmonics.synthesize(terms, flat[0], flat[1], flat[2], schema.EARTH_RADIUS)
        return field.reshape(*where[0].shape, 3)

    def direction(self, latitude: Any, longitude: Any, radius: Any) -> np.ndarray:
        """Give unit vectors north, east, down; straight down after reduction to the pole."""
        field = self.field(latitude, longitude, radius)
        return np.zeros_like(field) + np.array([0, 0, 1]) if self.vertical else unit(field)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to a length of one; a zero vector becomes NaN."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, np.nan)


def cartesian(vectors: np.ndarray, latitude: Any, longitude: Any) -> np.ndarray:
    """Turn vectors from north, east, down to Cartesian."""
    return np.einsum("...i,...ij->...j", vectors, geometry.local_frame(latitude, longitude))


def channel_indices(components: str) -> list[int]:
    """Read letters such as "T" or "XYZ" as places in `CHANNELS`."""
    letters = components.upper() if isinstance(components, str) else ""
    if not letters or not set(letters) <= set(schema.COMPONENTS):
        raise InputError(
            'components must be letters from "XYZT" (or "NECF"), such as "T" for the total '
            f'field or "XYZ" for the vector, not {components!r}.'
        )
    return sorted({CHANNELS.index(schema.COMPONENTS[letter]) for letter in letters})


def channel_axes(along: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Give the north, east, down axis that each datum measures, from the main field's direction."""
    return np.where((channel == 3)[:, None], along, np.eye(4, 3)[channel])
