"""One Newton step towards an equilibrium inside a face, with estimates of its rounding error.

The equations are the per-capita rates, which have no roots at the face's own edges. Every
tolerance is relative to the size of the terms in an equation, so units do not matter.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.models._model import Model, field, has_per_capita, rates, space_of
from jaxgame.models._space import Space, blocks, bounded_above, kinds

ROUNDING = 1e-14
# Absent types are evaluated here, where x log x and x / (x + y) still have a value.
_ABSENT = 1e-100
_TRACE = 1e-45
"""Anything smaller, on a face with absent types, comes from that stand-in alone."""


class Linearised(NamedTuple):
    """The equations of a face at one state."""

    residual: Array
    matrix: Array
    noise: Array
    """The rounding error to expect in each residual."""
    at_rest: Array
    """Whether the whole field is small, with the rates that the equations leave out."""


def runs(space: Space) -> Iterator[tuple[str, slice]]:
    """The space's blocks, with neighbours joined where they have no upper edge."""
    for kind, group in itertools.groupby(blocks(space), lambda block: block[0]):
        parts = [part for _, part in group]
        if kind in ("real", "nonnegative"):
            parts = [slice(parts[0].start, parts[-1].stop)]
        yield from ((kind, part) for part in parts)


def uneven(shape: tuple[int, ...], offset: int = 0) -> np.ndarray:
    """Fixed weights of both signs, unlikely to cancel in any sum that a model holds."""
    index = np.arange(offset, offset + int(np.prod(shape))).reshape(shape)
    return (-1.0) ** index * (0.5 + np.sqrt(2 + 3.7 * index) * 7.3 % 1)


def jiggle(model: Model, function: Any) -> Array:
    """How much `function(model)` moves for a relative change in all the parameters."""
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
        value = rates(model, time, x) * jnp.where(free & (kind != "real"), 1, x)
    else:
        value = field(model, time, x) / jnp.where(free & (kind != "real"), x, 1)
    return value / jnp.where(free & (kind == "unit"), 1 - x, 1) if "unit" in kind else value


def sizes(space: Space, x: Array) -> Array:
    """What each state's error is relative to. A real state at zero borrows from the others."""
    real = kinds(space) == "real"
    return jnp.abs(x) + real * 1e-3 * jnp.max(jnp.abs(x)) if real.any() else x


def linearise(
    model: Model, coords: Coordinates, face: Face, totals: Array, x: Array, deflate: Any = True
) -> Linearised:
    """One equation for each state, then one for each conserved total.

    Without `deflate` they are the field itself, which is nearly linear beside an edge that a
    weak inflow, such as mutation, keeps a state from.
    """
    kind = kinds(coords.space)
    free = face.free
    at = jnp.where(free | face.full & (kind == "unit"), x, _ABSENT)
    size, divided = jnp.where(free, jnp.abs(x), 0), free & deflate
    matrix, growth = jax.jacfwd(lambda y: (_growth(model, divided, y),) * 2, has_aux=True)(at)
    trace = _TRACE * jnp.any(~free)
    growth = jnp.where(jnp.abs(growth) < trace, 0, growth)
    matrix = jnp.where(free & ~(jnp.abs(matrix) < trace), matrix, 0)
    terms = _finite(jnp.abs(matrix)) @ size + jiggle(model, lambda m: _growth(m, divided, at))
    # The commonest type's rate is a difference from the mean, whose terms show only in the slopes.
    bounded = bounded_above(coords.space)
    hidden = _finite(jnp.abs(matrix)) @ (bounded * 1.0) if bounded.any() else 0
    at_rest = jnp.all(jnp.abs(growth) <= 1e-7 * terms + 1e-12 * hidden)

    rows = []
    for name, part in runs(coords.space):
        inside = free[part]
        row = jnp.concatenate([growth[part, None], matrix[part]], axis=1)
        row, scale = jnp.where(inside[:, None], row, 0), jnp.where(inside, terms[part], 0)
        if name in ("simplex", "shares"):
            # Differences of rates leave out the mean, and the commonest type's row holds the sum.
            commonest = inside & (x[part] == jnp.max(x[part])) & face.full[part]
            first = commonest & (jnp.cumsum(commonest * 1.0) == 1)
            pivot = (first & deflate) * 1.0
            member = free * np.eye(len(kind))[part].sum(0)
            total = jnp.concatenate([(member @ x - 1)[None], member])
            relative = jnp.where(inside[:, None], row - pivot @ row, 0)
            row = jnp.where(first[:, None], total, relative)
            scale = jnp.where(first, 1, scale + inside * (pivot @ scale))
        rows.append(jnp.concatenate([scale[:, None], row], axis=1))
    if coords.laws:
        weights = coords.weights
        columns = [np.abs(weights) @ size, weights @ x - totals]
        rows.append(jnp.concatenate([jnp.stack(columns, axis=1), weights * free], axis=1))
    table = jnp.concatenate(rows)
    noise, matrix = ROUNDING * table[:, 0], table[:, 2:]
    if bounded.any():
        matrix = jnp.where(bounded & (jnp.abs(matrix) <= noise[:, None]), 0, matrix)
    return Linearised(table[:, 1], matrix, noise, at_rest)


def solve(system: Linearised, size: Array, rough: Array) -> tuple[Array, Array, Array]:
    """The Newton step, the shift that rounding could cause, and which unknowns were determined.

    Gauss-Jordan elimination with row pivoting. An unknown with no pivot stays where it is; if
    `rough`, so does one whose pivot is merely small.
    """
    m, n = system.matrix.shape
    # Conserved totals make some rates redundant, so their rows must be used first.
    terms = jnp.abs(system.matrix) @ jnp.where(size > 0, size, 1) + system.noise / ROUNDING
    weight = np.where(np.arange(m) < n, 1, 1e4) / jnp.where(terms > _TRACE, terms, 1)
    sides = jnp.stack([-system.residual, system.noise * uneven((m,))], axis=1)
    table = jnp.concatenate([system.matrix, sides], axis=1) * weight[:, None]
    least = jnp.where(rough, 0.2, 1e-11) * jnp.max(jnp.abs(table[:n, :n]), axis=0)

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, owner = carry
        column = table[:, k]
        candidates = jnp.where(owner < 0, jnp.abs(column), 0)
        best = (candidates == jnp.max(candidates)) & (candidates > least[k])
        best &= jnp.cumsum(best * 1.0) == 1
        row = jnp.sum(jnp.where(best[:, None], table, 0), axis=0)
        row = row * (1 / jnp.where(jnp.any(best), row[k], 1))
        table = jnp.where(best[:, None], row, table - column[:, None] * row)
        return table, jnp.where(best, k, owner)

    carry = (table, jnp.full(m, -1.0))
    if n <= 4:
        for k in range(n):
            carry = eliminate(k, carry)
    else:
        carry = jax.lax.fori_loop(0, n, eliminate, carry)
    table, owner = carry
    owns = owner == np.arange(n)[:, None]
    step, shift = (jnp.sum(jnp.where(owns, table[:, n + k], 0), axis=1) for k in range(2))
    return step, shift, jnp.any(owns, axis=1)


def approach(space: Space, face: Face, x: Array, step: Array) -> Array:
    """The largest part of its distance to an edge that a step covers; negative is away."""
    parts = []
    for kind, part in runs(space):
        if kind != "real":
            parts.append(-step[part] / jnp.where(face.free[part], x[part], 1))
        if kind in ("unit", "shares"):
            room = jnp.where(face.full[part.start], jnp.inf, 1 - jnp.sum(x[part]))
            parts.append((jnp.sum(step[part]) / jnp.maximum(room, 1e-300))[None])
    return jnp.concatenate(parts) if parts else jnp.zeros(1)


def _short_of_zero(old: Array, new: Array) -> Array:
    return jnp.maximum(jnp.maximum(new, 1e-4 * old), jnp.minimum(-new, 0.1 * old))


def advance(space: Space, face: Face, x: Array, step: Array) -> Array:
    """Take the step, but stop short of any edge that it would cross."""
    parts, size = [], sizes(space, x)
    for kind, part in runs(space):
        old, new = x[part], x[part] + step[part]
        if kind == "real":
            parts.append(jnp.where(jnp.abs(new) < 1e-13 * size[part], 0, new))
            continue
        new = _short_of_zero(old, new)
        if kind != "nonnegative":
            total = jnp.sum(new)
            most = 1 - _short_of_zero(1 - jnp.sum(old), 1 - total)
            target = jnp.where(face.full[part.start], 1, jnp.where(total < 0.5, total, most))
            new = new / jnp.where(total > 0, total, 1) * target
        parts.append(new)
    return jnp.concatenate(parts)
