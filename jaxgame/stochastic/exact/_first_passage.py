"""Exact fixation probabilities and mean times, from the master equation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxgame.common._errors import SolveError
from jaxgame.models._jump import JumpModel
from jaxgame.models._traits import replacement_of
from jaxgame.stochastic.exact._caps import converge
from jaxgame.stochastic.exact._elimination import Stay, ldexp
from jaxgame.stochastic.exact._markov_chain import TINY, Chain, Crowding, Lattice, Solved, reached

# The greatest relative change that a complex step makes in a rate. Its error is the square of this.
_COMPLEX_STEP = 1e-14
# Probabilities that should sum to 1 and fall short by more than this have lost a path.
_SHORTFALL = 1e-9


class Exact(NamedTuple):
    """Each type's fixation probability, then the times to absorption and to extinction."""

    values: np.ndarray
    error: float
    derivative: Callable[[Any], np.ndarray]
    """Of `values`, along a tangent of the model as `Lattice.rates` takes it."""


def stages(x0: np.ndarray) -> tuple[Any, int, int]:
    """Absorption, fixation and extinction are the first times that fewer types than these live.

    One type alone in a model of several has already fixed, so it is absorbed at once.
    """
    present = np.count_nonzero(x0, axis=-1)
    return np.maximum(present, min(x0.shape[-1], 2)), 2, 1


class _Passage(NamedTuple):
    """The way from a start to a set of states."""

    arrival: np.ndarray
    """The chance that each state is the first of the set to be met; NaN if the time overflows."""
    time: Any
    crowding: Crowding
    stopped: float
    """The mean number of jumps that the caps stop on the way."""


def _passage(chain: Chain, start: np.ndarray, stop: np.ndarray, max_states: int) -> _Passage:
    # The rates are complex when they carry a derivative, hence `abs` and `.real`.
    graph = sparse.diags_array(~stop * 1.0) @ abs(chain.matrix)
    graph.eliminate_zeros()
    visited = reached(graph, start.real > 0) & ~stop
    trapped = visited & ~reached(graph.T, stop)
    inside = visited & ~trapped
    spent = np.zeros(len(stop), chain.matrix.dtype)
    if inside.any():
        spent[inside] = ldexp(*Stay(chain, inside, max_states).time_spent(start[inside]))
    with np.errstate(all="ignore"):
        time, stopped = spent.sum(), (spent.real @ chain.blocked).sum()
    # A cap can make a trap of states that the population would grow out of.
    pressed = chain.pressing(trapped)
    if not np.isfinite(time):
        return _Passage(np.full(len(stop), np.nan), np.inf, pressed, 0.0)
    arrival = (start + chain.matrix.T @ spent) * stop
    crowding = chain.crowding(spent).worse(pressed)
    return _Passage(arrival, np.inf if trapped.any() else time, crowding, stopped)


def _solve(chain: Chain, x0: np.ndarray, extinction: bool, max_states: int) -> Solved:
    """The values of an `Exact` on one chain. Each stage starts from where the last one ended."""
    present = np.count_nonzero(chain.counts, axis=1)
    absorbed, fixed, extinct = stages(x0)
    first = _passage(chain, chain.start, present < absorbed, max_states)
    # No mode can add to a time that is infinite already.
    fewest = absorbed if np.isfinite(first.time) else len(x0) + 1
    if len(x0) == 1:
        values = np.array([x0[0] > 0, first.time, first.time])
        return Solved(values, first.crowding, fewest=fewest, stakes=np.zeros(1))
    passages = [first]
    if absorbed > fixed and not np.isnan(first.arrival).any():
        passages.append(_passage(chain, first.arrival, present < fixed, max_states))
    arrival = passages[-1].arrival
    if np.isnan(arrival).any():
        raise SolveError(
            "The types coexist for longer than a float can hold (1e308), so which of them fixes "
            "cannot be computed. Use a smaller population or weaker selection."
        )
    probability, time = arrival @ (chain.counts > 0), np.nan
    stopped = sum(passage.stopped for passage in passages)
    if extinction:
        passages.append(_passage(chain, arrival, present < extinct, max_states))
        time = sum(passage.time for passage in passages)
    with np.errstate(over="ignore"):
        stakes = stopped / np.maximum(probability.real, TINY)
    return Solved(
        np.array([*probability, first.time, time]),
        functools.reduce(Crowding.worse, (passage.crowding for passage in passages)),
        fewest=extinct if np.isfinite(time) else fewest,
        stakes=stakes,
    )


def _step(relative: np.ndarray) -> float:
    """The size of a complex step, given the relative change that a unit step makes in each rate.

    A complex step takes no difference, so the derivative is as accurate as the elimination.
    """
    return _COMPLEX_STEP / max(float(abs(relative).max(initial=0)), 1e-200)


def exact_fixation(
    lattice: Lattice, model: JumpModel, x0: np.ndarray, rtol: float, extinction: bool = True
) -> Exact:
    """Solve for one model and start. Without `extinction`, its time may be left as NaN."""
    immortal = lattice.conserved and x0.any()

    def solve(chain: Chain) -> Solved:
        return _solve(chain, x0, extinction and not immortal, lattice.max_states)

    chain, solved, error = converge(lattice, model, x0, solve, rtol)
    values = solved.values
    replacement = replacement_of(model)
    must_fix = replacement is not None and not replacement.can_stall
    if must_fix and values[:-2].sum() < 1 - _SHORTFALL:
        raise SolveError("Selection is so strong that rates underflow to zero. Lower `selection`.")
    if immortal or solved.escaping:
        values[-1] = np.inf
    if solved.escaping >= stages(x0)[0]:
        values[-2] = np.inf

    def derivative(tangent: Any) -> np.ndarray:
        slopes = lattice.rates(model, chain.counts, tangent)
        if (slopes[chain.rates == 0] != 0).any():  # The tangent opens a path that is not there.
            return np.full(len(values), np.nan)
        step = _step(slopes[chain.rates > 0] / chain.rates[chain.rates > 0])
        moved = dataclasses.replace(chain, rates=chain.rates + 1j * step * slopes)
        return solve(moved).values.imag / step

    return Exact(values, error, derivative)
