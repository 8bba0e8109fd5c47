"""The largest Lyapunov exponent, by Benettin's method.

A tangent vector v follows the variational equation v' = J(x(t)) v beside the run. It is scaled
back to length 1 after each step, and the exponent is the mean rate of growth of its logarithm.
It is a displacement of the states themselves, not of their logarithms, so a type that is dying
out gives its invasion rate as an exponent.

Where a run dips towards an edge, the displacement across that edge shrinks with it, and later
grows back. So it must keep its digits: its error is measured against the type's own size, and
each slack has an entry too, since beside an upper edge 1 - x has lost them.

At a switch the tangent takes the saltation of `dynamics/_switching.py`, and on a slide it is kept
on the surfaces.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.attractors._position import Flag, Number
from jaxgame.common._status import Status
from jaxgame.dynamics import _generations, _switching
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._regime import Phase
from jaxgame.dynamics._sliding import Piece, dimension
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem, judge, sealed_at_zero
from jaxgame.dynamics._steppers import Accuracy
from jaxgame.dynamics.rare._wide import Wide
from jaxgame.lanes._loop import choose
from jaxgame.models._model import field
from jaxgame.models._traits import next_state

# The tangent's tolerance, in `rtol`. It is looser, so that it seldom sets the step on a run that
# moves. Its error is still far below that of a finite `t1`.
TANGENT_TOLERANCE = 10
# The first tangent is cos(1 + this * i). Any would do that no symmetry of a model leaves alone.
_GOLDEN_ANGLE = 2.4
# A type whose displacement is below this part of the whole has a tolerance in proportion to it.
_RARE = 1e-2


class Tangent(NamedTuple):
    path: SolverState
    v: Float[Array, " size"]
    """A displacement of the state, of length 1, and then that of any slacks that it follows."""
    log_growth: Number
    """Of its length, since the transient."""
    delay: Number | None = None
    """By how much the displacement delays the crossing of a switch that is under way."""
    exponents: Float[Array, " size"] | None = None
    """For a map in wide numbers, the powers of two by which the entries of `v` are multiplied."""


def _within(chart: Chart, y: Array, v: Array) -> Array:
    """`v` without the part that points off a simplex. `y` is the state, with or without slacks."""
    size = len(v)
    for members in chart.simplices:
        if not members[size:].any():  # Without their slack, the states may have any sum up to 1.
            inside = members[:size]
            v = pick(inside, v - y[:size] * jnp.sum(v[np.flatnonzero(inside)]), v)
    return v


def _with_states(chart: Chart, v: Array, states: Array) -> Array:
    """`v` with new entries for the states, whose change the slacks make up for."""
    if len(v) == chart.n:
        return states
    return jnp.append(states, v[chart.n :] - chart.sums_topped_up(states - v[: chart.n]))


def _for_slopes(chart: Chart, u: Array) -> Array:
    """`Chart.state_for_slopes`, and the slacks."""
    x = chart.state_for_slopes(u)
    return jnp.append(x, chart.values(u)[chart.n :]) if chart.size > chart.n else x


def _change(chart: Chart, t: Number, u: Array, v: Array) -> Array:
    """J v, for the states and the slacks."""
    y = _for_slopes(chart, u)
    x, v = y[: chart.n], _within(chart, y, v)
    _, change = jax.jvp(lambda x: chart.field(t, x), (x,), (v[: chart.n],))
    if chart.size == chart.n:
        return change
    # In plain coordinates a slack's velocity is its rate of change, with all its digits.
    plain = Chart(chart.model, plain=np.ones(chart.size, bool))  # type: ignore[arg-type]
    _, of_slacks = jax.jvp(lambda y: plain.velocity(t, y), (y,), (v,))
    return jnp.append(change, of_slacks[chart.n :])


def _weights(chart: Chart, u: Array, v: Array) -> Array:
    """Those of the tangent's error: 1, but more for a rare type.

    Its error is held against what the largest relative displacement of any type would be for it.
    """
    y = pick(chart.curved, _for_slopes(chart, u), 0.0) + np.exp(limits(u).floor).item()
    relative = jnp.max(pick(chart.curved, jnp.abs(v) / y, 0.0)) + 1 / jnp.max(y)
    return pick(chart.curved, jnp.maximum(_RARE / (relative * y), 1), 1.0)


def _on_slide(piece: Piece, t: Number, x: Array, v: Array) -> Array:
    """`v` without its drift off the surfaces. Nothing is left if they meet in a point."""
    pinned = piece.motion(t, x).used.sum() >= dimension(piece)
    return jnp.where(pinned, 0, piece.along(t, x, v))


@dataclasses.dataclass(frozen=True)
class TangentLoop:
    integrator: Integrator
    discrete: bool
    transient: float
    """The part of the run that is left out."""

    @property
    def reviews(self) -> list[Review]:
        own = lifted(self.integrator.reviews(events=False, discrete=self.discrete))
        return [(wanted, functools.partial(self._with_saltation, act)) for wanted, act in own]

    def _with_saltation(self, act: Any, problem: InitialValueProblem, state: Tangent) -> Tangent:
        """A review, and what it does to the tangent if it is a move in the choice of a piece."""
        new, old = act(problem, state), state.path
        regime = regime_of(old.watch)
        if regime is None or state.delay is None or new.path.watch is old.watch:
            return new
        chart = self.integrator.stepping_chart(problem, old)
        x, crossed = chart.state(old.u), regime.phase == Phase.CROSSED
        v = state.v[: chart.n]
        delay_at = functools.partial(_switching.delay, problem.model, regime, old.t)
        delay = jnp.where(crossed, jax.jvp(delay_at, (x,), (v,))[1], state.delay)
        chosen = new.path.watch.regime.phase == Phase.CHOSEN
        shift = jnp.where(crossed, delay, jnp.where(chosen, -delay, 0))
        v = _switching.shifted(v, field(chart.model, old.t, x), shift)
        return new._replace(v=_with_states(chart, state.v, v), delay=delay)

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
        zero = jnp.zeros_like(path.t)
        delay = None if regime_of(path.watch) is None else zero
        wide = self.discrete and chart.equations(x) is not None
        if wide or not self.discrete:
            v = _with_states(chart, jnp.zeros_like(path.u), v)
        v /= jnp.linalg.norm(v if wide else v[: chart.n])
        exponents = jnp.zeros_like(v) if wide else None
        return Tangent(path, v, zero, delay=delay, exponents=exponents)

    def step(self, problem: InitialValueProblem, state: Tangent) -> Tangent:
        old, end_of_transient = state.path, self._end_of_transient(problem)
        chart = self.integrator.chart(problem, old)
        counted = old.t >= end_of_transient
        stop = jnp.where(counted, problem.t1, end_of_transient)
        path = self.integrator.step(problem, old, stop)
        if state.exponents is not None:
            wide, growth = _generations.displaced(chart, old, Wide(state.v, state.exponents))
            log_growth = state.log_growth + jnp.where(counted, growth, 0)
            return Tangent(path, wide.mantissa, log_growth, exponents=wide.exponent)
        if self.discrete:
            x = chart.state(old.u)
            v = jax.jvp(lambda x: next_state(problem.model, old.t, x), (x,), (state.v,))[1]
            kept = jnp.array(True)
        else:
            if old.watch is not None:
                stop = jnp.minimum(stop, old.watch.stop)
            h = jnp.where(old.t + old.h >= stop, stop - old.t, old.h)
            v, error = self._step_tangent(problem, state, h)
            # At an equilibrium the run itself sets no limit on the step, so the tangent must.
            order = self.integrator.stepper.error_order
            accurate, factor = judge(error, TANGENT_TOLERANCE * problem.rtol, order)
            kept = accurate & (path.t > old.t)
            path = choose(accurate, path, old._replace(steps=path.steps))
            path = path._replace(h=jnp.minimum(path.h, jnp.where(accurate, old.h, h) * factor))
            if (regime := regime_of(old.watch)) is not None:
                piece = Piece(problem.model, regime.sides, regime.others)
                on_slide = _on_slide(piece, path.t, chart.state(path.u), v[: chart.n])
                on_slide = _with_states(chart, v, on_slide)
                v = jnp.where(regime.chatter.pull > 0, v, on_slide)  # A spiral never arrives.
        v = _within(chart, chart.values(path.u), v)
        length = jnp.linalg.norm(v[: chart.n])
        # A map may crush the displacement, which makes the exponent minus infinity.
        alive = kept & (length > limits(v).tiny)
        v = jnp.where(alive, v * (1 / length), state.v)
        if state.delay is not None:  # So may a slide, and the run then starts another.
            v = jnp.where((jnp.abs(v[: chart.n]) > limits(v).tiny).any(), v, self.start(problem).v)
        return state._replace(
            path=path,
            v=v,
            log_growth=state.log_growth + jnp.where(kept & counted, jnp.log(length), 0),
        )

    def _step_tangent(
        self, problem: InitialValueProblem, state: Tangent, h: Number
    ) -> tuple[Array, Array]:
        """The tangent after the step `h`, and its weighted error.

        The run is stepped again with it, to give J at the stages. In an explicit method those
        are the same expressions as the run's own, which a compiler can share.
        """
        old = state.path
        chart = self.integrator.stepping_chart(problem, old)
        weight = _weights(chart, old.u, state.v)

        def velocity(t: Array, both: Array) -> Array:
            u, v = both[: chart.size], both[chart.size :]
            return jnp.concatenate([chart.velocity(t, u), _change(chart, t, u, v)])

        def accuracy() -> Accuracy:
            weights = [self.integrator.weights(problem, old), weight]
            return Accuracy(problem.rtol, jnp.concatenate(weights))

        both = jnp.concatenate([old.u, state.v])
        slope = velocity(old.t, both).at[: chart.size].set(old.f)
        both, _, error = self.integrator.stepper.step(velocity, old.t, both, slope, h, accuracy)
        return both[chart.size :], error[chart.size :] * weight

    def done(self, problem: InitialValueProblem, state: Tangent) -> Flag:
        return (state.path.status != RUNNING) | (state.path.t >= problem.t1)

    def finish(self, problem: InitialValueProblem, state: Tangent) -> dict[str, Any]:
        status = self.integrator.final_status(problem, state.path)
        if_ran = jnp.where(state.log_growth < jnp.inf, Status.OK, Status.NOT_FINITE)
        status = jnp.where(status == RUNNING, if_ran, status)
        exponent = state.log_growth / (problem.t1 - self._end_of_transient(problem))
        return {"lyapunov": jnp.where(status == Status.OK, exponent, jnp.nan), "status": status}
