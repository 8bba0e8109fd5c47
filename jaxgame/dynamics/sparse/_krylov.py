"""BiCGSTAB (van der Vorst, 1992), which solves with a I - h J from products with J alone.

For diffusion it needs about √(h |λ|) iterations, where an explicit method needs h |λ| evaluations.
JAX's own has one tolerance for all entries, and does not say whether it converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]

# The residual that is allowed, as a part of the tolerance. A Rosenbrock method's later stages may
# multiply an error some tens of times.
_RESIDUAL = 0.02


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    iterations: Array


def solver(matrix: Function, rtol: Array, weight: Array, most: int) -> Function:
    """A function that solves with `matrix`, or gives NaN if `most` iterations are too few.

    The residual times `weight` is brought well under `rtol`, and under `rtol` times its start. The
    second is for derivatives, which are found by further solves and may be of any size.
    """

    def size(residual: Array) -> Array:
        return jnp.sqrt(jnp.mean((residual * weight) ** 2))

    def iterate(matrix: Function, right: Array) -> Array:
        largest = jnp.max(jnp.abs(right))
        scale = jnp.where(largest > 0, largest, 1)  # Or the inner products might underflow.
        first = right / scale
        goal = rtol * jnp.minimum(_RESIDUAL / scale, size(first))

        def following(old: _Iterate) -> _Iterate:
            image = matrix(old.direction)
            alpha = old.rho / (first @ image)
            half = old.residual - alpha * image
            half_image = matrix(half)
            length = half_image @ half_image
            omega = (half_image @ half) / jnp.where(length > 0, length, 1)  # `half` may be zero.
            residual = half - omega * half_image
            rho = first @ residual
            beta = rho / old.rho * alpha / omega
            direction = residual + beta * (old.direction - omega * image)
            x = old.x + alpha * old.direction + omega * half
            return _Iterate(x, residual, direction, rho, old.iterations + 1)

        last = jax.lax.while_loop(
            lambda now: (size(now.residual) > goal) & (now.iterations < most),
            following,
            _Iterate(jnp.zeros_like(first), first, first, first @ first, jnp.zeros_like(scale)),
        )
        return jnp.where(size(last.residual) <= goal, last.x * scale, jnp.nan)

    return lambda right: jax.lax.custom_linear_solve(matrix, right, iterate, iterate)
