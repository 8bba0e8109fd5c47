"""Let an NVIDIA card take points from a call: the buffers and the launches that `_ptx` describes.

The card draws on the same queue as the CPU's threads, so each does a share that suits its speed.
While one launch runs, the points for the next go up and the results of the last come down.
"""

import contextlib
import math
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgame.lanes._cpu import Call
from jaxgame.lanes._cuda import Driver
from jaxgame.lanes._devices import out_of_memory
from jaxgame.lanes._ptx import BLOCK, Source, ptx

# A launch is sized by the clock, from a first one that is short for any loop. A call that the CPU
# ends first must wait for one launch.
_FIRST_TURNS, _MOST_GROWTH, _MOST_TURNS = 64, 4, 2**20
_LAUNCH_SECONDS = 0.02
# Beyond one for each thread, a card holds this many times the points that its last launch
# finished: for the launch that is running, for the next, and for their growth.
_BACKLOG = 4
# Results come down in pieces of so many words, which stay in the cache while they are sorted out.
_PIECE = 2**16
# Of the memory that is free. JAX and other processes may need the rest.
_MEMORY_SHARE = 1 / 8


class Loan:
    """The points of a call that cards have taken."""

    def __init__(self, call: Call):
        self.call = call
        self.owed = np.zeros(call.count, bool)
        """Those that nothing has finished yet."""
        self.returned = np.zeros(call.count, bool)
        """Those whose results a card has put in the call."""
        self.open = True
        """False once the cards should stop."""
        self._lock = threading.Lock()

    def take(self, most: int) -> range:
        """The call's next points."""
        with self._lock:
            taken = self.call.take(most)
            self.owed[taken.start : taken.stop] = True
        return taken

    @property
    def is_settled(self) -> bool:
        """Whether the queue is empty and nothing is owed."""
        with self._lock:
            return not (self.call.untaken or self.owed.any())


class GpuKernel:
    """A program's kernel for cards. To make it takes seconds, as the driver compiles it."""

    def __init__(self, source: Source, cards: Sequence[int]):
        self.source, self._ptx = source, ptx(source.text)
        for number in cards:
            Driver(number, self._ptx)
        self._share = _MEMORY_SHARE

    def work(self, number: int, loan: Loan) -> None:
        """Keep one card busy, until it has nothing to do or the loan is closed."""
        driver = Driver(number, self._ptx)
        stint = _Stint(driver, self.source, loan)
        while loan.open and loan.call.untaken:
            room = max(1, min(stint.room(driver.free_words() * self._share), loan.call.untaken))
            with contextlib.ExitStack() as stack:
                try:
                    stint.allocate(stack, room)
                except Exception as error:
                    if room == 1 or not out_of_memory(error):
                        raise
                    self._share /= 2
                    continue
                stint.run()


class _Stint:
    """As many points as fit a card's memory. The card numbers them in the order they were sent."""

    def __init__(self, driver: Driver, source: Source, loan: Loan):
        self._driver, self._slots, self._loan = driver, source.slots, loan
        numbers, self._results = _columns(loan.call.inputs), _columns(loan.call.outputs)
        self._head, self._varying = _laid_out([numbers[i] for i in source.inputs])
        self._output_width = 1 + len(self._results)
        self._piece = np.empty((1 + _PIECE // self._output_width, self._output_width), np.int64)
        self._table_width = loan.call.table[0].size

    def room(self, words: float) -> int:
        """How many points fit in so much memory. Each of the first needs a thread's slots too."""
        each = len(self._varying) + self._output_width + self._table_width
        all_slots = self._driver.blocks * BLOCK * self._slots
        return int(max(words / (each + self._slots), (words - all_slots) / each))

    def allocate(self, stack: contextlib.ExitStack, room: int) -> None:
        """Begin afresh, with buffers for so many points."""
        self._blocks = min(self._driver.blocks, math.ceil(room / BLOCK))
        sizes: list[tuple[int, int | None]] = [
            (2, 0),
            (len(self._head) + room * len(self._varying), None),
            (room * self._output_width, None),
            (room * self._table_width, 255),  # Bytes of 255 make NaN.
            (self._blocks * BLOCK * self._slots, 0),
        ]
        self._buffers = [stack.enter_context(self._driver.buffer(*size)) for size in sizes]
        self._counters, self._inputs, self._outputs, self._table, _ = self._buffers
        self._rows = np.empty(room, np.int64)  # The call's number for each of the card's.
        self._sent = self._fetched = 0
        self._driver.wait()

    def run(self) -> None:
        driver, threads = self._driver, self._blocks * BLOCK
        driver.upload(self._inputs, self._head)
        self._send(threads)
        turns, finished, pace = _FIRST_TURNS, 0, 0
        while self._loan.open and finished < self._sent:
            count, began = self._sent, time.perf_counter()
            driver.launch(self._blocks, self._buffers, count, turns)
            self._send(finished + threads + _BACKLOG * pace)
            self._fetch(finished)
            driver.wait()
            counters = driver.download(self._counters, np.empty(2, np.int64))
            pace, finished = int(counters[1]) - finished, int(counters[1])
            if counters[0] > count:  # A thread that found no point has counted one all the same.
                driver.upload(self._counters, np.array([count], np.int64))
            if finished < count:  # Otherwise the launch ended early, and says nothing of a turn.
                turns = _next_turns(turns, time.perf_counter() - began)
            if self._sent < finished + threads:  # Some threads would have nothing to do.
                self._send(finished + threads + _BACKLOG * pace)
        self._fetch(finished)
        self._fetch_table()

    def _send(self, total: int) -> None:
        """Take and upload points until so many have been sent, or none is left."""
        wanted = min(total, len(self._rows)) - self._sent
        if wanted <= 0 or not (taken := self._loan.take(wanted)):
            return
        block = np.empty((len(taken), len(self._varying)), np.int64)
        for i, column in enumerate(self._varying):
            block[:, i] = column[taken.start : taken.stop]
        self._driver.upload(self._inputs, block, len(self._head) + self._sent * block.shape[1])
        self._rows[self._sent : self._sent + len(taken)] = np.arange(taken.start, taken.stop)
        self._sent += len(taken)

    def _fetch(self, finished: int) -> None:
        """Put the results that are new, of the first so many to finish, into the call."""
        while self._fetched < finished:
            block = self._piece[: finished - self._fetched]
            self._driver.download(self._outputs, block, self._fetched * self._output_width)
            rows = self._rows[block[:, 0]]
            for column, numbers in zip(self._results, block.T[1:], strict=True):
                column[rows] = numbers
            self._loan.returned[rows], self._loan.owed[rows] = True, False
            self._fetched += len(block)

    def _fetch_table(self) -> None:
        """A point writes its records as it goes, so they are fetched at the end."""
        table, rows = self._loan.call.table, self._rows[: self._sent]
        if table.size:
            found = self._driver.download(self._table, np.empty((len(rows), *table.shape[1:])))
            whole = self._loan.returned[rows]
            table[rows[whole]] = found[whole]


def _next_turns(turns: int, seconds: float) -> int:
    """The turns that should fill `_LAUNCH_SECONDS`."""
    factor = _LAUNCH_SECONDS / max(seconds, _LAUNCH_SECONDS / _MOST_GROWTH)
    return int(np.clip(turns * factor, 1, _MOST_TURNS))


def _columns(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """A view of each of a point's numbers, at all points, as words."""
    return [a[:, *place].view(np.int64) for a in arrays for place in np.ndindex(a.shape[1:])]


def _laid_out(columns: list[Any]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The start of the kernel's `inputs`, and the columns that follow it, in a row for each point.

    A number that all points share is sent once.
    """
    varies = np.array([column.strides[0] != 0 for column in columns], bool)
    once = [column[0] for column, flag in zip(columns, varies, strict=True) if not flag]
    places = np.where(varies, len(once) + np.cumsum(varies), np.cumsum(~varies)) - 1
    header = np.stack([2 * len(columns) + places, varies * varies.sum()], 1)
    head = np.concatenate([header.ravel(), np.array(once, np.int64)]).astype(np.int64)
    return head, [column for column, flag in zip(columns, varies, strict=True) if flag]
