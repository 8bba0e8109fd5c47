"""Fits by well and by condition, against SciPy's fits of the logistic's closed form."""

import json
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

T, RATES, START = np.arange(12.0), {"none": 0.9, "drug": 0.4}, 0.05
OPTIONS = {"x0": [START], "starts": 4}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def table(logistic):
    """Row A of a plate has no drug and row B has it."""
    rng = np.random.default_rng(0)
    wells = [
        {"well": f"{row}{k}", "treatment": drug, "hour": T}
        | {"n": logistic.curve(T, r, 1, START) + rng.normal(0, 0.01, T.size)}
        for row, (drug, r) in zip("AB", RATES.items(), strict=True)
        for k in (1, 2, 3)
    ]
    return pd.concat(map(pd.DataFrame, wells), ignore_index=True)


@pytest.fixture(scope="module")
def by_well(logistic, table):
    broken = table.assign(n=table.n.mask((table.well == "B2") & (table.hour == 5), -999))
    with pytest.warns(UserWarning, match="B2 failed"):
        return jg.fit(logistic.model, broken, by="well", **OPTIONS)


@pytest.fixture(scope="module")
def sharing(logistic, table):
    return jg.fit(logistic.model, table, by="treatment", shared="K", **OPTIONS)


def reference(logistic, rows):
    best, covariance = curve_fit(lambda t, r, K: logistic.curve(t, r, K, START), rows.hour, rows.n)
    return np.column_stack([best, np.sqrt(covariance.diagonal())])


def numbers(table, names=("r", "K")):
    return table.loc[list(names), ["estimate", "std_error"]]


def test_each_well_is_fitted_apart_and_a_bad_one_harms_no_other(logistic, table, by_well):
    assert list(by_well) == ["A1", "A2", "A3", "B1", "B3"]
    for well, fit in by_well.items():
        assert_allclose(numbers(fit.table), reference(logistic, table[table.well == well]), 1e-4)
        assert_allclose(numbers(by_well.table.loc[well]), numbers(fit.table))
    assert "-999" in by_well.failed["B2"]
    assert set(by_well.table.loc["B2"].status) == {"failed"}
    assert "B2" not in by_well
    assert "B2: The fit failed" in str(by_well)
    with pytest.raises(jg.InputError, match="-999"):
        by_well["B2"]


def test_a_fit_that_pools_conditions_says_so(logistic, table):
    def says_so(fit):
        return any("'treatment'" in note and "`by=`" in note for note in fit.notes)

    assert says_so(jg.fit(logistic.model, table, **OPTIONS))
    assert not says_so(jg.fit(logistic.model, table, where={"treatment": "drug"}, **OPTIONS))


def test_a_shared_parameter_is_estimated_from_every_condition(logistic, table, sharing):
    def both(t, K, none, drug):
        return logistic.curve(t, np.where(table.treatment == "drug", drug, none), K, START)

    best, covariance = curve_fit(both, table.hour, table.n)
    expected = np.column_stack([best, np.sqrt(covariance.diagonal())])
    assert_allclose(numbers(sharing.joint.table, ["K", "r in none", "r in drug"]), expected, 1e-4)
    drug = sharing["drug"]
    assert_allclose(numbers(drug.table), expected[[2, 0]], 1e-4)
    assert_allclose(drug.model.parameter("r"), best[2], 1e-6)
    assert_allclose(drug.predict([5.5]).value, logistic.curve(5.5, best[2], best[0], START), 1e-6)
    assert_allclose(drug.profile("r").high.sel(parameter="r"), drug.table.high["r"], 1e-3)
    assert_allclose(drug.bootstrap(100).mean()[["r", "K"]], best[[2, 0]], 2e-3)
    assert not any("pooled" in note for note in drug.notes)
    with pytest.raises(jg.InputError, match="model of its own"):
        _ = sharing.joint.model


def test_numbers_and_several_labels_are_keys(logistic, table):
    dosed = table.assign(dose=2.5 * (table.treatment == "drug"))
    fits = jg.fit(logistic.model, dosed, by=["dose", "well"], **OPTIONS)
    assert fits.table.index.names == ["dose", "well", "parameter"]
    assert_allclose(numbers(fits[2.5, "B1"].table), reference(logistic, dosed[36:48]), 1e-4)
    # With no column of wells, only `by` tells the series apart.
    two = dosed[dosed.well.isin(["A1", "B1"])].drop(columns=["well", "treatment"])
    assert list(jg.fit(logistic.model, two, by="dose", **OPTIONS)) == [0, 2.5]


def test_each_condition_takes_its_own_rows_of_x0(logistic):
    starts = np.array([[0.01], [0.1], [0.3]])
    y = logistic.curve(T, 0.5, 2, starts)
    labels = {"time": T, "group": ("series", ["a", "b", "a"])}
    data = xr.Dataset({"n": (("series", "time"), y)}, labels)
    fits = jg.fit(logistic.model, data, by="group", x0=starts, starts=4)
    assert_allclose(fits.table.estimate.unstack()[["r", "K"]], [[0.5, 2]] * 2, 1e-6)


@pytest.mark.parametrize(("rows", "estimated"), [([12], 1), ([12, 24], 6)])
def test_if_several_first_rows_are_no_starts_then_none_is(logistic, table, rows, estimated):
    zeroed = table.assign(n=table.n.mask(table.index.isin(rows), 0))
    fits = jg.fit(logistic.model, zeroed, by="well", starts=4)
    assert sum("x0[0]" in fit.table.index for fit in fits.values()) == estimated


@pytest.mark.filterwarnings("ignore:The fits of")
def test_blank_wells_change_no_other(logistic, table):
    noise = np.random.default_rng(1).normal(0, 0.01, len(table))
    n = np.select([table.well == "B1", table.well > "B1"], [0, noise], table.n)
    fits = jg.fit(logistic.model, table.assign(n=n), by="well", starts=4)
    alone = jg.fit(logistic.model, table[table.well == "A1"], starts=4)
    pd.testing.assert_frame_equal(fits["A1"].table, alone.table, rtol=1e-6)
    assert "Every value is zero" in fits.failed["B1"]


@pytest.mark.parametrize(
    ("where", "query"),
    [
        (["hour <= 8", "Well != A1, b3"], "hour <= 8 and well not in ['A1', 'B3']"),
        ({"well": ["A1", "A2"], "treatment": "none"}, "well in ['A1', 'A2']"),
        (["treatment=drug", "n < 0.6", "time != 3"], "treatment == 'drug' & n < 0.6 & hour != 3"),
    ],
)
def test_rows_are_selected_as_pandas_selects_them(logistic, table, where, query):
    fit, rows = jg.fit(logistic.model, table, where=where, **OPTIONS), table.query(query)
    assert fit.count == len(rows)
    assert_allclose(numbers(fit.table), reference(logistic, rows), 1e-3)


def test_a_dose_holds_though_its_row_is_left_out():
    """x' = a u, with u = 1 until time 3 and 2 from then on."""
    x = np.maximum(T, 2 * T - 3)
    data = pd.DataFrame({"t": T, "x": 5 * x, "u": np.select([T == 0, T == 3], [1, 2], np.nan)})
    model = jg.ODE(lambda t, x, p: p["a"] * p["u"], "x", {"a": 1.0, "u": 1.0})
    fit = jg.fit(model, data, schedule={"u": "u"}, where=["t >= 1", "t != 3"], starts=2)
    assert_allclose(fit.table.estimate, 5)
    assert fit.loss < 1e-12


@pytest.mark.parametrize("name", ["by_well", "sharing"])
def test_fits_are_saved_whole(logistic, request, name):
    fits = request.getfixturevalue(name)
    fits.save("all.json")
    assert json.loads(Path("all.json").read_text())["version"] == 2
    again = jg.load_fit("all.json", model=logistic.model)
    assert (str(again), again.failed) == (str(fits), fits.failed)
    pd.testing.assert_frame_equal(again.table, fits.table)
    key = list(fits)[-1]
    fits[key].save("one.json")
    for one in (again[key], jg.load_fit("one.json", model=logistic.model)):
        assert str(one) == str(fits[key])
        xr.testing.assert_identical(one.fitted, fits[key].fitted)
        xr.testing.assert_allclose(one.predict([2.5]), fits[key].predict([2.5]))
    assert jg.plot.fit(jg.load_fit("all.json")).size == len(fits) + len(fits.failed)


def test_wells_are_drawn_in_their_places(table, by_well):
    grid = jg.plot.fit(by_well)
    assert [[ax.get_title() for ax in row] for row in grid] == [
        ["A1", "A2", "A3"],
        ["B1", "B2", "B3"],
    ]
    assert_allclose(grid[1, 2].lines[0].get_ydata(), table.n[table.well == "B3"])
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("hour", "n")
    assert grid[1, 1].texts[0].get_text() == "failed"
    assert len({ax.get_ylim() for ax in grid.flat}) == 1


def test_the_conditions_confidence_regions_share_one_plane(sharing):
    first = next(iter(sharing))
    ax = jg.plot.confidence_region(sharing, "r", "K", runs=8, colors={first: "#123456"})
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == list(sharing)
    assert ax.lines[0].get_color() == "#123456" != ax.lines[3].get_color()
    for best, fit in zip(ax.lines[1::3], sharing.values(), strict=True):
        assert_allclose(best.get_xydata()[0], fit.table.estimate[["r", "K"]])
    with pytest.raises(jg.InputError, match="regimes of its own"):
        jg.plot.confidence_region(sharing, "r", "K", regimes=True)


def test_each_condition_is_drawn_with_its_own_curve(logistic, sharing):
    for ax in jg.plot.fit(sharing).flat:
        fitted, curve = sharing[ax.get_title()].table.estimate, ax.lines[1]
        expected = logistic.curve(curve.get_xdata(), fitted["r"], fitted["K"], START)
        assert_allclose(curve.get_ydata(), expected, 1e-6)
    assert jg.plot.residuals(sharing.joint, by="well").shape == (2, 3)
    with pytest.raises(jg.InputError, match="2 panels"):
        jg.plot.fit(sharing, plt.gca())


@pytest.mark.slow
def test_the_command_selects_rows_and_fits_each_condition(logistic, table, capsys):
    table.to_csv("plate.csv", index=False)
    words = "fit plate.csv LotkaVolterra --by treatment --where hour<=8 well!=B3 --x0 0.05"
    outputs = "--starts 4 --profile --out f.json --plot f.png --table f.csv --json"
    assert main([*words.split(), *outputs.split()]) == 0
    rows = table.query("treatment == 'drug' and hour <= 8 and well != 'B3'")
    r = reference(logistic, rows)[0, 0]
    saved = pd.read_csv("f.csv", index_col=["treatment", "parameter"])
    assert_allclose(saved.estimate["drug", "growth[0]"], r, 1e-5)
    assert saved.profile_low["drug", "growth[0]"] < r
    assert_allclose(jg.load_fit("f.json")["drug"].model.growth, r, 1e-5)
    assert [one["label"] for one in json.loads(capsys.readouterr().out)["fits"]] == [
        ["none"],
        ["drug"],
    ]
    assert plt.imread("f.png").std() > 0.05


def test_arrays_keep_the_order_of_the_wells(logistic, table):
    names = {"A1": "A2", "A2": "A10", "A3": "A1"}
    renamed = table[table.well.isin(names)].replace({"well": names})
    found = jg.fit(logistic.model, renamed, by="well", **OPTIONS).to_xarray()
    assert found.well.values.tolist() == ["A1", "A2", "A10"]
    for well, rows in renamed.groupby("well"):
        estimates = found.estimate.sel(well=well, parameter=["r", "K"])
        assert_allclose(estimates, reference(logistic, rows)[:, 0], 1e-5)


def test_each_condition_has_a_bootstrap(logistic, table, by_well, sharing):
    runs = by_well.bootstrap(60)
    assert runs.index.unique("well").tolist() == ["A1", "A2", "A3", "B1", "B3"]
    error = reference(logistic, table[table.well == "A1"])[0, 1]
    assert 0.5 * error < runs.loc["A1", "r"].std() < 2 * error
    # A shared parameter has one value in each run.
    joint = sharing.bootstrap(5)
    assert_allclose(joint.loc["none", "K"], joint.loc["drug", "K"])


def test_an_interval_that_leaves_the_models_domain_is_withheld():
    """A straight line's slope is 0.97 ± 0.07 by least squares, but there is no model past 1."""
    model = jg.ODE(lambda t, x, p: p["r"] + 1e-9 * (1 - p["r"]) ** 0.5 + 0 * x, "x", {"r": 0.5})
    data = pd.DataFrame({"time": [0, 1, 2, 3], "x": [1, 2.3, 2.7, 3.96]})
    fit = jg.fit(model, data, x0=[1], starts=4)
    assert fit.table.status["r"] == "weak" and np.isnan(fit.table.high["r"])
    assert any("cannot be solved" in note for note in fit.notes)
