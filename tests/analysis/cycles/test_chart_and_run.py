"""The chart and the run that `cycle` has of its own, held against those of `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import ROSENZWEIG

import jaxgame as jg
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles._from_a_run import Flow
from jaxgame.analysis.cycles._orbit_chart import OrbitChart
from jaxgame.dynamics._chart import Chart


def every_kind(t, x, p):
    shares, q, density, signed = x[:3], x[3], x[4], x[5]
    g = p["a"] @ x
    replicator = shares * (g[:3] - shares @ g[:3])
    return [*replicator, q * (1 - q) * g[3], density * g[4], g[5] - signed]


def chart_at(model, x):
    setting = Setting(model, {}, x)
    return OrbitChart(setting, setting.frame(frozenset()), x)


def test_the_two_charts_give_one_flow():
    rng = np.random.default_rng(0)
    space = jg.Space.simplex(3) * jg.Space.unit() * jg.Space.nonnegative() * jg.Space.real()
    model = jg.ODE(every_kind, list("abcqns"), {"a": rng.normal(size=(6, 6))}, space=space)
    ours, theirs = chart_at(model, np.array([0.2, 0.3, 0.5, 0.5, 1, 1])), Chart(model)
    # Their coordinates are the logarithms of a, b, c, q and n, then s, then log(1 - q).
    a, b, c, q, n, s, room = np.eye(7)
    reduction = np.array([a - c, b - c, q - room, n, s])

    def their_flow(x):
        u = theirs.coordinates(theirs.extend(x))

        def velocity(u):
            return reduction @ theirs.velocity(jnp.zeros(()), u)

        lift = np.array([a, b, q, n, s]).T
        return reduction @ u, velocity(u), jax.jacfwd(velocity)(u) @ lift

    # Shares dip to 1e-50 and below.
    z = rng.normal(size=(100, 5)) * [40, 40, 3, 2, 1]
    x = ours.states(z)
    f, full, _ = ours.setting.linear(x, np.zeros(0))
    coordinates, velocity, jacobian = jax.jit(jax.vmap(their_flow))(x)
    np.testing.assert_allclose(ours.coordinates(x), z, atol=1e-10)
    np.testing.assert_allclose(coordinates, z, atol=1e-10)
    np.testing.assert_allclose(ours.velocity(x, f), velocity, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(ours.jacobian(x, f, full), jacobian, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_run_is_that_of_simulate(seed):
    capacity, *x0 = np.random.default_rng(seed).uniform([2, 0.1, 0.1], [12, 3, 3])
    model = ROSENZWEIG.with_parameters({"K": capacity})
    flow = Flow(chart_at(model, np.array(x0)), np.zeros(0), np.array(x0), way=1)
    flow.extend(200)
    t, z, _ = flow.arrays()
    run = jg.simulate(model, x0, t[-1], ts=t, rtol=1e-10)
    np.testing.assert_allclose(flow.chart.states(z), run.x, rtol=1e-6)
