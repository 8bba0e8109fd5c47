"""Games that are given by one matrix, by two, or by a function of the shares."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Numbers, Vector
from jaxgame.common._user_code import user_code
from jaxgame.models._checks import leave_chance_out
from jaxgame.models._constructor_arguments import square, state_names
from jaxgame.models._game import Game, SymmetricGame
from jaxgame.models._model import Model, like_state
from jaxgame.models._traits import game_of
from jaxgame.models.games._makeups import makeups
from jaxgame.models.user._user_arguments import Parameters, Params, user_params

PayoffFunction: TypeAlias = (
    Callable[[Float[Array, " state"], Parameters], Vector]
    | Callable[[Float[Array, " state"]], Vector]
)
GameLike: TypeAlias = Matrix | Model | PayoffFunction
"""A game as a user may give it."""

# A function's lowest payoff is sought on a lattice of at most this many states, with the corners.
_LATTICE = 256


@final
class MatrixGame(SymmetricGame):
    """Pairs meet, and `i` earns `payoff[i, j]` against `j`."""

    payoff: Float[Array, "type type"]

    @property
    def matrix(self) -> Array:
        return self.payoff

    def mean_payoffs(self, x: Array) -> Array:
        return self.payoff @ x

    def payoffs_among(self, counts: Array, each: Array) -> Array:
        return (self.payoff @ counts - jnp.diagonal(self.payoff)) * each

    def pair_payoffs(self, i: Any, j: Any, k: Array, size: Any) -> tuple[Array, Array]:
        a, each = jnp.asarray(self.payoff), 1 / (size - 1)
        return (
            (a[i, i] * (k - 1) + a[i, j] * (size - k)) * each,
            (a[j, i] * k + a[j, j] * (size - k - 1)) * each,
        )

    def lowest_payoff(self, leading_axes: int) -> ArrayLike:
        return self.payoff.min((-2, -1))


@final
class TwoPopulations(Game):
    """The row player's `i` meets the column player's `j`, and each earns its own `[i, j]`."""

    row: Float[Array, "row column"]
    column: Float[Array, "row column"]

    @property
    def populations(self) -> tuple[int, ...]:
        return self.row.shape[-2:]

    def mean_payoffs(self, x: Array) -> Array:
        rows = len(self.row)
        return jnp.concatenate([self.row @ x[rows:], x[:rows] @ self.column])


class UsersGame(SymmetricGame):
    """A game whose payoffs come from a user's function."""

    function: Callable[..., Vector] = eqx.field(static=True, metadata=IN_FINGERPRINT)
    params: dict[str, Array]

    def _some_payoffs(self) -> Array:
        """Payoffs among which is the lowest."""
        raise NotImplementedError

    def lowest_payoff(self, leading_axes: int) -> ArrayLike:
        def lowest(game: UsersGame) -> Array:
            return jnp.nanmin(game._some_payoffs())

        for _ in range(leading_axes if self.params else 0):
            lowest = jax.vmap(lowest)
        # Under `jit`, plain parameters must still give a plain answer, which can raise an error.
        with jax.ensure_compile_time_eval(), user_code("The payoff function"):
            return lowest(jax.tree.map(jnp.asarray, self))


@final
class FunctionGame(UsersGame):
    """Payoffs are a function of the shares. In a finite population, those of all the others."""

    takes_params: bool = eqx.field(static=True)

    def mean_payoffs(self, x: Array) -> Array:
        earned = self.function(x, Params(self.params)) if self.takes_params else self.function(x)
        return like_state("The payoff function", earned, x).astype(x.dtype)

    def _earned_by(self, i: ArrayLike, counts: Array) -> Array:
        # An absent strategy has nobody to leave out.
        others = jnp.maximum(counts - jax.nn.one_hot(i, len(counts), dtype=counts.dtype), 0)
        return self.mean_payoffs(others / jnp.sum(others))[i]

    def payoffs_among(self, counts: Array, each: Array) -> Array:
        return jnp.stack([self._earned_by(i, counts) for i in range(len(counts))])

    def pair_payoffs(self, i: Any, j: Any, k: Array, size: Any) -> tuple[Array, Array]:
        counts = pair_counts(i, j, k, size, len(self.states))
        earned = jax.vmap(self._earned_by, (None, 0))
        return earned(i, counts), earned(j, counts)

    def _some_payoffs(self) -> Array:
        n = len(self.states)
        fitting = (m for m in range(1, _LATTICE) if math.comb(m + n - 1, m) <= _LATTICE)
        steps = max(fitting, default=1)
        return jax.vmap(self.mean_payoffs)(jnp.asarray(makeups(steps, n)[0] / steps))


def pair_counts(i: Any, j: Any, k: Any, size: Any, n: int) -> Float[Array, "k type"]:
    """The counts of all `n` strategies, when `k` of `size` play `i` and the rest `j`."""
    k, strategies = jnp.asarray(k)[:, None] * 1.0, np.arange(n)
    return jnp.where(strategies == i, k, jnp.where(strategies == j, size - k, 0))


def as_game(
    given: Any,
    name: str = "game",
    states: Sequence[str] | None = None,
    params: Mapping[str, Numbers] | None = None,
) -> Game:
    """The game in a user's argument: a matrix, a model that plays one, or a payoff function."""
    if callable(given) and not isinstance(given, Model):
        return _function_game(given, name, states, params)
    if params:
        raise InputError(
            f"`params` goes with a payoff function of (x, p), and `{name}` is none. To change a "
            "model's parameters, use its method `with_parameters`."
        )
    if not isinstance(given, Model):
        payoff = square(name, given)
        return MatrixGame(state_names(states, len(payoff)), payoff)
    if (game := game_of(given)) is None:
        raise InputError(
            f"`{name}` is a {type(given).__name__}, which has no payoffs that depend on the shares "
            "alone. Give a payoff matrix, a `jg.GroupGame`, or a model that plays a game, such as "
            "`jg.Replicator`."
        )
    leave_chance_out(given)
    if states is None:
        return game
    return type(game)(**vars(game) | {"states": state_names(states, len(game.states))})


def as_symmetric_game(
    given: Any, name: str, states: Sequence[str] | None, params: Mapping[str, Numbers] | None
) -> SymmetricGame:
    """`as_game`, for dynamics within one population."""
    if not isinstance(game := as_game(given, name, states, params), SymmetricGame):
        raise InputError(
            f"`{name}` is a game between two populations, and this model has one. A "
            "`jg.BimatrixGame` follows the replicator as it is, and `jg.Revision` takes it too."
        )
    return game


def _function_game(
    function: Callable[..., Vector],
    name: str,
    states: Sequence[str] | None,
    params: Mapping[str, Numbers] | None,
) -> FunctionGame:
    if states is None:
        raise InputError(
            f"`{name}` is a function, which does not tell how many strategies there are. Name "
            'them, as in `jg.Replicator(payoffs, states=["hawk", "dove"])`.'
        )
    # Without parameters, a second argument that has a default is left at it.
    for count in (2,) if params else (1, 2):
        if _takes(function, count):
            return FunctionGame(state_names(states), function, user_params(params), count == 2)
    raise InputError(
        f"`{name}` must be a function of (x, p), the shares and the parameters, that returns each "
        "strategy's payoff. Without `params`, it may take `x` alone."
    )


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with this many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True
