"""Small linear solves against LAPACK."""

import jax
import numpy as np
import pytest

from jaxgame.lanes._linalg import factor


@pytest.mark.parametrize("n", [3, 7])  # Written out, and by LAPACK.
def test_factor_solves_and_gives_the_determinant_in_any_units(n):
    rng = np.random.default_rng(n)
    matrix, x = rng.normal(size=(20, n, n)), rng.normal(size=(20, n))
    units = 10 ** rng.uniform(-20, 20, (20, n, 1))

    def solved(matrix, x):
        solve, determinant = factor(matrix)
        return solve(matrix @ x), determinant

    found, determinant = jax.jit(jax.vmap(solved))(units * matrix, x)
    np.testing.assert_allclose(found, x, atol=1e-10)
    np.testing.assert_allclose(determinant, np.linalg.det(matrix) * units.prod((1, 2)), rtol=1e-10)
