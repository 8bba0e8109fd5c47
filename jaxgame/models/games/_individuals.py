"""Stochastic forms of the models that are written in densities."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._arrays import scalar
from jaxgame.common._errors import InputError
from jaxgame.models._jump import JumpModel, births_and_deaths
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models.games._density import BirthRateGame, DensityGame, crowding
from jaxgame.models.games._public_goods import PublicGoods


@final
class Individuals(JumpModel):
    """A density model played by individuals, `scale` of whom make a density of 1.

    A growth rate can be split into birth and death in many ways, each with its own noise. These
    are the rates for one individual, at the densities x / scale:

    | model | birth | death |
    |---|---|---|
    | `DensityGame` | r_i | r_i T / K_i |
    | `BirthRateGame` | β_i / (1 + (β_i - 1) T / K_i) | 1 |
    | `PublicGoods` | z (f_i + b) | d |

    The vector field is the wrapped model's, in counts. The parameters are the wrapped model's and
    `scale`, whose alias is `M`.

    Args:
        model: A `DensityGame`, a `BirthRateGame`, or `PublicGoods` with b ≥ 1 - r / N, below
            which a birth rate would be negative.
        scale: M, positive. For public goods it is the number of sites, a whole number.
    """

    model: DensityGame | BirthRateGame | PublicGoods
    scale: Array

    def __init__(self, model: DensityGame | BirthRateGame | PublicGoods, scale: Any):
        if not isinstance(model, DensityGame | BirthRateGame | PublicGoods):
            raise InputError(
                "`Individuals` takes a DensityGame, a BirthRateGame or PublicGoods; got "
                f"{type(model).__name__}. Give another model's rates to `jg.Reactions`."
            )
        self.model = model
        self.scale = scalar("scale", scale)

    def _jointly_valid(self) -> Any:
        game = self.model
        if not isinstance(game, PublicGoods):
            return True
        fertile = game.birth + game.multiplier / game.group_size >= 1 - 1e-12
        return fertile & (self.scale == self.scale.round())

    def _check_jointly(self) -> None:
        if not self._jointly_valid():
            raise InputError(
                "For public goods among individuals, `scale` (the number of sites) must be whole, "
                "and `birth` must be at least 1 - multiplier / group_size, so that no birth rate "
                "is negative."
            )

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    @property
    def aliases(self) -> dict[str, str]:
        return self.model.aliases | {"M": "scale"}

    @property
    def ranges(self) -> dict[str, Range]:
        return self.model.ranges | {"scale": POSITIVE}

    @property
    def changes(self) -> np.ndarray:
        return births_and_deaths(len(self.states))

    def rates(self, t: ArrayLike, x: ArrayLike) -> Array:
        x = jnp.asarray(x) * 1.0
        game, density = self.model, x * (1 / self.scale)
        if isinstance(game, DensityGame):
            birth, death = game.growth, game.growth * crowding(game.payoff, density)
        elif isinstance(game, BirthRateGame):
            birth = game.birth / (1 + (game.birth - 1) * crowding(game.payoff, density))
            death = jnp.ones_like(x)
        else:
            free = jnp.maximum(self.scale - jnp.sum(x), 0) * (1 / self.scale)
            birth, death = free * jnp.maximum(game.payoffs(density) + game.birth, 0), game.death
        return jnp.concatenate([x * birth, x * death])

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        return self.model.per_capita(t, x / self.scale)

    def _holds(self, counts: np.ndarray) -> Any:
        return not isinstance(self.model, PublicGoods) or counts.sum(-1) <= np.asarray(self.scale)

    def _room(self) -> str:
        limited = isinstance(self.model, PublicGoods)
        return f"sum to at most the number of sites, {float(self.scale):.0f}" if limited else ""
