"""Where the reference run ends up, found with no knowledge of what the sweep said."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxgame.common._status import Outcome
from jaxgame.sweeps.verification import _motion as motion
from jaxgame.sweeps.verification._invasion import NEGLIGIBLE, invasion
from jaxgame.sweeps.verification._path import Path
from jaxgame.sweeps.verification._run import Run

# A type may be dying once it is falling and below this part of its peak, or of 1 if that is less.
_FADED = 1e-10
# It is falling if it loses this factor across half a window, as even 1 / √t does. One that has
# levelled off survives however low it is, as the susceptibles do after an epidemic.
_FALLING = 0.95
# The run is looked at whenever its steps have grown by this factor, or its time by the second.
_MORE_STEPS, _MORE_TIME = 1.5, 3.0
# No run goes on past this time, which is long enough for a steady drift to diverge.
_END_OF_TIME = 1e150
# Under periodic forcing a window holds at least so many periods.
_LEAST_PERIODS = 4
# A start this close to an equilibrium is on it, but for rounding.
_ON_IT = 1e-12
# A sum of shares that comes this near 1 has lost the digits of what is left.
_FULL = 1e-9
# A run along a switch has stopped if the means of a window's halves agree to this part.
_NO_DRIFT = 1e-4
# To test for attraction a run is moved this part of the way to the far side of its orbit. It has
# come back at the second part of that, and has stayed off if its distance holds to the third.
_OFFSET, _CAME_BACK, _STAYED = 1e-3, 1e-2, 1e-2
# That run may take so many steps, or those of so many laps.
_ATTRACTION_STEPS, _ATTRACTION_LAPS = 2**15, 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fate:
    """An attractor, as far as the run shows it. A closed orbit is a `CYCLE` until it is tested."""

    outcome: Outcome
    path: Path
    """One period, or a window."""
    living: np.ndarray
    """The states that do not tend to zero. Of a heteroclinic cycle, those seen to take part."""
    lap: float = np.nan
    """The period of a closed orbit, and for others a time in which to measure growth."""
    final: bool = False
    """Whether running on could not change it."""
    sure: bool = True
    """Whether it is evidence against another label, and not only for its own."""


def fates(run: Run, steps: int, clock: float | None) -> Iterator[Fate | None]:
    """What the run shows as it gets longer, up to so many steps. None is for nothing yet.

    `clock` is the time between returns, or None for returns to a section.
    """
    start = max(2 * run.equations.settled, 2 * _LEAST_PERIODS * (run.equations.clock or 0))
    looked_steps, looked_time, last = 0, 0.0, False
    while not last:
        run.advance()
        last = run.ended or run.steps >= steps or run.t > _END_OF_TIME
        if run.diverged:
            yield Fate(outcome=Outcome.DIVERGED, path=run.path(), living=run.seen, final=True)
        elif run.failed:
            yield None
        elif run.t > start and (
            last or run.steps >= _MORE_STEPS * looked_steps or run.t >= _MORE_TIME * looked_time
        ):
            looked_steps, looked_time = run.steps, run.t
            yield _heteroclinic(run) or _settled(run, clock, last)


def at_the_start(run: Run) -> Fate | None:
    """The equilibrium that a new run is on, however unstable: rounding alone would move it off."""
    equations = run.equations
    if equations.timed or equations.every or equations.at:
        return None
    living = ~equations.bounded | (run.x > 0)
    size = np.where(run.x != 0, np.abs(run.x), np.abs(run.x).max() or 1)
    rates = equations.linearised(run.t, run.x)[0] - (run.x if equations.discrete else 0)
    lap = 1.0 if equations.discrete else run.time_scale()
    root = motion.nearest_root(run, run.x, size, living)
    if root is None or root.distance > _ON_IT or not (np.abs(rates) * lap <= _ON_IT * size).all():
        return None
    path = Path(np.arange(2.0), np.stack([run.x, run.x]), None)
    return Fate(outcome=Outcome.EQUILIBRIUM, path=path, living=living, lap=lap, sure=False)


def _heteroclinic(run: Run) -> Fate | None:
    if not (dipping := motion.ever_deeper(run)).any():
        return None
    final = bool(run.underflowed.any())  # What follows is rounding's doing.
    return Fate(outcome=Outcome.HETEROCLINIC, path=run.path(), living=dipping, final=final)


def _settled(run: Run, clock: float | None, last: bool) -> Fate | None:
    """The motion of the living states, once those that seem to die are seen not to come back."""
    window = run.path(run.t / 2)
    early, late = (half.x.max(0) for half in window.halves())
    faded = window.x.max(0) <= _FADED * np.minimum(run.peak, 1)
    absent = run.equations.bounded & faded & (late <= _FALLING * early)
    while fate := _moving(run, window, ~absent, clock, last):
        if not (dying := absent & run.seen).any():
            break
        rate = invasion(run, dying, fate.lap).rate
        if not (recovers := dying & ~(rate <= NEGLIGIBLE / fate.lap)).any():
            break
        if (recovers & (late == 0)).any():  # It would come back, but has underflowed.
            return None
        absent &= ~recovers
    return None if fate is None or (run.underflowed & fate.living).any() else fate


def _moving(
    run: Run, window: Path, living: np.ndarray, clock: float | None, last: bool
) -> Fate | None:
    if motion.is_still(run, window, living):
        return _at_rest(run, window, living)
    near_full = motion.full(run, window.x, _FULL).any(0) & ~motion.full(run, window.x, _FULL).all(0)
    sure = not (run.rough or near_full.any())
    if period := motion.last_period(run, window, living, clock):
        return Fate(
            outcome=Outcome.CYCLE, path=period, living=living, lap=period.duration, sure=sure
        )
    # A chaotic transient may end at any time, so only the whole run counts as irregular.
    if not last or run.rough:
        return None
    chaotic = motion.is_chaotic(run, window, living)
    if not motion.fills_a_region(run, window, living, clock, chaotic):
        return None
    lap = run.equations.clock or run.time_scale()
    # A torus cannot be told from a spiral that is slow enough.
    return Fate(outcome=Outcome.IRREGULAR, path=window, living=living, lap=lap, sure=sure & chaotic)


def _at_rest(run: Run, window: Path, living: np.ndarray) -> Fate | None:
    equations, size = run.equations, motion.size_of(run, window)
    lap = equations.clock or run.time_scale()
    fate = Fate(outcome=Outcome.EQUILIBRIUM, path=window, living=living, lap=lap)
    if run.rough:
        early, late = (half.mean() for half in window.halves())
        return fate if (np.abs(early - late) <= _NO_DRIFT * size)[living].all() else None
    if equations.timed or run.last_event >= window.t[0]:
        return fate  # The equations at one time say nothing of such a rest.
    root = motion.nearest_root(run, run.x, size, living)
    if root is None:
        return fate
    if root.distance > 10 * motion.SETTLED:
        return None
    # On an unstable state, it may be symmetry that holds the run there, or it may be rounding.
    # If it is the rounding of a sum to 1, it is no evidence at all.
    filled = motion.full(run, run.x[None], _FULL) & ~motion.full(run, run.x0[None], _FULL)
    if not root.stable and filled.any():
        return None
    return dataclasses.replace(fate, final=root.stable, sure=root.stable)


def attracts(run: Run, fate: Fate, clock: float | None) -> bool | None:
    """Whether a run from beside a closed orbit comes back to it, stays off, or does neither."""
    orbit, living = fate.path, fate.living
    scale = motion.orbit_scale(run, orbit)

    def distances(x: np.ndarray, to: np.ndarray) -> np.ndarray:
        return (np.abs(x - to) / scale)[..., living].max(-1)

    # Points on the orbit: all of a map's, or one for each period of the clock, or its crossings.
    laps = run.path(run.t - 2.5 * fate.lap)
    state, level = motion.section(run, orbit, living)

    def returns(path: Path) -> np.ndarray:
        if clock is None:
            return path.crossings(state, level)[1]
        return motion.returns(run, path, living, clock)[1]

    def offsets(path: Path) -> np.ndarray:
        return np.array([distances(marks, x).min() for x in returns(path)])

    if not len(marks := returns(laps)):
        return None
    # A run that came from elsewhere shows attraction in some direction, so is no proof against it.
    first = offsets(run.path().between(run.t0, run.t0 + 2.5 * fate.lap))
    arrived = first.max(initial=0) > _OFFSET
    if run.rough:  # The zigzag is larger than any displacement.
        return True if arrived else None

    # Along a chord, which keeps every conserved total.
    far = orbit.x[distances(orbit.x, run.x).argmax()]
    twin = Run(run.equations, run.x + _OFFSET * (far - run.x), run.t, like=run)
    span, earliest = 2.5 * fate.lap, None
    steps = max(_ATTRACTION_STEPS, _ATTRACTION_LAPS * len(orbit.t))
    while twin.run_to(run.t + (np.ceil(span) if run.equations.discrete else span), steps):
        if not len(found := offsets(twin.path(twin.t - 2.5 * fate.lap))):
            return None
        latest = found.max()
        earliest = earliest or latest
        if latest < _CAME_BACK * _OFFSET:
            return True
        stayed = abs(latest - earliest) <= _STAYED * earliest
        if stayed and twin.steps > steps / 4:
            return None if arrived else False
        span *= 2
    return None
