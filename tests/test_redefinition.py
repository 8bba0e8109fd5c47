"""Code that a jaxpr's text does not show, redefined under the same name as in a notebook."""

import types

import jax
import numpy as np
import pytest

import jaxgame as jg

cell = types.SimpleNamespace()


def scaling(k):
    def host(x):
        return np.asarray(x) * k

    def call(x):
        result = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(host, result, x, vmap_method="expand_dims")

    return call


def negation(slope):
    @jax.custom_jvp
    def negate(x):
        return -x

    negate.defjvp(lambda primals, tangents: (-primals[0], slope * tangents[0]))
    return negate


def equation(t, x, p):
    return p["r"] * cell.function(x)


def sweep(model, measure, name):
    return jg.sweep(model, {"r": [1]}, x0=[1], measure=measure)[name].values.ravel()[0]


MAP, FLOW = jg.Map(equation, "x", {"r": 1}), jg.ODE(equation, "x", {"r": 1})
DEATHS = jg.Reactions(equation, [[-1]], "x", {"r": 1})


@pytest.mark.parametrize(
    "factor",
    [
        lambda: jg.simulate(MAP, [1], 1).x_end[0],
        lambda: sweep(MAP, jg.FinalState(1), "x"),
        lambda: sweep(MAP, jg.Orbit(1), "orbit"),
        lambda: 1 / jg.fixation(DEATHS, [1]).extinction_time,
    ],
)
def test_a_new_callback_is_called(factor):
    for k in (0.5, 0.25):
        cell.function = scaling(k)
        assert factor() == pytest.approx(k)


def test_a_new_callback_is_called_in_exact_runs():
    for k, left in ((0.0, 5), (1e3, 0)):
        cell.function = scaling(k)
        assert jg.sample(DEATHS, [5], 1, runs=1, ts=[1]).x[0, 0, 0] == left


@pytest.mark.parametrize(
    "slope",
    [
        lambda: jg.jacobian(FLOW, [1])[0, 0],
        lambda: jg.equilibria(FLOW)[0].eigenvalues[0].real,
        lambda: sweep(FLOW, jg.Stability(), "leading_eigenvalue"),
        lambda: jg.bifurcations(FLOW, "r", (1, 2), x0=[0]).branches[0].eigenvalues[0, 0].real,
    ],
)
def test_a_corrected_rule_for_a_derivative_is_used(slope):
    for k in (-1.5, -1.0):
        cell.function = negation(k)
        assert slope() == pytest.approx(k)


def test_unchanged_code_is_traced_for_its_key_but_not_compiled_again(caplog):
    def smooth(t, x, p):
        return -jax.nn.softplus(x)  # It has a rule of its own.

    def called(t, x, p):
        return jax.pure_callback(lambda v: v / 2, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    for model in (jg.ODE(smooth, "x"), jg.Map(called, "x")):
        with jax.log_compiles():
            for compiles in (True, False):
                caplog.clear()
                jg.simulate(model, [1], 1)
                assert ("Compiling" in caplog.text) == compiles


@pytest.mark.parametrize(
    ("model", "make", "part"), [(MAP, scaling, "model"), (FLOW, negation, "model's derivative")]
)
def test_a_store_does_not_resume_with_other_code(model, make, part, tmp_path):
    def run(k):
        cell.function = make(k)
        return jg.sweep(model, {"r": [1]}, x0=[1], measure=jg.FinalState(1), store=tmp_path)

    assert run(-1.5).identical(run(-1.5))
    with pytest.raises(jg.InputError, match=f"the code of the {part} differs"):
        run(-1.0)
