"""Parts from which models are declared: checked arrays, the states' names and aliases."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError


def arguments_of(thing: Any) -> dict[str, Any]:
    """Its constructor's arguments: the attributes of those names, or as `__arguments__` says."""
    own = thing.__arguments__() if hasattr(thing, "__arguments__") else {}
    names = list(inspect.signature(type(thing).__init__).parameters)[1:]
    return {name: own[name] if name in own else getattr(thing, name, None) for name in names}


def square(name: str, value: Any) -> Array:
    """A matrix with one row and one column for each type."""
    array = floats(name, value)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(
            f"`{name}` has shape {array.shape}; give a square matrix, "
            "with one row and one column for each type."
        )
    return array


def per_type(name: str, value: Any, n: int) -> Array:
    """A vector with an entry for each of `n` types; one number serves for all."""
    array = floats(name, value)
    if array.shape not in ((), (n,)):
        raise InputError(
            f"`{name}` has shape {array.shape}; give {n} numbers, one for each type, "
            "or one number for all."
        )
    return array if array.ndim else floats(name, [array] * n)


def state_names(states: Sequence[str] | None, n: int | None = None) -> tuple[str, ...]:
    """The user's names for the states, or `x1`, `x2`, ... for `n` of them."""
    if states is None and n is not None:
        return tuple(f"x{i + 1}" for i in range(n))
    names = (states,) if isinstance(states, str) else states
    names = tuple(names) if names is not None and np.iterable(names) else ()
    if not names or not all(isinstance(s, str) and s for s in names):
        raise InputError(f"`states` must be names, such as ('x', 'y'); got {states!r:.80}.")
    if len(set(names)) != len(names):
        raise InputError(f"`states` repeats a name: {names}. Give each state its own.")
    if n is not None and len(names) != n:
        raise InputError(f"`states` has {len(names)} names for {n} types; give one for each.")
    return tuple(str(s) for s in names)


def payoff_aliases(n: int, name: str = "payoff") -> dict[str, str]:
    """`a b c d` for the entries of a two-strategy game, row by row."""
    entries = {"a": "0,0", "b": "0,1", "c": "1,0", "d": "1,1"} if n == 2 else {}
    return {alias: f"{name}[{index}]" for alias, index in entries.items()}


def numbered_aliases(prefix: str, name: str, n: int) -> dict[str, str]:
    """`r1`, `r2`, ... for the entries of a vector."""
    return {f"{prefix}{i + 1}": f"{name}[{i}]" for i in range(n)}
