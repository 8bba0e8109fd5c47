"""What every function in `jg.plot` promises."""

import functools
import inspect
import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import sparse

import jaxgame as jg

# A name that would be a broken formula if it were not shown as typed.
STATES = [r"$\a$", "_b"]
GAME = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]], states=STATES)
MORAN = jg.Moran([[1, 4], [2, 3]], 10, 0.5, states=STATES)
MAX_BYTES = 1_000_000


@functools.cache
def million():
    """Every variable that a plot of a sweep reads, at 1024 x 1024 points."""
    p = np.linspace(0.1, 1, 1024)
    radius, dims = np.hypot(p[:, None], p), ("p", "q")
    each = ((*dims, "state"), np.stack([0 * radius + 1, 0 * radius], -1))
    chance = (each[0], np.stack([radius / 2, 1 - radius / 2], -1))
    data = {
        "status": (dims, np.zeros(radius.shape, np.int8)),
        "outcome": (dims, np.int8(1) + (radius < 0.8)),
        "survives": (each[0], each[1] > 0),
        "invasion_rate": (each[0], chance[1] - 0.5),
        "period": (dims, radius),
        **dict.fromkeys(("x_min", "x_max", "x_mean"), each),
        **dict.fromkeys(("probability", "probability_low", "probability_high"), chance),
        "orbit": (("p", "visit"), np.random.default_rng(0).random((1024, 1024)) * p[:, None]),
    }
    return xr.Dataset(data, {"p": p, "q": p, "state": STATES})


@functools.cache
def fitted():
    t = np.arange(8.0)
    data = pd.DataFrame({"time": t, STATES[0]: np.exp(-0.5 * t) + 0.01 * np.cos(3 * t)})
    decay = jg.ODE(lambda t, x, p: -p["k"] * x, STATES[:1], {"k": 1.0})
    return jg.fit(decay, data, free=["k", "x0"], starts=1)


def starts():
    ds = million().isel(p=slice(None, None, 4), q=slice(None, None, 4))
    return ds.assign(period=ds.period * 0 + 1).rename(p="x0[0]", q="x0[1]")


def run_of_a_million_times():
    t = np.linspace(0, 50, 500_000)
    x = np.stack([np.sin(t), np.cos(t)], -1)
    return type("Run", (), {"t": t, "x": x, "states": STATES})


def run_on_cells(*shape):
    x = np.random.default_rng(0).random((4, *shape, 2))
    return type("Run", (), {"t": np.arange(4.0), "x": x, "states": STATES})


def ring(count):
    return jg.Patches(GAME, sparse.eye(count, k=1) + sparse.eye(count, k=1 - count), 1)


# Each plot's arguments. Those in `COSTLY` need an analysis that is slow to compile.
CASES = {
    "animate": lambda: ([run_on_cells(64, 64), "run.gif"], {}),
    "basins": lambda: ([starts()], {}),
    "bifurcation_diagram": lambda: ([jg.bifurcations(GAME, "growth[0]", (0.2, 3))], {}),
    "boundaries": lambda: ([jg.boundaries(GAME, {"r1": (0.2, 3), "r2": (0.5, 2)})], {}),
    "confidence_region": lambda: ([fitted(), "k", "x0[0]"], {"runs": 50}),
    "dispersion": lambda: ([jg.dispersion(jg.Spatial(GAME, [1, 3], 8, 1), [2 / 3] * 2)], {}),
    "distribution": lambda: ([jg.stationary(MORAN.with_parameters({"mu": 0.1}))], {}),
    "explore": lambda: ([GAME, {"r1": (0.5, 2)}], {"x0": [0.1, 0.2], "t1": 3}),
    "fit": lambda: ([fitted()], {}),
    "fixation": lambda: ([million()], {}),
    "heatmap": lambda: ([million(), "invasion_rate"], {"state": STATES[0]}),
    "invasibility": lambda: ([million()], {"resident": STATES[0], "mutant": STATES[1]}),
    "invasion_graph": lambda: ([MORAN], {}),
    "network": lambda: ([ring(3000), run_on_cells(3000).x[0]], {}),
    "orbit_diagram": lambda: ([million().isel(q=0)], {}),
    "phase_diagram": lambda: ([million()], {}),
    "portrait": lambda: ([GAME], {"cycles": False}),
    "profiles": lambda: ([fitted()], {"parameters": "k"}),
    "residuals": lambda: ([fitted()], {}),
    "runs": lambda: ([jg.sample(MORAN, [5, 5], 5, runs=2500)], {"deterministic": False}),
    "simplex": lambda: ([jg.Replicator(-np.eye(3), states=[*STATES, "c"])], {"cycles": False}),
    "snapshots": lambda: ([run_on_cells(512, 512)], {}),
    "space_time": lambda: ([run_on_cells(20_000)], {}),
    "trajectory": lambda: ([run_of_a_million_times()], {}),
}
COSTLY = {"bifurcation_diagram", "boundaries", "confidence_region", "fit", "profiles", "residuals"}


def test_every_plot_has_a_case_and_an_optional_ax():
    assert set(CASES) == set(jg.plot.__all__)
    for name in CASES:
        assert inspect.signature(getattr(jg.plot, name)).parameters["ax"].default is None


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in COSTLY)) for n in CASES]
)
def test_a_plot_draws_on_its_ax_alone_and_saves_small(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments, options = CASES[name]()
    before = dict.copy(mpl.rcParams), plt.get_fignums()
    ax = Figure().add_subplot()
    assert getattr(jg.plot, name)(*arguments, ax=ax, **options) is ax
    assert ax.has_data() or any(child.has_data() for child in ax.child_axes)
    for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        ax.figure.savefig(file := io.BytesIO(), format=kind)
        assert file.getvalue().startswith(start)
        assert len(file.getvalue()) < MAX_BYTES
    assert (dict.copy(mpl.rcParams), plt.get_fignums()) == before


def test_invasibility_tells_steady_from_cycling_residents_and_needs_a_rare_mutant():
    ds = million().isel(p=[0, 600, 1023], q=[0]).copy(deep=True)
    ds["invasion_rate"][:, 0, 1] = [1, -1, 1]
    ds["survives"][2] = False
    names = {"resident": STATES[0], "mutant": STATES[1]}
    ax = jg.plot.invasibility(ds, Figure().add_subplot(), **names)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert [labels[i] for i in ax.images[0].get_array()[0]] == [
        "invades a fluctuating resident",
        "fails against a fluctuating resident",
        "resident dies out",
    ]
    with pytest.raises(jg.InputError, match="Start it at 0"):
        jg.plot.invasibility(ds, resident=STATES[1], mutant=STATES[0])
