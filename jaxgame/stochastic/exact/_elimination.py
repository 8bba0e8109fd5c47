"""Gaussian elimination without subtraction, for the time that a Markov chain spends in each state.

Ordinary LU forms a pivot as a difference, which loses everything when leaving is rare. Grassmann,
Taksar and Heyman (1985) take it as the sum of the rates out of the state instead. Then all terms
are positive, and every result is accurate relative to its own size, unless a term underflows.

The states go a front at a time, so that matrix products do most of the work. Nested dissection is
the quick order, but its factors hold the chances of long journeys, which may underflow. The harm
that this can do is bounded afterwards. Where it is too great, the states are ordered into a band.
"""

import contextlib
from typing import Any

import numpy as np

from jaxgame.stochastic.exact._dissection import Batch, banded, batches, cheapest
from jaxgame.stochastic.exact._markov_chain import NEAR_UNDERFLOW, TINY, Chain, TooLarge

# So many states are eliminated one by one. More are halved, to put the work into matrix products.
_ONE_BY_ONE = 8
# More are eliminated one by one too if all the sets together have at most so many pairs of states,
# since Python's part is then the greater.
_FEW_PAIRS = 48**2
# Two sums of the same times that differ by more than this share differ by more than rounding.
_SAME = 1e-12
# A relative error that is lost in rounding.
_ROUNDING = 1e-15
# Underflow misdirects under `NEAR_UNDERFLOW` of the jumps. If no stay is longer than so many of the
# fastest jumps, that is far below rounding in the total time.
_LONGEST_STAY = 1e260
# The power of two that stands for zero.
_NO_POWER = -(2**30)


def _sojourns(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """For each of some sets of states, the mean time in each state from each, before it is left.

    The diagonal of `rates` is ignored: a jump that goes nowhere changes no time.
    """
    size = exits.shape[1]
    if size <= _ONE_BY_ONE or rates.size <= _FEW_PAIRS:
        # Gauss and Jordan on [rates | exits | identity]. The sets are last, for NumPy's inner loop.
        table = np.zeros((size, 2 * size + 1, len(exits)), rates.dtype)
        table[:, :size], table[:, size] = rates.transpose(1, 2, 0), exits.T
        table[:, size + 1 :] = np.eye(size)[..., None]
        for k in range(size):
            live = table[:, k + 1 : size + k + 2]
            row = live[k] / np.add.reduce(live[k, : size - k])
            live += table[:, k, None] * row
            live[k] = row
        return np.ascontiguousarray(table[:, size + 1 :].transpose(2, 0, 1))

    half = -(-size // (2 * _ONE_BY_ONE)) * _ONE_BY_ONE
    a, b = slice(half), slice(half, size)
    first = _sojourns(rates[:, a, a], exits[:, a] + rates[:, a, b].sum(2))
    onward, back = first @ rates[:, a, b], rates[:, b, a] @ first
    second = _sojourns(
        rates[:, b, b] + rates[:, b, a] @ onward, exits[:, b] + (back @ exits[:, a, None])[..., 0]
    )
    times = np.empty(rates.shape, rates.dtype)
    times[:, b, b], times[:, a, b], times[:, b, a] = second, onward @ second, second @ back
    times[:, a, a] = first + onward @ times[:, b, a]
    return times


class Elimination:
    """The factors of a chain that is left in the end.

    Args:
        matrix: The rates between its states, in CSR form.
        leaving: The rate at which each state leaves the chain.
        order: The `batches` of that matrix.
    """

    def __init__(self, matrix: Any, leaving: np.ndarray, order: list[Batch]):
        self._dtype = np.result_type(matrix.dtype, leaving.dtype)
        # The state that stands for padding leaves at once, and nothing leads to it.
        exits = np.append(leaving, 1).astype(self._dtype)
        self._factors = []
        fills: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for i, (depth, own, border, entries, places, handovers) in enumerate(order):
                if i and depth != order[i - 1].depth:
                    fills = {k: fill for k, fill in fills.items() if order[k].depth == depth + 1}
                size, width = own.shape[1], own.shape[1] + border.shape[1]
                flat = np.zeros(len(own) * width**2, self._dtype)
                np.add.at(flat, places, matrix.data[entries])
                for batch, children, parents, at in handovers:
                    to = ((parents[:, None] * width + at) * width)[:, :, None] + at[:, None]
                    fill = fills[batch][children, : at.shape[1], : at.shape[1]]
                    np.add.at(flat, to.ravel(), fill.ravel())
                rates = flat.reshape(-1, width, width)
                outward, inward = rates[:, :size, size:], rates[:, size:, :size].copy()
                sojourns = _sojourns(rates[:, :size, :size], exits[own] + outward.sum(2))
                # Censor the front: a jump into it becomes a jump to wherever the chain goes next.
                onward = sojourns @ outward
                lost = inward @ (sojourns @ exits[own][..., None])
                np.add.at(exits, border.ravel(), lost.ravel())
                fills[i] = inward @ onward
                fills[i] += rates[:, size:, size:]
                self._factors.append((own[:, None], border[:, None], sojourns, onward, inward))

    def time_spent(self, start: np.ndarray) -> np.ndarray:
        """The mean time in each state before leaving. On overflow, some are not finite."""
        x = np.zeros(len(start) + 1, self._dtype)
        x[:-1] = start
        with np.errstate(all="ignore"):
            for own, border, _, onward, _ in self._factors[:-1]:  # The root has no border.
                np.add.at(x, border.ravel(), (x[own] @ onward).ravel())
            for own, border, sojourns, _, inward in reversed(self._factors):
                x[own] = (x[own] + x[border] @ inward) @ sojourns
        return x[:-1]

    def scaled_time_spent(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a band, `time_spent` as numbers and the powers of two by which to multiply them.

        A valley of 1e-400 between two modes underflows in `time_spent`, and all beyond it is lost.
        Here each front has a power of its own. The numbers are NaN if that is not enough.
        """
        plain = self.time_spent(start)
        if np.isfinite(plain).all() and plain.real.min() > NEAR_UNDERFLOW:
            return plain, np.zeros(len(plain), int)
        x, powers = np.append(start, 0).astype(self._dtype), np.zeros(len(start) + 1, int)
        fronts = [(a.ravel(), b.ravel(), *(m[0] for m in rest)) for a, b, *rest in self._factors]
        too_wide = False
        with np.errstate(all="ignore"):
            for own, border, _, onward, _ in fronts:
                both = np.append(own, border)
                x[both], powers[both] = aligned(x[both], powers[both])
                x[border] += x[own] @ onward
            for own, border, sojourns, _, inward in reversed(fronts):
                both = np.append(own, border)
                near, powers[own] = aligned(x[both], powers[both])
                inner, outer = near[: len(own)], near[len(own) :]
                too_wide |= ((x[border].real > 0) & (outer.real < NEAR_UNDERFLOW)).any()
                x[own] = (inner + outer @ inward) @ sojourns
            x, powers = x[:-1], powers[:-1]
            # The factors have no powers. So if the times on one front span more than a float does,
            # a jump across it may have underflowed, and what the powers have added is in doubt.
            if too_wide and not abs(ldexp(x, powers).sum() / plain.sum() - 1) < _SAME:
                x[:] = np.nan
        return x, powers


def ldexp(x: np.ndarray, powers: Any) -> np.ndarray:
    """`x` times two to the `powers`. Unlike NumPy's, it takes complex numbers."""
    with np.errstate(all="ignore"):
        real = np.ldexp(x.real, powers)
        return real + 1j * np.ldexp(x.imag, powers) if np.iscomplexobj(x) else real


def aligned(x: np.ndarray, powers: Any) -> tuple[np.ndarray, int]:
    """The same numbers with one power of two, such that the largest is about 1."""
    top = np.where(x.real > 0, powers + np.frexp(x.real)[1], _NO_POWER).max()
    return ldexp(x, powers - top), int(top)


class Stay:
    """A stay in the states marked `inside`, which ends with a jump to any other state.

    It also ends at the rate `leak`, if that is given. Starts and times are for the states inside.
    """

    def __init__(self, chain: Chain, inside: np.ndarray, max_states: int, leak: float = 0.0):
        self._chain, self._inside, self._max_states, self._leak = chain, inside, max_states, leak
        rows = chain.matrix[np.flatnonzero(inside)]
        self._matrix, self._leaving = rows[:, np.flatnonzero(inside)], rows @ ~inside + leak
        self._fastest = float((rows.sum(axis=1).real + leak).max())

    def _in_band(self, exits_last: bool = False) -> Elimination:
        tree = banded(self._matrix, self._leaving != 0 if exits_last else None)
        order = batches(self._matrix, tree, self._max_states)
        return Elimination(self._matrix, self._leaving, order)

    def rough_factors(self) -> Elimination:
        """The factors that cost least, whatever may have underflowed in them."""
        counts = self._chain.counts[self._inside]
        order = cheapest(self._matrix, counts, self._chain.changes, self._max_states)
        return Elimination(self._matrix, self._leaving, order)

    def _doubt(self, factors: Elimination) -> np.ndarray | None:
        """The most that underflow can move the time in each state, as a share of the total time.

        A jump that is misdirected could go anywhere, so this is the time spent from every state.
        It is None where that is too long, or where the rates themselves are near to underflow.
        """
        anywhere = factors.time_spent(np.full(len(self._leaving), max(self._fastest, 1.0))).real
        with np.errstate(all="ignore"):
            return NEAR_UNDERFLOW * anywhere if anywhere.sum() < _LONGEST_STAY else None

    def factors(self) -> Elimination:
        """Factors whose `time_spent` is right in all but the states that have almost none of it."""
        factors = self.rough_factors()
        return factors if self._doubt(factors) is not None else self._in_band()

    def short_time_spent(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """`time_spent` from the rough factors, or None if the stay can be too long for them."""
        factors = self.rough_factors()
        if (doubt := self._doubt(factors)) is None:
            return None
        start, power = aligned(start, 0)
        spent, powers = factors.time_spent(start), np.full(len(start), power)
        del factors
        doubt *= spent.real.sum()
        visible = ldexp(doubt * max(self._fastest, 1.0), power) > TINY * _ROUNDING
        unsure = (doubt > _ROUNDING * spent.real) & visible
        if unsure.any():
            # The rarest states are solved again, alone, from what flows into them from the rest.
            inflow = (start + self._matrix.T @ np.where(unsure, 0, spent))[unsure]
            rarest = np.zeros_like(self._inside)
            rarest[self._inside] = unsure
            stay = Stay(self._chain, rarest, self._max_states, self._leak)
            spent[unsure], powers[unsure] = stay.time_spent(ldexp(inflow, power))
        return spent, powers

    def time_spent(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean time in each state, as numbers and the powers of two that multiply them."""
        if (found := self.short_time_spent(start)) is not None:
            return found
        spent, powers = self._in_band().scaled_time_spent(start)
        if not np.isfinite(spent).all():
            with contextlib.suppress(TooLarge):
                return self._in_band(exits_last=True).scaled_time_spent(start)
        return spent, powers
