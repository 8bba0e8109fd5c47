"""One Newton step towards an equilibrium inside a face, with estimates of its rounding error.

The equations are the per-capita rates, which have no roots at the face's own edges. Every
tolerance is relative to the size of the terms in an equation, so units do not matter.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.lanes._loop import choose
from jaxgame.models._model import Model, field, has_per_capita, rates, space_of
from jaxgame.models._space import SUMMED, Kind, Space, blocks, bounded_above, kinds
from jaxgame.models._traits import rest_conditions_of

ROUNDING = 1e-14
"""The rounding error of a rate, relative to the size of its terms: some fifty roundings."""
ABSENT = 1e-100
"""Absent types are evaluated here, where x log x and x / (x + y) still have a value."""
# Anything smaller, on a face with absent types, comes from that stand-in, or its square root.
FROM_ABSENT = 1e-45
TRICKLE = 1e-20
"""An inflow to an absent type passes for none below this, unless absent types are exactly 0. The
true root may then be too near the edge for the quick search, and `_doubts` sees to it."""
LEAST_SHARE = 1e-303
"""The least share or rate that is told from zero. XLA rounds to zero below 2e-308."""
AT_ONE = 1e-12
"""A state in [0, 1] that is nearer to 1 than this is at 1: the difference has few digits left."""
# A real state's size is at least this part of the largest state, since it may be exactly zero.
_BORROWED_SIZE = 1e-3
# A real state that a step leaves below this part of its size is zero but for rounding.
_ROUNDED_TO_ZERO = 1e-13
# So is one below this. At the origin no state lends a size, and steps on an ill-conditioned system
# would go on to underflow, where each run stops at a "root" of its own.
_LEAST_REAL = 1e-150
# A state is at rest if each rate is below this part of its terms, or of the terms that cancel
# inside a mean. They are loose: they only reject a root of the face's equations that the
# remaining ones, such as an inflow to an absent type, plainly contradict.
_AT_REST, _AT_REST_IN_A_MEAN = 1e-7, 1e-12
# A pivot below this part of its column's largest entry is rounding, and leaves its unknown open.
_LEAST_PIVOT = 1e-11
# A rough step also leaves out the directions whose pivots are below this part.
_LEAST_ROUGH_PIVOT = 0.2
# Conserved totals make some rates redundant, so their rows get this weight and are used first.
_WEIGHT_OF_TOTALS = 1e4
# With more states, the elimination stays a loop, so that XLA compiles its body once.
_MOST_UNROLLED = 4
# Up to so many blocks each get their own code, which needs no gathering of states.
_MOST_BLOCKS_APART = 10
# With more than this, LAPACK factors the matrix, and elimination is left for one that is singular.
_MOST_ELIMINATED = 24
# A step that would cross an edge is reflected in it, but keeps between these parts of the old
# distance. So a run can fall by four orders of magnitude in a step, and never lands on the edge.
LEAST_KEPT, _MOST_KEPT = 1e-4, 0.1
# Keeps a division finite where no room is left.
_TINY = 1e-305


class Linearised(NamedTuple):
    """The equations of a face at one state: one for each state, then one for each law."""

    residual: Float[Array, " equation"]
    matrix: Float[Array, "equation state"]
    noise: Float[Array, " equation"]
    """The rounding error to expect in each residual."""
    at_rest: Bool[Array, ""]
    """Whether the whole field is small, with the rates that the equations leave out."""


def _merged_blocks(space: Space) -> Iterator[tuple[Kind, slice]]:
    """The space's blocks, with neighbours joined where they have no upper edge."""
    for kind, group in itertools.groupby(blocks(space), lambda block: block[0]):
        parts = [part for _, part in group]
        if kind in (Kind.REAL, Kind.NONNEGATIVE):
            parts = [slice(parts[0].start, parts[-1].stop)]
        yield from ((kind, part) for part in parts)


def by_block(space: Space, function: Callable[..., Array], *arrays: Any) -> Array:
    """`function(kind, *parts)` for each block's rows of the arrays, joined in the states' order.

    Many blocks of one kind and size go through `vmap`, so that the code does not grow with them.
    """
    merged = list(_merged_blocks(space))
    if len(merged) <= _MOST_BLOCKS_APART:
        return jnp.concatenate([function(k, *(a[part] for a in arrays)) for k, part in merged])
    alike: dict[tuple[Kind, int], list[range]] = {}
    for kind, part in merged:
        alike.setdefault((kind, part.stop - part.start), []).append(range(len(space))[part])
    results = []
    for (kind, _), states in alike.items():
        parts = (jnp.asarray(a)[np.array(states)] for a in arrays)
        results.append(jax.lax.collapse(jax.vmap(partial(function, kind))(*parts), 0, 2))
    order = np.concatenate([np.ravel(states) for states in alike.values()])
    return jnp.concatenate(results)[order.argsort()]


def uneven(shape: tuple[int, ...], offset: int = 0) -> np.ndarray:
    """Fixed weights of both signs, unlikely to cancel in any sum that a model holds.

    Their sizes lie in [0.5, 1.5). The constants mean nothing, beyond giving no pattern.
    """
    index = np.arange(offset, offset + int(np.prod(shape))).reshape(shape)
    return (-1.0) ** index * (0.5 + np.sqrt(2 + 3.7 * index) * 7.3 % 1)


def sensitivity(model: Model, function: Callable[[Model], Array]) -> Array:
    """How much `function(model)` moves for a relative change in all the parameters.

    This shows the size of terms that cancel in the value, such as births and deaths.
    """
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(arrays)
    offsets = np.cumsum([0] + [leaf.size for leaf in leaves])
    tangents = [p * uneven(p.shape, k) for p, k in zip(leaves, offsets, strict=False)]
    change = jax.jvp(
        lambda v: function(eqx.combine(jax.tree.unflatten(tree, v), rest)), [leaves], [tangents]
    )
    return _finite(jnp.abs(change[1]))


def _finite(value: Array) -> Array:
    return jnp.where(jnp.abs(value) < jnp.inf, value, 0)


def _growth(model: Model, free: Array, x: Array) -> Array:
    """The field over the distance to the edges for `free` states, and the field for the others."""
    kind = kinds(space_of(model))
    time = jnp.zeros((), x.dtype)
    if has_per_capita(model):
        value = rates(model, time, x) * jnp.where(free & (kind != Kind.REAL), 1, x)
    else:
        value = field(model, time, x) / jnp.where(free & (kind != Kind.REAL), x, 1)
    return value / jnp.where(free & (kind == Kind.UNIT), 1 - x, 1) if Kind.UNIT in kind else value


def sizes(space: Space, x: Float[Any, "*root state"]) -> Float[Any, "*root state"]:
    """What each state's error is relative to. A real state at zero borrows from the others.

    Takes NumPy or JAX arrays.
    """
    real = kinds(space) == Kind.REAL
    return abs(x) + real * _BORROWED_SIZE * abs(x).max(-1, keepdims=True) if real.any() else x


def on_face(space: Space, face: Face, x: Array, absent: float | Array) -> Array:
    """The state with this value for each absent type."""
    return jnp.where(face.free | face.full & (kinds(space) == Kind.UNIT), x, absent)


def least_stand_in(model: Model, face: Face, x: Float[Array, " state"]) -> Float[Array, ""]:
    """0 if the equations have values and slopes with the absent types at zero, else `ABSENT`."""
    at = on_face(space_of(model), face, x, 0)
    value, slope = jax.jvp(lambda y: _growth(model, face.free & False, y), [at], [at])
    return jnp.where(jnp.all(jnp.abs(value) + jnp.abs(slope) < jnp.inf), 0, ABSENT)


def linearise(
    model: Model,
    coords: Coordinates,
    face: Face,
    totals: Float[Array | np.ndarray, " law"],
    x: Float[Array, " state"],
    per_capita: bool | Array = True,
    absent: Float[Array, ""] | None = None,
) -> Linearised:
    """The equations of a face at `x`. The rows and columns of states that are not free are zero.

    Without `per_capita` they are the field itself, which is nearly linear beside an edge that a
    weak inflow, such as mutation, keeps a state from. `absent` is from `least_stand_in`, and
    without it absent types are at `ABSENT`. A model's `rest_conditions` stand in for its rates.
    """
    kind = kinds(coords.space)
    free = face.free
    at = on_face(coords.space, face, x, ABSENT if absent is None else absent)
    per_capita = True if rest_conditions_of(model) else per_capita
    size, divided = jnp.where(free, jnp.abs(x), 0), free & per_capita

    def values(model: Model, y: Array) -> Array:
        conditions = rest_conditions_of(model)
        return _growth(model, divided, y) if conditions is None else conditions(free, y)

    matrix, growth = jax.jacfwd(lambda y: (values(model, y),) * 2, has_aux=True)(at)
    if absent is None:
        floor = FROM_ABSENT * jnp.any(~free)
        least = jnp.where(free, floor, TRICKLE)
    else:
        floor = jnp.where(absent > 0, FROM_ABSENT, 0) * jnp.any(~free)
        least = jnp.where(free, floor, jnp.maximum(floor, LEAST_SHARE))
    if Kind.UNIT in kind:
        at_one = face.full & (kind == Kind.UNIT)
        least = jnp.where(at_one, least + AT_ONE * _finite(jnp.abs(jnp.diagonal(matrix))), least)
    growth = jnp.where(jnp.abs(growth) < least, 0, growth)
    matrix = jnp.where(free & ~(jnp.abs(matrix) < floor), matrix, 0)
    # The size of each rate's terms, from how it moves with the states and with the parameters.
    terms = _finite(jnp.abs(matrix)) @ size + sensitivity(model, lambda m: values(m, at))
    # The commonest type's rate is a difference from the mean, whose terms show only in the slopes.
    bounded = bounded_above(coords.space)
    hidden = _finite(jnp.abs(matrix)) @ (bounded * 1.0) if bounded.any() else 0
    at_rest = jnp.all(jnp.abs(growth) <= _AT_REST * terms + _AT_REST_IN_A_MEAN * hidden)

    def equations(name: Kind, states: Any, inside: Array, full: Array, *parts: Array) -> Array:
        """Each row is the size of the terms, the residual, and then its derivatives."""
        shares, own_terms, own_growth, slopes = parts
        row = jnp.concatenate([own_growth[:, None], slopes], axis=1)
        row, scale = jnp.where(inside[:, None], row, 0), jnp.where(inside, own_terms, 0)
        if name in SUMMED:
            # Differences of rates leave out the mean, and the commonest type's row holds the sum.
            commonest = inside & (shares == jnp.max(shares)) & full
            first = commonest & (jnp.cumsum(commonest * 1.0) == 1)
            pivot = (first & per_capita) * 1.0
            member = free * ((every >= states[0]) & (every <= states[-1])).astype(float)
            total = jnp.concatenate([(member @ x - 1)[None], member])
            relative = jnp.where(inside[:, None], row - pivot @ row, 0)
            row = jnp.where(first[:, None], total, relative)
            scale = jnp.where(first, 1, scale + inside * (pivot @ scale))
        return jnp.concatenate([scale[:, None], row], axis=1)

    every = np.arange(len(kind))
    rows = [by_block(coords.space, equations, every, *face, x, terms, growth, matrix)]
    if coords.laws:
        weights = coords.weights
        columns = [np.abs(weights) @ size, weights @ x - totals]
        rows.append(jnp.concatenate([jnp.stack(columns, axis=1), weights * free], axis=1))
    table = jnp.concatenate(rows)
    noise, matrix = ROUNDING * table[:, 0], table[:, 2:]
    if bounded.any():  # A share is at most 1, so a slope below the noise has no effect.
        matrix = jnp.where(bounded & (jnp.abs(matrix) <= noise[:, None]), 0, matrix)
    return Linearised(table[:, 1], matrix, noise, at_rest)


def solve(
    system: Linearised, size: Float[Array, " state"], rough: Array
) -> tuple[Float[Array, " state"], Float[Array, " state"], Bool[Array, " state"]]:
    """The Newton step, the shift that rounding could cause, and which unknowns were determined.

    Gauss-Jordan elimination with row pivoting. An unknown with no pivot stays where it is; if
    `rough`, so does one whose pivot is merely small. `lanes/_linalg.py` cannot serve, since
    this system may have more equations than unknowns and any rank, and its rank is wanted. A test
    holds the two against each other where both apply.
    """
    m, n = system.matrix.shape
    # Rows are scaled by their terms, so that pivots do not depend on units.
    terms = jnp.abs(system.matrix) @ jnp.where(size > 0, size, 1) + system.noise / ROUNDING
    weight = np.where(np.arange(m) < n, 1, _WEIGHT_OF_TOTALS) / jnp.where(terms > _TINY, terms, 1)
    sides = jnp.stack([-system.residual, system.noise * uneven((m,))], axis=1)
    table = jnp.concatenate([system.matrix, sides], axis=1) * weight[:, None]
    largest = jnp.max(jnp.abs(table[:n, :n]), axis=0)
    if n <= _MOST_ELIMINATED:
        return _eliminated(table, jnp.where(rough, _LEAST_ROUGH_PIVOT, _LEAST_PIVOT) * largest, n)
    # Among so many pivots some are always small, so no step is rough.
    step, shift, determined, is_regular = _factored(table, _LEAST_PIVOT * largest)
    # A loop of no turns costs nothing even under `vmap`, where `cond` would take both branches.
    slowly = _eliminated(table, _LEAST_PIVOT * largest, jnp.where(is_regular, 0, n))
    return choose(is_regular, (step, shift, determined), slowly)


def _factored(table: Array, least: Array) -> tuple[Array, Array, Array, Array]:
    """As `_eliminated`, by LAPACK; and whether it holds, which it does if no pivot is missing."""
    n = len(least)
    # A state that is not free has an empty row and an empty column. A 1 there keeps it still.
    idle = jnp.all(table[:n] == 0, axis=1) & jnp.all(table[:, :n] == 0, axis=0)
    packed, _, order = jax.lax.linalg.lu(table[:, :n] + jnp.eye(len(table), n) * idle)
    substitute = partial(jax.lax.linalg.triangular_solve, packed[:n], left_side=True)
    sides = substitute(substitute(table[order[:n], n:], lower=True, unit_diagonal=True))
    is_regular = jnp.all(jnp.abs(jnp.diagonal(packed)) > least)
    # There is nothing to gain from eliminating NaN.
    return sides[:, 0], sides[:, 1], ~idle, is_regular | ~jnp.all(jnp.isfinite(table))


def _eliminated(table: Array, least: Array, turns: int | Array) -> tuple[Array, Array, Array]:
    """Both solutions of a table with two right-hand sides, and which unknowns had a pivot."""
    m, n = len(table), len(least)

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Lanes cannot swap rows cheaply, so `owner` notes which unknown each row was the pivot of.
        table, owner = carry
        column = table[:, k]
        candidates = jnp.where(owner < 0, jnp.abs(column), 0)
        best = (candidates == jnp.max(candidates)) & (candidates > least[k])
        best &= jnp.cumsum(best * 1.0) == 1  # The first of any that tie.
        row = jnp.sum(jnp.where(best[:, None], table, 0), axis=0)
        row = row * (1 / jnp.where(jnp.any(best), row[k], 1))
        table = jnp.where(best[:, None], row, table - column[:, None] * row)
        return table, jnp.where(best, k, owner)

    carry = (table, jnp.full(m, -1.0))
    if n <= _MOST_UNROLLED:
        for k in range(n):
            carry = eliminate(k, carry)
    else:
        carry = jax.lax.fori_loop(0, turns, eliminate, carry)
    table, owner = carry
    owns = owner == np.arange(n)[:, None]
    step, shift = (jnp.sum(jnp.where(owns, table[:, n + k], 0), axis=1) for k in range(2))
    return step, shift, jnp.any(owns, axis=1)


def approach(space: Space, face: Face, x: Array, step: Array) -> Array:
    """For each edge, the part of its distance from it that a step covers; negative is away."""

    def covered(kind: Kind, free: Array, full: Array, x: Array, step: Array) -> Array:
        """Two columns: for each state's own edge, and for its block's ceiling."""
        own = ceiling = jnp.zeros_like(step)
        if kind != Kind.REAL:
            own = -step / jnp.where(free, x, 1)
        if kind in (Kind.UNIT, Kind.SHARES):
            room = jnp.where(full[0], jnp.inf, 1 - jnp.sum(x))
            ceiling += jnp.sum(step) / jnp.maximum(room, _TINY)
        return jnp.stack([own, ceiling], axis=1)

    table, kind = by_block(space, covered, *face, x, step), kinds(space)
    # A block with a ceiling has one entry for it.
    has_ceiling = [part.start for k, part in blocks(space) if k in (Kind.UNIT, Kind.SHARES)]
    edges = np.append(2 * np.flatnonzero(kind != Kind.REAL), 2 * np.array(has_ceiling, int) + 1)
    return table.ravel()[edges] if len(edges) else jnp.zeros(1)


def _short_of_zero(old: Array, new: Array, kept: float | Array = LEAST_KEPT) -> Array:
    return jnp.maximum(jnp.maximum(new, kept * old), jnp.minimum(-new, _MOST_KEPT * old))


def advance(
    space: Space, face: Face, x: Array, step: Array, kept: float | Array = LEAST_KEPT
) -> Array:
    """Take the step, but stop short of any edge: each type keeps at least the part `kept`."""

    def moved(kind: Kind, full: Array, size: Array, old: Array, step: Array) -> Array:
        new = old + step
        if kind == Kind.REAL:
            return jnp.where(jnp.abs(new) < _ROUNDED_TO_ZERO * size + _LEAST_REAL, 0, new)
        new = _short_of_zero(old, new, kept)
        if kind == Kind.NONNEGATIVE:
            return new
        # The room left is treated likewise. A small sum is kept as it is, since 1 - (1 - sum)
        # would lose its digits.
        total = jnp.sum(new)
        most = 1 - _short_of_zero(1 - jnp.sum(old), 1 - total)
        target = jnp.where(full[0], 1, jnp.where(total < 0.5, total, most))
        return new / jnp.where(total > 0, total, 1) * target

    return by_block(space, moved, face.full, sizes(space, x), x, step)
