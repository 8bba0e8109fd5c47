"""Data simulated with SciPy, and fits that several files share."""

import inspect
import types

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._problem import FitProblem


def density_path(p, x0, times):
    payoff, growth = np.reshape(p[:4], (2, 2)), np.array(p[4:6])

    def field(t, x):
        return growth * x * (1 - x.sum() ** 2 / (payoff @ x))

    span = times[0], times[-1]
    return solve_ivp(field, span, x0, "DOP853", times, rtol=1e-10, atol=1e-12).y.T


@pytest.fixture(scope="session")
def cultures():
    """Two monocultures and a mixture of a density game in which both types persist."""
    truth, starts = [500, 700, 600, 200, 0.8, 0.6], [[10, 0], [0, 10], [10, 10]]
    times = np.arange(16.0)

    def paths(p):
        return np.array([density_path(p, x0, times) for x0 in starts])

    def frame(y):
        rows = [(s, t, *y[s, k]) for s in range(3) for k, t in enumerate(times)]
        return pd.DataFrame(rows, columns=["flask", "day", "x1", "x2"])

    y = paths(truth) * np.random.default_rng(1).lognormal(0, 0.05, (3, 16, 2))
    y[:, 0] = starts
    return types.SimpleNamespace(truth=truth, y=y, paths=paths, frame=frame, path=density_path)


@pytest.fixture(scope="session")
def logistic():
    """The logistic equation as a model, and its solution in closed form."""
    model = jg.ODE(
        lambda t, x, p: p["r"] * x * (1 - x / p["K"]), "n", {"r": 1.0, "K": 1.0}, population=True
    )
    return types.SimpleNamespace(
        model=model, curve=lambda t, r, K, n0: K / (1 + (K / n0 - 1) * np.exp(-r * t))
    )


@pytest.fixture(scope="session")
def blank():
    """A density game that knows nothing of any data."""
    return jg.DensityGame(np.ones((2, 2)), 1)


@pytest.fixture(scope="session")
def game_fit(cultures, blank):
    return jg.fit(blank, cultures.frame(cultures.y), starts=16, loss="log_squares")


@pytest.fixture(scope="session")
def fit_problem():
    """Makes the problem that `fit` sets up, with its defaults."""
    defaults = inspect.signature(jg.fit).parameters
    usual = {name: defaults[name].default for name in Options.__match_args__ & defaults.keys()}
    return lambda model, data, **options: FitProblem(model, data, Options(**usual | options))
