"""Gaussian elimination for a Jacobian whose entries lie within w places of the diagonal.

It takes n w² operations. A chain has a w of a few, and a plane grid that of its shorter side.

Rows are not exchanged, so the band does not widen, and every row is the same arithmetic. That
serves an implicit step, whose matrix tends to a multiple of the identity as the step gets shorter:
a step that a small pivot spoils fails its error test, and is taken again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.common._preload import OnFirstUse
from jaxgame.dynamics.sparse._colouring import colours
from jaxgame.dynamics.sparse._pattern import Pattern

csgraph = OnFirstUse("scipy.sparse.csgraph")
Function = Callable[[Array], Array]


class _Window(NamedTuple):
    """What the rows so far have subtracted from the next w rows and columns.

    Row k is at the place k mod w, so nothing need be moved. The last row's part is carried as
    vectors and applied in the next turn, or XLA would compute those again for each entry.
    """

    taken: Array
    stays: Array
    """0 at the place that the last row has left, and else 1."""
    column: Array
    row: Array


class Band:
    """The band of one square pattern.

    Attributes:
        width: w, with the states in the model's order or that of Cuthill and McKee, if narrower.
            The second folds a ring in two, and brings the species of one cell together.
    """

    def __init__(self, pattern: Pattern):
        self._pattern, self._n = pattern, pattern.shape[0]
        rows, columns = pattern.tocoo().coords

        def width(order: np.ndarray) -> int:
            place = np.argsort(order)
            return int(np.abs(place[rows] - place[columns]).max(initial=1))

        self._order = min(np.arange(self._n), csgraph.reverse_cuthill_mckee(pattern), key=width)
        self.width = width(self._order)

    @functools.cached_property
    def _colours(self) -> np.ndarray:
        return colours((self._pattern.T @ self._pattern).tocsr())

    def solver(self, product: Function, a: float, h: Array) -> Function:
        """A function that solves with a I - h J, where `product` multiplies by J."""
        n, w, colour, place = self._n, self.width, self._colours, np.argsort(self._order)
        rows, columns = self._pattern.tocoo().coords
        directions = jnp.asarray(colour) == jnp.arange(colour.max() + 1)[:, None]
        values = jax.vmap(product)(directions.astype(h.dtype)).ravel()[colour[columns] * n + rows]

        # Line k of the table has column k below the diagonal, and then row k from the diagonal on.
        i, j = place[rows], place[columns]
        cells = np.minimum(i, j) * (2 * w + 1) + np.where(i > j, i - j - 1, w + j - i)
        table = jnp.zeros(n * (2 * w + 1), h.dtype).at[cells].add(-h * values)
        diagonal = np.where(np.arange(2 * w + 1) == w, a, 0).astype(h.dtype)

        def eliminate(window: _Window, numbered: Any) -> tuple[_Window, Any]:
            taken = window.taken * (window.stays[:, None] * window.stays)
            taken += window.column[:, None] * window.row
            slot, line = numbered[0], numbered[1] + diagonal
            below, beside = (lax.dynamic_index_in_dim(taken, slot, i, False) for i in (1, 0))
            below, beside = _rolled(below, slot), _rolled(beside, slot)
            reciprocal = 1 / (line[w] - beside[0])
            column = (line[:w] - _shifted(below)) * reciprocal
            row, stays = line[w + 1 :] - _shifted(beside), (jnp.arange(w) != slot).astype(h.dtype)
            window = _Window(taken, stays, *(_rolled(a, w - 1 - slot) for a in (column, row)))
            return window, (column, reciprocal, row * reciprocal)

        zeros = jnp.zeros(w, h.dtype)
        empty = _Window(jnp.zeros((w, w), h.dtype), zeros, zeros, zeros)
        lines = np.arange(n) % w, table.reshape(n, -1)
        lower, reciprocals, upper = lax.scan(eliminate, empty, lines)[1]

        def down(taken: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            y = line[0] - taken[0]
            return _shifted(taken) + line[1] * y, y

        def up(later: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            x = line[0] - jnp.sum(line[1] * later)
            return jnp.concatenate([x[None], later[:-1]]), x

        def solve(right: Array) -> Array:
            y = lax.scan(down, zeros, (right[self._order], lower))[1]
            return lax.scan(up, zeros, (y * reciprocals, upper), reverse=True)[1][place]

        return solve


def _shifted(window: Array) -> Array:
    """The window one place further on, with a zero for what is new."""
    return jnp.pad(window[1:], (0, 1))


def _rolled(ring: Array, first: Array) -> Array:
    return lax.dynamic_slice_in_dim(jnp.concatenate([ring, ring]), first, len(ring))
