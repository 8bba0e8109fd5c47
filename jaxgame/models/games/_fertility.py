"""Games of fertility and mortality (Argasinski and Broom, J. Math. Biol. 67, 2013)."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import flag
from jaxgame.common._arrays import floats, scalar
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Matrix, Numbers, Scalar, Vector
from jaxgame.models._constructor_arguments import numbered_aliases, per_type, square, state_names
from jaxgame.models._declarations import Notation
from jaxgame.models._model import Model
from jaxgame.models._parameters import parameters
from jaxgame.models._ranges import NONNEGATIVE, POSITIVE, PROBABILITY, Range
from jaxgame.models._space import Space

_FRAMEWORKS = ("I", "II", "III", "IV")
_ALIASES = {"W": "benefit", "d": "danger", "b": "breeding_survival"}
_ALIASES |= {"W_b": "background", "K": "capacity"}
_RANGES = {
    "fertility": NONNEGATIVE,
    "benefit": NONNEGATIVE,
    "survival": PROBABILITY,
    "danger": PROBABILITY,
    "breeding_survival": PROBABILITY,
    "background": NONNEGATIVE,
    "capacity": POSITIVE,
}


def _aliases_and_ranges(model: Model) -> tuple[dict[str, str], dict[str, Range]]:
    """The aliases and ranges of the parameters that this model has."""
    names = parameters(model)
    aliases = {alias: name for alias, name in _ALIASES.items() if name in names}
    return aliases, {name: _RANGES[name] for name in names}


def _room_at_rest(q: Array, newborns: Array, adults: Array) -> Array:
    """The value of 1 - n/K at which births balance deaths."""
    return (jnp.sum(q) - q @ adults) / (q @ newborns)


def _no_capacity() -> InputError:
    return InputError("Without a `capacity` the size never comes to rest.")


@final
class FertilityGame(Model):
    """A game that pays in offspring and in survival, for frequencies q and population size n.

    q_i' = q_i (g_i - ḡ) and n' = n ḡ. With s = Sq and V = (S ∘ F) q, the rate g is:

    | framework | g | meaning |
    |---|---|---|
    | I | Fq + s - 1 | breeding and death are independent |
    | II | V + s - 1 | only survivors breed |
    | III | V + bs - 1 | and some die after breeding |
    | IV | (1 - n/K)(V + W_b s) + bs - 1 | and crowding kills newborns |

    Aliases: `b` (or `b1`, `b2`, ...), `W_b` and `K`. From Argasinski and Broom (2013).

    Args:
        fertility: F, the offspring of strategy `i` from a contest with `j`; at least 0.
        survival: S, the chance that `i` lives through that contest.
        framework: "I", "II", "III" or "IV". The default is the first that has a place for
            the arguments given, and "II" with none.
        breeding_survival: b, the chance to live through breeding, for each type or for all.
            Frameworks III and IV; the default is 1.
        background: W_b, fertility from outside the game. Framework IV; the default is 0.
        capacity: K. Framework IV.
        reduced: Keep only the frequencies. In I to III that is exact, and lets a sweep settle
            although n never does. In IV it holds n at `resting_size(q)`, and has a meaning
            only where that is positive.
        states: The strategies' names; the default is `q1`, `q2`, ... The size is called `n`.

    Examples:
        One type, half of whom survive to have 4 offspring, rests where (1 - n/K) 2 + 1/2 = 1:

        >>> game = jg.FertilityGame([[4]], [[0.5]], capacity=1000)
        >>> print(game.framework, game.resting_size([1]))
        IV 750.0
    """

    fertility: Float[Array, "type type"]
    survival: Float[Array, "type type"]
    breeding_survival: Float[Array, " type"] | None
    background: Float[Array, ""] | None
    capacity: Float[Array, ""] | None
    framework: str = eqx.field(static=True)
    reduced: bool = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("fertility", "F", "fertility"),
        Notation("survival", "S", "survival"),
        Notation("breeding_survival", "b", "survival of breeding"),
        Notation("background", "W_b", "background fertility"),
        Notation("capacity", "K", "carrying capacity"),
    )

    def __init__(
        self,
        fertility: Matrix,
        survival: Matrix,
        *,
        framework: str | None = None,
        breeding_survival: Vector | Scalar | None = None,
        background: Scalar | None = None,
        capacity: Scalar | None = None,
        reduced: bool = False,
        states: Sequence[str] | None = None,
    ):
        self.fertility = square("fertility", fertility)
        self.survival = square("survival", survival)
        n = len(self.fertility)
        if len(self.survival) != n:
            raise InputError(
                f"`fertility` is for {n} types and `survival` for {len(self.survival)}; "
                "give them one shape."
            )
        # The first framework that has a place for every argument given, and the one that needs it.
        least, needed_by = "II", ""
        if background is not None or capacity is not None:
            least, needed_by = "IV", "capacity" if background is None else "background"
        elif breeding_survival is not None:
            least, needed_by = "III", "breeding_survival"
        self.framework = least if framework is None else framework
        if self.framework not in _FRAMEWORKS:
            raise unknown("framework", framework, _FRAMEWORKS)
        if least != "II" and _FRAMEWORKS.index(self.framework) < _FRAMEWORKS.index(least):
            raise InputError(
                f"Framework {framework} has no `{needed_by}`. Leave it out, or use {least}."
            )
        crowded = self.framework == "IV"
        if crowded and capacity is None:
            raise InputError("Framework IV needs a `capacity`.")
        after = 1 if breeding_survival is None else breeding_survival
        costly = self.framework in ("III", "IV")
        self.breeding_survival = per_type("breeding_survival", after, n) if costly else None
        outside = 0 if background is None else background
        self.background = scalar("background", outside) if crowded else None
        self.capacity = scalar("capacity", capacity) if crowded else None
        self.reduced = flag("reduced", reduced)
        types = state_names([f"q{i + 1}" for i in range(n)] if states is None else states, n)
        self.states = types if reduced else state_names((*types, "n"))

    @property
    def space(self) -> Space:
        return Space.simplex(self._types) * Space.nonnegative(0 if self.reduced else 1)

    @property
    def aliases(self) -> dict[str, str]:
        each = 0 if self.breeding_survival is None else self._types
        return _aliases_and_ranges(self)[0] | numbered_aliases("b", "breeding_survival", each)

    @property
    def ranges(self) -> dict[str, Range]:
        return _aliases_and_ranges(self)[1]

    @property
    def _types(self) -> int:
        return len(self.states) if self.reduced else len(self.states) - 1

    def _offspring(self, q: Array) -> tuple[Array, Array]:
        """Each type's newborns before crowding, and its surviving adults."""
        alive = self.survival @ q
        born = (self.fertility if self.framework == "I" else self.survival * self.fertility) @ q
        if self.background is not None:
            born += self.background * alive
        return born, alive if self.breeding_survival is None else self.breeding_survival * alive

    def resting_size(self, q: Numbers) -> Float[Array, "..."]:
        """The size at which n rests for the frequencies `q`. Not positive: n falls to zero."""
        if self.capacity is None:
            raise _no_capacity()
        q = floats("q", q)
        if q.shape[-1:] != (self._types,):
            raise InputError(f"`q` has shape {q.shape}; give {self._types} frequencies.")
        room = jnp.vectorize(lambda p: _room_at_rest(p, *self._offspring(p)), signature="(n)->()")
        return self.capacity * (1 - room(q))

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        q = x[: self._types]
        newborns, adults = self._offspring(q)
        if self.capacity is not None:
            room = _room_at_rest(q, newborns, adults) if self.reduced else 1 - x[-1] / self.capacity
            newborns *= room
        growth = newborns + adults - 1
        mean = q @ growth / jnp.sum(q)
        return growth - mean if self.reduced else jnp.append(growth - mean, mean)


@final
class HawkDove(Model):
    """Hawk-Dove with crowding, for the share of Hawks q and the population size n.

    It is framework IV of `FertilityGame` with F = W [[1/2, 1], [0, 1/2]] and
    S = [[1 - d, 1], [1, 1]]. With u = 1 - n/K:

        q' = q (1 - q) (u (W (1 - qd) / 2 - W_b qd) - bqd)
        n' = n ((1 - q²d)((W_b + W/2) u + b) - 1)

    Aliases: `W d b W_b K`. From Argasinski and Broom (2013).

    Args:
        benefit: W, the offspring at stake in a contest.
        danger: d, the chance that a Hawk dies in a fight with a Hawk.
        breeding_survival: b, the chance to live through breeding.
        background: W_b, fertility from outside the game.
        capacity: K, or None for no crowding (u = 1).
        reduced: Keep only q. With a capacity, that holds n at `resting_size(q)`, and has a
            meaning only where that is positive.

    Examples:
        Hawks alone rest where (1 - d) (u W / 2 + 1) = 1, so at u = 1/2:

        >>> game = jg.HawkDove(benefit=4, danger=0.5, capacity=1000)
        >>> print(game.resting_size(1))
        500.0
    """

    benefit: Float[Array, ""]
    danger: Float[Array, ""]
    breeding_survival: Float[Array, ""]
    background: Float[Array, ""]
    capacity: Float[Array, ""] | None
    reduced: bool = eqx.field(static=True)

    __notation__ = (
        Notation("benefit", "W", "benefit"),
        Notation("danger", "d", "risk of death in a fight"),
        Notation("breeding_survival", "b", "survival of breeding"),
        Notation("background", "W_b", "background fertility"),
        Notation("capacity", "K", "carrying capacity"),
        Notation("q", "q", "share of Hawks"),
        Notation("n", "n", "population size"),
    )

    def __init__(
        self,
        benefit: Scalar,
        danger: Scalar,
        *,
        breeding_survival: Scalar = 1,
        background: Scalar = 0,
        capacity: Scalar | None = 10_000,
        reduced: bool = False,
    ):
        self.benefit = scalar("benefit", benefit)
        self.danger = scalar("danger", danger)
        self.breeding_survival = scalar("breeding_survival", breeding_survival)
        self.background = scalar("background", background)
        self.capacity = None if capacity is None else scalar("capacity", capacity)
        self.reduced = flag("reduced", reduced)

    @property
    def states(self) -> tuple[str, ...]:
        return ("q",) if self.reduced else ("q", "n")

    @property
    def space(self) -> Space:
        return Space.unit() * Space.nonnegative(0 if self.reduced else 1)

    @property
    def aliases(self) -> dict[str, str]:
        return _aliases_and_ranges(self)[0]

    @property
    def ranges(self) -> dict[str, Range]:
        return _aliases_and_ranges(self)[1]

    def _room_at_rest(self, q: Array) -> Array:
        alive = 1 - q**2 * self.danger
        return (1 / alive - self.breeding_survival) / (self.background + self.benefit / 2)

    def resting_size(self, q: Numbers) -> Float[Array, "..."]:
        """The size at which n rests for each share of Hawks. Not positive: n falls to zero."""
        if self.capacity is None:
            raise _no_capacity()
        return self.capacity * (1 - self._room_at_rest(floats("q", q)))

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        q, risk = x[0], x[0] * self.danger
        room: Any = 1
        if self.capacity is not None:
            room = self._room_at_rest(q) if self.reduced else 1 - x[1] / self.capacity
        gain = room * (self.benefit * (1 - risk) / 2 - self.background * risk)
        hawks = (1 - q) * (gain - self.breeding_survival * risk)
        if self.reduced:
            return hawks[None]
        offspring = (self.background + self.benefit / 2) * room + self.breeding_survival
        return jnp.stack([hawks, (1 - q * risk) * offspring - 1])
