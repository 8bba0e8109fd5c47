"""`fit`: estimate a model's parameters from time series."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

import optax
import pandas as pd
import xarray as xr
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import whole
from jaxgame.common._blas import one_blas_thread
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, State, States
from jaxgame.data._options import Reading
from jaxgame.dynamics._solvers import SolverLike
from jaxgame.fitting._conditions import apart, sharing, together
from jaxgame.fitting._fits import Fits, listed
from jaxgame.fitting._multistart import ADAM, check_optimizer, search_all
from jaxgame.fitting._reading import read_for_fit, with_replicates
from jaxgame.fitting._result import Fit
from jaxgame.fitting._selection import selected
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._series import as_dataset
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._model import Model

MAX_STARTS = 10_000
# Adam only moves the starts toward a basin, while an optimiser that the user chose is expected to
# do much of the work.
_ADAM_STEPS, _OWN_OPTIMIZER_STEPS = 10, 100


# For type checkers: the result is `Fits` just when `by` is given.
@overload
def fit(model: Any, data: Any, *args: Any, by: None = None, **options: Any) -> Fit: ...
@overload
def fit(model: Any, data: Any, *args: Any, by: str | Sequence[str], **options: Any) -> Fits: ...


@fork_guard  # type: ignore[misc]
def fit(
    model: Model | Callable[..., Model],
    data: xr.Dataset | pd.DataFrame | str | os.PathLike[str],
    free: str | Sequence[str] | None = None,
    starts: int = 64,
    loss: str = "squares",
    seed: int = 0,
    *,
    by: str | Sequence[str] | None = None,
    shared: str | Sequence[str] | None = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    fixed: Mapping[str, Numbers | None] | Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    tie: Mapping[str, str] | None = None,
    guess: Mapping[str, Numbers] | None = None,
    x0: State | States | Callable[[Model], State] | None = None,
    t0: float | None = None,
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | None = None,
    observe: str | Callable[[Model, Float[Array, " state"]], Numbers] | None = None,
    schedule: Mapping[str, str] | None = None,
    blank: bool | Numbers = False,
    scale: bool | Numbers = False,
    detection_limit: float | Mapping[str, float] | None = None,
    dispersion: float | None = None,
    level: float = 0.95,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    solver: SolverLike | None = None,
    max_steps: int = 100_000,
) -> Fit | Fits:
    """Fit a model to one or more time series, and say what the data determine.

    All series share the parameters, unless `by` tells them apart. Each starts from its own first
    row, which is then not a residual, unless `x0` is given or free. Where that row cannot be a
    start, as with a zero that could never grow, the start is estimated and a note says so. The
    model is solved as `simulate` solves it, so it may have rare types or events, be stiff, or be a
    map.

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
        by: Labels of the series, such as `"well"`. Each of their values gets a fit of its own, and
            one that fails harms no other.
        shared: With `by`, the parameters that are the same in every condition. All are then
            fitted together, with noise of one size.
        where: The rows to fit: tests such as `["hour <= 116", "well != A1, H12"]`, or the wanted
            values by column, such as `{"treatment": "drug"}`.
        fixed: Names to hold, or names with the values at which to hold them.
        bounds: `(low, high)` by name, with None for no limit. The model's ranges hold too.
        tie: Parameters that equal others, such as `{"r2": "r1"}`.
        guess: First guesses by name, in place of the model's values.
        x0: The start: one state, a row for each series, or a function of the model.
            Where the start is free, this is its guess.
        t0: The time of the start. The default is each series' first time.
        columns: The columns to fit, in the order of the states or as `{state: column}`.
            By default columns meet states by name, else in order. Several for one state, as in
            `{"n": ["B1", "B2"]}`, are replicates.
        observe: What the columns hold: `"counts"`, `"frequencies"`, the `"total"`, or a JAX
            function `(model, x)`. The default is counts, and frequencies for a model on a simplex.
        schedule: Parameters that follow a column, such as `{"dose": "on_treatment"}`. Each
            value holds until the next.
        blank: What the instrument adds to each value: True to estimate it, or its value. Each
            column has its own.
        scale: Likewise, the factor from the model's units to the instrument's.
        detection_limit: A value at or under this counts only as no more than it. One number, or
            one for each column by name. Cells such as "<0.1" need no option.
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
        The fit, or with `by` one for each condition. Print it to see the table and the notes.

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
        level=level, solver=solver, max_steps=max_steps, blank=blank, scale=scale,
        detection_limit=detection_limit, shared=shared,
    )  # fmt: skip
    starts, seed = whole("starts", starts, 1, MAX_STARTS), whole("seed", seed, 0)
    if optimizer is None:
        optimizer, usual_steps = ADAM, _ADAM_STEPS
    else:
        check_optimizer(optimizer)
        usual_steps = _OWN_OPTIMIZER_STEPS
    steps = usual_steps if steps is None else whole("steps", steps, 0)
    search = functools.partial(
        search_all, starts=starts, seed=seed, optimizer=optimizer, steps=steps
    )
    if shared is not None and by is None:
        raise InputError("`shared` needs `by=`, the label of the conditions that share them.")
    if not isinstance(data, xr.Dataset | xr.DataArray):
        data = read_for_fit(data, Reading(), model, by=by, columns=columns, schedule=schedule)
    dataset, options = with_replicates(model, as_dataset(data), options)
    if where is not None:
        dataset = selected(dataset, where, list(options.schedule.values()))
    result: Fit | Fits
    with one_blas_thread():
        if by is None:
            result = together(model, dataset, options, search)
        else:
            result = (apart if shared is None else sharing)(model, dataset, options, search, by)
    if not result.converged:
        warnings.warn(_trouble(result), stacklevel=3)
    return result


def _trouble(result: Fit | Fits) -> str:
    if isinstance(result, Fit):
        return result.notes[0]
    if result.joint is not None:
        return result.joint.notes[0]
    unsettled = [key for key, one in result.items() if not one.converged]
    kinds = {"failed; see `failed`": list(result.failed), "did not converge": unsettled}
    return " ".join(
        f"The fits of {listed(list(map(str, keys)))} {what}."
        for what, keys in kinds.items()
        if keys
    )
