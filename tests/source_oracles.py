"""Forward models for the tests of sources and magnetisation, by harmonica and chaosmagpy."""

import functools

import harmonica
import numpy as np
import xarray as xr
from oracles import A, cartesian, chaos_field, packed

import xmagsat

MAP = ("latitude", "longitude")


def frame(latitude, longitude):
    """North, east and down as rows, from differences of positions."""
    down = -cartesian(latitude, longitude, 1.0)
    east = cartesian(0 * down[..., 0], np.asarray(longitude) + 90, 1.0)
    return np.stack([np.cross(east, down), east, down], axis=-2)


@functools.cache
def _igrf(year):
    return packed(xmagsat.open_coefficients("IGRF14").magsat.at(year))


def main_field(latitude, longitude, radius, year=2000.0):
    return chaos_field(_igrf(year), *np.broadcast_arrays(latitude, longitude, radius))


def main_direction(*where, year=2000.0):
    field = main_field(*where, year)
    return field / np.linalg.norm(field, axis=-1, keepdims=True)


def harmonica_field(points, positions, moments):
    """Cartesian field in nT of dipoles in A·m², with positions in km."""
    columns = [tuple(np.ascontiguousarray(a.T)) for a in (points * 1e3, positions * 1e3, moments)]
    return np.stack(harmonica.dipole_magnetic(*columns, field="b", parallel=False), axis=-1)


def field_of(where, sources, moments):
    """North, east and down at (latitude, longitude, radius), of moments in the same frame."""
    where = np.broadcast_arrays(*where)
    vectors = np.einsum("...i,...ij->...j", moments, frame(*sources[:2])).reshape(-1, 3)
    points, positions = (cartesian(*at).reshape(-1, 3) for at in (where, sources))
    field = harmonica_field(points, positions, vectors).reshape(*where[0].shape, 3)
    return np.einsum("...ij,...j->...i", frame(*where[:2]), field)


def layer_field(magnetization, region, where, beyond=12, thickness=40):
    """Simulate the field of a layer, induced at 2000.0, as 1° dipoles at its middle."""
    west, east, south, north = region
    y, x = np.meshgrid(
        np.arange(south - beyond, north + beyond) + 0.5,
        np.arange(west - beyond, east + beyond) + 0.5,
        indexing="ij",
    )
    middle = A - thickness / 2
    volume = np.cos(np.radians(y)) * (np.radians(1) * middle) ** 2 * thickness * 1e9
    moments = main_direction(y, x, middle) * (magnetization(y, x) * volume)[..., None]
    return field_of(where, (y, x, middle), moments)


def layer_grid(magnetization, region, altitude=450, spacing=2, beyond=12):
    west, east, south, north = region
    axes = np.arange(south, north + 0.01, spacing), np.arange(west, east + 0.01, spacing)
    nodes = (*np.meshgrid(*axes, indexing="ij"), A + altitude)
    field = layer_field(magnetization, region, nodes, beyond)
    variables = {
        "dB_NEC": ((*MAP, "NEC"), field),
        "dF": (MAP, (field * main_direction(*nodes)).sum(axis=-1)),
        "truth": (MAP, magnetization(*nodes[:2])),
    }
    coords = {"latitude": axes[0], "longitude": axes[1], "radius": A + altitude, "NEC": [*"NEC"]}
    return xr.Dataset(variables, coords, {"simulated": "A simulated layer."})


def blobs(latitude, longitude):
    """Three smooth bodies, in A/m, around a centre."""

    def magnetization(y, x):
        bodies = [(6, -7, 4, 1.0), (-6, 6, 4, -1.2), (7, 9, 3.5, 0.6)]
        return sum(
            peak * np.exp(-((y - latitude - dy) ** 2 + (x - longitude - dx) ** 2) / (2 * width**2))
            for dy, dx, width, peak in bodies
        )

    return magnetization
