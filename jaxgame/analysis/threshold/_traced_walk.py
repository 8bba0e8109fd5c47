"""Continuation of equilibria in plain JAX, which brackets the zeros of one test function.

This does the work of `continuation/_walk` and `bifurcations/_branch_network` in one flat loop, so
that under `vmap` no member of a batch waits for another at the end of each branch. The folder's
docstring says why both exist. Each turn of the loop runs the corrector once:

    between walks:  take the next task -> correct its seed onto the branch -> start, or drop it
    on a walk:      predict -> correct -> reject: halve the step
                                       -> accept: bracket zeros, queue probes at a crossing,
                                                  strike off seeds passed, and perhaps end

There are no faces here: the unknowns are u = (y, p) for the whole space, and an invasion is a
crossing like any other. Tables have fixed sizes, and `is_complete` says whether they sufficed.
Their rows run along the last axis, which is the one that XLA vectorises.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxgame.analysis.bifurcations._criteria import ONSET_KINDS
from jaxgame.analysis.bifurcations._test_functions import Census
from jaxgame.analysis.continuation._scales import (
    parameter_floor,
    parameter_scale,
    runs_away,
    state_scale,
)
from jaxgame.analysis.continuation._steps import (
    FEWEST_IN_LOOP,
    FIRST_STEP,
    LARGEST_TURN,
    PROBE,
    SHORTEST_STEP,
    next_step,
    turn_of_step,
)
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE, along_parameter
from jaxgame.analysis.threshold._traced_newton import TOLERANCE, length, linearised, newton
from jaxgame.lanes._linalg import factor
from jaxgame.lanes._loop import choose

# What is left to do with a row of the queue. Each task leads to the one below it: a probe is
# corrected onto its branch, then walked forward, then backward. The highest task goes first.
_DONE, _BACKWARD, _FORWARD, _PROBE = range(4)

_CROSSINGS = ("transcritical", "pitchfork")

# From a good prediction the corrector needs three or four. If not, a shorter step is quicker.
_MOST_CORRECTIONS = 7
# Turns of the loop allowed for each row of the queue: several times what a branch needs.
_TURNS_PER_ROW = 300
# The walk pauses to have its brackets solved when this table is full. Each row slows every step.
_BRACKETS = 4
# A seed or probe that the corrector moves farther than this is not on the branch that was meant.
_FARTHEST_START = 20 * PROBE
# A seed lies on a step if it is within these shares of the step's length across it and beyond its
# ends. The branch itself strays from the chord by up to LARGEST_TURN / 8.
_ACROSS, _BEYOND = LARGEST_TURN / 4, 0.01
# A node this near to an end of the range is on it.
_AT_END = 1e-12
# A dip is worth solving for if the parabola through three nodes falls by this share of the test.
_DEEP_DIP = 0.3
# A step over which several eigenvalues cross, or the field has a corner, is halved down to this.
# If they still cross within one step, they are taken to cross together.
_TIGHT = 1e-5


@dataclasses.dataclass(frozen=True)
class Field:
    """f as a function of the unknowns (y, p)."""

    rates: Callable[[Array], Array]
    linear: Callable[[Array], tuple[Array, Array]]
    """For a model that diffuses, the Jacobian and the diffusion of `Waves`."""

    def __call__(self, u: Array) -> Array:
        return self.rates(u)

    def scaled(self, scale: Array) -> "Field":
        """As a function of v, in the same units."""
        return Field(lambda v: self(v * scale) / scale[STATE], lambda v: self.linear(v * scale))


@dataclasses.dataclass(frozen=True)
class WalkProblem:
    """Equilibria in one parameter, between `low` and `high`."""

    field: Field
    inside: Callable[[Array], Array]
    """Whether the state of u lies in the space."""
    units: Array
    low: Array
    high: Array
    from_guess: bool
    """Whether there is one seed, so that a branch which the walk does not turn onto is missed."""
    has_kinks: bool

    def scale(self, u: Array) -> Array:
        width, floor = self.high - self.low, parameter_floor(self.low, self.high)
        parameter = parameter_scale(width, floor, u[PARAMETER], jnp)
        return jnp.append(state_scale(self.units, u[STATE], jnp), parameter)


class WalkPoint(NamedTuple):
    """What a test may read at a point of a branch, with each unknown in units of its scale."""

    extended: Float[Array, "y unknown"]
    """[J, df/dp]."""
    tangent: Float[Array, " unknown"]
    determinant: Float[Array, ""]
    """That of `extended` bordered by the tangent. It changes sign where another branch crosses."""
    u: Float[Array, " unknown"] | None = None
    """The point itself, which is not scaled."""


class Reading(NamedTuple):
    """A test function at one node."""

    value: Float[Array, ""]
    census: Census | None = None
    """That of the eigenvalues, if the test has them at hand."""


Test = Callable[[WalkPoint], Reading]


class Brackets(NamedTuple):
    """Guesses at zeros, in the rows that are `used`."""

    u: Float[Array, "unknown row"]
    sure: Bool[Array, " row"]
    """Whether the sign changed, so that a zero must lie beside it."""
    used: Int[Array, ""]


class _Queue(NamedTuple):
    """The seeds, and then two rows for the probes of each crossing."""

    u: Float[Array, "unknown row"]
    direction: Float[Array, "unknown row"]
    task: Int[Array, " row"]


class _Node(NamedTuple):
    u: Array
    tangent: Array
    test: Reading
    determinant: Array
    across: Array
    """The direction, normal to the tangent, in which another branch would cross."""


class Walker(NamedTuple):
    """The state of the loop."""

    queue: _Queue
    row: Array
    """The row of the queue that the present walk began from."""
    nodes: Array
    """How many nodes the present walk has; 0 between walks."""
    node: _Node
    before: _Node
    step: Array
    crossings: Float[Array, "unknown row"]
    crossed: Array
    """How many crossings have been met, which may be more than the table holds."""
    brackets: Brackets
    turns: Array
    unfollowed: Float[Array, "2"]
    """The least and the greatest parameter value at which a branch was left unfollowed."""


def start_walker(seeds: Array, valid: Array, test: Test, *, most_crossings: int) -> Walker:
    """A walker with the `valid` seeds in its queue."""
    size, probes = seeds.shape[1], 2 * most_crossings
    u = jnp.concatenate([jnp.where(valid[:, None], seeds, 0), jnp.zeros((probes, size))]).T
    task = jnp.pad(jnp.where(valid, _FORWARD, _DONE), (0, probes)).astype(int)
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    vector = jnp.zeros(size)
    reading = jax.eval_shape(test, WalkPoint(jnp.zeros((size - 1, size)), vector, zero, vector))
    blank = _Node(vector, vector, jax.tree.map(jnp.zeros_like, reading), zero, across=vector)
    return Walker(
        queue=_Queue(u, jnp.broadcast_to(along_parameter(size)[:, None], u.shape), task),
        row=none,
        nodes=none,
        node=blank,
        before=blank,
        step=zero,
        crossings=jnp.full((size, most_crossings), jnp.inf),
        crossed=none,
        brackets=Brackets(jnp.zeros((size, _BRACKETS)), jnp.zeros(_BRACKETS, bool), used=none),
        turns=none,
        unfollowed=jnp.array([np.inf, -np.inf]),
    )


def goes_on(walker: Walker) -> Array:
    """Whether there is more to walk, and time to walk it."""
    return _has_work(walker) & (walker.turns < _TURNS_PER_ROW * len(walker.queue.task))


def is_complete(walker: Walker) -> Array:
    """Whether every branch that is joined to a seed has been walked."""
    return ~_has_work(walker) & (walker.crossed <= walker.crossings.shape[1])


def _has_work(walker: Walker) -> Array:
    return (walker.nodes > 0) | jnp.any(walker.queue.task > _DONE)


def walk_on(problem: WalkProblem, test: Test, walker: Walker, *, kind: str) -> Walker:
    """Empty the table of brackets, and walk until it is full again or the work is done."""

    def has_room(walker: Walker) -> Array:
        return goes_on(walker) & (walker.brackets.used + 2 <= _BRACKETS)  # A dip takes two rows.

    walker = walker._replace(brackets=walker.brackets._replace(used=jnp.zeros((), int)))
    return jax.lax.while_loop(has_room, lambda w: _turn(problem, test, w, kind=kind), walker)


def _turn(problem: WalkProblem, test: Test, walker: Walker, *, kind: str) -> Walker:
    """One turn of the loop. Between walks it is a step of length 0 from the next seed."""
    queue, idle = walker.queue, walker.nodes == 0
    row = jnp.where(idle, jnp.argmax(queue.task), walker.row)
    task = queue.task[row]
    seed = queue.u[:, row], jnp.where(task == _BACKWARD, -1, 1) * queue.direction[:, row]
    u, tangent = choose(idle, seed, (walker.node.u, walker.node.tangent))
    scale = problem.scale(u)
    tangent = tangent / length(tangent / scale)

    # Predict and correct.
    gap = jnp.where(idle, jnp.inf, _gap_to_end(problem, u, tangent))
    step, lands = _step_before_end(jnp.where(idle, 0, walker.step), gap)
    guess = u + step * tangent
    range_end = along_parameter(len(u)) * jnp.sign(tangent[PARAMETER])
    corrected, solved = _correct(
        problem, guess, jnp.where(lands, range_end, tangent / scale), scale
    )
    reached, point = corrected.u, corrected.point._replace(u=corrected.u)
    new = _Node(reached, point.tangent * scale, test(point), point.determinant, corrected.across)

    # Accept the step, or the start of a walk.
    moved = length((reached - guess) / scale)
    turn = turn_of_step(length(point.tangent - tangent / scale), moved - TOLERANCE, step, jnp)
    within = _is_within(problem, reached, scale)
    smooth = turn <= LARGEST_TURN
    if problem.has_kinks:  # However short the step over a corner, it turns as far.
        smooth |= (step < _TIGHT) & (moved < _TIGHT)
    zeros, several = _together(walker.node, new, kind)
    branches_off = zeros & ~lands & problem.from_guess
    narrows = several | branches_off
    if kind in ONSET_KINDS:
        # This test is NaN where the well-mixed state is unstable, and an onset may lie just short
        # of there. It also has corners, so only a short step brackets the right wave.
        old, now = walker.node.test.value, new.test.value
        narrows |= ((old < 0) != (now < 0)) | ((old > 0) != (now > 0))
    accepted = ~idle & solved & smooth & (~narrows | (step < _TIGHT))
    started = idle & solved & within & (moved < _FARTHEST_START)

    # Locate and switch.
    # The tests for other kinds may change sign at a crossing too, with no such point there. The
    # side branch of a pitchfork turns back, and two zero eigenvalues have the sum zero.
    sure = ~zeros | (kind in _CROSSINGS)
    if kind == "fold":
        sure &= walker.node.determinant * new.determinant > 0
    brackets = _bracket(walker, new, scale, accepted, several=several, sure=sure)
    walker = _switch(walker, new, scale, accepted)
    queue = walker.queue

    # Seeds that this step passes are spent. Passing its own seed closes a loop.
    own = jnp.arange(len(queue.task)) == row
    passed = accepted & _lie_on_step(queue.u, u, reached, scale) & (queue.task != _PROBE)
    passed &= ~own | (walker.nodes >= FEWEST_IN_LOOP)
    tasks = jnp.where(passed, _DONE, queue.task)
    tasks = _put(tasks, row, jnp.where(started, task - 1, _DONE), when=idle)
    # A row keeps its corrected seed. The backward walk starts one node on, so that it sees a dip
    # at the seed too.
    is_first_step = accepted & within & (walker.nodes == 1)
    keeps = (started & (task > _BACKWARD)) | (is_first_step & (task > _DONE))

    closed, stuck = jnp.any(passed & own), ~idle & (step < SHORTEST_STEP)
    ended = (accepted & (lands | ~within | closed)) | (gap < _AT_END) | stuck
    nodes = jnp.where(accepted, walker.nodes + 1, walker.nodes)
    nodes = jnp.where(started & (task != _PROBE), 1, jnp.where(ended, 0, nodes))
    lost = accepted & branches_off & within
    if problem.has_kinks:  # A corner on an edge of the space hides nothing.
        lost |= stuck & problem.inside(u + _TIGHT * tangent)
    # The point itself is known, so the doubt begins just beyond it from either end.
    past = u[PARAMETER] + 2 * _TIGHT * scale[PARAMETER] * np.array([1, -1])
    lowest, highest = walker.unfollowed
    wider = jnp.array([jnp.minimum(lowest, past[0]), jnp.maximum(highest, past[1])])
    onward = jnp.where(accepted, next_step(step, turn, jnp), step / 2)
    return walker._replace(
        queue=_Queue(
            u=_put(queue.u, row, reached, when=keeps),
            direction=_put(queue.direction, row, new.tangent, when=keeps),
            task=tasks,
        ),
        row=row,
        nodes=nodes,
        node=choose(idle | accepted, new, walker.node),
        before=choose(accepted, walker.node, walker.before),
        step=jnp.where(idle, FIRST_STEP, onward),
        brackets=brackets,
        turns=walker.turns + 1,
        unfollowed=jnp.where(lost, wider, walker.unfollowed),
    )


def _together(old: _Node, new: _Node, kind: str) -> tuple[Array, Array]:
    """Whether several real eigenvalues pass zero in a step; and several of the kind sought."""
    never = jnp.array(False)
    if old.test.census is None or new.test.census is None:
        # An even number leave the determinant's sign as it was, but any number turn `across` round.
        flips = (jnp.sum(old.across * new.across) < 0) & (old.determinant * new.determinant > 0)
        return flips & (len(old.u) > 2), never
    change = Census(
        *(jnp.abs(a - b) for a, b in zip(old.test.census, new.test.census, strict=True))
    )
    zeros = (change.unstable > 1) & (change.unstable_and_real > 1)
    if kind in _CROSSINGS:
        return zeros, zeros
    if kind in ONSET_KINDS:
        return zeros, never
    return zeros, (change.unstable if kind == "hopf" else change.complex) > 2


def _put(table: Array, index: Array, row: Any, *, when: Array) -> Array:
    """Set one row. Under `vmap` a select is quicker than the scatter that `.at[].set` becomes."""
    chosen = (jnp.arange(table.shape[-1]) == index) & when
    return jnp.where(chosen, jnp.expand_dims(row, -1), table)


def _offsets(table: Array, u: Array, scale: Array) -> list[Array]:
    """Each unknown's scaled distance from `u`, for all rows. A list sums faster than an axis."""
    return [(table[i] - u[i]) * (1 / scale[i]) for i in range(len(u))]


def _gap_to_end(problem: WalkProblem, u: Array, tangent: Array) -> Array:
    """How far the tangent runs before it leaves the range."""
    slope = tangent[PARAMETER]
    end = jnp.where(slope > 0, problem.high, problem.low)
    return jnp.where(slope == 0, jnp.inf, (end - u[PARAMETER]) / slope)


def _step_before_end(step: Array, gap: Array) -> tuple[Array, Array]:
    """The step to take, and whether it lands on the range's end.

    The last step is a short one, since a dip is seen only from a node on each side of it.
    """
    lands = gap <= jnp.minimum(step, 2 * FIRST_STEP)
    short_of_end = jnp.maximum(gap - FIRST_STEP, gap / 2)
    return jnp.where(lands, gap, jnp.minimum(step, short_of_end)), lands


def _is_within(problem: WalkProblem, u: Array, scale: Array) -> Array:
    depth = (u[PARAMETER] - problem.low) * (problem.high - u[PARAMETER])
    in_range = depth >= -_AT_END * scale[PARAMETER] ** 2
    return in_range & problem.inside(u) & ~runs_away(problem.units, u[STATE])


class _Corrected(NamedTuple):
    u: Array
    point: WalkPoint
    across: Array


def _correct(
    problem: WalkProblem, guess: Array, normal: Array, scale: Array
) -> tuple[_Corrected, Array]:
    """Newton's method on the plane through `guess`, and whether it converged."""
    size = len(guess)

    def update(current: _Corrected, _: Array) -> tuple[_Corrected, Array]:
        f, extended = linearised(problem.field, current.u)
        extended = extended * scale / scale[STATE, None]
        solve, determinant = factor(jnp.vstack([extended, normal]))
        step = solve(jnp.append(-f / scale[STATE], 0))
        point = WalkPoint(extended, tangent=solve(jnp.eye(size)[-1]), determinant=determinant)
        # One step of inverse iteration: beside a crossing the matrix is nearly singular, so almost
        # any right-hand side gives its null vector. Irrational entries avoid a model's symmetries.
        across = solve(jnp.append(np.sqrt(np.arange(2, size + 1)), 0))
        return _Corrected(current.u + step * scale, point, across), length(step)

    blank = WalkPoint(jnp.zeros((size - 1, size)), tangent=guess, determinant=jnp.zeros(()))
    start = _Corrected(guess, blank, across=guess)
    (u, point, across), converged = newton(update, start, most_steps=_MOST_CORRECTIONS)
    # Scaled like this, the determinant is that with the unit tangent as the border.
    stretch = length(point.tangent)
    point = WalkPoint(point.extended, point.tangent / stretch, point.determinant * stretch)
    return _Corrected(u, point, across / length(across)), converged & jnp.isfinite(stretch)


def dips(values: tuple[Array, Array, Array], first: Array, second: Array) -> Array:
    """Whether a test with one sign at three nodes may have two zeros between them.

    It must be least in size at the middle node, and the parabola through the three must go on
    some way towards zero. `first` and `second` are the lengths of the two steps.
    """
    a, b, c = values
    fall, rise = (b - a) / first, (c - b) / second
    bend = (rise - fall) / (first + second)
    depth = (fall + bend * first) ** 2 / (4 * bend)
    return (a * b > 0) & (fall * b < 0) & (rise * b > 0) & (depth / b > _DEEP_DIP)


def _bracket(
    walker: Walker, new: _Node, scale: Array, accepted: Array, *, several: Array, sure: Array
) -> Brackets:
    """Note a change of sign in the last step, `several` zeros there, or the two sides of a dip."""
    a, b, c = walker.before, walker.node, new
    left, right = b.test.value, c.test.value
    change = accepted & (left * right <= 0) & (left != 0)
    double = accepted & several
    secant = b.u + (c.u - b.u) * jnp.where(change, left / (left - right), 0.5)

    steps = length((b.u - a.u) / scale), length((c.u - b.u) / scale)
    dip = accepted & (walker.nodes > 1) & ~double & dips((a.test.value, left, right), *steps)
    first = jnp.where(dip, a.u, secant)
    brackets = _record(walker.brackets, first, sure=sure & ~dip, when=change | double | dip)
    return _record(brackets, c.u, sure=jnp.array(False), when=dip)


def _record(brackets: Brackets, u: Array, *, sure: Array, when: Array) -> Brackets:
    return Brackets(
        u=_put(brackets.u, brackets.used, u, when=when),
        sure=_put(brackets.sure, brackets.used, sure, when=when),
        used=jnp.where(when, brackets.used + 1, brackets.used),
    )


def _switch(walker: Walker, new: _Node, scale: Array, accepted: Array) -> Walker:
    """Where a branch crosses that has not been met before, queue a probe on each side."""
    old, queue = walker.node, walker.queue
    u = old.u + (new.u - old.u) * old.determinant / (old.determinant - new.determinant)
    fresh = accepted & (old.determinant * new.determinant < 0)
    squares = sum(offset**2 for offset in _offsets(walker.crossings, u, scale))
    fresh &= ~jnp.any(squares < (PROBE / 2) ** 2)
    fits = fresh & (walker.crossed < walker.crossings.shape[1])
    last_free = len(queue.task) - 1 - 2 * walker.crossed
    for row, way in ((last_free, new.across * scale), (last_free - 1, -new.across * scale)):
        queue = _Queue(
            u=_put(queue.u, row, u + PROBE * way, when=fits),
            direction=_put(queue.direction, row, way, when=fits),
            task=_put(queue.task, row, _PROBE, when=fits),
        )
    return walker._replace(
        queue=queue,
        crossings=_put(walker.crossings, walker.crossed, u, when=fits),
        crossed=jnp.where(fresh, walker.crossed + 1, walker.crossed),
    )


def _lie_on_step(table: Array, start: Array, end: Array, scale: Array) -> Array:
    chord, offsets = (end - start) / scale, _offsets(table, start, scale)
    square = jnp.sum(chord * chord)
    along = sum(offset * part for offset, part in zip(offsets, chord / square, strict=True))
    across = sum((offset - along * part) ** 2 for offset, part in zip(offsets, chord, strict=True))
    return (across < _ACROSS**2 * square) & (along > -_BEYOND) & (along < 1 + _BEYOND)
