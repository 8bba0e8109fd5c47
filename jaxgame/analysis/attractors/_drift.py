"""Weak selection: a run that is on its attractor but for a slow drift in who is there.

If one of two similar types has an advantage of 1e-8, it takes some 1e9 units of time to win, and
each lap closes all but perfectly. Two things here deal with that.

- On a cycle or at a map's fixed point, the drift over one period is measured and carried forward
  over many at once (projective integration). The run relaxes, and the drift is measured again.
  The verdict at the end passes the usual tests, so a *leap* can only save time.
- Irregular motion has no period. There a drift can be seen but not followed: `Trend` asks whether
  some product of powers of the abundances tells the time, which on an attractor none does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.attractors._closure_test import (
    LEAST_STROBOSCOPIC_SCALE,
    LIFETIME_WHEN_NEAR,
    STRICT_CLOSURE,
    Candidate,
    Reference,
    Return,
)
from jaxgame.analysis.attractors._position import (
    FALLEN,
    HUGE,
    TINY,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
)
from jaxgame.dynamics._chart import Chart, pick

# A drift is at most this many units in a period. Anything faster needs no help.
FASTEST_DRIFT = 1e-2
# It is steady when it changes by less than this part from one period to the next. What is left of
# the run's approach to the attractor is then too little to misdirect a leap.
STEADY = 5e-3
# The first leap, and the longest, in units. The longest halves a type at most.
FIRST_LEAP, LONGEST_LEAP = 0.02, 0.5
# Leaps are sized so that the drift changes by about this part from one to the next. So they slow
# down beside a balance between the types, and do not pass over it.
DRIFT_CHANGE = 0.3
_LEAST_FACTOR, _MOST_FACTOR = 0.25, 2
# An orbit of a flow that is smaller than this many units, and has not closed, is taken for a slow
# spiral beside a Hopf point. These leaps are not tried on it.
SMALLEST_DRIFTING_ORBIT = 0.2

# The share of the variance of time that the positions may explain. One switch between two wings of
# an attractor, in the middle of a window, explains 3/4.
TREND = 0.9
# A change below this many e-folds, or this part of a position's own spread, may be rounding.
_LEAST_TREND, _LEAST_PART = 1e-8, 3e-7


class Drift(NamedTuple):
    """The measurement of the drift, and what is kept from leap to leap."""

    t: Number
    point: Vector
    """The return from which the drift is being measured."""
    top: Vector
    """The highest positions since."""
    age: Number
    lifetime: Number
    """In returns. It doubles until it covers a period."""
    last: Vector
    """The drift over the period before."""
    leapt_along: Vector
    """The drift that the last leap followed; zero before the first."""
    length: Number
    """That leap's."""
    lowered: Flag
    """Whether the losers have been taken down out of the orbit's way."""

    @classmethod
    def unset(cls, like: Vector) -> "Drift":
        zero, far = jnp.zeros(()), jnp.full_like(like, HUGE)
        return cls(
            t=zero,
            point=far,
            top=-far,
            age=zero,
            lifetime=zero + 1,
            last=far,
            leapt_along=jnp.zeros_like(like),
            length=zero + FIRST_LEAP,
            lowered=jnp.array(False),
        )

    @property
    def has_leapt(self) -> Flag:
        return (self.leapt_along != 0).any()


class Leap(NamedTuple):
    due: Flag
    periods: Number
    """How many it stands for, a whole number."""
    period: Number
    change: Vector
    """Of the positions in one period."""


def may_drift(reference: Reference, orbit: Candidate, metric: Metric, stroboscopic: bool) -> Flag:
    """Whether a run that has spent its steps came back, each period, to within a drift."""
    extent = metric.extent(orbit.box, orbit.fading)
    if stroboscopic:  # Its orbit may be a point, and gaps are parts of the orbit's size.
        size = jnp.clip(extent, LEAST_STROBOSCOPIC_SCALE, 1)
        return reference.previous_gap * size <= FASTEST_DRIFT
    return (reference.previous_gap <= FASTEST_DRIFT) & (extent >= SMALLEST_DRIFTING_ORBIT)


def follow(drift: Drift, latest: Return, metric: Metric) -> tuple[Drift, Leap]:
    """Take in a return, and say whether to leap."""
    top = jnp.maximum(drift.top, latest.lap.high)
    change = (latest.point - drift.point) / metric.units
    fading = metric.fallen(top) & (change < 0)
    change = jnp.where(fading & (change < -FASTEST_DRIFT), 0, change)  # It needs no help.
    speed = jnp.max(jnp.abs(change))
    is_period = speed <= FASTEST_DRIFT
    # Once only fading types drift, the orbit closes as it is. So the others must drift too.
    others = jnp.max(jnp.where(fading, 0, jnp.abs(change)))
    steady = jnp.max(jnp.abs(change - drift.last)) <= STEADY * others
    due = is_period & steady & (others > STRICT_CLOSURE)

    turned = jnp.max(jnp.abs(change - drift.leapt_along)) / (speed + TINY)
    factor = jnp.clip(DRIFT_CHANGE / (turned + TINY), _LEAST_FACTOR, _MOST_FACTOR)
    length = jnp.minimum(jnp.where(drift.has_leapt, factor, 1) * drift.length, LONGEST_LEAP)
    periods = jnp.floor(length / (speed + TINY))
    leap = Leap(due, periods, period=latest.t - drift.t, change=change * metric.units)

    expired = ~is_period & (drift.age + 1 >= drift.lifetime)
    renewed, doubled = is_period | expired, jnp.minimum(2 * drift.lifetime, LIFETIME_WHEN_NEAR)
    return drift._replace(
        t=jnp.where(renewed, latest.t, drift.t),
        point=jnp.where(due, HUGE, jnp.where(renewed, latest.point, drift.point)),
        top=jnp.where(renewed, -HUGE, top),
        age=jnp.where(renewed, 0, drift.age + 1),
        lifetime=jnp.where(is_period, drift.age + 1, jnp.where(expired, doubled, drift.lifetime)),
        last=jnp.where(is_period, change, jnp.where(expired, HUGE, drift.last)),
        leapt_along=jnp.where(due, change, drift.leapt_along),
        length=jnp.where(due, jnp.maximum(length, speed), drift.length),
    ), leap


def leapt(chart: Chart, u: Vector, leap: Leap, metric: Metric) -> Vector:
    """The coordinates after a leap, which is straight in the states themselves.

    It therefore keeps conserved totals, and the total of two types that are all but the same.
    """
    relative = leap.periods * jnp.expm1(leap.change)
    as_real = jnp.where(metric.logarithmic, u * relative, leap.periods * leap.change)
    return u + jnp.where(chart.plain, 0, pick(chart.real, as_real, jnp.log1p(relative)))


def lowered(chart: Chart, u: Vector, fading: Mask) -> Vector:
    """The coordinates with the fading types FALLEN e-folds lower.

    At a millionth of their peak they still bend the orbit by more than they lose in a period. Their
    invasion rates would then have no right digit, nor even the right sign.
    """
    return jnp.where(fading & ~chart.plain, pick(chart.real, u * np.exp(-FALLEN), u - FALLEN), u)


class Trend(NamedTuple):
    """The sums for a linear regression, over one window, of a return's number on its logarithms."""

    origin: Vector
    """The first return. It is subtracted from all, so that the sums keep their digits."""
    sums: Float[Array, "coordinate+2 coordinate+2"]
    """Of z zᵀ, where z holds a return's positions, its number, and 1."""

    @classmethod
    def empty(cls, like: Vector) -> "Trend":
        return cls(like, jnp.zeros((len(like) + 2, len(like) + 2)))

    def with_return(self, latest: Return, metric: Metric) -> "Trend":
        count = self.sums[-1, -1]
        origin = jnp.where(count == 0, latest.point, self.origin)
        moved = jnp.where(metric.logarithmic, latest.point - origin, 0)
        z = jnp.concatenate([moved, jnp.stack([count, 1.0])])
        return Trend(origin, self.sums + z[:, None] * z)


def has_trend(sums: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """For each of many points, whether R² > TREND in the regression on the types not `lost`.

    R² is adjusted for their number, since many positions can fit a few returns by chance.
    """
    moments = sums / sums[:, -1:, -1:]
    covariance = moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1]
    with_time = np.where(lost, 0, covariance[:, :-1, -1])
    among = np.where(lost[:, :, None] | lost[:, None], 0, covariance[:, :-1, :-1])
    i = np.arange(lost.shape[1])
    among[:, i, i] += _LEAST_TREND**2 + _LEAST_PART**2 * moments[:, i, i]
    slopes = np.linalg.solve(among, with_time[..., None])[..., 0]
    unexplained = 1 - (slopes * with_time).sum(1) / covariance[:, -1, -1]
    freedom = sums[:, -1, -1] - 1
    spare = freedom - (~lost & (moments[:, i, i] > 0)).sum(1)
    return (spare > 0) & (unexplained * freedom < (1 - TREND) * spare)
