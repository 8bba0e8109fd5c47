"""Ecological public goods (Hauert, Wakano and Doebeli, Theor. Popul. Biol. 73, 2008)."""

from typing import ClassVar, final

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import scalar
from jaxgame.common._types import Scalar, State
from jaxgame.models._declarations import Constraint, Notation, Shortcut, Traits, bound
from jaxgame.models._model import Model
from jaxgame.models._ranges import NONNEGATIVE, POSITIVE, Range
from jaxgame.models._space import Space

# Below this expected group size the closed form cancels, and these many terms reach rounding.
_SERIES_BELOW = 0.03
_SERIES_TERMS = 8
# Lets `birth` be typed as exactly its least value.
_ROUNDING = 1e-12
# Whole groups up to this size have a polynomial that costs less than the general formula.
_LARGEST_WHOLE = 16


def group_payoffs(size: Array, multiplier: Array, x: Array) -> Array:
    """The mean payoffs (f_C, f_D), accurate down to an empty population."""
    filled = x[0] + x[1]
    # z^(N-1) - 1. A solver's trial step may pass z = 0, where the power would be NaN.
    nearly_full = 1 - float(jnp.finfo(x.dtype).epsneg)
    alone = jnp.expm1((size - 1) * jnp.log1p(-jnp.minimum(filled, nearly_full)))

    # `share` is (1 - (1 - z^N) / (N (1 - z))) / (1 - z), what one cooperator's unit pays out.
    sparse = jnp.abs(size * filled) < _SERIES_BELOW
    safe = jnp.where(sparse, 1, filled)
    closed = ((size - 1) * filled + (1 - filled) * alone) / (size * safe**2)
    terms = [(size - 1) / 2]
    for k in range(2, _SERIES_TERMS + 1):
        terms.append(terms[-1] * (k - size) / (k + 1))
    series = terms.pop()
    for term in reversed(terms):
        series = series * filled + term
    return _payoffs(multiplier, x, share=jnp.where(sparse, series, closed), alone=alone)


def whole_group_payoffs(size: Array, multiplier: Array, x: Array) -> Array:
    """`group_payoffs` for a small whole N, with no logarithm. A test holds the two together.

    With S_N = Σ (N - 1 - k) z^k over k < N - 1, `share` is S_N / N, and Σ z^k is S_N - S_(N-1).
    """
    filled = x[0] + x[1]
    z, even, odd = 1 - filled, jnp.zeros_like(filled), jnp.zeros_like(filled)
    # Horner's rule in z², as two short chains of products run side by side.
    for k in reversed(range(0, _LARGEST_WHOLE - 2, 2)):
        even = even * z**2 + jnp.maximum(size - 2 - k, 0)
        odd = odd * z**2 + jnp.maximum(size - 3 - k, 0)
    smaller = even + z * odd
    whole = smaller * z + (size - 1)
    return _payoffs(multiplier, x, share=whole * (1 / size), alone=filled * (smaller - whole))


def _payoffs(multiplier: Array, x: Array, *, share: Array, alone: Array) -> Array:
    cooperator = -multiplier * x[1] * share - (multiplier - 1) * alone
    return jnp.stack([cooperator, multiplier * x[0] * share])


@final
class PublicGoods(Model):
    """Cooperators x and defectors y who breed into free space z = 1 - x - y.

    x' = x (z (f_C + b) - d) and y' = y (z (f_D + b) - d), where f is the mean payoff in a group
    of N places, each filled with chance 1 - z. Aliases: `N r b d`. From Hauert, Wakano and
    Doebeli (2008).

    Args:
        group_size: N, at least 2. It need not be whole.
        multiplier: r, positive. Each contribution costs 1 and is multiplied by r.
        birth: b, the baseline birth rate, at least 0.
        death: d, at least 0.

    Examples:
        In a full population of cooperators, one of them earns r - 1 and a defector r (N - 1) / N:

        >>> goods = jg.PublicGoods(group_size=8, multiplier=4, birth=1, death=1.2)
        >>> print(np.round(goods.payoffs([1, 0]), 6))
        [3.  3.5]
    """

    group_size: Float[Array, ""]
    multiplier: Float[Array, ""]
    birth: Float[Array, ""]
    death: Float[Array, ""]

    states: ClassVar[tuple[str, ...]] = ("cooperators", "defectors")
    space: ClassVar[Space] = Space.shares(2)
    aliases: ClassVar[dict[str, str]] = {
        "N": "group_size",
        "r": "multiplier",
        "b": "birth",
        "d": "death",
    }
    ranges: ClassVar[dict[str, Range]] = {
        "group_size": Range(2),
        "multiplier": POSITIVE,
        "birth": NONNEGATIVE,
        "death": NONNEGATIVE,
    }

    __notation__ = (
        Notation("group_size", "N", "group size"),
        Notation("multiplier", "r", "multiplication factor"),
        Notation("birth", "b", "baseline birth rate"),
        Notation("death", "d", "death rate"),
    )

    def __init__(self, group_size: Scalar, multiplier: Scalar, birth: Scalar, death: Scalar):
        self.group_size = scalar("group_size", group_size)
        self.multiplier = scalar("multiplier", multiplier)
        self.birth = scalar("birth", birth)
        self.death = scalar("death", death)

    def __traits__(self) -> Traits:
        return (
            super()
            .__traits__()
            .but(
                # Death frees space at once, so nothing hangs on the relative accuracy of a tiny z.
                lingers_when_full=False,
                shortcut=bound(type(self)._shortcut, self),
                vital_rates=bound(type(self)._vital_rates, self),
                vital_rates_valid=bound(type(self)._fertile, self),
            )
        )

    def _shortcut(self) -> Shortcut:
        size = self.group_size

        def per_capita(t: Scalar, x: Array) -> Array:
            payoffs = whole_group_payoffs(size, self.multiplier, x)
            return (1 - (x[0] + x[1])) * (payoffs + self.birth) - self.death

        return Shortcut((size == jnp.floor(size)) & (size <= _LARGEST_WHOLE), per_capita)

    def _vital_rates(self, t: Scalar, x: Array) -> tuple[Array, Array]:
        # Under `_fertile`, only rounding could make a birth rate negative.
        return jnp.maximum(self.payoffs(x) + self.birth, 0), self.death

    def _fertile(self) -> list[Constraint]:
        """The lowest payoff is r / N - 1, that of a cooperator among defectors in a full group."""
        holds = self.birth + self.multiplier / self.group_size >= 1 - _ROUNDING
        message = (
            "For public goods among individuals, `birth` must be at least "
            "1 - multiplier / group_size, so that no birth rate is negative."
        )
        return [Constraint(holds, message)]

    def payoffs(self, x: State) -> Float[Array, " state"]:
        """The mean payoffs of a cooperator and a defector at the densities `x`."""
        return group_payoffs(self.group_size, self.multiplier, jnp.asarray(x) * 1.0)

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return (1 - (x[0] + x[1])) * (self.payoffs(x) + self.birth) - self.death
