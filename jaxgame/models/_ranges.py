"""The values that a parameter may take."""

import dataclasses
import math
from typing import Any, TypeVar, overload

import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers

_Values = TypeVar("_Values", Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Range:
    """Finite values from `low` to `high`; `open_low` leaves out `low` itself.

    Attributes:
        low: The least value. The default is no limit.
        high: The greatest value, likewise.
        open_low: Whether a value must be above `low`.

    Examples:
        >>> positive = jg.Range(0, open_low=True)
        >>> print(positive.contains(np.array([0, 2, np.inf])))
        [False  True False]
    """

    low: float = -math.inf
    high: float = math.inf
    _: dataclasses.KW_ONLY
    open_low: bool = False

    @overload
    def contains(self, value: _Values) -> _Values: ...
    @overload
    def contains(self, value: float) -> bool: ...
    def contains(self, value: Array | np.ndarray | float) -> Bool[Array | np.ndarray, "..."] | bool:
        """Entry by entry, whether a NumPy or JAX array lies in the range."""
        above = value > self.low if self.open_low or self.low == -math.inf else value >= self.low
        return above & (value < self.high if self.high == math.inf else value <= self.high)

    def check(self, name: str, value: Numbers) -> None:
        """Raise `InputError` naming the first entry of `value` that lies outside."""
        array = np.asarray(value)
        outside = np.argwhere(~np.atleast_1d(self.contains(array)))
        if len(outside):
            index = tuple(outside[0][: array.ndim])
            where = f"[{','.join(map(str, index))}]" if index else ""
            raise InputError(f"`{name}{where}` is {array[index]:g}, but must be {self}.")

    def __str__(self) -> str:
        parts = []
        if self.low > -math.inf:
            parts.append(f"{'above' if self.open_low else 'at least'} {self.low:g}")
        parts.append(f"at most {self.high:g}" if self.high < math.inf else "finite")
        return " and ".join(parts)


FINITE = Range()
POSITIVE = Range(0, open_low=True)
NONNEGATIVE = Range(0)
PROBABILITY = Range(0, 1)


def as_ends(pair: Any) -> tuple[float, float] | None:
    """A `Range`'s ends or a user's `(low, high)`, in which None is no limit. Otherwise None."""
    pair = (pair.low, pair.high) if isinstance(pair, Range) else pair
    if isinstance(pair, str) or not np.iterable(pair):
        return None
    try:
        ends = zip(pair, (-math.inf, math.inf), strict=True)
        low, high = (limit if end is None else float(end + 0) for end, limit in ends)
    except (TypeError, ValueError):
        return None
    return (low, high) if low <= high else None
