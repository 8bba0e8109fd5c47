"""A bifurcation's parameter value in plain JAX, with implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.analysis.equilibria._face_search import find_equilibria
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.threshold._traced_conditions import CONDITIONS, Condition, Pair
from jaxgame.analysis.threshold._traced_walk import (
    Brackets,
    WalkProblem,
    bracket_zeros,
    factor,
    length,
    linearised,
)
from jaxgame.lanes._points import map_floats
from jaxgame.models._model import Model
from jaxgame.models._parameters import get, in_range, replace
from jaxgame.models._space import blocks, bounded_above, contains, kinds
from jaxgame.models._tracing import model_jit

SAME_VALUE = 1e-9
"""Bifurcations closer than this share of the range count as one."""


def _inside(coords: Coordinates, x: Array, units: Array) -> Array:
    inside = jnp.all((x >= -1e-9 * units) | (kinds(coords.space) == "real"))
    for kind, part in blocks(coords.space):
        if kind in ("unit", "shares"):
            inside &= jnp.sum(x[part]) <= 1 + 1e-9
    return inside


def _units(coords: Coordinates, x: Array, valid: Array) -> Array:
    """Each state's typical size among the valid rows of `x`."""
    kind = kinds(coords.space)
    sizes = jnp.where(valid[:, None], jnp.abs(x), 0)
    seen = sizes > 1e-11 * jnp.max(sizes) * (kind == "real")
    logs = jnp.sum(jnp.log(jnp.where(seen, sizes, 1)), axis=0) / jnp.maximum(seen.sum(axis=0), 1)
    units = jnp.where(seen.any(axis=0), jnp.exp(logs), 0)
    units = jnp.where(units > 0, units, jnp.where(jnp.max(units) > 0, jnp.max(units), 1))
    return jnp.where(bounded_above(coords.space), jnp.clip(units, 0.01, 0.5), units)


def _near_guess(
    field: Callable[[Array], Array], coords: Coordinates, x0: Array, values: Array
) -> tuple[Array, Array]:
    """The equilibrium nearest to `x0` at any of the values, and whether there is one."""
    totals, y0 = coords.totals(x0), coords.reduce(x0)
    all_units = _units(coords, x0[None], jnp.ones(1, bool))
    units, present = (
        coords.reduce(all_units),
        coords.reduce((kinds(coords.space) != "real") & (x0 > 0)),
    )

    def solve(value: Array, per_capita: Array) -> tuple[Array, Array]:
        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            y, number, _ = carry
            f, matrix = linearised(lambda y: field(jnp.append(y, value)), y)
            divided = present & per_capita  # Per-capita rates keep away from smaller faces.
            matrix = matrix - jnp.diag(jnp.where(divided, f / y, 0))
            step = jnp.where(jnp.all(f == 0), 0, factor(matrix * units)[0](-f) * units)
            size = length(step / jnp.maximum(units, jnp.abs(y)))
            fall = jnp.max(jnp.where(divided, -step / y, 0))
            return y + step / jnp.maximum(jnp.maximum(size, fall / 0.8), 1), number + 1, size

        start = (y0, 0, jnp.ones(()))
        y, _, size = jax.lax.while_loop(lambda c: (c[1] < 25) & (c[2] > 1e-9), iterate, start)
        good = (size <= 1e-9) & _inside(coords, coords.expand(y, totals), all_units)
        lost = jnp.any(present & (jnp.abs(y) < 1e-9 * units))
        away = jnp.round(length((y - y0) / units), 6)
        return jnp.append(y, value), jnp.where(good, away + 1e6 * lost, jnp.inf)

    u, away = jax.vmap(solve)(
        jnp.repeat(values, 2), jnp.tile(jnp.array([True, False]), len(values))
    )
    return u[jnp.argmin(away)][None], jnp.isfinite(jnp.min(away))[None]


def _everywhere(
    model: Model, name: str, coords: Coordinates, faces: Any, values: Array
) -> tuple[Array, Array, Array]:
    """The equilibria at each of the values, packed into fewer rows, and whether they all fit."""
    x, found = jax.lax.map(
        lambda value: find_equilibria(replace(model, {name: value}), coords, faces=faces), values
    )
    u = jnp.column_stack([coords.reduce(x).reshape(found.size, -1), jnp.repeat(values, x.shape[1])])
    rows = jnp.argsort(~found.ravel(), stable=True)[: found.size // 3 + 6]
    return u[rows], found.ravel()[rows], found.sum() <= len(rows)


def _scaled(field: Callable[[Array], Array], scale: Array) -> Callable[[Array], Array]:
    return lambda v: field(v * scale) / scale[:-1]


def _refine(problem: WalkProblem, condition: Condition, u: Array) -> tuple[Any, Array, Array]:
    """The defining equations' solution from `u`, whether it converged, and whether it counts."""
    scale = problem.scale(u)
    field = _scaled(problem.field, scale)
    guess = condition.guess(linearised(field, u / scale)[1])

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, number, previous = carry
        residual, matrix = linearised(lambda z: condition.residual(field, z, guess), z)
        step = factor(matrix)[0](-residual)
        size = length(condition.split(step)[1])
        # Slow convergence marks a test that touches zero without crossing.
        return z + step, number + 1, jnp.where((size < 1e-6) & (size > previous / 4), jnp.nan, size)

    z, _, size = jax.lax.while_loop(
        lambda c: (c[1] < 30) & (c[2] > 1e-10) & (c[2] < 1),
        iterate,
        (jnp.concatenate([guess, u / scale]), 0, jnp.full((), 0.5)),
    )
    v = condition.split(z)[1]
    converged = (size <= 1e-10) & (length(v - u / scale) < 0.15)
    found = v * scale
    wanted = problem.inside(found) & (problem.low < found[-1]) & (found[-1] < problem.high)
    return (z, guess, scale), converged, converged & wanted & condition.genuine(field, z)


def _pick(
    problem: WalkProblem, condition: Condition, brackets: Brackets, first: Array, which: int
) -> tuple[Any, Array]:
    """The solution that comes `which` places from the end `first`, and whether that is certain."""
    width, count = problem.high - problem.low, len(brackets.u)
    shapes = jax.eval_shape(lambda u: _refine(problem, condition, u)[0], brackets.u[0])

    def solve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        i, solutions, places, doubt = carry
        u, here = brackets.u[i], jnp.arange(count) == i
        solution, converged, counts = _refine(problem, condition, u)
        place = jnp.abs(solution[0][-1] * solution[2][-1] - first) / width
        missed = brackets.sure[i] & ~converged & problem.inside(u)
        return (
            i + 1,
            jax.tree.map(lambda a, b: jnp.where(here[:, None], b, a), solutions, solution),
            jnp.where(here & counts, place, places),
            jnp.where(missed, jnp.minimum(doubt, jnp.abs(u[-1] - first) / width), doubt),
        )

    blank = jax.tree.map(lambda s: jnp.ones((count, *s.shape)), shapes)
    _, solutions, places, doubt = jax.lax.while_loop(
        lambda c: c[0] < jnp.minimum(brackets.total, count),
        solve,
        (0, blank, jnp.full(count, jnp.inf), jnp.full((), jnp.inf)),
    )
    for _ in range(min(which, count)):
        places = jnp.where(places > jnp.min(places) + SAME_VALUE, places, jnp.inf)
    best = jnp.argmin(places)
    return jax.tree.map(lambda a: a[best], solutions), places[best] < doubt


@model_jit
def traced_threshold(
    model: Model,
    name: str,
    span: Array,
    x0: Array | None,
    *,
    coords: Coordinates,
    kind: str,
    which: int,
    faces: Any,
) -> Array:
    """The bifurcation's parameter value, or NaN with zero derivatives."""
    condition = CONDITIONS[kind](kind, coords.size)
    if coords.size < 1 + isinstance(condition, Pair):
        return jnp.full((), jnp.nan)

    def reduced(model: Model, x0: Array | None) -> Callable[[Array], Array]:
        totals = coords.totals(x0)
        return lambda u: coords.field(replace(model, {name: u[-1]}), u[:-1], totals)

    fixed, span, guess = map_floats(jax.lax.stop_gradient, (model, span, x0))
    field, totals = reduced(fixed, guess), coords.totals(guess)
    low, high = jnp.min(span), jnp.max(span)
    ok = (
        (low < high)
        & in_range(replace(fixed, {name: low}))
        & in_range(replace(fixed, {name: high}))
    )
    if guess is None:
        values = jnp.stack([low + 0.4637 * (high - low), low, high])
        seeds, valid, fits = _everywhere(fixed, name, coords, faces, values)
    else:
        own = jnp.clip(get(fixed, name), low, high)
        seeds, valid = _near_guess(field, coords, guess, jnp.append(own, span))
        fits = contains(coords.space, guess)
    units = _units(coords, coords.expand(seeds[:, :-1], totals), valid)

    def inside(u: Array) -> Array:
        return _inside(coords, coords.expand(u[:-1], totals), units)

    problem = WalkProblem(field, inside, coords.reduce(units), low, high)
    brackets, whole = bracket_zeros(problem, condition.test, seeds, valid & ok, fold=kind == "fold")
    end, place = (span[0], which) if which >= 0 else (span[1], -1 - which)
    (z, normal, scale), certain = _pick(problem, condition, brackets, end, place)
    ok &= fits & whole & certain

    # A point that failed must not put NaN into the gradient of parameters that others share.
    live = map_floats(lambda a: jnp.where(ok, a, jax.lax.stop_gradient(a)), (model, x0))
    scaled = _scaled(reduced(*live), scale)

    def solve_linear(apply: Callable[[Array], Array], b: Array) -> Array:
        return factor(jax.jacfwd(apply)(jnp.zeros_like(z)))[0](b)

    root = jax.lax.custom_root(
        lambda z: condition.residual(scaled, z, normal), z, lambda _, z: z, solve_linear
    )
    return jnp.where(ok, root[-1] * scale[-1], jnp.nan)
