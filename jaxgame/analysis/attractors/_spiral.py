"""A slow spiral in the plane, as beside a Hopf point: most of its laps need not be solved.

There the returns lie on a line, and each lap moves the next a little along it, always the same
way, up to the first fixed point of the return map. So a *leap* carries the last lap's change
forward over several laps (projective Euler). It is sized for the change to alter by `LEAP_TURN`,
which beside a cycle makes it a damped step of Newton's method on the return map.

A leap must not change where the run ends, so:

- it is short, and goes less than half of the way to where the change would vanish;
- the lap after it is a trial. Unless its change is as forecast, the run goes back to where it leapt
  from, and leaps no more;
- it is charged for the steps that it stands for. A spiral that `max_steps` could not see the end of
  would else be followed until its change was lost in the solver's error, and seem to close;
- it decides nothing. The tests pass or fail on laps that were solved.

`_drift` has the leaps in more dimensions, which must first tell a drift from what dies away.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgame.analysis.attractors._closure_test import NEAR_MISS, Return
from jaxgame.analysis.attractors._position import FALLEN, Flag, Metric, Number, Vector

# A leap may alter the lap's change by the first of these parts, and stands if that forecast
# was right to within the second. Their sum is well below 1, which would leave none, as on a cycle.
LEAP_TURN, LEAP_ERROR = 0.4, 0.2
# A leap and its lap are at most this many times as long as the last, since how fast the change
# alters is known only that far.
LEAP_GROWTH = 3
# The longest leap, in units and as a part of the orbit's size. The first is half of the distance
# over which the equilibrium test trusts the field to be smooth.
LEAP_IN_UNITS, LEAP_IN_ORBITS = 0.01, 0.1
# A slow spiral's gap meets the closure tolerance while its cycle is still far off. So leaps go on
# until the way still to go is the first of these, or the gap the second, both in tolerances.
WAY_LEFT, LEAST_GAP = 50, 0.03
# A leap is charged this part of the steps that it saves. At full price, a run that `max_steps` only
# just allows could lose its verdict by leaping.
CHARGE = 0.5
# A trial that has not returned after this many laps' steps has gone elsewhere.
TRIAL_LAPS = 3
# A spiral shrinks past a section that is off its centre. So before a leap the section must be this
# part of the orbit's range from its top and bottom.
CENTRAL = 0.25


class Spiral(NamedTuple):
    t: Number
    steps: Number
    point: Vector
    """These three are of the present lap's start; NaN if that was no return."""
    change: Vector
    period: Number
    lap_steps: Number
    """These three are of the last lap."""
    slope: Number
    """The part of itself by which the change grew in each lap, up to that one."""
    due: Number
    """The laps to leap over now."""
    on_trial: Number
    """The laps of a leap that no return has borne out; 0 if there is none."""
    has_leapt: Flag
    barred: Flag
    """Whether a leap has failed."""

    @classmethod
    def unset(cls, like: Vector) -> "Spiral":
        """Comparisons with NaN are false, so no leap is due until two laps have been measured."""
        zero, no, unknown = jnp.zeros(()), jnp.array(False), jnp.full_like(like, jnp.nan)
        return cls(
            t=zero,
            steps=zero,
            point=unknown,
            change=unknown,
            period=zero,
            lap_steps=zero,
            slope=zero,
            due=zero,
            on_trial=zero,
            has_leapt=no,
            barred=no,
        )

    def restarted(self) -> "Spiral":
        """With no lap to compare the next one with."""
        unknown = jnp.full_like(self.point, jnp.nan)
        return self._replace(point=unknown, change=unknown, due=jnp.zeros(()))

    def leapt_to(self, t: Number, point: Vector) -> "Spiral":
        return self._replace(
            t=t, point=point, due=jnp.zeros(()), on_trial=self.due, has_leapt=jnp.array(True)
        )

    def given_up(self) -> "Spiral":
        return self._replace(on_trial=jnp.zeros(()), barred=jnp.array(True))


def follow(
    spiral: Spiral,
    latest: Return,
    metric: Metric,
    *,
    scales: Vector,
    tolerance: Number,
    steps: Number,
    max_steps: Number,
) -> Spiral:
    """Take in a return, after so many `steps`. A leap that is still `on_trial` then has failed."""
    change, lap_steps = latest.point - spiral.point, steps - spiral.steps
    new, old, apart = change / metric.units, spiral.change / metric.units, spiral.on_trial + 1
    turn = jnp.sum(new * old) / jnp.sum(old * old) - 1  # Both lie along the section.
    slope = turn / apart
    as_forecast = jnp.abs(turn - spiral.slope * apart) <= LEAP_ERROR

    gap = jnp.max(jnp.abs(change) / scales)
    smooth = apart * jnp.minimum(LEAP_TURN / jnp.abs(turn), LEAP_GROWTH) - 1
    short = jnp.minimum(LEAP_IN_UNITS / jnp.max(jnp.abs(new)), LEAP_IN_ORBITS / gap)
    affordable = 0.5 * (max_steps - steps) / (CHARGE * lap_steps)  # Half is kept for the tests.
    laps = jnp.floor(jnp.minimum(jnp.minimum(smooth, short), affordable))

    # On a neutral orbit the change is the solver's error, which a first leap must not multiply.
    closed_at = jnp.clip(WAY_LEFT * jnp.abs(slope), LEAST_GAP, 1)
    is_open = gap > jnp.where(spiral.has_leapt, closed_at, NEAR_MISS) * tolerance
    # The heteroclinic test needs several laps in a row.
    is_shallow = ~(metric.logarithmic & (latest.lap.width > FALLEN)).any()
    due = jnp.where(is_open & is_shallow & ~spiral.barred & (laps >= 1), laps, 0)
    return spiral._replace(
        t=latest.t,
        steps=steps,
        point=latest.point,
        change=change,
        period=latest.t - spiral.t,
        lap_steps=lap_steps,
        slope=slope,
        due=due,
        on_trial=jnp.where(as_forecast, 0, spiral.on_trial),
    )
