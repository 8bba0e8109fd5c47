"""Whether a closed orbit attracts: power iteration on the return map, by finite differences.

The run is moved a distance δ off the orbit and followed. After k periods it is about |μ|^k δ
away, where μ is the leading Floquet multiplier. So, with `away` that distance,

- away <= ATTRACTED * δ: the orbit attracts, and is a `CYCLE`;
- the perturbed run closes on an orbit of its own: μ = 1 as far as can be seen. Under the strict
  tolerance that makes it `NEUTRAL`. Under the usual one it may just attract slowly: rejected;
- away > REPELLED * δ: rejected.

This needs no variational equations, which would multiply the cost of every step. It tries one
direction only, which in the plane is all there is. Elsewhere `_multipliers` tries the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgame.analysis.attractors._closure_test import Candidate, Return
from jaxgame.analysis.attractors._position import (
    DROP,
    HUGE,
    TINY,
    Flag,
    Metric,
    Number,
    Vector,
    distance,
)
from jaxgame.analysis.attractors._section import Section
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState

# δ, in the orbit's scales. It must be far above the closure tolerance, or a slow approach would
# look like a second closed orbit; and small, or it leaves a narrow basin. So there are two tries.
PERTURBATION, STRICT_PERTURBATION = 1e-2, 3e-5
# These parts of δ are far enough from 1 that a passing dip or swell of the distance, which complex
# multipliers and a non-normal return map both give, is seldom taken for the trend.
ATTRACTED, REPELLED = 0.05, 30
# The perturbed run must keep the period to this part, or it has come by another way.
SAME_PERIOD = 0.01
# It may last until the count of steps is this many times that at its start, plus this many.
PERTURBED_STEP_FACTOR, PERTURBED_EXTRA_STEPS = 8, 4096
# A fading state's growth rate may change by this part when it is made far rarer.
RATE_CHANGE = 0.5
# e^50 serves as any larger ratio in a chord, which is scaled down anyway, and cannot overflow.
_LONGEST_CHORD = 50
# A larger relative change is applied to log x as it is, since 1 + change might not be positive.
_LINEAR_CHANGE = 0.5


class Perturbation(NamedTuple):
    """How far the perturbed run has got."""

    origin: SolverState
    """The run itself, on the closed orbit. It goes on from here if the orbit is rejected."""
    t: Number
    point: Vector
    """Where the last whole period ended."""
    returns: Number
    """Those since."""
    deadline: Number
    """The count of steps by which it must be judged. It may have left, never to return."""

    @classmethod
    def begun(cls, origin: SolverState, t: Number) -> "Perturbation":
        deadline = PERTURBED_STEP_FACTOR * origin.steps + PERTURBED_EXTRA_STEPS
        far, none = jnp.full_like(origin.u, HUGE), jnp.zeros(())
        return cls(origin, t, far, returns=none, deadline=deadline)


class Response(NamedTuple):
    """What a return of the perturbed run shows. Often none of these holds yet."""

    attracted: Flag
    neutral: Flag
    rejected: Flag


def perturbation_size(strict: Flag) -> Number:
    return jnp.where(strict, STRICT_PERTURBATION, PERTURBATION)


def keeps_fading(chart: Chart, path: SolverState, orbit: Candidate, metric: Metric) -> Flag:
    """Whether the fading states would go on falling: |Δ rate| * period <= RATE_CHANGE * decline.

    Δ rate is the change in the per-capita rate when they are `DROP` e-folds rarer. A state that
    mutation or immigration feeds fails this. It will level off, so the orbit has not closed yet.
    """
    rarer = pick(chart.real, path.u * np.exp(-DROP), path.u - DROP)
    rarer = jnp.where(orbit.fading, rarer, path.u)
    # A real state's velocity is not per capita, so it is scaled back up to be compared.
    change = chart.velocity(path.t, rarer) * jnp.where(chart.real, np.exp(DROP), 1)
    change -= chart.velocity(path.t, path.u)
    allowed = RATE_CHANGE * orbit.decline * metric.stretch(path.u)
    return (~orbit.fading | (jnp.abs(change) * orbit.period <= allowed)).all()


def perturbed(
    chart: Chart,
    path: SolverState,
    orbit: Candidate,
    metric: Metric,
    *,
    towards: Vector,
    section: Section | None,
    size: Number,
) -> Vector:
    """The coordinates at the distance `size`, along the chord `towards` another point of the orbit.

    A chord is straight in the states themselves, so it changes no conserved total. Any other
    direction might, and the run could then never come back.
    """
    chord = towards - path.u
    chord = pick(chart.curved, jnp.expm1(jnp.minimum(chord, _LONGEST_CHORD)), chord)  # Δx / x
    if section is not None:  # Slide along the flow, which keeps the totals too, into the section.
        chord -= path.f * (section.component(chord) / section.component(path.f))
    chord = jnp.where(orbit.fading | chart.plain, 0, chord)
    chord *= size / (jnp.max(jnp.abs(chord) / (metric.stretch(path.u) * orbit.scales)) + TINY)
    linear = chart.curved & (jnp.abs(chord) < _LINEAR_CHANGE)
    return path.u + jnp.where(linear, jnp.log1p(jnp.maximum(chord, -_LINEAR_CHANGE)), chord)


def respond(
    perturbation: Perturbation, latest: Return, orbit: Candidate, *, tolerance: Number, strict: Flag
) -> tuple[Perturbation, Response]:
    """Take in a return of the perturbed run. Only one that ends a whole period is judged."""
    size = perturbation_size(strict)
    whole_period = perturbation.returns + 1 >= orbit.returns
    away = distance(latest.point, orbit.point, orbit.scales, orbit.fading)
    gap = distance(latest.point, perturbation.point, orbit.scales, orbit.fading)
    same_period = jnp.abs(latest.t - perturbation.t - orbit.period) <= SAME_PERIOD * orbit.period
    closed_again = gap <= tolerance
    nearby = away <= REPELLED * size  # False for NaN.

    attracted = whole_period & same_period & (away <= ATTRACTED * size)
    neutral = whole_period & same_period & closed_again & nearby & strict
    rejected = whole_period & (closed_again | ~nearby) & ~attracted & ~neutral
    perturbation = perturbation._replace(
        t=jnp.where(whole_period, latest.t, perturbation.t),
        point=jnp.where(whole_period, latest.point, perturbation.point),
        returns=jnp.where(whole_period, 0, perturbation.returns + 1),
    )
    return perturbation, Response(attracted=attracted, neutral=neutral, rejected=rejected)
