"""What we assume of diffrax beyond its manual. A failure here means that diffrax has changed.

Mend `jaxgame/dynamics/_diffrax_internals.py`, where each assumption is stated.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose

from jaxgame.dynamics import _diffrax_internals as internals
from jaxgame.dynamics._diffeqsolve import _Controller
from jaxgame.dynamics._solvers import error_order
from jaxgame.dynamics._tableaus import TSIT5, TSIT5_ERROR_ORDER

DECAY = diffrax.ODETerm(lambda t, y, rate: -rate * y)
ONE = jnp.ones(1)


@pytest.mark.parametrize(
    ("method", "order"),
    [(diffrax.Bosh3, 3), (diffrax.Tsit5, 5), (diffrax.Dopri5, 5), (diffrax.Dopri8, 8)],
)
def test_the_tableau_has_the_layout_that_we_read(method, order):
    """The conditions are Butcher's: rows sum to c, and b integrates powers up to the order."""
    assert internals.is_explicit_fsal(method())
    assert error_order(method()) == order
    times, weights, error_weights = internals.tableau_of(method)
    assert [len(row) for row in weights] == list(range(1, len(error_weights)))
    assert_allclose([np.sum(row) for row in weights], times, atol=1e-13)
    powers = np.append(0, times[:-1]) ** np.arange(order)[:, None]
    assert_allclose(powers @ weights[-1], 1 / np.arange(1, order + 1), atol=1e-13)
    assert_allclose(np.sum(error_weights), 0, atol=1e-13)


def test_our_default_tableau_is_diffraxs():
    times, weights, error_weights = internals.tableau_of(diffrax.Tsit5)
    assert (tuple(times), tuple(map(tuple, weights)), tuple(error_weights)) == TSIT5
    assert error_order(diffrax.Tsit5()) == TSIT5_ERROR_ORDER


@pytest.mark.parametrize(
    "solver", [diffrax.Heun(), diffrax.Kvaerno5(), diffrax.HalfSolver(diffrax.Tsit5())]
)
def test_other_solvers_are_not_taken_for_a_plain_tableau(solver):
    assert not internals.is_explicit_fsal(solver)


def test_the_solver_state_holds_the_slope():
    solver = diffrax.Tsit5()
    step = jax.jit(lambda state: solver.step(DECAY, 0.0, 0.1, ONE, 2.0, state, False))
    y, _, _, state, _ = step(solver.init(DECAY, 0.0, 0.1, ONE, 2.0))
    assert_allclose(internals.slope_in_state(state), -2 * y)
    assert_allclose(step(internals.state_with_slope(-2 * ONE))[0], y, rtol=1e-15)
    assert abs(step(internals.state_with_slope(ONE))[0] - y) > 1e-3, "the slope was not used"


@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.HalfSolver(diffrax.Heun())])
def test_forward_mode_goes_through_a_step_and_a_solve(solver):
    solver = internals.for_forward_mode(solver)

    def ends(rate):
        state = solver.init(DECAY, 0.0, 0.01, ONE, rate)
        stepped = solver.step(DECAY, 0.0, 0.01, ONE, rate, state, False)[0]
        mode = diffrax.ForwardMode()
        solved = diffrax.diffeqsolve(DECAY, solver, 0, 0.01, 0.01, ONE, rate, adjoint=mode).ys
        return stepped[0], solved[0, 0]

    assert_allclose(jax.jit(jax.jacfwd(ends))(1.0), -0.01 * np.exp(-0.01), rtol=1e-3)


def test_only_the_tolerances_that_were_left_unset_are_filled_in():
    ours = {"rtol": 1e-3, "atol": 1e-4, "norm": optimistix.two_norm}
    for solver in (diffrax.Kvaerno5(), diffrax.KenCarp3(), diffrax.ImplicitEuler()):
        finder = internals.with_newton_tolerances(solver, **ours).root_finder
        assert {name: getattr(finder, name) for name in ours} == ours
    own = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol=0.5, atol=0.25))
    assert internals.with_newton_tolerances(own, **ours) == own


def test_a_controller_can_halt_a_solve_and_keep_its_last_step():
    def adapt(t0, t1, y0, y1, error, count):
        halt = internals.halt_if(count == 2)
        return jnp.array(True), t1, t1 + 0.1, jnp.array(False), count + 1, halt

    solution = diffrax.diffeqsolve(
        *(DECAY, diffrax.Tsit5(), 0.0, 1.0, None, ONE, 1.0),
        stepsize_controller=_Controller(adapt, lambda: (0.1, jnp.array(0)), 1e-6, 1e-6),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        throw=False,
    )
    assert solution.controller_state == 3
    assert_allclose([solution.ts[0], solution.ys[0, 0]], [0.3, np.exp(-0.3)], rtol=1e-7)
