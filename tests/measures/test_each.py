"""Plain Python at each point, against values worked out by hand."""

import enum
import functools
import json
import math
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import jaxgame as jg
from jaxgame.measures import _python_code

MODEL = jg.ODE(lambda t, x, p: p["r"] - x**2, ("x",), {"r": 1.0})
NAN = np.nan


def sweep(function, values=range(4), like=None, dims=None, **options):
    def measure(model, x0):
        return function(float(model.parameter("r")))

    return jg.sweep(MODEL, {"r": values}, measure=jg.Each(measure, like=like, dims=dims), **options)


def test_scipy_finds_a_root_and_a_point_that_raises_harms_no_other():
    def root(model, x0):
        return {"root": brentq(lambda x: model.vector_field(0.0, np.array([x]))[0], 0, x0[0])}

    with pytest.warns(UserWarning, match=r"(?s)2 ERROR.*At r = -1: ValueError.*test_each.py, line"):
        ds = jg.sweep(MODEL, {"r": [-1, 2, 4, 26]}, x0=[5], measure=jg.Each(root))
    np.testing.assert_allclose(ds["root"], [NAN, math.sqrt(2), 2, NAN])
    assert ds["status"].values.tolist() == [jg.Status.ERROR, 0, 0, jg.Status.ERROR]
    assert ds.attrs["engine"] == "python"


def test_each_valid_point_is_computed_once_and_ctrl_c_is_no_failure():
    calls = []
    sweep(lambda r: {"n": calls.append(r) or 0}, range(100), chunk_size=7)
    assert sorted(calls) == list(range(100))

    def stop(r):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(stop)


def test_statuses():
    def function(r):
        if r == 0:
            raise jg.SolveError("no cycle")
        return [{"y": NAN}, {"y": NAN, "status": 0}, {"status": jg.Status.DIVERGED}][int(r) - 1]

    with pytest.warns(UserWarning, match="no cycle"):
        names = [jg.Status(code).name for code in sweep(function)["status"].values]
    assert names == ["NOT_CONVERGED", "NOT_FINITE", "OK", "DIVERGED"]


def test_whatever_any_point_returns_finds_room_in_memory():
    """Only r = 77 has the odd results, and it is none of the trial points."""

    def function(r):
        usual = {"number": 0, "root": 1.0, "list": [7], "flag": True, "n": 3}
        odd = {"rare": 1, "number": 0.5, "root": 1j, "list": [1, 2, 3], "flag": None}
        return usual | odd if r == 77 else usual

    ds = sweep(function, range(200)).sel(r=[76, 77])
    expected = {"rare": [NAN, 1], "number": [0, 0.5], "root": [1, 1j], "flag": [1, NAN]}
    for name, values in (expected | {"list": [[7, NAN, NAN], [1, 2, 3]]}).items():
        np.testing.assert_array_equal(ds[name], values)
    assert ds["n"].dtype == np.int64 and not ds["status"].any()


@pytest.mark.parametrize("odd", [{"n": 0.5}, {"n": 0, "more": 1}, {"n": [1, 2]}, {}, {"n": "a"}])
def test_a_store_marks_a_result_that_it_has_no_room_for(odd, tmp_path):
    with pytest.warns(UserWarning, match=r"(?s)1 ERROR.*At r = 77: .*('n'|'more')"):
        ds = sweep(lambda r: odd if r == 77 else {"n": 0}, range(200), store=tmp_path / "a.zarr")
    assert np.flatnonzero(ds["status"]).tolist() == [77]


def test_like_makes_room_and_dims_are_shared(tmp_path):
    def function(r):
        return {"x": np.ones((int(r), 1)), "k": list(range(int(r)))}

    dims = {"x": ("root", "state"), "k": "root"}
    ds = sweep(function, like={"x": np.zeros((4, 1))}, dims=dims, store=tmp_path / "a.zarr")
    assert ds["x"].dims == ("r", "root", "state") and not ds["status"].any()
    np.testing.assert_array_equal(ds["k"][2], [0, 1, NAN, NAN])
    np.testing.assert_array_equal(ds["x"].count(["root", "state"]), range(4))


def test_labels_keep_their_names_and_serve_refine_and_verify():
    Sign, calls = enum.IntEnum("Sign", "NEGATIVE POSITIVE"), []

    def function(r):
        calls.append(r)
        return {"sign": Sign.POSITIVE if r > 0.3 else Sign.NEGATIVE}

    values = np.linspace(-1, 1, 1000)
    ds = sweep(function, values, refine=32, verify=10, progress=False)
    np.testing.assert_array_equal(ds["sign"], 1 + (values > 0.3))
    assert ds["sign"].attrs["flag_meanings"] == "NEGATIVE POSITIVE" and len(calls) < 80
    assert json.loads(ds.attrs["verification"])["differ"] == 0
    calls.clear()
    with pytest.warns(UserWarning, match="could only repeat"):
        sweep(function, verify=4)
    assert len(calls) == 8


def test_a_store_resumes_without_repeating_a_point_and_sees_an_edit(tmp_path):
    calls, path, settings = [], tmp_path / "a.zarr", {"power": 2}

    def function(r):
        calls.append(r)
        return {"y": r ** settings["power"]}

    first = sweep(function, range(40), store=path, chunk_size=10).load()
    (path / "status" / "c.2").unlink()
    calls.clear()
    xr.testing.assert_identical(sweep(function, range(40), store=path), first)
    assert calls == list(range(20, 30))
    settings["power"] = 3
    with pytest.raises(jg.InputError, match="code of the measure differs"):
        sweep(function, range(40), store=path)


SOURCE = '''
import dataclasses, functools, logging, types
import jax, numpy as np
import jaxgame as jg
LIMIT, TABLE, NAMES, LOG = 1, np.arange(2000), {"a", "b", "c"}, logging.getLogger("x")
OPTIONS = types.SimpleNamespace(rate=2)
OTHER = jg.ODE(lambda t, x, p: 3 * x, ["x"], {"k": 4})
class Own(jg.Model):
    states = ("x",)
    def vector_field(self, t, x):
        return 11 * x
@dataclasses.dataclass
class Tool:
    size: int = 5
    def use(self):
        return 6
@jax.jit
def helper(x, scale=7):
    return helper(x) + 8
def f(model, x0, tool=Tool()):
    """Words."""
    LOG.info([n in {"p", "q"} for n in NAMES], ((9, 0), 0))
    return {"y": helper(x0) + LIMIT + TABLE + OPTIONS.rate + (lambda: 10)(), "m": (OTHER, Own)}
UNUSED = 12
'''


def hashed(source):
    exec(source, namespace := {"__name__": "__main__"})
    return _python_code.digest(_python_code.contents(namespace["f"]), without=[])


def test_the_hash_of_python_sees_what_the_function_reads_and_nothing_else():
    edits = [
        "LOG = 1",
        "(2000",
        "rate=2",
        ": 3",
        ": 4",
        "= 5",
        "n 6",
        "=7",
        "+ 8",
        "(9",
        ": 10",
        "11",
    ]
    same = hashed(SOURCE)
    for old in edits:
        assert hashed(SOURCE.replace(old, f"{old}1")) != same, old
    for old, new in [("Words", "Other words"), ("= 12", "= 13"), ("def f(", "\n# Note.\ndef f(")]:
        assert hashed(SOURCE.replace(old, new)) == same, old
    assert len({_python_code.digest(_python_code.contents(f), []) for f in PARTIALS}) == 2


PARTIALS = [functools.partial(jax.vmap(lambda x, k: k * x), k=k) for k in (1, 2)]


@pytest.mark.slow
def test_the_hash_of_python_is_the_same_in_another_process():
    script = SOURCE + "from jaxgame.measures._python_code import *; print(digest(contents(f), []))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == hashed(SOURCE)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda r: {"kind": "saddle"}, "IntEnum"),
        (lambda r: {"x": [[1], [1, 2]]}, "rows have one length"),
        (lambda r: {"x": object()}, "must be a number"),
        (lambda r: r, "must return a dict"),
        (lambda r: None, "no result at any of 4 points"),
        (lambda r: {}["typo"], "no result at any.*At r = 0: KeyError.*line"),
        (lambda r: {"r": 1}, "named 'r'"),
        (lambda r: {"y": 1, "status": "ok"}, "only numbers"),
    ],
)
def test_a_mistake_is_named(function, words):
    with pytest.raises(jg.InputError, match=words):
        sweep(function)
