"""Locate every zero of a curve's test functions, close pairs included.

Nodes are first added wherever a test may hide two zeros within one step. Then each change of sign
is narrowed down by Brent's method, in which every trial point is corrected onto the curve.
"""

import contextlib
import dataclasses
import itertools

import numpy as np
from scipy.optimize import brentq

from jaxgame.analysis.continuation._arclength import Curve, CurvePoint
from jaxgame.analysis.continuation._walk import between

# No step shorter than this is halved: a test's bulge over it, its square, is lost in rounding.
_CLOSEST = 1e-7
# Bounds the work on a test that is rough everywhere.
_MOST_ADDED = 500
# Brent's method stops within this share of one step, or after so many trials.
_TOLERANCE, _MOST_TRIALS = 1e-11, 40
# At a true zero the test has fallen to this share of its change over the step. At a jump or a
# pole the sign changes too, but the test stays large.
_VANISHED = 1e-7
# The corrector is singular at a branch point, and Brent's method hits that exactly if the test is
# linear. It is then tried these shares of the step away.
_ASIDE = (1e-9, 1e-6, 1e-3)


@dataclasses.dataclass(frozen=True)
class Zero:
    """Where one test changes sign, between the nodes `before` and `after`.

    Unless it is `exact`, the test jumps there or the curve is singular, and `node` is only near.
    """

    test: int
    node: CurvePoint
    before: CurvePoint
    after: CurvePoint
    exact: bool


class _NoSolution(Exception):
    """Stops Brent's method at a trial point where the test has no value."""


def find_zeros(curve: Curve, nodes: list[CurvePoint]) -> tuple[list[CurvePoint], list[Zero]]:
    """The curve's nodes with those of the zeros put in, and the zeros in order along it."""
    # An end that was extrapolated has no tests.
    head, tail = ([end] if end.data is None else [] for end in (nodes[0], nodes[-1]))
    inner = _refined(curve, [node for node in nodes if node.data is not None])
    raw = np.array([tests_at(curve, node)[0] for node in inner])
    located: dict[tuple[int, float, float], tuple[float, CurvePoint]] = {}
    found = []
    for test, column in enumerate(_clear_values(curve, inner).T):
        # The sign must change between values that stand clear of their noise.
        for i, j in itertools.pairwise(np.flatnonzero(column)):
            if np.sign(column[i]) == np.sign(column[j]) or not np.isfinite(raw[i:j, test]).all():
                continue
            k = next(k for k in range(i, j) if np.sign(raw[k + 1, test]) != np.sign(column[i]))
            key = (k, raw[k, test], raw[k + 1, test])  # A complex pair gives one test twice.
            if key not in located:
                located[key] = _locate(curve, inner[k], inner[k + 1], test)
            fraction, node = located[key]
            value, noise = (abs(part[test]) for part in tests_at(curve, node))
            exact = value <= max(noise, _VANISHED * abs(column[i] - column[j]))
            zero = Zero(test, node, before=inner[i], after=inner[j], exact=exact)
            found.append((k + fraction, zero))
    found.sort(key=lambda pair: pair[0])
    places = {place: zero.node for place, zero in found} | dict(enumerate(inner))
    return [*head, *(places[place] for place in sorted(places)), *tail], [z for _, z in found]


def tests_at(curve: Curve, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
    """The curve's tests and their errors, computed once for each node."""
    if node.tests is None:
        node.tests = curve.tests(node)
    return node.tests


def _clear_values(curve: Curve, nodes: list[CurvePoint]) -> np.ndarray:
    """Each test at each node, with zero where it cannot be told from zero or is not defined."""
    values, noise = map(np.array, zip(*(tests_at(curve, node) for node in nodes), strict=True))
    return np.where(np.isfinite(values) & (np.abs(values) > noise), values, 0)


def may_hide_zeros(table: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each step, whether some test bends enough to have more zeros than its ends show.

    `table` is (node, test), and `gaps` has the lengths of the steps. A test with the second
    divided difference c strays from its chord by c h² / 4 over a step of length h. Four times
    that, the `bulge`, leaves room for c to be a poor estimate.
    """
    gaps = gaps[:, None]
    rises = np.diff(table, axis=0)
    bends = np.abs(np.diff(rises / gaps, axis=0)) / (gaps[1:] + gaps[:-1])
    bends = np.pad(bends * (table[2:] != 0) * (table[:-2] != 0), ((1, 1), (0, 0)))
    bulge = np.maximum(bends[1:], bends[:-1]) * gaps**2
    a, b = table[:-1], table[1:]
    reaches_zero = (np.sign(a) != np.sign(b)) | (bulge > np.minimum(np.abs(a), np.abs(b)))
    # A parabola is monotonic over the step if it rises by over c h². The same room is left here.
    may_turn = 4 * bulge > np.abs(rises)
    return (reaches_zero & may_turn & (a != 0) & (b != 0) & (gaps > _CLOSEST)).any(axis=1)


def _refined(curve: Curve, nodes: list[CurvePoint]) -> list[CurvePoint]:
    """The nodes, with steps halved until none may hide zeros."""
    nodes, limit = list(nodes), len(nodes) + _MOST_ADDED
    gaps = [curve.distance(a, b) for a, b in itertools.pairwise(nodes)]
    failed = set()
    while 2 < len(nodes) < limit:
        doubts = may_hide_zeros(_clear_values(curve, nodes), np.array(gaps))
        doubtful = [i for i in np.flatnonzero(doubts) if id(nodes[i]) not in failed]
        if not doubtful:
            break
        for i in reversed(doubtful):
            if (middle := between(curve, nodes[i], nodes[i + 1], 0.5)) is None:
                failed.add(id(nodes[i]))
            else:
                nodes.insert(i + 1, middle)
                gaps[i : i + 1] = [gaps[i] / 2] * 2
    return nodes


def _locate(curve: Curve, a: CurvePoint, b: CurvePoint, test: int) -> tuple[float, CurvePoint]:
    """The node between `a` and `b` at which the test is least, and its fraction of the way."""
    tried = {0.0: a, 1.0: b}

    def value(fraction: float) -> float:
        for shifted in (fraction, *(fraction + np.copysign(_ASIDE, 0.5 - fraction))):
            node = tried.get(shifted) or between(curve, a, b, shifted)
            if node is not None and np.isfinite(tests_at(curve, node)[0][test]):
                tried[shifted] = node
                break
        if fraction not in tried:
            raise _NoSolution
        return tests_at(curve, tried[fraction])[0][test]

    # Where the corrector fails, the best trial so far must do.
    with contextlib.suppress(_NoSolution):
        brentq(value, 0, 1, xtol=_TOLERANCE, maxiter=_MOST_TRIALS, disp=False)
    best = min(tried, key=lambda fraction: abs(tests_at(curve, tried[fraction])[0][test]))
    return best, tried[best]
