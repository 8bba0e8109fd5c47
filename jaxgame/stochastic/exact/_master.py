"""Distributions from the master equation."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxgame.common._arguments import one_of, whole
from jaxgame.common._display import Block, Table
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._labelled import SUMMARY, Labelled, Variables, labelled
from jaxgame.common._types import Scalar, State, Times
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._jump import JumpModel, checked_counts
from jaxgame.models._model import Model
from jaxgame.stochastic._run_arguments import checked_atol, checked_rtol, concrete, times
from jaxgame.stochastic.exact._caps import converge
from jaxgame.stochastic.exact._elimination import Elimination, Stay
from jaxgame.stochastic.exact._first_passage import stages
from jaxgame.stochastic.exact._markov_chain import (
    MAX_STATES,
    NEAR_UNDERFLOW,
    RTOL,
    Chain,
    Lattice,
    Solved,
    reached,
)
from jaxgame.stochastic.exact._uniformisation import evolve

if TYPE_CHECKING:
    import xarray as xr

# Inverse iteration converges at the ratio of the two longest lifetimes. So many steps reach
# `_SETTLED` if they differ by 1%.
_MAX_ITERATIONS = 5000
_SETTLED = 1e-12
# States that the longest-lived populations never visit lose a constant share at each step, so never
# settle. One that loses more than `_FADING` is dropped once its probability is under `_FADED`.
_FADING = 1e-6
_FADED = 1e-100
# The longest-lived mode wins however rarely it is reached, even if that chance underflows. So the
# iteration starts with this much in every state.
_TRACE = 1e-200


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Distribution(Labelled):
    """A probability distribution over counts. At several times, time is the first axis.

    Attributes:
        states: The types' names.
        counts: Every combination of counts that was kept, with a column for each type.
        probability: The probability of each row of `counts`.
        x_mean: The mean of each type, in the units of the deterministic model: counts, but
            shares for `Moran`.
        x_variance: The variance of each type, likewise.
        truncation_error: The error from leaving out high counts; 0 if none were left out. At a
            time, it is the probability lost. In the long run, it is an estimate of the largest
            relative error in a mean or a variance.

    Examples:
        After one half-life, the survivors of two individuals are binomial:

        >>> mortal = jg.Reactions(lambda t, x, p: x / 4, [[-1]], ["n"])
        >>> later = jg.distribution(mortal, [2], t=4 * np.log(2))
        >>> print(later.counts[:, 0], np.round(later.probability, 6))
        [0 1 2] [0.25 0.5  0.25]
    """

    states: tuple[str, ...]
    counts: Int[np.ndarray, "combination state"]
    probability: Float[np.ndarray, "*time combination"]
    x_mean: Float[np.ndarray, "*time state"]
    x_variance: Float[np.ndarray, "*time state"]
    truncation_error: float
    _times: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    def to_xarray(self) -> "xr.Dataset":
        """`counts` and `probability` by `combination`, and by `time` if there are several."""
        time = ["time"] * (self.probability.ndim - 1)
        variables = {
            "counts": (["combination", "state"], self.counts),
            "probability": ([*time, "combination"], self.probability),
            **{name: (*variable, SUMMARY) for name, variable in self._summaries(time).items()},
        }
        coords = {"state": self.states, "resident": self.states, "mutant": self.states}
        coords |= {} if self._times is None else {"time": self._times}  # type: ignore[dict-item]
        return labelled("distribution", [*time, "combination"], variables, coords)

    def _summaries(self, time: list[str]) -> Variables:
        """All but the counts and their probabilities, each with its dimensions."""
        moments = {n: ([*time, "state"], getattr(self, n)) for n in ("x_mean", "x_variance")}
        return moments | {"truncation_error": ([], self.truncation_error)}

    def _blocks(self) -> Iterator[Block]:
        title = f"{type(self).__name__} over {len(self.counts):,} combinations of counts"
        if self._times is not None:
            several = f"{len(self._times):,} times, the last " if len(self._times) > 1 else ""
            title += f", at {several}t = {self._times[-1]:g}"
        yield title
        found = self._summaries([]).items()
        each = {name: np.atleast_2d(v)[-1] for name, (dims, v) in found if dims == ["state"]}
        rows = zip(self.states, *each.values(), strict=True)
        yield Table(["state", *each], list(rows)).abridged()
        yield ""
        yield Table([], [(name, value) for name, (dims, value) in found if not dims])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class QuasiStationary(Distribution):
    """A `Distribution` with the time that it lasts.

    Attributes:
        lifetime: The mean of the exponential time until the population ends.

    Examples:
        Of a population that only dies, one individual is left in the end:

        >>> mortal = jg.Reactions(lambda t, x, p: x / 4, [[-1]], ["n"])
        >>> print(round(jg.quasi_stationary(mortal, [2]).lifetime, 6))
        4.0
    """

    lifetime: float

    def _summaries(self, time: list[str]) -> Variables:
        return super()._summaries(time) | {"lifetime": ([], self.lifetime)}


def summary(model: JumpModel, counts: np.ndarray, probability: np.ndarray) -> dict[str, Any]:
    """The fields of a `Distribution`, apart from its error."""
    x = counts / float(model._unit())
    mean = probability @ x
    spread = [p @ (x - m) ** 2 for p, m in zip(*np.atleast_2d(probability, mean), strict=True)]
    return {
        "states": tuple(model.states),
        "counts": counts.astype(np.int64),
        "probability": probability,
        "x_mean": mean,
        "x_variance": np.reshape(spread, mean.shape),
    }


def moments(counts: np.ndarray, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances, as they are compared between chains."""
    mean = probability @ counts
    # The last term hides the rounding in the variance of a count that never changes.
    return mean, probability @ (counts - mean) ** 2 + np.finfo(float).eps * mean**2


@fork_guard
def distribution(
    model: Model, x0: State, t: Scalar | Times, *, atol: float = 1e-10, max_states: int = MAX_STATES
) -> Distribution:
    """The exact distribution of the counts at a time, or at several.

    A long time, or a very fast reaction, costs little more than the time that the population takes
    to settle.

    Args:
        model: A model that counts individuals.
        x0: The counts at time 0.
        t: A time, or ascending times.
        atol: How much probability may be lost to counts that are left out. The amount lost is
            the result's `truncation_error`, and no probability is too low by more.
        max_states: The most states to use.

    Returns:
        The probability of each combination of counts, with each type's mean and variance.

    Raises:
        InputError: A rate is invalid, or the work would pass the limit.

    Examples:
        The mean halves with each half-life:

        >>> mortal = jg.Reactions(lambda t, x, p: x / 4, [[-1]], ["n"])
        >>> later = jg.distribution(mortal, [8], t=4 * np.log([2, 4]))
        >>> print(np.round(later.x_mean[:, 0], 6))
        [4. 2.]
    """
    model = concrete(model, "distribution")
    start, ts = checked_counts(model, x0), times("t", t)
    lattice = Lattice(model, whole("max_states", max_states))
    counts, probability, lost = evolve(lattice, model, start, ts, checked_atol(atol))
    probability = probability if np.asarray(t).ndim else probability[0]
    return Distribution(**summary(model, counts, probability), truncation_error=lost, _times=ts)


@fork_guard
def quasi_stationary(
    model: Model,
    x0: State,
    *,
    until: str = "absorption",
    rtol: float = RTOL,
    max_states: int = MAX_STATES,
) -> QuasiStationary:
    """The distribution that a population settles into while it lasts.

    Args:
        model: A model that counts individuals.
        x0: The counts at the start, which say which types are present and give any conserved total.
        until: `"absorption"` for the populations that have lost none of those types, or
            `"extinction"` for those in which anyone is left.
        rtol: The `truncation_error` at which to stop: the relative error in the means, the
            variances and the lifetime.
        max_states: The most states to use.

    Returns:
        The distribution, given that the population has lasted, and its mean `lifetime`.

    Raises:
        InputError: The population need never end, a rate is invalid, or there are too many states.
        SolveError: The lifetime is past 1e308, or the iteration did not converge.

    Examples:
        If deaths are twice as fast as births, those that last are geometric, with the mean 2:

        >>> waning = jg.Reactions(lambda t, x, p: [x[0], 2 * x[0]], [[1], [-1]], ["n"])
        >>> lasting = jg.quasi_stationary(waning, [1])
        >>> print(np.round(lasting.x_mean, 6), round(lasting.lifetime, 6))
        [2.] 1.0
    """
    model = concrete(model, "quasi_stationary")
    start = checked_counts(model, x0)
    if not start.any():
        raise InputError("`x0` is empty; give counts for the types that are present.")
    absorption = one_of("until", until, ("absorption", "extinction")) == "absorption"
    fewest = int(np.count_nonzero(start)) if absorption else stages(start)[-1]
    lattice = Lattice(model, whole("max_states", max_states))

    def solve(chain: Chain) -> Solved:
        ended = np.count_nonzero(chain.counts, axis=1) < fewest
        graph = chain.matrix.multiply(~ended[:, None]).tocsr()
        graph.eliminate_zeros()
        alive = reached(graph, chain.start > 0) & ~ended
        trapped = alive & ~reached(graph.T, ended)
        if (pressed := chain.pressing(trapped)).share.any():
            return Solved(np.zeros(0), pressed)
        if trapped.any():
            raise InputError(
                f"From `x0` the population may never reach {until}, so it has no "
                "quasi-stationary distribution. `jg.stationary` gives the long-run one."
            )
        p = np.zeros(len(alive))
        factors = Stay(chain, alive, lattice.max_states).factors()
        p[alive], lifetime, settled = _slowest_mode(factors, chain.start[alive] + _TRACE)
        # Low caps can part the lifetimes of two equal types, so only the last chain must settle.
        means, variances = moments(chain.counts, p)
        values, crowding = np.append(means, lifetime), chain.crowding(p)
        return Solved(values, crowding, p if settled else None, variances, fewest, lifetime)

    chain, solved, error = converge(lattice, model, start, solve, checked_rtol(rtol))
    if solved.probability is None:
        raise SolveError(
            "The quasi-stationary distribution did not converge, as two ways of lasting are almost "
            "equally long-lived. `jg.distribution` gives the distribution at a chosen time."
        )
    kept = np.count_nonzero(chain.counts, axis=1) >= fewest
    return QuasiStationary(
        **summary(model, chain.counts[kept], solved.probability[kept]),
        truncation_error=error,
        lifetime=float(solved.values[-1]),
    )


def _slowest_mode(factors: Elimination, p: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Inverse iteration: the time spent in each state, started from itself; and if it settled."""
    for _ in range(_MAX_ITERATIONS):
        spent = factors.time_spent(p)
        with np.errstate(all="ignore"):
            lifetime = spent.sum()
        if not np.isfinite(lifetime):
            raise SolveError(
                "The lifetime is more than a float can hold (1e308). Use a smaller population."
            )
        p, before = spent / lifetime, p
        fading = p < (1 - _FADING) * before
        steady = abs(p - before) <= _SETTLED * p + NEAR_UNDERFLOW
        if (steady | (fading & (p < _FADED))).all():
            break
    return np.where(fading, 0, p), lifetime, abs(p - before).sum() < _SETTLED
