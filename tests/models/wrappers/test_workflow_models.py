"""Forced models, and games with an environment, two populations or many players."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 3])
DECAY = jg.ODE(lambda t, x, p: -p["k"], ["x"], {"k": 1.0}, per_capita=True)
RANDOM = np.random.default_rng(0)


def test_a_season_multiplies_each_named_entry_once():
    seasonal = jg.Seasonal(GAME, ["payoff[0]", "a", "r2"], 0.5, 8, phase=0.3)
    f = 1 + 0.5 * np.sin(2 * np.pi * 1.5 / 8 + 0.3)
    frozen = jg.DensityGame([[0.8 * f, 10 * f], [1, 9]], [1, 3 * f])
    x = np.array([0.7, 0.4])
    np.testing.assert_allclose(seasonal.vector_field(1.5, x), frozen.vector_field(0, x))
    assert seasonal.parameter("c") == 1


def test_a_season_that_leaves_the_range_spoils_only_its_own_points():
    def rate(model, x0):
        return {"rate": model.per_capita(2.5, jnp.zeros(2))[0]}

    with pytest.warns(UserWarning, match="INVALID"):
        axes = {"amplitude": [-1.5, 0.5, 1], "r1": [1, 2]}
        ds = jg.sweep(jg.Seasonal(GAME, "r1", 0.2, 10), axes, measure=rate)
    np.testing.assert_allclose(ds.rate, [[np.nan] * 2, [1.5, 3], [np.nan] * 2])


@pytest.mark.parametrize("period", [None, 300])
def test_no_stretch_of_a_schedule_is_missed(period):
    # x = exp(-k times the factor's integral): 1 up to t = 1, then 0 but for one short pulse.
    dosed = jg.Scheduled(DECAY, "k", [1, 200, 200.05], [0, 40, 0], forcing_period=period)
    with pytest.warns(UserWarning, match="INVALID"):
        axes = {"times[1]": [200, 200.025, 201], "k": [0.5, 1]}
        ds = jg.sweep(dosed, axes, x0=[1], measure=jg.FinalState(600))
    exposure = np.array([3, 2, np.nan])[:, None] * (2 if period else 1)
    np.testing.assert_allclose(ds.x[..., 0], np.exp(-exposure * [0.5, 1]), 1e-5)


def test_unequal_populations_each_follow_their_own_payoffs():
    a, b = RANDOM.normal(size=(2, 2, 3))
    x, y = np.array([0.3, 0.7]), np.array([0.2, 0.5, 0.3])
    expected = np.r_[x * (a @ y - x @ a @ y), y * (b.T @ x - x @ b @ y)]
    np.testing.assert_allclose(jg.BimatrixGame(a, b).vector_field(0, np.r_[x, y]), expected)


def test_group_payoffs_are_averaged_over_every_draw_of_the_others():
    def payoffs(counts, p):
        return jnp.sin(p["w"] @ counts) / counts

    w, x = RANDOM.normal(size=(3, 3)), np.array([0.2, 0.5, 0.3])
    fitness = np.zeros(3)
    for i, *others in itertools.product(range(3), repeat=5):
        counts = np.bincount([i, *others], minlength=3)
        fitness[i] += x[others].prod() * np.sin(w @ counts)[i] / counts[i]
    game = jg.GroupGame(payoffs, 5, ["a", "b", "c"], {"w": w})
    field = jax.jit(lambda t, x: game.vector_field(t, x))
    np.testing.assert_allclose(field(0, x), x * (fitness - x @ fitness))


def test_pairs_are_a_matrix_game_even_at_a_corner():
    a = RANDOM.normal(size=(2, 2))
    pairs = jg.GroupGame(lambda k, p: a @ k - np.diag(a), 2, ["a", "b"])
    slopes = jax.jit(jax.jacfwd(pairs.vector_field, 1))(0, np.array([1.0, 0]))
    np.testing.assert_allclose(slopes[1], [0, a[1, 0] - a[0, 0]])


def ones(counts, p):
    return jnp.ones(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Seasonal(GAME, "r3", 0.2, 10), "Unknown parameter 'r3'"),
        (lambda: jg.Seasonal(GAME, [], 0.2, 10), "must be names"),
        (lambda: jg.Seasonal(GAME, "r1", 1.5, 10), r"multiplied by -0.5: `growth\[0\]`"),
        (lambda: jg.Seasonal(GAME, "r1", 0.2, 0), "`forcing_period` is 0"),
        (lambda: jg.Seasonal(jg.Seasonal(GAME, "a", 0.1, 3), "b", 0.2, 10), "depend on time"),
        (lambda: jg.Seasonal(jg.Map(lambda t, x, p: x, "x", {"k": 1}), "k", 0.2, 9), "continuous"),
        (lambda: jg.Seasonal(jg.Hybrid(GAME, [jg.Event("e", at=1)]), "a", 0.2, 9), "first"),
        (lambda: jg.Seasonal(jg.ODE(DECAY.f, "x", {"k": 1, "phase": 0}), "k", 1, 9), "already"),
        (lambda: jg.Scheduled(GAME, "r1", [1, 2], [1]), "same length"),
        (lambda: jg.Scheduled(GAME, "r1", [2, 1], [1, 2]), "must increase"),
        (lambda: jg.Scheduled(GAME, "r1", [1, 5], [1, 2], forcing_period=5), "must increase"),
        (lambda: jg.Scheduled(GAME, "r1", [1], [0]), "multiplied by 0"),
        (lambda: jg.EnvironmentGame(np.eye(2), np.eye(3), 1), "one shape"),
        (lambda: jg.EnvironmentGame(np.eye(2), np.eye(2), [1, 2, 3]), "`impact` has shape"),
        (lambda: jg.BimatrixGame(np.ones((2, 3)), np.ones((3, 2))), "one shape"),
        (lambda: jg.GroupGame(ones, 2.5, ["a", "b"]), "whole number"),
        (lambda: jg.GroupGame(ones, 100, list("abcde")), "make-ups"),
        (lambda: jg.simulate(jg.GroupGame(ones, 3, list("abc")), [1, 0, 0], 1), "3 states"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()
