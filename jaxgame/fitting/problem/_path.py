"""One series at one set of parameters, from each time of the data to the next, as a `Loop`.

The steps, the events, the switches and the derivatives are all those of `dynamics/`. This file
only tells them where to stop. At each time of the data the run records what is observed, a
scheduled parameter changes, multiple shooting may reset the state, and more steps are allowed.

A kernel has room for `LEG` times. A longer series takes several calls, each of which goes on from
the state that the last one gave back. So one compilation serves data of any length.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxgame.common._status import Status
from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.dynamics._sensitivities import (
    Sensitive,
    Sensitivities,
    Varied,
    carried,
    differentiated,
)
from jaxgame.dynamics._step_control import (
    LEAST_STEPS,
    RUNNING,
    InitialValueProblem,
    largest_step,
)
from jaxgame.fitting.problem._system import System
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._model import space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._space import Kind, contains, kinds
from jaxgame.models._traits import events_of, is_discrete

# Lanes find a row by testing each, so a longer leg costs more at every time. A shorter one costs
# more calls.
LEG = 32


class Leg(NamedTuple):
    """The point of `PathLoop`: one lane, and a stretch of its times. Many are in NumPy."""

    vector: Float[Any, " slot"]
    times: Float[Any, " leg"]
    inputs: Float[Any, "leg scheduled"]
    restarts: Float[Any, "leg state"]
    stops: Float[Any, ""]
    """How many of these times to reach."""
    ends: Float[Any, "2"]
    """The first and the last time of the whole series."""
    allowance: Float[Any, "3"]
    """The steps allowed at first, those added with each time, and the most that this comes to."""
    rtol: Float[Any, ""]
    stride: Float[Any, ""]
    """As in `SolveEffort`."""
    plain: Bool[Any, ""]
    """Whether to do without logarithms."""
    resumes: Bool[Any, ""]
    saved: Float[Any, " saved"]
    """The `_Run` that the last leg gave back, if this one `resumes`."""


class _Run(NamedTuple):
    """What goes on from one leg to the next."""

    at: Sensitive
    inputs: Float[Array, " scheduled"]
    allowed: Float[Array, ""]
    """The steps allowed up to the next time."""


class _State(NamedTuple):
    run: _Run
    reached: Float[Array, ""]
    """How many of the leg's times lie behind."""
    stop: Float[Array, ""]
    """The next of them."""
    row: Float[Array, ""]
    """The number of the time that has just been reached, or -1."""
    seen: Float[Array, " value"]
    """What was observed there, and then its derivatives along each direction in turn."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class PathLoop:
    """Records a row for each time that it reaches."""

    system: System = dataclasses.field(compare=False)
    code: Hashable
    """The system's, which stands for it where loops are compared."""
    slots: tuple[int, ...]
    """Those by which to differentiate."""
    integrator: Integrator
    """It need not know of forcing: `_longest_step` sees to that."""
    records: int = LEG

    def start(self, leg: Leg) -> _State:
        run = self.begun(leg)
        run = choose(leg.resumes, _unpacked(leg.saved, run), run)
        zero, problem = jnp.zeros(()), self._varied(leg, run.inputs).problem
        seen = jnp.zeros(
            len(self.system.observe(problem.model, problem.x0)) * (1 + len(self.slots))
        )
        return _State(run, zero, self._stop(leg, zero), zero - 1, seen)

    def begun(self, leg: Leg) -> _Run:
        """The run at the start of the series."""
        varied = self._varied(leg, leg.inputs[0])
        at, problem = Sensitivities(self.integrator).start(varied, leg.ends[0]), varied.problem
        valid = in_range(problem.model) & contains(space_of(problem.model), problem.x0)
        path = at.path._replace(status=jnp.where(valid, RUNNING, Status.INVALID).astype(float))
        return _Run(at._replace(path=path), leg.inputs[0], leg.allowance[0])

    def step(self, leg: Leg, state: _State) -> _State:
        varied, at = self._varied(leg, state.run.inputs), state.run.at
        if (longest := self._longest_step(leg, varied.problem.model)) is not None:
            at = at._replace(path=at.path._replace(h=jnp.minimum(at.path.h, longest)))
        new = Sensitivities(self.integrator).step(varied, at, state.stop)
        if is_discrete(varied.problem.model):  # Several times may fall in one generation.
            new = choose(at.path.t < state.stop, conform(new, at), at)
        return state._replace(run=state.run._replace(at=new), row=-jnp.ones(()))

    @property
    def reviews(self) -> list[Review]:
        def lift(wanted: Any, act: Any) -> Review:
            def acted(leg: Leg, state: _State) -> _State:
                at = act(self._varied(leg, state.run.inputs), state.run.at)
                return state._replace(run=state.run._replace(at=at))

            return lambda leg, state: wanted(None, state.run.at), acted

        model = self.system.family.example
        own = Sensitivities(self.integrator).reviews(bool(events_of(model)), is_discrete(model))
        # What is due at a time happens before the measurement.
        return [*(lift(*review) for review in own), (self._has_arrived, self._arrive)]

    def record(self, leg: Leg, state: _State) -> tuple[Array, Array]:
        return state.row, state.seen

    def done(self, leg: Leg, state: _State) -> Array:
        return (state.reached >= leg.stops) | (self._status(leg, state) != RUNNING)

    def finish(self, leg: Leg, state: _State) -> tuple[Array, Array]:
        """The status, which is `RUNNING` if the run can go on, and what it needs for that."""
        saved = [jnp.ravel(part).astype(float) for part in jax.tree.leaves(state.run)]
        return self._status(leg, state), jnp.concatenate(saved)

    # The problem.

    def _varied(self, leg: Leg, scheduled: Array) -> Varied:
        system = self.system

        def problem_of(parts: dict[str, Array]) -> InitialValueProblem:
            model, x0 = system.assembled(parts)
            # `t1` is read both as the end of the run and as its length.
            t1 = jnp.maximum(leg.ends[1], leg.ends[1] - leg.ends[0])
            most = leg.allowance[2] + self._forced_steps(leg, model, leg.ends[1])
            return InitialValueProblem(model, x0, t1, leg.rtol, np.nan, most, leg.plain)

        parts = system.parts(system.with_schedule(leg.vector, scheduled))
        return Varied.in_slots(problem_of, parts, self.slots)

    def _longest_step(self, leg: Leg, model: Any) -> Array | None:
        """The model's own limit, or that of `simulate` for one that depends on time."""
        if is_discrete(model):
            return None
        default = leg.stride * (leg.ends[1] - leg.ends[0]) / LEAST_STEPS
        return largest_step(model, self.system.timed, default)

    def _forced_steps(self, leg: Leg, model: Any, t: Array) -> Any:
        """The steps up to `t` that no solver could spare, and that so count against no limit."""
        longest = 1 if is_discrete(model) else self._longest_step(leg, model)
        return 0 if longest is None else (t - leg.ends[0]) / lax.stop_gradient(longest)

    def _status(self, leg: Leg, state: _State) -> Array:
        path, model = state.run.at.path, self._varied(leg, state.run.inputs).problem.model
        spent = path.steps >= state.run.allowed + self._forced_steps(leg, model, path.t)
        return jnp.where(spent & (path.status == RUNNING), Status.MAX_STEPS, path.status)

    # The times of the data.

    def _stop(self, leg: Leg, reached: Array) -> Array:
        time = _row(leg.times, reached)
        # A curve may be asked for between two generations, where the earlier one holds.
        return jnp.floor(time) if is_discrete(self.system.family.example) else time

    def _has_arrived(self, leg: Leg, state: _State) -> Array:
        path = state.run.at.path
        # An event that stops the run leaves the status `OK`, and later times are not reached.
        sound = (path.status == RUNNING) | (path.status == Status.OK)
        return sound & (path.t >= state.stop) & (state.row < 0)

    def _arrive(self, leg: Leg, state: _State) -> _State:
        old, k = state.run, state.reached
        run = old._replace(inputs=_row(leg.inputs, k), allowed=old.allowed + leg.allowance[1])
        varied, seen = self._varied(leg, run.inputs), self._observed(leg, run)
        at = carried(functools.partial(self._restarted, _row(leg.restarts, k)), varied, run.at)
        if self.system.scheduled:
            path, changed = at.path, (run.inputs != old.inputs).any()
            invalid = (path.status == RUNNING) & ~in_range(varied.problem.model)
            path = path._replace(
                stale=jnp.where(changed, 1, path.stale),
                status=jnp.where(invalid, Status.INVALID, path.status),
            )
            at = at._replace(path=path)
        return _State(run._replace(at=at), k + 1, self._stop(leg, k + 1), k, seen)

    def _observed(self, leg: Leg, run: _Run) -> Array:
        varied = self._varied(leg, run.inputs)

        def observe(inputs: Any, path: SolverState) -> tuple[Array, None]:
            problem = varied.problem_of(inputs)
            x = self.integrator.chart(problem, path).state(path.u)
            return self.system.observe(problem.model, x), None

        values, slopes, _ = differentiated(observe, varied, run.at)
        return jnp.concatenate([values, slopes.ravel()])

    def _restarted(
        self, measured: Array, problem: InitialValueProblem, path: SolverState
    ) -> SolverState:
        """The point with the measured states in place of its own."""
        chart, space = self.integrator.chart(problem, path), space_of(problem.model)
        # A count of zero must not make a type extinct.
        given = jnp.isfinite(measured) & ((kinds(space) == Kind.REAL) | (measured > 0))
        u = chart.coordinates(chart.extend(jnp.where(given, measured, chart.state(path.u))))
        # A type too rare for a float keeps its logarithm.
        u = jnp.where(given.any() & jnp.isfinite(u), u, path.u)
        return path._replace(u=u, stale=jnp.where(given.any(), 1, path.stale))


def _row(table: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(table, k.astype(np.int32), keepdims=False)


def _unpacked(saved: Array, like: _Run) -> _Run:
    """Undoes the packing of `finish`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(saved, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return conform(jax.tree.unflatten(structure, shaped), like)
