"""The stochastic tools against closed forms, SciPy's master equation and each other.

Every other point takes the twin, with its types in the other order and another unit of time.
"""

from collections.abc import Callable, Iterator

import numpy as np

import jaxgame as jg
from experiments.collection.entry import evaluate
from experiments.collection.forms import Form
from experiments.collection.master import Chain
from experiments.collection.study import Study, attempt
from experiments.collection.verdict import Verdict, differs, judge

_EXACT = 1e-6
_RUNS = 2_000
# The chance that a right sampler fails one comparison.
_FALSE_ALARM = 1e-9


def _cases(study: Study, at: np.ndarray) -> Iterator[tuple[float, Form, jg.Model, np.ndarray]]:
    forms = [(study.printed, study.model), (study.twin, study.twin.model())]
    start = np.array(list(study.entry.start.values()))
    for i in at:
        (form, model), value = forms[i % 2], study.values[i]
        yield value, form, model.with_parameters({study.entry.parameter: value}), form.inward(start)


def _closed_form(study: Study, formula: Callable, value: float) -> np.ndarray:
    entry = study.entry
    return np.ravel(evaluate(formula, entry.named(value, entry.start.values(), entry.time)))


def _moments(form: Form, found: jg.Distribution) -> np.ndarray:
    return np.concatenate([form.outward(found.x_mean), form.outward(found.x_variance)])


def _compare(study: Study, at: np.ndarray, got: list, expected: list) -> Verdict:
    off = [
        x is not None and differs([x], [y], _EXACT * np.abs(y) + 1e-12)[0]
        for x, y in zip(got, expected, strict=True)
    ]
    return judge(study, at, [x is not None for x in got], {"value": off})


def distribution(study: Study) -> Verdict:
    """The means and variances at a time."""
    entry, at = study.entry, study.first(8)
    got, expected = [], []
    for value, form, model, start in _cases(study, at):
        found = attempt(jg.distribution, model, start, entry.time * form.time_unit)
        got.append(found and _moments(form, found))
        expected.append(Chain(entry, value).at(entry.time))
        if entry.mean:
            expected[-1][: len(start)] = _closed_form(study, entry.mean, value)
    return _compare(study, at, got, expected)


def sample(study: Study) -> Verdict:
    """Gillespie's runs against `distribution`, by the Dvoretzky-Kiefer-Wolfowitz inequality."""
    at, decided, off = study.first(8), [], []
    for _, form, model, start in _cases(study, at):
        t = study.entry.time * form.time_unit
        exact = attempt(jg.distribution, model, start, t)
        runs = jg.sample(model, start, t, runs=_RUNS, ts=[t])
        decided.append(exact is not None and not runs.status.any())
        gaps = [0.0]
        for k in range(len(start) if decided[-1] else 0):
            below = np.bincount(exact.counts[:, k], exact.probability).cumsum()
            seen = (runs.x[:, -1, k, None] <= np.arange(len(below))).mean(0)
            gaps.append(abs(seen - below).max())
        off.append(max(gaps) > np.sqrt(np.log(2 / _FALSE_ALARM) / (2 * _RUNS)))
    return judge(study, at, decided, {"distribution": off})


def _ending(kind: str, form: Form, model: jg.Model, start: np.ndarray) -> np.ndarray:
    if kind == "stationary":
        return _moments(form, jg.stationary(model, start))
    found = jg.fixation(model, start)
    if kind == "fixation":
        return form.outward(found.probability)[:1]
    return np.array([found.extinction_time / form.time_unit])


def ending(study: Study) -> Verdict:
    """The stationary moments, the chance of fixation or the mean time to extinction."""
    entry, at = study.entry, study.first(16)
    got, expected = [], []
    for value, *case in _cases(study, at):
        got.append(attempt(_ending, entry.ending, *case))
        if entry.answer:
            expected.append(_closed_form(study, entry.answer, value))
        else:
            expected.append(np.ravel(getattr(Chain(entry, value), entry.ending)()))
    return _compare(study, at, got, expected)
