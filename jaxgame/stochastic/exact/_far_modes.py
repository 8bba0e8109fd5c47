"""Which of the modes outside the caps could move an answer, and the caps that hold them."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxgame.models._jump import JumpModel
from jaxgame.stochastic.exact._action import barriers
from jaxgame.stochastic.exact._drift import Drift, Mode
from jaxgame.stochastic.exact._markov_chain import TINY, Chain, Lattice, Solved, TooLarge

# On the way to a mode, the states multiply by about this much at a time. The answer may be settled
# before the mode is reached: by a wall, or by a time that overflows.
_LEAP = 6.0
# The caps go so many Poisson deviations past a mode: on a line, and where states cost more.
_WIDTHS_ON_LINE = 8
_WIDTHS = 3
# The action gives only the exponent of a mode's weight. This allows for the factor before it.
_LOG_PREFACTOR = math.log(1e9)
# Off a line the action is only an estimate. So a mode is held, whatever its weight, if that takes
# less than this share of `max_states`, which is quick to solve even with three free counts.
_AFFORDABLE = 0.05


class FarModes:
    """The modes of one model and start. They are sought once, when first asked for."""

    def __init__(self, lattice: Lattice, model: JumpModel, x0: np.ndarray):
        self._lattice, self._drift = lattice, Drift(lattice, model, x0)
        self.on_line = len(lattice.free) == 1
        """Whether one count is free, so that there is one path to each mode."""
        self._modes: list[Mode] | None = None
        self._pursued: Mode | None = None

    def outside(self, chain: Chain, caps: np.ndarray, solved: Solved) -> list[Mode]:
        """The modes that the caps do not hold, nearest first."""
        if self._modes is None and self.on_line:
            self._modes = self._drift.modes_along_line()
        elif self._modes is None:
            # A type that is lost for good plays no part in a distribution.
            kept = slice(None) if solved.probability is None else solved.probability > 0
            # Who fixes depends on where runs go while two types live, whatever the times are.
            fewest = solved.fewest if solved.stakes is None else min(solved.fewest, 2)
            rising = chain.rates[kept].any(0) @ (self._drift.changes > 0)
            self._modes = self._drift.modes_outside(caps, rising, fewest)
        outside = [mode for mode in self._modes if not self._holds(caps, mode)]
        return sorted(outside, key=lambda mode: mode.counts.sum())

    def left_out(
        self, chain: Chain, caps: np.ndarray, solved: Solved, allowed: float
    ) -> tuple[float, Mode | None]:
        """The largest relative error that a mode outside may cause; and the mode, if too large."""
        largest = 0.0
        for mode in self.outside(chain, caps, solved):
            largest = max(largest, self._error(mode, chain, caps, solved, allowed))
            if largest > allowed:
                return largest, mode
        return largest, None

    def escaping(self, solved: Solved) -> int:
        """The most types with which a run can grow for ever."""
        escapes = (mode for mode in self._modes or () if self._is_escape(mode, solved))
        return max((int(np.count_nonzero(mode.counts)) for mode in escapes), default=0)

    def towards(self, mode: Mode, caps: np.ndarray) -> np.ndarray:
        """Caps that hold the mode, or are a leap nearer to it."""
        leap = caps * _LEAP ** (1 / len(self._lattice.free))
        if self.on_line:  # Stop at the limit before passing it, since that may be enough.
            leap = np.minimum(leap, np.maximum(self._lattice.max_states - 1, caps + 1))
        return np.ceil(np.maximum(caps, np.minimum(self._holding(mode), leap)))

    def pursue(self, mode: Mode, caps: np.ndarray, solved: Solved) -> np.ndarray:
        """The next caps worth a solve, on the way to a mode that matters."""
        self._pursued, caps = mode, self.towards(mode, caps)
        # A distribution needs the whole mode, unless a wall is met. A time may overflow sooner.
        with self.blamed():
            while solved.stakes is None and not self._holds(caps, mode):
                if not self._lattice.chain(self._drift.model, self._drift.x0, caps).blocked.any():
                    break
                caps = self.towards(mode, caps)
        return caps

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the mode in a `TooLarge`, for a user who sees only the one near the start."""
        try:
            yield
        except TooLarge as error:
            if self._pursued is None:
                raise
            raise TooLarge(error.need, _why(self._drift.model, self._pursued)) from None

    def _is_escape(self, mode: Mode, solved: Solved) -> bool:
        # A user's rates may vanish at one count on the way, which only the chain itself would show.
        return mode.endless and solved.stakes is not None and self._drift.model._rates_always_valid

    def _holds(self, caps: np.ndarray, mode: Mode) -> bool:
        return bool((mode.counts @ self._lattice.gauges <= caps).all())

    def _holding(self, mode: Mode) -> np.ndarray:
        levels = mode.counts @ self._lattice.gauges
        return levels + (_WIDTHS_ON_LINE if self.on_line else _WIDTHS) * np.sqrt(levels)

    def _is_affordable(self, mode: Mode, caps: np.ndarray) -> bool:
        if (mode.counts[self._lattice.free] <= caps[:-1]).all():  # Only the sum's cap is too low.
            return True
        sides = np.minimum(np.maximum(self._holding(mode), caps)[:-1], self._drift.room) + 1
        return bool(sides.prod() < _AFFORDABLE * self._lattice.max_states)

    def _error(
        self, mode: Mode, chain: Chain, caps: np.ndarray, solved: Solved, allowed: float
    ) -> float:
        """The most that the mode could change the values, relative to them."""
        lives = np.count_nonzero(mode.counts) >= solved.fewest
        # The time of an escape is infinite, and no cap could make it more so.
        takes_time = lives and not self._is_escape(mode, solved)
        stake = 0.0 if solved.stakes is None else solved.stakes[mode.counts > 0].max(initial=0)
        if not takes_time and stake <= allowed:
            return stake
        if not self.on_line and self._is_affordable(mode, caps):
            return np.inf if takes_time else stake

        outward, back = barriers(self._drift, caps, mode.counts)
        log_error = math.log(stake + TINY) + min(_LOG_PREFACTOR - outward, 0)
        if takes_time:
            jumps_in_lifetime = float(chain.rates.sum(1).max()) * float(solved.lifetime)
            if back + _LOG_PREFACTOR > math.log(jumps_in_lifetime):
                return np.inf
            # The mode's share of the time, and then its part in the smallest mean or variance.
            share = math.log(solved.crowding.share.max() + TINY) + back - outward + _LOG_PREFACTOR
            smallest = solved.values[solved.values > 0].min(initial=1)
            log_error = max(log_error, share + 2 * math.log(mode.counts.sum()) - math.log(smallest))
        return math.exp(min(log_error, 0))


def _why(model: JumpModel, mode: Mode) -> str:
    """Why the caps went so high, for a user who sees only the mode near the start."""
    if mode.endless:
        growing = " and ".join(s for s, x in zip(model.states, mode.counts, strict=True) if x)
        cause = f"Past a threshold, {growing} can grow without bound"
    else:
        place = ", ".join(f"{s} = {x:.3g}" for s, x in zip(model.states, mode.counts, strict=True))
        cause = f"The population has another mode, near {place}"
    return (
        f"{cause}, which may decide the answer however rarely it gets there. To leave that out, "
        "make the rates that raise the counts zero above a count of your choice."
    )
