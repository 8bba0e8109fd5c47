"""Where Newton's method begins on a face.

Start number k is a function of k alone, from a Kronecker sequence: the fractional parts of k times
some irrational numbers, which cover the unit cube evenly. So a lane needs no random state, and a
search gives the same answer every time.

`from_unit_cube` spreads states too, in NumPy and over a whole space. These starts are made inside
the compiled loop, on a face and at a scale that are known only there.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._newton_step import by_block
from jaxgame.models._space import SUMMED, Kind, Space, bounded_above, kinds, limits

NEGLIGIBLE_SCALE = 1e-9
"""A state's scale below this part of the largest is taken for zero, and replaced by the largest."""

# A smaller scale than this is that of a trickle of immigrants, and not of the model's units.
_LEAST_SCALE = 1e-20
# Points of the cube keep this far from its walls, so that their odds p / (1 - p) lie between 1/500
# and 500. Starts are powers of those odds.
_WALL = 0.002
# One more coordinate of the cube shares out the starts. Below the first value they ignore the known
# scale and range over 22 orders of magnitude; above the second, the ratios between states range
# over 16 in place of 5. These are tuned: wider finds rarer types, at the cost of common roots.
_ANY_SCALE_BELOW, _ANY_SCALE_POWER = 0.2, 4
_WIDE_ABOVE, _WIDE_POWER = 0.6, 3
# A negligible scale may be no rounding or trickle, but that of a state in much larger units than
# the others: grams beside cells. So between these values the starts take each scale as it is.
_OWN_SCALES = 0.35, 0.6
# Far beyond the model's own scale, rounding hides terms and makes false roots. No start is larger
# than the first of these plus the second times the largest known scale.
_FARTHEST, _FARTHEST_IN_SCALES = 1e11, 1e3
# In a mixture of roots the weights are cubes, so that one or two dominate, and none is quite zero.
_LEAST_WEIGHT, _WEIGHT_POWER = 0.01, 3


def guess(
    space: Space,
    face: Face,
    box: Float[Array | np.ndarray, "state 2"],
    scale: Float[Array | np.ndarray, " state"],
    number: Float[Array, ""],
) -> Float[Array, " state"]:
    """Start `number`: in the box, at the known scale, or at any scale. Start 0 is the centre."""
    n, real = len(space), kinds(space) == Kind.REAL
    # A coordinate for each state, one for the overall size, and one for the sort of start.
    cube = _WALL + (1 - 2 * _WALL) * fraction(0.5 + number * _increments(n + 2))
    odds, sort = cube / (1 - cube), cube[n + 1]
    spread = jnp.where(sort > _WIDE_ABOVE, odds[:n] ** _WIDE_POWER, odds[:n])

    largest = jnp.max(scale * ~bounded_above(space))
    own = (sort > _OWN_SCALES[0]) & (sort < _OWN_SCALES[1])
    size = jnp.where(scale > jnp.where(own, 0, NEGLIGIBLE_SCALE * largest), scale, largest)
    size = jnp.where((largest > 0) & (sort > _ANY_SCALE_BELOW), size, odds[n] ** _ANY_SCALE_POWER)
    signed = (2 * cube[:n] - 1) * (1 + jnp.maximum(odds[:n], 1 / odds[:n]))
    x = size * jnp.where(real, signed, 0.5 * spread)
    farthest = _FARTHEST + _FARTHEST_IN_SCALES * largest
    x = jnp.clip(x, -farthest, farthest)

    # A state with two limits starts between them. A real one still tries 0 first.
    low = jnp.maximum(box[:, 0], limits(space)[:, 0])
    high = jnp.minimum(box[:, 1], np.where(kinds(space) == Kind.UNIT, 1, np.inf))
    within = low + (high - low) * (spread / (1 + spread))
    x = jnp.where((high - low < jnp.inf) & ((number > 0) | ~real), within, x)

    def placed(kind: Kind, free: Array, full: Array, x: Array, spread: Array) -> Array:
        if kind not in SUMMED:
            return jnp.where(free, x, full[0] * 1.0)
        weights, room = jnp.where(free, spread, 0), jnp.where(full[0], 0, odds[n])
        return weights / (jnp.sum(weights) + room)

    return by_block(space, placed, *face, x, spread)


def ordinary_sizes(space: Space, scale: Float[Any, "*point state"]) -> Float[Any, "*point state"]:
    """A natural size for each state: 1 for a share, else its known scale, else another's, else 1.

    Takes NumPy or JAX arrays.
    """
    xp, bounded = scale.__array_namespace__(), bounded_above(space)
    largest = (scale * ~bounded).max(-1, keepdims=True)
    size = xp.where(scale > NEGLIGIBLE_SCALE * largest, scale, largest)
    return xp.where(~bounded & (largest > _LEAST_SCALE), size, 1)


def between_roots(
    roots: Float[Array, "slot state"],
    regular: Bool[Array, " slot"],
    face: Face,
    number: Float[Array, ""],
    otherwise: Float[Array, " state"],
) -> Float[Array, " state"]:
    """For every third start, a mixture of the known roots: saddles lie between attractors."""
    cube = fraction(number * _increments(len(regular))[::-1])
    weights = regular * (_LEAST_WEIGHT + cube) ** _WEIGHT_POWER
    mixture = weights @ roots / jnp.sum(weights)
    # The half keeps the quotient away from whole numbers, where rounding would decide.
    every_third = fraction((number + 0.5) / 3) < 1 / 3
    return jnp.where((jnp.sum(regular) > 1) & every_third & face.free, mixture, otherwise)


def fraction(value: Array) -> Array:
    """The fractional part. In vector lanes it is much cheaper than `%`."""
    return value - jnp.floor(value)


def _increments(n: int) -> np.ndarray:
    """The sequence's steps: square roots of primes, between which there is no rational relation."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < n:
        if all(candidate % prime for prime in primes[: math.isqrt(candidate)]):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes) % 1
