"""The growth of a small displacement along a run, which gives the largest Lyapunov exponent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem, judge, sealed_at_zero
from jaxgame.lanes._loop import choose
from jaxgame.models._model import field


class Tangent(NamedTuple):
    path: SolverState
    v: Array
    """A displacement of the state, of length 1."""
    gain: Array
    """The logarithm of its growth since the transient."""


def _within(chart: Chart, x: Array, v: Array) -> Array:
    """`v` without the part that points off a simplex."""
    for members in chart.simplices:
        if not members[chart.n :].any():
            inside = members[: chart.n]
            v = pick(inside, v - x * jnp.sum(v[np.flatnonzero(inside)]), v)
    return v


@dataclasses.dataclass(frozen=True)
class TangentLoop:
    integrator: Integrator
    discrete: bool
    transient: float
    """The part of the run that is left out."""

    @property
    def reviews(self) -> list[Review]:
        return lifted(self.integrator.reviews(events=False, discrete=self.discrete))

    def _begins(self, problem: InitialValueProblem) -> Array:
        t = self.transient * problem.t1
        return jnp.floor(t) if self.discrete else t

    def start(self, problem: InitialValueProblem) -> Tangent:
        path = self.integrator.start(problem)
        chart, x = self.integrator.chart(problem, path), problem.x0
        # No displacement brings in an absent type. One that is fed gets its share from others.
        unfed = (chart.bounded | sealed_at_zero(chart, path.t, path.u))[: chart.n] & (x == 0)
        v = jnp.asarray(np.cos(1 + 2.4 * np.arange(chart.n)), x.dtype)
        v = _within(chart, x, jnp.where(unfed & ~unfed.all(), 0, v))
        v = jnp.where(
            (v == 0).all(), _within(chart, x, jnp.arange(1, chart.n + 1, dtype=x.dtype)), v
        )
        return Tangent(path, v / jnp.linalg.norm(v), jnp.zeros_like(path.t))

    def step(self, problem: InitialValueProblem, state: Tangent) -> Tangent:
        old, begins = state.path, self._begins(problem)
        chart = self.integrator.chart(problem, old)
        counted = old.t >= begins
        stop = jnp.where(counted, problem.t1, begins)
        path = self.integrator.step(problem, old, stop)
        if self.discrete:
            x = chart.state(old.u)
            v = jax.jvp(lambda x: problem.model._dynamics(old.t, x), (x,), (state.v,))[1]
            kept = jnp.array(True)
        else:

            def velocity(t: Array, both: Array) -> Array:
                u, v = both[: chart.size], both[chart.size :]
                x = chart.values(u, floor=not chart.exact_rates)[: chart.n]
                change = jax.jvp(
                    lambda x: field(problem.model, t, x), (x,), (_within(chart, x, v),)
                )[1]
                return jnp.concatenate([chart.velocity(t, u), change])

            both = jnp.concatenate([old.u, state.v])
            slope = velocity(old.t, both).at[: chart.size].set(old.f)
            h = jnp.where(old.t + old.h >= stop, stop - old.t, old.h)
            both, _, error = self.integrator.stepper.step(velocity, old.t, both, slope, h)
            v = both[chart.size :]
            # At an equilibrium the run itself sets no limit on the step.
            accurate, factor = judge(
                error[chart.size :], 10 * problem.rtol, self.integrator.stepper.error_order
            )
            kept = accurate & (path.t > old.t)
            path = choose(accurate, path, old._replace(steps=path.steps))
            path = path._replace(h=jnp.minimum(path.h, jnp.where(accurate, old.h, h) * factor))
        v = _within(chart, chart.state(path.u), v)
        length = jnp.linalg.norm(v)
        # A map may crush the displacement, which makes the exponent minus infinity.
        alive = kept & (length > limits(v).tiny)
        return Tangent(
            path,
            jnp.where(alive, v * (1 / length), state.v),
            state.gain + jnp.where(kept & counted, jnp.log(length), 0),
        )

    def done(self, problem: InitialValueProblem, state: Tangent) -> Array:
        return (state.path.status != RUNNING) | (state.path.t >= problem.t1)

    def finish(self, problem: InitialValueProblem, state: Tangent) -> dict[str, Any]:
        path = state.path
        status = self.integrator.final_status(problem, path)
        status = jnp.where(
            status == RUNNING, jnp.where(state.gain < jnp.inf, Status.OK, Status.NOT_FINITE), status
        )
        exponent = state.gain / (problem.t1 - self._begins(problem))
        return {"lyapunov": jnp.where(status == Status.OK, exponent, jnp.nan), "status": status}
