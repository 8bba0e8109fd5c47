"""The state machine that follows one run until a test says where it ends up.

    SEARCHING --the returns repeat--> CLOSED --moved off the orbit--> PERTURBED
        ^                                                                 |
        +-------- back on the run, and strict from now on -- REJECTED <---+

- SEARCHING ends in EQUILIBRIUM, HETEROCLINIC, IRREGULAR or DIVERGED.
- CLOSED ends in CYCLE if the orbit has events, and in EQUILIBRIUM if it is a point under forcing.
  It goes back to SEARCHING if the orbit needs more time or the strict tolerance.
- PERTURBED ends in CYCLE or NEUTRAL.
- In the plane, SEARCHING and PERTURBED may leap along a `_spiral`. The first is LEAPT for the lap
  that follows. If that lap does not bear the leap out, either is REJECTED, but not made strict.

`step` only integrates, and notes crossings of the section. All else is in `reviews`, the table of
transitions, and costs nothing on the steps that need none. Two smaller machines run inside this
one: `_section.Crossing`, and `_equilibrium_test.RestPhase`, which runs to its end between two
steps. `docs/attractors.md` draws all three.

The few runs that need more than this are followed by the subclass in `_second_look`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors import _attraction_test as attraction
from jaxgame.analysis.attractors import _closure_test as closure
from jaxgame.analysis.attractors import _community_test as community
from jaxgame.analysis.attractors import _drift, _spiral, _ties
from jaxgame.analysis.attractors import _equilibrium_test as equilibrium
from jaxgame.analysis.attractors import _escape_test as escape
from jaxgame.analysis.attractors import _heteroclinic_test as heteroclinic
from jaxgame.analysis.attractors import _irregular_test as irregular
from jaxgame.analysis.attractors import _section as sections
from jaxgame.analysis.attractors._classification import (
    Check,
    Classification,
    Jumps,
    Phase,
    WindowStart,
    better_section,
    ended_if,
    has_landed,
    is_free,
    is_running,
    made_strict,
    section_serves,
    without_returns,
)
from jaxgame.analysis.attractors._equilibrium_test import RestPhase
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import (
    FALLEN,
    TINY,
    Box,
    Flag,
    Metric,
    Number,
    Vector,
    absent,
    tolerance_for_motion,
    units,
)
from jaxgame.analysis.attractors._section import Crossing, Section
from jaxgame.analysis.attractors._verdict import Remarks, Verdict, is_planar
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._regime import with_all_slots
from jaxgame.dynamics._step_control import RUNNING, STIFF, InitialValueProblem
from jaxgame.dynamics._steppers import Implicit
from jaxgame.lanes._loop import choose
from jaxgame.models._switches import has_jumps

# Runs are checked, and end, only at multiples of this many steps. The lanes of a vector then keep
# in time, and one review serves them all.
CHECK_STRIDE = 16
# The first check for rest, and the end of the first window, come after this many steps.
FIRST_CHECK = 32
# The next check comes once the steps, or the time, have grown by these factors. So checks are a
# small part of a long run, and a run that has come to rest goes on for at most a fifth longer.
CHECK_STEP_FACTOR, CHECK_TIME_FACTOR = 1.2, 4
# With up to this many coordinates, a try of Newton's method costs less than a step.
CHEAP_CHECKS = 4
# If the returns stall, `rtol` is divided by this, down to the least that float64 can meet.
STALLED_RTOL_DIVISOR, LEAST_RTOL = 30, 1e-13
# A real state whose whole range on a cycle is below this part of its scale is at zero.
AT_ZERO_ON_CYCLE = 1e-4
# A step that changes a state by more than this many units shows that the run is not at rest.
MOTION = 1e-6
# Pulses may be far apart. So a run that time or events drive is at rest only once it has been still
# for as long as it moved before.
STILL_FACTOR = 2
# The position of an absent type: log(TINY).
_ABSENT_POSITION = -690.0


Problem = InitialValueProblem


@dataclasses.dataclass(frozen=True)
class Classifier:
    """The loop of one point. It gives a `Verdict`, which holds if the status is OK."""

    integrator: Integrator
    forcing: Forcing

    @property
    def reviews(self) -> list[Review]:
        """The transitions, as (when, then). After each step the first that applies is made, and
        again until none does."""
        at_rest: list[Review] = [
            (_rest_is(RestPhase.SQUARING), self._square),
            (_rest_is(RestPhase.NEWTON), self._newton),
            (_rest_is(RestPhase.FLOW), self._flow),
            (_rest_is(RestPhase.PASSED), self._come_to_rest),
        ]
        return [
            *(at_rest if self.forcing.can_rest else []),
            *lifted(self.forcing.reviews(self.integrator)),
            (self._perturbation_has_failed, self._resume_search),
            (self._has_closed, self._perturb),
            (self._has_returned, self._take_return),
            (self._check_is_due, self._check_for_rest),
            (self._proof_is_due, self._try_proof),
            (self._window_has_ended, self._end_window),
            (self._leap_is_due, self._leap),
        ]

    def start(self, problem: Problem) -> Classification:
        """A run that starts with ties ends at once, since this loop would not hold them."""
        run = self._begun(problem)
        if isinstance(self.integrator.stepper, Implicit):  # The explicit method has looked.
            return run
        _, tied = self._ties_at_start(problem, run.path)
        status = jnp.where(tied, _ties.TIED, run.path.status)
        return run._replace(path=run.path._replace(status=status))

    def _ties_at_start(self, problem: Problem, path: SolverState) -> tuple[_ties.Ties, Flag]:
        driven = self.integrator.timed or path.watch is not None
        return _ties.find(self.integrator.chart(problem, path), path, driven)

    def _begun(self, problem: Problem) -> Classification:
        path = self.integrator.start(problem)
        chart = self.integrator.chart(problem, path)
        may_slide = regime_of(path.watch) is not None
        planar = is_planar(chart, self.forcing)
        may_drift = chart.size > 1 and not planar
        # A switch may put a jump in the return map, over which a leap could pass unawares.
        may_spiral = planar and chart.size - len(chart.simplices) == 2 and not may_slide
        provable = not (self.integrator.timed or self.forcing.periodic) and path.watch is None
        provable = provable and community.applies(chart)
        u, zero = self._coordinates(problem, path), jnp.zeros(())
        return Classification(
            path=path,
            phase=jnp.array(Phase.SEARCHING),
            strict=jnp.array(False),
            rtol=problem.rtol,
            verdict=Verdict.undecided(u, _piece(problem, path)),
            # Once a run sticks on a switch its steps grow without limit, so checks begin at once.
            next_check=Check(steps=zero + FIRST_CHECK, t=zero if may_slide else zero + jnp.inf),
            rest=equilibrium.EquilibriumTest.idle(u),
            section=Section.at(axis=jnp.zeros(len(u), bool), level=zero),
            next_strobe=self.forcing.next_strobe(problem.model, zero),
            lap=Box.at(u),
            far_point=u,
            returns=zero,
            jumps=Jumps(at_return=zero, at_reference=zero),
            reference=closure.Reference.unset(u),
            candidate=closure.Candidate.unset(u),
            perturbation=attraction.Perturbation.begun(path, zero),
            last_lap=heteroclinic.LastLap.unset(u),
            window_start=WindowStart(t=zero, u=path.u, plain=path.plain),
            window_end=zero + FIRST_CHECK,
            window=irregular.Window.empty(u, planar),
            previous_window=irregular.Window.empty(u, planar),
            moved_at=zero if self._is_driven else None,
            next_proof=_next_stride(zero + community.first_try(chart)) if provable else None,
            spiral=_spiral.Spiral.unset(u) if may_spiral else None,
            trend=_drift.Trend.empty(u) if may_drift else None,
            ties=None,
            drift=None,
            closes_after=None,
        )

    def step(self, problem: Problem, run: Classification) -> Classification:
        old, section = run.path, run.section
        tolerance = tolerance_for_motion(run.rtol)
        if self.forcing.stroboscopic:
            path = self.integrator.step(problem, old, run.next_strobe, rtol=tolerance)
            far_point = jnp.where(path.t > old.t, old.u, run.far_point)  # The one before.
        else:
            landing = section.phase == Crossing.LANDING
            aim = jnp.where(landing, -section.time_past(old.u, old.f), old.h)
            path = self.integrator.step(problem, old, None, aim=aim, rtol=tolerance)
            # This ends as the point at which the run crossed downward, across the orbit.
            far_point = jnp.where(section.phase == Crossing.LEAVING, path.u, run.far_point)
            section = sections.after_step(section, path.u, path.f)
        # A run that has ended steps on to the next stride, and must keep its status.
        path = path._replace(status=jnp.where(is_running(run), path.status, old.status))
        lap = run.lap.joined(Box.at(self._coordinates(problem, path)))
        if run.moved_at is not None:
            moved = _has_moved(self.integrator.chart(problem, old), old, path)
            run = run._replace(moved_at=jnp.where(moved, path.t, run.moved_at))
        return run._replace(path=path, section=section, lap=lap, far_point=far_point)

    def done(self, problem: Problem, run: Classification) -> Flag:
        return ~is_running(run) & (_next_stride(run.path.steps) == run.path.steps)

    def finish(self, problem: Problem, run: Classification) -> dict[str, Any]:
        path, chart = run.path, self.integrator.chart(problem, run.path)
        if self.forcing.can_rest:  # Only such a run passes with no step of Newton's method.
            at_start = run.rest.iteration == 0
        else:
            start = chart.normalised(self.integrator.enter(problem, problem.x0)[0])
            at_start = equilibrium.is_at(chart, path._replace(u=run.verdict.u), start)
        unmoved = (run.verdict.outcome == Outcome.EQUILIBRIUM) & at_start
        remarks = Remarks(unmoved=unmoved, confined=unmoved | absent(chart, path).any())
        if not is_planar(chart, self.forcing):
            metric = Metric.of(chart, path, problem.x0)
            remarks = remarks._replace(
                strict=run.strict,
                may_drift=_drift.may_drift(
                    run.reference, run.candidate, metric, self.forcing.stroboscopic
                ),
                banded=~irregular.fills_a_curve(run.previous_window.bins),
                trend=None if run.trend is None else run.trend.sums,
                across_ties=jnp.zeros_like(path.u),
            )
        status = path.status
        if self.forcing.can_rest and chart.bounded.any():
            at_rest = (run.verdict.outcome == Outcome.EQUILIBRIUM) & ~unmoved
            paused = at_rest & equilibrium.will_return(chart, path, run.rest)
            status = jnp.where(paused, Status.NOT_CONVERGED, status)
        if run.spiral is not None:  # A run that was seen to spiral has only grown too slow to see.
            too_slow = run.spiral.has_leapt & (run.verdict.outcome == Outcome.NEUTRAL)
            status = jnp.where(too_slow, Status.MAX_STEPS, status)
        return {"verdict": run.verdict, "remarks": remarks, "status": status}

    # Now and then while SEARCHING: has the run diverged, or come to rest?

    def _check_is_due(self, problem: Problem, run: Classification) -> Flag:
        due = (run.path.steps >= run.next_check.steps) | (run.path.t > run.next_check.t)
        return is_free(run) & due

    def _check_for_rest(self, problem: Problem, run: Classification) -> Classification:
        """SEARCHING to DIVERGED; or begin the equilibrium test."""
        path = equilibrium.on_its_surfaces(self.integrator, problem, run.path)
        path, chart = self._normalised(problem, path)
        start, _ = self.integrator.enter(problem, problem.x0)
        status = jnp.where(path.t > escape.LATEST_TIME, Status.NOT_CONVERGED, RUNNING)
        status = jnp.where(escape.has_diverged(chart, path.u, start), Status.DIVERGED, status)
        steps = CHECK_STEP_FACTOR * path.steps + 1
        if chart.size <= CHEAP_CHECKS:  # The stride before that count, and not the one after.
            steps = jnp.maximum(steps - CHECK_STRIDE, path.steps + 1)
        next_check = Check(steps=_next_stride(steps), t=CHECK_TIME_FACTOR * path.t)
        run = run._replace(path=path._replace(status=status), next_check=next_check)
        if not self.forcing.can_rest:
            return run
        # A reset may have put the run back on its start, or a switch have cut its steps short.
        may_move = self.forcing.events and self.forcing.jumps(problem.model, path) > 0
        if regime_of(path.watch) is not None:
            may_move |= path.steps < FIRST_CHECK
        rest = equilibrium.begin(chart, path, run.rest, chart.normalised(start), may_move)
        allowed = (status == RUNNING) & self.forcing.has_settled(problem.model, path.t)
        if run.moved_at is not None:
            allowed &= path.t >= STILL_FACTOR * run.moved_at
        return run._replace(
            rest=rest._replace(phase=jnp.where(allowed, rest.phase, RestPhase.IDLE))
        )

    def _proof_is_due(self, problem: Problem, run: Classification) -> Flag:
        if run.next_proof is None:
            return jnp.array(False)
        return is_free(run) & (run.path.steps >= run.next_proof)

    def _try_proof(self, problem: Problem, run: Classification) -> Classification:
        """Pass the equilibrium test at once, if a large community is sure to come to rest."""
        if run.next_proof is None:
            return run
        rest = community.attempt(self.integrator.chart(problem, run.path), run.path, run.rest)
        later = _next_stride(community.RETRY_FACTOR * run.path.steps)
        return run._replace(rest=rest, next_proof=later)

    def _newton(self, problem: Problem, run: Classification) -> Classification:
        chart = self.integrator.chart(problem, run.path)
        within = None if run.ties is None else run.ties.projection
        # A spiral may cross a switch on its way, even if both it and its focus lie on one side.
        must_stop = self._is_driven or has_jumps(problem.model)
        rest = equilibrium.newton(chart, run.path, run.rest, must_stop, within)
        return run._replace(rest=rest)

    def _flow(self, problem: Problem, run: Classification) -> Classification:
        return run._replace(rest=equilibrium.flow(run.rest, self.forcing.discrete))

    def _square(self, problem: Problem, run: Classification) -> Classification:
        return run._replace(rest=equilibrium.square(run.rest))

    def _come_to_rest(self, problem: Problem, run: Classification) -> Classification:
        """SEARCHING to EQUILIBRIUM, unless an event lies on the way there."""
        path, rest = run.path, run.rest
        chart = self.integrator.chart(problem, path)
        return ended_if(
            self.forcing.no_event_between(problem.model, path, chart.state(rest.u)),
            run._replace(rest=rest._replace(phase=jnp.array(RestPhase.IDLE))),
            outcome=Outcome.EQUILIBRIUM,
            t=path.t,
            u=rest.u,
            plain=path.plain,
            lost=equilibrium.lost_states(chart, path, rest),
            piece=_piece(problem, path),
        )

    # At each return.

    def _has_returned(self, problem: Problem, run: Classification) -> Flag:
        if self.forcing.stroboscopic:
            return is_running(run) & (run.path.t >= run.next_strobe)
        returned = has_landed(run) | sections.has_missed(run.section)
        if self.forcing.events:  # A jump counts as a return, since it may leap over any section.
            returned |= self.forcing.jumps(problem.model, run.path) > run.jumps.at_return
        return is_running(run) & returned

    def _take_return(self, problem: Problem, run: Classification) -> Classification:
        """Start the next lap, and give the return to the tests of the present phase."""
        path, chart = self._normalised(problem, run.path)
        metric = Metric.of(chart, path, problem.x0)
        jumps = self.forcing.jumps(problem.model, path)
        t, u = path.t, self._coordinates(problem, path)
        lap = metric.positions(run.lap.joined(Box.at(u)))
        missed = jnp.array(False)
        if not self.forcing.stroboscopic:
            crossed = jumps == run.jumps.at_return
            landed, missed = crossed & has_landed(run), crossed & ~has_landed(run)
            past = jnp.where(landed, run.section.time_past(path.u, path.f), 0)
            t, u = t - past, u - past * jnp.where(chart.plain, 0, path.f)
        latest = closure.Return(t=t, point=metric.position(u), lap=lap)
        unusable = missed | ~self.forcing.has_settled(problem.model, t)

        run = self._new_lap(problem, run, path)._replace(jumps=run.jumps._replace(at_return=jumps))
        if run.spiral is not None:
            run = self._follow_spiral(problem, run, latest, metric, missed)
            unusable |= run.phase == Phase.REJECTED
        searching = choose(
            unusable, without_returns(run), self._search(problem, run, latest, metric)
        )
        perturbed = self._judge_perturbation(problem, run, latest)
        return choose(run.phase == Phase.PERTURBED, perturbed, searching)

    def _search(
        self, problem: Problem, run: Classification, latest: closure.Return, metric: Metric
    ) -> Classification:
        """SEARCHING to CLOSED or to HETEROCLINIC."""
        returns = run.returns + 1
        found = closure.compare(
            run.reference,
            latest,
            metric,
            tolerance=closure.closure_tolerance(problem.rtol, run.strict),
            returns=returns,
            stroboscopic=self.forcing.stroboscopic,
        )
        closed = found.closed
        if self.forcing.can_rest:  # A point is left to the equilibrium test, which asks for more.
            closed &= ~closure.is_point(found.candidate, metric)
        if run.spiral is not None:
            closed &= run.spiral.due == 0
        if run.closes_after is not None:
            closed &= latest.t >= run.closes_after
        last_lap, is_heteroclinic = heteroclinic.follow(run.last_lap, latest, metric)
        tighter = jnp.maximum(problem.rtol / STALLED_RTOL_DIVISOR, LEAST_RTOL)
        at_reference = run.jumps.at_reference
        if self.forcing.events:  # A closed orbit keeps the count from its start, for `_perturb`.
            renewed = (found.reference.age == 0) & ~closed
            at_reference = jnp.where(renewed, run.jumps.at_return, at_reference)
        run = run._replace(
            phase=jnp.where(closed, Phase.CLOSED, Phase.SEARCHING),
            rtol=jnp.where(found.stalled, jnp.minimum(run.rtol, tighter), run.rtol),
            returns=returns,
            jumps=run.jumps._replace(at_reference=at_reference),
            reference=found.reference,
            candidate=found.candidate,
            last_lap=last_lap,
            window=irregular.with_return(run.window, run.previous_window, latest, metric),
            trend=None if run.trend is None else run.trend.with_return(latest, metric),
        )
        if self.forcing.stroboscopic:  # Laps by the clock cannot slow.
            return run
        return ended_if(
            is_heteroclinic,
            run,
            outcome=Outcome.HETEROCLINIC,
            t=latest.t,
            u=run.path.u,
            plain=run.path.plain,
            lost=last_lap.fading,
            box=latest.lap,
        )

    # Along a slow spiral in the plane, whether the run's own or the perturbed one's.

    def _follow_spiral(
        self,
        problem: Problem,
        run: Classification,
        latest: closure.Return,
        metric: Metric,
        missed: Flag,
    ) -> Classification:
        """Charge the last leap its steps, and plan the next; or to REJECTED, if it has failed."""
        assert run.spiral is not None
        path, last = run.path, run.spiral
        charge = _next_stride(_spiral.CHARGE * last.on_trial * last.lap_steps)
        spiral = _spiral.follow(
            last._replace(steps=last.steps + charge),
            latest._replace(point=jnp.where(missed, jnp.nan, latest.point)),
            metric,
            scales=run.candidate.scales,
            tolerance=closure.closure_tolerance(problem.rtol, run.strict),
            steps=path.steps + charge,
            max_steps=problem.max_steps,
        )
        failed = spiral.on_trial > 0
        audit_at = jnp.minimum(path.audit_at + charge, problem.max_steps)
        return run._replace(
            path=choose(failed, path, path._replace(steps=spiral.steps, audit_at=audit_at)),
            phase=jnp.where(failed, Phase.REJECTED, run.phase),
            spiral=spiral,
        )

    def _leap_is_due(self, problem: Problem, run: Classification) -> Flag:
        return jnp.array(False) if run.spiral is None else is_running(run) & (run.spiral.due > 0)

    def _leap(self, problem: Problem, run: Classification) -> Classification:
        """SEARCHING to LEAPT, or PERTURBED onward, from a return. Or first, centre the section."""
        if (spiral := run.spiral) is None:
            return run
        path, orbit, perturbed = run.path, run.candidate.box, run.phase == Phase.PERTURBED
        chart = self.integrator.chart(problem, path)
        metric = Metric.of(chart, path, problem.x0)
        leap = _drift.Leap(jnp.array(True), spiral.due, spiral.period, spiral.change)
        on_section = jnp.where(chart.plain, path.u, metric.coordinates(spiral.point))
        u = chart.normalised(_drift.leapt(chart, on_section, leap, metric))
        t = spiral.t + spiral.due * spiral.period
        leapt = self._new_lap(problem, run, path._replace(t=t, u=u, stale=1))
        point = metric.position(self._coordinates(problem, leapt.path))
        deadline = path.steps + _spiral.TRIAL_LAPS * spiral.lap_steps
        trial = attraction.Perturbation.begun(path, t)._replace(deadline=deadline)
        leapt = leapt._replace(
            phase=jnp.where(perturbed, Phase.PERTURBED, Phase.LEAPT),
            perturbation=choose(perturbed, run.perturbation._replace(t=t, point=point), trial),
            reference=closure.Reference.unset(point)._replace(t=t, lifetime=jnp.ones(())),
            last_lap=heteroclinic.LastLap.unset(point),
            spiral=spiral.leapt_to(t, point),
        )
        section = sections.centred(run.section.axis, orbit, metric)
        serves = perturbed | sections.is_central(run.section, orbit, metric, _spiral.CENTRAL)
        return choose(serves, leapt, without_returns(run)._replace(section=section))

    # Once the orbit has closed: does it attract?

    def _has_closed(self, problem: Problem, run: Classification) -> Flag:
        return is_running(run) & (run.phase == Phase.CLOSED)

    def _perturb(self, problem: Problem, run: Classification) -> Classification:
        """CLOSED to PERTURBED; or, for an orbit that cannot be perturbed, to a verdict or back."""
        path, orbit = run.path, run.candidate
        chart = self.integrator.chart(problem, path)
        metric = Metric.of(chart, path, problem.x0)
        final = attraction.keeps_fading(chart, path, orbit, metric)
        # A point has no chord to move along. Beside an event, a move might skip it or set it off;
        # so an orbit with jumps must close a second time instead, under the strict tolerance.
        # Both are left to their multipliers.
        is_point = np.False_ if self.forcing.can_rest else closure.is_point(orbit, metric)
        jumped: Any = np.False_
        if self.forcing.events:
            jumped = run.jumps.at_return > run.jumps.at_reference
        perturbs = final & ~(is_point | jumped)

        beside = attraction.perturbed(
            chart,
            path,
            orbit,
            metric,
            towards=run.far_point,
            section=None if self.forcing.stroboscopic else run.section,
            size=attraction.perturbation_size(run.strict),
        )
        run = run._replace(
            path=path._replace(u=jnp.where(perturbs, beside, path.u), stale=1),
            phase=jnp.where(perturbs, Phase.PERTURBED, Phase.SEARCHING),
            jumps=run.jumps._replace(at_reference=run.jumps.at_return),
            perturbation=attraction.Perturbation.begun(path, orbit.t),
            spiral=None if run.spiral is None else run.spiral.restarted(),
        )
        if self.forcing.can_rest and not self.forcing.events:
            return run
        accepted = final & (is_point | (jumped & run.strict))
        run = choose(final & jumped, made_strict(run), run)
        outcome = jnp.where(is_point, Outcome.EQUILIBRIUM, Outcome.CYCLE)
        return self._ended_on_orbit_if(accepted, problem, run, outcome)

    def _judge_perturbation(
        self, problem: Problem, run: Classification, latest: closure.Return
    ) -> Classification:
        """PERTURBED to CYCLE, to NEUTRAL or to REJECTED."""
        perturbation, response = attraction.respond(
            run.perturbation,
            latest,
            run.candidate,
            tolerance=closure.closure_tolerance(problem.rtol, run.strict),
            strict=run.strict,
        )
        phase = jnp.where(response.rejected, Phase.REJECTED, Phase.PERTURBED)
        run = run._replace(phase=phase, perturbation=perturbation)
        ends = response.attracted | response.neutral
        if self.forcing.discrete:  # A window in chaos may have a basin narrower than either δ.
            ends |= response.rejected & run.strict  # The multipliers will tell.
        outcome = jnp.where(response.neutral & ~response.attracted, Outcome.NEUTRAL, Outcome.CYCLE)
        return self._ended_on_orbit_if(ends, problem, run, outcome)

    def _perturbation_has_failed(self, problem: Problem, run: Classification) -> Flag:
        """A run that was moved and fails, as by diverging, says nothing against the run itself."""
        status = run.path.status
        stands = (status == Status.OK) | (status == Status.MAX_STEPS) | (status == STIFF)
        gone = ~is_running(run) | (run.path.steps > run.perturbation.deadline)
        moved = (run.phase == Phase.PERTURBED) | (run.phase == Phase.LEAPT)
        return ~stands & ((run.phase == Phase.REJECTED) | (moved & gone))

    def _resume_search(self, problem: Problem, run: Classification) -> Classification:
        """REJECTED, or a failed PERTURBED or LEAPT, to SEARCHING. Spent steps stay spent."""
        path = run.perturbation.origin._replace(steps=run.path.steps, audit_at=run.path.audit_at)
        jumps = self.forcing.jumps(problem.model, path)
        run = without_returns(self._new_lap(problem, run, path))
        if run.spiral is None:
            run = made_strict(run)
        else:  # A leap that has failed casts no doubt on an orbit.
            barred = run._replace(spiral=run.spiral.given_up())
            run = choose(run.spiral.on_trial > 0, barred, made_strict(run))
        return run._replace(
            phase=jnp.array(Phase.SEARCHING), jumps=Jumps(at_return=jumps, at_reference=jumps)
        )

    def _ended_on_orbit_if(
        self, condition: Flag, problem: Problem, run: Classification, outcome: Array
    ) -> Classification:
        """The verdict on the closed orbit, which starts where the run was before it was moved."""
        origin, orbit = run.perturbation.origin, run.candidate
        metric = Metric.of(self.integrator.chart(problem, origin), origin, problem.x0)
        at_zero = ~metric.logarithmic & (orbit.box.magnitude <= AT_ZERO_ON_CYCLE * orbit.scales)
        return ended_if(
            condition,
            run,
            outcome=outcome,
            t=origin.t,
            u=origin.u,
            plain=origin.plain,
            duration=orbit.period,
            lost=orbit.fading | at_zero,
            box=orbit.box,
            end=metric.position(self._coordinates(problem, origin)),
            scales=orbit.scales,
            section_axis=False if self.forcing.events else run.section.axis,
        )

    # Each time that the steps have doubled while SEARCHING.

    def _window_has_ended(self, problem: Problem, run: Classification) -> Flag:
        return is_free(run) & (run.path.steps >= run.window_end)

    def _end_window(self, problem: Problem, run: Classification) -> Classification:
        """SEARCHING to IRREGULAR, or to extinction. Or else the next window, on a good section."""
        path, chart = self._normalised(problem, run.path)
        metric = Metric.of(chart, path, problem.x0)
        orbit = run.window.orbit.joined(metric.positions(run.lap))  # With the unfinished lap.
        ended = run._replace(path=path, window=run.window._replace(orbit=orbit))
        run = self._judge_window(problem, ended, chart, metric)._replace(
            window_start=WindowStart(t=path.t, u=path.u, plain=path.plain),
            window_end=_next_stride(2 * path.steps),
            window=run.window.emptied(),
            previous_window=ended.window,
        )
        if run.trend is not None:  # A run that has ended keeps its last.
            fresh = _drift.Trend.empty(path.u)
            run = run._replace(trend=choose(is_running(run), fresh, run.trend))
        if self.forcing.stroboscopic:
            return run

        # Returns to one section cannot be compared with those to another.
        u = self._coordinates(problem, path)
        moved = without_returns(run)._replace(
            section=better_section(ended, u, chart, metric),
            lap=Box.at(u),
            far_point=path.u,
            previous_window=run.window.emptied(),
        )
        return choose(section_serves(ended, metric), run, moved)

    def _judge_window(
        self, problem: Problem, run: Classification, chart: Chart, metric: Metric
    ) -> Classification:
        path, start, window = run.path, run.window_start, run.window
        settled = self.forcing.has_settled(problem.model, start.t)
        if not is_planar(chart, self.forcing):
            found = irregular.compare(window, run.previous_window, metric)
            waited = irregular.has_waited(window, path.steps, problem.max_steps)
            run = ended_if(
                found.stationary & settled & waited,
                run,
                outcome=Outcome.IRREGULAR,
                t=start.t,
                u=start.u,
                plain=start.plain,
                duration=path.t - start.t,
                lost=found.fading,
                box=window.orbit,
                end=metric.position(self._coordinates(problem, path)),
                scales=found.scales,
                needs_sensitivity=~found.torus,
            )
        if self.forcing.events or not chart.abundance.all():  # An event might restock it.
            return run
        # The measure calls any outcome EXTINCT in which every abundance is lost. The rates of
        # decline are means over the window, since at any one time a type may be growing.
        return ended_if(
            settled & escape.has_vanished(chart, path, window.orbit, start.u),
            run,
            outcome=Outcome.EQUILIBRIUM,
            t=start.t,
            u=start.u,
            plain=start.plain,
            duration=path.t - start.t,
            lost=~start.plain,
        )

    # What several transitions need.

    @property
    def _is_driven(self) -> bool:
        """Whether time or an event may yet turn the run aside on its way to an equilibrium."""
        return self.forcing.can_rest and (self.forcing.aperiodic or self.forcing.events)

    def _coordinates(self, problem: Problem, path: SolverState) -> Vector:
        """`path.u`, with a logarithm also for the types that the integrator holds as they are.

        Those are absent, or about to be changed to logarithms, unless events keep emptying them.
        """
        empty = jnp.log(jnp.maximum(path.u, TINY)) if self.forcing.events else _ABSENT_POSITION
        return jnp.where(self.integrator.chart(problem, path).plain, empty, path.u)

    def _normalised(self, problem: Problem, path: SolverState) -> tuple[SolverState, Chart]:
        """The same state in the one form that can be compared with another."""
        path = self.integrator.straightened(problem, path)
        chart = self.integrator.chart(problem, path)
        return path._replace(u=chart.normalised(path.u)), chart

    def _new_lap(self, problem: Problem, run: Classification, path: SolverState) -> Classification:
        return run._replace(
            path=path,
            section=run.section.restarted(),
            next_strobe=self.forcing.next_strobe(problem.model, path.t),
            lap=Box.at(self._coordinates(problem, path)),
        )


def _piece(problem: Problem, path: SolverState) -> tuple[Array, Array] | None:
    regime = regime_of(path.watch)
    return None if regime is None else with_all_slots(problem.model, regime)


def _has_moved(chart: Chart, old: SolverState, new: SolverState) -> Flag:
    """Whether a step changed a state by over MOTION, other than a type that has fallen."""
    fallen = chart.curved & (new.u < new.reach - FALLEN)
    return (~fallen & (jnp.abs(new.u - old.u) > MOTION * units(chart, new))).any()


def _rest_is(phase: RestPhase) -> Callable[[Problem, Classification], Flag]:
    return lambda problem, run: run.rest.phase == phase


def _next_stride(steps: Number) -> Number:
    return CHECK_STRIDE * jnp.ceil(steps / CHECK_STRIDE)
