"""Games between two populations."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Scalar
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._declarations import Notation, Traits
from jaxgame.models._model import Model
from jaxgame.models._space import Space
from jaxgame.models.games._payoffs import TwoPopulations
from jaxgame.models.games._selection import advantage


@final
class BimatrixGame(Model):
    """Two populations that play each other: x_i' = x_i ((Ay)_i - x·Ay), y_j' = y_j ((xB)_j - x·By).

    The states are the row population's frequencies x and then the column population's y.

    Args:
        row: A. `row[i, j]` is what the row player earns with `i` against the column player's `j`.
        column: B, of the same shape. `column[i, j]` is what the column player earns in that same
            meeting, so a zero-sum game has `column = -row`.
        states: The names of the row strategies and then of the column strategies.

    Examples:
        Matching pennies, against a column population that always plays its first strategy:

        >>> pennies = np.array([[1, -1], [-1, 1]])
        >>> game = jg.BimatrixGame(pennies, -pennies)
        >>> print(game.vector_field(0, [0.5, 0.5, 1, 0])[:2])
        [ 0.5 -0.5]
    """

    row: Float[Array, "row column"]
    column: Float[Array, "row column"]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("row", "A", "row player's payoff"),
        Notation("column", "B", "column player's payoff"),
    )

    def __init__(self, row: Matrix, column: Matrix, *, states: Sequence[str] | None = None):
        self.row, self.column = floats("row", row), floats("column", column)
        if self.row.ndim != 2 or not self.row.size or self.row.shape != self.column.shape:
            raise InputError(
                f"`row` has shape {self.row.shape} and `column` {self.column.shape}. Give two "
                "matrices of one shape, each with a row for every strategy of the row player."
            )
        m, n = self.row.shape
        default = (*state_names(None, m), *(f"y{j + 1}" for j in range(n)))
        self.states = default if states is None else state_names(states, m + n)

    def __traits__(self) -> Traits:
        traits = super().__traits__()
        return traits.but(game=lambda: TwoPopulations(self.states, self.row, self.column))

    @property
    def space(self) -> Space:
        m, n = self.row.shape[-2:]
        return Space.simplex(m) * Space.simplex(n)

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        x, y = x[: len(self.row)], x[len(self.row) :]
        return jnp.concatenate([advantage(x, self.row @ y), advantage(y, x @ self.column)])
