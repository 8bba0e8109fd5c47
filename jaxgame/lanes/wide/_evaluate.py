"""Evaluate a jaxpr on whole arrays. Its loops and branches stay what they are."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxgame.lanes import _scalar_rules
from jaxgame.lanes._graph import BOOL
from jaxgame.lanes._loop import Unsupported
from jaxgame.lanes._translate import (
    CALLS,
    IDENTITIES,
    cpu_branch,
    live_equations,
    scan_inputs,
    solve_of,
    supported_type,
)
from jaxgame.lanes.wide import _array_rules, _linear_algebra
from jaxgame.lanes.wide._builder import Array, Builder
from jaxgame.lanes.wide._memory import INDEX, View
from jaxgame.lanes.wide._statements import Switch, While

_RULES = _array_rules.RULES | _linear_algebra.RULES
_TOLD_THEIR_RESULT = ("dot_general", "conv_general_dilated", "gather")


def evaluate(b: Builder, closed: Any, args: Sequence[Array], hoist: bool = False) -> list[Array]:
    """The outputs of a jaxpr for these inputs.

    With `hoist`, what depends on the point alone goes to the preparation, and so is computed once.
    """
    return [_at_hand(b, array) for array in _evaluate(b, closed, args, hoist)]


def _at_hand(b: Builder, array: Array) -> Array:
    return b.lasting(array) if array.fixed else array


def _evaluate(b: Builder, closed: Any, args: Sequence[Array], hoist: bool) -> list[Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values: dict[Any, Array] = dict(zip(jaxpr.invars, args, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        values[var] = b.constant(value, supported_type(var.aval.dtype))

    def read(var: Any) -> Array:
        dtype = var.aval.dtype
        if isinstance(var, Literal):
            return b.constant(var.val, supported_type(dtype))
        return values[var]

    for eqn in live_equations(jaxpr):
        name, given = eqn.primitive.name, [read(var) for var in eqn.invars]
        for var in eqn.outvars:
            supported_type(var.aval.dtype)
        try:
            if name in CALLS:
                called = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                results = _evaluate(b, called, given, hoist)
            elif hoist and all(array.fixed for array in given):
                with b.inside(b.preparation):
                    local = [array._replace(fixed=False) for array in given]
                    results = [array._replace(fixed=True) for array in _apply(b, eqn, local)]
            else:
                results = _apply(b, eqn, [_at_hand(b, array) for array in given])
                results = [array._replace(fixed=False) for array in results]
        except (TypeError, KeyError, AttributeError, ValueError, StopIteration) as error:
            # A primitive's parameters are not a stable interface of JAX.
            raise Unsupported(f"`{name}` in a form that is not known ({error})") from error
        for var, result in zip(eqn.outvars, results, strict=True):
            if (result.shape, result.dtype) != (var.aval.shape, var.aval.dtype):
                raise Unsupported(f"`{name}` in a form that is not known")
            values[var] = result
    return [read(var) for var in jaxpr.outvars]


def _apply(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    name, params, types = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
    if name in IDENTITIES:
        return args
    if name in _CONTROL:
        return _CONTROL[name](b, eqn, args)
    if name == "platform_index":
        return [b.constant(cpu_branch(params["platforms"]), types[0].dtype)]
    if eqn.effects or not types:
        raise Unsupported(f"the operation `{name}`")
    if not any(t.size for t in types):
        return [Array(t.shape, b.graph.constant(0, t.dtype)) for t in types]
    if name in _scalar_rules.RULES:
        (rule, keys), shape = _scalar_rules.RULES[name], types[0].shape
        nodes = [b.broadcast(a, shape, range(len(a.shape))).node for a in args]
        return [Array(shape, rule(*nodes, *(params[key] for key in keys)))]
    if name in _array_rules.COMPOSED:
        return _traced(b, functools.partial(_array_rules.COMPOSED[name], **params), args)
    if name in _RULES:
        if name in _TOLD_THEIR_RESULT:
            params = params | {"shape": types[0].shape, "dtype": types[0].dtype}
        results = _RULES[name](b, *args, **params)
        return results if eqn.primitive.multiple_results else [results]
    return _on_constants(b, eqn, args)


def _traced(b: Builder, function: Callable[..., Any], args: list[Array]) -> list[Array]:
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args]
    return evaluate(b, jax.make_jaxpr(function)(*types), args)


def _on_constants(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    """Any operation will do if its inputs are known: JAX computes it once, now."""
    if any(a.node.op != "const" for a in args):
        raise Unsupported(f"the operation `{eqn.primitive.name}`")
    with jax.ensure_compile_time_eval():
        results = eqn.primitive.bind(*(np.full(a.shape, a.node.value) for a in args), **eqn.params)
    results = results if eqn.primitive.multiple_results else [results]
    return [b.constant(result, result.dtype) for result in results]


def _computed(b: Builder, arrays: Sequence[Array]) -> list[Array]:
    """Arrays for the inside of a loop, which would otherwise compute them again at each turn."""
    return [a if a.node.op == "const" else b.load(b.stored(a)) for a in arrays]


def _loaded(b: Builder, views: Sequence[View]) -> list[Array]:
    return [b.load(view) for view in views]


def _cond(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    index, branches = args[0].node.astype(INDEX), eqn.params["branches"]
    if index.op == "const":
        return evaluate(b, branches[min(max(int(index.value), 0), len(branches) - 1)], args[1:])
    given = _computed(b, args[1:])
    results, blocks = [b.fresh(var.aval.shape, var.aval.dtype) for var in eqn.outvars], []
    for branch in branches:
        with b.nested() as block:
            for view, array in zip(results, evaluate(b, branch, given), strict=True):
                b.store(view, array)
        blocks.append(b.closed(block, results))
    b.add_control(Switch(index, blocks, reads=b.footprints.buffers([index])), results)
    return _loaded(b, results)


def _while(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    fixed, carry = _computed(b, args[:second]), [b.copied(a) for a in args[second:]]
    going = b.fresh((), BOOL)
    with b.nested() as test:
        (flags,) = evaluate(b, eqn.params["cond_jaxpr"], fixed[:first] + _loaded(b, carry))
        any_flag = _RULES["reduce_or"](b, flags, axes=range(len(flags.shape)))
        b.store(going, any_flag)
    with b.nested() as body:
        old = _loaded(b, carry)
        new = evaluate(b, eqn.params["body_jaxpr"], fixed[first:] + old)
        if flags.shape:  # Under `vmap` there is a flag for each member, and one that is done waits.
            (flags,) = evaluate(b, eqn.params["cond_jaxpr"], fixed[:first] + old)
            for i, (before, after) in enumerate(zip(old, new, strict=True)):
                flag = b.broadcast(flags, after.shape, range(len(flags.shape))).node
                new[i] = Array(after.shape, flag.where(after.node, before.node))
        b.assign(carry, new)
    b.add_control(While(b.closed(test, [going]), going, b.closed(body, carry)), [*carry, going])
    return _loaded(b, carry)


def _scan(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    fixed, first, whole = scan_inputs(eqn, args)
    fixed, carry, carried = _computed(b, fixed), [b.copied(a) for a in first], len(first)
    scanned = [b.stored(a) for a in whole]
    stacks = [b.fresh(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
    with b.repeat(length, carry + stacks) as turn:
        i = length - 1 - turn if eqn.params["reverse"] else turn
        results = evaluate(b, body, fixed + _loaded(b, [*carry, *(x.at(i) for x in scanned)]))
        for stack, result in zip(stacks, results[carried:], strict=True):
            b.store(stack.at(i), result, partial=True)
        b.assign(carry, results[:carried])
    return _loaded(b, carry + stacks)


def _expanded(b: Builder, eqn: Any, args: list[Array]) -> list[Array]:
    """Newer JAX keeps `einsum`, `searchsorted` and others whole until they are lowered."""
    return _traced(b, lambda *xs: eqn.primitive.to_lojax(*xs, **eqn.params), args)


_CONTROL = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": lambda b, eqn, args: evaluate(b, *solve_of(eqn, args)),
    "call_hi_primitive": _expanded,
}
