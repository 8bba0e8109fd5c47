"""Adaptive integration of one point, as parts from which loops are built."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics import _event_location
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._step_control import NEEDS_LOGARITHMS, RUNNING, STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Accuracy, Explicit, Implicit, Stepper
from jaxgame.lanes._loop import choose
from jaxgame.models._model import space_of
from jaxgame.models._space import contains
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Hybrid

# Steps between two audits. A point leaves for the implicit solver after this many stiff audits.
AUDIT_EVERY = 512
STIFF_AUDITS = 3
Review = tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]


class SolverState(NamedTuple):
    """Where one point has got to. Counts and codes are floats, which vectors handle best."""

    t: Array
    u: Array
    f: Array
    """The velocity at `u`, unless `stale`."""
    h: Array
    error: Array
    plain: Array
    sealed: Array
    reach: Array
    """The most that each coordinate has been: at audits if it is curved, else at every step."""
    steps: Array
    audit_at: Array
    stiff: Array
    hops: Any
    stale: Any
    status: Array
    watch: Any


@dataclasses.dataclass(frozen=True)
class Integrator:
    stepper: Stepper
    timed: bool
    """Whether the field depends on time."""
    root: bool = False
    hands_over: bool = True
    """Whether a stiff point stops, for the implicit solver to take."""
    endless: bool = False
    """Whether time is only a tally, so that a step after a vast pause need not move it on."""
    interior: bool = False
    """Whether no state starts on an edge or is put there. A step then needs no plain coordinate."""

    def __post_init__(self) -> None:
        if isinstance(self.stepper, Implicit):  # There is nothing further to hand over to.
            object.__setattr__(self, "hands_over", False)

    def _chart(self, model: Any, plain: Array) -> Chart:
        return Chart(model, self.root, None if self.root or self.interior else plain)

    def chart(self, problem: InitialValueProblem, path: SolverState) -> Chart:
        return self._chart(problem.model, path.plain)

    def enter(self, problem: InitialValueProblem, x: Array) -> tuple[Array, Array]:
        """The coordinates of a state, and which of them are plain."""
        y = Chart(problem.model).extend(x)
        plain = (y == 0) | problem.all_plain
        return self._chart(problem.model, plain).coordinates(y), plain

    def _needs_logarithms(self, chart: Chart, u: Array, zero_is_fine: Array | bool) -> Array:
        """Roots cannot fill a type that is at zero, and may underflow in the end."""
        small = chart.bounded & (u < limits(u).tiny ** 0.5)
        return self.root & (small & ~((u == 0) & zero_is_fine)).any()

    def start(self, problem: InitialValueProblem, t0: Array | None = None) -> SolverState:
        u, plain = self.enter(problem, problem.x0)
        zero, model = jnp.zeros((), u.dtype), problem.model
        chart, t = self._chart(model, plain), zero if t0 is None else t0
        return SolverState(
            t=t,
            u=u,
            f=jnp.zeros_like(u),
            h=zero,
            error=jnp.zeros_like(u),
            plain=plain,
            sealed=control.sealed_at_zero(chart, t, u),
            reach=pick(chart.curved, u, jnp.abs(u)),
            steps=zero,
            audit_at=jnp.minimum(AUDIT_EVERY, problem.max_steps),
            stiff=zero,
            hops=zero,
            stale=zero + 1,
            status=zero + RUNNING,
            watch=_event_location.begin(model, t, problem.x0)
            if isinstance(model, Hybrid)
            else None,
        )

    def weights(self, problem: InitialValueProblem, path: SolverState, *others: Array) -> Array:
        chart = self.chart(problem, path)
        return control.weights(chart, problem, path.sealed, path.reach, path.u, *others)

    def velocity(
        self, problem: InitialValueProblem, path: SolverState
    ) -> Callable[[Array, Array], Array]:
        chart = self.chart(problem, path)
        if path.watch is None:
            return chart.velocity
        return lambda t, u: chart.velocity(path.watch.before_schedule(t), u)

    def step(
        self,
        problem: InitialValueProblem,
        path: SolverState,
        stop: Array | None,
        *,
        aim: Array | None = None,
        rtol: Callable[[Array], Array] | None = None,
    ) -> SolverState:
        """Try a step that does not pass the time `stop`.

        `aim` is a shorter step to take instead, of either sign. `rtol` gives the tolerance from
        the step's largest relative change.
        """
        if isinstance(problem.model, Map):
            return self._iterate(problem, path)
        chart, t, usual = self.chart(problem, path), path.t, path.h
        if path.watch is not None:
            stop = path.watch.stop if stop is None else jnp.minimum(stop, path.watch.stop)
        h = usual if aim is None else jnp.clip(aim, -usual, usual)
        end = t + h
        if stop is not None:
            lands = end >= stop
            h, end = jnp.where(lands, stop - t, h), jnp.where(lands, stop, end)

        def accuracy() -> Accuracy:
            weight = self.weights(problem, path)
            change = jnp.max(jnp.abs(h * path.f) * weight)
            return Accuracy(problem.rtol if rtol is None else rtol(change), weight)

        velocity = self.velocity(problem, path)
        u, f, error = self.stepper.step(velocity, t, path.u, path.f, h, accuracy)
        weight = self.weights(problem, path, u)
        tolerance = problem.rtol if rtol is None else rtol(jnp.max(jnp.abs(u - path.u) * weight))
        weight = control.forgiving(chart, weight, path.plain, end, f, tolerance)
        if self.endless:
            weight /= jnp.maximum(jnp.minimum(-u, -path.u) * (1 / control.DEEP), 1)
        kept, factor = control.judge(error * weight, tolerance, self.stepper.error_order)
        if not isinstance(self.stepper, Explicit):  # Its estimate does not look at the new point.
            finite = jnp.isfinite(f).all()
            kept, factor = kept & finite, jnp.where(finite, factor, 0.2)
        following = jnp.abs(h) * factor
        if aim is not None or path.watch is not None or self.timed:
            following = jnp.where(kept & (jnp.abs(h) < usual), usual, following)
        watch = path.watch
        if watch is not None:
            watch, kept = _event_location.observe(
                problem.model, watch, t, end, chart.state(u), kept, usual
            )
            following = jnp.where(kept, following, jnp.minimum(following, usual))
        t, u, f = choose(kept, (end, u, f), (t, path.u, path.f))
        status = path.status
        if not self.root:
            left = control.pushed_out(chart, u, f) & (True if watch is None else ~watch.due.any())
            status = jnp.where(left, Status.LEFT_SPACE, status)
        return path._replace(
            t=t,
            u=u,
            f=f,
            h=self._limited(problem, following),
            error=error,
            reach=pick(chart.real, jnp.maximum(path.reach, jnp.abs(u)), path.reach),
            steps=path.steps + 1,
            status=status,
            watch=watch,
        )

    def _iterate(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        chart = self.chart(problem, path)
        x = problem.model._dynamics(path.t, chart.values(path.u, floor=True)[: chart.n])
        u, plain = self.enter(problem, x)
        depth = jnp.minimum(path.u - limits(u).floor, 0)
        u += jnp.where(chart.curved & ~plain, depth, 0)
        good = jnp.isfinite(x).all() & contains(space_of(problem.model), x)
        height = jnp.where(chart.bounded & ~plain, u, jnp.abs(u))
        return path._replace(
            t=path.t + 1,
            u=u,
            f=u - path.u,
            plain=plain,
            reach=jnp.where(plain == path.plain, jnp.maximum(path.reach, height), height),
            steps=path.steps + 1,
            status=jnp.where(good, path.status, map_failure(x)),
        )

    def _limited(self, problem: InitialValueProblem, h: Array) -> Array:
        default = jnp.where(problem.t1 < jnp.inf, problem.t1 / control.LEAST_STEPS, 1)
        largest = control.largest_step(problem.model, self.timed, default)
        return h if largest is None else jnp.minimum(h, largest).astype(h.dtype)

    def reviews(self, events: bool, discrete: bool = False) -> list[Review]:
        """What a loop must do between steps, as reviews of a `SolverState`."""

        def running(
            wanted: Callable[[SolverState], Array],
        ) -> Callable[[InitialValueProblem, SolverState], Array]:
            return lambda problem, path: (path.status == RUNNING) & wanted(path)

        def stuck(path: SolverState) -> Array:
            short = path.h < control.smallest_step(path.t)
            return short & ~(path.u < -control.DEEP).any() if self.endless else short

        audit = (running(lambda p: p.steps >= p.audit_at), self._audit)
        if discrete:  # A map has no step size to tend.
            return [audit]
        firing = [(running(lambda p: p.watch.due.any()), self._fire)] if events else []
        return [
            *firing,
            (running(lambda p: p.stale > 0), self._refresh),
            (running(stuck), self._hop),
            audit,
        ]

    def _fire(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        chart = self.chart(problem, path)
        before = chart.state(path.u)
        watch, x = _event_location.fire(problem.model, path.watch, path.t, before)
        u, plain = carried_over(chart, path.u, before, x, *self.enter(problem, x))
        status = jnp.where(watch.stopped, Status.OK, RUNNING)
        status = jnp.where(
            _event_location.piling_up(path.watch, path.t), Status.STEP_TOO_SMALL, status
        )
        return path._replace(
            h=_event_location.restart(problem.model, path.watch, path.h),
            u=u,
            plain=plain,
            reach=jnp.where(plain == path.plain, path.reach, u),
            watch=watch,
            stale=1,
            status=jnp.where(contains(space_of(problem.model), x), status, Status.LEFT_SPACE),
        )

    def _refresh(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        chart = self.chart(problem, path)
        f = self.velocity(problem, path)(path.t, path.u)
        span = jnp.where(problem.t1 < jnp.inf, problem.t1, 1e6)
        first = control.first_step(f * self.weights(problem, path), span)
        status = jnp.where(control.overflowing(chart, path.u), Status.DIVERGED, Status.NOT_FINITE)
        status = jnp.where(jnp.isfinite(f).all(), RUNNING, status)
        sealed = chart.exact_rates & (jnp.arange(chart.size) < chart.n)
        status = jnp.where(self._needs_logarithms(chart, path.u, sealed), NEEDS_LOGARITHMS, status)
        h = jnp.where(path.h > 0, path.h, self._limited(problem, first))
        h = jnp.maximum(h, 2 * control.smallest_step(path.t))
        return path._replace(f=f, h=h, stale=0, status=status)

    def _hop(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        """Cross a jump of the field in one Euler step too short to matter, or else give up."""
        chart, weight = self.chart(problem, path), self.weights(problem, path)
        h = 8 * control.smallest_step(path.t)
        u = path.u + h * path.f
        harmless = (jnp.abs(h * path.f * weight) < limits(u).eps ** 0.5) | chart.plain
        going = harmless.all() & (path.hops < 256)
        status = control.why_stuck(chart, path.u, path.f, weight, path.reach)
        return path._replace(
            t=jnp.where(going, path.t + h, path.t),
            u=jnp.where(going, pick(chart.plain, jnp.maximum(u, 0), u), path.u),
            h=h,
            hops=path.hops + 1,
            stale=1,
            status=jnp.where(going, RUNNING, status),
        )

    def failure(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """`RUNNING`, or what is wrong with the state."""
        chart = self.chart(problem, path)
        held = (jnp.abs(chart.values(path.u)) < limits(path.u).huge).all()
        status = jnp.where(held, RUNNING, Status.DIVERGED)
        return jnp.where(
            self._needs_logarithms(chart, path.u, path.plain), NEEDS_LOGARITHMS, status
        )

    def final_status(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """The status of a path that has ended, or `RUNNING` if nothing went wrong."""
        return jnp.where(path.status == RUNNING, self.failure(problem, path), path.status)

    def straightened(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        """The same point with logarithms for the types that have filled, and `reach` up to date."""
        chart = self.chart(problem, path)
        if self.root:
            return path._replace(reach=jnp.maximum(path.reach, path.u))
        filled = chart.plain & (path.u > limits(path.u).tiny ** 0.5) & ~problem.all_plain
        size = jnp.where(filled, path.u, 1)
        u = jnp.where(filled, jnp.log(size), path.u)
        return path._replace(
            u=u,
            f=path.f / size,
            plain=path.plain & ~filled,
            reach=jnp.where(filled, u, jnp.maximum(path.reach, u)),
        )

    def is_stiff(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """Whether stability, and not accuracy, limits the step here."""
        chart, weight = self.chart(problem, path), self.weights(problem, path)
        rate = control.fastest_rate(chart, path.t, path.u, path.f, weight, path.error)
        return rate * path.h > 1.5

    def _audit(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        status, stiff = self.failure(problem, path), path.stiff
        if self.hands_over and not isinstance(problem.model, Map):
            far = problem.t1 - path.t > STIFF_AUDITS * AUDIT_EVERY * path.h
            stiff = jnp.where(
                self.is_stiff(problem, path) & far, stiff + 1, jnp.maximum(stiff - 0.5, 0)
            )
            status = jnp.where((status == RUNNING) & (stiff >= STIFF_AUDITS), STIFF, status)
        spent = (status == RUNNING) & (path.steps >= problem.max_steps) & (path.t < problem.t1)
        following = jnp.where(path.steps < problem.max_steps, problem.max_steps, jnp.inf)
        return self.straightened(problem, path)._replace(
            audit_at=jnp.minimum(path.steps + AUDIT_EVERY, following),
            stiff=stiff,
            hops=0,
            status=jnp.where(spent, Status.MAX_STEPS, status),
        )


def carried_over(
    chart: Chart, old: Array, before: Array, after: Array, new: Array, plain: Array
) -> tuple[Array, Array]:
    """The coordinates after a jump. What it left alone keeps its own, which may be finer."""
    same = after == before
    for part in chart.slacks:
        same = jnp.append(same, same[part].all())
    for members in chart.simplices:
        same = jnp.where(members, (same | ~members).all(), same)
    if chart.root:
        return jnp.where(same, old, new), plain & ~(same & (old != 0))
    return jnp.where(same & chart.curved, old, new), plain & ~(same & chart.curved)


def map_failure(x: Array) -> Array:
    """The status of a map's state that is not in its space."""
    status = jnp.where(jnp.isnan(x).any(), Status.NOT_FINITE, Status.LEFT_SPACE)
    return jnp.where(jnp.isinf(x).any(), Status.DIVERGED, status)


def lifted(reviews: list[Review]) -> list[Review]:
    """Reviews of a `SolverState` as reviews of a state that holds one as `path`."""
    return [
        (
            lambda problem, state, wanted=wanted: wanted(problem, state.path),  # type: ignore[misc]
            lambda problem, state, act=act: state._replace(path=act(problem, state.path)),  # type: ignore[misc]
        )
        for wanted, act in reviews
    ]
