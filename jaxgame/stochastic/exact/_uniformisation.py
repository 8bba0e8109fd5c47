"""The master equation through time, by sums of terms that are never negative.

Uniformisation (Jensen's method) gives every state the same rate of jumps, by adding jumps that go
nowhere. Their number is then Poisson, and the distribution is a Poisson-weighted sum of the powers
of one stochastic matrix. That costs the fastest rate times the time. So for long times a short step
is squared, if the states are few, or `_long_steps` takes over.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxgame.models._jump import JumpModel
from jaxgame.stochastic.exact._long_steps import LongSteps, OverBudget, least_work
from jaxgame.stochastic.exact._markov_chain import (
    FAR_TOO_LOW,
    LARGE_RISE,
    TINY,
    Chain,
    Lattice,
    TooLarge,
)

# The mean number of uniformised jumps between two checks of the caps.
_LEG = 3000
# Multiplications allowed for each state that `max_states` allows.
_WORK_PER_STATE = 1e5
# The most states for which the propagator is squared as a dense matrix, of 32 MB.
_LARGEST_DENSE = 2000
# Costs, in sparse multiplications: of Python's part in one product, and of a dense multiplication.
_OVERHEAD = 5000
_DENSE_PER_SPARSE = 10
# The share of the work of the series, or of squaring, that may go into a try with long steps.
_GAMBLE = 0.5
# Long steps drop the probabilities under `TINY` times the number of jumps, so at most under 1e-50.
_MOST_JUMPS = 1e250
# A term this small, relative to a sum, is lost in its rounding.
_NEGLIGIBLE = 1e-17
# The rise in a cap that loses a little too much.
_SMALL_RISE = 1.15


class _Propagator:
    """A chain with one more state for each cap, which collects what passes it."""

    def __init__(self, chain: Chain, max_states: int):
        self._chain, self._max_states = chain, max_states
        self._limit = _WORK_PER_STATE * max_states
        self._long_steps: LongSteps | None = None
        # Whether the last try with long steps succeeded; the work of the last that failed; and the
        # work done since then without them.
        self._leaping, self._wasted, self._plodded = False, 0.0, 0.0
        n, caps = chain.blocked.shape
        top = sparse.hstack([chain.matrix, sparse.csr_array(chain.blocked)])
        rates = sparse.vstack([top, sparse.csr_array((caps, n + caps))])
        leaving = rates.sum(axis=1)
        # A little over the fastest rate, so that rounding makes no diagonal entry negative.
        self.speed = 1.001 * leaving.max() or 1.0
        self.jump = sparse.csr_array((rates + sparse.diags_array(self.speed - leaving)).T)
        self.jump /= self.speed

    def _series_work(self, duration: Any) -> Any:
        """About how many multiplications the sparse series takes."""
        return self.speed * duration * (self.jump.nnz + _OVERHEAD)

    def _squaring_work(self, duration: float) -> float:
        n = self.jump.shape[0]
        squarings = math.log2(2 + self.speed) + math.log2(2 + duration)
        return squarings * n**3 / _DENSE_PER_SPARSE if n <= _LARGEST_DENSE else math.inf

    def _too_slow(self, duration: float) -> TooLarge:
        return TooLarge(
            f"{self.speed * duration:.2g} steps over {len(self._chain.counts):,} states"
        )

    def check_work(self, durations: np.ndarray) -> None:
        """Raise `TooLarge` if these times, one after another, would pass the limit in any case."""
        n = self.jump.shape[0]
        with np.errstate(over="ignore"):
            least = np.minimum(self._series_work(durations), least_work(n, first=False)).sum()
        if n > _LARGEST_DENSE and least > self._limit:
            raise self._too_slow(float(durations.sum()))

    def _series(self, p: np.ndarray, mean: float) -> np.ndarray:
        """The sum over the number of jumps, until it adds nothing even to the rarest state."""
        # Out to where the weights underflow: 40 standard deviations, or 170! for a small mean.
        jumps = np.arange(math.ceil(mean + 40 * math.sqrt(mean)) + 170)
        weights = np.exp(special.xlogy(jumps, mean) - mean - special.gammaln(jumps + 1))
        total, mass = np.zeros_like(p), p.sum(0)
        for count, weight in enumerate(weights / weights.sum()):
            if weight > TINY:
                total += weight * p
            in_tail = count > mean and weight < _NEGLIGIBLE
            if in_tail and (weight * p <= _NEGLIGIBLE * total + TINY).all():
                break
            p = self.jump @ p
        return total * (mass / total.sum(0))  # Or the rounding of every jump would add up.

    def _squared(self, p: np.ndarray, duration: float) -> np.ndarray:
        halvings = max(math.ceil(math.log2(self.speed) + math.log2(duration)), 0)
        flow = self._series(np.eye(len(p)), self.speed * math.ldexp(duration, -halvings))
        for _ in range(halvings):
            flow = flow @ flow
            flow /= flow.sum(0)  # Or rounding would double with each squaring.
            flow[flow < TINY] = 0
        return flow @ p

    def _budget(self, duration: float, sure: float) -> float:
        """The work that a try with long steps may take, or 0. `sure` is that of the other ways.

        What long steps cost is known only afterwards. So until they have succeeded they get a share
        of the work that has been done without them, and of that which is at hand.
        """
        n = self.jump.shape[0]
        if _GAMBLE * sure < least_work(n, first=False) or self.speed * duration > _MOST_JUMPS:
            return 0.0
        if self._leaping:
            return min(sure, self._limit)
        budget = min(_GAMBLE * (self._plodded + sure), self._limit)
        return budget if budget > max(least_work(n, first=True), 2 * self._wasted) else 0.0

    def _leap(
        self, p: np.ndarray, duration: float, allowed: float, budget: float
    ) -> np.ndarray | None:
        """The result of long steps, or None if they do not fit in memory or in the budget."""
        try:
            if self._long_steps is None:
                self._long_steps = LongSteps(self._chain, self.speed, self._max_states)
            after = self._long_steps.advance(p, self.speed * duration, allowed, budget)
        except (OverBudget, TooLarge):
            self._leaping, self._wasted, self._plodded = False, budget, 0.0
            return None
        self._leaping = True
        return after

    def advance(
        self, p: np.ndarray, duration: float, allowed: float, proven: bool
    ) -> tuple[np.ndarray, float]:
        """The distribution `p` after `duration`, or after a first leg of it; and after how long.

        Args:
            p: The probability of each state of the chain.
            duration: The time until the next result.
            allowed: How much the caps may lose in that time.
            proven: Whether these caps have held for a leg. Each rise wastes the long steps' work.
        """
        p = np.append(p, np.zeros(self._chain.blocked.shape[1]))
        series, squaring = self._series_work(duration), self._squaring_work(duration)
        leg = min(duration, _LEG / self.speed)
        if budget := self._budget(duration, min(series, squaring)):
            if not proven and self._chain.blocked.any():
                return self._series(p, self.speed * leg), leg
            if (after := self._leap(p, duration, allowed, budget)) is not None:
                return after, duration
        if squaring < series:
            self._plodded += squaring
            return self._squared(p, duration), duration
        if series > self._limit:
            raise self._too_slow(duration)
        self._plodded += self._series_work(leg)
        return self._series(p, self.speed * leg), leg


def evolve(
    lattice: Lattice, model: JumpModel, x0: np.ndarray, times: np.ndarray, atol: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states, their probabilities at each of the ascending times, and the probability lost.

    What passes a cap is lost, which bounds the error of every probability (Munsky and Khammash,
    2006). A leg that loses more than its part of `atol` is run again with higher caps.
    """
    caps = lattice.first_caps(x0)
    chain = lattice.chain(model, x0, caps)
    flow, p, now, lost = _Propagator(chain, lattice.max_states), chain.start, 0.0, 0.0
    proven = False
    saved: list[tuple[np.ndarray, np.ndarray]] = []

    def moved(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
        wider = np.zeros(len(chain.counts))
        wider[lattice.find(chain.counts, counts)] = p
        return wider

    for i, time in enumerate(times):
        while now < time:
            if not proven:
                flow.check_work(np.diff(times[i:], prepend=now))
            share = (time - now) / times[-1]
            after, taken = flow.advance(p, time - now, atol * share, proven)
            passed, allowed = after[len(p) :], atol * (taken / times[-1])
            if proven := passed.sum() <= allowed:
                p, lost = after[: len(p)], lost + passed.sum()
                now = time if taken == time - now else now + taken
                continue
            raised = np.ceil(caps * np.where(passed > FAR_TOO_LOW, LARGE_RISE, _SMALL_RISE)) + 2
            caps = np.where(passed > allowed / len(caps), raised, caps)
            counts, chain = chain.counts, lattice.chain(model, x0, caps)
            flow, p = _Propagator(chain, lattice.max_states), moved(counts, p)
        saved.append((chain.counts, p))
    return chain.counts, np.stack([moved(*entry) for entry in saved]), float(lost)
