"""Plates as their readers save them, and lags. The curves come from the logistic's closed form."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxgame as jg
from jaxgame.cli._main import main

ROOT = Path(__file__).parents[2]
ASSAY = ROOT.parent / "shared" / "data" / "kaznatcheev_nsclc.csv"
T = np.arange(0, 24.1, 0.5)
LAGGED = jg.Equations("n' = r * n * (1 - n / K) * (t > lag)", {"r": 1, "K": 1, "lag": 1})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def wells(logistic):
    """Wells in columns. B3 grows at another rate."""
    columns = {"B1": (0.8, 1, 0.04), "B2": (0.8, 1, 0.06), "B3": (0.3, 1, 0.05)}
    table = pd.DataFrame({"hours": T} | {w: logistic.curve(T, *p) for w, p in columns.items()})
    table.to_csv("wells.csv", index=False)
    return "wells.csv"


@pytest.mark.parametrize("columns", [["B1", "B2"], {"n": ["B1", "B2"]}])
def test_several_columns_for_one_state_are_replicates(logistic, wells, columns):
    fit = jg.fit(logistic.model, wells, columns=columns, starts=4)
    assert_allclose(fit.table.estimate[["r", "K"]], [0.8, 1], 1e-6)
    assert_allclose(fit.x0, [[0.04], [0.06]])
    fit.save("fit.json")
    again = jg.load_fit("fit.json", model=logistic.model).predict([3]).value.sel(series="B2")
    assert_allclose(again, logistic.curve(3, 0.8, 1, 0.06), 1e-6)


@pytest.mark.parametrize("columns", [None, ["B1", "B2", "B3"]])
def test_wells_in_columns_are_fitted_apart(logistic, wells, columns):
    fits = jg.fit(logistic.model, wells, by="well", columns=columns, starts=4)
    assert_allclose(fits.to_xarray().estimate.sel(parameter="r"), [0.8, 0.8, 0.3], 1e-6)


def test_replicates_of_two_states_go_in_pairs(cultures, blank):
    y = cultures.paths(cultures.truth)
    names = {"x1": ["u", "v", "w"], "x2": ["p", "q", "s"]}
    columns = {c: y[s, :, k] for k, own in enumerate(names.values()) for s, c in enumerate(own)}
    table = pd.DataFrame({"day": range(16)} | columns)
    assert_allclose(jg.fit(blank, table, columns=names).table.estimate, cultures.truth, 1e-5)
    with pytest.raises(jg.InputError, match="as many for each state"):
        jg.fit(blank, table, columns=names | {"x2": "p"})


@pytest.mark.parametrize("columns", [None, ["n"]])
def test_text_in_columns_that_are_not_used_is_no_fault(logistic, columns):
    snow = ["pending" if t == 3 else t for t in T]
    table = pd.DataFrame({"t": T, "n": logistic.curve(T, 0.8, 1, 0.05), "snow": snow})
    fit = jg.fit(logistic.model, table, columns=columns, starts=4)
    assert_allclose(fit.table.estimate[["r", "K"]], [0.8, 1], 1e-6)
    assert any("snow" in note for note in fit.notes)


def test_marks_and_units_reach_the_fit(logistic):
    y = logistic.curve(T, 0.5, 2, 0.005) * np.random.default_rng(0).lognormal(0, 0.05, T.size)
    cells = ["<0.02" if v < 0.02 else "OVRFLW" if v > 2.1 else v for v in y]
    options = {"loss": "log_squares", "starts": 4}
    fit = jg.fit(logistic.model, pd.DataFrame({"t": T, "n (g/l)": cells}), **options)
    plain = pd.DataFrame({"t": T, "n": np.where(y > 2.1, np.nan, y)})
    same = jg.fit(logistic.model, plain, detection_limit=0.02, **options)
    assert_allclose(fit.table.estimate, same.table.estimate, 1e-6)
    assert any("OVRFLW" in note for note in fit.notes)
    fit.save("fit.json")
    assert jg.plot.fit(jg.load_fit("fit.json")).get_ylabel() == "n (g/l)"


@pytest.mark.parametrize("first", [0, -0.003])
def test_equations_that_declare_no_population_cannot_grow_from_zero_either(logistic, first):
    y = logistic.curve(T, 0.7, 0.9, 0.001) + np.random.default_rng(0).normal(0, 0.004, T.size)
    y[0] = first
    fit = jg.fit(LAGGED, pd.DataFrame({"t": T, "n": y}), fixed={"lag": -1}, starts=8)
    best = curve_fit(logistic.curve, T, y, [0.7, 0.9, 0.001])[0]
    assert_allclose(fit.table.estimate[["r", "K", "x0[0]"]], best, 1e-4)


def test_a_series_that_truly_lies_below_zero_starts_from_its_first_row():
    x = np.outer([10, -1], np.exp(-0.25 * T))
    data = xr.Dataset({"x": (("series", "time"), x)}, {"time": T})
    fit = jg.fit(jg.Equations("x' = -k * x", {"k": 1}), data, starts=2)
    assert fit.table.estimate.to_dict() == pytest.approx({"k": 0.25})


def test_a_known_inoculum_stays_the_start_of_a_lag(logistic):
    y = logistic.curve(np.maximum(T - 5.2, 0), 0.6, 1.1, 0.1)
    y[1:] += np.random.default_rng(0).normal(0, 0.01, T.size - 1)
    fit = jg.fit(LAGGED, pd.DataFrame({"t": T, "n": y.round(3)}), starts=8)
    assert sorted(fit.table.index) == ["K", "lag", "r"]


def test_intervals_for_a_lag_and_its_rate_hold_the_truth(logistic):
    """With no options. The lag lies on a time of the data, where the loss has a corner."""
    x = logistic.curve(np.maximum(T - 5, 0), 0.6, 1.1, 0.1)
    y = x + np.random.default_rng(0).normal(0, 0.01, (200, T.size))
    data = xr.Dataset({"n": (("series", "time"), y)}, {"time": T})
    fits = jg.fit(LAGGED, data, by="series", starts=8)
    assert fits.converged
    for name, truth in {"r": 0.6, "lag": 5}.items():
        rows = fits.table.xs(name, level="parameter")
        assert 0.9 <= ((rows.low <= truth) & (truth <= rows.high)).mean() <= 0.99


def test_results_show_their_values_and_users_names_stay_text(logistic):
    n = logistic.curve(T, 0.625, 2, 0.05)
    table = pd.concat(pd.DataFrame({"well": w, "t": T, "n": n}) for w in ("<b>1", "A2"))
    fits = jg.fit(logistic.model, table, by="well", starts=4)
    for result in (fits, fits["A2"]):
        assert "0.625" in str(result)
        assert ">0.625</td>" in result._repr_html_()
        pd.testing.assert_frame_equal(result.to_pandas(), result.table)
        assert_allclose(result.to_xarray().estimate.sel(parameter="r"), 0.625, 1e-6)
    assert "&lt;b&gt;1" in fits._repr_html_()
    assert "<b>" not in fits._repr_html_()


@pytest.mark.slow
def test_the_command_takes_a_plate_map(wells):
    Path("map.csv").write_text("well,treatment\nB1,none\nB2,none\nB3,drug\n")
    words = f"fit {wells} LotkaVolterra --plate map.csv --by treatment --starts 4 --table t.csv"
    assert main(words.split()) == 0
    rates = pd.read_csv("t.csv", index_col=["parameter", "treatment"]).estimate["growth[0]"]
    assert rates.to_dict() == pytest.approx({"none": 0.8, "drug": 0.3})


@pytest.mark.slow
def test_the_plate_of_the_workflow_gives_its_parameters_back():
    made = runpy.run_path(str(ROOT / "experiments" / "workflows" / "plate.py"))
    table = pd.read_csv("rates_and_lags.csv", index_col=["parameter", "well"])
    for name in ("r", "lag"):
        rows = table.loc[name].loc[made["wells"]]
        assert (abs(rows.estimate - made[name]) < 4 * rows.std_error).all()
        assert 0.9 <= ((rows.low <= made[name]) & (made[name] <= rows.high)).mean() <= 0.99
    assert plt.gcf().axes[-1].get_subplotspec().get_geometry()[:2] == (8, 12)
    assert plt.imread("plate.png").std() > 0.05


@pytest.mark.slow
@pytest.mark.skipif(not ASSAY.exists(), reason="the game assay's data are not in the repository")
def test_the_four_games_of_the_assay(monkeypatch):
    """The losses and the payoffs are SciPy's, from LSODA and bounded least squares."""
    monkeypatch.setattr("sys.argv", ["game_assay.py", str(ASSAY)])
    fits = runpy.run_path(str(ROOT / "experiments" / "fitting" / "game_assay.py"))["fits"]
    losses = [25.24454, 28.28518, 25.33099, 44.12589]
    assert_allclose([fit.loss for fit in fits.values()], losses, 1e-6)
    assert_allclose(1000 * fits[1, 0].table.estimate, [-1.0058, -1.6209, 7.1919, 7.0334], 1e-4)
    ratio = fits[1, 1].bootstrap(200, resample="series").std() / fits[1, 1].table.std_error
    assert (ratio > 2).all()
    ax = jg.plot.confidence_region(fits[1, 1], "A[0,0]", "A[1,0]", resample="series", regimes=False)
    assert ax.lines[0].get_xdata().std() > 2 * fits[1, 1].table.std_error["A[0,0]"]
