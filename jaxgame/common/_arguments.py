"""Checks of plain arguments. Each gives the value to use, or an error that names it."""

import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._errors import InputError, unknown

_LARGEST = 2**62


def _number(value: Any) -> Any:
    """A real number as a Python one, and anything else as NaN."""
    if hasattr(value, "item") and np.ndim(value) == 0 and not is_traced(value):
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else np.nan


def whole(name: str, value: Any, low: int = 1, high: int = _LARGEST) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    number = _number(value)
    if not low <= number <= high or number % 1:
        least = f", at least {low}" if low > -_LARGEST else ""
        most = f" and at most {high:,}" if number > high else ""
        raise InputError(f"`{name}` must be a whole number{least}{most}; got {value!r:.80}.")
    return int(number)


def step_limit(name: str, value: Any) -> int:
    """A limit on steps. It is rounded down, so that it may be computed, as in `t1 / dt`."""
    if is_traced(value):
        raise InputError(f"`{name}` must be a plain number, and cannot be traced.")
    number = float(scalar(name, value) if np.isnan(_number(value)) else _number(value))
    if not 1 <= number < np.inf:
        raise InputError(f"`{name}` is {number:g}, but must be at least 1 and finite.")
    return min(int(number), _LARGEST)


class Allowed(Protocol):
    """A set of values, such as a `Range`."""

    def check(self, name: str, value: Any) -> None:
        """Raise `InputError` for a value outside."""


def check_setting(name: str, value: Any, allowed: Allowed) -> Array:
    """One number that may be traced, as an array. It is checked unless it is traced."""
    array = scalar(name, value)
    if not is_traced(array):
        allowed.check(name, array)
    return array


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


def names(option: str, given: Any) -> list[str]:
    """One name or several, as a list."""
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"`{option}` must be a list of names; got {given!r:.80}.")
    return listed


def by_name(option: str, given: Any) -> dict[str, Any]:
    """A mapping from names, or nothing, as a dict."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"`{option}` must be a dict whose keys are names; got {given!r:.80}.")
    return dict(given)


def inside(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """A number strictly between two others."""
    if (number := between(name, value, low, high)) in (low, high):
        raise InputError(f"`{name}` must lie strictly between {low} and {high}; got {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """A choice made by name."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(f"`{name}`", value, choices)
    return value


def flag(name: str, value: Any) -> bool:
    """True or false. Text is refused, since "false" would count as true."""
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"`{name}` must be true or false; got {value!r:.80}.")
    return bool(value)


def indices(what: str, given: Any, known: Iterable[Any]) -> list[int]:
    """Where one name, or each of several, stands among those `known`. None is all of them."""
    choices = [str(name) for name in known]
    one = isinstance(given, str) or not np.iterable(given)
    wanted = [] if given is None else [str(name) for name in ([given] if one else given)]
    for name in wanted:
        if name not in choices:
            raise unknown(what, name, choices)
    return [choices.index(name) for name in wanted or choices]
