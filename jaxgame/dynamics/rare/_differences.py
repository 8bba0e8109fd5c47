"""How much a formula differs from its value on an edge, written with no subtraction of the two.

Each formula a is split into its value a₀ on the edge and its rise Δa = a - a₀, by rules like those
for derivatives, but exact for a rise of any size:

    Δ(a b) = Δa b + a₀ Δb,    Δexp(a) = exp(a₀) expm1(Δa),    Δ√a = Δa / (√a + √a₀).

This is computational divided differencing (Reps and Rall 2003, Higher-Order and Symbolic
Computation 16, 93). As Δa tends to zero, it gives the derivative. A function with no such rule,
like `tanh` or `erfc`, rises by the integral of its derivative.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from jaxgame.lanes._formulas import FUNCTIONS, function, slope, unreplaced
from jaxgame.lanes._graph import Node

Edge = frozenset[Node]

# Gauss's rule of two points on [0, 1]. Over a rise shorter than `_SHORT` its error is below
# rounding, and over a longer one the plain difference loses three digits at most. The argument of
# such a function is a pure number, so this length does not depend on units.
_GAUSS_POINTS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
_SHORT = 1e-3


class Split(NamedTuple):
    """A formula as `base + rise`."""

    base: Node
    rise: Node


class Differences:
    """Splits formulas at one edge.

    Attributes:
        curved: The operations met so far that are not linear in the types of the edge.
    """

    def __init__(self, edge: Edge, simplices: Sequence[Sequence[Node]]):
        self.curved: set[str] = set()
        self._known = {node: Split(node.like(0), node) for node in edge}
        for members in simplices:  # The first share that is left takes up what the others lose.
            gone = [node for node in members if node in edge]
            heir, *others = (node for node in members if node not in edge)
            if gone:
                lost = functools.reduce(operator.add, gone)
                self._known[heir] = Split(heir + lost if others else heir.like(1), -lost)

    def split(self, node: Node) -> Split:
        if node not in self._known:
            found = self.by_rule(node)
            # What is zero on the edge is its own rise, and needs no new formula.
            self._known[node] = Split(found.base, node) if found.base.equals(0) else found
        return self._known[node]

    def by_rule(self, node: Node) -> Split:
        """The split of a node from those of its arguments.

        Where there is no rule the node is taken not to change, and the sum still holds.
        """
        op, zero = node.op, node.like(0)
        args = node.args[op == "select" :]
        if any(arg.dtype != node.dtype for arg in args):
            return Split(node, zero)
        parts = [self.split(arg) for arg in args]
        moving = [not part.rise.equals(0) for part in parts]
        if not any(moving):
            return Split(node, zero)
        scales = (op == "mul" and not all(moving)) or (op == "div" and not moving[1])
        if op not in ("add", "sub", "neg") and not scales:
            self.curved.add(op)
        if len(parts) == 2:
            return _binary(node, *parts)
        return _unary(node, parts[0]) or Split(node, zero)


# Arithmetic that knows its zeros. The graph's own keeps 0 * x, in case x is not finite.


def _times(a: Node, b: Node) -> Node:
    return a.like(0) if a.equals(0) or b.equals(0) else a * b


def _over(a: Node, b: Node) -> Node:
    return a if a.equals(0) else a.like(1) if a is b else a / b


def _minus(a: Node, b: Node) -> Node:
    return a.like(0) if a is b else -b if a.equals(0) else a - b


def _binary(node: Node, first: Split, second: Split) -> Split:
    (a0, da), (b0, db), (a, b) = first, second, node.args[-2:]
    if node.op == "add":
        return Split(a0 + b0, da + db)
    if node.op == "sub":
        return Split(_minus(a0, b0), _minus(da, db))
    if node.op == "mul":
        return Split(_times(a0, b0), _times(da, b) + _times(a0, db))
    if node.op == "select":
        return Split(node.args[0].where(a0, b0), node.args[0].where(da, db))
    if node.op == "div" and not b0.equals(0):
        base = _over(a0, b0)
        return Split(base, _over(_minus(da, _times(base, db)), b))
    if node.op == "pow":
        if a0.equals(0):
            return Split(a0, node)
        # The rise of b log a.
        rise = _times(db, function("log", a)) + _times(b0, function("log1p", _over(da, a0)))
        base = function("pow", a0, b0)
        return Split(base, base * function("expm1", rise))
    return Split(node, node.like(0))


def _unary(node: Node, argument: Split) -> Split | None:
    op, (a,), (a0, da) = node.op, node.args, argument
    if op == "neg":
        return Split(-a0, -da)
    if op == "abs":
        return Split((a < 0).where(-a0, a0), (a < 0).where(-da, da))
    if op not in FUNCTIONS or op in ("floor", "ceil") or (op == "log" and a0.equals(0)):
        return None
    base = function(op, a0)
    if base.equals(0) and a0.equals(0):
        return Split(base, node)
    rises = {
        "exp": lambda: base * function("expm1", da),
        "log": lambda: function("log1p", da / a0),
        "sqrt": lambda: da / (node + base),
        "stop_gradient": lambda: function("stop_gradient", da),
    }
    if op in rises:
        return Split(base, rises[op]())
    mean_slope = 0.5 * sum(slope(op, a0 + da * point) for point in _GAUSS_POINTS)
    return Split(
        base,
        (abs(da) < _SHORT).where(
            da * mean_slope, unreplaced(node.graph.make("sub", (node, base), node.dtype))
        ),
    )
