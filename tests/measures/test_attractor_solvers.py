"""`engine="diffrax"` and `solver=` in `Attractor`, `Lyapunov`, `Orbit` and `Basins`."""

import diffrax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ai_zeros

import jaxgame as jg
from jaxgame import Outcome
from jaxgame.measures._measure import Settings

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")
SPEED = 1.25


class Hasty(diffrax.Ralston):
    """Goes on for SPEED times the step that it is asked for, which shows in any rate."""

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        return super().step(terms, t0, t0 + SPEED * (t1 - t0), y0, args, solver_state, made_jump)


def hopf(t, x, p):
    """A circle of radius √mu and period 2π."""
    growth = p["mu"] - x @ x
    return [growth * x[0] - x[1], x[0] + growth * x[1]]


HOPF = jg.ODE(hopf, ["x", "y"], {"mu": 1.0})
DECAY = jg.ODE(lambda t, x, p: -p["k"] * x, ["x"], {"k": 1.0})
VAN_DER_POL = jg.ODE(
    lambda t, x, p: [x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + p["bias"]],
    ["x", "y"],
    {"mu": 1000.0, "bias": 0.0},
)


@pytest.mark.parametrize(
    "measure",
    [jg.Attractor(), jg.Lyapunov(1), jg.Orbit(1), jg.Basins([[1.0]])],
    ids=lambda measure: type(measure).__name__,
)
def test_the_diffrax_engine_calls_the_step_of_a_diffrax_solver(measure, monkeypatch):
    class Called(Exception):
        pass

    def step(*args, **kwargs):
        raise Called

    monkeypatch.setattr(diffrax.AbstractRungeKutta, "step", step)
    model = jg.ODE(lambda t, x, p: 0.123 - x, ["x"])  # No kernel of it is cached.
    with pytest.raises(Called):
        measure._plan(model, np.ones(1), Settings(engine="diffrax"))


def test_lyapunov_and_orbit_get_their_results_from_the_solver_given():
    options = {"rtol": 1e-6, "solver": Hasty()}
    measures = [jg.Lyapunov(2, **options), jg.Orbit(2, count=1, **options)]
    ds = jg.sweep(DECAY, {"k": [1.0]}, x0=[1], measure=measures)
    assert ds.engine == "diffrax" and "Hasty" in ds.engine_reason
    assert_allclose([ds.lyapunov[0], np.log(ds.orbit[0, 0])], [-SPEED, -2 * SPEED], rtol=1e-4)


@pytest.mark.slow
def test_attractor_and_basins_get_their_results_from_the_solver_given():
    attractor = jg.Attractor(rtol=1e-5, solver=Hasty())
    ds = jg.sweep(HOPF, {"mu": [1.0]}, x0=[1, 0], measure=attractor)
    assert ds.engine == "diffrax" and ds.outcome == Outcome.CYCLE
    assert_allclose(ds.period, 2 * np.pi / SPEED, rtol=1e-4)
    basins = jg.Basins([[1, 0]], attractor=jg.Attractor(rtol=1e-5), solver=Hasty())
    assert_allclose(jg.sweep(HOPF, {"mu": [1.0]}, measure=basins).attractor_period[0], ds.period)


def test_a_solver_that_compiles_stays_fused_and_is_not_changed_for_a_stiff_point():
    measure = jg.Attractor(solver="Dopri5", max_steps=20_000)
    ds = jg.sweep(VAN_DER_POL, {"mu": [1, 1000]}, x0=[2, 0], measure=measure)
    assert ds.engine == "fused"
    assert_array_equal(ds.status, [jg.Status.OK, jg.Status.MAX_STEPS])
    assert_allclose(ds.period[0], 6.663286859, rtol=1e-6)  # Hairer, Nørsett and Wanner, vol. I.


@pytest.mark.slow
def test_an_implicit_solver_labels_a_stiff_model():
    """(bias, 0) is stable if bias > 1. The period is Dorodnitsyn's, to O(log(mu) / mu)."""
    measure = jg.Attractor(solver=diffrax.Kvaerno5(), max_steps=20_000)
    ds = jg.sweep(VAN_DER_POL, {"bias": [0, 1.5]}, x0=[2, 0], measure=measure)
    assert ds.engine == "diffrax"
    assert_array_equal(ds.outcome, [Outcome.CYCLE, Outcome.EQUILIBRIUM])
    period = (3 - 2 * np.log(2)) * 1000 - 3 * ai_zeros(1)[0][0] / 1000 ** (1 / 3)
    assert_allclose(ds.period[0], period, atol=0.01)
    assert_allclose(ds.x_mean[1], [1.5, 0], atol=1e-9)


@pytest.mark.slow
def test_an_implicit_solver_gives_the_slow_exponent_of_a_stiff_model():
    """The eigenvalues at (1.5, 0) are the roots of λ² + 1250 λ + 1."""
    measure = jg.Lyapunov(50_000, transient=0.5, solver=diffrax.Kvaerno5(), max_steps=5000)
    ds = jg.sweep(VAN_DER_POL, {"bias": [1.5]}, x0=[2, 0], measure=measure)
    assert_allclose(ds.lyapunov, np.roots([1, 1250, 1]).max(), rtol=1e-5)
