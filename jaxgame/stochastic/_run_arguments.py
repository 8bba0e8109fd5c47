"""The arguments that the stochastic functions share, and their limits."""

from typing import Any, TypeVar

import numpy as np

from jaxgame.common._arguments import between, whole
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.models._checks import checked
from jaxgame.models._jump import LARGEST_COUNT, JumpModel, checked_jumps
from jaxgame.models._model import Model
from jaxgame.models._parameters import check_parameters

M = TypeVar("M", bound=Model)

# With a tolerance above this, an "exact" answer need not have one right digit.
_LOOSEST = 0.1


def concrete(model: Any, function: str) -> JumpModel:
    """`checked_jumps`, for a function that decides what to do from the parameters' values."""
    return _not_traced(checked_jumps(model), function)


def concrete_chance(model: Any, function: str) -> Model:
    """The same for any model with chance. `process_of` refuses one without."""
    model = checked(model, chance=True)
    check_parameters(model)
    return _not_traced(model, function)


def _not_traced(model: M, function: str) -> M:
    if is_traced(model):
        raise InputError(
            f"`jg.{function}` cannot run under `jit`, `vmap` or `grad`. "
            "Call it plainly, or use `jg.sweep` for many parameter values."
        )
    return model


def checked_rtol(rtol: Any) -> float:
    """A relative tolerance that rounding in the elimination leaves within reach."""
    return between("rtol", rtol, 1e-12, _LOOSEST)


def checked_atol(atol: Any) -> float:
    """A probability that may be lost. It can be tiny, since nothing is found by subtraction."""
    return between("atol", atol, 1e-200, _LOOSEST)


def times(name: str, value: Any, end: float = np.inf) -> np.ndarray:
    """Ascending times from 0 to `end`."""
    ts = np.atleast_1d(np.asarray(floats(name, value)))
    if ts.ndim != 1 or not ts.size or not np.isfinite(ts).all() or (np.diff(ts) < 0).any():
        raise InputError(f"`{name}` must be finite times in ascending order; got {value!r:.80}.")
    if ts[0] < 0 or ts[-1] > end * (1 + 1e-12):
        span = "at 0 or later" if end == np.inf else f"between 0 and `t1`, which is {end:g}"
        raise InputError(f"`{name}` goes from {ts[0]:g} to {ts[-1]:g}, but must lie {span}.")
    return ts


def checked_seed(seed: Any) -> int:
    """A seed that fits 64 bits."""
    return whole("seed", seed, 0, 2**64 - 1)


def checked_cap(max_count: Any) -> float | None:
    """A cap below which counts stay exact."""
    return None if max_count is None else between("max_count", max_count, 1, LARGEST_COUNT)
