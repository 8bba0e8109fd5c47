"""Continuation of equilibria in plain JAX, which brackets the zeros of one test function.

This is the traceable counterpart of `_network`: one flat loop works through a queue of seeds, and
adds to it wherever another branch crosses. Unknowns are u = (independent coordinates, parameter).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.lanes._linalg import lu, lu_solve
from jaxgame.lanes._loop import choose

_LONGEST_STEP = 0.0497
_FIRST_STEP = 0.00213
_PROBE = 0.01
_UNROLLED_UP_TO = 6
_BRACKETS = 24
_CROSSINGS = 8
_DONE, _BACKWARD, _FORWARD, _UNSOLVED = range(4)


def factor(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """A solver for the matrix, and its determinant. Small ones avoid a LAPACK call for each."""
    rows = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    matrix = matrix / rows[:, None]
    if len(matrix) > _UNROLLED_UP_TO:
        packed, pivots = jax.scipy.linalg.lu_factor(matrix)
        signs = jnp.where(pivots == np.arange(len(matrix)), 1, -1)
        determinant = jnp.prod(signs * jnp.diagonal(packed) * rows)
        return lambda b: jax.scipy.linalg.lu_solve((packed, pivots), b / rows), determinant
    factors, determinant = lu(matrix), jnp.prod(rows)
    for pivot, row in zip(factors.pivots, factors.rows, strict=True):
        determinant *= jnp.where(pivot[0], row[0], -row[0])
    return lambda b: lu_solve(factors, b / rows), determinant


def linearised(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    matrix, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
    return value, matrix


def length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector, axis=-1))


@dataclasses.dataclass(frozen=True)
class WalkProblem:
    """Equilibria in one parameter, between `low` and `high`."""

    field: Callable[[Array], Array]
    inside: Callable[[Array], Array]
    units: Array
    low: Array
    high: Array

    def scale(self, u: Array) -> Array:
        width = self.high - self.low
        floor = 0.02 * width * (self.low * self.high <= 0)
        states = jnp.maximum(2 * self.units, 5 * jnp.abs(u[:-1]))
        return jnp.append(states, jnp.minimum(width, 5 * jnp.abs(u[-1]) + floor))


class WalkPoint(NamedTuple):
    """What a test may read at a point of a branch, with each unknown in units of its scale."""

    matrix: Array
    tangent: Array
    determinant: Array


Test = Callable[[WalkPoint], tuple[Array, Array]]
"""Gives a value that changes sign, and a count whose change by four or more is also a zero."""


class Brackets(NamedTuple):
    """Guesses at zeros. A `sure` one had a change of sign, so a zero must be beside it."""

    u: Array
    sure: Array
    total: Array


class _Node(NamedTuple):
    u: Array
    tangent: Array
    value: Array
    tally: Array
    determinant: Array


class _State(NamedTuple):
    queue: Array
    directions: Array
    todo: Array
    crossings: Array
    crossed: Array
    entry: Array
    age: Array
    """How many nodes the present walk has; 0 between walks."""
    step: Array
    node: _Node
    before: _Node
    brackets: Brackets
    work: Array


def _put(rows: Array, index: Array, row: Any, when: Array) -> Array:
    chosen = (jnp.arange(len(rows)) == index) & when
    return jnp.where(chosen.reshape(-1, *[1] * (rows.ndim - 1)), row, rows)


def _correct(
    problem: WalkProblem, guess: Array, normal: Array, scale: Array
) -> tuple[Array, WalkPoint, Array, Array]:
    """Newton's method on a plane. Also gives the direction in which another branch may cross."""
    k = len(guess) - 1

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, number = carry[:2]
        value, matrix = linearised(problem.field, u)
        matrix = matrix * scale / scale[:-1, None]
        solve, determinant = factor(jnp.vstack([matrix, normal]))
        step = solve(jnp.append(-value / scale[:-1], 0))
        sample = WalkPoint(matrix, solve(jnp.eye(k + 1)[-1]), determinant)
        across = solve(jnp.append(np.sqrt(np.arange(2, k + 2)), 0))
        return u + step * scale, number + 1, length(step), sample, across

    blank = WalkPoint(jnp.zeros((k, k + 1)), guess, jnp.zeros(()))
    u, _, error, sample, across = jax.lax.while_loop(
        lambda c: (c[1] < 7) & (c[2] > 1e-9) & (c[2] < 1),
        iterate,
        (guess, 0, jnp.full((), 0.5), blank, guess),
    )
    size = length(sample.tangent)
    sample = WalkPoint(sample.matrix, sample.tangent / size, sample.determinant * size)
    return u, sample, across / length(across), (error <= 1e-9) & jnp.isfinite(size)


def _record(brackets: Brackets, u: Array, sure: Array, when: Array) -> Brackets:
    return Brackets(
        _put(brackets.u, brackets.total, u, when),
        _put(brackets.sure, brackets.total, sure, when),
        brackets.total + when,
    )


def _bracket(state: _State, new: _Node, scale: Array, stepped: Array, fold: bool) -> Brackets:
    """Note a change of sign in the last step, or a dip that may hide two."""
    a, b, c = state.before, state.node, new
    change = stepped & (b.value * c.value <= 0) & (b.value != 0)
    jump = stepped & (jnp.abs(c.tally - b.tally) > 3)
    sure = (b.determinant * c.determinant > 0) | (not fold)  # A pitchfork turns back too.
    middle = b.u + (c.u - b.u) * jnp.where(change, b.value / (b.value - c.value), 0.5)

    first, second = length((b.u - a.u) / scale), length((c.u - b.u) / scale)
    fall, rise = (b.value - a.value) / first, (c.value - b.value) / second
    bend = (rise - fall) / (first + second)
    depth = (fall + bend * first) ** 2 / (4 * bend)
    dip = stepped & (state.age > 1) & ~change & ~jump & (a.value * b.value > 0)
    dip &= (fall * b.value < 0) & (rise * b.value > 0) & (depth / b.value > 0.3)

    found = jnp.where(dip, a.u, middle)
    brackets = _record(state.brackets, found, sure & ~dip, change | jump | dip)
    return _record(brackets, c.u, jnp.array(False), dip)


def _switch(state: _State, new: _Node, across: Array, scale: Array, stepped: Array) -> _State:
    """Where a branch crosses that has not been met before, queue a probe on each side."""
    old = state.node
    u = old.u + (new.u - old.u) * old.determinant / (old.determinant - new.determinant)
    fresh = stepped & (old.determinant * new.determinant < 0)
    fresh &= ~jnp.any(length((state.crossings - u) / scale) < _PROBE / 2)
    queue, directions, todo = state.queue, state.directions, state.todo
    for side in (0, 1):
        slot, way = len(queue) - 1 - 2 * state.crossed - side, (1 - 2 * side) * across * scale
        room = fresh & (state.crossed < _CROSSINGS)
        queue, directions = (
            _put(queue, slot, u + _PROBE * way, room),
            _put(directions, slot, way, room),
        )
        todo = _put(todo, slot, _UNSOLVED, room)
    return state._replace(
        queue=queue,
        directions=directions,
        todo=todo,
        crossings=_put(state.crossings, state.crossed, u, fresh),
        crossed=state.crossed + fresh,
    )


def _advance(problem: WalkProblem, test: Test, fold: bool, state: _State) -> _State:
    idle = state.age == 0
    entry = jnp.where(idle, jnp.argmax(state.todo), state.entry)
    task = state.todo[entry]
    way = state.directions[entry] * jnp.where(task == _BACKWARD, -1, 1)
    u, tangent = choose(idle, (state.queue[entry], way), state.node[:2])
    scale = problem.scale(u)
    tangent = tangent / length(tangent / scale)

    # The range's end is met in two steps, so that a dip just before it is seen.
    wall = jnp.where(tangent[-1] > 0, problem.high, problem.low)
    gap = jnp.where(idle | (tangent[-1] == 0), jnp.inf, (wall - u[-1]) / tangent[-1])
    landing = gap <= jnp.minimum(state.step, 2 * _FIRST_STEP)
    step = jnp.where(landing, gap, jnp.minimum(state.step, jnp.maximum(gap - _FIRST_STEP, gap / 2)))
    step = jnp.where(idle, 0, step)
    guess = u + step * tangent
    normal = jnp.where(landing, jnp.eye(len(u))[-1] * jnp.sign(tangent[-1]), tangent / scale)
    reached, sample, across, solved = _correct(problem, guess, normal, scale)
    new = _Node(reached, sample.tangent * scale, *test(sample), sample.determinant)

    moved = length((reached - guess) / scale)
    turn = jnp.maximum(length(sample.tangent - tangent / scale), 2 * (moved - 1e-9) / step)
    stepped = ~idle & solved & (turn < 0.25)
    beyond = (reached[-1] - problem.low) * (problem.high - reached[-1]) < -1e-12 * scale[-1] ** 2
    within = (
        problem.inside(reached) & ~beyond & jnp.all(jnp.abs(reached[:-1]) < 1e9 * problem.units)
    )
    begun = idle & solved & within & (moved < 20 * _PROBE)
    state = _switch(state, new, across, scale, stepped)
    brackets = _bracket(state, new, scale, stepped, fold)

    # Seeds that this step passes are spent. Passing its own seed closes a loop.
    chord, offsets = (reached - u) / scale, (state.queue - u) / scale
    along = jnp.sum(offsets * chord, axis=1) / jnp.sum(chord * chord)
    passed = stepped & (length(offsets - along[:, None] * chord) < 0.05 * step)
    passed &= (along > -0.01) & (along < 1.01) & (state.todo != _UNSOLVED)
    own = jnp.arange(len(passed)) == entry
    passed &= ~own | (state.age > 6)
    todo = jnp.where(passed, _DONE, state.todo)
    todo = _put(todo, entry, jnp.where(begun, task - 1, _DONE), idle)
    # The backward walk starts one node on, so that a dip at the seed is seen too.
    keep = (begun & (task > _BACKWARD)) | (stepped & within & (state.age == 1) & (task > _DONE))

    ended = (stepped & (landing | ~within | jnp.any(passed & own))) | (gap < 1e-12)
    ended |= ~idle & (step < 1e-10)
    age = jnp.where(idle, begun & (task != _UNSOLVED), jnp.where(ended, 0, state.age + stepped))
    longer = jnp.minimum(step * jnp.minimum(3, 0.15 / (turn + 1e-9)), _LONGEST_STEP)
    return state._replace(
        queue=_put(state.queue, entry, reached, keep),
        directions=_put(state.directions, entry, new.tangent, keep),
        todo=todo,
        entry=entry,
        age=age,
        step=jnp.where(idle, _FIRST_STEP, jnp.where(stepped, longer, step / 2)),
        node=choose(idle | stepped, new, state.node),
        before=choose(stepped, state.node, state.before),
        brackets=brackets,
        work=state.work + 1,
    )


def bracket_zeros(
    problem: WalkProblem, test: Test, seeds: Array, valid: Array, *, fold: bool
) -> tuple[Brackets, Array]:
    """Guesses at the test's zeros on every branch joined to a seed, and whether that is all."""
    size = seeds.shape[1]
    queue = jnp.concatenate(
        [jnp.where(valid[:, None], seeds, 0), jnp.zeros((2 * _CROSSINGS, size))]
    )
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    node = _Node(queue[0], queue[0], zero, none, zero)
    state = _State(
        queue=queue,
        directions=jnp.broadcast_to(jnp.eye(size)[-1], queue.shape),
        todo=jnp.pad(jnp.where(valid, _FORWARD, _DONE), (0, 2 * _CROSSINGS)).astype(int),
        crossings=jnp.full((_CROSSINGS, size), jnp.inf),
        crossed=none,
        entry=none,
        age=none,
        step=zero,
        node=node,
        before=node,
        brackets=Brackets(jnp.zeros((_BRACKETS, size)), jnp.zeros(_BRACKETS, bool), none),
        work=none,
    )
    limit = 300 * len(queue)
    state = jax.lax.while_loop(
        lambda s: ((s.age > 0) | jnp.any(s.todo > _DONE)) & (s.work < limit),
        lambda s: _advance(problem, test, fold, s),
        state,
    )
    fits = (state.crossed <= _CROSSINGS) & (state.brackets.total <= _BRACKETS)
    return state.brackets, fits & (state.work < limit)
