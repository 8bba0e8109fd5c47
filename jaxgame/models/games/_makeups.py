"""The make-ups of a group, and their chances when it is drawn with or without replacement."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


@functools.lru_cache(maxsize=16)
def makeups(players: int, strategies: int) -> tuple[np.ndarray, np.ndarray]:
    """Every split of the players among the strategies, and its multinomial coefficient."""
    cuts = itertools.combinations_with_replacement(range(players + 1), strategies - 1)
    counts = np.diff([(0, *cut, players) for cut in cuts])
    ways = [math.factorial(players) // math.prod(map(math.factorial, row)) for row in counts]
    return counts, np.array(ways, float)


class Draws(NamedTuple):
    """The ways to draw some players, of whom there are at most `most`."""

    counts: Any
    """How many play each strategy, with a row for each make-up."""
    ways: Any
    """Each row's multinomial coefficient, or 0 for a row that only fills the table."""
    most: int

    def with_replacement(self, x: Float[Array, " type"]) -> Float[Array, " makeup"]:
        """The multinomial chance of each make-up, at the shares `x`."""
        # Powers by squaring: `x ** 0` has no derivative at zero in floats.
        powers, square = jnp.ones(self.counts.shape, x.dtype), x
        for bit in range(self.most.bit_length()):
            wanted = self.counts >> bit & 1 == 1
            powers, square = jnp.where(wanted, powers * square, powers), square**2
        return functools.reduce(jnp.multiply, powers.T, jnp.asarray(self.ways, x.dtype))

    def without_replacement(self, pool: Float[Array, " type"]) -> Float[Array, " makeup"]:
        """The hypergeometric chance of each make-up, out of the individuals in `pool`."""
        # The chance goes as the product of the binomials C(pool_i, count_i). With this factor for
        # each player drawn, the products sum to between 1 and e^players, whatever the pool's size.
        scale = self.counts[0].sum().astype(pool.dtype) / jnp.sum(pool)
        drawn = np.arange(self.most, dtype=pool.dtype)
        factors = jnp.maximum(pool[:, None] - drawn, 0) * (scale / (drawn + 1))
        binomials = jnp.pad(jnp.cumprod(factors, axis=1), ((0, 0), (1, 0)), constant_values=1)
        columns = (row[count] for row, count in zip(binomials, self.counts.T, strict=True))
        weights = jnp.where(self.ways > 0, functools.reduce(jnp.multiply, columns), 0)
        return weights / jnp.sum(weights)


def draws(players: Any, most: int, strategies: int) -> Draws:
    """The make-ups of `players`, which is the integer `most` or an array that is no greater."""
    counts, ways = makeups(most, strategies)
    if isinstance(players, int):
        return Draws(counts, ways, most)
    # The table must have one shape for every number of players. So it lists the counts of all
    # strategies but the last, which takes the rest.
    listed = most - counts[:, -1]
    ways_of_listed = ways / np.array([math.comb(most, k) for k in range(most + 1)], float)[listed]
    drawn = np.arange(most, dtype=players.dtype)
    binomials = jnp.append(1, jnp.cumprod(jnp.maximum(players - drawn, 0) / (drawn + 1)))
    whole = players.astype(np.int32)
    # A row with too many gets a true make-up, since a user's function may be NaN at any other.
    too_many = listed > whole
    first = jnp.where(too_many[:, None], 0, counts[:, :-1])
    last = jnp.where(too_many, whole, whole - listed)
    return Draws(jnp.column_stack([first, last]), binomials[listed] * ways_of_listed, most)
