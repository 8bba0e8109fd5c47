"""Newton's method in plain JAX, for the seeds, the corrector and the defining equations."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

TOLERANCE = 1e-9
"""The length of the last step. That step is applied, which leaves an error of about its square."""


def newton(
    update: Callable[[T, Array], tuple[T, Array]], start: T, *, most_steps: int, longest: float = 1
) -> tuple[T, Array]:
    """Repeat `update` until its step is negligible. Gives the result, and whether it converged.

    Args:
        update: From the iterate and the length of the last step, to the next iterate and the
            length of this one, in scaled units. An iterate is any pytree.
        start: The first iterate.
        most_steps: Under `vmap`, a batch waits for its slowest member for up to this many.
        longest: A step as long as this, or NaN, means that the iteration has failed.
    """

    def goes_on(carry: tuple[T, Array, Array]) -> Array:
        _, size, steps = carry
        return (steps < most_steps) & (size > TOLERANCE) & (size < longest)

    def iterate(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        current, size, steps = carry
        return *update(current, size), steps + 1

    any_size = jnp.full((), 0.5)  # It need only pass `goes_on`.
    result, size, _ = jax.lax.while_loop(goes_on, iterate, (start, any_size, jnp.zeros((), int)))
    return result, size <= TOLERANCE


def linearised(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """The function's value and Jacobian, from one pass."""
    matrix, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
    return value, matrix


def length(vector: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(jnp.sum(vector * vector, axis=-1))
