"""Runs of the deterministic models, by NumPy and SciPy alone.

States are along the first axis here, and points along the last.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

from experiments.collection.entry import Entry, Formula, evaluate
from experiments.collection.maths import on_side

# Logarithms below this are compressed before use, so that a dying type never underflows.
_DEEP = -300
# A share is shown to the equations no nearer to 1 than this, so that 1 - x is never 0.
_FULLEST = 1 - 1e-13
# A single run is given up after this many evaluations, as where it switches ever faster.
_MOST_CALLS = 60_000


class _GaveUp(Exception):
    pass


def _array(entry: Entry, formula: Formula, t: float, x: np.ndarray, value: np.ndarray):
    result = np.empty(x.shape)
    for i, component in enumerate(evaluate(formula, entry.named(value, x, t))):
        result[i] = component
    return result


def field(entry: Entry, x: np.ndarray, value: np.ndarray, t: float = 0.0) -> np.ndarray:
    """The rates of change, or a map's next state."""
    formula = entry.equations if entry.switch else entry.rewritten or entry.equations
    return _array(entry, formula, t, x, value)


def paths(entry: Entry, values: np.ndarray, starts: np.ndarray, ts: np.ndarray, rtol: float):
    """The runs at the times `ts`, as (point, time, state). NaN where the referee gave up."""
    if entry.kind == "map":
        return _iterate(entry, values, starts.T, ts).transpose(2, 0, 1)
    if is_solved_together(entry):
        return _Flow(entry, values, rtol).run(starts.T, ts).transpose(2, 0, 1)
    runs = [
        _Flow(entry, value, rtol).run(start, ts)
        for value, start in zip(values, starts, strict=True)
    ]
    return np.array(runs)


def is_solved_together(entry: Entry) -> bool:
    """Whether all points can share their steps, which is far cheaper in Python."""
    return entry.kind != "switch" and all(jump.every for jump in entry.jumps)


def _iterate(entry: Entry, values: np.ndarray, x: np.ndarray, ts: np.ndarray) -> np.ndarray:
    kept, wanted = [], set(ts.astype(int))
    for generation in range(1, max(wanted) + 1):
        x = field(entry, x, values)
        if generation in wanted:
            kept.append(x)
    return np.array(kept)


class _Flow:
    """DOP853 from each event or switch to the next, with Filippov's rule on a switch.

    States that stay positive are followed in logarithms. Those below 1 as well are followed in
    log(x / (1 - x)), since an orbit may pass nearer to 1 than a float can tell.
    """

    def __init__(self, entry: Entry, value: np.ndarray, rtol: float):
        self.entry, self.value, self.rtol = entry, value, rtol
        self.shape = (len(entry.states), *np.shape(value))
        column = (-1, *[1] * np.ndim(value))
        starts_positive = np.array([low > 0 for low, _ in entry.starts.values()])
        self.logs = (entry.bounded & starts_positive).reshape(column)
        self.odds = self.logs & (np.array(entry.spaces) == "unit").reshape(column)
        self.sizes = entry.sizes.reshape(column)
        self.calls_left = np.inf if np.ndim(value) else _MOST_CALLS

    def state(self, u: np.ndarray) -> np.ndarray:
        u = u.reshape(self.shape)
        if u.min() < _DEEP:
            deep = self.logs & (u < _DEEP)
            u = np.where(deep, _DEEP - 30 * np.log1p(abs(u - _DEEP) / 30), u)
        x = np.where(self.logs, np.exp(u), u * self.sizes)
        if self.odds.any():
            x = np.where(self.odds, np.minimum(expit(u), _FULLEST), x)
        return x / x.sum(0) if self.entry.space == "simplex" else x

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        odds = x / np.where(self.odds, 1 - x, 1)
        return np.where(self.logs, np.log(odds), x / self.sizes).ravel()

    def level(self, formula: Formula, x: np.ndarray) -> float:
        return evaluate(formula, self.entry.named(self.value, x))

    def side(self, positive: bool, x: np.ndarray) -> tuple[np.ndarray, float]:
        """One side's field, and how fast it raises the switching function, by a complex step."""
        with on_side(positive):
            f = field(self.entry, x, self.value)
        return f, self.level(self.entry.switch, x + 1e-30j * f).imag / 1e-30

    def rate(self, t: float, u: np.ndarray, mode: int | None) -> np.ndarray:
        """`mode` is the side of the switch, 0 on it, or None if there is none."""
        self.calls_left -= 1
        if self.calls_left < 0:
            raise _GaveUp
        x = self.state(u)
        if mode is None:
            f = field(self.entry, x, self.value, t)
        elif mode:
            with on_side(mode > 0):
                f = field(self.entry, x, self.value, t)
        else:
            (above, down), (below, up) = self.side(True, x), self.side(False, x)
            f = (up * above - down * below) / (up - down)
        if self.odds.any():
            f = f / np.where(self.odds, 1 - x, 1)
        return (f / np.where(self.logs, x, self.sizes)).ravel()

    def mode_on_switch(self, x: np.ndarray) -> int:
        return 1 if self.side(True, x)[1] > 0 else -1 if self.side(False, x)[1] < 0 else 0

    def endings(self, mode: int | None) -> list[Callable[[np.ndarray], float]]:
        """Functions of the state that end a leg by rising through zero."""
        if mode is None:
            return [lambda x, j=j: self.level(j.rises, x) for j in self.entry.jumps if j.rises]
        if mode:  # The offset keeps a leg that starts on the switch from ending at once.
            return [lambda x: -mode * self.level(self.entry.switch, x) - 1e-13]
        return [lambda x: self.side(True, x)[1], lambda x: -self.side(False, x)[1]]

    def leg(self, u: np.ndarray, span: tuple[float, float], ts: np.ndarray, mode: int | None):
        events = [lambda t, u, _, g=g: g(self.state(u)) for g in self.endings(mode)]
        for event in events:
            event.terminal, event.direction = True, 1
        # SciPy's norm is a mean over all points, in which one point's error counts for less.
        tolerance = self.rtol / np.sqrt(np.size(self.value))
        # Where nothing locates a switch, a method of varying order crosses it in far fewer steps.
        blind = self.entry.kind == "switch" and mode is None
        return solve_ivp(
            self.rate,
            span,
            u,
            "LSODA" if blind else "DOP853",
            np.union1d(ts[(ts > span[0]) & (ts <= span[1])], span[1]),
            events=events or None,
            args=(mode,),
            rtol=max(tolerance, 1e-13),
            atol=tolerance,
            # An event is only seen where its sign differs between the ends of a step.
            max_step=self.entry.time / 4 if events else np.inf,
        )

    def run(self, x: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """The samples on either side of a jump hold its two ends, so that no extreme is missed."""
        entry, path = self.entry, np.full((len(ts), *self.shape), np.nan)
        t, u, mode = 0.0, self.coordinates(x), None
        if entry.switch:
            mode = int(np.sign(self.level(entry.switch, x))) or self.mode_on_switch(x)
        (jump,) = entry.jumps or [None]
        every, jumps = jump and jump.every, []
        while t < ts[-1]:
            end = min(ts[-1], every * (round(t / every) + 1)) if every else ts[-1]
            try:
                leg = self.leg(u, (t, end), ts, mode)
            except _GaveUp:
                break
            for k in np.flatnonzero(np.isin(leg.t, ts)):
                path[np.searchsorted(ts, leg.t[k])] = self.state(leg.y[:, k])
            if not leg.success:
                break
            if leg.status == 0:
                t, u = end, leg.y[:, -1]
            else:
                which = next(k for k, times in enumerate(leg.t_events) if len(times))
                t, u = leg.t_events[which][0], leg.y_events[which][0]
                if mode is not None:
                    mode = self.mode_on_switch(self.state(u)) if mode else (1, -1)[which]
            if jump:
                before = self.state(u)
                after = _array(entry, jump.to, t, before, self.value)
                jumps.append((t, before, after))
                # A state that the jump leaves alone keeps its logarithm, however deep.
                u = np.where((after == before).ravel(), u, self.coordinates(after))
        for t, before, after in jumps:
            if ts[0] < t < ts[-1]:
                k = np.searchsorted(ts, t)
                path[k - 1 : k + 1] = before, after
        return path
