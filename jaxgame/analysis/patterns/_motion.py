"""What the records of a run on cells show: rest, a period, irregular motion, or no end in sight.

The tests of `attractors/` take Newton's method and powers of a Jacobian, which thousands of cells
rule out. So these compare the run's last quarter with the one before. They are evidence and no
proof, and where the two quarters disagree they give no verdict. The thresholds for a dying type,
for "near" and for "the same region" are those of `attractors/`.

Each type is measured in units of its own size, and dying types are left out.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxgame.analysis.attractors._equilibrium_test import LEAST_DECAY_EXPONENT, LEAST_SIZE, NEAR
from jaxgame.analysis.attractors._irregular_test import SAME_REGION, ranges_agree
from jaxgame.analysis.attractors._position import DROP, FALLEN, Box
from jaxgame.analysis.patterns._recording import History
from jaxgame.common._status import PatternKind

# The solver's own jitter reaches this many times its tolerance. A contrast or an oscillation counts
# if it is as many times larger again.
_JITTER = 10
# Nothing is called fixed before this many times the time that the reactions take.
_LEAST_DURATION = 10
# Spots and stripes go on shifting for very long after they have formed. They count as fixed if over
# the last quarter their statistics keep to the first share of their contrast. They may stray by the
# second share of it in all, and by the third in the time that the reactions take.
_STEADY, _STRAYING, _CREEPING = NEAR, 0.75, 0.01
# A statistic drifts if its changes over so many parts of that quarter agree to this share, and come
# to that share of the contrast. So it does behind a slow front, or if a pattern grows or fades.
_PARTS, _SAME_SPEED, _LEAST_DRIFT = 4, 0.1, 1e-3
# The *miss* at a lag is the distance between the run and itself that much later, as a share of that
# between unrelated times. The run has left its place once the miss passes the first of these. It is
# periodic if the miss falls back below the second, and far from that above the third.
_LEFT, _RETURNED, _FAR = 0.7, 0.1, 0.5
# So many returns are tried, which allows for period doubling. A torus comes near at later ones.
_RETURNS = 4
# An earlier return is the period if it misses by less than this, or twice the best.
_CLOSED = 0.02
# From one quarter to the next, a periodic run keeps its amplitude to this share. An irregular one
# keeps its amplitude and its miss to that share. Neither's contrast grows by more.
_SAME_CYCLE, _SAME_ON_AVERAGE = 0.03, 0.25
# An irregular run leaves its place this many times in a quarter, or there is too little to go by.
_LEAST_DEPARTURES = 12
# The even samples of a quarter, for each of its records.
_OVERSAMPLING = 4
# A record at the end of a slot may miss that share of the run by this much, in float32.
_ROUNDING = 1e-6


class Motion(NamedTuple):
    """A verdict, with each type's mean over space and time."""

    kind: PatternKind
    mean: np.ndarray
    period: float = np.nan


class _Recurrence(NamedTuple):
    amplitude: float
    departure: float
    """The lag at which the run has left its place, or infinity."""
    miss: float
    """At the best return, or 1 if there is none."""
    period: float


def _is_irregular(before: _Recurrence, last: _Recurrence, duration: float) -> bool:
    """Whether the run keeps moving as much, and is not on its way to a closed orbit."""
    is_restless = _LEAST_DEPARTURES * last.departure <= duration
    keeps_on = math.isclose(last.amplitude, before.amplitude, rel_tol=_SAME_ON_AVERAGE)
    stays_open = last.miss >= np.clip((1 - _SAME_ON_AVERAGE) * before.miss, _RETURNED, _FAR)
    return bool(is_restless and keeps_on and stays_open)


@dataclasses.dataclass(frozen=True)
class Quarters:
    """The last two quarters of a run that had the tolerance `rtol`. `real` marks such states."""

    history: History
    real: np.ndarray
    rtol: float

    def _rows(self, start: float, end: float) -> np.ndarray:
        """The records between two shares of the run."""
        t = self.history.t
        return (t / t[-1] >= start - _ROUNDING) & (t / t[-1] <= end + _ROUNDING)

    def _both(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[self._rows(0.5, 0.75)], values[self._rows(0.75, 1)]

    @functools.cached_property
    def _top(self) -> np.ndarray:
        return np.maximum(np.abs(self.history.low), np.abs(self.history.high))

    def has_fallen(self, share: float) -> np.ndarray:
        """The types that are in every cell below this share of their highest value, and falling."""
        before, last = (top.max(0) for top in self._both(self._top))
        falls = last <= before * (0.75 / 0.5) ** -LEAST_DECAY_EXPONENT
        falls |= last <= np.exp(-DROP) * self._top.max(0)  # Underflow may have stopped its fall.
        return falls & (self._top[-1] <= share * self._top.max(0))

    @functools.cached_property
    def dying(self) -> np.ndarray:
        """Those that are absent count too."""
        return self.has_fallen(np.exp(-FALLEN))

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Each type's unit. It is infinite for a dying one."""
        sizes = self._top[self._rows(0.5, 1)].max(0) + LEAST_SIZE * self._top.max(0) * self.real
        return np.where(self.dying, np.inf, sizes)

    @functools.cached_property
    def _contrast(self) -> np.ndarray:
        return np.linalg.norm(self.history.deviation / self.sizes, axis=1)

    @property
    def has_contrast(self) -> bool:
        """Whether the cells differ by clearly more than the solver's error."""
        return bool(self._both(self._contrast)[1].max() > _JITTER**2 * self.rtol)

    def evens_out(self, among: np.ndarray) -> bool:
        """Whether these types are nearly the same in all cells, and becoming more so."""
        spread = ((self.history.high - self.history.low) / self.sizes)[:, among].max(1, initial=0)
        before, last = (part.max() for part in self._both(spread))
        return bool(spread[-1] <= NEAR and last <= max(before, _JITTER * self.rtol))

    def motion(self, rate: float) -> Motion:
        """The verdict on a run that is at no uniform rest. `rate` is that of its reactions."""
        # If the ring has overflowed, the two halves of what it holds stand in for the quarters.
        start, end = self.history.resolved_from, self.history.t[-1]
        middle = (start + end) / 2
        before, last = self._recurrence(start, middle), self._recurrence(middle, end)
        if last.amplitude > _JITTER**2 * self.rtol and self._is_stationary():
            if last.miss <= _RETURNED and self._keeps_its_range():
                whole_laps = (end - middle) // last.period * last.period
                return Motion(PatternKind.OSCILLATING, self._mean(end - whole_laps), last.period)
            if _is_irregular(before, last, end - middle):
                return Motion(PatternKind.IRREGULAR, self._mean(start))
        dies_down = last.amplitude < (1 - _SAME_ON_AVERAGE) * before.amplitude
        creeps = (np.isnan(last.period) or dies_down) and self._only_creeps(rate)
        is_still = (creeps or self._travel(0.75, 1) <= _JITTER * self.rtol) and not self._drifts()
        is_fixed = is_still and self.has_contrast and end * rate >= _LEAST_DURATION
        kind = PatternKind.FIXED if is_fixed else PatternKind.UNRESOLVED
        return Motion(kind, self.history.mean[-1])

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        """(time, probe), scaled so that a distance is on a par with `_contrast`."""
        probes = self.history.probes / self.sizes[:, None]
        return probes.reshape(len(probes), -1) / probes.shape[-1] ** 0.5

    def _travel(self, start: float, end: float) -> float:
        """How far the state strays over a part of the run."""
        return float(np.linalg.norm(np.ptp(self._probes[self._rows(start, end)], axis=0)))

    @functools.cached_property
    def _statistics(self) -> np.ndarray:
        """(time, statistic): each type's mean, and then each one's deviation."""
        return np.hstack([self.history.mean, self.history.deviation]) / np.tile(self.sizes, 2)

    def _only_creeps(self, rate: float) -> bool:
        quarter, contrast = self.history.t[-1] / 4, self._contrast[-1]
        is_steady = np.ptp(self._both(self._statistics)[1], 0).max() <= _STEADY * contrast
        allowed = min(_STRAYING, _CREEPING * rate * quarter) * contrast
        return is_steady and self._travel(0.75, 1) <= allowed

    def _drifts(self) -> bool:
        t = self.history.t
        marks = t[-1] * np.linspace(0.75, 1, _PARTS + 1)
        changes = np.diff([np.interp(marks, t, column) for column in self._statistics.T])
        whole = np.abs(changes.sum(1))
        is_even = np.ptp(changes, 1) <= _SAME_SPEED * whole / _PARTS
        return bool((is_even & (whole > _LEAST_DRIFT * self._contrast[-1])).any())

    def _keeps_its_range(self) -> bool:
        last = self._travel(0.75, 1)
        is_same = abs(last - self._travel(0.5, 0.75)) <= _SAME_CYCLE * last
        return is_same and not self._contrast_grows(_SAME_CYCLE)

    def _contrast_grows(self, share: float) -> bool:
        """So it does if waves are breaking up a uniform oscillation, however faint they are."""
        before, last = (part.max() for part in self._both(self._contrast))
        return bool(last > max((1 + share) * before, _JITTER * self.rtol))

    def _is_stationary(self) -> bool:
        """Whether the means and contrasts cover the same region, and no small wave is growing."""
        ranges: Any = [(part.min(0), part.max(0)) for part in self._both(self._statistics)]
        old, new = Box(*ranges[0]), Box(*ranges[1])
        grows = self._contrast_grows(_SAME_ON_AVERAGE)
        return not grows and bool(ranges_agree(new, old, SAME_REGION, NEAR, False))  # type: ignore[arg-type]

    def _sampled(self, values: np.ndarray, start: float, end: float) -> np.ndarray:
        """At even times."""
        from scipy.interpolate import CubicSpline  # It is slow to import.

        t = self.history.t
        times = np.linspace(
            start, end, _OVERSAMPLING * np.count_nonzero((start <= t) & (t <= end)) + 2
        )
        return CubicSpline(t, values)(times)

    def _mean(self, start: float) -> np.ndarray:
        samples = self._sampled(self.history.mean, start, self.history.t[-1])
        return (samples[1:] + samples[:-1]).mean(0) / 2

    def _recurrence(self, start: float, end: float) -> _Recurrence:
        y = self._sampled(self._probes, start, end)
        y -= y.mean(0)
        count, squares = len(y), np.append(0, (y**2).sum(1).cumsum())
        variance, step = squares[-1] / count, (end - start) / (count - 1)
        # The mean of |y(t) - y(t + lag)|², for lags up to half the stretch, by the FFT.
        lags = np.arange(count // 2)
        products = np.fft.irfft((np.abs(np.fft.rfft(y, 2 * count, axis=0)) ** 2).sum(1))[lags]
        apart = squares[count - lags] + squares[-1] - squares[lags] - 2 * products
        miss = apart / (count - lags) / (2 * variance or 1)
        if not (left := miss > _LEFT**2).any():
            return _Recurrence(variance**0.5, np.inf, miss=1, period=np.nan)
        departure = left.argmax()
        # A return is the lowest point of each later stretch on which the run is back in its place.
        edges = np.flatnonzero(np.diff(left))[1:]
        dips = list(zip(edges[::2] + 1, [*edges[1::2] + 1, len(miss)], strict=False))[:_RETURNS]
        lowest = [a + miss[a:b].argmin() for a, b in dips]
        at = np.array([lag for lag in lowest if lag < len(miss) - 1], int)
        if not len(at):
            return _Recurrence(variance**0.5, departure * step, miss=1, period=np.nan)
        # The vertex of the parabola through each and its neighbours.
        slope, bend = (miss[at + 1] - miss[at - 1]) / 2, miss[at + 1] - 2 * miss[at] + miss[at - 1]
        misses = np.sqrt(np.maximum(miss[at] - slope**2 / (2 * bend), 0))
        first = np.argmax(misses <= max(_CLOSED, 2 * misses.min()))
        period = (at - slope / bend)[first] * step
        return _Recurrence(variance**0.5, departure * step, misses.min(), period)
