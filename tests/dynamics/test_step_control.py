"""The error norm and the controller, against the formulas in `docs/integration.md`."""

import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import ode
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.dynamics import _step_control as control
from jaxgame.dynamics._chart import Chart

ROUGH = 0.07  # The bound of `_rough_arithmetic`.
MIXED = jg.ODE(
    lambda t, x, p: -x, list("abcd"), space=["nonnegative", "nonnegative", "real", "real"]
)
PLAIN = np.array([False, True, False, False])


def weights(*ends, atol=np.nan, root=False):
    """`a` is curved, `b` plain, `c` real, and `d` real and sealed. Each has a reach of 10."""
    problem = control.InitialValueProblem(MIXED, None, 1.0, 1e-6, atol, 1, False)
    chart, sealed = Chart(MIXED, root, PLAIN), jnp.array([False, False, False, True])
    return control.weights(chart, problem, sealed, jnp.full(4, 10.0), *map(jnp.array, ends))


def test_weights_make_errors_relative():
    u = [0.5, 1e-20, 0, -1e-20]
    assert_allclose(weights(u), [1, 1e20, 1 / (1e-3 * 10), 1e20], rtol=ROUGH)
    assert_allclose(weights(u, root=True)[0], 64 / 0.5, rtol=ROUGH)
    assert_allclose(weights(u, [9.0, 4, -5, 2]), [1, 1 / 4, 1 / 5.01, 1 / 2], rtol=ROUGH)
    assert_allclose(weights(u, atol=1e-9), [1, 1e3, 1e3, 1e3], rtol=ROUGH)


def test_a_filling_state_is_allowed_the_error_of_its_starting_time():
    weight, f, t = jnp.full(4, 1e30), jnp.full(4, 2.0), jnp.array(5.0)
    eased = control.eased_for_filling(Chart(MIXED, plain=PLAIN), weight, PLAIN, t=t, f=f, rtol=1e-6)
    allowed = 2 * 16 * np.finfo(float).eps * 5
    assert_allclose(1e-6 / eased, [1e-36, allowed, 1e-36, 1e-36], rtol=ROUGH)


def test_a_deep_logarithm_is_held_to_a_relative_accuracy():
    old, new = jnp.array([-5.0, -3e6, -3e6]), jnp.array([-6.0, -4e6, -7])
    assert_allclose(control.eased_for_depth(jnp.ones(3), old, new), [1, 1 / 3, 1])


@pytest.mark.parametrize(
    ("excess", "accepted", "factor"),
    [
        (0, True, 5),
        (1 / 32, True, 0.85 * 2),
        (0.99, True, 0.85),
        (1.01, False, 0.85),
        (32, False, 0.85 / 2),
        (np.inf, False, 0.2),
        (np.nan, False, 0.2),
    ],
)
def test_the_verdict_on_a_step(excess, accepted, factor):
    error = 1e-6 * excess * jnp.array([0.2, -1.4])  # The root mean square of these two is 1.
    kept, following = control.accept_and_resize(error, 1e-6, 5, h=3.0, planned=3.0)
    assert kept == accepted
    assert following == pytest.approx(3 * factor, rel=0.05)


@pytest.mark.parametrize(
    ("error", "finite", "expected"),
    [(0.0, True, (True, 100)), (1.0, True, (False, 0.2)), (0.0, False, (False, 0.2))],
)
def test_only_a_good_short_step_keeps_the_planned_length(error, finite, expected):
    found = control.accept_and_resize(
        jnp.full(2, error), 1e-6, 5, h=1.0, planned=100.0, cut_short=True, finite=finite
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("rates", "expected"), [([2, -50], 0.05 / 50), ([0, 0], 0.01), ([1e300, 50], 0.05 / 50)]
)
def test_the_first_step(rates, expected):
    assert control.first_step(jnp.array(rates, float), 10.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "timed", "expected"),
    [
        ({}, False, None),
        ({}, True, 7),
        ({"forcing_period": 4}, True, 0.5),
        ({"max_step": 3}, False, 3),
    ],
)
def test_the_largest_step(options, timed, expected):
    assert control.largest_step(ode(lambda t, x: -x, **options), timed, 7) == expected


def test_the_smallest_step_moves_time_on():
    t = jnp.array([0, 1e-200, 1, 1.999, -7, 1e200])
    assert (t + control.smallest_step(t) > t).all()


@pytest.mark.parametrize(("entry", "harmless"), [(0, False), (1, True), (2, False)])
def test_a_hop_may_change_only_a_plain_state(entry, harmless):
    change = jnp.full(4, 1e-9).at[entry].set(-1e-7)
    assert control.hop_is_harmless(Chart(MIXED, plain=PLAIN), change) == harmless
