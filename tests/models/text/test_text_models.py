"""Models that are written as text, in the tools and in the files that hold them."""

import inspect
import json
import logging
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.models._model import describe
from jaxgame.models._tracing import fingerprint
from jaxgame.models.text._functions import text_function
from jaxgame.models.text._records import recipe_attribute, record_of

LOGISTIC = "n' = r*n*(1 - n/K)  # κ <b>"


def logistic(t, r=0.8, capacity=10.0):
    """The closed form, from n = 1."""
    return capacity / (1 + (capacity - 1) * np.exp(-r * t))


def test_it_has_the_options_of_an_ode():
    options = [list(inspect.signature(kind).parameters) for kind in (jg.Equations, jg.ODE)]
    assert options[0][1:] == options[1][2:]


def test_constraints_and_vital_rates_as_text():
    options = {"constraints": "b > d", "vital_rates": [["b"], ["d + n"]], "per_capita": True}
    model = jg.Equations("n' = b - d - n", {"b": 3, "d": 1}, **options)
    assert_allclose(jg.Individuals(model, 10).rates(0, [5]), [15, 7.5])
    with pytest.raises(jg.InputError, match="break a constraint: b > d"):
        model.with_parameters({"d": 4})


def test_every_option_comes_back_from_a_recipe():
    model = jg.Equations(
        "x' = a*sin(2*pi*t/T); y' = 0; z' = A[1]",
        {"a": 1, "T": 2, "A": [1, 2]},
        space=jg.Space.simplex(2) * jg.Space.unit(1),
        per_capita=True,
        ranges={"a": (0, None), "A": jg.Range(0, 5, open_low=True)},
        forcing_period="T",
        max_step=0.1,
        settle_after=3,
        constraints=["a < T"],
        one_root_per_face=True,
        lingers_when_full=False,
    )
    again = jg.Model.from_recipe(recipe_attribute(model)["recipe"], {"a": 0.5})
    assert (again.text, again.ranges, again.parameter("a")) == (model.text, model.ranges, 0.5)
    assert fingerprint(again) == fingerprint(model)
    assert fingerprint(pickle.loads(pickle.dumps(model))) == fingerprint(model)


def test_python_is_never_recorded_and_never_named():
    assert record_of(jg.Equations("x' = k", {"k": 1}, constraints=lambda p: {})) is None
    for text in ('{"name": "sweep", "arguments": {}}', "[]", "{", None):
        with pytest.raises(jg.InputError):
            jg.Model.from_recipe(text)


def test_a_store_holds_the_text_and_its_trace_is_kept(tmp_path, caplog):
    def sweep(model):
        axes, store = {"r": [0.5, 0.8]}, tmp_path / "a.zarr"
        return jg.sweep(model, axes, x0=[1], measure=jg.FinalState(3), store=store)

    with caplog.at_level(logging.DEBUG, "jaxgame"):
        ds = sweep(jg.Equations(LOGISTIC, {"r": 1, "K": 10}, population=True))
    assert ds.attrs["engine"] == "fused"
    assert not [line for line in caplog.messages if "No trace" in line and "source" not in line]
    assert_allclose(ds.x[:, 0], logistic(3, np.array([0.5, 0.8])), 1e-5)
    again = jg.Model.from_recipe(xr.open_zarr(tmp_path / "a.zarr", chunks=None).attrs["recipe"])
    assert again.text == LOGISTIC
    assert sweep(again).equals(ds)
    with pytest.raises(jg.InputError, match="code of the model differs"):
        sweep(jg.Equations(LOGISTIC.replace("1 -", "2 -"), again.params, population=True))


@pytest.mark.slow
def test_a_rare_type_keeps_its_digits():
    # While x is tiny, 1 - exp(-x) is x, so it grows at the rate 2 - 1.
    model = jg.Equations("x' = a*(1 - exp(-x)) - x", {"a": 2}, population=True)
    ds = jg.sweep(model, {"a": [2]}, x0=[1e-40], measure=jg.FinalState(10))
    assert_allclose(ds.x.item(), 1e-40 * np.exp(10), 1e-6)


@pytest.mark.slow
def test_a_saved_fit_gives_its_model_back(tmp_path):
    data = pd.DataFrame({"day": np.arange(8.0), "n": logistic(np.arange(8.0))})
    model = jg.Equations(LOGISTIC, {"r": 1, "K": 8}, population=True)
    jg.fit(model, data, starts=2).save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 2
    again = jg.load_fit(tmp_path / "fit.json")
    assert again.model.text == LOGISTIC
    assert_allclose(again.predict([9]).value.item(), logistic(9), 1e-4)


def population():
    return jg.Equations(LOGISTIC, {"r": 1, "K": 10}, population=True, ranges={"K": (0, None)})


def groups(**options):
    payoffs = text_function("payoffs", ["r*C/group_size - 1", "r*C/group_size"], ["C", "D"])
    return jg.GroupGame(payoffs, 4, ["C", "D"], {"r": 3}, **options)


def of_n(text):
    return text_function("f", text, ["n"])


WRAPPED = {
    "groups": lambda: groups(max_group_size=6),
    "Moran": lambda: jg.Moran(groups(), 10, 0.5, rule="fermi"),
    "Revision": lambda: jg.Revision(
        text_function("game", ["v*b", "a"], "ab"), "smith", states=["a", "b"], params={"v": 2}
    ),
    "SDE": lambda: jg.SDE(of_n("-n"), of_n(["s"]), "n", {"s": 1}, max_step=0.5, forcing_period="s"),
    "Patches": lambda: jg.Patches(population(), [[0, 1], [2, 0]], 0.5, {"K": [1, 4]}),
    "nested": lambda: jg.Switching(
        jg.Noisy(jg.Spatial(population(), 1, (3, 2), 0.5, periodic=True), 0.3), {"K": [1, 4]}, 2
    ),
}


@pytest.mark.parametrize("make", WRAPPED.values(), ids=WRAPPED)
def test_any_model_round_text_comes_back(make):
    again = jg.Model.from_recipe(recipe_attribute(model := make())["recipe"])
    assert (fingerprint(again), describe(again)) == (fingerprint(model), describe(model))
