"""When each run first meets an event.

A run that has not met it by `t1` is *censored*: it counts as later than all that have. So a share
or a quantile is that of all the runs, and the mean is known only if none is censored. The
*restricted* mean, of the time or `t1` if that is sooner, is always known.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxgame.lanes._points import rows_of, shared
from jaxgame.stochastic.ensemble._moments import Mean, Share, Statistic
from jaxgame.stochastic.ensemble._tally import Quantity, Reading, Source
from jaxgame.stochastic.runs._run import Run, Stop
from jaxgame.stochastic.runs._step_size import FIRST_PILOT

# The step that suits the state may be far longer than the wait for an event. Runs that meet one get
# at least so many steps on average, which leaves a bias of about a thousandth of the wait.
_STEPS_TO_EVENT = 256
# Unless the runs that never meet it would then take more than so many on average, or so many for
# each step of the state's. A start a rounding error from the level would have no end otherwise.
_MOST_STEPS = 2**16
# The mean of so many waits is nearly always right to a factor of two.
_PILOTS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class FirstTimes(Source):
    """Each event has a kernel of its own, whose runs stop there."""

    kernels: Sequence[Callable[[Run], Stop]]
    t1: float
    ts: Sequence[float]
    """Earlier times by which to count the runs that have met it."""
    quantiles: Callable[[], Statistic] | None
    stepped: bool
    shortens: bool
    """Whether the step is ours to shorten."""
    steps: Sequence[np.ndarray] = ()
    """For each event, its own step at each point."""

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        events = {"event": len(self.kernels)}
        wanted: list[tuple[str, Callable[[], Statistic] | None, dict[str, int]]] = [
            ("event_share", Share, events),
            ("event_time_mean", Mean, events),
            ("event_time_restricted_mean", Mean, events),
            ("event_time_quantile", self.quantiles, events),
            ("event_share_by_time", Share if self.ts else None, {"time": len(self.ts)} | events),
        ]
        # Whatever the method's order, an event is dated to the end of a step.
        order = 1 if self.stepped else None
        return {name: Quantity({name: make}, sizes, order) for name, make, sizes in wanted if make}

    def suited_to(self, new_runs: Callable[[np.ndarray], Run]) -> "FirstTimes":
        if not self.shortens:
            return self
        pilots = new_runs(FIRST_PILOT + np.arange(_PILOTS))
        pilots = pilots._replace(until=shared(self.t1, len(pilots.t)))
        return dataclasses.replace(self, steps=[_steps(run, pilots) for run in self.kernels])

    def readings(self, runs: Run, each: int) -> Iterator[Reading]:
        for event, kernel in enumerate(self.kernels):
            if self.steps:
                runs = runs._replace(dt=np.repeat(self.steps[event], each))
            stop = kernel(runs._replace(until=shared(self.t1, len(runs.t))))
            time = np.where(stop.fired, stop.t, np.inf)
            values = {
                "event_share": stop.fired,
                "event_time_mean": np.where(stop.fired, time, np.nan),
                "event_time_restricted_mean": np.minimum(time, self.t1),
            }
            if self.quantiles:
                values["event_time_quantile"] = time
            for name, value in values.items():
                yield Reading(name, (event,), value, stop.status)
            for row, by in enumerate(self.ts):
                yield Reading("event_share_by_time", (row, event), time <= by, stop.status)


def _steps(run: Callable[[Run], Stop], pilots: Run) -> np.ndarray:
    """A step for each point that resolves the wait, which a long step makes seem longer."""
    dt = np.array(pilots.dt[::_PILOTS])
    left, least = np.arange(len(dt)), dt / _MOST_STEPS
    while len(left):
        stop = run(pilots._replace(dt=np.repeat(dt[left], _PILOTS)))
        time, met = stop.t.reshape(-1, _PILOTS), stop.fired.reshape(-1, _PILOTS)
        wait = (time * met).sum(1) / met.sum(1)  # NaN if none has met it, and 0 if it starts there.
        wanted = np.maximum(wait / _STEPS_TO_EVENT, time.mean(1) / _MOST_STEPS)
        shorter = (wanted > 0) & (wanted < dt[left]) & (dt[left] > least[left])
        dt[left[shorter]] = np.clip(wanted, least[left], dt[left] / 2)[shorter]
        left, pilots = left[shorter], rows_of(pilots, np.repeat(shorter, _PILOTS))
    return dt
