"""Games in groups of any size."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, Vector
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._declarations import Notation, Traits
from jaxgame.models.games._group_sizes import bound_on_traced_size
from jaxgame.models.games._groups import MAX_SIZE, Groups
from jaxgame.models.games._played import Played, replaceable
from jaxgame.models.games._selection import advantage
from jaxgame.models.user._user_arguments import Parameters, user_params


@final
class GroupGame(Played):
    """The replicator for a game among N players, in groups that are drawn at random.

    A strategy's fitness is its payoff averaged over the multinomial make-up of the other N - 1.
    `Moran`, `Revision` and `Replicator` take it in the place of a payoff matrix.

    Args:
        payoffs: A `jax.numpy` function of `(counts, p)`. `counts` says how many of the whole
            group play each strategy, and `p` holds the parameters. It returns what one player of
            each strategy earns in that group. The entry of an absent strategy is not used.
            Read N as `p["group_size"]` or `counts.sum()`, so that a sweep can vary it.
        group_size: N: a whole number up to 500, for which the others have at most 20,000
            make-ups. It can be an axis of a sweep.
        states: The strategies' names.
        params: The parameters' names and values.
        max_group_size: Makes `group_size` a parameter that may go up to this, which `jit` and
            `vmap` need if they vary it. Every size then costs as much as the largest. A sweep
            sets this by itself.

    Examples:
        In a linear public goods game, cooperating costs 1 - r / N on balance:

        >>> def payoffs(counts, p):
        ...     return p["r"] * counts[0] / 4 - jnp.array([1, 0])
        >>> game = jg.GroupGame(payoffs, 4, ["cooperate", "defect"], {"r": 3})
        >>> print(np.round(game.vector_field(0, [0.5, 0.5]), 6))
        [-0.0625  0.0625]
    """

    _game: Groups

    __notation__ = (Notation("group_size", "N", "group size"),)

    @replaceable
    def __init__(
        self,
        payoffs: Callable[[Float[Array, " state"], Parameters], Vector],
        group_size: Scalar,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
        *,
        max_group_size: int | None = None,
    ):
        if not callable(payoffs):
            raise InputError(f"`payoffs` must be a function of (counts, p); got {payoffs!r:.80}.")
        names, values = state_names(states), user_params(params)
        if max_group_size is None and not is_traced(group_size):
            self._game = Groups(names, payoffs, values, _size("group_size", group_size))
            return
        largest = bound_on_traced_size() if max_group_size is None else max_group_size
        values["group_size"] = scalar("group_size", group_size)
        self._game = Groups(names, payoffs, values, _size("max_group_size", largest), varies=True)

    def __traits__(self) -> Traits:
        return self._preferring_rates(super().__traits__())

    @property
    def payoffs(self) -> Callable[[Float[Array, " state"], Parameters], Vector]:
        """The function that gives the payoffs in one group."""
        return self._game.function

    @property
    def group_size(self) -> Scalar:
        """N."""
        return self._game.players

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name."""
        return self._game.params

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return advantage(x, self._game.mean_payoffs(x))


def _size(name: str, value: Any) -> int:
    if is_traced(value) or float(scalar(name, value)) not in range(2, MAX_SIZE + 1):
        raise InputError(
            f"`{name}` must be a plain whole number from 2 to {MAX_SIZE}; got {value!r:.80}."
        )
    return int(value)
