"""`FinalState(gradient=...)`, against closed forms and against `simulate`, which runs diffrax."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg

slow = pytest.mark.slow
GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
DECAY = jg.ODE(lambda t, x, p: -p["k"] * x, "x", {"k": 1.0}, population=True)


def gradient(model, axes, x0, t1, names, **options):
    ds = jg.sweep(model, axes, x0=x0, measure=jg.FinalState(t1, gradient=names), **options)
    assert ds.attrs["engine"] == options.get("engine", "fused")
    assert not ds.status.any()
    return ds.gradient


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=slow)])
def test_random_games_have_the_derivatives_of_simulate(engine):
    rng = np.random.default_rng(0)
    axes = {"a": rng.uniform(0.5, 5, 3), "r2": rng.uniform(0.5, 5, 2)}
    found = gradient(GAME, axes, [1, 2], 3, ["c", "growth", "x0[1]"], engine=engine)
    assert found.dims == ("a", "r2", "parameter", "state")
    assert found.parameter.values.tolist() == ["c", "growth[0]", "growth[1]", "x0[1]"]

    def end(v, a):
        game = GAME.with_parameters({"a": a, "c": v[0], "growth": v[1:3]})
        return jg.simulate(game, jnp.array([1, v[3]]), 3, rtol=1e-11).x_end

    slopes = jax.jit(jax.jacfwd(end))
    for i, j in np.ndindex(3, 2):
        expected = slopes(np.array([1, 1, axes["r2"][j], 2]), axes["a"][i])
        assert_allclose(found[i, j].T, expected, rtol=1e-5, atol=1e-7)


def test_an_event_that_changes_nothing_still_has_a_derivative():
    # x(3) = (kept x0 exp(-when) + dose) exp(when - 3), which a grid meets at 1 and 0.
    event = jg.Event("transfer", at="when", do=lambda t, x, p: x * p["kept"] + p["dose"])
    model = jg.Hybrid(DECAY, [event], {"when": 1.0, "kept": 1.0, "dose": 0.0})
    found = gradient(model, {"kept": [0.5, 1], "dose": [0, 2]}, [1], 3, ["kept", "dose", "when"])
    expected = [[np.exp(-3), np.exp(-2), dose * np.exp(-2)] for dose in (0, 2)]
    assert_allclose(found[..., 0], [expected] * 2, rtol=1e-6, atol=1e-9)


def test_a_type_that_is_absent_has_the_derivatives_of_its_arrival():
    # While y is rare it grows at the rate 1, from its start and from mutation at the rate mu.
    model = jg.ODE(
        lambda t, x, p: [0 * x[0], p["mu"] * x[0] + x[1] * (1 - x[1])],
        ("x", "y"),
        {"mu": 0.0},
        space="nonnegative",
    )
    found = gradient(model, {"mu": [0]}, [1, 0], 2, ["mu", "x0[1]"]).sel(state="y")
    assert_allclose(found[0], [np.expm1(2), np.exp(2)], rtol=1e-6)


def test_a_map():
    # Beverton and Holt: 1 / x is linear, so x_t = x0 r^t / (1 + x0 (r^t - 1) / (r - 1)).
    def exact(v):
        return v[1] * v[0] ** 9 / (1 + v[1] * (v[0] ** 9 - 1) / (v[0] - 1))

    model = jg.Map(lambda t, x, p: p["r"] * x / (1 + x), "x", {"r": 2.0}, space="nonnegative")
    found = gradient(model, {"r": [0.5, 1.5], "x0[0]": [0, 0.1]}, [1], 9, ["r", "x0"])
    expected = [[jax.grad(exact)(np.array([r, x0])) for x0 in (0, 0.1)] for r in (0.5, 1.5)]
    assert_allclose(found[..., 0], expected, rtol=1e-10)


@slow
def test_a_rest_on_a_switch_follows_the_switch():
    def fishery(t, x, p):
        return x * (1 - x) - jnp.where(x > p["threshold"], p["effort"] * x, 0)

    model = jg.ODE(fishery, "stock", {"threshold": 0.5, "effort": 0.8}, population=True)
    found = gradient(model, {"effort": [0.2, 0.8]}, [0.1], 50, ["threshold", "effort"])
    assert_allclose(found[..., 0], [[0, -1], [1, 0]], atol=1e-6)  # At 1 - effort; at the threshold.


@slow
def test_a_run_that_an_event_stops_ends_on_its_condition():
    # The second state is then exp(-τ) = level^(1 / k).
    both = jg.ODE(lambda t, x, p: -x * jnp.array([p["k"], 1]), ("x", "y"), {"k": 2.0})
    event = jg.Event("low", when=lambda t, x, p: x[0] - p["level"], stop=True)
    model = jg.Hybrid(both, [event], {"level": 0.25})
    found = gradient(model, {"k": [2]}, [1, 1], 10, ["level", "k"])
    assert_allclose(found[0], [[1, 1], [0, np.log(4) / 8]], atol=1e-6)


@slow
def test_stiff_points_and_points_that_fail_harm_no_other():
    # y follows √c x at the rate k, and x = exp(-t). By c there is no derivative at 0.
    def field(t, x, p):
        return [-x[0], p["k"] * (jnp.sqrt(p["c"]) * x[0] - x[1])]

    model, k = jg.ODE(field, ("x", "y"), {"k": 1.0, "c": 1.0}), np.array([50, 1e9])
    measure = jg.FinalState(2, gradient="c")
    with pytest.warns(UserWarning, match="no good result"):
        ds = jg.sweep(model, {"c": [0, 4], "k": k}, x0=[1, 0], measure=measure)
    assert (ds.status[0] == jg.Status.NOT_FINITE).all()
    assert_allclose(ds.gradient[1, :, 0, 1], k / (k - 1) * np.exp(-2) / 4, rtol=1e-6)


@slow
def test_verify_checks_the_gradient_too():
    ds = jg.sweep(DECAY, {"k": [1, 2]}, x0=[1], measure=jg.FinalState(1, gradient="k"), verify=2)
    report = json.loads(ds.attrs["verification"])
    assert report["checks"]["gradient"] == "recomputed"
    assert report["variables"]["gradient"]["largest_error"] < 1e-7


@slow
def test_cells():
    # Two patches that decay alike and exchange: their difference is exp(-(k + 2 m) t).
    pair = jg.Patches(DECAY, [[0, 1], [1, 0]], migration=0.5)
    found = gradient(pair, {"k": [1]}, [[2], [1]], 1, "migration")
    assert_allclose(found.values.ravel(), np.exp(-2) * np.array([-1, 1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "names", "message"),
    [
        (GAME, "grwth", "growth"),
        (GAME, True, "list of names"),
        (jg.Replicator(np.eye(2)), "x0", "none can change alone"),
    ],
)
def test_what_cannot_be_differentiated_is_named(model, names, message):
    with pytest.raises(jg.InputError, match=message):
        gradient(model, {"a": [1]}, [0.5, 0.5], 1, names)
