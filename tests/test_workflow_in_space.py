"""The check numbers of public goods in space, which were computed with SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg


def goods(r, fast=10.0):
    return jg.Spatial(jg.PublicGoods(8, r, 1, 1.2), [1, fast], (128, 128), spacing=3)


def test_where_the_uniform_state_breaks_up():
    (point,) = jg.bifurcations(goods(2.4), "diffusion[1]", (1, 20), cycles=False).points
    assert point.kind == "turing"
    assert_allclose([point.value, point.wavenumber], [5.768795088, 0.25581355], 1e-7)
    assert_allclose(
        jg.threshold(goods(2.5), "diffusion[1]", (1, 20), kind="turing"), 9.157869513, 1e-9
    )


def test_the_fastest_wave():
    found = jg.dispersion(goods(2.4))
    assert_allclose(found.wavelength, 27.60, 1e-3)
    assert_allclose(found.max_growth_rate, 0.0370224, 1e-6)


@pytest.mark.slow
def test_the_same_under_jit_and_vmap():
    """The slopes are held against central differences."""

    def onset(r):
        return jg.threshold(goods(r), "diffusion[1]", (1, 20), kind="turing")

    r = np.array([2.4, 2.5, 2.4 - 1e-5, 2.4 + 1e-5, 2.3])  # The last is unstable when well mixed.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(onset)))(r)
    assert_allclose(np.asarray(values)[[0, 1, 4]], [5.768795088, 9.157869513, np.nan], 1e-9)
    assert_allclose(slopes[::4], [(values[3] - values[2]) / 2e-5, 0], 1e-6)
