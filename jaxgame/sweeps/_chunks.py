"""Run a job a chunk at a time, with chunks sized by the clock."""

import math
import time
from collections.abc import Callable

import numpy as np

from jaxgame.sweeps._job import Job, Results

_FIRST = 256
_SECONDS = 0.25
_LONGEST_SECONDS = 5.0
_BYTES = 2**25


class Chunks:
    """Computes points in chunks that grow to a fraction of a second of work.

    A chunk never shrinks, and goes on growing while that makes a point cheaper: a measure with
    a large cost for each call would otherwise be held at the size where it is slowest.
    """

    def __init__(self, job: Job, size: int | None, report: Callable[[int], None]):
        self._job, self._report = job, report
        self._fixed = size is not None
        self._largest = max(1, _BYTES // (job.width + job.points.width))
        self._size = size or min(_FIRST, self._largest)
        self._cost = math.inf
        self._spent = 0.0

    def compute(self, index: range | np.ndarray) -> Results:
        """Every variable at the given places in the flattened grid."""
        results = self._job.empty(len(index))
        start = 0
        while start < len(index):
            part = index[start : start + self._size]
            places = np.arange(part.start, part.stop) if isinstance(part, range) else part
            began = time.perf_counter()
            for name, values in self._job.compute(places).items():
                results[name][start : start + len(part)] = values
            if len(part) == self._size and not self._fixed:
                self._grow(time.perf_counter() - began)
            start += len(part)
            self._report(len(part))
        return results

    def _grow(self, seconds: float) -> None:
        self._spent += seconds
        target = min(max(_SECONDS, self._spent / 50), _LONGEST_SECONDS)
        cost = seconds / self._size
        factor = 2 if cost < 0.7 * self._cost else 1
        while factor < 16 and 1.5 * factor * seconds < target:
            factor *= 2
        self._cost = min(cost, self._cost)
        self._size = min(self._size * factor, self._largest)
