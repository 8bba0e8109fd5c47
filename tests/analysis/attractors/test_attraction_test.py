"""The attraction test, on linear return maps whose multiplier is given."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_states import chart_and_path

import jaxgame as jg
from jaxgame.analysis.attractors import _attraction_test as attraction
from jaxgame.analysis.attractors._closure_test import Candidate, Return
from jaxgame.analysis.attractors._position import Box, Metric
from jaxgame.analysis.attractors._section import Section


def orbit_at(point, **fields):
    unit = {"period": 1.0, "returns": 1.0, "scales": np.ones(len(point))}
    return Candidate.unset(jnp.asarray(point))._replace(**unit | fields)


def response_to(multiplier, strict=False, period=1.0):
    """The first response, and after how many periods it came."""
    _, path = chart_and_path(jg.LotkaVolterra(1, [[1]]), [1.0])
    perturbation = attraction.Perturbation.begun(path, t=0.0)
    for k in range(1, 20):
        point = attraction.perturbation_size(strict) * multiplier**k * jnp.ones(1)
        latest = Return(t=k * period, point=point, lap=Box.at(point))
        perturbation, response = attraction.respond(
            perturbation, latest, orbit_at([0.0]), tolerance=1e-9, strict=strict
        )
        if found := [name for name, holds in response._asdict().items() if holds]:
            return *found, k
    return None


@pytest.mark.parametrize("multiplier", [0.01, 0.5, -0.7])
def test_an_orbit_attracts_once_the_power_of_its_multiplier_is_small(multiplier):
    periods = np.ceil(np.log(attraction.ATTRACTED) / np.log(abs(multiplier)))
    assert response_to(multiplier) == ("attracted", periods)


@pytest.mark.parametrize("multiplier", [2, -5])
def test_an_orbit_is_rejected_once_that_power_is_large(multiplier):
    periods = np.ceil(np.log(attraction.REPELLED) / np.log(abs(multiplier)))
    assert response_to(multiplier) == ("rejected", periods)


def test_a_multiplier_of_one_is_neutral_only_under_the_strict_tolerance():
    assert response_to(1) == ("rejected", 2)
    assert response_to(1, strict=True) == ("neutral", 2)


def test_a_run_that_comes_back_with_another_period_or_as_nan_is_not_attracted():
    assert response_to(0.01, period=1.1)[0] == "rejected"
    assert response_to(np.nan) == ("rejected", 1)


def test_the_perturbation_has_its_size_keeps_a_total_and_lies_in_the_section():
    model = jg.ODE(lambda t, x, p: jnp.roll(x, 1) - x, ["a", "b", "c"], population=True)
    x0 = np.array([1.0, 2, 4])
    chart, path = chart_and_path(model, x0)
    u = attraction.perturbed(
        chart,
        path,
        orbit_at(path.u),
        Metric.of(chart, path, x0),
        towards=np.log([3.0, 3, 1]),
        section=Section.at(np.array([True, False, False]), level=0.0),
        size=0.01,
    )
    x = np.exp(u)
    assert_allclose([x.sum(), x[0], abs(x / x0 - 1).max()], [7, 1, 0.01], rtol=1e-12)


@pytest.mark.parametrize(("inflow", "expected"), [(0, True), (1e-40, False)])
def test_a_type_that_is_fed_will_not_keep_fading(inflow, expected):
    """x' = inflow - x falls at the rate 1 from 1e-10, but only to the inflow."""
    chart, path = chart_and_path(
        jg.ODE(lambda t, x, p: inflow - x, ["x"], population=True), [1e-10]
    )
    orbit = orbit_at(path.u, fading=np.array([True]), decline=np.ones(1))
    metric = Metric.of(chart, path, np.ones(1))
    assert attraction.keeps_fading(chart, path, orbit, metric) == expected


def test_a_perturbed_run_gets_steps_in_proportion_to_those_before_it():
    _, path = chart_and_path(jg.LotkaVolterra(1, [[1]]), [1.0])
    perturbation = attraction.Perturbation.begun(path._replace(steps=1e6), t=0.0)
    assert 8e6 < perturbation.deadline < 9e6
