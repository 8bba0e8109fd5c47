"""Stiff chains, grids and communities, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.common._jaxpr import equations, trace
from jaxgame.dynamics import _rodas, _stiffness
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._step_control import Accuracy
from jaxgame.dynamics.sparse._methods import methods_for


def laplacian(x, xp=jnp):
    """On a ring or a torus."""
    return sum(xp.roll(x, 1, axis) + xp.roll(x, -1, axis) - 2 * x for axis in range(x.ndim))


def diffusing(shape, reaction, rate, **options):
    def field(t, x, p):
        return reaction(x) + p["D"] * laplacian(x.reshape(shape)).ravel()

    return jg.ODE(field, [f"x{i}" for i in range(np.prod(shape))], {"D": rate}, **options)


def logistic(x):
    return x * (1 - x)


def wave(shape):
    """The longest along the first axis, and its rate of decay for D = 1."""
    angle = 2 * np.pi / shape[0]
    return np.cos(angle * np.indices(shape)[0]).ravel(), 2 - 2 * np.cos(angle)


def velocity_of(model):
    return Chart(model).velocity


@pytest.mark.parametrize(
    ("shape", "reaction", "iterates", "banded"),
    [
        ((2048,), logistic, False, True),
        ((128, 128), logistic, True, True),
        ((300,), lambda x: x * (1 - x.mean()), False, False),
        ((128, 128), lambda x: x * (1 - x.mean()), True, False),
    ],
)
def test_a_step_holds_no_large_matrix_and_its_code_does_not_grow(shape, reaction, iterates, banded):
    velocity, u = (
        velocity_of(diffusing(shape, reaction, 1, population=True)),
        np.zeros(shape).ravel(),
    )
    methods = methods_for(lambda u: velocity(0.0, u), u)
    assert (methods.iterations > 0, methods.band is not None) == (iterates, banded)
    found = equations(trace(lambda t, u: _rodas.step(velocity, t, u, t), np.ones(()), u))
    assert len(found) < 1000
    width = methods.band.width if banded else 3 if iterates else len(u)
    assert width <= 300
    assert max(v.aval.size for eqn in found for v in eqn.outvars) <= len(u) * (2 * width + 8)


def test_every_way_of_solving_takes_the_step_of_a_small_model(monkeypatch):
    """Iteration that is given too few turns must leave the step to elimination."""
    model = diffusing((6, 7), logistic, 30, population=True)
    u, velocity = np.random.default_rng(0).normal(size=42) / 10, velocity_of(model)
    methods = methods_for(lambda u: velocity(0.0, u), u)
    assert methods.band is not None

    def step():
        def forced(t, u):
            return velocity(t, u) + jnp.sin(t)

        return jax.jit(lambda t, h: _rodas.step(forced, t, u, h, lambda: Accuracy(1e-11))[0])(
            1.0, 0.1
        )

    with monkeypatch.context() as patch:
        patch.setattr(_rodas, "FEW_STATES", 100)
        expected = step()
    for changes in ({"band": None}, {"iterations": 2}, {"iterations": 200, "direct": False}):
        monkeypatch.setattr(_rodas, "methods_for", lambda *_, c=changes: methods._replace(**c))
        assert_allclose(step(), expected, atol=1e-11)


def test_only_a_slow_long_run_of_a_grid_is_handed_over():
    chart, u = Chart(diffusing((32, 32), logistic, 1, population=True)), jnp.zeros(1024)

    def pays(h, needed, reach=0):
        outlook = _stiffness.Outlook(h, needed, 1e6)
        return _stiffness.implicit_pays(chart, 0.0, u, u - 1, outlook, reach=u + reach, rtol=1e-6)

    assert pays(1e-4, 1e5)
    assert not pays(1e-4, 500)
    assert not pays(0.3, 1e5)
    assert pays(0.3, 1e5, reach=50)  # All that moves is dying out.
    assert pays(0.3, 2e6)


def test_a_stiff_chain_is_solved_as_by_scipy():
    """Tsit5 would take ten million steps."""
    n, rate, ts = 2048, 1e6, [0.1, 1, 10]
    x0 = 0.1 + 0.09 * wave((n,))[0]
    pattern = sparse.diags_array([1.0] * 5, offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
    options = {"t_eval": ts, "rtol": 1e-9, "atol": 1e-12, "jac_sparsity": pattern}
    expected = solve_ivp(
        lambda t, x: logistic(x) + rate * laplacian(x, np), (0, 10), x0, "Radau", **options
    )
    run = jg.simulate(diffusing((n,), logistic, rate, population=True), x0, 10, ts=ts, rtol=1e-7)
    assert_allclose(run.x, expected.y.T, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400,), (40, 40)], ids=str)
def test_a_sweep_of_stiff_diffusion_with_decay(shape):
    (mode, decay), rates = wave(shape), np.array([1, 3e3, 1e6])
    model = diffusing(shape, lambda x: -x, 1, population=True)
    ds = jg.sweep(model, {"D": rates}, x0=2 + mode, measure=jg.FinalState(4, rtol=1e-7))
    expected = np.exp(-4) * (2 + np.exp(-4 * decay * rates[:, None]) * mode)
    assert_allclose(ds.x, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_release_in_one_cell_spreads_as_the_heat_kernel():
    """On an endless chain that is exp(-2Dt) I_k(2Dt). The other cells start at exactly zero."""
    n, rate = 2001, 1e4
    model, distance = diffusing((n,), jnp.zeros_like, rate, population=True), np.arange(n) - n // 2
    run = jg.simulate(model, distance == 0, 1, ts=[1], rtol=1e-7, atol=1e-13, solver="Rodas")
    assert_allclose(run.x_end, special.ive(distance, 2 * rate), rtol=1e-5, atol=1e-11)


@pytest.mark.slow
def test_a_stiff_community_comes_to_rest_without_its_absent_species():
    rng, n = np.random.default_rng(0), 100
    pace, matrix = np.logspace(0, 7, n), np.eye(n) + rng.uniform(0, 1, (n, n)) / n
    present = np.arange(n) % 10 > 0
    run = jg.simulate(jg.LotkaVolterra(pace, pace[:, None] * matrix), present / 10, 40, rtol=1e-6)
    assert not run.x[:, ~present].any()
    rest = np.linalg.solve(matrix[present][:, present], np.ones(present.sum()))
    assert_allclose(run.x_end[present], rest, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("by_start", [False, True], ids=["one parameter", "the whole start"])
def test_the_gradient_of_a_stiff_chain(by_start):
    (mode, decay), rate = wave((200,)), 1e3
    model = diffusing((200,), jnp.zeros_like, rate)

    def amplitude(rate, x0):
        changed = model.with_parameters({"D": rate})
        return jg.simulate(changed, x0, 1, ts=[1], rtol=1e-7, solver="Rodas").x_end @ mode

    found, left = jax.grad(amplitude, int(by_start))(rate, 2 + mode), np.exp(-decay * rate)
    assert_allclose(found, left * mode if by_start else -100 * decay * left, rtol=1e-5, atol=1e-9)
