"""Measurements as they come, against SciPy's fits of the logistic's closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit, minimize

import jaxgame as jg

T = np.arange(0, 20.1, 0.5)


def noise(size, seed=2):
    return np.random.default_rng(seed).normal(0, size, T.size)


def frame(y):
    return pd.DataFrame({"hours": T, "n": y})


def assert_saved_whole(fit, model, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = jg.load_fit(tmp_path / "fit.json", model=model)
    assert str(again) == str(fit)
    xr.testing.assert_allclose(again.predict([3.3]), fit.predict([3.3]))


@pytest.mark.parametrize("free", [["r", "K", "x0"], None])
def test_values_below_zero_are_noise_about_a_blank(logistic, free):
    y = (logistic.curve(T, 0.7, 0.9, 0.001) + noise(0.004)).round(3)
    fit = jg.fit(logistic.model, frame(y), free, starts=8)
    best = curve_fit(logistic.curve, T, y, [0.7, 0.9, 0.001])[0]
    assert_allclose(fit.table.estimate[["r", "K", "x0[0]"]], best, rtol=1e-4)
    assert any("below zero" in note for note in fit.notes)


def test_a_first_value_of_zero_is_not_taken_as_a_start_that_cannot_grow(logistic):
    y = logistic.curve(T, 0.7, 0.5, 0.005)
    fit = jg.fit(logistic.model, frame(y - y.min()), starts=8)
    best = curve_fit(logistic.curve, T, y - y.min(), [0.7, 0.5, 0.005])[0]
    assert_allclose(fit.table.estimate[["r", "K", "x0[0]"]], best, rtol=1e-4)
    assert any("start" in note and "zero" in note for note in fit.notes)


def test_a_start_of_zero_stands_if_the_model_feeds_it_later():
    """The inflow begins at time 2, and its first guess is none at all."""
    model = jg.ODE(lambda t, x, p: p["m"] * (t > 2), "n", {"m": 0.0}, population=True)
    fit = jg.fit(model, frame(3 * np.maximum(T - 2, 0)), starts=2)
    assert fit.table.estimate.to_dict() == pytest.approx({"m": 3})


def test_a_blank_and_a_scale_are_estimated(logistic, tmp_path):
    def reading(t, r, K, blank, scale):
        return scale * logistic.curve(t, r, K, 2e7) + blank

    truth = [0.6, 1e9, 0.09, 8e-10]
    y = reading(T, *truth) + noise(0.002)
    fit = jg.fit(logistic.model, frame(y), x0=[2e7], blank=True, scale=True, starts=16)
    order = ["r", "K", "blank", "scale"]
    best, covariance = curve_fit(
        lambda t, *q: reading(t, *(np.array(q) * truth)), T, y, np.ones(4), xtol=1e-14, ftol=1e-14
    )
    assert_allclose(fit.table.estimate[order], best * truth, rtol=1e-5)
    assert_allclose(fit.table.std_error[order], np.sqrt(covariance.diagonal()) * truth, rtol=2e-3)
    assert_allclose(fit.predict([7.1]).value.item(), reading(7.1, *best * truth), rtol=1e-6)
    assert_saved_whole(fit, logistic.model, tmp_path)


def test_a_known_blank_and_scale_are_undone_in_the_start(logistic):
    y = 2 * logistic.curve(T, 0.6, 0.8, 0.05) + 0.1
    fit = jg.fit(logistic.model, frame(y), blank=0.1, scale=2, starts=4)
    assert_allclose([*fit.table.estimate[["r", "K"]], *fit.x0], [0.6, 0.8, 0.05], rtol=1e-6)


def test_each_column_has_its_own_blank(cultures, blank):
    y = cultures.paths(cultures.truth) + np.array([30, 5])
    starts = [[10, 0], [0, 10], [10, 10]]
    fit = jg.fit(blank, cultures.frame(y), x0=starts, blank=True, starts=16)
    assert_allclose(fit.table.estimate, [*cultures.truth, 30, 5], rtol=1e-5)


@pytest.mark.parametrize(("loss", "link"), [("squares", np.asarray), ("log_squares", np.log)])
def test_values_under_a_limit_count_by_their_chance(logistic, loss, link, tmp_path):
    """Against the Tobit likelihood, written with SciPy's normal distribution."""
    limit, x = 0.1, logistic.curve(T, 0.5, 1, 0.005)
    y = x + noise(0.04) if loss == "squares" else x * np.exp(noise(0.2))
    under = y <= limit

    def deficit(q):
        *parameters, sigma = np.exp(q)
        normal = stats.norm(link(logistic.curve(T, *parameters)), sigma)
        at = link(np.maximum(y, limit))
        return -np.where(under, normal.logcdf(at), normal.logpdf(at)).sum()

    best = minimize(deficit, np.log([0.5, 1, 0.005, 0.1]), tol=1e-9, jac="3-point")
    data = frame(np.where(under, 0, y))
    fit = jg.fit(logistic.model, data, loss=loss, detection_limit=limit, starts=8)
    assert_allclose(fit.table.estimate[["r", "K", "x0[0]"]], np.exp(best.x[:3]), rtol=1e-4)
    stretch = np.log(y[~under]).sum() if loss == "log_squares" else 0
    assert_allclose(fit.aic, 8 + 2 * (best.fun + stretch), rtol=1e-7)
    assert_allclose(fit.log_likelihood(), -best.fun - stretch, rtol=1e-7)
    assert_allclose(fit.bootstrap(200)["r"].std(), fit.table.std_error["r"], rtol=0.2)
    assert_saved_whole(fit, logistic.model, tmp_path)

    marks = ("series", "time"), np.where(under, limit, np.nan)[None]
    marked = jg.read_series(frame(np.where(under, np.nan, y))).assign_coords(n_below=marks)
    same = jg.fit(logistic.model, marked, loss=loss, starts=8)
    assert_allclose(same.table.estimate, fit.table.estimate)
