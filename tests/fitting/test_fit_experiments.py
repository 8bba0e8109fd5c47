"""The fits of `experiments/fitting/real_data.py`.

The published data are other people's, so are not part of the project, and their tests skip without
them. Each kind of experiment is therefore also fitted to a file that is made here in the same
layout, and checked against SciPy's fit of it.
"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxgame as jg

REAL = runpy.run_path(str(Path(__file__).parents[2] / "experiments/fitting/real_data.py"))
published = pytest.mark.skipif(
    not REAL["FOLDER"].is_dir(), reason=f"the published data sets are not in {REAL['FOLDER']}"
)


def solved(field, x0, times):
    return solve_ivp(field, times[[0, -1]], x0, "DOP853", times, rtol=1e-11, atol=1e-13).y.T


def assert_matches_scipy(fit, residuals, truth):
    """`truth` gives the parameters by name, in the order in which `residuals` takes them."""
    best = least_squares(residuals, list(truth.values()), "3-point", x_scale="jac", ftol=1e-12)
    count, table = len(best.fun), fit.table.loc[list(truth)]
    variance = 2 * best.cost / (count - len(truth)) * np.linalg.inv(best.jac.T @ best.jac)
    assert fit.count == count
    assert_allclose(fit.loss, 2 * best.cost, rtol=1e-6)
    assert_allclose(table.estimate, best.x, rtol=1e-3)
    assert_allclose(table.std_error, np.sqrt(variance.diagonal()), rtol=1e-2)


@pytest.mark.parametrize(("b", "status"), [(-20, "bound"), (4, "weak")])
def test_made_cultures_in_which_one_payoff_is_near_zero(cultures, blank, b, status):
    # The second type stays rare in the mixture, so what the first earns against it matters little.
    exact = cultures.paths([500, b, 100, 200, 0.8, 0.3])
    y = exact.copy()
    y[:, 1:] *= 1 + 0.05 * (-1.0) ** np.arange(15)[:, None]
    options = {"starts": 16, "loss": "log_squares", "bounds": {"payoff": (1, None)}}
    fit = jg.fit(blank, cultures.frame(y), **options)
    assert fit.undetermined == ["payoff[0,1]"]
    assert fit.table.status["payoff[0,1]"] == status
    profile = fit.profile("b")
    assert np.isnan(profile.low.item())
    assert profile.high.item() > max(b, 1)


def test_made_pelt_records_with_an_estimated_start(tmp_path):
    truth = {"alpha": 0.5, "beta": 0.025, "gamma": 0.9, "delta": 0.027, "x0[0]": 35, "x0[1]": 4}
    years = np.arange(1900.0, 1921)

    def path(p):
        def field(t, x):
            return [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[3] * x[0] - p[2])]

        return solved(field, p[4:], years)

    y = path(list(truth.values())) * np.random.default_rng(0).lognormal(0, 0.1, (21, 2))
    table = pd.DataFrame({"year": years, "lynx": y[:, 1], "hare": y[:, 0]})
    table.to_csv(tmp_path / "hudson_bay_lynx_hare.csv", index=False)
    fit = jg.fit(**REAL["lynx_hare"](tmp_path, "squares"), starts=32)
    assert_matches_scipy(fit, lambda p: (path(p) - y).ravel(), truth)


def test_a_made_patient_under_a_schedule_with_a_start_that_follows_the_parameters(tmp_path):
    truth = {"cost": 0.3, "turnover": 0.3, "N0": 0.4, "share": 0.02}
    days = np.arange(30) * 30.0
    treated = days % 300 < 120

    def psa(p):
        cost, turnover, size, share = p
        x = [size * np.array([1 - share, share])]
        for k, dose in enumerate(treated[:-1]):

            def field(t, x, dose=dose):
                return 0.027 * x * ((1 - x.sum()) * np.array([1 - 1.5 * dose, 1 - cost]) - turnover)

            x.append(solved(field, x[-1], days[k : k + 2])[-1])
        return np.sum(x, axis=1) / size

    y = psa(list(truth.values())) + np.r_[0, np.random.default_rng(0).normal(0, 0.01, 29)]
    table = pd.DataFrame({"patient": 7, "day": days, "psa": 12 * y, "on_treatment": 1 * treated})
    table.to_csv(tmp_path / "bruchovsky_psa.csv", index=False)
    fit = jg.fit(**REAL["psa"](tmp_path, 7), starts=32)
    assert_matches_scipy(fit, lambda p: psa(p) - y, truth)


def real_fit(name):
    arguments, count, loss = REAL["CASES"][name]
    fit = jg.fit(**arguments(REAL["FOLDER"]), starts=32)
    assert fit.count == count
    assert fit.loss == pytest.approx(loss, rel=1e-3)
    return fit


@published
@pytest.mark.parametrize(
    ("name", "status"), [("density game", "bound"), ("density game, logarithms", "weak")]
)
def test_gauses_data_do_not_determine_one_payoff(name, status):
    fit = real_fit(name)
    assert fit.undetermined == ["payoff[0,1]"]
    assert fit.table.status["payoff[0,1]"] == status
    assert np.isnan(fit.profile("b").low.item())


@published
@pytest.mark.parametrize(
    ("name", "errors"),
    [  # From the Jacobian of SciPy's fit, to two digits.
        ("lynx and hare", [0.035, 0.0016, 0.0021, 0.073, 1.6, 0.59]),
        ("PSA 41", [0.069, 0.016, 0.0046, 0.014]),
    ],
)
def test_published_data(name, errors):
    assert_allclose(real_fit(name).table.std_error, errors, rtol=0.04)
