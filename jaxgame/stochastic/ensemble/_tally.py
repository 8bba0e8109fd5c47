"""Run the blocks of some points, and reduce their readings to statistics."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgame.common._status import Status
from jaxgame.lanes._devices import points_for_cards
from jaxgame.lanes._points import shared
from jaxgame.stochastic.ensemble._moments import Statistic, paired_difference
from jaxgame.stochastic.runs._run import Run

# The most runs in a block, past which a call of the kernel gets no cheaper; and the most numbers.
_MOST_RUNS, _MOST_NUMBERS = 2**16, 2**21
# To keep a card busy, the runs of several points may hold this many numbers.
_MOST_NUMBERS_FOR_CARDS = 2**24
# However large the state, a block has a run for each of this many threads.
_FEWEST_RUNS = 16
# One run in so many is made again for the bias, which adds a sixteenth to the work. Fewer would
# often show no change at all in a share. A small ensemble repeats all, up to the second number.
_RUNS_FOR_A_PAIR, _FEWEST_PAIRS = 8, 64


class Quantity(NamedTuple):
    """Something of which each run has a value."""

    statistics: Mapping[str, Callable[[], Statistic]]
    """What to make of it, by the name of the result."""
    sizes: Mapping[str, int]
    """Its dimensions, in order."""
    order: int | None
    """The power of the step to which its bias is proportional, or None if there is no step."""


class Reading(NamedTuple):
    """A quantity's values in a block, with the run as their leading axis."""

    quantity: str
    place: tuple[int, ...]
    """Which entry it is along the quantity's leading dimensions, such as the time."""
    values: np.ndarray
    status: np.ndarray
    """Of each run. The value of one that has failed is not used."""


class Source(abc.ABC):
    """A way to run a block."""

    @property
    @abc.abstractmethod
    def quantities(self) -> Mapping[str, Quantity]: ...

    @abc.abstractmethod
    def readings(self, runs: Run, each: int) -> Iterator[Reading]:
        """The same places in the same order for any runs, of which every point has `each`."""

    def suited_to(self, new_runs: Callable[[np.ndarray], Run]) -> "Source":
        """The source for all blocks of some points. `new_runs(numbers)` can make pilots there."""
        return self


def block_size(width: int) -> int:
    """How many runs of a point to make at once, if each holds so many numbers."""
    return int(np.clip(_MOST_NUMBERS // width, _FEWEST_RUNS, _MOST_RUNS))


def most_together(width: int) -> int:
    """As `block_size`, for the runs of several points."""
    return max(block_size(width), min(points_for_cards(), _MOST_NUMBERS_FOR_CARDS // width))


def _by_point(reading: Reading, each: int) -> np.ndarray:
    """The values as a `Statistic` takes them: (point, ..., run), and NaN where a run has failed."""
    values = reading.values.reshape(-1, each, *reading.values.shape[1:])
    values = np.array(np.moveaxis(values, 1, -1), float, order="C")
    if reading.status.any():
        point, run = np.nonzero(reading.status.reshape(-1, each))
        values[point, ..., run] = np.nan
    return values


@dataclasses.dataclass(frozen=True)
class Tally:
    """What to read in how many runs."""

    sources: Sequence[Source]
    runs: int
    block: int
    together: int
    """How many runs of several points may be held at once. No result depends on it."""

    def fill(
        self,
        results: Mapping[str, np.ndarray],
        rows: np.ndarray,
        new_runs: Callable[[slice, np.ndarray], Run],
    ) -> None:
        """Write each statistic, `status` and `cut_off` into these `rows` of the results.

        `new_runs(part, numbers)` makes the runs with those numbers at the points `rows[part]`.
        """
        points = max(1, self.together // min(self.runs, self.block))
        # Runs that have failed are NaN, and events that never came are at infinity.
        with np.errstate(all="ignore"):
            for first in range(0, len(rows), points):
                part = slice(first, first + points)
                make = functools.partial(new_runs, part)
                group = _Group([s.suited_to(make) for s in self.sources], results, rows[part])
                for start in range(0, self.runs, self.block):
                    numbers = np.arange(start, min(start + self.block, self.runs))
                    pairs = 0 if start else self._pairs()
                    twins = make(numbers[:pairs]) if pairs else None
                    group.add(make(numbers), twins)
                group.finish()

    def _pairs(self) -> int:
        """How many runs of the first block to repeat at twice the step."""
        orders = [q.order for source in self.sources for q in source.quantities.values()]
        wanted = max(_FEWEST_PAIRS, math.ceil(self.runs / _RUNS_FOR_A_PAIR))
        return min(wanted, self.runs, self.block) if any(orders) else 0


class _Group:
    """The statistics of a few points, as their blocks come in."""

    def __init__(self, sources: list[Source], results: Mapping[str, np.ndarray], rows: np.ndarray):
        self._sources, self._results, self._rows = sources, results, rows
        self._statistics: dict[tuple[str, tuple[int, ...]], Statistic] = {}
        self._status = np.zeros(len(rows), np.int8)
        self._cut_off = np.zeros(len(rows), np.int64)
        self._invalid = np.zeros(len(rows), bool)

    def add(self, runs: Run, twins: Run | None) -> None:
        """Take in a block. `twins` are the first of each point's runs once more."""
        points = len(self._rows)
        each, status = len(runs.t) // points, np.zeros(len(runs.t), np.int8)
        for source in self._sources:
            coarse: Iterator[Any] = itertools.repeat(None)
            if twins is not None:
                pairs = len(twins.t) // points
                coarse = source.readings(twins._replace(coarse=shared(True, len(twins.t))), pairs)
            for reading, twin in zip(source.readings(runs, each), coarse, strict=False):
                self._read(source.quantities[reading.quantity], reading, twin)
                if reading.status.any():
                    status = np.where(status == Status.OK, reading.status, status)
        if status.any():
            self._note_failures(status.reshape(points, each))

    def _read(self, quantity: Quantity, reading: Reading, twin: Reading | None) -> None:
        points, place = len(self._rows), reading.place
        fine = _by_point(reading, len(reading.status) // points)
        coarse = None if twin is None else _by_point(twin, len(twin.status) // points)
        for name, make in quantity.statistics.items():
            if (statistic := self._statistics.get((name, place))) is None:
                statistic = self._statistics[name, place] = make()
            statistic.add(fine)
            if coarse is not None and quantity.order is not None:
                paired = np.ascontiguousarray(fine[..., : coarse.shape[-1]])
                found = paired_difference(statistic, coarse, paired)
                # Richardson's rule: twice the step leaves 2^order times the bias.
                self._write(f"{name}_bias", place, *np.divide(found, 2**quantity.order - 1))

    def _note_failures(self, status: np.ndarray) -> None:
        """A point has the status of its first run to fail, unless one met an invalid rate."""
        first = status[np.arange(len(status)), (status != Status.OK).argmax(1)]
        self._status = np.where(self._status == Status.OK, first, self._status)
        self._invalid |= (status == Status.INVALID_RATE).any(1)
        self._cut_off += np.count_nonzero(status, axis=1)

    def _write(self, name: str, place: tuple[int, ...], value: Any, error: Any) -> None:
        where: Any = (self._rows, *place)
        self._results[name][where], self._results[f"{name}_error"][where] = value, error

    def finish(self) -> None:
        for (name, place), statistic in self._statistics.items():
            self._write(name, place, *statistic.estimate())
        # Under rates that no process can have, even the runs that never met one mean nothing.
        for values in self._results.values():
            if values.dtype.kind == "f":
                values[self._rows[self._invalid]] = np.nan
        status = np.where(self._invalid, Status.INVALID_RATE, self._status)
        self._results["status"][self._rows] = status
        self._results["cut_off"][self._rows] = self._cut_off
