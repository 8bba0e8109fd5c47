"""Every family of diffrax's solvers either works or is refused with its reason."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import REFERENCE

import jaxgame as jg
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._step_control import fastest_rate

GAME, EXPECTED = jg.DensityGame([[1, 4], [2, 3]], [1, 2]), REFERENCE["dg-hawk-dove"]["value"]


@pytest.mark.parametrize("solver", [diffrax.HalfSolver(diffrax.Heun()), diffrax.KenCarp3()])
def test_wrapped_and_split_solvers(solver):
    measure = jg.FinalState(5, rtol=1e-7, solver=solver)
    ds = jg.sweep(GAME, {"r2": [2]}, x0=[0.2, 0.1], measure=measure)
    assert ds.x.values[0] == pytest.approx(EXPECTED, rel=1e-4)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.ShARK(), "stochastic"),
        (diffrax.SemiImplicitEuler(), "second-order"),
        (diffrax.HalfSolver(diffrax.ImplicitEuler()), "implicit"),
    ],
)
def test_solvers_for_other_problems(solver, message):
    with pytest.raises(jg.InputError, match=message):
        jg.simulate(GAME, [0.2, 0.1], 5, solver=solver)


@pytest.mark.parametrize(
    ("matrix", "along", "rate"),
    [([[0, -100], [0.01, 0]], [0.3, 1], 1), ([[-1e4, 0], [1, -1]], [1, 0], 1e4)],
)
def test_stiffness_is_judged_by_the_eigenvalues_and_not_the_norm(matrix, along, rate):
    """The first is a rotation at rate 1, flattened a hundredfold."""
    chart = Chart(jg.ODE(lambda t, x, p: np.array(matrix) @ x, ("x", "y")))
    zero = jnp.zeros(2)
    found = fastest_rate(chart, 0.0, zero, zero, zero + 1, jnp.array(along, float))
    assert found == pytest.approx(rate)
