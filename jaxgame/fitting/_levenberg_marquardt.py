"""Levenberg-Marquardt in its trust-region form, within bounds, from many points at once."""

from typing import NamedTuple

import numpy as np

from jaxgame.fitting.problem._problem import FitProblem, LocalLoss, SolveEffort

_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
_WINDOW = 5


class Descent(NamedTuple):
    """Where each point ended."""

    z: np.ndarray
    loss: np.ndarray
    gain: np.ndarray
    """How much more the loss seems able to fall nearby."""


def descend(
    problem: FitProblem,
    z: np.ndarray,
    effort: SolveEffort,
    iterations: int,
    enough: float,
    *,
    targets: np.ndarray | None = None,
    pinned: np.ndarray | None = None,
    race: bool = False,
) -> Descent:
    """Minimise from each row of `z`, until the loss can fall by less than the share `enough`.

    Entries marked in `pinned` stay as they are. In a `race`, a point stops when it falls too
    slowly ever to catch up with the best.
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
        gain[rows] = bounded_step(near, np.ones(len(rows)), *room)[1]
        going = (gain[rows] > enough * near.loss + floor) & (radius[rows] > _SMALLEST_RADIUS)
        history.append(here.loss.copy())
        if race and iteration >= 2 * _WINDOW:
            behind = near.loss - here.loss.min() * 1.01
            going &= history[-1 - _WINDOW][rows] - near.loss > 0.02 * behind
        if iteration == iterations or not going.any():
            break
        step, expected = bounded_step(near, radius[rows], *room)
        rows, step, expected = rows[going], step[going], expected[going]
        trial = np.clip(z[rows] + step, low[rows], high[rows])
        there = problem.local(trial, effort.take(rows), None if targets is None else targets[rows])
        fall = here.loss[rows] - there.loss
        length = np.linalg.norm(step, axis=1)
        grown = np.clip(2 * length, radius[rows], _LARGEST_RADIUS)
        kept = np.where(fall > 0.7 * expected, grown, radius[rows])
        radius[rows] = np.where(fall > 0.25 * expected, kept, length / np.where(fall > 0, 2, 4))
        better = fall > 0
        z[rows[better]] = trial[better]
        for old, new in zip(here, there, strict=True):
            old[rows[better]] = new[better]
    return Descent(z, here.loss, gain)


def noise_floor(problem: FitProblem, tolerance: float) -> float:
    """The loss that the solver's own error can cause."""
    return (10 * tolerance) ** 2 * problem.signal + 1e-14 * problem.signal * problem.noise.counts


def bounded_step(
    near: LocalLoss, radius: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step between `down` and `up`, about `radius` long at most, and the fall to expect."""
    _, gradient, curvature = near

    def times(step: np.ndarray) -> np.ndarray:
        return (curvature @ step[..., None])[..., 0]

    def fall(step: np.ndarray) -> np.ndarray:
        return -(step * (2 * gradient + times(step))).sum(axis=1)

    held = ((down >= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    best = step = np.zeros_like(gradient)
    # Each pass holds on its bound what the last one took past it, and solves for the rest.
    for _ in range(3):
        fixed = np.where(held, step, 0)
        free = np.where(held[:, :, None] | held[:, None, :], 0, curvature)
        wish = fixed + _trusted(free, np.where(held, 0, gradient + times(fixed)), radius) * ~held
        step = np.clip(wish, down, up)
        with np.errstate(all="ignore"):
            share = np.where(step != wish, step / wish, 1).min(axis=1, keepdims=True, initial=1)
        for option in (step, wish * share):
            best = np.where((fall(option) > fall(best))[:, None], option, best)
        if (step == wish).all():
            break
        held |= step != wish
    return best, fall(best)


def _trusted(curvature: np.ndarray, gradient: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The Gauss-Newton step, damped just enough to stay within the radius."""
    scale = np.maximum(
        np.trace(curvature, axis1=1, axis2=2), abs(gradient).max(axis=1, initial=0) + 1e-300
    )
    values, vectors = np.linalg.eigh(curvature / scale[:, None, None])
    values = np.maximum(values, 0)
    along = (gradient[:, None, :] @ vectors)[:, 0] / scale[:, None]
    radius = np.maximum(radius, _SMALLEST_RADIUS)[:, None]
    damping = np.full(radius.shape, 1e-14)
    for _ in range(8):  # Newton's method on 1 / length, which is nearly linear in the damping.
        step = along / (values + damping)
        length = np.linalg.norm(step, axis=1, keepdims=True)
        bend = (step**2 / (values + damping)).sum(axis=1, keepdims=True) + 1e-300
        damping += np.maximum(length / radius - 1, 0) * length**2 / bend
    return -(vectors @ (along / (values + damping))[..., None])[..., 0]
