"""Statistics taken a block at a time, against NumPy on all the values and against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxgame.stochastic.ensemble._moments import Mean, Share, Variance, paired_difference
from jaxgame.stochastic.ensemble._quantiles import Quantiles

LEVELS = (0.01, 0.25, 0.5, 0.9)
LAWS = {
    "normal": lambda random, shape: random.normal(size=shape),
    "heavy": lambda random, shape: random.lognormal(0, 4, shape),
    "counts": lambda random, shape: random.poisson(3, shape) * 1.0,
    "two peaks": lambda random, shape: (
        random.normal(size=shape) + 1e3 * random.integers(2, size=shape)
    ),
    "constant": lambda random, shape: np.full(shape, 0.1),
}


def in_blocks(statistic, values, block):
    with np.errstate(all="ignore"):
        for start in range(0, values.shape[-1], block):
            statistic.add(np.ascontiguousarray(values[..., start : start + block]))
        return statistic.estimate()


@given(st.sampled_from(list(LAWS)), st.integers(5, 3000), st.integers(20, 700), st.integers(0, 99))
def test_blocks_give_what_numpy_gives_for_all_the_values(law, runs, block, seed):
    values = LAWS[law](np.random.default_rng(seed), (3, runs))
    mean, error = in_blocks(Mean(), values, block)
    assert_allclose(mean, values.mean(1), 1e-11, 1e-14)
    assert_allclose(error, values.std(1, ddof=1) / runs**0.5, 1e-9, 1e-15)
    assert_allclose(in_blocks(Variance(), values, block)[0], values.var(1, ddof=1), 1e-9, 1e-25)
    share, error = in_blocks(Share(), 1.0 * (values > 0.5), block)
    assert_array_equal(share, (values > 0.5).mean(1))
    assert_allclose(error, (values > 0.5).std(1, ddof=1) / runs**0.5, 1e-12)

    exact = np.quantile(values, LEVELS, axis=1).T
    assert_allclose(in_blocks(Quantiles(LEVELS, runs), values, runs)[0], exact, 1e-12, 1e-12)
    # Even a first block of 20 runs, whose bins are wide, must own up to what it loses.
    value, error = in_blocks(Quantiles(LEVELS, runs), values, block)
    assert (abs(value - exact) <= 6 * error + 1e-12).all()


@given(st.integers(2, 300), st.integers(1, 9))
def test_a_row_is_the_same_to_the_bit_among_others(runs, rows):
    values = np.random.default_rng(runs).lognormal(size=(rows, runs))
    for make in (Mean, Variance, lambda: Quantiles(LEVELS, runs)):
        together, alone = in_blocks(make(), values, 200), in_blocks(make(), values[-1:], 200)
        assert_array_equal(np.array(together)[:, -1:], alone)


def test_a_small_variance_beside_a_large_mean():
    values = 1e12 + np.tile([-1.0, 1.0], 500)[None]
    assert_allclose(in_blocks(Variance(), values, 64)[0], 1000 / 999, 1e-12)


def test_standard_errors_are_those_of_the_exponential_law():
    """Its variance is 1, its fourth central moment 9, and its density at a quantile 1 - level."""
    runs, levels = 4000, np.array(LEVELS)
    values = np.random.default_rng(0).exponential(size=(300, runs))
    for statistic, truth, spread in [
        (Mean(), 1, 1),
        (Variance(), 1, 8),
        (Quantiles(LEVELS, runs), -np.log1p(-levels), levels / (1 - levels)),
    ]:
        value, error = in_blocks(statistic, values, 2048)
        assert_allclose(error.mean(0), np.sqrt(spread / runs), 0.1)
        assert_allclose(((value - truth) / error).std(0), 1, 0.15)


def test_the_histogram_loses_little_and_does_not_grow():
    runs, random = 2**21, np.random.default_rng(0)
    values, quantiles, sizes = random.normal(size=(1, runs)), Quantiles(LEVELS, runs), set()
    for block in np.split(values, 32, axis=1):
        quantiles.add(block)
        sizes.add(len(pickle.dumps(quantiles)) // 100)
    (value,), (error,) = quantiles.estimate()
    levels = np.array(LEVELS)
    expected = np.sqrt(levels * (1 - levels) / runs) / stats.norm.pdf(stats.norm.ppf(levels))
    assert (abs(value - np.quantile(values, LEVELS)) < 0.1 * expected).all()
    assert_allclose(error, expected, 0.35)
    assert len(sizes) <= 2


@pytest.mark.parametrize("block", [100, 1000])
def test_quantiles_of_counts_and_of_events_that_never_came(block):
    values = np.random.default_rng(0).poisson(3, (3, 1000)) * 1.0
    values[1, values[1] > 3] = np.inf
    values[2, -1] = np.nan
    value, error = in_blocks(Quantiles((0.1, 0.55, 0.9), 1000), values, block)
    assert_array_equal(value, [[1, 3, 5], [1, 3, np.inf], [np.nan] * 3])  # Poisson's own.
    assert error[1, 2] == np.inf
    assert np.isnan(error[2]).all()


def test_too_few_runs_for_a_quantile_leave_its_error_unknown():
    _, error = in_blocks(Quantiles((0.5, 0.99), 20), np.arange(20.0)[None], 20)
    assert np.isfinite(error).tolist() == [[True, False]]


@pytest.mark.parametrize("make", [Mean, Variance, lambda: Quantiles((0.3,), 500)])
def test_the_error_of_a_paired_difference_is_its_scatter(make):
    random = np.random.default_rng(1)
    first = random.normal(size=(400, 500))
    second = first + 0.3 * random.normal(size=first.shape)
    value, error = paired_difference(make(), first, second)
    assert_allclose(error.mean(), value.std(), 0.15)
