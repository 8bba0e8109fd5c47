import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import REFERENCE, assert_reference
from scipy import linalg, sparse, stats

import jaxgame as jg
from jaxgame.stochastic.exact._dissection import banded, batches
from jaxgame.stochastic.exact._elimination import Elimination

A = [[1, 0.75], [1.25, 0.5]]
SMALL = jg.CompetitionGame(A, 0.6, 0.1, 20)
HAWK_DOVE = [[1, 4], [2, 3]]
RECIPROCITY = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]


def game(name):
    p = REFERENCE[name]["parameters"]
    model = jg.CompetitionGame(p["A"], p["birth"], p["death"], p["M"], pairs=p["pairs"])
    return model, REFERENCE[name]["initial_state"]


def flows(t, x, p):
    return [p["inflow"] + p["birth"] * x[0], p["death"] * x[0]]


def linear(inflow=0, birth=0, death=0):
    return jg.Reactions(flows, [1, -1], "x", {"inflow": inflow, "birth": birth, "death": death})


def moran_formula(payoff, size, beta):
    """One mutant's chance, from the sum of products of Traulsen, Nowak and Pacheco (2006)."""
    (a, b), (c, d) = payoff
    gaps = (a * (k - 1) + b * (size - k) - c * k - d * (size - k - 1) for k in range(1, size))
    sums = itertools.accumulate(map(mpmath.mpf, gaps))
    return 1 / (1 + sum(mpmath.exp(-beta * s / (size - 1)) for s in sums))


def generator(model, states):
    """The dense generator on some states, built one entry at a time."""
    rows, q = {s: i for i, s in enumerate(states)}, np.zeros((len(states),) * 2)
    table = np.asarray(jax.jit(jax.vmap(lambda x: model.rates(0, x)))(np.array(states, float)))
    for state, rates in zip(states, table, strict=True):
        for change, rate in zip(model.changes, rates, strict=True):
            if (target := tuple(state + change)) in rows:
                q[rows[state], rows[target]] += rate
    return q - np.diag(q.sum(1))


@pytest.mark.parametrize("name", ["ssa-small", "ssa-small-distinct", "ssa-fig2"])
def test_fixation_in_the_competition_game(name):
    found = jg.fixation(*game(name))
    assert_reference(name, [found.probability[0], found.absorption_time, found.extinction_time])
    assert found.probability.sum() == pytest.approx(1, abs=1e-12)
    assert found.truncation_error <= 1e-9


def test_the_truncation_error_covers_the_true_error():
    rough = jg.fixation(SMALL, [3, 3], rtol=0.01)
    error = abs(rough.extinction_time / REFERENCE["ssa-small"]["value"][2] - 1)
    assert 1e-11 < error < rough.truncation_error < 0.01


def test_moments_at_a_time():
    found = jg.distribution(*game("ssa-small-moments"), 5)
    empty = found.probability[~found.counts.any(1)].sum()
    assert_reference("ssa-small-moments", [*found.x_mean, *found.x_variance, empty])
    assert found.probability.sum() + found.truncation_error == pytest.approx(1, abs=1e-13)


def test_extinction_by_a_time():
    found = jg.distribution(*game("ssa-fig2-extinct"), [10, 30, 100], atol=1e-8)
    assert_reference("ssa-fig2-extinct", found.probability[:, ~found.counts.any(1)].ravel())


def test_dimerisation():
    model = jg.Reactions(
        lambda t, x, p: [0.001 * x[0] * (x[0] - 1) / 2, 0.01 * x[1]], [[-2, 1], [2, -1]], ["P", "D"]
    )
    found = jg.distribution(model, [100, 0], [10, 50])
    assert (len(found.counts), found.truncation_error) == (51, 0)
    np.testing.assert_allclose(found.x_mean[:, 0], [52.21427, 28.54230], atol=1e-5)
    np.testing.assert_allclose(found.x_variance[:, 0] ** 0.5, [5.51176, 4.78933], atol=1e-5)


def test_tiny_probabilities_at_a_time():
    found = jg.distribution(linear(death=1), 60, 0.1)
    expected = stats.binom.pmf(found.counts[:, 0], 60, np.exp(-0.1))
    assert expected.min() < 1e-60
    np.testing.assert_allclose(found.probability, expected, rtol=1e-9)


def test_huge_times():
    lone = jg.CompetitionGame([[1]], 0.6, 0.1, 500)
    assert jg.fixation(lone, 1).extinction_time == pytest.approx(5.5127337e68, rel=1e-7)
    assert jg.fixation(lone.with_parameters({"M": 5000}), 1).extinction_time == np.inf
    # So long a wait is exponential, with the lifetime as its mean.
    smaller = lone.with_parameters({"M": 100})
    lifetime = jg.quasi_stationary(smaller, 1).lifetime
    assert lifetime > 1e13
    later = jg.distribution(smaller, 50, lifetime)
    assert later.probability[0] == pytest.approx(1 - np.exp(-1), rel=1e-9)


def test_moran_values():
    constant = jg.Moran([[1, 1], [0, 0]], 20, np.log(1.1))
    assert jg.fixation(constant, [1, 19]).probability[0] == pytest.approx(0.1067814771, rel=1e-9)
    neutral = jg.fixation(jg.Moran(HAWK_DOVE, 20, 0), [0.05, 0.95])
    assert neutral.probability[0] == pytest.approx(1 / 20, rel=1e-12)
    assert neutral.absorption_time == pytest.approx(sum(1 / k for k in range(1, 20)), rel=1e-12)
    assert neutral.extinction_time == np.inf
    hard = jg.fixation(jg.Moran(HAWK_DOVE, 200, 1), [1, 199])
    assert hard.probability[0] == pytest.approx(0.5556646318, rel=1e-9)


@pytest.mark.parametrize("rule", ["moran", "fermi"])
@given(
    payoff=st.lists(st.integers(-5, 5), min_size=4, max_size=4),
    size=st.integers(2, 150),
    beta=st.sampled_from([0, 0.01, 1, 30, 1000]),
)
def test_moran_matches_its_formula_at_any_selection(rule, payoff, size, beta):
    payoff = [payoff[:2], payoff[2:]]
    found = jg.fixation(jg.Moran(payoff, size, beta, rule=rule)).probability
    assert found[0] == pytest.approx(float(moran_formula(payoff, size, beta)), rel=1e-8, abs=1e-300)
    assert found.sum() == pytest.approx(1)


def test_elimination_keeps_what_sparse_lu_loses():
    """With a third strategy absent, the same chain goes through the general solver."""
    for payoff, beta in ((HAWK_DOVE, 1), ([[3, 0], [5, 1]], 2)):
        found = jg.fixation(jg.Moran(np.pad(payoff, (0, 1)), 200, beta), [1, 199, 0])
        expected = float(moran_formula(payoff, 200, beta))
        assert found.probability[0] == pytest.approx(expected, rel=1e-10, abs=0)


@given(seed=st.integers(0, 1000), n=st.integers(1, 150))
def test_elimination_against_a_dense_solve(seed, n):
    rng = np.random.default_rng(seed)
    rates = rng.random((n, n)) * (rng.random((n, n)) < 3 / n) * (1 - np.eye(n))
    leaving, start = rng.random(n) + 0.01, rng.random(n)
    expected = np.linalg.solve((np.diag(rates.sum(1) + leaving) - rates).T, start)
    matrix = sparse.csr_array(rates)
    spent = Elimination(matrix, leaving, batches(matrix, banded(matrix), 1000)).time_spent(start)
    np.testing.assert_allclose(spent, expected, rtol=1e-10)


def test_three_types_keep_absorption_and_fixation_apart():
    model = jg.Moran(RECIPROCITY, 9, 0.5)
    states = [s for s in itertools.product(range(10), repeat=3) if sum(s) == 9]
    q, present, start = generator(model, states), np.count_nonzero(states, axis=1), (2, 3, 4)

    def spent(inside):
        return np.linalg.solve(-q[inside][:, inside].T, (np.array(states)[inside] == start).all(1))

    found = jg.fixation(model, start)
    assert found.absorption_time == pytest.approx(spent(present == 3).sum(), rel=1e-10)
    expected = spent(present > 1) @ q[present > 1][:, present == 1]
    np.testing.assert_allclose(found.probability, expected[::-1], rtol=1e-10)


def test_starts_that_have_already_ended():
    alone, empty = jg.fixation(SMALL, [5, 0]), jg.fixation(SMALL, [0, 0])
    assert (alone.probability.tolist(), alone.absorption_time) == ([1, 0], 0)
    one_type = jg.fixation(jg.CompetitionGame([[1]], 0.6, 0.1, 20), 5)
    assert alone.extinction_time == pytest.approx(one_type.absorption_time, rel=1e-9)
    assert (empty.probability.tolist(), empty.extinction_time) == ([0, 0], 0)


def test_an_end_that_never_comes():
    """The last individual has no rival and no other cause of death."""
    found = jg.fixation(jg.CompetitionGame([[1, 1], [1, 1]], 0.6, 0, 10, pairs="distinct"), [1, 3])
    np.testing.assert_allclose(found.probability, [0.25, 0.75], rtol=1e-9)
    assert found.absorption_time < found.extinction_time == np.inf


def test_a_far_state_that_is_rarely_reached_is_not_missed():
    """The favoured type fixes once in 1e20 times, but then lives far longer than 1e20."""
    payoff = [[40, 0.002], [1, 1]]
    found = jg.fixation(jg.CompetitionGame(payoff, 0.6, 0.1, 10), [1, 10])
    alone = jg.fixation(jg.CompetitionGame([[40]], 0.6, 0.1, 10), 1).extinction_time
    assert alone < found.extinction_time / found.probability[0] < 1.21 * alone


def test_answers_do_not_depend_on_the_unit_of_time():
    fast = jg.fixation(jg.CompetitionGame(A, 0.6e12, 0.1e12, 20e-12), [3, 3])
    times = [1e12 * fast.absorption_time, 1e12 * fast.extinction_time]
    assert_reference("ssa-small", [fast.probability[0], *times])


def test_the_quasi_stationary_distribution_is_the_slowest_eigenvector():
    model = SMALL.with_parameters({"M": 6})
    states = list(itertools.product(range(24), range(18)))
    both = np.all(states, axis=1)
    values, vectors = linalg.eig(generator(model, states)[both][:, both].T)
    mode = vectors[:, values.real.argmax()].real
    found = jg.quasi_stationary(model, [3, 3])
    assert found.lifetime == pytest.approx(-1 / values.real.max(), rel=1e-8)
    np.testing.assert_allclose(found.x_mean, mode @ np.array(states)[both] / mode.sum(), rtol=1e-8)
    last = jg.quasi_stationary(model, [3, 3], until="extinction")
    alone = jg.quasi_stationary(jg.CompetitionGame([[1]], 0.6, 0.1, 6), 1)
    assert last.lifetime == pytest.approx(alone.lifetime, rel=1e-8)


def test_equal_types_last_in_the_shares_that_they_started_with():
    found = jg.quasi_stationary(
        jg.CompetitionGame(np.ones((2, 2)), 0.6, 0.1, 6), [1, 3], until="extinction"
    )
    alone = jg.quasi_stationary(jg.CompetitionGame([[1]], 0.6, 0.1, 6), 1)
    np.testing.assert_allclose(found.x_mean, alone.x_mean * [0.25, 0.75], rtol=1e-8)
    with pytest.raises(jg.SolveError, match="almost equally long-lived"):
        nearly = jg.CompetitionGame([[1, 1], [1, 1.0001]], 0.6, 0.1, 2)
        jg.quasi_stationary(nearly, [1, 3], until="extinction", rtol=1e-3)


def test_gradients_match_differences():
    def results(payoff):
        found = jg.fixation(jg.CompetitionGame(payoff, 0.6, 0.1, 8), [3, 3])
        return jnp.stack([found.probability[0], found.absorption_time, found.extinction_time])

    payoff, steps = np.array(A), 1e-5 * np.eye(4).reshape(4, 2, 2)
    expected = np.array([results(payoff + h) - results(payoff - h) for h in steps]).T / 2e-5
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(mode(results)(payoff).reshape(3, 4), expected, rtol=1e-6)


@pytest.mark.parametrize("absent", [0, 1])
@pytest.mark.parametrize("payoff", [HAWK_DOVE, [[3, 0], [5, 1]]])
def test_gradients_of_rare_events(payoff, absent):
    def chance(beta):
        model = jg.Moran(np.pad(payoff, (0, absent)), 200, beta)
        return jg.fixation(model, [1, 199, 0][: 2 + absent]).probability[0]

    expected = mpmath.diff(lambda beta: moran_formula(payoff, 200, beta), 1)
    assert jax.grad(chance)(1.0) == pytest.approx(float(expected), rel=1e-8, abs=0)


def test_immigration_is_poisson():
    for mean in (10, 2000):  # At 2000, the empty start is rarer than a float can hold.
        found = jg.stationary(linear(inflow=mean, death=1))
        expected = stats.poisson.pmf(found.counts[:, 0], mean)
        np.testing.assert_allclose(found.probability, expected, rtol=1e-9, atol=1e-250)


def test_reciprocity_under_rare_mutation():
    shares = [0.06348572, 0.30896083, 0.62755345]
    model = jg.Moran(RECIPROCITY, 50, 0.1, rule="fermi")
    rare = jg.stationary(model)
    np.testing.assert_allclose(rare.x_mean, shares, rtol=1e-6)
    assert (rare.method, rare.invasion[0, 2]) == ("rare", pytest.approx(1 / 50))
    ds = jg.sweep(model, {"mutation": [1e-3, 1e-5, 1e-12, 0]}, measure=jg.Stationary())
    gaps = abs(ds.x_mean.values - shares).max(1)
    assert gaps[0] > 10 * gaps[1] > 1e4 * gaps[2]
    assert gaps[2:].max() < 1e-8


def test_strong_selection_under_rare_mutation():
    """In the stag hunt, the risk-dominant strategy has all the time."""
    for mutation in (0, 1e-3):
        found = jg.stationary(jg.Moran([[4, 0], [3, 3]], 1000, 20, mutation=mutation))
        np.testing.assert_allclose(found.x_mean, [mutation, 1 - mutation], atol=1e-9)


def test_neutral_mutation_is_beta_binomial():
    found = jg.stationary(jg.Moran(HAWK_DOVE, 30, 0, mutation=0.1))
    shape = 30 * 0.1 / (1 - 2 * 0.1)
    np.testing.assert_allclose(found.probability, stats.betabinom.pmf(range(31), 30, shape, shape))


@pytest.mark.filterwarnings("ignore:.*no good result")
def test_a_moran_map():
    payoffs = np.array([[[3, 0], [5, 1]], HAWK_DOVE])
    axes = {"payoff": payoffs, "size": [50, 100, 20.5, 5000], "selection": [0.1, 0.5, 100]}
    model = jg.Moran(HAWK_DOVE, 10, 1)
    ds = jg.sweep(model, axes, x0=lambda m: [1, m.size - 1], measure=jg.Fixation())
    chance = ds.probability.values[..., 0]
    assert chance[0, 0, 0] == pytest.approx(8.0644699e-5, rel=1e-7)
    assert chance[1, 1, 1] == pytest.approx(0.27957276, rel=1e-7)
    assert chance[1, 3, 2] == pytest.approx(float(moran_formula(HAWK_DOVE, 5000, 100)), abs=1e-300)
    assert (ds.status == (ds["size"] == 20.5) * int(jg.Status.INVALID)).all()
    assert jg.sweep(model, axes, measure=jg.Fixation()).probability.equals(ds.probability)


@pytest.mark.filterwarnings("ignore:.*no good result")
def test_one_bad_point_harms_no_other():
    axes = {"M": [20, 2000], "x0[0]": [3, 2.5]}
    ds = jg.sweep(SMALL, axes, x0=[3, 3], measure=jg.Fixation(extinction=True, max_states=5000))
    status = jg.Status
    assert ds.status.values.tolist() == [[0, status.INVALID], [status.TOO_LARGE, status.INVALID]]
    good = ds.isel({"M": 0, "x0[0]": 0})
    assert_reference("ssa-small", [good.probability[0], good.absorption_time, good.extinction_time])
    ds = jg.sweep(linear(death=1), {"inflow": [2, -1, 0]}, measure=jg.Stationary())
    assert ds.status.values.tolist() == [0, status.INVALID_RATE, status.INVALID]
    np.testing.assert_allclose(ds.x_mean[:, 0], [2, np.nan, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.fixation(SMALL, [2.5, 3]), "whole numbers"),
        (lambda: jg.fixation(SMALL, [-1, 3]), "whole numbers"),
        (lambda: jg.fixation(SMALL), "Give `x0`"),
        (lambda: jg.fixation(jg.Moran(A, 20, 1), [1, 20]), "sum to the size, 20"),
        (lambda: jg.fixation(SMALL, [10**6, 10**6]), "max_states"),
        (lambda: jg.fixation(jg.Moran(np.eye(9), 90, 1), [10] * 9), "max_states"),
        (lambda: jg.fixation(linear(birth=1), 1, max_states=1000), "without bound"),
        (lambda: jg.fixation(linear(-3, 1, 1), 5), "rate -3 at x = 0"),
        (lambda: jg.fixation(jg.Reactions(lambda t, x, p: 1, [-1], "x"), 5), "below zero"),
        (lambda: jg.fixation(jg.Reactions(lambda t, x, p: x * t, [-1], "x"), 5), "depend on time"),
        (lambda: jg.fixation(SMALL, [3, 3], method="exact", runs=5), "gillespie"),
        (lambda: jg.fixation(SMALL, [3, 3], method="gillespie"), "runs"),
        (lambda: jax.jit(lambda m: jg.fixation(m, [3, 3]).probability)(SMALL), "jg.sweep"),
        (lambda: jg.distribution(SMALL, [3, 3], [2, 1]), "ascending"),
        (lambda: jg.distribution(SMALL, [80, 80], 1e12, max_states=12_000), "steps over"),
        (lambda: jg.stationary(SMALL, [3, 3]), "dies out"),
        (lambda: jg.quasi_stationary(jg.Moran(A, 20, 1), [5, 15], until="extinction"), "never"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(jg.InputError, match=message):
        call()
