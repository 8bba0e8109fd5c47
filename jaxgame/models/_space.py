"""State spaces: products of blocks, each with its own edges."""

import enum
import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError, unknown


class Kind(enum.StrEnum):
    """The kinds of block. Each equals the name that users write and that stores record."""

    REAL = "real"
    NONNEGATIVE = "nonnegative"
    UNIT = "unit"
    SIMPLEX = "simplex"
    SHARES = "shares"


SUMMED = (Kind.SIMPLEX, Kind.SHARES)
"""The kinds whose states are limited through their sum. Every other block is one state."""
AT_MOST_ONE = (Kind.UNIT, *SUMMED)
"""The kinds whose states cannot exceed 1."""

# Shares typed to six decimals, or stored in float32, pass; solvers renormalise them.
SUM_TOLERANCE = 1e-5
# Just above the least normal float64, 2e-308, below which XLA rounds to zero.
_CLEAR_OF_ZERO = 1e-300
# What is left of a sum of 1 is a difference, so under this it keeps fewer than seven digits.
_CLEAR_OF_ONE = 1e-9

FEW_BLOCKS = 16
"""Up to this many blocks get code of their own, which is fastest. More are handled all at once."""


@final
class Space:
    """Where a model's state lives.

    Make one with the class methods, and multiply them to put states side by side. Solvers keep
    the state inside its space, and searches for equilibria visit each of its edges.

    Examples:
        Three frequencies, and the size of the population:

        >>> space = jg.Space.simplex(3) * jg.Space.nonnegative(1)
        >>> len(space)
        4
    """

    if TYPE_CHECKING:  # At run time `help` would list it.
        _blocks: tuple[tuple[Kind, int], ...]

    def __init__(self) -> None:
        raise InputError("Make a space by its kind, such as `jg.Space.simplex(3)`.")

    @classmethod
    def real(cls, n: int = 1) -> "Space":
        """`n` states of either sign."""
        return _product([(Kind.REAL, 1)] * whole("n", n, 0))

    @classmethod
    def nonnegative(cls, n: int = 1) -> "Space":
        """`n` abundances."""
        return _product([(Kind.NONNEGATIVE, 1)] * whole("n", n, 0))

    @classmethod
    def unit(cls, n: int = 1) -> "Space":
        """`n` states that each lie in [0, 1]."""
        return _product([(Kind.UNIT, 1)] * whole("n", n, 0))

    @classmethod
    def simplex(cls, n: int) -> "Space":
        """`n` frequencies that sum to 1."""
        return _product([(Kind.SIMPLEX, whole("n", n))])

    @classmethod
    def shares(cls, n: int) -> "Space":
        """`n` non-negative shares that sum to at most 1."""
        return _product([(Kind.SHARES, whole("n", n))])

    def __mul__(self, other: "Space") -> "Space":
        return _product(self._blocks + other._blocks)

    def __len__(self) -> int:
        return sum(map(operator.itemgetter(1), self._blocks))

    def __eq__(self, other: object) -> bool:
        return self._blocks == other._blocks if isinstance(other, Space) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._blocks)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A space cannot be changed: compiled code is looked up by it.")

    def __repr__(self) -> str:
        # Stores record this text to know their model by.
        return " * ".join(f"Space.{kind}({size})" for kind, size in self._blocks)


def _product(parts: Iterable[tuple[Kind, int]]) -> Space:
    space = object.__new__(Space)
    object.__setattr__(space, "_blocks", tuple(parts))
    return space


@functools.lru_cache(maxsize=16)
def repeated(space: Space, count: int) -> Space:
    """The space of so many cells, one after another."""
    return _product(space._blocks * count)


def in_one_cell(space: Space, count: int) -> Space:
    """The space of which this is `repeated`."""
    return _product(space._blocks[: len(space._blocks) // count])


def blocks(space: Space) -> Iterator[tuple[Kind, slice]]:
    """Each block's kind and the states in it. Only a simplex or shares hold more than one."""
    start = 0
    for kind, size in space._blocks:
        yield kind, slice(start, start + size)
        start += size


class Partition(NamedTuple):
    """`blocks` as arrays, for code that must not loop over them. They cannot be written to."""

    kinds: np.ndarray
    """The kind of each block."""
    block: np.ndarray
    """The number of each state's block."""


@functools.lru_cache(maxsize=64)
def partition(space: Space) -> Partition:
    names, sizes = (np.array([block[i] for block in space._blocks]) for i in range(2))
    found = Partition(names.astype(str), np.repeat(np.arange(len(sizes)), sizes.astype(int)))
    for array in found:
        array.flags.writeable = False
    return found


def kinds(space: Space) -> np.ndarray:
    """The kind of each state."""
    parts = partition(space)
    return parts.kinds[parts.block]


def group_sums(x: Any, group: np.ndarray, count: int) -> Any:
    """The sums of `count` groups along the last axis of a NumPy or JAX array.

    `group` has each entry's, or -1 for an entry that is in none.
    """
    shape, members = (*x.shape[:-1], count), np.flatnonzero(group >= 0)
    terms = x if len(members) == len(group) else x[..., members]
    if np.array_equal(group[members], np.arange(count)):
        return terms
    if not isinstance(x, np.ndarray):
        return jnp.zeros(shape, x.dtype).at[..., group[members]].add(terms)
    sums = np.zeros(shape, x.dtype)
    np.add.at(sums.T, group[members], terms.T)
    return sums


def bounded_above(space: Space) -> np.ndarray:
    """Which states are at most 1."""
    return np.isin(kinds(space), AT_MOST_ONE)


def as_space(space: Space | str | Sequence[str], n: int) -> Space:
    """A space for `n` states from a `Space`, one kind for all, or a kind for each state."""
    names = tuple(map(str, Kind))
    if isinstance(space, str):
        if space not in names:
            raise unknown("space", space, names)
        space = getattr(Space, space)(n)
    elif isinstance(space, list | tuple):
        if any(kind in SUMMED for kind in space if isinstance(kind, str)):
            raise InputError(
                "A simplex or shares span several states; write the space as a product, "
                "such as `jg.Space.simplex(3) * jg.Space.nonnegative(1)`."
            )
        space = _product(block for kind in space for block in as_space(kind, 1)._blocks)
    if not isinstance(space, Space):
        raise InputError(f"`space` must be a `jg.Space` or one of {names}; got {space!r:.80}.")
    if len(space) != n:
        raise InputError(f"`space` covers {len(space)} states, but the model has {n}.")
    return space


def _conditions(space: Space, x: Any) -> Iterator[tuple[Any, slice, str]]:
    for kind, part in blocks(space):
        block = x[..., part]
        yield (abs(block) < np.inf).all(-1), part, "must be finite"
        if kind != Kind.REAL:
            yield (block >= 0).all(-1), part, "cannot be negative"
        if kind == Kind.UNIT:
            yield block[..., 0] <= 1, part, "must be at most 1"
        elif kind == Kind.SHARES:
            yield block.sum(-1) <= 1 + SUM_TOLERANCE, part, "must sum to at most 1"
        elif kind == Kind.SIMPLEX:
            yield abs(block.sum(-1) - 1) <= SUM_TOLERANCE, part, "must sum to 1"


def contains(space: Space, x: Any) -> Any:
    """Whether each state (the last axis of a NumPy or JAX array) lies in the space."""
    if len(space._blocks) > FEW_BLOCKS:
        return _contains_at_once(space, x)
    inside = True
    for holds, _, _ in _conditions(space, x):
        inside = holds & inside
    return inside


def _contains_at_once(space: Space, x: Any) -> Any:
    """`_conditions` for all blocks together. A test holds the two against each other."""
    parts, kind = partition(space), kinds(space)
    holds = (abs(x) < np.inf) & ((x >= 0) | (kind == Kind.REAL))
    inside = (holds & ((x <= 1) | (kind != Kind.UNIT))).all(-1)
    if (summed := np.isin(parts.kinds, SUMMED)).any():
        sums = group_sums(x, parts.block, len(summed))
        full = (abs(sums - 1) <= SUM_TOLERANCE) | (parts.kinds != Kind.SIMPLEX)
        inside &= (full & ((sums <= 1 + SUM_TOLERANCE) | (parts.kinds != Kind.SHARES))).all(-1)
    return inside


def off_edges(space: Space, x: np.ndarray) -> np.ndarray:
    """Whether each state lies clear of the space's edges, by more than rounding could close."""
    clear = ((x > _CLEAR_OF_ZERO) | (kinds(space) == Kind.REAL)).all(-1)
    for kind, part in blocks(space):
        if kind in (Kind.UNIT, Kind.SHARES):
            clear &= x[..., part].sum(-1) < 1 - _CLEAR_OF_ONE
    return clear


def check_state(space: Space, states: Sequence[str], name: str, x: Any) -> None:
    """Raise `InputError` if the one state `x` lies outside the space.

    If it has cells, it is (*cells, state).
    """
    x = np.asarray(x)
    if contains(space, x.ravel()):
        return
    if x.ndim > 1:
        space = in_one_cell(space, x.size // len(states))
        cell = tuple(np.argwhere(~contains(space, x))[0])
        x, name = x[cell], f"{name}[{','.join(map(str, cell))}]"
    for holds, part, rule in _conditions(space, x):
        if not holds:
            given = ", ".join(f"{s} = {v:g}" for s, v in zip(states[part], x[part], strict=True))
            raise InputError(f"`{name}` has {given}, which {rule}.")


def limits(space: Space, box: np.ndarray | None = None) -> Float[np.ndarray, "state 2"]:
    """Each state's least and greatest value in the space, and in the `box` if one is given."""
    low = np.where(kinds(space) == Kind.REAL, -np.inf, 0.0)
    high = np.where(bounded_above(space), 1.0, np.inf)
    if box is not None:
        low, high = np.maximum(low, box[:, 0]), np.minimum(high, box[:, 1])
    return np.stack([low, high], axis=1)


def from_unit_cube(
    space: Space,
    u: Float[np.ndarray, "*point state"],
    *,
    box: Float[np.ndarray, "state 2"] | None = None,
    scale: Float[np.ndarray, "..."] | float = 1.0,
) -> Float[np.ndarray, "*point state"]:
    """Spread states over a space, given numbers `u` that are spread over (0, 1).

    Uniform `u` gives states that are uniform on a simplex, on shares, and between finite limits.
    A state with one limit lies `scale * u / (1 - u)` from it: a log-logistic distribution, whose
    median is `scale` and whose tails reach every order of magnitude. A state with no limit is the
    difference of two such, which is as often negative as positive.

    `box` narrows the limits of single states. It does not narrow a simplex or shares, whose
    states the caller must filter. `scale` is broadcast against `u`.
    """
    x, scale = np.array(u, float), np.broadcast_to(scale, np.shape(u))
    ends = limits(space, box)
    for kind, part in blocks(space):
        v, (low, high) = x[..., part], ends[part.start]
        if kind in SUMMED:
            # The gaps between sorted uniform numbers are uniform on a simplex. Shares leave out
            # the last gap, which is the free space; a simplex needs one number fewer.
            cuts = np.sort(v[..., :-1] if kind == Kind.SIMPLEX else v)
            x[..., part] = np.diff(cuts, prepend=0, append=1)[..., : v.shape[-1]]
        elif np.isfinite(high - low):
            x[..., part] = low + (high - low) * v
        elif np.isfinite(low):
            x[..., part] = low + scale[..., part] * v / (1 - v)
        elif np.isfinite(high):
            x[..., part] = high - scale[..., part] * (1 - v) / v
        else:
            x[..., part] = scale[..., part] * (v / (1 - v) - (1 - v) / v)
    return x
