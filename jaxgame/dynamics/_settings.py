"""The settings of a solve, which `simulate` and the measures share: their checks and defaults."""

from typing import Any

import diffrax
import numpy as np
from jax import Array

from jaxgame.common._arrays import floats, is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.dynamics._diffeqsolve import SPLIT_SOLVERS
from jaxgame.models._model import Model, has_per_capita, space_of
from jaxgame.models._ranges import NONNEGATIVE, Range
from jaxgame.models._space import kinds

MAX_STEPS = 1_000_000
# The explicit solver is asked after this many steps whether the problem is stiff.
TRIAL_STEPS = 4096


def check_setting(name: str, value: Any, allowed: Range) -> Array:
    """One number, checked unless it is traced."""
    array = scalar(name, value)
    if not is_traced(array):
        allowed.check(name, array)
    return array


def check_tolerances(rtol: Any, atol: Any, dtype: Any) -> tuple[Any, Any]:
    """The tolerances to use: the defaults for this precision, and NaN for an `atol` not given."""
    double = np.dtype(dtype) == np.float64
    allowed = Range(1e-15 if double else 5e-7, 0.1)
    rtol = check_setting("rtol", (1e-8 if double else 1e-5) if rtol is None else rtol, allowed)
    atol = floats("atol", np.nan) if atol is None else check_setting("atol", atol, NONNEGATIVE)
    return rtol, atol


def check_solver(solver: Any, fixed_step: bool = False) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"`solver` must be a diffrax solver, such as `diffrax.Dopri8()`; got {solver!r:.80}."
        )
    if solver is not None and not isinstance(solver, SPLIT_SOLVERS):
        if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
            raise InputError(
                f"{type(solver).__name__} is for stochastic or second-order equations. "
                "Give a solver of ordinary ones, such as `diffrax.Dopri8()`."
            )
        if type(solver) is diffrax.HalfSolver and hasattr(solver.solver, "root_finder"):
            raise InputError("diffrax cannot halve an implicit solver. Give that solver itself.")
    if not (solver is None or fixed_step or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        raise InputError(
            f"{type(solver).__name__} does not estimate its error. "
            "Wrap it in `diffrax.HalfSolver`, or give `simulate` a fixed step `dt`."
        )


def check_generations(name: str, value: Any) -> None:
    if not is_traced(value) and np.any(np.asarray(value) % 1):
        raise InputError(f"A map's time counts generations, so `{name}` must be whole.")


RETRIED_PLAIN = (Status.STEP_TOO_SMALL, Status.LEFT_SPACE, Status.NOT_FINITE)


def needs_plain_retry(flow: Model) -> bool:
    """Whether a bounded state might reach zero in finite time, or be fed when very rare."""
    return not has_per_capita(flow) and bool((kinds(space_of(flow)) != "real").any())
