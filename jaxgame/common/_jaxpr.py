"""Every use, outside `lanes/`, of a part of JAX that may change without notice.

Most of them read a jaxpr, JAX's record of the operations in a traced function. JAX promises
neither the names of its primitives nor the patterns that they come in, and a reader whose pattern
has gone finds nothing and raises nothing. So each function here has a test in
`tests/common/test_jaxpr.py` that then fails, and ruff keeps these interfaces out of other files.
"""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Literal
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun

# The primitive of a call to a jitted function, which JAX has known by both names.
_JIT_CALLS = ("jit", "pjit")
# How the names begin of the primitives that hold Python functions.
_HIDE_CODE = ("custom_", "call_hi_primitive", "composite")
# The most turns of a loop that `listing` writes out.
_MOST_TURNS = 256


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


FOR_A_KEY = contextvars.ContextVar("for_a_key", default=False)
"""Whether a `repr` is going into `text`, as a model's does if a callback holds it in a `partial`.
Stores record a hash of that text, so it must not follow changes in how models print for people."""


def text(closed: ClosedJaxpr) -> str:
    """The operations as text that is the same in every process, without arrays' values."""
    token = FOR_A_KEY.set(True)
    try:
        return re.sub(r" at 0x[0-9a-f]+", "", str(closed))
    finally:
        FOR_A_KEY.reset(token)


def constants(closed: ClosedJaxpr) -> Iterator[Any]:
    """The numbers written in the code and the arrays that it closes over, at every depth."""
    for jaxpr in nested(closed):
        yield from getattr(jaxpr, "consts", ())
        variables = [v for eqn in jaxpr.eqns for v in eqn.invars] + list(jaxpr.outvars)
        yield from (v.val for v in variables if isinstance(v, Literal))


def has_derivative_rules(closed: ClosedJaxpr) -> bool:
    """Whether it calls a `jax.custom_jvp` function, whose rule does not show in its `text`."""
    return any(eqn.primitive.name.startswith("custom_jvp") for eqn in equations(closed))


def shows_everything(closed: ClosedJaxpr) -> bool:
    """Whether its `text` and `constants` are sure to fix every other trace of the same function.

    They do not show a callback or a rule for a derivative. And JAX remembers its trace of a user's
    jitted function, branch or loop, so that may be older than a trace with other types would be.
    """
    _, *inner = nested(closed)
    files = [getattr(part, "jaxpr", part).debug_info.func_filename or "" for part in inner]
    names = {eqn.primitive.name for eqn in equations(closed)} - {"custom_linear_solve"}
    return (
        all(file.startswith(tuple(jax.__path__)) for file in files)
        and not any(name.startswith(_HIDE_CODE) for name in names)
        and not any("callback" in eqn.params for eqn in equations(closed))
        and not any(map(is_tracer, constants(closed)))
    )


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


class Operation(NamedTuple):
    """One line of a `Listing`. Values are known by their numbers."""

    name: str
    """The primitive's, or the function's if it is a call that was left whole."""
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: dict[str, Any]
    apply: Callable[..., list[Array]]
    equation: Any
    """JAX's own record of it, for `lanes/`."""


class Listing(NamedTuple):
    """A traced function as straight-line code. Its inputs are the first values."""

    operations: list[Operation]
    constants: dict[int, Any]
    types: list[Any]
    """The shape and dtype of each value."""
    outputs: list[int]


def with_traced_closure_as_inputs(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Array]]:
    """The function with the traced values that it closes over as last inputs, and those values."""
    places = [i for i, value in enumerate(closed.consts) if is_tracer(value)]
    if not places:
        return closed, []

    def function(arguments: list[Array], traced: list[Array]) -> list[Array]:
        new = dict(zip(places, traced, strict=True))
        consts = [new.get(*pair) for pair in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *arguments)

    traced = [closed.consts[i] for i in places]
    return jax.make_jaxpr(function)(_types(closed.in_avals), traced), traced


def reads_floats_with(jaxpr: Any, names: Sequence[str]) -> bool:
    """Whether it may apply one of these operations to floats, at any depth.

    A conversion counts only if it gives integers.
    """

    def counts(eqn: Any) -> bool:
        name = _name(eqn)
        if name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind not in "iu":
            return False
        floats = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in eqn.invars)
        return floats and (name in names or name == "call_hi_primitive")

    return any(map(counts, equations(jaxpr)))


def listing(closed: ClosedJaxpr, wanted: Sequence[str]) -> Listing:
    """The function in one list, with no operation twice and none that the outputs do not need.

    Calls are written out, and so are the branches and short loops that hold a `wanted` operation.
    A function with its own rule for derivatives stays whole, as does a `while_loop`.
    """
    flat = jax.make_jaxpr(lambda args: _written_out(closed, args, wanted))(_types(closed.in_avals))
    types: list[Any] = []
    constants: dict[int, Any] = {}
    numbers: dict[Any, int] = {}

    def number(var: Any) -> int:
        key = (var.aval, repr(var.val)) if isinstance(var, Literal) else var
        if key not in numbers:
            numbers[key] = len(types)
            types.append(var.aval)
            if isinstance(var, Literal):
                constants[numbers[key]] = var.val
        return numbers[key]

    for var in flat.jaxpr.invars:
        number(var)
    for var, value in zip(flat.jaxpr.constvars, flat.consts, strict=True):
        alike = (var.aval, np.asarray(value).tobytes())
        numbers[var] = numbers.setdefault(alike, number(var))
        constants[numbers[var]] = value
    operations: dict[Any, Operation] = {}
    for eqn in flat.jaxpr.eqns:
        inputs = tuple(map(number, eqn.invars))
        key = (eqn.primitive, inputs, tuple(map(_hashable, eqn.params.values())))
        if key in operations:
            numbers.update(zip(eqn.outvars, operations[key].outputs, strict=True))
        else:
            outputs, apply = tuple(map(number, eqn.outvars)), functools.partial(_apply, eqn)
            operations[key] = Operation(_name(eqn), inputs, outputs, eqn.params, apply, eqn)

    results = list(map(number, flat.jaxpr.outvars))
    needed, live = set(results), []
    for operation in reversed(operations.values()):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            live.append(operation)
    return Listing(live[::-1], constants, types, results)


def _types(avals: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _name(eqn: Any) -> str:
    return eqn.params["name"] if eqn.primitive.name in _JIT_CALLS else eqn.primitive.name


def _apply(eqn: Any, *args: Any) -> list[Array]:
    params = eqn.primitive.get_bind_params(eqn.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # In older JAX.
    results = eqn.primitive.bind(*functions, *args, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def _written_out(closed: Any, args: Sequence[Any], wanted: Sequence[str]) -> list[Any]:
    """Evaluate a jaxpr, going into the parts that `listing` writes out."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, args, strict=True))
    values.update(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    def holds_wanted(*parts: Any) -> bool:
        return any(reads_floats_with(part, wanted) for part in parts)

    for eqn in jaxpr.eqns:
        name, params, inputs = eqn.primitive.name, eqn.params, list(map(read, eqn.invars))
        # `jnp.interp` is continuous unless it is given values for beyond its ends.
        whole = _name(eqn) == "signbit" or (_name(eqn) == "_interp" and len(inputs) == 3)
        if eqn.effects or whole:
            results = _apply(eqn, *inputs)
        elif name in (*_JIT_CALLS, "checkpoint", "remat2"):
            results = _written_out(params["jaxpr"], inputs, wanted)
        elif name == "call_hi_primitive":  # Newer JAX keeps `searchsorted` and others whole.
            lower = functools.partial(eqn.primitive.to_lojax, **params)
            results = _written_out(jax.make_jaxpr(lower)(*inputs), inputs, wanted)
        elif name == "cond" and holds_wanted(*params["branches"]):
            cases = [_written_out(branch, inputs[1:], wanted) for branch in params["branches"]]
            results = [jax.lax.select_n(inputs[0], *each) for each in zip(*cases, strict=True)]
        elif name == "scan" and 0 < params["length"] <= _MOST_TURNS:
            unrolled = holds_wanted(params["jaxpr"])
            results = _unrolled(eqn, inputs, wanted) if unrolled else _apply(eqn, *inputs)
        else:
            results = _apply(eqn, *inputs)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _unrolled(scan: Any, args: list[Any], wanted: Sequence[str]) -> list[Any]:
    body, order = scan.params["jaxpr"], -1 if scan.params["reverse"] else 1
    # Scanned inputs and outputs come last, and have one more axis outside the body than in it.
    fixed = sum(jnp.ndim(a) == b.ndim for a, b in zip(args, body.in_avals, strict=True))
    carried = sum(v.aval.ndim == b.ndim for v, b in zip(scan.outvars, body.out_avals, strict=True))
    consts, carry, rows = args[: fixed - carried], args[fixed - carried : fixed], []
    for i in range(scan.params["length"])[::order]:
        results = _written_out(body, [*consts, *carry, *(a[i] for a in args[fixed:])], wanted)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *(jnp.stack(column[::order]) for column in zip(*rows, strict=True))]
