"""JAX's entry-by-entry primitives, on scalars."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgame.lanes import _elementary, _special
from jaxgame.lanes._graph import BOOL, Node
from jaxgame.lanes._loop import Unsupported


def _extreme(a: Node, b: Node, first: Callable[[Node, Node], Node]) -> Node:
    if a.op == "const":
        a, b = b, a
    # This order is one instruction on most CPUs, and already keeps a NaN in `a`.
    value = first(b, a).where(b, a)
    return b.ne(b).where(b, value) if a.dtype.kind == "f" else value


def maximum(a: Node, b: Node) -> Node:
    return a | b if a.dtype == BOOL else _extreme(a, b, operator.gt)


def minimum(a: Node, b: Node) -> Node:
    return a & b if a.dtype == BOOL else _extreme(a, b, operator.lt)


def _divide(op: str, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b if op == "div" else _remainder(a, b)
    # The CPU traps on a zero divisor and on overflow; XLA defines both.
    overflow = b.eq(-1) if a.dtype.kind == "i" else b.graph.constant(False, BOOL)
    value = a.call(op, (b.eq(0) | overflow).where(1, b))
    if op == "rem":
        return b.eq(0).where(a, value)
    return b.eq(0).where(~a.like(0), overflow.where(-a, value))


def _remainder(a: Node, b: Node) -> Node:
    """C's `fmod`. Exact while the quotient fits the mantissa, and NaN beyond."""
    size, step = abs(a), abs(b)
    count = (size / step).call("floor")
    count = ((-count).call("fma", step, size) < 0).where(count - 1, count)
    value = (count < 2.0 ** np.finfo(a.dtype).nmant).where(
        (-count).call("fma", step, size), math.nan
    )
    return (size < step).where(size, value).copysign(a)


def _shift(op: str, kind: str) -> Callable[[Node, Node], Node]:
    def rule(a: Node, by: Node) -> Node:
        width, dtype = 8 * a.dtype.itemsize, f"{kind}{a.dtype.itemsize}"
        inside = by.view(f"u{a.dtype.itemsize}") < width
        value = a.view(dtype).call(op, inside.where(by, width - 1).view(dtype)).view(a.dtype)
        return value if kind == "i" else inside.where(value, 0)

    return rule


def _round(x: Node, rounding_method: Any) -> Node:
    if int(rounding_method) == 1:
        return x.call("rint")
    whole = x.call("trunc")
    return (abs(x - whole) >= 0.5).where(whole + x.like(1).copysign(x), whole)


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which.where(cases[-1], cases[0])
    value = cases[0]
    for i, case in enumerate(cases[1:], 1):
        value = (which >= i).where(case, value)
    return value


def _view(x: Node, new_dtype: Any) -> Node:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("`bitcast_convert_type` between types of different sizes")
    return x.view(new_dtype)


def _multiply_high(a: Node, b: Node) -> Node:
    if a.dtype.itemsize > 4:
        raise Unsupported("`mulhi` of 64-bit integers")
    wide = f"{a.dtype.kind}8"
    return ((a.astype(wide) * b.astype(wide)) >> 8 * a.dtype.itemsize).astype(a.dtype)


# name: (the rule, the primitive's parameters that it takes)
RULES: dict[str, tuple[Any, tuple[str, ...]]] = {
    name: (rule, ())
    for name, rule in {
        **_elementary.FUNCTIONS,
        **_special.FUNCTIONS,
        "add": operator.add,
        "add_any": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "fma": lambda a, b, c: a.call("fma", b, c),
        "fmuladd": lambda a, b, c: a * b + c,
        "polynomial": lambda x, *terms: _elementary.horner(terms, x),
        "mulhi": _multiply_high,
        "div": lambda a, b: _divide("div", a, b),
        "rem": lambda a, b: _divide("rem", a, b),
        "neg": operator.neg,
        "abs": lambda x: abs(x) if x.dtype.kind == "f" else (x < 0).where(-x, x),
        "sign": lambda x: (x > 0).where(1, (x < 0).where(-x.like(1), x)),
        "square": lambda x: x * x,
        "one_minus_square": lambda x: (1 - x) * (1 + x),
        "sqrt": lambda x: x.call("sqrt"),
        "rsqrt": lambda x: 1 / x.call("sqrt"),
        "floor": lambda x: x.call("floor"),
        "ceil": lambda x: x.call("ceil"),
        "is_finite": lambda x: abs(x) < math.inf,
        "max": maximum,
        "min": minimum,
        "clamp": lambda low, x, high: minimum(maximum(x, low), high),
        "lt": operator.lt,
        "le": operator.le,
        "gt": operator.gt,
        "ge": operator.ge,
        "lt_to": lambda a, b: (a < b) | (a.eq(a) & b.ne(b)),
        "le_to": lambda a, b: (a <= b) | b.ne(b),
        "eq": Node.eq,
        "ne": Node.ne,
        "and": operator.and_,
        "or": operator.or_,
        "xor": operator.xor,
        "not": operator.invert,
        "shift_left": _shift("shl", "u"),
        "shift_right_logical": _shift("shr", "u"),
        "shift_right_arithmetic": _shift("shr", "i"),
        "select_n": _select,
    }.items()
} | {
    "integer_pow": (_elementary.integer_power, ("y",)),
    "round": (_round, ("rounding_method",)),
    "convert_element_type": (Node.astype, ("new_dtype",)),
    "bitcast_convert_type": (_view, ("new_dtype",)),
}
