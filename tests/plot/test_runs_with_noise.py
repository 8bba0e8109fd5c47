"""Pictures of noisy runs and of ensembles, held against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgame as jg

LOGISTIC = jg.LotkaVolterra([1], [[1]])
MORTAL = jg.Reactions(lambda t, x, p: p["r"] * x, [[-1]], ["n"], {"r": 1})


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.filterwarnings("error")
def test_noisy_runs_lie_round_the_drift_and_settle_to_a_gamma_law():
    sample = jg.sample(jg.Noisy(LOGISTIC, 0.5), [0.5], 12, runs=20_000, ts=[0, 1, 12])
    ax = jg.plot.runs(sample)
    t, x = ax.lines[0].get_data()
    assert_allclose(x, 1 / (1 + np.exp(-t)), 1e-6)
    assert (ax.get_ylabel(), legend(ax)[-1]) == ("x1", "deterministic")
    density, edges, _ = jg.plot.distribution(sample).patches[0].get_data()
    law = stats.gamma(2 / 0.25 - 1, scale=0.25 / 2)
    assert_allclose(density * np.diff(edges), np.diff(law.cdf(edges)), atol=0.008)
    density, edges, _ = jg.plot.distribution(sample, time_index=0).patches[0].get_data()
    assert_allclose([density @ np.diff(edges), edges.mean()], [1, 0.5])


def test_a_random_environment_has_no_deterministic_path():
    sample = jg.sample(jg.Switching(MORTAL, {"r": [1, 1]}, 1), [4], np.log(2), runs=4000)
    ax = jg.plot.runs(sample)
    assert (len(ax.lines), ax.get_ylabel()) == (0, "individuals")
    chances, edges, _ = jg.plot.distribution(sample).patches[0].get_data()
    assert_allclose(chances, stats.binom.pmf(edges[:-1] + 0.5, 4, 0.5), atol=0.03)


@pytest.mark.slow
def test_runs_in_cells_are_drawn_as_their_mean():
    model = jg.Noisy(jg.Patches(LOGISTIC, [[0, 1], [1, 0]], 0.3), 0.5)
    sample = jg.sample(model, [[0.2], [0.6]], 1, runs=2)
    ax = jg.plot.runs(sample)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], sample.x.mean((2, 3)))
    assert_allclose(ax.lines[0].get_ydata()[0], 0.4)


def test_an_ensemble_is_drawn_as_its_mean_within_its_quantiles():
    measure = jg.Ensemble(1, 20_000, ts=[0, 0.5, 1], quantiles=[0.9, 0.3, 0.1, 0.5])
    ds = jg.sweep(MORTAL, {"r": [1, 2]}, x0=[10], measure=measure)
    ax = jg.plot.runs(ds, at={"r": 2})
    assert_allclose(ax.lines[0].get_ydata(), 10 * np.exp([0, -1, -2]), 0.03)
    corners = ax.collections[0].get_paths()[0].vertices
    assert set(corners[corners[:, 0] == 0.5, 1]) == set(stats.binom.ppf([0.1, 0.9], 10, 1 / np.e))
    assert (legend(ax), ax.get_title()) == (["n", "mean", "80% of runs"], "r = 2")
    with pytest.raises(jg.InputError, match=r"at=\{'r': 1"):
        jg.plot.runs(ds)
    with pytest.raises(jg.InputError, match="`ts`"):
        jg.plot.runs(ds.isel(time=0))
