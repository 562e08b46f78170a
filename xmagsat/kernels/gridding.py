"""Weighted sums of samples around the nodes of a grid (Kis's interpolation).

Samples are sorted into latitude bands and, within each, by longitude. The neighbours of a node
are then a few contiguous runs, which the innermost loop sums with vector instructions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.special

from xmagsat.kernels.geometry import sincos, wrap_longitude
from xmagsat.kernels.jit import inline, kernel, summing_kernel

CHANNELS = 4
"""Values gridded together: three components and the intensity."""

SUMS = 4 * CHANNELS + 1
"""Per node: Σw, Σw², Σwv and Σwv² for each channel, then the count."""

_LANES = 16  # runs are padded to whole vectors, since a scalar remainder costs more


@dataclass(frozen=True)
class Window:
    """A weight as a function of distance, cut where it has fallen to ``truncation``."""

    gaussian: bool
    cutoff: float
    truncation: float

    @property
    def length(self) -> float:
        """Distance in km that makes the weight exp(-x²) or (1 + x²)⁻²."""
        return 0.5887 * self.cutoff / np.pi if self.gaussian else 0.3466 * self.cutoff / (2 * np.pi)

    @property
    def limit(self) -> float:
        """The largest x² that carries weight."""
        return float(-np.log(self.truncation)) if self.gaussian else self.truncation**-0.5 - 1

    @property
    def reach(self) -> float:
        """The largest distance in km that carries weight."""
        return self.length * self.limit**0.5

    def transfer(self, wavelength: np.ndarray) -> np.ndarray:
        """Gain for a plane wave sampled evenly in a thin shell through the nodes."""
        x = np.linspace(0, self.limit**0.25, 4001) ** 2
        mass = x**1.5 * (np.exp(-(x**2)) if self.gaussian else (1 + x**2) ** -2)
        wave = scipy.special.j0(2 * np.pi * self.length * x / wavelength[:, None])
        return np.trapezoid(wave * mass) / np.trapezoid(mass)


def grid_sums(
    latitude: np.ndarray,
    longitude: np.ndarray,
    radius: np.ndarray,
    vector: np.ndarray,
    scalar: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    node_radius: float,
    window: Window | None,
) -> np.ndarray:
    """Sum samples onto evenly spaced axes as (latitude, longitude, SUMS).

    Without a window, each sample goes with equal weight to its nearest node.
    """
    sums = np.zeros((axes[0].size, axes[1].size, SUMS))
    samples = (latitude, longitude, radius, vector, scalar)
    patterns, present = _validity(*samples)
    if window is None:
        _block_sums(latitude, longitude, np.column_stack([vector, scalar]), patterns, axes, sums)
        return sums
    lowest = max(node_radius - window.reach, 1.0)
    angle = np.degrees(2 * np.arcsin(min(window.reach / (2 * (lowest * node_radius) ** 0.5), 1)))
    shape = (int(np.clip(360 / angle, 1, 720)), int(np.clip(360 * 8 / angle, 1, 2048)))
    # Samples that lack the same channels share their weights; mostly there is one such set.
    for pattern in np.flatnonzero(present[1:]) + 1:
        table, starts = _sort(*samples, patterns, pattern, *shape, window.length)
        _gather(
            table,
            starts,
            *shape,
            *axes,
            node_radius / window.length,
            angle + 1e-6,
            window.limit,
            window.gaussian,
            pattern,
            sums,
        )
    return sums


def means_and_errors(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn sums into weighted means and their standard errors per channel, and counts."""
    w, ww, wv, wvv = (sums[..., k : SUMS - 1 : 4] for k in range(4))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = wv / w
        freedom = w * w / ww - 1
        error = np.sqrt(np.maximum(wvv / w - mean**2, 0) / freedom)
    return mean, np.where(freedom > 1e-10, error, np.nan), sums[..., -1].astype(np.int64)


def _block_sums(
    latitude: np.ndarray,
    longitude: np.ndarray,
    values: np.ndarray,
    patterns: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    rows, columns = sums.shape[:2]
    height, width = (np.ptp(axis) / (axis.size - 1) for axis in axes)
    row = np.floor((latitude - axes[0][0]) / height + 0.5)
    column = np.floor(
        (wrap_longitude(longitude, axes[1][0] - width / 2) - axes[1][0]) / width + 0.5
    )
    inside = (patterns > 0) & (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    node = (row * columns + column)[inside].astype(int)
    terms = []
    for channel in values[inside].T:
        valid = np.isfinite(channel)
        value = np.where(valid, channel, 0)
        terms += [valid, valid, value, value**2]
    for k, term in enumerate([*terms, None]):
        sums[..., k] = np.bincount(node, term, rows * columns).reshape(rows, columns)
    if np.isclose(np.ptp(axes[1]), 360):
        sums[:, -1] = sums[:, 0]


@kernel
def _validity(
    latitude: np.ndarray,
    longitude: np.ndarray,
    radius: np.ndarray,
    vector: np.ndarray,
    scalar: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each sample one bit per usable channel, and say which bit patterns occur."""
    patterns, present = np.zeros(latitude.size, np.uint8), np.zeros(2**CHANNELS, np.bool_)
    for i in range(latitude.size):
        if abs(latitude[i]) <= 90 and np.isfinite(longitude[i] + radius[i]):
            bits = 8 * np.isfinite(scalar[i])
            for k in range(3):
                bits += np.isfinite(vector[i, k]) << k
            patterns[i], present[bits] = bits, True
    return patterns, present


@kernel
def _sort(
    latitude: np.ndarray,
    longitude: np.ndarray,
    radius: np.ndarray,
    vector: np.ndarray,
    scalar: np.ndarray,
    patterns: np.ndarray,
    pattern: int,
    bands: int,
    bins: int,
    length: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Counting-sort samples by cell into rows x, y, z (in units of length) and the channels."""
    cells, starts = np.empty(latitude.size, np.int32), np.zeros(bands * bins + 2, np.int64)
    for i in range(latitude.size):
        if patterns[i] == pattern:
            turns = longitude[i] * (1 / 360)
            band = min(int((latitude[i] + 90) * (bands / 180)), bands - 1)
            cells[i] = band * bins + min(int((turns - np.floor(turns)) * bins), bins - 1)
            starts[cells[i] + 2] += 1
    starts = np.cumsum(starts)
    table = np.empty((3 + CHANNELS, starts[-1] + _LANES))
    table[:, starts[-1] :] = 0.0
    for i in range(latitude.size):
        if patterns[i] == pattern:
            j = starts[cells[i] + 1]
            starts[cells[i] + 1] += 1
            table[0, j], table[1, j], table[2, j] = latitude[i], longitude[i], radius[i]
            for k in range(3):
                table[3 + k, j] = vector[i, k] if pattern >> k & 1 else 0.0
            table[6, j] = scalar[i] if pattern & 8 else 0.0
    x, y, z = table[0], table[1], table[2]
    for j in range(x.size):
        sin_lat, cos_lat = sincos(x[j])
        sin_lon, cos_lon = sincos(y[j])
        r = z[j] / length
        x[j], y[j], z[j] = r * cos_lat * cos_lon, r * cos_lat * sin_lon, r * sin_lat
    return table, starts


@inline
def _half_width(latitude: float, south: float, north: float, angle: float) -> float:
    """Largest longitude difference within a cap of this angle, between two latitudes."""
    if abs(latitude) + angle >= 90 - 1e-9:
        widest = 90.0 if latitude > 0 else -90.0
    else:
        widest = np.degrees(np.arcsin(sincos(latitude)[0] / sincos(angle)[1]))
    sin_a, cos_a = sincos(latitude)
    sin_b, cos_b = sincos(min(max(widest, south), north))
    if angle >= 90 or cos_a * cos_b < 1e-12:
        return 180.0
    cosine = (sincos(angle)[1] - sin_a * sin_b) / (cos_a * cos_b)
    return np.degrees(np.arccos(min(max(cosine, -1.0), 1.0)))


@inline
def _weight(x2: float, gaussian: bool) -> float:
    if not gaussian:
        return 1 / ((1 + x2) * (1 + x2))
    # exp(-x²) as the 32nd power of a series: it vectorises, and is good to 1e-11 above 1%.
    y = x2 * (-1 / 32)
    w = 1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040 + y * (1 / 40320))))
    w = 1 + y * (1 + y * (0.5 + y * (1 / 6 + y * w)))
    w *= w
    w *= w
    w *= w
    w *= w
    return w * w


@summing_kernel
def _gather(
    table: np.ndarray,
    starts: np.ndarray,
    bands: int,
    bins: int,
    latitudes: np.ndarray,
    longitudes: np.ndarray,
    radius: float,
    angle: float,
    limit: float,
    gaussian: bool,
    pattern: int,
    sums: np.ndarray,
) -> None:
    sin_lon, cos_lon = np.sin(np.radians(longitudes)), np.cos(np.radians(longitudes))
    x, y, z, v0, v1, v2, v3 = table[0], table[1], table[2], table[3], table[4], table[5], table[6]
    height = 180 / bands
    for row, latitude in enumerate(latitudes):
        across, nz = radius * np.cos(np.radians(latitude)), radius * np.sin(np.radians(latitude))
        lowest = max(int((latitude - angle + 90) / height), 0)
        for band in range(lowest, min(int((latitude + angle + 90) / height) + 1, bands)):
            base = band * bins
            if starts[base] == starts[base + bins]:
                continue
            half = _half_width(latitude, band * height - 90, (band + 1) * height - 90, angle)
            for column, longitude in enumerate(longitudes):
                first = int(np.floor((longitude - half) * (bins / 360)))
                span = min(int(np.floor((longitude + half) * (bins / 360))) + 1 - first, bins)
                first %= bins
                nx, ny = across * cos_lon[column], across * sin_lon[column]
                # A second run continues past the 0° meridian.
                for run in range(1 + (first + span > bins)):
                    begin = starts[base + (0 if run else first)]
                    end = starts[base + (first + span - bins if run else min(first + span, bins))]
                    if begin == end:
                        continue
                    count = sw = sww = a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
                    for step in range((end - begin + _LANES - 1) // _LANES * _LANES):
                        i = np.uint64(begin + step)  # unsigned: no check for a negative index
                        x2 = (x[i] - nx) ** 2 + (y[i] - ny) ** 2 + (z[i] - nz) ** 2
                        near = (x2 <= limit) & (step < end - begin)
                        w = _weight(x2, gaussian)
                        w = w if near else 0.0
                        count, sw, sww = count + (1.0 if near else 0.0), sw + w, sww + w * w
                        p0, p1, p2, p3 = w * v0[i], w * v1[i], w * v2[i], w * v3[i]
                        a0, a1, a2, a3 = a0 + p0, a1 + p1, a2 + p2, a3 + p3
                        b0, b1 = b0 + p0 * v0[i], b1 + p1 * v1[i]
                        b2, b3 = b2 + p2 * v2[i], b3 + p3 * v3[i]
                    sums[row, column, SUMS - 1] += count
                    for k, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                        if pattern >> k & 1:
                            sums[row, column, 4 * k] += sw
                            sums[row, column, 4 * k + 1] += sww
                            sums[row, column, 4 * k + 2] += a
                            sums[row, column, 4 * k + 3] += b
