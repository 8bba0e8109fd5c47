"""Rounding must not choose between types that the model and the start make equal."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame import Outcome


def rivals(a, size=1.0):
    """With a > 1 the point at which each has 1 / (1 + a) of its capacity is a saddle."""
    return jg.LotkaVolterra([1, 1], jnp.array([[1, a / size], [a, 1 / size]]))


def test_identical_competitors_with_equal_starts_end_on_the_saddle():
    a = np.linspace(1.1, 5, 40)
    ds = jg.sweep(rivals, {"a": a}, x0=[1, 1])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert_allclose(ds.x_mean, np.outer(1 / (1 + a), [1, 1]), rtol=1e-9)


@given(st.floats(1.1, 5), st.floats(-6, 6), st.sampled_from([-1e-9, 0, 1e-9]))
def test_a_tie_holds_in_any_units_and_a_slight_lead_breaks_it(a, exponent, lead):
    size = 10**exponent
    table = pd.DataFrame({"a": [a], "size": [size]})
    ds = jg.sweep(rivals, table, x0=[0.1 * (1 + lead), 0.1 * size])
    assert_array_equal(ds.survives[0], [lead >= 0, lead <= 0])


@pytest.mark.slow
def test_basins_do_not_count_the_saddle_or_the_source():
    """Starts on the diagonal end on the saddle, and one rests at the origin."""
    starts = [[x, y] for x in (0, 0.5, 1) for y in (0, 0.5, 1)]
    ds = jg.sweep(rivals, {"a": [2]}, measure=jg.Basins(starts)).isel(a=0)
    assert ds.status == 0 and ds.attractors == 2
    assert_array_equal(ds.basin == -3, [x == y for x, y in starts])
    assert_allclose([*ds.share[:2], ds.unresolved], 1 / 3)


@pytest.mark.slow
def test_basins_on_a_regular_grid_find_the_corners_of_a_cube():
    """Each state goes to its own sign, or stays at 0, where it is unstable."""
    model = jg.ODE(lambda t, x, p: p["a"] * x - x**3, ["u", "v", "w"], {"a": 1.0})
    starts = np.array(np.meshgrid(*[np.linspace(-2, 2, 5)] * 3)).reshape(3, -1).T
    ds = jg.sweep(model, {"a": [1]}, measure=jg.Basins(starts, max_attractors=30)).isel(a=0)
    assert ds.status == 0 and ds.attractors == 8
    assert_allclose(abs(ds.attractor_x_mean[:8]), 1)
    assert_array_equal(ds.basin >= 0, starts.all(1))


@pytest.mark.slow
def test_a_toggle_switch_from_a_symmetric_start_in_real_states():
    """On the diagonal, u (1 + u²) = 10 at u = 2. That is a saddle, since u > 1."""

    def f(t, x, p):
        return [10 / (1 + (x[1] / p["size"]) ** 2) - x[0], 10 * p["size"] / (1 + x[0] ** 2) - x[1]]

    model = jg.ODE(f, ["u", "v"], {"size": 1.0})
    ds = jg.sweep(model, {"size": [1, 0.3, 1e3]}, x0=[0, 0])
    assert_allclose(ds.x_mean, [[2, 2], [2, 0.6], [2, 2e3]], rtol=1e-7)


@pytest.mark.slow
def test_two_rare_types_that_are_fed_at_one_vast_rate_are_not_tied():
    """Fast migration averages the patches, so the few of the second type grow at 0.7 - 1."""

    def patches(t, x, p):
        y = x.reshape(2, 2)
        growth = jnp.array([[1, 1.2], [1, 0.2]]) - y @ jnp.array([[1, 1], [2, 1]])
        return (y * growth + p["m"] * (y[::-1] - y)).ravel()

    model = jg.ODE(patches, list("abcd"), {"m": 1}, population=True)
    ds = jg.sweep(model, {"m": [100]}, x0=[1, 1e-14, 1e-12, 0.01])
    assert_allclose(ds.x_mean[0], [1, 0, 1, 0], atol=1e-6)
