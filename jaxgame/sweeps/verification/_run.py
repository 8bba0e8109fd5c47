"""The reference run: leg after leg from a start, with the events applied between legs.

Abundances are solved as they are, with no absolute tolerance, so a type keeps its digits until
it underflows.
"""

import numpy as np

from jaxgame.models._space import Kind, blocks
from jaxgame.sweeps.verification._equations import (
    LEG_GENERATIONS,
    LEG_STEPS,
    RTOL,
    Control,
    Equations,
)
from jaxgame.sweeps.verification._path import Path

# A type below this is lost to underflow, and its absolute tolerance is `RTOL` times this.
UNDERFLOW = 1e-270
# The manual's meaning of divergence: this many times the larger of the start and 1.
_HUGE = 1e100
# A run that fails at this many times its start, and has only risen of late, has blown up.
_BLOWN_UP = 1e5
# A leg spans this many times the run before it, or for the first, the fastest time scale.
_SPAN, _FIRST_SPAN = 3, 100
# A leg has at least so many steps, to draw its path by, and is charged for as many.
_LEAST_STEPS = 16
# A step this part of a leg's span is taken whatever its error, which carries it over a switch.
_HOP = 1e-13
# The first step of a run or after an event, as a part of the step that might be possible.
_CAUTIOUS = 1e-3
# An error counts against no less than this part of the most that a state has ever been.
_LEAST_SIZE = 1e-4
# An explicit solver is held back by stability where its step is over 1 / |eigenvalue|. Such a
# run first gets so many steps, since each of LSODA's is charged as so many.
_STEPS_BEFORE_STIFF, _STIFF_COST = 2**12, 4
# A full leg that covers less than this part of the fastest time scale chatters across a switch.
_CHATTER = 1e-4
# It then goes on with steps of this part of that scale. They zigzag about Filippov's solution.
_ROUGH_STEP = 1e-3
# A state further below zero than this part of its peak has left its space; in a rough run, too.
_OUTSIDE, _ROUGHLY_OUTSIDE = 1e-6, 1e-2
# Times that differ by this part, as 3 * 0.1 and 0.3 do, are the same.
_SAME_TIME = 1e-14


class Run:
    """A run from `x0` at the time `t`, which goes on as it is asked to.

    Attributes:
        steps: The work so far, in steps tried.
        peak: The largest magnitude that each state has had.
        seen: Which types have been present, and were not removed by an event.
        underflowed: Which of those have been lost to underflow.
        rough: Whether it has slid along a switch, so that it is good to about 1% only.
        failed, diverged, stopped: Why it can go no further. The last is by an event.
    """

    def __init__(
        self, equations: Equations, x0: np.ndarray, t: float = 0.0, like: "Run | None" = None
    ):
        """`like` is an earlier run of the same point, whose choice of solver is kept."""
        self.equations, self.t, self.t0 = equations, float(t), float(t)
        self.x = self.x0 = self._inside(x0)
        self.steps, self.peak, self.seen = 0, np.abs(self.x), self.x != 0
        self.underflowed = np.zeros(len(x0), bool)
        self.failed = self.diverged = self.stopped = False
        self.stiff: bool = bool(like and like.stiff)
        self._rough_step: float = like._rough_step if like else 0.0
        self.event_count = np.zeros(len(equations.events))
        self.event_time = np.full(len(equations.events), np.nan)
        self.last_event = -np.inf
        self._legs: list[Path] = []
        self._recent = np.abs(self.x)
        self._just_fired = np.zeros(len(equations.events), bool)
        if like is not None and like.t == t:
            self._just_fired |= like._just_fired
        if not equations.discrete:
            self._relative = equations.bounded | self._keeps_sign()
            self._scale = self.time_scale()
            self._step = _CAUTIOUS * self._scale
            if like is None:
                self._fire([i for i, times in equations.at.items() if (times == t).any()])

    @property
    def rough(self) -> bool:
        return self._rough_step > 0

    @property
    def ended(self) -> bool:
        return self.failed or self.diverged or self.stopped

    def path(self, since: float = -np.inf) -> Path:
        """The run so far, or its part from a time on."""
        legs = [leg for leg in self._legs if leg.t[-1] >= since]
        if self.equations.discrete:  # Each leg repeats the last generation of the one before.
            legs[1:] = [Path(leg.t[1:], leg.x[1:], None) for leg in legs[1:]]
        t, x = (np.concatenate([leg[k] for leg in legs]) for k in (0, 1))
        rates = None if self.equations.discrete else np.concatenate([leg[2] for leg in legs])
        whole = Path(t, x, rates)
        return whole.between(since, self.t) if since > t[0] else whole

    def time_scale(self) -> float:
        """The shortest time in which the flow changes the state much, or 1 if it never does."""
        rates, jacobian = self.equations.linearised(self.t, self.x)
        size = np.where(self.peak > 0, self.peak, max(self.peak.max(), 1))
        speeds = np.abs(np.append(rates / np.maximum(size, _LEAST_SIZE * size.max()), 0))
        fastest = max(speeds[np.isfinite(speeds)].max(), _spectral_radius(jacobian))
        return 1 / fastest if fastest > 0 else 1.0

    def run_to(self, end: float, steps: float) -> bool:
        """Go on to the time `end`, and say whether so many steps in all were enough."""
        while self.t < end and self.steps < steps and not self.ended:
            self.advance(end)
        return (self.t >= end or self.stopped) and not (self.failed or self.diverged)

    def advance(self, end: float = np.inf) -> None:
        """Take one leg, which ends at the next event or at `end` if it gets so far."""
        if self.equations.discrete:
            count = int(min(LEG_GENERATIONS, end - self.t))
            x = np.concatenate([self.x[None], self.equations.generations(self.t, self.x)[:count]])
            self.steps += count
            self._record(Path(self.t + np.arange(count + 1), x, None))
            return
        scheduled = self._scheduled()
        horizon = self.t + max(_SPAN * (self.t - self.t0), _FIRST_SPAN * self._scale)
        stop = min(end, horizon, *scheduled.values())
        solve = self.equations.stiff_leg if self.stiff else self.equations.leg
        span = stop - self.t
        s, x, rates, conditions = solve(self.t, self.x, span, self._control(span, end))
        arrived = s[-1] >= stop - self.t
        steps = max(len(s), _LEAST_STEPS) if arrived else LEG_STEPS
        self.steps += steps * (_STIFF_COST if self.stiff else 1)
        if len(s) < 2:  # The explicit solver takes short steps that LSODA refuses.
            self.failed, self.stiff = not self.stiff, False
            return
        leg = Path(self.t + s, x, rates)
        if arrived:
            leg.t[-1] = stop
        self._step = np.diff(s)[-2:].max()  # The last may have been cut short.
        due: list[int] = []
        if crossing := self._first_crossing(leg, conditions):
            time, due = crossing
            leg = leg.between(leg.t[0], time)
        self._record(leg)
        if self.ended:
            return
        due += [i for i, time in scheduled.items() if time <= self.t * (1 + _SAME_TIME)]
        self._fire(due)
        if not (arrived or due):
            self._change_solver(s)

    def _inside(self, x: np.ndarray) -> np.ndarray:
        x = np.where(self.equations.bounded & (x < UNDERFLOW), 0.0, x)
        for kind, part in blocks(self.equations.space):
            if kind == Kind.SIMPLEX:
                x[part] /= x[part].sum()
        return x

    def _keeps_sign(self) -> np.ndarray:
        """Which real states are abundances in all but name: positive, and at rest at zero."""
        keeps = ~self.equations.bounded & (self.x > 0)
        for i in np.flatnonzero(keeps):
            on_edge = np.where(np.arange(len(keeps)) == i, 0, self.x)
            keeps[i] = self.equations.linearised(self.t, on_edge)[0][i] == 0
        return keeps

    def _control(self, span: float, end: float) -> Control:
        peak = np.where(self.peak > 0, self.peak, self.peak.max() or 1)
        size = np.maximum(self._recent, _LEAST_SIZE * peak)
        # A state at zero has no digits to keep, and may be about to be fed.
        size = np.where(self._relative, np.where(self.x == 0, _LEAST_SIZE * peak, UNDERFLOW), size)
        most = self.equations.endless_step if end == np.inf else self.equations.max_step
        if self.equations.timed and most == np.inf:
            most = end / 1000  # The manual's default for a run with an end.
        most = min(most, span / _LEAST_STEPS)
        least = min(max(_HOP * span, self._rough_step), most)
        return Control(RTOL * size, np.clip(self._step, least, most), least, most)

    def _record(self, leg: Path) -> None:
        """Keep a leg as far as it is finite, and see whether the run can go on."""
        size = np.abs(leg.x).max(1)
        start = max(np.abs(self.x0).max(), 1)
        bad = ~(size < _HUGE * start)
        if bad.any():
            good = int(bad.argmax())
            rising = size[good - 1] > _BLOWN_UP * start and size[good - 1] == size[:good].max()
            self.diverged = bool(size[good] >= _HUGE * start or rising)
            self.failed = not self.diverged
            leg = Path(*(a if a is None else a[:good] for a in leg))  # type: ignore[arg-type]
        self._legs.append(leg)
        self._recent, low = np.abs(leg.x).max(0), leg.x.min(0)
        self.peak = np.maximum(self.peak, self._recent)
        bounded = self.equations.bounded
        outside = _ROUGHLY_OUTSIDE if self.rough else _OUTSIDE
        self.failed |= bool((bounded & (low < -outside * self.peak - UNDERFLOW)).any())
        if not self.equations.discrete:
            self._relative &= bounded | (low >= 0)
            self.underflowed |= bounded & ((leg.x != 0) & (np.abs(leg.x) < UNDERFLOW)).any(0)
        self.seen |= self._recent > 0
        self.t, self.x = float(leg.t[-1]), self._inside(leg.x[-1])

    def _change_solver(self, s: np.ndarray) -> None:
        """After a leg that ran out of steps, see whether it is stiff or slides along a switch."""
        if self.steps % (4 * LEG_STEPS) >= LEG_STEPS:  # Asking costs as much as a leg.
            return
        if not self.rough and s[-1] < _CHATTER * (scale := self.time_scale()):
            moved = np.ptp(self._legs[-1].x, axis=0)
            if (moved <= _CHATTER * self.peak).all():
                self._rough_step, self.stiff = _ROUGH_STEP * scale, False
        elif not self.rough and self.steps >= _STEPS_BEFORE_STIFF:
            jacobian = self.equations.linearised(self.t, self.x)[1]
            self.stiff = bool(np.median(np.diff(s)) * _spectral_radius(jacobian) > 1)

    def _scheduled(self) -> dict[int, float]:
        """The next time of each event that goes by the clock."""
        now = self.t * (1 + 2 * _SAME_TIME)
        every = {i: (now // gap + 1) * gap for i, gap in self.equations.every.items()}
        at = {i: ts[ts > now].min(initial=np.inf) for i, ts in self.equations.at.items()}
        return {i: float(time) for i, time in (every | at).items()}

    def _crossed(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Which conditions have reached zero, in a direction that counts."""
        way = np.array([event.direction for event in self.equations.events])
        return ((old < 0) & (new >= 0) & (way >= 0)) | ((old > 0) & (new <= 0) & (way <= 0))

    def _first_crossing(self, leg: Path, conditions: np.ndarray) -> tuple[float, list[int]] | None:
        """When a condition first reaches zero on this leg, and which do so then."""
        crossed = self._crossed(conditions[:-1], conditions[1:])
        # An event that has just happened is on its zero, and rounding says on which side.
        crossed[0] &= ~self._just_fired
        self._just_fired[:] = False
        if not crossed.any():
            return None
        from scipy.optimize import brentq  # Slow to load.

        step = int(crossed.any(1).argmax())
        start, end = leg.t[step : step + 2]

        def condition(t: float, i: int) -> float:
            if t in (start, end):
                return conditions[step + (t == end), i]
            return self.equations.conditions(t, leg.at(np.array([t]))[0])[i]

        times = {
            int(i): brentq(condition, start, end, (i,), RTOL * (end - start), disp=False)
            if end > start
            else end
            for i in np.flatnonzero(crossed[step])
        }
        first = min(times.values())
        return first, [i for i, time in times.items() if time - first <= 4 * RTOL * (end - start)]

    def _fire(self, due: list[int]) -> None:
        """Apply these events in order, with any later one whose condition a jump crosses."""
        if not due:
            return
        equations, x = self.equations, self.x
        fired = np.isin(np.arange(len(equations.events)), due)
        for i, event in enumerate(equations.events):
            if fired[i] and event.do is not None:
                before, x = x, equations.after(i, self.t, x)
                if i + 1 < len(fired):
                    pair = (equations.conditions(self.t, y) for y in (before, x))
                    fired[i + 1 :] |= self._crossed(*pair)[i + 1 :]
            self.stopped |= bool(fired[i] and event.stop)
        self.event_time[fired & (self.event_count == 0)] = self.t
        self.event_count += fired
        self.seen &= ~((x == 0) & (self.x != 0))
        self.last_event, self._just_fired = self.t, fired
        self._step *= _CAUTIOUS
        # The jump is a leg of no duration, on which the rates count for nothing.
        self._record(Path(np.full(1, self.t), x[None], np.zeros((1, len(x)))))


def _spectral_radius(jacobian: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0))).max())
