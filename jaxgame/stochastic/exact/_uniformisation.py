"""The master equation through time, by sums of terms that are never negative.

Uniformisation (Jensen's method) gives every state the same rate of jumps, by adding jumps that go
nowhere. Their number is then Poisson, and the distribution is a Poisson-weighted sum of the powers
of one stochastic matrix. For long times on few states, a short step is squared instead.
"""

import math

import numpy as np
from scipy import sparse, special

from jaxgame.models._jump import JumpModel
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
# A term this small, relative to a sum, is lost in its rounding.
_NEGLIGIBLE = 1e-17
# The rise in a cap that loses a little too much.
_SMALL_RISE = 1.15


class _Propagator:
    """A chain with one more state for each cap, which collects what passes it."""

    def __init__(self, chain: Chain):
        n, caps = chain.blocked.shape
        top = sparse.hstack([chain.matrix, sparse.csr_array(chain.blocked)])
        rates = sparse.vstack([top, sparse.csr_array((caps, n + caps))])
        leaving = rates.sum(axis=1)
        # A little over the fastest rate, so that rounding makes no diagonal entry negative.
        self.speed = 1.001 * leaving.max() or 1.0
        self.jump = sparse.csr_array((rates + sparse.diags_array(self.speed - leaving)).T)
        self.jump /= self.speed

    def work(self, duration: float) -> float:
        """About how many multiplications the sparse series takes."""
        return self.speed * duration * (self.jump.nnz + _OVERHEAD)

    def squaring_pays(self, duration: float) -> bool:
        n = self.jump.shape[0]
        squarings = math.log2(2 + self.speed) + math.log2(2 + duration)
        return n <= _LARGEST_DENSE and self.work(duration) > squarings * n**3 / _DENSE_PER_SPARSE

    def _series(self, p: np.ndarray, mean: float) -> np.ndarray:
        """The sum over the number of jumps, until it adds nothing even to the rarest state."""
        # Out to where the weights underflow: 40 standard deviations, or 170! for a small mean.
        jumps = np.arange(math.ceil(mean + 40 * math.sqrt(mean)) + 170)
        weights = np.exp(special.xlogy(jumps, mean) - mean - special.gammaln(jumps + 1))
        total = np.zeros_like(p)
        for count, weight in enumerate(weights / weights.sum()):
            if weight > TINY:
                total += weight * p
            in_tail = count > mean and weight < _NEGLIGIBLE
            if in_tail and (weight * p <= _NEGLIGIBLE * total + TINY).all():
                break
            p = self.jump @ p
        return total

    def advance(self, p: np.ndarray, duration: float) -> np.ndarray:
        """The distribution `p` after this long."""
        if not duration or not self.squaring_pays(duration):
            return self._series(p, self.speed * duration)
        halvings = max(math.ceil(math.log2(self.speed) + math.log2(duration)), 0)
        flow = self._series(np.eye(len(p)), self.speed * math.ldexp(duration, -halvings))
        for _ in range(halvings):
            flow = flow @ flow
            flow /= flow.sum(0)  # Or rounding would double with each squaring.
            flow[flow < TINY] = 0
        return flow @ p


def evolve(
    lattice: Lattice, model: JumpModel, x0: np.ndarray, times: np.ndarray, atol: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states, their probabilities at each of the ascending times, and the probability lost.

    What passes a cap is lost, which bounds the error of every probability (Munsky and Khammash,
    2006). A leg that loses more than its part of `atol` is run again with higher caps.
    """
    caps = lattice.first_caps(x0)
    chain = lattice.chain(model, x0, caps)
    flow, p, now, lost = _Propagator(chain), chain.start, 0.0, 0.0
    saved: list[tuple[np.ndarray, np.ndarray]] = []

    def moved(counts: np.ndarray, p: np.ndarray) -> np.ndarray:
        wider = np.zeros(len(chain.counts))
        wider[lattice.find(chain.counts, counts)] = p
        return wider

    for time in times:
        while now < time:
            end = time
            if not flow.squaring_pays(time - now):
                end = min(time, now + _LEG / flow.speed)
                left = times[-1] - now
                too_slow = flow.work(left) > _WORK_PER_STATE * lattice.max_states
                if too_slow and not flow.squaring_pays(left):
                    raise TooLarge(f"{flow.speed * left:.2g} steps over {len(p):,} states")
            after = flow.advance(np.append(p, np.zeros(len(caps))), end - now)
            passed, allowed = after[len(p) :], atol * (end - now) / times[-1]
            if passed.sum() <= allowed:
                p, now, lost = after[: len(p)], end, lost + passed.sum()
                continue
            raised = np.ceil(caps * np.where(passed > FAR_TOO_LOW, LARGE_RISE, _SMALL_RISE)) + 2
            caps = np.where(passed > allowed / len(caps), raised, caps)
            counts, chain = chain.counts, lattice.chain(model, x0, caps)
            flow, p = _Propagator(chain), moved(counts, p)
        saved.append((chain.counts, p))
    return chain.counts, np.stack([moved(*entry) for entry in saved]), float(lost)
