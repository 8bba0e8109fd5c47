"""Turn what users type into float arrays, with errors that name the argument."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.models._errors import InputError


def is_traced(tree: Any) -> bool:
    """Whether any value is abstract (under `jit`, `vmap` or `grad`), so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def floats(name: str, value: Any) -> Array:
    """`value` as an array of JAX's default float type."""
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and None in array):
            raise TypeError
        with jax.ensure_compile_time_eval():
            return jax.device_put(array.astype(jnp.result_type(float)))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"`{name}` must be real numbers, in rows of equal length; got {value!r:.80}."
        ) from None


def scalar(name: str, value: Any) -> Array:
    """One number."""
    array = floats(name, value)
    if array.ndim:
        raise InputError(
            f"`{name}` must be one number, but has shape {array.shape}. "
            "To try several values, make it an axis of a sweep."
        )
    return array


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
