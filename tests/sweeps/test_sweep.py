"""Grids, starts, builders and function measures, against values worked out by hand."""

import json
import math
import os
import signal
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.common import _progress
from jaxgame.lanes._kernel import remembered
from jaxgame.measures._measure import Measure, Plan, Variable

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
RPS = jg.Replicator([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])


def echo(model, x0):
    return {"A": model.payoff, "start": x0}


def rates(model, x0):
    return {"rate": model.per_capita(0.0, x0)}


def sweep(axes, model=GAME, **options):
    return jg.sweep(model, axes, **{"x0": [1, 1], "measure": echo} | options)


class Indices(Measure):
    """Gives each point's place, after calling `hook` with the batch."""

    def __init__(self, hook):
        self.hook = hook

    def _plan(self, model, x0, settings):
        def run(batch):
            self.hook(batch)
            return {"place": batch.index, "status": np.zeros(len(batch))}

        return Plan({"place": Variable(dtype=np.int64, missing=-1)}, run, "fused")


@pytest.fixture
def compilations():
    events = []

    def listen(name, seconds, **_):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


values = st.lists(st.floats(0.1, 10), min_size=1, max_size=5)


@given(values, values, values, st.integers(1, 130))
def test_every_point_has_its_own_values_in_the_order_given(r2, c, y, chunk_size):
    ds = sweep({"r2": r2, "payoff[1,0]": c, "x0[1]": y}, measure=rates, chunk_size=chunk_size)
    assert ds["rate"].dims == ("r2", "payoff[1,0]", "x0[1]", "state")
    assert ds["r2"].values.tolist() == r2
    r2, c, y = np.ix_(r2, c, y)
    expected = r2 * (1 - (1 + y) ** 2 / (c + 9 * y))
    np.testing.assert_allclose(ds["rate"].sel(state="x2"), expected, rtol=1e-12, atol=1e-13)


def test_a_stack_is_one_axis_and_an_entry_overrides_it():
    stack, starts = 1 + np.arange(12).reshape(3, 2, 2), [[1, 2], [3, 4]]
    ds = sweep({"c": [50], "payoff": stack, "x0[0]": [7], "x0": starts}, x0=None)
    np.testing.assert_array_equal(ds["payoff_values"], stack)
    stack[:, 1, 0] = 50
    np.testing.assert_array_equal(ds["A"][0, :, 0, 1], stack)
    np.testing.assert_array_equal(ds["start"][0, 2, 0], [[7, 2], [7, 4]])


def test_one_number_serves_for_a_whole_vector():
    ds = sweep({"growth": [2, 3, 4]}, measure=rates)
    np.testing.assert_allclose(ds["rate"], np.outer([2, 3, 4], [1 - 4 / 10.8, 0.6]))


def test_a_table_gives_a_point_a_row():
    table = pd.DataFrame({"c": [2, np.nan, 4], "x0[0]": [5, 6, 7]}, index=[30, 10, 20])
    with pytest.warns(UserWarning, match="1 of 3"):
        ds = sweep(table)
    assert ds["status"].dims == ("point",)
    assert ds["status"].values.tolist() == [0, jg.Status.INVALID, 0]
    assert (ds["A"].sel(point=20)[1, 0], ds["start"].sel(point=20)[0]) == (4, 7)


def test_a_builder_ties_parameters_and_keeps_its_defaults():
    def game(cost, benefit=3, n=2):
        return jg.DensityGame([[benefit - cost, 1], [benefit, 1]], jnp.ones(n))

    with pytest.warns(UserWarning, match="2 INVALID"):
        ds = sweep({"cost": [4, 1, 2], "x0[1]": [5, 6]}, game, x0=lambda m: m.payoff[:, 0])
    np.testing.assert_array_equal(ds["start"][:, 1], [[np.nan, np.nan], [2, 6], [1, 6]])
    assert json.loads(ds.attrs["model"])["builder"] == "game"


@pytest.mark.parametrize(
    ("axes", "x0", "expected"),
    [
        ({"x0[0]": [0.6]}, [0.2, 0.2, 0.6], [0.6, 0.1, 0.3]),
        ({"x0[0]": [0.6]}, [0.5, 0, 0.5], [0.6, 0, 0.4]),
        ({"x0[0]": [0.6]}, [1, 0, 0], [0.6, 0.2, 0.2]),
        ({"x0[0]": [0.1], "x0[-1]": [0.2]}, None, [0.1, 0.7, 0.2]),
        ({"x0[0]": [0.7], "x0[1]": [0.1 + 0.2 + 1e-16]}, None, [0.7, 0.3, 0]),
        ({"x0[0]": [0.7], "x0[1]": [0.3 - 1e-16]}, None, [0.7, 0.3, 0]),
    ],
)
def test_a_share_of_a_simplex_rescales_the_others(axes, x0, expected):
    np.testing.assert_allclose(sweep(axes, RPS, x0=x0)["start"].squeeze(), expected, rtol=1e-14)


def test_invalid_points_are_marked_counted_once_and_never_run():
    seen = []
    with pytest.warns(UserWarning, match=r"5 of 9 points .*5 INVALID") as caught:
        ds = sweep(
            {"r2": [0, 1, 2], "x0[0]": [1, -1, 0]},
            measure=Indices(lambda batch: seen.extend(batch.index)),
            chunk_size=2,
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    assert seen == [3, 5, 6, 8]
    assert ds["place"].values.tolist() == [[-1, -1, -1], [3, -1, 5], [6, -1, 8]]
    np.testing.assert_array_equal(ds["status"] == jg.Status.INVALID, ds["place"] < 0)


@pytest.mark.parametrize("chunk_size", [1, None])
@pytest.mark.parametrize(
    ("model", "axes", "reason"),
    [
        (GAME, {"r2": [1, -1, -2]}, r"At r2 = -1: .*growth"),
        (GAME, {"x0[1]": [1, 2, -3]}, r"At x0\[1\] = -3: .*x0"),
        (jg.Seasonal(GAME, "r1", 0.2, 10), {"amplitude": [0.5, 1.5]}, "1.5: .*multiplied by -0.5"),
    ],
)
def test_the_warning_says_why_the_first_invalid_point_is_so(model, axes, reason, chunk_size):
    with pytest.warns(UserWarning, match=reason) as caught:
        sweep(axes, model, measure=lambda model, x0: {"start": x0}, chunk_size=chunk_size)
    assert str(caught[0].message).count("\nAt ") == 1


def test_one_measure_failing_leaves_the_other():
    def logarithm(model, x0):
        return {"log": jnp.log(x0[0])}

    with pytest.warns(UserWarning, match="1 NOT_FINITE"):
        ds = sweep({"x0[0]": [0, 1]}, measure=[echo, logarithm])
    assert ds["status"].values.tolist() == [jg.Status.NOT_FINITE, 0]
    assert not ds["function1_status"].any() and ds["function2_status"][0]
    assert ds["start"][0].values.tolist() == [0, 1]


def test_a_dict_of_measures_prefixes_their_names():
    ds = sweep({"c": [1]}, measure={"one": echo, "two": echo})
    assert {"one_A", "two_A", "one_status", "status"} <= set(ds)


def test_a_function_may_give_its_own_status():
    ds = sweep({"c": [1]}, measure=lambda m, x: {"never": jnp.nan, "status": 0})
    assert ds["status"] == 0


def test_new_values_and_grids_compile_nothing_and_a_changed_closure_is_seen(compilations):
    scale = np.array([2.0, 2.0])
    options = {"measure": lambda m, x: {"y": scale * x}, "x0": lambda m: m.growth}

    def build(r):
        return jg.DensityGame(np.ones((2, 2)), r * scale)

    assert sweep({"r": [1]}, build, **options)["y"][0, 0] == 4
    assert compilations
    compilations.clear()
    assert sweep({"r": np.arange(1, 5001)}, build, **options)["y"][-1, 0] == 20000
    sweep({"c": [1, 2, 3], "a": [2]}, measure=Indices(len))
    assert not compilations
    scale[:] = 3
    assert sweep({"r": [1]}, build, **options)["y"][0, 0] == 9


def test_a_redefined_callback_is_not_served_stale():
    def measure(factor):
        return lambda m, x: {
            "y": jax.pure_callback(lambda v: factor * v, x, x, vmap_method="expand_dims")
        }

    assert [sweep({"c": [1]}, measure=measure(k))["y"][0, 0] for k in (2, 3)] == [2, 3]


def test_a_function_may_simulate(compilations):
    def measure(model, x0):
        path = jg.simulate(model, x0, 2.0)
        return {"end": path.x[-1], "status": path.status}

    model = decay("k")
    for rates in ([1.0], np.linspace(0, 2, 300)):
        compilations.clear()
        ds = sweep({"k": rates}, model, measure=measure)
        np.testing.assert_allclose(ds["end"][:, 0], np.exp(-2 * ds["k"]), rtol=1e-6)
    assert not compilations


def test_a_function_may_find_a_threshold():
    """x' = x (m - k^2) - x^2 changes stability at m = k^2."""
    model = jg.ODE(lambda t, x, p: x * (p["m"] - p["k"] ** 2 - x), "x", {"m": 0, "k": 1})

    def measure(model, x0):
        return {"m": jg.threshold(model, "m", (0, 5), kind="transcritical", x0=x0)}

    ds = sweep({"k": [1, 1.5, 2]}, model, x0=[0], measure=measure)
    np.testing.assert_allclose(ds["m"], [1, 2.25, 4], rtol=1e-7)


def test_a_start_in_counts_follows_the_size():
    """Without selection, a type fixes with the chance of its share."""
    options = {"model": jg.Moran(np.eye(2), 20, 0), "measure": jg.Fixation()}
    ds = sweep({"size": [4, 10]}, x0=lambda m: [1, m.size - 1], **options)
    np.testing.assert_allclose(ds["probability"][:, 0], [0.25, 0.1])
    ds = sweep({"x0[0]": [1, 5]}, x0=[10, 10], **options)
    np.testing.assert_allclose(ds["probability"][:, 0], [0.05, 0.25])


def test_a_functions_block_shrinks_when_memory_runs_out():
    def limited(x):
        if len(x) > 1024:
            raise MemoryError("out of memory")
        return x

    def measure(model, x0):
        return {"y": jax.pure_callback(limited, x0, x0, vmap_method="expand_dims")}

    ds = sweep({"x0[0]": np.arange(3000)}, measure=measure)
    np.testing.assert_array_equal(ds["y"][:, 0], np.arange(3000))


def test_float32_reaches_a_function():
    assert sweep({"c": [1]}, dtype=np.float32)["A"].dtype == np.float32


def test_the_record_survives_zarr_and_netcdf(tmp_path):
    ds = sweep({"payoff[1,0]": [2, 1], "x0": [[1, 2]]}, seed=7)
    assert json.loads(ds.attrs["model"])["parameters"]["growth"] == [1, 5]
    assert (ds.attrs["seed"], ds.attrs["engine"]) == (7, "diffrax")
    ds.to_zarr(tmp_path / "a.zarr", consolidated=False)
    ds.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    zarr = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    for copy in (zarr, xr.load_dataset(tmp_path / "a.nc")):
        assert copy.attrs == ds.attrs and list(copy["state"].values) == ["x1", "x2"]
        assert copy["status"].attrs["flag_meanings"].startswith("OK PENDING")
        np.testing.assert_array_equal(copy["A"], ds["A"])


def decay(name):
    return jg.ODE(lambda t, x, p: -p[name] * x, ("u", "v"), {name: 1})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"axes": {"grwth": [1]}}, "Did you mean 'growth'"),
        ({"axes": {"x0[2]": [1]}}, "outside `x0`"),
        ({"axes": {}}, "empty"),
        ({"axes": [1, 2]}, "must map names"),
        ({"axes": {"c": []}}, "'c' is empty"),
        ({"axes": {"c": 1}}, "one number"),
        ({"axes": {"c": [1, np.nan]}}, "NaN at position 1"),
        ({"axes": {"c": ["1"]}}, "real numbers"),
        ({"axes": {"c": [1j]}}, "real numbers"),
        ({"axes": {"c": [-1, 0]}}, "No value of the axis 'c'.*above 0"),
        ({"axes": {"x0[0]": [-1, -2]}}, "No point.*negative"),
        ({"axes": {"c": [1], "payoff[1,0]": [2]}}, "same parameter"),
        ({"axes": {"payoff": np.ones((2, 2))}}, r"shape \(points, 2, 2\)"),
        ({"axes": {"x0": [1, 1]}}, r"shape \(points, 2\)"),
        ({"axes": {"x0[0]": [1]}, "x0": None}, "start of .'x2'"),
        ({"axes": pd.DataFrame({"c": []})}, "empty"),
        ({"axes": dict.fromkeys("abc", np.ones(10**5))}, "too large for memory.*store"),
        ({"axes": dict.fromkeys("abcd", np.ones(10**5))}, "too large"),
        ({"axes": {"c": range(10**13)}}, "too large"),
        ({"x0": [1, -1]}, "negative"),
        ({"x0": [1]}, "shape"),
        ({"x0": lambda m: [1, 2, 3]}, "shape"),
        ({"x0": None, "measure": Indices(len)}, "needs a start"),
        ({"engine": "fuse"}, "Did you mean 'fused'"),
        ({"dtype": "float16"}, "dtype"),
        ({"threads": 0}, "threads"),
        ({"seed": 1.5}, "seed"),
        ({"chunk_size": math.nan}, "chunk_size"),
        ({"overwrite": "no"}, "true or false"),
        ({"measure": "Attractor"}, "must be a measure"),
        ({"measure": Indices}, "parentheses"),
        ({"measure": []}, "empty"),
        ({"measure": [echo, echo]}, "both give a result named 'A'"),
        ({"measure": lambda m, x: x}, "must return a dict"),
        ({"measure": lambda m, x: {"status": x}}, "one integer"),
        ({"measure": lambda m, x: {"status": 1}}, "PENDING"),
        ({"measure": lambda m, x: {"y": 1 if x[0] > 0 else 0}}, "(?s)test_sweep.py.*jnp.where"),
        ({"measure": lambda m, x: {"c": x}}, "named 'c'"),
        ({"model": decay("state"), "axes": {"state": [1]}, "measure": Indices(len)}, "'state'"),
        ({"model": "game"}, "Expected a model"),
        ({"model": lambda cost: GAME}, "argument of the builder"),
        ({"model": lambda c, d: GAME}, "needs 'd'"),
        ({"model": lambda c: None}, "must return a model"),
        ({"model": lambda c: jg.Replicator(np.array([[c]]))}, "jax.numpy"),
        ({"model": lambda c: jg.DensityGame(-c * jnp.ones((2, 2)), 1)}, "No point.*payoff"),
        ({"model": lambda c: jg.ODE(lambda t, x, p: c * x, ("u", "v"))}, "as a parameter"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises(jg.InputError, match=words):
        sweep(**{"axes": {"c": [1, 2]}} | arguments)


def test_chunks_grow_and_shrink_when_memory_runs_out():
    sizes = []

    def limited(batch):
        sizes.append(len(batch))
        if len(batch) > 300:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    ds = sweep({"c": np.ones(5000)}, measure=Indices(limited))
    np.testing.assert_array_equal(ds["place"], np.arange(5000))
    refused = [i for i, size in enumerate(sizes) if size > 300]
    assert refused == list(range(refused[0], refused[-1] + 1)) and sizes[0] < sizes[1]


def test_only_a_long_run_shows_a_bar(capsys, monkeypatch):
    options = {"axes": {"c": np.ones(9)}, "measure": Indices(len), "chunk_size": 3}
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1e9)
    sweep(**options)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    sweep(**options, progress=False)
    assert capsys.readouterr() == ("", "")
    sweep(**options)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "points/s" in err


def test_compiling_does_not_make_a_run_long(capsys, monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    monkeypatch.setattr(_progress, "_compiled", 0.0)

    def work(batch=None):
        clock.now += 3

    def compiles(batch):
        remembered(object(), work)
        work()
        jax.monitoring.record_event_duration_secs("/jax/core/compile/backend_compile_duration", 3)

    sweep({"c": np.ones(9)}, measure=Indices(compiles), chunk_size=3)
    assert not capsys.readouterr().err
    sweep({"c": np.ones(9)}, measure=Indices(work), chunk_size=3)
    assert " 3/9 " in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_compiled_code():
    released, finished = threading.Event(), threading.Event()

    def block(x):
        if not released.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(30)
            finished.set()
        return x

    def measure(model, x0):
        return {"y": jax.pure_callback(block, x0, x0, vmap_method="expand_dims")}

    with pytest.raises(KeyboardInterrupt):
        sweep({"c": [1]}, measure=measure)
    assert not finished.is_set()
    released.set()
    finished.wait(30)
    time.sleep(0.1)


def test_a_large_parameter_is_recorded_to_the_last_bit():
    table = np.random.default_rng(0).lognormal(0, 100, 1000)
    model = jg.ODE(lambda t, x, p: -x, ["x"], {"table": table, "a": 1})
    ds = jg.sweep(model, {"a": [1]}, x0=[1], measure=jg.Each(lambda model, x0: {"y": 1}))
    assert json.loads(ds.attrs["model"])["parameters"]["table"] == table.tolist()


def test_the_warning_says_that_survives_is_no_answer_where_a_run_failed():
    """Mutualists explode once the product of their benefits passes 1, and neither dies out."""
    mutualists = jg.LotkaVolterra([1, 1], [[1, -0.5], [-0.5, 1]])
    with pytest.warns(UserWarning, match="1 DIVERGED.*mean of `survives`"):
        ds = jg.sweep(mutualists, {"interaction[0,1]": [-0.5, -3]}, x0=[1, 1])
    assert ds.survives.where(ds.status == 0).mean() == 1
