"""What a fit predicts is what `simulate` gives, and its derivatives are those of `simulate`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.fitting.problem._predictor import Predictor


class Case(NamedTuple):
    model: jg.Model
    x0: list[float]
    times: np.ndarray
    atol: float = 0


def rock_paper_scissors(t, x, p):
    payoffs = jnp.array([[0, -p["loss"], 1], [1, 0, -p["loss"]], [-p["loss"], 1, 0]]) @ x
    return x * (payoffs - x @ payoffs)


def predation(t, x, p):
    return [x[0] * (p["a"] - x[1]), x[1] * (x[0] - p["b"])]


def epidemic(t, x, p):
    """Contacts halve in the year 2003, and the recovered start at zero."""
    infection = p["contact"] * jnp.where(t < 2003.3, 1, 0.5) * x[0] * x[1]
    return [-infection, infection - p["recovery"] * x[1], p["recovery"] * x[1]]


def logistic(t, x, p):
    return jnp.full(2, p["r"] * (1 - x.sum()))


def invaded_culture():
    events = [
        jg.Event("transfer", every=3, do=lambda t, x, p: x * p["kept"]),
        jg.Event("invasion", at="arrival", do=lambda t, x, p: x + jnp.array([0, 0.01])),
        jg.Event("harvest", when=lambda t, x, p: x[0] - 0.6, do=lambda t, x, p: x.at[0].set(0.2)),
        jg.Event("end", at=[10.5], stop=True),
    ]
    growth = jg.ODE(logistic, ("u", "v"), {"r": 1.5}, per_capita=True)
    return jg.Hybrid(growth, events, {"kept": 0.3, "arrival": 4.5})


def robertson(t, x, p):
    first, second, third = p["k"] * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [second - first, first - second - third, third]


def ricker(t, x, p):
    return x * jnp.exp(p["r"] * (1 - x - 0.5 * x[::-1]))


CASES = {
    "rare types on a simplex": Case(
        jg.ODE(rock_paper_scissors, list("abc"), {"loss": 2.0}, space="simplex"),
        [0.5, 0.3, 0.2],
        np.linspace(0, 300, 31),
    ),
    "rare types in no declared space": Case(
        jg.ODE(predation, ("u", "v"), {"a": 1.0, "b": 1.0}), [40, 1], np.linspace(0, 60, 7)
    ),
    "a switch, a late start and a type that fills": Case(
        jg.ODE(epidemic, list("SIR"), {"contact": 4.0, "recovery": 1.0}, space="nonnegative"),
        [1, 1e-6, 0],
        np.arange(2000.0, 2012),
    ),
    "extinction in finite time": Case(
        jg.ODE(lambda t, x, p: -p["k"] * (x > 0), "x", {"k": 0.29}, space="nonnegative"),
        [1],
        np.arange(0.0, 7, 2),
        atol=1e-9,
    ),
    "events": Case(invaded_culture(), [0.1, 0], np.arange(13.0)),
    "stiff": Case(
        jg.ODE(robertson, list("abc"), {"k": 0.04}, space="nonnegative"),
        [1, 1e-6, 1e-6],
        np.array([0, 1, 100, 1e4]),
    ),
    "map": Case(jg.Map(ricker, ("u", "v"), {"r": 2.2}), [0.1, 0.3], np.array([3.0, 4, 7, 8, 20])),
}
QUICK = "rare types on a simplex", "map"
BOTH = "rare types on a simplex", "a switch, a late start and a type that fills"


@pytest.fixture
def problem_of(fit_problem):
    def of(case):
        """The data's values do not enter predictions."""
        ones = ("series", "time"), np.ones((1, len(case.times)))
        data = xr.Dataset(dict.fromkeys(case.model.states, ones), {"time": case.times})
        return fit_problem(case.model, data, x0=case.x0)

    return of


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_predictions_and_their_derivatives_are_those_of_simulate(name, problem_of):
    case, rng = CASES[name], np.random.default_rng(0)
    problem, times = problem_of(case), case.times

    def simulated(z):
        model = problem.model(z)
        run = jg.simulate(model, case.x0, times[-1], t0=times[0], ts=times, rtol=1e-12)
        return np.asarray(run.x)

    for _ in range(3):
        z = problem.unknowns.guess + rng.uniform(-0.05, 0.05, len(problem.unknowns.names))
        predicted, slopes = (a[0] for a in problem.predict(z[None]))
        jacobian = slopes * problem.unknowns.slope(z)
        expected = simulated(z)
        assert_allclose(predicted[0], expected, rtol=1e-6, atol=case.atol)

        # Central differences, compared in proportion to each value however small it is.
        direction = rng.normal(size=len(z))
        change = (simulated(z + 1e-6 * direction) - simulated(z - 1e-6 * direction)) / 2e-6
        size = np.where(expected > case.atol, expected, 1)
        slope = np.where(np.isnan(expected), np.nan, (jacobian @ direction).reshape(change.shape))
        assert_allclose(slope / size, change / size, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in BOTH]
)
def test_the_fused_engine_has_the_derivatives_of_diffrax(name, problem_of):
    problem = problem_of(CASES[name])
    z = problem.unknowns.guess + np.random.default_rng(1).uniform(-0.05, 0.05, (5, 1))
    values, slopes = problem.predict(z)
    slots = problem.unknowns.slots
    problem.predictor = Predictor(problem.system, slots, problem.options.max_steps, "diffrax")
    expected, expected_slopes = problem.predict(z)
    assert_allclose(values, expected, rtol=1e-7)
    size = np.where(expected > 0, expected, 1)[..., None]
    assert_allclose(slopes / size, expected_slopes / size, rtol=1e-6, atol=1e-7)


def test_a_parameter_comes_back_from_types_that_are_very_rare():
    model, x0, times, _ = CASES["rare types on a simplex"]
    x = np.asarray(jg.simulate(model, x0, times[-1], ts=times, rtol=1e-12).x)
    assert x.min() < 1e-30
    data = xr.Dataset({k: ("time", x[:, i]) for i, k in enumerate("abc")}, {"time": times})
    fit = jg.fit(model.with_parameters({"loss": 1.5}), data, starts=4, loss="log_squares")
    assert_allclose(fit.table.estimate, 2, rtol=1e-7)
