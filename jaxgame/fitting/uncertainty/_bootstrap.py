"""The bootstrap: refit many simulated or resampled data sets at once."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.fitting._levenberg_marquardt import descend
from jaxgame.fitting.problem._effort import PERSISTENT
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.problem._stack import Stack
from jaxgame.fitting.uncertainty._optimum import Optimum

# Simulated values held at once, which is 40 MB.
_VALUES_AT_ONCE = 5_000_000
# How far the refits' starts scatter along a flat direction, in z: a factor of about 4 either way.
_FLAT_SCATTER = 1.5
# A refit stops when its loss could fall by less than this many variances of the noise, which puts
# it within 0.3% of a standard error of its minimum.
_CONVERGED = 1e-5
# Resampling n series understates an error by the root of (n - 1) / n, and misses the tails. Below
# this many, a 95% interval covers less than about 88% of the time.
FEW_SERIES = 8


def bootstrap(
    optimum: Optimum, runs: int, seed: int, *, whole_series: bool = False
) -> Float[np.ndarray, "run unknown"]:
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
    groups = _strata(problem) if whole_series else []
    for starts in np.split(z, range(block, runs, block)):
        stack, y = Stack.of(problem, len(starts)), None
        if whole_series:
            stack.repeats = np.zeros((len(starts), len(problem.targets)))
            for rows in groups:
                even = np.full(len(rows), 1 / len(rows))
                stack.repeats[:, rows] = rng.multinomial(len(rows), even, len(starts))
        else:
            with np.errstate(all="ignore"):
                mu = optimum.predicted
                y = problem.noise.draw(mu, problem.targets, len(starts), inflate, rng)
        found = descend(
            stack, starts, effort, iterations=100, enough=_CONVERGED / problem.count, targets=y
        )
        good = np.isfinite(found.loss) & (optimum.is_exact | (found.gain < optimum.variance))
        samples.append(np.where(good[:, None], problem.unknowns.value(found.z), np.nan))
    values = np.concatenate(samples)
    if failed := int(np.isnan(values[:, 0]).sum()):
        warnings.warn(f"{failed} of {runs} bootstrap fits failed; they are NaN.", stacklevel=5)
    return values


def _strata(problem: FitProblem) -> list[np.ndarray]:
    """The series of each condition, which are drawn among themselves."""
    conditions = np.array(problem.options.conditions or [""] * len(problem.targets))
    groups = [np.flatnonzero(conditions == condition) for condition in np.unique(conditions)]
    if (fewest := min(map(len, groups))) < 2:
        raise InputError(
            "Resampling series needs at least two in each condition. Leave out `resample=`, to "
            "resample the residuals."
        )
    if fewest < FEW_SERIES:
        warnings.warn(f"Resampling only {fewest} series understates the errors.", stacklevel=6)
    return groups
