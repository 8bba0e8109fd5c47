"""Saved fits, pictures and the command."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import jaxgame as jg
from jaxgame.cli._main import main

FORMAT_1 = Path(__file__).with_name("fit-format-1.json")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_a_saved_fit_comes_back_whole(game_fit):
    game_fit.save("fit.json")
    loaded = jg.load_fit("fit.json")
    assert str(loaded) == str(game_fit)
    pd.testing.assert_frame_equal(loaded.table, game_fit.table)
    xr.testing.assert_identical(loaded.fitted, game_fit.fitted)
    np.testing.assert_array_equal(loaded.model.payoff, game_fit.model.payoff)
    xr.testing.assert_allclose(loaded.predict([2.5, 30]), game_fit.predict([2.5, 30]))
    assert_allclose(loaded.bootstrap(4), game_fit.bootstrap(4), rtol=1e-3)
    with pytest.raises(jg.InputError, match="overwrite=True"):
        game_fit.save("fit.json")


def test_the_first_format_still_opens(cultures):
    """The file holds a fit to the exact paths of `cultures`, rounded to four decimals."""
    loaded = jg.load_fit(FORMAT_1)
    assert_allclose(loaded.table.estimate, cultures.truth, rtol=1e-4)
    assert_allclose(loaded.model.growth, cultures.truth[4:], rtol=1e-4)
    assert_allclose(loaded.predict([7]).value[:, 0], cultures.paths(cultures.truth)[:, 7], 1e-4)


def test_your_own_model_is_passed_again_and_checked():
    def drift(speed):
        return jg.ODE(lambda t, x, p: speed * p["a"], "x", {"a": 1.0})

    data = pd.DataFrame({"t": range(5), "x": [0, 2.1, 3.9, 6.2, 7.9]})
    jg.fit(drift(1), data, starts=2).save("fit.json")
    bare = jg.load_fit("fit.json")
    assert len(jg.plot.fit(bare).lines) == 2
    with pytest.raises(jg.InputError, match=r"load_fit\(path, model=\.\.\.\)"):
        bare.predict([10])
    slope = data.t @ data.x / (data.t @ data.t)
    assert_allclose(jg.load_fit("fit.json", model=drift(1)).predict([10]).value, 10 * slope)
    with pytest.raises(jg.InputError, match="does not give the saved loss"):
        jg.load_fit("fit.json", model=drift(2)).predict([10])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "Upgrade"),
        ('"results"', '"other"', "damaged"),
        ('{"format"', "[" * 100_000, "damaged"),
        ('"DensityGame"', '"sweep"', "not one of this version"),
    ],
    ids=["newer", "incomplete", "nested", "not a model"],
)
def test_a_bad_file_gets_a_message(old, new, message):
    Path("fit.json").write_text(FORMAT_1.read_text().replace(old, new))
    with pytest.raises(jg.InputError, match=message):
        _ = jg.load_fit("fit.json").model


def test_curves_bands_and_residuals_show_the_fit(cultures, game_fit):
    ax = jg.plot.fit(game_fit, series="2")
    points, curve = ax.lines[:2]
    assert_allclose(points.get_ydata(), cultures.y[2, :, 0])
    times, estimate = curve.get_xdata(), game_fit.table.estimate.to_numpy()
    assert_allclose(curve.get_ydata(), cultures.path(estimate, [10, 10], times)[:, 0], rtol=1e-6)
    assert (len(ax.collections), ax.get_yscale(), ax.get_xlabel()) == (2, "log", "day")
    residuals = jg.plot.residuals(game_fit, series="2").lines[1].get_ydata()
    expected = np.log(cultures.y[2] / cultures.paths(estimate)[2])[1:, 0]
    assert_allclose(residuals[1:], expected, atol=1e-6)


def test_profiles_mark_their_intervals(game_fit):
    panels = jg.plot.profiles(game_fit, parameters=["a", "r2"]).child_axes
    assert [panel.get_xlabel() for panel in panels] == ["payoff $A_{11}$", "growth rate $r_{2}$"]
    ends = game_fit.table.loc["growth[1]", ["low", "high"]].to_numpy(float)
    assert_allclose(panels[1].lines[-1].get_xdata(), ends, rtol=2e-3)


def test_the_confidence_region_is_the_f_ellipse_among_the_bootstrap_fits(game_fit):
    cloud, best, edge = jg.plot.confidence_region(game_fit, "a", "c", regimes=False).lines
    pair = ["payoff[0,0]", "payoff[1,0]"]
    away = edge.get_xydata() - best.get_xydata()
    squares = np.sum(away @ np.linalg.inv(game_fit.covariance.loc[pair, pair]) * away, axis=1)
    assert_allclose(squares, 2 * stats.f(2, 60 - 6).ppf(0.95))
    assert_allclose(cloud.get_xydata(), game_fit.bootstrap(200)[pair])


def test_the_region_lies_on_the_diagram_of_regimes(game_fit):
    ax = jg.plot.confidence_region(game_fit, "r1", "r2", runs=10)
    assert [text.get_text() for text in ax.get_legend().get_texts()][3:] == ["coexistence"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("growth rate $r_{1}$", "growth rate $r_{2}$")


def test_the_command_fits_a_file_by_a_models_name(cultures, game_fit, capsys):
    names = {"x1": r"$\nonsense$", "x2": "_b", "day": "day"}
    cultures.frame(cultures.y).rename(columns=names).to_csv("counts.csv", sep=";", decimal=",")
    line = "fit counts.csv densitygame --loss log_squares --starts 8"
    assert main(f"{line} --out fit.json --plot fit.svg --table table.csv".split()) == 0
    assert "payoff[0,1]" in capsys.readouterr().out
    assert_allclose(pd.read_csv("table.csv").estimate, game_fit.table.estimate, rtol=1e-4)
    loaded = jg.load_fit("fit.json")
    assert loaded.model.states == (r"$\nonsense$", "_b")
    ax = jg.plot.fit(loaded)
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 5

    assert main(f"{line} --profile --regimes 5 --json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["regimes"]["coexistence"] == 1
    assert_allclose(report["table"]["profile_low"], game_fit.table.low, rtol=0.02)


def test_the_command_takes_a_spec_and_keeps_names_as_text(capsys):
    Path("counts.csv").write_text("t,x\n0,0\n1,2.1\n2,3.9\n3,6.2\n4,7.9\n")
    Path("mine.py").write_text(
        "import jaxgame as jg\nmodel = jg.ODE(lambda t, x, p: 1 * p['=a'], 'x', {'=a': 1.0})\n"
    )
    Path("spec.toml").write_text('[model]\nname = "mine.py:model"\n[fit]\nstarts = 2\n')
    assert main(["fit", "counts.csv", "spec.toml", "--table", "table.csv"]) == 0
    assert "of 2 starts" in capsys.readouterr().out
    assert Path("table.csv").read_text().splitlines()[1].startswith("'=a,2.00")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv Replicator", "Cannot read"),
        ("counts.csv Replicator", "--decimal"),
        ("counts.csv Replicatr --decimal ,", "Replicator"),
        ("counts.csv Replicator --table counts.csv --force", "is the data file"),
    ],
)
def test_the_commands_mistakes(line, message, capsys):
    Path("counts.csv").write_text("t;a;b\n0;1,234;1\n1;2,345;1\n")
    assert main(["fit", *line.split()]) == 2
    assert message in capsys.readouterr().err
