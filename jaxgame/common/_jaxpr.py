"""Every use, outside `lanes/`, of a part of JAX that may change without notice.

Most of them read a jaxpr, JAX's record of the operations in a traced function. JAX promises
neither the names of its primitives nor the patterns that they come in, and a reader whose pattern
has gone finds nothing and raises nothing. So each function here has a test in
`tests/common/test_jaxpr.py` that then fails, and ruff keeps these interfaces out of other files.
"""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Literal
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun

# The primitive of a call to a jitted function, which JAX has known by both names.
_JIT_CALLS = ("jit", "pjit")


def is_tracer(value: object) -> bool:
    """Whether the value is JAX's stand-in for an array under `jit`, `vmap` or `grad`."""
    return isinstance(value, jax.core.Tracer)


def is_being_compiled() -> bool:
    """Whether this runs under `jit`, which records even operations on constants."""
    return is_tracer(jnp.zeros(()) + 1)


def eagerly() -> contextlib.AbstractContextManager[Any]:
    """A block in which operations on concrete arrays give concrete arrays, even under `jit`."""
    return jax.core.eval_context()


def when_jax_compiles(note: Callable[[float], None]) -> None:
    """From now on, call `note` with the seconds of each stage of tracing and compiling."""

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            note(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)


def trace(function: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    """The jaxpr of `function` as it is now. JAX's own cache would miss a changed closure."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return jax.make_jaxpr(lambda a: function(*eqx.combine(a, rest)))(arrays)


def with_constants(closed: ClosedJaxpr, constants: Sequence[Array]) -> list[Array]:
    """The outputs of a traced function of no arguments, with other values in its closure."""
    return jax.core.eval_jaxpr(closed.jaxpr, constants)


def nested(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr, and then each one inside it: called functions, branches and loops' bodies."""
    yield jaxpr
    for eqn in jaxpr.eqns:
        for param in eqn.params.values():
            for value in param if isinstance(param, tuple) else (param,):
                if hasattr(value, "eqns"):
                    yield from nested(value)


def equations(jaxpr: Any) -> list[Any]:
    """Its equations at every depth."""
    return [eqn for part in nested(jaxpr) for eqn in part.eqns]


def text(closed: ClosedJaxpr) -> str:
    """The operations as text that is the same in every process, without arrays' values."""
    return re.sub(r" at 0x[0-9a-f]+", "", str(closed))


def constants(closed: ClosedJaxpr) -> Iterator[Any]:
    """The numbers written in the code and the arrays that it closes over, at every depth."""
    for jaxpr in nested(closed):
        yield from getattr(jaxpr, "consts", ())
        variables = [v for eqn in jaxpr.eqns for v in eqn.invars] + list(jaxpr.outvars)
        yield from (v.val for v in variables if isinstance(v, Literal))


def has_derivative_rules(closed: ClosedJaxpr) -> bool:
    """Whether it calls a `jax.custom_jvp` function, whose rule does not show in its `text`."""
    return any(eqn.primitive.name.startswith("custom_jvp") for eqn in equations(closed))


def has_loops(closed: ClosedJaxpr) -> bool:
    """Whether it holds a `while_loop`, a `fori_loop` or a `scan`."""
    return any(eqn.primitive.name in ("while", "scan") for eqn in equations(closed))


def callbacks(closed: ClosedJaxpr) -> list[Callable[..., Any]]:
    """The Python functions that it calls as it runs, less those by which equinox raises errors."""
    wrappers = [eqn.params["callback"] for eqn in equations(closed) if "callback" in eqn.params]
    functions = [getattr(wrapper, "callback_func", wrapper) for wrapper in wrappers]
    return [f for f in functions if getattr(f, "__module__", "") != "equinox._errors"]


def written_indices(closed: ClosedJaxpr) -> Iterator[tuple[int, int]]:
    """Indices that are typed as numbers, each with the length of the axis that it reads.

    An index that JAX knows to be in range becomes a plain slice, and is not listed.
    """
    for jaxpr in nested(closed):
        # JAX wraps a negative index round by `select_n(index < 0, index, index + length)`.
        comparisons, wrapped = set(), {}
        for eqn in jaxpr.eqns:
            if eqn.outvars and all(isinstance(v, Literal) for v in eqn.invars):
                comparisons.add(eqn.outvars[0])
            if eqn.primitive.name == "select_n":
                which, index = eqn.invars[:2]
                is_wrap = not isinstance(which, Literal) and which in comparisons
                if is_wrap and isinstance(index, Literal):
                    wrapped[eqn.outvars[0]] = index.val
            elif eqn.primitive.name == "dynamic_slice":
                array, *starts = eqn.invars
                for start, length in zip(starts, array.aval.shape, strict=False):
                    index = start.val if isinstance(start, Literal) else wrapped.get(start)
                    if index is not None:
                        yield int(index), length


def outputs_that_read(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs are computed from the marked inputs.

    It follows values through calls of jitted functions. Any other operation is taken to pass all
    of its inputs to all of its outputs, so the answer errs towards True.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked = {var for var, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

    def marks(variables: Any) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in variables]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _JIT_CALLS:
            outputs = outputs_that_read(eqn.params["jaxpr"], marks(eqn.invars))
        else:
            outputs = [any(marks(eqn.invars))] * len(eqn.outvars)
        marked.update(var for var, mark in zip(eqn.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)
