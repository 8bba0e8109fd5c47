"""The long-run growth rate of a rare type among the others: a Lyapunov exponent of the runs.

The type starts too rare to act on anything, and after each *leg* of the run it is made so again.
Its rate is the sum of the changes in its logarithm, over the time. That holds Itô's term, and the
residents' noise on a simplex. In cells it is the total that is scaled, so the type keeps its spread
over them, and the rate is the leading one.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxgame.common._status import Status
from jaxgame.lanes._points import rows_of, shared
from jaxgame.models._space import Kind, Space, group_sums, kinds, partition
from jaxgame.stochastic.ensemble._moments import Mean
from jaxgame.stochastic.ensemble._tally import Quantity, Reading, Source
from jaxgame.stochastic.runs._run import Run, Stop, resumed
from jaxgame.stochastic.runs._step_size import FIRST_PILOT, bias_of

# The logarithm of the rare type at the start of a leg, and how far it may move in one. Above e^-70
# it might begin to act, and below e^-570 a model's products with it lose their digits.
_DEPTH, _ROOM = -320.0, 250.0
# The numbers of legs to try in turn. A point at which any run outgrows its room has all made again:
# to repeat that run alone would favour the slow ones.
_LEGS = (8, 64, 512, 4096, 32768)
# The step was chosen for the whole community, and may be too long for the residents alone or for a
# rare type's fast rate. So many pilots take so many steps with each invader, fine and coarse.
_PILOTS, _PILOT_STEPS = 8, 256
# The step is halved while it is seen to bias the change in the logarithm by the first of these as a
# share of its size, and by the second outright. Past the third, the reported bias must speak.
_BIAS, _LEAST_BIAS, _MOST_HALVINGS = 2e-3, 1e-4, 12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Invasion(Source):
    """Reads "invasion_rate"."""

    run: Callable[[Run], Stop]
    space: Space
    types: int
    invaders: Sequence[int]
    t1: float
    transient: float
    """The share of the time, from the start, that does not count."""
    order: int | None
    shortens: bool
    """Whether the step is ours to shorten."""
    steps: Mapping[int, np.ndarray] | None = None
    """For each invader, its own step at each point."""

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        name = "invasion_rate"
        return {name: Quantity({name: Mean}, {"state": self.types}, self.order)}

    def suited_to(self, new_runs: Callable[[np.ndarray], Run]) -> "Invasion":
        if not self.shortens:
            return self
        pilots = new_runs(FIRST_PILOT + np.tile(np.arange(_PILOTS), 2))
        pilots = pilots._replace(coarse=np.arange(len(pilots.t)) // _PILOTS % 2 == 1)
        return dataclasses.replace(self, steps={i: self._steps(pilots, i) for i in self.invaders})

    def _steps(self, pilots: Run, invader: int) -> np.ndarray:
        """A step for each point, whose fine pilots come before its coarse ones."""
        columns, each = self._columns(invader), 2 * _PILOTS
        pilots = pilots._replace(x=self._without(pilots.x, columns), u=_seeded(pilots, columns))
        dt = np.array(pilots.dt[::each])
        left = np.arange(len(dt))
        for _ in range(_MOST_HALVINGS):
            step = np.repeat(dt[left], each)
            stop = self.run(
                pilots._replace(dt=step, until=np.minimum(_PILOT_STEPS * step, self.t1))
            )
            fine, coarse = np.moveaxis(_change(stop, columns).reshape(-1, 2, _PILOTS), 1, 0)
            bias, error = bias_of(fine, coarse, self.order, axis=1)
            shorter = abs(bias) - 2 * error > _BIAS * abs(fine).mean(1) + _LEAST_BIAS
            left, pilots = left[shorter], rows_of(pilots, np.repeat(shorter, each))
            if not len(left):
                break
            dt[left] /= 2
        return dt

    def _columns(self, invader: int) -> np.ndarray:
        """Where a type lies in a flat state."""
        return np.arange(invader, len(self.space), self.types)

    def readings(self, runs: Run, each: int) -> Iterator[Reading]:
        for invader in self.invaders:
            columns = self._columns(invader)
            residents = runs._replace(x=self._without(runs.x, columns))
            if self.steps:
                residents = residents._replace(dt=np.repeat(self.steps[invader], each))
            rate, status = np.full(len(runs.t), np.nan), np.zeros(len(runs.t), np.int8)
            left = np.flatnonzero(np.repeat(self._can_be_rare(residents, each, columns), each))
            for legs in _LEGS:
                if len(left):
                    some = residents if len(left) == len(rate) else rows_of(residents, left)
                    rate[left], status[left] = self._rates(some, each, columns, legs)
                    left = left[status[left] == Status.NOT_CONVERGED]
            yield Reading("invasion_rate", (invader,), rate, status)

    def _without(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The starts without one type. On a simplex the others fill its place, or are NaN."""
        x, parts = np.array(x), partition(self.space)
        x[:, columns] = 0
        on_simplex = kinds(self.space) == Kind.SIMPLEX
        if on_simplex.any():
            totals = group_sums(x, parts.block, len(parts.kinds))[:, parts.block]
            x = np.where(on_simplex, x / totals, x)
        return x

    def _can_be_rare(self, residents: Run, each: int, columns: np.ndarray) -> np.ndarray:
        """At each point, whether there are residents to invade, and nothing feeds the type."""
        first = rows_of(residents, slice(None, None, each))
        stop = self.run(first._replace(until=shared(self.t1, len(first.t))))
        return np.isfinite(first.x).all(1) & ~(stop.u[:, columns] > -np.inf).any(1)

    def _rates(
        self, runs: Run, each: int, columns: np.ndarray, legs: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each run's rate and status, which is `NOT_CONVERGED` where the legs are too long."""
        settled = self.transient * self.t1
        early = np.linspace(0, settled, math.ceil(self.transient * legs) + 1)[1:]
        growth, status = np.zeros(len(runs.t)), np.zeros(len(runs.t), np.int8)
        going, u = np.arange(len(runs.t)), _seeded(runs, columns)
        for end in (*early, *np.linspace(settled, self.t1, legs + 1)[1:]):
            stop = self.run(runs._replace(u=u, until=shared(end, len(going))))
            change = _change(stop, columns)
            growth[going] += change if end > settled else 0
            status[going] = np.where(status[going] == Status.OK, stop.status, status[going])
            runs, u = resumed(runs, stop), stop.u
            u[:, columns] -= change[:, None]
            outgrown = ~(abs(change) <= _ROOM) & (status[going] == Status.OK)
            if outgrown.any():
                kept = np.repeat(~outgrown.reshape(-1, each).any(1), each)
                status[going[~kept]] = Status.NOT_CONVERGED
                going, runs, u = rows_of((going, runs, u), kept)
                if not len(going):
                    break
        return growth / (self.t1 - settled), status


def _seeded(runs: Run, columns: np.ndarray) -> np.ndarray:
    """The logarithms at the start, with the rare type spread evenly over any cells."""
    u = np.array(runs.u)
    u[:, columns] = _DEPTH - np.log(len(columns))
    return u


def _change(stop: Stop, columns: np.ndarray) -> np.ndarray:
    """How far the logarithm of the rare type's total has moved in a leg."""
    return np.logaddexp.reduce(stop.u[:, columns], axis=1) - _DEPTH
