"""The long-run mean of a finite population, at each point of a sweep."""

import dataclasses
from typing import Any, final

import numpy as np

from jaxgame.measures._finite_populations import EXACT, gillespie, point_by_point
from jaxgame.measures._measure import Measure, Plan, Settings, Variable
from jaxgame.models._jump import JumpModel, counting
from jaxgame.models._model import Model
from jaxgame.stochastic._stationary import (
    SNAPSHOTS,
    Request,
    check_suits,
    checked_request,
    long_run,
)
from jaxgame.stochastic.exact._markov_chain import MAX_STATES, RTOL, Lattice


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Stationary(Measure):
    """The long-run distribution under mutation or immigration, as `stationary` finds it.

    Variables: `x_mean` and `x_variance` (state); and `x_mean_error` (state) if simulated, or
    else `truncation_error`. A population that dies out, or ends in one of several ways, is
    `INVALID`; runs that have not forgotten their start are `NOT_CONVERGED`.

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
        lattice = Lattice(model, request.max_states)
        each = Variable(("state",), (len(model.states),))
        variables = {"x_mean": each, "x_variance": each}
        if request.method == "gillespie":
            kernel, engine, reason = gillespie(model, settings, SNAPSHOTS)
            variables["x_mean_error"] = each
        else:
            kernel, (engine, reason) = None, EXACT
            variables["truncation_error"] = Variable()

        def solve(model: JumpModel, x0: np.ndarray | None, seed: int) -> dict[str, Any]:
            found = vars(long_run(lattice, kernel, model, x0, seed, request))
            return {name: 0.0 if found[name] is None else found[name] for name in variables}

        run = point_by_point(variables, solve, settings.seed)
        return Plan(variables, run, engine, reason, random=kernel is not None)
