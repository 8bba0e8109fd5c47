"""The sizes to expect of parameters follow the data's units, as dimensional analysis says."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.fitting.problem import _scales


def sizes(model, fit_problem, hour, cell):
    times = np.arange(60.0)
    columns = dict.fromkeys(model.states, (("series", "time"), cell * (1 + times[None])))
    unknowns = fit_problem(model, xr.Dataset(columns, {"time": hour * times})).unknowns
    return dict(zip(unknowns.names, unknowns.size, strict=True))


def test_a_large_community_needs_samples_in_proportion_to_its_species(fit_problem, monkeypatch):
    n, drawn, draw = 12, [], _scales._sample
    monkeypatch.setattr(_scales, "_sample", lambda *a: drawn.append(1) or draw(*a))
    model = jg.LotkaVolterra(np.ones(n), np.ones((n, n)))
    old, new = (sizes(model, fit_problem, *units) for units in ((1, 1), (10, 1000)))
    # A rate is per time, and competition per time and individual.
    expected = [0.1 if name.startswith("growth") else 1e-4 for name in old]
    assert_allclose([new[name] / old[name] for name in old], expected, rtol=1e-6)
    assert len(drawn) < 4 * n


def test_a_model_that_reads_the_time_shows_its_units_too(fit_problem):
    text = "n' = where(t > lag, r, 0) * (1 + a*sin(w*t)) * n * (1 - n/K)"
    model = jg.Equations(text, dict.fromkeys(["lag", "r", "a", "w", "K"], 1))
    old, new = (sizes(model, fit_problem, *units) for units in ((1, 1), (10, 1000)))
    assert_allclose([new[k] / old[k] for k in "rawK"], [0.1, 1, 0.1, 1000], rtol=1e-6)
