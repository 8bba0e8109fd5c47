"""Run a job in this process, a chunk at a time, with chunks sized by the clock."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

import numpy as np

from jaxgame.lanes._cpu import cores
from jaxgame.lanes._devices import FEWEST_FOR_XLA, accelerated, is_asked_for
from jaxgame.measures._measure import Log, Results
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.store._chunk_files import ChunkFiles

Index = range | np.ndarray
Report = Callable[[int], None]

# A chunk ends with a wait for its slowest point, so few are better than many.
_SECONDS = 1.0
_LONGEST_SECONDS = 5.0
# The points in the first chunk, and the bytes in the largest.
_ON_CPU, _ON_GPU = (16, 2**25), (2**14, 2**28)
# A chunk may last this long if that makes it large enough for a card.
_LONGEST_FOR_A_CARD = 60.0
# The `diffrax` engine pads fewer points to a block of about this size.
_PADDED = 256
# A chunk may take this share of the time spent so far, and grow by this factor at one go.
_SHARE_OF_RUN, _MOST_GROWTH = 1 / 50, 16
# A point must get this much cheaper to count, and chunks aim this far below the target, since
# the clock is noisy and points differ.
_CHEAPER, _MARGIN = 0.7, 1.5


class Runner(Protocol):
    """Where a job's points are computed. `report` is told of points as they are finished."""

    log: Log
    """What has come to light so far, wherever the points ran."""

    def compute(self, index: Index, report: Report) -> Results:
        """Every variable at the given places in the flattened grid."""
        ...

    def write(self, files: ChunkFiles, numbers: Sequence[int], report: Report) -> None:
        """Compute chunks of a store and write them."""
        ...


class LocalRunner:
    """Computes points in chunks that grow to about a second of work.

    A chunk never shrinks, and goes on growing while that makes a point cheaper: a measure with
    a large cost for each call would otherwise be held at the size where it is slowest.
    """

    def __init__(self, job: Job, size: int | None = None):
        self._job = job
        self.log = job.plan.log
        self._fixed = size is not None
        engines = set(job.plan.engine.split("+"))
        self._has_gpu = accelerated() and suits_cards(job)
        first, room = _ON_GPU if self._has_gpu else _ON_CPU
        # XLA would compile for each size on the way up. Other work starts on the CPU.
        if not (is_asked_for() or ("diffrax" in engines and job.grid.size >= FEWEST_FOR_XLA)):
            first = _ON_CPU[0]
        if "diffrax" in engines:
            first = max(first, _PADDED)
        # However large its matrix, each thread gets a point.
        threads = job.settings.threads or cores()
        self._largest = max(threads, room // (job.width + job.points.width))
        self._size = size or min(first, self._largest)
        self._cost = math.inf
        self._spent = 0.0

    def compute(self, index: Index, report: Report) -> Results:
        results = self._job.empty(len(index))
        start = 0
        while start < len(index):
            part = index[start : start + self._size]
            began = time.perf_counter()
            for name, values in self._job.compute(places(part)).items():
                results[name][start : start + len(part)] = values
            # A short last chunk says little of what a whole one costs.
            if 2 * len(part) > self._size and not self._fixed:
                self._grow(time.perf_counter() - began, len(part))
            start += len(part)
            report(len(part))
        return results

    def write(self, files: ChunkFiles, numbers: Sequence[int], report: Report) -> None:
        """The disk works on one group of chunks while the next is computed."""
        together = len(files.span(0))
        written: Future[None] | None = None
        with ThreadPoolExecutor(1) as disk:
            start = 0
            while start < len(numbers):
                group = numbers[start : start + max(1, self._size // together)]
                index = np.concatenate([places(files.span(number)) for number in group])
                results = self.compute(index, report)
                if written is not None:
                    written.result()
                written = disk.submit(files.write, group, results)
                start += len(group)
        if written is not None:
            written.result()

    def _grow(self, seconds: float, count: int) -> None:
        self._spent += seconds
        target = min(max(_SECONDS, self._spent * _SHARE_OF_RUN), _LONGEST_SECONDS)
        cost = seconds / count
        factor = 2 if cost < _CHEAPER * self._cost else 1
        while factor < _MOST_GROWTH and _MARGIN * factor * self._size * cost < target:
            factor *= 2
        self._cost = min(cost, self._cost)
        least = _ON_GPU[0] if self._has_gpu and _ON_GPU[0] * cost < _LONGEST_FOR_A_CARD else 0
        self._size = min(max(self._size * factor, least), self._largest)


def suits_cards(job: Job) -> bool:
    """Whether every engine of its measures can use a GPU."""
    return set(job.plan.engine.split("+")) <= {"fused", "diffrax"}


def places(index: Index) -> np.ndarray:
    """The index as an array."""
    return np.arange(index.start, index.stop) if isinstance(index, range) else index
