"""Drop the statements that nothing needs, join passes, and give buffers their places."""

from collections.abc import Iterable

from jaxgame.lanes._graph import Node
from jaxgame.lanes.wide._memory import Arena, Buffer, Life, Shape, View
from jaxgame.lanes.wide._statements import Footprints, Hold, Pass, Statement, Store


def scheduled(
    statements: list[Statement], results: Iterable[Buffer], footprints: Footprints, width: int
) -> list[Statement]:
    """The statements that lead to `results`, in as few passes as can be."""
    joined = _joined(_needed(statements, set(results)))
    passes = [s for s in joined if isinstance(s, Pass)]
    sharing = _Sharing(footprints, width)
    for each in passes:
        sharing.plan(each)
    return joined


def _needed(statements: list[Statement], live: set[Buffer]) -> list[Statement]:
    kept = []
    for statement in reversed(statements):
        if isinstance(statement, Hold) or not live.isdisjoint(statement.writes):
            kept.append(statement)
            live |= statement.reads | statement.writes  # It may build on what is there.
    return kept[::-1]


def _joined(statements: list[Statement]) -> list[Statement]:
    """Each pass goes into the latest of its shape, if all that it reads was written before that."""
    joined: list[Statement] = []
    written_by: dict[Buffer, int] = {}
    latest: dict[Shape, tuple[int, Pass]] = {}
    for statement in statements:
        place = len(joined)
        if isinstance(statement, Hold):
            latest.clear()
        if isinstance(statement, Pass) and not statement.is_strided:
            # Two writes to one buffer keep their order too.
            ready = max(written_by.get(b, -1) for b in statement.reads | statement.writes)
            earlier, host = latest.get(statement.shape, (-1, statement))
            if earlier > ready:
                place = earlier
                host.stores += statement.stores
                host.writes |= statement.writes
            else:
                latest[statement.shape] = place, statement
        if place == len(joined):
            joined.append(statement)
        written_by.update(dict.fromkeys(statement.writes, place))
    return joined


class _Sharing:
    """Lets a pass load what an earlier one has computed, and makes that one store it."""

    def __init__(self, footprints: Footprints, width: int):
        self._footprints, self._width = footprints, width
        self._computed_by: dict[Node, Pass] = {}
        self._stored: dict[Node, View] = {}

    def plan(self, this: Pass) -> None:
        """Fill in what the pass loads, and the scalars that it needs."""
        stack, seen = [store.node for store in this.stores], set()
        while stack:
            if (node := stack.pop()) in seen:
                continue
            seen.add(node)
            if self._footprints.is_scalar(node):
                this.scalars.append(node)
            elif (view := self._source(node)) is not None:
                this.loads[node] = view
            else:
                self._computed_by.setdefault(node, this)
                stack.extend(node.args)
        views = [*this.loads.values(), *(store.view for store in this.stores)]
        this.scalars += [view.shift for view in views if view.shift is not None]
        this.reads = self._footprints.buffers(this.scalars) | {view.buffer for view in views}
        self._stored.update((s.node, s.view) for s in this.stores if s.reusable)

    def _source(self, node: Node) -> View | None:
        if node.op == "load":
            return node.value
        if node not in self._stored and node in self._computed_by and not self._is_cheap(node):
            earlier = self._computed_by[node]
            view = self._stored[node] = View.fresh(earlier.shape, node.dtype, self._width)
            earlier.stores.append(Store(view, node))
            earlier.writes.add(view.buffer)
        return self._stored.get(node)

    def _is_cheap(self, node: Node) -> bool:
        """One fast operation on what is at hand costs less than a store and a load."""
        at_hand = all(a.op == "load" or self._footprints.is_scalar(a) for a in node.args)
        return at_hand and node.op not in ("div", "sqrt")


def allocate(statements: list[Statement], arena: Arena) -> None:
    """Place the buffers. A temporary one lives from its first statement here to its last."""
    last: dict[Buffer, Statement] = {}
    touched = {s: sorted(s.reads | s.writes, key=lambda b: b.number) for s in statements}
    for statement, buffers in touched.items():
        last.update((b, statement) for b in buffers if b.address is None)
    for statement, buffers in touched.items():
        for buffer in buffers:
            arena.place(buffer)
        for block in statement.blocks:
            allocate(block, arena)
        for buffer in buffers:
            if buffer.life is Life.TEMPORARY and last.get(buffer) is statement:
                arena.release(buffer)
