"""One game under several dynamics. Expected values come from listing every draw, or from SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgame as jg
from jaxgame.models._traits import game_of, replacement_of

RANDOM = np.random.default_rng(0)
W, A = RANDOM.normal(size=(2, 3, 3))
NAMES = ["a", "b", "c"]


def in_group(counts, p):
    """Far from linear, and NaN or infinite for a strategy that is absent."""
    return jnp.sin(p["w"] @ counts) / counts


def groups(size, **options):
    return jg.GroupGame(in_group, size, NAMES, {"w": W}, **options)


def of_shares(x, p):
    return jnp.sin(p["w"] @ jnp.sqrt(x))


def by_every_draw(counts, size):
    """Each present strategy's payoff, averaged over every set of individuals that it can meet."""
    everyone = np.repeat(range(3), counts)
    payoffs = np.full(3, np.nan)
    for i in np.flatnonzero(counts):
        others = np.delete(everyone, np.flatnonzero(everyone == i)[0])
        met = [np.bincount([i, *c], minlength=3) for c in itertools.combinations(others, size - 1)]
        payoffs[i] = np.mean([np.sin(W @ group)[i] / group[i] for group in met])
    return payoffs


@pytest.mark.parametrize(("size", "bound"), [(4, None), (2, 6), (4, 6), (6, 6)])
def test_groups_are_drawn_without_replacement(size, bound):
    among = jax.jit(lambda game, counts: game.payoffs_among(counts, 1 / (counts.sum() - 1)))
    for counts in np.array([[3, 2, 4], [1, 0, 5], [0, 0, 7], [2, 2, 2]]):
        found = among(game_of(groups(size, max_group_size=bound)), counts * 1.0)
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[counts > 0], by_every_draw(counts, size)[counts > 0])


@pytest.mark.parametrize(("size", "population"), [(500, 500), (500, 501), (400, 10**12)])
def test_the_largest_groups_neither_overflow_nor_underflow(size, population):
    game = game_of(jg.GroupGame(lambda k, p: jnp.cos(k), size, ["a", "b"]))
    k, m = population // 2, np.arange(size)
    if population > 1000:
        chances = stats.binom.pmf(m, size - 1, 0.5)
    else:
        chances = stats.hypergeom.pmf(m, population - 1, k - 1, size - 1)
    found = jax.jit(lambda k: game.pair_payoffs(0, 1, k, population))(np.array([k * 1.0]))[0]
    np.testing.assert_allclose(found, chances @ np.cos(m + 1), atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        jg.Moran(A, 7, 0.8),
        jg.Moran(A, 7, 0.2, fitness="linear"),
        jg.Moran(groups(4), 7, 0.8, rule="fermi"),
        jg.Moran(groups(3, max_group_size=5), 7, 0.8),
        jg.Moran(of_shares, 7, 0.8, states=NAMES, params={"w": W}),
    ],
)
def test_the_short_form_for_two_types_agrees_with_the_reactions(model):
    k = np.arange(1.0, 7)
    short = jax.jit(lambda m, i, j: replacement_of(m).pair_log_rates(i, j, k))(model, 2, 0)
    rates = jax.jit(jax.vmap(lambda x: model.rates(0, x)))(np.c_[7 - k, 0 * k, k])
    changes = model.changes.tolist()
    wanted = rates[:, [changes.index([-1, 0, 1]), changes.index([1, 0, -1])]]
    np.testing.assert_allclose(np.exp(short), wanted.T)
