"""The faces of a state space, and the box in which equilibria are wanted."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Matrix, Vector
from jaxgame.models._space import Space, blocks, kinds

Bounds: TypeAlias = Vector | Matrix | Mapping[str, Vector]
"""`(low, high)` for all states, a pair for each, or pairs by name."""
Faces: TypeAlias = str | int | Sequence[Sequence[str | int]]
"""The word "all" or "interior", the largest number of types present, or lists of those present."""

MAX_FACES = 1024


class Face(NamedTuple):
    """Flags for each state, with any leading axes."""

    free: Any
    """The state is not held on an edge."""
    full: Any
    """Its block sums to 1: a simplex, shares with no room left, or a unit state held at 1."""


def _options(kind: str, size: int, present: tuple[bool, ...] | None) -> list[tuple[Any, bool]]:
    """The faces of one block as (free, full), or only those on which just `present` is not 0."""
    if kind == "real":
        return [((True,), False)]
    supports = [present] if present else list(itertools.product((False, True), repeat=size))
    roomy = [(s, False) for s in supports if kind != "simplex"]
    if kind == "nonnegative":
        return roomy
    return roomy + [((False,) if kind == "unit" else s, True) for s in supports if any(s)]


def count_faces(space: Space) -> int:
    """How many faces the space has, its interior included."""
    counts = []
    for kind, part in blocks(space):
        subsets = 2 ** (part.stop - part.start)
        by_kind = {"real": 1, "nonnegative": 2, "simplex": subsets - 1}
        counts.append(by_kind.get(kind, 2 * subsets - 1))
    return math.prod(counts)


def choose_faces(space: Space, states: Sequence[str], faces: Any, limit: int = MAX_FACES) -> Face:
    """The faces that `faces=` asks for, smallest first."""
    n = len(states)
    supports: list[Any]
    if faces is None or (isinstance(faces, str) and faces == "all"):
        most = limit if faces is None else 2**20
        if count_faces(space) > most:
            raise InputError(
                f"The model's {n} states make {count_faces(space):.4g} faces, and at most {most} "
                "are searched. Choose some with `faces=`: 'interior', the largest number of "
                f"types present (such as 2), or lists of those present, such as [[{states[0]!r}]]."
            )
        supports = [None]
    elif isinstance(faces, str):
        if faces != "interior":
            raise unknown("choice of `faces`", faces, ("all", "interior"))
        return Face(np.ones((1, n), bool), (kinds(space) == "simplex")[None])
    elif isinstance(faces, int | np.integer) and not isinstance(faces, bool) and faces >= 0:
        types = np.flatnonzero(kinds(space) != "real").tolist()
        sizes = range(min(int(faces), len(types)) + 1)
        if sum(math.comb(len(types), k) for k in sizes) > 2**16:
            raise InputError(f"`faces={faces}` makes over {2**16} faces. Allow fewer types.")
        supports = [set(c) for k in sizes for c in itertools.combinations(types, k)]
    elif np.iterable(faces) and all(np.iterable(f) and not isinstance(f, str) for f in faces):
        supports = [{_index(states, state) for state in face} for face in faces]
    else:
        raise InputError(
            "`faces` must be 'all', 'interior', a number of types, or lists of the types "
            f"present, such as [[{states[0]!r}]]; got {faces!r:.80}."
        )
    rows: dict[Any, None] = {}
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
    ordered = sorted(rows, key=lambda r: (sum(r[0]), [not f for f in r[0]]))
    table = np.array(ordered, bool)
    return Face(table[:, 0], table[:, 1])


def dimension(space: Space, face: Face) -> np.ndarray:
    """The dimension of each face."""
    sums = [face.full[..., part.start] & face.free[..., part].any(-1) for _, part in blocks(space)]
    return face.free.sum(-1) - np.sum(sums, axis=0)


def face_names(space: Space, states: Sequence[str], table: Face) -> list[str]:
    """A name for each face from the types present, such as "x1+x2" or "q=1+n"."""
    kind = kinds(space)
    names = []
    for free, full in zip(*table, strict=True):
        words = [
            state + ("=1" if k == "unit" else " (full)" if k == "shares" else "") * bool(whole)
            for state, k, present, whole in zip(states, kind, free, full, strict=True)
            if k != "real" and (present or (whole and k == "unit"))
        ]
        names.append("+".join(words) or ("interior" if free.all() else "empty"))
    return names


def _index(states: Sequence[str], state: Any) -> int:
    if isinstance(state, int | np.integer) and not isinstance(state, bool):
        if 0 <= state < len(states):
            return int(state)
    elif state in states:
        return list(states).index(state)
    raise unknown("state", state, states)


def as_box(states: Sequence[str], bounds: Any) -> np.ndarray:
    """`bounds=` as rows (low, high): from one pair for all, a pair a state, or pairs by name."""
    box = np.tile([-np.inf, np.inf], (len(states), 1))
    if bounds is None:
        return box
    named = isinstance(bounds, Mapping)
    rows = [_index(states, state) for state in bounds] if named else list(range(len(states)))
    try:
        pairs = np.array(list(bounds.values()) if named else bounds, float)
        if pairs.shape not in ((len(rows), 2), () if named else (2,)):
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
