"""The faces of a state space, and the box in which equilibria are wanted.

A face of a product of blocks is one face of each block:

    real          itself
    nonnegative   0, or positive
    unit          0, 1, or between
    simplex       any set of types present but the empty one
    shares        any set of types present with room left, or any but the empty one with none left
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Matrix, Vector
from jaxgame.models._space import Kind, Space, blocks, kinds

Bounds: TypeAlias = Vector | Matrix | Mapping[str, Vector]
"""`(low, high)` for all states, a pair for each, or pairs by name."""
Faces: TypeAlias = str | int | Sequence[Sequence[str | int]]
"""The word "all", "interior" or "uninvadable", the largest number of types present, or lists of
those present."""

# Ten types. Each further one doubles the work, so past this they are listed only on request.
MAX_FACES = 1024
# Real states make one face. With more than this many, Newton's method from afar seldom finds a root
# in it, and runs along the flow do.
_MOST_REAL_STATES = 32
# Code for lanes grows with the cube of the states, and past this many is too slow to compile.
_MOST_IN_LANES = 10
# Limits on what may be asked for, so that a slip gives an error and does not fill the memory.
_MOST_IF_ALL, _MOST_BY_NUMBER = 2**20, 2**16


class Face(NamedTuple):
    """Flags for each state, in NumPy or JAX. With a leading axis it is a table of faces."""

    free: Bool[Any, "*face state"]
    """The state is not held on an edge."""
    full: Bool[Any, "*face state"]
    """Its block sums to 1: a simplex, shares with no room left, or a unit state held at 1."""


def _options(kind: Kind, size: int, present: tuple[bool, ...] | None) -> list[tuple[Any, bool]]:
    """The faces of one block as (free, full), or only those on which just `present` is not 0."""
    if kind == Kind.REAL:
        return [((True,), False)]
    supports = [present] if present else list(itertools.product((False, True), repeat=size))
    roomy = [(s, False) for s in supports if kind != Kind.SIMPLEX]
    if kind == Kind.NONNEGATIVE:
        return roomy
    return roomy + [((False,) if kind == Kind.UNIT else s, True) for s in supports if any(s)]


def count_faces(space: Space) -> int:
    """How many faces the space has, its interior included."""
    counts = []
    for kind, part in blocks(space):
        subsets = 2 ** (part.stop - part.start)
        by_kind = {Kind.REAL: 1, Kind.NONNEGATIVE: 2, Kind.SIMPLEX: subsets - 1}
        counts.append(by_kind.get(kind, 2 * subsets - 1))
    return math.prod(counts)


def is_wide(space: Space) -> bool:
    """Whether even one face is best searched a run at a time, with arrays kept whole."""
    return len(space) > _MOST_IN_LANES


def is_searched(space: Space, faces: Faces | None, limit: int = MAX_FACES) -> bool:
    """Whether `faces=` leaves the faces unlisted, for the search of `_uninvadable`."""
    if faces is None:
        wide = len(space) > _MOST_REAL_STATES and bool((kinds(space) == Kind.REAL).all())
        return wide or count_faces(space) > limit
    return isinstance(faces, str) and faces == "uninvadable"


def choose_faces(
    space: Space, states: Sequence[str], faces: Faces | None, limit: int = MAX_FACES
) -> Face:
    """The faces that `faces=` lists, smallest first. It must not be "uninvadable"."""
    n = len(states)
    supports: list[Any]  # Sets of the types present, or None for every set.
    if faces is None or (isinstance(faces, str) and faces == "all"):
        most = limit if faces is None else _MOST_IF_ALL
        if count_faces(space) > most:
            raise InputError(
                f"The model's {n} states make over {most} faces, which is too many to list. "
                "Choose some with `faces=`: 'interior', the largest number of "
                f"types present (such as 2), or lists of those present, such as [[{states[0]!r}]]."
            )
        supports = [None]
    elif isinstance(faces, str):
        if faces != "interior":
            raise unknown("choice of `faces`", faces, ("all", "interior", "uninvadable"))
        return Face(np.ones((1, n), bool), (kinds(space) == Kind.SIMPLEX)[None])
    elif isinstance(faces, int | np.integer) and not isinstance(faces, bool) and faces >= 0:
        types = np.flatnonzero(kinds(space) != Kind.REAL).tolist()
        sizes = range(min(int(faces), len(types)) + 1)
        if sum(math.comb(len(types), k) for k in sizes) > _MOST_BY_NUMBER:
            raise InputError(
                f"`faces={faces}` makes over {_MOST_BY_NUMBER} faces. Allow fewer types."
            )
        supports = [set(c) for k in sizes for c in itertools.combinations(types, k)]
    elif np.iterable(faces) and all(np.iterable(f) and not isinstance(f, str) for f in faces):
        supports = [{_index(states, state) for state in face} for face in faces]
    else:
        raise InputError(
            "`faces` must be 'all', 'interior', 'uninvadable', a number of types, or lists of the "
            f"types present, such as [[{states[0]!r}]]; got {faces!r:.80}."
        )
    rows: dict[Any, None] = {}  # A set that keeps its order.
    for support in supports:
        options = [
            _options(
                kind,
                part.stop - part.start,
                None if support is None else tuple(i in support for i in range(n)[part]),
            )
            for kind, part in blocks(space)
        ]
        for choice in itertools.product(*options):
            free = tuple(flag for flags, _ in choice for flag in flags)
            rows[free, tuple(full for flags, full in choice for _ in flags)] = None
    if not rows:
        raise InputError("`faces` names no face. A simplex needs at least one type present.")
    table = np.array(sorted(rows, key=face_order), bool)
    return Face(table[:, 0], table[:, 1])


def face_order(face: Sequence[Sequence[bool]]) -> tuple[int, list[bool]]:
    """A key for sorting (free, full): small faces first, and then those with the first types."""
    return sum(face[0]), [not flag for flag in face[0]]


def dimension(space: Space, face: Face) -> Int[np.ndarray, "*face"]:
    """The dimension of each face: its free states, less one for each sum that is held at 1."""
    sums = [face.full[..., part.start] & face.free[..., part].any(-1) for _, part in blocks(space)]
    return face.free.sum(-1) - np.sum(sums, axis=0)


def face_names(space: Space, states: Sequence[str], table: Face) -> list[str]:
    """A name for each face from the types present, such as "x1+x2" or "q=1+n"."""
    kind = kinds(space)
    names = []
    for free, full in zip(*table, strict=True):
        words = []
        for state, k, present, at_one in zip(states, kind, free, full, strict=True):
            if k == Kind.UNIT and at_one:
                words.append(f"{state}=1")
            elif k != Kind.REAL and present:
                words.append(f"{state} (full)" if k == Kind.SHARES and at_one else state)
        names.append("+".join(words) or ("interior" if free.all() else "empty"))
    return names


def _index(states: Sequence[str], state: Any) -> int:
    if isinstance(state, int | np.integer) and not isinstance(state, bool):
        if 0 <= state < len(states):
            return int(state)
    elif state in states:
        return list(states).index(state)
    raise unknown("state", state, states)


def as_box(states: Sequence[str], bounds: Bounds | None) -> Float[np.ndarray, "state 2"]:
    """`bounds=` as rows (low, high): from one pair for all, a pair a state, or pairs by name."""
    box = np.tile([-np.inf, np.inf], (len(states), 1))
    if bounds is None:
        return box
    named = isinstance(bounds, Mapping)
    given = dict(bounds) if isinstance(bounds, Mapping) else {}
    rows = [_index(states, state) for state in given] if named else list(range(len(states)))
    try:
        pairs = np.array(list(given.values()) if named else bounds, float)
        one_for_all = not named and pairs.shape == (2,)
        if pairs.shape != (len(rows), 2) and not one_for_all:
            raise ValueError
        box[rows] = pairs
    except (TypeError, ValueError):
        raise InputError(
            f"`bounds` must give (low, high) for each of the states {tuple(states)}, in order or "
            f"by name, or one pair for all; got {bounds!r:.80}."
        ) from None
    for state, (low, high) in zip(states, box, strict=True):
        if not low < high:
            raise InputError(f"`bounds` for {state!r} are ({low:g}, {high:g}); give low < high.")
    return box
