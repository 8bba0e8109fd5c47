"""`with_transpose` under each of JAX's transformations, against JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgame.common._linear import with_transpose

MATRIX = np.arange(6.0).reshape(2, 3) / 5


def plain(x):
    return jnp.sin(MATRIX @ x)


ours = jax.custom_jvp(plain)


@ours.defjvp
def rule(primals, tangents):
    def push(x, v):  # Reverse mode cannot go through this loop.
        turn = lambda pair: (pair[0] + 1, jnp.cos(MATRIX @ x) * (MATRIX @ v))  # noqa: E731
        return [jax.lax.while_loop(lambda pair: pair[0] < 1, turn, (0, jnp.zeros(2)))[1]]

    def pull(x, sent):
        return MATRIX.T @ (jnp.cos(MATRIX @ x) * sent[0])

    value = plain(*primals)
    return value, with_transpose(push, pull, *primals, *tangents, like=[value])[0]


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_both_modes_under_jit_and_vmap(derivative):
    points = np.random.default_rng(0).normal(size=(3, 4))
    found, expected = (jax.jit(jax.vmap(derivative(f), 1))(points) for f in (ours, plain))
    assert_allclose(found, expected, rtol=1e-13)
    assert_allclose(derivative(ours)(points[:, 0]), expected[0], rtol=1e-13)
