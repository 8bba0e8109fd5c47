"""`verify=` on whole sweeps: right results pass, broken ones are caught, and the report is true."""

import dataclasses
import functools
import json
import warnings

import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.attractors import _closure_test, _escape_test
from jaxgame.sweeps.verification import _labels
from jaxgame.sweeps.verification._report import summary


def _predation(t, x, p):
    """Rosenzweig and MacArthur's model. The predator needs 1/2 of prey, and cycles past K = 2."""
    eaten = x[0] * x[1] / (1 + x[0])
    return [x[0] * (1 - x[0] / p["K"]) - eaten, eaten - x[1] / 3]


PREDATION = jg.ODE(_predation, ["prey", "predator"], {"K": 1}, population=True)
CAPACITIES = {"K": [0.2, 1, 3]}
ALONE, TOGETHER, CYCLING = [0], [1], [2]


def verified(model=PREDATION, axes=CAPACITIES, x0=(0.4, 0.6), **options):
    """The sweep, its report, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = jg.sweep(model, axes, x0=x0, verify=100, progress=False, **options)
    return ds, json.loads(ds.attrs["verification"]), " ".join(str(w.message) for w in caught)


def break_results(monkeypatch, measure, fault):
    """Have the measure make a mistake on every engine and at every tolerance."""
    right = measure._plan

    def plan(self, *args):
        whole = right(self, *args)

        def run(batch):
            results = {name: np.array(values) for name, values in whole.run(batch).items()}
            fault(results)
            return results

        return dataclasses.replace(whole, run=run)

    monkeypatch.setattr(measure, "_plan", plan)


@pytest.fixture
def short_runs(monkeypatch):
    """A claim of a cycle is refuted only after all the steps, of which this model needs few."""
    monkeypatch.setattr(_labels, "check_label", functools.partial(_labels.check_label, steps=2**13))


def test_right_labels_are_confirmed():
    ds, report, warned = verified()
    assert [jg.Outcome(c).name for c in ds.outcome.values] == ["EQUILIBRIUM"] * 2 + ["CYCLE"]
    assert (report["points"], report["differ"], report["undecided"], warned) == (3, 0, 0, "")
    assert report["independent"] and set(report["checks"].values()) == {"independent"}
    assert 0 < report["variables"]["period"]["largest_error"] < 1e-3
    assert summary(report).startswith("0 of 3 points differ from an independent run.")


def relabel(old, new):
    def fault(results):
        results["outcome"][results["outcome"] == jg.Outcome[old]] = jg.Outcome[new]

    return fault


def change(name, function):
    return lambda results: results.update({name: function(results[name])})


@pytest.mark.parametrize(
    ("fault", "variable", "where"),
    [
        (relabel("EQUILIBRIUM", "CYCLE"), "outcome", [ALONE, TOGETHER]),
        (change("survives", np.ones_like), "survives", [ALONE]),
        (change("period", lambda period: 2 * period), "period", [CYCLING]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (relabel("CYCLE", "EQUILIBRIUM"), "outcome", [CYCLING]),
                (relabel("CYCLE", "NEUTRAL"), "outcome", [CYCLING]),
                (relabel("CYCLE", "IRREGULAR"), "outcome", [CYCLING]),
                (relabel("EQUILIBRIUM", "EXTINCT"), "outcome", [ALONE, TOGETHER]),
                (change("invasion_rate", np.negative), "invasion_rate", [ALONE]),
                (change("x_mean", lambda x: 1.01 * x), "x_mean", [ALONE, TOGETHER, CYCLING]),
            ]
        ),
    ],
)
def test_a_broken_classifier_is_caught(monkeypatch, short_runs, fault, variable, where):
    break_results(monkeypatch, jg.Attractor, fault)
    _, report, warned = verified()
    assert report["where"] == where and report["variables"][variable]["differ"] == len(where)
    assert f"{len(where)} of 3 points differ from an independent run" in warned


@pytest.mark.slow
def test_faults_inside_the_classifier_are_caught(monkeypatch, short_runs):
    """The logistic map has the period 2 from r = 3 to 3.449, and stays below K (May 1976)."""
    monkeypatch.setattr(_closure_test, "is_least_period", lambda gap, *_: gap >= 0)
    monkeypatch.setattr(_escape_test, "DIVERGED_FACTOR", 1e3)
    monkeypatch.setattr(_escape_test, "DIVERGED_E_FOLDS", 7)
    # No other test has this model, so none is given the broken kernel.
    model = jg.Map(lambda t, x, p: p["r"] * x * (1 - x / p["K"]), ["moths"], {"r": 3, "K": 1})
    ds, report, _ = verified(model, {"K": [1, 1e6], "r": [3.2, 3.44]}, [0.3])
    wrong = (ds.outcome != jg.Outcome.CYCLE) | (ds.period != 2)
    assert wrong.values.tolist() == [[False, True], [True, True]]
    assert report["where"] == np.argwhere(wrong.values).tolist()


def test_a_check_that_decides_nothing_says_so(monkeypatch):
    break_results(monkeypatch, jg.Attractor, change("outcome", lambda c: 0 * c + 8))
    _, report, warned = verified()
    assert (report["differ"], report["reasons"]) == (0, {"the sweep gave no label": 3})
    assert "could not tell at 3" in warned


def test_each_measure_reports_the_check_that_it_had():
    measures = {"end": jg.Attractor(), "sum": lambda model, x0: {"start": x0.sum()}}
    _, report, _ = verified(axes={"K": [1]}, measure=measures)
    assert not report["independent"] and not report["differ"]
    checks = report["checks"]
    assert (checks["end_outcome"], checks["sum_start"]) == ("independent", "repeated")
    assert "The method for sum_start was the same" in summary(report)


@pytest.mark.slow
def test_a_broken_final_state_is_caught(monkeypatch):
    options = {"measure": jg.FinalState(20), "axes": {"x0[0]": [1, 3, -1]}}
    _, report, _ = verified(**options)
    assert report["independent"] and not report["differ"]
    assert report["reasons"] == {"the point is invalid": 1}
    break_results(monkeypatch, jg.FinalState, change("x", lambda x: x[:, ::-1]))
    assert verified(**options)[1]["where"] == [[0], [1]]


def test_the_report_of_a_released_store_is_read():
    released = {"points": 5, "differ": 1, "variables": {"x": {"differ": 1}}, "where": [[0]]}
    text = summary(released | {"independent": True})
    assert "1 of 5 points differ when solved again (x: 1)" in text and "independent" not in text
    assert "only repeat" in summary(released | {"independent": False})
