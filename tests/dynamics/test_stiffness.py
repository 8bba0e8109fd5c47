"""The test for stiffness, on linear fields with known eigenvalues."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._steppers import Explicit
from jaxgame.dynamics._stiffness import STIFF_UNDER_WAY, fastest_rate, is_stiff


@pytest.mark.parametrize(
    ("matrix", "along", "rate"),
    [([[0, -100], [0.01, 0]], [0.3, 1], 1), ([[-1e4, 0], [1, -1]], [1, 0], 1e4)],
)
def test_stiffness_is_judged_by_the_eigenvalues_and_not_the_norm(matrix, along, rate):
    """The first is a rotation at rate 1, flattened a hundredfold."""
    chart = Chart(jg.ODE(lambda t, x, p: np.array(matrix) @ x, ("x", "y")))
    zero, along = jnp.zeros(2), jnp.array(along, float)
    assert fastest_rate(chart, 0.0, zero, zero, zero + 1, along) == pytest.approx(rate)
    h = jnp.array([0.9, 1.1]) / rate
    found = is_stiff(chart, 0.0, zero, zero, h=h, error=along, weight=zero + 1)
    assert found.tolist() == [False, True]


@pytest.mark.parametrize(("method", "limit"), [(diffrax.Tsit5, 3.5), (diffrax.Dopri8, 5.2)])
def test_the_threshold_lies_well_inside_the_region_of_stability(method, limit):
    """A step of x' = -x multiplies x by the method's stability function."""
    h = np.arange(0.01, 8, 0.01)
    factor = Explicit(method).step(lambda t, x: -x, 0.0, np.ones_like(h), -np.ones_like(h), h).u
    found = h[np.argmax(np.abs(factor) > 1)]
    assert found == pytest.approx(limit, abs=0.1)
    assert found > 2 * STIFF_UNDER_WAY
