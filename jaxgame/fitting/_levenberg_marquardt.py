"""Levenberg-Marquardt in its trust-region form, within bounds, from many points at once.

It is written in NumPy because the points finish at different times. Each iteration solves only
those that are left, where a loop under `vmap` would solve them all until the last had finished.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.fitting.problem._curvature import Arrow, Layout, Vectors
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.problem._stack import LocalLoss, Stack

# The trust region's radius in z, where 1 is a factor of about e in a parameter.
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
# The radius grows if the loss falls by more than the first share of what the quadratic model
# expects, and shrinks if by less than the second.
_GOOD_STEP, _POOR_STEP = 0.7, 0.25
# In a race, a point stops if it closed less than this share of its gap to the leader in the last
# so many iterations. At that pace it would need 250 more.
_LEAST_PROGRESS, _WINDOW = 0.02, 5
# A loss within this factor of the least shares the lead.
_LEADING = 1.01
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


def descend(
    problem: FitProblem | Stack,
    z: Float[np.ndarray, "point unknown"],
    effort: SolveEffort,
    *,
    iterations: int,
    enough: float,
    targets: Float[np.ndarray, "point series time column"] | None = None,
    pinned: Bool[np.ndarray, "point unknown"] | None = None,
    race: bool = False,
    report: Callable[[np.ndarray], None] | None = None,
) -> Descent:
    """Minimise from each row of `z`.

    Args:
        problem: The loss, or each point's own.
        z: The points at which to begin.
        effort: How to solve.
        iterations: The most steps to try.
        enough: A point stops when its loss seems able to fall by less than this share.
        targets: Each point's own data, for the bootstrap.
        pinned: The entries that stay as they are, for a profile.
        race: Whether only the best of each problem matters, so that a point stops if it falls too
            slowly ever to catch up.
        report: Is shown all the points after each step.
    """
    z, stack = z.copy(), Stack.of(problem, len(z))
    low, high = stack.box if pinned is None else np.where(pinned, z, stack.box)
    here = stack.local(z, effort, targets)
    floor = np.array([noise_floor(p, effort.tolerance) for p in stack.problems])[stack.owner]

    def proposed(rows: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, ...]:
        near = LocalLoss(*(part[rows] for part in here))
        return bounded_step(stack.layout, near, radius, low[rows] - z[rows], high[rows] - z[rows])

    radius, gain = np.ones(len(z)), np.full(len(z), np.inf)
    solved = rows = np.flatnonzero(np.isfinite(here.loss))
    history = []
    for iteration in range(iterations):
        history.append(here.loss.copy())
        if race and iteration >= 2 * _WINDOW:
            behind = here.loss[rows] - stack.least(here.loss)[rows] * _LEADING
            rows = rows[history[-1 - _WINDOW][rows] - here.loss[rows] > _LEAST_PROGRESS * behind]
        if not len(rows := rows[radius[rows] > _SMALLEST_RADIUS]):
            break
        step, length, expected = proposed(rows, radius[rows])
        worthwhile = enough * here.loss[rows] + floor[rows]
        going = expected > worthwhile
        # A region that has shrunk must not pass for convergence.
        if (cramped := ~going & (radius[rows] < np.minimum(2 * length, 1))).any():
            going[cramped] = (
                proposed(rows[cramped], np.ones(cramped.sum()))[2] > worthwhile[cramped]
            )
        if not going.any():
            break
        rows, step, length, expected = rows[going], step[going], length[going], expected[going]
        trial = np.clip(z[rows] + step, low[rows], high[rows])
        y = None if targets is None else targets[rows]
        there = stack.take(rows).local(trial, effort.take(rows), y)
        fall = here.loss[rows] - there.loss
        radius[rows] = _next_radius(radius[rows], length, fall, expected)
        better = fall > 0
        z[rows[better]] = trial[better]
        for old, new in zip(here, there, strict=True):
            old[rows[better]] = new[better]
        if report is not None:
            report(z)
    if len(solved):
        gain[solved] = proposed(solved, np.ones(len(solved)))[2]
    return Descent(z, here.loss, gain)


def _next_radius(
    radius: np.ndarray, length: np.ndarray, fall: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """The trust region after a step of this `length`, by how well the model foretold its `fall`."""
    grown = np.clip(2 * length, radius, _LARGEST_RADIUS)
    shrunk = length / np.where(fall > 0, 2, 4)
    return np.where(
        fall > _POOR_STEP * expected, np.where(fall > _GOOD_STEP * expected, grown, radius), shrunk
    )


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
