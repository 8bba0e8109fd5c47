"""Runs of differential equations in a random environment: the `Integrator` between its jumps."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import Integrator, SolverState
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem, smallest_step
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._traits import steady
from jaxgame.stochastic.runs._environment import model_now
from jaxgame.stochastic.runs._run import Clock, Run
from jaxgame.stochastic.runs._stepped import Stepped, logarithms, within

# The default of `simulate`, which is far below the sampling error of any number of runs.
_RTOL = 1e-8


class State(NamedTuple):
    """A run between two steps."""

    path: SolverState
    row: Array
    environment: Clock
    fired: Array
    beyond: Array
    """A time by which the event is known to have come, or infinity."""

    @property
    def t(self) -> Array:
        return self.path.t

    @property
    def events(self) -> Array:
        return self.path.steps


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchedOde(Stepped):
    """Adaptive steps, with a fresh velocity after each jump. An event is found by bisection."""

    integrator: Integrator

    def _problem(self, run: Run, clock: Clock | None) -> InitialValueProblem:
        return InitialValueProblem(
            model=model_now(run, clock),
            x0=run.x,
            t1=run.t1,
            rtol=jnp.asarray(_RTOL),
            atol=jnp.asarray(jnp.nan),
            max_steps=jnp.asarray(jnp.inf),  # `done` counts them.
            all_plain=jnp.asarray(False),
        )

    def _chart(self, run: Run, state: State) -> Chart:
        return self.integrator.stepping_chart(self._problem(run, state.environment), state.path)

    def _x(self, run: Run, state: State) -> Array:
        return self._chart(run, state).state(state.path.u)

    def _u(self, run: Run, state: State) -> Array:
        if self.integrator.linear:
            chart = Chart(steady(run.model))
            return chart.coordinates(chart.extend(self._x(run, state)))
        chart = self._chart(run, state)
        u = chart.normalised(state.path.u)
        return pick(chart.plain, jnp.log(jnp.maximum(u, 0)), u)

    def _failed(self, run: Run, state: State) -> Array:
        path = state.path
        large = ~(jnp.abs(path.u) <= run.max_count)
        if not self.integrator.linear:
            curved = ~within(Chart(steady(run.model)), path.u, run.max_count)
            large = jnp.where(path.plain, large, curved)
        return (path.status != RUNNING) | large.any()

    def _failure(self, run: Run, state: State) -> Array:
        return jnp.where(state.path.status == RUNNING, Status.DIVERGED, state.path.status)

    @property
    def reviews(self) -> list[Any]:
        def lift(wanted: Any, act: Any) -> Any:
            def acted(run: Run, state: State) -> State:
                return state._replace(path=act(self._problem(run, state.environment), state.path))

            return lambda run, state: wanted(
                self._problem(run, state.environment), state.path
            ), acted

        return [*super().reviews, *(lift(*review) for review in self.integrator.reviews(False))]

    def _jump(self, run: Run, state: State) -> State:
        state = super()._jump(run, state)
        spectrum = state.path.spectrum and state.path.spectrum._replace(due_at=0)
        path = state.path._replace(stale=1, spectrum=spectrum)
        return state._replace(path=path, fired=self._fired_at_start(run, state))

    def start(self, run: Run) -> State:
        chart = Chart(steady(run.model))
        u = logarithms(chart, run)
        problem = self._problem(run, run.environment)._replace(x0=chart.state(u))
        path = self.integrator.start(problem, run.t)
        failed = (run.status != Status.OK) & (run.status != Status.MAX_STEPS)
        own = path._replace(steps=run.events, status=jnp.where(failed, run.status, RUNNING))
        if not self.integrator.linear:  # The logarithms hold types that are too rare for x.
            plain = jnp.where(chart.real, u == 0, u == -jnp.inf)
            u = jnp.where(plain, 0, u)
            own = own._replace(u=u, plain=plain, reach=jnp.where(chart.real, jnp.abs(u), u))
        assert run.environment is not None
        no, never = jnp.asarray(False), jnp.asarray(jnp.inf, float)
        state = State(conform(own, path), jnp.zeros(()), run.environment, no, never)
        return state._replace(fired=self._fired_at_start(run, state))

    def step(self, run: Run, state: State) -> State:
        state, stop = self._heading(run, state)
        problem, old = self._problem(run, state.environment), state.path
        found = state.beyond - old.t <= _RTOL * old.t + smallest_step(old.t)
        if self.event is not None:
            stop = jnp.minimum(stop, jnp.where(found, state.beyond, (old.t + state.beyond) / 2))
        # With `aim`, a step that was cut short does not shorten the next.
        new = state._replace(path=self.integrator.step(problem, old, stop, aim=old.h))
        if self.event is None:
            return new
        crossed = self._level(run, new, self._x(run, new)) <= 0
        again = state._replace(path=old._replace(steps=old.steps + 1), beyond=new.t)
        new = new._replace(fired=crossed, beyond=jnp.where(new.t < new.beyond, new.beyond, jnp.inf))
        return choose(crossed & ~found, conform(again, state), conform(new, state))
