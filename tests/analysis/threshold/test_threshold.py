"""`threshold` under JAX's transformations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from planar import BAZYKIN_HOPF
from textbook import BAZYKIN, LORENZ, ROSENZWEIG, TAKENS

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])


def closed_form(payoff):
    """The r2 at which the interior point's trace vanishes, with r1 = 1 (Novak and others, 2013)."""
    (a, b), (c, d) = payoff
    det = a * d - b * c
    return -(d - b) * (det + (a - c) * (b - a)) / ((a - c) * (det + (d - b) * (c - d)))


def hopf(payoff):
    return jg.threshold(GAME.with_parameters({"payoff": payoff}), "r2", (1, 30))


value_and_gradient = jax.jit(jax.vmap(jax.value_and_grad(hopf)))


def test_random_games_match_the_closed_form_and_its_gradient():
    payoffs = GAME.payoff * np.exp(np.random.default_rng(0).normal(0, 0.2, (200, 2, 2)))
    expected, slopes = jax.vmap(jax.value_and_grad(closed_form))(payoffs)
    coexist = (payoffs[:, 0, 0] < payoffs[:, 1, 0]) & (payoffs[:, 1, 1] < payoffs[:, 0, 1])
    there = coexist & (expected > 1) & (expected < 30)
    assert 40 < there.sum() < 160
    found, gradients = value_and_gradient(payoffs)
    np.testing.assert_allclose(found, np.where(there, expected, np.nan), rtol=1e-9)
    np.testing.assert_allclose(gradients, np.where(there[:, None, None], slopes, 0), rtol=1e-6)


def test_second_derivatives():
    def along(function):
        return jax.jit(jax.hessian(lambda c: function(GAME.payoff.at[1, 0].set(c))))(1.0)

    def followed(payoff):
        return jg.threshold(GAME.with_parameters({"payoff": payoff}), "r2", (1, 8), x0=[2, 0.4])

    assert along(followed) == pytest.approx(float(along(closed_form)), rel=1e-6)


def test_optax_moves_a_boundary():
    @jax.jit
    @jax.grad
    def slope(d):
        model = ROSENZWEIG.with_parameters({"d": d})
        return (jg.threshold(model, "K", (1.5, 9), x0=[1, 1.5]) - 4) ** 2

    optimiser, d = optax.sgd(0.004), jnp.array(0.5)
    for _ in range(40):
        d += optimiser.update(slope(d), optimiser.init(d))[0]
    assert d == pytest.approx(0.6, rel=1e-6)  # K = (1 + d) / (1 - d)


@pytest.mark.parametrize(
    ("model", "request_", "options", "name", "expected"),
    [
        (LORENZ, ("rho", (2, 30)), {"x0": [8, 8, 27]}, "sigma", [470 / 19, 53 / 361]),
        (LORENZ, ("rho", (0.5, 3)), {"kind": "pitchfork", "x0": [0, 0, 0]}, "beta", [1, 0]),
        (ROSENZWEIG, ("K", (0.5, 5)), {"kind": "transcritical"}, "d", [1, 4]),
        (TAKENS, ("b1", (-0.3, 0.3)), {"kind": "fold", "x0": [-0.1, 0]}, "b2", [0.25, -0.5]),
    ],
)
def test_each_kind_and_its_derivative(model, request_, options, name, expected):
    """Lorenz: a Hopf point at s (s + b + 3) / (s - b - 1), and a pitchfork at 1. Rosenzweig and
    MacArthur: invasion at K = d / (1 - d). Bogdanov and Takens: a fold at b1 = b2² / 4."""

    def value(p):
        return jg.threshold(model.with_parameters({name: p}), *request_, **options)

    found = jax.jit(jax.value_and_grad(value))(jnp.asarray(model.parameter(name)))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_which_counts_from_the_start_of_the_range():
    first, second = BAZYKIN_HOPF
    assert jg.threshold(BAZYKIN, "alpha", (0, 1.2), which=1) == pytest.approx(second)
    assert jg.threshold(BAZYKIN, "alpha", (1.2, 0)) == pytest.approx(second)
    assert jg.threshold(BAZYKIN, "alpha", (1.2, 0), which=-1) == pytest.approx(first)


def test_none_in_range_raises_and_names_what_there_is():
    with pytest.raises(
        jg.SolveError, match=r"no hopf point.*node_focus at 2\.01.*kind='node_focus'"
    ):
        jg.threshold(GAME, "r2", (1, 4))
    with pytest.raises(jg.InputError, match="hopf"):
        jg.threshold(GAME, "r2", (1, 4), kind="hop")
