"""Measures written with public names alone, against closed forms."""

import dataclasses
import json
import math
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxgame as jg
from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._portable import PortableKernel

GROWTH = jg.ODE(lambda t, x, p: p["r"] * x, ("u", "v"), {"r": 1.0})
RATES = np.geomspace(0.01, 3, 41)


@dataclasses.dataclass(frozen=True)
class Rise(jg.Measure):
    """Euler's method multiplies by 1 + r dt, so it takes log(level) / log(1 + r dt) steps."""

    level: float = 10
    dt: float = 0.1
    max_steps: int = 10_000

    def start(self, model, x0):
        return {"t": 0, "x": x0}  # An integer, which `step` makes a float.

    def step(self, model, state):
        x = state["x"] + self.dt * model.vector_field(state["t"], state["x"])
        return {"t": state["t"] + self.dt, "x": x}

    def done(self, model, state):
        return state["x"][0] >= self.level

    def finish(self, model, state):
        return {"time": state["t"], "end": state["x"], "slow": state["t"] > 20.05}


def rise_time(r, level=10, dt=0.1):
    return dt * np.ceil(np.log(level) / np.log1p(r * dt))


class Path(jg.Measure):
    def __init__(self, times):
        self.times = times

    def compute(self, model, x0):
        return {"path": jnp.outer(jnp.exp(model.parameter("r") * jnp.array(self.times)), x0)}

    def dims(self, model):
        return {"path": ("t", "state")}

    def coords(self, model):
        return {"t": self.times}


def sweep(measure, rates=RATES, **options):
    return jg.sweep(GROWTH, {"r": rates}, measure=measure, **{"x0": [1, 2]} | options)


@pytest.mark.parametrize(("engine", "kernel"), [("auto", CpuKernel), ("diffrax", PortableKernel)])
def test_a_loop_runs_on_the_engine_that_is_recorded(engine, kernel, monkeypatch):
    counts, call = [], kernel.__call__

    def spy(self, points, **options):
        counts.append(len(points[0]))
        return call(self, points, **options)

    monkeypatch.setattr(kernel, "__call__", spy)
    ds = sweep(Rise(), engine=engine)
    assert sum(counts) == len(RATES)
    assert ds.attrs["engine"] == ("fused" if kernel is CpuKernel else "diffrax")
    np.testing.assert_allclose(ds["time"], rise_time(RATES), rtol=1e-11)
    assert ds["end"].dims == ("r", "state") and list(ds)[1:] == ["time", "end", "slow"]


def test_a_point_that_is_never_done_is_cut_off_and_one_done_at_once_takes_no_step():
    with pytest.warns(UserWarning, match="1 MAX_STEPS"):
        ds = sweep(Rise(max_steps=25), [-1, 1])  # The second takes exactly 25.
    assert ds["status"].values.tolist() == [jg.Status.MAX_STEPS, 0]
    np.testing.assert_allclose(ds["time"], [np.nan, 2.5])
    assert sweep(Rise(level=0.5), [1])["time"] == 0


def test_a_changed_setting_is_never_served_stale_nor_resumed(tmp_path):
    class Mutable(jg.Measure):
        level, dt = 10, 0.1
        start, step, done, finish = Rise.start, Rise.step, Rise.done, Rise.finish

    measure, path = Mutable(), tmp_path / "a.zarr"
    xr.testing.assert_equal(sweep(measure, store=path), sweep(measure, store=path))
    Mutable.level = 5
    np.testing.assert_allclose(sweep(measure)["time"], rise_time(RATES, 5))
    with pytest.raises(jg.InputError, match="code of the measure differs"):
        sweep(measure, store=path)


def test_compute_names_its_dimensions_alone_together_and_in_a_store(tmp_path):
    ds = sweep({"a": Path([0.0, 1.0, 2.0]), "b": Rise()}, store=tmp_path / "a.zarr")
    assert ds["a_path"].dims == ("r", "a_t", "state") and ds.attrs["engine"] == "diffrax+fused"
    np.testing.assert_allclose(ds["a_path"].sel(a_t=2, state="v"), 2 * np.exp(2 * RATES))
    assert json.loads(ds.attrs["measure"])[0] == {"name": "Path", "times": [0, 1, 2]}


def test_a_loop_is_refined_and_verified_at_a_tighter_tolerance():
    rates = np.linspace(0.02, 1, 500)
    ds = sweep(Rise(), rates, refine=16, verify=20, progress=False)
    np.testing.assert_array_equal(ds["slow"], rise_time(rates) > 20.05)
    report = json.loads(ds.attrs["verification"])
    assert ds["computed"].mean() < 0.1 and not report["differ"]
    assert not report["independent"] and report["checks"]["slow"] == "recomputed"

    @dataclasses.dataclass(frozen=True)
    class Coarse(jg.Measure):
        rtol: float

        def compute(self, model, x0):
            return {"value": 1 + self.rtol}

    with pytest.warns(UserWarning, match="2 of 2 points differ"):
        sweep(Coarse(0.1), [1, 2], verify=2)


@pytest.mark.parametrize("carried", [False, True])
def test_each_step_gets_fresh_noise(carried):
    """The sum of 16 standard normal numbers has the variance 16; one number 16 times has 256."""

    class Walk(jg.Measure):
        def start(self, model, x0, key):
            return 0, 0.0, key

        def step(self, model, state, key):
            own, other = jax.random.split(state[2])
            return state[0] + 1, state[1] + jax.random.normal(other if carried else key), own

        def done(self, model, state):
            return state[0] == 16

        def finish(self, model, state):
            return {"end": state[1]}

    ds = sweep(Walk(), [1, 2], draws=1000)
    assert abs(ds["end"][0].var() / 16 - 1) < 4 * math.sqrt(2 / 1000)
    np.testing.assert_array_equal(ds["end"][0], ds["end"][1])


def test_the_manuals_model_and_loop_are_fused_and_meet_the_closed_form():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    assert not re.search(r"jaxgame\.|jg\._", "".join(blocks))
    namespace = {"__name__": "__main__"}
    for block in blocks:
        if "class Harvest" in block or "class Recovery" in block:
            exec(re.sub(r"jg\.plot.*", "", block), namespace)
    ds = namespace["recovery"]
    assert ds.attrs["engine"] == "fused" and not ds["status"].any()
    # The logistic curve, solved for the time: n / (K - n) grows at the rate r - h.
    rate, capacity = ds["r"] - ds["h"], 1 - ds["h"] / ds["r"]
    odds = [n / (capacity - n) for n in (0.01, 0.5)]
    assert abs(ds["recovery_time"] - np.log(odds[1] / odds[0]) / rate).max(skipna=False) < 1e-4


def variant(base=Rise, **methods):
    return type("Mine", (base,), methods)()


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        (jg.Measure(), "defines none of these"),
        (variant(jg.Measure, start=Rise.start), "Mine defines start"),
        (variant(compute=Path.compute), "either `compute`, or"),
        (variant(step=lambda self, m, s: (s["t"], s["x"])), "structure and shapes"),
        (variant(step=lambda self, m, s: s | {"t": s["x"]}), "structure and shapes"),
        (variant(start=lambda self, m, x: "ready"), "numbers and arrays"),
        (variant(done=lambda self, m, s: s["x"] > 1), r"\.any\(\)"),
        (variant(done=lambda self, m, s: s["t"]), "true or false"),
        (variant(done=lambda self, m, s: s["t"] > 1 or s["t"] < 0), "(?s)Mine.done.*jnp.where"),
        (variant(finish=lambda self, m, s: s["t"]), "must return a dict"),
        (variant(start=lambda self, m, x, key: x), "draws="),
        (variant(dims=lambda self, m: {"tim": "a"}), "Did you mean 'time'"),
        (variant(dims=lambda self, m: {"end": ("a", "b")}), "one name for each"),
        (variant(dims=lambda self, m: {"end": "r"}), "named 'r'"),
        (variant(dims={"end": "a"}, coords={"a": [1, 2, 3]}), "2 numbers or names"),
        (Rise(max_steps=0), "max_steps"),
    ],
)
def test_a_mistake_is_named(measure, words):
    with pytest.raises(jg.InputError, match=words):
        sweep(measure)
