"""The measure `Attractor`."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
from jax import Array

from jaxgame.analysis.attractors._averages import AveragesLoop, Observer
from jaxgame.analysis.attractors._classifier import FateLoop
from jaxgame.analysis.attractors._forcing import Clock
from jaxgame.common._arrays import require_float64
from jaxgame.common._code import Code, code_of, trace
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status, flag_attributes
from jaxgame.common._user_code import user_code
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._settings import check_setting
from jaxgame.dynamics._step_control import STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Explicit, Implicit
from jaxgame.lanes._points import distinct, point_at
from jaxgame.measures._function import named_arrays, variable_like
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable, blank
from jaxgame.measures._passes import Pass, Solvers, run_passes
from jaxgame.models._model import Model, space_of
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._space import off_edges
from jaxgame.models.wrappers._events import Hybrid


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Attractor(Measure):
    """Where the run from `x0` ends up. Each point runs until its fate is known, and no longer.

    Variables:

    - `outcome`: a `jg.Outcome`. Where it is `UNRESOLVED` or `DIVERGED`, `status` says why and
      the numbers are NaN.
    - `survives` (state): false for a state that tends to zero or stays there.
    - `x_min`, `x_max`, `x_mean` (state): over the attractor. A heteroclinic orbit has no mean.
    - `period`: of a `CYCLE` or a `NEUTRAL` orbit, and NaN otherwise.
    - `invasion_rate` (state): the mean per-capita growth on the attractor. It is 0 for a survivor,
      and for a type that starts at zero it says whether a few could invade. It is NaN for a real
      state and on a heteroclinic orbit.

    It always computes in float64.

    Args:
        observe: A JAX function `(model, x) -> dict`. The mean of each entry over the attractor
            becomes a variable of that name.
        extinct_below: Count a type as lost if it dips below this on the attractor. The dynamics
            do not change.
        rtol: The solver's tolerance. Ranges, means and periods are good to about ten times this,
            and less beside a bifurcation.
        max_steps: The steps after which a point is `UNRESOLVED`. No point is called `IRREGULAR`
            before an eighth of them, so more steps also outlast a longer chaotic transient.
            A point whose verdict fails its last test runs again with eight times as many.
    """

    observe: Callable[[Model, Array], Mapping[str, Any]] | None = None
    extinct_below: float | None = None
    rtol: float = 1e-7
    max_steps: int = 200_000

    def __post_init__(self) -> None:
        check_setting("rtol", self.rtol, Range(1e-13, 1e-5))
        check_setting("max_steps", self.max_steps, Range(1))
        if self.extinct_below is not None:
            check_setting("extinct_below", self.extinct_below, POSITIVE)
        if self.observe is not None and not callable(self.observe):
            raise InputError(
                f"`observe` must be a function (model, x) -> dict; got {self.observe!r:.80}."
            )

    def _observer(
        self, model: Model, x0: Any
    ) -> tuple[Observer | None, dict[str, Variable], Code | None]:
        """`observe` with results of one type, its variables, and the key of its code."""
        if (function := self.observe) is None:
            return None, {}, None
        variables: dict[str, Variable] = {}

        def observe(model: Model, x: Array) -> dict[str, Array]:
            values = {
                k: v.astype(float) for k, v in named_arrays(function(model, x), "`observe`").items()
            }
            variables.update({k: variable_like(k, v, len(x)) for k, v in values.items()})
            return values

        with user_code("`observe`"):
            code = code_of(trace(observe, model, x0), differentiated=False)
        return (
            observe,
            dict(variables),
            dataclasses.replace(code, digest=f"{list(variables)}{code.digest}"),
        )

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        require_float64("`Attractor`")
        if isinstance(model, Hybrid) and any(event.stop for event in model.events):
            raise InputError(
                "A run that an event stops has no attractor. Use `jg.FinalState`, which gives the "
                "event's time, or leave out the event with `stop=True`."
            )
        values = {"t1": np.inf, "rtol": self.rtol, "atol": np.nan, "max_steps": self.max_steps}
        solvers = Solvers(model, x0, dataclasses.replace(settings, dtype="float64"), **values)
        observe, observed, code = self._observer(model, x0)
        each = Variable(("state",), (len(model.states),))
        variables = {
            "outcome": Variable(
                dtype=np.int8, missing=Outcome.UNRESOLVED, attrs=flag_attributes(Outcome)
            ),
            "survives": dataclasses.replace(each, dtype=bool, missing=False),
            **dict.fromkeys(("x_min", "x_max", "x_mean"), each),
            "period": Variable(),
            "invasion_rate": dataclasses.replace(each, checked=False),
        }
        for name in observed.keys() & {*variables, "status"}:
            raise InputError(
                f"`Attractor` has a variable {name!r} already. Rename it in `observe`."
            )
        variables |= observed

        clock = Clock.of(model, solvers.timed)
        average = functools.partial(AveragesLoop, clock=clock, observe=observe, code=code)
        runs = _Runs(self, solvers, Chart(model), clock, average, variables)
        first = runs.integrator(Explicit(), runs.is_interior(x0[None])[0])
        _, engine, reason = solvers.kernel(FateLoop(first, clock))
        return Plan(variables, runs.run, engine, reason, code.digest if code else "")


@dataclasses.dataclass(frozen=True)
class _Runs:
    """Each point's run to its fate, and then a second over the attractor for its averages."""

    measure: Attractor
    solvers: Solvers
    chart: Chart
    clock: Clock
    average: Callable[[Integrator], AveragesLoop]
    variables: Mapping[str, Variable]

    def is_interior(self, x0: np.ndarray) -> np.ndarray:
        """Which runs never touch an edge. Only an event or a map can take a state to one."""
        steady = not (self.clock.events or self.clock.discrete)
        return steady & off_edges(space_of(self.chart.model), x0)

    def integrator(self, stepper: Explicit | Implicit, interior: Any) -> Integrator:
        timed = self.solvers.timed
        endless = not (timed or self.clock.events or self.chart.real.any())
        return Integrator(stepper, timed, endless=endless, interior=bool(interior))

    def run(self, batch: Batch) -> Results:
        assert batch.x0 is not None
        interior = self.is_interior(distinct(batch.x0))
        if (interior == interior[0]).all():
            return self._alike(batch, interior[0])
        results = blank(self.variables, len(batch))
        for kind in (True, False):
            for name, values in self._alike(batch.take(interior == kind), kind).items():
                results[name][interior == kind] = values
        return results

    def _alike(self, batch: Batch, interior: bool) -> Results:
        def patiently(problems: InitialValueProblem) -> Results:
            return self._attempt(problems._replace(max_steps=8 * problems.max_steps), interior)

        problems = self.solvers.problems(batch)
        refuted = Pass([Status.NOT_CONVERGED], patiently)
        return run_passes(problems, self._attempt(problems, interior), [refuted])

    def _attempt(self, problems: InitialValueProblem, interior: bool) -> Results:
        def solved(make: Any, points: Any, example: Any = None) -> Any:
            explicit, implicit = (
                self.solvers.runner(make(self.integrator(stepper, interior)), example)
                for stepper in (Explicit(), Implicit())
            )
            return run_passes(points, explicit(points), [Pass([STIFF], implicit)])

        found = solved(functools.partial(FateLoop, clock=self.clock), problems)
        fate, rtol = found["fate"], self.measure.rtol
        finer = np.where(fate.outcome == Outcome.IRREGULAR, rtol, max(rtol / 100, 1e-13))
        stretches = (problems._replace(rtol=finer, max_steps=8 * problems.max_steps), fate)
        results = solved(self.average, stretches, (self.solvers.example, point_at(fate, 0)))
        results |= results.pop("observed")
        status = np.where(found["status"] == Status.OK, results["status"], found["status"])
        results["outcome"] = self._labels(fate.outcome, results)
        for name, variable in self.variables.items():
            results[name][status != Status.OK] = variable.missing
        results["outcome"][status == Status.DIVERGED] = Outcome.DIVERGED
        return results | {"status": status}

    def _labels(self, outcome: np.ndarray, results: Results) -> np.ndarray:
        """The outcomes, with `EXTINCT` where no abundance survives."""
        chart, least = self.chart, self.measure.extinct_below
        if least is not None:
            results["survives"] &= (results["x_min"] >= least) | chart.real[: chart.n]
        types = np.flatnonzero(chart.abundance)
        living: Any = [results["survives"][:, i] for i in types]
        return np.where(
            functools.reduce(operator.or_, living, not len(types)), outcome, Outcome.EXTINCT
        ).astype(np.int8)
