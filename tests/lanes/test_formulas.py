"""Formulas read from a trace, and run again with parts replaced. NumPy gives the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgame.lanes._formulas import Evaluation, Formulas, function, slope, unreplaced

X = np.array([0.3, 1.1, 2.0])


def read(f):
    return Formulas(jax.make_jaxpr(f)(X))


@pytest.mark.parametrize(
    ("f", "op"),
    [
        (jax.nn.relu, "select"),
        (jax.nn.softplus, "softplus"),
        (jax.nn.sigmoid, "div"),
        (jax.scipy.special.ndtr, "mul"),
        (jax.jit(jnp.exp), "exp"),
        (jax.lax.digamma, "opaque"),
    ],
)
def test_jax_still_traces_its_functions_as_they_are_read(f, op):
    assert [node.op for node in read(f).outputs[0]] == [op] * 3


def test_a_users_own_derivative_is_kept_whatever_its_name():
    @jax.custom_jvp
    def relu(x):
        return 2 * x

    relu.defjvp(lambda primals, tangents: (relu(*primals), 5 * tangents[0]))
    formulas = read(relu)
    assert formulas.outputs[0][0].op == "opaque"
    slopes = jax.grad(lambda x: Evaluation(formulas, [x], [], {}, {}).outputs[0].sum())(X)
    np.testing.assert_array_equal(slopes, 5)


def test_a_replacement_reaches_all_that_is_computed_from_its_node():
    formulas = read(lambda x: jnp.cumsum(jnp.sin(x)))
    x = formulas.inputs[0][1]
    sine = function("sin", x)
    replacements = {sine: unreplaced(sine) + slope("sin", x)}
    expected = np.cumsum(np.sin(X) + np.cos(X) * [0, 1, 0])
    np.testing.assert_allclose(Evaluation(formulas, [X], [], {}, replacements).outputs[0], expected)
