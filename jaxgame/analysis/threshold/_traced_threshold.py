"""A bifurcation's parameter value in plain JAX, with implicit derivatives.

The search sees no derivatives at all. They come from the defining equations at the solution, by
the implicit function theorem, so they cost the same however long the walk was.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.continuation._scales import is_inside, typical_sizes
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE
from jaxgame.analysis.equilibria._faces import Faces
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.threshold._traced_conditions import (
    Start,
    TracedCondition,
    condition_for,
)
from jaxgame.analysis.threshold._traced_newton import TOLERANCE, length, linearised, newton
from jaxgame.analysis.threshold._traced_seeds import Seeds, everywhere, near_guess
from jaxgame.analysis.threshold._traced_walk import (
    Brackets,
    Field,
    Walker,
    WalkProblem,
    goes_on,
    is_complete,
    start_walker,
    walk_on,
)
from jaxgame.lanes._loop import choose
from jaxgame.lanes._points import map_floats
from jaxgame.models._model import Model
from jaxgame.models._parameters import get, in_range, replace
from jaxgame.models._space import Kind, contains, kinds
from jaxgame.models._switches import has_kinks
from jaxgame.models._tracing import model_jit
from jaxgame.models._traits import diffusion_of

SAME_VALUE = 1e-9
"""Bifurcations closer than this share of the range count as one."""

# Limits on the table of crossings, each row of which slows every step. The upper one is enough for
# six types that can all coexist.
_FEWEST_CROSSINGS, _MOST_CROSSINGS = 8, 256
# The largest `which` that a table is made for.
_MOST_KEPT = 256

# From the side of a dip, Newton's method only halves the error until it can tell two zeros apart.
_MOST_REFINEMENTS = 30
# Steps this short that still shrink this slowly mark a test that touches zero without crossing.
_SHORT_STEP, _SLOW_RATE = 1e-6, 0.25
# A solution farther than this from its bracket, a few steps of the walk, belongs to another.
_FARTHEST = 0.15


class _Solution(NamedTuple):
    """The unknowns of a condition, and what its equations were set up with."""

    z: Array
    start: Start
    scale: Array


class _Answer(NamedTuple):
    """The end of a search. If it is neither `found` nor `absent`, it is undecided."""

    solution: _Solution
    found: Array
    absent: Array


class _Nearest(NamedTuple):
    """The solutions nearest to one end of the range, of those met so far, in no order."""

    solutions: _Solution
    places: Array
    """Each one's distance from that end, as a share of the range; infinity in a free row."""
    doubt: Array
    """The place of the nearest change of sign that could not be solved for, or infinity."""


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
    faces: Faces | None,
    known: tuple[Array, Array, Array] | None = None,
) -> Array:
    """The bifurcation's parameter value, or NaN.

    The derivatives of NaN are zero if there is no such point, and NaN if that is undecided. The
    point's state, value and multiplicity, if they are `known`, take the place of the search.
    """

    def field_of(model: Model, x0: Array | None) -> Field:
        totals = coords.totals(x0)

        def at(u: Array) -> Model:
            return replace(model, {name: u[PARAMETER]})

        def linear(u: Array) -> tuple[Array, Array]:
            across, here = Coordinates(coords.space), at(u)  # Conserved totals differ in space.
            y = across.reduce(coords.expand(u[STATE], totals))
            return jax.jacfwd(lambda y: across.field(here, y))(y), across.reduce(diffusion_of(here))

        return Field(lambda u: coords.field(at(u), u[STATE], totals), linear)

    fixed, span, guess = map_floats(jax.lax.stop_gradient, (model, span, x0))
    field = field_of(fixed, guess)
    if (condition := condition_for(kind, coords.size, field)) is None:
        return jnp.full((), jnp.nan)
    if known is not None:
        x, value, multiplicity = known
        u = jnp.append(coords.reduce(x), value)
        seeds = Seeds(u[None], valid=jnp.ones(1, bool), complete=jnp.array(True))
    elif guess is not None:
        seeds = near_guess(field, coords, guess, get(fixed, name), span)
    else:
        seeds = everywhere(fixed, name, coords, faces, span)
    problem = _problem(
        field,
        coords,
        coords.totals(guess),
        seeds,
        span,
        from_guess=guess is not None,
        has_kinks=has_kinks(fixed),
    )

    if known is not None:
        solution, converged = _refine(problem, condition, u, multiplicity)
        answer = _Answer(solution, found=converged, absent=jnp.array(False))
    else:
        # What a plain call refuses as bad input has no threshold.
        valid = (span[0] != span[1]) & (True if guess is None else contains(coords.space, guess))
        for end in span:
            valid &= in_range(replace(fixed, {name: end}))
        seeds = Seeds(seeds.u, valid=seeds.valid & valid, complete=seeds.complete | ~valid)
        first, skip = (span[0], which) if which >= 0 else (span[1], -1 - which)
        walker = start_walker(
            seeds.u, seeds.valid, condition.test, most_crossings=_most_crossings(coords)
        )
        answer = _search(problem, condition, walker, first=first, skip=skip, whole=seeds.complete)

    # A point that is absent must not put NaN into the gradient of parameters that others share.
    def live(a: Array) -> Array:
        return jnp.where(answer.absent, jax.lax.stop_gradient(a), a)

    value = _implicit(condition, field_of(*map_floats(live, (model, x0))), answer.solution)
    # A factor of NaN reaches the derivatives of every order, where a select would leave them 0.
    return jnp.where(answer.absent, jnp.nan, value * jnp.where(answer.found, 1, jnp.nan))


def _most_crossings(coords: Coordinates) -> int:
    """Room for each type to invade each face once: n 2^(n - 1), the edges of an n-cube."""
    types = int(np.sum(coords.reduce(kinds(coords.space) != Kind.REAL)))
    return min(max(types * 2**types // 2, _FEWEST_CROSSINGS), _MOST_CROSSINGS)


def _problem(
    field: Field, coords: Coordinates, totals: Array, seeds: Seeds, span: Array, **traits: bool
) -> WalkProblem:
    states = jnp.where(seeds.valid[:, None], coords.expand(seeds.u[:, STATE], totals), 0)
    units = typical_sizes(coords.space, states, jnp)

    def inside(u: Array) -> Array:
        return is_inside(coords.space, units, coords.expand(u[STATE], totals), TOLERANCE)

    return WalkProblem(field, inside, coords.reduce(units), span.min(), span.max(), **traits)


def _refine(
    problem: WalkProblem, condition: TracedCondition, u: Array, most: Array
) -> tuple[_Solution, Array]:
    """The solution from `u`, of multiplicity `most` or less, and whether it converged nearby."""
    scale = problem.scale(u)
    field = problem.field.scaled(scale)
    start = condition.start(field, u / scale, most)

    def update(z: Array, previous: Array) -> tuple[Array, Array]:
        residual, matrix = linearised(lambda z: condition.residual(field, z, start), z)
        step = condition.solve(matrix, -residual)
        size = condition.step_length(step)
        touches = (size < _SHORT_STEP) & (size > _SLOW_RATE * previous)
        return z + step, jnp.where(touches, jnp.nan, size)

    z, converged = newton(update, jnp.append(start.extra, u / scale), most_steps=_MOST_REFINEMENTS)
    near = length(condition.split(z)[1] - u / scale) < _FARTHEST
    return _Solution(z, start, scale), converged & near & condition.holds(field, z, start)


def _search(
    problem: WalkProblem,
    condition: TracedCondition,
    walker: Walker,
    *,
    first: Array,
    skip: int,
    whole: Array,
) -> _Answer:
    """The solution that comes after `skip` others from the end `first`.

    Walking and solving take turns, so there is no limit on the number of brackets. `whole` says
    whether the walker was given every seed.
    """
    rows = min(skip + 1, _MOST_KEPT)
    blank, _ = jax.eval_shape(lambda u: _refine(problem, condition, u, walker.row), walker.node.u)
    nearest = _Nearest(
        solutions=jax.tree.map(lambda part: jnp.ones((rows, *part.shape), part.dtype), blank),
        places=jnp.full(rows, jnp.inf),
        doubt=jnp.full((), jnp.inf),
    )

    def one_round(carry: tuple[Walker, _Nearest]) -> tuple[Walker, _Nearest]:
        walker = walk_on(problem, condition.test, carry[0], kind=condition.kind)
        return walker, _solve_brackets(problem, condition, walker.brackets, carry[1], first)

    walker, nearest = jax.lax.while_loop(lambda c: goes_on(c[0]), one_round, (walker, nearest))
    last = jnp.argmax(nearest.places)
    place, complete = nearest.places[last], whole & is_complete(walker)
    # From the end `first`, the nearest value at which a branch was left unfollowed.
    lowest, highest = walker.unfollowed
    lost = jnp.where(first == problem.low, lowest - first, first - highest)
    doubt = jnp.minimum(nearest.doubt, lost / (problem.high - problem.low))
    return _Answer(
        solution=jax.tree.map(lambda part: part[last], nearest.solutions),
        found=complete & (place < doubt) & (skip < rows),
        absent=complete & jnp.isinf(place) & jnp.isinf(doubt),
    )


def _solve_brackets(
    problem: WalkProblem,
    condition: TracedCondition,
    brackets: Brackets,
    nearest: _Nearest,
    first: Array,
) -> _Nearest:
    """Solve from each bracket, and let each new solution displace the farthest that is kept.

    A bracket is tried with each multiplicity that may hold, from the highest down.
    """
    any_multiplicity = jnp.full((), condition.size)

    def place_of(u: Array) -> Array:
        return jnp.abs(u[PARAMETER] - first) / (problem.high - problem.low)

    def solve(carry: tuple[Array, Array, _Nearest]) -> tuple[Array, Array, _Nearest]:
        i, most, nearest = carry
        start = brackets.u[:, i]
        solution, converged = _refine(problem, condition, start, most)
        again = ~converged & (solution.start.multiplicity > 1)
        u = condition.split(solution.z)[1] * solution.scale
        field = problem.field.scaled(solution.scale)
        counts = converged & condition.genuine(field, solution.z, solution.start)
        counts &= problem.inside(u) & (problem.low < u[PARAMETER]) & (u[PARAMETER] < problem.high)
        place, places = place_of(u), nearest.places
        is_new = counts & (place < places.max()) & jnp.all(jnp.abs(places - place) > SAME_VALUE)
        row = is_new & (jnp.arange(len(places)) == jnp.argmax(places))
        missed = brackets.sure[i] & ~converged & ~again & problem.inside(start)
        nearest = _Nearest(
            solutions=jax.vmap(choose, (0, None, 0))(row, solution, nearest.solutions),
            places=jnp.where(row, place, places),
            doubt=jnp.minimum(nearest.doubt, jnp.where(missed, place_of(start), jnp.inf)),
        )
        i, most = choose(again, (i, solution.start.multiplicity - 1), (i + 1, any_multiplicity))
        return i, most, nearest

    carry = jnp.zeros((), int), any_multiplicity, nearest
    return jax.lax.while_loop(lambda carry: carry[0] < brackets.used, solve, carry)[-1]


def _implicit(condition: TracedCondition, field: Field, solution: _Solution) -> Array:
    """The solution's parameter value, as a function of whatever `field` closes over."""
    scaled = field.scaled(solution.scale)

    def solve_linear(apply: Callable[[Array], Array], b: Array) -> Array:
        return condition.solve(jax.jacfwd(apply)(jnp.zeros_like(b)), b)

    z = jax.lax.custom_root(
        lambda z: condition.residual(scaled, z, solution.start),
        solution.z,
        solve=lambda _, z: z,
        tangent_solve=solve_linear,
    )
    return z[PARAMETER] * solution.scale[PARAMETER]
