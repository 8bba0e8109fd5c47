"""The loop that follows one run until its fate is known. `docs/methods.md` explains the tests."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors import _equilibrium_test as rest
from jaxgame.analysis.attractors import _poincare as laps
from jaxgame.analysis.attractors._forcing import Clock
from jaxgame.analysis.attractors._poincare import Box
from jaxgame.analysis.attractors._verdict import (
    Fate,
    as_heights,
    in_logarithms,
    tolerance_for_motion,
)
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, STIFF, InitialValueProblem
from jaxgame.lanes._loop import choose, conform

WATCHING, CLOSED, PROBING, FAILED = range(4)
_FIRST_LOOK = 32
# Runs look and end only at multiples of this many steps, so that the lanes of a vector keep
# in time, and one review serves them all.
_BEAT = 16
_EMPTY = -690.0
_TIGHT_RTOL = 1e-11


def _on_the_beat(steps: Array) -> Array:
    return _BEAT * jnp.ceil(steps / _BEAT)


class Section(NamedTuple):
    """The level of one state. A run returns to it when it crosses upward."""

    lead: Array
    level: Array
    side: Any
    """0 after a return, -1 once below, and then the count of steps taken to land on it."""
    far: Array
    """Another point of the orbit."""
    lap: Box


class Probe(NamedTuple):
    """A run from beside a closed orbit, to see whether the orbit attracts it."""

    stage: Any
    tight: Any
    origin: SolverState
    point: Array
    closure: laps.Closure
    last: Array
    t: Array
    returns: Any


class Classification(NamedTuple):
    path: SolverState
    fate: Fate
    rest: rest.Rest
    look_at: Array
    """The count of steps and the time at which to look for an equilibrium."""
    section: Section
    strobe: Array
    jumps: Array
    """How many there had been at the last return and at the last closure or move of the anchor."""
    returns: Array
    rtol: Array
    anchor: laps.Anchor
    trend: laps.Trend
    probe: Probe
    window_at: Array
    window_start: tuple[Array, Array, Array]
    cloud: laps.Cloud
    last_cloud: laps.Cloud


@dataclasses.dataclass(frozen=True)
class FateLoop:
    integrator: Integrator
    clock: Clock

    def start(self, problem: InitialValueProblem) -> Classification:
        path = self.integrator.start(problem)
        u, zero, none = self._position(problem, path), jnp.zeros(()), jnp.zeros(len(path.u), bool)
        box, no = Box(u, u), jnp.array(False)
        closure = laps.Closure(no, no, zero, zero, none, u, box, u)
        return Classification(
            path=path,
            fate=Fate(zero, zero, u, none, zero, none, box, u, u, none, no),
            rest=rest.idle(u),
            look_at=jnp.array([_FIRST_LOOK, jnp.inf]),
            section=Section(none, zero, zero, u, box),
            strobe=self.clock.next_strobe(problem.model, zero),
            jumps=jnp.zeros(2),
            returns=zero,
            rtol=problem.rtol,
            anchor=laps.unset(u),
            trend=laps.no_trend(u),
            probe=Probe(zero + WATCHING, no, path, u, closure, u, zero, zero),
            window_at=zero + _FIRST_LOOK,
            window_start=(zero, path.u, path.plain),
            cloud=laps.no_cloud(u),
            last_cloud=laps.no_cloud(u),
        )

    def _position(self, problem: InitialValueProblem, path: SolverState) -> Array:
        """The coordinates, with a plain type as a logarithm. Only events keep one plain."""
        empty = jnp.log(jnp.maximum(path.u, 1e-300)) if self.clock.events else _EMPTY
        return jnp.where(self.integrator.chart(problem, path).plain, empty, path.u)

    def _tidied(self, problem: InitialValueProblem, path: SolverState) -> tuple[SolverState, Chart]:
        path = self.integrator.straightened(problem, path)
        chart = self.integrator.chart(problem, path)
        return path._replace(u=chart.normalised(path.u)), chart

    def _ruler(
        self, problem: InitialValueProblem, path: SolverState
    ) -> tuple[laps.Ruler, Callable[[Array], Array]]:
        chart = self.integrator.chart(problem, path)
        logarithmic = in_logarithms(chart, path, problem.x0)

        def heights(u: Array) -> Array:
            return as_heights(chart, logarithmic, u)

        units = jnp.where(logarithmic, 1, rest.units(chart, path))
        return laps.Ruler(
            logarithmic, units, jnp.where(chart.plain, -jnp.inf, heights(path.reach))
        ), heights

    def _rtol(self, problem: InitialValueProblem, run: Classification) -> Array:
        return jnp.where(run.probe.tight, jnp.minimum(run.rtol, _TIGHT_RTOL), run.rtol)

    def _crossing(self, run: Classification) -> tuple[Array, Array]:
        """How far the run is above the section, and how fast it rises."""
        lead, path = run.section.lead, run.path
        return jnp.sum(jnp.where(lead, path.u, 0)) - run.section.level, jnp.sum(
            jnp.where(lead, path.f, 0)
        )

    def step(self, problem: InitialValueProblem, run: Classification) -> Classification:
        section, rtol = run.section, tolerance_for_motion(self._rtol(problem, run))
        if self.clock.strobed:
            path = self.integrator.step(problem, run.path, run.strobe, rtol=rtol)
            section = section._replace(far=jnp.where(path.t > run.path.t, run.path.u, section.far))
        else:
            above, rate = self._crossing(run)
            aim = jnp.where(section.side > 0, -above / rate, run.path.h)
            path = self.integrator.step(problem, run.path, None, aim=aim, rtol=rtol)
            above, rate = self._crossing(run._replace(path=path))
            side = jnp.where(section.side < 0, jnp.where(above < 0, -1, 1.0), section.side + 1)
            side = jnp.where(section.side == 0, jnp.where((above < 0) & (rate < 0), -1, 0.0), side)
            section = section._replace(
                side=side, far=jnp.where(section.side == 0, path.u, section.far)
            )
        path = path._replace(
            status=jnp.where(run.path.status == RUNNING, path.status, run.path.status)
        )
        u = self._position(problem, path)
        return run._replace(path=path, section=section._replace(lap=section.lap.joined(Box(u, u))))

    def done(self, problem: InitialValueProblem, run: Classification) -> Array:
        return (run.path.status != RUNNING) & (_on_the_beat(run.path.steps) == run.path.steps)

    def finish(self, problem: InitialValueProblem, run: Classification) -> dict[str, Any]:
        return {"fate": run.fate, "status": run.path.status}

    @property
    def reviews(self) -> list[Review]:
        def running(
            wanted: Callable[[InitialValueProblem, Classification], Array],
        ) -> Callable[[InitialValueProblem, Classification], Array]:
            return lambda problem, run: (run.path.status == RUNNING) & wanted(problem, run)

        def at_rest_stage(stage: int, act: Callable[[Chart, Classification], rest.Rest]) -> Review:
            return (
                lambda problem, run: run.rest.stage == stage,
                lambda problem, run: run._replace(
                    rest=act(self.integrator.chart(problem, run.path), run)
                ),
            )

        def watching(run: Classification) -> Array:
            return (run.probe.stage == WATCHING) & (run.section.side <= 0)

        def look(problem: InitialValueProblem, run: Classification) -> Array:
            return watching(run) & (
                (run.path.steps >= run.look_at[0]) | (run.path.t > run.look_at[1])
            )

        quiet = self.clock.waits or self.clock.events
        resting = [
            at_rest_stage(rest.SQUARING, lambda chart, run: rest.square(run.rest)),
            at_rest_stage(
                rest.NEWTON, lambda chart, run: rest.newton(chart, run.path, run.rest, quiet)
            ),
            at_rest_stage(rest.PREPARING, lambda chart, run: rest.prepare(chart, run.rest)),
            (lambda problem, run: run.rest.stage == rest.CAUGHT, self._settle),
        ]
        return [
            *(resting if self.clock.can_rest else []),
            *lifted(self.clock.reviews(self.integrator)),
            (self._probe_is_lost, self._give_up_probe),
            (running(lambda problem, run: run.probe.stage == CLOSED), self._kick),
            (running(self._has_returned), self._count_return),
            (running(look), self._look),
            (
                running(lambda problem, run: watching(run) & (run.path.steps >= run.window_at)),
                self._survey,
            ),
        ]

    def _decided(self, run: Classification, condition: Array, **verdict: Any) -> Classification:
        """The run, ended with this verdict if `condition` holds."""
        fate = conform(run.fate._replace(**verdict), run.fate)
        status = jnp.where(condition, Status.OK, run.path.status)
        return run._replace(
            fate=choose(condition, fate, run.fate), path=run.path._replace(status=status)
        )

    def _look(self, problem: InitialValueProblem, run: Classification) -> Classification:
        path, chart = self._tidied(problem, run.path)
        start, _ = self.integrator.enter(problem, problem.x0)
        too_large = pick(
            chart.curved,
            path.u > jnp.maximum(start, 0) + 230,
            jnp.abs(path.u) > 1e100 * jnp.maximum(jnp.abs(start), 1),
        )
        status = jnp.where(
            too_large.any(),
            Status.DIVERGED,
            jnp.where(path.t > 1e200, Status.NOT_CONVERGED, RUNNING),
        )
        run = run._replace(
            path=path._replace(status=status),
            look_at=jnp.stack([_on_the_beat(1.2 * path.steps + 1), 4 * path.t]),
        )
        if not self.clock.can_rest:
            return run
        test = rest.begin(chart, path, run.rest)
        unmoved = (
            jnp.abs(path.u - chart.normalised(start)) <= 1e-14 * rest.units(chart, path)
        ).all()
        stage = jnp.where(
            unmoved & (test.stage == rest.NEWTON) & (path.t > 0), rest.CAUGHT, test.stage
        )
        allowed = (status == RUNNING) & self.clock.has_settled(problem.model, path.t)
        return run._replace(rest=test._replace(stage=jnp.where(allowed, stage, rest.IDLE)))

    def _settle(self, problem: InitialValueProblem, run: Classification) -> Classification:
        path, u = run.path, run.rest.u
        chart = self.integrator.chart(problem, path)
        dead = run.rest.dying | (chart.real & (jnp.abs(u) <= 1e-12 * path.reach))
        clear = self.clock.no_event_between(problem.model, path, chart.state(u))
        verdict = {
            "outcome": Outcome.EQUILIBRIUM,
            "t": path.t,
            "u": u,
            "plain": path.plain,
            "dead": dead,
        }
        return self._decided(
            run._replace(rest=run.rest._replace(stage=rest.IDLE)), clear, **verdict
        )

    def _landed(self, problem: InitialValueProblem, run: Classification) -> Array:
        above, rate = self._crossing(run)
        near = jnp.where(run.probe.tight, 1e-6, 1e-4) * run.path.h * rate
        return (run.section.side > 0) & (jnp.abs(above) < near)

    def _has_returned(self, problem: InitialValueProblem, run: Classification) -> Array:
        if self.clock.strobed:
            return run.path.t >= run.strobe
        jumped = (
            self.clock.jumps(problem.model, run.path) > run.jumps[0] if self.clock.events else False
        )
        return self._landed(problem, run) | (run.section.side > 16) | jumped

    def _closes_within(self, problem: InitialValueProblem, run: Classification) -> Array:
        return jnp.where(
            run.probe.tight, 100 * _TIGHT_RTOL, jnp.clip(10 * problem.rtol, 1e-9, 1e-4)
        )

    def _kick_size(self, run: Classification) -> Array:
        return jnp.where(run.probe.tight, 3e-5, 1e-2)

    def _count_return(self, problem: InitialValueProblem, run: Classification) -> Classification:
        path, chart = self._tidied(problem, run.path)
        ruler, heights = self._ruler(problem, path)
        u = self._position(problem, path)
        jumps = self.clock.jumps(problem.model, path)
        t, point, missed = path.t, u, jnp.array(False)
        if not self.clock.strobed:
            above, rate = self._crossing(run._replace(path=path))
            landed = self._landed(problem, run) & (jumps == run.jumps[0])
            missed = ~landed & (jumps == run.jumps[0])
            late = jnp.where(landed, above / rate, 0)
            t, point = t - late, u - late * jnp.where(chart.plain, 0, path.f)
        point, lap = heights(point), Box(*map(heights, run.section.lap.joined(Box(u, u))))
        run = run._replace(
            path=path,
            section=run.section._replace(side=0, lap=Box(u, u)),
            strobe=self.clock.next_strobe(problem.model, path.t),
            jumps=run.jumps.at[0].set(jumps),
        )
        missed |= ~self.clock.has_settled(problem.model, t)
        watched = self._watch(problem, run, t, point, lap, ruler)
        probed = self._check_probe(problem, run, t, point)
        lost = self._forgotten(run)
        return choose(run.probe.stage == PROBING, probed, choose(missed, lost, watched))

    def _forgotten(self, run: Classification) -> Classification:
        return run._replace(anchor=laps.unset(run.path.u), trend=laps.no_trend(run.path.u))

    def _watch(
        self,
        problem: InitialValueProblem,
        run: Classification,
        t: Array,
        point: Array,
        lap: Box,
        ruler: laps.Ruler,
    ) -> Classification:
        least = 1e-4 if self.clock.strobed else 1e-300
        tolerance, count = self._closes_within(problem, run), run.returns + 1
        anchor, closure = laps.compare(run.anchor, point, t, lap, ruler, tolerance, count, least)
        still = ruler.extent(closure.box, closure.fading) <= 1e-7
        closed = closure.closed & (~still | (not self.clock.can_rest))
        trend, heteroclinic = laps.follow(run.trend, t, lap, ruler)
        run = run._replace(
            returns=count,
            rtol=jnp.where(closure.stalled, jnp.maximum(problem.rtol / 30, 1e-13), run.rtol),
            anchor=anchor,
            trend=trend,
            jumps=run.jumps.at[1].set(
                jnp.where((anchor.since == 0) & ~closed, run.jumps[0], run.jumps[1])
            ),
            probe=run.probe._replace(
                stage=jnp.where(closed, CLOSED, WATCHING), point=point, closure=closure, t=t
            ),
            cloud=laps.gather(run.cloud, run.last_cloud, point, lap, ruler),
        )
        if self.clock.strobed:
            return run
        verdict = {
            "t": t,
            "u": run.path.u,
            "plain": run.path.plain,
            "dead": trend.fading,
            "box": lap,
        }
        return self._decided(run, heteroclinic, outcome=Outcome.HETEROCLINIC, **verdict)

    def _periodic(
        self, problem: InitialValueProblem, run: Classification, condition: Array, outcome: Any
    ) -> Classification:
        origin, closure = run.probe.origin, run.probe.closure
        ruler, heights = self._ruler(problem, origin)
        size = jnp.maximum(jnp.abs(closure.box.low), jnp.abs(closure.box.high))
        return self._decided(
            run,
            condition,
            outcome=outcome,
            t=origin.t,
            u=origin.u,
            plain=origin.plain,
            duration=closure.period,
            dead=closure.fading | (~ruler.logarithmic & (size <= 1e-4 * closure.scales)),
            box=closure.box,
            end=heights(self._position(problem, origin)),
            scales=closure.scales,
            lead=run.section.lead & (not self.clock.events),
        )

    def _kick(self, problem: InitialValueProblem, run: Classification) -> Classification:
        """Move a little along a chord of the orbit, which changes no conserved total."""
        path, closure = run.path, run.probe.closure
        chart, (ruler, _) = self.integrator.chart(problem, path), self._ruler(problem, path)
        fading = closure.fading
        per_height = jnp.where(chart.real & ruler.logarithmic, jnp.abs(path.u) + 1e-300, 1)
        lower = pick(chart.real, path.u * np.exp(-rest.DROP), path.u - rest.DROP)
        lower = jnp.where(fading, lower, path.u)
        feeding = chart.velocity(path.t, lower) * jnp.where(
            chart.real, np.exp(rest.DROP), 1
        ) - chart.velocity(path.t, path.u)
        unfed = (
            ~fading | (jnp.abs(feeding) * closure.period <= 0.5 * closure.decline * per_height)
        ).all()

        chord = run.section.far - path.u
        chord = pick(chart.curved, jnp.expm1(jnp.minimum(chord, 50)), chord)
        if not self.clock.strobed:
            chord -= path.f * (
                jnp.sum(jnp.where(run.section.lead, chord, 0)) / self._crossing(run)[1]
            )
        chord = jnp.where(fading | chart.plain, 0, chord)
        chord *= self._kick_size(run) / (
            jnp.max(jnp.abs(chord) / (per_height * closure.scales)) + 1e-300
        )
        u = path.u + jnp.where(
            chart.curved & (jnp.abs(chord) < 0.5), jnp.log1p(jnp.maximum(chord, -0.5)), chord
        )

        # No kick is safe beside events. There the orbit must close again at the tight tolerance.
        jolted = run.jumps[0] > run.jumps[1]
        still = ruler.extent(closure.box, fading) <= 1e-7
        probing = unfed & ~jolted & ~still
        probe = run.probe._replace(
            stage=jnp.where(probing, PROBING, WATCHING),
            tight=run.probe.tight | (unfed & jolted),
            origin=path,
            last=jnp.full_like(u, 1e300),
            returns=0,
        )
        sure = unfed & (still | (jolted & run.probe.tight))
        kicked = path._replace(u=jnp.where(probing, u, path.u), stale=1)
        run = run._replace(path=kicked, probe=probe, jumps=run.jumps.at[1].set(run.jumps[0]))
        return self._periodic(
            problem, run, sure, jnp.where(still, Outcome.EQUILIBRIUM, Outcome.CYCLE)
        )

    def _check_probe(
        self, problem: InitialValueProblem, run: Classification, t: Array, point: Array
    ) -> Classification:
        probe, closure, kick = run.probe, run.probe.closure, self._kick_size(run)
        due = probe.returns + 1 >= closure.returns
        away = laps.distance(point, probe.point, closure.scales, closure.fading)
        in_step = jnp.abs(t - probe.t - closure.period) <= 0.01 * closure.period
        attracted = due & in_step & (away <= 0.05 * kick)
        moved = laps.distance(point, probe.last, closure.scales, closure.fading)
        beside = due & (moved <= self._closes_within(problem, run))
        failed = beside | (due & ~(away <= 30 * kick))
        neutral = beside & probe.tight & in_step & (away <= 30 * kick)
        probe = probe._replace(
            stage=jnp.where(failed & ~attracted & ~neutral, FAILED, PROBING),
            last=jnp.where(due, point, probe.last),
            t=jnp.where(due, t, probe.t),
            returns=jnp.where(due, 0, probe.returns + 1),
        )
        outcome = jnp.where(attracted, Outcome.CYCLE, Outcome.NEUTRAL)
        return self._periodic(problem, run._replace(probe=probe), attracted | neutral, outcome)

    def _probe_is_lost(self, problem: InitialValueProblem, run: Classification) -> Array:
        status = run.path.status
        final = (status == Status.OK) | (status == Status.MAX_STEPS) | (status == STIFF)
        lost = (status != RUNNING) | (run.path.steps > 8 * run.probe.origin.steps + 4096)
        return ~final & ((run.probe.stage == FAILED) | ((run.probe.stage == PROBING) & lost))

    def _give_up_probe(self, problem: InitialValueProblem, run: Classification) -> Classification:
        """Go back to the run itself, and from now on look more closely."""
        path = run.probe.origin._replace(steps=run.path.steps, audit_at=run.path.audit_at)
        u = self._position(problem, path)
        return self._forgotten(run)._replace(
            path=path,
            section=run.section._replace(side=0, lap=Box(u, u)),
            strobe=self.clock.next_strobe(problem.model, path.t),
            jumps=jnp.full(2, self.clock.jumps(problem.model, path)),
            probe=run.probe._replace(stage=WATCHING, tight=True),
        )

    def _survey(self, problem: InitialValueProblem, run: Classification) -> Classification:
        """End a window of steps: judge its returns, and move a section that does not serve."""
        path, chart = self._tidied(problem, run.path)
        ruler, heights = self._ruler(problem, path)
        u, section = self._position(problem, path), run.section
        lap = Box(*map(heights, section.lap))
        cloud = run.cloud._replace(orbit=run.cloud.orbit.joined(lap))
        same, torus, fading, scales = laps.wandering(cloud, run.last_cloud, ruler)
        t0, u0, plain = run.window_start
        late = self.clock.has_settled(problem.model, t0)
        old = run._replace(path=path)
        run = self._decided(
            old,
            same & late & (8 * path.steps >= problem.max_steps),
            outcome=Outcome.IRREGULAR,
            t=t0,
            u=u0,
            plain=plain,
            duration=path.t - t0,
            dead=fading,
            box=cloud.orbit,
            end=heights(u),
            scales=scales,
            if_sensitive=~torus,
        )
        if chart.abundance.all():  # The frequencies may never settle while the total vanishes.
            gone = (
                rest.absent(chart, path) | ((cloud.orbit.high < path.reach - 700) & (u < u0))
            ).all()
            verdict = {"t": path.t, "u": path.u, "plain": path.plain, "dead": ~path.plain}
            run = self._decided(
                run, gone & late & (not self.clock.events), outcome=Outcome.EQUILIBRIUM, **verdict
            )
        run = run._replace(
            window_at=_on_the_beat(2 * path.steps),
            window_start=(path.t, path.u, path.plain),
            cloud=laps.no_cloud(u),
            last_cloud=cloud,
        )
        if self.clock.strobed:
            return run

        orbit, level = cloud.orbit, heights(jnp.full_like(u, section.level))
        margin = jnp.minimum(orbit.high - level, level - orbit.low)
        central = (section.lead & (margin > jnp.minimum(0.1 * orbit.width, ruler.units))).any()
        slowing = (old.last_cloud.count > 0) & (
            section.lead & ruler.logarithmic & (old.trend.lap.width > 10)
        ).any()
        serves = jnp.where(cloud.count > 0, central | (run.jumps[0] > 0), slowing)
        start = heights(jnp.where(plain & chart.bounded, u, u0))
        rise = jnp.maximum(heights(u) - orbit.low, orbit.high - start) / ruler.units
        # A type that was plain has no range yet, and one that has fallen far may be dying.
        rise = jnp.where(
            chart.bounded & (plain | path.plain),
            -1,
            rise * jnp.where(ruler.fallen(orbit.high), 1e-6, 1),
        )
        lead = laps.widest(rise)
        middle = 0.5 * (orbit.low + orbit.high)
        middle = (
            jnp.where(chart.real & ruler.logarithmic, jnp.exp(middle), middle)
            if chart.real.any()
            else middle
        )
        moved = self._forgotten(run)._replace(
            section=Section(
                lead, jnp.sum(jnp.where(lead, middle, 0)), jnp.zeros(()), path.u, Box(u, u)
            ),
            last_cloud=laps.no_cloud(u),
        )
        return choose(serves, run, moved)
