"""The approximations keep their stated bounds, against NumPy's exact arithmetic."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgame.dynamics._rough_arithmetic import rough_power, rough_reciprocal


@pytest.fixture(params=[(np.float64, 300), (np.float32, 36)], ids=["float64", "float32"])
def x(request):
    dtype, decades = request.param
    return (10 ** np.random.default_rng(0).uniform(-decades, decades, 10_000)).astype(dtype)


def test_reciprocal(x):
    assert_allclose(rough_reciprocal(jnp.asarray(x)), 1 / x, rtol=0.07)
    assert 1 / x.min() < rough_reciprocal(jnp.zeros((), x.dtype)) < np.inf


@pytest.mark.parametrize("exponent", [-0.5, -0.1, -1 / 16, 0.5])
def test_power(x, exponent):
    assert_allclose(rough_power(jnp.asarray(-x), exponent, 0.85), 0.85 * x**exponent, rtol=0.05)
