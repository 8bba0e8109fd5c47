"""`jaxgame simulate`, and the picture of a trajectory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxgame as jg

LOGISTIC = """
[model]
name = "LotkaVolterra"
growth = [1, 2]
interaction = [[1, 0], [0, 1]]
states = ["_u", "$v^$"]
[run]
x0 = [0.1, 0.2]
t1 = 2
"""
TIMES = "ts = { start = 0, stop = 2, points = 3 }\n"
R, T = np.array([1, 2]), np.arange(3.0)[:, None]
EXACT = R / (1 + 9 * np.exp(-R * T))
DEATHS = """
[model]
name = "Reactions"
rates = "mine.py:rates"
changes = [[-1]]
states = ["n"]
params = { k = 1 }
[simulate]
x0 = [100]
t1 = 1
runs = 400
ts = [0, 1]
"""


def test_every_output_holds_the_solution(cli):
    data = cli("simulate spec.toml --out a.zarr --plot a.png --json", LOGISTIC + TIMES).data
    np.testing.assert_allclose(data["x"], EXACT, 1e-6)
    np.testing.assert_allclose(xr.open_zarr("a.zarr", consolidated=False)["x"], EXACT, 1e-6)
    assert "exists" in cli("simulate spec.toml --out a.zarr", status=2).err
    assert f"{EXACT[-1, 0]:.4}"[:-1] in cli("simulate spec.toml --out a.csv").out
    np.testing.assert_allclose(pd.read_csv("a.csv")[["x[_u]", "x[$v^$]"]], EXACT, 1e-6)
    cli("export a.zarr a.nc")
    with xr.open_dataset("a.nc", engine="h5netcdf") as ds:
        np.testing.assert_allclose(ds["x"], EXACT, 1e-6)
        assert ds["status"] == 0
    assert cli("info a.zarr --json").data["attributes"]["settings"] == {"x0": [0.1, 0.2], "t1": 2}
    cli("plot a.zarr b.png")
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_a_failed_solve_is_no_mistake_of_the_users(cli):
    explosive = LOGISTIC.replace("[[1, 0]", "[[-100, 0]") + TIMES
    assert cli("simulate spec.toml --out a.csv", explosive, status=1).out == ""
    assert not Path("a.csv").exists()


def test_an_event_stops_the_run_and_is_reported(cli):
    Path("mine.py").write_text("def half(t, x, p):\n    return x[0] - 0.5")
    events = '[[model.events]]\nname = "half"\nwhen = "mine.py:half"\nstop = true\n'
    spec = LOGISTIC.replace("[model]", f'[model]\nname = "Hybrid"\n{events}[model.model]')
    out = cli("simulate spec.toml", spec.replace("t1 = 2", "t1 = 5")).out
    assert f"at t = {np.log(9):g}" in out  # 1 / (1 + 9 exp(-t)) = 1/2
    assert out.split()[-3:] == ["half", "1", f"{np.log(9):g}"]


def test_runs_are_sampled(cli):
    Path("mine.py").write_text("def rates(t, x, p):\n    return p['k'] * x")
    x = np.array(cli("simulate spec.toml --out a.zarr --json", DEATHS).data["x"])
    assert x.shape == (400, 2, 1)
    p = np.exp(-1)  # Each of 100 survives with this chance.
    assert abs(x[:, 1].mean() - 100 * p) < 4 * np.sqrt(100 * p * (1 - p) / 400)
    cli("export a.zarr a.csv")
    np.testing.assert_array_equal(pd.read_csv("a.csv")["x[n]"], x.ravel())
    cli("plot a.zarr a.png")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t1 = 2", "", "needs `t1`"),
        ("t1 = 2", 't1 = "long"', "t1"),
        ("0.1, 0.2", "-0.1, 0.2", "negative"),
        ("t1 = 2", 't1 = 2\nsolver = "Tsit"', "Did you mean 'Tsit5'"),
        ("t1 = 2", "t1 = 2\nrtoll = 1", "Did you mean 'rtol'"),
        ("t1 = 2", "t1 = 2\nrtol = [1]", "rtol"),
        ("t1 = 2", 't1 = 2\nmax_steps = "many"', "max_steps"),
        ("t1 = 2", "t1 = 2\nts = [[1]]", "ts"),
        ("t1 = 2", "t1 = 2\nruns = 3", "Individuals"),
    ],
)
def test_mistakes_are_named(cli, old, new, message):
    assert message in cli("simulate spec.toml", LOGISTIC.replace(old, new), status=2).err


def test_the_picture_has_a_named_line_for_each_state():
    model = jg.LotkaVolterra(R, np.eye(2), states=["_u", "$v^$"])
    run = jg.simulate(model, [0.1, 0.2], 2, ts=T[:, 0])
    ax = jg.plot.trajectory(run, Figure().add_subplot(), log=True)
    ax.figure.draw_without_rendering()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], EXACT.T, 1e-6)
    assert len(ax.get_legend().get_texts()) == 2
    assert ax.get_yscale() == "log"
    assert len(jg.plot.trajectory(run, Figure().add_subplot(), states="_u").lines) == 1
    with pytest.raises(jg.InputError, match="Did you mean '_u'"):
        jg.plot.trajectory(run, states=["u"])
