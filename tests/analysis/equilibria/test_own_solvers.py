"""The linear solve and the tracing of lines, held against the package's general ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxgame as jg
from jaxgame.analysis.equilibria._newton_step import Linearised, solve
from jaxgame.lanes._linalg import solver


@pytest.mark.parametrize("n", [3, 5, 30])  # Written out, as a loop, and by LAPACK.
def test_the_newton_step_is_that_of_lu_and_reveals_a_lost_rank(n):
    @jax.jit
    @jax.vmap
    def both(matrix, residual):
        system = Linearised(residual, matrix, noise=jnp.full(n, 1e-14), at_rest=jnp.array(False))
        step, _, determined = solve(system, jnp.ones(n), rough=jnp.array(False))
        return step, determined, solver(matrix)(-residual)

    rng = np.random.default_rng(n)
    matrix, residual = rng.normal(size=(100, n, n)), rng.normal(size=(100, n))
    step, determined, expected = both(matrix, residual)
    assert determined.all()
    np.testing.assert_allclose(step, expected, rtol=1e-8)
    matrix[:, -1] = matrix[:, 0] - 2 * matrix[:, 1]
    np.testing.assert_array_equal(both(matrix, residual)[1].sum(1), n - 1)


def ellipse(x, q, p):
    return 1 - (x - 3) ** 2 / p["a"] - (q - 3) ** 2 - p["c"] * (x - 3) * (q - 3)


def as_a_line(t, x, p):
    return ellipse(*x, p) * jnp.array([1, x[0]])


def as_a_branch(t, x, p):
    return ellipse(x, p["q"], p)


@pytest.mark.parametrize("seed", range(3))
def test_a_line_of_equilibria_is_the_curve_that_continuation_follows(seed):
    a, c = np.random.default_rng(seed).uniform([0.5, -0.7], [2, 0.7])
    params = {"a": a, "c": c}
    (line,) = jg.equilibria(jg.ODE(as_a_line, ("x", "q"), params), bounds=(0, 6))
    model = jg.ODE(as_a_branch, "x", params | {"q": 3})
    (branch,) = jg.bifurcations(model, "q", (0, 6), x0=[4], cycles=False).branches
    np.testing.assert_allclose(ellipse(*line.points.T, params), 0, atol=1e-10)
    # Each has a point within one of its own steps of every point of the other.
    followed = np.column_stack([branch.x, branch.values])
    apart = cdist(line.points, followed)
    steps = [np.linalg.norm(np.diff(p, axis=0), axis=1).max() for p in (line.points, followed)]
    assert apart.min(0).max() < steps[0] < 0.2 and apart.min(1).max() < steps[1] < 1
