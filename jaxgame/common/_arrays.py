"""Turn what users type into float arrays, and tell values that can be checked from traced ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import is_being_compiled, is_tracer
from jaxgame.common._placement import on_host


def is_traced(tree: Any) -> bool:
    """Whether any value is abstract (under `jit`, `vmap` or `grad`), so cannot be checked."""
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def floats(name: str, value: Any) -> Array:
    """`value` as an array of JAX's default float type."""
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or (array.dtype.kind == "O" and None in array):
            raise TypeError
        # Under `jit` a constant stays concrete, so that its value can still be checked.
        with jax.ensure_compile_time_eval(), on_host():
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


def is_transformed(*values: Any) -> bool:
    """Whether any value is traced, or this runs under `jit` with none that is."""
    return is_traced(values) or is_being_compiled()


def require_float64(what: str) -> None:
    """Refuse work that float32 has too few digits for."""
    if jnp.result_type(float) != np.float64:
        raise InputError(f"{what} needs float64. Unset JAX_ENABLE_X64, or set it to 1.")
