"""The state of each run at some times, the types that are present, and a user's quantities."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxgame.common._status import Status
from jaxgame.lanes._points import shared
from jaxgame.stochastic.ensemble._tally import Quantity, Reading, Source
from jaxgame.stochastic.runs._batches import recorded
from jaxgame.stochastic.runs._run import Run, resumed

# Noise never takes an abundance quite to zero. By default a type is lost below this share of 1, or
# of the largest state at the start if that is less, so that small units do not hide a type.
_LOST = 1e-6


@dataclasses.dataclass(frozen=True, kw_only=True)
class States(Source):
    """Reads "x" and "present", and those of `observe`."""

    wanted: Mapping[str, Quantity]
    run: Callable[[Run], Any]
    records: bool
    """Whether `run` records all the times in one call. If not, the runs resume after each."""
    shape: tuple[int, ...]
    """Of a state, with the types last."""
    times: Mapping[tuple[int, ...], float]
    """By their place in the results."""
    extinct_below: float | None
    observe: Callable[[Run], Mapping[str, np.ndarray]] | None

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return self.wanted

    def readings(self, runs: Run, each: int) -> Iterator[Reading]:
        count = len(runs.t)
        least: Any = self.extinct_below
        if least is None:
            least = np.repeat(_LOST * np.minimum(abs(runs.x[::each]).max(1), 1), each)[:, None]
        walk = self._from_records if self.records else self._in_legs
        for place, now in zip(self.times, walk(runs), strict=True):
            status = now.status
            yield Reading("x", place, now.x.reshape(count, *self.shape), status)
            # A type is one type in every cell.
            most = abs(now.x)
            most = most.reshape(count, -1, self.shape[-1]).max(1) if len(self.shape) > 1 else most
            yield Reading("present", place, (most >= least) & (most > 0), status)
            for name, values in self.observe(now).items() if self.observe else ():
                finite = np.isfinite(values).reshape(count, -1).all(1)
                own = np.where(finite | (status != Status.OK), status, Status.NOT_FINITE)
                yield Reading(name, place, values, own)

    def _in_legs(self, runs: Run) -> Iterator[Run]:
        """The runs at each time."""
        for time in self.times.values():
            stop = self.run(runs._replace(until=shared(time, len(runs.t))))
            status = np.where(runs.status == Status.OK, stop.status, runs.status)
            yield (runs := resumed(runs, stop)._replace(status=status))

    def _from_records(self, runs: Run) -> Iterator[Run]:
        """The same, with only the state, the environment's number and the status up to date."""
        stop, table = recorded(self.run, runs, np.array(list(self.times.values())))
        size, clock = runs.x.shape[1], runs.environment
        for row in np.moveaxis(table, 1, 0):
            yield runs._replace(
                x=row[:, :size],
                status=np.where(np.isnan(row[:, 0]), stop.status, Status.OK),
                environment=clock and clock._replace(now=row[:, size]),
            )
