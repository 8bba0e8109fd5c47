"""The Poincaré section: where it lies, and how a run lands on it.

The section is the plane on which one coordinate has a fixed level, crossed upward. The run is not
interpolated onto it, which would be less accurate than a step. It steps onto it, by Newton's
method on the step size, in three phases:

    LEAVING --below, and falling--> BELOW --at or above--> LANDING --on it, or gave up--> LEAVING

The last of these is the return, and is the classifier's to make.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxgame.analysis.attractors._position import (
    Box,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
    first_largest,
)

# A run has landed when it is within this part of a step of the section. A straight line covers
# the rest, with an error of the square of this; so the second is for the strict tolerance.
LANDED, LANDED_STRICTLY = 1e-4, 1e-6
# Newton's method lands in a few steps. If this many fail, the orbit only grazes the section.
MOST_LANDING_STEPS = 16
# A section must be this part of the orbit's range (or one unit) from its top and bottom, where
# crossings are tangent and a shrinking orbit soon has none.
SECTION_MARGIN = 0.1
# After a lap that dipped by this many e-folds, the next may outlast a window, as beside a saddle.
SLOW_LAP_DEPTH = 10
# A fallen state may be dying. Its rise counts for this little, so it is chosen only if alone.
FALLEN_WEIGHT = 1e-6


class Crossing(enum.IntEnum):
    """Where a run is on its way round to the section."""

    LEAVING = 0
    """It has just returned. A run that landed a hair below must not count as crossing again."""
    BELOW = 1
    LANDING = 2
    """It has crossed, and steps back and forth to end on the section."""


class Section(NamedTuple):
    axis: Mask
    """Marks the one coordinate that defines it; none, until the first window has ended."""
    level: Number
    phase: Int[Array, ""]
    landing_steps: Number

    @classmethod
    def at(cls, axis: Mask, level: Number) -> "Section":
        return cls(axis, level, phase=jnp.array(Crossing.LEAVING), landing_steps=jnp.zeros(()))

    def restarted(self) -> "Section":
        return Section.at(self.axis, self.level)

    def component(self, vector: Vector) -> Number:
        """A vector's component across the section."""
        return jnp.sum(jnp.where(self.axis, vector, 0))

    def height(self, u: Vector) -> Number:
        """How far a point is above the section."""
        return self.component(u) - self.level

    def time_past(self, u: Vector, f: Vector) -> Number:
        """How long ago a run at `u` with the velocity `f` crossed, to first order."""
        return self.height(u) / self.component(f)


def after_step(section: Section, u: Vector, f: Vector) -> Section:
    """The section's phase once a step has reached `u`."""
    below, falling = section.height(u) < 0, section.component(f) < 0
    leaving, landing = section.phase == Crossing.LEAVING, section.phase == Crossing.LANDING
    from_leaving = jnp.where(below & falling, Crossing.BELOW, Crossing.LEAVING)
    from_others = jnp.where(below & ~landing, Crossing.BELOW, Crossing.LANDING)
    return section._replace(
        phase=jnp.where(leaving, from_leaving, from_others),
        landing_steps=section.landing_steps + jnp.where(landing, 1.0, 0.0),
    )


def has_landed(section: Section, u: Vector, f: Vector, h: Number, strict: Flag) -> Flag:
    """|height| < LANDED * h * (upward speed), for the step size `h`."""
    near = jnp.where(strict, LANDED_STRICTLY, LANDED) * h * section.component(f)
    return (section.phase == Crossing.LANDING) & (jnp.abs(section.height(u)) < near)


def has_missed(section: Section) -> Flag:
    return section.landing_steps >= MOST_LANDING_STEPS


def is_central(section: Section, orbit: Box, metric: Metric, part: float = SECTION_MARGIN) -> Flag:
    """Whether the level is more than min(part * range, unit) inside the orbit's range."""
    level = metric.position(jnp.full_like(orbit.low, section.level))
    margin = jnp.minimum(orbit.high - level, level - orbit.low)
    return (section.axis & (margin > jnp.minimum(part * orbit.width, metric.units))).any()


def expects_slow_lap(section: Section, last_lap: Box, metric: Metric) -> Flag:
    """Whether the section's own state dipped by over SLOW_LAP_DEPTH e-folds in the last lap."""
    return (section.axis & metric.logarithmic & (last_lap.width > SLOW_LAP_DEPTH)).any()


def placed(orbit: Box, first: Vector, last: Vector, unusable: Mask, metric: Metric) -> Section:
    """A section through the middle of the state that rose most, from `first` to `last`.

    A state's rise is max(last - lowest, highest - first). One that only falls has none, however
    wide its range, and would never cross upward.
    """
    rise = jnp.maximum(last - orbit.low, orbit.high - first) / metric.units
    rise *= jnp.where(metric.fallen(orbit.high), FALLEN_WEIGHT, 1)
    return centred(first_largest(jnp.where(unusable, -1, rise)), orbit, metric)


def centred(axis: Mask, orbit: Box, metric: Metric) -> Section:
    """The section through the middle of the orbit's range along this axis."""
    middle = metric.coordinates(0.5 * (orbit.low + orbit.high))
    return Section.at(axis, level=jnp.sum(jnp.where(axis, middle, 0)))
