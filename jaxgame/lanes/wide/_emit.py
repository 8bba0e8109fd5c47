"""Statements to LLVM functions of one argument, the thread's memory."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxgame.lanes._graph import BOOL, Node, needed
from jaxgame.lanes.wide._function import Function
from jaxgame.lanes.wide._memory import INDEX, View, in_memory
from jaxgame.lanes.wide._product import product
from jaxgame.lanes.wide._statements import (
    Call,
    Hold,
    Pass,
    Product,
    Repeat,
    Rule,
    Statement,
    Store,
    Switch,
    While,
)

_BYTE = np.dtype("i1")


class Functions:
    """Collects the functions of one kernel.

    Attributes:
        overreach: How many bytes before or after its buffer a vector may read.
    """

    def __init__(self, width: int):
        self.width, self.overreach = width, 0
        self.declarations = {"declare i1 @interrupted(ptr)"}
        self._texts: list[str] = []
        self._products: dict[Any, str] = {}

    @property
    def text(self) -> str:
        return "\n".join([*self._texts, *sorted(self.declarations)])

    def define(self, name: str, statements: Sequence[Statement]) -> None:
        body = _Body(self)
        body.run(statements)
        self._texts.append(body.text(name, "ptr %memory"))

    def product(self, statement: Product) -> str:
        """The name of the function for products of this shape."""
        panels = statement.panels
        key = (panels.dtype, panels.shape, panels.strides, statement.vector.strides[0], self.width)
        if key not in self._products:
            name = self._products[key] = f"product{len(self._products)}"
            body = Function(self.declarations)
            product(body, *key)
            self._texts.append(body.text(name, "ptr %out, ptr %vector, ptr %panels, i1 %backward"))
            self.reads_beyond(panels.shape[2])
        return self._products[key]

    def reads_beyond(self, entries: int) -> None:
        self.overreach = max(self.overreach, abs(entries) * INDEX.itemsize)


class _Body(Function):
    def __init__(self, functions: Functions):
        super().__init__(functions.declarations)
        self._functions, self._products = functions, collections.Counter[str]()
        self._names: dict[Node, str] = {}
        """The scalars that have been computed on every way to this point."""

    def run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            match statement:
                case Pass():
                    self._pass(statement)
                case Hold():
                    self._scalars(statement.nodes)
                case Product():
                    name = self._functions.product(statement)
                    views = [statement.out, statement.vector, statement.panels]
                    self._call(f"@{name}", views, f"i1 {self._products[name] % 2}")
                    self._products[name] += 1
                case Call():
                    routine = self.add(f"load ptr, ptr {self._address(statement.routine)}")
                    self._call(routine, statement.arguments)
                case Repeat():
                    with self.counted(statement.count) as counter, self._scope():
                        self._names[statement.counter] = counter
                        self.run(statement.body)
                case While():
                    self._while(statement)
                case Switch():
                    self._switch(statement)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        outer, self._names = self._names, dict(self._names)
        yield
        self._names = outer

    def _call(self, routine: str, views: Sequence[View], *others: str) -> None:
        arguments = ", ".join([*(f"ptr {self._address(view)}" for view in views), *others])
        self.lines.append(f"call void {routine}({arguments})")

    def _while(self, loop: While) -> None:
        test, body, after = (self.new_label() for _ in range(3))
        self.jump(test)
        self.begin(test)
        with self._scope():
            self.run(loop.test)
        going = self.read(BOOL, self._address(loop.going))
        # A user's loop may never end, and Ctrl-C must still work.
        going = self.add(f"icmp ugt i1 {going}, {self.add('call i1 @interrupted(ptr %memory)')}")
        self.lines.append(f"br i1 {going}, label %{body}, label %{after}")
        self.begin(body)
        with self._scope():
            self.run(loop.body)
        self.jump(test)
        self.begin(after)

    def _switch(self, switch: Switch) -> None:
        (index,), after = self._scalars([switch.index]), self.new_label()
        labels = [self.new_label() for _ in switch.branches]
        cases = " ".join(f"i64 {i}, label %{label}" for i, label in enumerate(labels[:-1]))
        self.lines.append(f"switch i64 {index}, label %{labels[-1]} [{cases}]")
        for label, branch in zip(labels, switch.branches, strict=True):
            self.begin(label)
            with self._scope():
                self.run(branch)
            self.jump(after)
        self.begin(after)

    # Scalars and addresses.

    def _scalars(self, nodes: Sequence[Node]) -> list[str]:
        """The values of scalars. Each part is kept, since later statements may share it."""
        names = self._names
        for node in needed(nodes, names):
            if node not in names:
                with self.vectors(None):
                    names[node] = self._scalar(node)
        return [names[node] for node in nodes]

    def _scalar(self, node: Node) -> str:
        if node.op == "const":
            return self.constant(node.value)
        if node.op == "load":
            return self.read(node.dtype, self._address(node.value))
        return self._operation(node, [self._names[a] for a in node.args])

    def _address(self, view: View, origin: str = "%memory") -> str:
        """The address of a view's first entry, if the thread's memory began at `origin`."""
        assert view.buffer.address is not None
        if view.shift is not None:
            origin = self.moved(origin, view.dtype, self._scalars([view.shift])[0])
        place = view.buffer.address + view.offset * in_memory(view.dtype).itemsize
        return self.moved(origin, _BYTE, place)

    # Passes.

    def _pass(self, this: Pass) -> None:
        width = None if this.is_strided else self._functions.width
        scalars = dict(zip(this.scalars, self._scalars(this.scalars), strict=True))
        *rows, length = this.shape or (1,)
        with self.vectors(width), contextlib.ExitStack() as loops:
            known = {n: self.splat(n.dtype, v) for n, v in scalars.items() if n.op != "const"}
            indices = [loops.enter_context(self.counted(count)) for count in rows]
            sums = {
                i: [self.type(s.node.dtype), self.constant(s.reduction[1].value)]
                for i, s in enumerate(this.stores)
                if s.reduction
            }
            with self.counted(length, width or 1, list(sums.values())) as column:
                self._entries(this, known, [*indices, column][: len(this.shape)], sums)
            for i, (_, value) in sums.items():
                self._end_row(this.stores[i], value, [*indices, "0"])

    def _places(self, indices: Sequence[str]) -> Any:
        """A function that gives a view's address at these indices. Like views share the work."""
        origins: dict[Any, str] = {}

        def place(view: View) -> str:
            key = (view.strides, in_memory(view.dtype).itemsize)
            if key not in origins:
                origin = "%memory"
                for index, stride in zip(indices, view.strides, strict=True):
                    if stride and index != "0":
                        steps = index if stride == 1 else self.add(f"mul i64 {index}, {stride}")
                        origin = self.moved(origin, view.dtype, steps)
                origins[key] = origin
            return self._address(view, origins[key])

        return place

    def _entries(
        self, this: Pass, known: dict[Node, str], indices: list[str], sums: dict[int, list[str]]
    ) -> None:
        """Compute and store one vector of each array."""
        place, width = self._places(indices), self.width

        def load(node: Node, _: int) -> str:
            if node in known:
                return known[node]
            view = this.loads[node]
            self._functions.reads_beyond(abs(view.strides[-1]) * (width or 0) + view.overhang)
            return self.read(node.dtype, place(view), view.strides[-1])

        (values,) = self.evaluate([s.node for s in this.stores], known | this.loads, load)
        inside = None
        if width and this.shape[-1] % width and any(s.partial or s.reduction for s in this.stores):
            kind, offsets = self.type(INDEX), ", ".join(f"i64 {i}" for i in range(width))
            left = self.splat(INDEX, self.add(f"sub i64 {this.shape[-1]}, {indices[-1]}"))
            inside = self.add(f"icmp slt {kind} <{offsets}>, {left}")

        def masked(dtype: np.dtype, value: str, otherwise: str) -> str:
            kind = self.type(dtype)
            return self.add(
                f"select {self.type(BOOL)} {inside}, {kind} {value}, {kind} {otherwise}"
            )

        for i, (store, value) in enumerate(zip(this.stores, values, strict=True)):
            dtype = store.node.dtype
            if store.reduction:
                rule, start = store.reduction
                value = masked(dtype, value, self.constant(start.value)) if inside else value
                sums[i][1] = self._combined(rule, store.node, sums[i][1], value)
                continue
            address = place(store.view)
            if store.combine:
                value = self._combined(store.combine, store.node, self.read(dtype, address), value)
            if inside and store.partial:
                # As bits: what follows the row may be of any type.
                held = in_memory(dtype)
                if dtype == BOOL:
                    value = self.add(f"sext {self.type(BOOL)} {value} to {self.type(held)}")
                dtype, value = held, masked(held, value, self.read(held, address))
            self.write(dtype, address, value)

    def _end_row(self, store: Store, value: str, indices: list[str]) -> None:
        """Combine a vector's entries, half with half, and store the row's result."""
        assert store.reduction
        dtype = store.node.dtype
        if width := self.width:
            kind, half = self.type(dtype), width // 2
            while half:
                order = ", ".join(f"i32 {i ^ half}" for i in range(width))
                other = self.add(
                    f"shufflevector {kind} {value}, {kind} poison, <{width} x i32> <{order}>"
                )
                value, half = (
                    self._combined(store.reduction[0], store.node, value, other),
                    half // 2,
                )
            value = self.add(f"extractelement {kind} {value}, i64 0")
        with self.vectors(None):
            address = self._places(indices)(store.view)
            if store.combine:
                value = self._combined(store.combine, store.node, self.read(dtype, address), value)
            self.write(dtype, address, value)

    def _combined(self, rule: Rule, like: Node, one: str, other: str) -> str:
        values = {
            like.graph.make("operand", (), like.dtype, i): v for i, v in enumerate((one, other))
        }
        return self.evaluate([rule(*values)], values, lambda node, _: values[node])[0][0]
