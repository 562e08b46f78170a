"""Inverting a gridded anomaly for the magnetisation of a layer (Mayhew, 1979)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.spatial
import xarray as xr

from xmagsat import schema
from xmagsat.coefficients._open import ModelLike
from xmagsat.crust import _inducing
from xmagsat.crust._sources import Dipoles
from xmagsat.crust._window import Window
from xmagsat.errors import CoverageError, InputError, SizeError
from xmagsat.kernels import geometry, prisms
from xmagsat.kernels.leastsq import NormalEquations

_MAP = ("latitude", "longitude")
_SPECTRUM = ("wavenumber_north", "wavenumber_east")
_ROWS = 2048  # data in one block of the Jacobian
_MOST_PAIRS = 2e11  # of data and quadrature nodes: about a quarter of an hour


@schema.operation("grid")
def invert_magnetization(
    grid: xr.Dataset,
    max_wavenumber: int | tuple[int, int] | None = None,
    *,
    region: schema.Region | None = None,
    thickness: float = 40,
    damping: float = 0,
    components: str = "T",
    border: float = 4,
    prism_size: float = 2,
    altitude: float | None = None,
    main_field: ModelLike | None = None,
    time: Any = None,
) -> xr.Dataset:
    """Find the magnetisation, along the main field, of a layer that explains a gridded anomaly.

    It is a double Fourier series over the region and a border in which the field is tapered
    to zero. The field should be smooth, as that of `fit_sources` is. The result is a contrast:
    a uniform layer gives almost no field, so the mean level means little.

    Parameters
    ----------
    grid : xarray.Dataset
        ``dF`` or ``dB_NEC`` in nT at one ``radius``, or the ``B_NEC`` of crustal coefficients.
        NaN nodes are left out, with a warning. A lazy grid is computed.
    max_wavenumber : int or (int, int), optional
        Most waves across the region with its border; a pair is (east, north). By default the
        most whose wavelength is at least twice the altitude. More give a warning unless damped.
    region : tuple of float, optional
        (west, east, south, north) in degrees; the whole grid by default.
    thickness : float
        Thickness in km of the layer, whose top is the sphere of radius 6371.2 km.
    damping : float
        In nT per A/m, as for `fit_sources`: the fit minimises ``misfit² + (damping * M)²``,
        with ``M`` the rms magnetisation that a 40 km layer would have.
    components : str
        What to fit, such as "T" (the total field), "Z" or "XYZ".
    border : float
        Width of the tapered border in degrees.
    prism_size : float
        Width of the prisms in degrees.
    altitude : float, optional
        Altitude in km of the predicted field; by default the grid's.
    main_field : str, path or xarray.Dataset, optional
        By default that of the sources that made the grid, else IGRF-14.
    time : str, datetime-like or float, optional
        Epoch of the main field: by default the sources' or the grid's, else 2000.0.

    Returns
    -------
    xarray.Dataset
        A grid of ``magnetization`` (A/m) with the layer's ``thickness``; the predicted
        ``dB_NEC`` and ``dF``; ``dF_residual`` or ``dB_NEC_residual`` (input minus prediction)
        and their rms, ``misfit`` (nT); and the ``amplitude`` spectrum (A/m).
    """
    options = (region, thickness, damping, components, border, prism_size, main_field, time)
    if altitude is not None:
        schema.require_number("altitude (km)", altitude, 1, 50_000)
    inversion = _Inversion(grid, *options, altitude)
    limit = inversion.resolved
    wanted = limit if max_wavenumber is None else _pair(max_wavenumber)
    equations = inversion.equations(wanted)
    if not damping and not inversion.is_resolved(wanted):
        schema.warn(
            f"max_wavenumber={max_wavenumber} reaches a wavelength of "
            f"{inversion.wavelength(wanted):.0f} km, under twice the altitude "
            f"({2 * inversion.window.height:.0f} km). The misfit falls, but spurious cells grow: "
            f"stay within {limit} (east, north), or pass damping=."
        )
    return inversion.solve(equations, wanted, wanted)


@schema.operation("grid")
def sweep_wavenumbers(
    grid: xr.Dataset,
    wavenumbers: Iterable[int] | None = None,
    *,
    region: schema.Region | None = None,
    thickness: float = 40,
    damping: float = 0,
    components: str = "T",
    border: float = 4,
    prism_size: float = 2,
    main_field: ModelLike | None = None,
    time: Any = None,
) -> xr.Dataset:
    """Invert at several maximum wavenumbers, to see where spurious cells set in.

    This is Fig. 8 of Mayhew (1979); `xmagsat.plot.plot_sweep` draws it. Going past the limit of
    resolution is its purpose, so that gives no warning.

    Parameters
    ----------
    grid : xarray.Dataset
        As for `invert_magnetization`.
    wavenumbers : iterable of int, optional
        Maximum wavenumbers, each for both directions. By default four, from just inside the
        limit of resolution to twice that limit.
    region, thickness, damping, components, border, prism_size, main_field, time : optional
        As for `invert_magnetization`.

    Returns
    -------
    xarray.Dataset
        The inversions along ``max_wavenumber``, with the shortest ``wavelength`` (km) of each
        and whether it is ``resolved``, that is, at least twice the altitude.
    """
    options = (region, thickness, damping, components, border, prism_size, main_field, time)
    inversion = _Inversion(grid, *options, None)
    if wavenumbers is None:
        limit = max(min(inversion.resolved), 2)
        wavenumbers = [limit - 1, limit, (3 * limit + 1) // 2, 2 * limit]
    if not isinstance(wavenumbers, Iterable) or not (chosen := list(wavenumbers)):
        raise InputError(f"wavenumbers must be a list such as [3, 4, 5, 6], not {wavenumbers!r}.")
    for value in chosen:
        schema.require_number("Each wavenumber", value, 0, whole=True)
    pairs = [_pair(value) for value in sorted(set(chosen))]
    equations = inversion.equations(pairs[-1])
    results = [inversion.solve(equations, pairs[-1], pair) for pair in pairs]
    dim = "max_wavenumber"
    varying = [name for name in results[0].data_vars if name != "thickness"]
    sweep = xr.concat(
        results,
        dim,
        data_vars=varying,
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs="drop_conflicts",
    )
    labels = {
        dim: ([pair[0] for pair in pairs], "1", "maximum wavenumber"),
        "wavelength": ([*map(inversion.wavelength, pairs)], "km", "shortest wavelength"),
        "resolved": ([*map(inversion.is_resolved, pairs)], "1", "within the limit of resolution"),
    }
    return sweep.assign_coords(
        {name: schema.variable(name, dim, *label) for name, label in labels.items()}
    )


class _Inversion:
    """One window, one layer and the data to fit. Wavenumbers are pairs (east, north)."""

    def __init__(
        self,
        grid: xr.Dataset,
        region: schema.Region | None,
        thickness: float,
        damping: float,
        components: str,
        border: float,
        prism_size: float,
        main_field: ModelLike | None,
        time: Any,
        altitude: float | None,
    ) -> None:
        schema.require_number("thickness (km)", thickness, 0.001, 1000)
        schema.require_number("damping (nT per A/m)", damping, 0, 1e9)
        schema.require_number("border", border, 0, 90)
        schema.require_number("prism_size", prism_size, 0.001, 90)
        self.thickness, self.damping, self.prism_size = thickness, damping, prism_size
        self.channels = _inducing.channel_indices(components)
        self.main = _inducing.InducingField.of(grid, main_field, time)
        self.window = window = Window.cut(grid, region, border, self.main)
        self.altitude = window.height if altitude is None else altitude
        self.nodes = window.latitude[window.rows], window.longitude[window.columns]
        self.observed = window.values[window.rows, window.columns]
        self.blind = self._check_holes(components)
        shape = (window.extent, prism_size, schema.EARTH_RADIUS, thickness)
        lowest = min(window.height, self.altitude)
        self._check_size(math.prod(a * b for a, b in prisms.node_counts(*shape, lowest)))
        self.layer = layer = prisms.prism_layer(*shape, lowest)
        where = (layer.latitude[:, None], layer.longitude)
        along = self.main.direction(*where, np.linalg.norm(layer.positions, axis=-1))
        self.moments = (
            _inducing.cartesian(along, *where) * layer.volumes[..., None] * prisms.CUBIC_KM
        )

    @property
    def resolved(self) -> tuple[int, int]:
        east, north = self.window.lengths // (2 * self.window.height)
        return int(east), int(north)

    def is_resolved(self, wavenumbers: tuple[int, int]) -> bool:
        return self.wavelength(wavenumbers) >= 2 * self.window.height

    def wavelength(self, wavenumbers: tuple[int, int]) -> float:
        pairs = zip(self.window.lengths, wavenumbers, strict=True)
        return float(min((length / count for length, count in pairs if count), default=np.inf))

    def equations(self, wavenumbers: tuple[int, int]) -> NormalEquations:
        """Sum the normal equations, with weights by area that add up to one."""
        window = self.window
        self._check_series(wavenumbers)
        row, column, which = np.nonzero(~np.isnan(window.values[..., self.channels]))
        channel = np.array(self.channels)[which]
        data = window.values[row, column, channel] * window.taper[row, column]
        latitude, longitude = window.latitude[row], window.longitude[column]
        weights = np.cos(np.radians(latitude))
        weights /= weights.sum()
        bases = self._bases(self.layer.latitude, self.layer.longitude, wavenumbers)
        equations = NormalEquations.empty(_terms(wavenumbers))
        for start in range(0, data.size, _ROWS):
            part = slice(start, start + _ROWS)
            where = latitude[part], longitude[part]
            along = self.main.direction(*where, window.radius)
            axes = _inducing.cartesian(_inducing.channel_axes(along, channel[part]), *where)
            points = geometry.unit_vectors(*where) * window.radius
            design = prisms.series_design(points, axes, self.layer.positions, self.moments, *bases)
            equations.add(design, data[part], weights[part])
        return equations

    def solve(
        self, equations: NormalEquations, summed: tuple[int, int], wanted: tuple[int, int]
    ) -> xr.Dataset:
        """Solve for the wanted wavenumbers from equations that were summed for as many or more."""
        terms = np.arange(equations.vector.size).reshape(-1, 2 * summed[0] + 1)
        terms = terms[: 2 * wanted[1] + 1, : 2 * wanted[0] + 1]
        kept = terms.ravel()
        matrix, vector = equations.matrix[np.ix_(kept, kept)], equations.vector[kept]
        ridge = (self.damping * self.thickness / _inducing.REFERENCE_THICKNESS) ** 2
        remedy = "Lower max_wavenumber, fill the grid's holes, or pass damping= (try 0.1)."
        solution, condition = NormalEquations(matrix, vector, count=equations.count).solve(
            ridge, remedy
        )
        attrs = {
            "max_wavenumber_east": wanted[0],
            "max_wavenumber_north": wanted[1],
            "damping": float(self.damping),
            "condition_number": float(condition),
        }
        return self._result(solution.reshape(terms.shape), wanted).assign_attrs(attrs)

    def _result(self, series: np.ndarray, wavenumbers: tuple[int, int]) -> xr.Dataset:
        north, east = self._bases(self.layer.latitude, self.layer.longitude, wavenumbers)
        moments = self.moments * (north @ series @ east.T)[..., None]
        layer = Dipoles(self.layer.positions.reshape(-1, 3), moments.reshape(-1, 3))
        predicted = self._predict(layer, self.window.radius)
        residual = self.observed - predicted
        fitted = residual[..., self.channels]
        weights = np.cos(np.radians(self.nodes[0]))[:, None, None] * ~np.isnan(fitted)
        misfit = np.sqrt(np.nansum(weights * fitted**2) / weights.sum())
        radius = schema.EARTH_RADIUS + self.altitude
        if self.altitude != self.window.height:
            predicted = self._predict(layer, radius)
        north, east = self._bases(*self.nodes, wavenumbers)
        vector, spectrum = (*_MAP, "NEC"), prisms.amplitude_spectrum(series)
        found: dict[str, tuple[Any, ...]] = {
            "magnetization": (_MAP, np.where(self.blind, np.nan, north @ series @ east.T)),
            "thickness": ((), float(self.thickness), "km", "thickness of the magnetised layer"),
            "dB_NEC": (vector, predicted[..., :3], "nT", "predicted vector anomaly"),
            "dF": (_MAP, predicted[..., 3], "nT", "predicted total-field anomaly"),
            "misfit": ((), misfit, "nT", "rms of input minus prediction"),
            "amplitude": (_SPECTRUM, spectrum, "A m-1", "amplitude of the magnetisation"),
        }
        if self.channels[0] < 3:
            found["dB_NEC_residual"] = (vector, residual[..., :3], "nT", "vector residual")
        if 3 in self.channels:
            found["dF_residual"] = (_MAP, residual[..., 3], "nT", "total-field residual")
        variables = {name: schema.variable(name, *item) for name, item in found.items()}
        axes = {
            dim: schema.variable(dim, dim, np.arange(size), "1", dim.replace("_", ", "))
            for dim, size in zip(_SPECTRUM, spectrum.shape, strict=True)
        }
        grid = schema.grid_dataset(variables, *self.nodes, radius)
        return grid.assign_coords(axes).assign_attrs(self.main.attrs)

    def _predict(self, layer: Dipoles, radius: float) -> np.ndarray:
        where = np.broadcast_arrays(self.nodes[0][:, None], self.nodes[1], np.array(radius))
        field = layer.field(dict(zip(schema.POSITION, map(np.ravel, where), strict=True)))
        field = field.reshape(*where[0].shape, 3)
        return np.dstack([field, (field * self.main.direction(*where)).sum(axis=-1)])

    def _bases(
        self, latitude: np.ndarray, longitude: np.ndarray, wavenumbers: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        west, east, south, north = self.window.extent
        return (
            prisms.fourier_basis((latitude - south) / (north - south), wavenumbers[1]),
            prisms.fourier_basis((longitude - west) / (east - west), wavenumbers[0]),
        )

    def _check_holes(self, components: str) -> np.ndarray:
        """Warn of nodes without data, and mark those too far from any to be recovered."""
        holes = np.isnan(self.observed[..., self.channels]).all(axis=-1)
        if holes.all():
            raise CoverageError(
                f"The grid has no value of {components!r} in the region: every node is NaN, or "
                "the grid lacks that component. Choose another region or other components."
            )
        blind = holes.copy()
        if holes.any():
            points = geometry.unit_vectors(self.nodes[0][:, None], self.nodes[1])
            distance = scipy.spatial.KDTree(points[~holes]).query(points[holes])[0]
            blind[holes] = distance * schema.EARTH_RADIUS > self.window.height
            schema.warn(
                f"The grid has holes: {holes.sum():,} of {holes.size:,} nodes are NaN and were "
                f"left out. The magnetisation is NaN at the {blind.sum():,} that lie further from "
                "data than the altitude. Wide holes need damping=, or filling by fit_sources()."
            )
        return blind

    def _check_size(self, nodes: int) -> None:
        remedy = (
            "Their number grows as the altitude falls and the prisms shrink: choose a smaller "
            "region, a coarser or higher grid, or a larger prism_size."
        )
        schema.require_memory(300.0 * nodes, f"A layer of {nodes:,} quadrature nodes", remedy)
        data = self.window.taper.size * len(self.channels)
        if nodes * data > _MOST_PAIRS:
            raise SizeError(
                f"{data:,} data and {nodes:,} quadrature nodes make more than the limit of "
                f"{_MOST_PAIRS:.0e} pairs. {remedy}"
            )

    def _check_series(self, wavenumbers: tuple[int, int]) -> None:
        terms = _terms(wavenumbers)
        schema.require_memory(
            24.0 * terms * (terms + _ROWS),
            f"A series of {terms:,} terms",
            "Lower max_wavenumber or choose a smaller region.",
        )
        west, east, south, north = self.window.extent
        steps = [float(np.median(np.diff(nodes))) for nodes in self.nodes[::-1]]
        for span, step, count in zip((east - west, north - south), steps, wavenumbers, strict=True):
            if 2 * count * max(step, self.prism_size) >= span:
                cause = "prism_size" if self.prism_size > step else "the grid's spacing"
                raise CoverageError(
                    f"{count} waves across {span:g}° need nodes and prisms under "
                    f"{span / (2 * count):.3g}° apart, but {cause} is "
                    f"{max(step, self.prism_size):g}°. Reduce that, or lower max_wavenumber."
                )


def _pair(value: Any) -> tuple[int, int]:
    pair = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
    for count in pair:
        schema.require_number("max_wavenumber (or each of east, north)", count, 0, whole=True)
    return int(pair[0]), int(pair[1])


def _terms(wavenumbers: tuple[int, int]) -> int:
    return (2 * wavenumbers[0] + 1) * (2 * wavenumbers[1] + 1)
