"""Buffers in a thread's memory, and strided views of them."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgame.lanes._graph import BOOL, Node

Shape = tuple[int, ...]

INDEX = np.dtype("i8")
# A cache line, which is also the widest vector.
ALIGNMENT = 64


class Life(enum.Enum):
    TEMPORARY = enum.auto()
    """Within one function. Its memory then goes to another buffer."""
    FIXED = enum.auto()
    """Written once for each point, before its start, or once for all."""
    STATE = enum.auto()


@dataclasses.dataclass(eq=False)
class Buffer:
    size: int
    """In bytes, as is the address, which counts from the start of the thread's memory."""
    life: Life = Life.TEMPORARY
    address: int | None = None
    number: int = dataclasses.field(default_factory=itertools.count().__next__)
    """Orders buffers as they were made, so that equal loops give equal code, which is cached."""


def in_memory(dtype: np.dtype) -> np.dtype:
    """A boolean is kept as a mask of 64 bits, which is what comparing vectors of floats gives."""
    return INDEX if dtype == BOOL else dtype


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple(size for size in shape if size != 1)


class View(NamedTuple):
    """An array in a buffer. Strides and offsets count entries."""

    buffer: Buffer
    dtype: np.dtype
    shape: Shape
    strides: Shape
    offset: int = 0
    shift: Node | None = None
    """A further offset that is known only as the code runs."""

    @classmethod
    def fresh(cls, shape: Shape, dtype: np.dtype, width: int) -> "View":
        """A new buffer, with its rows padded to a multiple of `width` entries."""
        strides, size = [], 1
        for length in reversed(shape):
            strides.append(size)
            is_row = size == 1 and length > 1
            size *= width * math.ceil(length / width) if is_row else length
        buffer = Buffer(size * in_memory(dtype).itemsize)
        return cls(buffer, dtype, tuple(shape), tuple(reversed(strides)))

    @property
    def overhang(self) -> int:
        """By how many entries it reaches outside its buffer, to read what will not be used."""
        spans = [stride * (size - 1) for stride, size in zip(self.strides, self.shape, strict=True)]
        low, high = (self.offset + sum(pick(span, 0) for span in spans) for pick in (min, max))
        return max(0, -low, high + 1 - self.buffer.size // in_memory(self.dtype).itemsize)

    def transposed(self, axes: Sequence[int]) -> "View":
        """The given axes, in that order. Any that is left out is read at its first entry."""
        return self._replace(
            shape=tuple(self.shape[a] for a in axes), strides=tuple(self.strides[a] for a in axes)
        )

    def squeezed(self) -> "View":
        return self.transposed([a for a, size in enumerate(self.shape) if size != 1])

    def expanded(self, shape: Shape) -> "View":
        """The same entries in a shape that differs only by axes of length one."""
        strides = iter(self.squeezed().strides)
        return self._replace(
            shape=shape, strides=tuple(next(strides) if n != 1 else 0 for n in shape)
        )

    def broadcast(self, shape: Shape, axes: Sequence[int]) -> "View":
        """Repeated to `shape`, in which its own axes are `axes`."""
        own = {a: s for a, s, n in zip(axes, self.strides, self.shape, strict=True) if n != 1}
        return self._replace(shape=shape, strides=tuple(own.get(a, 0) for a in range(len(shape))))

    def part(self, axis: int, start: int | Node, length: int, step: int = 1) -> "View":
        """So many entries along one axis."""
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, step * strides[axis]
        view = self._replace(shape=tuple(shape), strides=tuple(strides))
        if isinstance(start, Node) and start.op != "const":
            shift = start.astype(INDEX) * self.strides[axis]
            return view._replace(shift=shift if self.shift is None else self.shift + shift)
        known = int(start.value) if isinstance(start, Node) else start
        return view._replace(offset=self.offset + known * self.strides[axis])

    def window(self, starts: Sequence[int | Node], shape: Sequence[int]) -> "View":
        view = self
        for axis, (start, length) in enumerate(zip(starts, shape, strict=True)):
            view = view.part(axis, start, length)
        return view

    def at(self, index: int | Node, axis: int = 0) -> "View":
        """One entry along an axis, which is dropped."""
        others = [a for a in range(len(self.shape)) if a != axis]
        return self.part(axis, index, 1).transposed(others)


class Arena:
    """Gives buffers their addresses. The one freed last is used first, since it is in the cache."""

    def __init__(self) -> None:
        self.size = 0
        self._free: dict[int, list[int]] = {}

    def place(self, buffer: Buffer) -> int:
        if buffer.address is None:
            free = self._free.get(buffer.size) if buffer.life is Life.TEMPORARY else None
            buffer.address = free.pop() if free else self._extended(buffer.size)
        return buffer.address

    def release(self, buffer: Buffer) -> None:
        assert buffer.address is not None
        self._free.setdefault(buffer.size, []).append(buffer.address)

    def _extended(self, size: int) -> int:
        alignment = ALIGNMENT if size > INDEX.itemsize else INDEX.itemsize
        address = alignment * math.ceil(self.size / alignment)
        self.size = address + size
        return address
