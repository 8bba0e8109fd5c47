"""The fused engine where there is a GPU: the CPU starts each call, and the cards join in.

Both kernels round alike, so it does not matter which takes a point. That is checked at first use.
Nothing here guesses which is faster. They draw on one queue, and when it is empty the CPU's idle
threads race the cards for the points that these still hold. So a weak card, or a slow point on one
of a card's slow threads, holds nothing up.
"""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from jaxgame.common._placement import workload
from jaxgame.common._preload import load_one
from jaxgame.common._progress import compiling
from jaxgame.lanes import _interrupt
from jaxgame.lanes._cpu import LONG_CALL, Blueprint, Call, CpuKernel
from jaxgame.lanes._devices import card_name, cards, is_asked_for, note_use
from jaxgame.lanes._gpu import GpuKernel, Loan
from jaxgame.lanes._points import rows_of, split
from jaxgame.lanes._program import Program
from jaxgame.lanes._ptx import source
from jaxgame.lanes._saved import Entry

FEWEST = 4096
"""Fewer points than this cannot fill a card, and stay on the CPU."""
# In seconds of the CPU's work. The first is above what LLVM and NVIDIA's assembler take for a
# kernel (0.6 s for `Attractor` on Zen 5). The second is for a card's buffers and first launches.
_WORTH_COMPILING, _WORTH_JOINING = 1.0, 0.02
# The pace of a call counts for something once it has run for this share of either.
_SAMPLE_OF_TIME = 1 / 40
# A call is looked at after a tenth of its time so far, within these seconds.
_LOOKS = 0.001, 0.05
# Where the user has asked for the cards, the CPU takes only this many last points.
_LAST_POINTS = 256
# The points of the first race. Each has twice as many, so that little is copied in vain.
_FIRST_RACE = 2**13
# The points that are compared at first use.
_SAMPLE = 64


class GpuFallback(UserWarning):
    """A kernel has left the GPU for the CPU. The one argument says why."""

    def __str__(self) -> str:
        return (
            f"The fused engine runs on the CPU, since its GPU kernel failed: {self.args[0]}. "
            "`jaxgame doctor` checks the installation."
        )


class _CardFailed(Exception):
    """The argument is the error in making or running the cards' kernel."""


@dataclasses.dataclass
class _Race:
    """The CPU's own run of some points that a card holds."""

    rows: np.ndarray
    call: Call
    counted: bool = False


class CheckedKernel:
    """A `Kernel` that shares large calls with the cards, unless they have failed or disagreed.

    Args:
        blueprint: The CPU's kernel.
        program: Gives what that was made from. It may have to trace the loop again.
        entry: Where the cards' kernel is kept on disk, if anywhere.
    """

    def __init__(
        self, blueprint: Blueprint, program: Callable[[], Program], entry: Entry | None = None
    ):
        self._cpu, self._program, self._entry = CpuKernel(blueprint), program, entry
        self._gpu: Future[GpuKernel] | None = None
        self._spent = 0.0  # Seconds in large calls.
        self._is_checked = False
        self.fault: str | None = None
        """Why the cards are not used."""

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        if self.fault is None and len(split(points)[0][0]) >= FEWEST and (numbers := cards()):
            try:
                return self._shared(points, threads, numbers)
            except _CardFailed as failure:
                (error,) = failure.args
                self.fault = str(error).rstrip(".") or type(error).__name__
                warnings.warn(GpuFallback(self.fault), stacklevel=2)
        return self._cpu(points, threads=threads)

    def _shared(self, points: Any, threads: int | None, numbers: list[int]) -> Any:
        loan, races = Loan(call := self._cpu.prepare(points, threads)), list[_Race]()
        began = time.perf_counter()
        try:
            if is_asked_for():
                with compiling():
                    _outcomes([self._compile(numbers)])
            else:
                call.start()
            if self._awaits_cards(call, numbers, began):
                (gpu,) = _outcomes([self._compile(numbers)])
                tasks = [functools.partial(gpu.work, number, loan) for number in numbers]
                helpers = [_interrupt.begin(task, daemon=False) for task in tasks]
                self._race(points, threads, loan, helpers, races, began)
                loan.open = False
                _outcomes(helpers)
            call.wait()
        finally:
            loan.open = False
            for each in (call, *(race.call for race in races)):
                each.stop()
            self._spent += time.perf_counter() - began
        for race in races:
            if race.counted:
                call.put(race.rows, race.call)
                loan.returned[race.rows] = False
        if loan.returned.any():
            self._check(points, threads, loan)
            for number in numbers:
                note_use(card_name(number))
        return call.results()

    def _awaits_cards(self, call: Call, numbers: list[int], began: float) -> bool:
        """Watch the CPU until the cards should join it, or until it has taken every point."""
        work = workload()
        later = call.count * work.ahead if work else 0
        while call.untaken and not is_asked_for():
            seconds = time.perf_counter() - began
            each = seconds / call.taken if call.taken else 0
            if self._gpu is None:
                known = seconds > _SAMPLE_OF_TIME * _WORTH_COMPILING
                ahead = each * (call.untaken + later) if known else 0
                # Where the future is unknown, work that has lasted is likely to last as long again.
                if max(ahead, self._spent + seconds) >= _WORTH_COMPILING:
                    self._compile(numbers)
            elif self._gpu.done():
                known = seconds > _SAMPLE_OF_TIME * _WORTH_JOINING
                if known and max(each * call.untaken, seconds) >= _WORTH_JOINING:
                    break
            if not (seconds > LONG_CALL and load_one()):
                _pause(call.threads, began)
            if any(thread.done() for thread in call.threads):
                return False
        return bool(call.untaken)

    def _compile(self, numbers: list[int]) -> Future[GpuKernel]:
        """The cards' kernel, which is made in the background while the CPU works on."""
        if self._gpu is None:
            saved = self._entry and self._entry.load_source()
            try:
                made = saved or source(self._program())
            except Exception as error:
                raise _CardFailed(error) from error
            self._gpu = _interrupt.begin(lambda: GpuKernel(made, numbers), daemon=False)
            if self._entry and not saved:
                self._entry.save_source(made)
        return self._gpu

    def _race(
        self,
        points: Any,
        threads: int | None,
        loan: Loan,
        helpers: list[Future[None]],
        races: list[_Race],
        began: float,
    ) -> None:
        """Return when every point that the cards took has been finished, by them or by the CPU."""
        unraced = np.ones(loan.call.count, bool)
        most = _LAST_POINTS if is_asked_for() else loan.call.count
        while not loan.is_settled:
            _outcomes([helper for helper in helpers if helper.done()])
            last = races[-1].call if races else loan.call
            left = races[-1].rows[last.taken :] if races else np.zeros(0, int)
            if 2 * np.count_nonzero(loan.owed[left]) < len(left):
                # The cards have finished most of what is left of this race, so it is cut short.
                dropped = last.take(last.count)
                unraced[races[-1].rows[dropped.start :]] = True
                races[-1].rows = races[-1].rows[: dropped.start]
            if not last.untaken and last.has_idle_thread:
                rows = np.flatnonzero(loan.owed & unraced)[::-1]  # A card begins at the other end.
                if 0 < len(rows) <= most:
                    rows = rows[: min(len(rows), _FIRST_RACE << len(races))]
                    unraced[rows] = False
                    races.append(_Race(rows, self._cpu.prepare(rows_of(points, rows), threads)))
                    races[-1].call.start()
            running = [*loan.call.threads, *(t for race in races for t in race.call.threads)]
            _pause([*helpers, *running], began)
            for race in races:
                if not race.counted and all(thread.done() for thread in race.call.threads):
                    race.call.wait()
                    race.counted, loan.owed[race.rows] = True, False

    def _check(self, points: Any, threads: int | None, loan: Loan) -> None:
        """At first use, the CPU must give the very same numbers at some of the cards' points."""
        if self._is_checked:
            return
        rows = np.flatnonzero(loan.returned)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLE).astype(int))]
        again = self._cpu.prepare(rows_of(points, rows), threads)
        again.run()
        same = np.ones(len(rows), bool)
        for found, right in zip(loan.call.arrays, again.arrays, strict=True):
            equal = (found[rows] == right) | (np.isnan(found[rows]) & np.isnan(right))
            same &= equal.all(tuple(range(1, equal.ndim)))
        if not same.all():
            raise _CardFailed(f"it differs from the CPU's at {(~same).sum()} of {len(rows)} points")
        self._is_checked = True


def _pause(futures: Sequence[Future[Any]], began: float) -> None:
    """Wait until it is time for another look, or one of those that are running has ended."""
    seconds = float(np.clip((time.perf_counter() - began) / 10, *_LOOKS))
    wait([future for future in futures if not future.done()], seconds, FIRST_COMPLETED)


def _outcomes(futures: Sequence[Future[Any]]) -> list[Any]:
    """The results of work for the cards."""
    try:
        return _interrupt.results(futures)
    except Exception as error:
        raise _CardFailed(error) from error
