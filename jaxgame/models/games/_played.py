"""The base of the models that apply some dynamics to a game."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers
from jaxgame.models._constructor_arguments import payoff_aliases
from jaxgame.models._declarations import Constraint, Traits, bound
from jaxgame.models._game import Game
from jaxgame.models._model import Model
from jaxgame.models._parameters import parameters
from jaxgame.models._space import Space
from jaxgame.models.games._group_sizes import with_room_for
from jaxgame.models.games._groups import Groups
from jaxgame.models.games._payoffs import FunctionGame

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def replaceable(init: Constructor) -> Constructor:
    """For `dataclasses.replace`, which gives a constructor the field `_game` as it is."""

    @functools.wraps(init)
    def from_fields(self: "Played", *args: Any, _game: Game | None = None, **given: Any) -> None:
        if _game is not None:
            kept = self._arguments_for(_game) or {"payoff": _game.matrix}
            kept.pop("game", None)
            given = {"states": _game.states} | kept | given
        init(self, *args, **given)

    return cast(Constructor, from_fields)


class Played(Model):
    """Shares of a game's strategies. The game's parameters are the model's, by their own names."""

    _game: Game

    def __traits__(self) -> Traits:
        traits = super().__traits__().but(game=lambda: self._game)
        return traits.constrained(bound(type(self)._constraints, self))

    def __arguments__(self) -> dict[str, Any]:
        return self._arguments_for(self._game)

    @classmethod
    def _arguments_for(cls, game: Game) -> dict[str, Any]:
        """Those of the constructor that give this game, unless it is a matrix."""
        from jaxgame.models.games._group import GroupGame  # It is built on this class.

        names = ("payoff", "game")
        if isinstance(game, FunctionGame):
            return {**dict.fromkeys(names, game.function), "params": game.params}
        if not isinstance(game, Groups):
            return {}
        group: dict[str, Any] = {
            "payoffs": game.function,
            "group_size": game.players,
            "states": game.states,
            "params": {k: v for k, v in game.params.items() if k != "group_size"},
            "max_group_size": game.largest if game.varies else None,
        }
        return group if cls is GroupGame else dict.fromkeys(names, GroupGame(**group))

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        return self._game.constraints()

    def _preferring_rates(self, traits: Traits, selection: ArrayLike = 1) -> Traits:
        """For selection in a user's game: seek equilibria by the per-capita rates alone.

        Where payoffs tie at a corner, rounding gives the field itself false roots beside it.
        """

        def conditions(present: Array, x: Array) -> Array:
            if traits.per_capita:
                rates = self.per_capita(0, x) * jnp.where(present, 1, x)
            else:
                rates = self.vector_field(0, x) / jnp.where(present, x, 1)
            return rates + selection * self._rounding_hint(present, x)

        return traits.but(rest_conditions=conditions) if self._game.matrix is None else traits

    def _rounding_hint(self, present: Array, x: Array) -> Array:
        """A term for `rest_conditions` that is zero on the simplex, with a slope like the payoffs.

        The search reads rounding from slopes, and in those a user's payoffs cancel where they tie.
        """
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(self._game.mean_payoffs(x))))
        return jnp.where(present, (jnp.sum(x) - 1) * size, 0)

    def with_parameters(self, values: Mapping[str, Numbers]) -> Self:
        """A copy with new values, such as `{"payoff[0,1]": 8}`. Works under `jit`."""
        if "group_size" in values and not is_traced(size := values["group_size"]):
            return Model.with_parameters(with_room_for(self, floats("group_size", size)), values)
        return super().with_parameters(values)

    def _reserve(self, names: Collection[str]) -> None:
        """Refuse a game whose parameters would be confused with these of the dynamics."""
        for name in getattr(self._game, "params", ()):
            if name in names:
                raise InputError(
                    f"The game has a parameter {name!r}, and so has `jg.{type(self).__name__}`. "
                    "Give the game's another name."
                )

    def _aliases(self, own: dict[str, str]) -> dict[str, str]:
        """A matrix's aliases and those of the dynamics, unless the game uses the name itself."""
        if self._game.matrix is not None:
            return payoff_aliases(len(self.states)) | own
        taken = parameters(self._game)
        return {alias: path for alias, path in own.items() if alias not in taken}

    @property
    def payoff(self) -> Float[Array, "type type"]:
        """The payoff matrix, if the game was given as one."""
        if (matrix := self._game.matrix) is None:
            raise AttributeError("This game was not given as a payoff matrix.")
        return matrix

    @property
    def states(self) -> tuple[str, ...]:
        return self._game.states

    @property
    def space(self) -> Space:
        first, *rest = map(Space.simplex, self._game.populations)
        return first * rest[0] if rest else first
