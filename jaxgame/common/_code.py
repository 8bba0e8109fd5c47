"""What tells one piece of traced code from another, in a store and in this process."""

import dataclasses
import hashlib
import os
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arrays import is_traced
from jaxgame.common._jaxpr import (
    ClosedJaxpr,
    callbacks,
    constants,
    has_derivative_rules,
    jaxpr_as_fun,
    shows_everything,
    text,
    trace,
)

# The metadata of a model's field that holds a user's function, if `fingerprint` traces all that the
# function does. No kernel is kept on disk for a model with a function in any other field.
IN_FINGERPRINT = {"in_fingerprint": True}


def digest(closed: ClosedJaxpr) -> str:
    """A hash of traced code and of the constants in it, which is the same in every process."""
    hasher = hashlib.sha256(text(closed).encode())
    for value in constants(closed):
        if is_traced(value):  # A closure over a traced value holds for this one call.
            hasher.update(os.urandom(16))
        elif jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
            hasher.update(np.asarray(jax.random.key_data(value)).tobytes())
        else:
            hasher.update(np.asarray(value).tobytes())
    return hasher.hexdigest()


@dataclasses.dataclass(frozen=True)
class Code:
    """A key for compiled code. Beside the `digest` it has what a jaxpr's text leaves out."""

    digest: str
    rules: object
    """A hash of the derivative if a `custom_jvp` rule goes into it, and otherwise empty text."""
    callbacks: tuple[int, ...]
    held: tuple[Any, ...] = dataclasses.field(compare=False)
    """What `callbacks` are the addresses of, so that nothing else can come to have them."""
    whole: bool = dataclasses.field(default=False, compare=False)
    """Whether the `digest` alone tells the code, even to another process."""


def code_of(closed: ClosedJaxpr, *, differentiated: bool = True) -> Code:
    """The key of a jaxpr. Rules for derivatives count unless it will never be `differentiated`."""
    custom = differentiated and has_derivative_rules(closed)
    held = tuple(part for function in callbacks(closed) for part in _identity(function))
    rules = _rules(closed) if custom else ""
    return Code(digest(closed), rules, tuple(map(id, held)), held, shows_everything(closed))


def _identity(function: Callable[..., Any]) -> tuple[Any, ...]:
    """What identifies a callback's Python function, though each trace may make it anew."""
    # With no closure and no defaults, its code and its module say all that it can do.
    if isinstance(function, types.FunctionType) and not (
        function.__closure__ or function.__defaults__ or function.__kwdefaults__
    ):
        return function.__code__, function.__globals__
    return (function,)


def _rules(closed: ClosedJaxpr) -> object:
    """A hash of the derivative, in which the rules are written out."""

    def derivative(inputs: list[Any]) -> Any:
        moving, fixed = eqx.partition(inputs, eqx.is_inexact_array)
        return jax.jvp(lambda m: jaxpr_as_fun(closed)(*eqx.combine(m, fixed)), (moving,), (moving,))

    try:
        return digest(trace(derivative, [np.zeros(a.shape, a.dtype) for a in closed.in_avals]))
    except Exception:  # Some part has no derivative. A key that never recurs is safe.
        return object()
