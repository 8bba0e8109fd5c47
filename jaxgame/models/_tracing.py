"""What can be learnt about users' code by tracing it: mistakes, use of time, and identity."""

import contextlib
import functools
import hashlib
import os
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.models._fields import state_names
from jaxgame.models._model import Model, has_per_capita, like_state, space_of, timing_of
from jaxgame.models._parameters import with_arrays
from jaxgame.models._space import check_state

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")),
)
_ADVICE: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "Python cannot branch on the state or a parameter (`if`, `and`, `min`, `max`). "
        "Use `jnp.where(condition, a, b)`, `&`, `jnp.minimum` or `jnp.maximum`.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "NumPy cannot take the state or a parameter. Use `jax.numpy` in its place.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "A loop's length or a list's index cannot be a parameter. Use a plain Python integer.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "`math`, `float()` and NumPy arrays cannot take the state or a parameter. "
        "Use `jax.numpy`, and return a list or `jnp.array([...])`.",
    ),
)


@contextlib.contextmanager
def user_code(what: str) -> Iterator[None]:
    """Turn a failure while tracing users' code into an error that names the line and the fix."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        causes = (error, error.__cause__)
        advice = next(
            (text for kind, text in _ADVICE if any(isinstance(c, kind) for c in causes)),
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.300}",
        )
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if not f.filename.startswith((*_LIBRARIES, "<frozen"))]
        place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        line = f":\n    {theirs[-1].line}\n" if theirs and theirs[-1].line else ". "
        raise InputError(f"{what} failed{place}{line}{advice}") from None


def trace(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    """The jaxpr of `function` as it is now. JAX's own cache would miss a changed closure."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.make_jaxpr(lambda a: function(*eqx.combine(a, rest)))(arrays)


def dynamics(t: Array, x: Array, model: Any) -> Any:
    """Everything that moves the state. A model that has more than a field gives `_dynamics`."""
    if hasattr(model, "_dynamics"):
        return model._dynamics(t, x)
    functions = [model.per_capita] * has_per_capita(model)
    if not functions or type(model).vector_field is not Model.vector_field:
        functions.append(model.vector_field)
    return [like_state("The model", function(t, x), x) for function in functions]


def _is_all_ours(model: Any) -> bool:
    """Whether it holds no user's code, and so nothing that can change behind our back."""
    if not (isinstance(model, Model) and type(model).__module__.startswith("jaxgame.")):
        return False
    parts = (
        v for field in vars(model).values() for v in (field if type(field) is tuple else [field])
    )
    return all(eqx.is_array(v) or isinstance(v, str | int | None) or _is_all_ours(v) for v in parts)


def _once_for_ours(function: Callable[[Model], T]) -> Callable[[Model], T]:
    """Remember what `function` finds from the code and structure of each built-in model."""
    known: dict[Any, T] = {}

    @functools.wraps(function)
    def wrapper(model: Model) -> T:
        if not _is_all_ours(model):
            return function(model)
        leaves, structure = jax.tree.flatten(model)
        types = tuple(jax.typeof(a) if eqx.is_array(a) else a for a in leaves)
        if (key := (structure, types, jnp.result_type(float))) not in known:
            known[key] = function(model)
        return known[key]

    return wrapper


@_once_for_ours
def _trace_model(model: Model) -> ClosedJaxpr:
    with user_code("The model"):
        return trace(dynamics, np.zeros(()), np.zeros(len(model.states)), model)


def _inner(params: dict[str, Any]) -> list[Any]:
    values = [v for p in params.values() for v in (p if isinstance(p, tuple) else (p,))]
    return [v for v in values if hasattr(v, "eqns")]


def _check_indices(jaxpr: Any) -> None:
    """JAX clamps an index that is out of range, so `x[2]` of two states would read `x[1]`."""
    written = {}  # An index typed as a number passes through a choice that wraps negative ones.
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], Literal):
            source = next((e for e in jaxpr.eqns if e.outvars[:1] == eqn.invars[:1]), None)
            if source and all(isinstance(v, Literal) for v in source.invars):
                written[eqn.outvars[0]] = eqn.invars[1].val
        if eqn.primitive.name == "dynamic_slice":
            for start, size in zip(eqn.invars[1:], eqn.invars[0].aval.shape, strict=False):
                index = start.val if isinstance(start, Literal) else written.get(start, 0)
                if not -size <= index < size:
                    raise InputError(
                        f"The model reads index {int(index)} of an array of length {size}. "
                        "Indices start at 0."
                    )
        for inner in _inner(eqn.params):
            _check_indices(inner)


def checked(model: Any) -> Model:
    """The model ready for use: parameters as arrays, and its code known to trace.

    Every public function that takes a model calls this first.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as `jg.DensityGame(...)`; got {model!r:.80}. "
            "Wrap a function f(t, x, p) in `jg.ODE`."
        )
    state_names(getattr(model, "states", None))
    space_of(model)
    model = with_arrays(model)
    _check_indices(_trace_model(model))
    return model


def checked_state(model: Model, x: Any, name: str = "x0") -> Array:
    """One state as an array. Its values are checked against the space unless they are traced."""
    states = tuple(model.states)
    if x is None:
        raise InputError(f"Give `{name}`: one number for each of the states {states}.")
    array = floats(name, x)
    if array.shape == () and len(states) == 1:
        array = floats(name, [array])
    if array.shape != (len(states),):
        raise InputError(
            f"`{name}` has shape {array.shape}; give one number for each of the states {states}."
        )
    if hasattr(model, "_as_state"):  # The model takes starts in other units too, such as counts.
        array = model._as_state(array)
    if not is_traced(array):
        check_state(space_of(model), states, name, array)
    return array


def _reached(jaxpr: Any, sources: list[bool]) -> list[bool]:
    """Which outputs depend on the inputs marked in `sources`."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked = {var for var, source in zip(jaxpr.invars, sources, strict=True) if source}

    def flags(variables: Any) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in variables]

    for eqn in jaxpr.eqns:
        inputs = flags(eqn.invars)
        if eqn.primitive.name in ("jit", "pjit"):
            outputs = _reached(eqn.params["jaxpr"], inputs)
        else:
            outputs = [any(inputs)] * len(eqn.outvars)
        marked.update(var for var, hit in zip(eqn.outvars, outputs, strict=True) if hit)
    return flags(jaxpr.outvars)


def depends_on_time(model: Model) -> bool:
    """Whether the model's equations read `t`."""
    jaxpr = _trace_model(model).jaxpr
    return any(_reached(jaxpr, [i == 0 for i in range(len(jaxpr.invars))]))


def closes_over_traced(model: Model) -> bool:
    """Whether the model's code uses a traced value that is none of its parameters."""
    return is_traced(_trace_model(model).consts)


def digest(closed: ClosedJaxpr) -> str:
    """A hash of traced code and of the constants in it."""
    hasher = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(closed)).encode())

    def add_constants(jaxpr: Any) -> None:
        literals = [v for e in jaxpr.eqns for v in e.invars] + list(jaxpr.outvars)
        values = [v.val for v in literals if isinstance(v, Literal)]
        for value in (*getattr(jaxpr, "consts", ()), *values):
            if is_traced(value):  # A closure over a traced value holds for this one call.
                hasher.update(os.urandom(16))
            elif jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
                hasher.update(np.asarray(jax.random.key_data(value)).tobytes())
            else:
                hasher.update(np.asarray(value).tobytes())
        for eqn in jaxpr.eqns:
            for inner in _inner(eqn.params):
                add_constants(inner)

    add_constants(closed)
    return hasher.hexdigest()


@_once_for_ours
def fingerprint(model: Model) -> str:
    """A hash of the model's code and structure, but not of its parameters' values."""
    timing = trace(lambda m: [jnp.nan if v is None else v for v in timing_of(m)], model)
    parts = (type(model).__name__, tuple(model.states), space_of(model), digest(timing))
    return hashlib.sha256(f"{parts}{digest(_trace_model(model))}".encode()).hexdigest()


def model_jit(function: F) -> F:
    """`eqx.filter_jit` for a function whose first argument is a checked model.

    It compiles anew when the model's code or closure has changed, which plain `jit` misses.
    Inside, hand diffrax and optimistix fresh closures, since they keep caches of their own.
    """

    @eqx.filter_jit
    def compiled(_code: str, *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    @functools.wraps(function)
    def wrapper(model: Model, *args: Any, **kwargs: Any) -> Any:
        return compiled(fingerprint(model), model, *args, **kwargs)

    return wrapper  # type: ignore[return-value]
