"""The long-run mean of a finite population, at each point of a sweep."""

import dataclasses
import functools
from typing import Any, final

import numpy as np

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
from jaxgame.stochastic._stationary import (
    SNAPSHOTS,
    Request,
    check_suits,
    checked_request,
    long_run,
    takes_rare_limit,
)
from jaxgame.stochastic.exact._markov_chain import MAX_STATES, RTOL, Lattice
from jaxgame.stochastic.exact._rare_mutation import RareMutation


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Stationary(Measure):
    """The long-run distribution under mutation or immigration, as `stationary` finds it.

    Variables: `x_mean` and `x_variance` (state); and `x_mean_error` (state) if simulated, or
    else `truncation_error`. A population that dies out, or ends in one of several ways, is
    `INVALID`; runs that have not forgotten their start are `NOT_CONVERGED`.

    The limit of rare mutation runs on the fused engine, and the size may be an axis. A point whose
    long run depends on the start is then `NOT_FINITE`.

    Args:
        method: `"exact"`, `"rare"` or `"gillespie"`. The default is exact unless `t1` is given.
        t1: The length of each simulated run.
        runs: How many runs to simulate at each point.
        max_events: The most events in a run.
        max_count: The largest total in a run, as for `sample`.
        rtol: If exact, the `truncation_error` at which to stop.
        max_states: If exact, the most states to use. A point that needs more is `TOO_LARGE`.

    Examples:
        Immigration and death balance where the mean is their ratio:

        >>> def rates(t, x, p):
        ...     return [p["arrival"], x[0] / 2]
        >>> island = jg.Reactions(rates, [[1], [-1]], ["n"], {"arrival": 1})
        >>> ds = jg.sweep(island, {"arrival": [1, 3]}, measure=jg.Stationary())
        >>> print(ds.x_mean.sel(state="n").values.round(6))
        [2. 6.]
    """

    method: str | None = None
    t1: float | None = None
    runs: int = 64
    max_events: int = 10**9
    max_count: float | None = None
    rtol: float = RTOL
    max_states: int = MAX_STATES

    def __post_init__(self) -> None:
        self._request()

    def _request(self) -> Request:
        return checked_request(**dataclasses.asdict(self))

    def _needs_start(self, model: Model) -> bool:
        return False

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        model, request = counting(model), self._request()
        check_suits(model, request)
        each = Variable(("state",), (len(model.states),))
        simulated = request.method == "gillespie"
        error = {"x_mean_error": each} if simulated else {"truncation_error": Variable()}
        variables = {"x_mean": each, "x_variance": each} | error
        # Each way is prepared when a point first needs it: the whole chain of many strategies has
        # too many reactions even to list.
        rare, whole = (
            functools.cache(functools.partial(plan, model, variables, request, settings))
            for plan in (_rare_limit, _whole_chain)
        )
        first, log = rare() if takes_rare_limit(model, request) else whole(), Log()

        def run(batch: Batch) -> Results:
            results = blank(variables, len(batch))
            is_rare = np.broadcast_to(takes_rare_limit(counting(batch.model), request), len(batch))
            for prepare, chosen in ((rare, is_rare), (whole, ~is_rare)):
                if chosen.any():
                    plan, rows = prepare(), np.flatnonzero(chosen)
                    fill(results, rows, plan.run(batch if chosen.all() else batch.take(rows)))
                    log.engines[plan.engine, plan.reason] = None
            return results

        return Plan(variables, run, first.engine, first.reason, random=simulated, log=log)


def _rare_limit(
    model: JumpModel, variables: dict[str, Variable], request: Request, settings: Settings
) -> Plan:
    kernel, engine, reason = line_kernel(RareMutation(request.max_states), model, model, settings)

    def run(batch: Batch) -> Results:
        results, (rows, models, _) = blank(variables, len(batch)), countable(batch)
        if len(rows):
            found = kernel(models)
            zero = np.where(found["status"] == Status.OK, 0, np.nan)
            fill(results, rows, found | {"truncation_error": zero, "x_mean_error": zero[:, None]})
        return results

    return Plan(variables, run, engine, reason)


def _whole_chain(
    model: JumpModel, variables: dict[str, Variable], request: Request, settings: Settings
) -> Plan:
    lattice = Lattice(model, request.max_states)
    simulated = request.method == "gillespie"
    kernel, engine, reason = gillespie(model, settings, SNAPSHOTS) if simulated else (None, *EXACT)

    def solve(model: JumpModel, x0: np.ndarray | None, seed: int) -> dict[str, Any]:
        return vars(long_run(lattice, kernel, model, x0, seed, request))

    return Plan(variables, point_by_point(variables, solve, settings.seed), engine, reason)
