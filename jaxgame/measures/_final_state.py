"""The measure `FinalState`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import diffrax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arguments import check_setting, step_limit
from jaxgame.common._status import Status
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._diffeqsolve import solve
from jaxgame.dynamics._final_loops import FinalLoop, MapLoop, final_values
from jaxgame.dynamics._retries import Attempt
from jaxgame.dynamics._rodas_solver import Rodas
from jaxgame.dynamics._solvers import SolverLike, checked_solver, solver_key
from jaxgame.dynamics._step_control import STIFF, InitialValueProblem
from jaxgame.lanes._kernel import remembered
from jaxgame.lanes._vmapped import ChunkedKernel
from jaxgame.measures._measure import (
    Batch,
    Measure,
    Plan,
    Results,
    Settings,
    Variable,
    state_variable,
)
from jaxgame.measures._passes import Passes, Solvers, as_attempted, run_with_retries
from jaxgame.models._model import Model, cells_of, in_shape
from jaxgame.models._ranges import NONNEGATIVE
from jaxgame.models._switches import has_jumps
from jaxgame.models._traits import is_discrete
from jaxgame.models.wrappers._events import event_names

# Order 8 pays at this tolerance and tighter ones, and compiles quickly up to this many states.
_ORDER_8_RTOL, _ORDER_8_STATES = 2e-5, 16


def _fastest(solvers: Solvers, events: bool) -> Any:
    """The fused engine's own choice of method.

    Order 8 takes a third of the steps at twice the cost. But long steps may pass over an event
    or a switch, and a large model's would take long to compile.
    """
    small = len(solvers.example.x0) <= _ORDER_8_STATES
    tight = solvers.dtype == np.float64 and solvers.values["rtol"] <= _ORDER_8_RTOL
    smooth = not (events or has_jumps(solvers.example.model))
    return diffrax.Dopri8 if small and tight and smooth else diffrax.Tsit5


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
        solver: A diffrax solver for every point, or its name. By default an explicit one runs, and
            stiff points go to an implicit one. The fused engine takes Tsit5, Dopri5, Dopri8 and
            Bosh3.
        max_steps: The most steps for one point.

    Examples:
        Decay at the rate `k` leaves exp(-2 k) at the time 2.

        >>> decay = jg.ODE(lambda t, x, p: -p["k"] * x, "x", {"k": 1}, population=True)
        >>> ds = jg.sweep(decay, {"k": [0.5, 1]}, x0=[1], measure=jg.FinalState(2))
        >>> ds.x.values[:, 0].round(4).tolist()
        [0.3679, 0.1353]
    """

    t1: float
    _: dataclasses.KW_ONLY
    rtol: float | None = None
    atol: float | None = None
    solver: SolverLike | None = None
    max_steps: int = checks.MAX_STEPS

    def __post_init__(self) -> None:
        check_setting("t1", self.t1, NONNEGATIVE)
        step_limit("max_steps", self.max_steps)
        checks.check_tolerances(self.rtol, self.atol, jnp.result_type(float))
        object.__setattr__(self, "solver", checked_solver(self.solver))

    def _tightened(self, settings: Settings) -> Measure:
        rtol, _ = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        return Measure._tightened(dataclasses.replace(self, rtol=float(rtol)), settings)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        rtol, atol = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = Solvers(model, x0, settings, solver=checked_solver(self.solver), **values)
        if is_discrete(model):
            checks.check_generations("t1", self.t1)
            passes = Passes(solvers.runner(MapLoop()), *solvers.kernel(MapLoop())[1:])
        else:
            passes = _passes(solvers, events=bool(event_names(model)))

        def run(batch: Batch) -> Results:
            results = passes.run(solvers.problems(batch))
            return results | {"x": in_shape(model, results["x"])}

        variables = {"x": state_variable(model, solvers.dtype)}
        if names := event_names(model):
            each = Variable(("event",), (len(names),), solvers.dtype)
            variables |= {"event_time": each, "event_count": each}
        coords = {"event": names} if names else {}
        return Plan(variables, run, passes.engine, passes.reason, coords=coords)


def _passes(solvers: Solvers, *, events: bool) -> Passes:
    make = functools.partial(FinalLoop, events=events)
    linear, method = cells_of(solvers.example.model) is not None, _fastest(solvers, events)
    passes, reason = solvers.fused_passes(make, roots=not linear, method=method, linear=linear)
    return passes or Passes(_with_diffeqsolve(solvers), "diffrax", reason)


def _with_diffeqsolve(solvers: Solvers) -> Callable[[InitialValueProblem], Results]:
    """The passes of the diffrax engine."""

    def run(attempt: Attempt, problems: InitialValueProblem) -> Results:
        solver = Rodas() if attempt.implicit else solvers.solver or diffrax.Tsit5()
        hands_over, timed = solvers.solver is None and not attempt.implicit, solvers.timed

        def one(problem: InitialValueProblem) -> dict[str, Any]:
            t0 = jnp.zeros_like(problem.t1)
            found = solve(problem, t0, None, solver=solver, timed=timed, surfaces=attempt.surfaces)
            stiff = (found.status == Status.MAX_STEPS) & found.stiff & hands_over
            return final_values(found.x_end, jnp.where(stiff, STIFF, found.status), found.watch)

        key = (solvers.key, solver_key(solver), hands_over, attempt.surfaces)
        kernel = remembered(key, lambda: ChunkedKernel(one, for_few=attempt.implicit))
        return kernel(as_attempted(problems, attempt))

    # A block waits for its slowest point. So trials serve even a solver that the user chose: the
    # slow points are solved again among themselves.
    retries = solvers.retries(
        trials=(checks.TRIAL_STEPS, 8 * checks.TRIAL_STEPS),
        max_steps=float(solvers.values["max_steps"]),
    )
    return functools.partial(run_with_retries, run, retries, retries.first)
