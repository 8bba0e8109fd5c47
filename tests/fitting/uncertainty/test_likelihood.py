"""The log-likelihood for samplers, whole series resampled, and what is called flat."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jaxgame as jg

T = np.arange(15.0)
DENSITIES = {
    "squares": lambda y, mu, size: jstats.norm.logpdf(y, mu, size),
    "log_squares": lambda y, mu, size: jstats.norm.logpdf(np.log(y), jnp.log(mu), size) - np.log(y),
    "poisson": lambda y, mu, size: jstats.poisson.logpmf(y, mu),
    "negative_binomial": lambda y, mu, size: jstats.nbinom.logpmf(y, size, size / (size + mu)),
}


@pytest.mark.parametrize(
    "loss", [*list(DENSITIES)[:3], pytest.param("negative_binomial", marks=pytest.mark.slow)]
)
def test_the_log_likelihood_is_that_of_the_closed_form(logistic, loss):
    y = np.random.default_rng(0).poisson(logistic.curve(T, 0.5, 300, 20))
    fit = jg.fit(logistic.model, pd.DataFrame({"t": T, "n": y}), loss=loss, x0=[20], starts=4)
    keyword = {"poisson": None, "negative_binomial": "dispersion"}.get(loss, "sigma")

    def ours(q):
        return fit.log_likelihood({"r": q[0], "K": q[1]}, **{keyword: q[2]} if keyword else {})

    def closed(q):
        mu = q[1] / (1 + (q[1] / 20 - 1) * jnp.exp(-q[0] * T))
        return DENSITIES[loss](y, mu, q[2]).sum()

    points = np.array([[0.45, 310, 9], [0.6, 280, 0.3]])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (ours, closed))
    assert_allclose(found[0], expected[0], rtol=1e-7)
    assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-6)
    assert_allclose(-2 * fit.log_likelihood() + 2 * (2 + bool(keyword)), fit.aic, rtol=1e-9)


def test_arrays_and_aliases_name_parameters_and_a_bound_is_a_wall(cultures, game_fit, tmp_path):
    game_fit.save(tmp_path / "fit.json")
    loaded, y = jg.load_fit(tmp_path / "fit.json"), cultures.y[:, 1:]

    @jax.jit
    def at(payoff, r2):
        return loaded.log_likelihood({"payoff": payoff, "r1": 0.8, "r2": r2}, sigma=0.05)

    x = cultures.paths(cultures.truth)[:, 1:]
    expected = stats.lognorm(0.05, scale=x[y > 0]).logpdf(y[y > 0]).sum()
    payoff = np.reshape(cultures.truth[:4], (2, 2)).astype(float)
    assert_allclose(at(payoff, 0.6), expected, rtol=1e-8)
    assert at(payoff, -0.6) == -np.inf
    with pytest.raises(jg.InputError, match="no `dispersion`"):
        game_fit.log_likelihood(dispersion=2)
    with pytest.raises(jg.InputError, match="estimated parameter 'x0'"):
        game_fit.log_likelihood({"x0": [1, 1]})


@pytest.mark.parametrize("free", [["slope"], ["slope", "x0"]])
def test_resampled_series_give_the_error_of_a_mean_over_series(free):
    """The pooled slope is the mean of the series' own, whose bootstrap error is sd / √n."""
    slopes = np.random.default_rng(0).normal(2, 0.3, 20)
    data = xr.Dataset({"x": (("series", "time"), np.outer(slopes, T))}, {"time": T})
    fit = jg.fit(jg.ODE(lambda t, x, p: p["slope"], "x", {"slope": 1.0}), data, free, starts=2)
    runs = fit.bootstrap(600, resample="series")
    assert list(runs) == ["slope"]
    assert_allclose(runs["slope"].std(), slopes.std() / np.sqrt(20), rtol=0.1)
    assert runs["slope"].std() > 3 * fit.table.std_error["slope"]


def test_a_parameter_is_flat_only_if_a_finite_change_has_no_effect():
    """Each has no slope. `idle` is never read, `steps` is rounded, and only a b matters."""

    def field(t, x, p):
        return p["a"] * p["b"] + jnp.round(p["steps"]) * t

    model = jg.ODE(field, "x", {"a": 1.0, "b": 1.0, "steps": 2.2, "idle": 1.0})
    y = 3 * T + T**2 + np.random.default_rng(0).normal(0, 0.1, T.size)
    fit = jg.fit(model, pd.DataFrame({"t": T, "x": y}), x0=[0], starts=1)
    assert fit.table.status.to_dict() == {"a": "flat", "b": "flat", "steps": "weak", "idle": "flat"}
    assert sorted(map(sorted, fit.flat)) == [["a", "b"], ["idle"]]


def test_no_interval_is_given_beside_a_step_that_would_fit_better():
    model = jg.ODE(
        lambda t, x, p: p["a"] + jnp.round(p["steps"]) * t, "x", {"a": 1.0, "steps": 1.0}
    )
    y = 3 * T + T**2 + np.random.default_rng(0).normal(0, 0.1, T.size)
    fit = jg.fit(model, pd.DataFrame({"t": T, "x": y}), x0=[0], starts=1)
    assert set(fit.table.status) == {"weak"}
    assert any("not the best fit" in note for note in fit.notes)
