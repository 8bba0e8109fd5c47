"""The extreme rays of the cone {z >= 0, G z >= 0}, by the double description method.

It starts from the axes of the orthant, and cuts with one row of G at a time. Rays on the wrong side
go, and each edge that crosses the cut gives a new ray. Nothing is inverted and no ray needs a
basis, so degenerate cones need no care of their own.

Only some faces may be wanted: those that are *complementary*, z_i (G z)_i = 0, or that use few
coordinates. Every face of a wanted face is wanted too, so other rays can be dropped at each cut.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxgame.analysis.matrix_games._arithmetic import Numbers, Referee, shortened

# A cut compares every pair of rays, which takes some seconds at this many.
MOST_RAYS = 70_000
# Pairs are compared this many at a time, to bound the memory.
_PAIRS_AT_ONCE = 2**21


class TooMany(Exception):
    """A game has more candidates for equilibria than can be gone through."""


class Rays(NamedTuple):
    """The rays of a group of games, which differ only in their numbers."""

    games: Int[np.ndarray, " game"]
    """Their places among the games that were asked about."""
    z: Numbers
    """(ray, coordinate, copy, game)"""
    used: Bool[np.ndarray, "ray coordinate"]
    """Whether z_j > 0."""
    slack: Bool[np.ndarray, "ray row"]
    """Whether (G z)_i > 0, for the rows so far."""


@dataclasses.dataclass(frozen=True)
class Wanted:
    """Which faces of the cone are wanted. The last coordinate is a multiplier, and never counts."""

    complementary: bool
    most_used: int | None = None

    def __call__(self, used: np.ndarray, slack: np.ndarray) -> Bool[np.ndarray, " face"]:
        wanted = np.ones(len(used), bool)
        if self.complementary:
            wanted &= ~(used[:, : slack.shape[1]] & slack).any(1)
        if self.most_used is not None:
            wanted &= used[:, :-1].sum(1) <= self.most_used
        return wanted


def extreme_rays(matrix: Numbers, referee: Referee, wanted: Wanted) -> Iterator[Rays]:
    """The wanted rays for G = [`matrix`, 1], without that of the multiplier alone."""
    rows, size = len(matrix), matrix.shape[1] + 1
    cuts = np.concatenate([matrix, np.ones_like(matrix[:, :1])], axis=1)
    axes = np.eye(size, dtype=int).astype(matrix.dtype)[..., None, None]
    z = np.broadcast_to(axes, (size, size, *matrix.shape[2:]))
    games = np.arange(matrix.shape[-1])
    waiting = [Rays(games, z, np.eye(size, dtype=bool), np.zeros((size, 0), bool))]
    while waiting:
        games, z, used, slack = waiting.pop()
        if (row := slack.shape[1]) == rows:
            kept = used[:, :-1].any(1)
            yield Rays(games, z[kept], used[kept], slack[kept])
            continue
        heights = np.einsum("rjcg,jcg->rcg", z, cuts[row][..., games])
        for some, signs in referee.among(games).groups(heights):
            group = Rays(games[some], z[..., some], used, slack)
            waiting.append(_cut(group, heights[..., some], signs, wanted))


def _cut(rays: Rays, heights: Numbers, signs: np.ndarray, wanted: Wanted) -> Rays:
    """The rays after one more row, which has these `heights` on the present ones."""
    games, z, used, slack = rays
    above, below = _crossing_edges(used, slack, signs, wanted)
    new = z[below] * heights[above, None] - z[above] * heights[below, None]
    slack = np.column_stack([slack, signs > 0])
    new_slack = slack[above] | slack[below]
    new_slack[:, -1] = False
    kept = (signs >= 0) & wanted(used, slack)
    if kept.sum() + len(new) > MOST_RAYS:
        raise TooMany
    return Rays(
        games,
        np.concatenate([z[kept], shortened(new)]),
        np.concatenate([used[kept], used[above] | used[below]]),
        np.concatenate([slack[kept], new_slack]),
    )


def _crossing_edges(
    used: np.ndarray, slack: np.ndarray, signs: np.ndarray, wanted: Wanted
) -> tuple[np.ndarray, np.ndarray]:
    """The two rays of each wanted edge that the cut crosses."""
    above, below = np.flatnonzero(signs > 0), np.flatnonzero(signs < 0)
    tight, size = ~np.column_stack([used, slack]), used.shape[1]
    # An edge of a cone in n dimensions lies on n - 2 of its walls, or more.
    first, second = pairs_sharing(tight[above], tight[below], size - 2)
    above, below = above[first], below[second]
    kept = wanted(used[above] | used[below], slack[above] | slack[below])
    above, below = above[kept], below[kept]
    # That is enough if either ray lies on just n - 1, since those walls are then independent.
    # Otherwise no third ray may lie on all the walls that the two share.
    crowded = tight.sum(1) > size - 1
    if len(unsure := np.flatnonzero(crowded[above] & crowded[below])):
        shared = tight[above[unsure]] & tight[below[unsure]]
        holders = pairs_sharing(shared, tight, shared.sum(1))[0]
        spurious = unsure[np.bincount(holders, minlength=len(unsure)) > 2]
        above, below = np.delete(above, spurious), np.delete(below, spurious)
    return above, below


def pairs_sharing(
    first: Bool[np.ndarray, "one item"],
    second: Bool[np.ndarray, "other item"],
    least: int | np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of sets, one from each list, with at least so many items in common.

    `least` may be given for each of the first sets. A product of matrices does the counting.
    """
    left, right = first.astype(np.float32), second.astype(np.float32).T
    needed = np.full(len(first), least, np.float32)[:, None]
    others = max(len(second), 1)
    step = max(_PAIRS_AT_ONCE // others, 1)
    found = [
        start * others + np.flatnonzero(left[start : start + step] @ right >= needed[start:][:step])
        for start in range(0, max(len(first), 1), step)
    ]
    return np.divmod(np.concatenate(found), others)
