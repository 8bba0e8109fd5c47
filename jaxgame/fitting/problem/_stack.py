"""The loss at many points, each of which may belong to a problem of its own.

Problems that differ only in their numbers, such as the wells of a plate, are solved in one call of
one kernel, and the search moves all their points as one array.
"""

import copy
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgame.fitting.problem._curvature import layout_of
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._predictor import Lanes
from jaxgame.fitting.problem._unknowns import Coordinates

if TYPE_CHECKING:
    from jaxgame.fitting.problem._problem import FitProblem

# Entries of Jacobians held at once, which is 8 MB for each copy.
_NUMBERS_AT_ONCE = 1_000_000
# A larger loss or curvature counts as a failed solve, so that sums of them cannot overflow.
_LARGEST_LOSS = 1e250


class LocalLoss(NamedTuple):
    """The loss at several points, infinite where a solve failed, and its shape around them."""

    loss: Float[np.ndarray, " point"]
    gradient: Float[np.ndarray, "point unknown"]
    """J'r, which is half the gradient of the loss by z."""
    curvature: Float[np.ndarray, "point entry"]
    """J'J, which is half the Gauss-Newton approximation to its Hessian; see `Layout`."""


def kind_of(problem: "FitProblem") -> Hashable:
    """Equal for problems that can share a stack."""
    index, outputs = problem.unknowns.index, tuple(problem.series.outputs)
    return problem.predictor.key, index.shape, index.tobytes(), outputs, problem.noise


class Stack:
    """Problems of one kind, and some points.

    Attributes:
        owner: For each point, the number of its problem.
        layout: That of the curvature.
        repeats: Over (point, series), how often each series counts, if not once.
    """

    def __init__(self, problems: Sequence["FitProblem"], owner: np.ndarray):
        self.problems, self.owner = problems, owner
        self.repeats: np.ndarray | None = None
        unknowns = problems[0].unknowns
        self._index = unknowns.index[:, unknowns.slots]
        self.layout = layout_of(self._index)
        length = max(p.series.times.shape[1] for p in problems)

        def padded(arrays: list[np.ndarray], fill: float | None = None) -> np.ndarray:
            """To one number of times, with `fill` or else the last value."""
            if len(arrays) == 1:
                return arrays[0][None]
            rows = np.arange(length)
            stack = np.stack([a[:, np.minimum(rows, a.shape[1] - 1)] for a in arrays])
            for whole, a in zip(stack, arrays, strict=True) if fill is not None else ():
                whole[:, a.shape[1] :] = fill
            return stack

        self._times = padded([p.series.times for p in problems])
        self._inputs = padded([p.series.inputs for p in problems])
        self._states = padded([p.origins.states for p in problems], np.nan)
        self._targets = padded([p.targets for p in problems], np.nan)
        self._lengths = np.stack([p.series.lengths for p in problems])
        self._base = np.stack([p.unknowns.base for p in problems])
        self._box = np.stack([p.unknowns.box for p in problems], axis=1)
        self._coordinates = np.stack([p.unknowns.coordinates for p in problems], axis=1)

    @classmethod
    def of(cls, problem: "FitProblem | Stack", points: int) -> "Stack":
        return problem if isinstance(problem, Stack) else cls([problem], np.zeros(points, int))

    def owned_by(self, owner: np.ndarray) -> "Stack":
        """The same problems with other points."""
        other = copy.copy(self)
        other.owner = owner
        return other

    def take(self, rows: Any) -> "Stack":
        """Some of the points."""
        other = self.owned_by(self.owner[rows])
        other.repeats = None if self.repeats is None else self.repeats[rows]
        return other

    @property
    def box(self) -> Float[np.ndarray, "2 point unknown"]:
        """The bounds of z."""
        return self._box[:, self.owner]

    def least(self, values: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """For each point, the least value among those of its problem."""
        least = np.full(len(self.problems), np.inf)
        np.minimum.at(least, self.owner, values)
        return least[self.owner]

    def places(self, values: Float[np.ndarray, " point"]) -> Int[np.ndarray, " point"]:
        """For each point, how many of its problem's come before it in the order of their values."""
        order, places = np.lexsort((values, self.owner)), np.empty(len(values), int)
        owners = self.owner[order]
        places[order] = np.arange(len(order)) - np.searchsorted(owners, owners)
        return places

    def predict(
        self, z: np.ndarray, effort: SolveEffort
    ) -> tuple[
        Float[np.ndarray, "point series time column"],
        Float[np.ndarray, "point series time slot column"],
        Bool[np.ndarray, "point series time"],
    ]:
        """The predictions, their derivatives by the free slots, and which the horizon takes in."""
        first, owner = self.problems[0], self.owner
        step_factor, horizon, segment = (
            np.reshape(v, (-1, 1)) for v in (effort.step_factor, effort.horizon, effort.segment)
        )
        rows = np.arange(self._times.shape[2])
        intervals = np.ceil(horizon * self._lengths[owner])
        restarts = np.full((1, 1, *self._states.shape[2:]), np.nan)
        if segment.any():
            restart = (segment > 0) & (rows % np.maximum(segment, 1) == 0) & (rows > 0)
            restarts = np.where(restart[:, None, :, None], self._states[owner], np.nan)
        index, values = first.unknowns.index, Coordinates(*self._coordinates[:, owner]).value(z)
        # Each part is over (point, series, ...), with a length of 1 where it does not vary.
        parts = Lanes(
            vector=np.where(index >= 0, values[:, index], self._base[owner]),
            times=self._times[owner],
            inputs=self._inputs[owner],
            restarts=restarts,
            intervals=intervals,
            step_factor=step_factor,
            implicit=np.reshape(effort.implicit, (-1, 1)),
        )
        shape = intervals.shape

        def by_lane(a: np.ndarray) -> np.ndarray:
            a = a if a.shape[:2] == shape else np.broadcast_to(a, shape + a.shape[2:])
            return a.reshape(intervals.size, *a.shape[2:])

        found = first.solve(Lanes(*map(by_lane, parts)), effort)
        mu, slopes = (a.reshape(shape + a.shape[1:]) for a in found)
        return mu, slopes, rows <= intervals[..., None]

    def local(
        self, z: np.ndarray, effort: SolveEffort, targets: np.ndarray | None = None
    ) -> LocalLoss:
        """The loss near each point. `targets` may give each its own data."""
        block = max(1, _NUMBERS_AT_ONCE // (self._targets[0].size * self._index.shape[1]))
        with np.errstate(all="ignore"):
            if len(z) <= block:
                return self._local(z, effort, targets)
            parts = [
                self.take(rows)._local(
                    z[rows], effort.take(rows), None if targets is None else targets[rows]
                )
                for rows in (slice(at, at + block) for at in range(0, len(z), block))
            ]
        return LocalLoss(*map(np.concatenate, zip(*parts, strict=True)))

    def _local(self, z: np.ndarray, effort: SolveEffort, y: np.ndarray | None) -> LocalLoss:
        noise, y = self.problems[self.owner[0]].noise, self._targets[self.owner] if y is None else y
        mu, slopes, reached = self.predict(z, effort)
        used = np.isfinite(y) & reached[..., None]
        residual, weight = noise.working(mu, y)
        terms = noise.terms(mu, y)
        if self.repeats is not None:
            root = np.sqrt(self.repeats)[..., None, None]
            terms, residual, weight = terms * root**2, residual * root, weight * root
            used = used & (root > 0)
        loss = np.where(used, terms, 0).sum(axis=(1, 2, 3))
        # Each series' J', with a row for each slot.
        rows = np.zeros((*mu.shape[:2], slopes.shape[3], *mu.shape[2:]))
        np.multiply(slopes.swapaxes(2, 3), weight[:, :, None], out=rows, where=used[:, :, None])
        rows = rows.reshape(*rows.shape[:3], -1)
        # This turns derivatives by p into those by z.
        slope = Coordinates(*self._coordinates[:, self.owner]).slope(z)[:, self._index]
        gradient, curvature = self.layout.gathered(
            (rows @ np.where(used, residual, 0).reshape(*mu.shape[:2], -1, 1))[..., 0] * slope,
            rows @ rows.mT * (slope[..., None] * slope[..., None, :]),
        )
        good = (abs(loss) < _LARGEST_LOSS) & (abs(curvature) < _LARGEST_LOSS).all(axis=1)
        good &= np.isfinite(gradient).all(axis=1)
        return LocalLoss(
            np.where(good, np.maximum(loss, 0), np.inf),
            np.where(good[:, None], gradient, 0),
            np.where(good[:, None], curvature, 0),
        )
