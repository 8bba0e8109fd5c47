"""Roots that are tiny, degenerate, on a kink or on a line, and roots that rounding invents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxgame as jg
from jaxgame.analysis.equilibria._spectrum import RootKind


def test_smiths_dynamics_on_its_kink_in_random_games_of_two_strategies():
    def smith(t, x, p):
        fitness = p["payoff"] @ x
        gain = jnp.maximum(fitness[:, None] - fitness, 0)
        return gain @ x - x * gain.sum(0)

    payoffs = np.random.default_rng(0).normal(size=(200, 2, 2))
    payoffs[0] = [[-1, 1], [0, 0.5]]  # Hawk-Dove, with a cost of 3.
    model = jg.ODE(smith, ("H", "D"), {"payoff": payoffs[0]}, space="simplex")
    ds = jg.sweep(model, {"payoff": payoffs}, measure=jg.Stability())
    # Its rest points are the Nash equilibria, and the flow always favours the better reply.
    a, b, c, d = payoffs.reshape(-1, 4).T
    assert not ds.status.any()
    np.testing.assert_array_equal(ds.stable_equilibria, 1 + ((a > c) & (d > b)))
    mixed, exists = ds.sel(equilibrium="H+D"), (a > c) == (d > b)
    hawks = np.where(exists, (d - b) / (a - c + d - b), np.nan)
    np.testing.assert_allclose(mixed.equilibrium_x[:, 0], hawks)
    kind = np.where(a < c, RootKind.STABLE_NON_SMOOTH, RootKind.NON_SMOOTH)
    np.testing.assert_array_equal(mixed.equilibrium_kind, kind * exists)


@pytest.mark.slow
def test_bnn_dynamics_leave_the_centre_of_rock_paper_scissors_for_a_small_cycle():
    def bnn(t, x, p):
        fitness = jnp.array([[0, -p["loss"], 1], [1, 0, -p["loss"]], [-p["loss"], 1, 0]]) @ x
        excess = jnp.maximum(0, fitness - x @ fitness)
        return excess - x * excess.sum()

    model = jg.ODE(bnn, ("R", "P", "S"), {"loss": 2}, space="simplex")
    ds = jg.sweep(model, {"loss": np.linspace(0.8, 2, 25)}, measure=jg.Stability())
    # Berger and Hofbauer (2006): the centre attracts unless a loss outweighs a win.
    assert not ds.status.any()
    np.testing.assert_array_equal(ds.stable_equilibria, ds.loss < 1.01)


def test_a_line_is_reported_by_the_part_that_nobody_invades():
    # Against y1 the rows tie, and y2 then grows at the rate 7 x1 - 2.
    found = jg.equilibria(jg.BimatrixGame([[-3, 3], [-3, 5]], [[2, 7], [4, 2]]))
    (line,) = [point for point in found if point.kind == "line"]
    assert line.verdict == "neutral" and not line.stable and line.x[0] < 2 / 7
    assert line.invasion_rates[3] == pytest.approx(7 * line.x[0] - 2)
    assert line.points[~line.repels, 0].max() == pytest.approx(2 / 7, abs=1e-6)
    assert line.points[line.repels, 0].min() > 2 / 7
    assert "0.2857" in str(found)


@pytest.mark.slow
def test_stability_finds_where_an_epidemic_stops_however_short_that_part_is():
    def sir(t, x, p):
        infections = p["R0"] * x[0] * x[1]
        return [-infections, infections - x[1], x[1]]

    model = jg.ODE(sir, ("S", "I", "R"), {"R0": 3}, population=True)
    ds = jg.sweep(model, {"R0": [0.5, 3, 100]}, x0=[0.99, 0.01, 0], measure=jg.Stability())
    line = ds.sel(equilibrium="S+R")
    assert not ds.status.any() and (line.equilibrium_kind == RootKind.CONTINUUM).all()
    assert (line.leading_eigenvalue == 0).all() and (line.equilibrium_x[:, 0] < 1 / ds.R0).all()


@pytest.mark.slow
def test_a_term_that_swamps_the_rest_makes_no_line_of_equilibria():
    def reactor(t, x, p):
        burn = p["Da"] * (1 - x[0]) * jnp.exp(x[1])
        return [burn - x[0], 7.06 * burn - 1.74 * x[1]]

    (point,) = jg.equilibria(jg.ODE(reactor, ("used", "heat"), {"Da": 0.15}))
    used = brentq(lambda u: 0.15 * (1 - u) * np.exp(7.06 / 1.74 * u) - u, 0, 1)
    np.testing.assert_allclose(point.x, [used, 7.06 / 1.74 * used])


@pytest.mark.slow
def test_a_logit_equilibrium_is_found_however_small_its_share():
    dilemma = np.array([[3.0, 0], [5, 1]])
    model = jg.ODE(
        lambda t, x, p: jax.nn.softmax(p["k"] * dilemma @ x) - x,
        ("C", "D"),
        {"k": 1},
        space="simplex",
    )
    ds = jg.sweep(model, {"k": [50.0, 100, 600]}, measure=jg.Stability())
    np.testing.assert_array_equal(ds.stable_equilibria, 1)
    # Among defectors, cooperating pays 1 less.
    np.testing.assert_allclose(ds.equilibrium_x.sel(equilibrium="C+D", state="C"), np.exp(-ds.k))


@pytest.mark.slow
def test_the_optional_public_goods_game_has_three_corners_and_a_centre():
    def payoffs(n, p):
        players = n[0] + n[1]
        pot = p["r"] * n[0] / jnp.maximum(players, 1)
        return [jnp.where(players > 1, pot - 1, 1.0), jnp.where(players > 1, pot, 1.0), 1.0]

    game = jg.GroupGame(payoffs, 5, ("C", "D", "L"), {"r": 3})
    *corners, centre = jg.equilibria(game)
    np.testing.assert_array_equal([point.x for point in corners], np.eye(3))
    assert [point.verdict for point in (*corners, centre)] == ["unstable"] * 3 + ["neutral"]
    # Hauert, De Monte, Hofbauer and Sigmund (2002): the loners' share is the root of their F(z).
    z = brentq(lambda z: 1 + 2 * z**4 - 3 / 5 * (1 - z**5) / (1 - z), 0, 0.9)
    np.testing.assert_allclose(centre.x, [(1 - z) / 2, (1 - z) / 2, z])
    # At r = 2, F has no root below 1, and cooperators earn just what loners do.
    found = jg.equilibria(game.with_parameters({"r": 2}))
    assert [point.kind for point in found] == ["saddle", "line"]


def test_an_ill_conditioned_origin_is_one_root():
    """For g < 1 the map x -> g tanh(x - mean) contracts, so the origin is its only fixed point."""
    model = jg.ODE(lambda t, x, p: p["g"] * jnp.tanh(x - x.mean()) - x, list("abcd"), {"g": 0.5})
    gains = 1 - 10 ** np.random.default_rng(0).uniform(-6, -1, 40)
    for g in gains[:4]:
        (origin,) = jg.equilibria(model.with_parameters({"g": g}))
        assert origin.stable and not origin.x.any()
    ds = jg.sweep(model, {"g": gains}, measure=jg.Stability())
    assert not ds.status.any() and (ds.stable_equilibria == 1).all()
