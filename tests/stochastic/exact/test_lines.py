"""Fixation of two types and the limit of rare mutation, against mpmath at 60 digits or more.

The references take the definitions literally: the sum of products of Traulsen, Nowak and Pacheco
(2006) for each ordered pair, and dense linear solves.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.stochastic.exact._markov_chain import Lattice

RARE = jg.Stationary(method="rare")
RULES = {"moran": {}, "fermi": {"rule": "fermi"}, "linear": {"fitness": "linear"}}
HAWK_DOVE = [[1, 4], [2, 3]]
pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


@pytest.fixture(autouse=True, scope="module")
def _many_digits():
    with mpmath.workdps(60):
        yield


def fitnesses(a, i, j, k, size, beta, rule):
    a = [[mpmath.mpf(a[r][c]) for c in (i, j)] for r in (i, j)]
    earned = a[0][0] * (k - 1) + a[0][1] * (size - k), a[1][0] * k + a[1][1] * (size - k - 1)
    scaled = [beta * (e / (size - 1)) for e in earned]
    return [1 - mpmath.mpf(beta) + s if rule == "linear" else mpmath.exp(s) for s in scaled]


def invasions(a, size, beta, rule):
    rho = mpmath.zeros(len(a))
    for mutant, resident in itertools.permutations(range(len(a)), 2):
        pairs = [fitnesses(a, mutant, resident, k, size, beta, rule) for k in range(1, size)]
        ratios = [g / f if f else mpmath.inf if g else 1 for f, g in pairs]
        if mpmath.inf not in ratios:
            rho[resident, mutant] = 1 / (1 + sum(itertools.accumulate(ratios, mpmath.fmul)))
    return rho


def shares(rho):
    """By a dense solve, with digits enough for all that cancels in it."""
    n, least = rho.rows, min(r for r in rho if r)
    with mpmath.extradps(n * int(-mpmath.log10(least))):
        balance = rho.T - mpmath.diag([sum(rho[i, :]) for i in range(n)])
        balance[0, :] = mpmath.ones(1, n)
        return list(mpmath.lu_solve(balance, mpmath.eye(n)[:, 0]))


def absorption(a, size, beta, rule, start, mu=0):
    """Both chances and the mean time, from the rates as the manual defines them."""
    q, ends = mpmath.zeros(size - 1), mpmath.zeros(size - 1, 2)
    for k in range(1, size):
        f, g = fitnesses(a, 0, 1, k, size, beta, rule)
        if rule == "fermi":
            up = (size - k) * ((1 - mu) * k * f / (f + g) / (size - 1) + mu)
            down = k * ((1 - mu) * (size - k) * g / (f + g) / (size - 1) + mu)
        else:
            born = k * f / (k * f + (size - k) * g)
            born = (1 - mu) * born + mu * (1 - born)
            up, down = (size - k) * born, k * (1 - born)
        q[k - 1, k - 1] = up + down
        for end, to, rate in ((0, k + 1, up), (1, k - 1, down)):
            if 0 < to < size:
                q[k - 1, to - 1] = -rate
            else:
                ends[k - 1, end] = rate
    spent = mpmath.lu_solve(q.T, mpmath.eye(size - 1)[:, start - 1])
    return [*(spent.T * ends), sum(spent)]


def floats(values):
    return np.array(values.tolist() if hasattr(values, "tolist") else values, float)


def assert_relative(found, expected, rtol=1e-10):
    assert_allclose(found, floats(expected), rtol, 1e-300)


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 40), strength=st.integers(0, 4))
def test_the_rare_limit_at_any_selection(rule, seed, size, strength):
    a = np.random.default_rng(seed).integers(1, 7, (4, 4)).tolist()
    beta = ([0, 0.01, 0.5, 0.9, 1] if rule == "linear" else [0, 0.01, 1, 30, 500])[strength]
    found, rho = (
        jg.stationary(jg.Moran(a, size, beta, **RULES[rule])),
        invasions(a, size, beta, rule),
    )
    expected = shares(rho)
    assert_relative(found.x_mean, expected)
    others = [sum(expected[:i] + expected[i + 1 :]) for i in range(4)]
    assert_relative(found.x_variance, np.multiply(expected, others))
    assert_relative(found.invasion, floats(rho) + np.diag([np.nan] * 4))


@pytest.mark.parametrize(
    ("n", "engine"),
    [(3, "fused"), (9, "fused"), pytest.param(9, "diffrax", marks=pytest.mark.slow)],
)
def test_a_sweep_over_the_size_and_chances_that_underflow(n, engine):
    """Near a coordination game, every invasion is rarer than the least float at the last point."""
    a = (np.eye(n) + 0.002 * np.random.default_rng(n).random((n, n))).tolist()
    axes = {"N": [2, 12, 7.5, 10**7], "beta": [0.3, 400]}
    ds = jg.sweep(jg.Moran(a, 5, 1, rule="fermi"), axes, measure=RARE, engine=engine)
    assert ds.attrs["engine"] == engine
    assert list(ds.status[:, 0]) == [0, 0, jg.Status.INVALID, jg.Status.TOO_LARGE]
    assert np.isnan(ds.x_mean[2:]).all()
    for size, beta in itertools.product([2, 12], axes["beta"]):
        rho = invasions(a, size, beta, "fermi")
        assert_relative(ds.x_mean.sel(N=size, beta=beta), shares(rho))
    assert max(rho) < 1e-320


@pytest.mark.parametrize("n", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_fitnesses_of_zero(n):
    """The long run is unique if all strategies lead to one, even when that is not the first."""
    games = np.random.default_rng(0).integers(0, 3, (40, n, n)) * 1.0
    games[0] = np.eye(n)  # Nobody can be invaded.
    games[1] = np.sign(np.arange(n))[:, None]  # The first strategy is soon gone for good.
    ds = jg.sweep(jg.Moran(games[0], 5, 1, fitness="linear"), {"payoff": games}, measure=RARE)
    transient = 0
    for a, found, status in zip(games, ds.x_mean.values, ds.status.values, strict=True):
        rho = invasions(a.tolist(), 5, 1, "linear")
        if np.linalg.matrix_power(floats(rho) + np.eye(n), n).all(0).any():
            assert_allclose(found, floats(shares(rho)), 1e-12, 1e-50)
            transient += found[0] == 0
        else:
            assert status == jg.Status.NOT_FINITE
    assert transient and ds.status[0]
    with pytest.raises(jg.SolveError, match="never be invaded"):
        jg.stationary(jg.Moran(games[0], 5, 1, fitness="linear"))


@pytest.mark.slow
def test_256_strategies():
    """In a donation game among levels of giving x, the time is as exp(-β (b + (N - 1) c) x)."""
    x, b, size = np.random.default_rng(0).permutation(256) / 255, 3, 40
    model = jg.Moran(b * x - x[:, None], size, 0.1)
    ds = jg.sweep(model, {"beta": [0.1, 30]}, measure=RARE)
    assert ds.attrs["engine"] == "fused"
    for beta, found in zip([0.1, 30], ds.x_mean.values, strict=True):
        assert_relative(found, jax.nn.softmax(-beta * (b + size - 1) * x), 1e-9)
    assert_relative(jg.stationary(model).x_mean, ds.x_mean[0].values)


def loners(counts, p):
    """Workflow 12's game, after Hauert, De Monte, Hofbauer and Sigmund (2002)."""
    players = counts[0] + counts[1]
    share = p["r"] * counts[0] / jnp.maximum(players, 1)
    return jnp.where(players > 1, jnp.array([share - 1, share, 1]), 1)


def test_a_group_game():
    """The shares were computed independently, with SciPy."""
    game = jg.GroupGame(loners, 5, ["C", "D", "L"], {"r": 3})
    ds = jg.sweep(jg.Moran(game, 100, 0.25, rule="fermi"), {"r": [3]}, measure=jg.Stationary())
    assert ds.attrs["engine"] == "fused"
    assert_allclose(ds.x_mean[0], [0.342409809, 0.155781194, 0.501808997], 1e-8)


def test_stretches_agree_with_single_steps_at_every_curvature():
    """A matrix takes up to 16 counts at a step, and the same game as a function takes one."""
    rng = np.random.default_rng(3)
    games = rng.normal(size=(400, 2, 2)) * 10 ** rng.uniform(-2, 4, (400, 1, 1))
    function = jg.Moran(lambda x, p: p["a"] @ x, 2, 1, states=["x", "y"], params={"a": games[0]})

    def chances(model):
        return jg.stationary(model, method="rare").invasion

    for size in (3, 17, 18, 200):
        short = jax.vmap(lambda a, n=size: chances(jg.Moran(a, n, 1)))(games)
        long = jax.vmap(lambda a, n=size: chances(function.with_parameters({"a": a, "N": n})))(
            games
        )
        assert_relative(short, np.asarray(long), 1e-9)


def test_a_payoff_function():
    a = np.random.default_rng(1).integers(-3, 4, (5, 5))
    model = jg.Moran(lambda x, p: p["w"] * a @ x, 9, 1, states=list("abcde"), params={"w": 1})
    ds = jg.sweep(model, {"w": [0.5]}, measure=RARE)
    assert ds.attrs["engine"] == "fused"
    assert_relative(ds.x_mean[0], shares(invasions(a.tolist(), 9, 0.5, "moran")))


@pytest.mark.parametrize("rule", ["fermi", pytest.param("linear", marks=pytest.mark.slow)])
def test_gradients_of_the_rare_limit_under_jit_and_vmap(rule):
    """At β = 0 every comparison in the loop is a tie. The last point is invalid."""
    a = [[3, 0.5, 3], [5, 1, 1.4], [3, 0.9, 3]]

    def share(beta, size):
        return jg.stationary(jg.Moran(a, size, beta, **RULES[rule])).x_mean[0]

    betas, sizes = np.array([0, 0.3, 0.9, -1]), np.array([7, 12, 30, 5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(share)))(betas, sizes * 1.0)
    for beta, size, slope in zip(betas[:3], sizes.tolist(), slopes, strict=False):
        expected = mpmath.diff(lambda b, n=size: shares(invasions(a, n, b, rule))[0], beta)
        assert_relative(slope, expected, 1e-9)
    assert np.isnan(values[3]) and slopes[3] == 0


@pytest.mark.slow
def test_reverse_mode_for_many_payoffs_and_a_traced_size():
    rng = np.random.default_rng(2)
    a, direction = rng.normal(size=(2, 9, 9))

    def loss(a, sizes):
        def log_share(size):
            return jnp.log(jg.stationary(jg.Moran(a, size, 2.0)).x_mean[4])

        return jnp.nansum(jax.vmap(log_share)(sizes))

    def reference(h):
        moved = (mpmath.matrix(a) + h * mpmath.matrix(direction)).tolist()
        return sum(mpmath.log(shares(invasions(moved, n, 2, "moran"))[4]) for n in (2, 14))

    gradient = jax.jit(jax.grad(loss))(a, np.array([2, 14, 3.5]))
    assert_relative((gradient * direction).sum(), mpmath.diff(reference, 0), 1e-9)


@pytest.mark.parametrize("rule", RULES)
def test_fixation_from_every_start(rule):
    a, size, betas = [[3, 0], [5, 1]], 9, [0, 0.4, 1 if rule == "linear" else 6]
    axes = {"beta": betas, "mu": [0, 0.1], "x0": [[k, size - k] for k in range(size + 1)]}
    ds = jg.sweep(jg.Moran(a, size, 1, **RULES[rule]), axes, measure=jg.Fixation())
    assert ds.attrs["engine"] == "fused"
    found = np.concatenate([ds.probability, ds.absorption_time.values[..., None]], -1)
    assert (found[:, :, 0] == [0, 1, 0]).all() and (found[:, :, -1] == [1, 0, 0]).all()
    for i, j, start in itertools.product(range(3), range(2), [1, 4, 8]):
        expected = absorption(a, size, betas[i], rule, start, mpmath.mpf(axes["mu"][j]))
        assert_allclose(found[i, j, start], floats(expected), 1e-11, 1e-50)


def test_a_stretch_that_is_never_left_goes_to_the_general_solver():
    """A type has no fitness where it is in the majority, so neither is ever lost."""
    model = jg.Moran(lambda x: jnp.maximum(0.5 - x, 0), 6, 1, fitness="linear", states=["a", "b"])
    ds = jg.sweep(model, {"beta": [0, 1]}, measure=jg.Fixation())
    assert ds.attrs["engine"] == "fused+master equation"
    assert_allclose(ds.probability, [[1 / 6, 5 / 6], [0, 0]])
    assert ds.absorption_time[1] == np.inf
    ds = jg.sweep(model, {"beta": [0, 1]}, measure=RARE)
    assert list(ds.status) == [0, jg.Status.NOT_FINITE]


def test_a_line_of_the_users_own():
    """Gambler's ruin, with its textbook chance and duration."""

    def rates(t, x, p):
        return jnp.array([p["win"], 1 - p["win"]]) * (x.min() > 0)

    ruin = jg.Reactions(rates, [[1, -1], [-1, 1]], ["mine", "yours"], {"win": 0.4})
    ds = jg.sweep(ruin, {"win": [0.4, 1.5]}, x0=[30, 70], measure=jg.Fixation())
    chance = (1.5**30 - 1) / (1.5**100 - 1)
    assert_relative(ds.probability[0, 0], chance)
    assert_relative(ds.absorption_time[0], (30 - 100 * chance) / 0.2)
    assert list(ds.status) == [0, jg.Status.INVALID_RATE]


@pytest.mark.parametrize("rule", ["moran", pytest.param("fermi", marks=pytest.mark.slow)])
def test_gradients_of_fixation_under_jit_and_vmap(rule):
    """At the third point the second type all but surely wins. The last start is invalid."""
    a = [[3, 0], [5, 1]]

    def results(beta, size, start):
        model = jg.Moran(a, size, beta, **RULES[rule])
        found = jg.fixation(model, jnp.array([start, size - start]))
        return jnp.append(found.probability, found.absorption_time), found.status

    points = [(0, 8, 1), (0.5, 11, 6), (4, 14, 2), (1, 6, 1.5)]
    slopes, status = jax.jit(jax.vmap(jax.jacrev(results, has_aux=True)))(*np.transpose(points))
    assert status.tolist() == [0, 0, 0, jg.Status.INVALID]
    for (beta, size, start), found in zip(points[:3], slopes, strict=False):
        h = mpmath.mpf(10) ** -15
        above, below = (absorption(a, size, beta + d, rule, start) for d in (h, -h))
        assert_relative(found, np.subtract(above, below) / (2 * h), 1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_whole_model_where_a_fitness_is_zero():
    """One resident among mutants has no fitness. Moving `c` or `selection` would give it some."""
    model = jg.Moran([[2, 1], [0, 3]], 7, 1, fitness="linear")
    slopes = jax.jit(jax.grad(lambda m: jg.fixation(m).probability[0]))(model)
    expected = mpmath.diff(lambda d: absorption([[2, 1], [0, d]], 7, 1, "linear", 1)[0], 3)
    assert_relative(slopes.payoff[1, 1], expected)
    assert not np.isfinite([slopes.payoff[1, 0], slopes.selection, slopes.size]).any()


def test_what_cannot_be_traced_is_explained():
    model = jg.Moran(HAWK_DOVE, 10, 1)
    with pytest.raises(jg.InputError, match="method='rare'"):
        jax.jit(lambda m: jg.stationary(m).x_mean)(model)
    with pytest.raises(jg.InputError, match="more than 10 states"):
        jg.stationary(model, max_states=10)
    with pytest.raises(jg.InputError, match="selection"):
        jax.grad(lambda beta: jg.fixation(jg.Moran(HAWK_DOVE, 10, beta)).probability[0])(-1.0)


def test_the_whole_chain_of_many_strategies():
    """Its one conservation law is the total. It is refused, with the way out."""
    model = jg.Moran(np.ones((33, 33)), 100, 0, mutation=0.1)
    with pytest.raises(jg.InputError, match="use `method='rare'`"):
        jg.stationary(model)
    assert Lattice(model).free == list(range(32))
    assert (Lattice(model).basis == np.c_[np.eye(32), -np.ones(32)]).all()


def test_a_million_individuals():
    """A constant advantage r fixes with the chance (1 - 1/r) / (1 - r^-N)."""
    model, expected = (
        jg.Moran([[1, 1], [0, 0]], 999_999, 2e-6),
        math.expm1(-2e-6) / math.expm1(-1.999998),
    )
    assert_relative(jg.fixation(model).probability[0], expected, 1e-8)
    assert_relative(jg.stationary(model).invasion[1, 0], expected, 1e-8)
