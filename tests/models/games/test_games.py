"""One game under several dynamics. Expected values come from listing every draw, or from SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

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


def test_a_function_in_a_finite_population_gets_the_shares_of_the_others():
    by_function = jg.Moran(lambda x: A @ x, 9, 0.7, mutation=0.1, states=NAMES)
    for counts in ([3, 2, 4], [1, 0, 8]):
        wanted = jg.Moran(A, 9, 0.7, mutation=0.1).rates(0, counts)
        np.testing.assert_allclose(jax.jit(lambda x: by_function.rates(0, x))(counts), wanted)


def test_a_model_hands_on_its_game_and_not_its_dynamics():
    moran = jg.Moran(jg.Replicator(A, mutation_rate=0.1, states=NAMES), 10, 1)
    assert moran.states == tuple(NAMES) and moran.parameter("payoff[1,0]") == A[1, 0]
    assert not moran.mutation
    logit = jg.Revision(jg.Moran(groups(3), 10, 1), "logit", noise=2, states=list("xyz"))
    assert logit.states == ("x", "y", "z") and logit.parameter("w[1,0]") == W[1, 0]
    assert not hasattr(logit, "payoff")


def goods(counts, p):
    """Linear public goods. In any population, a cooperator's payoff is linear in the others."""
    return p["r"] * counts[0] / p["group_size"] - jnp.array([1, 0])


GOODS = jg.GroupGame(goods, 4, ["C", "D"], {"r": 3})


@pytest.mark.parametrize(
    "model",
    [GOODS, lambda group_size: jg.GroupGame(goods, group_size, ["C", "D"], {"r": 3})],
    ids=["an axis", "a builder"],
)
def test_a_sweep_varies_the_size_of_groups(model):
    sizes = np.array([2, 9, 3, 5, 4.5, 1, 10**6])
    with pytest.warns(UserWarning, match="INVALID"):
        ds = jg.sweep(model, {"group_size": sizes}, x0=[0.5, 0.5], measure=jg.FinalState(2))
    assert (ds.status[4:] == jg.Status.INVALID).all()
    # Cooperators grow logistically, at the rate r / N - 1.
    np.testing.assert_allclose(ds.x[:4, 0], special.expit(2 * (3 / sizes[:4] - 1)), 1e-6)


def test_a_sweep_varies_both_sizes_in_a_finite_population():
    axes = {"group_size": [2, 5, 8], "size": [5, 8, 30, 7.5]}
    with pytest.warns(UserWarning, match="INVALID"):
        ds = jg.sweep(jg.Moran(GOODS, 10, 0.4, rule="fermi"), axes, measure=jg.Fixation())
    n, z = np.meshgrid(*axes.values(), indexing="ij")
    valid = (n <= z) & (z != 7.5)
    np.testing.assert_array_equal(ds.status == jg.Status.OK, valid)
    # A cooperator's advantage does not depend on the counts, so this is a geometric sum.
    advantage = 0.4 * (3 / n * (1 - (n - 1) / (z - 1)) - 1)
    wanted = np.expm1(-advantage) / np.expm1(-z * advantage)
    np.testing.assert_allclose(ds.probability.values[valid, 0], wanted[valid], 1e-9)


def test_a_copy_can_have_groups_of_another_size():
    larger = GOODS.with_parameters({"group_size": 6})
    assert larger.group_size == 6 and GOODS.group_size == 4
    rate = jax.jit(lambda x: larger.vector_field(0, x))(np.array([0.5, 0.5]))[0]
    assert rate == pytest.approx((3 / 6 - 1) / 4)


def sweep_of_linear_fitness():
    moran = jg.Moran(GOODS, 10, 0.5, fitness="linear")
    return jg.sweep(moran, {"beta": [2, 3], "r": [0, 0.1]}, measure=jg.Fixation())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Moran(GOODS, 3, 1), "too few to fill a group"),
        (lambda: jg.Moran(GOODS, 10, 0.9, fitness="linear"), "is negative"),
        (sweep_of_linear_fitness, "is negative"),
        (lambda: jg.Moran(jg.BimatrixGame(A, A), 10, 1), "two populations"),
        (lambda: jg.Moran(jg.LotkaVolterra(1, A), 10, 1), "no payoffs"),
        (lambda: jg.Moran(of_shares, 9, 1, states=NAMES, params={"size": 1}), "another name"),
        (lambda: jg.Replicator(lambda x: x), "Name them"),
        (lambda: jg.Replicator(lambda t, x, p: x, states=NAMES), r"function of \(x, p\)"),
        (lambda: jg.Replicator(A, params={"k": 1}), "goes with a payoff function"),
        (lambda: jg.Replicator(GOODS, states=NAMES), "3 names for 2"),
        (lambda: jg.Replicator(GOODS, adjusted=True), "must be positive"),
        (lambda: jg.Replicator(lambda x: x - 0.1, mutation=0.1, states=NAMES), "must be positive"),
        (lambda: jg.equilibria(jg.Replicator(lambda x: x[:2], states=NAMES)), "3 states"),
        (lambda: GOODS.with_parameters({"group_size": 2.5}), "whole number"),
        (lambda: groups(7, max_group_size=6), "`max_group_size`, which is 6"),
        (lambda: jax.vmap(groups)(np.arange(2, 5)), "as `max_group_size`"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()


@pytest.mark.parametrize("options", [{}, {"rule": "fermi"}, {"fitness": "linear"}])
def test_the_two_forms_of_morans_field_agree(options):
    field = jax.jit(lambda model, x: model.vector_field(0, x))
    by_matrix = jg.Moran(A, 9, 0.2, mutation=0.1, **options)
    by_function = jg.Moran(lambda x: A @ x, 9, 0.2, mutation=0.1, states=NAMES, **options)
    for x in np.array([[0.2, 0.5, 0.3], [0, 1, 0], [2, 0, 7]]):
        np.testing.assert_allclose(field(by_function, x), field(by_matrix, x), atol=1e-14)
