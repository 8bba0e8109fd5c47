"""Loops that give the state at `t1`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._failures import iterate_status
from jaxgame.dynamics._generations import Generation
from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.dynamics._sensitivities import Sensitive, Sensitivities, Varied, differentiated
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import space_of
from jaxgame.models._parameters import parameters, with_whole
from jaxgame.models._space import contains


def final_values(x: Array, status: Array, watch: Any, **more: Array) -> dict[str, Array]:
    """The variables of `FinalState`."""
    values = {"x": x, **more}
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
class GradientLoop:
    """`FinalLoop`, for a flow or a map, with the derivatives of the last state."""

    integrator: Integrator
    events: bool
    discrete: bool
    slots: tuple[int, ...]
    """The places by which to differentiate, in the model's parameters followed by the start."""

    def _varied(self, problem: InitialValueProblem) -> Varied:
        def problem_of(parts: dict[str, Array]) -> InitialValueProblem:
            return problem._replace(model=with_whole(problem.model, parts), x0=parts["x0"])

        parts = parameters(problem.model) | {"x0": problem.x0}
        return Varied.in_slots(problem_of, parts, self.slots)

    @property
    def reviews(self) -> list[Review]:
        def lift(wanted: Any, act: Any) -> Review:
            return wanted, lambda problem, state: act(self._varied(problem), state)

        own = Sensitivities(self.integrator).reviews(self.events, self.discrete)
        return [lift(*review) for review in own]

    def start(self, problem: InitialValueProblem) -> Sensitive:
        return Sensitivities(self.integrator).start(self._varied(problem))

    def step(self, problem: InitialValueProblem, state: Sensitive) -> Sensitive:
        return Sensitivities(self.integrator).step(self._varied(problem), state, problem.t1)

    def done(self, problem: InitialValueProblem, state: Sensitive) -> Array:
        return FinalLoop(self.integrator, self.events).done(problem, state.path)

    def finish(self, problem: InitialValueProblem, state: Sensitive) -> dict[str, Array]:
        varied = self._varied(problem)

        def end(inputs: Any, path: SolverState) -> tuple[Array, None]:
            return self.integrator.chart(varied.problem_of(inputs), path).state(path.u), None

        x, gradient, _ = differentiated(end, varied, state)
        status = self.integrator.final_status(problem, state.path)
        sound = (status == RUNNING) | (status == Status.OK)
        finite = jnp.where(jnp.isfinite(gradient).all(), Status.OK, Status.NOT_FINITE)
        return final_values(
            x, jnp.where(sound, finite, status), state.path.watch, gradient=gradient
        )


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
