"""Decide whether a run has been caught by an equilibrium, in stages that a loop repeats.

Newton's method finds the equilibrium near the state, with the dying types removed. The run is
caught if that point is stable, and draws it in faster than the Jacobian's change between the two
can push it out. A run that has all but stopped needs only that nothing there grows, which admits
lines of equilibria, conserved totals and algebraic decay.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState
from jaxgame.lanes._linalg import solver
from jaxgame.models.user._map import Map

IDLE, NEWTON, PREPARING, SQUARING, CAUGHT = range(5)
# A type may be dying once it has fallen this many e-folds, and is then tried this many lower.
FALLEN, DROP = 14, 100
_NEAR = 0.02
# These are relative to the Jacobian's norm.
_MARGINAL, _QUIET, _ROUNDING = 1e-9, 1e-11, 1e-14
_NEWTON_TURNS = 6
_LONGEST = 2.0**35


class Rest(NamedTuple):
    stage: Any
    turn: Any
    u: Array
    """The equilibrium so far."""
    dying: Array
    motion: Array
    """The relative velocity at the run's own state."""
    here: Array
    """The Jacobian there."""
    matrix: Array
    """The Jacobian at the equilibrium, and then the powers of its flow over one unit of time."""
    patience: Array
    """How many such units a displacement may take to halve."""


def idle(u: Array) -> Rest:
    zero, square = jnp.zeros(()), jnp.zeros((len(u), len(u)))
    return Rest(
        zero + IDLE, zero, u, jnp.zeros(len(u), bool), jnp.zeros_like(u), square, square, zero
    )


def units(chart: Chart, path: SolverState) -> Array:
    """What a change in each coordinate is measured against."""
    reach = pick(chart.real, path.reach, 0.0)
    return pick(chart.real, jnp.maximum(reach, 1e-9 * jnp.max(reach) + 1e-300), 1.0)


def absent(chart: Chart, path: SolverState) -> Array:
    """The states that are at zero because nothing has fed them."""
    return (path.u == 0) & (chart.plain | (chart.real & (path.reach == 0)))


def _sizes(chart: Chart, path: SolverState) -> Array:
    return pick(chart.real, jnp.abs(path.u) + 0.05 * units(chart, path), 1.0)


def _norm(matrix: Array) -> Array:
    return jnp.max(jnp.sum(jnp.abs(matrix), 1))


def begin(chart: Chart, path: SolverState, rest: Rest) -> Rest:
    """Start the test, unless the run plainly moves too fast."""
    dying = chart.curved & (path.u < path.reach - FALLEN) & (path.f * path.t < -0.1)
    h = 1 if isinstance(chart.model, Map) else path.h
    slow = jnp.abs(path.f) * h <= 5 * _NEAR * _sizes(chart, path)
    ready = jnp.where(chart.plain, (path.u == 0) & (path.f == 0), slow | dying).all()
    return rest._replace(stage=jnp.where(ready, NEWTON, IDLE), turn=0, u=path.u, dying=dying)


def _linearised(chart: Chart, path: SolverState, u: Array) -> tuple[Array, Array]:
    """The velocity and the state's Jacobian, both for relative changes of the state."""
    sizes, present = _sizes(chart, path), ~absent(chart, path)
    motion, along = jax.linearize(lambda u: chart.velocity(path.t, u), u)
    jacobian = jax.vmap(along, out_axes=1)(jnp.eye(len(u))) * sizes * (1 / sizes)[:, None]
    jacobian += jnp.diag(pick(chart.curved, motion, 0.0))
    return jnp.where(present, motion / sizes, 0), jnp.where(present & present[:, None], jacobian, 0)


def _anchored(
    chart: Chart, path: SolverState, u: Array, jacobian: Array, rate: Array | float
) -> Array:
    """The Jacobian with decay at `rate` in the directions that a run cannot take."""
    jacobian -= jnp.diag(jnp.where(absent(chart, path), rate, 0))
    for members in chart.simplices:
        jacobian -= rate * jnp.where(members & members[:, None], chart.values(u), 0)
    return jacobian


def newton(chart: Chart, path: SolverState, rest: Rest, wait_for_quiet: bool) -> Rest:
    """One iteration. The first is at the run's own state, with the dying types still in it."""
    first, dying = rest.turn == 0, rest.dying
    motion, jacobian = _linearised(chart, path, rest.u)
    before, here = jnp.where(first, motion, rest.motion), jnp.where(first, jacobian, rest.here)
    norm = 1.0 if isinstance(chart.model, Map) else _norm(here) + 1e-300
    anchored = _anchored(chart, path, rest.u, jacobian, norm)

    # Each row is shifted by a little of its own size, so a line of equilibria is no singularity.
    held = dying | (first & dying.any())
    scaling = jnp.where(held, 0, 1 / (jnp.sum(jnp.abs(anchored), 1) + 1e-300))
    system = (
        jnp.diag(jnp.where(held, 1, _MARGINAL))
        - jnp.where(held[:, None], 0, anchored) * scaling[:, None]
    )
    moved_by_dying = jnp.abs(motion) <= 1e-20 * jnp.abs(before)
    change = solver(system)(jnp.where(held | moved_by_dying, 0, motion * scaling))
    sizes = _sizes(chart, path)
    u = (
        rest.u
        + jnp.where(absent(chart, path), 0, change * sizes)
        - jnp.where(first & dying, DROP, 0)
    )
    near = (dying | (jnp.abs(u - path.u) <= _NEAR * sizes)).all()
    last = rest.turn >= _NEWTON_TURNS
    converged = (jnp.abs(change) <= jnp.where(last, 1e-5, 1e-7)).all() & ~(first & dying.any())

    # Rates that hang on the ratios of dying types must have stopped changing.
    falling = jnp.where(dying, motion, 0)
    bending = jnp.abs(jacobian @ falling - falling**2) * path.t
    steady = (motion <= _ROUNDING * norm) & (
        bending <= _ROUNDING * norm - 0.5 * jnp.minimum(motion, 0)
    )
    quiet = (dying | (jnp.abs(before) <= _QUIET * norm)).all()
    patience = 0.0 if wait_for_quiet else 0.5 * norm / (_norm(jacobian - here) + norm / _LONGEST)
    stage = jnp.where(
        converged,
        jnp.where((steady | ~dying).all(), PREPARING, IDLE),
        jnp.where(last, IDLE, NEWTON),
    )
    return Rest(
        stage=jnp.where(near, stage, IDLE),
        turn=rest.turn + 1,
        u=u,
        dying=dying,
        motion=before,
        here=here,
        matrix=anchored * (1 / norm),
        patience=jnp.where(quiet, _LONGEST, patience),
    )


def prepare(chart: Chart, rest: Rest) -> Rest:
    """Cayley's transform takes the stable half plane to the unit disc."""
    one = jnp.eye(len(rest.u))
    if isinstance(chart.model, Map):
        flow = (one + rest.matrix) * (1 - _MARGINAL)
    else:
        half = 0.5 * (rest.matrix - _MARGINAL * one)
        flow = jax.vmap(solver(one - half), 1, 1)(one + half)
    return rest._replace(stage=SQUARING, matrix=flow)


def square(rest: Rest) -> Rest:
    size = _norm(rest.matrix)
    going = (rest.patience >= 1) & (size < 1e100)
    return rest._replace(
        stage=jnp.where(going, jnp.where(size <= 0.5, CAUGHT, SQUARING), IDLE),
        matrix=rest.matrix @ rest.matrix,
        patience=0.5 * rest.patience,
    )
