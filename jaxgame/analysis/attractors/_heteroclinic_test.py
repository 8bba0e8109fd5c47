"""Whether a run is drawn to a heteroclinic cycle: its return times grow without bound.

A run that comes to a saddle with the next type at a depth d in log x stays for d / (that type's
growth rate), while the last type sinks at its own rate. So depths and return times follow a
linear map from lap to lap, T' = r T + c, and the increase of T is multiplied by r each lap. An
increase that does not shrink therefore means r >= 1, and never will. On the way to a limit cycle
near the same saddles the increase shrinks, or the dips stop deepening. The test asks for

    `is_slowing` and `keeps_its_peaks` on STREAK laps in a row,  and `dips_ever_deeper`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgame.analysis.attractors._closure_test import Return
from jaxgame.analysis.attractors._position import Box, Flag, Mask, Metric, Number, Vector

# As parts of the lap's duration: the least increase that is not the solver's error, and the
# error by which it may seem to shrink where r is exactly 1.
LEAST_INCREASE, INCREASE_ERROR = 1e-4, 1e-6
# Each lap visits the same saddles, so the top of each state moves by less than this many units.
PEAK_DRIFT = 0.05
# One lap that slows may be chance.
STREAK = 2
# The least inflow makes a limit cycle of it. So a type must dip by this many e-folds (1e-100),
# which is below any real model's mutation or immigration.
HETEROCLINIC_DEPTH = 230


class LastLap(NamedTuple):
    t: Number
    """When it ended."""
    duration: Number
    increase: Number
    """Of the duration, over that of the lap before."""
    box: Box
    fading: Mask
    streak: Number
    """How many laps in a row have slowed."""

    @classmethod
    def unset(cls, point: Vector) -> "LastLap":
        """Comparisons with NaN are false, so no lap slows until there have been three."""
        unknown = jnp.full((), jnp.nan)
        return cls(
            t=unknown,
            duration=unknown,
            increase=unknown,
            box=Box.at(point),
            fading=jnp.zeros(len(point), bool),
            streak=jnp.zeros(()),
        )


def is_slowing(duration: Number, increase: Number, last_increase: Number) -> Flag:
    """increase > 0 and increase >= last increase, each beyond the solver's error."""
    grows = increase > LEAST_INCREASE * duration
    return grows & (increase >= last_increase - INCREASE_ERROR * duration)


def keeps_its_peaks(drift: Vector, fading: Mask) -> Flag:
    """|drift of its top| <= PEAK_DRIFT for each state that is not fading."""
    return (fading | (jnp.abs(drift) <= PEAK_DRIFT)).all()


def dips_ever_deeper(lap: Box, last: Box, fading: Mask, metric: Metric) -> Flag:
    """Whether a type that comes back dipped by over HETEROCLINIC_DEPTH, and lower than before."""
    deep = lap.width > HETEROCLINIC_DEPTH
    return (metric.logarithmic & ~fading & deep & (lap.low < last.low)).any()


def follow(last: LastLap, latest: Return, metric: Metric) -> tuple[LastLap, Flag]:
    """Take in a lap. Also gives whether the run is heteroclinic."""
    duration = latest.t - last.t
    increase = duration - last.duration
    drift = (latest.lap.high - last.box.high) / metric.units
    fading = metric.fallen(latest.lap.high) & (drift < -PEAK_DRIFT)
    slowed = is_slowing(duration, increase, last.increase) & keeps_its_peaks(drift, fading)
    lap = LastLap(
        t=latest.t,
        duration=duration,
        increase=increase,
        box=latest.lap,
        fading=fading,
        streak=jnp.where(slowed, last.streak + 1, 0),
    )
    return lap, (lap.streak >= STREAK) & dips_ever_deeper(latest.lap, last.box, fading, metric)
