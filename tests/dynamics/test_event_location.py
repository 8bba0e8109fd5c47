"""The search for events, driven by hand along x = t, where every step is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import CLOCK, ode, watched
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.dynamics import _event_location as events
from jaxgame.dynamics._chart import Chart, enter
from jaxgame.dynamics._jumps import carried_over

ZERO = jnp.zeros(())


def first_event(model, h):
    """When an event first falls due, in steps of at most `h`, and how many that took."""

    @jax.jit
    def step(t, watch):
        end = jnp.minimum(t + h, watch.stop)
        watch, kept, _ = events.observe(
            model, watch, t=t, end=end, x=end[None], accurate=True, planned=h, following=h
        )
        return jnp.where(kept, end, t), watch

    t, watch = ZERO, events.begin(model, ZERO, ZERO[None])
    for count in range(200):
        if watch.due.any():
            return float(t), count
        t, watch = step(t, watch)
    return None, None


@pytest.mark.parametrize(
    ("condition", "direction", "time"),
    [
        (lambda x: x**2 - 2, 0, 2**0.5),
        (lambda x: jnp.cos(x), 1, 1.5 * np.pi),
        (lambda x: 0.01**2 - (x - 2.5) ** 2, 0, 2.49),  # Both of its roots lie within one step.
    ],
    ids=["simple", "upward", "touching"],
)
def test_a_crossing_is_located_to_rounding(condition, direction, time):
    model = watched(CLOCK, lambda t, x: condition(x[0]), direction=direction)
    assert first_event(model, 0.7)[0] == pytest.approx(time, abs=1e-12)


def test_a_simple_root_takes_half_the_steps_of_bisection():
    _, steps = first_event(watched(CLOCK, lambda t, x: x[0] ** 2 - 2), 0.7)
    assert steps < np.log2(1e12) / 2


@pytest.mark.parametrize(("lowest", "expected"), [(-0.01, True), (5, False)])
def test_a_parabola_may_have_touched_zero_only_if_it_comes_near(lowest, expected):
    older, old, new = (np.array([-1, 0, 1]) - 0.5) ** 2 + lowest
    watch = events.begin(watched(CLOCK, lambda t, x: x[0]), ZERO, ZERO[None])
    watch = watch._replace(value=old, slope=old - older, span=1.0)
    assert events.may_have_touched(watch, new, new - old, 1.0) == expected


@pytest.mark.parametrize(("overshot", "expected"), [(True, 0.99 / 4), (False, 1.01 / 4)])
def test_the_next_trial_aims_beside_the_earliest_secant(overshot, expected):
    left, right = jnp.array([-1.0, 1, 1]), jnp.array([1.0, -3, 9])
    assert events.next_trial(left, right, left * right < 0, overshot) == pytest.approx(expected)


def test_an_event_at_a_rounded_time_happens_once():
    model = jg.Hybrid(CLOCK, [jg.Event("e", every=0.1, do=lambda t, x, p: x + 1)])
    watch, t = events.begin(model, ZERO + 0.25, ZERO[None]), ZERO + 0.3
    assert watch.scheduled[0] > t
    watch = watch._replace(due=events.arrived(watch.scheduled, t))
    watch, x = events.apply_due(model, watch, t, ZERO[None])
    assert_allclose([x[0], watch.count[0], watch.scheduled[0]], [1, 1, 0.4])


@pytest.mark.parametrize(("gap", "expected"), [(1e-14, True), (1e-9, False)])
def test_events_pile_up_when_rounding_hardly_parts_them(gap, expected):
    watch = events.begin(watched(CLOCK, lambda t, x: x[0]), ZERO, ZERO[None])
    watch = watch._replace(due=jnp.array([True]), last=jnp.array([3 - gap]))
    assert events.piling_up(watch, ZERO + 3) == expected


def test_a_jump_spares_a_type_too_rare_for_a_float():
    model = ode(lambda t, x: -x, n=3)
    chart, old = Chart(model), jnp.array([-1000.0, 0, 0])
    before, after = chart.state(old), jnp.array([0, np.e, 0])
    u, plain = carried_over(chart, old, before, after, *enter(model, after, False))
    assert_allclose(u, [-1000, 1, 0])
    assert plain.tolist() == [False, False, True]
