"""Levenberg-Marquardt in its trust-region form, within bounds, from many points at once.

It is written in NumPy because the points finish at different times. Each iteration solves only
those that are left, where a loop under `vmap` would solve them all until the last had finished.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._problem import FitProblem, LocalLoss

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
_LEAST_DAMPING, _DAMPING_ITERATIONS = 1e-14, 8
_TINY = 1e-300


class Descent(NamedTuple):
    """Where each point ended."""

    z: Float[np.ndarray, "point unknown"]
    loss: Float[np.ndarray, " point"]
    gain: Float[np.ndarray, " point"]
    """How much more the loss seems able to fall nearby."""


def descend(
    problem: FitProblem,
    z: Float[np.ndarray, "point unknown"],
    effort: SolveEffort,
    *,
    iterations: int,
    enough: float,
    targets: Float[np.ndarray, "point series time column"] | None = None,
    pinned: Bool[np.ndarray, "point unknown"] | None = None,
    race: bool = False,
) -> Descent:
    """Minimise from each row of `z`.

    Args:
        problem: The loss.
        z: The points at which to begin.
        effort: How to solve.
        iterations: The most steps to try.
        enough: A point stops when its loss seems able to fall by less than this share.
        targets: Each point's own data, for the bootstrap.
        pinned: The entries that stay as they are, for a profile.
        race: Whether only the best matters, so that a point stops if it falls too slowly ever to
            catch up.
    """
    z = z.copy()
    pinned = np.zeros(z.shape, bool) if pinned is None else pinned
    low, high = (np.where(pinned, z, end) for end in problem.unknowns.box)
    here = problem.local(z, effort, targets)
    floor = noise_floor(problem, effort.tolerance)
    radius, gain = np.ones(len(z)), np.full(len(z), np.inf)
    rows = np.flatnonzero(np.isfinite(here.loss))
    history = []
    for iteration in range(iterations + 1):
        near = LocalLoss(*(part[rows] for part in here))
        room = low[rows] - z[rows], high[rows] - z[rows]
        # At a radius of 1, so that a region that has shrunk does not pass for convergence.
        gain[rows] = bounded_step(near, np.ones(len(rows)), *room)[1]
        going = (gain[rows] > enough * near.loss + floor) & (radius[rows] > _SMALLEST_RADIUS)
        history.append(here.loss.copy())
        if race and iteration >= 2 * _WINDOW:
            behind = near.loss - here.loss.min() * _LEADING
            going &= history[-1 - _WINDOW][rows] - near.loss > _LEAST_PROGRESS * behind
        if iteration == iterations or not going.any():
            break
        step, expected = bounded_step(near, radius[rows], *room)
        rows, step, expected = rows[going], step[going], expected[going]
        trial = np.clip(z[rows] + step, low[rows], high[rows])
        there = problem.local(trial, effort.take(rows), None if targets is None else targets[rows])
        fall = here.loss[rows] - there.loss
        radius[rows] = _next_radius(radius[rows], np.linalg.norm(step, axis=1), fall, expected)
        better = fall > 0
        z[rows[better]] = trial[better]
        for old, new in zip(here, there, strict=True):
            old[rows[better]] = new[better]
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
    near: LocalLoss, radius: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step between `down` and `up`, about `radius` long at most, and the fall to expect."""
    _, gradient, curvature = near

    def times(step: np.ndarray) -> np.ndarray:
        return (curvature @ step[..., None])[..., 0]

    def fall(step: np.ndarray) -> np.ndarray:
        return -(step * (2 * gradient + times(step))).sum(axis=1)

    # An entry on a bound stays there while the gradient pushes it outward.
    held = ((down >= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    best = step = np.zeros_like(gradient)
    # Each pass holds on its bound what the last one took past it, and solves for the rest.
    for _ in range(_ACTIVE_SET_PASSES):
        fixed = np.where(held, step, 0)
        free = np.where(held[:, :, None] | held[:, None, :], 0, curvature)
        wish = fixed + _trusted(free, np.where(held, 0, gradient + times(fixed)), radius) * ~held
        step = np.clip(wish, down, up)
        with np.errstate(all="ignore"):
            share = np.where(step != wish, step / wish, 1).min(axis=1, keepdims=True, initial=1)
        # Cut off at the bounds, or shortened to stay within them: either may be the better.
        for option in (step, wish * share):
            best = np.where((fall(option) > fall(best))[:, None], option, best)
        if (step == wish).all():
            break
        held |= step != wish
    return best, fall(best)


def _trusted(curvature: np.ndarray, gradient: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The Gauss-Newton step, damped just enough to stay within the radius."""
    scale = np.maximum(
        np.trace(curvature, axis1=1, axis2=2), abs(gradient).max(axis=1, initial=0) + _TINY
    )
    values, vectors = np.linalg.eigh(curvature / scale[:, None, None])
    values = np.maximum(values, 0)
    along = (gradient[:, None, :] @ vectors)[:, 0] / scale[:, None]
    radius = np.maximum(radius, _SMALLEST_RADIUS)[:, None]
    damping = np.full(radius.shape, _LEAST_DAMPING)
    # Newton's method on 1 / length, which is nearly linear in the damping.
    for _ in range(_DAMPING_ITERATIONS):
        step = along / (values + damping)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        bend = (step**2 / (values + damping)).sum(axis=1, keepdims=True) + _TINY
        damping += np.maximum(length / radius - 1, 0) * length**2 / bend
    return -(vectors @ (along / (values + damping))[..., None])[..., 0]
