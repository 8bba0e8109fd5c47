"""Gaussian elimination without subtraction, for the time that a Markov chain spends in each state.

Ordinary LU forms a pivot as a difference, which loses everything when leaving is rare. Grassmann,
Taksar and Heyman (1985) take it as the sum of the rates out of the state instead. Then all terms
are positive, and every result is accurate relative to its own size. Here the states are ordered
into a band and eliminated a block at a time, so that matrix products do most of the work.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxgame.stochastic.exact._markov_chain import NEAR_UNDERFLOW, TooLarge

# States eliminated at once. More puts more work into matrix products, but widens the band.
_BLOCK = 48
# The factors may hold this many numbers for each state that `max_states` allows.
_NUMBERS_PER_STATE = 128
# Two sums of the same times that differ by more than this share differ by more than rounding.
_SAME = 1e-12
# The power of two that stands for zero.
_NO_POWER = -(2**30)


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
        exits_last: Begin with the states that are farthest from leaving. The band may be wider,
            but each pivot holds the rate of a single jump, so none underflows.
    """

    def __init__(self, matrix: Any, leaving: np.ndarray, max_states: int, exits_last: bool = False):
        n = len(leaving)
        links = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (n, n))
        self._order = csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
        if exits_last:
            jumps = csgraph.dijkstra(links.T, indices=np.flatnonzero(leaving), min_only=True)
            self._order = self._order[np.argsort(-jumps[self._order], kind="stable")]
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

    def scaled_time_spent(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`time_spent` as numbers, and the powers of two by which to multiply them.

        A valley of 1e-400 between two modes underflows in `time_spent`, and all beyond it is lost.
        Here each block has a power of its own. The numbers are NaN if that is not enough.
        """
        plain = self.time_spent(start)
        if np.isfinite(plain).all() and plain.real.min() > NEAR_UNDERFLOW:
            return plain, np.zeros(len(plain), int)
        x, powers = np.zeros(self._size, plain.dtype), np.zeros(self._size, int)
        x[: len(start)] = start[self._order]
        too_wide = False
        with np.errstate(all="ignore"):
            for own, rest, _, onward, _ in self._blocks:
                front = slice(own.start, rest.stop)
                x[front], powers[front] = aligned(x[front], powers[front])
                x[rest] += x[own] @ onward
            for own, rest, sojourns, _, inward in reversed(self._blocks):
                front = slice(own.start, rest.stop)
                near, powers[own] = aligned(x[front], powers[front])
                too_wide |= ((x[rest].real > 0) & (near[_BLOCK:].real < NEAR_UNDERFLOW)).any()
                x[own] = (near[:_BLOCK] + near[_BLOCK:] @ inward) @ sojourns
            place = np.argsort(self._order)
            x, powers = x[place], powers[place]
            # The factors have no powers. So if the times on one front span more than a float does,
            # a jump across it may have underflowed, and what the powers have added is in doubt.
            if too_wide and not abs(ldexp(x, powers).sum() / plain.sum() - 1) < _SAME:
                x[:] = np.nan
        return x, powers


def ldexp(x: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """`x` times two to the `powers`. Unlike NumPy's, it takes complex numbers."""
    with np.errstate(all="ignore"):
        real = np.ldexp(x.real, powers)
        return real + 1j * np.ldexp(x.imag, powers) if np.iscomplexobj(x) else real


def aligned(x: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, int]:
    """The same numbers with one power of two, such that the largest is about 1."""
    top = np.where(x.real > 0, powers + np.frexp(x.real)[1], _NO_POWER).max()
    return ldexp(x, powers - top), top


def within(
    matrix: Any, inside: np.ndarray, max_states: int, exits_last: bool = False
) -> Elimination:
    """The factors for the states marked `inside`, which the chain leaves for any other."""
    rows = matrix[np.flatnonzero(inside)]
    return Elimination(rows[:, np.flatnonzero(inside)], rows @ ~inside, max_states, exits_last)


def time_within(
    matrix: Any, inside: np.ndarray, start: np.ndarray, max_states: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `scaled_time_spent` in the states marked `inside`, from `start` on those states."""
    spent, powers = within(matrix, inside, max_states).scaled_time_spent(start)
    if not np.isfinite(spent).all():
        with contextlib.suppress(TooLarge):
            return within(matrix, inside, max_states, exits_last=True).scaled_time_spent(start)
    return spent, powers
