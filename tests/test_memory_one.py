"""The workflow of the sixteen memory-one strategies, against shares computed with SciPy."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg

SCRIPT = Path(__file__).parents[1] / "experiments" / "workflows" / "memory_one.py"


@pytest.mark.slow
def test_win_stay_lose_shift_has_most_of_the_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = SCRIPT.read_text(encoding="utf-8").replace("128", "6")
    Path(SCRIPT.name).write_text(small, encoding="utf-8")
    with plt.rc_context():  # The script sets a style.
        script = runpy.run_path(SCRIPT.name)
    plt.close("all")
    assert script["ds"].attrs["engine"] == "fused"
    axes = {"benefit": [3], "error": [0.01]}
    ds = jg.sweep(script["memory_one"], axes, measure=jg.Stationary(method="rare"))
    found = ds.x_mean.sel(state=["CDDC", "CDDD", "DDDD"]).squeeze()
    assert_allclose(found, [0.984732491, 0.005482454, 0.006769155], 1e-6)
