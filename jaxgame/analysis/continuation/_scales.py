"""The unit of each unknown, for both continuers. `xp` is `numpy` or `jax.numpy`.

A step is at most `LONGEST_STEP` of these scales. The factors are tuned: larger ones take fewer
steps, and are likelier to step over two bifurcations that lie close together.
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxgame.models._space import Kind, Space, blocks, bounded_above, kinds

# One step changes an unknown by at most about a fifth of its own size.
_TIMES_OWN_SIZE = 5
# Near zero a state's own size would allow no step, so its typical size takes over.
_TIMES_TYPICAL_SIZE = 2
# The same for a parameter whose range holds zero, as a share of the range.
_FLOOR_OF_RANGE = 0.02
# A state of either sign that is below this share of the largest is a zero with rounding error.
_ROUNDED_ZERO = 1e-13
# A share may go anywhere in [0, 1], however rare or common it was among the seeds.
_UNITS_OF_SHARES = (0.01, 0.5)

RUNAWAY = 1e9
"""A state of this many times its typical size is taken to be on its way to infinity."""


def typical_sizes(space: Space, states: Any, xp: ModuleType = np) -> Any:
    """Each state's median size over the rows of `states`, leaving out zeros. These are its units.

    A state that is zero in every row takes the largest of the others' units, or else 1.
    """
    sizes = xp.abs(states)
    seen = sizes > _ROUNDED_ZERO * sizes.max() * (kinds(space) == Kind.REAL)
    sizes = xp.where(seen, sizes, xp.where(seen.any(axis=0), xp.nan, 0))
    units = xp.nanmedian(sizes, axis=0) if len(sizes) > 1 else sizes[0]
    units = xp.where(units > 0, units, xp.where(units.max() > 0, units.max(), 1))
    return xp.where(bounded_above(space), xp.clip(units, *_UNITS_OF_SHARES), units)


def state_scale(units: Any, x: Any, xp: ModuleType = np) -> Any:
    return xp.maximum(_TIMES_TYPICAL_SIZE * units, _TIMES_OWN_SIZE * xp.abs(x))


def parameter_floor(low: Any, high: Any) -> Any:
    """The scale of a parameter at zero; 0 if its range keeps to one side of zero."""
    return _FLOOR_OF_RANGE * (high - low) * (low * high <= 0)


def parameter_scale(width: Any, floor: Any, value: Any, xp: ModuleType = np) -> Any:
    """The range's width, or less near zero, so that each decade of a range gets its steps."""
    return xp.minimum(width, _TIMES_OWN_SIZE * xp.abs(value) + floor)


def runs_away(units: Any, x: Any) -> Any:
    """Whether some state has outgrown every equilibrium that was seen."""
    return (abs(x) > RUNAWAY * units).any()


def is_inside(space: Space, units: Any, x: Any, slack: float) -> Any:
    """Whether a computed state lies in the space, given that its error is `slack` of its units."""
    inside = ((x >= -slack * units) | (kinds(space) == Kind.REAL)).all()
    for kind, part in blocks(space):
        if kind in (Kind.UNIT, Kind.SHARES):  # A simplex sums to 1 by its coordinates.
            inside &= x[part].sum() - 1 <= slack * units[part].sum()
    return inside
