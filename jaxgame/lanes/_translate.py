"""Evaluate a jaxpr on arrays of scalar nodes, unrolling its loops."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxgame.lanes import _array_rules, _matrix_rules, _scalar_rules
from jaxgame.lanes._array_rules import Nodes, entrywise
from jaxgame.lanes._graph import MAX_NODES, Graph
from jaxgame.lanes._loop import Oversized, Unsupported

# The most turns of a loop that are unrolled.
MAX_TURNS = 4096
# Lanes read a table by testing every place in it. For a time series longer than this, the wide
# engine, which jumps to the place, is many times faster both to compile and to run.
MAX_LOOKUP = 100
# Primitives that only call a jaxpr, under each name that JAX has had for them. A custom rule for a
# derivative does not matter: any derivative was taken before this trace was made.
CALLS = (
    *("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"),
    *("custom_jvp_call", "custom_vjp_call"),
)
# These concern memory, devices or derivatives, and leave the values as they are.
IDENTITIES = ("copy", "copy_p", "stop_gradient", "optimization_barrier", "device_put", "name")
_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


def supported_type(dtype: Any) -> np.dtype:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) or np.dtype(dtype) not in _TYPES:
        raise Unsupported(f"values of type {dtype}")
    return np.dtype(dtype)


def constants(graph: Graph, value: Any, dtype: Any) -> Nodes:
    dtype = supported_type(dtype)
    array = np.asarray(value, dtype)
    return entrywise(lambda v: graph.constant(dtype.type(v), dtype), array)


def evaluate(graph: Graph, closed: Any, args: Sequence[Nodes]) -> list[Nodes]:
    """The outputs of a jaxpr for these inputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values: dict[Any, Nodes] = dict(zip(jaxpr.invars, args, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[var] = constants(graph, value, var.aval.dtype)

    def read(var: Any) -> Nodes:
        dtype = var.aval.dtype
        return constants(graph, var.val, dtype) if isinstance(var, Literal) else values[var]

    for eqn in live_equations(jaxpr):
        name = eqn.primitive.name
        for var in eqn.outvars:
            supported_type(var.aval.dtype)
            if var.aval.size > MAX_NODES:
                raise Oversized(f"`{name}` on an array of {var.aval.size:,} numbers")
        try:
            inputs = [read(var) for var in eqn.invars]
            if name in ("gather", "dynamic_slice"):
                _check_lookup(*inputs)
            results = _apply(graph, eqn, inputs)
        except (TypeError, KeyError, AttributeError, ValueError, StopIteration) as error:
            # A primitive's parameters are not a stable interface of JAX.
            raise Unsupported(f"`{name}` in a form that is not known ({error})") from error
        results = results if eqn.primitive.multiple_results else [results]
        for var, result in zip(eqn.outvars, results, strict=True):
            values[var] = result = np.asarray(result, object)
            wrong_type = result.size and result.flat[0].dtype != var.aval.dtype
            if result.shape != var.aval.shape or wrong_type:
                raise Unsupported(f"`{name}` in a form that is not known")
    return [read(var) for var in jaxpr.outvars]


def _check_lookup(table: Nodes, *indices: Nodes) -> None:
    varies = any(node.op != "const" for index in indices for node in index.flat)
    if varies and table.ndim == 1 and table.size > MAX_LOOKUP:
        raise Oversized(f"a look-up among more than {MAX_LOOKUP} numbers, as in `interp`")


def live_equations(jaxpr: Any) -> list[Any]:
    """Dead-code elimination, so that an unused operation cannot make a loop `Unsupported`.

    One with no outputs, such as a debug print, is there for its effect and stays.
    """
    wanted = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if not eqn.outvars or not wanted.isdisjoint(eqn.outvars):
            live.append(eqn)
            wanted.update(var for var in eqn.invars if not isinstance(var, Literal))
    return live[::-1]


def _apply(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in _scalar_rules.RULES:
        rule, keys = _scalar_rules.RULES[name]
        settings = [params[key] for key in keys]
        return entrywise(lambda *nodes: rule(*nodes, *settings), *args)
    if name in CALLS:
        return evaluate(graph, params.get("jaxpr") or params["call_jaxpr"], args)
    if name in IDENTITIES:
        return args if eqn.primitive.multiple_results else args[0]
    if name in _CONTROL:
        return _CONTROL[name](graph, eqn, args)
    if name == "iota":
        counts = np.indices(params["shape"])[params["dimension"]]
        return constants(graph, counts, np.dtype(params["dtype"]))
    if not eqn.effects and eqn.outvars and not any(var.aval.size for var in eqn.outvars):
        nothing = [np.empty(var.aval.shape, object) for var in eqn.outvars]
        return nothing if eqn.primitive.multiple_results else nothing[0]
    is_empty = args and not any(a.size for a in args)
    if name in _array_rules.RULES and not is_empty:
        if name == "dot_general":
            params = {**params, "dtype": eqn.outvars[0].aval.dtype}
        return _array_rules.RULES[name](*args, **params)
    if name == "platform_index":
        return constants(graph, cpu_branch(params["platforms"]), np.int32)
    if not eqn.effects and all(node.op == "const" for a in args for node in a.flat):
        return _on_constants(graph, eqn, args)
    if name == "lu":
        return evaluate(
            graph, _matrix_rules.traced_lu(args[0].shape, eqn.invars[0].aval.dtype), args
        )
    if name == "custom_linear_solve":
        return evaluate(graph, *solve_of(eqn, args))
    if name in _matrix_rules.RULES:
        with np.errstate(all="ignore"):  # Folding a constant may raise the CPU's flags.
            return _matrix_rules.RULES[name](*args, **params)
    raise Unsupported(f"the operation `{name}`")


def _on_constants(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    """Any operation will do if its inputs are known: JAX computes it once, now."""
    known = [
        np.array([node.value for node in a.flat], var.aval.dtype).reshape(a.shape)
        for a, var in zip(args, eqn.invars, strict=True)
    ]
    with jax.ensure_compile_time_eval():
        results = eqn.primitive.bind(*known, **eqn.params)
    if eqn.primitive.multiple_results:
        return [constants(graph, result, result.dtype) for result in results]
    return constants(graph, results, results.dtype)


def cpu_branch(platforms: Sequence[Any]) -> int:
    """Any branch of a `platform_index` gives the same values. The CPU's is the plainest."""
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


def solve_of(eqn: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    """The jaxpr that gives a `custom_linear_solve` its value, and its inputs.

    `args` are what each of its four functions closes over, and then the right-hand side.
    """
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own = args[first : first + counts.solve]
    return eqn.params["jaxprs"].solve, own + args[sum(counts) :]


def scan_inputs(eqn: Any, args: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Those that a `scan` holds fixed, those that it carries, and those that it scans."""
    body = eqn.params["jaxpr"]
    # Scanned inputs and outputs come last, and have one more axis outside the body than in it.
    whole = sum(len(a.shape) == aval.ndim for a, aval in zip(args, body.in_avals, strict=True))
    carried = sum(v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, body.out_avals, strict=True))
    return args[: whole - carried], args[whole - carried : whole], args[whole:]


def _cond(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """Lanes cannot part ways, so every branch is computed and each lane selects its own."""
    if (index := args[0].item()).op == "const":
        branches = eqn.params["branches"]
        return evaluate(graph, branches[min(max(index.value, 0), len(branches) - 1)], args[1:])
    branches = [evaluate(graph, branch, args[1:]) for branch in eqn.params["branches"]]
    select = _scalar_rules.RULES["select_n"][0]
    return [entrywise(select, args[0], *cases) for cases in zip(*branches, strict=True)]


def _scan(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if length > MAX_TURNS:
        raise Oversized(f"a `scan` of more than {MAX_TURNS} turns")
    consts, carry, scanned = scan_inputs(eqn, args)
    carried = len(carry)
    stacks = [np.empty(var.aval.shape, object) for var in eqn.outvars[carried:]]
    for i in reversed(range(length)) if eqn.params["reverse"] else range(length):
        results = evaluate(graph, body, [*consts, *carry, *(x[i, ...] for x in scanned)])
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[i, ...] = result
    return [*carry, *stacks]


def _while(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """Unrolled for as long as the condition folds to a constant."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    carry = args[second:]
    for _ in range(MAX_TURNS):
        going = evaluate(graph, eqn.params["cond_jaxpr"], args[:first] + carry)[0]
        if going.ndim or going.item().op != "const":
            break
        if not going.item().value:
            return carry
        carry = evaluate(graph, eqn.params["body_jaxpr"], args[first:second] + carry)
    raise Unsupported(f"a `while` loop whose length is not fixed at {MAX_TURNS} turns or fewer")


def _expanded(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    """Newer JAX keeps `einsum`, `searchsorted` and others whole until they are lowered."""
    types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    lowered = jax.make_jaxpr(lambda *xs: eqn.primitive.to_lojax(*xs, **eqn.params))(*types)
    return evaluate(graph, lowered, args)


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while, "call_hi_primitive": _expanded}
