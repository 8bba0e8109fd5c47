"""Weak selection has a winner, and neutral types stay where a line of equilibria stops them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

import jaxgame as jg
from jaxgame import Outcome
from jaxgame.analysis.attractors._drift import has_trend

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def final_size(r0, susceptible):
    """Of an epidemic in a population of 1 with none immune (Kermack and McKendrick 1927)."""
    return -lambertw(-r0 * susceptible * np.exp(-r0)).real / r0


def test_an_epidemic_that_does_not_take_off_ends_at_its_final_size():
    def sir(t, x, p):
        return [-p["R0"] * x[0] * x[1], p["R0"] * x[0] * x[1] - x[1], x[1]]

    r0 = np.linspace(0.1, 1.5, 29)
    model = jg.ODE(sir, list("SIR"), {"R0": 2.0}, population=True)
    ds = jg.sweep(model, {"R0": r0}, x0=[0.99, 0.01, 0])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert (ds.survives == [True, False, True]).all()
    assert_allclose(ds.x_mean[:, 0], final_size(r0, 0.99), rtol=1e-6)
    assert_allclose(ds.invasion_rate[:, 1], r0 * final_size(r0, 0.99) - 1, rtol=1e-5)


@pytest.mark.slow
def test_an_exposed_stage_changes_no_final_size_and_dies_out_with_the_infectious():
    def seir(t, x, p):
        infected, onset = p["R0"] * x[0] * x[2] / x.sum(), p["onset"] * x[1]
        return [-infected, infected - onset, onset - x[2], x[2]]

    model = jg.ODE(seir, list("SEIR"), {"R0": 2.0, "onset": 1.0}, population=True)
    r0 = np.array([0, 0.1, 0.5, 0.9, 1.5, 3])
    ds = jg.sweep(model, {"onset": [0.5, 1, 2], "R0": r0}, x0=[99e4, 0, 1e4, 0])
    assert (ds.survives == [True, False, False, True]).all()
    assert_allclose(ds.x_mean[:, 1:, 0], [1e6 * final_size(r0[1:], 0.99)] * 3, rtol=1e-5)
    assert (ds.invasion_rate[..., 1:3] < 0).all()


@pytest.mark.slow
def test_the_predator_with_the_lower_death_rate_wins_on_a_cycle():
    """d ln(b / a) / dt = s exactly, so that is the rate at which the loser falls."""

    def f(t, x, p):
        prey, a, b = x
        food = prey / (1 + prey)
        return [prey * (1 - prey / 4) - food * (a + b), a * (food - 0.5), b * (food - 0.5 + p["s"])]

    s = np.array([1e-3, 1e-4, 1e-6, 1e-8, 0, -1e-6])
    model = jg.ODE(f, ["prey", "a", "b"], {"s": 0.0}, population=True)
    ds = jg.sweep(model, {"s": s}, x0=[1, 1, 0.01])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_array_equal(ds.survives[:, 1:], np.column_stack([s <= 0, s >= 0]))
    assert_allclose(ds.invasion_rate.sum("state"), -abs(s), rtol=0.01)


@pytest.mark.slow
def test_weak_selection_at_rest_on_a_cycle_and_in_chaos():
    """Two types share Ricker's map, and b / a grows by 1 + s a generation."""

    def f(t, x, p):
        return x * jnp.exp(p["r"] * (1 - x.sum())) * jnp.array([1, 1 + p["s"]])

    model = jg.Map(f, ["a", "b"], {"r": 1.0, "s": 0.0}, population=True)
    ds = jg.sweep(model, {"s": [0, 1e-3, 1e-8], "r": [1.5, 2.2, 3]}, x0=[0.5, 0.01])
    labels = [Outcome.EQUILIBRIUM, Outcome.CYCLE, Outcome.IRREGULAR]
    # Chaos has no period over which to measure so slow a drift, but it must not be missed.
    assert_array_equal(ds.outcome, [labels, labels, [*labels[:2], Outcome.UNRESOLVED]])
    assert_array_equal(ds.survives.sel(state="a"), [[True] * 3, [False] * 3, [False] * 3])


@pytest.mark.slow
def test_the_faster_strain_wins_a_serial_transfer():
    """The winner grows a hundredfold between transfers, and the loser by that to a power."""
    flask = jg.ODE(
        lambda t, x, p: jnp.array([1, 1 - p["s"]]) * (1 - x.sum()),
        ["fast", "slow"],
        {"s": 0.0},
        per_capita=True,
    )
    model = jg.Hybrid(flask, [jg.Event("transfer", every=8, do=lambda t, x, p: x / 100)])
    ds = jg.sweep(model, {"s": [1e-3, 1e-6, 1e-8]}, x0=[0.005, 0.005])
    assert (ds.survives == [True, False]).all()
    assert_allclose(ds.invasion_rate[:, 1], -ds.s * np.log(100) / 8, rtol=0.01)


@pytest.mark.parametrize("types", [2, 60])
def test_a_trend_in_a_ratio_is_seen_through_noise_that_the_types_share(types):
    rng, time = np.random.default_rng(types), np.arange(64.0)
    noise = rng.standard_normal((64, types))
    drifting = noise.copy()
    drifting[:, 1] = noise[:, 0] + 1e-6 * time
    rows = [np.column_stack([u, time, np.ones(64)]) for u in (noise, drifting)]
    sums = np.array([z.T @ z for z in rows])
    assert_array_equal(has_trend(sums, np.zeros((2, types), bool)), [False, True])
