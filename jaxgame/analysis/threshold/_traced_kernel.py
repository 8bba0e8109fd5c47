"""Equations that say that a matrix loses rank, by an amount that is known only at run time.

In the bases of a nearby matrix's singular vectors, the rows and columns that stay regular are
eliminated. What is left, the Schur complement, is zero exactly where the rank drops, and is as
smooth as the matrix (Griewank and Reddien 1984). Masks keep every shape fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def last(count: Array | int, size: int) -> Array:
    """A mask of the last `count` among `size` entries."""
    return jnp.arange(size) >= size - count


class Kernel(NamedTuple):
    """Singular vectors as rows, by falling singular value, and how many of these values vanish."""

    left: Array
    right: Array
    drop: Array

    @property
    def regular(self) -> Array:
        """Which of the right vectors stay out of the null space. It serves the left ones too."""
        return jnp.arange(len(self.right)) < len(self.left) - self.drop

    def masked(self, block: Array) -> Array:
        """Of a matrix in these bases, the entries between the two null spaces."""
        return jnp.where(self.regular[: len(self.left), None] | self.regular, 0, block)

    def restricted(self, matrix: Array) -> Array:
        """The same of a matrix in the original bases."""
        return self.masked(self.left @ matrix @ self.right.T)


def leftover(matrix: Array, kernel: Kernel) -> Array:
    """The Schur complement, in an array of the matrix's shape that is zero elsewhere."""
    block = kernel.left @ matrix @ kernel.right.T
    if size := len(block) - 1:  # The last row is never regular.
        regular = kernel.regular[:size]
        pivot = jnp.where(regular[:, None] & regular, block[:size, :size], jnp.eye(size))
        rows = jnp.where(regular[:, None], block[:size], 0)
        block -= block[:, :size] @ (rows / pivot if size == 1 else jnp.linalg.solve(pivot, rows))
    return kernel.masked(block)
