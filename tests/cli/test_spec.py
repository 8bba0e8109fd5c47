"""The spec reader: what it builds, what it refuses, and that nothing else can happen."""

import contextlib
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.cli._axes import read_axes
from jaxgame.cli._spec import Spec, examples

GAME = '[model]\nname = "DensityGame"\npayoff = [[0.8, 10], [1, 9]]\ngrowth = [1, 5]\n'
AXES = GAME + "[axes]\n"
MINE = """
import jaxgame as jg

def f(t, x, p):
    return -p["k"] * x

decay = jg.ODE(f, ["u"], {"k": 1.0})

def game(cost, benefit=3.0):
    return jg.Replicator([[benefit - cost, -cost], [benefit, 0]])

def broken():
    return 1 / 0

def nothing():
    pass

class Growth(jg.Model):
    rate: float
    states = ("n",)

    def vector_field(self, t, x):
        return self.rate * x
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("specs")
    (folder / "mine.py").write_text(MINE)
    (folder / "typo.py").write_text("x = 1\ndef f(:\n")
    (folder / "exits.py").write_text("raise SystemExit('bye')")

    def read(text):
        (folder / "spec.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return Spec(str(folder / "spec.toml"))

    return read


def read_all(spec):
    model = spec.model()
    options = spec.options("sweep", optional=("x0", "measure"))
    return model, read_axes(spec), "measure" in options and spec.measure(options["measure"])


def test_axes_keep_their_order_and_values(spec):
    text = AXES + (
        'r2 = { start = 100, stop = 1, points = 3, scale = "log" }\n'
        '"payoff[1,0]" = [2, 0.5]\n'
        "a = { start = 1, stop = 2, points = 3.0 }\n"
        "growth = [[1, 2], [3, 4]]\n"
    )
    axes = read_axes(spec(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode()))
    assert list(axes) == ["r2", "payoff[1,0]", "a", "growth"]
    expected = ([100, 10, 1], [2, 0.5], [1, 1.5, 2], [[1, 2], [3, 4]])
    for found, values in zip(axes.values(), expected, strict=True):
        np.testing.assert_allclose(found, values)


def test_a_wrapper_takes_a_nested_model(spec):
    model = spec(
        '[model]\nname = "Frequencies"\n' + GAME.replace("[model]", "[model.model]")
    ).model()
    assert isinstance(model, jg.Frequencies)
    assert model.parameter("c") == 1


@pytest.mark.parametrize(
    ("table", "x", "field"),
    [
        ('name = "mine.py:decay"\nk = 2', [3], [-6]),
        ('name = "ODE"\nf = "mine.py:f"\nstates = ["u"]\nparams = { k = 2, name = 1 }', [3], [-6]),
        ('name = "mine.py:Growth"\nrate = 2', [3], [6]),
        ('name = "mine.py:game"\ncost = 1', [0.5, 0.5], [-0.25, 0.25]),
    ],
)
def test_a_users_model_may_be_a_value_a_field_a_class_or_a_function(spec, table, x, field):
    model = spec(f"[model]\n{table}").model()
    np.testing.assert_allclose(model.vector_field(0, np.array(x, float)), field)


def test_a_function_whose_argument_is_swept_stays_a_builder(spec):
    read = spec('[model]\nname = "mine.py:game"\nbenefit = 5\ncost = 1')
    assert read.model(swept=["cost"])(cost=2).payoff.tolist() == [[3, -2], [5, 0]]
    assert isinstance(read.model(swept=["a"]), jg.Replicator)


def test_a_commands_table_overrides_run_and_others_keys_are_passed_over(spec):
    read = spec('[run]\nx0 = 1\nt1 = 2\nmeasure = "Attractor"\n[simulate]\nt1 = 3\n[fit]\nz = 1')
    assert read.options("simulate", ("x0", "t1")) == {"x0": 1, "t1": 3}


def test_measures_by_name_table_or_list(spec):
    found = spec("").measure(["Attractor", {"name": "FinalState", "t1": 7}])
    assert found == [jg.Attractor(), jg.FinalState(7)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"needs a \[model\]"),
        ("[modle]", "Did you mean 'model'"),
        ("x0 = [1, 1]", "inside a table"),
        ("[model", "line 1|end of document"),
        (b"\xff\xfe[\0", "not UTF-8"),
        ("[model]\npayoff = 1", "needs a `name`"),
        (GAME.replace("DensityGame", "densitygame"), "Did you mean 'DensityGame'"),
        (GAME.replace("DensityGame", "sweep"), "Unknown model"),
        (GAME.replace("payoff", "payof"), "Did you mean 'payoff'"),
        (GAME.replace("growth = [1, 5]", ""), "needs `growth`"),
        (GAME.replace("[1, 9]", "[1]"), "rows of equal length"),
        (GAME.replace("0.8", "nan"), r"payoff\[0,0\]` is nan"),
        (GAME.replace("0.8", "-1"), "must be above 0"),
        (GAME.replace("0.8", "2020-01-01"), "date"),
        (GAME.replace("0.8", "0x" + "f" * 9000), "64 bits"),
        (GAME + "[run]\nmesure = 1", "Did you mean 'measure'"),
        (GAME, r"needs an \[axes\]"),
        (AXES + "payoff[1,0] = [1]", "needs quotes"),
        (AXES + "c = 1", "as a list"),
        (AXES + "c = [1, true]", "as a list of numbers"),
        (AXES + "c = [1, [2]]", "one shape"),
        (AXES + "c = { start = 1, stop = 2, point = 3 }", "Did you mean 'points'"),
        (AXES + "c = { start = 1, stop = 2, points = 0 }", "whole number"),
        (AXES + "c = { start = 1, stop = nan, points = 2 }", "finite"),
        (AXES + "c = { start = -1e308, stop = 1e308, points = 3 }", "too wide"),
        (AXES + 'c = { start = 0, stop = 2, points = 3, scale = "log" }', "above 0"),
        (AXES + 'c = [1]\n[run]\nmeasure = "Atractor"', "Did you mean 'Attractor'"),
        (AXES + 'c = [1]\n[run]\nmeasure = "FinalState"', "needs `t1`"),
        (AXES + 'c = [1]\n[run]\nmeasure = "Measure"', "Unknown measure"),
        (AXES + 'c = [1]\n[run]\nmeasure = "FixationResult"', "Unknown measure"),
        ('[model]\nname = "Trajectory"', "Unknown model"),
        ('[model]\nname = "absent.py:m"', "no file .*absent.py"),
        ('[model]\nname = "mine.py:gam"', "Did you mean 'game'"),
        ('[model]\nname = "mine.py:broken"', "line 13:\n    return 1 / 0"),
        ('[model]\nname = "mine.py:nothing"', "not a model"),
        ('[model]\nname = "mine.py:f"', 'name = "ODE"'),
        ('[model]\nname = "typo.py:f"', "typo.py, line 2"),
        ('[model]\nname = "exits.py:f"', "exits.py ended the program"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_mistakes_are_named(spec, text, message):
    with pytest.raises(jg.InputError, match=message):
        read_all(spec(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2**20 + "\n", "1 MiB"),
        ("[run]\nx0 = " + "[" * 500_000, "16 levels"),
        ("[run]\nx0 = " + "[" * 17 + "]" * 17, "16 levels"),
        ("[run]\nx0 = " + "{a=" * 300_000, "16 levels"),
        ("a." * 500_000 + "a = 1", "16 levels"),
        ("[" + '"=".' * 200_000 + "a]", "16 levels"),
        ('a = "' + '\\"' * 100_000, "not a valid spec"),
        (AXES + "c = { start = 1, stop = 2, points = 1e12 }", "10,000,000 values"),
        (AXES + "".join(f"p{i} = [1]\n" for i in range(17)), "may have 16"),
    ],
    ids=range(9),
)
def test_limits_are_refused_in_little_memory(spec, text, message):
    spec(GAME).model()
    tracemalloc.start()
    try:
        with pytest.raises(jg.InputError, match=message):
            read_all(spec(text))
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


names = st.sampled_from([*jg.__all__, "mine.py:game", "mine.py:jg", "mine.py:decay", "\0.py:a", ""])
keys = st.sampled_from(["name", "model", "payoff", "growth", "start", "stop", "points", "t1", "k"])
values = st.recursive(
    st.one_of(names, st.floats(), st.integers(-3, 9), st.booleans(), st.text(max_size=3)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=5,
)
PLACES = [
    *(("model", key) for key in ("name", "payoff", "growth", "states")),
    *(("axes", "c"), ("run", "measure"), ("run", "x0"), ("axes",), ("model",), ("run",)),
    *(("axes", "c", key) for key in ("start", "stop", "points", "scale")),
]


@settings(max_examples=300)
@given(st.sampled_from(PLACES), values)
def test_any_value_anywhere_gives_a_result_or_a_clear_error(spec, place, value):
    tables = inner = {
        "model": {"name": "DensityGame", "payoff": [[1]], "growth": 1},
        "axes": {"c": {"start": 1, "stop": 2, "points": 2}},
        "run": {},
    }
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = value
    with contextlib.suppress(jg.InputError):
        model, axes, _ = read_all(spec("\n".join(f"{k} = {toml(v)}" for k, v in tables.items())))
        assert isinstance(model, jg.Model)
        assert all(axis.dtype.kind in "if" for axis in axes.values())


@settings(max_examples=200)
@given(
    st.integers(0, 500), st.integers(0, 9), st.binary(max_size=4) | st.sampled_from([b"[", b'"'])
)
def test_any_damage_to_a_file_gives_a_result_or_a_clear_error(spec, start, length, patch):
    text = examples()["density-game"].read_bytes()
    with contextlib.suppress(jg.InputError):
        model, _, _ = read_all(spec(text[:start] + patch + text[start + length :]))
        assert isinstance(model, jg.DensityGame)
