"""What tells one piece of traced code from another, in a store and in this process."""

import dataclasses
import hashlib
import os
import re
import types
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxgame.common._arrays import is_traced


def trace(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    """The jaxpr of `function` as it is now. JAX's own cache would miss a changed closure."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.make_jaxpr(lambda a: function(*eqx.combine(a, rest)))(arrays)


def nested(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr, and then each one inside it."""
    yield jaxpr
    for eqn in jaxpr.eqns:
        for param in eqn.params.values():
            for value in param if isinstance(param, tuple) else (param,):
                if hasattr(value, "eqns"):
                    yield from nested(value)


def equations(jaxpr: Any) -> list[Any]:
    """Its equations at every depth."""
    return [eqn for part in nested(jaxpr) for eqn in part.eqns]


def digest(closed: ClosedJaxpr) -> str:
    """A hash of traced code and of the constants in it, which is the same in every process."""
    hasher = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(closed)).encode())
    for jaxpr in nested(closed):
        variables = [v for e in jaxpr.eqns for v in e.invars] + list(jaxpr.outvars)
        literals = [v.val for v in variables if isinstance(v, Literal)]
        for value in (*getattr(jaxpr, "consts", ()), *literals):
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


def code_of(closed: ClosedJaxpr, *, differentiated: bool = True) -> Code:
    """The key of a jaxpr. Rules for derivatives count unless it will never be `differentiated`."""
    every = equations(closed)
    custom = differentiated and any(e.primitive.name.startswith("custom_jvp") for e in every)
    held = tuple(part for e in every if "callback" in e.params for part in _called(e))
    return Code(digest(closed), _rules(closed) if custom else "", tuple(map(id, held)), held)


def _called(eqn: Any) -> tuple[Any, ...]:
    """What identifies a callback's Python function, though each trace may make it anew."""
    function = getattr(eqn.params["callback"], "callback_func", eqn.params["callback"])
    if getattr(function, "__module__", "") == "equinox._errors":
        return ()
    if isinstance(function, types.FunctionType) and not (
        function.__closure__ or function.__defaults__ or function.__kwdefaults__
    ):
        return function.__code__, function.__globals__
    return (function,)


def _rules(closed: ClosedJaxpr) -> object:
    def derivative(inputs: list[Any]) -> Any:
        moving, fixed = eqx.partition(inputs, eqx.is_inexact_array)
        return jax.jvp(lambda m: jaxpr_as_fun(closed)(*eqx.combine(m, fixed)), (moving,), (moving,))

    try:
        return digest(trace(derivative, [np.zeros(a.shape, a.dtype) for a in closed.in_avals]))
    except Exception:  # Some part has no derivative. A key that never recurs is safe.
        return object()
