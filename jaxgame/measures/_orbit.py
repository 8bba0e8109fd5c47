"""The measure `Orbit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._peaks import IterateLoop, PeakLoop
from jaxgame.common._arguments import check_setting, step_limit, whole
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._status import Status
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._solvers import SolverLike, checked_solver
from jaxgame.measures._by_entry import plan_by_entry
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._passes import Passes, Solvers
from jaxgame.models._model import Model, cells_of
from jaxgame.models._ranges import POSITIVE
from jaxgame.models._traits import events_of, is_discrete

# Every point of a chunk holds a table of this many values at most.
_MOST_VALUES = 10_000


@final
@dataclasses.dataclass(frozen=True)
class Orbit(Measure):
    """The values of an orbit diagram: one state's last maxima, or a map's last iterates.

    The variable `orbit` holds them along the dimension `visit`, oldest first and then NaN. Only
    the second half of the run counts. A run without a maximum there gives its last value.

    Args:
        t1: The end time; for a map, the number of generations.
        state: The state's name. The default is the first.
        count: The most values to keep at each point.
        rtol: As in `simulate`.
        max_steps: The most steps for one point.
        solver: A diffrax solver for every point, as in `Attractor`.

    Examples:
        At `r` = 3.2 the logistic map alternates between (r + 1 ± √((r - 3)(r + 1))) / 2r.

        >>> logistic = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 2.5})
        >>> ds = jg.sweep(logistic, {"r": [3.2]}, x0=[0.3], measure=jg.Orbit(1000, count=2))
        >>> print(np.sort(ds.orbit.values[0]).round(4))
        [0.513  0.7995]
    """

    t1: float
    _: dataclasses.KW_ONLY
    state: str | None = None
    count: int = 64
    rtol: float | None = None
    max_steps: int = checks.MAX_STEPS
    solver: SolverLike | None = None

    def __post_init__(self) -> None:
        check_setting("t1", self.t1, POSITIVE)
        step_limit("max_steps", self.max_steps)
        checks.check_tolerances(self.rtol, None, float)
        whole("count", self.count, 1, _MOST_VALUES)
        object.__setattr__(self, "solver", checked_solver(self.solver))

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if events_of(model):
            raise InputError("`Orbit` does not take a model with events. Use `Attractor`.")
        if cells_of(model):
            return plan_by_entry(self, model, x0, settings)
        if is_discrete(model):
            checks.check_generations("t1", self.t1)
        state = model.states[0] if self.state is None else self.state
        if state not in model.states:
            raise unknown("state", state, model.states)
        rtol, atol = checks.check_tolerances(self.rtol, None, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = _Recording(model, x0, settings, solver=checked_solver(self.solver), **values)
        index, count = list(model.states).index(state), int(self.count)
        if is_discrete(model):
            loop = IterateLoop(index=index, records=count)
            _, engine, reason = solvers.kernel(loop)
            passes = Passes(solvers.runner(loop), engine, reason)
        else:
            passes = solvers.passes(functools.partial(PeakLoop, index=index, records=count))

        def run(batch: Batch) -> Results:
            return passes.run(solvers.problems(batch))

        attrs = {"state": state}
        variable = Variable(("visit",), (count,), solvers.dtype, attrs=attrs, checked=False)
        return Plan({"orbit": variable}, run, passes.engine, passes.reason)


class _Recording(Solvers):
    """Solvers whose loops write to a ring, which is unrolled into `orbit`."""

    def runner(self, loop: Any, example: Any = None) -> Callable[[Any], Results]:
        run: Any = super().runner(loop, example)

        def unrolled(points: Any) -> Results:
            result, ring = run(points)
            found = result["found"].astype(int)[:, None]
            rows = (np.arange(loop.records) + np.maximum(found - loop.records, 0)) % loop.records
            orbit = np.take_along_axis(ring[..., 0], rows, 1)
            # A run with no maximum gives its last value.
            orbit[:, 0] = np.where(found[:, 0] > 0, orbit[:, 0], result["x"][:, loop.index])
            orbit[result["status"] != Status.OK] = np.nan
            return {"orbit": orbit, "status": np.array(result["status"])}

        return unrolled
