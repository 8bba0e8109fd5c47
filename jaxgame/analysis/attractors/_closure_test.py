"""Whether the orbit has closed: a fixed point of the return map P, or of its k-th iterate.

As in Brent's method for cycles in a sequence, each return z is compared with one earlier
*reference* return, which is moved up to the present ever more rarely. That finds any period up
to `LONGEST_PERIOD` returns while keeping one point. With gap = distance(z, reference), the orbit
has closed when

    gap <= tolerance,  and `is_least_period`,  and `has_converged`.

A closed orbit need not attract. `_attraction_test` asks that next.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgame.analysis.attractors._position import (
    DEPTH_ALLOWANCE,
    HUGE,
    TINY,
    Box,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
    distance,
)
from jaxgame.lanes._loop import choose

# The tolerance is this many `rtol`, since a lap adds up the errors of its steps. It is kept
# within limits: below them rounding could keep an orbit open, and above them a slow spiral closes.
CLOSURE_PER_RTOL, TIGHTEST_CLOSURE, LOOSEST_CLOSURE = 10, 1e-9, 1e-4
# When the attraction test is in doubt the search turns *strict*, and has this `rtol` and tolerance.
STRICT_RTOL = 1e-11
STRICT_CLOSURE = 100 * STRICT_RTOL
# A reference lasts for this part of the returns so far, and at most for the longest period. So a
# long period is found in the end, and a reference from the transient is soon dropped.
REFERENCE_LIFETIME, LONGEST_PERIOD = 1 / 8, 4096
# After a near miss the run is closing in, and a reference that lasted longer would only delay it.
LIFETIME_WHEN_NEAR = 256
# A return within this many tolerances of the reference may miss it by the solver's error alone.
NEAR_MISS = 300
# Earlier returns must have missed by this many gaps. Larger waits longer beside a period doubling,
# and smaller takes an orbit that converges from alternate sides for one of twice the period.
PERIOD_CONTRAST = 1e4
# The way still to go must be this part of the tolerance, as it is only an estimate.
CONVERGENCE_SAFETY = 0.2
# Gaps that shrink by less than this ratio are noise, or a neutral orbit's: waiting gains nothing.
NO_PROGRESS = 0.8
# A near miss that is up to this many times the last one has stalled; a larger one is moving away.
STALL_GROWTH = 4
# A fading state must fall by this many tolerances in a period, to be clear of the solver's error.
LEAST_DECLINE = 10
# An orbit whose extent is below this is a point.
POINT_EXTENT = 1e-7
# A map or a forced model may return to a point, which has no size. Its scale is at least this.
LEAST_STROBOSCOPIC_SCALE = 1e-4


class Return(NamedTuple):
    """One point of the return map, as a position."""

    t: Number
    point: Vector
    lap: Box
    """The range of the run since the return before."""


class Reference(NamedTuple):
    """The return with which later ones are compared."""

    t: Number
    point: Vector
    age: Number
    """The returns since."""
    lifetime: Number
    """The age at which it is replaced; 0 while there is no reference yet."""
    box: Box
    """The range of the run since."""
    nearest: Number
    """The least gap so far."""
    previous_gap: Number
    """The least gap of the reference before this one."""

    @classmethod
    def unset(cls, point: Vector) -> "Reference":
        zero = jnp.zeros(())
        return cls(
            t=zero,
            point=point,
            age=zero,
            lifetime=zero,
            box=Box.at(point),
            nearest=zero + HUGE,
            previous_gap=zero + HUGE,
        )


class Candidate(NamedTuple):
    """The run from the reference to the latest return, taken as one period of an orbit."""

    t: Number
    point: Vector
    """The latest return."""
    period: Number
    returns: Number
    """How many there are in a period."""
    box: Box
    scales: Vector
    fading: Mask
    decline: Vector
    """How far each position fell in the period."""

    @classmethod
    def unset(cls, point: Vector) -> "Candidate":
        zero = jnp.zeros(())
        return cls(
            t=zero,
            point=point,
            period=zero,
            returns=zero,
            box=Box.at(point),
            scales=point,
            fading=jnp.zeros(len(point), bool),
            decline=point,
        )


class Comparison(NamedTuple):
    reference: Reference
    """The one for the next return."""
    candidate: Candidate
    closed: Flag
    stalled: Flag


def closure_tolerance(rtol: Number, strict: Flag) -> Number:
    usual = jnp.clip(CLOSURE_PER_RTOL * rtol, TIGHTEST_CLOSURE, LOOSEST_CLOSURE)
    return jnp.where(strict, STRICT_CLOSURE, usual)


def is_fading(box: Box, decline: Vector, metric: Metric, tolerance: Number) -> Mask:
    """The states that stayed fallen all period, and fell by over LEAST_DECLINE tolerances in it."""
    error = LEAST_DECLINE * tolerance * (1 + DEPTH_ALLOWANCE * box.width)
    return metric.fallen(box.high) & (decline > error)


def is_least_period(gap: Number, nearest: Number, tolerance: Number) -> Flag:
    """nearest > max(PERIOD_CONTRAST * gap, NEAR_MISS * tolerance), over the earlier returns.

    With a Floquet multiplier near -1 the returns alternate as they converge, and so close after
    two laps before they close after one.
    """
    return nearest > jnp.maximum(PERIOD_CONTRAST * gap, NEAR_MISS * tolerance)


def has_converged(gap: Number, previous_gap: Number, tolerance: Number) -> Flag:
    """Whether the limit of the returns is near too, or they have stopped nearing it.

    If gaps shrink by q = gap / previous_gap, the geometric series gives the way still to go:
    gap * q / (1 - q) = gap² / (previous_gap - gap).
    """
    near_limit = gap**2 <= CONVERGENCE_SAFETY * tolerance * (previous_gap - gap)
    no_longer_improving = gap >= NO_PROGRESS * previous_gap
    return near_limit | no_longer_improving


def has_stalled(gap: Number, previous_gap: Number, tolerance: Number) -> Flag:
    """previous_gap <= gap <= min(STALL_GROWTH * previous_gap, NEAR_MISS * tolerance).

    The returns have stopped closing in, so near that the solver's error may be why.
    """
    limit = jnp.minimum(NEAR_MISS * tolerance, STALL_GROWTH * previous_gap)
    return (gap <= limit) & (gap >= previous_gap)


def is_point(candidate: Candidate, metric: Metric) -> Flag:
    """extent <= POINT_EXTENT."""
    return metric.extent(candidate.box, candidate.fading) <= POINT_EXTENT


def compare(
    reference: Reference,
    latest: Return,
    metric: Metric,
    *,
    tolerance: Number,
    returns: Number,
    stroboscopic: bool,
) -> Comparison:
    """Hold the latest of so many `returns` against the reference."""
    box, age = reference.box.joined(latest.lap), reference.age + 1
    decline = reference.point - latest.point
    fading = is_fading(box, decline, metric, tolerance)
    scales = metric.scales(box, fading, least=LEAST_STROBOSCOPIC_SCALE if stroboscopic else TINY)
    gap = distance(latest.point, reference.point, scales, fading)
    gap = jnp.where(reference.lifetime > 0, gap, HUGE)
    closed = (
        (gap <= tolerance)
        & is_least_period(gap, reference.nearest, tolerance)
        & has_converged(gap, reference.previous_gap, tolerance)
    )

    # A return within the tolerance becomes the reference at once, so that the next gap is that
    # of the next period.
    replaced = (gap <= tolerance) | (age + 1 > reference.lifetime)
    nearest = jnp.minimum(reference.nearest, gap)
    # After a near miss, a nearer return is a multiple of the period, and its gap does not count.
    best = jnp.where(reference.nearest <= NEAR_MISS * tolerance, reference.nearest, nearest)
    longest = jnp.where(best <= NEAR_MISS * tolerance, LIFETIME_WHEN_NEAR, LONGEST_PERIOD)
    successor = Reference.unset(latest.point)._replace(
        t=latest.t,
        lifetime=jnp.clip(REFERENCE_LIFETIME * returns, 1, longest),
        previous_gap=best,
    )
    aged = reference._replace(age=age, box=box, nearest=nearest)
    return Comparison(
        reference=choose(replaced, successor, aged),
        candidate=Candidate(
            t=latest.t,
            point=latest.point,
            period=latest.t - reference.t,
            returns=age,
            box=box,
            scales=scales,
            fading=fading,
            decline=decline,
        ),
        closed=closed,
        stalled=replaced & ~closed & has_stalled(best, reference.previous_gap, tolerance),
    )
