"""A branch's zeros, apart from those at the multiple points on it, and where to look for these.

At a multiple point the corrector is singular, and many tests vanish, some to third or fourth
order. Locating their zeros one by one would give a cloud of false points. So the branch is cut a
short way to each side, and each piece is searched alone.
"""

import itertools

import numpy as np

from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve
from jaxgame.analysis.bifurcations._multiple_points import MultiplePoint
from jaxgame.analysis.continuation._arclength import CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE
from jaxgame.analysis.continuation._walk import between, nearest_on_chords
from jaxgame.analysis.continuation._zeros import Zero, find_zeros, tests_at

# A branch strays from a chord by less than this share of its length.
_NEAR_CHORD = 0.1
# If the corrector fails at a point's radius, the cut is made at these multiples of it.
_WIDENINGS = 4.0 ** np.arange(5)
# The second least eigenvalue is suspect below this share of its greatest size along the branch.
_SUSPECT = 0.01


def zeros_around(
    curve: EquilibriumCurve, nodes: list[CurvePoint], points: list[MultiplePoint]
) -> tuple[list[CurvePoint], list[Zero]]:
    """As `find_zeros`. A multiple point that the branch passes becomes a node with no data."""
    u = np.array([node.u for node in nodes])
    x, values = curve.frame.state(u[:, STATE]), u[:, [PARAMETER]]
    for point in points:
        offsets = point.offsets(x, values)
        _, misses, lengths = nearest_on_chords(offsets)
        distances = np.linalg.norm(offsets, axis=1)
        for i in np.flatnonzero(misses < _NEAR_CHORD * lengths + _NEAR_CHORD * point.radius):
            if pieces := _cut(curve, nodes, point, distances, chord=int(i)):
                (head, early), (tail, late) = (zeros_around(curve, p, points) for p in pieces)
                return [*head, as_node(curve, point, head[-1].tangent), *tail], early + late
    return find_zeros(curve, nodes)


def as_node(curve: EquilibriumCurve, point: MultiplePoint, tangent: np.ndarray) -> CurvePoint:
    return CurvePoint(np.append(point.local.x[curve.frame.free], point.local.values), tangent)


def _cut(
    curve: EquilibriumCurve,
    nodes: list[CurvePoint],
    point: MultiplePoint,
    distances: np.ndarray,
    chord: int,
) -> tuple[list[CurvePoint], list[CurvePoint]] | None:
    """The pieces before and after the point, or None unless the branch goes through it there."""
    solved = np.array([node.data is not None for node in nodes])
    for radius in point.radius * _WIDENINGS:
        clear = np.flatnonzero(solved & (distances > 2 * radius))
        if not (clear <= chord).any() or not (clear > chord).any():
            return None
        first, last = clear[clear <= chord][-1], clear[clear > chord][0]
        a, b = nodes[first], nodes[last]
        ends = np.array([a.u, b.u, as_node(curve, point, a.tangent).u]) / curve.scale(a)
        (middle,), _, (length,) = nearest_on_chords(ends[:2] - ends[2])
        if not 0 < middle < 1:
            return None
        before, after = (between(curve, a, b, middle + way * radius / length) for way in (-1, 1))
        if before is None or after is None:
            continue
        flanks = [point.offsets(node.data.x, node.data.values) for node in (before, after)]
        if norm(flanks[0] + flanks[1]) > norm(flanks[0] - flanks[1]) / 2:
            return None
        return [*nodes[: first + 1], before], [after, *nodes[last:]]
    return None


def suspects(
    curve: EquilibriumCurve, nodes: list[CurvePoint]
) -> tuple[list[LocalDerivatives], np.ndarray]:
    """The nodes at which two eigenvalues come near zero, and the absent types that never leave it.

    No change of sign is asked for: on a branch that breaks the symmetry, some eigenvalues rise
    through zero as others fall, so the count of positive ones may stay as it was.
    """
    solved = [node for node in nodes if node.data is not None]
    values, noise = map(np.array, zip(*(tests_at(curve, node) for node in solved), strict=True))
    rates = slice(curve.FIRST_RATE, curve.first_eigenvalue)
    neutral = (np.abs(values[:, rates]) <= noise[:, rates]).all(axis=0)
    eigenvalues = np.array([node.data.eigenvalues for node in solved])
    sizes = np.abs(np.hstack([eigenvalues, values[:, rates][:, ~neutral]]))
    if sizes.shape[1] < 2:
        return [], neutral
    second = np.sort(sizes, axis=1)[:, 1]
    padded = np.pad(second, 1, constant_values=np.inf)
    least = (second <= padded[:-2]) & (second < padded[2:])
    least &= second < _SUSPECT * np.fmax.reduce(second)
    return [node.data for node in itertools.compress(solved, least)], neutral
