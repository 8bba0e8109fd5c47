"""Short runs on both engines, and their derivatives, against SciPy."""

import numpy as np

from experiments.collection.study import Study
from experiments.collection.verdict import Verdict, differs, judge

# A thousand times the solvers' tolerance for one step, as errors add up and may grow.
_STATE = 1e-5
_SLOPE = 1e-3
# The step of the central differences, as a part of the parameter's range.
_STEP = 1e-5


def _scale(study: Study, x: np.ndarray) -> np.ndarray:
    """The printed `1 - exp(-x)` has no digits left far below this."""
    return abs(x) + study.entry.sizes * np.where(study.entry.bounded, 1e-9, 1)


def final_state(study: Study) -> Verdict:
    """`FinalState`, on the fused engine."""
    got = study.final_state
    at = np.arange(len(got.decided))
    (x,) = study.short_runs(at)
    faults = {"state": differs(got.x, x, _STATE * _scale(study, x))}
    return judge(study, at, got.decided, faults, np.isfinite(x).all(1))


def gradient(study: Study) -> Verdict:
    """`simulate` under `jit`, `vmap` and `jacfwd`, against differences of SciPy's runs.

    A point is left out where the differences on its two sides disagree, as at a kink.
    """
    got, width = study.slopes, study.entry.width
    at, step = np.arange(len(got.decided)), _STEP * width
    below, x, above = study.short_runs(at, shifts=(-step, 0.0, step))
    slope = (above - below) / (2 * step)
    tolerance = _SLOPE * (abs(slope) + _scale(study, x) / width)
    smooth = (abs(above - 2 * x + below) / step < 10 * tolerance).all(1)
    faults = {
        "state": differs(got.x, x, _STATE * _scale(study, x)),
        "derivative": differs(got.slope, slope, tolerance),
    }
    return judge(study, at, got.decided, faults, smooth)
