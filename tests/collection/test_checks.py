"""A seeded part of the collection, and for each check an answer that it must find wrong."""

import copy
import dataclasses
import functools
import json

import numpy as np
import pytest

import jaxgame as jg
from experiments.collection.__main__ import main
from experiments.collection.checks import DETERMINISTIC, STOCHASTIC, checks_of
from experiments.collection.models import MODELS
from experiments.collection.study import Study

pytestmark = pytest.mark.filterwarnings("ignore")  # Undecided points are counted.
slow = pytest.mark.slow


@functools.cache
def study_of(name):
    return Study(MODELS[name], scale=0.04)


def assert_holds(name, checks=None):
    for check in checks or checks_of(MODELS[name]):
        if verdict := checks_of(MODELS[name])[check](study_of(name)):
            assert verdict.compared and not verdict.wrong, (check, verdict)
            assert verdict.undecided <= 1 + 0.01 * verdict.compared, (check, verdict)


def assert_caught(name, check, reason, answer, spoil):
    """The check names `reason` once `spoil` has changed one of the study's answers."""
    study = copy.copy(study_of(name))
    setattr(study, answer, spoil(copy.copy(getattr(study_of(name), answer))))
    verdict = DETERMINISTIC[check](study)
    assert verdict.wrong and any(e.startswith(reason) for e in verdict.examples), (check, verdict)


def changed(field, change):
    def spoil(answer):
        setattr(answer, field, change(getattr(answer, field)))
        return answer

    return spoil


def scaled(field, factor):
    return changed(field, lambda x: factor * x)


def relabelled(old, new):
    return changed("outcome", lambda outcome: np.where(outcome == old, new, outcome))


NO_REST = relabelled(jg.Outcome.EQUILIBRIUM, jg.Outcome.IRREGULAR)
NO_LOSS = changed("survives", np.ones_like)
RUNS = [
    ("theory", "label", "attractor", NO_REST),
    ("theory", "survivors", "attractor", NO_LOSS),
    ("theory", "mean", "attractor", scaled("x_mean", 1.001)),
    ("rest", "not at rest", "attractor", scaled("x_mean", 1.001)),
    ("rest", "the rest repels", "attractor", scaled("x_mean", 0)),
    ("rest", "a lost type invades", "attractor", scaled("invasion_rate", -1)),
    ("rest", "a survivor declines", "attractor", NO_LOSS),
    ("rest", "invasion rate", "attractor", scaled("invasion_rate", 1.01)),
    ("long_run", "label", "attractor", relabelled(jg.Outcome.CYCLE, jg.Outcome.EQUILIBRIUM)),
    ("long_run", "survivors", "attractor", changed("survives", np.zeros_like)),
    ("long_run", "range", "attractor", scaled("x_max", 1.05)),
    ("long_run", "mean", "attractor", scaled("x_mean", 1.1)),
    ("long_run", "period", "attractor", scaled("period", 2)),
    ("twin", "label", "twin_attractor", NO_REST),
    ("twin", "survivors", "twin_attractor", NO_LOSS),
    ("twin", "range or mean", "twin_attractor", scaled("x_min", 1.01)),
    ("twin", "period", "twin_attractor", scaled("period", 1.001)),
    ("lyapunov", "exponent of IRREGULAR", "attractor", NO_REST),
    ("final_state", "state", "final_state", scaled("x", 1.0001)),
    ("gradient", "state", "slopes", scaled("x", 1.0001)),
    ("gradient", "derivative", "slopes", scaled("slope", 1.01)),
]


def moved(diagram):
    points = [dataclasses.replace(point, value=point.value + 1e-3) for point in diagram.points]
    return dataclasses.replace(diagram, points=points)


def slower(cycles):
    return {i: dataclasses.replace(c, period=1.001 * c.period) for i, c in cycles.items()}


MORE_STABLE = changed("stable_equilibria", lambda count: count + 1)
ROOTS = [
    ("theory", "label", "attractor", relabelled(jg.Outcome.CYCLE, jg.Outcome.NEUTRAL)),
    ("long_run", "period", "attractor", scaled("period", 1.003)),
    ("stability", "count", "stability", MORE_STABLE),
    ("stability", "a root is none", "stability", scaled("equilibrium_x", 1.0001)),
    ("stability", "a run's rest is not listed", "stability", scaled("equilibrium_x", 0)),
    ("stability", "eigenvalue", "stability", scaled("leading_eigenvalue", 1.01)),
    ("stability", "stable or not", "stability", changed("kind", np.char.lower)),
    ("twin_stability", "count", "twin_stability", MORE_STABLE),
    ("twin_stability", "a stable root differs", "twin_stability", scaled("equilibrium_x", 1.001)),
    ("equilibria", "count", "stability", MORE_STABLE),
    ("bifurcations", "missed or false", "diagram", moved),
    ("branches", "count", "diagram", lambda diagram: dataclasses.replace(diagram, branches=())),
    ("cycle", "period or mean", "cycles", slower),
]


def test_every_check_is_shown_to_fail():
    assert {case[0] for case in RUNS + ROOTS} == set(DETERMINISTIC)
    assert {case[0] for case in CHANCE} == set(STOCHASTIC)


# A model's cases share one test, so that they share its compilations in any worker.
def test_a_map_holds_and_its_spoilt_answers_are_caught():
    study_of("hassell").scale = 0.2  # Few of its points die out.
    assert_holds("hassell")
    for case in RUNS:
        assert_caught("hassell", *case)


@slow
def test_a_flow_holds_and_its_spoilt_answers_are_caught():
    assert_holds("enrichment", [check for check in DETERMINISTIC if check != "gradient"])
    for case in ROOTS:
        assert_caught("enrichment", *case)


@pytest.mark.parametrize(
    ("name", "checks"),
    [
        ("moran", None),
        pytest.param("skellam", None, marks=slow),
        pytest.param("telegraph", None, marks=slow),
        pytest.param("threshold_harvest", ["theory", "rest", "stability", "gradient"], marks=slow),
        pytest.param("integrate_and_fire", ["theory", "rest", "long_run"], marks=slow),
    ],
)
def test_a_seeded_part_holds(name, checks):
    assert_holds(name, checks)


CHANCE = [
    ("distribution", "distribution", "x_variance", 1.00001),
    ("sample", "sample", "x", 0.9),
    ("ending", "fixation", "probability", 1.00001),
]


@pytest.mark.parametrize(("check", "tool", "field", "factor"), CHANCE)
def test_a_spoilt_stochastic_tool_is_caught(monkeypatch, check, tool, field, factor):
    right = getattr(jg, tool)

    def spoilt(*args, **options):
        found = right(*args, **options)
        return dataclasses.replace(found, **{field: factor * getattr(found, field)})

    monkeypatch.setattr(jg, tool, spoilt)
    verdict = STOCHASTIC[check](study_of("moran"))
    assert verdict.wrong == verdict.compared > 0


def test_the_command_resumes_and_fails_on_a_wrong_answer(tmp_path, capsys):
    command = ["moran", "--checks", "ending", "--scale", "0.25", "--out", str(tmp_path)]
    assert main(command) == 0
    assert "| ending | 1 | 4 | 0 | 0 | 0 |" in capsys.readouterr().out
    file = tmp_path / "scale-0.25" / "moran.json"
    saved = json.loads(file.read_text())
    saved["ending"]["wrong"] = 1
    file.write_text(json.dumps(saved))
    assert main(command) == 1
    assert main([*command, "--again"]) == 0
