"""The body of one LLVM function: labels, counted loops, and loads and stores of any width."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxgame.lanes._emit import Emitter
from jaxgame.lanes._graph import BOOL
from jaxgame.lanes.wide._memory import in_memory


class Function(Emitter):
    """It emits scalars, except within `vectors`."""

    def __init__(self, declarations: set[str]):
        super().__init__(None, declarations)
        self._labels, self._label = 0, "entry"

    def text(self, name: str, parameters: str) -> str:
        return "\n".join(
            [
                f"define void @{name}({parameters}) nounwind {{",
                "entry:",
                *self.lines,
                "ret void",
                "}",
            ]
        )

    @contextlib.contextmanager
    def vectors(self, width: int | None) -> Iterator[None]:
        before, self.width = self.width, width
        yield
        self.width = before

    def new_label(self) -> str:
        self._labels += 1
        return f"b{self._labels}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._label = label

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    @contextlib.contextmanager
    def counted(self, count: int, step: int = 1, sums: Sequence[list[str]] = ()) -> Iterator[str]:
        """A loop over `range(0, count, step)`, which is not empty. Yields the counter.

        Each of `sums` is a type and a value, carried from turn to turn: the body reads the value
        from the list and puts the next there.
        """
        if count <= step:
            yield "0"
            return
        before, head, after = self._label, self.new_label(), self.new_label()
        self.jump(head)
        self.begin(head)
        counter, first = ["i64", "0"], len(self.lines)
        carried = [counter, *sums]
        for each in carried:
            each[1] = self.add(f"phi {each[0]} [{each[1]}, %{before}]")
        yield counter[1]
        counter[1] = self.add(f"add nuw nsw i64 {counter[1]}, {step}")
        for i, (_, value) in enumerate(carried):
            self.lines[first + i] += f", [{value}, %{self._label}]"
        more = self.add(f"icmp ult i64 {counter[1]}, {count}")
        self.lines.append(f"br i1 {more}, label %{head}, label %{after}")
        self.begin(after)

    def moved(self, pointer: str, dtype: np.dtype, entries: str | int) -> str:
        if entries in (0, "0"):
            return pointer
        return self.add(
            f"getelementptr {self.element(in_memory(dtype))}, ptr {pointer}, i64 {entries}"
        )

    def splat(self, dtype: np.dtype, value: str) -> str:
        if self.width is None:
            return value
        kind = self.type(dtype)
        first = self.add(f"insertelement {kind} poison, {self.element(dtype)} {value}, i64 0")
        return self.add(
            f"shufflevector {kind} {first}, {kind} poison, <{self.width} x i32> zeroinitializer"
        )

    def read(self, dtype: np.dtype, pointer: str, stride: int = 1) -> str:
        """A vector of the entries that lie `stride` apart."""
        held = in_memory(dtype)
        kind, element = self.type(held), self.element(held)
        if self.width is None or stride == 1:
            value = self.add(f"load {kind}, ptr {pointer}, align {held.itemsize}")
        elif stride == 0:
            value = self.splat(held, self.add(f"load {element}, ptr {pointer}"))
        else:
            value = "poison"
            for i in range(self.width):
                entry = self.add(f"load {element}, ptr {self.moved(pointer, held, i * stride)}")
                value = self.add(f"insertelement {kind} {value}, {element} {entry}, i64 {i}")
        return self.add(f"icmp slt {kind} {value}, zeroinitializer") if dtype == BOOL else value

    def write(self, dtype: np.dtype, pointer: str, value: str) -> None:
        held = in_memory(dtype)
        if dtype == BOOL:
            value = self.add(f"sext {self.type(BOOL)} {value} to {self.type(held)}")
        self.lines.append(f"store {self.type(held)} {value}, ptr {pointer}, align {held.itemsize}")

    def multiply_add(self, dtype: np.dtype, a: str, b: str, c: str) -> str:
        return self._intrinsic("fmuladd", dtype, dtype, [a, b, c])
