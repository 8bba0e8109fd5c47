"""Periodic piecewise polynomials on a mesh of [0, 1], and the choice of that mesh.

A function is held as its values at `DEGREE` nodes in each interval, shape (intervals, DEGREE, k).
"""

import numpy as np
from numpy.polynomial import legendre

DEGREE = 7
MOST_INTERVALS = 1500
_LOBATTO = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots().real, 1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_LOBATTO, DEGREE))
# Radau's points, unlike Gauss's, damp stiff modes, so the multipliers of those come out small.
_RADAU = (legendre.Legendre.basis(DEGREE) - legendre.Legendre.basis(DEGREE - 1)).roots().real

AT_POINTS = legendre.legvander(_RADAU, DEGREE) @ _TO_LEGENDRE
"""From an interval's values, its end included, to those at its collocation points."""
SLOPE_AT_POINTS = 2 * legendre.legvander(_RADAU, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
SLOPE_AT_NODES = 2 * legendre.legvander(_LOBATTO[:-1], DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
WEIGHTS = np.linalg.inv(legendre.legvander(_RADAU, DEGREE - 1))[0]
"""Quadrature weights of the collocation points, which sum to 1."""
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True))


def node_times(mesh: np.ndarray) -> np.ndarray:
    return mesh[:-1, None] + np.diff(mesh)[:, None] * (_LOBATTO[:-1] + 1) / 2


def subdivided(mesh: np.ndarray, parts: int) -> np.ndarray:
    """The mesh with every interval cut into equal parts."""
    return np.interp(np.arange((len(mesh) - 1) * parts + 1) / parts, np.arange(len(mesh)), mesh)


def closed(values: np.ndarray) -> np.ndarray:
    """Each interval's values with its end, which is the next one's start."""
    starts = values[:, :1]
    return np.concatenate([values, np.concatenate([starts[1:], starts[:1]])], axis=1)


def evaluate(mesh: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The function at any array of times."""
    flat = times.ravel() % 1
    where = np.minimum(np.searchsorted(mesh, flat, side="right"), len(mesh) - 1) - 1
    local = 2 * (flat - mesh[where]) / (mesh[where + 1] - mesh[where]) - 1
    basis = np.vander(local, DEGREE + 1, increasing=True) @ _TO_POWERS
    return (basis[:, None] @ closed(values)[where]).reshape(*times.shape, -1)


def errors(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each interval's last Legendre coefficient over `sizes`: more than its error."""
    return np.abs(_TO_LEGENDRE[-1] @ closed(values) / sizes).max(axis=1)


def equidistributed(mesh: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """A mesh that puts about `needs[j]` intervals where interval j is now."""
    density = needs / np.diff(mesh)
    beside = np.minimum(np.roll(density, 1), np.roll(density, -1))
    total = np.r_[0, np.cumsum(np.maximum(np.maximum(density, beside), 4) * np.diff(mesh))]
    count = min(int(np.ceil(total[-1])), MOST_INTERVALS)
    return np.interp(np.linspace(0, total[-1], count + 1), total, mesh)
