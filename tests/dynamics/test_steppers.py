"""One step of each kind of method, against closed forms and against one another."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgame.dynamics._rodas_solver import Rodas
from jaxgame.dynamics._steppers import Accuracy, DiffraxStepper, Explicit, Implicit


def stepping(stepper, velocity, t=0.0):
    def step(u, h, *args):
        def field(t, u):
            return velocity(t, u, *args)

        return stepper.step(field, t, u, field(t, u), h, lambda: Accuracy(1e-8))

    return jax.jit(step)


@pytest.mark.parametrize(
    ("ours", "solver"),
    [
        (Explicit(), diffrax.Tsit5()),
        pytest.param(Explicit(diffrax.Dopri8), diffrax.Dopri8(), marks=pytest.mark.slow),
        pytest.param(Implicit(), Rodas(), marks=pytest.mark.slow),
    ],
    ids=["Tsit5", "Dopri8", "Rodas"],
)
def test_a_written_out_step_is_the_diffrax_solvers(ours, solver):
    rng = np.random.default_rng(0)
    u, h, matrix = rng.normal(size=(20, 2)), rng.uniform(-0.5, 0.5, 20), rng.normal(size=(2, 2))
    theirs = DiffraxStepper(solver)
    assert theirs.error_order == ours.error_order
    found, expected = (
        jax.vmap(stepping(stepper, lambda t, u: jnp.sin(matrix @ u + t), t=3.0))(u, h)
        for stepper in (theirs, ours)
    )
    assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.HalfSolver(diffrax.Heun()),
        diffrax.Kvaerno5(),
        pytest.param(diffrax.KenCarp3(), marks=pytest.mark.slow),
        pytest.param(diffrax.ImplicitEuler(), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_any_solver_steps_in_any_unit_of_time_and_however_late(solver):
    """Logistic growth from 1/2, for a hundredth of its time scale."""
    step = stepping(DiffraxStepper(solver), lambda t, u, rate: rate * u * (1 - u), t=1e30)
    exact, ends = 1 / (1 + np.exp(-0.01)), []
    for rate in (1e-12, 1.0, 1e12):
        u, f, error = step(jnp.array([0.5]), 0.01 / rate, rate)
        assert_allclose(f, rate * u * (1 - u))
        assert np.abs(error) < 1e-6
        ends.append(u[0])
    assert_allclose(ends, exact, rtol=1e-6)
    assert_allclose(ends, ends[0], rtol=1e-14)


@pytest.mark.parametrize(
    "stepper", [Implicit(), DiffraxStepper(diffrax.Kvaerno3())], ids=["Rodas", "Kvaerno3"]
)
def test_a_stiff_step_leaves_an_absent_type_at_zero(stepper):
    """The first type would act strongly on the others, so its column invites a pivot."""

    def velocity(t, u):
        return jnp.array([0.3 * u[0], 7e3 * u[0] - 1e3 * (u[1] - u[2]), 9e3 * u[0] - u[2]])

    starts = np.random.default_rng(0).uniform(0.5, 1, (50, 3)) * [0, 1, 1]
    u, _, error = jax.vmap(stepping(stepper, velocity), (0, None))(starts, 0.1)
    assert not u[:, 0].any()
    assert np.isfinite(error).all()
    assert_allclose(u[:, 2], starts[:, 2] * np.exp(-0.1), rtol=1e-4)
