"""Runs of an equation with white noise as a loop, one run to a lane."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart
from jaxgame.lanes._loop import choose
from jaxgame.models._traits import steady
from jaxgame.stochastic.runs._diffrax_steps import by_diffrax
from jaxgame.stochastic.runs._environment import model_now
from jaxgame.stochastic.runs._heun import heun
from jaxgame.stochastic.runs._philox import normals
from jaxgame.stochastic.runs._run import Clock, Run
from jaxgame.stochastic.runs._sde_equation import Equation, Position
from jaxgame.stochastic.runs._stepped import Stepped, logarithms, step_end, within


class State(NamedTuple):
    """A run between two pairs of steps."""

    t: Array
    position: Position
    events: Array
    row: Array
    environment: Clock | None
    fired: Array
    escaped: Array
    """The equation has left its space."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class WhiteNoise(Stepped):
    """Two equal steps at a time. A `coarse` run takes them as one, and then one of no length."""

    solver: Any = None

    def _chart(self, run: Run) -> Chart:
        return Chart(steady(run.model))

    def _x(self, run: Run, state: State) -> Array:
        return self._chart(run).state(state.position.u)

    def _u(self, run: Run, state: State) -> Array:
        return state.position.u

    def _failed(self, run: Run, state: State) -> Array:
        return state.escaped | ~within(self._chart(run), state.position.u, run.max_count).all()

    def _failure(self, run: Run, state: State) -> Array:
        status = jnp.where(jnp.isnan(state.position.u).any(), Status.NOT_FINITE, Status.DIVERGED)
        return jnp.where(state.escaped, Status.LEFT_SPACE, status)

    def start(self, run: Run) -> State:
        equation = Equation(steady(run.model))
        u = logarithms(equation.chart, run)
        state = State(
            t=run.t,
            position=equation.position(u) if self.solver is None else Position(u),
            events=run.events,
            row=jnp.zeros(()),
            environment=run.environment,
            fired=jnp.asarray(False),
            escaped=run.status == Status.LEFT_SPACE,
        )
        return state._replace(fired=self._fired_at_start(run, state))

    def step(self, run: Run, state: State) -> State:
        state, stop = self._heading(run, state)
        equation = Equation(model_now(run, state.environment))
        end = step_end(state.t, 2 * run.dt, stop)
        half = (end - state.t) / 2
        draws = normals(run.key, run.number, state.events, 2 * equation.sources, half)
        early, late = draws.reshape(2, -1)
        moved = jnp.where(run.coarse, late, 0)
        middle = jnp.where(run.coarse, end, state.t + half)

        state = state._replace(events=state.events + 2)
        first = self._advance(run, equation, state, middle, early + moved)
        second = self._advance(run, equation, first, end, late - moved)
        state = second if self.event is None else choose(first.fired, first, second)
        return state._replace(position=equation.normalised(state.position))

    def _advance(self, run: Run, equation: Equation, state: State, end: Array, dw: Array) -> State:
        method = heun if self.solver is None else functools.partial(by_diffrax, self.solver)
        h = end - state.t
        position, noise, escapes = method(equation, state.t, state.position, h, dw)
        state = state._replace(t=end, position=position, escaped=state.escaped | escapes)
        if self.event is None:
            return state

        def shaken(z: Array) -> Array:
            return equation.shaken(position.u, noise.kick(jnp.sqrt(h) * z))

        return state._replace(fired=self._crossed(run, state, shaken, equation.sources))
