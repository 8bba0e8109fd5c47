"""Whether a run has been caught by an equilibrium.

    IDLE --`begin`--> NEWTON --converged--> FLOW --> SQUARING --halved--> PASSED

and from any phase back to IDLE on a failure. Each arrow, and each repeat of NEWTON or SQUARING, is
one review of the loop, so the code is compiled once and runs only as often as a point needs it.

1. Newton's method finds the equilibrium x* beside the run's state x, without the dying types.
2. Let J be the Jacobian at x*, and ΔJ its difference from that at x. The run is caught if the
   linear flow halves every displacement, ‖exp(J T)‖ <= 1/2, in a time T too short for the
   nonlinear terms to undo that, T ‖ΔJ‖ <= 1/2. This is a condition of the Newton-Kantorovich
   kind, but ΔJ is sampled at one point and not bounded, so it is an estimate and no proof.
3. A run that has all but stopped needs only that nothing grows. That admits lines of equilibria,
   conserved totals and algebraic decay, which all have an eigenvalue of zero.

Why this is not the rule of `analysis/equilibria/_spectrum.py`: that one asks whether a point is
hyperbolically stable, and takes eigenvalues from LAPACK. This one asks whether this run will end
there, which a stable point need not ensure and a marginal one may. It also runs in vector lanes,
which have no eigenvalue routine, so it takes powers of a matrix: they vanish just if the spectral
radius is below 1. Away from the imaginary axis both call the same Jacobians stable, and
`test_equilibrium_test.py` holds them to that.

Velocities and Jacobians here are for relative changes of the state, and norms are row sums.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxgame.analysis.attractors._position import (
    DROP,
    FALLEN,
    TINY,
    Flag,
    Mask,
    Number,
    Vector,
    absent,
    units,
)
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._integrator import Integrator, SolverState
from jaxgame.dynamics._regime import piece_of
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.lanes._linalg import solver
from jaxgame.models._traits import is_discrete

Matrix: TypeAlias = Float[Array, "coordinate coordinate"]

# Beyond this many coordinates, work of order n³ costs so many steps that it pays to avoid it.
FEW_COORDINATES = 8
# x* must lie within this relative distance of the run. Larger ends runs sooner, but trusts one
# sample of ΔJ over a longer way.
NEAR = 0.02
# A run that moves by more than this in a step is not that near, so Newton's method is not tried.
SLOW = 5 * NEAR
# A real state's size counts as at least this part of its unit, so that it can be near zero.
LEAST_SIZE = 0.05
# A fallen type is dying if it falls at least as fast as t^-0.1, which admits algebraic decay.
LEAST_DECAY_EXPONENT = 0.1
# Two such types whose rates differ by less than this part keep their ratio.
LEAST_GAIN = 1e-6
# From within NEAR a simple root takes three or four iterations. The last is judged more loosely,
# for a root that is ill conditioned.
LAST_ITERATION, CONVERGED, CONVERGED_AT_LAST = 6, 1e-7, 1e-5
# A velocity that shrinks by this factor when the dying types are dropped was all theirs.
DUE_TO_DYING = 1e-20
# So is one below this part of ‖J‖, if they had fallen too far already for the drop to show.
NEGLIGIBLE = 1e-100
# These three are relative to ‖J‖. An eigenvalue with a smaller real part counts as zero:
MARGINAL = 1e-9
# A run with a smaller velocity has all but stopped:
STOPPED = 1e-11
# A smaller rate is rounding:
ROUNDING = 1e-14
# The longest T, in units of 1 / ‖J‖. In it a decay at the rate MARGINAL comes to 34 e-folds.
LONGEST_HORIZON = 2.0**35
# A power of the flow that is larger would soon overflow, and will not come back.
_EXPLODED = 1e100
# A run that is within this many units of its start has not moved but by rounding.
UNMOVED = 1e-14
# A real state that rests below this part of the most it has been rests at zero.
AT_ZERO = 1e-12
# A stalled type is tried this many e-folds (1e-4) below its highest value. There even growth as x³
# is well above STOPPED, and a type is still too rare to crowd itself.
_LIFT = 9
# A switch that draws a state back at this rate, for each step's length, outweighs all rounding.
_SHARP_PULL = 1e6


class RestPhase(enum.IntEnum):
    IDLE = 0
    NEWTON = 1
    FLOW = 2
    """x* is found, and its Jacobian is to be turned into the flow over one unit of time."""
    SQUARING = 3
    PASSED = 4


class EquilibriumTest(NamedTuple):
    phase: Int[Array, ""]
    iteration: Number
    u: Vector
    """x*, so far."""
    dying: Mask
    run_velocity: Vector
    run_jacobian: Matrix
    """These two are at the run's own state."""
    matrix: Matrix
    """J / ‖J‖; and from SQUARING on, the flow over 1, 2, 4, ... units of time."""
    horizon: Number
    """The longest T allowed, as a multiple of the time that `matrix` covers."""
    checked_at: Vector | None
    """Where the run was at the last check, if it has more than FEW_COORDINATES."""

    @classmethod
    def idle(cls, u: Vector) -> "EquilibriumTest":
        zero, square = jnp.zeros(()), jnp.zeros((len(u), len(u)))
        return cls(
            phase=jnp.array(RestPhase.IDLE),
            iteration=zero,
            u=u,
            dying=jnp.zeros(len(u), bool),
            run_velocity=jnp.zeros_like(u),
            run_jacobian=square,
            matrix=square,
            horizon=zero,
            checked_at=u if len(u) > FEW_COORDINATES else None,
        )


def norm(matrix: Matrix) -> Number:
    return jnp.max(jnp.sum(jnp.abs(matrix), 1))


def _sizes(chart: Chart, path: SolverState) -> Vector:
    """What makes a change of each coordinate a relative one."""
    return pick(chart.real, jnp.abs(path.u) + LEAST_SIZE * units(chart, path), 1.0)


def is_dying(chart: Chart, path: SolverState) -> Mask:
    """The types that have fallen, and have d log x / d log t < -LEAST_DECAY_EXPONENT."""
    fallen = chart.curved & (path.u < path.reach - FALLEN)
    return fallen & (path.f * path.t < -LEAST_DECAY_EXPONENT)


def is_at(chart: Chart, path: SolverState, u: Vector) -> Flag:
    """Whether the run is at these coordinates, but for rounding."""
    return (jnp.abs(path.u - u) <= UNMOVED * units(chart, path)).all()


def has_not_moved(chart: Chart, path: SolverState, start: Vector) -> Flag:
    """Whether the run started on an equilibrium. It stays there, even on an unstable one."""
    unmoved = is_at(chart, path, start) & (path.t > 0)
    if is_discrete(chart.model):  # It may be back at its start after a whole number of periods.
        unmoved &= is_at(chart, path, path.u - path.f)
    elif path.watch is not None:  # So may a flow whose steps end on a switch.
        unmoved &= (jnp.abs(path.f) * path.t <= NEAR * units(chart, path)).all()
    return unmoved


def on_its_surfaces(
    integrator: Integrator, problem: InitialValueProblem, path: SolverState
) -> SolverState:
    """A sliding run, put exactly on its switches by a step of Newton's method.

    It is off them by the error of its crossing. A mass that friction holds would keep that as a
    speed, and so creep for ever along its line of equilibria.
    """
    if (regime := regime_of(path.watch)) is None:
        return path
    chart, pull = integrator.stepping_chart(problem, path), _SHARP_PULL / path.h
    pulled = Chart(piece_of(problem.model, regime, pull), plain=jnp.asarray(chart.plain))
    back = (pulled.velocity(path.t, path.u) - chart.velocity(path.t, path.u)) / pull
    u = jnp.where((regime.others != regime.sides).any(), path.u + back, path.u)
    return path._replace(u=u, f=integrator.velocity(problem, path)(path.t, u))


def begin(
    chart: Chart,
    path: SolverState,
    test: EquilibriumTest,
    start: Vector,
    may_move: Flag | bool = False,
) -> EquilibriumTest:
    """IDLE to NEWTON, if every state is slow, dying or absent; or to PASSED, if none has moved.

    With `may_move`, being at the start does not show that.
    """
    dying = is_dying(chart, path)
    h = 1 if is_discrete(chart.model) else path.h
    slow = jnp.abs(path.f) * h <= SLOW * _sizes(chart, path)
    ready = jnp.where(chart.plain, (path.u == 0) & (path.f == 0), slow | dying).all()
    unmoved = has_not_moved(chart, path, start) & jnp.logical_not(may_move)
    if test.checked_at is not None:
        # A run that was NEAR x* at the last check, and still is, has moved by no more than this. So
        # to wait for that delays a verdict by one check, and spares Newton's method at the others.
        stayed = jnp.abs(path.u - test.checked_at) <= 2 * NEAR * _sizes(chart, path)
        ready &= unmoved | (stayed | dying | chart.plain).all()
        test = test._replace(checked_at=path.u)
    phase = jnp.where(unmoved, RestPhase.PASSED, RestPhase.NEWTON)
    return test._replace(
        phase=jnp.where(ready, phase, RestPhase.IDLE),
        iteration=jnp.zeros(()),
        u=path.u,
        dying=dying,
    )


def _linearised(chart: Chart, path: SolverState, u: Vector) -> tuple[Vector, Matrix]:
    """The velocity and the Jacobian at `u`, without the absent types."""
    sizes, present = _sizes(chart, path), ~absent(chart, path)
    velocity, along = jax.linearize(lambda u: chart.velocity(path.t, u), u)
    jacobian = jax.vmap(along, out_axes=1)(jnp.eye(len(u))) * sizes * (1 / sizes)[:, None]
    # That of log x lacks the per-capita rates, which the Jacobian of x has on its diagonal. They
    # are the eigenvalues of the dying types.
    jacobian += jnp.diag(pick(chart.curved, velocity, 0.0))
    return (
        jnp.where(present, velocity / sizes, 0),
        jnp.where(present & present[:, None], jacobian, 0),
    )


def _deflated(
    chart: Chart, path: SolverState, u: Vector, jacobian: Matrix, rate: Number | float
) -> Matrix:
    """The Jacobian with decay at `rate` where no run goes: to absent types, or off a simplex."""
    jacobian -= jnp.diag(jnp.where(absent(chart, path), rate, 0))
    for members in chart.simplices:
        jacobian -= rate * jnp.where(members & members[:, None], chart.values(u), 0)
    return jacobian


def _restricted(jacobian: Matrix, projection: Matrix, rate: Number | float) -> Matrix:
    """P J P, with decay at `rate` across the subspace onto which P projects."""
    return projection @ jacobian @ projection - rate * (jnp.eye(len(jacobian)) - projection)


def newton_solver(jacobian: Matrix, held: Mask) -> Callable[[Vector], Vector]:
    """What solves (MARGINAL * D - J) change = velocity, where D has the sizes of J's rows.

    The shift keeps a line of equilibria from being a singularity. What is `held` does not change.
    """
    scaling = jnp.where(held, 0, 1 / (jnp.sum(jnp.abs(jacobian), 1) + TINY))
    shift = jnp.diag(jnp.where(held, 1, MARGINAL))
    system = shift - jnp.where(held[:, None], 0, jacobian) * scaling[:, None]
    solve = solver(system)
    return lambda velocity: solve(jnp.where(held, 0, velocity * scaling))


def newton_step(jacobian: Matrix, velocity: Vector, held: Mask) -> Vector:
    return newton_solver(jacobian, held)(velocity)


def _unless(needless: Flag, work: Callable[[], Array], instead: Array) -> Array:
    """`work()`. A large model skips it where it is `needless`; lanes would do it all the same."""
    if len(instead) <= FEW_COORDINATES:
        return work()
    return jax.lax.cond(needless, lambda: instead, work)


def keeps_dying(
    velocity: Vector, jacobian: Matrix, dying: Mask, t: Number, rate: Number | float
) -> Flag:
    """Whether each dying type has an invasion rate g <= 0 at x*, with t |dg/dt| <= |g| / 2.

    The first keeps a pause beside a saddle from passing. The second is for types that feed one
    another, whose rates hang on their ratios and may yet change sign. `rate` is ‖J‖.
    """
    falling = jnp.where(dying, velocity, 0)
    drift = jnp.abs(jacobian @ falling - falling**2) * t  # The square undoes J's diagonal term.
    rounding = ROUNDING * rate
    steady = (velocity <= rounding) & (drift <= rounding - 0.5 * jnp.minimum(velocity, 0))
    return (steady | ~dying).all()


def may_turn(velocity: Vector, run_velocity: Vector, run_jacobian: Matrix, dying: Mask) -> Flag:
    """Whether a dying type that helps itself is gaining on another, both with g = 0 at x*.

    Such types decline only through their effects on one another, and as their ratio shifts that
    can reverse. So cooperators return in the public goods game with loners, even from 1e-15.
    """
    effects = jnp.where(dying, run_jacobian - jnp.diag(run_velocity), 0)
    rates = jnp.sum(effects, 1)  # To first order. They keep digits that the velocities have lost.
    marginal = dying & (jnp.abs(velocity) < jnp.abs(rates))
    gaining = rates > (1 - LEAST_GAIN) * jnp.min(jnp.where(marginal, rates, 0))
    return (marginal & gaining & (jnp.diagonal(effects) > LEAST_GAIN * jnp.abs(rates))).any()


def horizon(jacobian: Matrix, run_jacobian: Matrix, rate: Number | float) -> Number:
    """T = 1 / (2 ‖ΔJ‖), in units of 1 / `rate`, and finite where ΔJ is zero."""
    return 0.5 * rate / (norm(jacobian - run_jacobian) + rate / LONGEST_HORIZON)


def has_stopped(run_velocity: Vector, dying: Mask, rate: Number | float) -> Flag:
    """|velocity| <= STOPPED * ‖J‖ for all but the dying types."""
    return (dying | (jnp.abs(run_velocity) <= STOPPED * rate)).all()


def newton(
    chart: Chart,
    path: SolverState,
    test: EquilibriumTest,
    must_stop: bool,
    within: Matrix | None = None,
) -> EquilibriumTest:
    """NEWTON to NEWTON, to FLOW once it converges, or to IDLE.

    With `must_stop`, only a run that has all but stopped can pass: on its way to x*, a field that
    changes with time, an event or a switch might yet turn it aside. `within` projects onto the
    subspace in which ties hold the run. Only displacements in that count.
    """
    first, last, dying = test.iteration == 0, test.iteration >= LAST_ITERATION, test.dying
    velocity, jacobian = _linearised(chart, path, test.u)
    run_velocity = jnp.where(first, velocity, test.run_velocity)
    run_jacobian = jnp.where(first, jacobian, test.run_jacobian)
    # A map's unit of time is the generation.
    rate = 1.0 if is_discrete(chart.model) else norm(run_jacobian) + TINY
    deflated = _deflated(chart, path, test.u, jacobian, rate)
    sizes = _sizes(chart, path)
    if within is not None:
        within = within * sizes * (1 / sizes)[:, None]
        deflated = _restricted(deflated, within, rate)
        velocity, run_velocity = within @ velocity, within @ run_velocity

    # If any type is dying, the first iteration only drops those types.
    dropping = first & dying.any()
    # What is left of their push would be magnified 1 / MARGINAL times along a line of equilibria.
    due_to_dying = jnp.abs(velocity) <= DUE_TO_DYING * jnp.abs(run_velocity)
    due_to_dying |= dying.any() & (jnp.abs(velocity) <= NEGLIGIBLE * rate)
    change = _unless(
        dropping,
        lambda: newton_step(deflated, jnp.where(due_to_dying, 0, velocity), held=dying | dropping),
        instead=jnp.zeros_like(velocity),
    )
    u = test.u + jnp.where(absent(chart, path), 0, change * sizes)
    u -= jnp.where(first & dying, DROP, 0)

    near = (dying | (jnp.abs(u - path.u) <= NEAR * sizes)).all()
    converged = (jnp.abs(change) <= jnp.where(last, CONVERGED_AT_LAST, CONVERGED)).all() & ~dropping
    recovers = ~keeps_dying(velocity, jacobian, dying, path.t, rate)
    if chart.bounded.sum() > 1:
        recovers |= may_turn(velocity, run_velocity, run_jacobian, dying)
    failed = ~near | jnp.where(converged, recovers, last)
    phase = jnp.where(converged, RestPhase.FLOW, RestPhase.NEWTON)
    while_moving = 0.0 if must_stop else horizon(jacobian, run_jacobian, rate)
    return test._replace(
        phase=jnp.where(failed, RestPhase.IDLE, phase),
        iteration=test.iteration + 1,
        u=u,
        run_velocity=run_velocity,
        run_jacobian=run_jacobian,
        matrix=deflated * (1 / rate),
        horizon=jnp.where(has_stopped(run_velocity, dying, rate), LONGEST_HORIZON, while_moving),
    )


def flow(test: EquilibriumTest, discrete: bool) -> EquilibriumTest:
    """FLOW to SQUARING, with the linear flow over one unit of time, damped by MARGINAL.

    For an ODE that is the Cayley transform (I - A/2)⁻¹ (I + A/2) of A = J / ‖J‖. It is near
    exp(A), and takes the left half plane exactly to the unit disc.
    """
    identity = jnp.eye(len(test.u))
    if discrete:  # A map's "velocity" is its change in a generation.
        matrix = (identity + test.matrix) * (1 - MARGINAL)
    else:
        half = 0.5 * (test.matrix - MARGINAL * identity)
        matrix = jax.vmap(solver(identity - half), 1, 1)(identity + half)
    return test._replace(phase=jnp.array(RestPhase.SQUARING), matrix=matrix)


def square(test: EquilibriumTest) -> EquilibriumTest:
    """SQUARING to PASSED if ‖flow‖ <= 1/2, to IDLE past the horizon, or on to twice the time."""
    size = norm(test.matrix)
    in_time = (test.horizon >= 1) & (size < _EXPLODED)
    phase = jnp.where(size <= 0.5, RestPhase.PASSED, RestPhase.SQUARING)
    phase = jnp.where(in_time, phase, RestPhase.IDLE)
    matrix = _unless(phase != RestPhase.SQUARING, lambda: test.matrix @ test.matrix, test.matrix)
    return test._replace(phase=phase, matrix=matrix, horizon=0.5 * test.horizon)


def will_return(chart: Chart, path: SolverState, test: EquilibriumTest) -> Flag:
    """Whether an equilibrium that has passed holds a type that is only too rare to be seen to grow.

    One whose invasion rate is exactly zero may still help itself, as in x' = x². From 1e-50 its
    return takes a time of 1e50, which no run can follow. Such a type is *stalled*: it has fallen,
    is not dying, and its effect on itself is marginal. It is lifted, to see whether it then grows.
    """
    rate = norm(test.run_jacobian)
    stalled = chart.curved & (path.u < path.reach - FALLEN) & ~test.dying
    stalled &= jnp.abs(jnp.diagonal(test.run_jacobian)) < MARGINAL * rate
    velocity = chart.velocity(path.t, jnp.where(stalled, path.reach - _LIFT, test.u))
    return (stalled & (velocity > STOPPED * rate)).any()


def lost_states(chart: Chart, path: SolverState, test: EquilibriumTest) -> Mask:
    """The states that tend to zero at an equilibrium that has passed."""
    return test.dying | (chart.real & (jnp.abs(test.u) <= AT_ZERO * path.reach))
