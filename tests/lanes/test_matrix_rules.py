"""`jnp.linalg` in a fused kernel, against LAPACK through NumPy and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._linalg import MAX_UNROLLED
from jaxgame.lanes._loop import Direct, Oversized, Unsupported
from jaxgame.lanes._program import translate


def fused(function, *args):
    kernel = compile_loop(Direct(lambda p: function(*p)), tuple(a[0] for a in args), "fused")
    return kernel(args)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=(50, *shape))


@pytest.mark.parametrize("n", [1, 2, 4, MAX_UNROLLED])
def test_a_solve_leaves_a_residual_of_rounding_size(n):
    a, b = normal(n, n), normal(n)
    a[::2, 0, 0] *= 1e-17 if n > 1 else 1  # Without pivoting these would lose every digit.
    x = fused(jnp.linalg.solve, a, b)
    residual = np.einsum("pij,pj->pi", a, x) - b
    assert (abs(residual).max(1) < 1e-15 * n * abs(a).max((1, 2)) * abs(x).max(1)).all()


def test_a_stack_of_inverses_determinants_and_powers():
    def everything(xp, a):
        linalg = xp.linalg
        return linalg.inv(a), linalg.det(a), *linalg.slogdet(a), linalg.matrix_power(a, -2)

    a = normal(2, 4, 4)
    for found, exact in zip(fused(lambda a: everything(jnp, a), a), everything(np, a), strict=True):
        assert_allclose(found, exact, 1e-9)


def test_the_factors_are_lapacks_even_with_ties_and_zero_columns():
    a = np.random.default_rng(0).choice([-2.0, 0, 0, 0, 2], (200, 4, 4))
    packed, swaps, order = fused(lax.linalg.lu, a)
    expected = [scipy.linalg.lapack.dgetrf(matrix) for matrix in a]
    assert sum(info > 0 for *_, info in expected) > 50
    assert_allclose(packed, [factors for factors, *_ in expected], 1e-15, 1e-15)
    assert_array_equal(swaps, [pivots for _, pivots, _ in expected])
    product = (np.tril(packed, -1) + np.eye(4)) @ np.triu(packed)
    assert_allclose(product, np.take_along_axis(a, order[..., None], 1), atol=1e-15)


def test_a_singular_or_undefined_matrix_gives_no_finite_solution():
    a = np.array([np.ones((4, 4)), np.diag([0.0, 1, 1, 1]), np.diag([1, 1, np.nan, 1]), np.eye(4)])
    x, det = fused(lambda a: (jnp.linalg.solve(a, jnp.arange(1.0, 5)), jnp.linalg.det(a)), a)
    assert np.isfinite(x).all(1).tolist() == [False, False, False, True]
    assert_array_equal(det, [0, 0, np.nan, 1])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("n", [3, 4])
def test_derivatives_against_their_closed_forms(derivative, n):
    def slopes(a, b):
        functions = (
            lambda a: jnp.linalg.solve(a, b),
            jnp.linalg.det,
            lambda a: jnp.linalg.slogdet(a)[1],
        )
        return [derivative(function)(a) for function in functions]

    a, b = normal(n, n), normal(n)
    solution, det, logdet = fused(slopes, a, b)
    inverse = np.linalg.inv(a)
    assert_allclose(solution, -np.einsum("pij,pkl,pl->pijk", inverse, inverse, b), 1e-9)
    assert_allclose(det, np.linalg.det(a)[:, None, None] * inverse.mT, 1e-9)
    assert_allclose(logdet, inverse.mT, 1e-9)


def test_every_form_of_triangular_solve():
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    forms = [dict(zip(names, f, strict=True)) for f in itertools.product([False, True], repeat=4)]
    a, b = normal(3, 3) + 5 * np.eye(3), normal(3, 3)[::-1]
    found = fused(lambda a, b: [lax.linalg.triangular_solve(a, b, **form) for form in forms], a, b)
    for x, form in zip(found, forms, strict=True):
        t = np.tril(a) if form["lower"] else np.triu(a)
        t = np.where(np.eye(3, dtype=bool), 1, t) if form["unit_diagonal"] else t
        t = t.mT if form["transpose_a"] else t
        assert_allclose(t @ x if form["left_side"] else x @ t, b, atol=1e-12)


def test_cholesky():
    a = normal(4, 4) @ normal(4, 4).mT + 0.1 * np.eye(4)
    a[0, 1, 1] = -1
    found = fused(jnp.linalg.cholesky, a)
    assert np.isnan(found[0][np.tril_indices(4)]).all()
    assert_allclose(found[1:], np.linalg.cholesky(a[1:]), 1e-11)


def test_a_large_matrix_is_oversized_unless_it_is_constant():
    large = normal(MAX_UNROLLED + 1, MAX_UNROLLED + 1)[0]
    for function in (jnp.linalg.inv, jnp.linalg.cholesky):
        with pytest.raises(Oversized, match="more than 10 rows"):
            translate(Direct(function), large)
    with pytest.raises(Unsupported, match="not square"):
        translate(Direct(lax.linalg.lu), large[:2, :3])
    b = normal(len(large))
    assert_allclose(fused(lambda b: jnp.linalg.solve(large, b), b) @ large.T, b, atol=1e-12)
