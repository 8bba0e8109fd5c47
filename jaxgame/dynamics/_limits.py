"""Checks of the arguments that the stochastic functions share."""

import numbers
from typing import Any

import numpy as np

from jaxgame.models._arrays import floats, is_traced
from jaxgame.models._errors import InputError
from jaxgame.models._jump import JumpModel, checked_jumps


def concrete(model: Any, function: str) -> JumpModel:
    """`checked_jumps`, for a function that decides what to do from the parameters' values."""
    model = checked_jumps(model)
    if is_traced(model):
        raise InputError(
            f"`jg.{function}` cannot run under `jit`, `vmap` or `grad`. "
            "Call it plainly, or use `jg.sweep` for many parameter values."
        )
    return model


def _number(value: Any) -> Any:
    """A real number as a Python one, and anything else as NaN."""
    if hasattr(value, "item") and np.ndim(value) == 0 and not is_traced(value):
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else np.nan


def whole(name: str, value: Any, low: int = 1, high: int = 2**62) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    number = _number(value)
    if not low <= number <= high or number % 1:
        limit = f" and at most {high:.3g}" if number > high else ""
        raise InputError(
            f"`{name}` must be a whole number, at least {low}{limit}; got {value!r:.80}."
        )
    return int(number)


def between(name: str, value: Any, low: float, high: float) -> float:
    """A number from `low` to `high`."""
    number = _number(value)
    if not low <= number <= high:
        raise InputError(f"`{name}` must be a number from {low:g} to {high:g}; got {value!r:.80}.")
    return float(number)


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    number = _number(value)
    if not 0 < number < np.inf:
        raise InputError(f"`{name}` must be a finite number above 0; got {value!r:.80}.")
    return float(number)


def tolerance(name: str, value: Any) -> float:
    """A tolerance that rounding leaves within reach."""
    return between(name, value, 1e-12 if name == "rtol" else 1e-200, 0.1)


def times(name: str, value: Any, end: float = np.inf) -> np.ndarray:
    """Ascending times from 0 to `end`."""
    ts = np.atleast_1d(np.asarray(floats(name, value)))
    if ts.ndim != 1 or not ts.size or not np.isfinite(ts).all() or (np.diff(ts) < 0).any():
        raise InputError(f"`{name}` must be finite times in ascending order; got {value!r:.80}.")
    if ts[0] < 0 or ts[-1] > end * (1 + 1e-12):
        span = "at 0 or later" if end == np.inf else f"between 0 and `t1`, which is {end:g}"
        raise InputError(f"`{name}` goes from {ts[0]:g} to {ts[-1]:g}, but must lie {span}.")
    return ts
