"""Independent calculations that the tests compare the package with."""

import numpy as np
import xarray as xr
from chaosmagpy.model_utils import synth_values

A = 6371.2


def packed(model, cosine="g", sine="h"):
    """A static coefficient set as the vector g10, g11, h11, g20, ..."""
    g, h = model[cosine].values, model[sine].values
    values = []
    for n in range(1, len(g)):
        values.append(g[n, 0])
        for m in range(1, n + 1):
            values += [g[n, m], h[n, m]]
    return np.array(values)


def chaos_field(vector, latitude, longitude, radius, **options):
    """North, east and down from chaosmagpy."""
    r, theta, phi = synth_values(vector, radius, 90 - latitude, longitude, **options)
    return np.stack([-theta, phi, -r], axis=-1)


def random_model(degree, seed=0, names="gh"):
    rng = np.random.default_rng(seed)
    cosine, sine = np.tril(rng.normal(size=(2, degree + 1, degree + 1)))
    cosine[0], sine[:, 0] = 0, 0
    axis = np.arange(degree + 1)
    dims = ("degree", "order")
    variables = {names[0]: (dims, cosine), names[1]: (dims, sine)}
    return xr.Dataset(variables, {"degree": axis, "order": axis})


def random_points(count, seed=0, start="1980-01-01", step=1.0):
    """Tracks without measurements, spread evenly over a shell."""
    rng = np.random.default_rng(seed)
    time = np.datetime64(start, "ns") + (np.arange(count) * step * 1e9).astype("m8[ns]")
    coords = {
        "latitude": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "longitude": rng.uniform(-180, 180, count),
        "radius": rng.uniform(6720, 6900, count),
    }
    return xr.Dataset(coords={"time": time, **{k: ("time", v) for k, v in coords.items()}})


def cartesian(latitude, longitude, radius):
    phi, lam, r = np.broadcast_arrays(np.radians(latitude), np.radians(longitude), radius)
    return (
        np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)
        * r[..., None]
    )


def correlation(a, b):
    a, b = np.ravel(a), np.ravel(b)
    both = np.isfinite(a + b)
    return np.corrcoef(a[both], b[both])[0, 1]


def score(down, model, low=16, high=60, altitude=450, latitude=50):
    """Correlation of a gridded C component with a band of a static model, by chaosmagpy."""
    down = down.sel(latitude=slice(-latitude, latitude)).transpose("latitude", "longitude")
    lat, lon = down["latitude"].values, down["longitude"].values
    vector = packed(model)[: high * (high + 2)]
    vector[: low**2 - 1] = 0
    truth = chaos_field(vector, lat, lon, A + altitude, grid=True)
    return correlation(down.values, truth[..., 2])
