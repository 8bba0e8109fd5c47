"""The traced threshold where several eigenvalues cross at once, and at kinks, by closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from symmetric import brusselators, damping, ring

import jaxgame as jg


def in_a_batch(function, *arguments):
    """The values, and the derivatives in the first argument."""
    return jax.jit(jax.vmap(jax.value_and_grad(function)))(*map(jnp.asarray, arguments))


@pytest.mark.slow
def test_a_double_pitchfork_is_found_and_what_lies_beyond_it_is_undecided():
    """The origin's eigenvalues are m, and m - 3 d twice. Its own m = 0 is a crossing too."""
    model = ring(3)

    def second(d, start, tilt):
        here = model.with_parameters({"d": d, "tilt": tilt})
        span = jnp.array([start, 4])
        return jg.threshold(here, "m", span, kind="pitchfork", x0=[0, 0, 0], which=1)

    d = np.random.default_rng(0).uniform(0.1, 1.2, 20)
    # Then: it is out of range; it comes first; it is split into two points within one step.
    others = [(2, -1, 0), (0.5, 1, 0), (0.5, -1, 0.003)]
    values, slopes = in_a_batch(second, *np.transpose([*((k, -1, 0) for k in d), *others]))
    split = -np.linalg.eigvalsh(np.diag([0.003, 0, 0]) - 1.5 * np.eye(3) + 0.5)[1]
    np.testing.assert_allclose(values, [*(3 * d), np.nan, np.nan, split], rtol=1e-9)
    np.testing.assert_allclose(slopes[:-1], [3] * 20 + [0, np.nan], rtol=1e-8)


@pytest.mark.slow
def test_a_double_hopf_point():
    model = brusselators(3)

    def second(a):
        x0 = jnp.repeat(jnp.array([a, 1.5 / a]), 3)
        return jg.threshold(model.with_parameters({"a": a}), "b", (1, 5), x0=x0, which=1)

    expected = [1 + 1.2**2 + 0.2 * damping(3, 1), 2 * 1.2]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(second))(1.2), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_fold_beyond_a_corner_is_found_or_undecided():
    """x' = m - x - g(x), where g falls past x = 1 with the slope -k and bends by -(x - 1)² / 2.
    The fold is at x = 2 - k. With k > 1 the branch turns back at the corner itself."""

    def field(t, x, p):
        past = jnp.maximum(x - 1, 0)
        return p["m"] - x + p["k"] * past + past**2 / 2

    model = jg.ODE(field, ["x"], {"m": 0.5, "k": 0.5})

    def fold(k):
        return jg.threshold(model.with_parameters({"k": k}), "m", (0.1, 3), kind="fold", x0=[0.5])

    values, slopes = in_a_batch(fold, [0.6, 30])
    np.testing.assert_allclose(values, [1 + 0.4**2 / 2, np.nan], rtol=1e-9)
    np.testing.assert_allclose(slopes, [-0.4, np.nan], rtol=1e-8)
