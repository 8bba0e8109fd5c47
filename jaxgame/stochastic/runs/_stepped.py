"""What the loops that take steps share: where a step must end, their records, and events."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.stochastic.runs._environment import jumped, model_now
from jaxgame.stochastic.runs._run import Event, Run, Stop

LARGEST_STATE = 1e100
"""The default cap on states that are no counts. A product of three does not overflow."""
# A step is stretched by up to this share, if it would stop a rounding error short of its target.
_STRETCH = 1e-9
# A path that is seen only at steps misses crossings between them. Moving the level nearer by this
# many standard deviations of a step makes up for those, to first order in the step (Broadie,
# Glasserman and Kou, 1997; Gobet and Menozzi, 2010). It is -ζ(1/2) / √(2π).
_OVERSHOOT = 0.5825971579390106


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stepped:
    """A loop whose steps end on each time that is asked for, and on each jump of the environment.

    Its state has the fields `t`, `events`, `row` (the next to record), `environment` and `fired`.
    """

    switching: bool
    records: int | None = None
    event: Event | None = None

    def _x(self, run: Run, state: Any) -> Array:
        """The model's state."""
        raise NotImplementedError

    def _failed(self, run: Run, state: Any) -> Array:
        """Whether the run cannot go on."""
        raise NotImplementedError

    def _failure(self, run: Run, state: Any) -> Array:
        """Its status, if so."""
        raise NotImplementedError

    @property
    def reviews(self) -> list[Any]:
        def due(run: Run, state: Any) -> Array:
            return state.t >= state.environment.ends

        return [(due, self._jump)] if self.switching else []

    def _jump(self, run: Run, state: Any) -> Any:
        return state._replace(environment=jumped(run, state.environment, state.t))

    def _target(self, run: Run, state: Any) -> Array:
        return run.until if self.records is None else run.until + state.row * run.spacing

    def _heading(self, run: Run, state: Any) -> tuple[Any, Array]:
        """The state with the row that it is bound for, and the time that no step may pass."""
        if self.records is not None:
            state = state._replace(row=state.row + (state.t >= self._target(run, state)))
        stop = self._target(run, state)
        return state, jnp.minimum(stop, state.environment.ends) if self.switching else stop

    def _level(self, run: Run, state: Any, x: Array) -> Array:
        assert self.event is not None
        return self.event(state.t, x, model_now(run, state.environment))

    def _fired_at_start(self, run: Run, state: Any) -> Array:
        if self.event is None:
            return jnp.asarray(False)
        return self._level(run, state, self._x(run, state)) <= 0

    def _crossed(self, run: Run, state: Any, shaken: Callable[[Array], Array], n: int) -> Array:
        """Whether the event came in the last step. `shaken` is x after `n` normal kicks."""
        level, slopes = jax.value_and_grad(lambda z: self._level(run, state, shaken(z)))(
            np.zeros(n)
        )
        spread = jnp.sqrt(jnp.sum(slopes**2))
        return level <= jnp.where(spread < jnp.inf, _OVERSHOOT * spread, 0)

    def record(self, run: Run, state: Any) -> tuple[Array, Array]:
        saved = (state.t >= self._target(run, state)) & ~self._failed(run, state)
        x = self._x(run, state)
        values = jnp.append(x, state.environment.now) if self.switching else x
        return jnp.where(saved, state.row, -1).astype(jnp.int32), values

    def _arrived(self, run: Run, state: Any) -> Array:
        there = state.t >= self._target(run, state)
        return state.fired | (
            there if self.records is None else there & (state.row >= self.records - 1)
        )

    def done(self, run: Run, state: Any) -> Array:
        spent = state.events >= run.max_events
        return self._arrived(run, state) | self._failed(run, state) | spent

    def _u(self, run: Run, state: Any) -> Array:
        return run.u

    def _idle(self, run: Run, state: Any) -> Array:
        return jnp.asarray(False)

    def finish(self, run: Run, state: Any) -> Stop:
        status = jnp.where(self._arrived(run, state), Status.OK, Status.MAX_STEPS)
        status = jnp.where(self._failed(run, state), self._failure(run, state), status)
        return Stop(
            x=self._x(run, state),
            u=self._u(run, state),
            t=state.t,
            events=state.events.astype(jnp.int64),
            status=status.astype(jnp.int64),
            environment=state.environment,
            idle=self._idle(run, state),
            fired=state.fired,
        )


def step_end(t: Array, size: Array, stop: Array) -> Array:
    """The end of a step of this size, which is `stop` exactly if it gets there."""
    return jnp.where(t + size * (1 + _STRETCH) >= stop, stop, t + size)


def logarithms(chart: Chart, run: Run) -> Array:
    """The coordinates at which a run begins or resumes, with -inf for a type that is absent."""
    return jnp.where(jnp.isnan(run.u), chart.coordinates(chart.extend(run.x)), run.u)


def _against_cap(chart: Chart, u: Array, cap: Any) -> tuple[Array, Array]:
    limit = pick(chart.real, cap, pick(chart.upper, jnp.inf, jnp.log(cap)))
    return pick(chart.real, jnp.abs(u), u), limit


def beyond(chart: Chart, u: Array, cap: Any) -> Array:
    """Which states are larger than the cap."""
    return operator.gt(*_against_cap(chart, u, cap))


def within(chart: Chart, u: Array, cap: Any) -> Array:
    """Which are not, nor NaN."""
    return operator.le(*_against_cap(chart, u, cap))
