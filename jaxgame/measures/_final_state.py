"""The measure `FinalState`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, final

import diffrax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arguments import check_setting, names, step_limit
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._diffeqsolve import solve
from jaxgame.dynamics._final_loops import FinalLoop, GradientLoop, MapLoop, final_values
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._retries import Attempt
from jaxgame.dynamics._rodas_solver import Rodas
from jaxgame.dynamics._solvers import SolverLike, checked_solver, solver_key
from jaxgame.dynamics._step_control import STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import DiffraxStepper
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
from jaxgame.measures._ways import ways_with_derivatives
from jaxgame.models._flat import entry_names, places
from jaxgame.models._model import Model, cells_of, in_shape, size_of, space_of
from jaxgame.models._parameters import resolve, shapes
from jaxgame.models._ranges import NONNEGATIVE
from jaxgame.models._space import bounded_above
from jaxgame.models._switches import has_jumps
from jaxgame.models._traits import is_discrete
from jaxgame.models.wrappers._events import event_names

# Order 8 pays at this tolerance and tighter ones, and compiles quickly up to this many states.
_ORDER_8_RTOL, _ORDER_8_STATES = 2e-5, 16
# The results whose last axis is a whole state.
_STATES = {"x", "gradient"}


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
        gradient: Names of the model's parameters, or `"x0"`, by which to differentiate `x`. That
            gives `gradient`, along the dimension `parameter`, with an entry for each number. A
            point at which it is not finite gets the status `NOT_FINITE`.

    Examples:
        Decay at the rate `k` leaves exp(-2 k) at the time 2.

        >>> decay = jg.ODE(lambda t, x, p: -p["k"] * x, "x", {"k": 1}, population=True)
        >>> ds = jg.sweep(decay, {"k": [0.5, 1]}, x0=[1], measure=jg.FinalState(2))
        >>> ds.x.values[:, 0].round(4).tolist()
        [0.3679, 0.1353]

        Its derivative by `k` is -2 exp(-2 k).

        >>> ds = jg.sweep(decay, {"k": [0.5, 1]}, x0=[1], measure=jg.FinalState(2, gradient="k"))
        >>> ds.gradient.sel(parameter="k", state="x").values.round(4).tolist()
        [-0.7358, -0.2707]
    """

    t1: float
    _: dataclasses.KW_ONLY
    rtol: float | None = None
    atol: float | None = None
    solver: SolverLike | None = None
    max_steps: int = checks.MAX_STEPS
    gradient: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        check_setting("t1", self.t1, NONNEGATIVE)
        step_limit("max_steps", self.max_steps)
        checks.check_tolerances(self.rtol, self.atol, jnp.result_type(float))
        object.__setattr__(self, "solver", checked_solver(self.solver))
        object.__setattr__(self, "gradient", tuple(names("gradient", self.gradient)))

    def _tightened(self, settings: Settings) -> Measure:
        rtol, _ = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        return Measure._tightened(dataclasses.replace(self, rtol=float(rtol)), settings)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        rtol, atol = checks.check_tolerances(self.rtol, self.atol, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        if is_discrete(model):
            checks.check_generations("t1", self.t1)
            values["max_steps"] = np.inf
        if slots := _slots(model, self.gradient):
            ways = [way for way in ways_with_derivatives(model, len(slots)) if way in settings.ways]
            settings = dataclasses.replace(settings, ways=tuple(ways))
        solvers = Solvers(model, x0, settings, solver=checked_solver(self.solver), **values)
        if slots:
            passes = _passes_with_gradient(solvers, tuple(slots.values()))
        elif is_discrete(model):
            passes = Passes(solvers.runner(MapLoop()), *solvers.kernel(MapLoop())[1:])
        else:
            passes = _passes(solvers, events=bool(event_names(model)))

        def run(batch: Batch) -> Results:
            results = passes.run(solvers.problems(batch))
            return results | {k: in_shape(model, results[k]) for k in results.keys() & _STATES}

        x = state_variable(model, solvers.dtype)
        variables, coords = {"x": x}, {}
        if events := event_names(model):
            each = Variable(("event",), (len(events),), solvers.dtype)
            variables |= {"event_time": each, "event_count": each}
            coords["event"] = events
        if slots:
            variables["gradient"] = Variable(
                ("parameter", *x.dims), (len(slots), *x.shape), x.dtype
            )
            coords["parameter"] = list(slots)
        return Plan(variables, run, passes.engine, passes.reason, coords=coords)


def _slots(model: Model, wanted: Sequence[str]) -> dict[str, int]:
    """For each number that is named, its label and its place for `GradientLoop`."""
    layout = shapes(model) | {"x0": (size_of(model),)}
    labels = entry_names(layout) if wanted else []
    slots: dict[str, int] = {}
    for name in wanted:
        ref = resolve(model, name, layout)
        if ref.name == "x0" and (cells_of(model) or bounded_above(space_of(model)).any()):
            raise InputError(
                f"`gradient` cannot take {name!r} for a model with cells, or with frequencies, of "
                "which none can change alone. Differentiate `simulate` along a direction of your "
                "own, with `jax.jvp`."
            )
        own = places(layout, ref).tolist()
        slots |= {labels[slot]: slot for slot in own} if ref.shape else {name: own[0]}
    return slots


def _passes_with_gradient(solvers: Solvers, slots: tuple[int, ...]) -> Passes:
    model = solvers.example.model

    def make(integrator: Integrator) -> GradientLoop:
        if isinstance(integrator.stepper, DiffraxStepper):
            stepper = dataclasses.replace(integrator.stepper, differentiated=True)
            integrator = dataclasses.replace(integrator, stepper=stepper)
        return GradientLoop(integrator, bool(event_names(model)), is_discrete(model), slots)

    return solvers.passes(make, plain=not is_discrete(model))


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
