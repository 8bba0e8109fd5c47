"""Scalar expressions, shared where equal and folded where constant.

No rewrite here changes a result for NaN or infinity: `0 * x` stays a product.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxgame.lanes._loop import Oversized

BOOL = np.dtype(bool)
# Past this, compiling takes longer than most sweeps would save.
MAX_NODES = 250_000

COMPARISONS = ("lt", "le", "eq", "ne")
_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "eq", "ne"))
_FOLD: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "fma": lambda a, b, c: np.longdouble(a) * b + c,
    "neg": operator.neg,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "copysign": np.copysign,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
    "shr": operator.rshift,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}


def _binary(op: str, swap: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        other = self.like(other)
        return self.graph.apply(op, other, self) if swap else self.graph.apply(op, self, other)

    return method


class Node:
    """One scalar. `==` is identity; the comparison of values is `eq`."""

    __slots__ = ("args", "dtype", "graph", "id", "op", "value")
    __array_ufunc__ = None

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Node", ...], dtype: np.dtype, value: Any
    ):
        self.graph, self.op, self.args, self.dtype, self.value = graph, op, args, dtype, value
        self.id = len(graph.nodes)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    eq, ne, copysign = _binary("eq"), _binary("ne"), _binary("copysign")

    def __neg__(self) -> "Node":
        return self.call("neg")

    def __abs__(self) -> "Node":
        return self.call("abs")

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def call(self, op: str, *others: Any) -> "Node":
        """Apply an operation with this as its first argument."""
        return self.graph.apply(op, self, *map(self.like, others))

    def like(self, value: Any) -> "Node":
        """`value` as a node, of this one's type if it is a number."""
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def where(self, yes: Any, no: Any) -> "Node":
        """`yes` if this is true, else `no`."""
        typed = yes if isinstance(yes, Node) else no
        return self.graph.select(self, typed.like(yes), typed.like(no))

    def astype(self, dtype: Any) -> "Node":
        """The same value in another type. Floats saturate when they become integers."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        if self.dtype == BOOL:
            return self.where(self.graph.constant(1, dtype), 0)
        if self.op != "const":
            return self.graph.make("convert", (self,), dtype)
        value = self.value
        if self.dtype.kind == "f" and dtype.kind != "f":
            limits = np.iinfo(dtype)
            value = 0 if np.isnan(value) else int(max(limits.min, min(limits.max, float(value))))
        return self.graph.constant(value, dtype)

    def view(self, dtype: Any) -> "Node":
        """The same bits read as another type."""
        dtype = np.dtype(dtype)
        if self.op == "const":
            return self.graph.constant(self.value.view(dtype), dtype)
        source = self.args[0] if self.op == "view" else self
        return source if source.dtype == dtype else self.graph.make("view", (source,), dtype)

    def equals(self, number: float) -> bool:
        """Whether this is known to be that constant."""
        return self.op == "const" and bool(self.value == number)


class Graph:
    """Makes nodes. A node's arguments always have smaller ids than it has."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}

    def make(self, op: str, args: tuple[Node, ...], dtype: np.dtype, value: Any = None) -> Node:
        key = (op, args, dtype, value.tobytes() if op == "const" else value)
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) >= MAX_NODES:
                raise Oversized(f"more than {MAX_NODES:,} scalar operations")
            node = self.nodes[key] = Node(self, op, args, dtype, value)
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        dtype = np.dtype(dtype)
        if not (isinstance(value, np.generic) and value.dtype == dtype):
            with np.errstate(all="ignore"):
                value = np.asarray(value).astype(dtype)[()]
        return self.make("const", (), dtype, value)

    def variable(self, group: str, dtype: Any) -> Node:
        """A new unknown. `group` is "point" or "state"."""
        return self.make(group, (), np.dtype(dtype), len(self.nodes))

    def select(self, condition: Node, yes: Node, no: Node) -> Node:
        if condition.op == "const":
            return yes if condition.value else no
        if yes.op == "select" and yes.args[0] is condition:
            yes = yes.args[1]
        if no.op == "select" and no.args[0] is condition:
            no = no.args[2]
        if yes is no:
            return yes
        if condition.op == "xor" and condition.args[1].equals(True):
            return self.select(condition.args[0], no, yes)
        if yes.dtype == BOOL:
            return (condition & yes) | (~condition & no)
        return self.make("select", (condition, yes, no), yes.dtype)

    def apply(self, op: str, *args: Node) -> Node:
        dtype = BOOL if op in COMPARISONS else args[0].dtype
        if all(a.op == "const" for a in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*(a.value for a in args)), dtype)
        if op in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda a: (a.op == "const", a.id)))
        return _simpler(op, *args) or self.make(op, args, dtype)


def _simpler(op: str, a: Node, b: Node | None = None, _: Node | None = None) -> Node | None:
    if b is None:
        if op == "neg" and a.op == "neg":
            return a.args[0]
        return abs(a.args[0]) if op == "abs" and a.op in ("neg", "abs") else None
    if op in ("and", "or") and a is b:
        return a
    if op == "add" and "neg" in (a.op, b.op):
        return a - b.args[0] if b.op == "neg" else b - a.args[0]
    if op == "sub" and b.op == "neg":
        return a + b.args[0]
    if b.op != "const":
        return None
    if op in ("add", "sub", "or", "xor", "shl", "shr") and b.value == 0:
        return a
    if op in ("mul", "div") and b.value == 1:
        return a
    if a.dtype.kind == "f":
        if op == "mul" and b.value == -1:
            return -a
        # As XLA does: a product is several times cheaper, and differs by a rounding at most.
        return a * (1 / b.value) if op == "div" and 1e-30 < abs(b.value) < 1e30 else None
    if op in ("and", "mul") and b.value == 0:
        return b
    if a.dtype == BOOL and op in ("and", "or"):
        return a if op == "and" else b
    if op == "xor" and a.op == "xor" and a.args[1] is b:
        return a.args[0]
    return None


def needed(outputs: Iterable[Node], known: Any = ()) -> list[Node]:
    """The nodes that `outputs` depend on, arguments first, not looking behind those `known`."""
    seen: set[Node] = set()
    stack = list(outputs)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if node not in known:
                stack.extend(node.args)
    return sorted(seen, key=lambda node: node.id)
