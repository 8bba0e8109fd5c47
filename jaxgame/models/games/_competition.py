"""Games under demographic fluctuations (Huang, Hauert and Traulsen, PNAS 112, 2015)."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import scalar
from jaxgame.common._types import Matrix, Scalar, State, Vector
from jaxgame.models._constructor_arguments import payoff_aliases, per_type, square, state_names
from jaxgame.models._declarations import Constraint, Notation, Traits, bound
from jaxgame.models._jump import JumpModel, births_and_deaths
from jaxgame.models._ranges import FINITE, NONNEGATIVE, POSITIVE, Range
from jaxgame.models.games._payoffs import MatrixGame

# Past this, exp(-x) leaves the range of float64.
_LARGEST_EXPONENT = 700


def _in_counts(traits: Traits, model: "CompetitionGame | PayoffBirthGame") -> Traits:
    # The growth rates are linear in the counts, so a face has one isolated root at most.
    return traits.but(one_root_per_face=True, game=lambda: MatrixGame(model.states, model.payoff))


@final
class CompetitionGame(JumpModel):
    """Individuals whose payoff lowers their death by competition.

    Type i gives birth at the rate `birth[i] * x[i]` and dies at `x[i] * (death[i] + (G @ x)[i])`.
    The vector field is the limit of a large population, Lotka-Volterra in counts. Aliases: `M`
    for the scale, and with two types `a b c d`. From Huang, Hauert and Traulsen (2015).

    Args:
        payoff: A. `payoff[i, j]` is what type `i` earns against `j`.
        birth: The birth rate of each type, or one for all.
        death: The death rate without competition, likewise.
        scale: M, which sets the size of the population.
        link: `"inverse"` for G = 1 / (A M), which needs positive payoffs, or `"exponential"` for
            G = exp(-A M).
        pairs: How a type's contests with itself are counted: `"square"` for x², as in the paper,
            or `"distinct"` for x (x - 1).
        states: The types' names.

    Examples:
        The births of each type, and then the deaths:

        >>> game = jg.CompetitionGame([[1, 2], [2, 1]], birth=3, death=0, scale=10)
        >>> print(np.round(game.rates(0, [10, 20]), 6))
        [30. 60. 20. 50.]
    """

    payoff: Float[Array, "type type"]
    birth: Float[Array, " type"]
    death: Float[Array, " type"]
    scale: Float[Array, ""]
    link: str = eqx.field(static=True)
    pairs: str = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("birth", r"\lambda", "birth rate"),
        Notation("death", r"\delta", "death rate"),
        Notation("scale", "M", "population scale"),
    )

    def __init__(
        self,
        payoff: Matrix,
        birth: Vector | Scalar,
        death: Vector | Scalar,
        scale: Scalar,
        *,
        link: str = "inverse",
        pairs: str = "square",
        states: Sequence[str] | None = None,
    ):
        self.payoff = square("payoff", payoff)
        self.birth = per_type("birth", birth, len(self.payoff))
        self.death = per_type("death", death, len(self.payoff))
        self.scale = scalar("scale", scale)
        self.link = one_of("link", link, ("inverse", "exponential"))
        self.pairs = one_of("pairs", pairs, ("square", "distinct"))
        self.states = state_names(states, len(self.payoff))

    def __traits__(self) -> Traits:
        traits = _in_counts(super().__traits__(), self)
        return (
            traits
            if self.link == "inverse"
            else traits.constrained(bound(type(self)._constraints, self))
        )

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        exponents = abs(self.payoff * self.scale[..., None, None])

        def message() -> str:
            return (
                f"With the exponential link, `payoff` times `scale` must lie within "
                f"±{_LARGEST_EXPONENT}, or exp(-payoff * scale) underflows and competition "
                f"vanishes. It reaches {float(exponents.max()):g}; lower `scale` or the payoffs."
            )

        return [Constraint((exponents <= _LARGEST_EXPONENT).all((-2, -1)), message)]

    @property
    def aliases(self) -> dict[str, str]:
        return payoff_aliases(len(self.states)) | {"M": "scale"}

    @property
    def ranges(self) -> dict[str, Range]:
        payoff = POSITIVE if self.link == "inverse" else FINITE
        return {"payoff": payoff, "birth": NONNEGATIVE, "death": NONNEGATIVE, "scale": POSITIVE}

    @property
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        return births_and_deaths(len(self.states))

    def _competition(self) -> Array:
        scaled = self.payoff * self.scale
        return 1 / scaled if self.link == "inverse" else jnp.exp(-scaled)

    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        x = jnp.asarray(x) * 1.0
        if self.pairs == "square":
            crowding = self._competition() @ x
        else:
            rivals = jnp.where(np.eye(len(x), dtype=bool), jnp.maximum(x - 1, 0), x)
            crowding = jnp.sum(self._competition() * rivals, axis=1)
        return jnp.concatenate([self.birth * x, x * (self.death + crowding)])

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.birth - self.death - self._competition() @ x


@final
class PayoffBirthGame(JumpModel):
    """Individuals whose payoff drives birth, so that a population dwindles or explodes.

    With densities y = x / scale, type i gives birth at the rate `x[i] * (A @ y)[i]` and dies at
    `x[i] * (death[i] + competition * sum(y))`. Aliases: `M` for the scale, and with two types
    `a b c d`. From Huang, Hauert and Traulsen (2015).

    Args:
        payoff: A, with no negative entry.
        death: The death rate without competition of each type, or one for all.
        competition: The death rate that each unit of density adds.
        scale: How many individuals make a density of 1.
        states: The types' names.

    Examples:
        The births of each type, and then the deaths:

        >>> game = jg.PayoffBirthGame([[1, 2], [2, 1]], death=1, competition=0.5)
        >>> print(game.rates(0, [1, 3]))
        [ 7. 15.  3.  9.]
    """

    payoff: Float[Array, "type type"]
    death: Float[Array, " type"]
    competition: Float[Array, ""]
    scale: Float[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("death", r"\delta", "death rate"),
        Notation("competition", "", "competition"),
        Notation("scale", "M", "population scale"),
    )

    def __init__(
        self,
        payoff: Matrix,
        death: Vector | Scalar,
        competition: Scalar,
        scale: Scalar = 1.0,
        *,
        states: Sequence[str] | None = None,
    ):
        self.payoff = square("payoff", payoff)
        self.death = per_type("death", death, len(self.payoff))
        self.competition = scalar("competition", competition)
        self.scale = scalar("scale", scale)
        self.states = state_names(states, len(self.payoff))

    def __traits__(self) -> Traits:
        return _in_counts(super().__traits__(), self)

    @property
    def aliases(self) -> dict[str, str]:
        return payoff_aliases(len(self.states)) | {"M": "scale"}

    @property
    def ranges(self) -> dict[str, Range]:
        return dict.fromkeys(("payoff", "death", "competition"), NONNEGATIVE) | {"scale": POSITIVE}

    @property
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        return births_and_deaths(len(self.states))

    def _vital_rates(self, x: Array) -> tuple[Array, Array]:
        deaths = self.death + self.competition / self.scale * jnp.sum(x)
        return self.payoff / self.scale @ x, deaths

    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        x = jnp.asarray(x) * 1.0
        return jnp.concatenate([x * rate for rate in self._vital_rates(x)])

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        births, deaths = self._vital_rates(x)
        return births - deaths
