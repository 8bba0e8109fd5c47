"""Gaussian elimination without subtraction, for the time that a Markov chain spends in each state.

Ordinary LU forms a pivot as a difference, which loses everything when leaving is rare. Grassmann,
Taksar and Heyman (1985) take it as the sum of the rates out of the state instead. Then all terms
are positive, and every result is accurate relative to its own size. Here the states are ordered
into a band and eliminated a block at a time, so that matrix products do most of the work.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxgame.stochastic.exact._markov_chain import TooLarge

# States eliminated at once. More puts more work into matrix products, but widens the band.
_BLOCK = 48
# The factors may hold this many numbers for each state that `max_states` allows.
_NUMBERS_PER_STATE = 128


@jax.jit
def _sojourns(table: Any) -> Any:
    """From [rates within a block | rate out of it | identity], the mean times spent in it."""
    columns = jnp.arange(table.shape[1])

    def eliminate(k: Any, table: Any) -> Any:
        row = jnp.where(columns == k, 0, table[k])
        row = row * (1 / jnp.sum(row[: _BLOCK + 1]))
        column = table[:, k, None]
        rest = jnp.where(columns == k, 0, table + column * row)
        return jnp.where(columns[:_BLOCK, None] == k, row, rest)

    return jax.lax.fori_loop(0, _BLOCK, eliminate, table)[:, _BLOCK + 1 :]


class Elimination:
    """The factors of a chain that is left in the end.

    Args:
        matrix: The rates between its states, sparse.
        leaving: The rate at which each state leaves the chain.
        max_states: The user's limit, which also bounds the memory of the factors.
    """

    def __init__(self, matrix: Any, leaving: np.ndarray, max_states: int):
        n = len(leaving)
        links = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (n, n))
        self._order = csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
        self._size = -(-n // _BLOCK) * _BLOCK
        place = np.argsort(self._order)
        entries = matrix.tocoo()
        rows, columns, values = place[entries.row], place[entries.col], entries.data

        # Each rate enters the front with the first block that it touches.
        block = np.minimum(rows, columns) // _BLOCK
        firsts = np.arange(0, self._size, _BLOCK)
        ends = firsts + _BLOCK
        np.maximum.at(ends, block, np.maximum(rows, columns) + 1)
        ends = np.maximum.accumulate(ends)
        numbers = int(2 * _BLOCK * (ends - firsts).sum())
        if numbers > _NUMBERS_PER_STATE * max_states and numbers > 10**6:
            raise TooLarge(f"{numbers * 8e-9:.2g} GB to eliminate {n:,} states")
        parts = np.split(np.argsort(block), np.cumsum(np.bincount(block, minlength=len(ends))))

        # The states that pad the last block leave at once, and nothing leads to them.
        exits = np.ones(self._size, values.dtype)
        exits[:n] = leaving[self._order]
        table = np.zeros((_BLOCK, 2 * _BLOCK + 1), values.dtype)
        table[:, _BLOCK + 1 :] = np.eye(_BLOCK)
        fill = np.zeros((0, 0))
        self._blocks = []
        with np.errstate(all="ignore"):
            for first, end, part in zip(firsts, ends, parts, strict=False):
                own, rest = slice(first, first + _BLOCK), slice(first + _BLOCK, end)
                front = np.zeros((end - first,) * 2, values.dtype)
                front[: len(fill), : len(fill)] = fill
                front[rows[part] - first, columns[part] - first] += values[part]
                outward, inward = front[:_BLOCK, _BLOCK:], front[_BLOCK:, :_BLOCK].copy()
                table[:, :_BLOCK] = front[:_BLOCK, :_BLOCK]
                table[:, _BLOCK] = exits[own] + outward.sum(1)
                sojourns = np.array(_sojourns(table))
                # Censor the block: a jump into it becomes a jump to wherever the chain goes next.
                onward = sojourns @ outward
                exits[rest] += inward @ (sojourns @ exits[own])
                fill = front[_BLOCK:, _BLOCK:]
                fill += inward @ onward
                self._blocks.append((own, rest, sojourns, onward, inward))

    def time_spent(self, start: np.ndarray) -> np.ndarray:
        """The mean time in each state before leaving. On overflow, some are not finite."""
        x = np.zeros(self._size, self._blocks[0][2].dtype)
        x[: len(start)] = start[self._order]
        with np.errstate(all="ignore"):
            for own, rest, _, onward, _ in self._blocks:
                x[rest] += x[own] @ onward
            for own, rest, sojourns, _, inward in reversed(self._blocks):
                x[own] = (x[own] + x[rest] @ inward) @ sojourns
        spent = np.empty(len(start), x.dtype)
        spent[self._order] = x[: len(start)]
        return spent


def within(matrix: Any, inside: np.ndarray, max_states: int) -> Elimination:
    """The factors for the states marked `inside`, which the chain leaves for any other."""
    rows = matrix[np.flatnonzero(inside)]
    return Elimination(rows[:, np.flatnonzero(inside)], rows @ ~inside, max_states)
