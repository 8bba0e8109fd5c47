"""Runs of `Switching`, and the events that stop any run, against closed forms."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxgame as jg
from jaxgame.lanes._points import shared
from jaxgame.models._checks import checked
from jaxgame.stochastic.runs._batches import new_runs, one_point, runner

LOGISTIC = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 1}, population=True)
CLOCK = jg.ODE(lambda t, x, p: [p["v"]], "x", {"v": 0})
QUEUE = jg.Reactions(lambda t, x, p: [p["a"], x[0]], [1, -1], "n", {"a": 1})
RATES = np.array([[0, 2, 0.5], [0, 0, 1], [3, 1, 0]])
GENERATOR = RATES - np.diag(RATES.sum(1))


def assert_mean(values, expected):
    """Within four standard errors."""
    error = values.std(0) / np.sqrt(len(values))
    assert (abs(values.mean(0) - expected) <= 4 * error + 1e-12).all(), (values.mean(0), error)


@pytest.mark.parametrize("rate", [0.5, 2, 10])
def test_feast_and_famine(rate):
    """Wienand, Frey and Mobilia (2017): 1/n has a beta law with both parameters the rate."""
    runs = jg.sample(jg.Switching(LOGISTIC, {"K": [50, 450]}, rate), 100, 25, runs=10_000, ts=[25])
    assert runs.x.shape == (10_000, 1, 1) and runs.dt is None and not runs.bias.any()
    law = stats.beta(rate, rate, loc=1 / 450, scale=1 / 50 - 1 / 450)
    assert stats.kstest(1 / runs.x.ravel(), law.cdf).pvalue > 1e-3


def test_a_jump_is_exact():
    """x is the time spent in an environment that is never entered again."""
    model = jg.Switching(CLOCK, {"v": [1, 0]}, [2, 0], start=0)
    runs = jg.sample(model, 0, 30, runs=4000, ts=[0, 0.1, 30])
    assert stats.kstest(runs.x[:, -1, 0], stats.expon(scale=0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(runs.x[:, 1, 0], np.minimum(runs.x[:, 2, 0], 0.1), rtol=1e-12)
    np.testing.assert_array_equal(runs.environment[:, 1], runs.x[:, 2, 0] < 0.1)
    alone = jg.sample(model, 0, 30, runs=5, ts=[30])
    np.testing.assert_allclose(alone.x[:, 0], runs.x[:5, -1], rtol=1e-12)


@pytest.mark.parametrize(
    ("inner", "name", "options"),
    [
        (CLOCK, "v", {}),
        (QUEUE, "a", {}),
        pytest.param(QUEUE, "a", {"method": "diffusion", "dt": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_the_environment_is_the_chain_that_was_asked_for(inner, name, options):
    ts = np.linspace(0, 1, 3)
    for start, first in ((1, np.eye(3)[1]), (None, linalg.expm(100 * GENERATOR)[0])):
        model = jg.Switching(inner, {name: [1, 2, 3]}, GENERATOR, start=start)
        found = jg.sample(model, 5, 1, runs=4000, ts=ts, **options).environment
        expected = [first @ linalg.expm(t * GENERATOR) for t in ts]
        assert_mean(found[..., None] == np.arange(3), np.array(expected))


@pytest.mark.parametrize("method", ["gillespie", pytest.param("diffusion", marks=pytest.mark.slow)])
def test_individuals_in_a_random_environment(method):
    """Arrivals at 20 ± 10, flipping at the rate 1: the variance is 20 + 10² / (1 + 2)."""
    model = jg.Switching(QUEUE, {"a": [10, 30]}, 1)
    x = jg.sample(model, 20, 8, runs=5000, ts=[8], method=method).x.ravel()
    assert_mean(x, 20)
    assert_mean((x - 20) ** 2, 20 + 100 / 3)


@pytest.mark.slow
def test_rates_that_depend_on_time_and_on_the_environment():
    """Arrivals are counted, so their mean is that of the rate, 2 (1 + sin t), over time."""
    arrivals = jg.Reactions(
        lambda t, x, p: p["a"] * (1 + jnp.sin(t)), [1], "n", {"a": 1}, bound=lambda x, p: 2 * p["a"]
    )
    x = jg.sample(jg.Switching(arrivals, {"a": [0, 4]}, 3), 0, np.pi, runs=4000).x[:, -1]
    assert_mean(x, 2 * (np.pi + 2))


@pytest.mark.parametrize("outermost", ["switching", pytest.param("noise", marks=pytest.mark.slow)])
def test_noise_and_switching_nest_either_way(outermost):
    """The logarithm has no drift in the long run, so the mean of x is that of r - s²/2."""
    logistic, values = jg.LotkaVolterra([1], [[1]]), {"r1": [1, 3]}
    if outermost == "noise":
        model, drag = jg.Noisy(jg.Switching(logistic, values, [1, 3]), 0.5), 1 / 8
    else:
        model = jg.Switching(jg.Noisy(logistic, 0), values | {"sigma": [0.5, 1]}, [1, 3])
        drag = 3 / 32 + 1 / 8
    assert_mean(jg.sample(model, 1, 12, runs=10_000, ts=[12]).x, 1.5 - drag)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Rodas", "Dopri5"])
def test_other_solvers_follow_the_same_environment(solver):
    model = jg.Switching(LOGISTIC, {"K": [50, 450]}, 2)
    ours, theirs = (jg.sample(model, 100, 5, runs=8, ts=[5], solver=s).x for s in (None, solver))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [False, True])
def test_cells_share_one_environment(grid):
    """Growth is linear and the same in all cells, so the total is that of one population."""
    growth = jg.LotkaVolterra([0], [[0]])
    cells = jg.Spatial(growth, 50, 16, 1.0) if grid else jg.Patches(growth, 1 - np.eye(16), 0.1)
    model = jg.Switching(cells, {"r1": [1, 0]}, [2, 0], start=0)
    x = jg.sample(model, np.eye(16)[3], 12, runs=200, ts=[1, 12]).x[:, -1, :, 0]
    np.testing.assert_allclose(x, x[:, :1] * np.ones(16), rtol=1e-5)
    assert stats.kstest(np.log(x.sum(1)), stats.expon(scale=0.5).cdf).pvalue > 1e-3


@dataclasses.dataclass(frozen=True)
class Reaches:
    level: float

    def __call__(self, t, x, model):
        return self.level - x[0]


def stop_at(level, model, x0, runs, dt=None):
    model = checked(model, chance=True)
    limits = {"max_events": 10**6, "max_count": None, "dt": dt}
    fresh = new_runs(
        one_point(model), np.ones(1, np.uint64), np.array([[x0]]), np.arange(runs), **limits
    )
    return runner(model, None, event=Reaches(level))(fresh._replace(until=shared(1e9, runs)))


def test_an_event_between_steps_is_not_missed():
    """Wald: with unit drift, the level 1 is reached after a mean time of 1.

    Looking only at the steps would give 1.06.
    """
    model = jg.SDE(lambda t, x, p: [1], lambda t, x, p: [1], "x")
    stop = stop_at(1.0, model, 0.0, 40_000, dt=0.01)
    assert stop.fired.all()
    assert_mean(stop.t, 1)


def test_an_event_between_jumps():
    """The clock must run for a time of 1, in which it is stopped twice for 1/4, on average."""
    stop = stop_at(1.0, jg.Switching(CLOCK, {"v": [1, 0]}, [2, 4], start=0), 0.0, 4000)
    np.testing.assert_allclose(stop.x, 1, rtol=1e-6)
    assert stats.binomtest(np.sum(stop.t < 1 + 1e-6), 4000, np.exp(-2)).pvalue > 1e-3
    assert_mean(stop.t, 1.5)


def test_a_run_is_idle_only_if_it_is_in_every_environment():
    """One individual doubles in one environment and dies in the other; in the third it waits."""
    rates = jg.Reactions(lambda t, x, p: p["k"] * x[0], [1, -1], "n", {"k": [0, 0]})
    model = jg.Switching(rates, {"k": [[1, 0], [0, 1], [0, 0]]}, 1, start=2)
    stop = stop_at(2.0, model, 1.0, 2000)
    assert not stop.status.any() and (stop.idle != stop.fired).all()
    assert_mean(stop.fired, 0.5)
