"""One problem through `diffrax.diffeqsolve`, in our coordinates and under our step control."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics import _event_location
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._diffrax_internals import for_forward_mode, halt_if
from jaxgame.dynamics._integrator import carried_over
from jaxgame.dynamics._solvers import error_order, terms_for
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import space_of
from jaxgame.models._space import contains
from jaxgame.models.wrappers._events import Hybrid


class _Pace(NamedTuple):
    """The controller's state, which also passes from one stretch between events to the next."""

    h: Array
    reach: Array
    error: Array
    steps: Array
    hops: Array
    status: Array
    watch: Any


class Solution(NamedTuple):
    x: Array
    """The states at the times asked for, and NaN at those not reached."""
    t_end: Array
    x_end: Array
    status: Array
    stiff: Array
    """Whether stability, not accuracy, limited the last step."""
    watch: Any


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Hands each step to `adapt`. The tolerances are for an implicit solver's iteration."""

    adapt: Callable[..., Any]  # type: ignore[misc]
    first: Callable[[], Any]  # type: ignore[misc]
    rtol: Any
    atol: Any
    norm: Callable[[Any], Any] = optimistix.rms_norm

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, *args: Any, **kwargs: Any) -> Any:
        return self.first()

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, pace: Any
    ) -> Any:
        return self.adapt(t0, t1, y0, y1, error, pace)


def _probed(velocity: Callable[..., Array]) -> Callable[..., Any]:
    """The flow of (u, v), where v is a small displacement from u.

    At rest, or where a type is absent, the state alone would allow steps far too long for its
    derivatives. Holding v to the tolerance too prevents that.
    """

    def both(t: Array, state: tuple[Array, Array], args: None) -> tuple[Array, Array]:
        u, v = state
        f, change = jax.jvp(lambda u: velocity(t, u, args), (u,), (v,))
        change /= 1 + jnp.sum((v / limits(v).huge ** 0.25) ** 2)  # It must not overflow.
        return f, jax.lax.stop_gradient(jnp.where(jnp.isfinite(change), change, 0))

    return both


def solve(
    problem: InitialValueProblem,
    t0: Array,
    ts: Array | None,
    *,
    solver: Any,
    timed: bool,
    adjoint: Any = None,
    step_limit: int | None = None,
    dt: Array | None = None,
    probe: bool = False,
) -> Solution:
    """Solve from `t0`.

    `dt` fixes the step; `step_limit` is the static bound an adjoint needs; `probe` keeps the steps
    short enough for derivatives.
    """
    model, t1 = problem.model, problem.t1
    y = Chart(model).extend(problem.x0)
    plain = (y == 0) | problem.all_plain
    chart = Chart(model, plain=plain)
    u = chart.coordinates(y)
    fixed = jax.lax.stop_gradient
    sealed = control.sealed_at_zero(chart, t0, u)
    largest = control.largest_step(model, timed, (t1 - t0) / control.LEAST_STEPS)
    largest = fixed(jnp.asarray(jnp.inf if largest is None else largest, u.dtype))
    order = error_order(solver)

    def weights(chart: Chart, pace: _Pace, *ends: Array) -> Array:
        return control.weights(
            chart, fixed(problem._replace(model=None)), sealed, pace.reach, *fixed(ends)
        )

    def stretch(t: Array, u: Array, plain: Array, pace: _Pace, saved: Any) -> Any:
        """Solve up to `t1` or the next event."""
        chart, watch = Chart(model, plain=plain), pace.watch
        end = t1 if watch is None else jnp.minimum(t1, jnp.min(watch.scheduled))

        size = jnp.where(chart.curved | (u == 0), 1, jnp.abs(fixed(u)))
        nudge = size * jnp.sin(jnp.arange(1, chart.size + 1, dtype=u.dtype))

        def adapt(t: Array, t_new: Array, u: Any, new: Any, error: Any, pace: _Pace) -> Any:
            drift: Any = 0.0
            if probe:
                (u, v), (new, v_new), (error, drift) = u, new, error
                drift = fixed(jnp.abs(drift) / (jnp.abs(v) + jnp.abs(v_new) + size / 100))
            h, weight, watch = fixed(t_new - t), weights(chart, pace, u, new), pace.watch
            finite = jnp.isfinite(new).all()
            if dt is None:
                error = fixed(error)
                rtol, speed = fixed((problem.rtol, (new - u) / h))
                lenient = control.forgiving(chart, weight, plain, fixed(t_new), speed, rtol)
                kept, factor = control.judge(jnp.abs(error * lenient) + drift, rtol, order)
                # A jump of the field is crossed in one step too short to matter.
                stuck = ~kept & (h < 8 * control.smallest_step(fixed(t)))
                harmless = (jnp.abs(new - u) * weight < limits(u).eps ** 0.5) | chart.plain
                hop = stuck & harmless.all() & finite & (pace.hops < 256)
                kept, stuck = (kept & finite) | hop, stuck & ~hop
                following = jnp.where(
                    kept & (h < 0.99 * pace.h), pace.h, h * jnp.where(finite, factor, 0.2)
                )
                following = jnp.clip(following, 2 * control.smallest_step(fixed(t_new)), largest)
            else:
                error, following, kept, stuck, hop = pace.error, pace.h, finite, ~finite, False
            if watch is not None:
                watch, kept = _event_location.observe(
                    model, watch, t, t_new, chart.state(new), kept, pace.h
                )
                following = jnp.where(kept, following, jnp.minimum(following, pace.h))
            # Rounding may leave a state just below zero, but it cannot go on falling.
            left = kept & (chart.plain & (u < 0) & (new < u * (1 + 1e-6))).any()
            t, u = jnp.where(kept, t_new, t), fixed(jnp.where(kept, new, u))
            status = jnp.where(
                (pace.steps + 1 >= problem.max_steps) & (t < t1), Status.MAX_STEPS, RUNNING
            )
            status = jnp.where(
                stuck, jnp.where(finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE), status
            )
            status = jnp.where(left, Status.LEFT_SPACE, status)
            pace = _Pace(
                h=following,
                reach=jnp.maximum(pace.reach, pick(chart.curved, u, jnp.abs(u))),
                error=error,
                steps=pace.steps + 1,
                hops=jnp.where(pace.steps % 1024 == 0, 0, pace.hops + hop),
                status=status.astype(u.dtype),
                watch=watch,
            )
            halt = status != RUNNING if watch is None else (status != RUNNING) | watch.due.any()
            result = halt_if(halt)
            aim = t + following if watch is None else jnp.minimum(t + following, watch.aim)
            return kept, t, aim, jnp.array(False), pace, result

        def velocity(t: Any, u: Array, args: None) -> Array:
            return chart.velocity(t if watch is None else watch.before_schedule(t), u)

        tolerances = (problem.rtol, jnp.where(jnp.isnan(problem.atol), problem.rtol, problem.atol))
        save = functools.partial(diffrax.SubSaveAt, fn=lambda t, y, args: y[0] if probe else y)
        saves = [save(t1=True)]
        if ts is not None:  # `clip` would halve the derivative at either end.
            saves.append(save(ts=jnp.where(ts < t, t, jnp.where(ts > end, end, ts))))
        field = _probed(velocity) if probe else velocity
        solution = diffrax.diffeqsolve(
            terms_for(solver, field),
            solver if adjoint else for_forward_mode(solver),
            *(t, end, None, (u, nudge) if probe else u),
            saveat=diffrax.SaveAt(subs=saves, controller_state=True),
            stepsize_controller=_Controller(adapt, lambda: (t + pace.h, pace), *fixed(tolerances)),  # type: ignore[call-arg, arg-type]
            adjoint=adjoint or diffrax.ForwardMode(),
            max_steps=step_limit,
            throw=False,
        )
        reached, u, pace = solution.ts[0][0], solution.ys[0][0], solution.controller_state
        broke = (pace.status == RUNNING) & (reached < end)
        broke &= True if watch is None else ~pace.watch.due.any()
        pace = pace._replace(status=jnp.where(broke, Status.MAX_STEPS, pace.status))
        if ts is not None:
            covered = ((ts >= t) & (ts <= reached))[:, None]
            states = jax.vmap(chart.state)(jnp.where(covered, solution.ys[1], u))
            saved = jnp.where(covered, states, saved)
        return reached, u, plain, pace, saved

    def fire(t: Array, u: Array, plain: Array, pace: _Pace, saved: Any) -> Any:
        chart = Chart(model, plain=plain)
        before = chart.state(u)
        watch, x = _event_location.fire(model, pace.watch, t, before)
        y = chart.extend(x)
        empty = (y == 0) | problem.all_plain
        u, now_plain = carried_over(
            chart, u, before, x, Chart(model, plain=empty).coordinates(y), empty
        )
        status = jnp.where(contains(space_of(model), x), pace.status, Status.LEFT_SPACE)
        status = jnp.where(_event_location.piling_up(pace.watch, t), Status.STEP_TOO_SMALL, status)
        h = pace.h if dt is not None else _event_location.restart(model, pace.watch, pace.h)
        h = fixed(jnp.maximum(h, 2 * control.smallest_step(t)))
        reach = jnp.where(now_plain == plain, pace.reach, fixed(u))
        if ts is not None:
            now = _event_location.arrived(ts, t) & _event_location.arrived(t, ts)
            saved = jnp.where(now[:, None], x, saved)
        return t, u, now_plain, pace._replace(h=h, watch=watch, status=status, reach=reach), saved

    zero = jnp.zeros((), u.dtype)
    watch = _event_location.begin(model, t0, problem.x0) if isinstance(model, Hybrid) else None
    reach = fixed(pick(chart.curved, u, jnp.abs(u)))
    pace = _Pace(zero, reach, jnp.zeros_like(u), zero, zero, zero + RUNNING, watch)
    first = control.first_step(chart.velocity(t0, u) * weights(chart, pace, u), t1 - t0)
    first = jnp.clip(first, 2 * control.smallest_step(t0), largest)
    pace = pace._replace(h=fixed(first if dt is None else dt))
    saved = None if ts is None else jnp.full((len(ts), chart.n), jnp.nan, u.dtype)
    if watch is None:
        t, u, plain, pace, saved = stretch(t0, u, plain, pace, saved)
    else:
        t, u, plain, pace, saved = jax.lax.while_loop(
            lambda s: (s[0] < t1) & (s[3].status == RUNNING) & ~s[3].watch.stopped,
            lambda s: fire(*stretch(*s)),
            fire(t0, u, plain, pace, saved),
        )

    chart = Chart(model, plain=plain)
    x = chart.state(u)
    t_seen, u = fixed((t, u))
    f, weight = fixed(chart.velocity(t_seen, u)), weights(chart, pace, u)
    status = pace.status
    racing = jnp.max(jnp.abs(f * weight)) * control.smallest_step(t_seen) > limits(u).eps ** 0.5
    racing |= control.overflowing(chart, u)
    stuck = (status == Status.STEP_TOO_SMALL) | ((status == Status.NOT_FINITE) & racing)
    status = jnp.where(stuck, control.why_stuck(chart, u, f, weight, pace.reach), status)
    status = jnp.where(control.pushed_out(chart, u, f) & (t >= t1), Status.LEFT_SPACE, status)
    status = jnp.where((jnp.abs(x) >= limits(u).huge).any(), Status.DIVERGED, status)
    rate = control.fastest_rate(chart, t_seen, u, f, weight, pace.error)
    status = jnp.where(status == RUNNING, Status.OK, status).astype(jnp.int8)
    return Solution(saved, t, x, status, fixed(rate * pace.h) > 1, pace.watch)
