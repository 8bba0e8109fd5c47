"""Pseudo-arclength continuation of any curve. Lengths are measured in units of `Curve.scale`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

LONGEST_STEP = 0.0397
FIRST_STEP = 0.00113
_SHORTEST_STEP = 1e-11
_LARGEST_TURN = 0.2
# Equations may be singular on a wall, so the last stretch before it is extrapolated.
_WALL_GAP = 1e-5
_MOST_NODES = 3000

RANGE_END = "reached the end of the range"
CLOSED = "closed on itself"


@dataclasses.dataclass
class CurvePoint:
    """A point of a curve. `data` is the curve's own, and None at an extrapolated end."""

    u: np.ndarray
    tangent: np.ndarray
    data: Any = None
    error: float = 0.0
    tests: tuple[np.ndarray, np.ndarray] | None = None

    def reversed(self) -> "CurvePoint":
        return CurvePoint(self.u, -self.tangent, self.data, self.error)


@dataclasses.dataclass(frozen=True)
class Wall:
    """The half-space `normal @ u[-len(normal):] >= level`, and why a curve ends on it.

    The equations hold on a `regular` wall, which bounds a single unknown.
    """

    normal: np.ndarray
    level: float
    reason: str
    regular: bool = False

    def height(self, u: np.ndarray) -> float:
        return self.rise(u) - self.level

    def rise(self, direction: np.ndarray) -> float:
        return float(self.normal @ direction[-len(self.normal) :])


class Curve(abc.ABC):
    """The solutions of m equations in m + 1 unknowns."""

    walls: list[Wall]

    @abc.abstractmethod
    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        """The solution on the plane through `guess`, with its tangent pointing as `like`'s."""

    @abc.abstractmethod
    def scale(self, node: CurvePoint) -> np.ndarray:
        """For each unknown, the change that counts as large near `node`."""

    @abc.abstractmethod
    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        """Functions that change sign at special points, and the size of their rounding errors."""

    def prepare(self, node: CurvePoint) -> CurvePoint:
        """The node, in the discretisation that the next step should use."""
        return node

    def align(self, node: CurvePoint, like: CurvePoint) -> CurvePoint:
        """The node in the discretisation of `like`."""
        return node

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        """Why the curve should end at the last node, if it should."""
        return None

    def stuck(self, nodes: list[CurvePoint]) -> str:
        """Why no step beyond the last node converges."""
        return "no further step converged: the model may be singular or not smooth there"

    def distance(self, a: CurvePoint, b: CurvePoint) -> float:
        return norm((self.align(b, a).u - a.u) / self.scale(a))


def norm(vector: np.ndarray) -> float:
    return float(vector @ vector) ** 0.5


def newton(
    correction: Callable[[np.ndarray], np.ndarray], u: np.ndarray, scale: np.ndarray, enough: float
) -> tuple[np.ndarray, float] | None:
    """Apply corrections until one is negligible. Gives the last point tried, and its error."""
    previous = np.inf
    for _ in range(12):
        try:
            step = correction(u)
        except np.linalg.LinAlgError:
            return None
        size = norm(step / scale)
        stalled = size > 0.5 * previous
        if size < enough or (stalled and size < 1e-8):
            return u, size
        if not size < min(2 * previous, 10):
            return None
        u, previous = u + step, size
    return None


def solve_scaled(matrix: np.ndarray, right: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Solve for the columns of `right`, with pivots that do not depend on units."""
    matrix = matrix * scale
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    return np.linalg.solve(matrix / rows, right / rows) * scale[:, None]


def oriented(tangent: np.ndarray, like: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The tangent with unit length, pointing the way that `like` does."""
    return tangent * np.copysign(1 / norm(tangent / scale), (tangent / scale) @ (like / scale))


class SmallCurve(Curve):
    """A curve with few unknowns, given by its residual and Jacobian."""

    @abc.abstractmethod
    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        """The residual, its Jacobian, and the data to keep with a node."""

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        scale = self.scale(like)
        matrix, right = np.empty((len(guess), len(guess))), np.zeros((len(guess), 2))
        matrix[-1], right[-1, 1] = normal, 1
        moving = np.count_nonzero(normal) > 1 or normal == 0
        last: list[Any] = []

        def correction(u: np.ndarray) -> np.ndarray:
            residual, matrix[:-1], data = self.linearise(u, like)
            right[:-1, 0] = -residual
            step, tangent = solve_scaled(matrix, right, scale).T
            last[:] = tangent, data
            return step * moving

        found = newton(correction, guess, scale, 1e-13)
        if found is None or not np.isfinite(last[0]).all():
            return None
        return CurvePoint(found[0], oriented(last[0], like.tangent, scale), last[1], found[1])

    def start(self, u: np.ndarray, data: Any = None) -> CurvePoint | None:
        """The node at or beside `u`, or None if no single curve passes there."""
        like = CurvePoint(u, np.ones(len(u)), data)
        scale = self.scale(like)
        try:
            matrix = self.linearise(u, like)[1] * scale
        except np.linalg.LinAlgError:
            return None
        matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        if not np.isfinite(matrix).all():
            return None
        _, singular, right = np.linalg.svd(np.vstack([matrix, np.zeros(len(u))]))
        if len(u) > 1 and singular[-2] < 1e-12:
            return None
        like.tangent = right[-1] * scale
        for wall in self.walls:  # Stay exactly on a wall that the point was found on.
            if wall.regular and wall.height(u) == 0 and abs(wall.rise(right[-1])) > 1e-8:
                return self.solve(u, _padded(wall.normal, len(u)), like)
        return self.solve(u, right[-1] / scale, like)


def _padded(normal: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([np.zeros(size - len(normal)), normal])


def walk(curve: Curve, start: CurvePoint, step: float = FIRST_STEP) -> tuple[list[CurvePoint], str]:
    """Follow the curve from `start` along its tangent. Gives the nodes, and why they end."""
    nodes, node = [start], start
    while len(nodes) < _MOST_NODES:
        scale = curve.scale(node)
        tangent = node.tangent / norm(node.tangent / scale)
        ahead = [(w.height(node.u) / -r, w) for w in curve.walls if (r := w.rise(tangent)) < -0.0]
        # A curve that lies in a wall has a height and a slope of rounding errors alone.
        ahead = [(gap, w) for gap, w in ahead if -w.rise(tangent) > 1e-11 * _extent(w, scale)]
        gap, wall = min(ahead, key=lambda pair: pair[0], default=(np.inf, None))
        guess, normal = node.u + step * tangent, tangent / scale**2
        landing = wall is not None and wall.regular and gap <= step
        if wall is not None and gap <= 1e-13:
            return nodes, wall.reason
        if wall is not None and landing:
            normal = _padded(wall.normal, len(guess))
            guess = np.where(normal == 0, node.u + gap * tangent, wall.level * normal)
        elif gap < step / 0.9:
            guess = node.u + 0.9 * gap * tangent
        length = norm((guess - node.u) / scale)
        new = curve.solve(guess, normal, node) if landing or gap > _WALL_GAP else None
        turn = np.inf if new is None else _turn(curve, node, new, guess, length)
        # A step as short as Newton's own error would creep on past a corner, off the curve.
        if new is None or turn > _LARGEST_TURN or (new.error > 0.1 * length and not landing):
            if wall is not None and gap <= _WALL_GAP:
                return [*nodes, CurvePoint(node.u + gap * tangent, tangent)], wall.reason
            step = length / 2
            if step < _SHORTEST_STEP:
                return nodes, curve.stuck(nodes)
            continue
        nodes.append(new)
        if wall is not None and landing:
            return nodes, wall.reason
        small = isinstance(curve, SmallCurve)
        if small and len(nodes) > 8 and passes_through(curve, nodes[-2:], start.u):
            return [*nodes[:-1], start], CLOSED
        if reason := curve.ending(nodes):
            return nodes, reason
        node = curve.prepare(new)
        step = min(length * min(2.5, 0.6 * _LARGEST_TURN / (turn + 1e-9)), LONGEST_STEP)
    return nodes, f"it had not ended after {_MOST_NODES} steps"


def _extent(wall: Wall, scale: np.ndarray) -> float:
    return float(np.abs(wall.normal) @ scale[-len(wall.normal) :])


def _turn(
    curve: Curve, old: CurvePoint, new: CurvePoint, guess: np.ndarray, length: float
) -> float:
    """The angle that a step turned through, or infinity if it crossed a wall."""
    scale = curve.scale(old)
    if any((h := w.height(new.u)) < 0 and h < -1e-12 * _extent(w, scale) for w in curve.walls):
        return np.inf
    before = old.tangent / scale
    moved = max(norm((new.u - guess) / scale) - 10 * (old.error + new.error) - 1e-12, 0)
    return max(norm(new.tangent / scale - before / norm(before)), 2 * moved / length)


def walk_both_ways(curve: Curve, start: CurvePoint) -> tuple[list[CurvePoint], tuple[str, str]]:
    """The whole curve through `start`, and why it ends at its first node and at its last."""
    forward, last = walk(curve, start)
    if last == CLOSED:
        return forward, (CLOSED, CLOSED)
    backward, first = walk(curve, start.reversed())
    return [node.reversed() for node in backward[:0:-1]] + forward, (first, last)


def between(curve: Curve, a: CurvePoint, b: CurvePoint, fraction: float) -> CurvePoint | None:
    """The node that lies this fraction of the way from `a` to its neighbour `b`."""
    b, scale, s = curve.align(b, a), curve.scale(a), fraction
    chord = b.u - a.u
    first, second = (n.tangent * norm(chord / scale) / norm(n.tangent / scale) for n in (a, b))
    bend = s * (1 - s) * ((1 - s) * (first - chord) - s * (second - chord))
    return curve.solve(a.u + s * chord + bend, chord / scale**2, a)


def passes_through(curve: Curve, nodes: list[CurvePoint], u: np.ndarray, skip: int = 0) -> bool:
    """Whether the curve meets `u`, whatever the first `skip` unknowns are."""
    scale = curve.scale(CurvePoint(u, u))[skip:]
    offsets = (np.array([node.u[skip:] for node in nodes]) - u[skip:]) / scale
    if np.abs(offsets).max(axis=1).min() < 1e-7:
        return True
    chords = np.diff(offsets, axis=0)
    squares = (chords**2).sum(axis=1)
    fractions = np.clip(-(offsets[:-1] * chords).sum(axis=1) / squares, 0, 1)
    misses = ((offsets[:-1] + fractions[:, None] * chords) ** 2).sum(axis=1)
    for i in np.flatnonzero(misses < 0.04 * squares):
        if misses[i] < 1e-14:
            return True
        normal = _padded(chords[i] / scale, len(u))
        a, chord = nodes[i], nodes[i + 1].u - nodes[i].u
        guess = a.u + chord * (normal @ (u - a.u)) / (normal @ chord)
        node = curve.solve(guess, normal, a if a.data is not None else nodes[i + 1])
        if node is not None and norm((node.u - u)[skip:] / scale) < 1e-6:
            return True
    return False
