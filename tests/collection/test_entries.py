"""The collection's own parts: its entries, its twins and its referee."""

import numpy as np
import pytest

from experiments.collection import referee
from experiments.collection.entry import evaluate
from experiments.collection.forms import Form
from experiments.collection.master import Chain
from experiments.collection.models import MODELS
from experiments.collection.study import Study


def having(field):
    return [name for name, entry in MODELS.items() if getattr(entry, field, None)]


def test_there_are_sixty_models_of_every_kind_and_a_million_points():
    assert len(MODELS) >= 60
    assert {e.kind for e in MODELS.values()} == {"ODE", "map", "switch", "event", "reactions"}
    assert sum(len(Study(e).values) for e in MODELS.values() if e.kind != "reactions") >= 10**6


@pytest.mark.parametrize("name", having("rewritten"))
def test_rewritten_equations_are_the_same_equations(name):
    study = Study(entry := MODELS[name], scale=0.01)
    x = study.starts + 0.01 * np.array([low == high for low, high in entry.starts.values()])
    named = entry.named(study.values, x.T)
    printed, rewritten = (evaluate(f, named) for f in (entry.equations, entry.rewritten))
    np.testing.assert_allclose(rewritten, printed, rtol=1e-9, atol=1e-12)


def test_a_twin_has_another_order_and_other_units():
    twin = Form.twin(MODELS["lotka_volterra"])
    model = twin.model().with_parameters({"a": 1})
    assert model.states == ("y", "x")
    # At x = 2 and y = 3, x' = 2 - 0.6 and y' = -4.5 + 0.45.
    field = model.vector_field(0, twin.inward(np.array([2.0, 3.0])))
    np.testing.assert_allclose(field, np.array([-4.05e-5, 1.4e6]) / 365)


@pytest.mark.parametrize(
    ("name", "value", "start", "t", "expected"),
    [
        # Logistic growth at the rate 0.5 towards 5000.
        ("schaefer", 50, [100], 4, [5000 / (1 + 49 * np.exp(-2))]),
        # The same from above towards 0.4, but it slides once it meets the level.
        ("threshold_harvest", 0.7, [1], 10, [0.7]),
        # Swings of the length π, each shorter by 2 F: 2, -1.4, 0.8, -0.2, where it sticks.
        ("dry_friction", 0.3, [2, 0], 20, [-0.2, 0]),
        # It fires each 10 log 2, and then recovers for 5.
        ("integrate_and_fire", 2, [0], 30 * np.log(2) + 5, [2 * (1 - np.exp(-0.5))]),
        # On the periodic orbit, half a period after a harvest.
        ("pulse_harvest", 0.5, [50], 60.5, [100 / (1 + np.exp(0.5) / (np.e - 2))]),
        ("logistic_map", 4, [np.sin(0.3) ** 2], 5, [np.sin(32 * 0.3) ** 2]),
    ],
)
def test_the_referee_matches_closed_forms(name, value, start, t, expected):
    inputs = [np.array([part], float) for part in (value, start, t)]
    with np.errstate(all="ignore"):
        path = referee.paths(MODELS[name], *inputs, rtol=1e-10)
    np.testing.assert_allclose(path[0, -1], expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", having("answer"))
def test_scipys_master_equation_matches_closed_forms(name):
    entry = MODELS[name]
    value = entry.vary[1] + 0.2 * entry.width
    chain, named = Chain(entry, value), entry.named(value, entry.start.values(), entry.time)
    expected = evaluate(entry.answer, named)
    np.testing.assert_allclose(getattr(chain, entry.ending)(), expected, rtol=1e-7)
    if entry.mean:
        mean = chain.at(entry.time)[: len(entry.start)]
        np.testing.assert_allclose(mean, evaluate(entry.mean, named), rtol=1e-7)
