"""Dynamics in which players revise their strategies by the payoffs, and copy nobody.

The protocols are as in Sandholm, Population Games and Evolutionary Dynamics (2010).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._declarations import Notation, Traits, bound
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models.games._bimatrix import BimatrixGame
from jaxgame.models.games._payoffs import GameLike, TwoPopulations, UsersGame, as_game
from jaxgame.models.games._played import Played
from jaxgame.models.games._replicator import Replicator
from jaxgame.models.games._selection import advantage

_PROTOCOLS = ("logit", "smith", "bnn", "best_response")


@final
class Revision(Played):
    """Shares of players who reconsider their strategy, and may take up one that nobody plays.

    With f the payoffs at the shares x, and [u] for max(u, 0):

    | protocol | x_i' | at rest |
    |---|---|---|
    | `"logit"` | softmax(f / noise)_i - x_i | at the logit (quantal response) equilibria |
    | `"smith"` | Σ_j x_j [f_i - f_j] - x_i Σ_j [f_j - f_i] | at the Nash equilibria |
    | `"bnn"` | [f_i - x·f] - x_i Σ_j [f_j - x·f] | at the Nash equilibria |
    | `"best_response"` | b_i - x_i, where b is the best reply | at the Nash equilibria |

    `"bnn"` is for Brown, von Neumann and Nash. Where replies tie, best response slides along the
    tie if both sides lead into it, and otherwise takes the first of them. Aliases: with two
    strategies, `a b c d`.

    Args:
        game: In any form that `Replicator` takes, or a `BimatrixGame`, whose two populations
            then both revise.
        protocol: One of the four above.
        noise: For `"logit"`, a positive number in the units of the payoffs.
        states: The strategies' names.
        params: The parameters of a payoff function.

    Examples:
        Among Doves, every player who reconsiders turns Hawk:

        >>> hawk_dove = jg.Revision([[-1, 2], [0, 1]], "best_response", states=["hawk", "dove"])
        >>> print(hawk_dove.vector_field(0, [0, 1]))
        [ 1. -1.]
    """

    noise: Float[Array, ""] | None
    protocol: str = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("group_size", "", "group size"),
        Notation("noise", "", "noise in choices"),
    )

    def __init__(
        self,
        game: GameLike,
        protocol: str,
        *,
        noise: Scalar | None = None,
        states: Sequence[str] | None = None,
        params: Mapping[str, Numbers] | None = None,
    ):
        self._game = as_game(game, "game", states, params)
        self.protocol = one_of("protocol", protocol, _PROTOCOLS)
        if protocol == "logit" and noise is None:
            raise InputError(
                'The protocol "logit" needs a positive `noise`, in the units of the payoffs. Its '
                'limit without noise is "best_response".'
            )
        if protocol != "logit" and noise is not None:
            raise InputError(f'The protocol "{protocol}" has no `noise`. Only "logit" takes one.')
        self.noise = None if noise is None else scalar("noise", noise)
        self._reserve(() if noise is None else ("noise",))

    def __traits__(self) -> Traits:
        traits = super().__traits__()
        if self.protocol == "logit":
            return traits
        return traits.but(
            has_corners=True,
            rest_conditions=bound(type(self)._nash_conditions, self),
            one_root_per_face=self._game.matrix is not None,
        )

    @property
    def game(self) -> GameLike:
        """The payoff matrix, or if there is none, the same game under the replicator."""
        game = self._game
        if isinstance(game, TwoPopulations):
            return BimatrixGame(game.row, game.column, states=game.states)
        return Replicator(self) if game.matrix is None else game.matrix

    @property
    def aliases(self) -> dict[str, str]:
        return self._aliases({})

    @property
    def ranges(self) -> dict[str, Range]:
        return {} if self.noise is None else {"noise": POSITIVE}

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return self._in_each_population(self._change, jnp.asarray(x) * 1.0)

    def _nash_conditions(self, present: Array, x: Array) -> Array:
        """The strategies in use earn the mean, and the others no more.

        On the field itself Newton's method misses equilibria, since each lies where pieces meet.
        """
        excess = self._in_each_population(advantage, x)
        if isinstance(self._game, UsersGame):
            excess += self._rounding_hint(present, x)
        return jnp.where(present, excess, jnp.maximum(excess, 0))

    def _in_each_population(self, function: Callable[[Array, Array], Array], x: Array) -> Array:
        """`function(shares, payoffs)` for one population after another."""
        payoffs, ends = self._game.mean_payoffs(x), np.cumsum([0, *self._game.populations])
        parts = map(slice, ends[:-1], ends[1:])
        return jnp.concatenate([function(x[part], payoffs[part]) for part in parts])

    def _change(self, x: Array, payoffs: Array) -> Array:
        """The field within one population."""
        if self.protocol == "smith":
            gains = jnp.maximum(payoffs[:, None] - payoffs, 0)
            return gains @ x - x * gains.sum(0)
        if self.protocol == "bnn":
            # f_i - x·f would round to zero beside a corner, and bring a run to rest there.
            excess = jnp.maximum((payoffs[:, None] - payoffs) @ x, 0)
            return excess - x * excess.sum()
        if self.noise is not None:
            return jax.nn.softmax(payoffs / self.noise) - x
        # One `argmax`, and not comparisons in pairs: that is how solvers know that the weights of
        # a slide along several ties must sum to 1.
        return jax.nn.one_hot(jnp.argmax(payoffs), len(x), dtype=x.dtype) - x
