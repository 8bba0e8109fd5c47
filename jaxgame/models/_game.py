"""A game: what each strategy earns, apart from any dynamics that act on it.

The kinds of game are in `games/_payoffs.py` and `games/_groups.py`. A model that plays one holds
it in its field `_game`, and tools ask for it with `game_of`.
"""

import abc

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.models._declarations import Constraint


class Game(eqx.Module):
    """Payoffs, as pure JAX functions of the game's parameters and of who is present."""

    states: tuple[str, ...] = eqx.field(static=True)
    """The strategies' names, one population after another."""

    @property
    def populations(self) -> tuple[int, ...]:
        """How many strategies each population has."""
        return (len(self.states),)

    @property
    def matrix(self) -> Float[Array, "type type"] | None:
        """The payoff matrix, if one population plays a game that was given as one."""
        return None

    @abc.abstractmethod
    def mean_payoffs(self, x: Float[Array, " type"]) -> Float[Array, " type"]:
        """What each strategy earns at the shares `x` of a large population, even if absent."""

    def constraints(self) -> list[Constraint]:
        """The limits on its parameters, which may have leading axes."""
        return []


class SymmetricGame(Game):
    """A game within one population, which may therefore be finite."""

    @property
    def players(self) -> ArrayLike:
        """How many take part in one game."""
        return 2

    @abc.abstractmethod
    def payoffs_among(self, counts: Float[Array, " type"], each: Array) -> Float[Array, " type"]:
        """What each strategy earns among these individuals, none of whom plays itself.

        `each` is 1 / (size - 1): the share of a player's company that one individual makes up.
        The entry of an absent strategy is not used.
        """

    @abc.abstractmethod
    def pair_payoffs(
        self, i: ArrayLike, j: ArrayLike, k: Float[Array, " k"], size: ArrayLike
    ) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """What `i` and `j` earn when `k` of `size` individuals play `i` and the rest `j`.

        It is `payoffs_among` at a cost that does not grow with the number of strategies. Every
        argument may be traced, and each `k` must lie from 1 to `size - 1`.
        """

    @abc.abstractmethod
    def lowest_payoff(self, leading_axes: int) -> ArrayLike:
        """The least that anyone earns, for dynamics that need a positive fitness."""
