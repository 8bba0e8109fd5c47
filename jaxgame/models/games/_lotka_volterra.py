"""The generalised Lotka-Volterra equations."""

from collections.abc import Sequence
from typing import Any, ClassVar, final

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from jaxgame.models._constructor_arguments import numbered_aliases, per_type, square, state_names
from jaxgame.models._model import Model


@final
class LotkaVolterra(Model):
    """x_i' = x_i (growth_i - (interaction @ x)_i). Aliases: `r1`, `r2`, ... for `growth`.

    Args:
        growth: Each species' growth rate when all are rare, of either sign.
        interaction: `interaction[i, j]` is the harm that one `j` does to `i`; help is negative.
        states: The species' names.
    """

    growth: Array
    interaction: Array
    states: tuple[str, ...] = eqx.field(static=True)
    _one_root_a_face: ClassVar[bool] = True

    def __init__(self, growth: Any, interaction: Any, *, states: Sequence[str] | None = None):
        self.interaction = square("interaction", interaction)
        self.growth = per_type("growth", growth, len(self.interaction))
        self.states = state_names(states, len(self.interaction))

    @property
    def aliases(self) -> dict[str, str]:
        return numbered_aliases("r", "growth", len(self.states))

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        return self.growth - self.interaction @ x
