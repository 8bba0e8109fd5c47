"""Exponential growth under a dose is log-linear, so regression gives every right answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgame as jg

MODEL = jg.ODE(
    lambda t, x, p: p["r"] - p["kill"] * p["dose"],
    "cells",
    {"r": 1.0, "kill": 1.0, "dose": 0.0},
    per_capita=True,
)
TIMES = np.array([0, 1, 2.5, 3, 4, 6, 7, 7.5, 9, 10, 12, 13])
DOSES = np.array([[0, 0, 1, 1, 2, 0, 0, 1, 0, 0, 3, 0], [1, 1, 0, 0, 0, 0, 2, 2, 2, 0, 0, 0]])
EXPOSURE = np.pad(np.cumsum(DOSES[:, :-1] * np.diff(TIMES), axis=1), ((0, 0), (1, 0)))
# log(cells) = DESIGN @ (kill, r, log of each start)
DESIGN = np.column_stack([-EXPOSURE.ravel(), np.tile(TIMES, 2), np.repeat(np.eye(2), 12, axis=0)])
TRUTH = np.array([0.4, 0.3, np.log(200), np.log(500)])
MEAN = np.exp(DESIGN @ TRUTH)
NOISY = MEAN * np.random.default_rng(0).lognormal(0, 0.1, 24)


def fitted(cells, loss="log_squares", doses=DOSES, **options):
    columns = {"well": np.repeat([1, 2], 12), "day": np.tile(TIMES, 2), "drug": np.ravel(doses)}
    options = {"free": ["r", "kill", "x0"], "schedule": {"dose": "drug"}, "starts": 8} | options
    return jg.fit(MODEL, pd.DataFrame(columns | {"cells": cells}), loss=loss, **options)


def natural(beta):
    return np.concatenate([beta[:2], np.exp(beta[2:])])


@pytest.fixture(scope="module")
def fit():
    return fitted(NOISY)


BETA, (SQUARES,), *_ = np.linalg.lstsq(DESIGN, np.log(NOISY))
COVARIANCE = SQUARES / 20 * np.linalg.inv(DESIGN.T @ DESIGN)
ERROR = np.sqrt(COVARIANCE.diagonal())
T = stats.t(20).ppf(0.975)


def test_estimates_errors_and_aic_are_those_of_regression(fit):
    assert list(fit.table.index) == ["kill", "r", "x0[0] in 1", "x0[0] in 2"]
    assert_allclose(fit.loss, SQUARES, rtol=1e-7)
    assert_allclose(fit.table.estimate, natural(BETA), rtol=1e-5)
    assert_allclose(fit.table.std_error, ERROR * [1, 1, *np.exp(BETA[2:])], rtol=1e-4)
    assert_allclose(fit.table.high[:2], (BETA + T * ERROR)[:2], rtol=1e-5)
    assert_allclose(fit.covariance.iloc[:2, :2], COVARIANCE[:2, :2], rtol=1e-4)
    assert_allclose(fit.x0[:, 0], np.exp(BETA[2:]), rtol=1e-5)
    assert_allclose(fit.model.params["r"], BETA[1], rtol=1e-5)
    noise = stats.lognorm(np.sqrt(SQUARES / 24), scale=np.exp(DESIGN @ BETA))
    assert_allclose(fit.aic, 2 * 5 - 2 * noise.logpdf(NOISY).sum(), rtol=1e-7)
    assert (fit.count, fit.converged, fit.reached, fit.undetermined) == (24, True, 8, [])


def test_profile_intervals_are_exact_and_follow_the_skew_of_a_start(fit):
    profile = fit.profile()
    assert_allclose(profile.low, natural(BETA - T * ERROR), rtol=1e-4)
    assert_allclose(profile.high, natural(BETA + T * ERROR), rtol=1e-4)


def test_bands_between_and_beyond_the_data(fit):
    curve = fit.predict([-1, 2.75, 14]).isel(series=0, column=0)
    rows = np.array([[-0.25, 2.75, 1, 0], [-EXPOSURE[0, -1], 14, 1, 0]])
    half = T * np.sqrt((rows @ COVARIANCE * rows).sum(axis=1))
    assert_allclose(curve.value, [np.nan, *np.exp(rows @ BETA)], rtol=1e-5)
    assert_allclose(curve.low[1:], np.exp(rows @ BETA - half), rtol=1e-5)


def test_the_bootstrap_has_the_spread_of_the_sandwich_estimator(fit):
    lever = np.linalg.pinv(DESIGN) * (np.log(NOISY) - DESIGN @ BETA)
    sandwich = np.sqrt(24 / 20 * (lever**2).sum(axis=1))
    runs = fit.bootstrap(600)
    assert_allclose(runs.std()[:2], sandwich[:2], rtol=0.1)
    assert_allclose(runs.mean()[:2], BETA[:2], atol=0.15 * ERROR[0])
    assert fit.bootstrap(3, seed=5).equals(fit.bootstrap(3, seed=5))


def test_poisson_counts_match_the_generalised_linear_model():
    y = np.random.default_rng(0).poisson(MEAN)
    beta = optimize.fsolve(lambda b: DESIGN.T @ (y - np.exp(DESIGN @ b)), TRUTH)
    mean, fit = np.exp(DESIGN @ beta), fitted(y, "poisson")
    error = np.sqrt(np.linalg.inv(DESIGN.T * mean @ DESIGN).diagonal())
    likelihood = stats.poisson(mean).logpmf(y).sum()
    assert_allclose(fit.table.estimate, natural(beta), rtol=1e-5)
    assert_allclose(fit.table.std_error[:2], error[:2], rtol=1e-4)
    assert_allclose(fit.loss, 2 * (stats.poisson(y).logpmf(y).sum() - likelihood), rtol=1e-6)
    assert_allclose(fit.aic, 8 - 2 * likelihood, rtol=1e-7)
    assert_allclose(fit.bootstrap(400).std()[:2], error[:2], rtol=0.12)
    assert "negative_binomial" not in str(fit)


def test_spread_counts_are_noticed_and_the_negative_binomial_finds_their_dispersion(tmp_path):
    y = np.random.default_rng(0).negative_binomial(8, 8 / (8 + MEAN))

    def cost(p):
        k = np.exp(p[4])
        return -stats.nbinom(k, k / (k + np.exp(DESIGN @ p[:4]))).logpmf(y).sum()

    best = optimize.minimize(cost, [*TRUTH, 2], jac="3-point")
    fit, poisson = fitted(y, "negative_binomial"), fitted(y, "poisson")
    assert_allclose(fit.table.estimate, natural(best.x[:4]), rtol=1e-4)
    assert_allclose(fit.dispersion, np.exp(best.x[4]), rtol=1e-3)
    assert_allclose(fit.aic, 10 + 2 * best.fun, rtol=1e-7)
    mean, k = np.exp(DESIGN @ best.x[:4]), np.exp(best.x[4])
    errors = np.linalg.inv(DESIGN.T * (mean / (1 + mean / k)) @ DESIGN).diagonal()[:2] ** 0.5
    assert_allclose(fit.bootstrap(400).std()[:2], errors, rtol=0.12)
    half = (fit.table.high - fit.table.estimate)[:2]
    assert_allclose(half, T * errors * np.sqrt(24 / 20), rtol=1e-3)
    fit.save(tmp_path / "fit.json")
    again = jg.load_fit(tmp_path / "fit.json", model=MODEL)
    assert_allclose(again.predict([5]).high, fit.predict([5]).high, rtol=1e-6)
    assert "Try `loss='negative_binomial'`" in " ".join(poisson.notes)


def test_a_dose_that_never_changes_leaves_a_named_combination_flat():
    cells = np.exp(np.tile(TIMES, 2) * 0.1) * NOISY / MEAN
    fit = fitted(cells, doses=np.full(24, 2))
    assert fit.flat == [pytest.approx({"kill": 0.5, "r": 1})]
    assert fit.undetermined == ["kill", "r"]
    assert fit.table[["std_error", "low", "high"]][:2].isna().all(axis=None)
    assert fit.profile("r")[["low", "high"]].to_dataarray().isnull().all()
    assert fit.predict([5]).low.notnull().all()
    assert "kill has no effect" in fitted(cells, doses=np.zeros(24)).notes[0]


def test_a_parameter_on_its_bound_gets_no_interval():
    fit = fitted(NOISY, bounds={"kill": (None, 0.3)})
    rest = np.linalg.lstsq(DESIGN[:, 1:], np.log(NOISY) - 0.3 * DESIGN[:, 0])[0]
    assert_allclose(fit.table.estimate, natural([0.3, *rest]), rtol=1e-5)
    assert fit.table.status["kill"] == "bound"
    assert np.isnan(fit.table.low["kill"])


def test_tied_parameters_are_one():
    fit = fitted(NOISY, tie={"kill": "r"})
    merged = np.column_stack([DESIGN[:, :2].sum(axis=1), DESIGN[:, 2:]])
    rate = np.linalg.lstsq(merged, np.log(NOISY))[0][0]
    assert list(fit.table.index) == ["r", "x0[0] in 1", "x0[0] in 2"]
    assert_allclose([fit.model.params["kill"], fit.model.params["r"]], rate, rtol=1e-5)
    assert "correlated" in " ".join(fit.notes)
    assert fit.aic > 10 + fitted(NOISY).aic


def test_missing_values_are_skipped_but_their_doses_count():
    kept = np.arange(24) % 5 != 0
    fit = fitted(np.where(kept, NOISY, np.nan))
    beta = np.linalg.lstsq(DESIGN[kept], np.log(NOISY[kept]))[0]
    assert_allclose(fit.table.estimate, natural(beta), rtol=1e-5)
