"""The places where a model's switches may hold a population at rest.

A *surface* parts two sides of a switch. A *tie* is one surface, or the meeting of several, with the
pieces of the field that lie round it: a *base*, and one more across each surface, in a *slot*.

Switches that share a surface, as `x < c` and `x >= c` do, must change together, and the code does
not show which they are. So their margins are compared at sample states and generic parameters.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, sample_states
from jaxgame.analysis.equilibria._newton_step import uneven
from jaxgame.common._decisions import Rounding
from jaxgame.models._switches import Switches

# Each tie costs a search of each face. This many serve best response among eight strategies.
_MOST_TIES = 256
_SAMPLES = 32
# Parameters are moved by about this part, so that two thresholds that happen to be equal differ.
_JOLT = 0.1
# Two margins are the same function if they agree to this part at every sample.
_SAME = 1e-10


class Tie(NamedTuple):
    """All of a model's ties have the same shapes, and so share their compiled code."""

    sides: Float[np.ndarray, "1+slot switch"]
    """Those of the base, and then of each slot. A slot that is not used repeats the base."""
    held: Bool[np.ndarray, " switch"]
    """The switches that take part. The model sets the others."""
    surface: Bool[np.ndarray, "slot margin"]
    """The margin of the base that is zero on each slot's surface."""
    tied: Bool[np.ndarray, " margin"]
    """All of the base's margins that are zero here."""
    rivals: Bool[np.ndarray, "slot slot"]
    """Which slots are options in one choice, so that their weights sum to at most 1."""


class _Border(NamedTuple):
    """Two sides of one switch, and the margin between them: positive where the first holds."""

    switch: int
    sides: tuple[int, int]
    margin: Float[np.ndarray, " sample"]


def ties_of(switches: Switches, coords: Coordinates) -> tuple[list[Tie], bool]:
    """The ties, largest first, and whether those are all. Rounding has endless surfaces."""
    borders = _borders(switches, coords)
    table, surfaces = np.array([border.margin for border in borders]), list[np.ndarray]()
    for index, margin in enumerate(table):
        if not _orientations(table[:index], margin).any():
            surfaces.append(margin)
    found: list[Tie] = []
    seen: set[frozenset[int]] = set()
    # Each meeting is a smaller one with one more surface. The list grows as it is read.
    meetings: list[list[np.ndarray]] = [[]]
    for known, surface in ((known, surface) for known in meetings for surface in surfaces):
        if len(known) == coords.size or len(found) > _MOST_TIES:
            break
        if new := list(_ties_on(np.array([*known, surface]), borders, switches, seen)):
            found += new
            meetings.append([*known, surface])
    endless = any(isinstance(d, Rounding) for d in switches.branches.decisions.values())
    complete = not endless and len(found) <= _MOST_TIES
    slots = max((len(tie.surface) for tie in found), default=0)
    return [_padded(tie, slots) for tie in reversed(found)], complete


def _borders(switches: Switches, coords: Coordinates) -> list[_Border]:
    branches = switches.branches
    generic = [
        p + _JOLT * uneven(p.shape, 97 * k) * np.where(p == 0, 1, p) if p.dtype.kind == "f" else p
        for k, p in enumerate(map(np.asarray, switches.parameters))
    ]
    x = sample_states(coords.space, _SAMPLES, np.random.default_rng(0))
    read = jax.jit(jax.vmap(branches.read, (None, None, 0, None)))
    borders = []
    for switch, place in enumerate(branches.place):
        if isinstance(decision := branches.decisions[place], Rounding):
            continue
        for first, second in itertools.combinations(range(max(decision.exits, 2)), 2):
            sides = np.where(np.arange(len(branches.place)) == switch, first, np.nan)
            leads_there = (branches.owner == switch) & (_beyond(switches, sides) == second)
            margins = np.asarray(read(generic, np.zeros(()), x, sides).margins)
            borders.append(_Border(switch, (first, second), margins[:, leads_there.argmax()]))
    # A number that is compared with itself has no surface.
    borders = [b for b in borders if np.nan_to_num(b.margin, posinf=0, neginf=0).any()]
    finite = np.isfinite(np.array([b.margin for b in borders])).all(0)
    return [b._replace(margin=b.margin[finite]) for b in borders]


def _beyond(switches: Switches, sides: np.ndarray) -> np.ndarray:
    return np.asarray(switches.branches.beyond(jnp.asarray(sides)))


def _orientations(table: Float[np.ndarray, "border sample"], margin: np.ndarray) -> np.ndarray:
    """For each row, the sign of the factor if it is a multiple of `margin`, and else 0."""
    factor, size = table @ margin / (margin @ margin), np.abs(table)
    misfit = np.abs(table - factor[:, None] * margin)
    return np.sign(factor) * (misfit <= _SAME * (size + size.mean(1, keepdims=True))).all(1)


def _ties_on(
    margins: Float[np.ndarray, "slot sample"],
    borders: list[_Border],
    switches: Switches,
    seen: set[frozenset[int]],
) -> Iterator[Tie]:
    """The ties where these surfaces meet, unless that meeting is in `seen`.

    Surfaces a = b and a = c belong to one choice if the model also has the surface b = c. Then the
    base must be the side of a, which may be the greater or the less.
    """
    k, centred = len(margins), margins - margins.mean(1, keepdims=True)
    spread = np.maximum(np.ptp(margins, axis=1, keepdims=True), np.finfo(float).tiny)
    if k > 1 and np.linalg.matrix_rank(centred / spread, _SAME) < k:
        return  # They are parallel, or one follows from the rest.
    # Each surface through the meeting, as a combination of `margins`.
    unit, rivals, signs = np.eye(k), np.eye(k, dtype=bool), np.ones(k)
    through, table = list(unit), np.array([border.margin for border in borders])
    for (i, j), sign in itertools.product(itertools.combinations(range(k), 2), (1, -1)):
        if _orientations(table, margins[i] - sign * margins[j]).any():
            rivals[i, j], rivals[j, i], signs[j] = True, True, sign * signs[i]
            through.append(unit[i] - sign * unit[j])
    passing = {
        index: way * weights
        for weights in through
        for index, way in enumerate(_orientations(table, weights @ margins))
        if way
    }
    if (rivals @ rivals != rivals).any() or frozenset(passing) in seen:
        return
    seen.add(frozenset(passing))
    choices = np.unique(rivals[rivals.sum(1) > 1], axis=0)
    for flipped in itertools.product((False, True), repeat=len(choices)):
        base = signs * np.where(choices[np.array(flipped, bool)].any(0), -1, 1)
        # The margins at a state in each piece. They are unequal, so that it is on no surface.
        probes = base * (1 + np.arange(k) / k) * np.vstack([np.ones(k), 1 - 2 * unit])
        meeting = [(borders[index], probes @ weights > 0) for index, weights in passing.items()]
        if (tie := _tie(meeting, rivals, switches)) is not None:
            yield tie


def _tie(
    meeting: list[tuple[_Border, Bool[np.ndarray, " 1+slot"]]],
    rivals: Bool[np.ndarray, "slot slot"],
    switches: Switches,
) -> Tie | None:
    """From each border through the tie, with the pieces in which its first side holds."""
    owner, count = switches.branches.owner, len(switches.branches.place)
    sides, held = np.zeros((1 + len(rivals), count)), np.zeros(count, bool)
    options: dict[int, set[int]] = {}
    for border, _ in meeting:
        options.setdefault(border.switch, set()).update(border.sides)
    for switch, piece in itertools.product(options, range(len(sides))):
        beaten = {b.sides[int(first[piece])] for b, first in meeting if b.switch == switch}
        if len(left := options[switch] - beaten) != 1:  # Two of its pairs tie, but not together.
            return None
        sides[piece, switch], held[switch] = left.pop(), True
    if len(np.unique(sides, axis=0)) < len(sides):
        return None
    beyond = _beyond(switches, sides[0])
    tied = np.array([b in options.get(int(s), ()) for s, b in zip(owner, beyond, strict=True)])
    # A slot's own surface is the one that no other slot crosses.
    crossed = (sides[1:, owner] == beyond) & (sides[1:] != sides[0])[:, owner]
    alone = crossed & (crossed.sum(0) == 1)
    return Tie(sides, held, alone & (alone.cumsum(1) == 1), tied, rivals)


def _padded(tie: Tie, slots: int) -> Tie:
    spare = slots - len(tie.surface)
    return tie._replace(
        sides=np.vstack([tie.sides, *[tie.sides[0]] * spare]),
        surface=np.pad(tie.surface, ((0, spare), (0, 0))),
        rivals=np.pad(tie.rivals, (0, spare)),
    )
