"""Specs with named parameters, formulas and functions as text. Values are worked by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.cli._spec import Spec, examples
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import environment_of, noise_of
from jaxgame.models.text._of_model import TextStart
from jaxgame.models.text._records import recipe_attribute, record_of

DONATION = """
params = { b = 3, c = 1 }
[model]
name = "Replicator"
payoff = [["b - c", "-c"], ["b", 0]]
"""


@pytest.fixture
def model_of(tmp_path):
    def make(text, swept=()):
        (tmp_path / "spec.toml").write_text(text, encoding="utf-8")
        return Spec(str(tmp_path / "spec.toml")).model(swept)

    return make


def test_a_named_parameter_goes_before_an_alias_and_beside_the_models_own(model_of):
    assert_allclose(model_of(DONATION).payoff, [[2, -1], [3, 0]])
    builder = model_of(DONATION, ["b", "d"])
    assert_allclose(builder(b=5, d=7).payoff, [[4, -1], [5, 7]])
    again = jg.Model.from_recipe(recipe_attribute(builder)["recipe"], {"c": 2})
    assert_allclose(again.payoff, [[1, -2], [3, 0]])


def test_arrays_sizes_and_keywords_as_named_parameters(model_of):
    spec = """
    params = { A = [[1, 2], [3, 4]], lambda = 2, n = 3 }
    [model]
    name = "Spatial"
    shape = "2*n"
    diffusion = "A[0, 0]"
    spacing = 1
    model = { name = "Replicator", payoff = "lambda*A" }
    """
    model = model_of(spec, ["lambda"])(**{"lambda": 10, "A[0,1]": 0})
    assert model.shape == (6,)
    assert_allclose(model.parameter("payoff"), [[10, 0], [30, 40]])


def test_a_wrapper_varies_the_named_parameter_and_not_the_alias(model_of):
    wrapper = '[model]\nname = "Seasonal"\nparameters = "c"\namplitude = 0.5\nforcing_period = 4\n'
    model = model_of(DONATION.replace("[model]", wrapper + "[model.model]"))
    # Cooperators lose x (1 - x) c, and c is 1.5 at the height of the season.
    for each in (model, jg.Model.from_recipe(recipe_attribute(model)["recipe"])):
        assert_allclose(each.vector_field(1, [0.5, 0.5]), [-0.375, 0.375])


def test_a_users_function_takes_formulas_and_its_own_axes(model_of, tmp_path):
    code = (
        "import jaxgame as jg\ndef make(r, m, label): return jg.LotkaVolterra([r], [[m]], "
        "states=[label])"
    )
    (tmp_path / "mine.py").write_text(code)
    spec = 'params = { k = 2 }\nmodel = { name = "mine.py:make", m = "1/k", label = "n" }'
    model = model_of(spec, ["r", "k"])(r=3, k=4)
    assert (model.states, model.parameter("r1"), model.interaction.item()) == (("n",), 3, 0.25)


FUNCTIONS = {
    "Map": ('name = "Map"\nstates = ["n"]\nf = "n\' = k*n"', None),
    "ODE": ('name = "ODE"\nstates = ["u", "v"]\nf = ["k*v", 1]', [1.5, 1]),
    "Reactions": (
        'name = "Reactions"\nstates = ["u", "v"]\nchanges = [[-1, 1]]\nrates = ["k*u"]',
        [-1.5, 1.5],
    ),
    "Hybrid": (
        'name = "Hybrid"\nmodel = { name = "Equations", text = "u\' = -k*u" }\n'
        'events = [{ name = "dose", every = "k", do = "u\' = u + k" }, '
        '{ name = "low", when = "u - 1/k" }]',
        None,
    ),
}


@pytest.mark.parametrize(("table", "field"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_functions_as_text_hold_the_named_parameters_and_come_back(model_of, table, field):
    model = model_of(f"[params]\nk = 3\n[model]\n{table}", ["k"])
    assert model.parameter("k") == 3
    if field:
        assert_allclose(model.vector_field(0, [0.5, 0.5]), field)
    again = jg.Model.from_recipe(recipe_attribute(model)["recipe"])
    assert fingerprint(again) == fingerprint(model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"-c"', '"-cost"', r"(?s)`payoff\[0,1\]`, line 1, column 2: Unknown name.*\[params\]"),
        ('"-c"', '"2c"', r"column 2: .*2\*c"),
        ('"-c"', '"1/(c - 1)"', r"payoff\[0,1\]` is inf"),
        ("c = 1", "c = 1, q = 2", "'q' in .params. is not used"),
        ("c = 1", 'c = "b"', "`c` must be real numbers"),
        ("c = 1", "c = nan", "`c` is nan"),
        ('name = "R', 'params = { b = 1 }\nname = "R', r"\[params\]"),
    ],
)
def test_mistakes_in_formulas(model_of, old, new, message):
    with pytest.raises(jg.InputError, match=message):
        model_of(DONATION.replace(old, new))


def test_cooperators_take_over_just_where_rb_exceeds_c(cli):
    cli(
        "sweep spec.toml --out a.zarr", examples()["donation-game"].read_text().replace("128", "12")
    )
    ds = xr.open_zarr("a.zarr", chunks=None)
    expected = (ds.b * ds.r > 1).astype(float)  # Hamilton's rule, at c = 1.
    assert_allclose(ds.x_mean.sel(state="cooperators"), expected, atol=1e-9)
    model = jg.Model.from_recipe(ds.attrs["recipe"], {"b": 4, "r": 0.25})
    assert_allclose(model.payoff, [[3, 0], [3, 0]])


@pytest.mark.slow
def test_the_predator_and_its_prey_cycle_past_the_hopf_point(cli):
    cli("sweep spec.toml --out a.zarr", examples()["predator-prey"].read_text().replace("128", "6"))
    ds = xr.open_zarr("a.zarr", chunks=None)
    hopf = (1 + ds.d) / (1 - ds.d)  # Where the prey's rest, d / (1 - d), tops its nullcline.
    assert ((ds.outcome == jg.Outcome.CYCLE) == (hopf < ds.K)).all()
    assert "  predators' = eaten - d*predators\n" in cli("info a.zarr").out


GROWTH = """
params = { birth = 1.5, K = 8 }
axes = { birth = [0.1, 2] }
[model]
name = "LotkaVolterra"
growth = ["birth - 0.5"]
interaction = [["1/K"]]
"""


@pytest.mark.slow
def test_bifurcations_and_fits_vary_named_parameters(cli):
    assert "0.5 " in cli("bifurcations spec.toml", GROWTH).out
    # x' = x (0.8 - x / 12.5) from 1, in closed form.
    t = np.arange(8.0)
    n = 10 / (1 + 9 * np.exp(-0.8 * t))
    Path("data.csv").write_text("t,n\n" + "\n".join(f"{a},{b}" for a, b in zip(t, n, strict=True)))
    table = cli("fit data.csv spec.toml --starts 2 --out fit.json --json").data["table"]
    estimates = dict(zip(table["parameter"], table["estimate"], strict=True))
    assert_allclose(estimates["birth"], 1.3, 1e-4)
    assert json.loads(Path("fit.json").read_text())["problem"]["builder"]["params"]["K"] == 8
    assert_allclose(jg.load_fit("fit.json").predict([30]).value.item(), 10, 1e-4)


def test_a_named_parameter_switches_beneath_noise_but_not_in_it(model_of):
    wrappers = """
    [model]
    name = "Switching"
    values = { c = [2, 4] }
    rate = 1
    [model.model]
    name = "Noisy"
    sigma = 0.1
    [model.model.model]
    """
    spec = DONATION.replace("[model]", wrappers)
    second = environment_of(model_of(spec)).at(1)
    assert noise_of(second) is not None
    assert_allclose(second.vector_field(0, [0.5, 0.5]), [-1, 1])  # x (1 - x) c
    with pytest.raises(jg.InputError, match=r"cannot vary 'c' through a formula in .*Noisy"):
        model_of(spec.replace("0.1", '"c/10"'))


@pytest.mark.parametrize("name", examples())
def test_every_examples_model_comes_back_from_its_record(name):
    model = Spec(name).model()
    again = jg.Model.from_recipe(json.dumps(record_of(model), allow_nan=False))
    assert fingerprint(again) == fingerprint(model)


def test_a_start_as_formulas_of_the_cell_and_the_parameters():
    plane = jg.Spatial(jg.LotkaVolterra([2, 3], np.eye(2)), 1, (2, 3), 1)
    start = TextStart(("growth[1]*(column > row)", 7), seed=0)(plane)
    assert_allclose(np.moveaxis(start, -1, 0), [[[0, 3, 3], [0, 0, 3]], np.full((2, 3), 7)])
    shares = TextStart(("random", "1 - random"), seed=0)(plane)
    assert len(np.unique(shares)) == 12
    assert_allclose(shares.sum(-1), 1)
    with pytest.raises(jg.InputError, match=r"`x0\[0\]`, line 1, column 1: .* mean 'row'"):
        TextStart(("rows", 1), seed=0)(plane)
