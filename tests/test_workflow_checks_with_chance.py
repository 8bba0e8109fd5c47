"""The check numbers of the workflows with noise and switching, within four standard errors."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxgame as jg


def assert_near(ds, name, expected, most_error):
    assert (ds.status == 0).all()
    assert (ds[f"{name}_error"] < most_error).all()
    assert (abs(ds[name] - expected) < 4 * ds[f"{name}_error"]).all()


def test_which_convention_wins_under_noise():
    """The chances are ratios of the diffusion's scale function, integrated with SciPy."""
    game = jg.Noisy(jg.Replicator([[3, 0], [0, 2]]), sigma=0.5)
    ds = jg.sweep(game, {"x0[0]": [0.3, 0.4, 0.5]}, measure=jg.Ensemble(20, 10_000))
    assert_allclose(ds.present.sum("state"), 1)
    assert_near(ds.sel(state="x1"), "present", [0.1819695, 0.5122247, 0.8203583], 0.006)


def test_the_mean_of_a_noisy_resident_sets_the_rate_of_its_invader():
    sigma, sigma2, r2, a = np.array([0.3, 0.8]), 0.6, 0.7, 0.5
    rivals = jg.Noisy(jg.LotkaVolterra([1, r2], [[1, 0.4], [a, 1]]), [0.5, sigma2])
    ds = jg.sweep(
        rivals, {"sigma[0]": sigma}, x0=[1, 0], measure=jg.Ensemble(100, 1000, invasion="x2")
    )
    mean = 1 - sigma**2 / 2
    assert_near(ds.sel(state="x1"), "x_mean", mean, 0.02)
    assert_near(ds.sel(state="x2"), "invasion_rate", r2 - sigma2**2 / 2 - a * mean, 0.003)


def test_feast_and_famine():
    """1/n has a beta law between 1/450 and 1/50, with both parameters the rate of flips."""
    logistic = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 1}, population=True)
    model, rate = jg.Switching(logistic, {"K": [50, 450]}, 1), np.array([0.5, 2])
    measure = jg.Ensemble(15, 20_000, quantiles=0.8)
    ds = jg.sweep(model, {"rate": rate}, x0=[100], measure=measure).squeeze()
    assert_near(ds, "x_mean", [150, 106.65516], 1)
    law = stats.beta(rate, rate, 1 / 450, 1 / 50 - 1 / 450)
    assert_near(ds, "x_quantile", 1 / law.ppf(0.2), 4)
