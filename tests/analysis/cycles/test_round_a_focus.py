"""Searches round an equilibrium, on the Bautin normal form r' = r (b1 + b2 r² - r⁴), θ' = 1."""

import numpy as np
import pytest
from textbook import BAUTIN

import jaxgame as jg
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles._round_a_focus import cycle_round_focus, cycles_in_plane, spirals_out
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates

PLANE = Coordinates(jg.Space.real(2))


def origin_of(model):
    setting = Setting(model, {}, None)
    return LocalDerivatives(setting, setting.frame(frozenset()), np.zeros(2), np.zeros(0))


def radii(model):
    b1, zero = float(model.parameter("b1")), np.zeros(2)
    focus = jg.Equilibrium(zero, b1 + np.array([1j, -1j]), b1 < 0, "focus", zero, zero[None])
    return [np.hypot(*orbit.x.T).mean() for orbit in cycles_in_plane(model, PLANE, [focus])]


@pytest.mark.parametrize("seed", range(3))
def test_both_searches_find_the_one_cycle_round_an_unstable_focus(seed):
    b1, b2 = np.random.default_rng(seed).uniform([0.05, -1], [0.5, 1])
    model = BAUTIN.with_parameters({"b1": b1, "b2": b2})
    radius = np.sqrt(b2 / 2 + np.sqrt(b2**2 / 4 + b1))
    assert spirals_out(origin_of(model))
    orbit = cycle_round_focus(origin_of(model), tolerance=1e-8)
    np.testing.assert_allclose(np.hypot(*orbit.x.T), radius, rtol=1e-7)
    np.testing.assert_allclose(radii(model), [radius], rtol=1e-7)


def test_nested_cycles_with_one_period_and_one_mean_are_two():
    assert not spirals_out(origin_of(BAUTIN))
    np.testing.assert_allclose(radii(BAUTIN), np.sqrt([1 / 4, 3 / 4]), rtol=1e-7)


def test_a_focus_without_a_cycle():
    spiral = jg.ODE(lambda t, x, p: [x[0] - x[1], x[0] + x[1]], ("x", "y"))
    with np.errstate(all="ignore"):
        assert cycle_round_focus(origin_of(spiral), tolerance=1e-8) is None
