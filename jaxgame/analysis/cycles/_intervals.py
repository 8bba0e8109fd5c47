"""Solve the linearised collocation equations on each interval of a mesh alone.

At each collocation point they read: slope - Jacobian * value = push, where the slope and the value
are sums over the interval's nodes. With k coordinates, that is `DEGREE` k equations.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
from jaxtyping import Float

from jaxgame.analysis.cycles._mesh import AT_POINTS, DEGREE, SLOPE_AT_POINTS

# The matrices of as many intervals are held at once as have this many entries, which fit a cache.
_ENTRIES_AT_ONCE = 2**19
# Past so many coordinates, a Jacobian whose band is under this part of them is solved as banded.
_MOST_IF_DENSE, _WIDEST_BAND = 16, 1 / 8


def solve_intervals(
    rates: Float[np.ndarray, "interval point coordinate coordinate"],
    pushes: Float[np.ndarray, "interval point*coordinate push"],
) -> Float[np.ndarray, "interval node coordinate column"]:
    """The change at the later nodes, for a change of each coordinate at the start and each push.

    `rates` are the Jacobians, in units of their interval's duration.
    """
    count, _, k, _ = rates.shape
    solve = _banded_solver(rates) or _dense
    step = max(1, _ENTRIES_AT_ONCE // (DEGREE * k) ** 2)
    out = np.empty((count, DEGREE * k, k + pushes.shape[-1]))
    for some in (slice(begin, begin + step) for begin in range(0, count, step)):
        start = rates[some] * AT_POINTS[:, :1, None] - SLOPE_AT_POINTS[:, :1, None] * np.eye(k)
        right = np.concatenate([start.reshape(-1, DEGREE * k, k), pushes[some]], axis=-1)
        out[some] = solve(rates[some], right)
    return out.reshape(count, DEGREE, k, -1)


def _dense(rates: np.ndarray, right: np.ndarray) -> np.ndarray:
    count, _, k, _ = rates.shape
    matrix = rates[:, :, :, None] * -AT_POINTS[:, None, 1:, None]
    matrix[:, :, range(k), :, range(k)] += SLOPE_AT_POINTS[:, 1:]
    return np.linalg.solve(matrix.reshape(count, DEGREE * k, -1), right)


def _banded_solver(rates: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
    """Like `_dense`, if some order of the coordinates keeps all links short, as on a ring."""
    if (k := rates.shape[-1]) <= _MOST_IF_DENSE:
        return None
    linked = rates.any(axis=(0, 1)) | np.eye(k, dtype=bool)
    graph = scipy.sparse.csr_array(linked | linked.T)
    place = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    i, j = np.nonzero(linked)
    if (reach := np.abs(place[i] - place[j]).max()) > _WIDEST_BAND * k:
        return None
    # A coordinate's unknowns at all nodes stand together. The axes below are (point, node, link).
    index, band = place * DEGREE + np.arange(DEGREE)[:, None], (reach + 1) * DEGREE - 1
    rows, columns = index[:, None, i], index[None, :, j]

    def solve(rates: np.ndarray, right: np.ndarray) -> np.ndarray:
        out, matrix = np.empty_like(right), np.zeros((2 * band + 1, DEGREE * k))
        for own, sides, solution in zip(rates, right, out, strict=True):
            slopes = SLOPE_AT_POINTS[:, 1:, None] * (i == j)
            entries = slopes - own[:, None, i, j] * AT_POINTS[:, 1:, None]
            matrix[band + rows - columns, columns] = entries
            ordered = sides[index.ravel().argsort()]
            found = scipy.linalg.solve_banded((band, band), matrix, ordered, check_finite=False)
            solution[:] = found[index.ravel()]
        return out

    return solve
