"""Where the drift leads from outside the caps: the modes that a chain within them cannot show.

Beyond a valley of the distribution there may be a second mode, and nothing within the caps hints at
it. But every mode of a large population lies on an attractor of the drift, which can be searched.

`jg.equilibria` and the integrators would each compile for seconds, where a small chain is solved in
milliseconds. This search needs a mode only to within its width, and uses the compiled rates alone.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgame.models._jump import JumpModel
from jaxgame.stochastic.exact._markov_chain import CHUNK, TINY, Lattice

# Past this count a population is taken to grow without bound. Up to it, one individual more still
# changes a rate by far more than rounding does.
_HORIZON = 1e13
# Starts reach this far, which leaves a passing outbreak room below the horizon.
_FARTHEST_START = 1e10
_STARTS = 256
# The share of the starts that lack each type, since a mode may lie on a face.
_ABSENT = 0.25
# Steps enough to grow from one individual to the horizon, or to come to rest.
_STEPS = 48
# Starts lie at every scale. So one that has shrunk by this factor leaves the rest to smaller ones.
_SHRUNK = 8.0
# They have every mix too. So one is also given up if its largest count has fallen while another has
# grown by this factor.
_GROWN = 100.0
# The steps' lengths aim at this relative rise or fall in a count.
_RISE, _FALL = 2.0, 0.7
# From one step to the next, the pace changes by these factors at most.
_PACE_CHANGE = (0.01, 4.0)
# No step multiplies or divides a count, plus one, by more than this.
_STRIDE = 4.0
# A start has come to rest when it steps by less than this share of each count, plus one.
_AT_REST = 1e-3
# The least pace, relative to a count's own. It keeps the step finite on a line of rest points.
_LEAST_PACE = 1e-13
# An absent type stays so if it arrives less often than this, in the lifetime of an individual.
_RARE_ARRIVAL = 1e-3
# A tail falls slowly enough to make a shoulder where the drift is under this share of the turnover.
_SHOULDER = 0.2


class Mode(NamedTuple):
    """A place where the drift holds a population, or from which it grows without bound."""

    counts: Float[np.ndarray, " type"]
    endless: bool


class Drift:
    """A model's rates as functions of the free counts, which need not be whole."""

    def __init__(self, lattice: Lattice, model: JumpModel, x0: np.ndarray):
        self.lattice, self.model, self.x0 = lattice, model, x0
        self.changes = lattice.changes[:, lattice.free] * 1.0
        """What each reaction adds to the free counts."""
        self._origin = x0 - x0[lattice.free] @ lattice.basis

    def counts(self, free: np.ndarray) -> np.ndarray:
        """All counts, from the free ones."""
        return self._origin + free @ self.lattice.basis

    def rates(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates by point and reaction, and their slopes by point, free count and reaction.

        A user's rates need make sense only at whole counts, as `x * (x - 1)` or `x == 1` do. So
        they are interpolated, in the simplex of the lattice that holds each point.
        """
        corner = np.floor(free)
        part = free - corner
        # The simplex's corners add one to each count in turn, by falling fractional part.
        turn = np.argsort(np.argsort(-part, axis=1), axis=1)
        corners = corner[:, None] + (turn[:, None] < np.arange(free.shape[1] + 1)[:, None])
        table = self.lattice.rates(self.model, self.counts(corners.reshape(-1, free.shape[1])))
        table = table.reshape(*corners.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            slopes = np.diff(table, axis=1)[np.arange(len(free))[:, None], turn]
            return table[:, 0] + np.einsum("pi,pir->pr", part, slopes), slopes

    def modes_along_line(self) -> list[Mode]:
        """With one free count, the modes above the start: where the drift turns from up to down.

        Where it nearly does, the distribution has a shoulder, which counts as a mode too.
        """
        low = self.x0[self.lattice.free[0]]
        free = low + np.round(_HORIZON ** _crowded_low(CHUNK))[:, None]
        counts = self.counts(np.minimum(free, max(low, self.room[0])))
        rates = self.lattice.rates(self.model, counts)
        # A population cannot pass a count whose rates are invalid.
        rates = rates[np.logical_and.accumulate(_valid(rates))]
        lean = rates @ self.changes[:, 0] / (rates @ abs(self.changes[:, 0]) + TINY)
        tops = np.flatnonzero((lean > 0) & ~np.append(lean[1:] > 0, False))
        steps = np.diff(lean.round(3))  # Or rounding would put peaks on a plateau.
        turns = np.flatnonzero(steps)
        peaks = turns[1:][(steps[turns[:-1]] > 0) & (steps[turns[1:]] < 0)]
        last = np.append(tops, peaks[(lean[peaks] > -_SHOULDER) & (lean[peaks] <= 0)])
        return [Mode(counts[min(i + 1, CHUNK - 1)], counts[i].max() >= _HORIZON) for i in last]

    def modes_outside(self, caps: np.ndarray, rising: np.ndarray, fewest: int) -> list[Mode]:
        """The modes outside the caps, as found by following the drift from many starts.

        The starts have at least `fewest` types. A free count that is not marked as `rising` starts
        no higher than in `x0`: where nothing moves it, every value would pass for a mode.
        """
        free = self._starts(caps, rising)
        free = free[(self.counts(free) >= 0).all(1) & ((self.counts(free) > 0).sum(1) >= fewest)]
        modes: dict[bytes, Mode] = {}

        def height(free: np.ndarray) -> np.ndarray:
            return (self.counts(free) @ self.lattice.gauges / caps).max(1)

        lowest, pace = np.maximum(height(free) / _SHRUNK, 1), np.full(len(free), np.inf)
        first, going = free, height(free) > 1
        for step in range(_STEPS):
            if not going.any():
                break
            free, first, lowest, pace = free[going], first[going], lowest[going], pace[going]
            rates, slopes = self.rates(free)
            drift, jacobian = self._linearised(free, rates, slopes)
            move, pace = _step(drift, jacobian, pace)
            ended = _at_rest(drift, jacobian, move)
            # An outbreak may pass the horizon too, but does not stay there.
            endless = ((free == _HORIZON) & (drift > 0)).any(1) & (step == _STEPS - 1)
            valid = _valid(rates) & np.isfinite(slopes).all((1, 2))
            for i in np.flatnonzero((ended | endless) & valid):
                counts = np.maximum(self.counts(free[i]), 0).round()
                if endless[i]:  # A type that falls while others explode is lost in the end.
                    falling = drift[i] < -_AT_REST * drift[i].max()
                    counts = np.maximum(self.counts(free[i] * ~falling), 0).round()
                # Counts within about a tenth are one mode, and so is all growth of the same types.
                key = counts > 0 if endless[i] else np.round(10 * np.log1p(counts))
                modes.setdefault(key.tobytes(), Mode(counts, bool(endless[i])))
            free = self._moved(free, move * (1 + free))
            lowest = np.maximum(lowest, height(free) / _SHRUNK)
            # A step may overshoot into negative rates, from where the drift leads back.
            going = ~ended & (valid | (step > 0)) & (height(free) > lowest) & ~_upset(first, free)
        return list(modes.values())

    @functools.cached_property
    def room(self) -> np.ndarray:
        """The most that each free count can be, by the conservation laws and its reactions."""
        basis = self.lattice.basis
        limits = (basis < 0) & (basis <= 0).all(0)
        room = np.where(limits, self._origin / np.where(limits, -basis, 1), np.inf).min(1)
        return np.where((self.changes > 0).any(0), np.floor(room), self.x0[self.lattice.free])

    def _starts(self, caps: np.ndarray, rising: np.ndarray) -> np.ndarray:
        """Whole counts of every size and mix, most of them not far outside the caps."""
        size = (_FARTHEST_START / caps[:-1]) ** _crowded_low(_STARTS)[:, None]
        mix, kept = _mixes(len(self.lattice.free))
        room = np.where(rising, self.room, self.x0[self.lattice.free])
        return np.minimum(np.round((1 + caps[:-1] * size) ** mix), room) * kept

    def _linearised(
        self, free: np.ndarray, rates: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The drift and its Jacobian, with each count in units of its own size plus one."""
        usable = (rates >= 0) & np.isfinite(slopes).all(1)
        scale, positive = 1 + free, np.where(usable, rates, 0)
        drift = positive @ self.changes
        jacobian = (np.where(usable[:, None], slopes, 0) @ self.changes).transpose(0, 2, 1)
        turnover = np.where(free > 0, positive @ abs(self.changes) / scale, np.inf)
        moving = (free > 0) | (drift > _RARE_ARRIVAL * turnover.min(1, keepdims=True))
        per_size = moving / scale
        return drift * per_size, jacobian * per_size[:, :, None] * (moving * scale)[:, None]

    def _moved(self, free: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The points after as much of each step as `_STRIDE` and the conservation laws allow."""
        counts, change = np.maximum(self.counts(free), 0), move @ self.lattice.basis
        allowed = (1 + counts) * np.where(change > 0, _STRIDE - 1, 1 - 1 / _STRIDE)
        share = 1 / np.maximum((abs(change) / allowed).max(1, keepdims=True), 1)
        return np.clip(free + share * move, 0, np.minimum(self.room, _HORIZON))


def _step(
    drift: np.ndarray, jacobian: np.ndarray, pace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An implicit Euler step of the length 1 / `pace`, and the pace for the next.

    The steps grow past the fast reactions' times, and in the end become Newton's, which also find
    a cycle's centre (pseudo-transient continuation).
    """
    identity, speeds = np.eye(drift.shape[1]), abs(jacobian).max(2)
    slowest = np.where(speeds > 0, speeds, speeds.max(1, keepdims=True)).min(1)
    pace = np.maximum(np.minimum(pace, abs(drift).max(1)), _LEAST_PACE * slowest + TINY)
    matrix = identity - jacobian / pace[:, None, None]
    # Where a count grows too fast for the step, the step would go backwards, towards a saddle.
    # The determinant's sign shows that, and turns it round (Branin's method).
    sign = np.linalg.slogdet(matrix).sign
    matrix[sign == 0] = identity
    move = np.linalg.solve(matrix, (drift / pace[:, None])[..., None])[..., 0]
    excess = np.maximum(move / _RISE, -move / _FALL).max(1)
    slower = np.where(sign > 0, np.clip(excess, *_PACE_CHANGE), _PACE_CHANGE[1])
    return np.where(sign < 0, -1, 1)[:, None] * move, pace * slower


def _at_rest(drift: np.ndarray, jacobian: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Whether Newton's step is short too, as it is not where a fast reaction has set the pace."""
    short = (abs(move) < _AT_REST).all(1)
    if short.any():
        speeds = abs(jacobian[short]).max(2, keepdims=True) + TINY
        matrix = _LEAST_PACE * np.eye(drift.shape[1]) - jacobian[short] / speeds
        with np.errstate(all="ignore"):
            newton = np.linalg.solve(matrix, drift[short, :, None] / speeds)
        short[short] = (abs(newton) < _AT_REST).all((1, 2))
    return short


def _upset(first: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Whether each start has proved to be far from any mix that the drift keeps."""
    growth = (1 + free) / (1 + first)
    return (growth[np.arange(len(first)), first.argmax(1)] < 1) & (growth.max(1) > _GROWN)


def _valid(rates: np.ndarray) -> np.ndarray:
    return ((rates >= 0) & (rates < np.inf)).all(1)


def _crowded_low(n: int) -> np.ndarray:
    """From 0 to 1, closer together at first: a near mode can matter though it is narrow."""
    return np.linspace(0, 1, n) ** 2


@functools.cache
def _mixes(types: int) -> tuple[np.ndarray, np.ndarray]:
    """For each start and type, a power from 0 to 1, and whether it is present. One has power 1."""
    rng = np.random.default_rng(0)
    leads = np.arange(_STARTS)[:, None] % types == np.arange(types)
    powers, chances = rng.random((2, _STARTS, types))
    return np.where(leads, 1, np.sqrt(powers)), leads | (chances > _ABSENT)
