"""The measure `FinalState`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgame.common._status import Status
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._diffeqsolve import solve
from jaxgame.dynamics._final_loops import FinalLoop, MapLoop, final_values
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._step_control import STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Explicit, Rodas
from jaxgame.lanes._kernel import remembered
from jaxgame.lanes._vmapped import ChunkedKernel
from jaxgame.measures._engines import fused_kernel
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._passes import Pass, Solvers, run_passes
from jaxgame.models._model import Model
from jaxgame.models._ranges import NONNEGATIVE, Range
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import event_names, flow_of


def _fastest(solvers: Solvers, events: bool) -> Any:
    """The fused engine's own choice of method.

    Order 8 takes a third of the steps at twice the cost. But long steps may pass over an event,
    and a large model's would take long to compile.
    """
    small = len(solvers.example.x0) <= 16
    tight = solvers.dtype == np.float64 and solvers.values["rtol"] <= 2e-5
    return diffrax.Dopri8 if small and tight and not events else diffrax.Tsit5


@final
@dataclasses.dataclass(frozen=True)
class FinalState(Measure):
    """The state `x` at the time `t1`, or where an event stopped the run.

    A model with events also gives `event_time`, when each first happened (or NaN), and
    `event_count`, along the dimension `event`.

    Args:
        t1: The end time; for a map, the number of generations.
        rtol: As in `simulate`. The default is 1e-8, or 1e-5 in float32.
        atol: As in `simulate`.
        solver: A diffrax solver for every point. By default an explicit one runs, and stiff points
            go to an implicit one. The fused engine takes Tsit5, Dopri5, Dopri8 and Bosh3.
        max_steps: The most steps for one point.
    """

    t1: float
    _: dataclasses.KW_ONLY
    rtol: float | None = None
    atol: float | None = None
    solver: Any = None
    max_steps: int = checks.MAX_STEPS

    def __post_init__(self) -> None:
        checks.check_setting("t1", self.t1, NONNEGATIVE)
        checks.check_setting("max_steps", self.max_steps, Range(1))
        checks.check_tolerances(self.rtol, self.atol, jnp.result_type(float))
        checks.check_solver(self.solver)

    def _tightened(self, settings: Settings) -> Measure:
        rtol, _ = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        return Measure._tightened(dataclasses.replace(self, rtol=float(rtol)), settings)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        rtol, atol = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = Solvers(model, x0, settings, **values)
        passes: list[Pass] = []
        if isinstance(model, Map):
            checks.check_generations("t1", self.t1)
            first = solvers.runner(MapLoop())
            _, engine, reason = solvers.kernel(MapLoop())
        else:
            first, passes, engine, reason = self._engine(solvers, bool(event_names(model)))

        def run(batch: Batch) -> Results:
            problems = solvers.problems(batch)
            return run_passes(problems, first(problems), passes)

        variables = {"x": Variable(("state",), (len(model.states),), solvers.dtype)}
        if names := event_names(model):
            each = Variable(("event",), (len(names),), solvers.dtype)
            variables |= {"event_time": each, "event_count": each}
        return Plan(variables, run, engine, reason, coords={"event": names} if names else {})

    def _engine(self, solvers: Solvers, events: bool) -> tuple[Any, list[Pass], str, str]:
        reason = f"the fused engine cannot compile the solver {type(self.solver).__name__}"
        if self.solver is None or Explicit.takes(self.solver):
            stepper = Explicit(type(self.solver) if self.solver else _fastest(solvers, events))
            hands_over = self.solver is None
            make = functools.partial(FinalLoop, events=events)
            loop = make(Integrator(stepper, solvers.timed, root=True, hands_over=hands_over))
            kernel, reason = fused_kernel(
                loop, solvers.example, solvers.settings, code=solvers.code
            )
            if kernel is not None:
                first = functools.partial(kernel, threads=solvers.settings.threads)
                return first, solvers.escalation(make, stepper, hands_over), "fused", reason
        return *self._diffrax_passes(solvers), "diffrax", reason

    def _diffrax_passes(self, solvers: Solvers) -> tuple[Any, list[Pass]]:
        """A chunk waits for its slowest point, so slow points are solved again among themselves."""

        def runner(
            solver: Any, steps: float, plain: bool = False
        ) -> Callable[[InitialValueProblem], Results]:
            def one(problem: InitialValueProblem) -> dict[str, Any]:
                t0 = jnp.zeros_like(problem.t1)
                found = solve(problem, t0, None, solver=solver, timed=solvers.timed)
                stiff = (found.status == Status.MAX_STEPS) & found.stiff & hands_over
                return final_values(found.x_end, jnp.where(stiff, STIFF, found.status), found.watch)

            def run(points: InitialValueProblem) -> Results:
                key = (solvers.key, eqx.tree_pformat(solver, short_arrays=False), hands_over)
                kernel = remembered(key, lambda: ChunkedKernel(one))
                budget = np.minimum(points.max_steps, steps)
                return kernel(points._replace(max_steps=budget, all_plain=points.all_plain | plain))

            hands_over = self.solver is None and not isinstance(solver, Rodas)
            return run

        solver, trial = self.solver or diffrax.Tsit5(), checks.TRIAL_STEPS
        longer = [
            steps for steps in (8 * trial, np.inf) if self.max_steps > min(steps / 8, 8 * trial)
        ]
        passes = [Pass([Status.MAX_STEPS], runner(solver, steps)) for steps in longer]
        if checks.needs_plain_retry(flow_of(solvers.example.model)):
            passes.append(Pass(checks.RETRIED_PLAIN, runner(solver, np.inf, plain=True)))
        return runner(solver, trial), [*passes, Pass([STIFF], runner(Rodas(), np.inf))]
