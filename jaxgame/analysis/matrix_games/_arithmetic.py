"""Payoffs as exact or as rounded numbers, and the one rule for a tie.

Whole numbers and short decimals are taken as they were typed, and go into Python's integers. Any
other float has been computed, and exact arithmetic on it would part 0.1 + 0.2 from 0.3. Such a game
is solved in floats, beside copies whose payoffs are off by more than their rounding. A result is
zero if the copies move it by as much as its own size. That finds the ties among sums and
determinants too, which rounding each payoff to a fraction would miss.
"""

import dataclasses
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

Numbers: TypeAlias = np.ndarray
"""Floats, or Python's integers as objects. The last axes are (copy, game)."""

# A computed float has this few digits once in a thousand times, and a whole matrix of them never.
_TYPED_DIGITS = 13
_LARGEST_WHOLE = 2**53
# A copy's payoffs are off by up to these parts of the largest payoff, which covers a few roundings
# in the user's formula, and of the largest difference, which covers our own arithmetic.
_OF_LARGEST, _OF_SPREAD = 2e-15, 1e-14
# One copy may leave a tie nearly intact, by chance. That all three do is about one in a million.
_MOVED_COPIES = 3
# In a game of nothing but ties, the copies must still lie this close to it in its new units.
_LARGEST_MOVE = 1e-6
# A number within this many times its error was nearly called zero.
_NARROW = 8


def as_typed(matrix: Float[np.ndarray, "row column"]) -> Numbers | None:
    """One game in whole numbers, with each column's least at 0; or None if it has been rounded."""
    if (matrix == matrix.round()).all() and np.abs(matrix).max() <= _LARGEST_WHOLE:
        whole = matrix.astype(np.int64).astype(object)
    elif all(float(f"{value:.{_TYPED_DIGITS}g}") == value for value in matrix.flat):
        typed = [Fraction(f"{value:.{_TYPED_DIGITS}g}") for value in matrix.flat]
        unit = math.lcm(*(value.denominator for value in typed))
        whole = np.array([int(value * unit) for value in typed], object).reshape(matrix.shape)
    else:
        return None
    return (whole - whole.min(0))[..., None, None]


def uncertainty(matrices: Float[np.ndarray, "row column game"]) -> Float[np.ndarray, " game"]:
    """How far off each computed payoff may be."""
    spread = np.ptp(matrices, axis=0).max(0)
    return _OF_LARGEST * np.abs(matrices).max((0, 1)) + _OF_SPREAD * spread


def as_rounded(
    matrices: Float[np.ndarray, "row column game"], error: Float[np.ndarray, " game"]
) -> Numbers:
    """Games with their copies, each column's least at 0, and no entry above 1.

    Adding a number to a column changes no best reply, and nor does a change of units.
    """
    gains = matrices - matrices.min(0)
    unit = gains.max((0, 1)) + error / _LARGEST_MOVE
    unit[unit == 0] = 1
    moves = np.random.default_rng(0).uniform(-1, 1, (*gains.shape[:2], 1 + _MOVED_COPIES, 1))
    moves[:, :, 0] = 0
    return (gains / unit)[:, :, None] + moves * (error / unit)


def is_exact(numbers: Numbers) -> bool:
    return numbers.dtype == object


def quotient(numbers: Numbers, divisor: Any) -> Numbers:
    """Division, which must leave no remainder if the numbers are exact."""
    return numbers // divisor if is_exact(numbers) else numbers / divisor


def shortened(rays: Numbers) -> Numbers:
    """Vectors along the second axis, none negative, scaled so that their entries stay small."""
    return quotient(rays, (np.gcd if is_exact(rays) else np.add).reduce(rays, 1, keepdims=True))


@dataclasses.dataclass(frozen=True)
class Referee:
    """Decides signs for some games of a stack, and keeps a record for all of them."""

    places: Int[np.ndarray, " game"]
    """Where these games stand in the stack."""
    tied: Bool[np.ndarray, " stack"]
    """Whether a rounded number was called zero."""
    narrow: Bool[np.ndarray, " stack"]
    """Whether one nearly was. If both happened, the calls may contradict each other."""

    @classmethod
    def of(cls, games: int) -> "Referee":
        return cls(np.arange(games), np.zeros(games, bool), np.zeros(games, bool))

    def among(self, games: Any) -> "Referee":
        return Referee(self.places[games], self.tied, self.narrow)

    def signs(self, numbers: Numbers) -> Int[np.ndarray, "*entry game"]:
        """-1, 0 or 1 for each."""
        value = numbers[..., 0, :]
        signs = (value > 0).astype(np.int8) - (value < 0)
        if is_exact(numbers):
            return signs
        size, error = np.abs(value), np.abs(numbers[..., 1:, :] - value[..., None, :]).max(-2)
        if (close := size < _NARROW * error).any():
            tied, entries = close & (size <= error), tuple(range(value.ndim - 1))
            self.tied[self.places] |= tied.any(entries)
            self.narrow[self.places] |= (close & ~tied).any(entries)
            signs[tied] = 0
        return signs

    def groups(self, numbers: Numbers) -> Iterator[tuple[Any, Int[np.ndarray, "*entry"]]]:
        """Each set of games that agree on all these signs, as an index, and those signs."""
        signs = self.signs(numbers)
        if (signs == signs[..., :1]).all():
            yield slice(None), signs[..., 0]
            return
        table = signs.reshape(-1, len(self.places))
        table = table[(table != table[:, :1]).any(1)]
        order = np.lexsort(table)
        changes = np.flatnonzero(np.diff(table[:, order]).any(0)) + 1
        for games in np.split(order, changes):
            yield games, signs[..., games[0]]
