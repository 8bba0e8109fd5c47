"""State spaces: products of blocks, each with its own edges."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError, unknown

KINDS = ("real", "nonnegative", "unit", "simplex", "shares")
# Shares typed to six decimals, or stored in float32, pass; solvers renormalise them.
SUM_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Space:
    """Where a model's state lives. Blocks multiply: `Space.simplex(3) * Space.nonnegative(1)`."""

    _blocks: tuple[tuple[str, int], ...]

    @classmethod
    def real(cls, n: int = 1) -> "Space":
        """`n` states of either sign."""
        return cls((("real", 1),) * whole("n", n, 0))

    @classmethod
    def nonnegative(cls, n: int = 1) -> "Space":
        """`n` abundances."""
        return cls((("nonnegative", 1),) * whole("n", n, 0))

    @classmethod
    def unit(cls, n: int = 1) -> "Space":
        """`n` states that each lie in [0, 1]."""
        return cls((("unit", 1),) * whole("n", n, 0))

    @classmethod
    def simplex(cls, n: int) -> "Space":
        """`n` frequencies that sum to 1."""
        return cls((("simplex", whole("n", n)),))

    @classmethod
    def shares(cls, n: int) -> "Space":
        """`n` non-negative shares that sum to at most 1."""
        return cls((("shares", whole("n", n)),))

    def __mul__(self, other: "Space") -> "Space":
        return Space(self._blocks + other._blocks)

    def __len__(self) -> int:
        return sum(size for _, size in self._blocks)

    def __repr__(self) -> str:
        return " * ".join(f"Space.{kind}({size})" for kind, size in self._blocks)


def blocks(space: Space) -> Iterator[tuple[str, slice]]:
    """Each block's kind and the states in it. Only a simplex or shares hold more than one."""
    start = 0
    for kind, size in space._blocks:
        yield kind, slice(start, start + size)
        start += size


def kinds(space: Space) -> np.ndarray:
    """The kind of each state."""
    return np.array([kind for kind, size in space._blocks for _ in range(size)])


def bounded_above(space: Space) -> np.ndarray:
    """Which states are at most 1."""
    return np.isin(kinds(space), ("unit", "simplex", "shares"))


def as_space(space: Space | str | Sequence[str], n: int) -> Space:
    """A space for `n` states from a `Space`, one kind for all, or a kind for each state."""
    if isinstance(space, str):
        if space not in KINDS:
            raise unknown("space", space, KINDS)
        space = getattr(Space, space)(n)
    elif isinstance(space, list | tuple):
        if any(kind in ("simplex", "shares") for kind in space if isinstance(kind, str)):
            raise InputError(
                "A simplex or shares span several states; write the space as a product, "
                "such as `jg.Space.simplex(3) * jg.Space.nonnegative(1)`."
            )
        space = Space(tuple(block for kind in space for block in as_space(kind, 1)._blocks))
    if not isinstance(space, Space):
        raise InputError(f"`space` must be a `jg.Space` or one of {KINDS}; got {space!r:.80}.")
    if len(space) != n:
        raise InputError(f"`space` covers {len(space)} states, but the model has {n}.")
    return space


def _conditions(space: Space, x: Any) -> Iterator[tuple[Any, slice, str]]:
    for kind, part in blocks(space):
        block = x[..., part]
        yield (abs(block) < np.inf).all(-1), part, "must be finite"
        if kind != "real":
            yield (block >= 0).all(-1), part, "cannot be negative"
        if kind == "unit":
            yield block[..., 0] <= 1, part, "must be at most 1"
        elif kind == "shares":
            yield block.sum(-1) <= 1 + SUM_TOLERANCE, part, "must sum to at most 1"
        elif kind == "simplex":
            yield abs(block.sum(-1) - 1) <= SUM_TOLERANCE, part, "must sum to 1"


def contains(space: Space, x: Any) -> Any:
    """Whether each state (the last axis of a NumPy or JAX array) lies in the space."""
    inside = True
    for holds, _, _ in _conditions(space, x):
        inside = holds & inside
    return inside


def off_edges(space: Space, x: np.ndarray) -> np.ndarray:
    """Whether each state lies clear of the space's edges, by more than rounding could close."""
    clear = ((x > 1e-300) | (kinds(space) == "real")).all(-1)
    for kind, part in blocks(space):
        if kind in ("unit", "shares"):
            clear &= x[..., part].sum(-1) < 1 - 1e-9
    return clear


def check_state(space: Space, states: Sequence[str], name: str, x: Any) -> None:
    """Raise `InputError` if the one state `x` lies outside the space."""
    x = np.asarray(x)
    for holds, part, rule in _conditions(space, x):
        if not holds:
            given = ", ".join(f"{s} = {v:g}" for s, v in zip(states[part], x[part], strict=True))
            raise InputError(f"`{name}` has {given}, which {rule}.")
