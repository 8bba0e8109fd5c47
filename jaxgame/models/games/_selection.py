"""Selection on a simplex."""

import jax.numpy as jnp
from jax import Array


def advantage(shares: Array, fitness: Array) -> Array:
    """Each type's fitness less the mean. Dividing by the sum keeps rounding from growing."""
    total = jnp.sum(shares)
    return fitness - shares @ fitness / jnp.where(total == 0, 1, total)
