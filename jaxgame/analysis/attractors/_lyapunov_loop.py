"""The largest Lyapunov exponent, by Benettin's method.

A tangent vector v follows the variational equation v' = J(x(t)) v beside the run. It is scaled
back to length 1 after each step, and the exponent is the mean rate of growth of its logarithm.
It is a displacement of the states themselves, not of their logarithms, so a type that is dying
out gives its invasion rate as an exponent.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.attractors._position import Flag, Number
from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem, judge, sealed_at_zero
from jaxgame.dynamics._steppers import Accuracy
from jaxgame.lanes._loop import choose
from jaxgame.models._model import field
from jaxgame.models._traits import next_state

# The tangent's tolerance, in `rtol`. It is looser, so that it seldom sets the step on a run that
# moves. Its error is still far below that of a finite `t1`.
TANGENT_TOLERANCE = 10
# The first tangent is cos(1 + this * i). Any would do that no symmetry of a model leaves alone.
_GOLDEN_ANGLE = 2.4


class Tangent(NamedTuple):
    path: SolverState
    v: Float[Array, " state"]
    """A displacement of the state, of length 1."""
    log_growth: Number
    """Of its length, since the transient."""


def _within(chart: Chart, x: Array, v: Array) -> Array:
    """`v` without the part that points off a simplex."""
    for members in chart.simplices:
        if not members[chart.n :].any():  # With a slack, the states may have any sum up to 1.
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

    def _end_of_transient(self, problem: InitialValueProblem) -> Number:
        t = self.transient * problem.t1
        return jnp.floor(t) if self.discrete else t

    def start(self, problem: InitialValueProblem) -> Tangent:
        path = self.integrator.start(problem)
        chart, x = self.integrator.chart(problem, path), problem.x0
        # No displacement brings in an absent type. One that is fed gets its share from others.
        absent = (chart.bounded | sealed_at_zero(chart, path.t, path.u))[: chart.n] & (x == 0)
        v = jnp.asarray(np.cos(1 + _GOLDEN_ANGLE * np.arange(chart.n)), x.dtype)
        v = _within(chart, x, jnp.where(absent & ~absent.all(), 0, v))
        # At a vertex of a simplex that leaves nothing, and the absent types are all there is.
        any_way = _within(chart, x, jnp.arange(1, chart.n + 1, dtype=x.dtype))
        v = jnp.where((v == 0).all(), any_way, v)
        return Tangent(path, v / jnp.linalg.norm(v), log_growth=jnp.zeros_like(path.t))

    def step(self, problem: InitialValueProblem, state: Tangent) -> Tangent:
        old, end_of_transient = state.path, self._end_of_transient(problem)
        chart = self.integrator.chart(problem, old)
        counted = old.t >= end_of_transient
        stop = jnp.where(counted, problem.t1, end_of_transient)
        path = self.integrator.step(problem, old, stop)
        if self.discrete:
            x = chart.state(old.u)
            v = jax.jvp(lambda x: next_state(problem.model, old.t, x), (x,), (state.v,))[1]
            kept = jnp.array(True)
        else:
            h = jnp.where(old.t + old.h >= stop, stop - old.t, old.h)
            v, error = self._step_tangent(problem, state, h)
            # At an equilibrium the run itself sets no limit on the step, so the tangent must.
            order = self.integrator.stepper.error_order
            accurate, factor = judge(error, TANGENT_TOLERANCE * problem.rtol, order)
            kept = accurate & (path.t > old.t)
            path = choose(accurate, path, old._replace(steps=path.steps))
            path = path._replace(h=jnp.minimum(path.h, jnp.where(accurate, old.h, h) * factor))
        v = _within(chart, chart.state(path.u), v)
        length = jnp.linalg.norm(v)
        # A map may crush the displacement, which makes the exponent minus infinity.
        alive = kept & (length > limits(v).tiny)
        return Tangent(
            path,
            v=jnp.where(alive, v * (1 / length), state.v),
            log_growth=state.log_growth + jnp.where(kept & counted, jnp.log(length), 0),
        )

    def _step_tangent(
        self, problem: InitialValueProblem, state: Tangent, h: Number
    ) -> tuple[Array, Array]:
        """The tangent after the step `h`, and its error.

        The run is stepped again with it, to give J at the stages. In an explicit method those
        are the same expressions as the run's own, which a compiler can share.
        """
        old = state.path
        chart = self.integrator.chart(problem, old)

        def velocity(t: Array, both: Array) -> Array:
            u, v = both[: chart.size], both[chart.size :]
            x = chart.values(u, floor=not chart.exact_rates)[: chart.n]
            _, change = jax.jvp(lambda x: field(problem.model, t, x), (x,), (_within(chart, x, v),))
            return jnp.concatenate([chart.velocity(t, u), change])

        def accuracy() -> Accuracy:
            weights = [self.integrator.weights(problem, old), jnp.ones_like(state.v)]
            return Accuracy(problem.rtol, jnp.concatenate(weights))

        both = jnp.concatenate([old.u, state.v])
        slope = velocity(old.t, both).at[: chart.size].set(old.f)
        both, _, error = self.integrator.stepper.step(velocity, old.t, both, slope, h, accuracy)
        return both[chart.size :], error[chart.size :]

    def done(self, problem: InitialValueProblem, state: Tangent) -> Flag:
        return (state.path.status != RUNNING) | (state.path.t >= problem.t1)

    def finish(self, problem: InitialValueProblem, state: Tangent) -> dict[str, Any]:
        status = self.integrator.final_status(problem, state.path)
        if_ran = jnp.where(state.log_growth < jnp.inf, Status.OK, Status.NOT_FINITE)
        status = jnp.where(status == RUNNING, if_ran, status)
        exponent = state.log_growth / (problem.t1 - self._end_of_transient(problem))
        return {"lyapunov": jnp.where(status == Status.OK, exponent, jnp.nan), "status": status}
