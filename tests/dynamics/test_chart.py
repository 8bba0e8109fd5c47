"""A chart is a change of coordinates: it can be undone, and its flow is the model's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import ode
from numpy.testing import assert_allclose

from jaxgame.dynamics._chart import Chart, enter
from jaxgame.dynamics._edges import vanishes_on_edge, vanishes_towards_edge
from jaxgame.dynamics._step_control import sealed_at_zero


def field(t, x):
    """It conserves the total, so it suits every space, and it feeds a type that is absent."""
    return jnp.roll(x, 1) ** 2 - x**2


@pytest.mark.parametrize("space", ["real", "nonnegative", "unit", "simplex", "shares"])
@pytest.mark.parametrize(("root", "first"), [(False, 0.1), (False, 0.0), (True, 0.1)])
def test_the_flow_in_the_chart_is_the_models(space, root, first):
    model, x = ode(field, space, 3), np.array([first, 0.2, 0.4])
    x = x / x.sum() if space == "simplex" else x

    @jax.jit
    def there_and_back(x):
        u, plain = enter(model, x, False, root=root)
        chart = Chart(model, root, plain)
        return jax.jvp(chart.state, (u,), (chart.velocity(0.0, u),))

    back, change = there_and_back(x)
    assert Chart(model).size == 3 + {"unit": 3, "shares": 1}.get(space, 0)
    assert_allclose(back, x, rtol=1e-12)
    assert_allclose(change, field(0, x), rtol=1e-11)


def test_probes_where_the_model_is_undefined_have_no_say():
    rates = np.array([[0, 0, np.nan, np.nan], [0, 1e-300, 0, np.inf]])
    for array in (np.array, jnp.array):
        assert vanishes_on_edge(array(rates)).tolist() == [True, False, True, False]


def test_the_rules_for_an_invariant_edge_agree():
    """The edge x = 0 of x' = leak + a x + b x² is invariant just if there is no leak."""
    rng = np.random.default_rng(0)
    n, gap = 16, 10 ** rng.uniform(-16, -8, 16)
    a, b = rng.uniform(0.1, 5, (2, n)) * rng.choice([-1, 1], (2, n))
    leak = np.where(rng.random(n) < 0.5, 0, 10 ** rng.uniform(-5, 0, n))

    def rate(t, x):
        return leak + a * x + b * x**2

    chart = Chart(ode(rate, "real", n))
    probed = jax.jit(lambda u: sealed_at_zero(chart, 0.0, u))(rng.normal(size=n))
    limit = vanishes_towards_edge(rate(0, gap), a + 2 * b * gap, gap, np.finfo(float).eps)
    assert probed.tolist() == limit.tolist() == (leak == 0).tolist()
