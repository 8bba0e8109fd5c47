"""The master equation over long times, by implicit steps that the fastest rate does not limit.

An implicit Euler step R = (1 - hQ)^-1 is the distribution after an exponential wait of mean h,
which `_elimination` gives to full relative accuracy. The generating function of Laguerre's
polynomials turns powers of that one step into the exact flow:

    exp(τhQ) = R^N Σ_m L_m^(N-1)(τ) (1 - R)^m.

Cut off after 48 terms, this is stable for every chain. Its terms have both signs, so no small
probability can be taken on trust. The steps are halved until that changes none of them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from jaxgame.stochastic.exact._dissection import cheapest, most_numbers, numbers
from jaxgame.stochastic.exact._elimination import Elimination
from jaxgame.stochastic.exact._markov_chain import TINY, Chain

# N, the last m, and the least τ. With these a step is within 1e-12 of exp(-x) for all x > 0.
_POWER, _TERMS, _WAITS = 32, 48, 38.0
# So many values of h lie in each doubling. Steps of about one length then share their factors, and
# τ stays under 43, past which a step would amplify some oscillations.
_WAITS_PER_DOUBLING = 6
# Halving the steps may change each probability by this share of it. The shorter ones are kept,
# whose error is thousands of times less.
_AGREED = 1e-10
# While the steps lengthen, halving one may move this much probability in all.
_FOLLOWED = 1e-11
# No oscillation is too fast for a step of so many of the fastest jumps, unless it dies within it.
_FIRST_STEP = 150.0
# An oscillation that one step follows is still seen, as an error, by a step this much longer.
_GROWTH = 4.0
# One that a step misses turns by more radians than this in it. So after a step in which almost
# nothing moved, a much longer one can miss only an oscillation of less than `_FOLLOWED`.
_UNSEEN = 100.0
# Factors are kept for so many lengths of step, memory allowing: the next result may need them all.
_FACTORS_KEPT = 8
# A loss at the caps is real if it is so many times what halving the step changes in it.
_SURE = 10.0
# Costs, in sparse multiplications: of a number of the factors in a solve, and of Python's part for
# each batch of them; and the same in making the factors.
_SOLVING = (1.0, 15_000)
_FACTORING = (25.0, 700_000)


class OverBudget(Exception):
    """The steps would take more work than they were given."""


def least_work(states: int, first: bool) -> float:
    """About how many sparse multiplications `LongSteps.advance` takes on an easy chain.

    The `first` call must lengthen the steps. A later one may do with one step and its two halves.
    """
    steps, numbers_per_state, batches = 25 if first else 3, 60, 3
    solve = numbers_per_state * states * _SOLVING[0] + batches * _SOLVING[1]
    return steps * (_POWER + _TERMS) * solve


class LongSteps:
    """Steps for a chain with one more state for each cap, which collects what passes it.

    Args:
        chain: The states and their rates.
        speed: The fastest rate. All times here are counted in jumps at that rate.
        max_states: The user's limit, which also bounds the memory of the factors.
    """

    def __init__(self, chain: Chain, speed: float, max_states: int):
        self._matrix, self._blocked = chain.matrix / speed, chain.blocked / speed
        self._order = cheapest(self._matrix, chain.counts, chain.changes, max_states)
        self._size = np.array([numbers(self._order), len(self._order)])
        self._factors: dict[float, Elimination] = {}
        self._most_factors = min(most_numbers(max_states) // self._size[0], _FACTORS_KEPT)
        self._budget = 0.0
        self._longest = _FIRST_STEP
        """The longest step that hides no oscillation of the bulk of the distribution."""

    def _spend(self, work: float) -> None:
        self._budget -= work
        if self._budget < 0:
            raise OverBudget

    def _euler(self, wait: float) -> Callable[[np.ndarray], np.ndarray]:
        """The function R for this h."""
        if wait not in self._factors:
            self._spend(self._size @ _FACTORING)
            if len(self._factors) == self._most_factors:
                del self._factors[next(iter(self._factors))]
            leaving = 1 / wait + self._blocked.sum(1)
            self._factors[wait] = Elimination(self._matrix, leaving, self._order)
        factors, n = self._factors[wait], len(self._blocked)

        def euler(p: np.ndarray) -> np.ndarray:
            spent = factors.time_spent(p[:n])
            return np.concatenate([spent / wait, p[n:] + spent @ self._blocked])

        return euler

    def _steps(self, p: np.ndarray, jumps: float, count: int) -> np.ndarray:
        """The distribution after the time of so many fastest jumps, by `count` equal steps."""
        self._spend(count * (_POWER + _TERMS) * (self._size @ _SOLVING))
        grade = math.floor(_WAITS_PER_DOUBLING * math.log2(jumps / count / _WAITS))
        wait = 2 ** (grade / _WAITS_PER_DOUBLING)
        euler, total = self._euler(wait), p.sum()
        weights = special.eval_genlaguerre(
            np.arange(1, _TERMS + 1), _POWER - 1, jumps / count / wait
        )
        for _ in range(count):
            # The weights are large. Half of R^N goes first, to make their terms small, and half
            # last, to damp the rounding that they magnify.
            for _ in range(_POWER // 2):
                p = euler(p)
            term = p
            for weight in weights:
                term = term - euler(term)
                p = p + weight * term
            for _ in range(_POWER // 2):
                p = euler(p)
            p *= total / p.sum()
        return p

    def _lengthen(self, p: np.ndarray, jumps: float, allowed: float) -> np.ndarray | None:
        """Follow the bulk of the distribution by ever longer steps, to learn how long they may be.

        A step that is far too long for an oscillation damps it out, and so does one of half that
        length. So their agreement counts only if no shorter step has seen an oscillation last.
        If the caps lose more than their part of `allowed`, this ends with the loss to be expected.
        """
        n, now, failures, pause = len(self._blocked), 0.0, 0, 0
        while now + self._longest < jumps:
            step = self._longest
            rough, fine = self._steps(p, step, 1), self._steps(p, step, 2)
            if not abs(rough - fine).sum() <= _FOLLOWED:
                # Each failure puts off the next try at a longer step, as it may fail again.
                failures += 1
                self._longest, pause = step / 2, failures
                continue
            moved = abs(fine - p).sum() + np.finfo(float).eps
            p, now, pause = fine, now + step, pause - 1
            # A loss far below `_FOLLOWED` may be the steps' own error, unless both give it.
            lost, doubt = p[n:] * (jumps / now), abs(rough - fine)[n:].sum() * (jumps / now)
            if lost.sum() > allowed + _SURE * doubt:
                return np.append(p[:n], lost)
            if pause < 0:
                self._longest = step * max(_GROWTH, _UNSEEN * _FOLLOWED / moved)
        return None

    def advance(self, p: np.ndarray, jumps: float, allowed: float, budget: float) -> np.ndarray:
        """The distribution after the time of so many fastest jumps.

        If the caps lose more than `allowed`, only that loss is given, and roughly.

        Raises:
            OverBudget: It would take more than `budget` sparse multiplications.
        """
        self._budget = budget
        if (overflowing := self._lengthen(p, jumps, allowed)) is not None:
            return overflowing
        count = math.ceil(jumps / self._longest)
        # Each jump may misdirect this much by underflow.
        floor = TINY * max(jumps, 1)
        fine = self._steps(p, jumps, count)
        while True:
            count *= 2
            rough, fine = fine, self._steps(p, jumps, count)
            if (abs(rough - fine) <= _AGREED * fine + floor).all():
                return np.where(fine > floor, fine, 0)
