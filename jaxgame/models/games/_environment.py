"""Games that change their environment (Weitz and others, PNAS 113, 2016)."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Scalar, Vector
from jaxgame.models._constructor_arguments import per_type, square, state_names
from jaxgame.models._declarations import Notation
from jaxgame.models._model import Model
from jaxgame.models._space import Space
from jaxgame.models.games._selection import advantage


@final
class EnvironmentGame(Model):
    """A replicator whose payoffs depend on an environment n in [0, 1], which the players change.

    x_i' = x_i ((Ax)_i - x·Ax) with A = (1 - n) A0 + n A1, and n' = n (1 - n) Σ_i e_i x_i.
    The states are the frequencies and then n. The model of Weitz, Eksin, Paarporn, Brown and
    Ratcliff (2016) has two strategies and e = (θ, -1).

    Args:
        depleted: A0, the payoffs at n = 0.
        replete: A1, the payoffs at n = 1.
        impact: e, how fast each strategy restores the environment; negative if it degrades it.
        states: The names of the strategies and then of the environment.

    Examples:
        >>> game = jg.EnvironmentGame([[5, 1], [3, 0]], [[3, 0], [5, 1]], impact=[2, -1])
        >>> game.states
        ('x1', 'x2', 'environment')
        >>> print(game.vector_field(0, [0.5, 0.5, 0.5])[-1])
        0.125
    """

    depleted: Float[Array, "type type"]
    replete: Float[Array, "type type"]
    impact: Float[Array, " type"]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("depleted", "A", "payoff when depleted"),
        Notation("replete", "A", "payoff when replete"),
        Notation("impact", "e", "impact on the environment"),
    )

    def __init__(
        self,
        depleted: Matrix,
        replete: Matrix,
        impact: Vector | Scalar,
        *,
        states: Sequence[str] | None = None,
    ):
        self.depleted, self.replete = square("depleted", depleted), square("replete", replete)
        if self.depleted.shape != self.replete.shape:
            raise InputError(
                f"`depleted` has shape {self.depleted.shape} and `replete` {self.replete.shape}. "
                "They hold the payoffs of the same strategies, so give them one shape."
            )
        n = len(self.depleted)
        self.impact = per_type("impact", impact, n)
        default = (*state_names(None, n), "environment")
        self.states = default if states is None else state_names(states, n + 1)

    @property
    def space(self) -> Space:
        return Space.simplex(len(self.states) - 1) * Space.unit()

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        shares, n = x[:-1], x[-1]
        fitness = ((1 - n) * self.depleted + n * self.replete) @ shares
        return jnp.append(advantage(shares, fitness), (1 - n) * (self.impact @ shares))
