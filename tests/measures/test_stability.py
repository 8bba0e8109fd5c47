"""`Stability` against closed forms, on grids that land exactly on the boundaries."""

import numpy as np
import pandas as pd
import pytest
from reference import assert_reference

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
CONTINUUM, STABLE_NON_HYPERBOLIC = 7, 9


def stability(model, axes, x0=None, **options):
    return jg.sweep(model, axes, x0=x0, measure=jg.Stability(**options))


def test_theorems_hold_on_random_two_strategy_games():
    a, b, c, d, r1, r2 = columns = np.exp(np.random.default_rng(0).uniform(-3, 3, (6, 20_000)))
    ds = stability(GAME, pd.DataFrame(columns.T, columns=["a", "b", "c", "d", "r1", "r2"]))
    delta, s = a * d - b * c, a - c + d - b
    h = (d - b) * (delta + (a - c) * (b - a)) * r1 + (a - c) * (delta + (d - b) * (c - d)) * r2
    coexist = (a < c) & (d < b)
    assert not ds.status.any() and (coexist & (h < 0)).sum() > 100
    np.testing.assert_array_equal(ds.stable_equilibria, 1 * (a > c) + (d > b) + (coexist & (h > 0)))

    inside = ds.sel(equilibrium="x1+x2")
    exists = (a - c) * (d - b) > 0
    x = np.where(exists, [d - b, a - c] * delta / s**2, np.nan)
    np.testing.assert_allclose(inside.equilibrium_x, x.T, rtol=1e-8)
    trace, determinant = -h / (s * delta), -(a - c) * (d - b) * r1 * r2 / delta
    leading = trace / 2 + np.sqrt(trace**2 / 4 - determinant + 0j)
    found = inside.leading_eigenvalue + 1j * inside.leading_eigenvalue_imag
    np.testing.assert_allclose(found[exists], leading[exists], rtol=1e-6)


@pytest.mark.parametrize("per_capita", [True, False])
def test_a_users_copy_of_a_game_gets_its_results_and_keeps_its_extra_places(per_capita):
    def copy(t, x, p):
        rates = p["growth"] * (1 - x.sum() ** 2 / (p["payoff"] @ x + 1e-60))
        return rates if per_capita else x * rates

    params = {"payoff": GAME.payoff, "growth": [1, 5]}
    model = jg.ODE(copy, GAME.states, params, population=True, per_capita=per_capita)
    axes = {"payoff": np.exp(np.random.default_rng(1).uniform(-3, 3, (2000, 2, 2)))}
    ours, theirs = stability(GAME, axes), stability(model, axes)
    assert theirs.sizes["equilibrium"] == 4 + 6 and not theirs.equilibrium_kind[:, 4:].any()
    np.testing.assert_array_equal(theirs.equilibrium_kind[:, :4], ours.equilibrium_kind)
    np.testing.assert_allclose(theirs.equilibrium_x[:, :4], ours.equilibrium_x, rtol=1e-8)


def test_ties_are_non_hyperbolic_or_a_continuum_and_a_bad_point_harms_no_other():
    with pytest.warns(UserWarning, match="INVALID|invalid"):
        ds = stability(GAME, {"c": [-1, 0.8, 1], "d": [9, 10]})
    np.testing.assert_array_equal(ds.status[:, 0], [jg.Status.INVALID, 0, 0])
    np.testing.assert_array_equal(ds.stable_equilibria[:, 0], [-1, 1, 0])
    # Maynard Smith's second condition: with a = c, the first type is stable since b > d.
    assert ds.equilibrium_kind.sel(c=0.8, d=9, equilibrium="x1") == STABLE_NON_HYPERBOLIC
    assert ds.equilibrium_kind.sel(c=0.8, d=10, equilibrium="x1+x2") == CONTINUUM
    assert_reference("dg-interior", ds.equilibrium_x.sel(c=1, d=9, equilibrium="x1+x2"))


def test_hawk_dove_regions_show_bistability():
    game = jg.HawkDove(10, 0.5, background=0.1, reduced=True)
    axes = {"d": np.linspace(0.02, 0.98, 60), "b": np.linspace(0.03, 0.99, 61)}
    ds = stability(game, axes)
    d, b, ratio = ds.d, ds.b, 1.02
    mixed = ratio > b + (1 - b) / d
    both = ~mixed & (2 * np.sqrt(b * (1 - b) / d) < ratio) & (ratio < 2 * b)
    assert both.any()
    np.testing.assert_array_equal(ds.stable_equilibria, (1 + both).transpose("d", "b"))
    # The face's own place has the stable root, and the barrier is an extra one.
    barrier = (d * ratio + np.sqrt(abs((d * ratio) ** 2 - 4 * b * d * (1 - b)))) / (2 * b * d)
    found = ds.equilibrium_x.sel(equilibrium="extra 1", state="q")
    np.testing.assert_allclose(found.where(both), barrier.where(both))

    with pytest.warns(UserWarning, match="TOO_LARGE|too large"):
        cramped = stability(game, {"b": [0.3, 0.9]}, extra=0)
    np.testing.assert_array_equal(cramped.status, [0, jg.Status.TOO_LARGE])


def test_the_start_sets_a_conserved_total():
    def sis(t, x, p):
        return np.array([-1, 1]) * (p["beta"] * x[0] - 1) * x[1]

    model = jg.ODE(sis, ("S", "I"), {"beta": 0.1}, population=True)
    ds = stability(model, {"x0[0]": [4, 39]}, x0=[1, 1])
    np.testing.assert_array_equal(ds.stable_equilibria, 1)
    np.testing.assert_allclose(ds.equilibrium_x.sel(equilibrium="S+I"), [[np.nan] * 2, [10, 30]])
    np.testing.assert_allclose(ds.leading_eigenvalue.sel(equilibrium="S"), [-0.5, 3])
    with pytest.raises(jg.InputError, match="x0"):
        stability(model, {"beta": [1]})


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 4, 5])
def test_random_replicator_games_match_linear_algebra(n):
    payoff = np.random.default_rng(n).normal(size=(2000, n, n))
    ds = stability(jg.Replicator(payoff[0]), {"payoff": payoff})
    for name in ds.equilibrium.values:
        face = [int(state[1:]) - 1 for state in name.split("+")]
        w = np.linalg.solve(payoff[:, face][:, :, face], np.ones(len(face)))
        w /= w.sum(1, keepdims=True)
        expected = np.where((w > 0).all(1, keepdims=True), w, np.nan)
        found = ds.equilibrium_x.sel(equilibrium=name).values[:, face]
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GAME, {"starts": 0}, "starts"),
        (GAME, {"extra": 100}, "at most 64"),
        (GAME, {"bounds": {"y": (0, 1)}}, "Unknown state"),
        (jg.LotkaVolterra(1, np.eye(50)), {"faces": "all"}, "faces="),
        (jg.ODE(lambda t, x, p: p["r1"] * t - x, "x", {"r1": 1}), {}, "depends on time"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(jg.InputError, match=message):
        stability(model, {"r1": [1, 2]}, **options)
