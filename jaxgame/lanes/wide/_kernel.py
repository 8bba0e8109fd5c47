"""Run a wide program on every core of this CPU."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.common._blas import one_blas_thread
from jaxgame.lanes import _interrupt
from jaxgame.lanes._cpu import cores, widened
from jaxgame.lanes._machine import Target, entry_point, host
from jaxgame.lanes._points import distinct, split
from jaxgame.lanes._program import count_points
from jaxgame.lanes._traced import TracedLoop
from jaxgame.lanes._vectorise import wide
from jaxgame.lanes.wide._builder import as_numpy
from jaxgame.lanes.wide._memory import ALIGNMENT, View
from jaxgame.lanes.wide._program import STOP, translate


class WideKernel:
    """A `Kernel` that takes one point at a time on each thread. Raises `Unsupported`."""

    def __init__(self, loop: TracedLoop, target: Target | None = None):
        target = target or host()
        self._program = program = translate(loop, target.width)
        # LLVM needs no lock of Python's, so the caller can trace and import meanwhile.
        self._code = _interrupt.begin(lambda: entry_point(program, target), daemon=False)
        self._point_types, self._result_types = loop.point_types, loop.result_types
        self._records = loop.records

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        (run,), program = _interrupt.results([self._code]), self._program
        leaves, _ = split(points)
        n = count_points(leaves, self._point_types)
        arrays = [
            np.ascontiguousarray(distinct(widened(a, t.dtype)))
            for a, t in zip(leaves, self._point_types, strict=True)
        ]
        results = jax.tree.map(lambda t: np.empty((n, *t.shape), wide(t.dtype)), self._result_types)
        table = np.full((n * (self._records or 0), *program.record.shape), np.nan)
        inputs = list(zip(arrays, program.inputs, strict=True))
        groups = [
            _columns([(a, view) for a, view in inputs if len(a) == 1]),
            _columns([(a, view) for a, view in inputs if len(a) != 1]),
            _columns(list(zip(jax.tree.leaves(results), program.outputs, strict=True))),
            _columns([(table, program.record)]),
        ]
        shared = np.zeros(2 * STOP, np.int64)
        # The fields of `%Job` in driver.ll, in order.
        words = [shared.ctypes.data, n, *(w for g in groups for w in (g.ctypes.data, len(g)))]
        job = np.array(words, np.int64)

        def work(memory: np.ndarray, *_kept_alive: Any) -> None:
            run(job.ctypes.data, memory.ctypes.data)

        memories = [self._memory() for _ in range(max(1, min(threads or cores(), n)))]
        buffers = (arrays, results, table, groups, shared)
        with one_blas_thread() if program.calls_blas else contextlib.nullcontext():
            try:
                tasks = [functools.partial(work, memory, *buffers) for memory in memories]
                _interrupt.results([_interrupt.begin(task, daemon=False) for task in tasks])
            finally:
                shared[STOP] = 1  # After Ctrl-C, this ends the threads that are still at work.
        results = jax.tree.map(
            lambda a, t: a.astype(t.dtype, copy=False), results, self._result_types
        )
        if self._records is None:
            return results
        return results, table.reshape(n, self._records, *program.record.shape)

    def _memory(self) -> np.ndarray:
        """One thread's bytes, with the constants in place."""
        program = self._program
        space = np.zeros(program.size + 2 * program.margin + ALIGNMENT, np.uint8)
        start = program.margin + -(space.ctypes.data + program.margin) % ALIGNMENT
        for view, values in program.constants.items():
            as_numpy(space[start:], view)[...] = values
        return space[start:]


def _columns(pairs: Sequence[tuple[np.ndarray, View]]) -> np.ndarray:
    """A `%Column` of driver.ll for each array that the program uses."""
    columns = []
    for array, whole in pairs:
        if array.size and (address := whole.buffer.address) is not None:
            view = whole.squeezed()
            *rows, length = view.shape or (1,)
            pitch = view.strides[-2] * array.itemsize if rows else 0
            columns.append(
                [array.ctypes.data, array[0].nbytes, address, math.prod(rows), length, pitch]
            )
    return np.array(columns, np.int64).reshape(-1, 6)
