"""Levenberg-Marquardt in its trust-region form, within bounds, from many points at once.

It is written in NumPy because the points finish at different times. Each iteration solves only
those that are left, where a loop under `vmap` would solve them all until the last had finished.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.common._blas import one_blas_thread
from jaxgame.fitting.problem._curvature import Arrow, Layout, Vectors
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.problem._stack import LocalLoss, Stack

# The trust region's radius in z, where 1 is a factor of about e in a parameter.
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
# A step is good if the loss falls by more than the first share of what the quadratic model
# expects, and has failed if by less than the second. Between the two it is fair.
_GOOD_STEP, _POOR_STEP = 0.7, 0.25
_GOOD_GROWTH, _FAIR_GROWTH = 2, 1.4
# The first correction may be this share of its step, and each later one this share of the last.
# Each leaves the valley's floor by about its length squared, which the next must be able to undo.
_FIRST_CORRECTION, _LATER_CORRECTION, _MOST_CORRECTIONS = 0.15, 0.3, 8
# In a race, a point stops if it closed less than this share of its gap to the leader in the last
# so many iterations. At that pace it would need 250 more.
_LEAST_PROGRESS, _WINDOW = 0.02, 5
# A loss within this factor of the least shares the lead.
_LEADING = 1.01
# After this many iterations of a race, only the `FINALISTS` of each problem go on.
_HEAT = 40
FINALISTS = 4
CONVERGED = 0.01
"""A point has converged if its loss could fall by less than this many variances of the noise.
That is a move of a tenth of a standard error."""
# A change of the loss by this many variances is as good as none. A point has stalled if it gains no
# more in so many iterations, which is time for two steps with all their corrections.
_SLIGHT, _STALL_WINDOW = CONVERGED / 10, 20
# Where a smooth loss bends more than its model, the misfit in `_blended` equals the change of slope
# times the step. Beside a crease it is less than this share of that.
_SHARP = 0.3
# The implicit method takes seconds to compile, and most steps into a stiff region are only too
# long. It is for a point that begins there, or fails this often in steps that would have mattered.
_FAILURES_BEFORE_IMPLICIT = 3
# The error at the end of a solve is taken to be this many times the tolerance of a step.
_ERROR_GROWTH = 10
# A deviance is a difference of terms as large as the counts, so it rounds at this share of them.
_DEVIANCE_ROUNDING = 1e-14
# How often a step is found again with the entries that it took past a bound held there.
_ACTIVE_SET_PASSES = 3
# The damping, with the curvature scaled to 1, begins just above rounding. A few iterations bring
# the step's length near the radius, and nearly is enough.
_LEAST_DAMPING, _DAMPING_ITERATIONS, _NEAR_RADIUS = 1e-14, 8, 1.02
_TINY = 1e-300


class Descent(NamedTuple):
    """Where each point ended."""

    z: Float[np.ndarray, "point unknown"]
    loss: Float[np.ndarray, " point"]
    gain: Float[np.ndarray, " point"]
    """How much more the loss seems able to fall nearby."""
    steps: Float[np.ndarray, " point"]
    """How many it tried."""


@one_blas_thread()
def descend(
    problem: FitProblem | Stack,
    z: Float[np.ndarray, "point unknown"],
    effort: SolveEffort,
    *,
    iterations: int | Float[np.ndarray, " point"],
    enough: float,
    targets: Float[np.ndarray, "point series time column"] | None = None,
    pinned: Bool[np.ndarray, "point unknown"] | None = None,
    race: bool = False,
    patience: float = np.inf,
    report: Callable[[np.ndarray], None] | None = None,
) -> Descent:
    """Minimise from each row of `z`.

    Args:
        problem: The loss, or each point's own.
        z: The points at which to begin.
        effort: How to solve.
        iterations: The most steps to try, for all the points or for each.
        enough: A point stops when its loss seems able to fall by less than this share.
        targets: Each point's own data, for the bootstrap.
        pinned: The entries that stay as they are, for a profile.
        race: Whether only the best of each problem matters, so that a point stops if it falls too
            slowly ever to catch up.
        patience: After this many steps, a point also stops if it has `CONVERGED` or stalled.
            Digits that come so slowly are not worth having, since the data do not determine them.
        report: Is shown all the points after each step.
    """
    stack = Stack.of(problem, len(z))
    low, high = stack.box if pinned is None else np.where(pinned, z, stack.box)
    # For each point, how many more of its solves must fail before it may use the implicit method.
    waiting = np.where(effort.implicit, _FAILURES_BEFORE_IMPLICIT, np.full(len(z), np.inf))

    def local(rows: np.ndarray, z: np.ndarray) -> LocalLoss:
        own = effort._replace(implicit=waiting <= 0).take(rows)
        return stack.take(rows).local(z, own, None if targets is None else targets[rows])

    near = local(np.arange(len(z)), z)
    if len(failed := np.flatnonzero(np.isinf(near.loss) & effort.implicit)):
        waiting[failed] = 0
        put(near, failed, local(failed, z[failed]))
    points = _Points(stack.layout, z, near, low, high)
    floor = np.array([noise_floor(p, effort.tolerance) for p in stack.problems])[stack.owner]
    counts = np.array([p.count for p in stack.problems])[stack.owner]
    loss, steps = points.best.loss, np.zeros(len(z))
    rows, history = np.flatnonzero(np.isfinite(loss)), []
    for iteration in itertools.count():
        history.append(loss.copy())
        rows = rows[(steps < iterations)[rows]]
        if race and iteration >= 2 * _WINDOW:
            behind = loss[rows] - stack.least(loss)[rows] * _LEADING
            rows = rows[history[-1 - _WINDOW][rows] - loss[rows] > _LEAST_PROGRESS * behind]
        if iteration >= max(patience, _STALL_WINDOW):
            fall = history[-1 - _STALL_WINDOW][rows] - loss[rows]
            rows = rows[fall > _SLIGHT * (loss / counts)[rows]]
        if race and iteration == _HEAT:
            rows = rows[stack.places(loss)[rows] < FINALISTS]
        # The margin is for a verdict that is given at another tolerance.
        share = enough if iteration < patience else np.maximum(enough, CONVERGED / 4 / counts)
        rows, trial = points.propose(rows, share * loss + floor)
        if not len(rows):
            break
        there = local(rows, trial)
        waiting[rows] -= np.isinf(there.loss) & (points.expected > CONVERGED * loss / counts)[rows]
        points.judge(rows, trial, there, _SLIGHT * (loss / counts)[rows])
        steps[rows] += 1
        if report is not None:
            report(points.best_z)
    return Descent(points.best_z, loss, points.gain(), steps)


class _Points:
    """Where the points are, and their trust regions.

    A long step along a narrow valley that bends ends high on its wall, and short ones from there
    come down to the floor. So a step that fails is not given up at once: a few *corrections* go on
    from its end, for as long as they promise to redeem it. Such valleys are the rule when a model
    does not suit the data, and without corrections take hundreds of steps.
    """

    def __init__(
        self, layout: Layout, z: np.ndarray, near: LocalLoss, low: np.ndarray, high: np.ndarray
    ):
        self._layout, self._low, self._high = layout, low, high
        self.best_z, self.best = z.copy(), near
        # Where the next step begins, which is the best point unless it is a correction.
        self._z, self._near = z.copy(), LocalLoss(*map(np.copy, near))
        self._radius, self._corrections = np.ones(len(z)), np.zeros(len(z), int)
        # Of the last step that was no correction: the loss before, the expected fall, the length.
        self._before, self.expected, self._length = np.zeros((3, len(z)))

    def _step(self, rows: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, ...]:
        near, z = LocalLoss(*(part[rows] for part in self._near)), self._z[rows]
        return bounded_step(self._layout, near, radius, self._low[rows] - z, self._high[rows] - z)

    def propose(self, rows: np.ndarray, worthwhile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the points whose loss can fall by a `worthwhile` amount, and what to try."""
        if not len(rows := rows[self._radius[rows] > _SMALLEST_RADIUS]):
            return rows, self._z[rows]
        correcting = self._corrections[rows] > 0
        share = _FIRST_CORRECTION * _LATER_CORRECTION ** (self._corrections[rows] - 1.0)
        radius = np.where(correcting, share * self._length[rows], self._radius[rows])
        step, length, expected = self._step(rows, radius)
        goal = self._before[rows] - _POOR_STEP * self.expected[rows]
        if (vain := correcting & (self._near.loss[rows] - expected > goal)).any():
            self._settle(again := rows[vain])
            step[vain], length[vain], expected[vain] = self._step(again, self._radius[again])
            correcting &= ~vain
        going = correcting | (expected > worthwhile[rows])
        # A region that has shrunk must not pass for convergence.
        if (cramped := ~going & (self._radius[rows] < np.minimum(2 * length, 1))).any():
            gain = self._step(rows[cramped], np.ones(cramped.sum()))[2]
            going[cramped] = gain > worthwhile[rows[cramped]]
        fresh = rows[~correcting]
        self._before[fresh] = self._near.loss[fresh]
        self.expected[fresh], self._length[fresh] = expected[~correcting], length[~correcting]
        rows = rows[going]
        return rows, np.clip(self._z[rows] + step[going], self._low[rows], self._high[rows])

    def judge(
        self, rows: np.ndarray, trial: np.ndarray, there: LocalLoss, slight: np.ndarray
    ) -> None:
        """Take in what was found at the points that were tried. `slight` is as in `_blended`."""
        worse = (self._corrections[rows] == 0) & (there.loss >= self.best.loss[rows])
        if (worse := worse & np.isfinite(there.loss)).any():
            beyond = LocalLoss(*(part[worse] for part in there))
            kept = ~worse
            kept[worse] = ~self._blended(rows[worse], trial[worse], beyond, slight[worse])
            rows, trial, there = rows[kept], trial[kept], LocalLoss(*(a[kept] for a in there))
        better = there.loss < self.best.loss[rows]
        self.best_z[rows[better]] = trial[better]
        put(self.best, rows[better], [part[better] for part in there])
        failed = self._before[rows] - there.loss < _POOR_STEP * self.expected[rows]
        correct = failed & np.isfinite(there.loss) & (self._corrections[rows] < _MOST_CORRECTIONS)
        self._z[rows[correct]] = trial[correct]
        put(self._near, rows[correct], [part[correct] for part in there])
        self._corrections[rows[correct]] += 1
        self._settle(rows[~correct])

    def _blended(
        self, rows: np.ndarray, trial: np.ndarray, there: LocalLoss, slight: np.ndarray
    ) -> np.ndarray:
        """Which points lie in a crease of the loss. Each gets a gradient that leads along it.

        The loss has a crease where a lag or a dose meets a time of the data, and its minimum is
        often there. Then the model from the far side agrees with the loss here to a `slight`
        amount, but slopes the other way. A blend of the two gradients makes a step that changes
        both models alike, as in a bundle method.
        """
        layout, here = self._layout, self.best.gradient[rows]
        s = trial - self.best_z[rows]
        bend = layout.times(there.curvature, s)
        beyond = there.gradient - bend
        misfit = there.loss - (s * (2 * beyond + bend)).sum(axis=1) - self.best.loss[rows]
        slight = np.minimum(slight, _SHARP * ((beyond - here) * s).sum(axis=1))
        if (creased := (abs(misfit) < slight) & ((beyond * s).sum(axis=1) > 0)).any():
            rows, here, beyond = rows[creased], here[creased], beyond[creased]
            across = []
            for gradient in (here, beyond):
                self._near.gradient[rows] = gradient
                across.append((self._step(rows, np.ones(len(rows)))[0] * (beyond - here)).sum(1))
            share = np.clip(across[0] / np.maximum(across[0] - across[1], _TINY), 0, 1)[:, None]
            self.best.gradient[rows] = self._near.gradient[rows] = here + share * (beyond - here)
            creased[creased] = share[:, 0] > 0
        return creased

    def _settle(self, rows: np.ndarray) -> None:
        """End a step: go to the best point, and size the region by how good the step was."""
        fall, length = self._before[rows] - self.best.loss[rows], self._length[rows]
        good, fair = (fall > share * self.expected[rows] for share in (_GOOD_STEP, _POOR_STEP))
        grown = np.where(good, _GOOD_GROWTH, _FAIR_GROWTH) * length
        grown = np.clip(grown, self._radius[rows], _LARGEST_RADIUS)
        self._radius[rows] = np.where(fair, grown, length / np.where(fall > 0, 2, 4))
        self._corrections[rows] = 0
        self._z[rows] = self.best_z[rows]
        put(self._near, rows, [part[rows] for part in self.best])

    def gain(self) -> np.ndarray:
        """How much more the loss seems able to fall, within a radius of 1."""
        gain, rows = np.full(len(self._z), np.inf), np.flatnonzero(np.isfinite(self.best.loss))
        if len(rows):
            self._settle(rows)
            gain[rows] = self._step(rows, np.ones(len(rows)))[2]
        return gain


def put(arrays: Sequence[np.ndarray], rows: Any, parts: Sequence[Any]) -> None:
    """Write into the same rows of several arrays."""
    for array, part in zip(arrays, parts, strict=True):
        array[rows] = part


def noise_floor(problem: FitProblem, tolerance: float) -> float:
    """The loss that the solver's own error can cause."""
    rounding = _DEVIANCE_ROUNDING if problem.noise.counts else 0
    return ((_ERROR_GROWTH * tolerance) ** 2 + rounding) * problem.signal


def bounded_step(
    layout: Layout, near: LocalLoss, radius: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A step between `down` and `up` and within about `radius`; its length; the fall to expect."""
    gradient, curvature = layout.arranged(near.gradient * layout.unit), layout.arrow(near.curvature)
    down, up = layout.arranged(down / layout.unit), layout.arranged(up / layout.unit)
    # An entry on a bound stays there while the gradient pushes it outward.
    held = ((down >= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    step = _within_bounds(curvature, gradient, radius, (down, up), held, np.zeros_like(gradient))
    return layout.change(step), np.linalg.norm(step, axis=1), _fall(curvature, gradient, step)


def _fall(curvature: Arrow, gradient: Vectors, step: Vectors) -> np.ndarray:
    return -(step * (2 * gradient + curvature.times(step))).sum(axis=1)


def _within_bounds(
    curvature: Arrow,
    gradient: Vectors,
    radius: np.ndarray,
    bounds: tuple[Vectors, Vectors],
    held: np.ndarray,
    fixed: Vectors,
    passes: int = _ACTIVE_SET_PASSES,
) -> Vectors:
    """The best step found with the `held` entries at `fixed`, which is zero elsewhere."""
    pull = np.where(held, 0, gradient + curvature.times(fixed))
    wish = fixed + _trusted(curvature.without(held), pull, radius) * ~held
    step = np.clip(wish, *bounds)
    if not len(rows := np.flatnonzero((step != wish).any(axis=1))):
        return step
    # Cut off at the bounds, shortened to stay within them, or found again with the entries that
    # passed them held there: any may be the best.
    curvature, gradient = Arrow(*(part[rows] for part in curvature)), gradient[rows]
    cut, wish = step[rows], wish[rows]
    with np.errstate(all="ignore"):
        share = np.where(cut != wish, cut / wish, 1).min(axis=1, keepdims=True)
    options = [np.zeros_like(cut), cut, wish * share]
    if passes > 1:
        held, bounds = held[rows] | (cut != wish), (bounds[0][rows], bounds[1][rows])
        again = curvature, gradient, radius[rows], bounds, held, np.where(held, cut, 0)
        options.append(_within_bounds(*again, passes - 1))
    falls = np.nan_to_num([_fall(curvature, gradient, option) for option in options], nan=-np.inf)
    step[rows] = np.array(options)[falls.argmax(axis=0), np.arange(len(rows))]
    return step


def _trusted(curvature: Arrow, gradient: Vectors, radius: np.ndarray) -> Vectors:
    """The Gauss-Newton step, damped just enough to stay within the radius."""
    scale = np.maximum(curvature.trace, abs(gradient).max(axis=1) + _TINY)
    solve, back = curvature.damped(scale, gradient / scale[:, None])
    radius = np.maximum(radius, _SMALLEST_RADIUS)[:, None]
    damping = np.full(radius.shape, _LEAST_DAMPING)
    # Newton's method on 1 / length, which is nearly linear in the damping.
    for _ in range(_DAMPING_ITERATIONS + 1):
        step, bend = solve(damping)
        squared = (step * step).sum(axis=1, keepdims=True)
        if not (too_long := squared > (_NEAR_RADIUS * radius) ** 2).any():
            break
        damping += too_long * (np.sqrt(squared) / radius - 1) * squared / (bend + _TINY)
    return -back(step)
