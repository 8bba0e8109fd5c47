"""Textbook models, typed as they are printed, through the tools that say who survives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame import Outcome, Status
from jaxgame.dynamics._rodas_solver import Rodas


def nicholson_bailey(t, x, p):
    host, parasitoid = x
    growth = 0.2 * (1 - host / p["K"])
    return [host * jnp.exp(growth - parasitoid), host * (1 - jnp.exp(-parasitoid))]


def gompertz(t, x, p):
    return p["r"] * x * jnp.log(3 / x) - x * x[::-1]


RICKER = jg.Map(lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), ["n"], {"r": 9}, population=True)
GOMPERTZ = jg.ODE(gompertz, ["a", "b"], {"r": 0.5}, population=True)


def sweep(model, axes, x0, **options):
    ds = jg.sweep(model, axes, x0=x0, progress=False, **options)
    assert (ds.status == Status.OK).all()
    return ds


def ricker_logarithms(r, x0, generations):
    """The Ricker map in log x, where nothing can underflow."""
    u = [np.log(x0)]
    for _ in range(generations):
        u.append(u[-1] + r * (1 - np.exp(u[-1])))
    return np.array(u)


def test_a_parasitoid_survives_just_if_it_multiplies_when_rare():
    # Beside a host at its capacity K, a rare parasitoid is multiplied by K in each generation.
    model = jg.Map(nicholson_bailey, ["H", "P"], {"K": 3}, population=True)
    capacity = np.array([0.3, 0.759, 0.95, 1.5, 6.0])
    parasitoid = sweep(model, {"K": capacity}, [1.2, 0.6]).sel(state="P")
    np.testing.assert_array_equal(parasitoid.survives, capacity > 1)
    np.testing.assert_allclose(parasitoid.invasion_rate, np.minimum(np.log(capacity), 0), atol=1e-6)


def test_an_infection_below_its_threshold_dies_out():
    # I' = b (1 - exp(-I)) - I, whose per-capita rate at zero is b - 1.
    model = jg.ODE(lambda t, x, p: p["b"] * (1 - jnp.exp(-x)) - x, ["I"], {"b": 1}, population=True)
    b = np.array([0.1, 0.6, 0.9, 2])
    ds = sweep(model, {"b": b}, [1.0]).sel(state="I")
    np.testing.assert_array_equal(ds.outcome == Outcome.EXTINCT, b < 1)
    np.testing.assert_allclose(ds.invasion_rate, np.minimum(b - 1, 0), atol=1e-9)


@pytest.mark.slow
def test_so_does_one_that_is_treated_above_a_threshold():
    def field(t, x, p):
        return p["b"] * (1 - jnp.exp(-x)) - jnp.where(x > 0.5, 3, 1) * x

    ds = sweep(jg.ODE(field, ["I"], {"b": 1}, population=True), {"b": [0.6]}, [1.0])
    assert ds.outcome.item() == Outcome.EXTINCT
    np.testing.assert_allclose(ds.invasion_rate, 0.6 - 1)


def test_a_map_survives_a_dip_below_the_least_float():
    # log x stays bounded, so the mean of r (1 - x) is zero. At r = 9 it dips to e^-2970.
    ds = sweep(RICKER, {"r": [7.0, 8.0, 9.0]}, [0.5])
    assert ds.survives.all()
    np.testing.assert_allclose(ds.x_mean, 1, rtol=0.02)


def test_a_run_of_a_map_comes_back_from_such_a_dip():
    # The first generation gives 332, and the second e^-2972, from which it takes 330 to recover.
    expected = ricker_logarithms(9, 1 / 9, 333)
    run = jg.simulate(RICKER, [1 / 9], 333, ts=np.array([2.0, 300.0, 333.0]))
    np.testing.assert_allclose(run.x[:, 0], np.exp(expected[[2, 300, 333]]), rtol=1e-9)


@pytest.mark.slow
def test_a_displacement_comes_back_from_such_a_dip():
    # The slope is (1 - r x) exp(r (1 - x)). The run is too short for chaos to part it from NumPy's.
    x = np.exp(ricker_logarithms(9, 0.2, 250)[:-1])
    expected = np.mean(np.log(abs(1 - 9 * x)) + 9 * (1 - x))
    ds = sweep(RICKER, {"r": [9.0]}, [0.2], measure=jg.Lyapunov(250, transient=0))
    np.testing.assert_allclose(ds.lyapunov, expected, rtol=1e-8)


@pytest.mark.slow
def test_ratio_dependent_predators_take_their_prey_with_them():
    # Near the origin log(x / y) changes at 3/2 - a y / (x + y) - 3/2 x / (x + y), which is negative
    # for a > 3/2. So the prey becomes far the rarer, and the rates tend to 1 - a and -1/2.
    def field(t, x, p):
        eaten = x[0] * x[1] / (x[0] + x[1])
        return [x[0] * (1 - x[0]) - p["a"] * eaten, 1.5 * eaten - 0.5 * x[1]]

    model, a = jg.ODE(field, ["x", "y"], {"a": 2}, population=True), np.array([2, 3, 10, 100.0])
    ds = sweep(model, {"a": a}, [0.2, 1])
    assert (ds.outcome == Outcome.EXTINCT).all()
    np.testing.assert_allclose(ds.invasion_rate.sel(state="x"), 1 - a, rtol=1e-6)
    np.testing.assert_allclose(ds.invasion_rate.sel(state="y"), -0.5, rtol=1e-6)


def gompertz_alone(r, t):
    return 3 * (0.1 / 3) ** jnp.exp(-r * t)


@pytest.mark.slow
def test_an_absent_type_with_gompertz_growth_stays_absent():
    r = np.array([0.5, 2])
    ds = sweep(GOMPERTZ, {"r": r}, [0.1, 0], measure=jg.FinalState(2))
    np.testing.assert_allclose(ds.x.sel(state="a"), gompertz_alone(r, 2), rtol=1e-5)
    assert (ds.x.sel(state="b") == 0).all()


@pytest.mark.slow
def test_it_does_not_spoil_the_gradient_of_the_other():
    def total(r):
        return jg.simulate(GOMPERTZ.with_parameters({"r": r}), [0.1, 0], 2).x[-1].sum()

    np.testing.assert_allclose(jax.grad(total)(0.5), jax.grad(gompertz_alone)(0.5, 2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Rodas(), diffrax.Kvaerno3()])
def test_an_implicit_solver_keeps_an_invader_absent(solver):
    # The absent type would invade, has the largest entries of the Jacobian in its column, and has
    # an infinite slope in its own square root. The other is logistic.
    def field(t, x, p):
        return [x[0] * (5 - jnp.sqrt(x[0]) - x[1]), x[1] * (1 - x[1] - 317 * x[0])]

    model = jg.ODE(field, ["invader", "resident"], population=True)
    x = jg.simulate(model, [0, 0.1], 12, solver=solver).x[-1]
    assert x[0] == 0
    np.testing.assert_allclose(x[1], 1 / (1 + 9 * np.exp(-12)), rtol=1e-5)


def test_the_exponent_of_a_ratio_of_types_that_both_underflow():
    """Prey fall at the rate a - 1 and predators, left with none, at their death rate of 0.4."""

    def ratio_dependent(t, x, p):
        prey, predators = x
        eaten = p["a"] * (prey / predators) / (1 + p["a"] * (prey / predators)) * predators
        return [prey * (1 - prey) - eaten, eaten - 0.4 * predators]

    model = jg.ODE(ratio_dependent, ["N", "P"], {"a": 1.85}, population=True)
    ds = jg.sweep(model, {"a": [1.85, 3]}, x0=[0.9, 0.18], measure=jg.Lyapunov(6000, transient=0.5))
    np.testing.assert_allclose(ds.lyapunov, -0.4, atol=1e-4)
