"""One series at one set of parameters, from each time of the data to the next, in plain JAX.

The coordinates, the step control, the events and the handling of jumps are all those of
`dynamics.Integrator`, which the measures run. This file only tells it where to stop.

It does not call `diffeqsolve`, as `simulate` does, because a fit must stop at each time of the
data: a scheduled parameter changes there, multiple shooting resets the state, and the allowance
of steps grows. `tests/fitting/problem/test_path.py` holds the two against each other.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxgame.common._status import Status
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._final_loops import MapLoop
from jaxgame.dynamics._integrator import Integrator, SolverState
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.dynamics._steppers import Stepper
from jaxgame.fitting.problem._system import System
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._model import space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._space import Kind, contains, kinds
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import events_of, is_discrete

T = TypeVar("T")
LANE = "lane"
"""The name of the axis along which `vmap` runs the lanes of a block."""


class Lanes(NamedTuple):
    """What to solve. A lane is one series at one set of parameters; under `vmap` there is one."""

    vector: Float[np.ndarray, "*lane slot"]
    """The parameters and the start; see `Family`."""
    times: Float[np.ndarray, "*lane time"]
    inputs: Float[np.ndarray, "*lane time scheduled"]
    """The scheduled parameters, from each time until the next."""
    restarts: Float[np.ndarray, "*lane time state"]
    """For multiple shooting, the state from which to go on after each time, or NaN."""
    intervals: Float[np.ndarray, "*lane"]
    """How many intervals to solve."""
    steps: Float[np.ndarray, "*lane"]
    """The steps allowed in all, besides `steps_per_interval`."""
    steps_per_interval: Float[np.ndarray, "*lane"]


class Path(NamedTuple):
    """What one lane gave."""

    outputs: Float[Array, "time output"]
    """What is observed at each time, and NaN where that was not reached."""
    status: Float[Array, ""]
    """`RUNNING` if nothing went wrong."""
    stiff: Bool[Array, ""]
    """Whether stability, not accuracy, limited the last step."""


def path_of(system: System, stepper: Stepper, lane: Lanes, *, rtol: Array, plain: Array) -> Path:
    """Solve one lane, under a `vmap` named `LANE`. Forward mode can differentiate by its vector.

    Args:
        system: The model, its start, its schedule and what is observed.
        stepper: The method, for a model in continuous time.
        lane: One lane, with no leading axis.
        rtol: The relative error allowed in a step.
        plain: Whether to do without logarithms.
    """
    first = system.model(lane.vector, lane.inputs[0])
    x0 = system.start(first, lane.vector)
    span = lane.times[-1] - lane.times[0]
    # `_Flow` counts the steps itself, since its allowance grows along the way.
    problem = InitialValueProblem(
        model=first, x0=x0, t1=span, rtol=rtol, atol=np.nan, max_steps=np.inf, all_plain=plain
    )
    example = system.family.example
    mover: Any = _Generations(lane)
    if not is_discrete(example):
        mover = _Flow(lane, Integrator(stepper, depends_on_time(example), hands_over=False))

    def reach_time(k: Array, carry: Any) -> Any:
        # The first time is reached in no steps, but an event may be due at it.
        state, outputs = carry
        during = problem._replace(
            model=system.model(lane.vector, lane.inputs[jnp.maximum(k - 1, 0)])
        )
        wanted = k <= lane.intervals
        if system.scheduled:
            state = mover.changed(state, valid=in_range(during.model) | ~wanted)
        state, x, reached = mover.advance(during, state, k, wanted)
        seen = system.observe(system.model(lane.vector, lane.inputs[k]), x)
        outputs = lax.dynamic_update_index_in_dim(outputs, jnp.where(reached, seen, np.nan), k, 0)
        return mover.restarted(during, state, x, lane.restarts[k]), outputs

    valid = in_range(first) & contains(space_of(first), x0)
    state = mover.changed(mover.start(problem), valid=valid)
    reached = np.zeros((len(lane.times), 1), bool)
    outputs = jnp.where(reached, system.observe(first, x0), np.nan)
    # `vmap` and `jvp` go through a loop again each time they learn that another part of its state
    # varies, and through the loops inside it too. Here all of it is seen to vary from the start.
    carry = jax.tree.map(lambda part: jnp.where(valid, part, part), (state, outputs))
    times = lax.pmax(lane.intervals, LANE).astype(int) + 1
    state, outputs = lax.fori_loop(0, times, reach_time, carry)
    return Path(outputs, state.status, mover.is_stiff(problem, state))


def _while_any_lane(wanted: Callable[[T], Array], act: Callable[[T], T], state: T) -> T:
    """One loop for the whole block. `act` must leave alone a lane that does not want it.

    `vmap` would otherwise add its own mask, which doubles the time to trace each nested loop.
    """
    return lax.while_loop(lambda state: lax.psum(wanted(state), LANE) > 0, act, state)


@dataclasses.dataclass(frozen=True)
class _Flow:
    """Moves a lane in continuous time."""

    lane: Lanes
    integrator: Integrator

    def start(self, problem: InitialValueProblem) -> SolverState:
        path = self.integrator.start(problem, self.lane.times[0])
        return path._replace(f=path.u)  # It is stale, so any value that has derivatives will do.

    def changed(self, path: SolverState, valid: Any) -> SolverState:
        """The same point under new parameters, for which the stored velocity does not hold."""
        status = jnp.where(valid | (path.status != RUNNING), path.status, Status.INVALID)
        return path._replace(status=status, stale=jnp.ones_like(path.stale))

    def advance(
        self, problem: InitialValueProblem, path: SolverState, k: Array, wanted: Array
    ) -> tuple[SolverState, Array, Array]:
        """Go to the k-th time if `wanted`. Gives the state too, and whether it got there."""
        end = jnp.where(wanted, self.lane.times[k], lax.stop_gradient(path.t))
        allowed = self._steps_allowed(problem, k)
        # The periodic audit is left out, since it is much code to compile. Its work is done here:
        # steps and hops are counted by the interval, and stiffness is tested at the end.
        *reviews, _audit = self.integrator.reviews(events=bool(events_of(problem.model)))
        path = path._replace(hops=jnp.zeros_like(path.hops))

        def needs_review(path: SolverState) -> Array:
            return jnp.stack([is_due(problem, path) for is_due, _ in reviews]).any()

        def review(path: SolverState) -> SolverState:
            for is_due, act in reviews:
                path = choose(is_due(problem, path), conform(act(problem, path), path), path)
            return _with_control_fixed(path)

        def needs_step(path: SolverState) -> Array:
            return (path.status == RUNNING) & (path.t < end) & (path.steps < allowed)

        def step(path: SolverState) -> SolverState:
            path = _while_any_lane(needs_review, review, path)
            # With an `aim`, a step that `end` cuts short says nothing against a longer one.
            stepped = self.integrator.step(problem, path, end, aim=path.h)
            return _with_control_fixed(choose(needs_step(path), stepped, path))

        path = _while_any_lane(lambda path: needs_step(path) | needs_review(path), step, path)
        spent = (path.status == RUNNING) & (path.t < end)
        # An event that stops the run leaves the status `OK`, and later times are not reached.
        reached = wanted & (path.t >= end) & ((path.status == RUNNING) | (path.status == Status.OK))
        path = path._replace(status=jnp.where(spent, Status.MAX_STEPS, path.status))
        return path, self.integrator.chart(problem, path).state(path.u), reached

    def _steps_allowed(self, problem: InitialValueProblem, k: Array) -> Array:
        """Up to the k-th time. Steps that the model's own `max_step` forces are not counted."""
        lane = self.lane
        allowed = lane.steps + k * lane.steps_per_interval
        default = problem.t1 / control.LEAST_STEPS
        longest = control.largest_step(problem.model, self.integrator.timed, default)
        if longest is None:
            return allowed
        return allowed + (lane.times[k] - lane.times[0]) / lax.stop_gradient(longest)

    def restarted(
        self, problem: InitialValueProblem, path: SolverState, x: Array, measured: Array
    ) -> SolverState:
        """The point with the measured states in place of its own."""
        chart = self.integrator.chart(problem, path)
        given = _usable(problem, measured)
        u = chart.coordinates(chart.extend(jnp.where(given, measured, x)))
        # A type too rare for a float keeps its logarithm.
        u = jnp.where(given.any() & jnp.isfinite(u), u, path.u)
        return path._replace(u=u, stale=jnp.where(given.any(), 1, path.stale))

    def is_stiff(self, problem: InitialValueProblem, path: SolverState) -> Array:
        return self.integrator.is_stiff(*lax.stop_gradient((problem, path)))


def _with_control_fixed(path: SolverState) -> SolverState:
    """Derivatives are those of the steps as taken; how they were chosen is not differentiated.

    The time keeps its derivative, which is how a parameter's effect on an event's time is carried.
    """
    h, error, reach = lax.stop_gradient((path.h, path.error, path.reach))
    return path._replace(h=h, error=error, reach=reach)


class _Generation(NamedTuple):
    t: Array
    x: Array
    status: Array


@dataclasses.dataclass(frozen=True)
class _Generations:
    """Moves a lane in discrete time, with the same methods as `_Flow`."""

    lane: Lanes

    def start(self, problem: InitialValueProblem) -> _Generation:
        t0 = jnp.asarray(self.lane.times[0])
        return _Generation(t0, problem.x0, jnp.full_like(t0, RUNNING))

    def changed(self, state: _Generation, valid: Any) -> _Generation:
        return state._replace(status=jnp.where(valid, state.status, Status.INVALID))

    def advance(
        self, problem: InitialValueProblem, state: _Generation, k: Array, wanted: Array
    ) -> tuple[_Generation, Array, Array]:
        going = wanted & (state.status == RUNNING)
        # A curve may be asked for between two generations, where the earlier one holds.
        leg = problem._replace(t1=jnp.where(going, jnp.floor(self.lane.times[k]), state.t))
        loop = MapLoop()
        start = loop.start(leg._replace(x0=state.x), state.t)
        t, x, _ = lax.while_loop(
            lambda at: ~loop.done(leg, at), lambda at: loop.step(leg, at), start
        )
        inside = contains(space_of(problem.model), x)
        status = jnp.where(inside, state.status, Status.LEFT_SPACE)
        return _Generation(t, x, status), x, going & inside

    def restarted(
        self, problem: InitialValueProblem, state: _Generation, x: Array, measured: Array
    ) -> _Generation:
        new = jnp.where(_usable(problem, measured), measured, x)
        return state._replace(x=jnp.where(contains(space_of(problem.model), new), new, x))

    def is_stiff(self, problem: InitialValueProblem, state: _Generation) -> Array:
        return jnp.array(False)


def _usable(problem: InitialValueProblem, measured: Array) -> Array:
    """Which measurements can replace the state. A count of zero must not make a type extinct."""
    signed = kinds(space_of(problem.model)) == Kind.REAL
    return jnp.isfinite(measured) & (signed | (measured > 0))
