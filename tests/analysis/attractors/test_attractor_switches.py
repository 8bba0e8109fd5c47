"""Labels of models whose field jumps: cycles through a switch, and rest on one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame import Outcome

pytestmark = pytest.mark.slow


def test_a_stock_rests_on_the_threshold_of_its_harvest():
    """The harvest at the threshold takes just the growth, 1 - n, from a rare bycatch too.

    An effort below that does not hold the stock there, and it rests at 1 - effort.
    """

    def f(t, x, p):
        effort = jnp.where(x[0] > 0.5, p["effort"], 0)
        return [x[0] * (1 - x[0] - effort), x[1] * (p["growth"] - effort - x.sum())]

    model = jg.ODE(f, ["stock", "bycatch"], {"effort": 0.8, "growth": 0.9}, population=True)
    table = pd.DataFrame(
        [(0.8, 0.9, 0.1), (0.8, 0.9, 0.9), (0.8, 1.2, 0.1), (0.2, 0.9, 0.1)],
        columns=["effort", "growth", "x0[0]"],
    )
    ds = jg.sweep(model, table, x0=[0.1, 0])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert_allclose(ds.x_mean[:, 0], [0.5, 0.5, 0.5, 0.8], rtol=1e-7)
    assert_allclose(ds.invasion_rate[:, 1], table.growth - 1, rtol=1e-6)


def test_a_spring_that_is_pushed_along_cycles_and_one_with_dry_friction_sticks():
    """x'' + 2ζ x' + x = F sign(x') is a damped half turn about ±F between two turning points.

    With F = 1 the swing settles at coth(πζ / 2ω), where ω² = 1 - ζ². With ζ = 0 and F = -0.4 each
    half turn takes 0.8 off it: 3, -2.2, 1.4, -0.6, and then -0.2, where friction holds.
    """

    def f(t, x, p):
        return [x[1], p["F"] * jnp.sign(x[1]) - x[0] - 2 * p["zeta"] * x[1]]

    model = jg.ODE(f, ["x", "v"], {"zeta": 0.1, "F": 1.0})
    ds = jg.sweep(model, pd.DataFrame({"zeta": [0.1, 0, 0], "F": [1, -0.4, 0]}), x0=[3, 0])
    assert_array_equal(ds.outcome, [Outcome.CYCLE, Outcome.EQUILIBRIUM, Outcome.NEUTRAL])
    omega = np.sqrt(1 - 0.1**2)
    assert_allclose(ds.period, [2 * np.pi / omega, np.nan, 2 * np.pi], rtol=1e-6)
    swings = [1 / np.tanh(0.05 * np.pi / omega), -0.2, 3]
    assert_allclose(ds.x_max[:, 0], swings, rtol=0, atol=1e-5)  # Errors go by the largest swing.

    # Wherever it sticks, it stays: after as many half turns as bring it within the friction's hold.
    friction, start = np.random.default_rng(0).uniform([0.05, 0], [1, 3], (200, 2)).T
    ds = jg.sweep(model, pd.DataFrame({"zeta": 0.0, "F": -friction, "x0[0]": start}), x0=[3, 0])
    turns = np.ceil((start - friction) / (2 * friction))
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert_allclose(ds.x_mean[:, 0], (-1) ** turns * (start - 2 * friction * turns), atol=1e-4)
