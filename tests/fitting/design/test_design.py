"""Inverse design, against problems that have a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg

# At rest, interaction @ x = growth.
LOTKA = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.25, 1]])


def normal_form(t, x, p):
    """A Hopf point at mu = a + b, and beyond it a cycle of period 2 pi / (u + v)."""
    growth, turn = p["mu"] - p["a"] - p["b"] - x @ x, p["u"] + p["v"]
    return [growth * x[0] - turn * x[1], turn * x[0] + growth * x[1]]


HOPF = jg.ODE(normal_form, ("x", "y"), {"mu": 4.0, "a": 1.0, "b": 2.0, "u": 1.0, "v": 2.0})


def test_an_equilibrium_with_the_least_relative_change():
    x = np.array([0.5, 0.6])
    row = np.column_stack([[1, 1], -np.asarray(LOTKA.interaction) * x])
    change = -row * (row.sum(axis=1) / (row**2).sum(axis=1))[:, None]
    found = jg.design(LOTKA, equilibrium=x)
    assert_allclose(found.model.growth, 1 + change[:, 0], rtol=1e-6)
    assert_allclose(found.model.interaction, LOTKA.interaction * (1 + change[:, 1:]), rtol=1e-6)
    assert_allclose(found.distance, np.linalg.norm(change), rtol=1e-6)
    assert_allclose(found.equilibrium.x, x, rtol=1e-6)
    assert "equilibrium is stable" in str(found)


def test_one_state_of_an_equilibrium_within_bounds():
    # x1 = (g1 - g2 / 2) / 0.875
    found = jg.design(LOTKA, "growth", equilibrium={"x1": 0.8}, bounds={"growth[1]": (0.99, 2)})
    assert_allclose(found.table["after"], [0.7 + 0.495, 0.99], rtol=1e-6)


def test_a_mixed_equilibrium_on_a_simplex():
    found = jg.design(jg.Replicator([[0, 3], [1, 2]]), "payoff[0,1]", equilibrium=[0.75, 0.25])
    assert_allclose(found.table["after"], 5, rtol=1e-6)


def test_a_goal_out_of_reach_is_an_error():
    with pytest.raises(jg.SolveError, match="not reached"):
        jg.design(LOTKA, "growth[0]", equilibrium=[0.5, 0.6])
    with pytest.raises(jg.InputError, match="Say what is wanted"):
        jg.design(LOTKA)


def test_a_period():
    # The sum must rise by 1, and the least relative change shares that as 1² to 2².
    found = jg.design(HOPF, ["u", "v"], period=np.pi / 2, x0=[1, 0])
    assert_allclose(found.table["after"], [1.2, 2.8], rtol=1e-6)
    assert found.cycle.stable


def test_a_threshold_with_a_scale_of_your_own():
    found = jg.design(HOPF, ["a", "b"], threshold={"mu": 5}, x0=[0, 0], scale={"a": 1, "b": 1})
    assert_allclose(found.table["after"], [2, 3], rtol=1e-6)


@pytest.mark.slow
def test_the_density_games_threshold_and_period_together():
    game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
    # The Hopf line is r2 = 58/13 r1.
    found = jg.design(game, "r1", threshold={"r2": 3})
    assert_allclose(found.table["after"], 3 * 13 / 58, rtol=1e-6)
    # With their ratio held by the threshold, the growth rates only set the unit of time.
    period = jg.cycle(game, [1, 1]).period / 1.5
    found = jg.design(game, "growth", threshold={"r2": 1.5 * 58 / 13}, period=period, x0=[1, 1])
    assert_allclose(found.table["after"], [1.5, 7.5], rtol=1e-5)
