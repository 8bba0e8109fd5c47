"""The generalised Lotka-Volterra equations."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxgame.common._types import Matrix, Scalar, Vector
from jaxgame.models._constructor_arguments import numbered_aliases, per_type, square, state_names
from jaxgame.models._declarations import Notation, Traits
from jaxgame.models._model import Model


@final
class LotkaVolterra(Model):
    """x_i' = x_i (growth_i - (interaction @ x)_i). Aliases: `r1`, `r2`, ... for `growth`.

    Args:
        growth: Each species' growth rate when all are rare, of either sign.
        interaction: `interaction[i, j]` is the harm that one `j` does to `i`; help is negative.
        states: The species' names.

    Examples:
        >>> rivals = jg.LotkaVolterra(growth=[1, 2], interaction=[[1, 0.5], [0.5, 1]])
        >>> print(rivals.vector_field(0, [1, 1]))
        [-0.5  0.5]
    """

    growth: Float[Array, " type"]
    interaction: Float[Array, "type type"]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("growth", "r", "growth rate"),
        Notation("interaction", "A", "interaction"),
    )

    def __init__(
        self, growth: Vector | Scalar, interaction: Matrix, *, states: Sequence[str] | None = None
    ):
        self.interaction = square("interaction", interaction)
        self.growth = per_type("growth", growth, len(self.interaction))
        self.states = state_names(states, len(self.interaction))

    def __traits__(self) -> Traits:
        # The growth rates are linear in the state, so a face has one isolated root at most.
        return super().__traits__().but(one_root_per_face=True)

    @property
    def aliases(self) -> dict[str, str]:
        return numbered_aliases("r", "growth", len(self.states))

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.growth - self.interaction @ x
