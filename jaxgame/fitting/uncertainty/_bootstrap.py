"""The bootstrap: refit many simulated data sets at once."""

import warnings

import numpy as np

from jaxgame.fitting._levenberg_marquardt import descend
from jaxgame.fitting.uncertainty._optimum import Optimum

_VALUES_AT_ONCE = 5_000_000


def bootstrap(optimum: Optimum, runs: int, seed: int) -> np.ndarray:
    """The estimates from each run, NaN where its fit failed."""
    problem, rng = optimum.problem, np.random.default_rng(seed)
    # A refit cannot move along a flat direction. Starting them all from one place on it would
    # pass off that arbitrary place as certain.
    flat = optimum.flat / abs(optimum.flat).max(axis=1, keepdims=True, initial=0)
    z = optimum.z + rng.normal(0, 1.5, (runs, len(flat))) @ flat
    low, high = problem.unknowns.box
    z = np.clip(np.where(z < low, 2 * low - z, np.where(z > high, 2 * high - z, z)), low, high)
    inflate = np.sqrt(problem.count / optimum.dof)
    block = max(1, _VALUES_AT_ONCE // problem.targets.size)
    effort, samples = optimum.effort._replace(patience=30), []
    for starts in np.split(z, range(block, runs, block)):
        with np.errstate(all="ignore"):
            y = problem.noise.draw(optimum.predicted, problem.targets, len(starts), inflate, rng)
        found = descend(problem, starts, effort, 100, 1e-5 / problem.count, targets=y)
        good = np.isfinite(found.loss) & (optimum.is_exact | (found.gain < optimum.variance))
        samples.append(np.where(good[:, None], problem.unknowns.value(found.z), np.nan))
    values = np.concatenate(samples)
    if failed := int(np.isnan(values[:, 0]).sum()):
        warnings.warn(f"{failed} of {runs} bootstrap fits failed; they are NaN.", stacklevel=3)
    return values
