"""Each part of the equilibrium test, against closed forms and against the rule for "stable"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from solver_states import chart_and_path

import jaxgame as jg
from jaxgame.analysis.attractors import _equilibrium_test as equilibrium
from jaxgame.analysis.attractors._equilibrium_test import EquilibriumTest, RestPhase
from jaxgame.analysis.equilibria._spectrum import is_stable


def at_flow(jacobian, horizon, discrete=False):
    matrix = jacobian if discrete else jacobian / equilibrium.norm(jacobian)
    test = EquilibriumTest.idle(jnp.zeros(len(jacobian)))._replace(matrix=matrix, horizon=horizon)
    return equilibrium.flow(test, discrete)


def squared_out(test):
    return jax.lax.while_loop(lambda t: t.phase == RestPhase.SQUARING, equilibrium.square, test)


def passes(jacobians, horizon=equilibrium.LONGEST_HORIZON, discrete=False):
    def one(jacobian):
        return squared_out(at_flow(jacobian, jnp.asarray(horizon, float), discrete)).phase

    return np.asarray(jax.jit(jax.vmap(one))(jnp.asarray(jacobians, float))) == RestPhase.PASSED


@jax.jit
def outcome_at(model, x, start):
    """The whole test, as the classifier's reviews run it."""
    chart, path = chart_and_path(model, x, start=start, t=100.0)
    first = chart_and_path(model, start)[1].u
    test = equilibrium.begin(chart, path, EquilibriumTest.idle(path.u), first)
    test = jax.lax.while_loop(
        lambda t: t.phase == RestPhase.NEWTON,
        lambda t: equilibrium.newton(chart, path, t, must_stop=False),
        test,
    )
    squared = squared_out(equilibrium.flow(test, discrete=False))
    phase = jnp.where(test.phase == RestPhase.FLOW, squared.phase, test.phase)
    return phase == RestPhase.PASSED, jnp.exp(test.u), equilibrium.lost_states(chart, path, test)


@pytest.mark.parametrize("n", [2, 4])
def test_powers_of_the_flow_call_stable_what_eigenvalues_do(n):
    """Random Jacobians, far from normal, whose leading real part is ±1e-7 to ±1 of the norm."""
    rng = np.random.default_rng(n)
    scales = 10 ** rng.uniform(-1, 1, (2000, n, 1))
    jacobians = rng.standard_normal((2000, n, n)) * scales / scales.mT
    leading = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-7, 0, 2000)
    shift = leading * abs(jacobians).sum(2).max(1) - np.linalg.eigvals(jacobians).real.max(1)
    jacobians += shift[:, None, None] * np.eye(n)
    assert_array_equal(passes(jacobians), is_stable(np.linalg.eigvals(jacobians)))


def test_a_zero_eigenvalue_passes_only_over_the_horizon_of_a_run_that_has_stopped():
    """Here the two rules differ on purpose: a point on a line of equilibria is not "stable"."""
    line = np.diag([0.0, -1])
    assert passes([line]) and not passes([line], 1e8) and not is_stable(np.diag(line) + 0j)


def test_displacements_must_halve_within_the_horizon():
    """exp(-0.01 T) is 1/2 at T = 69, and the next power of two is 128."""
    slow = np.diag([-0.01, -1])
    assert passes([slow], 128) and not passes([slow], 127)


def test_a_map_is_stable_within_the_unit_circle():
    slopes = np.array([-1.01, -0.99, 0.99, 1.01])
    assert_array_equal(passes((slopes - 1)[:, None, None], discrete=True), abs(slopes) < 1)


def test_the_flow_is_near_the_exponential():
    """The Cayley transform is off by A³ / 12 to leading order."""
    jacobian = np.array([[-0.1, 0.9], [-0.5, -0.2]])
    assert_allclose(at_flow(jacobian, 1.0).matrix, expm(jacobian), atol=1 / 12)


def test_the_horizon_is_half_the_time_that_the_jacobians_change_needs():
    assert_allclose(equilibrium.horizon(-np.eye(2), -1.01 * np.eye(2), rate=2.0), 2 * 0.5 / 0.01)
    assert equilibrium.horizon(-np.eye(2), -np.eye(2), rate=2.0) <= equilibrium.LONGEST_HORIZON


def test_newtons_step_solves_a_linear_field_and_survives_a_line_of_equilibria():
    none, jacobian, off = np.zeros(2, bool), np.array([[-2.0, 1], [1, -3]]), np.array([0.1, -0.2])
    assert_allclose(equilibrium.newton_step(jacobian, jacobian @ off, none), -off, rtol=1e-8)
    line = -np.ones((2, 2))
    assert_allclose(equilibrium.newton_step(line, line @ off, none), [0.05, 0.05], rtol=1e-6)
    held = np.array([False, True])
    assert_allclose(equilibrium.newton_step(jacobian, np.ones(2), held), [0.5, 0], rtol=1e-8)


def test_a_type_is_dying_if_it_has_fallen_and_falls_as_a_power_of_time_or_faster():
    """x' = -x² gives x = 1 / t in the end."""
    model = jg.ODE(lambda t, x, p: -(x**2), ["x"], population=True)

    def dying(x, t):
        return equilibrium.is_dying(*chart_and_path(model, [x], start=[1], t=t)).all()

    assert dying(1e-7, t=1e7) and not dying(1e-5, t=1e5) and not dying(1e-7, t=1e5)


def test_a_dying_type_needs_a_rate_that_is_negative_and_steady():
    def keeps(rate, drift):
        """The second type's rate changes by `drift` in a unit of time, as the first one falls."""
        velocity = np.array([-1.0, rate])
        jacobian = np.diag(velocity) + np.array([[0, 0], [-drift, 0]])
        return equilibrium.keeps_dying(velocity, jacobian, np.ones(2, bool), t=10.0, rate=1.0)

    assert keeps(-1, drift=0.04) and keeps(0, drift=0)
    assert not keeps(-1, drift=0.06) and not keeps(1e-10, drift=0)


def test_a_run_has_stopped_if_all_but_the_dying_have():
    velocity = np.array([1e-12, -1])
    assert equilibrium.has_stopped(velocity, np.array([False, True]), rate=1.0)
    assert not equilibrium.has_stopped(velocity, np.array([False, False]), rate=1.0)
    assert not equilibrium.has_stopped(velocity, np.array([False, True]), rate=1e-3)


def test_the_whole_test_on_two_competitors():
    """Alone each rests at 1, where the other grows at 1 - c. Together they rest at 1 / (1 + c)."""

    def at(c, x, start=(0.5, 0.4)):
        model = jg.LotkaVolterra([1, 1], [[1, c], [c, 1]])
        return outcome_at(model, np.array(x, float), np.array(start, float))

    passed, x, lost = at(0.5, [0.67, 0.66])
    assert passed and not lost.any()
    assert_allclose(x, 2 / 3, rtol=1e-12)
    assert not at(0.5, [0.7, 0.66])[0]  # Not near yet.
    assert not at(2, [0.334, 0.333])[0]  # A saddle,
    assert at(2, [1 / 3, 1 / 3], start=[1 / 3, 1 / 3])[0]  # unless the run began on it.

    passed, x, lost = at(2, [0.999, 1e-9])
    assert passed and list(lost) == [False, True]
    assert_allclose(x, [1, 0], atol=1e-12)
    assert not at(0.999, [1.01, 1e-9])[0]  # It falls for now, but would grow at (1, 0).


def test_a_large_model_tries_newtons_method_once_it_has_stayed_put_between_two_checks():
    model = jg.LotkaVolterra(np.ones(9), np.eye(9))
    start = chart_and_path(model, np.full(9, 0.5))[1].u
    test, phases = EquilibriumTest.idle(start), []
    for x in (0.9, 0.985, 0.999):  # Only the last two are both within 2% of the rest at 1.
        test = equilibrium.begin(*chart_and_path(model, np.full(9, x)), test, start)
        phases.append(int(test.phase))
    assert phases == [RestPhase.IDLE, RestPhase.IDLE, RestPhase.NEWTON]
