"""Chains on a line that step to a neighbour, solved in logarithms so that nothing overflows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._status import Status
from jaxgame.lanes._loop import choose
from jaxgame.models._jump import JumpModel
from jaxgame.models._traits import replacement_of
from jaxgame.stochastic.exact._markov_chain import NEAR_UNDERFLOW


def is_line(model: JumpModel) -> bool:
    """Whether two types of a fixed total trade one individual at a time."""
    if len(model.states) != 2:
        return False
    return not model.changes.sum(1).any() and abs(model.changes).max() == 1


def more_to_come(count: Array, total: Array, max_states: int) -> Array:
    """Whether a pass along a line goes on at `count`. One that is too long is never begun."""
    return (count < total) & (total < max_states)


def line_status(values: Array, total: Array, max_states: int) -> Array:
    """The status of what a pass along a line has found."""
    computed = jnp.where(jnp.isnan(values).any(), Status.NOT_FINITE, Status.OK)
    return jnp.where(total < max_states, computed, Status.TOO_LARGE).astype(jnp.int8)


def above_zero(x: Any) -> Array:
    """The positive part. At 0, as under neutral drift, `below_zero` takes the whole derivative."""
    return jnp.where(x > 0, x, 0)


def below_zero(x: Any) -> Array:
    """The negative part."""
    return jnp.where(x > 0, 0, x)


class _Climb(NamedTuple):
    """What is known once the states below `count` are eliminated. The rest are logarithms."""

    count: Any
    falls: Any
    """From the state below, the chance to end at 0 before `count` is reached."""
    wait: Any
    """From there, the mean time until one or the other."""
    reached: Any
    """From the start, the chance to reach `count`; 1 if it lies below the start."""
    lost: Any
    """From the start, the chance to end at 0 first."""
    time: Any
    """From the start, the mean time until one or the other."""


@dataclasses.dataclass(frozen=True)
class Absorption:
    """The `Loop` that finds at which end a line is absorbed, and when. A point is (model, counts).

    It eliminates one state at each step, from the bottom up, with no subtraction and no table. So
    each point of a sweep may have a size of its own.

    Its status is not OK where the general solver must take over: for a rate that is invalid or has
    underflowed, a stretch that is never left, or an empty population.
    """

    max_states: int

    def start(self, point: Any) -> _Climb:
        return _Climb(1.0, falls=0.0, wait=-np.inf, reached=0.0, lost=-np.inf, time=-np.inf)

    def step(self, point: Any, state: _Climb) -> _Climb:
        model, counts = point
        up, down = _log_rates(model, jnp.stack([state.count, counts.sum() - state.count]))
        # A step down either comes back, which changes nothing, or ends at 0. So the odds of
        # falling against rising are these. Both chances share one logarithm, and neither cancels.
        odds = down - up + state.falls
        above, below = above_zero(odds), below_zero(odds)
        rest = jnp.log1p(jnp.exp(below - above))
        falls, rises = below - rest, -above - rest
        leaving = jnp.where(odds > 0, down + state.falls, up) + rest
        wait = jnp.logaddexp(0, down + state.wait) - leaving
        passed = _Climb(state.count + 1, falls, wait, state.reached, state.lost, state.time)
        climbed = passed._replace(
            reached=state.reached + rises,
            lost=jnp.logaddexp(state.lost, state.reached + falls),
            time=jnp.logaddexp(state.time, state.reached + wait),
        )
        return choose(state.count >= counts[0], climbed, passed)

    def done(self, point: Any, state: _Climb) -> Array:
        return ~more_to_come(state.count, point[1].sum(), self.max_states)

    def finish(self, point: Any, state: _Climb) -> dict[str, Array]:
        counts = point[1]
        top, bottom, time = jnp.exp(jnp.stack([state.reached, state.lost, state.time]))
        # The larger chance is taken from the smaller, so that its derivative does not cancel.
        top, bottom = choose(top < bottom, (top, 1 - top), (1 - bottom, bottom))
        values = jnp.where(counts[0] > 0, jnp.stack([top, bottom, time]), np.array([0, 1, 0]))
        values = jnp.where(counts.sum() > 0, values, jnp.nan)
        status = line_status(values, counts.sum(), self.max_states)
        values = jnp.where(status == Status.OK, values, jnp.nan)
        return {"probability": values[:2], "absorption_time": values[2], "status": status}


def _log_rates(model: JumpModel, counts: Array) -> Array:
    """The logarithms of the rates at which the first type gains and loses, or NaN if in doubt."""
    each, change = model.rates(0.0, counts), model.changes[:, 0]
    rates = jnp.stack([jnp.where(change == sign, each, 0).sum() for sign in (1, -1)])
    rates = jnp.where(((each >= 0) & (each < jnp.inf)).all(), rates, jnp.nan)
    replacement = replacement_of(model)
    if replacement is not None and replacement.can_stall:
        return _log_of_rate(rates)
    underflow = rates.min() < NEAR_UNDERFLOW
    instead: Any = jnp.nan
    if replacement is not None:
        logs = jnp.concatenate(replacement.pair_log_rates(0, 1, counts[:1]))
        instead = jnp.where(replacement.mutation == 0, logs, jnp.nan)
    return jnp.where(underflow, instead, jnp.log(rates))


@jax.custom_jvp
def _log_of_rate(rate: Array) -> Array:
    """A logarithm for forward mode, whose derivative is 0 where a rate of zero stays zero."""
    return jnp.log(rate)


@_log_of_rate.defjvp
def _relative_change(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (rate,), (change,) = primals, tangents
    return jnp.log(rate), change / jnp.where((rate == 0) & (change == 0), 1, rate)


def balance(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The stationary distribution, given the rates up and down across each link."""
    logs = np.concatenate([[0], np.cumsum(np.log(up) - np.log(down))])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
