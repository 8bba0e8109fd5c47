"""Density games (Novak, Chatterjee and Nowak, J. Theor. Biol. 334, 2013)."""

from collections.abc import Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgame.models._constructor_arguments import (
    numbered_aliases,
    payoff_aliases,
    per_type,
    square,
    state_names,
)
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range


def crowding(payoff: Array, x: Array) -> Array:
    """T / K_i = T² / (Ax)_i, and its limit 0 at an empty population."""
    # The offset is far below any payoff times any density that matters, and large enough that
    # its powers, which derivatives divide by, do not underflow.
    offset = 1e-60 if x.dtype == jnp.float64 else 1e-18
    return jnp.sum(x) ** 2 / (payoff @ x + offset)


@final
class DensityGame(Model):
    """Payoff sets carrying capacity: x_i' = r_i x_i (1 - T / K_i), K_i = (Ax)_i / T, T = Σx.

    Aliases: `r1`, `r2`, ... for the growth rates, and with two strategies `a b c d` for the
    payoffs. From Novak, Chatterjee and Nowak (2013).

    Args:
        payoff: A, all positive. `payoff[i, j]` is what strategy `i` earns against `j`.
        growth: r, all positive.
        states: The strategies' names.
    """

    payoff: Array
    growth: Array
    states: tuple[str, ...] = eqx.field(static=True)
    _one_root_a_face: ClassVar[bool] = True

    def __init__(self, payoff: Any, growth: Any, *, states: Sequence[str] | None = None):
        self.payoff = square("payoff", payoff)
        self.growth = per_type("growth", growth, len(self.payoff))
        self.states = state_names(states, len(self.payoff))

    @property
    def aliases(self) -> dict[str, str]:
        n = len(self.states)
        return payoff_aliases(n) | numbered_aliases("r", "growth", n)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"payoff": POSITIVE, "growth": POSITIVE}

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        return self.growth - self.growth * crowding(self.payoff, x)


@final
class BirthRateGame(Model):
    """The density game with crowded births: x_i' = x_i (β_i / (1 + (β_i - 1) T / K_i) - 1).

    It has the equilibria of `DensityGame`. Aliases: `beta1`, `beta2`, ..., and with two
    strategies `a b c d`. From the appendix of Novak, Chatterjee and Nowak (2013).

    Args:
        payoff: A, all positive.
        birth: β, each above 1.
        states: The strategies' names.
    """

    payoff: Array
    birth: Array
    states: tuple[str, ...] = eqx.field(static=True)
    _one_root_a_face: ClassVar[bool] = True

    def __init__(self, payoff: Any, birth: Any, *, states: Sequence[str] | None = None):
        self.payoff = square("payoff", payoff)
        self.birth = per_type("birth", birth, len(self.payoff))
        self.states = state_names(states, len(self.payoff))

    @property
    def aliases(self) -> dict[str, str]:
        n = len(self.states)
        return payoff_aliases(n) | numbered_aliases("beta", "birth", n)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"payoff": POSITIVE, "birth": Range(1, open_low=True)}

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        return self.birth / (1 + (self.birth - 1) * crowding(self.payoff, x)) - 1
