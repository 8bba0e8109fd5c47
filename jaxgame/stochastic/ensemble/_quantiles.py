"""Quantiles of runs that come a block at a time, with their standard errors.

One block is sorted, and its quantiles are exact. For more, the first block's values near each
quantile become the *edges* of a histogram, and every block adds its counts. So each order statistic
of all the runs is known to be an edge, or to lie between two that are neighbours. The standard
error is taken from the far sides of such bins, and so includes all that the histogram loses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgame.stochastic.ensemble._moments import Estimate

# The edges for a quantile span so many standard deviations of its rank in the first block, to each
# side. They miss it about twice in a billion times, and then the error is large and still true.
_REACH = 6
# For each quantile. A bin then holds a fortieth of the first block's standard error, or one run.
_EDGES = 512
# The slope of the quantile function is taken over so many standard deviations of the rank, to each
# side (McKean and Schrader, 1984). A narrower span is noisier, and a wider one sees curvature.
_SPAN = 1.96


class _Order(NamedTuple):
    """Some order statistics, along the last axis, and the limits within which they surely lie."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Linear interpolation that keeps infinity, the time of an event that never came."""
    return np.where((low == high) | (share == 0), low, low + share * (high - low))


def _in_sorted(ordered: np.ndarray) -> Callable[[np.ndarray], _Order]:
    return lambda ranks: _Order(*[ordered[..., ranks]] * 3)


def histogram_bytes(levels: int, block: int) -> int:
    """The most that one quantity's histogram holds: for each edge, itself and two counts."""
    return 3 * 8 * min(_EDGES * levels, block)


class _Histogram:
    """How many runs lie below each edge, and how many on or below it."""

    def __init__(self, ordered: np.ndarray, levels: np.ndarray):
        last = ordered.shape[-1] - 1
        # The 1 keeps some edges round the most extreme quantiles.
        reach = _REACH * (np.sqrt(last * levels * (1 - levels)) + 1)
        ranks = np.linspace(last * levels - reach, last * levels + reach, _EDGES)
        self._edges = ordered[..., np.unique(np.clip(ranks.round(), 0, last).astype(int))]
        self._below, self._up_to = np.zeros((2, *self._edges.shape), np.int64)
        self._least, self._most = ordered[..., :1].copy(), ordered[..., -1:].copy()
        self._runs = 0

    def add(self, ordered: np.ndarray) -> None:
        self._runs += ordered.shape[-1]
        self._least = np.minimum(self._least, ordered[..., :1])
        self._most = np.maximum(self._most, ordered[..., -1:])
        for row in np.ndindex(ordered.shape[:-1]):
            self._below[row] += ordered[row].searchsorted(self._edges[row], "left")
            self._up_to[row] += ordered[row].searchsorted(self._edges[row], "right")

    def order(self, ranks: np.ndarray) -> _Order:
        """The runs with these ranks, counted from 0."""
        # The least and the greatest value close the two outer bins.
        none = np.zeros(self._least.shape, np.int64)
        edges = np.concatenate([self._least, self._edges, self._most], -1)
        below = np.concatenate([none, self._below, none + self._runs], -1)
        up_to = np.concatenate([none, self._up_to], -1)
        passed = np.stack([(self._up_to <= rank).sum(-1) for rank in ranks], -1)
        low, first = (np.take_along_axis(a, passed, -1) for a in (edges, up_to))
        high, end = (np.take_along_axis(a, passed + 1, -1) for a in (edges, below))
        low = np.where(ranks >= end, high, low)  # It is on the edge itself.
        return _Order(_between(low, high, (ranks - first + 1) / (end - first + 1)), low, high)


class Quantiles:
    """The quantiles at some `levels` of so many `runs`, along a new last axis.

    They are those of `np.quantile`. The error is infinite if the runs are too few to expect one
    beyond the quantile.
    """

    def __init__(self, levels: tuple[float, ...], runs: int):
        self._levels, self._runs = np.array(levels), runs
        self._histogram: _Histogram | None = None

    def add(self, values: np.ndarray) -> None:
        ordered = np.sort(values)
        spoilt = np.isnan(ordered[..., -1:])  # NaN sorts last.
        if values.shape[-1] == self._runs:
            self._exact, self._spoilt = self._from(_in_sorted(ordered), self._runs), spoilt
            return
        if self._histogram is None:
            self._histogram, self._spoilt = _Histogram(ordered, self._levels), spoilt
        self._histogram.add(ordered)
        self._spoilt |= spoilt

    def estimate(self) -> Estimate:
        histogram = self._histogram
        found = self._exact if histogram is None else self._from(histogram.order, self._runs)
        return Estimate(*(np.where(self._spoilt, np.nan, part) for part in found))

    def influence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ordered, runs = np.sort(values), values.shape[-1]
        value, error = self._from(_in_sorted(ordered), runs)
        value = np.where(np.isnan(ordered[..., -1:]), np.nan, value)
        slope = error / np.sqrt(self._levels * (1 - self._levels) / runs)
        return value, slope[..., None] * (values[..., None, :] > value[..., None])

    def _from(self, order: Callable[[np.ndarray], _Order], runs: int) -> Estimate:
        levels, last = self._levels, runs - 1
        rank = levels * last
        before, after = order(np.floor(rank).astype(int)), order(np.ceil(rank).astype(int))
        value = _between(before.value, after.value, rank % 1)
        # The number of runs below the true quantile is binomial, whatever their law.
        deviation = np.sqrt(runs * levels * (1 - levels))
        low = np.floor(np.maximum(rank - _SPAN * deviation, 0)).astype(int)
        high = np.ceil(np.minimum(rank + _SPAN * deviation, last)).astype(int)
        top = order(high).high
        error = (top - order(low).low) * deviation / (high - low)
        unknown = np.isinf(top) | (runs * np.minimum(levels, 1 - levels) < 1)
        return Estimate(value, np.where(unknown, np.inf, error))
