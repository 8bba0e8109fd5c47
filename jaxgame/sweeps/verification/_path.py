"""The recorded steps of a run, and what lies between them."""

from typing import NamedTuple

import numpy as np

# Samples in each step, for extremes and for means of other functions than the state.
_FINE = 8
# These halvings place a crossing to 1e-12 of its step.
_HALVINGS = 40


class Path(NamedTuple):
    """A row for each step. An event's jump is two rows with one time."""

    t: np.ndarray
    x: np.ndarray
    rates: np.ndarray | None
    """None for a map, whose state holds until the next generation."""

    @property
    def duration(self) -> float:
        return float(self.t[-1] - self.t[0])

    def _within(self, step: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states and rates at a `part` of each step, on the cubic Hermite interpolant."""
        assert self.rates is not None
        h, s = (self.t[step + 1] - self.t[step])[:, None], part[:, None]
        start, change = self.x[step], self.x[step + 1] - self.x[step]
        first, last = self.rates[step], self.rates[step + 1]
        a, b = h * first, 3 * change - h * (2 * first + last)
        c = change - a - b
        rates = np.where(h > 0, first + s * (2 * b + 3 * s * c) / np.where(h > 0, h, 1), last)
        return start + s * (a + s * (b + s * c)), rates

    def _find(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = np.clip(np.searchsorted(self.t, t, "right") - 1, 0, len(self.t) - 2)
        h = self.t[step + 1] - self.t[step]
        return step, np.where(h > 0, (t - self.t[step]) / np.where(h > 0, h, 1), 1)

    def at(self, t: np.ndarray) -> np.ndarray:
        """The states at these times; at that of a jump, the one after it."""
        if self.rates is None:
            return self.x[np.searchsorted(self.t, t, "right") - 1]
        return self._within(*self._find(t))[0]

    def between(self, start: float, end: float) -> "Path":
        """The stretch from one time to another."""
        if self.rates is None:
            keep = (self.t >= start) & (self.t <= end)
            return Path(self.t[keep], self.x[keep], None)
        ends, keep = np.array([start, end]), (self.t > start) & (self.t <= end)
        pairs = zip((ends, *self._within(*self._find(ends))), self, strict=True)
        return Path(*(np.concatenate([e[:1], a[keep], e[1:]]) for e, a in pairs))  # type: ignore[index]

    def halves(self) -> tuple["Path", "Path"]:
        middle = (self.t[0] + self.t[-1]) / 2
        return self.between(self.t[0], middle), self.between(middle, self.t[-1])

    def fine(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and states, several to a step."""
        if self.rates is None:
            return self.t, self.x
        step, part = np.divmod(np.arange(_FINE * (len(self.t) - 1)), _FINE)
        t = self.t[step] + part / _FINE * (self.t[step + 1] - self.t[step])
        x = self._within(step, part / _FINE)[0]
        return np.append(t, self.t[-1]), np.concatenate([x, self.x[-1:]])

    def mean(self) -> np.ndarray:
        """Each state's mean over time."""
        if self.rates is None:
            return self.x[1:].mean(0)
        h = np.diff(self.t)[:, None]
        areas = h * (self.x[:-1] + self.x[1:]) / 2 - h**2 * np.diff(self.rates, axis=0) / 12
        return areas.sum(0) / self.duration

    def crossings(self, state: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and the states at which one state rises through a level."""
        below = self.x[:, state] < level
        step = np.flatnonzero(below[:-1] & ~below[1:])
        assert self.rates is not None
        alone = Path(self.t, self.x[:, [state]], self.rates[:, [state]])
        part = np.full(len(step), 0.5)
        for width in 0.5 ** np.arange(2, _HALVINGS):
            part += np.where(alone._within(step, part)[0][:, 0] < level, width, -width)
        t = self.t[step] + part * (self.t[step + 1] - self.t[step])
        return t, self._within(step, part)[0]
