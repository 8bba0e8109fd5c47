"""The limit of rare mutation, in which a population moves from one pure state to another.

Each mutant has fixed or died out before the next one comes, so only two strategies ever meet. Under
every rule, the ratio of the mutants' rate of loss to their rate of gain is that of the two
fitnesses. Like resistors in a row, the running products of those ratios then decide: one mutant
fixes with the chance that is the first one's share of their sum, and one of the residents among
mutants with the last one's share. So one pass along the line serves a pair in both directions.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._status import Status
from jaxgame.models._declarations import Replacement
from jaxgame.models._jump import JumpModel
from jaxgame.models._traits import game_of, replacement_of
from jaxgame.stochastic.exact._birth_death import above_zero, below_zero, line_status, more_to_come

# A step of the elimination costs the whole matrix, so this is cut to its live part each time that
# half is gone. From this size down, the cut would save less than it costs to compile.
_UNCUT = 8
# The most counts in one step along the line. Rounding in their products grows as its square.
_LONGEST_STRETCH = 16
# Within a stretch, the logarithm of a resistance may bulge this far from the straight line between
# the ends. Then all that matters in it lies well within the range of floats.
_BULGE = 100
# It stands for the logarithm of a rate of zero, where two infinities would make NaN.
_NEVER = -1e300


class _Resistances(NamedTuple):
    """For each pair of strategies, the resistances so far, of which the first is 1."""

    steps: Any
    count: Any
    """The number of mutants at which the next step begins."""
    peak: Array
    """The logarithm of the largest that has ended or begun a stretch."""
    last: Array
    """The logarithm of the last, relative to that one."""
    total: Array
    """Their sum, relative to that one."""


class _Stretch(NamedTuple):
    """The resistances that one step adds, for each pair."""

    length: Any
    gap: Array
    """The logarithm of the first over the one before it."""
    climb: Any
    """The logarithm of the last over the first."""
    total: Any
    """Their sum, relative to the higher of those two."""


@dataclasses.dataclass(frozen=True)
class RareMutation:
    """The `Loop` that gives the time in each strategy. A point is a model with a `Replacement`.

    A step adds a *stretch* of counts in every pair of strategies. It keeps no table along the line,
    so each point of a sweep may have a size of its own. The status is `NOT_FINITE` where the long
    run depends on the start, or two strategies coexist for ever.
    """

    max_states: int
    with_invasions: bool = False
    """Whether the results hold the fixation probabilities too."""

    def start(self, model: JumpModel) -> _Resistances:
        zeros = jnp.zeros(len(_pairs(model)[0]))
        return _Resistances(0.0, 1.0, zeros, zeros, zeros + 1)

    def step(self, model: JumpModel, state: _Resistances) -> _Resistances:
        stretch = (_long_stretch if _has_affine_gaps(model) else _one_count)(model, state.count)
        higher_end = state.last + stretch.gap + above_zero(stretch.climb)
        return _Resistances(
            state.steps + 1,
            state.count + stretch.length,
            peak=state.peak + above_zero(higher_end),
            last=below_zero(higher_end) + below_zero(stretch.climb),
            total=_rescaled_sum(state.total, higher_end, stretch.total),
        )

    def done(self, model: JumpModel, state: _Resistances) -> Array:
        return ~more_to_come(state.count, _replacement(model).size, self.max_states)

    def finish(self, model: JumpModel, state: _Resistances) -> dict[str, Array]:
        replacement, total = _replacement(model), jnp.log(state.total)
        logs = _by_resident(model, -state.peak - total, state.last - total)
        weights = (_log_weights_with_gaps if replacement.can_stall else _log_weights)(logs)
        shares = jax.nn.softmax(weights)
        status = line_status(shares, replacement.size, self.max_states)
        # The others' shares are summed, since 1 - share cancels for one that has nearly all.
        diagonal = np.eye(len(logs), dtype=bool)
        results = {"x_mean": shares, "x_variance": shares * jnp.where(diagonal, 0, shares).sum(1)}
        if self.with_invasions:
            results["invasion"] = jnp.where(diagonal, jnp.nan, jnp.exp(logs))
        results = {k: jnp.where(status == Status.OK, v, jnp.nan) for k, v in results.items()}
        return results | {"status": status}


def _replacement(model: JumpModel) -> Replacement:
    replacement = replacement_of(model)
    assert replacement is not None
    return replacement


def _pairs(model: JumpModel) -> tuple[np.ndarray, np.ndarray]:
    """The mutant and the resident of each pair."""
    return np.triu_indices(len(model.states), 1)


def _gaps(model: JumpModel, counts: Array) -> Float[Array, "count pair"]:
    """The logarithm of the residents' fitness over the mutants', at these counts of mutants."""
    replacement = _replacement(model)
    each_pair = jax.vmap(replacement.pair_log_fitness, (0, 0, None), out_axes=1)
    mutant, resident = each_pair(*_pairs(model), counts)
    if not replacement.can_stall:
        return resident - mutant
    # Where neither has any fitness, they drift. Where one has none, the resistance is zero or
    # infinite, as it should be. Counts that lie between two such walls give NaN.
    return jnp.where(jnp.maximum(mutant, resident) == -jnp.inf, 0, resident - mutant)


def _one_count(model: JumpModel, count: Array) -> _Stretch:
    return _Stretch(1, _gaps(model, count[None])[0], climb=0.0, total=1.0)


def _has_affine_gaps(model: JumpModel) -> bool:
    """So it is in a matrix game, unless fitness is linear in the payoff."""
    game = game_of(model)
    return game is not None and game.matrix is not None and not _replacement(model).can_stall


def _long_stretch(model: JumpModel, count: Array) -> _Stretch:
    """Affine gaps are summed by products, which cost far less than an exponential for each."""
    size = _replacement(model).size
    lowest, highest = _gaps(model, jnp.stack([1, size - 1]))
    slope = (highest - lowest) / jnp.maximum(size - 2, 1)
    # Over a length L, a parabola bulges by its second difference times L² / 8.
    longest = jnp.sqrt(8 * _BULGE / jax.lax.stop_gradient(abs(slope).max()))
    length = jnp.minimum(jnp.floor(longest).clip(1, _LONGEST_STRETCH), size - count)
    gap = lowest + (count - 1) * slope
    last_gap = gap + (length - 1) * slope
    climb = (length - 1) * (gap + slope + last_gap) / 2
    # From the higher end the terms cannot overflow. The limits act only on a stretch of one, which
    # uses neither factor.
    ratio = jnp.exp(jnp.minimum(jnp.where(climb > 0, -last_gap, gap + slope), 3 * _BULGE))
    change = jnp.exp(jnp.minimum(slope, 3 * _BULGE))
    term = total = jnp.ones_like(gap)
    for place in range(1, _LONGEST_STRETCH):
        ratio *= (place < length) * (change if place > 1 else 1)
        term *= ratio
        total += term
    return _Stretch(length, gap, climb, total)


def _rescaled_sum(total: Array, log: Array, weight: Any = 1.0) -> Array:
    """`total + weight * exp(log)`, over exp(log) if that is above 1. It takes no logarithm."""
    small = jnp.exp(jnp.where(log > 0, -log, log))
    return jnp.where(log > 0, total * small + weight, total + small * weight)


def _by_resident(model: JumpModel, of_mutant: Array, of_resident: Array) -> Array:
    """Each pair's two values as a matrix, with the invader as the column. The diagonal is void."""
    mutant, resident = _pairs(model)
    places = np.zeros((len(model.states),) * 2, int)
    places[resident, mutant], places[mutant, resident] = np.arange(2 * len(mutant)).reshape(2, -1)
    return jnp.concatenate([of_mutant, of_resident])[places]


def _log_weights(logs: Array) -> Array:
    """The logarithms of the stationary weights, for log rates under which all lead to state 0.

    It is the elimination without subtraction of `_elimination.py`. That one is for large sparse
    chains in NumPy, while this is traced, and takes rates that are far below the least float.
    """
    n = len(logs)
    if n == 1:
        return jnp.zeros(1)
    kept, states = n // 2 if n > _UNCUT else 1, np.arange(n)

    @jax.checkpoint  # For reverse mode, this keeps each step's rates and nothing more.
    def eliminate(rates: tuple[Array, Array], k: Array) -> tuple[Any, Array]:
        """A jump to k becomes a jump to wherever the chain goes next."""
        logs, factors = rates  # A rate is the factor times exp(log).
        outward = jnp.where(states < k, logs[k] + jnp.log(factors[k]), -jnp.inf)
        leaving, inward = jax.nn.logsumexp(outward), logs[:, k] + jnp.log(factors[:, k])
        new = inward[:, None] + (outward - leaving)
        excess = new - logs
        return (jnp.where(excess > 0, new, logs), _rescaled_sum(factors, excess)), inward - leaving

    def restore(weights: Array, eliminated: tuple[Any, Array]) -> tuple[Array, None]:
        k, inward = eliminated
        weights = jnp.where(states == k, jax.nn.logsumexp(weights + inward), weights)
        # The common states stay near 0, where logarithms have the most digits.
        return weights - jax.lax.stop_gradient(weights.max()), None

    rates = logs, jnp.ones_like(logs)
    (logs, factors), inward = jax.lax.scan(eliminate, rates, states[kept:], reverse=True)
    live = logs[:kept, :kept] + jnp.log(factors[:kept, :kept])
    weights = jnp.concatenate([_log_weights(live), jnp.full(n - kept, -jnp.inf)])
    return jax.lax.scan(restore, weights, (states[kept:], inward))[0]


def _log_weights_with_gaps(logs: Array) -> Array:
    """`_log_weights` where some rates may be zero. They are NaN unless all lead to one state."""
    states = np.arange(len(logs))
    leads = (logs != -jnp.inf) | (states[:, None] == states)
    for _ in range((len(logs) - 2).bit_length()):  # Each product doubles the length of the paths.
        leads = leads.astype(float) @ leads.astype(float) > 0
    is_home = leads.all(0)
    home = jnp.argmax(is_home)
    swapped = jnp.where(states == 0, home, jnp.where(states == home, 0, states))
    logs = jnp.maximum(logs, _NEVER)[swapped][:, swapped]
    return jnp.where(is_home.any(), _log_weights(logs)[swapped], jnp.nan)
