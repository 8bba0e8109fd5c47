"""Small dense linear systems in plain arithmetic, which the fused engine can compile."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

# Written out entry by entry, a larger system takes too long to compile.
MAX_UNROLLED = 10
# `factor` runs under XLA, where LAPACK is at hand, so it can give up unrolling sooner. The limit
# trades time to compile against the cost of one LAPACK call for each matrix of a batch.
_MAX_UNROLLED_UNDER_XLA = 6


class Factors(NamedTuple):
    """Gaussian elimination with row pivoting, one entry for each column."""

    pivots: list[Array]
    """Which of the remaining rows was swapped to the top."""
    multipliers: list[Array]
    rows: list[Array]
    """The upper triangle, from the diagonal on."""


def _swap(rows: Array, pivot: Array) -> tuple[Array, Array]:
    """The pivot row, and the others with the first row in its place."""
    pivot = pivot.reshape(-1, *[1] * (rows.ndim - 1))
    top = rows[0]
    for i in range(1, len(rows)):
        top = jnp.where(pivot[i], rows[i], top)
    return top, jnp.where(pivot[1:], rows[0], rows[1:])


def lu(matrix: Array, *, skip_zeros: bool = False) -> Factors:
    """Factor a square matrix. A singular one gives infinities or NaN in `lu_solve`.

    With `skip_zeros` its factors are finite: a column of zeros is left alone, as LAPACK leaves it.
    """
    factors = Factors([], [], [])
    while len(matrix):
        size = jnp.abs(matrix[:, 0])
        earlier = jnp.tri(len(size), k=-1, dtype=bool)
        pivot = jnp.where(earlier, size[:, None] > size, size[:, None] >= size).all(1)
        top, rest = _swap(matrix, pivot)
        divisor = jnp.where(top[0] == 0, 1, top[0]) if skip_zeros else top[0]
        multipliers = rest[:, 0] * (1 / divisor)
        for part, value in zip(factors, (pivot, multipliers, top), strict=True):
            part.append(value)
        matrix = rest[:, 1:] - multipliers[:, None] * top[1:]
    return factors


def packed_lu(matrix: Array) -> tuple[Array, Array, Array]:
    """What `jax.lax.linalg.lu` gives: both triangles in one matrix, the swaps, the rows' order."""
    n, packed, swaps, order = len(matrix), [], [], []
    lower, places = matrix[:, :0], jnp.arange(n, dtype="i4")
    for k, (pivot, multipliers, row) in enumerate(zip(*lu(matrix, skip_zeros=True), strict=True)):
        # The multipliers of earlier columns move with their rows.
        (left, lower), (place, places) = _swap(lower, pivot), _swap(places, pivot)
        lower = jnp.column_stack([lower, multipliers])
        packed.append(jnp.concatenate([left, row]))
        swaps.append(_swap(jnp.arange(k, n, dtype="i4"), pivot)[0])
        order.append(place)
    return jnp.stack(packed), jnp.stack(swaps), jnp.stack(order)


def lu_solve(factors: Factors, b: Array) -> Array:
    """Solve for one right-hand side."""
    tops = []
    for pivot, multipliers in zip(factors.pivots, factors.multipliers, strict=True):
        top, rest = _swap(b, pivot)
        tops.append(top)
        b = rest - multipliers * top
    for row, top in zip(reversed(factors.rows), reversed(tops), strict=True):
        known = top - row[1:] @ b if len(b) else top
        b = jnp.concatenate([(known * (1 / row[0]))[None], b])
    return b


def solver(matrix: Array) -> Callable[[Array], Array]:
    """A function that solves with `matrix`. Past `MAX_UNROLLED` rows it needs LAPACK."""
    if len(matrix) > MAX_UNROLLED:
        packed = jax.scipy.linalg.lu_factor(matrix)
        return lambda b: jax.scipy.linalg.lu_solve(packed, b)
    factors = lu(matrix)
    return lambda b: lu_solve(factors, b)


def factor(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A function that solves with `matrix`, and the determinant, for code that XLA compiles.

    Each row is first scaled to a largest entry of 1, so the pivots do not depend on the units of
    the equations.
    """
    rows = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    matrix = matrix / rows[:, None]
    if len(matrix) > _MAX_UNROLLED_UNDER_XLA:
        packed, pivots = jax.scipy.linalg.lu_factor(matrix)
        signs = jnp.where(pivots == np.arange(len(matrix)), 1, -1)
        determinant = jnp.prod(signs * jnp.diagonal(packed) * rows)
        return lambda b: jax.scipy.linalg.lu_solve((packed, pivots), b / rows), determinant
    factors, determinant = lu(matrix), jnp.prod(rows)
    for pivot, row in zip(factors.pivots, factors.rows, strict=True):
        # Unless the pivot was already on top, one swap of rows changed the sign.
        determinant *= jnp.where(pivot[0], row[0], -row[0])
    return lambda b: lu_solve(factors, b / rows), determinant
