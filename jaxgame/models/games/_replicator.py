"""The replicator equation, its adjusted form, and mutation."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import flag
from jaxgame.common._arrays import floats, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Numbers, Scalar, State
from jaxgame.models._declarations import Constraint, Notation, Traits
from jaxgame.models._game import SymmetricGame
from jaxgame.models._ranges import NONNEGATIVE, PROBABILITY, Range
from jaxgame.models._space import SUM_TOLERANCE
from jaxgame.models.games._payoffs import GameLike, as_symmetric_game
from jaxgame.models.games._played import Played, replaceable


@final
class Replicator(Played):
    """Frequencies on a simplex: x_i' = x_i (f_i - f̄), with f = Ax and f̄ = x·f / Σx.

    Aliases: `mu` for `mutation_rate`, and with two strategies `a b c d`.

    Args:
        payoff: The game. In a matrix A, `payoff[i, j]` is what strategy `i` earns against `j`.
            A `jax.numpy` function of `(x, p)`, or of `x` alone, gives f itself, and needs `states`.
            Of a `GroupGame` or another model of a game, the payoffs and the names are taken, and
            the dynamics are not.
        adjusted: Divide by f̄, as in the limit of a Moran process. To keep f̄ positive, the
            diagonal of A must be positive and no entry of A + Aᵀ negative. In a game that is
            no matrix, every payoff must be positive.
        mutation: Mutation at birth: x_i' = Σ_j x_j f_j Q_ji - x_i f̄, with no negative payoff.
            Give Q, whose row `j` holds the chances of each type among the offspring of `j`, or
            one number: the chance that an offspring is of another type, all equally likely.
        mutation_rate: Mutation at a fixed rate μ, which adds μ (1 - n x_i) for n types.
        states: The strategies' names.
        params: The parameters of a payoff function, which it gets as `p`.

    Examples:
        In a prisoner's dilemma, cooperators decline:

        >>> dilemma = jg.Replicator([[3, 0], [5, 1]], states=["cooperate", "defect"])
        >>> print(dilemma.vector_field(0, [0.5, 0.5]))
        [-0.375  0.375]
    """

    _game: SymmetricGame
    mutation: Float[Array, "..."] | None
    mutation_rate: Float[Array, ""] | None
    adjusted: bool = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("group_size", "", "group size"),
        Notation("mutation", "Q", "mutation probability"),
        Notation("mutation_rate", r"\mu", "mutation rate"),
    )

    @replaceable
    def __init__(
        self,
        payoff: GameLike,
        *,
        adjusted: bool = False,
        mutation: Matrix | Scalar | None = None,
        mutation_rate: Scalar | None = None,
        states: Sequence[str] | None = None,
        params: Mapping[str, Numbers] | None = None,
    ):
        self._game = as_symmetric_game(payoff, "payoff", states, params)
        self.adjusted = flag("adjusted", adjusted)
        self.mutation = None if mutation is None else floats("mutation", mutation)
        self.mutation_rate = (
            None if mutation_rate is None else scalar("mutation_rate", mutation_rate)
        )
        self._reserve(
            [name for name in ("mutation", "mutation_rate") if vars(self)[name] is not None]
        )
        square = (len(self.states),) * 2
        if self.mutation is not None and self.mutation.shape not in ((), square):
            raise InputError(
                f"`mutation` has shape {self.mutation.shape}; give one number, or a matrix of "
                f"shape {square}."
            )

    def __traits__(self) -> Traits:
        # Without mutation, the strategies present at rest earn the same: a linear condition.
        plain = self._has_per_capita
        linear = self._game.matrix is not None
        traits = super().__traits__().but(per_capita=plain, one_root_per_face=plain and linear)
        return self._preferring_rates(traits)

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        conditions = self._game.constraints()
        payoff, mutation = self._game.matrix, self.mutation
        if payoff is None and (self.adjusted or mutation is not None):
            with jax.ensure_compile_time_eval():
                lowest: Any = self._game.lowest_payoff(leading_axes)
                fertile = lowest > 0 if self.adjusted else lowest >= 0
            message = (
                "With `adjusted` or `mutation`, payoffs are rates of birth, so must be positive. "
                "Add a background fitness to every payoff."
            )
            conditions.append(Constraint(fertile, message))
        if payoff is not None and self.adjusted:
            both = payoff + payoff.swapaxes(-1, -2)
            positive = (both >= 0).all((-1, -2)) & (both.diagonal(0, -1, -2) > 0).all(-1)
            message = (
                "The adjusted replicator divides by the mean payoff, which must stay positive: "
                "give `payoff` a positive diagonal and payoff[i,j] + payoff[j,i] >= 0, "
                "for example by adding a background fitness to every entry."
            )
            conditions.append(Constraint(positive, message))
        if mutation is not None and mutation.ndim == leading_axes + 2:
            off: Any = abs(mutation.sum(-1) - 1)
            whole = (off <= SUM_TOLERANCE).all(-1)
            conditions.append(
                Constraint(whole, "Each row of `mutation` holds chances, so must sum to 1.")
            )
        return conditions

    @property
    def aliases(self) -> dict[str, str]:
        return self._aliases({} if self.mutation_rate is None else {"mu": "mutation_rate"})

    @property
    def ranges(self) -> dict[str, Range]:
        births = {} if self.mutation is None else {"mutation": PROBABILITY}
        if births and self._game.matrix is not None:
            births["payoff"] = NONNEGATIVE
        return births | ({} if self.mutation_rate is None else {"mutation_rate": NONNEGATIVE})

    @property
    def _has_per_capita(self) -> bool:
        return self.mutation is None and self.mutation_rate is None

    def _selection(self, x: Array) -> tuple[Array, Array]:
        """Each type's birth rate, and that less the mean."""
        fitness = self._game.mean_payoffs(x)
        total = jnp.sum(x)
        mean = x @ fitness / jnp.where(total == 0, 1, total)
        if not self.adjusted:
            return fitness, fitness - mean
        pace = 1 / jnp.where(total == 0, 1, mean)
        return fitness * pace, (fitness - mean) * pace

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        if not self._has_per_capita:
            return super().per_capita(t, x)
        return self._selection(x)[1]

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x = jnp.asarray(x) * 1.0
        n = len(self.states)
        birth, relative = self._selection(x)
        change = x * relative
        if self.mutation is not None:
            # As flows between types, which conserve the sum however the rows were rounded.
            chances = self.mutation if self.mutation.ndim else self.mutation / max(n - 1, 1)
            flows = (x * birth)[:, None] * chances * (1 - np.eye(n, dtype=x.dtype))
            change += flows.sum(0) - flows.sum(1)
        if self.mutation_rate is not None:
            change += self.mutation_rate * (jnp.sum(x) - n * x)
        return change
