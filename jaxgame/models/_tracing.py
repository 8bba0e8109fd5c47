"""What tracing a model tells: whether it reads the time, and whether its code has changed."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arrays import is_traced
from jaxgame.common._code import Code, code_of, digest
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import ClosedJaxpr, outputs_that_read, trace
from jaxgame.common._user_code import user_code
from jaxgame.models._declarations import (
    declared,
)
from jaxgame.models._game import Game
from jaxgame.models._model import Model, like_state, size_of, space_of, timing_of
from jaxgame.models._parameters import meets_constraints
from jaxgame.models._traits import defining_values

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_PLAIN = str | bytes | int | None

_held: contextvars.ContextVar[tuple[Model, ClosedJaxpr] | None] = contextvars.ContextVar(
    "held", default=None
)


def dynamics(t: Array, x: Array, model: Any) -> Any:
    """Everything that moves the state, checked. Its trace is the model's code."""
    traits = declared(model)
    if traits.refusal:
        raise InputError(traits.refusal)
    if traits.diffusion is not None:
        return _equations(t, x, model), traits.diffusion()
    return _equations(t, x, model)


def _equations(t: Array, x: Array, model: Any) -> Any:
    traits = declared(model)
    if traits.equations is not None or traits.next_state is not None:
        return defining_values(model, t, x)
    # Some tools read the per-capita rates and others the field, so a class's own of each counts.
    functions = [model.per_capita] if traits.per_capita else []
    if not functions or type(model).vector_field is not Model.vector_field:
        functions.append(model.vector_field)
    return [like_state("The model", function(t, x), x) for function in functions]


def is_built_in(model: Any) -> bool:
    """Whether it holds no user's code, and so nothing that can change behind our back."""
    if not (isinstance(model, Model | Game) and type(model).__module__.startswith("jaxgame.")):
        return False
    fields = vars(model).values()
    parts = (v for field in fields for v in (field if isinstance(field, tuple) else [field]))
    return all(eqx.is_array(v) or isinstance(v, _PLAIN) or is_built_in(v) for v in parts)


def _once_if_built_in(function: Callable[[Model], T]) -> Callable[[Model], T]:
    """Remember what `function` finds from the code and structure of each built-in model."""
    known: dict[Any, T] = {}

    @functools.wraps(function)
    def wrapper(model: Model) -> T:
        if not is_built_in(model):
            return function(model)
        leaves, structure = jax.tree.flatten(model)
        types = tuple(jax.typeof(a) if eqx.is_array(a) else a for a in leaves)
        if (key := (structure, types, jnp.result_type(float))) not in known:
            known[key] = function(model)
        return known[key]

    return wrapper


@_once_if_built_in
def traced_model(model: Model) -> ClosedJaxpr:
    """The trace of `dynamics`, whose inputs are the time, the state and the parameters."""
    if (held := _held.get()) and held[0] is model:
        return held[1]
    with user_code("The model"):
        return trace(dynamics, np.zeros(()), np.zeros(size_of(model)), model)


@contextlib.contextmanager
def traced_once(model: Model) -> Iterator[None]:
    """A block within which the user cannot change this model's code, so one trace serves all."""
    token = _held.set((model, traced_model(model)))
    try:
        yield
    finally:
        _held.reset(token)


def depends_on_time(model: Model) -> bool:
    """Whether the model's equations read `t`."""
    closed = traced_model(model)
    time_alone = [position == 0 for position in range(len(closed.in_avals))]
    return any(outputs_that_read(closed, time_alone))


def closes_over_traced(model: Model) -> bool:
    """Whether the model's code uses a traced value that is none of its parameters."""
    return is_traced(traced_model(model).consts)


@_once_if_built_in
def fingerprint(model: Model) -> Code:
    """A key for the model's code and structure, but not of its parameters' values."""
    timing = trace(lambda m: [jnp.nan if v is None else v for v in timing_of(m)], model)
    # Stores record the hash of this text, so a model that declares nothing adds nothing to it.
    parts: tuple[Any, ...] = (
        type(model).__name__,
        tuple(model.states),
        space_of(model),
        digest(timing),
    )
    if claims := declared(model).claims:
        parts += (claims, digest(trace(meets_constraints, model)))
    code = code_of(traced_model(model))
    whole = hashlib.sha256(f"{parts}{code.digest}".encode()).hexdigest()
    return dataclasses.replace(code, digest=whole)


def model_jit(function: F) -> F:
    """`eqx.filter_jit` for a function whose first argument is a checked model.

    It compiles anew when the model's code or closure has changed, which plain `jit` misses.
    Inside, hand diffrax and optimistix fresh closures, since they keep caches of their own.
    """

    @eqx.filter_jit
    def compiled(_code: Code, *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    @functools.wraps(function)
    def wrapper(model: Model, *args: Any, **kwargs: Any) -> Any:
        return compiled(fingerprint(model), model, *args, **kwargs)

    return wrapper  # type: ignore[return-value]
