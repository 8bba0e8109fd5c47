"""What a run's returns to a section say of it: closed, ever slower, or wandering.

Positions here are *heights*: logarithms for the states that cannot cross zero, and the states
themselves for the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.analysis.attractors._equilibrium_test import FALLEN
from jaxgame.lanes._loop import choose

# The most returns in one period.
LONGEST_PERIOD = 256
# A heteroclinic orbit must dip by this many e-folds, which no real model's feeding term reaches.
_DEEP = 230
_BINS = 48


class Box(NamedTuple):
    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    def joined(self, other: "Box") -> "Box":
        return Box(jnp.minimum(self.low, other.low), jnp.maximum(self.high, other.high))


def nothing(like: Array) -> Box:
    """The box that leaves another as it is when they are joined."""
    return Box(jnp.full_like(like, 1e300), jnp.full_like(like, -1e300))


class Ruler(NamedTuple):
    """How to read one point's heights."""

    logarithmic: Array
    units: Array
    peak: Array
    """The most that each height has been."""

    def fallen(self, high: Array) -> Array:
        return self.logarithmic & (high < self.peak - FALLEN)

    def extent(self, box: Box, ignored: Array) -> Array:
        return jnp.max(jnp.where(ignored, 0, box.width / self.units))

    def scales(self, box: Box, ignored: Array, least: float) -> Array:
        """The orbit's size along each axis. A deep dip is known less well than a shallow one."""
        return jnp.clip(self.extent(box, ignored), least, 1) * self.units + 0.01 * box.width


def distance(a: Array, b: Array, scales: Array, ignored: Array) -> Array:
    return jnp.max(jnp.where(ignored, 0, jnp.abs(a - b) / scales))


class Anchor(NamedTuple):
    """The return with which later ones are compared. It moves on ever more rarely."""

    point: Array
    t: Array
    since: Array
    """Returns since it was set."""
    span: Array
    """Returns until it moves on; 0 if it is not set."""
    box: Box
    nearest: Array
    earlier: Array
    """The nearest return to the anchor before this one."""


class Closure(NamedTuple):
    closed: Array
    stalled: Array
    """Whether the returns have stopped closing in, so near that the solver's error may be why."""
    period: Array
    returns: Array
    fading: Array
    decline: Array
    box: Box
    scales: Array


def unset(point: Array) -> Anchor:
    zero = jnp.zeros(())
    return Anchor(point, zero, zero, zero, Box(point, point), zero + 1e300, zero + 1e300)


def compare(
    anchor: Anchor,
    point: Array,
    t: Array,
    lap: Box,
    ruler: Ruler,
    tolerance: Array,
    count: Array,
    least: float,
) -> tuple[Anchor, Closure]:
    """Take in the return number `count`."""
    box, since, decline = anchor.box.joined(lap), anchor.since + 1, anchor.point - point
    fading = ruler.fallen(box.high) & (decline > 10 * tolerance * (1 + 0.01 * box.width))
    scales = ruler.scales(box, fading, least)
    gap = jnp.where(anchor.span > 0, distance(point, anchor.point, scales, fading), 1e300)
    # Returns that alternate as they converge close after two laps before they close after one.
    shortest = anchor.nearest > jnp.maximum(1e4 * gap, 300 * tolerance)
    polished = (gap**2 <= 0.2 * tolerance * (anchor.earlier - gap)) | (gap >= 0.8 * anchor.earlier)
    closed = (gap <= tolerance) & shortest & polished
    nearest = jnp.minimum(anchor.nearest, gap)
    moves = (gap <= tolerance) | (since + 1 > anchor.span)
    best = jnp.where(anchor.nearest <= 300 * tolerance, anchor.nearest, nearest)
    stalled = moves & ~closed & (best <= jnp.minimum(300 * tolerance, 4 * anchor.earlier))
    stalled &= best >= anchor.earlier
    span = jnp.clip(count / 8, 1, LONGEST_PERIOD)
    moved = unset(point)._replace(t=t, span=span, earlier=best)
    kept = anchor._replace(since=since, box=box, nearest=nearest)
    closure = Closure(closed, stalled, t - anchor.t, since, fading, decline, box, scales)
    return choose(moves, moved, kept), closure


class Trend(NamedTuple):
    """The last lap, and for how many in a row the laps have slowed as a heteroclinic orbit's do."""

    t: Array
    duration: Array
    increase: Array
    lap: Box
    fading: Array
    streak: Array


def no_trend(point: Array) -> Trend:
    unknown = jnp.full((), jnp.nan)
    return Trend(
        unknown, unknown, unknown, Box(point, point), jnp.zeros(len(point), bool), jnp.zeros(())
    )


def follow(trend: Trend, t: Array, lap: Box, ruler: Ruler) -> tuple[Trend, Array]:
    """Take in a lap; gives whether the orbit is heteroclinic.

    Beside saddles each lap's duration is a linear function of the last one's. So if its increase
    does not shrink there, it never will.
    """
    duration = t - trend.t
    increase = duration - trend.duration
    rise = (lap.high - trend.lap.high) / ruler.units
    fading = ruler.fallen(lap.high) & (rise < -0.05)
    slowing = (increase > 1e-4 * duration) & (increase >= trend.increase - 1e-6 * duration)
    streak = jnp.where(slowing & (fading | (jnp.abs(rise) <= 0.05)).all(), trend.streak + 1, 0)
    deep = ruler.logarithmic & ~fading & (lap.width > _DEEP) & (lap.low < trend.lap.low)
    return Trend(t, duration, increase, lap, fading, streak), (streak >= 2) & deep.any()


class Cloud(NamedTuple):
    """The returns within one window of steps."""

    count: Array  # type: ignore[assignment]
    returns: Box
    orbit: Box
    bins: Array
    """A bit for each part of the last window's returns, along their widest axis, that was hit."""


def no_cloud(point: Array) -> Cloud:
    return Cloud(jnp.zeros(()), nothing(point), nothing(point), jnp.zeros((), jnp.int64))


def widest(widths: Array) -> Array:
    """A mask of the first of the largest."""
    return jnp.arange(len(widths)) == jnp.argmax(widths)


def gather(cloud: Cloud, last: Cloud, point: Array, lap: Box, ruler: Ruler) -> Cloud:
    old = last.returns
    axis = widest(jnp.where(ruler.fallen(last.orbit.high), 0, old.width / ruler.units))
    place = jnp.sum(jnp.where(axis, point - old.low, 0)) / jnp.sum(jnp.where(axis, old.width, 0))
    hit = 1 << (_BINS * jnp.where((place > 0) & (place < 1), place, 0)).astype(jnp.int64)
    return Cloud(
        cloud.count + 1,
        cloud.returns.joined(Box(point, point)),
        cloud.orbit.joined(lap),
        cloud.bins | hit,
    )


def wandering(cloud: Cloud, last: Cloud, ruler: Ruler) -> tuple[Array, Array, Array, Array]:
    """Whether two windows' returns cover the same region, and whether they fill it as a torus does.

    Also gives the fading states and the orbit's scales.
    """
    fading = ruler.fallen(last.orbit.high) & (cloud.orbit.high < last.orbit.high - 5)
    scales = ruler.scales(cloud.orbit, fading, 1e-4)
    new, old = cloud.returns, last.returns
    union = new.joined(old).width
    shift = jnp.abs(new.low - old.low) + jnp.abs(new.high - old.high)
    spread = jnp.max(jnp.where(fading, 0, union / scales))

    def agree(within: float) -> Array:
        return (fading | (shift <= within * union + 1e-4 * spread * scales)).all()

    filled = jnp.sum((cloud.bins >> jnp.arange(_BINS)) & 1) >= 20
    same = agree(0.4) & (spread >= 1e-3) & (last.count >= 32) & (cloud.count >= 64)
    return same, filled & agree(2e-3), fading, scales
