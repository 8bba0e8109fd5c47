"""Run a program on every core of this CPU."""

import functools
import math
import os
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgame.common._cgroups import limits
from jaxgame.common._preload import load_one
from jaxgame.common._progress import compiling
from jaxgame.lanes import _interrupt
from jaxgame.lanes._machine import Target, entry_point, host
from jaxgame.lanes._points import distinct, split
from jaxgame.lanes._program import Program, count_points
from jaxgame.lanes._vectorise import Module, step_size, vectorise, wide

# The stop flag's place among the shared words: a cache line away from the busy counter.
_STOP = 16
LONG_CALL = 0.1
"""A call that has run for so many seconds is likely to outlast much of an import."""
# A fit makes many short calls, with arrays of a few layouts.
_LAYOUTS_KEPT = 64


def cores() -> int:
    """How many cores this process may use, by its affinity and by any quota of time."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(seen or 1, limits().cores))


def _copies(program: Program, target: Target) -> int:
    """More vectors side by side hide more latency, but spill registers and lengthen the code."""
    size = step_size(program)  # The limits are tuned: they change the speed, and no result.
    if len(program.state) > 100:  # Such a loop spends much of its time in reviews.
        copies = 3 if size < 1200 else 2 if size < 2500 else 1
    else:
        copies = 4 if size < 1000 else 3 if size < 2500 else 2 if size < 3500 else 1
    # Without AVX-512, x86 has 16 vector registers and not 32.
    few_registers = target.triple.startswith("x86") and target.width < 8
    return copies - 1 if few_registers and copies > 2 else copies


def _columns(arrays: list[np.ndarray]) -> np.ndarray:
    """The address and stride of each of a point's numbers in these arrays."""
    owner, columns = _offsets(tuple((array.shape[1:], array.strides) for array in arrays))
    columns = columns.copy()
    columns[:, 0] += np.array([array.ctypes.data for array in arrays], np.int64)[owner]
    return columns


@functools.lru_cache(_LAYOUTS_KEPT)
def _offsets(layouts: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each number of a point: its array, and its offset there with the array's stride."""
    columns = [np.empty((0, 3), np.int64)]
    for i, (shape, (between_points, *strides)) in enumerate(layouts):
        offsets = np.zeros((), np.int64)
        for size, stride in zip(shape, strides, strict=True):
            offsets = np.add.outer(offsets, np.arange(size) * stride)
        columns.append(np.stack(np.broadcast_arrays(i, offsets.ravel(), between_points), 1))
    table = np.concatenate(columns)
    return table[:, 0], table[:, 1:]


def widened(array: Any, dtype: np.dtype) -> np.ndarray:
    """The array in the 8-byte type that a kernel reads. One that is shared stays a view."""
    array = np.asarray(array)
    if array.dtype == dtype == wide(dtype):
        return array
    return np.broadcast_to(distinct(array).astype(dtype).astype(wide(dtype)), array.shape)


class Blueprint(NamedTuple):
    """All that a `CpuKernel` is made from: no graph and no trace, so it can be kept on disk."""

    module: Module
    lanes: int
    point_types: list[jax.ShapeDtypeStruct]
    result_types: Any
    table: tuple[int, int] | None
    """The rows and columns of a point's records."""


def blueprint_of(program: Program, target: Target, copies: int | None = None) -> Blueprint:
    copies = copies or _copies(program, target)
    return Blueprint(
        vectorise(program, target.width, copies),
        target.width * copies,
        program.point_types,
        program.result_types,
        None if program.records is None else (program.records, len(program.values)),
    )


class CpuKernel:
    """A `Kernel` in this CPU's vector instructions."""

    def __init__(
        self, program: Program | Blueprint, target: Target | None = None, copies: int | None = None
    ):
        target = target or host()
        plan = program if isinstance(program, Blueprint) else blueprint_of(program, target, copies)
        self._plan, module = plan, plan.module
        # LLVM needs no lock of Python's, so the caller can trace and import meanwhile.
        self._code = _interrupt.begin(lambda: entry_point(module, target), daemon=False)
        read = np.array(module.inputs, np.int64).reshape(-1, 2)
        self._slots = read, np.array(module.outputs, np.int64)

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        call = self.prepare(points, threads)
        call.run()
        return call.results()

    def prepare(self, points: Any, threads: int | None) -> "Call":
        """A call that has not started."""
        with compiling():
            (run,) = _interrupt.results([self._code], meanwhile=load_one)
        return Call(self._plan, run, self._slots, points, threads)


class Call:
    """The points of one call, their queue, and room for their results. Numbers have 8 bytes."""

    def __init__(
        self,
        plan: Blueprint,
        run: Any,
        slots: tuple[np.ndarray, np.ndarray],
        points: Any,
        threads: int | None,
    ):
        self._plan, self._run, self._slots = plan, run, slots
        leaves, _ = split(points)
        self.count = n = count_points(leaves, plan.point_types)
        self.inputs = [widened(a, t.dtype) for a, t in zip(leaves, plan.point_types, strict=True)]
        self._types, self._tree = jax.tree.flatten(plan.result_types)
        self.outputs = [np.empty((n, *t.shape), wide(t.dtype)) for t in self._types]
        self.table = np.full((n, *(plan.table or (0, 0))), np.nan)
        self.arrays = [*self.outputs, self.table]
        self.threads: list[Future[None]] = []
        self._wanted = max(1, min(threads or cores(), n // plan.lanes))
        self._shared = np.zeros(2 * _STOP, np.int64)

    def start(self) -> None:
        """Set the threads to work. Whoever does so must `stop` them, even after an error."""
        read, written = self._slots
        inputs = np.column_stack([_columns(self.inputs)[read[:, 0]], read[:, 1]])
        outputs = np.column_stack([_columns(self.outputs), written])
        inputs, outputs = np.ascontiguousarray(inputs), np.ascontiguousarray(outputs)
        # Points that a thread takes at once: many spare the shared counter, few end evenly.
        batch = min(64, 1 + self.count // (64 * self._wanted * self._plan.lanes))
        # The fields of `%Job` in driver.ll, in order.
        words = [self._shared.ctypes.data, self.count, batch, inputs.ctypes.data, len(inputs)]
        words += [outputs.ctypes.data, len(outputs), self.table.ctypes.data, 0, 0]

        def work(*_kept_alive: Any) -> None:
            # The job changes as points are taken, so it shares no cache line with another's.
            space = np.zeros(self._plan.module.memory_words + 64, np.int64)
            space[16 : 16 + len(words)] = words
            # The lanes' slots follow, aligned for the widest vectors.
            memory = (space[32:].ctypes.data + 63) // 64 * 64
            self._run(space[16:].ctypes.data, memory)

        each = functools.partial(work, inputs, outputs)
        self.threads = [_interrupt.begin(each, daemon=False) for _ in range(self._wanted)]

    def wait(self) -> None:
        """Until the threads have finished every point that they took."""
        _interrupt.results(self.threads, meanwhile=load_one, patience=LONG_CALL)

    def stop(self) -> None:
        """End any thread that is still at work, as after Ctrl-C. Its points get no results."""
        self._shared[_STOP] = 1

    def run(self) -> None:
        """Compute every point."""
        try:
            self.start()
            self.wait()
        finally:
            self.stop()

    def results(self) -> Any:
        """What a `Kernel` returns."""
        pairs = zip(self.outputs, self._types, strict=True)
        found = jax.tree.unflatten(self._tree, [a.astype(t.dtype, copy=False) for a, t in pairs])
        return found if self._plan.table is None else (found, self.table)

    # The rest is for whatever shares the call with these threads.

    @property
    def taken(self) -> int:
        """How many points have left the queue."""
        return min(int(self._shared[0]), self.count)

    @property
    def untaken(self) -> int:
        """How many are still in it."""
        return self.count - self.taken

    @property
    def has_idle_thread(self) -> bool:
        """Whether any thread has ended, or none has started."""
        return not self.threads or any(thread.done() for thread in self.threads)

    def take(self, most: int) -> range:
        """Take the next points away from the threads."""
        word = np.array([most], np.int64)
        _fetch_and_add()(self._shared.ctypes.data, word.ctypes.data)
        return range(min(int(word[0]), self.count), min(int(word[0]) + most, self.count))

    def put(self, rows: np.ndarray, other: "Call") -> None:
        """Give these points the results of another call's first ones."""
        for own, theirs in zip(self.arrays, other.arrays, strict=True):
            own[rows] = theirs[: len(rows)]


@functools.cache
def _fetch_and_add() -> Any:
    """Adds the second word to the first in one step, and leaves the old sum in the second."""
    text = """define void @run(ptr %counter, ptr %word) {
      %more = load i64, ptr %word
      %old = atomicrmw add ptr %counter, i64 %more monotonic
      store i64 %old, ptr %word
      ret void
    }"""
    return entry_point(Module("", text, 0, [], []), host())
