"""Runs across and along switches, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg


def final(model, points, x0, t1, **options):
    ds = jg.sweep(model, points, x0=x0, measure=jg.FinalState(t1), **options)
    assert_array_equal(ds.status, jg.Status.OK)
    return ds.x.values


def relay(t, x, p):
    """x chases a level that rises as t² / 2, at a speed of at most `v`. Units are arbitrary."""
    ahead = x[0] / p["length"] - (t / p["time"]) ** 2 / 2
    return -p["v"] * jnp.sign(ahead) * p["length"] / p["time"]


def relay_solution(x0, v, t):
    """It meets the level at the time s, slides on it until that rises at `v`, and falls behind."""
    s = np.sqrt(v**2 + 2 * x0) - v
    leaves = np.maximum(s, v)
    return np.where(t < s, x0 - v * t, np.minimum(t, leaves) ** 2 / 2 + v * (t - leaves).clip(0))


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_a_run_crosses_slides_and_leaves_in_any_units(engine):
    rng, n = np.random.default_rng(0), 200
    x0, v, t = rng.uniform(0, 3, n) * (rng.random(n) < 0.9), *rng.uniform(0.1, 3, (2, n))
    length = 10 ** rng.uniform(-9, 9, n)
    model = jg.ODE(relay, "x", {"v": 1, "length": 1, "time": 1})
    for t1 in (1e-6, 1e6):
        points = pd.DataFrame({"v": v, "length": length, "time": t1 / t, "x0[0]": x0 * length})
        found = final(model, points, [1], t1, engine=engine)[:, 0] / length
        assert_allclose(found, relay_solution(x0, v, t), rtol=1e-7, atol=1e-9)


def test_dry_friction_stops_a_spring():
    """Each half swing loses 2 F of amplitude, and the mass sticks once that is at most F."""
    model = jg.ODE(lambda t, x, p: [x[1], -x[0] - p["F"] * jnp.sign(x[1])], ["x", "v"], {"F": 1})
    found = final(model, {"F": [0.15, 0.3, 0.4, 1, 2]}, [1, 0], 40)
    assert_allclose(found, np.c_[[-0.1, -0.2, -0.2, 1, 1], np.zeros(5)], atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no good result")
def test_two_surfaces_that_leave_a_choice_give_a_status():
    """x and y slide on 0, each above it half the time. How often both are is left open."""

    def both(t, x, p):
        return [0.5 - (x[0] > 0), 0.5 - (x[1] > 0), p["joint"] * ((x[0] > 0) & (x[1] > 0)) + 1]

    model = jg.ODE(both, list("xyz"), {"joint": 1})
    ds = jg.sweep(model, {"joint": [0, 1]}, x0=[1, -2, 0], measure=jg.FinalState(10))
    assert_array_equal(ds.status, [jg.Status.OK, jg.Status.STEP_TOO_SMALL])
    assert_allclose(ds.x[0], [0, 0, 10], atol=1e-8)


def best_response(t, x, p):
    payoff = jnp.array([[0, -1, p["win"]], [p["win"], 0, -1], [-1, p["win"], 0]])
    return jax.nn.one_hot(jnp.argmax(payoff @ x), 3) - x


# The best payoff decays as exp(-t) between ties. At the centre it is (win - 1) / 3, and nowhere is
# it less. So runs end there for win >= 1, and else on Shapley's triangle, where it is zero. For
# win = 1/2 the corners are (4, 2, 1) / 7, turned round.
BEST_RESPONSE = jg.ODE(best_response, list("rps"), {"win": 0.5}, space="simplex")
START = [0.6, 0.3, 0.1]


def test_best_responses_spiral_into_the_tie_of_all_three():
    assert_allclose(final(BEST_RESPONSE, {"win": [1, 1.001, 1.2, 5]}, START, 40), 1 / 3, atol=1e-7)


@pytest.mark.parametrize("x0", [START, [1 / 3] * 3], ids=["outside", "from the centre"])
def test_best_responses_reach_shapleys_triangle(x0):
    """On it, and nowhere else, the best payoff is zero."""
    r, p, s = final(BEST_RESPONSE, {"win": [0.5]}, x0, 40)[0]
    assert_allclose(max(s / 2 - p, r / 2 - s, p / 2 - r), 0, atol=1e-7)


@pytest.mark.slow
def test_the_exponent_and_the_maxima_of_shapleys_triangle():
    axes = {"win": [0.5, 2]}
    ds = jg.sweep(BEST_RESPONSE, axes, x0=START, measure=jg.Lyapunov(500))
    assert_allclose(ds.lyapunov, [0, -np.inf], atol=0.01)  # The tie is reached in a finite time.
    ds = jg.sweep(BEST_RESPONSE, axes, x0=START, measure=jg.Orbit(100, count=3))
    assert_allclose(ds.orbit, [[4 / 7] * 3, [1 / 3, np.nan, np.nan]], rtol=1e-6)


@pytest.mark.slow
def test_many_patches_each_rest_on_their_threshold():
    """A first attempt has room for two surfaces, so the harder harvest needs a second."""
    thresholds = np.linspace(0.3, 0.7, 5)

    def patches(t, x, p):
        return x * (1 - x - p["effort"] * (x > thresholds))

    model = jg.ODE(patches, list("abcde"), {"effort": 1}, population=True)
    found = final(model, {"effort": [0.1, 0.55, 0.9]}, np.full(5, 0.1), 80)
    assert_allclose(found, np.maximum(thresholds, [[0.9], [0.45], [0.1]]), rtol=1e-7)


@pytest.mark.slow
def test_derivatives_cross_a_threshold_a_schedule_and_a_slide():
    """n grows at the rate r up to 2, and then at 0.2. m slides on `cap` until growth stops."""

    def rates(t, x, p):
        return [jnp.where(x[0] > 2, 0.2, p["r"]), p["g"] - 0.5 - 2 * (x[1] > p["cap"])]

    growth = jg.ODE(rates, ["n", "m"], {"r": 1, "g": 1, "cap": 1}, per_capita=True)

    def simulated(q):
        r, cap, stop, n0 = q
        model = growth.with_parameters({"r": r, "cap": cap})
        model = jg.Scheduled(model, "g", times=stop[None], factors=[0.0])
        return jg.simulate(model, jnp.stack([n0, 1]), 5, ts=[5.0]).x[0]

    def exact(q):
        r, cap, stop, n0 = q
        return jnp.stack(
            [2 * jnp.exp(1 - 0.2 * jnp.log(2 / n0) / r), cap * jnp.exp((stop - 5) / 2)]
        )

    points = np.random.default_rng(0).uniform([0.3, 1.2, 3, 0.8], [1, 3, 4.5, 1.5], (8, 4))
    jacobian = jax.jit(jax.jacrev(simulated))
    found = [jacobian(point) for point in points]
    assert_allclose(found, jax.vmap(jax.jacrev(exact))(points), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_a_lag_inside_where_is_fitted():
    t = np.arange(0, 20.0)
    n = 1.1 / (1 + 10 * np.exp(-0.6 * np.maximum(t - 5.3, 0)))

    def lagging(t, x, p):
        return jnp.where(t > p["lag"], p["r"], 0) * x * (1 - x / p["K"])

    model = jg.ODE(lagging, "n", {"r": 1, "K": 1, "lag": 2}, population=True)
    fit = jg.fit(model, pd.DataFrame({"time": t, "n": n}), starts=2)
    assert_allclose(fit.table.estimate[["r", "K", "lag"]], [0.6, 1.1, 5.3], rtol=1e-5)
