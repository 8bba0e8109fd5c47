"""Forward sensitivities: a run's derivatives along a few directions, carried beside it.

Each step of `Integrator` is differentiated as it is taken, so the derivatives follow the same
method in the same chart. How a step was chosen is not differentiated, but the derivatives have a
say in the choice: a state at rest allows any step, while its derivatives still move.

A parameter also acts through the times at which things happen:

- a switch is crossed earlier or later, by the saltation of `_switching`;
- a scheduled event ends a step at its time, and the run's own time takes on that derivative;
- a conditional event moves the run along its path by δτ = -δg / (dg/dt) before it fires.

`_both_modes` differentiates a whole run of the other driver, for `jax.grad` of `simulate`.
`tests/fitting/problem/test_path.py` and `tests/measures/test_final_state_gradient.py` hold the two
together.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._event_location import conditional, regime_of
from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.dynamics._rough_arithmetic import rough_reciprocal
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._switching import delay_of, shifted
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._flat import unflatten
from jaxgame.models._traits import is_discrete

# A derivative may have this many times the error of a state. It then seldom shortens a step that
# the state's own error would have allowed.
_LOOSER = 10


class Varied(NamedTuple):
    """A problem as a function of some inputs, and the directions in which those change."""

    problem_of: Callable[[Any], InitialValueProblem]
    inputs: Any
    """A pytree of arrays. Arrays that no direction changes are best left out."""
    directions: Any
    """Like `inputs`, with a leading axis. These are constants, so that a 1 costs no product."""

    @classmethod
    def in_slots(
        cls,
        problem_of: Callable[[dict[str, Array]], InitialValueProblem],
        parts: dict[str, Array],
        slots: tuple[int, ...],
    ) -> "Varied":
        """A direction for each of these places in the flattened `parts`."""
        layout = {name: part.shape for name, part in parts.items()}
        units = np.equal.outer(slots, np.arange(sum(part.size for part in parts.values())))
        moving = {name: d for name, d in unflatten(layout, units).items() if d.any()}
        return cls(
            lambda inputs: problem_of(parts | inputs),
            {name: parts[name] for name in moving},
            {name: d.astype(parts[name].dtype) for name, d in moving.items()},
        )

    @property
    def problem(self) -> InitialValueProblem:
        return self.problem_of(self.inputs)

    @property
    def sizes(self) -> Float[Array, " direction"]:
        """The size of the input that each direction changes, or 1 if that is zero."""
        inputs, directions = jax.tree.leaves(self.inputs), jax.tree.leaves(self.directions)
        flat = jnp.concatenate([jnp.ravel(a) for a in inputs])
        changed = np.hstack([d.reshape(len(d), -1) for d in directions]).argmax(axis=1)
        return jnp.where(flat[changed] == 0, 1, jnp.abs(flat[changed]))


class Moving(NamedTuple):
    """The parts of a `SolverState` that have derivatives. None is one that this model lacks."""

    u: Array
    f: Array
    t: Array | None = None
    scheduled: Array | None = None
    delay: Array | None = None

    @classmethod
    def of(cls, path: SolverState) -> "Moving":
        moving, regime = cls(path.u, path.f), regime_of(path.watch)
        if path.watch is not None and len(path.watch.scheduled):
            moving = moving._replace(t=path.t, scheduled=path.watch.scheduled)
        return moving if regime is None else moving._replace(delay=regime.delay)

    def into(self, path: SolverState) -> SolverState:
        path, watch = path._replace(u=self.u, f=self.f), path.watch
        if self.t is not None:
            path, watch = path._replace(t=self.t), watch._replace(scheduled=self.scheduled)
        if self.delay is not None:
            watch = watch._replace(regime=watch.regime._replace(delay=self.delay))
        return path._replace(watch=watch)


class Sensitive(NamedTuple):
    """Where one point has got to, with its derivatives."""

    path: SolverState
    slopes: Moving
    """Each has a leading axis, for the directions."""


def differentiated(
    function: Callable[[Any, SolverState], tuple[Any, Any]], varied: Varied, state: Sensitive
) -> tuple[Any, Any, Any]:
    """From `function(inputs, path) -> (value, rest)`: the value, its derivatives, and the rest."""
    return _along(
        lambda inputs, moving: function(inputs, moving.into(state.path)),
        (varied.inputs, Moving.of(state.path)),
        (varied.directions, state.slopes),
    )


def _along(function: Callable[..., Any], at: tuple[Any, ...], directions: tuple[Any, ...]) -> Any:
    # Only the derivatives depend on the direction, so all else is computed once.
    one = functools.partial(jax.jvp, function, at, has_aux=True)
    return jax.vmap(one, out_axes=(None, 0, None))(directions)


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """`Integrator`'s parts of a loop, for a `Varied` problem and a `Sensitive` state."""

    integrator: Integrator

    def start(self, varied: Varied, t0: Array | None = None) -> Sensitive:
        def begin(inputs: Any) -> tuple[Moving, SolverState]:
            path = self.integrator.start(varied.problem_of(inputs), t0)
            return Moving.of(path), path

        _, slopes, path = _along(begin, (varied.inputs,), (varied.directions,))
        return Sensitive(path, slopes)

    def step(self, varied: Varied, state: Sensitive, stop: Array) -> Sensitive:
        """Try a step that does not pass the time `stop`."""
        integrator, problem, path = self.integrator, varied.problem, state.path
        if is_discrete(problem.model):
            return carried(functools.partial(integrator.step, stop=None), varied, state)

        def trial(inputs: Any, path: SolverState) -> Any:
            tried = integrator.trial(varied.problem_of(inputs), path, stop)
            return (tried.step, tried.end), tried

        _, (change, later), tried = differentiated(trial, varied, state)
        # An entry of the derivative by p counts as no smaller than that of u / p.
        floor = 1 / varied.sizes[:, None] * rough_reciprocal(integrator.weights(problem, path))
        size = jnp.maximum(jnp.abs(state.slopes.u), jnp.abs(change.u)) + floor
        error = jnp.max(jnp.abs(change.error) * rough_reciprocal(size), axis=0) * (1 / _LOOSER)
        # A derivative that is singular must not stop a run that could go on without it.
        heeded = (error < jnp.inf) & (tried.h > limits(path.u).eps ** 0.5 * problem.t1)
        new = integrator.judged(problem, path, tried, aimed=True, also=jnp.where(heeded, error, 0))
        slopes = state.slopes._replace(u=change.u, f=change.f)
        slopes = slopes if slopes.t is None else slopes._replace(t=later)
        return Sensitive(new, choose(new.t == tried.end, slopes, state.slopes))

    def reviews(self, events: bool, discrete: bool) -> list[Review]:
        """Those of `Integrator`, in its order. What they want does not depend on the problem."""
        integrator = self.integrator

        def fire(act: Any, problem: InitialValueProblem, path: SolverState) -> SolverState:
            return act(problem, self._at_crossing(problem, path))

        def audit(act: Any, varied: Varied, state: Sensitive) -> Sensitive:
            slopes = carried(integrator.straightened, varied, state).slopes
            return Sensitive(act(varied.problem, state.path), slopes)

        def unmoved(act: Any, varied: Varied, state: Sensitive) -> Sensitive:
            return state._replace(path=act(varied.problem, state.path))

        def fired(act: Any, varied: Varied, state: Sensitive) -> Sensitive:
            return carried(functools.partial(fire, act), varied, state)

        def lift(way: Any, review: Review) -> Review:
            wanted, act = review
            return lambda _, state: wanted(None, state.path), functools.partial(way, act)

        # Only these are differentiated, since the others are much code and move no point.
        moving: list[Any] = [] if discrete else [fired, carried] if events else [carried]
        reviews = integrator.reviews(events, discrete)
        ways = [*moving, *[unmoved] * (len(reviews) - len(moving) - 1), audit]
        return list(map(lift, ways, reviews))

    def _at_crossing(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        """The same point, with the derivatives of the crossing that has made an event due."""
        if not conditional(problem.model).any():
            return path
        chart, due = self.integrator.chart(problem, path), path.watch.due
        crossed = due & conditional(problem.model)

        def condition(t: Array, u: Array) -> Array:
            return problem.model._conditions(t, chart.state(u))[jnp.argmax(crossed)]

        value, speed = jax.jvp(condition, (path.t, path.u), (jnp.ones_like(path.t), path.f))
        delay = delay_of(value, stop_gradient(speed), crossed.any() & (jnp.abs(speed) > 0))
        return path._replace(t=path.t + delay, u=shifted(path.u, path.f, delay))


def carried(
    act: Callable[[InitialValueProblem, SolverState], SolverState], varied: Varied, state: Sensitive
) -> Sensitive:
    """The state after `act`, with its derivatives."""

    def moved(inputs: Any, path: SolverState) -> tuple[Moving, SolverState]:
        new = conform(act(varied.problem_of(inputs), path), path)
        return Moving.of(new), new

    _, slopes, path = differentiated(moved, varied, state)
    return Sensitive(path, slopes)
