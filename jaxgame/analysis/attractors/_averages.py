"""The second run of a point: ranges, means and invasion rates over a stretch of its attractor.

The stretch is one period of a closed orbit, or one window of irregular motion. An equilibrium and
a heteroclinic cycle need no steps, and `Stepless` serves them without compiling any. The run also
puts the verdict to a last test, `is_confirmed`.
`_multipliers` runs the same loop from beside a closed orbit, and reads only its `End`.

To measure an absent type's invasion rate, it is given the log-density `INVADER`, too low to
affect the others. After each step it is shifted back there, and the shifts are added up.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors._equilibrium_test import LEAST_DECAY_EXPONENT
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import (
    DROP,
    FALLEN,
    LEAST_UNIT,
    TINY,
    Box,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
    distance,
    tolerance_for_motion,
)
from jaxgame.analysis.attractors._verdict import Verdict, is_planar
from jaxgame.common._code import Code
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics import _event_location, _generations
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._regime import put_on
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import Model

# e^-400 is 1e-174: far below rounding, and far above where floats underflow.
INVADER = -400.0
# An invader that rises above this within one step is fed by the others, and so is not absent.
FED = 0.5 * INVADER
# The types that die out are all moved by one factor, which leaves the commonest no rarer than this.
# Much deeper, the invaders would feed them, and floats would lose the ratios between them.
LEAST_LOST = 0.75 * INVADER
# The test of sensitivity starts this far off, in relative terms. To reach SAME_END that must grow
# ten million times, which on a torus or a cycle it does not.
SENSITIVITY_NUDGE = 1e-9
# Within this distance, in the orbit's scales, the run has ended where the classifier's did.
SAME_END = 0.01
# A map has no solver's error to part two runs, and its chaos may lie in bands narrower than that.
SAME_END_OF_A_MAP = 1e-4
# The stretch takes at least this many steps, which the quadrature needs on the smoothest orbit.
LEAST_STEPS = 16
# A period that ends with an event is made longer by this part, to be sure to take the event in.
EVENT_OVERSHOOT = 1e-8
# A real state below this part of the largest one may hold nothing but that one's rounding.
_OTHERS_ROUNDING = 1e-13
# Lobatto's rule of four points on [0, 1], exact to degree 5. Its outer nodes are the step's ends.
_INNER_NODES = (0.5 - 0.1 * 5**0.5, 0.5 + 0.1 * 5**0.5)
_WEIGHTS = (1 / 12, 5 / 12, 5 / 12, 1 / 12)

Observer = Callable[[Model, Array], dict[str, Array]]
Observed = tuple[Array, dict[str, Array]]
"""The state, and what the user's `observe` gives there."""


class Stretch(NamedTuple):
    """One point of this loop."""

    problem: InitialValueProblem
    verdict: Verdict


class RunningAverages(NamedTuple):
    path: SolverState
    invaders: Mask
    origin: Vector
    """The coordinates at the start, less the shifts of the invaders since."""
    range: Box
    """Of the states themselves."""
    integrals: Observed


class End(NamedTuple):
    """Where a stretch ended, in a form from which another can start."""

    u: Vector
    plain: Mask
    velocity: Vector
    logarithmic: Mask
    """Which positions are logarithms."""
    scale: Vector
    """The change of each coordinate that makes a distance of 1 on this orbit."""


class Samples(NamedTuple):
    """The states within one step that stand for it."""

    nodes: list[Array]
    weights: tuple[float, ...]
    extremes: list[Array]
    """Each state's least and greatest value is among these."""


def sample_step(chart: Chart, old: SolverState, new: SolverState) -> Samples:
    """From the cubic Hermite interpolant u(s) = u0 + a s + b s² + c s³, for s from 0 to 1."""
    h, change = new.t - old.t, new.u - old.u
    a = h * old.f
    b, c = 3 * change - 2 * a - h * new.f, a + h * new.f - 2 * change

    def cubic(s: Array | float) -> Vector:
        return old.u + s * (a + s * (b + s * c))

    nodes = [chart.state(u) for u in (old.u, *map(cubic, _INNER_NODES), new.u)]
    # Where a velocity changes sign: a secant step and a Newton step for the root of u'(s).
    s = old.f / (old.f - new.f)
    s = jnp.clip(s - (a + s * (2 * b + 3 * s * c)) / (2 * b + 6 * s * c), 0, 1)
    turn = cubic(jnp.where((old.f * new.f < 0) & (h > 0), s, 0))
    # Each state turns at its own time, so these are not one point, and must not be normalised.
    turns = chart.inside(pick(chart.curved, jnp.exp(turn), turn)[: chart.n])
    return Samples(nodes, _WEIGHTS, extremes=[nodes[0], nodes[-1], turns])


def is_periodic(verdict: Verdict) -> Flag:
    return (verdict.outcome == Outcome.CYCLE) | (verdict.outcome == Outcome.NEUTRAL)


def is_confirmed(
    verdict: Verdict, miss: Number, recovers: Flag, events: bool, discrete: bool = False
) -> Flag:
    """The last test, given how far this run ended from where the classifier's did.

    A closed orbit must end there too, miss <= SAME_END, unless an event's jump may lie between
    the two ends. Chaos must not. And no lost type may have grown over the stretch.
    """
    closes = jnp.array(True) if events else miss <= SAME_END
    parts = ~verdict.needs_sensitivity | (miss > (SAME_END_OF_A_MAP if discrete else SAME_END))
    return jnp.where(is_periodic(verdict), closes, parts) & ~recovers


@dataclasses.dataclass(frozen=True)
class AveragesLoop:
    integrator: Integrator
    forcing: Forcing
    observe: Observer | None = dataclasses.field(compare=False)
    code: Code | None
    """Tells one `observe` from another."""

    @property
    def reviews(self) -> list[Review]:
        """The integrator's, for the points that have a stretch to run."""

        def on_stretch(review: Review) -> Review:
            wanted, act = review
            return (
                lambda point, run: (point.verdict.duration > 0) & wanted(point.problem, run),
                lambda point, run: act(point.problem, run),
            )

        return [on_stretch(review) for review in lifted(self.forcing.reviews(self.integrator))]

    def _observed(self, model: Model, x: Array) -> Observed:
        return x, self.observe(model, x) if self.observe else {}

    def _end(self, verdict: Verdict) -> Number:
        overshoot = EVENT_OVERSHOOT if self.forcing.events else 0.0
        return verdict.t + verdict.duration * (1 + overshoot)

    def start(self, point: Stretch) -> RunningAverages:
        problem, verdict = point
        path, chart = self.integrator.start(problem), Chart(problem.model)
        invaders = chart.bounded & verdict.plain & (verdict.u == 0)
        highest = jnp.max(jnp.where(verdict.lost & chart.bounded, verdict.u, -jnp.inf))
        dropped = verdict.u - jnp.minimum(DROP, highest - LEAST_LOST)
        u = jnp.where(verdict.lost, pick(chart.real, 0.0, dropped), verdict.u)
        # The nudge has unequal parts, so that it breaks any symmetry between the states.
        direction = np.sqrt(np.arange(2, len(u) + 2))
        nudge = jnp.where(verdict.needs_sensitivity, SENSITIVITY_NUDGE * direction, 0)
        u += jnp.where(verdict.plain, 0, nudge * pick(chart.real, u, 1.0))
        # Errors are judged against the attractor's size, and not against the transient's.
        logarithmic = Metric.of(chart, path, problem.x0).logarithmic
        path = path._replace(
            t=verdict.t,
            u=jnp.where(invaders, INVADER, u),
            plain=verdict.plain & ~invaders,
            reach=pick(chart.real, jnp.where(logarithmic, u, verdict.box.magnitude), u),
        )
        x = self.integrator.chart(problem, path).state(path.u)
        if self.forcing.events:  # The classifier has fired those that were due at this time.
            without_invaders = jnp.where(invaders[: chart.n], 0, x)
            watch = _event_location.begin(problem.model, verdict.t, without_invaders)
            path = path._replace(watch=watch._replace(due=jnp.zeros_like(watch.due)))
        if verdict.piece is not None:  # At rest no step is taken, so none would find the slide.
            regime, has_room = put_on(path.watch.regime, *verdict.piece)
            status = jnp.where(has_room, path.status, Status.STEP_TOO_SMALL)  # It is tried again.
            path = path._replace(watch=path.watch._replace(regime=regime), status=status)
        return RunningAverages(
            path=path,
            invaders=invaders,
            origin=path.u,
            range=Box.at(x),
            integrals=jax.tree.map(jnp.zeros_like, self._observed(problem.model, x)),
        )

    def step(self, point: Stretch, run: RunningAverages) -> RunningAverages:
        (problem, verdict), old = point, run.path
        chart = self.integrator.chart(problem, old)
        # Steps that suit a logarithm can be too long for the mean of the number itself. So no
        # type that is common enough to count in its mean may change by over an e-fold.
        common = chart.curved & ~verdict.lost & (old.u > verdict.box.high - FALLEN) & ~run.invaders
        fastest = jnp.max(jnp.where(common, jnp.abs(old.f), 0))
        path = self.integrator.step(
            problem,
            old,
            self._end(verdict),
            aim=1 / (fastest + LEAST_STEPS / verdict.duration),
            rtol=tolerance_for_motion(problem.rtol),
        )

        if self.forcing.discrete:
            x = chart.state(old.u)
            samples = Samples(nodes=[x], weights=(1.0,), extremes=[x])
        else:
            samples = sample_step(chart, old, path)
        integrals, box, h = run.integrals, run.range, path.t - old.t  # 0 for a rejected step.
        for x, weight in zip(samples.nodes, samples.weights, strict=True):
            integrals = jax.tree.map(
                lambda total, value, weight=weight: total + (weight * h) * value,
                integrals,
                self._observed(problem.model, x),
            )
        for x in samples.extremes:
            box = box.joined(Box.at(x))

        # All get the same shift, which keeps the ratios of invaders that feed one another.
        invaders = run.invaders & (old.u < FED) & ~path.plain
        highest = jnp.max(jnp.where(invaders, path.u, -jnp.inf))
        shift = jnp.where(invaders, highest - INVADER, 0)
        return RunningAverages(
            path=path._replace(u=path.u - shift),
            invaders=invaders,
            origin=run.origin - shift,
            range=box,
            integrals=integrals,
        )

    def done(self, point: Stretch, run: RunningAverages) -> Flag:
        return (run.path.status != RUNNING) | (run.path.t >= self._end(point.verdict))

    def finish(self, point: Stretch, run: RunningAverages) -> dict[str, Any]:
        (problem, verdict), path = point, run.path
        if self.forcing.events:  # The overshoot's growth would swamp that of weak selection.
            path = path._replace(u=path.u - EVENT_OVERSHOOT * verdict.duration * path.f)
            run = run._replace(path=path)
        chart = self.integrator.chart(problem, path)
        metric = Metric.of(chart, path, problem.x0)
        n, x, f = chart.n, chart.state(path.u), chart.velocity(path.t, path.u)
        moved, gone = verdict.duration > 0, verdict.lost | run.invaders
        heteroclinic = verdict.outcome == Outcome.HETEROCLINIC

        # This lap is more accurate than those that found the period. So the period is corrected
        # by the time since it crossed the section.
        level = jnp.where(chart.real & metric.logarithmic, verdict.u, verdict.end)
        past = jnp.sum(jnp.where(verdict.section_axis, (path.u - level) / f, 0))
        period, u = verdict.duration - past, path.u - past * f

        growth_at_rest = _generations.step(chart, problem, path).f if self.forcing.discrete else f
        growth = jnp.where(moved, (u - run.origin) / period, growth_at_rest)
        # At rest, a type that dies out as a power of time has a rate of zero but for rounding.
        grows = jnp.where(moved, growth > 0, growth * verdict.t > LEAST_DECAY_EXPONENT)
        confirmed = is_confirmed(
            verdict,
            miss=distance(metric.position(u), verdict.end, verdict.scales, gone | chart.plain),
            recovers=(verdict.lost & chart.curved & grows).any() & ~heteroclinic,
            events=self.forcing.events,
            discrete=self.forcing.discrete,
        )
        status = jnp.where(confirmed, Status.OK, Status.NOT_CONVERGED)

        def mean(integral: Array, now: Array) -> Array:
            over_stretch = (integral - past * now) / (path.t - verdict.t - past)
            return jnp.where(heteroclinic, jnp.nan, jnp.where(moved, over_stretch, now))

        x_mean, observed = jax.tree.map(mean, run.integrals, self._observed(problem.model, x))
        limit = _heteroclinic_range(chart, verdict.box, metric)
        x_min = jnp.where(heteroclinic, limit.low, run.range.low)
        x_max = jnp.where(heteroclinic, limit.high, run.range.high)
        survives = ~gone[:n] & ((x_max != 0) | (x_min != 0) | chart.bounded[:n])
        growth = jnp.where(verdict.lost, jnp.minimum(growth, 0), growth)
        # A survivor's mean growth is zero, and a real state has no per-capita rate.
        invasion_rate = jnp.where(chart.real | heteroclinic, jnp.nan, jnp.where(gone, growth, 0))
        return {
            "x_min": jnp.where(survives, x_min, 0),
            "x_max": jnp.where(survives, x_max, 0),
            "x_mean": jnp.where(survives, x_mean, 0),
            "survives": survives,
            "period": jnp.where(is_periodic(verdict), period, jnp.nan),
            "invasion_rate": invasion_rate[:n],
            "observed": observed,
            "end": None if is_planar(chart, self.forcing) else self._end_of(point, run),
            "status": jnp.where(path.status == RUNNING, status, path.status),
        }

    def _end_of(self, point: Stretch, run: RunningAverages) -> End:
        problem, verdict = point
        path = self.integrator.straightened(problem, run.path)
        chart = self.integrator.chart(problem, path)
        metric = Metric.of(chart, path, problem.x0)
        scale = metric.stretch(path.u) * verdict.scales
        # A real state that has never left zero has no scale of its own, and borrows the largest.
        signed = chart.real & ~metric.logarithmic
        largest = jnp.max(pick(chart.real, scale, 0.0))
        borrows = signed & (scale <= 10 * LEAST_UNIT * largest + TINY**0.5)
        # One that moves by more than the others' rounding is only in other units.
        borrows &= verdict.box.magnitude <= _OTHERS_ROUNDING * largest + TINY**0.5
        return End(
            u=jnp.where(run.invaders, 0, chart.normalised(path.u)),
            plain=chart.plain | run.invaders,
            velocity=path.f,
            logarithmic=metric.logarithmic,
            scale=jnp.where(borrows, jnp.where(largest > TINY**0.5, largest, 1), scale),
        )


@dataclasses.dataclass(frozen=True)
class Stepless(AveragesLoop):
    """The same results for the stretches of no duration."""

    @property
    def reviews(self) -> list[Review]:
        return []

    def step(self, point: Stretch, run: RunningAverages) -> RunningAverages:
        return run

    def done(self, point: Stretch, run: RunningAverages) -> Flag:
        return jnp.array(True)


def _heteroclinic_range(chart: Chart, lap: Box, metric: Metric) -> Box:
    """The states' range in the limit, from the last lap's. What dips far will dip to zero."""
    low, high = (jnp.where(metric.logarithmic, jnp.exp(edge), edge) for edge in lap)
    dips = metric.logarithmic & (lap.width > FALLEN)
    return Box(jnp.where(dips, 0, low)[: chart.n], chart.inside(high[: chart.n]))
