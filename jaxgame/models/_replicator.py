"""The replicator equation."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgame.models._arrays import square, state_names
from jaxgame.models._density import payoff_aliases
from jaxgame.models._model import Model
from jaxgame.models._space import Space


@final
class Replicator(Model):
    """Frequencies on a simplex: x_i' = x_i ((Ax)_i - x·Ax / Σx).

    Aliases with two strategies: `a b c d`.

    Args:
        payoff: A, any real matrix. `payoff[i, j]` is what strategy `i` earns against `j`.
        states: The strategies' names.
    """

    payoff: Array
    states: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, payoff: Any, *, states: Sequence[str] | None = None):
        self.payoff = square("payoff", payoff)
        self.states = state_names(states, len(self.payoff))

    @property
    def space(self) -> Space:
        return Space.simplex(len(self.states))

    @property
    def aliases(self) -> dict[str, str]:
        return payoff_aliases(len(self.states))

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        fitness = self.payoff @ x
        total = jnp.sum(x)
        return fitness - x @ fitness / jnp.where(total == 0, 1, total)
