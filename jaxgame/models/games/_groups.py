"""The payoffs of a game in groups, averaged over who else is in the group."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._errors import InputError
from jaxgame.models._declarations import Constraint
from jaxgame.models._model import like_state
from jaxgame.models.games._makeups import Draws, draws
from jaxgame.models.games._payoffs import UsersGame, pair_counts
from jaxgame.models.user._user_arguments import Params

# These bound the table of make-ups, which is built whole and summed at every evaluation.
MAX_SIZE = 500
MAX_MAKEUPS = 20_000


def can_be_listed(size: int, strategies: int) -> bool:
    """Whether groups of this size are within those bounds."""
    return 2 <= size <= MAX_SIZE and math.comb(size + strategies - 2, size - 1) <= MAX_MAKEUPS


@final
class Groups(UsersGame):
    """`function(counts, p)` gives each strategy's payoff in a group of that make-up."""

    largest: int = eqx.field(static=True)
    """The size of a group, or its bound if it varies."""
    varies: bool = eqx.field(static=True, default=False)
    """Whether the size is a parameter, which is then `params["group_size"]`."""

    def __check_init__(self) -> None:
        if not can_be_listed(self.largest, len(self.states)):
            raise InputError(
                f"Groups of {self.largest} with {len(self.states)} strategies have over "
                f"{MAX_MAKEUPS:,} make-ups. Use fewer, or give the mean payoffs as a function of "
                "the shares to `jg.Replicator`."
            )

    @property
    def players(self) -> Any:
        return self.params["group_size"] if self.varies else self.largest

    def constraints(self) -> list[Constraint]:
        if not self.varies:
            return []
        size = self.players

        def message() -> str:
            return (
                f"`group_size` is {float(size):g}, but must be a whole number from 2 to "
                f"`max_group_size`, which is {self.largest}."
            )

        return [Constraint((size == size.round()) & (size >= 2) & (size <= self.largest), message)]

    def _others(self, strategies: int) -> Draws:
        """The make-ups of the rest of a player's group."""
        return draws(self.players - 1, self.largest - 1, strategies)

    def _earned(self, counts: Array) -> Array:
        params = Params({"group_size": self.players} | self.params)
        return like_state("`payoffs`", self.function(counts, params), counts)

    def _table(self, others: Draws, dtype: Any) -> Array:
        """What each strategy (the row) earns with each make-up of the others."""
        groups = (others.counts + np.eye(len(self.states))[:, None]).astype(dtype)
        earned = [jax.vmap(self._earned)(group)[:, i] for i, group in enumerate(groups)]
        return jnp.stack(earned).astype(dtype)

    def _some_payoffs(self) -> Array:
        return self._table(self._others(len(self.states)), jnp.result_type(float))

    def mean_payoffs(self, x: Array) -> Array:
        others = self._others(len(x))
        chances = others.with_replacement(x)
        return self._table(others, x.dtype) @ chances

    def payoffs_among(self, counts: Array, each: Array) -> Array:
        others = self._others(len(counts))
        pools = jnp.maximum(counts - np.eye(len(counts), dtype=counts.dtype), 0)
        chances = jax.vmap(others.without_replacement)(pools)
        return jnp.sum(self._table(others, counts.dtype) * chances, axis=1)

    def pair_payoffs(self, i: Any, j: Any, k: Array, size: Any) -> tuple[Array, Array]:
        others, k = self._others(2), jnp.asarray(k) * 1.0

        def earned_by(player: ArrayLike, is_i: int) -> Array:
            groups = pair_counts(i, j, others.counts[:, 0] + is_i, self.players, len(self.states))
            pools = jnp.column_stack([k - is_i, size - k - (1 - is_i)])
            # The chances do not depend on the pair, so `vmap` over pairs finds them once.
            chances = jax.vmap(others.without_replacement)(pools)
            return chances @ jax.vmap(self._earned)(groups)[:, player].astype(k.dtype)

        return earned_by(i, 1), earned_by(j, 0)
