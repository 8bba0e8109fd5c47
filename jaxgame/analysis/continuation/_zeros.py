"""Find every zero of a curve's test functions, close pairs included."""

import contextlib
import dataclasses
import itertools

import numpy as np
from scipy.optimize import brentq

from jaxgame.analysis.continuation._arclength import Curve, CurvePoint, between

_CLOSEST = 1e-7
_MOST_ADDED = 500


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
    pass


def tests_at(curve: Curve, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
    """The curve's tests and their errors, computed once for each node."""
    if node.tests is None:
        node.tests = curve.tests(node)
    return node.tests


def _table(curve: Curve, nodes: list[CurvePoint]) -> np.ndarray:
    """Each test at each node, with zero where it cannot be told from zero or is not defined."""
    values, noise = map(np.array, zip(*(tests_at(curve, node) for node in nodes), strict=True))
    return np.where(np.isfinite(values) & (np.abs(values) > noise), values, 0)


def _doubtful(table: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The intervals in which some test bends enough to hide two zeros."""
    gaps = gaps[:, None]
    rises = np.diff(table, axis=0)
    bends = np.abs(np.diff(rises / gaps, axis=0)) / (gaps[1:] + gaps[:-1])
    bends = np.pad(bends * (table[2:] != 0) * (table[:-2] != 0), ((1, 1), (0, 0)))
    bulge = np.maximum(bends[1:], bends[:-1]) * gaps**2
    a, b = table[:-1], table[1:]
    reaches = (np.sign(a) != np.sign(b)) | (bulge > np.minimum(np.abs(a), np.abs(b)))
    doubt = reaches & (4 * bulge > np.abs(rises)) & (a != 0) & (b != 0) & (gaps > _CLOSEST)
    return np.flatnonzero(doubt.any(axis=1))


def _refined(curve: Curve, nodes: list[CurvePoint]) -> list[CurvePoint]:
    nodes, limit = list(nodes), len(nodes) + _MOST_ADDED
    gaps = [curve.distance(a, b) for a, b in itertools.pairwise(nodes)]
    failed = set()
    while 2 < len(nodes) < limit:
        doubtful = _doubtful(_table(curve, nodes), np.array(gaps))
        doubtful = [i for i in doubtful if id(nodes[i]) not in failed]  # type: ignore[assignment]
        if not len(doubtful):
            break
        for i in reversed(doubtful):
            if (middle := between(curve, nodes[i], nodes[i + 1], 0.5)) is None:
                failed.add(id(nodes[i]))
            else:
                nodes.insert(i + 1, middle)
                gaps[i : i + 1] = [gaps[i] / 2] * 2
    return nodes


def _locate(curve: Curve, a: CurvePoint, b: CurvePoint, test: int) -> tuple[float, CurvePoint]:
    tried = {0.0: a, 1.0: b}

    def value(fraction: float) -> float:
        node = tried.get(fraction) or between(curve, a, b, fraction)
        if node is None or not np.isfinite(tests_at(curve, node)[0][test]):
            raise _NoSolution
        tried[fraction] = node
        return tests_at(curve, node)[0][test]

    with contextlib.suppress(_NoSolution):
        brentq(value, 0, 1, xtol=1e-11, maxiter=40, disp=False)
    best = min(tried, key=lambda fraction: abs(tests_at(curve, tried[fraction])[0][test]))
    return best, tried[best]


def find_zeros(curve: Curve, nodes: list[CurvePoint]) -> tuple[list[CurvePoint], list[Zero]]:
    """The zeros in order along the curve, and its nodes with theirs put in."""
    head, tail = ([end] if end.data is None else [] for end in (nodes[0], nodes[-1]))
    inner = _refined(curve, [node for node in nodes if node.data is not None])
    table = _table(curve, inner)
    raw = np.array([tests_at(curve, node)[0] for node in inner])
    located: dict[tuple[int, float, float], tuple[float, CurvePoint]] = {}
    found = []
    for test, column in enumerate(table.T):
        for i, j in itertools.pairwise(np.flatnonzero(column)):
            if np.sign(column[i]) == np.sign(column[j]) or not np.isfinite(raw[i:j, test]).all():
                continue
            k = next(k for k in range(i, j) if np.sign(raw[k + 1, test]) != np.sign(column[i]))
            key = (k, raw[k, test], raw[k + 1, test])  # A complex pair gives one test twice.
            if key not in located:
                located[key] = _locate(curve, inner[k], inner[k + 1], test)
            fraction, node = located[key]
            value, noise = (abs(part[test]) for part in tests_at(curve, node))
            exact = value <= max(noise, 1e-7 * abs(column[i] - column[j]))
            found.append((k + fraction, Zero(test, node, inner[i], inner[j], exact)))
    found.sort(key=lambda pair: pair[0])
    places = {place: zero.node for place, zero in found} | dict(enumerate(inner))
    return [*head, *(places[place] for place in sorted(places)), *tail], [z for _, z in found]
