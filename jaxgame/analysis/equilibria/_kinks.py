"""Whether a root lies on a kink or a jump of the field, where no one Jacobian holds.

Automatic differentiation gives the slope on one side, or a mean of both, and says nothing. So the
field and its Jacobian are compared with those a very short way off, and a thousand times as far.
What is smooth changes a thousand times as much over the longer way. At a kink, the change is the
same.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._newton_step import ABSENT, uneven
from jaxgame.models._model import Model, field
from jaxgame.models._switches import has_kinks, is_known_smooth

# The shorter way, in units of each state: at least this, and so many times the root's error.
_SHORT, _ERRORS = 1e-10, 4
_LONGER = 1e3
# A change that is this part of the one over the longer way is a kink. That of x^1.5 at 0 is 0.03.
_ABRUPT = 0.1
# So long as it is above this part of the largest in its row, and so is not rounding.
_NOTICEABLE = 1e-9
# Just inside the edge at 1.
_BELOW_ONE = 1 - 2.0**-52


def may_have_kinks(model: Model) -> bool:
    """Most of our games hold guards, as against an empty population, but no kink in their space."""
    return not is_known_smooth(model) and has_kinks(model)


def just_inside(face: Face, x: Any, xp: Any = np) -> Any:
    """The state off its edges by less than rounding, to pass a guard such as max(x, 0)."""
    return xp.where(face.free, x, xp.where(x == 1, _BELOW_ONE, ABSENT))


def on_a_kink(
    model: Model,
    face: Face,
    x: Float[Array, " state"],
    error: Float[Array, " state"],
    unit: Float[Array, " state"],
) -> Bool[Array, ""]:
    """For one root, in plain JAX. `unit` is a natural length for each state."""

    def table(y: Array) -> Array:
        """The Jacobian for changes of a unit, and then the field."""
        with_value = jax.jacfwd(lambda z: (field(model, jnp.zeros(()), z),) * 2, has_aux=True)
        matrix, value = with_value(y)
        return jnp.concatenate([matrix * unit, value[:, None]], axis=1)

    # A type that is present moves by a part of itself, and an absent one only into the space.
    way = uneven(x.shape) * jnp.where(face.free & (x > 0), jnp.minimum(x, unit), unit)
    inward = jnp.abs(way) * jnp.where(x == 1, -1, 1)
    ways = jnp.where(face.free, jnp.stack([way, -way]), inward)
    length = jnp.maximum(_SHORT, _ERRORS * jnp.max(jnp.abs(error / way)))
    # The root itself may be on the far side of an edge's guard, but its field is what counts.
    here = table(just_inside(face, x, jnp)).at[:, -1].set(0)
    near, far = (jax.vmap(table)(x + k * length * ways) - here for k in (1, _LONGER))
    rows = jnp.max(jnp.maximum(jnp.abs(here), jnp.abs(far)), axis=-1, keepdims=True)
    abrupt = jnp.abs(near) > _ABRUPT * jnp.max(jnp.abs(far), axis=0)
    return jnp.any(abrupt & (jnp.abs(near) > _NOTICEABLE * rows)) | jnp.any(jnp.isnan(near))
