"""The position of the Sun, from the Astronomical Almanac's low-precision series (0.01°)."""

import numpy as np

from xmagsat.kernels.geometry import wrap_longitude


def subsolar_point(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitude and longitude in degrees at which the Sun is overhead at UTC times."""
    days = (time - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D")
    mean = 280.460 + 0.9856474 * days
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(mean + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt, sine = np.radians(23.439 - 4e-7 * days), np.sin(ecliptic)
    ascension = np.degrees(np.arctan2(np.cos(tilt) * sine, np.cos(ecliptic)))
    longitude = wrap_longitude(ascension - mean - 360 * (days % 1))
    return np.degrees(np.arcsin(np.sin(tilt) * sine)), longitude


def local_time(longitude: np.ndarray, subsolar_longitude: np.ndarray) -> np.ndarray:
    """Hours from midnight, in any frame in which both longitudes are given."""
    return (12 + (longitude - subsolar_longitude) / 15) % 24
