"""`simulate` under `grad`, `jit` and `vmap`, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg

LOGISTIC = jg.ODE(lambda t, x, p: p["r"] * x * (1 - x), "x", {"r": 1}, population=True)
AT_FIVE = [0.2695273577, 0.5989496837]


def solved(values, **options):
    r, x0, t = values
    run = jg.simulate(LOGISTIC.with_parameters({"r": r}), x0, 5, ts=t[None], **options)
    return run.x[0, 0]


def exact(values):
    r, x0, t = values
    return x0 / (x0 + (1 - x0) * jnp.exp(-r * t))


def test_reverse_mode_under_jit_and_vmap():
    ordinary, at_rest, absent, rare = (1, 0.1, 5), (1, 1, 5), (2, 0, 5), (3, 1e-200, 2)
    points = jnp.array([ordinary, at_rest, absent, rare, (1, 0.3, 0)])
    found = jax.jit(jax.vmap(jax.grad(solved)))(points)
    assert_allclose(found[0, :2], AT_FIVE, rtol=1e-6)
    growth = np.exp(6)
    assert_allclose(found[3], np.array([2e-200, 1, 3e-200]) * growth, rtol=1e-6)
    others = np.array([0, 1, 2, 4])
    assert_allclose(found[others], jax.vmap(jax.grad(exact))(points[others]), rtol=1e-6, atol=1e-12)


def test_forward_mode_through_a_closure():
    def final(r):
        return jg.simulate(jg.ODE(lambda t, x, p: r * x * (1 - x), "x"), 0.1, 5).x_end[0]

    assert_allclose(jax.jvp(final, (1.0,), (1.0,)), [0.9428256186, AT_FIVE[0]], rtol=1e-6)


def test_a_failed_start_leaves_a_shared_gradient_alone():
    model = jg.ODE(lambda t, x, p: p["k"] * x**2, "x", {"k": 1}, population=True)

    def loss(k):
        changed = model.with_parameters({"k": k})
        runs = jax.vmap(lambda x0: jg.simulate(changed, x0, 2, ts=[0.5, 2]))(starts)
        return jnp.nansum(runs.x[:, 1] ** 2), runs

    starts = jnp.array([0.25, 1, -1, jnp.nan])
    slope, runs = jax.grad(loss, has_aux=True)(1.0)
    assert runs.status.tolist() == [0, jg.Status.DIVERGED, jg.Status.INVALID, jg.Status.INVALID]
    assert_allclose(runs.x[..., 0], [[2 / 7, 0.5], [2, np.nan], *[[np.nan] * 2] * 2], rtol=1e-6)
    assert_allclose(slope, 0.5, rtol=1e-6)  # x = 1 / (4 - 2k)


def test_derivatives_through_events():
    events = [
        jg.Event("refill", when=lambda t, x, p: x[0] - p["low"], do=lambda t, x, p: [1]),
        jg.Event("halve", at="when", do=lambda t, x, p: x / 2 + 0.25),
    ]
    decay = jg.ODE(lambda t, x, p: -p["k"] * x, "x", {"k": 1}, population=True)
    model = jg.Hybrid(decay, events, {"low": 0.25, "when": 2})

    def ours(v):
        changed = model.with_parameters({"k": v[0], "low": v[1], "when": v[2]})
        run = jg.simulate(changed, 1, 2.3, ts=[2.3])
        return jnp.array([run.event_time["refill"], run.x_end[0], run.x[0, 0]])

    def theirs(v):
        k, low, when = v
        end = (jnp.exp(-k * when) / low / 2 + 0.25) * jnp.exp(-k * (2.3 - when))
        return jnp.array([-jnp.log(low) / k, end, end])

    points = jnp.array([[k, 0.25, 2] for k in np.linspace(0.8, 1.2, 8)])
    found, expected = (jax.jit(jax.vmap(jax.jacrev(f)))(points) for f in (ours, theirs))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_derivative_of_a_map():
    model = jg.Map(lambda t, x, p: p["k"] * x, "x", {"k": 1})
    slope = jax.grad(lambda k: jg.simulate(model.with_parameters({"k": k}), 3, 4).x[-1, 0])(2.0)
    assert slope == 3 * 4 * 2**3


@pytest.mark.parametrize(
    "options",
    [
        {
            "solver": diffrax.Dopri8(),
            "adjoint": diffrax.RecursiveCheckpointAdjoint(),
            "max_steps": 256,
        },
        pytest.param({"solver": diffrax.Kvaerno5()}, marks=pytest.mark.slow),
        {"solver": diffrax.HalfSolver(diffrax.Midpoint())},
        pytest.param({"solver": diffrax.Bosh3(), "dt": 0.002}, marks=pytest.mark.slow),
    ],
    ids=["adjoint", "implicit", "half", "fixed"],
)
def test_other_solvers(options):
    found = jax.grad(solved)(jnp.array([1, 0.1, 5]), **options)
    assert_allclose(found[:2], AT_FIVE, rtol=1e-6 if "adjoint" in options else 1e-4)


def test_an_adjoint_gives_the_derivative_by_a_parameter_that_is_sliced_from_an_array():
    def end(values):
        model = jg.LotkaVolterra(values[:1], jnp.ones((1, 1)))
        adjoint = diffrax.RecursiveCheckpointAdjoint()
        return jg.simulate(model, values[1:], 5.0, max_steps=256, adjoint=adjoint).x_end[0]

    def closed_form(values):
        r, x0 = values
        return r * x0 / (x0 + (r - x0) * jnp.exp(-5 * r))

    values = jnp.array([1, 0.1])
    assert_allclose(jax.grad(end)(values), jax.grad(closed_form)(values), rtol=1e-6)
