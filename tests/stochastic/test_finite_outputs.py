"""The pictures and the commands of finite populations."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import REFERENCE, assert_reference
from scipy import stats

import jaxgame as jg
from jaxgame.cli._main import main

A = [[1, 0.75], [1.25, 0.5]]
SMALL = jg.CompetitionGame(A, 0.6, 0.1, 20)
ODD = jg.CompetitionGame(A, 0.6, 0.1, 20, states=[r"$\odd$", "_y"])
SPEC = f"""
[model]
name = "CompetitionGame"
payoff = {A}
birth = 0.6
death = 0.1
scale = 20

[run]
x0 = [3, 3]
t1 = 5
"""


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.toml").write_text(SPEC)
    yield
    plt.close("all")


def span(band, x):
    """The lowest and highest point of a filled band at `x`."""
    corners = band.get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return [heights.min(), heights.max()]


def test_runs_lie_in_their_bands_over_the_deterministic_path():
    sample = jg.sample(SMALL.with_parameters({"M": 2000}), [10, 90], 20, runs=50)
    ax = jg.plot.runs(sample, shown=2, bands=[0.8])
    assert_reference("lv-fig1b-state", [line.get_ydata()[-1] for line in ax.lines])
    band, lines = ax.collections[:2]
    np.testing.assert_allclose(span(band, 20), np.quantile(sample.x[:, -1, 0], [0.1, 0.9]))
    np.testing.assert_array_equal(np.array(lines.get_segments())[..., 1], sample.x[:2, :, 0])


def test_a_picture_counts_the_runs_that_stopped():
    with pytest.warns(UserWarning, match="reached a limit"):
        sample = jg.sample(SMALL, [9, 9], 50, runs=4, max_events=10)
    assert jg.plot.runs(sample, deterministic=False).get_title() == "4 of 4 runs stopped early"


@pytest.mark.filterwarnings("ignore:.*no good result")
def test_curves_show_their_intervals_and_mark_runs_cut_off():
    ds = jg.sweep(ODD, {"M": [200, 5, 10]}, x0=[3, 3], measure=jg.Fixation(200, t1=100))
    ax = jg.plot.fixation(ds)
    first = ds.isel(state=0)
    for size in (5, 200):
        point = first.sel(M=size)
        assert span(ax.collections[0], size) == [point.probability_low, point.probability_high]
    assert ax.lines[1].get_xydata().tolist() == [[200, first.probability[0]]]
    ax.figure.canvas.draw()  # A name that is read as mathematics would fail here.
    assert len(ax.get_legend().texts) == 3


def test_a_map_marks_the_intervals_that_hold_a_reference():
    axes = {"b": np.linspace(0.3, 1, 5), "c": [0.5, 1, 2]}
    ds = jg.sweep(SMALL, axes, x0=[3, 3], measure=jg.Fixation(200))
    ax = jg.plot.fixation(ds, state="x2", reference=0.5)
    table = ds.sel(state="x2").to_dataframe().query("probability_low <= 0.5 <= probability_high")
    assert len(table) and sorted(map(tuple, ax.lines[-1].get_xydata())) == sorted(table.index)
    assert "x2, to within 0.07" in ax.figure.axes[1].get_ylabel()


def test_a_density_has_the_first_type_across():
    found = jg.quasi_stationary(ODD, [3, 3])
    ax = jg.plot.distribution(found, log=True)
    image, (left, _, bottom, _) = ax.images[0].get_array(), ax.images[0].get_extent()
    assert (left, bottom) == (0.5, 0.5)
    assert image[1, 6] == found.probability[(found.counts == [7, 2]).all(1)]
    ax.figure.canvas.draw()


def test_one_types_distribution_is_a_curve():
    found = jg.stationary(jg.Moran(A, 30, 0, mutation=0.1))
    heights, edges, _ = jg.plot.distribution(found).patches[0].get_data()
    np.testing.assert_allclose(heights, stats.betabinom.pmf(edges[:-1] + 0.5, 30, 3.75, 3.75))


def test_who_invades_whom():
    """Defectors beat cooperators, tit-for-tat beats defectors, and the other pair is neutral."""
    payoff, names = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]], ["C", "D", "T"]
    ax = jg.plot.invasion_graph(jg.Moran(payoff, 50, 0.1, rule="fermi", states=names))
    assert [text.get_text() for text in ax.texts[:3]] == ["C\n6.35%", "D\n30.9%", "T\n62.8%"]
    name = dict(zip(ax.patches[:3], names, strict=True))
    links = {name[link.patchA] + name[link.patchB]: link.get_linestyle() for link in ax.patches[3:]}
    assert links == {"CD": "solid", "DT": "solid", "CT": "--"}


@pytest.mark.parametrize("draw", ["runs", "fixation", "distribution", "invasion_graph"])
def test_a_picture_names_the_result_that_it_needs(draw):
    with pytest.raises(jg.InputError, match="Expected"):
        getattr(jg.plot, draw)(SMALL)


def test_the_fixation_command(capsys):
    def run(options):
        assert main(f"fixation spec.toml --json {options}".split()) == 0
        return json.loads(capsys.readouterr().out)

    exact = run("--out exact.csv")
    times = exact["absorption_time"], exact["extinction_time"]
    assert_reference("ssa-small", [exact["probability"][0], *times])
    assert "x1" in pd.read_csv("exact.csv").to_csv()
    found = run("--precision 0.02 --plot bars.png")
    low, high = found["probability_low"][0], found["probability_high"][0]
    assert low < exact["probability"][0] < high <= low + 0.04
    assert found["cut_off"] == 0  # The `t1` in [run] is not a limit on these runs.
    assert plt.imread("bars.png").std() > 0
    assert main(["fixation", "spec.toml", "--runs", "0"]) == 2
    assert "`runs` must be a whole number" in capsys.readouterr().err


def test_the_simulate_command_samples(capsys):
    with open("spec.toml", "a") as spec:
        spec.write("runs = 4000\nts = [0, 5]\n")
    assert main(["simulate", "spec.toml", "--json"]) == 0
    x = np.array(json.loads(capsys.readouterr().out)["x"])[:, -1]
    mean, variance = np.reshape(REFERENCE["ssa-small-moments"]["value"][:4], (2, 2))
    assert (abs(x.mean(0) - mean) < 4 * np.sqrt(variance / 4000)).all()


def test_the_shipped_map_agrees_with_the_master_equation():
    assert main(["sweep", "fixation-map", "--out", "map.zarr"]) == 0
    ds = xr.open_zarr("map.zarr").load().isel(state=0)
    assert dict(ds.sizes) == {"b": 64, "c": 64}
    assert (ds.runs == 1000).all() and not ds.status.any()
    some = ds.isel(b=slice(0, 64, 21), c=slice(0, 64, 21))
    model, axes = SMALL.with_parameters({"M": 30}), {"b": some.b.values, "c": some.c.values}
    p = jg.sweep(model, axes, x0=[3, 3], measure=jg.Fixation(rtol=1e-4)).probability.values[..., 0]
    scores = (some.probability.values - p) / np.sqrt(p * (1 - p) / 1000)
    assert stats.chi2.sf((scores**2).sum(), scores.size) > 1e-3
