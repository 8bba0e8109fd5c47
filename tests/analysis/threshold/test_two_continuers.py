"""The traced continuer against the NumPy one, and what it does at the limits of its tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import LORENZ

import jaxgame as jg
from jaxgame.analysis.threshold._traced_newton import newton
from jaxgame.analysis.threshold._traced_seeds import damped
from jaxgame.analysis.threshold._traced_walk import dips
from jaxgame.models._parameters import parameters


def competitors(rng):
    matrix = np.eye(4) + rng.uniform(0, 0.6, (4, 4)) * (1 - np.eye(4))
    return jg.LotkaVolterra(rng.uniform(0.6, 1.4, 4), matrix)


def game(rng):
    return jg.DensityGame([[0.8, 10], [1, 9]] * rng.lognormal(0, 0.15, (2, 2)), [1, 5])


def lorenz(rng):
    return LORENZ.with_parameters({"sigma": rng.uniform(5, 15), "beta": rng.uniform(1, 3)})


LOOP = jg.ODE(
    lambda t, x, p: p["radius"] ** 2 - (x - 1) ** 2 - (p["k"] - p["centre"]) ** 2,
    ["x"],
    {"k": 0, "centre": 0.5, "radius": 0.1},
)


def loop(rng):
    """A circle of equilibria, which is seen only if a value searched falls inside it."""
    return LOOP.with_parameters({"centre": rng.uniform(0, 1), "radius": rng.uniform(0.02, 0.1)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "name", "span", "options"),
    [
        (loop, "k", (0, 1), {"kind": "fold"}),
        (competitors, "r1", (0.05, 6), {"kind": "transcritical", "which": 2}),
        (game, "r2", (20, 0.2), {"kind": "node_focus", "x0": [2, 0.4]}),
        (lorenz, "rho", (0.5, 25), {"kind": "hopf", "x0": [1, 2, 3]}),
    ],
)
def test_they_agree_in_value_and_gradient_on_random_models(draw, name, span, options):
    rng = np.random.default_rng(0)
    models = [draw(rng) for _ in range(8)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    traced = jax.value_and_grad(lambda model: jg.threshold(model, name, span, **options))
    values, slopes = jax.jit(jax.vmap(traced))(stack)
    assert np.isfinite(values).sum() >= 3

    for i, model in enumerate(models):
        diagram = jg.bifurcations(model, name, span, x0=options.get("x0"), cycles=False)
        points = [p for p in diagram.points if p.kind == options["kind"]][options.get("which", 0) :]
        np.testing.assert_allclose(values[i], points[0].value if points else np.nan, rtol=1e-8)
        slope = jax.tree.map(lambda leaf, i=i: leaf[i], slopes)
        for key in parameters(model):
            expected = points[0].gradient[key] if points else 0
            np.testing.assert_allclose(slope.parameter(key), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_among_four_species():
    """The first species invades first where it meets the least competition: r1 = A12 r2 here."""
    matrix = np.eye(4) + 0.3 * np.random.default_rng(0).random((4, 4)) * (1 - np.eye(4))
    matrix[0, 1:] = 0.1, 0.2, 0.3
    model = jg.LotkaVolterra(np.ones(4), matrix)

    def onset(r2):
        return jg.threshold(
            model.with_parameters({"r2": r2}), "r1", (0.05, 6), kind="transcritical"
        )

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(onset))(1.2), [0.12, 0.1], rtol=1e-9)


WAVES = jg.ODE(lambda t, x, p: x * (jnp.sin(p["a"] * p["k"]) - x), ["x"], {"k": 1, "a": 1})


def first_crossing(a):
    """It is at k = π / a. The range holds about 3 a crossings, and the table has room for 8."""
    model = WAVES.with_parameters({"a": a})
    return jg.threshold(model, "k", (0.1, 10), kind="transcritical", x0=[0])


@pytest.mark.slow
def test_under_vmap_a_point_is_found_or_absent_or_undecided():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_crossing)))(jnp.array([2, 0.2, 4]))
    np.testing.assert_allclose(values, [np.pi / 2, np.nan, np.nan], rtol=1e-9)
    np.testing.assert_allclose(slopes, [-np.pi / 4, 0, np.nan], rtol=1e-9)


@pytest.mark.slow
def test_under_grad_alone_a_full_table_is_no_limit():
    value, slope = jax.value_and_grad(first_crossing)(4.0)
    np.testing.assert_allclose([value, slope], [np.pi / 4, -np.pi / 16], rtol=1e-9)
    assert jax.grad(first_crossing)(0.2) == 0


@pytest.mark.slow
def test_there_is_no_limit_on_the_number_of_zeros():
    def field(t, x, p):
        """The branch k = x + 2 sin x has a fold wherever cos x = -1 / 2."""
        return p["k"] - x - 2 * jnp.sin(x) + p["shift"]

    def fold(shift):
        model = jg.ODE(lambda t, x, p: field(t, 20 * x, p), ["x"], {"k": 30, "shift": shift})
        return jg.threshold(model, "k", (20, 60), kind="fold", x0=[1.5], which=9)

    x = 2 * np.pi * (np.arange(12)[:, None] + [1 / 3, 2 / 3])
    folds = np.sort((x + 2 * np.sin(x)).ravel())
    expected = [folds[folds > 20][9], -1]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(fold))(0.0), expected, rtol=1e-9)


def test_a_damped_step_keeps_its_direction_and_the_sign_of_a_type():
    y, step = np.array([0.1, 1.0]), np.array([-0.5, 0.1])
    short, _ = damped(step, y, units=np.ones(2), divided=True)
    assert (y + short > 0).all()
    assert short[0] / short[1] == pytest.approx(-5)


def test_a_dip_is_a_parabola_that_nears_zero_between_nodes():
    def parabola(lift):
        return tuple((s - 1.4) ** 2 + lift for s in np.arange(3.0))

    assert dips(parabola(-0.01), 1.0, 1.0)
    assert dips(tuple(-value for value in parabola(-0.01)), 1.0, 1.0)
    assert not dips(parabola(5), 1.0, 1.0)
    assert not dips((3.0, 2.0, 1.5), 1.0, 1.0)


def test_the_traced_newton_loop_says_whether_it_converged():
    def root_of(square):
        def update(x, _):
            step = (square - x**2) / (2 * x)
            return x + step, jnp.abs(step)

        return newton(update, jnp.ones(()), most_steps=10)

    roots, converged = jax.vmap(root_of)(jnp.array([2.0, -0.5]))
    assert converged.tolist() == [True, False]
    assert roots[0] == pytest.approx(2**0.5, abs=1e-14)
