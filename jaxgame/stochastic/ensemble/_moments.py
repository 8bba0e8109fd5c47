"""Means and variances of runs that come a block at a time, with their standard errors."""

from typing import Any, NamedTuple, Protocol

import numpy as np


class Estimate(NamedTuple):
    """A statistic and its standard error."""

    value: np.ndarray
    error: np.ndarray


class Statistic(Protocol):
    """One statistic of many quantities at once, in memory that does not grow with the runs.

    The runs lie along the last axis of `values`, which is contiguous. NumPy then adds each row on
    its own, so a row's result is the same to the bit whatever rows lie beside it.
    """

    def add(self, values: np.ndarray) -> None:
        """Take in a block of runs."""

    def estimate(self) -> Estimate:
        """The statistic of all the runs so far. It is NaN for a quantity of which any is."""
        ...

    def influence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistic of these runs alone, and what each adds to it, up to a constant.

        To first order the statistic is the mean of the second array. That gives the standard error
        of the difference between two sets of runs that are paired.
        """
        ...


class Mean:
    """Keeps the sums of the powers of each run's distance from the first block's mean.

    Powers of the values themselves would lose the variance of 1e9 ± 1 to rounding.
    """

    _powers = 2

    def __init__(self) -> None:
        self._runs = 0
        self._sums: list[Any] = [0.0] * self._powers

    def add(self, values: np.ndarray) -> None:
        if not self._runs:
            self._centre = values.mean(-1)
        self._runs += values.shape[-1]
        power = distance = values - self._centre[..., None]
        for k in range(self._powers):
            power = power * distance if k else distance
            self._sums[k] = self._sums[k] + power.sum(-1)

    def _variance(self) -> np.ndarray:
        first, second = self._sums[:2]
        return np.maximum(second - first**2 / self._runs, 0) / (self._runs - 1)

    def estimate(self) -> Estimate:
        mean = self._centre + self._sums[0] / self._runs
        return Estimate(mean, np.sqrt(self._variance() / self._runs))

    def influence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values.mean(-1), values


class Share:
    """The mean of values that are 0 or 1. A plain count is exact, so all runs give just 1."""

    def __init__(self) -> None:
        self._runs = 0
        self._count: Any = 0.0

    def add(self, values: np.ndarray) -> None:
        self._runs += values.shape[-1]
        self._count = self._count + values.sum(-1)

    def estimate(self) -> Estimate:
        share = self._count / self._runs
        return Estimate(share, np.sqrt(share * (1 - share) / (self._runs - 1)))

    def influence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values.mean(-1), values


class Variance(Mean):
    """The unbiased variance. Its error comes from the fourth moment, so holds for any law."""

    _powers = 4

    def estimate(self) -> Estimate:
        n, variance = self._runs, self._variance()
        a, b, c, d = (total / n for total in self._sums)
        fourth = d - 4 * a * c + 6 * a**2 * b - 3 * a**4
        spread = fourth - variance**2 * (n - 3) / (n - 1)
        return Estimate(variance, np.sqrt(np.maximum(spread, 0) / n))

    def influence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares = (values - values.mean(-1, keepdims=True)) ** 2
        return squares.sum(-1) / (values.shape[-1] - 1), squares


def paired_difference(statistic: Statistic, first: np.ndarray, second: np.ndarray) -> Estimate:
    """The statistic of the `first` runs less that of the `second`, with which they are paired."""
    (one, ones), (other, others) = statistic.influence(first), statistic.influence(second)
    differences = Mean()
    differences.add(ones - others)
    return Estimate(one - other, differences.estimate().error)
