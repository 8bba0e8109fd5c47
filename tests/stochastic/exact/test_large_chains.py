"""Large lattices and long times. Expected values come from closed forms, mpmath or dense LAPACK."""

import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxgame as jg
from jaxgame.stochastic.exact._dissection import batches, cheapest, dissected, numbers
from jaxgame.stochastic.exact._elimination import Elimination, Stay, ldexp
from jaxgame.stochastic.exact._long_steps import LongSteps
from jaxgame.stochastic.exact._markov_chain import MAX_STATES, Chain


def grid(sides):
    return np.array(list(itertools.product(*map(range, sides))), float)


def chain_of(counts, changes, rates):
    """The chain on these states, without the jumps that lead to any other."""
    rows = {state: i for i, state in enumerate(map(tuple, counts))}
    targets = np.array([[rows.get(tuple(x + change), -1) for change in changes] for x in counts])
    targets[rates == 0] = -1
    none = np.zeros((len(counts), 1))
    return Chain(counts, rates, targets, np.eye(1, len(counts))[0], none, none, none, changes)


def births_and_deaths(sides):
    changes = np.vstack([np.eye(len(sides)), -np.eye(len(sides))])
    return chain_of(grid(sides), changes, np.ones((np.prod(sides), len(changes))))


def by_long_steps(chain, t):
    speed = chain.matrix.sum(axis=1).max()
    steps = LongSteps(chain, speed, MAX_STATES)
    return steps.advance(np.append(chain.start, 0), speed * t, 1.0, np.inf)[:-1]


@settings(max_examples=40)
@given(seed=st.integers(0, 1000), types=st.integers(1, 5), reach=st.integers(1, 3))
def test_dissection_against_a_dense_solve(seed, types, reach):
    """Boxes with holes, and jumps of any shape."""
    rng = np.random.default_rng(seed)
    counts = grid(rng.integers(1, round(500 ** (1 / types)) + 2, types))
    counts = counts[(rng.random(len(counts)) < 0.8) | ~counts.any(1)]
    changes = rng.integers(-reach, reach + 1, (5, types))
    changes[~changes.any(1), 0] = 1
    matrix = chain_of(counts, changes, rng.random((len(counts), 5))).matrix
    leaving, start = rng.random((2, len(counts))) + 0.01
    expected = np.linalg.solve((np.diag(matrix.sum(axis=1) + leaving) - matrix).T, start)
    order = batches(matrix, dissected(counts, changes), MAX_STATES)
    np.testing.assert_allclose(
        Elimination(matrix, leaving, order).time_spent(start), expected, 1e-11
    )


def factor_size(chain):
    return numbers(cheapest(chain.matrix, chain.counts, chain.changes, MAX_STATES))


def test_the_factors_of_a_square_grow_as_n_log_n():
    """Nine times the states. Those of a band would grow 27 times."""
    small, large = (factor_size(births_and_deaths((side, side))) for side in (50, 150))
    assert large / small < 9 * np.log(150**2) / np.log(50**2)


def test_one_long_jump_does_not_fill_the_factors():
    rates = np.ones((4000, 2))
    assert factor_size(chain_of(grid([4000]), np.array([[1], [-3999]]), rates)) < 100 * 4000


@pytest.mark.parametrize("log_fall", [3.0, 9.0])
def test_times_that_span_more_than_a_float(log_fall):
    """A walk that drifts down to its exit, from a start of 1e280. As many go up across each link
    as come down, so the times fall by the ratio of the rates: by 1e-580 in the end."""
    n = int(580 * np.log(10) / log_fall)
    rates = np.ones((n + 1, 1)) * [np.exp(-log_fall), 1]
    chain = chain_of(grid([n + 1]), np.array([[1], [-1]]), rates)
    stay = Stay(chain, np.arange(n + 1) > 0, MAX_STATES)
    spent = ldexp(*stay.short_time_spent(1e280 * np.eye(1, n)[0]))
    np.testing.assert_allclose(spent, np.exp(np.log(1e280) - log_fall * np.arange(n)), rtol=1e-11)


def test_a_rare_end_to_a_long_coexistence():
    """A third strategy that is absent sends the chain through the general solver. The chance is
    the sum of products of Traulsen, Nowak and Pacheco (2006)."""
    (a, b), (c, d) = payoff = [[1, 4], [4.5, 3]]
    size, beta = 400, 1.25
    gaps = (a * (k - 1) + b * (size - k) - c * k - d * (size - k - 1) for k in range(1, size))
    sums = itertools.accumulate(map(mpmath.mpf, gaps))
    expected = 1 / (1 + sum(mpmath.exp(-beta * s / (size - 1)) for s in sums))
    found = jg.fixation(jg.Moran(np.pad(payoff, (0, 1)), size, beta), [1, size - 1, 0])
    assert found.probability[0] == pytest.approx(float(expected), rel=1e-10, abs=0)


def conversions(t, x, p):
    return jnp.stack([x[0], x[1], x[1], x[2], x[2], x[0]]) * p["k"]


def switching(k):
    """Individuals that switch among three states alone, so that their counts are multinomial."""
    ahead = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    changes = np.stack([ahead, -ahead], axis=1).reshape(6, 3)
    model = jg.Reactions(conversions, changes, ["a", "b", "c"], {"k": np.array(k, float)})
    with mpmath.workdps(60):
        q = mpmath.matrix([[0, k[0], k[5]], [k[1], 0, k[2]], [k[4], k[3], 0]])
        q -= mpmath.diag(q * mpmath.ones(3, 1))
    return model, q


def multinomial(q, t, counts):
    with mpmath.workdps(60):
        logs = np.array([float(mpmath.log(p)) for p in mpmath.expm(q * t)[0, :]])
    return np.exp(
        special.gammaln(counts[0].sum() + 1) + counts @ logs - special.gammaln(counts + 1).sum(1)
    )


def test_a_stationary_law_down_to_the_least_float():
    """The flow goes round a cycle, so there is no detailed balance."""
    model, q = switching([1e-3, 2, 1e-2, 0, 5, 0])
    found = jg.stationary(model, [120, 0, 0])
    expected = multinomial(q, 1e6, found.counts)
    assert expected.min() == 0
    np.testing.assert_allclose(found.probability, expected, rtol=1e-11, atol=1e-305)


def test_a_stiff_chain_through_time():
    """The series would take 1e14 terms, and 2,016 states are too many to square."""
    model, q = switching([1e9, 3e9, 0.01, 1e-4, 0, 0])
    ts = [0.01, 0.01, 500]
    found = jg.distribution(model, [62, 0, 0], ts)
    expected = np.array([multinomial(q, t, found.counts) for t in ts])
    assert expected[0].min() < 1e-280
    np.testing.assert_allclose(found.probability, expected, rtol=1e-11, atol=1e-285)


def test_a_large_neutral_moran_process():
    """The mean share stays, and the mean of x (1 - x) falls at the rate 2 / N."""
    size, ts = 3000, np.append(np.arange(0, 120, 15), [3000, 3e5])
    found = jg.distribution(jg.Moran(np.ones((2, 2)), size, 0), [600, 2400], ts)
    np.testing.assert_allclose(found.x_mean[:, 0], 0.2, rtol=1e-12)
    mixed = found.probability @ found.counts.prod(1) / size**2
    np.testing.assert_allclose(mixed, 0.16 * np.exp(-2 * ts / size), rtol=1e-11)
    assert found.truncation_error == 0


def test_a_wait_of_1e68():
    """So long a wait is exponential. Its mean is a sum of products of births over deaths."""
    n = np.arange(1.0, 900)
    births, deaths = 0.6 * n, n * (0.1 + n / 500)
    logs = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    beyond = np.logaddexp.accumulate(logs[::-1])[::-1]
    mean = np.exp(special.logsumexp((beyond - logs - np.log(deaths))[:250]))
    found = jg.distribution(jg.CompetitionGame([[1]], 0.6, 0.1, 500), 250, [1e-30 * mean, mean])
    np.testing.assert_allclose(found.probability[:, 0], [1e-30, 1 - np.exp(-1)], rtol=1e-9)


def test_long_steps_raise_the_caps():
    """Immigration and death are Poisson. A fast switch, which acts on nothing, makes them stiff."""

    def rates(t, x, p):
        return [1200, x[0], 1e7 * (x[1] == 0), 1e7 * x[1]]

    model = jg.Reactions(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], ["n", "on"])
    found = jg.distribution(model, [1000, 0], 1e3, atol=1e-6)
    error = stats.poisson.pmf(found.counts[:, 0], 1200) / 2 - found.probability
    rounding = 1e-13
    assert error.min() > -rounding and error.max() < found.truncation_error + rounding <= 1e-6
    assert found.probability.sum() + found.truncation_error == pytest.approx(1, abs=1e-13)


@pytest.mark.slow
def test_long_steps_do_not_damp_an_oscillation():
    """A walker goes 50 times round a ring. One step or two would both spread it evenly."""
    size, t = 400, 20_000
    ring = chain_of(grid([size]), np.array([[1], [1 - size]]), np.ones((size, 2)))
    jumps = np.arange(2 * t)
    expected = np.bincount(jumps % size, stats.poisson.pmf(jumps, t))
    assert expected.max() > 1.2 * expected.min()
    np.testing.assert_allclose(by_long_steps(ring, t), expected, rtol=1e-9)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), log_time=st.integers(-2, 14))
def test_long_steps_against_mpmath(seed, log_time):
    """Rates over twelve orders of magnitude, of which some are absent."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-12, 0, (9, 3)) * (rng.random((9, 3)) < 0.8)
    rates[0, 0] = 1
    chain = chain_of(grid([9]), np.array([[1], [-1], [-4]]), rates)
    with mpmath.workdps(330):
        q = mpmath.matrix(chain.matrix.toarray())
        q -= mpmath.diag(q * mpmath.ones(9, 1))
        expected = np.array(mpmath.expm(q * 10.0**log_time)[0, :].tolist()[0], float)
    found = by_long_steps(chain, 10.0**log_time)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-280)


def test_many_results_that_would_take_too_long_are_refused():
    with pytest.raises(jg.InputError, match="steps over 200,001 states"):
        jg.distribution(jg.Moran(np.ones((2, 2)), 200_000, 0), [0.5, 0.5], np.arange(1, 100))
