"""The environment of a `Switching` model: where it starts, and its jumps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._step_control import smallest_step
from jaxgame.lanes._points import shared
from jaxgame.models._declarations import Environment
from jaxgame.models._traits import environment_of
from jaxgame.stochastic.runs._philox import exponential, philox, uniforms
from jaxgame.stochastic.runs._run import Clock, Run

# The environment draws from its run's stream, from this block on. No count of steps gets there, so
# the environment is the same at any step.
_FIRST_BLOCK = np.uint64(2**63)
# After 2**128 jumps of its fastest kind a chain has settled, unless its rates differ by 1e35.
_SQUARINGS = 128


def model_now(run: Run, clock: Clock | None) -> Any:
    """The run's model, with the parameters that its environment has now."""
    environment = environment_of(run.model)
    return run.model if environment is None or clock is None else environment.at(clock.now)


def rates_from(run: Run, now: Array) -> Array:
    """The rate of a jump from this environment to each."""
    environment: Any = environment_of(run.model)
    return jnp.sum(
        jnp.where(np.arange(environment.count)[:, None] == now, environment.rates(), 0), 0
    )


def long_run(environment: Environment) -> np.ndarray:
    """Each environment's chance in the long run, at each point.

    The chain is followed from equal chances, so there is an answer even if it has separate parts.
    """
    rates = np.asarray(environment.rates())
    fastest = rates.sum(-1, keepdims=True).max(-2, keepdims=True)
    # A chain that stays put at least half of the time cannot oscillate.
    chances = rates / np.where(fastest > 0, 2 * fastest, 1)
    chances = chances + np.eye(environment.count) * (1 - chances.sum(-1, keepdims=True))
    for _ in range(_SQUARINGS):
        chances = chances @ chances
        chances /= chances.sum(-1, keepdims=True)
    return chances.mean(-2)


def first_clocks(models: Any, keys: np.ndarray, numbers: np.ndarray) -> Clock | None:
    """The environments at time 0 of the runs with these `numbers` at each point."""
    if (environment := environment_of(models)) is None:
        return None
    size = len(keys) * len(numbers)
    if environment.start is None:
        run, key, half = numbers.astype(np.uint64)[None], keys[:, None], np.uint64(32)
        # The last block of all, which nothing else reaches.
        last = np.full((1, 1), 2**32 - 1, np.uint64)
        high, low, _, _ = philox((last, last, run, run >> half), (key, key >> half))
        draws = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
        sums = np.cumsum(long_run(environment), -1)[:, None, :-1]
        now = (draws[..., None] >= sums).sum(-1).ravel() * 1.0
    else:
        now = shared(float(environment.start), size)
    return Clock(now=now, jumps=shared(np.int64(0), size), ends=shared(0.0, size))


def jumped(run: Run, clock: Clock, t: Array) -> Clock:
    """The next environment and its end. The first call only draws the end of the first."""
    (wait, pick), _ = uniforms(run.key, run.number, clock.jumps.astype(jnp.uint64) + _FIRST_BLOCK)
    sums = jnp.cumsum(rates_from(run, clock.now))
    now = jnp.where(clock.jumps == 0, clock.now, jnp.sum(pick * sums[-1] >= sums[:-1]))
    stay = exponential(wait) / jnp.sum(rates_from(run, now))
    return Clock(now=now, jumps=clock.jumps + 1, ends=t + jnp.maximum(stay, smallest_step(t)))
