"""Find the sums that cancel on an edge, such as 1 - exp(-x), and mend them.

They are found by trying each formula in NumPy, on the edges, at arbitrary values of the parameters
and of the other states. So it does not matter how one is spelled, and a formula that cannot cancel
is left alone. A logarithm whose argument is 1 on an edge loses its digits in the same way.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgame.dynamics.rare._differences import Differences, Edge
from jaxgame.lanes._formulas import FUNCTIONS, original, unreplaced
from jaxgame.lanes._graph import Node, needed

# In a trial, a sum that is smaller than this part of its terms is zero but for rounding. It
# allows for constants that were rounded to float32.
_CANCELLED = {8: 1e-12, 4: 1e-6}
# Abundances are tried at these sizes, since the model's units are not known: exp(-1e-14 x) is 1
# to within rounding wherever x is near 1.
_SIZES = np.array([1, 1e15, 1e-15])
# A sum that is larger than this part of its terms has lost under two digits, and stands as it is.
_FEW_DIGITS_LOST = 1 / 64
# A value on the edge that is within this many roundings of its terms is zero.
_ROUNDINGS = 8
# The mended formula may cancel on a second edge, and is mended once more.
_MOST_ROUNDS = 2

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "and": operator.and_,
    "or": operator.or_,
    "div": np.divide,
}
_CANCELLING = ("add", "sub", "log")
_POLYNOMIAL = ("add", "sub", "neg", "mul", "const", "point")


def _arbitrary(node: Node) -> float:
    """A number that no other unknown has, and that could be a rate, a share or a probability."""
    return np.random.default_rng(node.id).uniform(0.3, 0.9)


class _Trial:
    """The values of formulas, with a row for each of the `_SIZES` and a column for each edge."""

    def __init__(
        self, types: Sequence[Node], simplices: Sequence[Sequence[Node]], edges: Sequence[Edge]
    ):
        self._zeros = np.zeros((len(_SIZES), len(edges)))
        self._values: dict[Node, Any] = {
            node: _arbitrary(node) * np.outer(_SIZES, [node not in edge for edge in edges])
            for node in types
        }
        for members in simplices:
            total = sum(self._values[node] for node in members)
            self._values |= {node: self._values[node] / total for node in members}

    def cancels(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """Where a sum or logarithm is zero though its terms are not, and where it is not zero."""
        with np.errstate(all="ignore"):
            for part in needed([node], self._values):
                if part not in self._values:
                    self._values[part] = self._evaluated(part)
        value, term = self._values[node], self._values[node.args[0]]
        return (value == 0) & (term != 0), (value != 0) & np.isfinite(value)

    def _evaluated(self, node: Node) -> np.ndarray:
        op, args = original(node).op, [self._values[arg] for arg in node.args]
        if op == "select":  # A rate that is switched off would hide all that it multiplies.
            yes, no = (arg.equals(0) for arg in node.args[1:])
            value = np.where(no or (~np.bool_(yes) & args[0]), *args[1:])
        elif op == "mul":  # So y^-m y vanishes with y, and so does y (1 - exp(-y)) / y.
            value = np.where((args[0] == 0) | (args[1] == 0), 0, args[0] * args[1])
        elif op in _OPERATIONS:
            value = _OPERATIONS[op](*args)
        elif op in ("const", "convert"):
            value = self._zeros + (args[0] if args else node.value)
        else:
            value = self._zeros + (_arbitrary(node) if node.dtype.kind == "f" else 1)
        if node.dtype.kind != "f":
            return value.astype(node.dtype)
        if op in _CANCELLING:
            return np.where(abs(value) < _CANCELLED[node.dtype.itemsize] * abs(args[0]), 0, value)
        return value.astype(float)


class Cancellation:
    """Mends the formulas of one model.

    Args:
        types: The nodes of the bounded states and the slacks.
        simplices: The groups of them that sum to 1.
    """

    def __init__(self, types: Sequence[Node], simplices: Sequence[Sequence[Node]]):
        self._types, self._simplices = types, simplices
        self._edges = self._edges_to_try()
        self._trial = _Trial(types, simplices, self._edges)
        self._mended: dict[Node, Node | None] = {}
        self._rounds: dict[Node, int] = {}

    def _edges_to_try(self) -> list[Edge]:
        """None of the types; each alone; all but one; and all. A simplex always keeps a share."""
        edges = [frozenset(), *(frozenset([node]) for node in self._types)]
        for kept in (*self._types, None):
            for end in (0, -1):
                others = {members[end] for members in self._simplices if kept not in members}
                edges.append(frozenset(self._types) - others - {kept})
        return [
            edge
            for edge in dict.fromkeys(edges)
            if not any(edge.issuperset(members) for members in self._simplices)
        ]

    def is_always_zero(self, total: Node) -> bool:
        """Whether the terms of a sum cancel at every state."""
        return total.op in _CANCELLING and not self._trial.cancels(total)[1].any()

    def mended(self, node: Node) -> Node | None:
        """An equal formula whose last operation does not cancel, or None if this one's does not."""
        may_cancel = node.op in _CANCELLING and node.dtype.kind == "f"
        if not may_cancel or self._rounds.get(node, 0) >= _MOST_ROUNDS:
            return None
        if node not in self._mended:
            edge = self._edge_of(node)
            formula = None if edge is None else self._rewritten(node, edge)
            # y - x vanishes where both are 0 and where both are 1. Its mended form for one of those
            # edges must not be mended back into it for the other.
            self._mended[node] = None if formula and self._leads_to(formula, node) else formula
        return self._mended[node]

    def _leads_to(self, formula: Node, node: Node) -> bool:
        """Whether the formula needs that node, once all that has been mended is put in place."""
        seen, waiting = set(), [formula]
        while waiting:
            if (part := waiting.pop()) not in seen:
                seen.add(part)
                waiting += [new] if (new := self._mended.get(part)) else part.args
        return node in seen

    def _edge_of(self, node: Node) -> Edge | None:
        """An edge on which the node cancels, at every size."""
        cancelled, remains = self._trial.cancels(node)
        found = [self._edges[i] for i in np.flatnonzero(cancelled.any(0) & ~remains.any(0))]
        if not (found and remains[:, 0].any()):  # What is always zero has no digits to save.
            return None
        # The smallest gives the shortest formula. But each branch of 1 - exp(-min(x, y)) cancels
        # on an edge of its own, and only one that holds both serves.
        branches = any(part.op == "select" for part in needed([node]))
        return (max if branches else min)(found, key=len)

    def _rewritten(self, node: Node, edge: Edge) -> Node | None:
        differences, old = Differences(edge, self._simplices), len(node.graph.nodes)
        base, rise = differences.by_rule(node)
        if rise.equals(0):
            return None

        # A polynomial that is zero at arbitrary values is zero at all of them.
        identity = base.equals(0) or all(part.op in _POLYNOMIAL for part in needed([base]))
        # Far from the edge the rise may be the less accurate, or undefined, unless it is simple.
        on_simplex = any(not edge.isdisjoint(members) for members in self._simplices)
        simple = differences.curved <= (set() if on_simplex else {"mul", "exp"})
        if not (identity and simple):
            written = unreplaced(node)
            terms = node.like(1) if node.op == "log" else abs(node.args[0])
            near = (abs(written) < _FEW_DIGITS_LOST * terms) & rise.eq(rise)
            if not identity:  # sqrt(k² + x) - k cancels only if k is positive.
                near &= abs(base) <= _ROUNDINGS * np.finfo(node.dtype).eps * _size_of_terms(base)
            rise = near.where(rise, written)

        rounds = self._rounds.get(node, 0) + 1
        self._rounds |= {part: rounds for part in needed([rise]) if part.id >= old}
        return rise


def _size_of_terms(node: Node) -> Node:
    """What the rounding of a sum or a logarithm is relative to."""
    if node.op in ("add", "sub"):
        return _size_of_terms(node.args[0]) + _size_of_terms(node.args[1])
    return abs(node) + (node.op == "log")
