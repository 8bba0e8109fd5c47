"""Games in groups of any size."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, Vector
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._model import Model, like_state
from jaxgame.models._space import Space
from jaxgame.models.games._selection import advantage
from jaxgame.models.user._user_arguments import Parameters, Params, user_params

# These bound the table of make-ups, which is built whole and summed at every evaluation.
MAX_SIZE = 500
MAX_MAKEUPS = 20_000


@final
class GroupGame(Model):
    """The replicator for a game among N players, in groups that are drawn at random.

    A strategy's fitness is its payoff averaged over the multinomial make-up of the other N - 1.

    Args:
        payoffs: A `jax.numpy` function of `(counts, p)`. `counts` says how many of the whole
            group play each strategy, and `p` holds the parameters. It returns what one player of
            each strategy earns in that group. The entry of an absent strategy is not used.
        group_size: N: a whole number up to 500, for which the others have at most 20,000
            make-ups. A sweep cannot vary it.
        states: The strategies' names.
        params: The parameters' names and values.

    Examples:
        In a linear public goods game, cooperating costs 1 - r / N on balance:

        >>> def payoffs(counts, p):
        ...     return p["r"] * counts[0] / 4 - jnp.array([1, 0])
        >>> game = jg.GroupGame(payoffs, 4, ["cooperate", "defect"], {"r": 3})
        >>> print(np.round(game.vector_field(0, [0.5, 0.5]), 6))
        [-0.0625  0.0625]
    """

    payoffs: Callable[[Float[Array, " state"], Parameters], Vector] = eqx.field(static=True)
    group_size: int = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]

    def __init__(
        self,
        payoffs: Callable[[Float[Array, " state"], Parameters], Vector],
        group_size: int,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
    ):
        if not callable(payoffs):
            raise InputError(f"`payoffs` must be a function of (counts, p); got {payoffs!r:.80}.")
        if not isinstance(group_size, numbers.Real) or group_size not in range(2, MAX_SIZE + 1):
            raise InputError(
                f"`group_size` must be a plain whole number from 2 to {MAX_SIZE}, which a sweep "
                f"cannot vary; got {group_size!r:.80}."
            )
        self.payoffs, self.group_size = payoffs, int(group_size)
        self.states, self.params = state_names(states), user_params(params)
        if math.comb(self.group_size + len(self.states) - 2, self.group_size - 1) > MAX_MAKEUPS:
            raise InputError(
                f"Groups of {self.group_size} with {len(self.states)} strategies have over "
                f"{MAX_MAKEUPS:,} make-ups. Use fewer, or write the mean payoffs in a `jg.ODE`."
            )

    @property
    def space(self) -> Space:
        return Space.simplex(len(self.states))

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        others, ways = _makeups(self.group_size - 1, len(x))
        # Powers by squaring: `x ** 0` has no derivative at zero in floats.
        powers, square = jnp.ones(others.shape, x.dtype), x
        for bit in range((self.group_size - 1).bit_length()):
            powers, square = jnp.where(others >> bit & 1 == 1, powers * square, powers), square**2
        chances = functools.reduce(jnp.multiply, powers.T, jnp.asarray(ways, x.dtype))

        def earned(counts: Array) -> Array:
            return like_state("`payoffs`", self.payoffs(counts, Params(self.params)), x)

        groups = (others + np.eye(len(x))[:, None]).astype(x.dtype)
        table = jnp.stack([jax.vmap(earned)(group)[:, i] for i, group in enumerate(groups)])
        return advantage(x, table.astype(x.dtype) @ chances)


@functools.lru_cache(maxsize=16)
def _makeups(players: int, strategies: int) -> tuple[np.ndarray, np.ndarray]:
    """Every split of the players among the strategies, and its multinomial coefficient."""
    cuts = itertools.combinations_with_replacement(range(players + 1), strategies - 1)
    counts = np.diff([(0, *cut, players) for cut in cuts])
    ways = [math.factorial(players) // math.prod(map(math.factorial, row)) for row in counts]
    return counts, np.array(ways, float)
