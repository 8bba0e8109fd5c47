"""What a formula's terms show of how it behaves when types are rare."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

from jaxgame.dynamics.rare._cancellation import Cancellation
from jaxgame.lanes._formulas import original
from jaxgame.lanes._graph import COMPARISONS, Node

T = TypeVar("T")

SUMS = ("add", "sub", "neg")
LIKE_IDENTITY = ("expm1", "log1p", "sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh")
"""The functions that are x + O(x²) near zero."""


def remembered(method: Callable[..., T]) -> Callable[..., T]:
    """Formulas share their parts, so a method works on each once."""

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any) -> T:
        known = vars(self).setdefault("_remembered", {})
        if (key := (method, args)) not in known:
            known[key] = method(self, *args)
        return known[key]

    return wrapper


def sources(node: Node) -> tuple[Node, ...]:
    """The arguments that a node is in proportion to, when they are small."""
    op = original(node).op
    if op == "select":
        return node.args[1:]
    if op in (*SUMS, "mul"):
        return node.args
    return node.args[:1] if op in (*LIKE_IDENTITY, "div", "abs", "sqrt", "pow") else ()


class Terms:
    """Reads the formulas of one model.

    Args:
        types: The nodes of the bounded states and the slacks.
        behind: What each opaque node is computed from.
        cancellation: Mends the same formulas.
    """

    def __init__(
        self, types: Collection[Node], behind: Mapping[Node, list[Node]], cancellation: Cancellation
    ):
        self._types, self._behind, self._cancellation = set(types), behind, cancellation

    @remembered
    def reads_types(self, node: Node) -> bool:
        return node in self._types or any(map(self.reads_types, self._behind.get(node, node.args)))

    def mended(self, node: Node) -> Node | None:
        """An equal formula that does not cancel, if this one does."""
        return self._cancellation.mended(node) if self.reads_types(node) else None

    def summands(self, node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
        """The terms of a sum, each with its sign. A part that cancels stays whole."""
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
        for own, arg in zip(signs, node.args, strict=True):
            if arg.op in SUMS and self.reads_types(arg) and not self.mended(arg):
                yield from self.summands(arg, sign * own)
            else:
                yield sign * own, arg

    # Whether a formula is small.

    @remembered
    def vanishes(self, node: Node) -> bool:
        """Whether it is zero, or can be small because types are rare."""
        if node in self._types or node.equals(0) or node.op == "unreplaced" or self.mended(node):
            return True
        found = [self.vanishes(source) for source in sources(node)]
        return (all(found) if node.op in SUMS else any(found)) and self.reads_types(node)

    def is_small_when_rare(self, node: Node) -> bool:
        return self.reads_types(node) and self.vanishes(node)

    @remembered
    def shrinking_types(self, node: Node) -> frozenset[Node]:
        """The types whose rarity makes it small."""
        node = self.mended(node) or node
        if node in self._types:
            return frozenset([node])
        parts = filter(self.is_small_when_rare, sources(node))
        return frozenset().union(*map(self.shrinking_types, parts))

    @remembered
    def has_factor(self, node: Node, factor: Node) -> bool:
        """Whether every term is multiplied by that type, or by a power of it."""
        if node is factor or node.equals(0):
            return True
        found = [self.has_factor(source, factor) for source in sources(node)]
        return any(found) if node.op == "mul" else bool(found) and all(found)

    # Whether floats get it right.

    @remembered
    def cancels_without(self, node: Node, own: Node) -> bool:
        """Whether a term that lacks the factor `own` is in proportion to a sum that cancels.

        Its rounding then stays as `own` gets rare, and swamps the per-capita rate.
        """
        if self.has_factor(node, own):
            return False
        return bool(self.mended(node)) or any(self.cancels_without(s, own) for s in sources(node))

    @remembered
    def magnifies(self, node: Node) -> bool:
        """Whether a small absolute error in some part of it can become a large one.

        If not, it is good to within rounding as it is written, however rare the types are.
        """
        if node.op in ("div", "log", "sqrt", "pow"):
            operands = [node.args[node.op == "div"]]
        else:
            operands = list(node.args) if node.op in COMPARISONS and len({*node.args}) > 1 else []
        if node.op == "unreplaced" or (operands and all(map(self.is_small_when_rare, operands))):
            return True
        return any(map(self.magnifies, node.args))

    @remembered
    def is_opaque(self, node: Node) -> bool:
        """Whether it may be in proportion to a rare type through a formula that is not known."""
        if node.op in ("opaque", "stop_gradient"):
            return self.reads_types(node)
        return any(map(self.is_opaque, sources(self.mended(node) or node)))

    @remembered
    def is_moderate(self, node: Node) -> bool:
        """Whether it is sure not to overflow while the states are of any ordinary size."""
        if self.magnifies(node) or node.op == "exp" or self.is_exponential(node):
            return False
        return all(map(self.is_moderate, sources(node)))

    def is_exponential(self, node: Node) -> bool:
        return node.op == "pow" and self.reads_types(node.args[1])

    def is_anchored(self, node: Node) -> bool:
        """Whether it is a sum such as 1 + a x, in which a rare type does not count.

        A parameter is no anchor, since it may be zero, as a rate of immigration often is.
        """
        if node.op not in SUMS or not self.is_moderate(node):
            return False
        others = [term for _, term in self.summands(node) if not self.vanishes(term)]
        fixed = [term for term in others if not self.reads_types(term)]
        return len(fixed) == 1 and fixed[0].op == "const"
