"""The bootstrap: refit many simulated data sets at once."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxgame.fitting._levenberg_marquardt import descend
from jaxgame.fitting.problem._effort import PERSISTENT
from jaxgame.fitting.uncertainty._optimum import Optimum

# Simulated values held at once, which is 40 MB.
_VALUES_AT_ONCE = 5_000_000
# How far the refits' starts scatter along a flat direction, in z: a factor of about 4 either way.
_FLAT_SCATTER = 1.5
# A refit stops when its loss could fall by less than this many variances of the noise, which puts
# it within 0.3% of a standard error of its minimum.
_CONVERGED = 1e-5


def bootstrap(optimum: Optimum, runs: int, seed: int) -> Float[np.ndarray, "run unknown"]:
    """The estimates from each run, NaN where its fit failed."""
    problem, rng = optimum.problem, np.random.default_rng(seed)
    # A refit cannot move along a flat direction. Starting them all from one place on it would
    # pass off that arbitrary place as certain.
    flat = optimum.flat / abs(optimum.flat).max(axis=1, keepdims=True, initial=0)
    z = optimum.z + rng.normal(0, _FLAT_SCATTER, (runs, len(flat))) @ flat
    low, high = problem.unknowns.box
    # Reflected at the bounds, where clipping alone would pile them up.
    z = np.clip(np.where(z < low, 2 * low - z, np.where(z > high, 2 * high - z, z)), low, high)
    # Residuals are smaller than the noise, since the fit has absorbed a part of it.
    inflate = np.sqrt(problem.count / optimum.dof)
    block = max(1, _VALUES_AT_ONCE // problem.targets.size)
    effort, samples = optimum.effort._replace(step_factor=PERSISTENT), []
    for starts in np.split(z, range(block, runs, block)):
        with np.errstate(all="ignore"):
            y = problem.noise.draw(optimum.predicted, problem.targets, len(starts), inflate, rng)
        found = descend(
            problem, starts, effort, iterations=100, enough=_CONVERGED / problem.count, targets=y
        )
        good = np.isfinite(found.loss) & (optimum.is_exact | (found.gain < optimum.variance))
        samples.append(np.where(good[:, None], problem.unknowns.value(found.z), np.nan))
    values = np.concatenate(samples)
    if failed := int(np.isnan(values[:, 0]).sum()):
        warnings.warn(f"{failed} of {runs} bootstrap fits failed; they are NaN.", stacklevel=4)
    return values
