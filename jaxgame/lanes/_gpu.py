"""Run a program on NVIDIA GPUs: the buffers and the launches that `_ptx` describes."""

import contextlib
import itertools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.lanes._cuda import Card
from jaxgame.lanes._devices import Blocks, Queue
from jaxgame.lanes._interrupt import interruptible
from jaxgame.lanes._points import split
from jaxgame.lanes._program import Program, count_points
from jaxgame.lanes._ptx import BLOCK, ptx, source
from jaxgame.lanes._vectorise import wide

# A launch is sized by the clock, from a first one that is short for any loop.
_FIRST_TURNS = 64
_LAUNCH_SECONDS = 0.1
# The allocator keeps what it has once taken, and JAX may yet ask for three quarters of the card.
_MEMORY_SHARE = 1 / 8


class GpuKernel:
    """A `Kernel` on the given cards."""

    def __init__(self, program: Program, cards: Sequence[int]):
        self._cards, self._source = cards, source(program)
        self._ptx = interruptible(lambda: ptx(self._source.text))
        self._point_types, self._result_types = program.point_types, program.result_types
        self._outputs = len(program.finish)
        self._table = None if program.records is None else (program.records, len(program.values))
        # At worst, each point has a thread's slots to itself.
        words = len(self._source.inputs) + self._outputs + math.prod(self._table or [0])
        free = interruptible(lambda: min(Card(number, self._ptx).free_words() for number in cards))
        self._blocks = Blocks(max(1, int(free * _MEMORY_SHARE) // (words + self._source.slots)))

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves = [np.asarray(a) for a in split(points)[0]]
        n = count_points(leaves, self._point_types)
        columns = [
            (array[:, *place], t.dtype)
            for array, t in zip(leaves, self._point_types, strict=True)
            for place in np.ndindex(t.shape)
        ]
        columns = [columns[i] for i in self._source.inputs]
        outputs = np.empty((n, self._outputs), np.int64)
        table = np.empty((n, *(self._table or (0, 0))))
        # Several cards take two pieces each, since some parts of a grid are slower than others.
        even = max(1, math.ceil(n / (2 * len(self._cards))) if len(self._cards) > 1 else n)
        blocks = Blocks(first := min(self._blocks.size, even))

        def work(number: int, queue: Queue) -> None:
            card = Card(number, self._ptx)
            while taken := queue.take(blocks.size):
                rows = slice(taken.start, taken.stop)
                self._run(card, _packed(columns, rows), outputs[rows], table[rows], queue)

        blocks.run(self._cards, n, work)
        if blocks.size < first:
            self._blocks = blocks
        results = _unpacked(outputs, self._result_types)
        return results if self._table is None else (results, table)

    def _run(
        self, card: Card, inputs: np.ndarray, outputs: np.ndarray, table: np.ndarray, queue: Queue
    ) -> None:
        count, shared = len(outputs), np.zeros(2, np.int64)
        blocks = min(card.blocks, math.ceil(count / BLOCK))
        # Bytes of 255 make NaN.
        sizes = [(2, 0), (inputs.size, 0), (outputs.size, 0), (table.size, 255)]
        sizes.append((blocks * BLOCK * self._source.slots, 0))
        with contextlib.ExitStack() as stack:
            buffers = [stack.enter_context(card.buffer(*size)) for size in sizes]
            card.upload(buffers[1], inputs)
            turns = _FIRST_TURNS
            for launch in itertools.count(1):
                began = time.perf_counter()
                card.launch(blocks, buffers, count, turns, launch)
                card.download(buffers[0], shared)
                if shared[1] != launch or not queue.open:
                    break
                turns = _next_turns(turns, time.perf_counter() - began)
            card.download(buffers[2], outputs)
            card.download(buffers[3], table)


def _next_turns(turns: int, seconds: float) -> int:
    """The turns that should fill `_LAUNCH_SECONDS`, but at most four times as many as the last."""
    return max(1, int(turns * _LAUNCH_SECONDS / max(seconds, _LAUNCH_SECONDS / 4)))


def _packed(columns: list[tuple[np.ndarray, np.dtype]], rows: slice) -> np.ndarray:
    """The kernel's `inputs`. A number that all points share is sent once."""
    header, parts = [], []
    first = 2 * len(columns)
    for column, dtype in columns:
        varies = column.strides[0] != 0
        part = (column[rows] if varies else column[:1]).astype(dtype, copy=False)
        parts.append(part.astype(wide(dtype), copy=False).view(np.int64))
        header += [first, varies]
        first += len(part)
    return np.concatenate([np.array(header, np.int64), *parts])


def _unpacked(outputs: np.ndarray, types: Any) -> Any:
    leaves, structure = jax.tree.flatten(types)
    ends = np.cumsum([t.size for t in leaves])
    arrays = [
        outputs[:, end - t.size : end]
        .view(wide(t.dtype))
        .astype(t.dtype)
        .reshape(len(outputs), *t.shape)
        for t, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)
