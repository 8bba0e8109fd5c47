"""The special functions and their derivatives against mpmath, and against SciPy at the edges."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxgame.lanes import _special
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Direct, Oversized, Unsupported
from jaxgame.lanes._program import translate

EPS = np.finfo(float).eps
EDGES = np.array([0, 1e-300, 0.5, 1, 2, 3, 10, 10.5, 26.5, 30, 2.0**52, 1e300, np.inf, np.nan])
EDGES = np.r_[EDGES, -EDGES]


def fused(function, *args):
    kernel = compile_loop(Direct(lambda p: function(*p)), tuple(a[0] for a in args), "fused")
    return kernel(args)


def exactly(function, *args):
    with mpmath.workdps(40):
        return np.array([float(function(*map(mpmath.mpf, row))) for row in zip(*args, strict=True)])


def spread(low, high, count=200):
    return 10 ** np.random.default_rng(0).uniform(low, high, count)


def between(low, high, count=300):
    return np.random.default_rng(1).uniform(low, high, count)


@pytest.mark.filterwarnings("ignore:Descending")
def test_the_coefficients_of_erfc_are_chebyshevs():
    def scaled(q):
        x = 4 * (1 + q) / (1 - q)
        return (1 + 2 * x) * mpmath.exp(x * x) * mpmath.erfc(x)

    with mpmath.workdps(50):
        fit, error = mpmath.chebyfit(scaled, [-1, (28 - 4) / (28 + 4)], 22, error=True)
    assert tuple(map(float, fit[::-1])) == _special.SCALED_ERFC and error < 7e-17


@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_the_error_function(name):
    x = np.r_[spread(-300, 0), spread(-3, 0), between(-7, 7), between(7, 27.3)]
    exact = exactly(getattr(mpmath, name), x)
    assert_allclose(fused(getattr(lax, name), x), exact, 4 * EPS, 1e-323)
    assert_allclose(fused(getattr(lax, name), EDGES), getattr(special, name)(EDGES), 1e-13)
    assert fused(getattr(lax, name), np.zeros(1)) == (name == "erfc")


def test_lgamma_keeps_its_digits_beside_its_roots_at_one_and_two():
    near = np.add.outer([1, 2], np.r_[spread(-15, -1, 50), -spread(-15, -1, 50)]).ravel()
    x = np.r_[spread(-320, 305), -spread(-320, 0), between(0, 3), between(3, 14), near]
    exact = exactly(lambda v: mpmath.loggamma(v).real, x)
    assert_allclose(fused(lax.lgamma, x), exact, 4 * EPS)
    # SciPy alone gives -inf at -inf, where C's `lgamma` and JAX give +inf.
    expected = np.where(np.isinf(EDGES), np.inf, special.gammaln(EDGES))
    assert_allclose(fused(lax.lgamma, EDGES), expected, 4 * EPS)


def test_lgamma_of_negative_numbers():
    x = -np.r_[between(0.5, 20), spread(1, 13), 3 + spread(-15, -1, 50)]
    x = x[x % 1 != 0]
    exact = exactly(lambda v: mpmath.loggamma(v).real, x)
    assert_allclose(fused(lax.lgamma, x), exact, 4 * EPS, 8 * EPS)


@pytest.mark.parametrize("order", [0, 1, 2, 5, 8])
def test_the_derivatives_of_lgamma(order):
    function = lax.lgamma
    for _ in range(order + 1):
        function = jax.grad(function)
    positive = np.r_[spread(-30, 30, 60), between(0, 12, 60)]
    negative = -np.r_[between(0, 30, 40), spread(-20, -1, 10), 3 + spread(-12, -1, 10)]
    x = np.r_[positive, negative]
    found, edges = np.split(fused(function, np.r_[x, 0, -1, -7, np.inf, np.nan]), [len(x)])
    exact = exactly(lambda v: mpmath.psi(order, v), x)
    # Where the terms of a sum cancel, its error is in proportion to those terms.
    terms = np.where(x < 0, 2.0 ** (order + 1) * special.factorial(order), 3 * (order == 0))
    assert (abs(found - exact) <= (4 + 2 * order) * EPS * (abs(exact) + terms)).all()
    assert_array_equal(edges, special.polygamma(order, [0, -1, -7, np.inf, np.nan]))


@pytest.mark.parametrize("name", ["erf", "erfc", "gammaln", "digamma"])
def test_float32_and_tables_of_constants(name):
    x, ours, theirs = (
        between(0.1, 8).astype("f4"),
        getattr(jax_special, name),
        getattr(special, name),
    )
    found = fused(ours, x)
    assert found.dtype == "f4"
    assert_allclose(found, theirs(x.astype(float)), 1e-7)
    table = np.linspace(0.1, 9, 5000)
    found = fused(lambda k: k * ours(jnp.asarray(table))[::500], np.ones(1))
    assert_allclose(found[0], theirs(table[::500]), 1e-15)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="only newer JAX has them")
@pytest.mark.parametrize("name", ["sinpi", "cospi"])
def test_angles_in_half_turns(name):
    x = np.r_[spread(-300, 17), -spread(-3, 3), np.arange(-4, 4, 0.5)]
    assert_allclose(fused(getattr(lax, name), x), exactly(getattr(mpmath, name), x), 3 * EPS)
    assert np.isnan(fused(getattr(lax, name), np.array([np.inf, np.nan]))).all()


@pytest.mark.parametrize(("a", "b"), [(1, 1), (3, 5), (10, 1), (40, 61), (500, 500)])
def test_the_binomial_tail(a, b):
    x = np.r_[between(0, 1), spread(-200, 0), 0, 1, -0.1, 1.1, np.nan]
    found = fused(functools.partial(jax_special.betainc, float(a), float(b)), x)
    assert_allclose(found, stats.binom.sf(a - 1, a + b - 1, x), 4 * (a + b) * EPS + 1e-13, 1e-250)


@pytest.mark.parametrize("a", [1, 4, 250])
def test_the_poisson_law(a):
    x = np.r_[spread(-9, 4), between(0, 3 * a), 0, 1e300, np.inf, -1, np.nan]
    found = fused(functools.partial(jax_special.gammaincc, float(a)), x)
    assert_allclose(found, special.gammaincc(a, x), 1e-12, 1e-300)


COUNTS = np.arange(-1.0, 13)
# JAX builds these from the primitives above. Each has its reference, its range and its tolerance.
COMPOSITE = {
    "ndtr": (jax_special.ndtr, mpmath.ncdf, (-37, 9), 5e-13),
    "log_ndtr": (jax_special.log_ndtr, lambda x: mpmath.log(mpmath.ncdf(x)), (-15, 3), 1e-12),
    "ndtri": (jax_special.ndtri, lambda p: mpmath.erfinv(2 * p - 1) * 2**0.5, (0, 1), 1e-14),
    "gamma": (jax_special.gamma, mpmath.gamma, (-20, 170), 5e-13),
    "factorial": (jax_special.factorial, mpmath.factorial, (0, 30), 1e-13),
    "comb": (lambda n: jax_special.comb(n, 3), lambda n: mpmath.binomial(n, 3), (3, 50), 2e-13),
    "betaln": (
        lambda a: jax_special.betaln(a, 2.5),
        lambda a: mpmath.log(mpmath.beta(a, 2.5)),
        (1, 7),
        1e-13,
    ),
    "xlogy": (lambda x: jax_special.xlogy(x, x), lambda x: x * mpmath.log(x), (0, 9), 1e-13),
    "binomial": (
        lambda p: jax_stats.binom.pmf(3, 11, p),
        lambda p: 165 * p**3 * (1 - p) ** 8,
        (0, 1),
        1e-12,
    ),
    "polyval": (
        lambda x: jnp.polyval(jnp.stack([x, 2, -3, 5]), x),
        lambda x: x**4 + 2 * x**2 - 3 * x + 5,
        (-9, 9),
        1e-14,
    ),
    "sinc": (jnp.sinc, mpmath.sincpi, (-0.9, 0.9), 1e-12),
}


@pytest.mark.parametrize("name", COMPOSITE)
def test_what_jax_builds_from_them_with_its_derivative(name):
    ours, theirs, interval, tolerance = COMPOSITE[name]
    x = between(*interval, 40)
    value, slope = fused(jax.value_and_grad(ours), x)
    assert_allclose(value, exactly(theirs, x), tolerance)
    assert_allclose(slope, exactly(functools.partial(mpmath.diff, theirs), x), tolerance)


def test_a_polynomial_of_high_degree():
    x = between(-0.9, 0.9, 40).reshape(-1, 2)
    assert_allclose(fused(lambda x: jnp.polyval(np.ones(100), x), x), (1 - x**100) / (1 - x), 1e-14)


def test_the_binomial_law_for_any_group_size_and_at_its_ends():
    n, p = (a.ravel() for a in np.meshgrid([0.0, 1, 5, 11, 200], [0, 1e-9, 0.3, 1]))
    found = fused(functools.partial(jax_stats.binom.pmf, COUNTS), n, p)
    assert_allclose(found, stats.binom.pmf(COUNTS, n[:, None], p[:, None]), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax_special.betainc(x, 2.0, 0.5),
        lambda x: jax_special.betainc(1.5, 2.0, x),
        lambda x: jax_special.gammaincc(251.0, x),
        lambda x: lax.polygamma(x, 1.0),
    ],
)
def test_orders_that_have_no_finite_formula_are_refused(function):
    with pytest.raises(Unsupported, match="constant integer") as refusal:
        translate(Direct(function), np.float64(0))
    assert not isinstance(refusal.value, Oversized)
