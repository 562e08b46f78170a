"""Zonal harmonics about the dipole axis, fitted along an arc or at each instant."""

import numpy as np

from xmagsat.kernels import EARTH_RADIUS, geometry, harmonics, leastsq

_BLOCKS = 10  # stretches of an arc whose residuals are taken to be independent
_MAX_CONDITION = 1e3


def dipole_frame(
    axis: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give dipole latitude in degrees, and the north and east parts (n, 2) of dipole north."""
    along = np.einsum("...ij,...j->...i", geometry.local_frame(latitude, longitude), axis)
    across = np.maximum(np.hypot(along[..., 0], along[..., 1]), 1e-12)
    return np.degrees(np.arctan2(-along[..., 2], across)), along[..., :2] / across[..., None]


def northward(field: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Take the part of NEC vectors that lies along dipole north."""
    return field[..., 0] * north[..., 0] + field[..., 1] * north[..., 1]


def both_parts(
    degree: int, latitude: np.ndarray, longitude: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Give the design (external or internal, coefficient, component, point)."""
    points = (degree, latitude, longitude, radius, EARTH_RADIUS)
    return np.stack([harmonics.design_matrix(*points, external=side) for side in (True, False)])


def zonal_design(degree: int, latitude: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Give (north or down, term, point) for the external zonal terms, then the internal."""
    design = both_parts(degree, latitude, np.zeros_like(latitude), radius)
    zonal = design[:, np.arange(1, degree + 1) ** 2 - 1, ::2]
    return zonal.reshape(2 * degree, 2, -1).transpose(1, 0, 2)


def fit_arc(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit components (component, term, point) robustly; give the terms and their covariance.

    The covariance comes from the scatter between stretches of the arc, since neighbouring
    residuals are far from independent.
    """
    groups, terms, size = design.shape
    flat, values = np.concatenate(design, axis=1), data.ravel()
    solution = leastsq.fit_small(flat, values, 1, groups)
    left = data - solution @ design
    weights = np.array([leastsq.huber_weights(run, leastsq.robust_scale(run)) for run in left])
    equations = leastsq.NormalEquations.empty(terms)
    equations.add(flat, values, weights.ravel())
    solution = equations.solve()[0]
    pulls = (design * (weights * (data - solution @ design))[:, None]).sum(axis=0)
    blocks = min(_BLOCKS, size)
    shifts = np.linalg.solve(
        equations.matrix, np.add.reduceat(pulls, np.arange(blocks) * size // blocks, axis=1)
    )
    return solution, shifts @ shifts.T * (blocks / max(blocks - terms / groups - 1, 1))


def fit_instants(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one design (term, datum) to each row of data (instant, datum) that may have NaN.

    Gives the terms, their standard errors and the rms misfit; all are NaN at an instant whose
    data do not determine the terms.
    """
    solution, errors = np.full((2, len(data), len(design)), np.nan)
    misfit = np.full(len(data), np.nan)
    present = np.isfinite(data)
    # Instants that miss the same stations share one inverse.
    pattern = np.unique(np.packbits(present, axis=1), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(pattern, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1):
        used = present[rows[0]]
        if (spare := np.count_nonzero(used) - len(design)) < 0:
            continue
        u, s, vt = np.linalg.svd(design[:, used], full_matrices=False)
        if not s[0] < _MAX_CONDITION * s[-1]:
            continue
        values = data[rows][:, used]
        solution[rows] = values @ vt.T @ (u / s).T
        squares = np.square(values - solution[rows] @ design[:, used]).sum(axis=1)
        misfit[rows] = np.sqrt(squares / values.shape[1])
        if spare:
            errors[rows] = np.sqrt(np.outer(squares / spare, np.square(u / s).sum(axis=1)))
    return solution, errors, misfit
