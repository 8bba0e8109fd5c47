"""The measure `Orbit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._peaks import IterateLoop, PeakLoop
from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._status import Status
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._steppers import Explicit
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._passes import Solvers, run_passes
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Hybrid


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
    """

    t1: float
    _: dataclasses.KW_ONLY
    state: str | None = None
    count: int = 64
    rtol: float | None = None
    max_steps: int = checks.MAX_STEPS

    def __post_init__(self) -> None:
        checks.check_setting("t1", self.t1, POSITIVE)
        checks.check_setting("max_steps", self.max_steps, Range(1))
        checks.check_tolerances(self.rtol, None, float)
        whole("count", self.count, 1, 10_000)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if isinstance(model, Hybrid):
            raise InputError("`Orbit` does not take a model with events. Use `Attractor`.")
        if isinstance(model, Map):
            checks.check_generations("t1", self.t1)
        state = model.states[0] if self.state is None else self.state
        if state not in model.states:
            raise unknown("state", state, model.states)
        rtol, atol = checks.check_tolerances(self.rtol, None, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = _Recording(model, x0, settings, **values)
        where: dict[str, Any] = {
            "index": list(model.states).index(state),
            "records": int(self.count),
        }
        loop: Any = IterateLoop(**where)
        passes = []
        if not isinstance(model, Map):
            make: Any = functools.partial(PeakLoop, **where)
            loop = make(Integrator(Explicit(), solvers.timed))
            passes = solvers.escalation(make, Explicit())
        _, engine, reason = solvers.kernel(loop)

        def run(batch: Batch) -> Results:
            problems = solvers.problems(batch)
            return run_passes(problems, solvers.runner(loop)(problems), passes)

        shape, attrs = (int(self.count),), {"state": state}
        variable = Variable(("visit",), shape, solvers.dtype, attrs=attrs, checked=False)
        return Plan({"orbit": variable}, run, engine, reason)


class _Recording(Solvers):
    """Solvers whose loops write to a ring, which is unrolled into `orbit`."""

    def runner(self, loop: Any, example: Any = None) -> Callable[[Any], Results]:
        run: Any = super().runner(loop, example)

        def unrolled(points: Any) -> Results:
            result, ring = run(points)
            found = result["found"].astype(int)[:, None]
            rows = (np.arange(loop.records) + np.maximum(found - loop.records, 0)) % loop.records
            orbit = np.take_along_axis(ring[..., 0], rows, 1)
            orbit[:, 0] = np.where(found[:, 0], orbit[:, 0], result["x"][:, loop.index])
            orbit[result["status"] != Status.OK] = np.nan
            return {"orbit": orbit, "status": np.array(result["status"])}

        return unrolled
