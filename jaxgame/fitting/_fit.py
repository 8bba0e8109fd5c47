"""`fit`: estimate a model's parameters from time series."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import optax
import pandas as pd
import xarray as xr
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import whole
from jaxgame.common._types import Numbers, State, States
from jaxgame.dynamics._solvers import SolverLike
from jaxgame.fitting._levenberg_marquardt import noise_floor
from jaxgame.fitting._multistart import ADAM, SearchResult, check_optimizer, search
from jaxgame.fitting._residual_table import fitted_values
from jaxgame.fitting._result import Fit
from jaxgame.fitting._saved_inputs import Live
from jaxgame.fitting.problem._effort import FAIR, TIGHT
from jaxgame.fitting.problem._losses import NegativeBinomial
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.problem._series import as_dataset
from jaxgame.fitting.uncertainty._estimates import estimates, flat_directions, residual_notes
from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._model import Model

MAX_STARTS = 10_000
# Adam only moves the starts toward a basin, while an optimiser that the user chose is expected to
# do much of the work.
_ADAM_STEPS, _OWN_OPTIMIZER_STEPS = 10, 100
# A start reached the best fit if its loss is within this factor of it.
_SAME_FIT = 1.001
# The search converged if the loss could fall by less than this many variances of the noise, which
# is a move of a tenth of a standard error.
_CONVERGED = 0.01
# Both tests allow for an error of the solver this many times that at which the search stopped.
_MARGIN = 10


@fork_guard
def fit(
    model: Model | Callable[..., Model],
    data: xr.Dataset | pd.DataFrame | str | os.PathLike[str],
    free: str | Sequence[str] | None = None,
    starts: int = 64,
    loss: str = "squares",
    seed: int = 0,
    *,
    fixed: Mapping[str, Numbers | None] | Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    tie: Mapping[str, str] | None = None,
    guess: Mapping[str, Numbers] | None = None,
    x0: State | States | Callable[[Model], State] | None = None,
    t0: float | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    observe: str | Callable[[Model, Float[Array, " state"]], Numbers] | None = None,
    schedule: Mapping[str, str] | None = None,
    dispersion: float | None = None,
    level: float = 0.95,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    solver: SolverLike | None = None,
    max_steps: int = 100_000,
) -> Fit:
    """Fit a model to one or more time series, and say what the data determine.

    All series share the parameters. Each starts from its own first row, which is then not a
    residual, unless `x0` is given or free. The model is solved as `simulate` solves it, so it may
    have rare types or events, be stiff, or be a map.

    Args:
        model: A model, whose values are the first guess. Or a function that builds one, whose
            arguments are then the parameters and whose defaults are the guess.
        data: What `read_series` returns, or a path or DataFrame for it to read.
        free: The names to estimate. The default is every parameter, but not the start.
            With `"x0"`, each series gets a start of its own.
        starts: How many guesses to search from.
        loss: `"squares"`, `"log_squares"`, `"poisson"`, `"negative_binomial"` or
            `"multinomial"`. The last three are deviances.
        seed: Sets the random guesses.
        fixed: Names to hold, or names with the values at which to hold them.
        bounds: `(low, high)` by name, with None for no limit. The model's ranges hold too.
        tie: Parameters that equal others, such as `{"r2": "r1"}`.
        guess: First guesses by name, in place of the model's values.
        x0: The start: one state, a row for each series, or a function of the model.
            Where the start is free, this is its guess.
        t0: The time of the start. The default is each series' first time.
        columns: The columns to fit, in the order of the states or as `{state: column}`.
            By default columns meet states by name, else in order.
        observe: What the columns hold: `"counts"`, `"frequencies"`, the `"total"`, or a JAX
            function `(model, x)`. The default is counts, and frequencies for a model on a simplex.
        schedule: Parameters that follow a column, such as `{"dose": "on_treatment"}`. Each
            value holds until the next.
        dispersion: For the negative binomial, k in the variance mu + mu² / k. By default it is
            estimated.
        level: The confidence level of the intervals.
        optimizer: An optax optimiser for the first stage, in place of Adam. Its steps are
            roughly in the logarithms of the parameters.
        steps: The length of that stage: 10 by default, and 100 with your own optimiser.
        solver: A diffrax solver, or its name. The default is Tsit5, which gives way to an
            implicit solver where the model proves stiff.
        max_steps: The most steps in one solve, besides 100 for each time in the data.

    Returns:
        The fit. Print it to see the table and the notes.

    Raises:
        InputError: The data, the model and the options do not suit each other.
        SolveError: No start gave a finite loss.

    Examples:
        Cells that double every day grow at the rate log 2.

        >>> import pandas as pd
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "cells": [10, 20, 40, 80]})
        >>> model = jg.ODE(lambda t, x, p: p["r"] * x, "cells", {"r": 1.0})
        >>> fit = jg.fit(model, data, starts=4)
        >>> print(f"{fit.model.parameter('r'):.4f}")
        0.6931
    """
    options = Options(
        free=free, fixed=fixed, guess=guess, bounds=bounds, tie=tie, x0=x0, t0=t0,
        columns=columns, observe=observe, schedule=schedule, loss=loss, dispersion=dispersion,
        level=level, solver=solver, max_steps=max_steps,
    )  # fmt: skip
    starts, seed = whole("starts", starts, 1, MAX_STARTS), whole("seed", seed, 0)
    if optimizer is None:
        optimizer, usual_steps = ADAM, _ADAM_STEPS
    else:
        check_optimizer(optimizer)
        usual_steps = _OWN_OPTIMIZER_STEPS
    steps = usual_steps if steps is None else whole("steps", steps, 0)
    problem = FitProblem(model, as_dataset(data), options)
    found = search(problem, starts, seed=seed, optimizer=optimizer, steps=steps)
    result = _summarise(Optimum(problem, found.best.z[0]), found)
    if not result.converged:
        warnings.warn(result.notes[0], stacklevel=3)
    return result


def _summarise(optimum: Optimum, found: SearchResult) -> Fit:
    problem, noise = optimum.problem, optimum.problem.noise
    table, doubts = estimates(optimum, found.ended)
    fitted = fitted_values(optimum)
    as_good = optimum.loss * _SAME_FIT + noise_floor(problem, _MARGIN * FAIR)
    reached = int((found.ended.loss <= as_good).sum())
    slack = _CONVERGED * optimum.loss / problem.count + noise_floor(problem, _MARGIN * TIGHT)
    converged = bool(found.best.gain[0] <= slack or optimum.is_exact)

    notes = []
    if not converged:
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
        flat=flat_directions(optimum),
        notes=notes,
        dispersion=noise.k if isinstance(noise, NegativeBinomial) else None,
        fitted=fitted,
        _basis=Live(optimum),
    )
