"""Periodic piecewise polynomials on a mesh of [0, 1], and the choice of that mesh.

A function is held as its values at `DEGREE` nodes in each interval: the Gauss-Lobatto points, less
the last, which is the next interval's first. So it is continuous and periodic by construction.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

Mesh: TypeAlias = Float[np.ndarray, " interval+1"]
"""The ends of the intervals, rising from 0 to 1."""
NodeValues: TypeAlias = Float[np.ndarray, "interval node coordinate"]

# A higher degree needs fewer intervals for a smooth orbit, but each costs its cube to solve.
DEGREE = 7
# Bounds the cost of one Newton step. An orbit that needs more is given up.
MOST_INTERVALS = 1500
# However smooth the curve, no interval spans more than a quarter of the period.
_LEAST_DENSITY = 4
_LOBATTO = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots().real, 1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_LOBATTO, DEGREE))
# Radau's points, unlike Gauss's, damp stiff modes, so the multipliers of those come out small.
_RADAU = (legendre.Legendre.basis(DEGREE) - legendre.Legendre.basis(DEGREE - 1)).roots().real

AT_POINTS = legendre.legvander(_RADAU, DEGREE) @ _TO_LEGENDRE
"""From an interval's values, its end included, to those at its collocation points."""
# Slopes are for an interval of length 1, while Legendre's polynomials live on one of length 2.
SLOPE_AT_POINTS = 2 * legendre.legvander(_RADAU, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
SLOPE_AT_NODES = 2 * legendre.legvander(_LOBATTO[:-1], DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
WEIGHTS = np.linalg.inv(legendre.legvander(_RADAU, DEGREE - 1))[0]
"""Quadrature weights of the collocation points, which sum to 1."""
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True))


def node_times(mesh: Mesh) -> Float[np.ndarray, "interval node"]:
    """The phase of every node."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * (_LOBATTO[:-1] + 1) / 2


def subdivided(mesh: Mesh, parts: int) -> np.ndarray:
    """The mesh with every interval cut into equal parts."""
    return np.interp(np.arange((len(mesh) - 1) * parts + 1) / parts, np.arange(len(mesh)), mesh)


def closed(values: NodeValues) -> Float[np.ndarray, "interval node+1 coordinate"]:
    """Each interval's values with its end, which is the next one's start."""
    starts = values[:, :1]
    return np.concatenate([values, np.concatenate([starts[1:], starts[:1]])], axis=1)


def evaluate(
    mesh: Mesh, values: NodeValues, times: Float[np.ndarray, "*time"]
) -> Float[np.ndarray, "*time coordinate"]:
    """The function at any array of times."""
    flat = times.ravel() % 1
    where = np.minimum(np.searchsorted(mesh, flat, side="right"), len(mesh) - 1) - 1
    local = 2 * (flat - mesh[where]) / (mesh[where + 1] - mesh[where]) - 1
    basis = np.vander(local, DEGREE + 1, increasing=True) @ _TO_POWERS
    return (basis[:, None] @ closed(values)[where]).reshape(*times.shape, -1)


def errors(
    values: NodeValues, sizes: Float[np.ndarray, " coordinate"]
) -> Float[np.ndarray, " interval"]:
    """Each interval's last Legendre coefficient over `sizes`: more than its error."""
    return np.abs(_TO_LEGENDRE[-1] @ closed(values) / sizes).max(axis=1)


def equidistributed(mesh: Mesh, needs: Float[np.ndarray, " interval"]) -> np.ndarray:
    """A mesh that puts about `needs[j]` intervals where interval j is now."""
    density = needs / np.diff(mesh)
    # An error estimate can be small by chance, so no interval gets less than both its neighbours.
    beside = np.minimum(np.roll(density, 1), np.roll(density, -1))
    density = np.maximum(np.maximum(density, beside), _LEAST_DENSITY)
    total = np.r_[0, np.cumsum(density * np.diff(mesh))]
    count = min(int(np.ceil(total[-1])), MOST_INTERVALS)
    return np.interp(np.linspace(0, total[-1], count + 1), total, mesh)
