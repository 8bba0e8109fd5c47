"""Traces kept on disk are used again, and never for code that has changed.

Each expected value is the closed form of a model small enough to trace in a moment.
"""

import concurrent.futures
import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.common import _own_code
from jaxgame.lanes import _disk, _kernel, _scalar_rules
from jaxgame.lanes._loop import Direct, unpacked
from jaxgame.lanes._points import cast, repeated
from jaxgame.models._model import field
from jaxgame.models._tracing import fingerprint

RATE = 2.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGAME_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(jg, "_imported_at", np.inf)  # One may edit the source during a test run.
    yield tmp_path / "cache"
    _kernel.remembered.cache_clear()


def traced(function):
    """What the function gives in a process that remembers no kernel, and whether it traced one."""
    _kernel.remembered.cache_clear()
    # To replace a function of ours would itself turn the cache off.
    with mock.patch("jax.make_jaxpr", wraps=jax.make_jaxpr) as tracer:
        value = function()
    return value, any("trace_loop" in repr(call.args[0]) for call in tracer.call_args_list)


def velocity(model, dtype=np.float64):
    """The model's field at x = 1, by a kernel, and whether that had to be traced."""
    point = cast((model, np.zeros(()), np.ones(len(model.states))), dtype)
    loop, code = Direct(unpacked, (field,)), fingerprint(model)
    kernel, was_traced = traced(lambda: _kernel.kernel_for(loop, point, "fused", code=code))
    return kernel(repeated(point, 1))[0, 0], was_traced


def ode(function):
    return jg.ODE(lambda t, x, p: function(x), "x")


def test_a_built_in_model_is_traced_once_for_each_structure():
    assert velocity(jg.LotkaVolterra([3], [[1]])) == (2, True)
    assert velocity(jg.LotkaVolterra([5], [[1]])) == (4, False)
    assert velocity(jg.LotkaVolterra([5], [[1]]), np.float32) == (4, True)
    assert velocity(jg.LotkaVolterra([5, 1], np.ones((2, 2)))) == (3, True)


def test_a_changed_closure_global_or_table_is_traced_again(monkeypatch):
    table, scale = np.arange(1002.0) * 5, 1

    def model():
        return ode(lambda x: scale * RATE * (x * table)[500:501])

    assert velocity(model()) == (5000, True)
    assert velocity(model()) == (5000, False)
    scale = 1 + 2**-52
    assert velocity(model()) == (pytest.approx(5000), True)
    scale = 1
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert velocity(model()) == (7500, True)
    table = np.where(table == 2500, 1, table)
    assert velocity(model()) == (3, True)


def test_the_order_of_parameters_and_the_meaning_of_a_function_count():
    def model(name, **options):
        return jg.ODE(lambda t, x, p: p[name] - 0 * x, "x", {"a": 1, "b": 2}, **options)

    assert velocity(model("a")) == (1, True)
    assert velocity(model("b")) == (2, True)
    assert velocity(model("b", per_capita=True)) == (2, True)
    assert velocity(model("a")) == (1, False)


@jax.custom_jvp
def with_a_rule(x):
    return 2 * x


with_a_rule.defjvp(lambda primals, tangents: (2 * primals[0], tangents[0]))


class Own(jg.Model):
    states = ("x",)

    def vector_field(self, t, x):
        return 2 * x


@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (ode(with_a_rule), "f8"),
        (ode(jax.jit(lambda x: 2 * x)), "f8"),
        (ode(lambda x: jax.lax.cond(x[0] > 0, lambda: 2 * x, lambda: x)), "f8"),
        (ode(lambda x: 2 * x), "f4"),
        (jg.ODE(lambda t, x, p: 2 * x, "x", constraints=lambda p: {}), "f8"),
        (Own(), "f8"),
    ],
    ids=["rule", "jit", "branch", "float32", "another function", "class"],
)
def test_what_a_fingerprint_may_miss_is_not_kept(model, dtype, folder):
    assert velocity(model, dtype) == (2, True)
    assert not list(folder.glob("*.trace"))


def test_a_users_loop_is_not_kept(folder):
    @dataclasses.dataclass(frozen=True)
    class Doubling(Direct):
        pass

    for loop in (Direct(lambda x: -x), Doubling(jnp.negative)):
        assert _kernel.kernel_for(loop, np.ones(()), "fused", code=None)(np.ones(1)) == -1
    assert not list(folder.glob("*.trace"))


def test_a_patched_package_neither_reads_nor_spoils_what_is_kept(monkeypatch):
    model = ode(lambda x: 5 - 2 * x)
    assert velocity(model) == (3, True)
    with monkeypatch.context() as patch:
        patch.setitem(_scalar_rules.RULES, "sub", _scalar_rules.RULES["add"])
        assert velocity(model) == (7, True)
    assert velocity(model) == (3, True)
    with monkeypatch.context() as patch:
        patch.setattr("jaxgame.lanes._vectorise.BURST", 512)
        assert velocity(model) == (3, True)
    assert velocity(model) == (3, True)
    for factor in (2, 3):
        with monkeypatch.context() as patch:
            patch.setattr(jg.ODE, "vector_field", lambda self, t, x, k=factor: k * x)
            assert velocity(model) == (factor, True)
    assert velocity(model) == (3, False)


def test_other_libraries_or_settings_are_traced_again(monkeypatch):
    model = ode(lambda x: 3 * x)
    assert velocity(model) == (3, True)
    with jax.numpy_rank_promotion("warn"):
        assert velocity(model) == (3, True)
    assert velocity(model) == (3, True)
    monkeypatch.setitem(_own_code._installed(), "diffrax", "0.0.1")
    assert velocity(model) == (3, True)


def test_source_that_changed_after_the_import_turns_the_cache_off(folder, monkeypatch):
    monkeypatch.setattr(jg, "_imported_at", 0)
    assert velocity(ode(lambda x: 3 * x)) == (3, True)
    assert not list(folder.glob("*.trace"))


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_file_is_replaced(damage, folder):
    model = ode(lambda x: 3 * x)
    velocity(model)
    (file,) = folder.glob("*.trace")
    file.write_bytes(damage(file.read_bytes()))
    assert [velocity(model), velocity(model)] == [(3, True), (3, False)]


def test_a_file_under_anothers_name_is_not_used(folder):
    velocity(ode(lambda x: 3 * x))
    (first,) = folder.glob("*.trace")
    velocity(ode(lambda x: 4 * x))
    (second,) = set(folder.glob("*.trace")) - {first}
    shutil.copy(first, second)
    assert velocity(ode(lambda x: 4 * x)) == (4, True)


@pytest.mark.parametrize("name", ["", "a file/cache"])
def test_a_folder_that_is_off_or_cannot_be_made(name, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXGAME_CACHE", name)
    assert [velocity(ode(lambda x: 3 * x)) for _ in range(2)] == [(3, True)] * 2
    assert os.listdir() == ["a file"]


def test_readers_see_whole_files_while_others_write_and_evict(monkeypatch):
    monkeypatch.setattr(_disk, "_MOST_FILES", 2)

    def work(number):
        key = str(number % 4)
        _disk.write(key, ".trace", key.encode() * 10**5)
        return _disk.read("0", ".trace")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(200))) - {None} == {b"0" * 10**5}


@pytest.mark.slow
def test_a_changed_observer_or_event_is_traced_again():
    logistic = jg.ODE(lambda t, x, p: p["k"] - x, "x", {"k": 1}, per_capita=True, population=True)

    def observed(power, name="y"):
        measure = jg.Attractor(observe=lambda model, x: {name: x[0] ** power})
        return jg.sweep(logistic, {"k": [3]}, x0=[1], measure=measure)[name].item()

    def halved(left):
        event = jg.Event("cull", at=0.5, do=lambda t, x, p: left * x)
        model = jg.Hybrid(jg.ODE(lambda t, x, p: p["k"] + 0 * x, "x", {"k": 0}), [event])
        return jg.sweep(model, {"k": [0]}, x0=[1], measure=jg.FinalState(1)).x.item()

    assert traced(lambda: observed(2)) == (pytest.approx(9), True)
    assert traced(lambda: observed(3)) == (pytest.approx(27), True)
    assert traced(lambda: observed(3, "z")) == (pytest.approx(27), True)
    assert traced(lambda: observed(2)) == (pytest.approx(9), False)
    assert [traced(lambda k=k: halved(k)) for k in (0.5, 0.25, 0.5)] == [
        (pytest.approx(0.5), True),
        (pytest.approx(0.25), True),
        (pytest.approx(0.5), False),
    ]


SCRIPT = """
import json, sys
import jaxgame as jg
import jax

traces, make_jaxpr = [], jax.make_jaxpr
jax.make_jaxpr = lambda f, **options: traces.append(repr(f)) or make_jaxpr(f, **options)
ds = jg.sweep(jg.LotkaVolterra([1], [[1]]), {"growth[0]": [2, 3]}, x0=[1])
slow = sorted({"diffrax", "scipy"} & set(sys.modules))
print(json.dumps([ds.x_mean.values.ravel().tolist(), "trace_loop" in str(traces), slow]))
"""


@pytest.mark.slow
def test_a_second_process_traces_nothing_until_the_source_is_edited(tmp_path):
    package = tmp_path / "jaxgame"
    shutil.copytree(Path(jg.__file__).parent, package, ignore=shutil.ignore_patterns("*.pyc"))

    def run(expected):
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        means, was_traced, slow_imports = json.loads(done.stdout)
        assert_allclose(means, expected, 1e-6)
        assert not slow_imports, "these would add a second to the start"
        return was_traced

    assert [run([2, 3]), run([2, 3])] == [True, False]
    with open(package / "models" / "games" / "_lotka_volterra.py", "a") as source:
        source.write("\nLotkaVolterra.per_capita = lambda self, t, x: self.growth - 2 * x\n")
    assert run([1, 1.5])
