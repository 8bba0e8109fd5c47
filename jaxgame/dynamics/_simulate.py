"""`simulate`: one trajectory."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arguments import check_setting, step_limit
from jaxgame.common._arrays import floats, is_traced, is_transformed
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._jaxpr import equations
from jaxgame.common._memory import require_memory
from jaxgame.common._status import Status
from jaxgame.common._types import Numbers, Scalar, Times
from jaxgame.dynamics._both_modes import MANY_INPUTS, both_modes
from jaxgame.dynamics._cell_run import run_in_cells
from jaxgame.dynamics._diffeqsolve import Solution, solve
from jaxgame.dynamics._final_loops import MapLoop
from jaxgame.dynamics._retries import Attempt, Retries, plain_may_help
from jaxgame.dynamics._rodas_solver import Rodas
from jaxgame.dynamics._settings import (
    MAX_STEPS,
    TRIAL_STEPS,
    check_generations,
    check_tolerances,
)
from jaxgame.dynamics._sliding import may_slide_on_many
from jaxgame.dynamics._solvers import SolverLike, checked_solver, is_implicit
from jaxgame.dynamics._step_control import STIFF, InitialValueProblem
from jaxgame.dynamics._trajectory import Trajectory
from jaxgame.dynamics.sparse._methods import FEW_STATES
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._loop import choose
from jaxgame.models._checks import checked, checked_state
from jaxgame.models._model import Model, cell_dims, cells_of, in_shape, size_of, space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._ranges import FINITE, POSITIVE
from jaxgame.models._space import contains
from jaxgame.models._switches import has_jumps
from jaxgame.models._tracing import (
    closes_over_traced,
    depends_on_time,
    model_jit,
    traced_model,
    traced_once,
)
from jaxgame.models._traits import events_of, is_discrete
from jaxgame.models.wrappers._events import event_names

# By default a flow is kept at this many times, and a map at each generation up to this many.
_DEFAULT_TIMES, _MOST_GENERATIONS = 201, 1e7
# Reverse mode keeps this many states in all, in between these numbers of checkpoints. With k of
# them, a run of k² / 2 steps is computed just twice.
_CHECKPOINTED, _CHECKPOINTS = 2**17, (32, 512)
_REASONS = {
    Status.INVALID: "a parameter or the start is outside the model's range",
    Status.DIVERGED: "the state grew without bound",
    Status.MAX_STEPS: "it ran out of steps. Raise `max_steps`, or if the problem is stiff leave "
    "`solver` unset or pass 'Rodas'",
    Status.NOT_FINITE: "the model gave NaN or infinity",
    Status.STEP_TOO_SMALL: "the step shrank to nothing, as it does at a singularity, or where "
    "several switches meet and leave no one way on. Smooth such a switch, as with `jnp.tanh`",
    Status.LEFT_SPACE: "the model pushes the state out of its space",
}


def _iterate(problem: InitialValueProblem, t0: Array, ts: Array) -> Solution:
    """A map's run, by `MapLoop` from each time that is kept to the next."""
    loop = MapLoop()

    def until(state: Any, end: Array) -> Any:
        leg = problem._replace(t1=end)
        state = jax.lax.while_loop(
            lambda state: ~loop.done(leg, state), functools.partial(loop.step, leg), state
        )
        return state, loop.finish(leg, state)

    (t, x, _), found = jax.lax.scan(until, loop.start(problem, t0), jnp.append(ts, problem.t1))
    status, stiff = found["status"][-1], jnp.array(False)
    return Solution(x=found["x"][:-1], t_end=t, x_end=x, status=status, stiff=stiff, watch=None)


def _own_adjoint(model: Model) -> Any:
    """How to differentiate backwards through a solve, if that is possible and may be cheaper."""
    closed, n = traced_model(model), size_of(model)
    inputs = sum(kind.size for kind in closed.in_avals)
    inputs += sum(value.size for value in closed.consts if is_traced(value))
    # Reverse mode cannot go through a loop of unknown length, such as that over the events.
    loops = any(eqn.primitive.name == "while" for eqn in equations(closed))
    if inputs <= MANY_INPUTS or loops or is_discrete(model) or events_of(model) or has_jumps(model):
        return None
    return diffrax.RecursiveCheckpointAdjoint(int(np.clip(_CHECKPOINTED // n, *_CHECKPOINTS)))


@model_jit
def _run(
    model: Model,
    problem: InitialValueProblem,
    t0: Array,
    ts: Array,
    dt: Array | None,
    traced: bool,
    **options: Any,
) -> dict[str, Array]:
    """One attempt. `options` are for `solve`, and `traced` says that derivatives may be wanted."""
    # What is traced could not be checked before. An invalid run is given no time to take steps in.
    valid = in_range(model) & contains(space_of(model), problem.x0) & (problem.t1 >= t0)
    valid &= (problem.t1 < jnp.inf) & (jnp.diff(ts, prepend=t0, append=problem.t1) >= 0).all()
    problem = problem._replace(model=model, t1=jnp.where(valid, problem.t1, t0))

    def run(for_derivatives: bool = False, **changes: Any) -> dict[str, Array]:
        if is_discrete(model):
            solution = _iterate(problem, t0, ts)
        else:
            for_derivatives &= dt is None
            solution = solve(
                problem, t0, ts, dt=dt, for_derivatives=for_derivatives, **options | changes
            )
        found = solution._asdict()
        if (watch := found.pop("watch")) is not None and len(watch.count):
            found |= {"event_time": watch.first, "event_count": watch.count}
        found = {k: jnp.asarray(v, t0.dtype) for k, v in found.items()}  # For `both_modes`.
        found["status"] = jnp.where(valid, found["status"], Status.INVALID)
        found["x"] = jnp.where(valid, found["x"], jnp.nan)
        found["x_end"] = jnp.where(found["status"] == Status.OK, found["x_end"], jnp.nan)
        return found

    if traced and options["adjoint"] is None:
        adjoint = None if is_implicit(options["solver"]) else _own_adjoint(model)
        reversible = adjoint and functools.partial(run, for_derivatives=True, adjoint=adjoint)
        found = both_modes(run, lambda: run(for_derivatives=True), reversible)
    else:
        found = run(for_derivatives=traced)
    # A loss of NaN sends NaN back as its cotangent; it stops here.
    found = {k: choose(jnp.isnan(v), jnp.nan, v) for k, v in found.items()}
    return found | {"status": found["status"].astype(jnp.int8)}


def _with_retries(
    run: Callable[[Attempt], dict[str, Array]], retries: Retries, *, hands_over: bool
) -> dict[str, Array]:
    """The last attempt's result, or `SolveError`. A traced status can lead to neither."""
    found = run(attempt := retries.first)
    while not is_traced(found["status"]) and (code := int(found["status"])):
        stiff = hands_over and not attempt.implicit and found.get("stiff", False)
        following = retries.after(attempt, STIFF if stiff and code == Status.MAX_STEPS else code)
        if following is None:
            status = Status(code)
            when = "" if is_traced(found["t_end"]) else f" at t = {float(found['t_end']):.6g}"
            raise SolveError(f"The solve ended{when} with {status.name}: {_REASONS[status]}.")
        found = run(attempt := following)
    return found


def _times(model: Model, t0: Any, t1: Any, ts: Any) -> tuple[Array, Array, Array]:
    t0, t1 = check_setting("t0", t0, FINITE), check_setting("t1", t1, FINITE)
    known = not is_traced((t0, t1))
    if known and float(t1) < float(t0):
        raise InputError(f"`t1` is {t1:g}, before the start at {t0:g}. Time runs forward only.")
    if ts is None and is_discrete(model):
        if not known or float(t1) - float(t0) > _MOST_GENERATIONS:
            raise InputError("Give `ts`, the generations to keep: `t1` is traced or very large.")
        ts = np.arange(float(t0), float(t1) + 0.5)
    elif ts is None:
        ends = (float(t0), float(t1)) if known else (t0, t1)
        ts = (np if known else jnp).linspace(*ends, _DEFAULT_TIMES)
    ts = floats("ts", ts)
    if ts.ndim != 1 or not ts.size:
        raise InputError(f"`ts` must be a list of one or more times; it has shape {ts.shape}.")
    if known and not is_traced(ts) and not (np.diff(ts, prepend=t0, append=t1) >= 0).all():
        raise InputError(f"`ts` must increase, and lie between {t0:g} and `t1` = {t1:g}.")
    if is_discrete(model):
        for name, value in (("t0", t0), ("t1", t1), ("ts", ts)):
            check_generations(name, value)
    return t0, t1, ts


@fork_guard
def simulate(
    model: Model,
    x0: Numbers,
    t1: Scalar,
    *,
    ts: Times | None = None,
    t0: Scalar = 0,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    solver: SolverLike | None = None,
    dt: Scalar | None = None,
    max_steps: int = MAX_STEPS,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Solve a model from `x0` up to the time `t1`. Works under `jit`, `vmap` and `grad`.

    A failed solve raises `SolveError`. Under `jit` or `vmap` it gives a status instead, and NaN
    from the failure on.

    Args:
        model: Any model. A stochastic one gives its deterministic limit.
        x0: The starting state.
        t1: The end time.
        ts: The times to keep. The default is 201 even ones, or every generation of a map.
            Those after an event has stopped the run hold NaN; its last state is `x_end`.
        t0: The start time.
        rtol: The relative error allowed in a step; 1e-8 by default. It holds for a bounded state
            however near its edge that comes.
        atol: The absolute error allowed for real states and those that start at zero. By default
            it follows the state's own size.
        solver: Any diffrax solver, or its name. The default is Tsit5, which in a plain call gives
            way to an implicit solver if the problem proves stiff. Under `jit`, `vmap` or `grad`
            it cannot, so name that solver: "Rodas". In a plain call `Spatial` takes stabilised
            steps, which diffusion does not keep short.
        dt: A fixed step, in place of error control.
        max_steps: The most steps to take.
        adjoint: A diffrax adjoint. The default works in both modes, and a gradient by many
            parameters costs a few solves; for a map, or with events or switches, one for each
            parameter. A model with switches always takes the default.

    Returns:
        A `Trajectory`: the states `x` at the times `t`, and the events that happened.

    Examples:
        Logistic growth from 1/10 is at 1 / (1 + 9 exp(-t)).

        >>> logistic = jg.LotkaVolterra([1], [[1]])
        >>> run = jg.simulate(logistic, [0.1], 5, ts=[0, np.log(9), 5])
        >>> np.asarray(run.x[:, 0]).round(4).tolist()
        [0.1, 0.5, 0.9428]
    """
    model = checked(model)
    x0 = checked_state(model, x0)
    t0, t1, ts = _times(model, t0, t1, ts)
    # The states are held as coordinates and as results, each with a copy.
    size, what = 4 * len(ts) * x0.size * x0.dtype.itemsize, f"A run kept at {len(ts):,} times"
    require_memory(size, what, "it needs", "Give fewer times as `ts`.")
    rtol, atol = check_tolerances(rtol, atol, x0.dtype)
    dt = None if dt is None else check_setting("dt", dt, POSITIVE)
    chosen = checked_solver(solver, fixed_step=dt is not None)
    if adjoint is not None and not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise InputError(
            "`adjoint` must be a diffrax adjoint, such as `diffrax.RecursiveCheckpointAdjoint()`; "
            f"got {adjoint!r:.80}."
        )
    if adjoint is not None and not is_discrete(model) and has_jumps(model):
        adjoint = None  # It could not go back through the loop over the crossings.
    limit = step_limit("max_steps", max_steps)
    with traced_once(model):
        traced = is_transformed(model, x0, ts, t0, t1, rtol, atol, dt) or closes_over_traced(model)
        options: dict[str, Any] = {"timed": depends_on_time(model), "adjoint": adjoint}
        few_surfaces = not traced and may_slide_on_many(model)
    options["step_limit"] = None if adjoint is None else limit

    def run(attempt: Attempt) -> dict[str, Array]:
        budget = floats("max_steps", min(attempt.steps, limit))
        problem = InitialValueProblem(None, x0, t1, rtol, atol, budget, np.array(attempt.plain))
        if fused:
            from_zero = problem._replace(model=model, t1=t1 - t0)
            found = run_in_cells(from_zero, ts - t0, attempt, timed=options["timed"])
            return found | {"t_end": jnp.where(found["t_end"] < t1 - t0, found["t_end"] + t0, t1)}
        method = Rodas() if attempt.implicit else chosen or diffrax.Tsit5()
        most = floats("max_steps", limit) if hands_over and not attempt.implicit else None
        attempted = {"solver": method, "surfaces": attempt.surfaces, "most_steps": most}
        return _run(model, problem, t0, ts, dt, traced, **attempted, **options)

    # Only a plain call can look at a trial's status, and only our own solver may be replaced.
    hands_over = chosen is None and dt is None and not traced
    # The integrator's runs begin at the time 0, to which only a model with no clock can be moved.
    fused = hands_over and adjoint is None and cells_of(model) is not None
    fused = fused and (float(t0) == 0 or not (options["timed"] or events_of(model)))
    trials: tuple[int, ...] = (TRIAL_STEPS, 8 * TRIAL_STEPS, 64 * TRIAL_STEPS)
    if len(x0) > FEW_STATES:  # That many of a wide model's steps can take seconds.
        trials = (TRIAL_STEPS // 8, *trials)
    retries = Retries(
        plain=plain_may_help(model),
        trials=trials if hands_over and not fused else (),
        max_steps=limit,
        few_surfaces=few_surfaces,
    )
    found = _with_retries(run, retries, hands_over=hands_over)

    def by_event(key: str) -> dict[str, Array]:
        return {name: found[key][i] for i, name in enumerate(event_names(model))}

    return Trajectory(
        t=ts,
        x=in_shape(model, found["x"]),
        status=found["status"],
        states=tuple(model.states),
        t_end=found["t_end"],
        x_end=in_shape(model, found["x_end"]),
        event_time=by_event("event_time"),
        event_count=by_event("event_count"),
        _cell_dims=cell_dims(model),
    )


def as_far_as_it_goes(model: Model, x0: Any, t1: Any, ts: Any) -> Trajectory:
    """`simulate` for a picture: a solve that fails gives its status, and the part before."""
    run = functools.partial(simulate, model, t1=t1, ts=ts)
    try:
        return run(x0)
    except SolveError:  # Under `vmap` it does not raise.
        return jax.tree.map(lambda a: a[0], jax.vmap(run)(jnp.asarray(x0)[None]))
