"""How fast absent types would grow: a few of each are put on the attractor, and followed.

This is power iteration on the linearised equations, with the model itself doing the linearising.
So it takes in events, forcing, and types that feed one another, as the stages of a disease do.
"""

from typing import NamedTuple

import numpy as np

from jaxgame.sweeps.verification._run import Run

# The commonest absent type starts each lap here: too rare to matter after growing by 1e80, while
# the product of two such numbers does not underflow. None starts below the second part of it.
_SEED, _LEAST_SHARE = 1e-100, 1e-30
# Laps are made this many times longer, until a type changes by so many e-folds in one.
_LONGER, _ENOUGH_CHANGE = 4, 4.0
_MOST_LAPS, _MOST_STEPS = 12, 2**14
# Two laps' rates agree to this part of their size, plus this part of one e-fold in the first lap.
_AGREE, NEGLIGIBLE = 1e-4, 1e-7


class Invasion(NamedTuple):
    rate: np.ndarray
    """Each absent type's mean per-capita growth, or NaN if it could not be followed."""
    precise: np.ndarray
    """Whether the last two laps agreed on it. If not, it is a mean over all laps."""


def invasion(run: Run, absent: np.ndarray, lap: float) -> Invasion:
    """The rates of the `absent` types where the run is. `lap` is a period, or a time scale."""
    t, x, first, probe = run.t, run.x.copy(), lap, run
    total, last = np.zeros(absent.sum()), np.full(absent.sum(), np.nan)
    agreed, steps = np.zeros(absent.sum(), bool), 0
    for _ in range(_MOST_LAPS):
        shares = x[absent] / x[absent].max() if x[absent].any() else np.ones(len(total))
        x[absent] = _SEED * np.maximum(shares, _LEAST_SHARE)
        probe = Run(run.equations, x, t, like=probe)
        if not probe.run_to(t + lap, _MOST_STEPS):
            break
        change = np.log(probe.x[absent] / x[absent])
        agreed = np.abs(change / lap - last) <= _AGREE * np.abs(last) + NEGLIGIBLE / first
        t, x, total, last = probe.t, probe.x, total + change, change / lap
        steps += probe.steps
        if (agreed | ~np.isfinite(change)).all() or steps > _MOST_STEPS:
            break
        if np.abs(change[np.isfinite(change)]).max() < _ENOUGH_CHANGE:
            lap *= _LONGER
    rate, precise = np.full(len(x), np.nan), np.zeros(len(x), bool)
    if t > run.t:
        rate[absent], precise[absent] = np.where(agreed, last, total / (t - run.t)), agreed
    return Invasion(rate, precise)
