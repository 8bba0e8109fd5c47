"""Games in a population of fixed size."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._declarations import Constraint, Notation, Replacement, Traits, bound
from jaxgame.models._game import SymmetricGame
from jaxgame.models._jump import LARGEST_COUNT, JumpModel
from jaxgame.models._ranges import NONNEGATIVE, PROBABILITY, Range
from jaxgame.models._space import SUM_TOLERANCE
from jaxgame.models.games._payoffs import GameLike, as_symmetric_game
from jaxgame.models.games._played import Played, replaceable

# exp(600) is 4e260, which leaves room below float64's 2e308 to multiply by it.
_LARGEST_EXPONENT = 600


@final
class Moran(Played, JumpModel):
    """A game among a fixed number of individuals, who replace or imitate one another.

    Each meets all the others, but not itself. Each is replaced, or reconsiders, at rate 1, so
    time is in generations of `size` updates. A start is given as counts that sum to `size`, or as
    shares. The vector field is the limit of a large population, in shares: the adjusted
    replicator equation under the Moran rule. Aliases: `N`, `beta`, `mu`, and with two strategies
    `a b c d`. After Traulsen, Nowak and Pacheco (2006).

    Args:
        payoff: The game, in any form that `Replicator` takes. The groups of a `GroupGame` are
            drawn without replacement, and a function gets the shares among a player's N - 1 others.
        size: N, a whole number, at least 2 and at least the size of a group.
        selection: β, the intensity of selection, at least 0.
        mutation: The chance that an update gives one of the other strategies, at random: other
            than the parent's under the Moran rule, and than one's own under the Fermi rule.
        rule: `"moran"`: a parent chosen by fitness replaces anyone at random. `"fermi"`: one
            copies another with the chance 1 / (1 + exp(-β (their payoff - own payoff))).
        fitness: Under the Moran rule, `"exponential"` for exp(β payoff), or `"linear"` for
            1 - β + β payoff.
        states: The strategies' names.
        params: The parameters of a payoff function.

    Examples:
        Without selection, each strategy gains a player at the rate i (N - i) / N:

        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0)
        >>> print(np.round(neutral.rates(0, [4, 6]), 6))
        [2.4 2.4]
    """

    _game: SymmetricGame
    size: Float[Array, ""]
    selection: Float[Array, ""]
    mutation: Float[Array, ""]
    rule: str = eqx.field(static=True)
    fitness: str = eqx.field(static=True)

    __notation__ = (
        Notation("payoff", "A", "payoff"),
        Notation("group_size", "", "group size"),
        Notation("size", "N", "population size"),
        Notation("selection", r"\beta", "intensity of selection"),
        Notation("mutation", r"\mu", "mutation probability"),
    )

    @replaceable
    def __init__(
        self,
        payoff: GameLike,
        size: Scalar,
        selection: Scalar,
        *,
        mutation: Scalar = 0.0,
        rule: str = "moran",
        fitness: str = "exponential",
        states: Sequence[str] | None = None,
        params: Mapping[str, Numbers] | None = None,
    ):
        self._game = as_symmetric_game(payoff, "payoff", states, params)
        self._reserve(("size", "selection", "mutation"))
        self.size = scalar("size", size)
        self.selection = scalar("selection", selection)
        self.mutation = scalar("mutation", mutation)
        self.rule = one_of("rule", rule, ("moran", "fermi"))
        self.fitness = one_of("fitness", fitness, ("exponential", "linear"))
        if len(self.states) < 2:
            raise InputError("`payoff` has one strategy; a Moran process needs at least two.")
        if rule == "fermi" and fitness == "linear":
            raise InputError("The Fermi rule compares payoffs, so it takes no `fitness`.")

    def __traits__(self) -> Traits:
        replacement = Replacement(
            size=self.size,
            mutation=self.mutation,
            pair_log_fitness=bound(type(self)._pair_log_fitness, self),
            pair_log_rates=bound(type(self)._pair_log_rates, self),
            can_stall=self.fitness == "linear",
        )
        traits = self._preferring_rates(super().__traits__(), self.selection)
        return traits.but(replacement=replacement, as_state=bound(type(self)._as_state, self))

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        whole = Constraint(
            self.size == self.size.round(),
            lambda: f"`size` is {float(self.size)}, but must be a whole number.",
        )
        enough = Constraint(
            self.size >= self._game.players,
            lambda: f"`size` is {float(self.size):g}, too few to fill a group. Raise it.",
        )
        constraints = [*self._game.constraints(), whole, enough]
        if self.fitness != "linear":
            return constraints
        with jax.ensure_compile_time_eval():
            lowest = 1 - self.selection + self.selection * self._game.lowest_payoff(leading_axes)
            viable = lowest >= 0
        message = (
            "The linear fitness 1 - selection + selection * payoff is negative for the lowest "
            "payoff. Lower `selection`, or use the exponential fitness."
        )
        return [*constraints, Constraint(viable, message)]

    @property
    def aliases(self) -> dict[str, str]:
        return self._aliases({"N": "size", "beta": "selection", "mu": "mutation"})

    @property
    def ranges(self) -> dict[str, Range]:
        return {"size": Range(2, LARGEST_COUNT), "selection": NONNEGATIVE, "mutation": PROBABILITY}

    @property
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        one = np.eye(len(self.states), dtype=int)
        gains, loses = self._pairs()
        return one[gains] - one[loses]

    def _pairs(self) -> tuple[np.ndarray, ...]:
        """For each reaction, the strategy that gains a player and the one that loses one."""
        return np.nonzero(~np.eye(len(self.states), dtype=bool))

    def _switching(self, met: Array, payoffs: Array) -> Array:
        """The rate at which one player of the column's strategy gives way to the row's."""
        n, mu = len(self.states), self.mutation
        if self.rule == "fermi":
            gain = self.selection * (payoffs[:, None] - payoffs)
            # The logistic function, written so that the exponential never overflows.
            small = jnp.exp(jnp.where(gain > 0, -gain, gain))
            copies = jnp.where(gain > 0, 1, small) / (1 + small)
            return (1 - mu) * met[:, None] * copies + mu / (n - 1)
        if self.fitness == "linear":
            weights = met * jnp.maximum(1 - self.selection + self.selection * payoffs, 0)
            weights = jnp.where(jnp.sum(weights) > 0, weights, met)
        else:
            # An absent strategy's fitness is limited, not dropped: derivatives need it.
            best = jnp.max(jnp.where(met > 0, payoffs, jnp.min(payoffs)))
            weights = met * jnp.exp(
                jnp.minimum(self.selection * (payoffs - best), _LARGEST_EXPONENT)
            )
        parents = weights / jnp.sum(weights)
        others = jnp.sum(jnp.where(np.eye(n, dtype=bool), 0, parents), axis=1)
        return jnp.broadcast_to(((1 - mu) * parents + mu / (n - 1) * others)[:, None], (n, n))

    def _meetings(self, x: Array) -> tuple[Array, Array]:
        """The chance that a player of another strategy meets each, and each one's mean payoff."""
        each = 1 / (self.size - 1)
        return x * each, self._game.payoffs_among(x, each)

    def _flows(self, x: State) -> Float[Array, "type type"]:
        """The rate at which the row's strategy gains a player from the column's."""
        x = jnp.asarray(x) * 1.0
        return self._switching(*self._meetings(x)) * x

    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        return self._flows(x)[self._pairs()]

    def diffusion(
        self, t: Scalar, x: State
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
        # Without `changes`, whose size is the cube of the number of strategies.
        own = np.eye(len(self.states), dtype=bool)
        flows = jnp.where(own, 0, self._flows(x))
        trades = flows + flows.T
        return jnp.sum(flows - flows.T, axis=1), jnp.where(own, trades.sum(1), -trades)

    def _log_fitness(self, payoffs: Array) -> Array:
        scaled = self.selection * payoffs
        if self.fitness == "linear":
            return jnp.log(jnp.maximum(1 - self.selection + scaled, 0))
        return scaled

    def _pair_log_fitness(self, i: ArrayLike, j: ArrayLike, k: Array) -> tuple[Array, Array]:
        first, second = self._game.pair_payoffs(i, j, k, self.size)
        return self._log_fitness(first), self._log_fitness(second)

    def _pair_log_rates(self, i: ArrayLike, j: ArrayLike, k: Array) -> tuple[Array, Array]:
        first, second = self._pair_log_fitness(i, j, k)
        these, those = jnp.log(k), jnp.log(self.size - k)
        if self.rule == "fermi":
            total = jnp.logaddexp(first, second) + jnp.log(self.size - 1)
        else:
            total = jnp.logaddexp(these + first, those + second)
        return these + those + (first - total), these + those + (second - total)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x = jnp.asarray(x) * 1.0
        shares = x / jnp.sum(x)
        if self._game.matrix is None:
            return jnp.sum(x) * self._net_change(shares, self._game.mean_payoffs(shares))
        switching = self._switching(shares, self._game.mean_payoffs(shares))
        flows = jnp.where(np.eye(len(x), dtype=bool), 0, switching * x)
        return jnp.sum(flows - flows.T, axis=1)

    def _net_change(self, shares: Array, payoffs: Array) -> Array:
        """The same field, with the flows between each two strategies set off beforehand.

        A user's game needs this form. The guards of `_switching` would pass for switches in it,
        and where its payoffs tie at a corner, the flows would round to false rest points.
        """
        n, mu, scaled = len(shares), self.mutation, self.selection * payoffs
        if self.rule == "fermi":
            growth = jnp.tanh((scaled[:, None] - scaled) / 2) @ shares
            return (1 - mu) * shares * growth + mu / (n - 1) * (1 - n * shares)
        tiny = jnp.finfo(shares.dtype).tiny
        if self.fitness == "linear":
            fitness = 1 - self.selection + scaled + tiny
        else:  # Relative to the strategy that has the most offspring in all.
            most = jnp.max(scaled + jnp.log(jnp.maximum(shares, tiny)))
            fitness = jnp.exp(scaled - jax.lax.stop_gradient(most))
        mean = shares @ fitness
        selected = (shares[:, None] * (fitness[:, None] - fitness)) @ shares / mean
        return selected + mu / (n - 1) * (1 - n * shares * fitness / mean)

    def _unit(self) -> Any:
        return self.size

    def _as_state(self, x: Any) -> Any:
        """Counts that sum to the size as shares, and anything else as it is."""
        xp = jnp if is_traced((x, self.size)) else np
        x, size = xp.asarray(x), xp.asarray(self.size)[..., None]
        counted = abs(x.sum(-1, keepdims=True) - size) <= 1e-9 * size
        return x / xp.where(counted, size, 1)

    def _as_counts(self, x: np.ndarray) -> np.ndarray:
        shares = abs(x.sum(-1, keepdims=True) - 1) <= SUM_TOLERANCE
        return np.where(shares, x * np.asarray(self.size)[..., None], x)

    def _holds(self, counts: np.ndarray) -> Any:
        size = np.asarray(self.size)
        return abs(counts.sum(-1) - size) <= 1e-12 * size

    def _room(self) -> str:
        return f"sum to the size, {float(self.size):.0f}"
