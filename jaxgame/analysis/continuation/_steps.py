"""The length of a step, for both continuers. `xp` is `numpy` or `jax.numpy`.

Lengths are in units of the scales in `_scales`. The limits are off round numbers, so that no node
falls exactly on a bifurcation at a round value, where the corrector's matrix may be singular.
"""

from types import ModuleType
from typing import Any

import numpy as np

LONGEST_STEP = 0.0397
"""About 25 steps across the range: it trades time against what may hide within one step."""
FIRST_STEP = 0.00113
"""Short, since nothing is known yet of how the curve bends."""
SHORTEST_STEP = 1e-11
"""If a step this short fails too, the curve is stuck."""
LARGEST_TURN = 0.2
"""In radians. A step that turns further may have jumped to another branch, and is rejected."""
PROBE = 0.01
"""How far from a branch point the first node of the crossing branch is sought."""
FEWEST_IN_LOOP = 8
"""A walk with no more nodes than this is still leaving its start, not coming back to it."""

# The next step aims at this share of the largest turn, so that few steps are rejected.
_SAFETY = 0.6
_LARGEST_GROWTH = 2.5
# Keeps a straight step from dividing by zero.
_NO_TURN = 1e-9


def turn_of_step(swing: Any, miss: Any, length: Any, xp: ModuleType = np) -> Any:
    """The angle that a step turned through, as the larger of two estimates.

    `swing` is the change of the unit tangent, and `miss` is how far the corrector moved from the
    prediction, beyond its own error. On a circle, miss = length * angle / 2. The second estimate
    catches a jump to a parallel branch, which leaves the tangent as it was.
    """
    return xp.maximum(swing, 2 * miss / length)


def next_step(length: Any, turn: Any, xp: ModuleType = np) -> Any:
    """The step after an accepted one. The turn grows in proportion to the length."""
    growth = xp.minimum(_LARGEST_GROWTH, _SAFETY * LARGEST_TURN / (turn + _NO_TURN))
    return xp.minimum(length * growth, LONGEST_STEP)
