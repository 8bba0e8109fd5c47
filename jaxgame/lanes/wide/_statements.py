"""What a wide kernel's code is made of. Values pass between statements through memory."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxgame.lanes._graph import Node, needed
from jaxgame.lanes.wide._memory import Buffer, Shape, View

Rule = Callable[[Node, Node], Node]


class Store(NamedTuple):
    """Writes an expression to a view of the shape of its pass."""

    view: View
    node: Node
    partial: bool = False
    """Whether entries that matter may follow the end of a row, and not only padding."""
    combine: Rule | None = None
    """How the new entry joins the one that is there, if it does not replace it."""
    reduction: tuple[Rule, Node] | None = None
    """The rule by which each row becomes one entry, and the value that it starts from."""
    reusable: bool = False
    """Whether the view will hold just this expression for as long as it lives."""


@dataclasses.dataclass(eq=False)
class Statement:
    reads: set[Buffer] = dataclasses.field(default_factory=set, kw_only=True)
    writes: set[Buffer] = dataclasses.field(default_factory=set, kw_only=True)

    @property
    def blocks(self) -> list[list["Statement"]]:
        """The statements within this one."""
        return []


@dataclasses.dataclass(eq=False)
class Pass(Statement):
    """One pass over arrays of a shape. At each place, all is read before anything is written."""

    shape: Shape
    stores: list[Store]
    loads: dict[Node, View] = dataclasses.field(default_factory=dict)
    """The expressions that it reads from memory. The schedule fills this in, and the next."""
    scalars: list[Node] = dataclasses.field(default_factory=list)
    """Those that are the same at every place, and so are computed beforehand."""

    @property
    def is_strided(self) -> bool:
        """Whether it writes entries that lie apart, which a vector cannot."""
        return any(s.view.strides[-1:] != (1,) and not s.reduction for s in self.stores)


@dataclasses.dataclass(eq=False)
class Hold(Statement):
    """Computes scalars now, before what they read is overwritten. Nothing moves ahead of it."""

    nodes: list[Node]


@dataclasses.dataclass(eq=False)
class Product(Statement):
    """out[p, j] = Σ_k vector[k] panels[p, k, j]."""

    out: View
    vector: View
    panels: View


@dataclasses.dataclass(eq=False)
class Call(Statement):
    """Calls the routine whose address is in `routine` with the addresses of the views."""

    routine: View
    arguments: list[View]


@dataclasses.dataclass(eq=False)
class Repeat(Statement):
    counter: Node
    count: int
    body: list[Statement]

    @property
    def blocks(self) -> list[list[Statement]]:
        return [self.body]


@dataclasses.dataclass(eq=False)
class While(Statement):
    test: list[Statement]
    going: View
    """The flag that `test` writes."""
    body: list[Statement]

    @property
    def blocks(self) -> list[list[Statement]]:
        return [self.test, self.body]


@dataclasses.dataclass(eq=False)
class Switch(Statement):
    """Runs the branch with this number, or the last if there is none."""

    index: Node
    branches: list[list[Statement]]

    @property
    def blocks(self) -> list[list[Statement]]:
        return self.branches


class Footprints:
    """What each expression reads, remembered, since expressions share most of their parts."""

    def __init__(self) -> None:
        self._views: dict[Node, frozenset[View]] = {}
        self._shapes: dict[Node, Shape] = {}

    def views(self, node: Node) -> frozenset[View]:
        if node not in self._views:
            for part in needed([node], self._views):
                if part not in self._views:
                    self._note(part)
        return self._views[node]

    def _note(self, node: Node) -> None:
        if node.op == "load":
            view = node.value
            behind = frozenset() if view.shift is None else self.views(view.shift)
            self._views[node], self._shapes[node] = behind | {view}, view.shape
        else:
            self._views[node] = frozenset().union(*(self._views[a] for a in node.args))
            self._shapes[node] = max((self._shapes[a] for a in node.args), default=())

    def is_scalar(self, node: Node) -> bool:
        """Whether it is the same at every place of its array."""
        self.views(node)
        return not self._shapes[node]

    def buffers(self, nodes: Iterable[Node | None]) -> set[Buffer]:
        return {view.buffer for node in nodes if node is not None for view in self.views(node)}
