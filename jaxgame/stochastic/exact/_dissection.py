"""The order in which states are eliminated, and the dense matrices that this leads to.

A *front* is a set of states that are eliminated together. Its *border* is the states, still to be
eliminated, that it is linked to by then. The fronts form a tree, and a border lies wholly in the
fronts above (the multifrontal method of Duff and Reid, 1983).

Nested dissection (George, 1973) cuts the lattice in two along a plane, which becomes the root, and
does the same with each half. For n states, two free counts then cost n^1.5 operations and three
cost n^2, where a band costs n^2 and n^2.33.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxgame.stochastic.exact._markov_chain import TooLarge

# A part of the lattice with at most so many states is cut no further. A larger one takes more
# memory, and a smaller one more bookkeeping.
_LEAF = 16
# Cuts of different depths make one front while that has at most so many states.
_JOINED = 32
# The states in each front of a band. More puts more work into matrix products, but widens the band.
_BLOCK = 48
# With up to so many types, a cut may be across any diagonal. There are 3^types / 2 of them.
_FEW_TYPES = 4
# The fronts of a batch hold at most so many numbers, to stay in the processor's cache.
_BATCH = 2**18
# Padding may make a batch larger by this factor, and by the numbers that cost as much as Python's
# part in one more batch.
_PADDING, _FREE_PADDING = 1.3, 30_000
# With up to so many numbers for each state, a dissection is quicker than any band, whose fronts
# must go one at a time.
_THIN = 500
# The factors may hold this many numbers for each state that `max_states` allows, or a million.
_NUMBERS_PER_STATE, _ALWAYS_ALLOWED = 128, 10**6


class Tree(NamedTuple):
    """Which states are eliminated together, and after which others. Front 0 is the root."""

    front: Int[np.ndarray, " state"]
    parent: Int[np.ndarray, " front"]
    depth: Int[np.ndarray, " front"]


@functools.cache
def _directions(types: int) -> np.ndarray:
    """The sums and differences of counts, one of which is constant along each cut."""
    if types <= _FEW_TYPES:
        signs = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=types)))
        return signs[len(signs) // 2 + 1 :]
    units = np.eye(types)
    pairs = [a + sign * b for a, b in itertools.combinations(units, 2) for sign in (1, -1)]
    return np.vstack([units, *pairs, units.sum(0)])


def _cuts(
    counts: np.ndarray, part: np.ndarray, sizes: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which states lie on the cut through the middle of their part, and which beyond it.

    A cut is as thick as the longest jump across it. It is fewest states where the part is most
    jumps long, which for births and deaths is along a diagonal.
    """
    directions = _directions(len(counts))
    thickness = abs(changes @ directions.T).max(0, initial=1)
    means = np.stack([np.bincount(part, x) for x in counts]) / sizes
    offsets = counts - means.take(part, axis=1)
    spread = np.zeros((len(sizes), len(directions)))
    for i, j in itertools.combinations_with_replacement(range(len(counts)), 2):
        weights = directions[:, i] * directions[:, j] * (1 if i == j else 2)
        spread += np.bincount(part, offsets[i] * offsets[j])[:, None] * weights
    best = (spread / thickness**2).argmax(1)
    normal, thick = directions[best].T, thickness[best]
    first = np.floor((normal * means).sum(0) - thick / 2 + 1)
    height = (normal.take(part, axis=1) * counts).sum(0) - first[part]
    beyond = height >= thick[part]
    return (height >= 0) & ~beyond, beyond


def dissected(counts: np.ndarray, changes: np.ndarray) -> Tree:
    """The nested dissection of the states with these counts, which jump by these changes."""
    front = np.zeros(len(counts), int)
    parent, depth, held = np.array([-1]), np.zeros(1, int), np.zeros(1, int)
    varying = np.ptp(counts, axis=0) > 0
    counts, changes = np.ascontiguousarray(counts.T[varying]), changes[:, varying]
    # The states still to place, the part that each is in, and the front above each part.
    states, part, above = np.arange(len(front)), np.zeros(len(front), int), np.zeros(1, int)
    while len(front) > _JOINED and len(states):
        sizes = np.bincount(part)
        on_cut, beyond = _cuts(counts, part, sizes, changes)
        on_cut |= (sizes <= _LEAF)[part]
        taken = np.bincount(part[on_cut], minlength=len(sizes))
        # Small cuts, as on a line, join the front above them, so that the tree stays shallow.
        joined = held + np.bincount(above, taken, len(held)).astype(int)
        joins = (joined <= _JOINED) | (held == 0)
        held, new = np.where(joins, joined, held), ~joins[above]
        cut = np.where(new, len(parent) + np.cumsum(new) - 1, above)
        parent, depth = np.append(parent, above[new]), np.append(depth, depth[above[new]] + 1)
        held = np.append(held, taken[new])
        front[states[on_cut]] = cut[part[on_cut]]

        rest = np.flatnonzero(~on_cut)
        states, counts, half = states[rest], counts.take(rest, axis=1), (2 * part + beyond)[rest]
        used = np.bincount(half, minlength=2 * len(sizes)) > 0
        part, above = (np.cumsum(used) - 1)[half], np.repeat(cut, 2)[used]
    return Tree(front, parent, depth)


def banded(matrix: Any, exits: np.ndarray | None = None) -> Tree:
    """A single line of fronts, each of which is within a few jumps of its border.

    If `exits` marks the states from which the chain can be left, those farthest from them go first.
    The band may be wider, but each pivot holds the rate of a single jump, so none underflows.
    """
    links = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    order = csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
    if exits is not None:
        jumps = csgraph.dijkstra(links.T, indices=np.flatnonzero(exits), min_only=True)
        order = order[np.argsort(-jumps[order], kind="stable")]
    block = np.argsort(order) // _BLOCK
    depth = np.arange(block.max() + 1)
    return Tree(block.max() - block, depth - 1, depth)


class Handover(NamedTuple):
    """How fronts of an earlier batch pass the rates among their borders to their parents."""

    batch: int
    children: Int[np.ndarray, " child"]
    """Their rows in that batch."""
    parents: Int[np.ndarray, " child"]
    """Their parents' rows in this one."""
    places: Int[np.ndarray, "child border"]
    """Where each state of a border is in the parent's matrix."""


class Batch(NamedTuple):
    """Fronts of one depth and of like size. One past the last state stands for padding.

    Each has a square matrix of rates, among its own states and then its border.
    """

    depth: int
    own: Int[np.ndarray, "front own"]
    border: Int[np.ndarray, "front border"]
    entries: Int[np.ndarray, " entry"]
    """Which of the sparse matrix's entries are first needed here."""
    places: Int[np.ndarray, " entry"]
    """Where they go in the matrices, flattened."""
    handovers: list[Handover]


def _grouped(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label from 0, where it occurs."""
    if count == 1:
        return [np.arange(len(labels))]
    # NumPy sorts short integers by their digits, in linear time.
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _of_like_size(own: np.ndarray, border: np.ndarray) -> Iterator[np.ndarray]:
    """The fronts of each batch, given how many states each has of its own and on its border."""
    left = np.lexsort((border, np.log1p(own) // np.log(_PADDING)))
    while len(left) > 1:
        near = left[: _BATCH // (1 + own[left[0]] + border[left[0]]) ** 2 + 1]
        widths = np.maximum.accumulate(own[near]) + np.maximum.accumulate(border[near])
        padded = np.arange(1, len(near) + 1) * widths**2
        allowed = _PADDING * np.cumsum((own[near] + border[near]) ** 2) + _FREE_PADDING
        count = max(np.logical_and.accumulate(padded <= np.minimum(allowed, _BATCH)).sum(), 1)
        yield left[:count]
        left = left[count:]
    if len(left):
        yield left


def _padded(values: np.ndarray, starts: np.ndarray, sizes: np.ndarray, fill: int) -> np.ndarray:
    """Slices of `values`, as the rows of a table."""
    along = np.arange(max(sizes.max(), 1))
    there = along < sizes[:, None]
    table = np.full(there.shape, fill)
    table[there] = values[(starts[:, None] + along)[there]]
    return table


def most_numbers(max_states: int) -> int:
    """How many numbers the factors may hold."""
    return max(_NUMBERS_PER_STATE * max_states, _ALWAYS_ALLOWED)


def numbers(order: list[Batch]) -> int:
    """How many numbers the factors of these batches hold."""
    return sum(own.size * (own.shape[1] + 2 * border.shape[1]) for _, own, border, *_ in order)


def batches(matrix: Any, tree: Tree, max_states: int) -> list[Batch]:
    """The fronts of the tree, in the order of their elimination, for a CSR matrix's pattern."""
    n, (front, parent, depth) = matrix.shape[0], tree
    levels = _grouped(depth, depth.max() + 1)
    members, sizes = np.argsort(front, kind="stable"), np.bincount(front, minlength=len(parent))
    starts, rank = np.cumsum(sizes) - sizes, np.empty(n, int)
    rank[members] = np.arange(n) - starts[front[members]]
    # Each rate is first needed by the deeper of the fronts of its two states.
    rows, columns = np.repeat(np.arange(n), np.diff(matrix.indptr)), matrix.indices
    row_first = depth[front[rows]] >= depth[front[columns]]
    near, far = np.where(row_first, rows, columns), np.where(row_first, columns, rows)
    entries_by_depth = _grouped(depth[front[near]], len(levels))

    found: list[Batch] = []
    # For each front: its batch, its row there, where its border begins in its matrix, its matrix's
    # width, and the start and the length of its border among those of its depth.
    batch_of, row_of, offset, width, begin, length = np.zeros((6, len(parent)), int)
    children = below_front = below_state = np.zeros(0, int)
    total = 0
    for level in reversed(range(len(levels))):
        fronts, entries = levels[level], entries_by_depth[level]
        # A border is what the front's own links and its children's borders reach outside it.
        holder = np.concatenate([front[near[entries]], parent[below_front]])
        state = np.concatenate([far[entries], below_state])
        outside = front[state] != holder
        keys, which = np.unique(holder[outside] * n + state[outside], return_inverse=True)
        below_front, below_state = np.divmod(keys, n)
        begin[fronts] = np.searchsorted(below_front, fronts)
        length[fronts] = np.searchsorted(below_front, fronts, side="right") - begin[fronts]

        first = len(found)
        tables: list[tuple[np.ndarray, np.ndarray]] = []
        for like in _of_like_size(sizes[fronts], length[fronts]):
            group = fronts[like]
            own = _padded(members, starts[group], sizes[group], n)
            border = _padded(below_state, begin[group], length[group], n)
            batch_of[group], row_of[group] = first + len(tables), np.arange(len(group))
            offset[group], width[group] = own.shape[1], own.shape[1] + border.shape[1]
            tables.append((own, border))

        place = rank[state]
        place[outside] = (offset[holder[outside]] - begin[holder[outside]]) + which
        holder, handed = holder[: len(entries)], place[len(entries) :]
        ends = rank[near[entries]], place[: len(entries)]
        row, column = np.where(row_first[entries], ends, ends[::-1])
        places = (row_of[holder] * width[holder] + row) * width[holder] + column
        for (own, border), mine, heirs in zip(
            tables,
            _grouped(batch_of[holder] - first, len(tables)),
            _grouped(batch_of[parent[children]] - first, len(tables)),
            strict=True,
        ):
            handovers, from_batch = [], batch_of[children[heirs]]
            for source in np.unique(from_batch):
                some = children[heirs[from_batch == source]]
                # Padding has no rates, so it may be added anywhere.
                table = _padded(handed, begin[some], length[some], 0)
                handovers.append(Handover(source, row_of[some], row_of[parent[some]], table))
            found.append(Batch(level, own, border, entries[mine], places[mine], handovers))
        total += numbers(found[first:])
        if total > (limit := most_numbers(max_states)):
            raise TooLarge(f"more than {limit * 8e-9:.2g} GB to eliminate {n:,} states")
        children = fronts
    return found


def cheapest(matrix: Any, counts: np.ndarray, changes: np.ndarray, max_states: int) -> list[Batch]:
    """The `batches` of the dissection; or of a band, if long jumps make the cuts thicker."""
    try:
        order = batches(matrix, dissected(counts, changes), max_states)
    except TooLarge:
        return batches(matrix, banded(matrix), max_states)
    if numbers(order) > _THIN * len(counts) and abs(changes).max(initial=0) > 1:
        with contextlib.suppress(TooLarge):
            return min(order, batches(matrix, banded(matrix), max_states), key=numbers)
    return order
