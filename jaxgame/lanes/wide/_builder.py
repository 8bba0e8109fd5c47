"""Arrays as expressions, which become statements only when something needs their memory."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgame.lanes._graph import BOOL, Graph, Node
from jaxgame.lanes.wide._memory import INDEX, Buffer, Life, Shape, View, in_memory, squeezed
from jaxgame.lanes.wide._schedule import scheduled
from jaxgame.lanes.wide._statements import Footprints, Hold, Pass, Repeat, Rule, Statement, Store


class Array(NamedTuple):
    """`node` is the entry at each place. Its loads have `shape` without the axes of length one."""

    shape: Shape
    node: Node
    fixed: bool = False
    """Whether it is known to depend on the point alone."""

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass
class Block:
    """Statements that run in turn."""

    statements: list[Statement] = dataclasses.field(default_factory=list)
    known: dict[Any, Any] = dataclasses.field(default_factory=dict)
    """What has been computed so far, here or in a block round this one."""


class Builder:
    """Collects the statements of all the functions of one kernel.

    Attributes:
        width: The entries in a vector.
        block: Where statements go at present.
        preparation: What runs once for each point, before its start.
        constants: What each thread's memory must hold beforehand.
        calls_blas: Whether any statement does.
    """

    def __init__(self, width: int):
        self.width, self.graph, self.footprints = width, Graph(), Footprints()
        self.block = self.preparation = Block()
        self.constants: dict[View, np.ndarray] = {}
        self.calls_blas = False
        self._tables: dict[Any, View] = {}

    # Memory.

    def fresh(self, shape: Shape, dtype: Any, life: Life = Life.TEMPORARY) -> View:
        view = View.fresh(shape, np.dtype(dtype), self.width)
        view.buffer.life = life
        return view

    def table(self, values: np.ndarray) -> View:
        """A constant in memory. It is no part of the code, so other values need no compiling."""
        key = (values.dtype, values.shape, values.tobytes())
        if key not in self._tables:
            view = self._tables[key] = self.fresh(values.shape, values.dtype, Life.FIXED)
            self.constants[view] = -values.astype(INDEX) if values.dtype == BOOL else values
        return self._tables[key]

    def constant(self, value: Any, dtype: np.dtype) -> Array:
        values = np.asarray(value, dtype)
        first = values.flat[0] if values.size else dtype.type(0)
        if values.tobytes() == first.tobytes() * values.size:
            return Array(values.shape, self.graph.constant(first, dtype), fixed=True)
        return self.load(self.table(values))._replace(fixed=True)

    def load(self, view: View) -> Array:
        """The array that a view will hold when it is read. It must be written in full by now."""
        if 0 in view.shape:
            return Array(view.shape, self.graph.constant(0, view.dtype))
        read = view.squeezed()
        read = read if any(read.strides) else read.transposed(())
        return Array(view.shape, self.graph.make("load", (), view.dtype, read))

    def store(self, view: View, array: Array, **options: Any) -> None:
        """Write an array to a view of its size. The options are those of `Store`."""
        if array.size:
            self.add_pass([Store(view.squeezed(), array.node, **options)])

    def add_pass(self, stores: list[Store]) -> None:
        reads = self.footprints.buffers(n for s in stores for n in (s.node, s.view.shift))
        writes = {store.view.buffer for store in stores}
        self.block.statements.append(Pass(stores[0].view.shape, stores, reads=reads, writes=writes))

    def add(self, statement: Statement, reads: Iterable[View], writes: Iterable[View]) -> None:
        """Add a statement that works on whole views."""
        reads, writes = list(reads), list(writes)
        statement.reads |= self.footprints.buffers(view.shift for view in reads + writes)
        statement.reads |= {view.buffer for view in reads}
        statement.writes |= {view.buffer for view in writes}
        self.block.statements.append(statement)

    def copied(self, array: Array) -> View:
        """The array in a new buffer, which the caller may change."""
        view = self.fresh(array.shape, array.dtype)
        self.store(view, array)
        return view

    def stored(self, array: Array) -> View:
        """The array in memory, to be read only."""
        node, is_scalar = array.node, self.is_uniform(array)
        if node.op == "load":
            view = node.value
        elif (view := self.block.known.get(node)) is None:
            entries = Array(() if is_scalar else squeezed(array.shape), node)
            view = self.block.known[node] = self.fresh(entries.shape, array.dtype)
            self.store(view, entries, reusable=True)
        return view.broadcast(array.shape, ()) if is_scalar else view.expanded(array.shape)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gave for this key, if the statements that it added have run by now."""
        if key not in self.block.known:
            self.block.known[key] = make()
        return self.block.known[key]

    def is_uniform(self, array: Array) -> bool:
        """Whether every entry is known to be the same."""
        return self.footprints.is_scalar(array.node)

    def viewed(self, array: Array, shape: Shape, change: Callable[[View], View]) -> Array:
        """Other entries of an array, or the same in another order, with no copy."""
        if self.is_uniform(array):
            return Array(tuple(shape), array.node)
        return self.load(change(self.stored(array)))

    def broadcast(self, array: Array, shape: Shape, axes: Sequence[int]) -> Array:
        if squeezed(shape) == squeezed(array.shape) and list(axes) == sorted(axes):
            return Array(tuple(shape), array.node)
        return self.viewed(array, shape, lambda view: view.broadcast(tuple(shape), axes))

    def reduced(self, array: Array, axes: Sequence[int], rule: Rule, start: Any) -> Array:
        """The entries along `axes` combined by `rule`, for which `start` makes no difference."""
        kept = [a for a in range(len(array.shape)) if a not in axes]
        shape = tuple(array.shape[a] for a in kept)
        if not array.size:
            return Array(shape, array.node.like(start))
        if array.size == math.prod(shape):
            return Array(shape, array.node)

        def make() -> View:
            node, first = array.node, array.node.like(start)
            if array.dtype == BOOL:  # LLVM would pack and unpack the flags at every turn.
                node, first = (n.where(self.graph.constant(-1, INDEX), 0) for n in (node, first))
            result = self.fresh(shape, node.dtype)
            target = result.broadcast(array.shape, kept).squeezed()
            *across_rows, along_rows = (stride == 0 for stride in target.strides)
            if any(across_rows):
                self.store(result, Array(shape, first))
            combine = rule if any(across_rows) else None
            self.store(
                target,
                Array(array.shape, node),
                combine=combine,
                reduction=(rule, first) if along_rows else None,
            )
            return result._replace(dtype=array.dtype)

        return self.load(self.once((array.node, array.shape, tuple(axes), rule), make))

    def assign(self, views: Sequence[View], arrays: Sequence[Array]) -> None:
        """Overwrite whole buffers all at once, with arrays that may be made of what they held."""
        pairs = [
            (view.squeezed(), array)
            for view, array in zip(views, arrays, strict=True)
            if array.size and array.node is not self.load(view).node
        ]
        targets = {view.buffer: view for view, _ in pairs}
        passes: dict[Shape, list[Store]] = {}
        for view, array in pairs:
            # A pass reads each place before it writes it. Any other place may be gone by then.
            read = self.footprints.views(array.node)
            if any(v.shape and targets.get(v.buffer, v) != v for v in read):
                array = self.load(self.copied(array))
            passes.setdefault(view.shape, []).append(Store(view, array.node))
        scalars = self._scalars_of([store.node for stores in passes.values() for store in stores])
        self.block.statements.append(Hold(scalars, reads=self.footprints.buffers(scalars)))
        for stores in passes.values():
            self.add_pass(stores)

    def _scalars_of(self, nodes: list[Node]) -> list[Node]:
        """The largest parts of these expressions that are the same at every place."""
        scalars, seen = [], set()
        while nodes:
            if (node := nodes.pop()) not in seen:
                seen.add(node)
                if self.footprints.is_scalar(node):
                    scalars.append(node)
                elif node.op == "load" and node.value.shift is not None:
                    nodes.append(node.value.shift)
                else:
                    nodes.extend(node.args)
        return scalars

    # Blocks.

    @contextlib.contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        outer, self.block = self.block, block
        try:
            yield block
        finally:
            self.block = outer

    def nested(self) -> contextlib.AbstractContextManager[Block]:
        return self.inside(Block(known=dict(self.block.known)))

    def closed(self, block: Block, results: Iterable[View | Buffer]) -> list[Statement]:
        """The block's statements that lead to `results`, in their final form."""
        buffers = [r.buffer if isinstance(r, View) else r for r in results]
        return scheduled(block.statements, buffers, self.footprints, self.width)

    def add_control(self, statement: Statement, results: Sequence[View]) -> None:
        """Add a loop or a branch. It reads whatever its blocks use and do not make themselves."""
        inner = [s for block in statement.blocks for s in block]
        own = {buffer for s in inner for buffer in s.writes}
        statement.reads |= {buffer for s in inner for buffer in s.reads} - own
        self.add(statement, (), results)

    @contextlib.contextmanager
    def repeat(self, count: int, results: Sequence[View]) -> Iterator[Node]:
        """A loop over `range(count)` that writes to `results`. Yields the counter."""
        counter = self.graph.variable("counter", INDEX)
        with self.nested() as body:
            yield counter
        if count:
            self.add_control(Repeat(counter, count, self.closed(body, results)), results)

    @contextlib.contextmanager
    def each_place(self, shape: Shape, results: Sequence[View]) -> Iterator[list[Node | int]]:
        """Loops over every place of a shape."""
        with contextlib.ExitStack() as loops:
            yield [0 if n == 1 else loops.enter_context(self.repeat(n, results)) for n in shape]

    def lasting(self, array: Array) -> Array:
        """An array of the preparation, kept in memory for the functions that follow it."""
        if array.node.op == "const":
            return array
        with self.inside(self.preparation):
            view = self.stored(array)
            if view.shift is not None:
                view = self.copied(array)
        view.buffer.life = Life.FIXED
        return self.load(view)._replace(fixed=True)


def as_numpy(memory: np.ndarray, view: View) -> np.ndarray:
    """A view of a thread's bytes."""
    dtype = in_memory(view.dtype)
    strides = [stride * dtype.itemsize for stride in view.strides]
    return np.ndarray(view.shape, dtype, memory, view.buffer.address or 0, strides)
