"""Elimination in a band, and iteration, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxgame.dynamics.sparse import _krylov
from jaxgame.dynamics.sparse._band import Band

N = 60


def system(seed, offsets):
    """A ring with these neighbours, whose states are in no order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(N)
    jacobian = sum(np.roll(np.diag(rng.normal(size=N)), k, 0) for k in offsets)
    return jacobian[order][:, order], rng.normal(size=N)


@pytest.mark.parametrize("offsets", [(0,), (1,), (-1, 0, 1), (-7, 0, 2, 3)], ids=str)
def test_elimination_in_a_band(offsets):
    jacobian, right = system(0, offsets)
    band = Band(sparse.csr_array(jacobian != 0))
    assert band.width <= max(1, 3 * max(map(abs, offsets)))
    found = jax.jit(lambda h: band.solver(lambda v: jacobian @ v, 4, h)(right))(1.5)
    assert_allclose(found, np.linalg.solve(4 * np.eye(N) - 1.5 * jacobian, right), rtol=1e-10)


def test_iteration_solves_at_any_scale_or_says_that_it_could_not():
    jacobian, right = system(1, (-1, 0, 1))
    matrix, expected = 4 * np.eye(N) - jacobian, np.linalg.solve(4 * np.eye(N) - jacobian, right)

    @jax.jit
    def solve(right, most):
        return _krylov.solver(lambda v: matrix @ v, jnp.array(1e-10), 1.0, most)(right)

    for scale in (1, 1e-100, 1e-200, 0):
        assert_allclose(solve(scale * right, 100), scale * expected, rtol=1e-7)
    assert np.isnan(solve(right, 2)).all()
    # At rest there is nothing to iterate on, but there is still a derivative.
    assert_allclose(jax.jvp(lambda b: solve(b, 100), (0 * right,), (right,))[1], expected, 1e-7)
