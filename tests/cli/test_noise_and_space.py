"""The commands on games in groups, on models with chance and on cells, from the shipped specs."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image

import jaxgame as jg
from jaxgame.cli._spec import examples


def example(name, *changes):
    text = examples()[name].read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def is_drawn(name):
    return plt.imread(name).std() > 0.05


@pytest.mark.slow
def test_logit_revision_has_its_hopf_point_at_a_sixth_of_loss_less_win(cli):
    assert "hopf  0.1666666667" in cli("bifurcations logit --vary noise").out


@pytest.mark.slow
def test_a_start_in_counts_follows_the_size_of_the_population(cli):
    # Without selection, one player in N takes over with the chance 1 / N.
    spec = example("group-game", ("selection = 0.1", "selection = 0"), ("32", "2"))
    found = cli("sweep spec.toml --json", spec).data["results"]
    assert_allclose(found["probability[hunters]"], 1 / np.array(found["size"]))


def test_an_ensemble_of_an_sde_with_its_own_quantity_at_several_times(cli):
    times = "ts = { start = 5, stop = 10, points = 2 }, runs = 1000"
    cli("sweep spec.toml --out a.zarr --plot a.png", example("sde", ("runs = 1000", times)))
    ds = xr.open_zarr("a.zarr", chunks=None).sel(time=10)
    # The variance is s² / 2k, so the mean of k z² is s² / 2 whatever k is.
    assert (abs(ds.load_mean - 0.125) < 4 * ds.load_mean_error).all()
    assert jg.Model.from_recipe(ds.attrs["recipe"]).parameter("s") == 0.5
    assert is_drawn("a.png")


def test_a_model_with_no_deterministic_limit_gets_one_run(cli):
    spec = example("feast-and-famine", ("runs = 200", ""))
    assert "1 run at t = 30" in cli("simulate spec.toml --out a.csv", spec).out
    run = pd.read_csv("a.csv")
    assert set(run["environment"]) == {0, 1}
    assert run["x[n]"].between(49.99, 450).all()  # It stays between the two capacities.


@pytest.mark.slow
def test_patches_fill_from_one_and_are_written_a_row_to_each(cli):
    out = cli("simulate spec.toml --out a.zarr", example("patches", ("t1 = 10\n", "t1 = 50"))).out
    assert "2 cells at t = 50" in out
    cli("export a.zarr a.csv")
    table = pd.read_csv("a.csv").set_index(["time", "patch"])["x[n]"]
    assert_allclose(table[0], [1, 0])
    assert_allclose(table[50], [1.85887056, 5.05192895], 1e-5)  # The root, by SciPy.
    cli("plot a.zarr a.png")
    assert is_drawn("a.png")


PLANE = """
[model]
name = "Spatial"
shape = [6, 8]
spacing = 1
diffusion = 1
model = { name = "Equations", text = "u' = -k*u", params = { k = 1 } }
[axes]
k = [1, 2]
[run]
x0 = ["row == 0"]
t1 = 1
measure = { name = "FinalState", t1 = 1 }
[simulate]
ts = [0, 0.5, 1]
"""


@pytest.mark.slow
def test_a_plane_is_drawn_filmed_and_summarised(cli):
    # Diffusion keeps the mean, which starts at 1/6 and decays at the rate k.
    data = cli("simulate spec.toml --out a.zarr --plot a.png --json", PLANE).data
    assert_allclose(np.mean(data["x_end"]), np.exp(-1) / 6, 1e-4)
    cli("plot a.zarr a.gif")
    with Image.open("a.gif") as film:
        assert film.n_frames == 3
    swept = cli("sweep spec.toml --plot b.png")
    assert "Too wide to list: x" in swept.err and "mean over the cells" in swept.err
    assert is_drawn("a.png") and is_drawn("b.png")
    dims = cli("info a.zarr --json").data["variables"]["x"]["dims"]
    assert dims == ["time", "row", "column", "state"]


def test_only_cells_are_filmed(cli):
    assert "A film shows" in cli("simulate predator-prey --plot a.gif", status=2).err
    assert not Path("a.gif").exists()


@pytest.mark.slow
def test_two_patches_have_a_portrait_with_an_axis_for_each(cli):
    cli("equilibria patches --plot a.svg")
    assert "n[1] at rest" in Path("a.svg").read_text(encoding="utf-8")
