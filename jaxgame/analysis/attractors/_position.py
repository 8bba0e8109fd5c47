"""How the tests measure where a run is, and how far apart two of its points are.

A *position* is log x for a state that cannot cross zero, and x for any other. So a type at 1e-30
is as far from 1e-31 as one at 1 is from 0.1, and a run that lingers beside a saddle on an edge is
still seen to move. Positions differ from the integrator's coordinates `u` only in the real states
that stay positive, which the integrator holds as they are.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState

Number: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, " coordinate"]
Mask: TypeAlias = Bool[Array, " coordinate"]

# Stand-ins for 0 and infinity that can be divided by and subtracted without making NaN.
TINY, HUGE = 1e-300, 1e300
# A state this many e-folds (a factor of 1e6) below its highest value may be dying out. This only
# makes it a suspect: each test then asks for its growth rate.
FALLEN = 14
# A suspect is tried this many e-folds (1e-43) lower. There it affects nothing, even in rounding,
# and any inflow would show as a huge per-capita rate.
DROP = 100
# A real state's unit is no less than this part of the largest one's, lest rounding count as motion.
LEAST_UNIT = 1e-9
# An axis's scale grows by this part of its range, as the error in log x grows with a dip's depth.
DEPTH_ALLOWANCE = 0.01
# A step that changes the state by less than 1 / this gets a tolerance tighter in proportion,
# down to a floor that rounding allows.
MOTION_GAIN, LEAST_STEP_TOLERANCE = 30, 1e-14
# Its multiples never come near repeating.
_GOLDEN_ANGLE = 2.4


class Box(NamedTuple):
    """The least and greatest value along each axis."""

    low: Vector
    high: Vector

    @classmethod
    def at(cls, point: Vector) -> "Box":
        return cls(point, point)

    @classmethod
    def empty(cls, like: Vector) -> "Box":
        """The box that leaves another as it is when they are joined."""
        return cls(jnp.full_like(like, HUGE), jnp.full_like(like, -HUGE))

    @property
    def width(self) -> Vector:
        return self.high - self.low

    @property
    def magnitude(self) -> Vector:
        return jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))

    def joined(self, other: "Box") -> "Box":
        return Box(jnp.minimum(self.low, other.low), jnp.maximum(self.high, other.high))


def units(chart: Chart, path: SolverState) -> Vector:
    """What a change in `u` is measured against: 1 for a logarithm, else the most it has been."""
    if not chart.real.any():
        return jnp.ones(chart.size)
    reach = pick(chart.real, path.reach, 0.0)
    return pick(chart.real, jnp.maximum(reach, LEAST_UNIT * jnp.max(reach) + TINY), 1.0)


def absent(chart: Chart, path: SolverState) -> Mask:
    """The states that are at zero because nothing has fed them."""
    return (path.u == 0) & (chart.plain | (chart.real & (path.reach == 0)))


class Metric(NamedTuple):
    """Turns one run's coordinates into positions, and says what is large among them."""

    real: np.ndarray
    """The states that the model allows either sign."""
    logarithmic: Mask
    """Those whose position is a logarithm."""
    units: Vector
    peak: Vector
    """The highest that each position has been."""

    @classmethod
    def of(cls, chart: Chart, path: SolverState, x0: Array) -> "Metric":
        if not chart.real.any():
            peak = pick(chart.plain, -jnp.inf, path.reach)
            return cls(chart.real, jnp.ones(chart.size, bool), units(chart, path), peak)
        stays_positive = path.sealed & (chart.extend(x0) > 0)
        logarithmic = pick(chart.real, stays_positive, np.ones(chart.size, bool))
        metric = cls(
            real=chart.real,
            logarithmic=logarithmic,
            units=jnp.where(logarithmic, 1, units(chart, path)),
            peak=path.reach,
        )
        return metric._replace(peak=jnp.where(chart.plain, -jnp.inf, metric.position(path.reach)))

    def position(self, u: Vector) -> Vector:
        if not self.real.any():
            return u
        return jnp.where(self.real & self.logarithmic, jnp.log(jnp.abs(u) + TINY), u)

    def positions(self, box: Box) -> Box:
        return Box(self.position(box.low), self.position(box.high))

    def coordinates(self, position: Vector) -> Vector:
        """The inverse of `position`."""
        if not self.real.any():
            return position
        return jnp.where(self.real & self.logarithmic, jnp.exp(position), position)

    def stretch(self, u: Vector) -> Vector:
        """d(coordinate) / d(position)."""
        return jnp.where(self.real & self.logarithmic, jnp.abs(u) + TINY, 1)

    def fallen(self, position: Vector) -> Mask:
        """log x < log(highest x so far) - FALLEN."""
        return self.logarithmic & (position < self.peak - FALLEN)

    def extent(self, box: Box, ignored: Mask) -> Number:
        """The size of an orbit: its largest range, in units."""
        return jnp.max(jnp.where(ignored, 0, box.width / self.units))

    def scales(self, box: Box, ignored: Mask, least: float) -> Vector:
        """clip(extent, least, 1) * unit + DEPTH_ALLOWANCE * range, for each axis.

        Distances on an orbit are measured in these. A spiral into a focus therefore never closes,
        however small it gets: each lap misses by the same part of its own size.
        """
        size = jnp.clip(self.extent(box, ignored), least, 1)
        return size * self.units + DEPTH_ALLOWANCE * box.width


def distance(a: Vector, b: Vector, scales: Vector, ignored: Mask) -> Number:
    """max |a - b| / scales, over the axes that count."""
    return jnp.max(jnp.where(ignored, 0, jnp.abs(a - b) / scales))


def generic_direction(size: int) -> np.ndarray:
    """Numbers of both signs, from 0.4 to 1 in size, that no symmetry of a model leaves alone."""
    i = np.arange(size)
    return (-1.0) ** i * (0.7 + 0.3 * np.cos(1 + _GOLDEN_ANGLE * i))


def first_largest(values: Vector) -> Mask:
    """`argmax` as a mask, which vector lanes can use where they cannot use an index."""
    return jnp.arange(len(values)) == jnp.argmax(values)


def tolerance_for_motion(rtol: Number) -> Callable[[Number], Number]:
    """A step's tolerance, given its largest relative change.

    A small orbit needs errors that are small beside itself, not merely beside the state.
    """
    return lambda change: rtol * jnp.minimum(MOTION_GAIN * change, 1) + LEAST_STEP_TOLERANCE
