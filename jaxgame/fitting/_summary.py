"""From the end of a search to a `Fit`: its table, its notes, and whether it converged."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxgame.fitting._levenberg_marquardt import CONVERGED, descend, noise_floor
from jaxgame.fitting._multistart import SearchResult
from jaxgame.fitting._residual_table import fitted_values
from jaxgame.fitting._result import Fit
from jaxgame.fitting._saved_inputs import Live
from jaxgame.fitting.problem._effort import FAIR, PERSISTENT, TIGHT, SolveEffort
from jaxgame.fitting.problem._losses import Censored, NegativeBinomial
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.uncertainty._corner import on_corner
from jaxgame.fitting.uncertainty._estimates import estimates, residual_notes
from jaxgame.fitting.uncertainty._optimum import Optimum

# A start reached the best fit if its loss is within this factor of it.
_SAME_FIT = 1.001
# That test and the one of convergence allow for an error of the solver this many times that at
# which the search stopped.
_MARGIN = 10
# With values under a limit, the noise and the parameters are fitted in turns, until the noise
# changes by less than this share. Each turn gains about a digit.
_MOST_TURNS, _SETTLED = 30, 1e-6


def _with_likeliest_noise(problem: FitProblem, found: SearchResult) -> SearchResult:
    """The search takes the noise as nothing, but a value under a limit counts by its size."""
    best = found.best
    for _ in range(_MOST_TURNS):
        before = problem.noise.sigma
        problem.estimate_sigma(best.z[0])
        if abs(problem.noise.sigma - before) <= _SETTLED * before:
            break
        best = descend(problem, best.z, SolveEffort(), iterations=50, enough=1e-12)
    # The other starts are compared with the best, so they need its noise too.
    effort = SolveEffort(FAIR, PERSISTENT, implicit=False)
    ended = descend(problem, found.ended.z, effort, iterations=10, enough=1e-6)
    return found._replace(best=best, ended=ended)


def summarise(
    problem: FitProblem,
    found: SearchResult,
    labels: Mapping[str, np.ndarray],
    data_notes: Sequence[str],
) -> Fit:
    """The fit at the best point that was found. `labels` are the series'."""
    if isinstance(problem.noise, Censored):
        found = _with_likeliest_noise(problem, found)
    optimum, noise = Optimum(problem, found.best.z[0]), problem.noise
    slack = CONVERGED * optimum.loss / problem.count + noise_floor(problem, _MARGIN * TIGHT)
    converged = bool(found.best.gain[0] <= slack or optimum.is_exact) and not found.interrupted
    if not (converged or found.interrupted) and (corner := on_corner(optimum, slack)):
        optimum, converged = Optimum(problem, corner.z[0]), True
    table, flat, doubts = estimates(optimum, found.ended)
    fitted = fitted_values(optimum, labels)
    as_good = optimum.loss * _SAME_FIT + noise_floor(problem, _MARGIN * FAIR)
    reached = int((found.ended.loss <= as_good).sum())

    notes = []
    if found.interrupted:
        notes.append("The search was interrupted, so this is only the best fit that it had found.")
    elif not converged:
        notes.append(
            "The fit did not converge: the loss was still falling when the search ended, or the "
            "model fails just beyond it. Give `bounds=` or a better `guess=`, or free less."
        )
    if reached <= 1:
        notes.append("Only one start reached this fit, so a better may exist. Use more `starts`.")
    notes += doubts + residual_notes(optimum, fitted["residual"].values) + problem.notes

    with np.errstate(all="ignore"):
        likelihood = noise.log_likelihood(optimum.predicted, problem.targets, problem.count)
    known = table["std_error"].notna().to_numpy()
    slope = np.where(known, optimum.slope, np.nan)
    covariance = optimum.covariance * np.outer(slope, slope)
    x0 = problem.starts(optimum.z)
    estimated = optimum.rank + 1 if problem.noise_is_estimated else optimum.rank
    return Fit(
        x0=x0[0] if len(x0) == 1 else x0,
        loss=optimum.loss,
        table=table,
        covariance=pd.DataFrame(covariance, table.index, table.index),
        aic=2 * estimated - 2 * likelihood,
        count=problem.count,
        converged=converged,
        reached=max(reached, 1),
        losses=np.sort(found.ended.loss),
        flat=flat,
        notes=[*notes, *data_notes],
        dispersion=noise.k if isinstance(noise, NegativeBinomial) else None,
        fitted=fitted,
        _basis=Live(optimum),
    )
