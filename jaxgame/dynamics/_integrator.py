"""Adaptive integration of one point, a step at a time, as parts from which loops are built.

A loop (see `lanes/_loop.py`) calls `start`, and then `step` until the status is not `RUNNING`.
`step` is the same arithmetic every time, so that many points can take it together in one vector.
All that is rare is a *review*, which the loop runs after `start` and after each step:

| review | is wanted when | and then |
|---|---|---|
| fire | an event is due | applies it, which makes the velocity stale |
| refresh | the velocity is stale | evaluates it, and chooses a first step if there is none |
| gauge | a stabilised step may need more stages | bounds the spectrum of the Jacobian |
| hop | the step has shrunk to nothing | crosses a jump of the field, or gives up |
| audit | 512 steps have passed | looks for overflow, stiffness and the limit on steps |

The first one wanted is applied, until none is. A loop that moves the point itself sets `stale`.
So does a step that crosses a switch, and refreshing then chooses the next piece (`_switching`).

`_diffeqsolve` says why there is a second driver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.common._status import Status
from jaxgame.dynamics import (
    _event_location,
    _failures,
    _generations,
    _jumps,
    _stiffness,
    _switching,
)
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._cell_chart import CellChart
from jaxgame.dynamics._chart import Chart, Coordinates, enter, limits, pick
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._regime import Phase, piece_of
from jaxgame.dynamics._sliding import MOST_SURFACES
from jaxgame.dynamics._stabilised import (
    MOST_DEGREE,
    STIFF_REACH,
    Stabilised,
    degree_for,
    reach,
    work_of,
)
from jaxgame.dynamics._step_control import NEEDS_LOGARITHMS, RUNNING, STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Accuracy, Explicit, Implicit, Step, Stepper, Velocity
from jaxgame.dynamics.sparse._methods import FEW_STATES
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._traits import is_discrete

# Steps between two audits. An audit holds up a whole vector of points, so it must be rare.
AUDIT_EVERY = 512
# A point leaves for the implicit method, and starts again there, when its stiff audits less half of
# its other ones come to this many. So a short stiff spell does not send it.
STIFF_AUDITS, _MILD_AUDIT = 3, 0.5
# A run with no end gives no unit of time. These stand in for its length, in the choice of the first
# step, and for the longest step of a model that depends on time and names no period.
_ENDLESS_SPAN, _ENDLESS_LARGEST_STEP = 1e6, 1
# In `Integrator.chart`, a slide's surfaces draw a state back at this rate for each step's length.
_PULL = 0.5
# The spectrum is gauged after a rejected step, and else after this many steps for each type, which
# costs about 5% of them. It may grow by the second factor in between.
_GAUGE_EVERY, _GAUGE_MARGIN = 8, 1.02

Review = tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]
"""(wanted, act), each a function of the problem and the state."""


class Spectrum(NamedTuple):
    """What a stabilised method knows of the Jacobian."""

    radius: Float[Array, ""]
    due_at: Float[Array, ""]
    """The count of steps at which to gauge it again."""


class SolverState(NamedTuple):
    """Where one point has got to. Counts and codes are floats, which vectors handle best."""

    t: Float[Array, ""]
    u: Coordinates
    f: Float[Array, " size"]
    """The velocity at `u`, unless `stale`. For a map it is the last change of `u`."""
    h: Float[Array, ""]
    """The length of the next step, or zero before one is chosen."""
    error: Float[Array, " size"]
    """The last step's estimate."""
    plain: Bool[Array, " size"]
    """Which entries were zero on entering the chart, and so are held as they are if bounded."""
    sealed: Bool[Array, " size"]
    """Which real states cannot cross zero."""
    reach: Float[Array, " size"]
    """The most that each coordinate has been: at audits if it is curved, else at every step."""
    steps: Float[Array, ""]
    """Accepted and rejected."""
    audit_at: Float[Array, ""]
    """The count of steps at which the next audit is due."""
    stiff: Float[Array, ""]
    """The score towards `STIFF_AUDITS`."""
    hops: Any
    """How many there have been since the last audit."""
    stale: Any
    """1 if `f` must be evaluated again, and else 0."""
    status: Float[Array, ""]
    watch: Any
    """A `Watch` if the model has events or switches, and else None."""
    spectrum: Any = None
    """A `Spectrum` if the method is `Stabilised`."""


class Trial(NamedTuple):
    """A step that is yet to be judged, with its length and the time at which it ends."""

    h: Array
    end: Array
    step: Step


@dataclasses.dataclass(frozen=True)
class Integrator:
    """A method and its options. These shape the code, while the problem is data."""

    stepper: Stepper
    timed: bool
    """Whether the field depends on time."""
    root: bool = False
    """Whether bounded states are held as roots, and not as logarithms."""
    hands_over: bool = True
    """Whether a stiff point stops, for the implicit solver to take."""
    endless: bool = False
    """Whether time is only a tally, so that a step after a vast pause need not move it on."""
    deep: bool = False
    """Whether logarithms may fall so far that their rounding would set the step, as they do when a
    fit takes a parameter towards zero. An `endless` run allows for that in any case."""
    interior: bool = False
    """Whether no state starts on an edge or is put there. A step then needs no plain coordinate."""
    surfaces: int = MOST_SURFACES
    """The most switching surfaces that a run can slide on at once."""
    linear: bool = False
    """Whether to hold a model with cells in a `CellChart`, and not in logarithms."""

    # The coordinates.

    @property
    def _all_curved(self) -> bool:
        """A root of zero is zero, so roots need no plain coordinate either."""
        return self.root or self.interior

    def _chart(self, model: Any, plain: Array) -> Chart:
        if self.linear:
            return CellChart(model, plain)
        return Chart(model, self.root, None if self._all_curved else plain)

    def chart(self, problem: InitialValueProblem, path: SolverState) -> Chart:
        """For a model with switches, the chart of the smooth piece that the run is on.

        The surfaces of a slide attract in it, so that a rest there is an ordinary equilibrium.
        """
        if (regime := regime_of(path.watch)) is None:
            return self._chart(problem.model, path.plain)
        pull = jnp.where(path.h > 0, _PULL / path.h, 0)
        return self._chart(piece_of(problem.model, regime, pull), path.plain)

    def stepping_chart(self, problem: InitialValueProblem, path: SolverState) -> Chart:
        """`chart` without that attraction, which no step could follow within its tolerance."""
        return self._chart(piece_of(problem.model, regime_of(path.watch)), path.plain)

    def enter(self, problem: InitialValueProblem, x: Array) -> tuple[Coordinates, Array]:
        """The coordinates of a state, and which of them are plain."""
        if self.linear:
            return CellChart(problem.model).entered(x, problem.all_plain)
        return enter(
            problem.model, x, problem.all_plain, root=self.root, all_curved=self._all_curved
        )

    def weights(self, problem: InitialValueProblem, path: SolverState, *others: Array) -> Array:
        """The weights of the error norm here, or over a step from here to another point."""
        chart = self.chart(problem, path)
        return control.weights(chart, problem, path.sealed, path.reach, path.u, *others)

    def velocity(self, problem: InitialValueProblem, path: SolverState) -> Velocity:
        """du/dt from here until the next event or switch."""
        chart = self.stepping_chart(problem, path)
        if path.watch is None:
            return chart.velocity
        return lambda t, u: chart.velocity(path.watch.before_schedule(t), u)

    def straightened(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        """The same point with logarithms for the types that have filled, and `reach` up to date."""
        if self.linear:
            return path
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

    # Starting and stepping.

    def start(self, problem: InitialValueProblem, t0: Array | None = None) -> SolverState:
        """The state at `t0`, by default zero. The reviews must run before the first step."""
        u, plain = self.enter(problem, problem.x0)
        zero, model = jnp.zeros((), u.dtype), problem.model
        t = zero if t0 is None else t0
        watch = _event_location.begin(model, t, problem.x0, self.surfaces)
        chart = self._chart(piece_of(model, regime_of(watch)), plain)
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
            watch=watch,
            spectrum=Spectrum(zero, zero) if isinstance(self.stepper, Stabilised) else None,
        )

    def step(
        self,
        problem: InitialValueProblem,
        path: SolverState,
        stop: Array | None,
        *,
        aim: Array | None = None,
        rtol: Callable[[Array], Array] | None = None,
    ) -> SolverState:
        """Try a step that does not pass the time `stop`. A rejected one leaves `t` and `u` alone.

        `aim` is a shorter step to take instead, of either sign. `rtol` gives the tolerance from
        the step's largest relative change.
        """
        if is_discrete(problem.model):
            return _generations.step(self.chart(problem, path), problem, path)
        tried = self.trial(problem, path, stop, aim=aim, rtol=rtol)
        return self.judged(problem, path, tried, aimed=aim is not None, rtol=rtol)

    def trial(
        self,
        problem: InitialValueProblem,
        path: SolverState,
        stop: Array | None,
        *,
        aim: Array | None = None,
        rtol: Callable[[Array], Array] | None = None,
    ) -> Trial:
        """The first half of `step`: take it."""
        chart, (h, end) = self.chart(problem, path), _next_interval(path, stop, aim)
        stages = {} if path.spectrum is None else {"radius": path.spectrum.radius}

        def accuracy() -> Accuracy:
            weight = self.weights(problem, path)
            return Accuracy(_tolerance(problem, rtol, h * path.f, weight), weight)

        def by(velocity: Velocity) -> Step:
            return self.stepper.step(velocity, path.t, path.u, path.f, h, accuracy, **stages)

        if stages and isinstance(chart, CellChart) and path.watch is None and not self.timed:
            return Trial(h, end, chart.by_cheapest_velocity(by))
        return Trial(h, end, by(self.velocity(problem, path)))

    def judged(
        self,
        problem: InitialValueProblem,
        path: SolverState,
        tried: Trial,
        *,
        aimed: bool,
        rtol: Callable[[Array], Array] | None = None,
        also: Array | None = None,
    ) -> SolverState:
        """The second half of `step`: keep it or not, and choose the next.

        `aimed` says that steps are often cut short. `also` is another relative error of each
        coordinate, which must meet the tolerance too.
        """
        chart, watch = self.chart(problem, path), path.watch
        h, end, (u, f, error) = tried
        weight = self.weights(problem, path, u)
        allowed = _tolerance(problem, rtol, u - path.u, weight)
        weight = control.eased_for_filling(chart, weight, path.plain, t=end, f=f, rtol=allowed)
        if self.endless or self.deep:
            weight = control.eased_for_depth(weight, path.u, u)
        # In other runs a step is cut short once or twice, which is not worth a test at every step.
        often_cut = aimed or watch is not None or self.timed
        kept, following = control.accept_and_resize(
            error * weight if also is None else jnp.maximum(jnp.abs(error * weight), also),
            allowed,
            self.stepper.error_order,
            h=jnp.abs(h),
            planned=path.h,
            cut_short=jnp.abs(h) < path.h if often_cut else None,
            # Their estimates hold `f`, and so are not finite unless that is.
            finite=None
            if isinstance(self.stepper, Explicit | Stabilised)
            else jnp.isfinite(f).all(),
        )

        # An event may reject it too.
        if watch is not None:
            watch, kept, following = _event_location.observe(
                problem.model,
                watch,
                t=path.t,
                end=end,
                x=_event_location.watched_state(watch, chart, u, path.plain),
                accurate=kept,
                planned=path.h,
                following=following,
            )

        t, u, f = choose(kept, (end, u, f), (path.t, path.u, path.f))
        status = path.status
        if not self.root:  # Roots are never plain.
            left = chart.pushed_past_edge(u, f)
            if watch is not None:  # An event or a switch at the edge may yet hold the state.
                left &= ~watch.interrupts
            status = jnp.where(left, Status.LEFT_SPACE, status)
        if (regime := regime_of(watch)) is not None:
            path = path._replace(stale=jnp.where(regime.choosing, 1, path.stale))
        if (spectrum := path.spectrum) is not None:
            following = _within_reach(following, spectrum.radius)
            due_at = jnp.where(kept, spectrum.due_at, 0)
            path = path._replace(spectrum=spectrum._replace(due_at=due_at))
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

    def _limited(self, problem: InitialValueProblem, h: Array) -> Array:
        ends = problem.t1 < jnp.inf
        default = jnp.where(ends, problem.t1 / control.LEAST_STEPS, _ENDLESS_LARGEST_STEP)
        largest = control.largest_step(problem.model, self.timed, default)
        return h if largest is None else jnp.minimum(h, largest).astype(h.dtype)

    # The reviews.

    def reviews(self, events: bool, discrete: bool = False) -> list[Review]:
        """What a loop must do between steps, in the order of the table at the top of this file.

        The audit is always the last, so that a caller with its own limits can leave it out.
        """

        def while_running(wanted: Callable[[SolverState], Array], act: Any) -> Review:
            return lambda problem, path: (path.status == RUNNING) & wanted(path), act

        fire = while_running(_event_is_due, self._fire)
        refresh = while_running(lambda path: path.stale > 0, self._refresh)
        hop = while_running(self._is_stuck, self._hop)
        audit = while_running(lambda path: path.steps >= path.audit_at, self._audit)
        if discrete:  # A map has no step size to tend.
            return [audit]
        gauge = while_running(lambda path: path.steps >= path.spectrum.due_at, self._gauge)
        gauges = [gauge] if isinstance(self.stepper, Stabilised) else []
        return [*([fire] if events else []), refresh, *gauges, hop, audit]

    def _fire(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        old = _jumps.Firing(**{name: getattr(path, name) for name in _jumps.Firing._fields})
        chart, enter = self.chart(problem, path), functools.partial(self.enter, problem)
        new, _ = _jumps.fire(problem.model, chart, enter, path.t, old)
        return path._replace(**new._asdict(), stale=1)

    def _refresh(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        if (regime := regime_of(path.watch)) is None:
            return self._with_velocity(problem, path)
        model, chart = problem.model, self.chart(problem, path)
        x = _event_location.watched_state(path.watch, chart, path.u, path.plain)
        # Unless a crossing made the velocity stale, something has moved the point.
        anew = conform(_event_location.moved(model, path.watch, path.t, x), path.watch)
        path = path._replace(watch=choose(regime.phase == Phase.FOLLOWING, anew, path.watch))
        watch, ready = path.watch, conform(self._with_velocity(problem, path), path)

        found = _switching.settle(model, regime, path.t, x, path.h, problem.rtol)
        choosing = path._replace(
            u=_switching.shifted(path.u, ready.f, found.shift),
            watch=watch._replace(regime=found.regime),
            status=jnp.where(found.regime.lost, Status.STEP_TOO_SMALL, path.status),
        )
        ready = ready._replace(watch=watch._replace(regime=watch.regime.following()))
        return choose(regime.choosing, choosing, ready)

    def _with_velocity(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        chart = self.chart(problem, path)
        f = self.velocity(problem, path)(path.t, path.u)
        span = jnp.where(problem.t1 < jnp.inf, problem.t1, _ENDLESS_SPAN)
        first = control.first_step(f * self.weights(problem, path), span)
        h = jnp.where(path.h > 0, path.h, self._limited(problem, first))
        h = jnp.maximum(h, 2 * control.smallest_step(path.t))  # Or it would be stuck at once.

        status = jnp.where(_failures.overflowing(chart, path.u), Status.DIVERGED, Status.NOT_FINITE)
        status = jnp.where(jnp.isfinite(f).all(), RUNNING, status)
        # Nothing feeds a state that has a per-capita rate. A slack has none.
        unfed = chart.exact_rates & (jnp.arange(chart.size) < chart.n)
        status = jnp.where(self._needs_logarithms(chart, path.u, unfed), NEEDS_LOGARITHMS, status)
        return path._replace(f=f, h=h, stale=0, status=status)

    def _gauge(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        chart = self.stepping_chart(problem, path)
        assert isinstance(chart, CellChart)
        radius = _GAUGE_MARGIN * chart.spectral_radius(path.t, path.u)
        spectrum = Spectrum(radius, path.steps + _GAUGE_EVERY * len(problem.model.states))
        return path._replace(h=_within_reach(path.h, radius), spectrum=spectrum)

    def _is_stuck(self, path: SolverState) -> Array:
        """Whether the step is too short to move time on, in a run where that matters."""
        short = path.h < control.smallest_step(path.t)
        return short & ~(path.u < -control.DEEP).any() if self.endless else short

    def _hop(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        """Cross a jump of the field in one Euler step too short to matter, or else give up."""
        chart, weight = self.chart(problem, path), self.weights(problem, path)
        h = control.HOP_LENGTH * control.smallest_step(path.t)
        u = path.u + h * path.f
        going = control.hop_is_harmless(chart, h * path.f * weight)
        going &= path.hops < control.MOST_HOPS
        status = _failures.why_stuck(chart, path.t, path.u, path.f, weight, path.reach)
        return path._replace(
            t=jnp.where(going, path.t + h, path.t),
            u=jnp.where(going, pick(chart.plain, jnp.maximum(u, 0), u), path.u),
            h=h,
            hops=path.hops + 1,
            stale=1,
            status=jnp.where(going, RUNNING, status),
        )

    def _audit(self, problem: InitialValueProblem, path: SolverState) -> SolverState:
        status, score = self.failure(problem, path), path.stiff
        can_hand_over = not (isinstance(self.stepper, Implicit) or is_discrete(problem.model))
        if self.hands_over and can_hand_over:
            # Near its end a stiff run is cheaper to finish than to start again.
            far = problem.t1 - path.t > STIFF_AUDITS * AUDIT_EVERY * path.h
            stiff = self.is_stiff(problem, path, _stiffness.STIFF_UNDER_WAY) & far
            stiff &= self._implicit_pays(problem, path)
            score = jnp.where(stiff, score + 1, jnp.maximum(score - _MILD_AUDIT, 0))
            status = jnp.where((status == RUNNING) & (score >= STIFF_AUDITS), STIFF, status)
        spent = (status == RUNNING) & (path.steps >= problem.max_steps) & (path.t < problem.t1)
        # An audit falls on `max_steps` itself, so that a step need not count towards it.
        last = jnp.where(path.steps < problem.max_steps, problem.max_steps, jnp.inf)
        return self.straightened(problem, path)._replace(
            audit_at=jnp.minimum(path.steps + AUDIT_EVERY, last),
            stiff=score,
            hops=0,
            status=jnp.where(spent, Status.MAX_STEPS, status),
        )

    # The tests of a state.

    def is_stiff(
        self,
        problem: InitialValueProblem,
        path: SolverState,
        threshold: float = _stiffness.STIFF_WHEN_SPENT,
    ) -> Array:
        """Whether stability, and not accuracy, limits the step here."""
        if path.spectrum is not None:
            return path.h * path.spectrum.radius > STIFF_REACH
        chart, weight = self.stepping_chart(problem, path), self.weights(problem, path)
        return _stiffness.is_stiff(
            chart,
            path.t,
            path.u,
            path.f,
            h=path.h,
            error=path.error,
            weight=weight,
            threshold=threshold,
        )

    def _implicit_pays(self, problem: InitialValueProblem, path: SolverState) -> Array | bool:
        if len(path.u) <= FEW_STATES:  # It would say yes, and its arguments would cost a trace.
            return True
        # A run that ends when some test says so is taken to be half way.
        open_ended = self.endless | (problem.t1 == jnp.inf)
        needed = jnp.where(open_ended, path.steps, (problem.t1 - path.t) / path.h)
        outlook = _stiffness.Outlook(path.h, needed, problem.max_steps - path.steps)
        if path.spectrum is not None:
            outlook = outlook._replace(work=work_of(degree_for(path.h * path.spectrum.radius)))
        chart, rates = self.stepping_chart(problem, path), path.f * self.weights(problem, path)
        return _stiffness.implicit_pays(
            chart, path.t, path.u, rates, outlook, reach=path.reach, rtol=problem.rtol
        )

    def _needs_logarithms(self, chart: Chart, u: Coordinates, zero_is_fine: Array) -> Array:
        """Whether a root nears underflow, or is at a zero from which it could never fill."""
        small = chart.bounded & (u < limits(u).tiny ** 0.5)
        needs = (small & ~((u == 0) & zero_is_fine)).any()
        return needs | chart.outgrows_roots(u) if self.root else jnp.array(False)

    def failure(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """`RUNNING`, or what is wrong with the state.

        A curved coordinate goes on where its state overflows, so no step would notice that.
        """
        chart = self.chart(problem, path)
        held = (jnp.abs(chart.values(path.u)) < limits(path.u).huge).all()
        status = jnp.where(held, RUNNING, Status.DIVERGED)
        underflowing = self._needs_logarithms(chart, path.u, path.plain)
        return jnp.where(underflowing, NEEDS_LOGARITHMS, status)

    def final_status(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """The status of a path that has ended, or `RUNNING` if nothing went wrong."""
        return jnp.where(path.status == RUNNING, self.failure(problem, path), path.status)


def _tolerance(problem: InitialValueProblem, rtol: Any, change: Array, weight: Array) -> Array:
    return problem.rtol if rtol is None else rtol(jnp.max(jnp.abs(change) * weight))


def _within_reach(h: Array, radius: Array) -> Array:
    """A step no longer than the most stages can keep stable."""
    return jnp.minimum(h, reach(MOST_DEGREE) / radius)


def _event_is_due(path: SolverState) -> Array:
    """A switch that falls with an event is crossed first."""
    due, regime = path.watch.due.any(), path.watch.regime
    return due if regime is None else due & (regime.phase == Phase.FOLLOWING)


def _next_interval(path: SolverState, stop: Array | None, aim: Array | None) -> tuple[Array, Array]:
    """The length of the next step, and its end, which is `stop` exactly if it gets there."""
    if path.watch is not None:
        stop = path.watch.stop if stop is None else jnp.minimum(stop, path.watch.stop)
    h = path.h if aim is None else jnp.clip(aim, -path.h, path.h)
    end = path.t + h
    if stop is None:
        return h, end
    lands = end >= stop
    return jnp.where(lands, stop - path.t, h), jnp.where(lands, stop, end)


def of_problem(reviews: list[Review]) -> list[Review]:
    """Reviews of a problem as reviews of a point that holds one as `problem`."""

    def lift(function: Any) -> Any:
        return lambda point, state: function(point.problem, state)

    return [(lift(wanted), lift(act)) for wanted, act in reviews]


def lifted(reviews: list[Review]) -> list[Review]:
    """Reviews of a `SolverState` as reviews of a state that holds one as `path`."""

    def lift(wanted: Any, act: Any) -> Review:
        return (
            lambda problem, state: wanted(problem, state.path),
            lambda problem, state: state._replace(path=act(problem, state.path)),
        )

    return [lift(wanted, act) for wanted, act in reviews]
