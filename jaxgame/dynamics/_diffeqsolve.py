"""One problem through `diffrax.diffeqsolve`, in our coordinates and under our step control.

This is a second driver beside `_integrator`. Only `diffeqsolve` gives a solver's dense output and
diffrax's adjoints, and the fused engine cannot compile it. The two share every rule, and
`tests/dynamics/test_drivers.py` holds one against the other.

Our controller does inside `diffeqsolve` what the integrator does in a step. It cannot change the
state, so it halts the solve for an event or a switch, and a run is a series of *stretches* between
those.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int8

from jaxgame.common._status import Status
from jaxgame.dynamics import _event_location, _failures, _jumps, _stiffness, _switching
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._both_modes import ignored_if_unused
from jaxgame.dynamics._cell_chart import CellChart
from jaxgame.dynamics._chart import Chart, Coordinates, enter, limits, pick
from jaxgame.dynamics._diffrax_internals import for_forward_mode, halt_if
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._regime import piece_of
from jaxgame.dynamics._rodas_solver import Rodas
from jaxgame.dynamics._settings import MAX_STEPS
from jaxgame.dynamics._sliding import MOST_SURFACES
from jaxgame.dynamics._solvers import error_order, is_implicit, is_rodas, terms_for
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._model import cells_of
from jaxgame.models._traits import events_of

# A step's length is the difference of its rounded ends. Under this part of the planned length, it
# was cut short.
_CUT_SHORT = 0.99
# The count of hops starts again after this many steps.
_HOP_WINDOW = 1024
# Rounding may leave a plain state just below zero. It has left its space if it falls on from there
# by more than this part of itself in a step.
_STILL_FALLING = 1e-6
# A displacement that has shrunk under this part of its start no longer tightens the tolerance.
_DISPLACEMENT_FLOOR = 100


class Solution(NamedTuple):
    x: Float[Array, "time state"]
    """The states at the times asked for, and NaN at those not reached."""
    t_end: Float[Array, ""]
    x_end: Float[Array, " state"]
    status: Int8[Array, ""]
    stiff: Bool[Array, ""]
    """Whether stability, not accuracy, limited the last step, and an implicit method would pay."""
    watch: Any


class _Pace(NamedTuple):
    """The controller's state. The fields are those of the integrator's `SolverState`."""

    h: Array
    reach: Array
    error: Array
    steps: Array
    hops: Array
    status: Array
    watch: Any


class _Progress(NamedTuple):
    """What passes from one stretch to the next."""

    t: Array
    u: Coordinates
    plain: Array
    pace: _Pace
    saved: Any
    """The states at the times asked for, or None."""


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


def _with_displacement(velocity: Callable[..., Array]) -> Callable[..., Any]:
    """The flow of (u, v), where v obeys the variational equation dv/dt = J v.

    At rest, or where a type is absent, the state alone would allow steps far too long for its
    derivatives. Holding v to the tolerance too prevents that.
    """

    def both(t: Array, state: tuple[Array, Array], args: None) -> tuple[Array, Array]:
        u, v = state
        f, change = jax.jvp(lambda u: velocity(t, u, args), (u,), (v,))
        change /= 1 + control.excess(v)  # It must not overflow.
        return f, stop_gradient(jnp.where(jnp.isfinite(change), change, 0))

    return both


def _chart(model: Any, plain: Array, for_xla: bool = False) -> Chart:
    return (
        CellChart(model, plain) if cells_of(model) else Chart(model, plain=plain, for_xla=for_xla)
    )


def _enter(problem: InitialValueProblem, x: Array) -> tuple[Coordinates, Array]:
    if cells_of(problem.model):
        return CellChart(problem.model).entered(x, problem.all_plain)
    return enter(problem.model, x, problem.all_plain)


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
    for_derivatives: bool = False,
    surfaces: int = MOST_SURFACES,
    most_steps: Any = MAX_STEPS,
) -> Solution:
    """Solve from `t0`, and keep the states at the times `ts`.

    `dt` fixes the step; `step_limit` is the static bound an adjoint needs; `for_derivatives` keeps
    the steps short enough for derivatives to meet the tolerance too; `surfaces` is the most
    switching surfaces that the run can slide on at once. `most_steps` is the user's limit, where
    the problem's own is a trial's. None says that no implicit method can take over.
    """
    u, plain = _enter(problem, problem.x0)
    largest = control.largest_step(problem.model, timed, (problem.t1 - t0) / control.LEAST_STEPS)
    watch = _event_location.begin(problem.model, t0, problem.x0, surfaces)
    chart = _chart(piece_of(problem.model, regime_of(watch)), plain)
    driver = _Driver(
        problem=problem,
        ts=ts,
        solver=solver,
        adjoint=adjoint,
        step_limit=step_limit,
        dt=dt,
        for_derivatives=for_derivatives,
        reverse_only=isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint),
        most_steps=most_steps,
        sealed=control.sealed_at_zero(chart, t0, u),
        largest=stop_gradient(jnp.asarray(jnp.inf if largest is None else largest, u.dtype)),
    )
    run = driver.start(chart, t0, u, plain, watch)
    if watch is None:
        return driver.finish(driver.stretch(run))
    run = jax.lax.while_loop(
        lambda run: (run.t < problem.t1) & (run.pace.status == RUNNING),
        lambda run: driver.fire(driver.switch(driver.stretch(run))),
        driver.fire(run),  # Events may be scheduled for the very start.
    )
    return driver.finish(run)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Driver:
    """What stays the same through one call of `solve`.

    The lengths of steps are not differentiated, since the exact solution does not depend on them.
    The times of events are, through `Watch.aim`.
    """

    problem: InitialValueProblem
    ts: Any
    solver: Any
    adjoint: Any
    step_limit: int | None
    dt: Any
    for_derivatives: bool
    reverse_only: bool
    most_steps: Any
    sealed: Array
    largest: Array

    def _chart(self, run: _Progress) -> Chart:
        piece = piece_of(self.problem.model, regime_of(run.pace.watch))
        return _chart(piece, run.plain, for_xla=True)

    def _weights(self, chart: Chart, reach: Array, *ends: Array) -> Array:
        tolerances = stop_gradient(self.problem._replace(model=None))
        return control.weights(chart, tolerances, self.sealed, reach, *stop_gradient(ends))

    def _guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return ignored_if_unused(function) if self.reverse_only else function

    def start(self, chart: Chart, t0: Array, u: Coordinates, plain: Array, watch: Any) -> _Progress:
        zero = jnp.zeros((), u.dtype)
        reach = stop_gradient(pick(chart.curved, u, jnp.abs(u)))
        h = self.dt
        if h is None:
            rates = chart.velocity(t0, u) * self._weights(chart, reach, u)
            h = control.first_step(rates, self.problem.t1 - t0)
            h = jnp.clip(h, 2 * control.smallest_step(t0), self.largest)
        pace = _Pace(
            h=stop_gradient(h),
            reach=reach,
            error=jnp.zeros_like(u),
            steps=zero,
            hops=zero,
            status=zero + RUNNING,
            watch=watch,
        )
        saved = None if self.ts is None else jnp.full((len(self.ts), chart.n), jnp.nan, u.dtype)
        return _Progress(t0, u, plain, pace, saved)

    def stretch(self, run: _Progress) -> _Progress:
        """Solve up to `t1` or the next event or switch."""
        problem, ts, chart, watch = self.problem, self.ts, self._chart(run), run.pace.watch
        end = problem.t1 if watch is None else jnp.minimum(problem.t1, watch.next_scheduled)

        def velocity(t: Any, u: Array, args: None) -> Array:
            return chart.velocity(t if watch is None else watch.before_schedule(t), u)

        def coordinates(t: Any, y: Any, args: None) -> Array:
            return y[0] if self.for_derivatives else y

        field: Any = velocity
        y0: Any = run.u
        size = jnp.where(chart.curved | (run.u == 0), 1, jnp.abs(stop_gradient(run.u)))
        if self.for_derivatives:  # Any direction serves that no symmetry of a model singles out.
            direction = jnp.sin(jnp.arange(1, chart.size + 1, dtype=size.dtype))
            field, y0 = _with_displacement(velocity), (run.u, size * direction)

        saves = [diffrax.SubSaveAt(t1=True, fn=coordinates)]
        if ts is not None:  # `clip` would halve the derivative at either end.
            within = jnp.where(ts < run.t, run.t, jnp.where(ts > end, end, ts))
            saves.append(diffrax.SubSaveAt(ts=within, fn=coordinates))
        controller = _Controller(  # type: ignore[call-arg]
            adapt=functools.partial(self._adapt, run, size),
            first=lambda: (run.t + run.pace.h, run.pace),
            rtol=stop_gradient(problem.rtol),
            atol=stop_gradient(jnp.where(jnp.isnan(problem.atol), problem.rtol, problem.atol)),
        )
        solver = self.solver if self.adjoint else for_forward_mode(self.solver)
        if is_rodas(solver):
            weights = functools.partial(self._weights, chart, run.pace.reach)
            solver = Rodas(lambda u: control.Accuracy(problem.rtol, weights(u)), self.reverse_only)
        elif not is_implicit(solver):  # Newton's method takes the field's derivative forwards.
            field = self._guarded(field)
        solution = diffrax.diffeqsolve(
            terms_for(solver, field),
            solver,
            t0=run.t,
            t1=end,
            dt0=None,
            y0=y0,
            saveat=diffrax.SaveAt(subs=saves, controller_state=True),
            stepsize_controller=controller,
            adjoint=self.adjoint or diffrax.ForwardMode(),
            max_steps=self.step_limit,
            throw=False,
        )

        reached, u, pace = solution.ts[0][0], solution.ys[0][0], solution.controller_state
        # If the controller did not halt the solve, only diffrax's own limit on steps can have.
        unexplained = (pace.status == RUNNING) & (reached < end)
        if watch is not None:
            unexplained &= ~pace.watch.interrupts
        pace = pace._replace(status=jnp.where(unexplained, Status.MAX_STEPS, pace.status))
        saved = run.saved
        if ts is not None:  # Times not reached hold infinity, which would spoil derivatives.
            covered = ((ts >= run.t) & (ts <= reached))[:, None]
            states = jax.vmap(self._guarded(chart.state))(jnp.where(covered, solution.ys[1], u))
            saved = jnp.where(covered, states, saved)
        return _Progress(reached, u, run.plain, pace, saved)

    def _adapt(
        self,
        run: _Progress,
        size: Array,
        t: Array,
        end: Array,
        u: Any,
        new: Any,
        error: Any,
        pace: _Pace,
    ) -> Any:
        """`adapt_step_size` for a step from (t, u) to (end, new), in the stretch from `run`."""
        problem, chart, watch = self.problem, self._chart(run), pace.watch
        extra: Any = 0.0
        if self.for_derivatives:  # The displacement's relative error adds to the state's.
            (u, v), (new, v_new), (error, v_error) = u, new, error
            scale = jnp.abs(v) + jnp.abs(v_new) + size / _DISPLACEMENT_FLOOR
            extra = jnp.abs(v_error) / scale

        finite = jnp.isfinite(new).all()
        if self.dt is None:
            kept, following, stuck, hop = self._judge(
                run, pace, *stop_gradient((t, end, u, new, error, extra))
            )
        else:
            error, following, kept, stuck, hop = pace.error, pace.h, finite, ~finite, False
        if watch is not None:
            watch, kept, following = _event_location.observe(
                problem.model,
                watch,
                t=t,
                end=end,
                x=_event_location.watched_state(watch, chart, new, run.plain),
                accurate=kept,
                planned=pace.h,
                following=following,
            )

        # A controller is not given the velocity, so the step's change stands for it.
        left = kept & chart.pushed_past_edge(u, new - u * (1 + _STILL_FALLING))
        t, u = jnp.where(kept, end, t), stop_gradient(jnp.where(kept, new, u))
        spent = (pace.steps + 1 >= problem.max_steps) & (t < problem.t1)
        status = jnp.where(spent, Status.MAX_STEPS, RUNNING)
        why = jnp.where(finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE)  # `finish` refines it.
        status = jnp.where(left, Status.LEFT_SPACE, jnp.where(stuck, why, status))
        pace = _Pace(
            h=following,
            reach=jnp.maximum(pace.reach, pick(chart.curved, u, jnp.abs(u))),
            error=stop_gradient(error),
            steps=pace.steps + 1,
            hops=jnp.where(pace.steps % _HOP_WINDOW == 0, 0, pace.hops + hop),
            status=status.astype(u.dtype),
            watch=watch,
        )
        halt, next_end = status != RUNNING, t + following
        if watch is not None:
            halt, next_end = halt | watch.interrupts, jnp.minimum(next_end, watch.aim)
        made_jump = jnp.array(False)
        return kept, t, next_end, made_jump, pace, halt_if(halt)

    def _judge(
        self,
        run: _Progress,
        pace: _Pace,
        t: Array,
        end: Array,
        u: Coordinates,
        new: Coordinates,
        error: Array,
        extra: Array,
    ) -> tuple[Array, Array, Array, Any]:
        """Whether to keep a step, the next length, whether the run is stuck, and if this is a hop.

        A controller cannot take an Euler step, so here a hop is the solver's own step, kept
        although it is not accurate.
        """
        chart, h, rtol = self._chart(run), end - t, stop_gradient(self.problem.rtol)
        weight, finite = self._weights(chart, pace.reach, u, new), jnp.isfinite(new).all()
        eased = control.eased_for_filling(
            chart, weight, run.plain, t=end, f=(new - u) / h, rtol=rtol
        )
        accurate, following = control.accept_and_resize(
            jnp.abs(error * eased) + extra,
            rtol,
            error_order(self.solver),
            h=h,
            planned=pace.h,
            cut_short=h < _CUT_SHORT * pace.h,
            finite=finite,
        )
        stuck = ~accurate & (h < control.HOP_LENGTH * control.smallest_step(t))
        harmless = control.hop_is_harmless(chart, (new - u) * weight) & finite
        hop = stuck & harmless & (pace.hops < control.MOST_HOPS)
        following = jnp.clip(following, 2 * control.smallest_step(end), self.largest)
        return accurate | hop, following, stuck & ~hop, hop

    def switch(self, run: _Progress) -> _Progress:
        """Choose the next piece, if a switch was crossed."""
        if run.pace.watch.regime is None:
            return run

        def with_regime(run: _Progress, regime: Any) -> _Progress:
            watch = run.pace.watch._replace(regime=regime)
            return run._replace(pace=run.pace._replace(watch=watch))

        def settle(run: _Progress) -> _Progress:
            chart, pace = self._chart(run), run.pace
            x, f = chart.state(run.u), chart.velocity(run.t, run.u)
            model, regime = self.problem.model, pace.watch.regime
            found = _switching.settle(model, regime, run.t, x, pace.h, self.problem.rtol)
            status = jnp.where(found.regime.lost, Status.STEP_TOO_SMALL, pace.status)
            pace = pace._replace(status=status)
            run = run._replace(u=_switching.shifted(run.u, f, found.shift), pace=pace)
            return with_regime(run, found.regime)

        run = jax.lax.while_loop(lambda run: run.pace.watch.regime.choosing, settle, run)
        return with_regime(run, run.pace.watch.regime.following())

    def fire(self, run: _Progress) -> _Progress:
        """Apply the events that are due, if any are."""
        model, t, pace = self.problem.model, run.t, run.pace
        if not events_of(model):
            return run
        old = _jumps.Firing(
            u=run.u,
            plain=run.plain,
            reach=pace.reach,
            h=pace.h,
            watch=pace.watch,
            status=pace.status,
        )
        into_chart = functools.partial(_enter, self.problem)
        new, x = _jumps.fire(model, self._chart(run), into_chart, t, old)
        if pace.watch.regime is not None:
            anew = conform(_event_location.moved(model, new.watch, t, x), new.watch)
            new = new._replace(watch=choose(pace.watch.due.any(), anew, new.watch))
        h = jnp.maximum(new.h if self.dt is None else pace.h, 2 * control.smallest_step(t))
        pace = pace._replace(
            h=stop_gradient(h), reach=stop_gradient(new.reach), watch=new.watch, status=new.status
        )
        saved = run.saved
        if saved is not None:  # The state kept at an event's time is the one after it.
            now = _event_location.arrived(self.ts, t) & _event_location.arrived(t, self.ts)
            saved = jnp.where(now[:, None], x, saved)
        return _Progress(t, new.u, new.plain, pace, saved)

    def finish(self, run: _Progress) -> Solution:
        """The result, with the tests that need the velocity, which the controller lacks."""
        chart, pace, status = self._chart(run), run.pace, run.pace.status
        x = self._guarded(chart.state)(run.u)
        t, u = stop_gradient((run.t, run.u))
        f, weight = stop_gradient(chart.velocity(t, u)), self._weights(chart, pace.reach, u)

        # NaN is the model's own, unless the state was racing away or too large to compute with.
        racing = jnp.max(jnp.abs(f * weight)) * control.smallest_step(t) > limits(u).eps ** 0.5
        racing |= _failures.overflowing(chart, u)
        stuck = (status == Status.STEP_TOO_SMALL) | ((status == Status.NOT_FINITE) & racing)
        if (regime := regime_of(pace.watch)) is not None:
            stuck &= ~regime.lost
        status = jnp.where(stuck, _failures.why_stuck(chart, t, u, f, weight, pace.reach), status)
        left = chart.pushed_past_edge(u, f) & (t >= self.problem.t1)
        status = jnp.where(left, Status.LEFT_SPACE, status)
        status = jnp.where((jnp.abs(x) >= limits(u).huge).any(), Status.DIVERGED, status)
        stiff = jnp.array(False)
        if self.most_steps is not None:
            stiff = _stiffness.is_stiff(chart, t, u, f, h=pace.h, error=pace.error, weight=weight)
            to_go = (self.problem.t1 - t) / pace.h
            outlook = _stiffness.Outlook(pace.h, to_go, self.most_steps - pace.steps)
            stiff &= _stiffness.implicit_pays(
                chart, t, u, f * weight, outlook, reach=pace.reach, rtol=self.problem.rtol
            )
        return Solution(
            x=run.saved,
            t_end=run.t,
            x_end=x,
            status=jnp.where(status == RUNNING, Status.OK, status).astype(jnp.int8),
            stiff=stiff,
            watch=pace.watch,
        )
