"""The scales and seeds that both continuers use, in NumPy and in JAX, on cases worked by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.continuation._scales import is_inside, typical_sizes
from jaxgame.analysis.continuation._seeds import (
    per_capita_jacobian,
    values_to_search,
    with_exact_zeros,
)

either = pytest.mark.parametrize("xp", [np, jnp])


@either
def test_units_are_medians_without_zeros_and_an_absent_state_takes_the_largest(xp):
    states = xp.array([[1.0, 0, 0], [3, 50, 0], [1e6, 0, 0]])
    np.testing.assert_allclose(typical_sizes(jg.Space.nonnegative(3), states, xp), [3, 50, 50])


@either
def test_every_decade_of_a_wide_range_is_searched(xp):
    values = np.asarray(values_to_search(xp.array([1e4, 1.0]), xp))
    assert values[-2:].tolist() == [1e4, 1]
    assert set(np.floor(np.log10(values[:-2]))) == {0, 1, 2, 3}


def test_rounding_does_not_take_a_state_out_of_the_space():
    space, units = jg.Space.shares(2), np.full(2, 0.5)
    assert is_inside(space, units, np.array([-1e-14, 1 + 2e-14]), slack=1e-12)
    assert not is_inside(space, units, np.array([-1e-9, 0.5]), slack=1e-12)
    assert not is_inside(space, units, np.array([0.6, 0.5]), slack=1e-12)


def test_a_per_capita_step_solves_the_logistic_equation_at_once():
    y = np.array([0.1])  # The plain step from here goes to the root at 0.
    f = y * (1 - y)
    matrix = per_capita_jacobian(np.diag(1 - 2 * y), f, y, divided=True)
    assert y + np.linalg.solve(matrix, -f) == pytest.approx(1)


@either
def test_the_remains_of_a_zero_go_and_a_small_state_stays(xp):
    y, units = xp.array([1e-20, 1.0]), xp.ones(2)
    assert with_exact_zeros(lambda y: y * (1 - y), y, units, xp).tolist() == [0, 1]
    assert with_exact_zeros(lambda y: 1e-20 + y * (y - 1), y, units, xp).tolist() == [1e-20, 1]
