"""Tests of a stretch of path: is it at rest, closed, heteroclinic or irregular?

Each looks only at the `living` states, which are those that do not tend to zero.
"""

from typing import NamedTuple

import numpy as np

from jaxgame.sweeps.verification._path import Path
from jaxgame.sweeps.verification._run import UNDERFLOW, Run

# A run has settled when it repeats itself this closely over a whole window. That is a thousandth
# of what counts as a difference, and ten thousand times the solver's tolerance.
SETTLED = 1e-6
# The same for a run that zigzags along a switch.
ROUGHLY_SETTLED = 1e-2
# A real state that tends to zero is measured against this part of its peak.
_LEAST_SIZE = 1e-3
# The solver's own error keeps returns apart by up to this part of a state's size.
_NOISE = 1e-8
# Returns within a period must miss by this many tolerances, or the period may be a multiple.
_DISTINCT = 1000
_LEAST_LAPS = 3
# The section's place in a state's range, and in the clock's period. Off the middle and the ends,
# where symmetric orbits and events lie.
_SECTION = 0.4371
# An eigenvalue or a singular value below this part of the largest counts as zero.
_MARGINAL, _SINGULAR = 1e-7, 1e-12
# A type is *away* below this part of its peak. In a heteroclinic cycle it must dip by this many
# e-folds, which is the manual's 100 orders of magnitude.
_AWAY, _HETEROCLINIC_DEPTH = 1e-3, 230
# Irregular motion needs so many returns in a window, whose halves span the same range to these
# parts of it: loosely in chaos, and closely on a torus, to tell it from a slow spiral.
_LEAST_RETURNS, _SAME_REGION, _SAME_TORUS = 32, 0.2, 1e-3
# The most returns in a period that it is searched for.
_LONGEST_PERIOD = 512
# A run is sensitive if a start that is off by the first part leads away by the second.
# On a torus it grows only in proportion to the laps, and the bands of chaos may be narrow.
_NUDGE, _APART = 1e-9, 1e-4


def size_of(run: Run, path: Path) -> np.ndarray:
    """What each state's differences are measured against."""
    size = np.abs(path.x).max(0)
    least = run.peak if run.rough else np.where(run.equations.bounded, 0, _LEAST_SIZE * run.peak)
    return np.maximum(np.maximum(size, least), UNDERFLOW)


def tolerance_of(run: Run) -> float:
    return ROUGHLY_SETTLED if run.rough else SETTLED


def nudged(run: Run, x: np.ndarray, part: float) -> np.ndarray:
    """The state with each entry moved by an unequal part of itself. No edge is left or crossed."""
    moved = x * (1 + part * np.cos(np.arange(len(x)) * 2.4))
    fixed = full(run, x[None], _NOISE)[0]
    return np.where(fixed, x, moved)


def full(run: Run, x: np.ndarray, gap: float) -> np.ndarray:
    """For each row, which states are part of a sum that is within `gap` of its limit of 1."""
    near = np.zeros(x.shape, bool)
    for part in run.equations.capped:
        near[:, part] = x[:, part].sum(1, keepdims=True) > 1 - gap
    return near


def is_still(run: Run, window: Path, living: np.ndarray) -> bool:
    """Whether no state moves by more than the tolerance."""
    still = np.ptp(window.x, axis=0) <= tolerance_of(run) * size_of(run, window)
    return bool(still[living].all())


class Root(NamedTuple):
    """What the linearised equations say of a state."""

    distance: float
    """To the equilibrium, by one step of Newton's method, as a part of each state's size."""
    stable: bool
    """Whether no displacement of the living states grows."""


def nearest_root(run: Run, x: np.ndarray, size: np.ndarray, living: np.ndarray) -> Root | None:
    """None where the equations have no derivative."""
    if not living.any():
        return Root(0.0, True)
    rates, jacobian = run.equations.linearised(run.t, np.where(living, x, 0))
    size = size[living]
    rates, jacobian = rates[living], jacobian[np.ix_(living, living)] * size / size[:, None]
    if not (np.isfinite(rates).all() and np.isfinite(jacobian).all()):
        return None
    eigenvalues = np.linalg.eigvals(jacobian)
    if run.equations.discrete:
        rates, jacobian = rates - x[living], jacobian - np.eye(len(size))
        stable = np.abs(eigenvalues).max() <= 1 + _MARGINAL
    else:
        # On a vertex of a simplex all eigenvalues are rounding, so the run's own pace counts too.
        pace = max(np.abs(eigenvalues).max(), 1 / (run.t - run.t0 or np.inf))
        stable = eigenvalues.real.max() <= _MARGINAL * pace
    step = np.linalg.lstsq(jacobian, rates / size, rcond=_SINGULAR)[0]
    # What Newton's step cannot remove is a steady drift. As long a run again would show it.
    drift = np.abs(rates / size - jacobian @ step).max() * (run.t - run.t0)
    return Root(max(np.abs(step).max(), drift), bool(stable))


def returns(
    run: Run, window: Path, living: np.ndarray, clock: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The times and states of a Poincaré map: by the clock, or else on a section."""
    if run.equations.discrete:
        return window.t, window.x
    if clock is not None:
        first, last = np.ceil(window.t[0] / clock), window.t[-1] // clock
        count = min(last - first, len(window.t))  # A run at rest may stride over many periods.
        t = (last - 1 - np.arange(count)[::-1] + _SECTION) * clock
        return t, window.at(t)
    return window.crossings(*section(run, window, living))


def section(run: Run, window: Path, living: np.ndarray) -> tuple[int, float]:
    """The state that swings most, and a level that it crosses."""
    low, swing = window.x.min(0), np.ptp(window.x, axis=0)
    state = int(np.where(living, swing / size_of(run, window), -1).argmax())
    return state, low[state] + _SECTION * swing[state]


def orbit_scale(run: Run, window: Path) -> np.ndarray:
    """What distances across an orbit are measured against: its own extent in each state."""
    return np.ptp(window.x, axis=0) + _NOISE / SETTLED * size_of(run, window)


def last_period(run: Run, window: Path, living: np.ndarray, clock: float | None) -> Path | None:
    """The last period of an orbit that repeats all through the window."""
    t, x = returns(run, window, living, clock)
    if len(t) <= _LEAST_LAPS:
        return None
    tolerance = tolerance_of(run)
    # By lag: how far each earlier return lies from the last.
    gaps = (np.abs(x - x[-1]) / orbit_scale(run, window))[::-1, living].max(1)
    lag = 1 + int((gaps[1:] <= tolerance).argmax())
    if lag * _LEAST_LAPS >= len(t) or gaps[::lag].max() > tolerance:
        return None
    if gaps[1:lag].min(initial=np.inf) < min(_DISTINCT * tolerance, 0.1):
        return None
    # Near a heteroclinic cycle the returns repeat, but their times do not.
    periods = -np.diff(t[::-lag])
    if np.ptp(periods) > 10 * tolerance * periods[0] or window.t[-1] - t[-1] > 2 * periods[0]:
        return None
    # A spiral shrinks by too little to see only if it is too small to see.
    if (np.ptp(window.x, axis=0) <= 10 * tolerance * size_of(run, window))[living].all():
        return None
    return window.between(t[-1 - lag], t[-1])


def ever_deeper(run: Run) -> np.ndarray:
    """Which types keep coming back from dips that deepen by no less each time."""
    found = np.zeros(len(run.x), bool)
    path = run.path()
    for i in np.flatnonzero(run.equations.bounded & (run.peak > 0)):
        depth = np.log(run.peak[i]) - np.log(np.maximum(path.x[:, i], UNDERFLOW))
        away = depth > -np.log(_AWAY)
        leaves = np.flatnonzero(away[1:] & ~away[:-1])
        if len(leaves) < 3:
            continue
        dips = np.maximum.reduceat(depth, leaves)
        # The last dip may not have reached its bottom, so it counts only once it is the deepest.
        dips = dips if dips[-1] > dips[-2] else dips[:-1]
        growth = np.diff(dips[:-1] if away[-1] else dips)[-2:]
        deepening = len(growth) > 0 and growth[0] > 0 and growth[-1] >= growth[0]
        found[i] = deepening and dips[-1] > _HETEROCLINIC_DEPTH
    return found


def is_chaotic(run: Run, window: Path, living: np.ndarray) -> bool:
    """Whether a run from beside the window's start leaves the run itself."""
    twin = Run(run.equations, nudged(run, window.x[0], _NUDGE), window.t[0], like=run)
    scale = orbit_scale(run, window)
    while twin.t < window.t[-1] and twin.steps < run.steps and not twin.ended:
        start = twin.t
        twin.advance(window.t[-1])
        if twin.t > start:
            leg = twin.path(start)
            if np.median((np.abs(leg.x - window.at(leg.t)) / scale)[:, living].max(1)) > _APART:
                return True
    return False


def fills_a_region(
    run: Run, window: Path, living: np.ndarray, clock: float | None, chaotic: bool
) -> bool:
    """Whether both halves of the window cover one region, and the returns are far from closing."""
    t, x = returns(run, window, living, clock)
    if len(t) < _LEAST_RETURNS:
        return False
    scale, (early, late) = orbit_scale(run, window), window.halves()
    ends = [np.array([half.fine()[1].min(0), half.fine()[1].max(0)]) for half in (early, late)]
    if (np.abs(ends[0] - ends[1]) / scale)[:, living].max() > (
        _SAME_REGION if chaotic else _SAME_TORUS
    ):
        return False
    # A run that has only just found a cycle, or nears one slowly, all but repeats at some lag.
    x, late_ones = (x / scale)[:, living], len(x) // 4
    lags = range(1, min(late_ones, _LONGEST_PERIOD) + 1)
    misses = (np.abs(x[-late_ones:] - x[-late_ones - lag : -lag]).max() for lag in lags)
    return min(misses) > _DISTINCT * SETTLED
