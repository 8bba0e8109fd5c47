"""Loops that give the state at `t1`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._failures import iterate_status
from jaxgame.dynamics._generations import Generation
from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import space_of
from jaxgame.models._space import contains


def final_values(x: Array, status: Array, watch: Any) -> dict[str, Array]:
    """The variables of `FinalState`."""
    values = {"x": x}
    if watch is not None and len(watch.count):
        values |= {"event_time": watch.first, "event_count": watch.count}
    good = status == Status.OK
    return {k: jnp.where(good, v, jnp.nan) for k, v in values.items()} | {"status": status}


@dataclasses.dataclass(frozen=True)
class FinalLoop:
    """Integrates to `t1`, or until an event stops the run."""

    integrator: Integrator
    events: bool

    @property
    def reviews(self) -> list[Review]:
        return self.integrator.reviews(self.events)

    def start(self, problem: InitialValueProblem) -> SolverState:
        return self.integrator.start(problem)

    def step(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        return self.integrator.step(problem, path, problem.t1)

    def done(self, problem: InitialValueProblem, path: SolverState) -> Array:
        return (path.status != RUNNING) | (path.t >= problem.t1)

    def finish(self, problem: InitialValueProblem, path: SolverState) -> dict[str, Array]:
        status = self.integrator.final_status(problem, path)
        x = self.integrator.chart(problem, path).state(path.u)
        return final_values(x, jnp.where(status == RUNNING, Status.OK, status), path.watch)


@dataclasses.dataclass(frozen=True)
class MapLoop:
    """Iterates a map, to `t1` or out of its space."""

    def start(self, problem: InitialValueProblem, t0: Array | None = None) -> Generation:
        t = jnp.zeros_like(problem.t1) if t0 is None else t0
        return Generation.at(problem.model, t, problem.x0)

    def step(self, problem: InitialValueProblem, state: Generation) -> Generation:
        return state.following(problem.model)

    def done(self, problem: InitialValueProblem, state: Generation) -> Array:
        return (state.t >= problem.t1) | ~contains(space_of(problem.model), state.x)

    def finish(self, problem: InitialValueProblem, state: Generation) -> dict[str, Array]:
        status = iterate_status(problem.model, state.x, otherwise=Status.OK)
        return final_values(state.x, status, None)
