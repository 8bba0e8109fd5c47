"""Equilibria to start from, in plain JAX, by the rules of `continuation/_seeds`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.continuation._scales import is_inside, typical_sizes
from jaxgame.analysis.continuation._seeds import (
    INNER_VALUES,
    TIE_DECIMALS,
    per_capita_jacobian,
    values_for_guess,
    values_to_search,
    with_exact_zeros,
)
from jaxgame.analysis.continuation._steps import FIRST_STEP
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE
from jaxgame.analysis.equilibria._face_search import (
    REGULAR,
    SINGULAR,
    STARTS,
    FaceSearch,
    Roots,
    Task,
)
from jaxgame.analysis.equilibria._faces import Face, Faces, as_box, choose_faces, dimension
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._uniqueness import prove
from jaxgame.analysis.threshold._traced_newton import TOLERANCE, length, linearised, newton
from jaxgame.lanes._linalg import factor
from jaxgame.lanes._points import map_floats
from jaxgame.models._model import Model
from jaxgame.models._parameters import replace
from jaxgame.models._space import Kind, kinds
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import has_one_root_per_face

# The roots kept on one face at one value. If they are all taken, there may be more.
_SLOTS = 8
# The starts on a face at each value inside the range, where they seek closed loops. They know the
# scale of the equilibria found before, so few are wasted, and each root found earns as many more.
_INNER_STARTS = 6
# The table of seeds has a row for each face at each value, and these more for faces with several.
_SPARE_PER_VALUE = 2
# A damped step can at most double a state, so these reach about nine decades from a guess.
_MOST_DAMPED_STEPS = 40
# One damped step takes away at most this share of a type that is present.
_LARGEST_FALL = 0.8
# Farther than any equilibrium that keeps the types of the guess, so that those come first.
_LOST_TYPE = 1e6
# A Jacobian with a larger condition number is singular but for rounding.
_WORST_CONDITION = 1e12


class Seeds(NamedTuple):
    """A table of unknowns (y, p)."""

    u: Float[Array, "row unknown"]
    valid: Bool[Array, " row"]
    complete: Bool[Array, ""]
    """Whether every equilibrium that was found has its row."""


def everywhere(
    model: Model, name: str, coords: Coordinates, faces: Faces | None, span: Array
) -> Seeds:
    """The equilibria on each face, at each of the values that the NumPy continuer searches."""
    search, table = _face_search(model, coords), choose_faces(coords.space, model.states, faces)
    # A closed loop would need two roots on one face. Where there is only one, the middle will do.
    inner = [INNER_VALUES // 2] if search.one_root else list(range(INNER_VALUES))
    values = values_to_search(span, jnp)[np.array([-2, -1, *inner])]  # The ends set the scale.
    starts = np.array([STARTS] * 2 + [STARTS if search.one_root else _INNER_STARTS] * len(inner))
    # Each inner value goes on in the sequence of starts, so that between them they cover it.
    first = np.concatenate([np.zeros(2), _INNER_STARTS * np.arange(len(inner))])

    def at(scale: Array, place: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        value, first, starts = place
        here = replace(model, {name: value})
        starts = jnp.where(scale.any(), starts, STARTS)  # With no scale yet, few would not do.
        x, found = _on_each_face(search, here, table, scale=scale, first=first, starts=starts)
        sizes = jnp.where(found[..., None], jnp.abs(x), 0).max(axis=(0, 1))
        return jnp.where(sizes > 0, sizes, scale), (x, found)

    places = values, jnp.asarray(first), jnp.asarray(starts, float)
    x, found = jax.lax.scan(at, jnp.zeros(len(coords.space)), places)[1]
    y = coords.reduce(x).reshape(found.size, -1)
    u = jnp.column_stack([y, jnp.repeat(values, found[0].size)])
    size = len(values) * (len(table.free) + (0 if search.one_root else _SPARE_PER_VALUE))
    rows = jnp.argsort(~found.ravel(), stable=True)[:size]
    complete = found.sum() <= size
    if not search.one_root:
        complete &= ~found.all(axis=-1).any()
    return Seeds(u[rows], found.ravel()[rows], complete)


def _face_search(model: Model, coords: Coordinates) -> FaceSearch:
    """A search that stops at its first root, if the model declares or proves it the only one."""
    # Two slots, since a singular root may turn up before the regular one.
    if has_one_root_per_face(model):
        return FaceSearch(coords, slots=2, one_root=True)
    # The proof holds for all values of the parameters, so numbers may stand in for traced ones.
    proved = prove(map_floats(lambda a: np.ones(a.shape), model), coords, fingerprint(model))
    if proved.one_root:
        return FaceSearch(coords, slots=2, one_root=True, no_inflow=proved.no_inflow)
    return FaceSearch(coords, slots=_SLOTS)


def _on_each_face(
    search: FaceSearch, model: Model, table: Face, *, scale: Array, first: Array, starts: Array
) -> tuple[Float[Array, "face slot state"], Bool[Array, "face slot"]]:
    """The states in each face's slots, and which of them are isolated equilibria."""
    totals, box = jnp.asarray(search.coords.totals()), jnp.asarray(as_box(model.states, None))

    def on_face(face: Face, count: Array) -> Roots:
        task = Task(model, face, totals, box, scale=scale, first=first, starts=count)
        return jax.lax.while_loop(
            lambda s: ~search.done(task, s), lambda s: search.step(task, s), search.start(task)
        ).roots

    counts = jnp.where(dimension(search.coords.space, table) > 0, starts, 1)  # A corner needs one.
    roots = jax.lax.map(lambda pair: on_face(*pair), (table, counts))
    return roots.x, (roots.code == REGULAR) | (roots.code == SINGULAR)


def damped(step: Array, y: Array, units: Array, divided: Array) -> tuple[Array, Array]:
    """Newton's step cut down to a trust region, and the length that it had.

    The region is one unit, or the state's own size if that is more. Types `divided` keep their
    sign.
    """
    size = length(step / jnp.maximum(units, jnp.abs(y)))
    fall = jnp.where(divided, -step / y, 0).max()
    return step / jnp.maximum(jnp.maximum(size, fall / _LARGEST_FALL), 1), size


def near_guess(
    field: Callable[[Array], Array], coords: Coordinates, x0: Array, own: Array, span: Array
) -> Seeds:
    """The equilibrium nearest to `x0`, at the parameter's `own` value or an end of its range."""
    totals, y0 = coords.totals(x0), coords.reduce(x0)
    all_units = typical_sizes(coords.space, x0[None], jnp)
    units = coords.reduce(all_units)
    present = coords.reduce((kinds(coords.space) != Kind.REAL) & (x0 > 0))

    def solve(value: Array, per_capita: Array) -> tuple[Array, Array, Array]:
        divided = present & per_capita

        def update(current: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
            y, _ = current
            f, jacobian = linearised(lambda y: field(jnp.append(y, value)), y)
            matrix = per_capita_jacobian(jacobian, f, y, divided, jnp) * units
            solve_linear, _ = factor(matrix)
            # Irrational entries avoid a model's symmetries.
            probe = jnp.abs(matrix).max(axis=1) * np.sqrt(np.arange(2, len(y) + 2))
            is_regular = length(solve_linear(probe)) < _WORST_CONDITION
            # An exact root needs no step, even where the Jacobian is singular.
            step = jnp.where(jnp.all(f == 0), 0, solve_linear(-f) * units)
            step, size = damped(step, y, units, divided)
            return (y + step, is_regular), size

        (y, is_regular), converged = newton(
            update, (y0, jnp.array(True)), most_steps=_MOST_DAMPED_STEPS, longest=jnp.inf
        )
        good = converged & is_inside(coords.space, all_units, coords.expand(y, totals), TOLERANCE)
        lost = jnp.any(present & (jnp.abs(y) < TOLERANCE * units))
        rank = jnp.round(length((y - y0) / units), TIE_DECIMALS) + jnp.where(lost, _LOST_TYPE, 0)
        return jnp.append(y, value), jnp.where(good, rank, jnp.inf), is_regular

    values = values_for_guess(own, span, jnp)
    u, rank, is_regular = jax.vmap(solve)(
        jnp.repeat(values, 2), jnp.array([True, False] * len(values))
    )
    best = u[jnp.argmin(rank)]
    y = with_exact_zeros(lambda y: field(best.at[STATE].set(y)), best[STATE], units, jnp)
    seed = best.at[STATE].set(y)
    # No walk can start at a crossing, where a model's own value often is: it starts a step inward.
    inward = jnp.where(seed[PARAMETER] < span.mean(), FIRST_STEP, -FIRST_STEP) * jnp.ptp(span)
    seed = seed.at[PARAMETER].add(jnp.where(is_regular[jnp.argmin(rank)], 0, inward))
    return Seeds(seed[None], valid=jnp.isfinite(rank.min())[None], complete=jnp.array(True))
