"""The vector functions against mpmath, and against NumPy at the edges."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Direct

RNG = np.random.default_rng(0)


def spread(low, high, signed=True):
    size = 10 ** RNG.uniform(low, high, 300)
    return size * RNG.choice([-1, 1], 300) if signed else size


def fused(function, *args):
    kernel = compile_loop(Direct(lambda p: function(*p)), tuple(a[0] for a in args), "fused")
    return kernel(args)


def ulps(actual, exact):
    exact = np.array([float(e) for e in exact]).astype(actual.dtype)
    usable = np.isfinite(exact)
    return np.max(np.abs(actual[usable] - exact[usable]) / np.spacing(np.abs(exact[usable])))


SAMPLES = {
    "exp": np.r_[spread(-3, 2.85), RNG.uniform(-745, -700, 50)],
    "exp2": spread(-3, 3),
    "expm1": np.r_[spread(-20, 2.85), spread(-1, 0.5)],
    "log": np.r_[spread(-323, 308, False), spread(-0.3, 0.3, False)],
    "log1p": np.r_[spread(-20, 0), spread(0, 308, False), spread(-1, 0)],
    "cbrt": spread(-300, 300, False),
    "sin": np.r_[spread(-8, 12), np.pi * np.arange(1, 50)],
    "cos": np.r_[spread(-8, 12), np.pi * np.arange(0.5, 50)],
    "tan": spread(-8, 6),
    "arcsin": spread(-4, 0),
    "arccos": spread(-4, 0),
    "arctan": spread(-4, 4),
    "sinh": spread(-8, 2.85),
    "cosh": spread(-8, 2.85),
    "tanh": spread(-8, 2),
    "arcsinh": spread(-8, 30),
    "arccosh": 1 + spread(-8, 30, False),
    "arctanh": spread(-8, 0),
}
EDGES = np.array([0, 5e-324, 1e-310, 2.3e-308, 0.5, 1, 2, 3, 709.7, 710, 746, 1e13, np.inf, np.nan])
EDGES = np.r_[EDGES, -EDGES]


@pytest.mark.parametrize("name", SAMPLES)
def test_within_a_few_ulp_and_right_at_the_edges(name):
    exact = (lambda v: 2**v) if name == "exp2" else getattr(mpmath, name.replace("arc", "a"))
    x = SAMPLES[name]
    with mpmath.workdps(50):
        assert ulps(fused(getattr(jnp, name), x), [exact(mpmath.mpf(v)) for v in x]) <= 4
    edges = EDGES if name in ("sin", "cos", "tan") else np.r_[EDGES, 1.7e308, -1.7e308]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(edges)
    np.testing.assert_allclose(fused(getattr(jnp, name), edges), expected, rtol=2e-15, atol=1e-323)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "arctan"])
def test_float32(name):
    x = spread(-4, 1.9, signed=not name.startswith("log")).astype(np.float32)
    assert ulps(fused(getattr(jnp, name), x), getattr(np, name)(x.astype(float))) <= 4


def test_powers():
    x = np.r_[spread(-30, 30, False), spread(-0.2, 0.2, False)]
    y = np.r_[spread(-2, 1), spread(1, 3)]
    with mpmath.workdps(50):
        exact = [mpmath.mpf(a) ** mpmath.mpf(b) for a, b in zip(x, y, strict=True)]
    assert ulps(fused(jax.lax.pow, x, y), exact) <= 4


@pytest.mark.parametrize(("ours", "theirs"), [(jax.lax.pow, np.power), (jnp.arctan2, np.arctan2)])
def test_every_pair_of_edges(ours, theirs):
    x, y = (a.ravel() for a in np.meshgrid(EDGES, EDGES))
    with np.errstate(all="ignore"):
        expected = theirs(x, y)
    np.testing.assert_allclose(fused(ours, x, y), expected, rtol=2e-15, atol=1e-323)


def test_a_phase_too_large_to_mean_anything_is_nan():
    assert np.isnan(fused(jnp.sin, np.array([1e300]))).all()
