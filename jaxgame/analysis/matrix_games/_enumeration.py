"""Every extreme Nash equilibrium of a stack of games, and the maximal convex sets that they span.

A strategy x and the best payoff v against it satisfy x >= 0 and v - A x >= 0, which is a cone. A
symmetric equilibrium is a complementary ray of it. With two populations each has a cone, and an
equilibrium is a pair of rays, each of which uses only best replies to the other.

Two equilibria are *interchangeable* if each uses only best replies to the other. Then so do all
their mixtures, and the maximal convex sets are the maximal cliques of that relation.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgame.analysis.matrix_games._arithmetic import (
    Numbers,
    Referee,
    as_rounded,
    as_typed,
    uncertainty,
)
from jaxgame.analysis.matrix_games._cone import (
    MOST_RAYS,
    Rays,
    TooMany,
    Wanted,
    extreme_rays,
    pairs_sharing,
)
from jaxgame.analysis.matrix_games._ess import is_ess

# A game whose ties were narrowly called is solved again, with its error taken as so many times
# larger, until the calls are clear.
_ERROR_FACTORS = (1, 30, 1000)
# In a stack, a typed game is worth exact arithmetic only if two payoffs in a column differ by less
# than this part of the largest. Floats decide the others alike, and far faster.
_DELICATE = 1e-6
# For one population and for two, the strategies in all at which a random game takes a few seconds.
# Each further one doubles that. A narrower search takes as long at about so many supports.
_MOST_STRATEGIES, _MOST_SUPPORTS = {1: 20, 2: 28}, 10_000
# The search for cliques holds a table of every pair of degenerate equilibria.
_MOST_DEGENERATE = 5000


class Group(NamedTuple):
    """The equilibria of games that differ only in the numbers. Populations stand side by side."""

    games: Int[np.ndarray, " game"]
    x: Float[np.ndarray, "extreme strategy game"]
    support: Bool[np.ndarray, "extreme strategy"]
    sets: list[list[int]]
    """The extreme equilibria of each maximal convex set. Most have just one."""
    strict: Bool[np.ndarray, " set"]
    ess: Bool[np.ndarray, "set game"]


class Solution(NamedTuple):
    """The groups of a stack, and how far to trust each game's."""

    groups: list[Group]
    tied: Bool[np.ndarray, " game"]
    """Whether a difference within rounding was taken for a tie."""
    in_doubt: Bool[np.ndarray, " game"]
    """Whether ties could not be told from differences."""


def is_within_reach(populations: Sequence[int], most_used: int | None) -> bool:
    """Whether a game with so many strategies is likely to be solved within seconds."""
    # An extreme strategy uses no more strategies than the other player has.
    most = min(*populations, most_used or populations[0])
    if most == 1 or sum(populations) <= _MOST_STRATEGIES[len(populations)]:
        return True
    return all(count_supports(size, most) <= _MOST_SUPPORTS for size in populations)


def count_supports(strategies: int, most_used: int) -> int:
    """How many sets of strategies a player may use."""
    return sum(math.comb(strategies, size) for size in range(1, min(most_used, strategies) + 1))


def solve(
    matrices: Sequence[Float[np.ndarray, "own other game"]], most_used: int | None = None
) -> Solution:
    """The equilibria of games with one matrix each, or with one for each of two populations.

    A population's own strategies are the rows of its matrix. Extreme equilibria in which a player
    uses more than `most_used` strategies are left out. Raises `TooMany`.
    """
    count = matrices[0].shape[-1]
    groups, tied, unsolved = [], np.zeros(count, bool), np.ones(count, bool)
    for game in [0] if count == 1 else np.flatnonzero(np.any(list(map(_is_delicate, matrices)), 0)):
        typed = [each for m in matrices if (each := as_typed(m[..., game])) is not None]
        if len(typed) == len(matrices):
            exact = _groups(typed, Referee.of(1), most_used)
            groups += [group._replace(games=np.array([game])) for group in exact]
            unsolved[game] = False
    for factor in _ERROR_FACTORS:
        if not len(games := np.flatnonzero(unsolved)):
            break
        some, referee = [m[..., games] for m in matrices], Referee.of(len(games))
        rounded = [as_rounded(m, factor * uncertainty(m)) for m in some]
        found = list(_groups(rounded, referee, most_used))
        tied[games], unsolved[games] = referee.tied, referee.tied & referee.narrow
        for group in found:
            final = ~unsolved[games[group.games]] | (factor == _ERROR_FACTORS[-1])
            x, ess = group.x[..., final], group.ess[:, final]
            if final.any():
                groups.append(group._replace(games=games[group.games[final]], x=x, ess=ess))
    return Solution(groups, tied, in_doubt=unsolved)


def _is_delicate(matrices: Float[np.ndarray, "own other game"]) -> Bool[np.ndarray, " game"]:
    gaps = np.diff(np.sort(matrices, axis=0), axis=0)
    return ((gaps > 0) & (gaps < _DELICATE * np.abs(matrices).max((0, 1)))).any((0, 1))


def _groups(payoffs: list[Numbers], referee: Referee, most_used: int | None) -> Iterator[Group]:
    if len(payoffs) == 1:
        return _within_one_population(payoffs[0], referee, most_used)
    return _between_two(payoffs[0], payoffs[1], referee, most_used)


class _Strategies(NamedTuple):
    """The extreme strategies of one player, with the other's best replies to each."""

    games: Int[np.ndarray, " game"]
    x: Float[np.ndarray, "extreme strategy game"]
    support: Bool[np.ndarray, "extreme strategy"]
    replies: Bool[np.ndarray, "extreme reply"]

    @classmethod
    def of(cls, rays: Rays) -> "_Strategies":
        weights = rays.z[:, :-1, 0]
        x = (weights / weights.sum(1, keepdims=True)).astype(float)
        return cls(rays.games, x, rays.used[:, :-1], ~rays.slack)


def _strategies(payoffs: Numbers, referee: Referee, wanted: Wanted) -> Iterator[_Strategies]:
    """Those of the player whose strategies are the columns."""
    if wanted.most_used != 1:
        # With every payoff above zero, the cone's own v >= 0 cuts nothing off.
        yield from map(_Strategies.of, extreme_rays(-(payoffs + 1), referee, wanted))
        return
    # Pure strategies need no cone, and so there may be thousands.
    pure = np.eye(payoffs.shape[1], dtype=bool)
    for some, signs in referee.groups(payoffs.max(0) - payoffs):
        games, replies = np.arange(len(referee.places))[some], signs.T == 0
        kept = replies.diagonal() if wanted.complementary else slice(None)
        x = np.repeat(pure[kept, :, None] * 1.0, len(games), axis=2)
        yield _Strategies(games, x, pure[kept], replies[kept])


def _within_one_population(
    payoffs: Numbers, referee: Referee, most_used: int | None
) -> Iterator[Group]:
    for games, x, support, best in _strategies(payoffs, referee, Wanted(True, most_used)):
        sets = _convex_sets(support, best)
        strict = np.array([best[members[0]].sum() == 1 for members in sets], bool)
        ess = np.repeat(strict[:, None], len(games), axis=1)
        own = payoffs[..., games]
        for k, (first, *others) in enumerate(sets):
            if not others and not strict[k]:  # Within a set, the neighbours do just as well.
                ess[k] = is_ess(own, support[first], best[first], referee.among(games))
        yield Group(games, x, support, sets, strict, ess)


def _between_two(
    row: Numbers, column: Numbers, referee: Referee, most_used: int | None
) -> Iterator[Group]:
    wanted = Wanted(False, most_used)
    for first in _strategies(column, referee, wanted):
        for second in _strategies(row[..., first.games], referee.among(first.games), wanted):
            # What the first uses must be best replies, and the second must not use worse replies.
            asked = np.column_stack([first.support, ~first.replies])
            offered = np.column_stack([second.replies, ~second.support])
            i, j = pairs_sharing(asked, offered, asked.sum(1))
            if len(i) > MOST_RAYS:
                raise TooMany
            support = np.column_stack([first.support[i], second.support[j]])
            best = np.column_stack([second.replies[j], first.replies[i]])
            x = np.concatenate([first.x[i][..., second.games], second.x[j]], axis=1)
            sets = _convex_sets(support, best)
            strict = np.array([best[members[0]].sum() == 2 for members in sets], bool)
            # Between two populations, only a strict equilibrium is evolutionarily stable.
            ess = np.repeat(strict[:, None], len(second.games), axis=1)
            yield Group(first.games[second.games], x, support, sets, strict, ess)


def _convex_sets(support: np.ndarray, best: np.ndarray) -> list[list[int]]:
    """The maximal sets of interchangeable equilibria."""
    # One that is not degenerate is the only solution of its equations, and so stands alone.
    is_degenerate = (best & ~support).any(1)
    sets = [[k] for k in np.flatnonzero(~is_degenerate).tolist()]
    if not len(degenerate := np.flatnonzero(is_degenerate)):
        return sets
    if len(degenerate) > _MOST_DEGENERATE:
        raise TooMany
    support, best = support[degenerate], best[degenerate]
    replies = np.zeros((len(degenerate),) * 2, bool)
    replies[pairs_sharing(support, best, support.sum(1))] = True
    # A set is that of all the equilibria whose supports lie within it, and it within their best
    # replies. But the supports are too many to try, so the sets are found as cliques.
    for clique in _maximal_cliques(replies & replies.T):
        sets.append(degenerate[clique].tolist())
        if len(sets) > MOST_RAYS:
            raise TooMany
    return sets


def _maximal_cliques(joined: Bool[np.ndarray, "node node"]) -> Iterator[list[int]]:
    """Bron and Kerbosch's search with a pivot. A set of nodes is the bits of an integer."""
    rows = np.packbits(joined & ~np.eye(len(joined), dtype=bool), axis=1, bitorder="little")
    neighbours = [int.from_bytes(row.tobytes(), "little") for row in rows]
    waiting = [(0, (1 << len(joined)) - 1, 0)]
    while waiting:
        clique, candidates, tried = waiting.pop()
        if not candidates | tried:
            yield list(_members(clique))
            continue
        pivot = max(
            (neighbours[k] & candidates for k in _members(candidates | tried)), key=int.bit_count
        )
        for k in _members(candidates & ~pivot):
            waiting.append((clique | 1 << k, candidates & neighbours[k], tried & neighbours[k]))
            candidates, tried = candidates & ~(1 << k), tried | 1 << k


def _members(bits: int) -> Iterator[int]:
    while bits:
        yield (lowest := bits & -bits).bit_length() - 1
        bits ^= lowest
