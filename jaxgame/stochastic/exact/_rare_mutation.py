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

from jaxgame.common._status import Status
from jaxgame.models._declarations import Replacement
from jaxgame.models._jump import JumpModel
from jaxgame.models._traits import replacement_of
from jaxgame.stochastic.exact._birth_death import line_status, more_to_come

# A step of the elimination costs the whole matrix, so this is cut to its live part each time that
# half is gone. From this size down, the cut would save less than it costs to compile.
_UNCUT = 8


class _Resistances(NamedTuple):
    """For each pair of strategies, the resistances below `count`, of which the first is 1."""

    count: Any
    peak: Array
    """The logarithm of the largest."""
    last: Array
    """The logarithm of the last, relative to the largest."""
    total: Array
    """Their sum, relative to the largest."""


@dataclasses.dataclass(frozen=True)
class RareMutation:
    """The `Loop` that gives the time in each strategy. A point is a model with a `Replacement`.

    A step adds one more mutant in every pair of strategies. It keeps no table along the line, so
    each point of a sweep may have a size of its own. The status is `NOT_FINITE` where the long
    run depends on the start, or two strategies coexist for ever.
    """

    max_states: int
    with_invasions: bool = False
    """Whether the results hold the fixation probabilities too."""

    def start(self, model: JumpModel) -> _Resistances:
        zeros = jnp.zeros(len(_pairs(model)[0]))
        return _Resistances(1.0, zeros, zeros, zeros + 1)

    def step(self, model: JumpModel, state: _Resistances) -> _Resistances:
        replacement = _replacement(model)
        each_pair = jax.vmap(replacement.pair_log_fitness, (0, 0, None), out_axes=1)
        (mutant,), (resident,) = each_pair(*_pairs(model), state.count[None])
        new = state.last + (resident - mutant)
        if replacement.can_stall:
            # Where neither has any fitness, they drift. Where one has none, the resistance is zero
            # or infinite, as it should be. A stretch between two such walls gives NaN.
            new = jnp.where(jnp.maximum(mutant, resident) == -jnp.inf, state.last, new)
        # With `where`, since the derivatives of `max` and `abs` do not agree at a tie.
        is_peak = new > 0
        small = jnp.exp(jnp.where(is_peak, -new, new))
        return _Resistances(
            state.count + 1,
            peak=state.peak + jnp.where(is_peak, new, 0),
            last=jnp.where(is_peak, 0, new),
            total=jnp.where(is_peak, state.total * small + 1, state.total + small),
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

    @jax.checkpoint  # For reverse mode, this keeps one matrix for each step and not several.
    def eliminate(logs: Array, k: Array) -> tuple[Array, Array]:
        """A jump to k becomes a jump to wherever the chain goes next."""
        outward = jnp.where(states < k, logs[k], -jnp.inf)
        leaving, inward = jax.nn.logsumexp(outward), logs[:, k]
        return jnp.logaddexp(logs, inward[:, None] + (outward - leaving)), inward - leaving

    def restore(weights: Array, eliminated: tuple[Array, Array]) -> tuple[Array, None]:
        k, inward = eliminated
        weights = jnp.where(states == k, jax.nn.logsumexp(weights + inward), weights)
        # The common states stay near 0, where logarithms have the most digits.
        return weights - jax.lax.stop_gradient(weights.max()), None

    logs, inward = jax.lax.scan(eliminate, logs, states[kept:], reverse=True)
    weights = jnp.concatenate([_log_weights(logs[:kept, :kept]), jnp.full(n - kept, -jnp.inf)])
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
    return jnp.where(is_home.any(), _log_weights(logs[swapped][:, swapped])[swapped], jnp.nan)
