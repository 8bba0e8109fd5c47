"""A curve for pseudo-arclength continuation, and Newton's method as its corrector.

The corrector adds one equation to the curve's own: that the point lie on a plane through the
prediction. With the plane normal to the tangent, the system stays regular at a fold, where fixing
the parameter would fail. `_walk` takes the steps. Lengths are in units of `Curve.scale`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

RANGE_END = "reached the end of the range"
CLOSED = "closed on itself"
STUCK = "no further step converged: the model may be singular or not smooth there"

FULL_ACCURACY = 1e-13
"""A Newton step this short is rounding error, for a system with few unknowns."""
_MOST_ITERATIONS = 12
# Newton's steps that no longer halve have met the noise of the equations. That counts as converged
# below about the square root of the precision, which is all that a double root allows.
_STALL_RATIO, _WORST_NOISE = 0.5, 1e-8
# The iteration diverges if a step is over twice the last, or spans many scales.
_LARGEST_GROWTH, _LONGEST_CORRECTION = 2, 10
# A singular value below this, with rows of size 1, is zero.
_SINGULAR = 1e-12
# A unit tangent with less than this along a wall's normal lies in the wall.
_PARALLEL = 1e-8


@dataclasses.dataclass
class CurvePoint:
    """A node: a point of a curve, and the direction in which it goes on."""

    u: np.ndarray
    tangent: np.ndarray
    data: Any = None
    """What the curve keeps with the node; None at an end that was extrapolated, not solved."""
    error: float = 0.0
    """The length of Newton's last step."""
    tests: tuple[np.ndarray, np.ndarray] | None = None
    """`Curve.tests`, once they have been computed."""

    def reversed(self) -> "CurvePoint":
        return CurvePoint(self.u, -self.tangent, self.data, self.error)


@dataclasses.dataclass(frozen=True)
class Wall:
    """The half-space `normal @ u[-len(normal):] >= level`, and why a curve ends on it.

    The equations hold on a `regular` wall, which bounds a single unknown. On any other they may
    be singular, as where a branch meets an edge of the space and another branch with it.
    """

    normal: np.ndarray
    level: float
    reason: str
    regular: bool = False

    def height(self, u: np.ndarray) -> float:
        """How far `u` is on the allowed side."""
        return self.rise(u) - self.level

    def rise(self, direction: np.ndarray) -> float:
        """How fast the height grows in this direction."""
        return float(self.normal @ direction[-len(self.normal) :])

    def height_scale(self, scale: np.ndarray) -> float:
        """The height that counts as large."""
        return float(np.abs(self.normal) @ scale[-len(self.normal) :])


class Curve(abc.ABC):
    """The solutions of m equations in m + 1 unknowns."""

    walls: list[Wall]
    has_fixed_unknowns: ClassVar[bool] = False
    """Whether `u` means the same at every node, so that a return to the start can be seen in it."""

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
        return STUCK

    def distance(self, a: CurvePoint, b: CurvePoint) -> float:
        return norm((self.align(b, a).u - a.u) / self.scale(a))


def norm(vector: np.ndarray) -> float:
    """The Euclidean length. On a few entries this is much quicker than `np.linalg.norm`."""
    return float(vector @ vector) ** 0.5


def newton(
    correction: Callable[[np.ndarray], np.ndarray], u: np.ndarray, scale: np.ndarray, enough: float
) -> tuple[np.ndarray, float] | None:
    """Apply corrections until one is negligible. Gives the last point tried, and its error.

    The negligible correction is not applied, so whatever `correction` last computed belongs to
    the point that is returned.
    """
    previous = np.inf
    for _ in range(_MOST_ITERATIONS):
        try:
            step = correction(u)
        except np.linalg.LinAlgError:
            return None
        size = norm(step / scale)
        stalled = size > _STALL_RATIO * previous
        if size < enough or (stalled and size < _WORST_NOISE):
            return u, size
        if not size < min(_LARGEST_GROWTH * previous, _LONGEST_CORRECTION):  # NaN fails too.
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


def padded(normal: np.ndarray, size: int) -> np.ndarray:
    """A normal in the last unknowns, as one in all `size` of them."""
    return np.concatenate([np.zeros(size - len(normal)), normal])


class SmallCurve(Curve):
    """A curve with few unknowns, given by its residual and Jacobian."""

    has_fixed_unknowns = True

    @abc.abstractmethod
    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        """The residual, its Jacobian, and the data to keep with a node."""

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        # One bordered matrix gives both the Newton step and the tangent:
        #   [ F'(u)  ] [step, tangent] = [ -F(u)  0 ]
        #   [ normal ]                   [   0    1 ]
        scale = self.scale(like)
        matrix, right = np.empty((len(guess), len(guess))), np.zeros((len(guess), 2))
        matrix[-1], right[-1, 1] = normal, 1
        # If the plane fixes a single unknown, rounding must not move it: it may be a range's end.
        moving = np.count_nonzero(normal) > 1 or normal == 0
        tangent, data = like.tangent, None

        def correction(u: np.ndarray) -> np.ndarray:
            nonlocal tangent, data
            residual, matrix[:-1], data = self.linearise(u, like)
            right[:-1, 0] = -residual
            step, tangent = solve_scaled(matrix, right, scale).T
            return step * moving

        found = newton(correction, guess, scale, FULL_ACCURACY)
        if found is None or not np.isfinite(tangent).all():
            return None
        u, error = found
        return CurvePoint(u, oriented(tangent, like.tangent, scale), data, error)

    def start(self, u: np.ndarray) -> CurvePoint | None:
        """The node at or beside `u`, or None if no single curve passes there."""
        like = CurvePoint(u, np.ones(len(u)))
        scale = self.scale(like)
        try:
            matrix = self.linearise(u, like)[1] * scale
        except np.linalg.LinAlgError:
            return None
        matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        if not np.isfinite(matrix).all():
            return None
        # The tangent spans the Jacobian's null space. A second null vector means a second curve.
        _, singular, right = np.linalg.svd(np.vstack([matrix, np.zeros(len(u))]))
        if len(u) > 1 and singular[-2] < _SINGULAR:
            return None
        null = right[-1]
        like.tangent = null * scale
        for wall in self.walls:  # Stay exactly on a wall that the point was found on.
            if wall.regular and wall.height(u) == 0 and abs(wall.rise(null)) > _PARALLEL:
                return self.solve(u, padded(wall.normal, len(u)), like)
        return self.solve(u, null / scale, like)
