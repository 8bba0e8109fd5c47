"""Fixation probabilities and times, at each point of a sweep."""

import dataclasses
from typing import Any, final

import numpy as np

from jaxgame.common._arguments import flag, whole
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.measures._finite_populations import (
    EXACT,
    countable,
    fill,
    gillespie,
    line_kernel,
    point_by_point,
)
from jaxgame.measures._measure import Batch, Log, Measure, Plan, Results, Settings, Variable, blank
from jaxgame.models._jump import JumpModel, counting
from jaxgame.models._model import Model
from jaxgame.models._traits import steady
from jaxgame.stochastic._fixation import MAX_EVENTS, exact_results, line_results, one_mutant
from jaxgame.stochastic._run_arguments import checked_rtol
from jaxgame.stochastic.exact._birth_death import Absorption, is_line
from jaxgame.stochastic.exact._first_passage import exact_fixation
from jaxgame.stochastic.exact._markov_chain import MAX_STATES, RTOL, Lattice
from jaxgame.stochastic.runs._fixation_by_runs import RunBudget, checked_budget, tally


@final
@dataclasses.dataclass(frozen=True)
class Fixation(Measure):
    """Which type is left in the end, as `fixation` finds it: exact, unless runs are asked for.

    A Moran process of two strategies needs no `x0`: the default is one mutant of the first. The
    exact answer for it, as for any two types of a fixed total, runs on the fused engine.

    With runs, the model may be under `Switching`. Its environment is no type.

    Variables:

    - `probability`, `probability_low`, `probability_high` (state): the chance to be the last
      type left, and its interval.
    - `absorption_time`: the mean time until the first type is lost.
    - `extinction_time`: with `extinction=True`, the mean time until everyone is gone.
    - If exact, `truncation_error`.
    - If simulated, `runs`, `cut_off`, and each time's standard error (`absorption_time_error`).
      A point with runs cut off has a status other than 0, and keeps its numbers.

    Args:
        runs: How many runs to simulate at each point.
        precision: In place of `runs`, add runs until half of each interval is at most this wide.
        extinction: Whether to follow the population until it dies out.
        confidence: The level of the intervals.
        t1: A time at which runs are cut off.
        max_events: The number of events at which a run is cut off.
        max_count: The total at which a run is cut off, as for `sample`.
        rtol: If exact, the `truncation_error` at which to stop.
        max_states: If exact, the most states to use. A point that needs more is `TOO_LARGE`.

    Examples:
        A neutral mutant takes over with the chance 1 / N:

        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0)
        >>> ds = jg.sweep(neutral, {"N": [4, 10]}, measure=jg.Fixation())
        >>> print(ds.probability.sel(state="x1").values.round(6))
        [0.25 0.1 ]
    """

    runs: int | None = None
    _: dataclasses.KW_ONLY
    precision: float | None = None
    extinction: bool = False
    confidence: float = 0.95
    t1: float | None = None
    max_events: int = MAX_EVENTS
    max_count: float | None = None
    rtol: float = RTOL
    max_states: int = MAX_STATES

    _takes_chance = True

    def __post_init__(self) -> None:
        self._budget()
        checked_rtol(self.rtol)
        whole("max_states", self.max_states)
        flag("extinction", self.extinction)
        if self.t1 is not None and self._is_exact:
            raise InputError("`t1` cuts off simulated runs, so give `runs` or `precision` too.")

    @property
    def _is_exact(self) -> bool:
        return self.runs is None and self.precision is None

    def _budget(self) -> RunBudget:
        budget = checked_budget(
            runs=self.runs,
            precision=self.precision,
            confidence=self.confidence,
            t1=self.t1,
            max_events=self.max_events,
            max_count=self.max_count,
        )
        return dataclasses.replace(budget, extinction=self.extinction)

    def _needs_start(self, model: Model) -> bool:
        return one_mutant(counting(steady(model))) is None

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        counting(steady(model))
        plan = self._from_start(model, settings)

        def run(batch: Batch) -> Results:
            start = one_mutant(batch.model) if batch.x0 is None else batch.x0
            return plan.run(dataclasses.replace(batch, x0=start))

        return dataclasses.replace(plan, run=run)

    def _from_start(self, model: Model, settings: Settings) -> Plan:
        each = Variable(("state",), (len(model.states),))
        times = ["absorption_time", "extinction_time"] if self.extinction else ["absorption_time"]
        variables = dict.fromkeys(("probability", "probability_low", "probability_high"), each)
        variables |= dict.fromkeys(times, Variable())
        if self._is_exact:
            variables["truncation_error"] = Variable()
            return self._exact(counting(model), variables, settings)

        variables |= {f"{name}_error": Variable() for name in times}
        variables |= dict.fromkeys(("runs", "cut_off"), Variable(dtype=np.int64, missing=-1))
        kernel, engine, reason = gillespie(model, settings)

        def run(batch: Batch) -> Results:
            results, (rows, models, starts) = blank(variables, len(batch)), countable(batch)
            if len(rows):
                seeds = batch.seeds(settings.seed)[rows]
                fill(results, rows, tally(kernel, models, starts, seeds, self._budget()))
            return results

        return Plan(variables, run, engine, reason, random=True)

    def _exact(self, model: JumpModel, variables: dict[str, Variable], settings: Settings) -> Plan:
        lattice = Lattice(model, int(self.max_states))

        def solve(model: JumpModel, x0: np.ndarray, _seed: int) -> dict[str, Any]:
            values, error, _ = exact_fixation(lattice, model, x0, self.rtol, self.extinction)
            return exact_results(values, error)

        in_general, log = point_by_point(variables, solve), Log()
        if not is_line(model):
            return Plan(variables, in_general, *EXACT)
        loop = Absorption(lattice.max_states)
        kernel, engine, reason = line_kernel(loop, model, (model, np.ones(2)), settings)

        def run(batch: Batch) -> Results:
            results, (rows, models, starts) = blank(variables, len(batch)), countable(batch)
            if len(rows):
                found = kernel((models, starts))
                fill(results, rows, found | line_results(found))
                if len(left := rows[found["status"] != Status.OK]):
                    fill(results, left, in_general(batch.take(left)))
                    log.engines[EXACT] = None
            return results

        return Plan(variables, run, engine, reason, log=log)
