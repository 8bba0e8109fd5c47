"""The search on hard problems: valleys, creases and cliffs in the loss, and many fits at once."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxgame as jg
from jaxgame.common import _progress
from jaxgame.fitting import _summary

HOURS = np.arange(0, 24.1, 0.5)
LAGGED = jg.Equations(
    "n' = where(t > lag, r, 0) * n * (1 - n/K)", {"r": 1, "K": 1, "lag": 2}, population=True
)


@pytest.fixture
def lag_curve(logistic):
    return lambda r, K, lag: logistic.curve(np.maximum(HOURS - lag, 0), r, K, 0.1)


def noisy(curve, seed=0):
    return curve + np.r_[0, np.random.default_rng(seed).normal(0, 0.005, len(curve) - 1)]


def table(n, times=HOURS):
    return pd.DataFrame({"time": times, "n": n})


def scipys(curve, y, begin):
    return least_squares(lambda p: curve(*p) - y, begin, "3-point", xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize(("hour", "size"), [(1, 1), (3600, 1e9)])
def test_a_lag_in_any_units_is_that_of_the_closed_form(lag_curve, hour, size):
    y = noisy(lag_curve(0.6, 1.1, 5))
    best = scipys(lag_curve, y, [1, 1, 2.2])
    fit = jg.fit(LAGGED, table(y * size, HOURS * hour))
    found, unit = fit.table.loc[["r", "K", "lag"]], np.array([1 / hour, size, hour])
    variance = 2 * best.cost / (fit.count - 3) * np.linalg.inv(best.jac.T @ best.jac)
    assert (found.status == "ok").all()
    assert_allclose(found.estimate, best.x * unit, rtol=1e-6)
    assert_allclose(found.std_error, np.sqrt(variance.diagonal()) * unit, rtol=1e-3)


def test_descent_finds_a_minimum_in_a_crease(lag_curve, monkeypatch):
    # A low value at the hour 5 draws the lag there from below, and the later ones from above.
    y = noisy(lag_curve(0.6, 1.1, 4.98), seed=2)
    y[10] = 0.02
    best = scipys(lambda r, K: lag_curve(r, K, 5), y, [1, 1])
    for lag in (4.999, 5.001):
        assert scipys(lambda r, K, lag=lag: lag_curve(r, K, lag), y, best.x).cost > best.cost
    monkeypatch.setattr(_summary, "on_corner", lambda *_: None)
    fit = jg.fit(LAGGED, table(y))
    assert fit.converged
    assert_allclose(fit.table.estimate[["r", "K", "lag"]], [*best.x, 5], rtol=1e-3)


def test_a_payoff_that_runs_to_zero_along_a_narrow_valley(blank):
    # Gause's (1934) counts of two species of Paramecium in mixture.
    n = np.nan
    first = [2, 4, 29, 66, 141, 162, 219, 153, 162, 150, 175, 260, 276, 285, 225, 222, 220]
    second = [2, 8, 20, 25, 24, n, n, n, 21, 15, 12, 9, 12, 6, 9, 3, 0]
    fit = jg.fit(blank, pd.DataFrame({"day": range(17), "x1": first, "x2": second}))
    assert fit.converged
    assert fit.table.status["payoff[1,0]"] == "bound"
    assert fit.loss < 10_910  # Where 150 seconds of plain Levenberg-Marquardt steps had come to.


@pytest.mark.parametrize(
    ("timing", "times"),
    [
        ({"at": "when"}, [17.7]),
        pytest.param({"every": "when"}, [7.3, 14.6, 21.9], marks=pytest.mark.slow),
    ],
)
def test_the_time_of_a_dose_or_of_transfers_is_found_from_far_away(logistic, timing, times):
    n, start, begun = np.empty(len(HOURS)), 0.1, 0
    for end in [*times, 25]:
        later = begun <= HOURS
        n[later] = logistic.curve(HOURS[later] - begun, 0.6, 2, start)
        start, begun = 0.2 * logistic.curve(end - begun, 0.6, 2, start), end
    event = jg.Event("dilution", do=lambda t, x, p: x * p["kept"], **timing)
    model = jg.Hybrid(logistic.model, [event], {"when": 1.0, "kept": 0.2})
    fit = jg.fit(model, table(n), ["r", "K", "when"])
    assert_allclose(fit.table.estimate[["r", "K", "when"]], [0.6, 2, times[0]], rtol=1e-6)


@pytest.mark.slow
def test_a_threshold_on_which_the_run_slides(logistic):
    def harvested(t, x, p):
        return p["r"] * x * (1 - x) - jnp.where(x > p["level"], x, 0)

    model = jg.ODE(harvested, "n", {"r": 1.0, "level": 0.3}, population=True)
    fit = jg.fit(model, table(np.minimum(logistic.curve(HOURS, 0.6, 1, 0.01), 0.7)))
    assert_allclose(fit.table.estimate[["r", "level"]], [0.6, 0.7], rtol=1e-6)


def test_problems_that_are_searched_together_end_as_each_would_alone(lag_curve):
    rng = np.random.default_rng(0)
    y = np.array([noisy(lag_curve(*rng.uniform([0.3, 1, 1], [1, 9, 9])), i) for i in range(4)])
    y[1, 30:] = np.nan
    data = xr.Dataset({"n": (("series", "time"), y)}, {"series": list("abcd"), "time": HOURS})
    for name, together in jg.fit(LAGGED, data, x0=[0.1], starts=8, by="series").items():
        alone = jg.fit(LAGGED, data.sel(series=[name]), x0=[0.1], starts=8)
        assert_allclose(together.losses, alone.losses, rtol=1e-6)
        assert_allclose(together.table.estimate, alone.table.estimate, rtol=1e-6)


def test_a_start_for_each_of_many_series(logistic):
    """Past a few unknowns the curvature is an arrow, which SciPy's dense fit knows nothing of."""
    rng, times = np.random.default_rng(0), HOURS[::6]

    def curves(r, K, *starts):
        return logistic.curve(times, r, K, np.array(starts)[:, None]).ravel()

    truth = [0.6, 1.1, *rng.uniform(0.05, 0.2, 40)]
    y = curves(*truth) + rng.normal(0, 0.005, 40 * len(times))
    best = scipys(curves, y, truth)
    data = xr.Dataset({"n": (("series", "time"), y.reshape(40, -1))}, {"time": times})
    found = jg.fit(logistic.model, data, ["r", "K", "x0"], starts=4).table
    found = found.iloc[[1, 0, *range(2, 42)]]
    variance = 2 * best.cost / (len(y) - 42) * np.linalg.inv(best.jac.T @ best.jac)
    assert_allclose(found.estimate, best.x, rtol=1e-5)
    assert_allclose(found.std_error, np.sqrt(variance.diagonal()), rtol=1e-4)


def test_ctrl_c_gives_the_best_so_far(lag_curve, monkeypatch):
    y, losses = noisy(lag_curve(0.6, 1.1, 5)), []
    for last in (1, 30):
        counts = iter(range(1, last + 1))

        def advance(self, count, counts=counts, last=last):
            if next(counts) == last:
                raise KeyboardInterrupt

        monkeypatch.setattr(_progress.Progress, "advance", advance)
        with pytest.warns(UserWarning, match="interrupted"):
            fit = jg.fit(LAGGED, table(y))
        assert not fit.converged
        curve = lag_curve(*fit.table.estimate[["r", "K", "lag"]])
        assert_allclose(fit.loss, ((curve - y) ** 2).sum(), rtol=1e-6)
        losses.append(fit.loss)
    assert losses[1] < losses[0] / 10


def test_only_a_long_fit_shows_progress(lag_curve, monkeypatch, capsys):
    for seconds, shown in ((np.inf, False), (0, True)):
        monkeypatch.setattr(_progress, "_QUIET_SECONDS", seconds)
        jg.fit(LAGGED, table(noisy(lag_curve(0.6, 1.1, 5))), starts=4)
        assert ("iterations" in capsys.readouterr().err) == shown
