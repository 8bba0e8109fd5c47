"""Density games (Novak, Chatterjee and Nowak, J. Theor. Biol. 334, 2013)."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._types import Matrix, Scalar, Vector
from jaxgame.models._constructor_arguments import (
    numbered_aliases,
    payoff_aliases,
    per_type,
    square,
    state_names,
)
from jaxgame.models._declarations import (
    Notation,
    Traits,
    bound,
)
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models.games._payoffs import MatrixGame


def crowding(payoff: Array, x: Array) -> Array:
    """T / K_i = T² / (Ax)_i, and its limit 0 at an empty population."""
    # The offset is far below any payoff times any density that matters, and large enough that
    # its powers, which derivatives divide by, do not underflow.
    offset = 1e-60 if x.dtype == jnp.float64 else 1e-18
    return jnp.sum(x) ** 2 / (payoff @ x + offset)


def _density_traits(model: "DensityGame | BirthRateGame") -> Traits:
    return Traits(
        game=lambda: MatrixGame(model.states, model.payoff),
        per_capita=True,
        # At rest, (Ax)_i = T² for each type that is present. So x is a multiple of the solution
        # of Ay = 1 on that face, and one positive multiple has the right total.
        one_root_per_face=True,
        vital_rates=bound(type(model)._vital_rates, model),
        vital_rates_valid=lambda: [],  # The parameters' ranges are enough.
    )


@final
class DensityGame(Model):
    """Payoff sets carrying capacity: x_i' = r_i x_i (1 - T / K_i), K_i = (Ax)_i / T, T = Σx.

    Aliases: `r1`, `r2`, ... for the growth rates, and with two strategies `a b c d` for the
    payoffs. From Novak, Chatterjee and Nowak (2013).

    Args:
        payoff: A, all positive. `payoff[i, j]` is what strategy `i` earns against `j`.
        growth: r, all positive.
        states: The strategies' names.

    Examples:
        Alone, the first strategy has the capacity 4:

        >>> game = jg.DensityGame([[4, 1], [2, 3]], growth=[1, 5])
        >>> print(game.vector_field(0, [2, 0]))
        [1. 0.]
    """

    payoff: Float[Array, "type type"]
    growth: Float[Array, " type"]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("growth", "r", "growth rate"),
    )

    def __init__(
        self, payoff: Matrix, growth: Vector | Scalar, *, states: Sequence[str] | None = None
    ):
        self.payoff = square("payoff", payoff)
        self.growth = per_type("growth", growth, len(self.payoff))
        self.states = state_names(states, len(self.payoff))

    def __traits__(self) -> Traits:
        return _density_traits(self)

    @property
    def aliases(self) -> dict[str, str]:
        n = len(self.states)
        return payoff_aliases(n) | numbered_aliases("r", "growth", n)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"payoff": POSITIVE, "growth": POSITIVE}

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.growth - self.growth * crowding(self.payoff, x)

    def _vital_rates(self, t: Scalar, x: Array) -> tuple[Array, Array]:
        return self.growth, self.growth * crowding(self.payoff, x)


@final
class BirthRateGame(Model):
    """The density game with crowded births: x_i' = x_i (β_i / (1 + (β_i - 1) T / K_i) - 1).

    It has the equilibria of `DensityGame`. Aliases: `beta1`, `beta2`, ..., and with two
    strategies `a b c d`. From the appendix of Novak, Chatterjee and Nowak (2013).

    Args:
        payoff: A, all positive.
        birth: β, each above 1.
        states: The strategies' names.

    Examples:
        Alone and at half its capacity, the first strategy grows at 3 / (1 + 2 / 2) - 1:

        >>> game = jg.BirthRateGame([[4, 1], [2, 3]], birth=[3, 2])
        >>> print(game.per_capita(0, np.array([2.0, 0]))[0])
        0.5
    """

    payoff: Float[Array, "type type"]
    birth: Float[Array, " type"]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("birth", r"\beta", "birth rate"),
    )

    def __init__(
        self, payoff: Matrix, birth: Vector | Scalar, *, states: Sequence[str] | None = None
    ):
        self.payoff = square("payoff", payoff)
        self.birth = per_type("birth", birth, len(self.payoff))
        self.states = state_names(states, len(self.payoff))

    def __traits__(self) -> Traits:
        return _density_traits(self)

    @property
    def aliases(self) -> dict[str, str]:
        n = len(self.states)
        return payoff_aliases(n) | numbered_aliases("beta", "birth", n)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"payoff": POSITIVE, "birth": Range(1, open_low=True)}

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.birth / (1 + (self.birth - 1) * crowding(self.payoff, x)) - 1

    def _vital_rates(self, t: Scalar, x: Array) -> tuple[Array, Array]:
        return self.birth / (1 + (self.birth - 1) * crowding(self.payoff, x)), jnp.ones_like(x)
