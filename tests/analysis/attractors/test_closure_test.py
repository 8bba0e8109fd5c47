"""Each part of the closure test, on sequences of returns with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgame.analysis.attractors import _closure_test as closure
from jaxgame.analysis.attractors._position import Box, Metric

TOLERANCE = 1e-6
METRIC = Metric(np.zeros(2, bool), np.ones(2, bool), units=np.ones(2), peak=np.zeros(2))


@jax.jit
def compared(points, laps):
    def one(reference, given):
        count, point, lap = given
        latest = closure.Return(t=count, point=point, lap=lap)
        found = closure.compare(
            reference, latest, METRIC, tolerance=TOLERANCE, returns=count, stroboscopic=False
        )
        return found.reference, found

    counts = 1.0 + jnp.arange(len(points))
    return jax.lax.scan(one, closure.Reference.unset(points[0]), (counts, points, laps))[1]


def first_closure(first, second=0.0, radius=0.5):
    """The index and the candidate at which these returns close, on laps of this radius."""
    points = np.column_stack(np.broadcast_arrays(first, second))
    radius = np.reshape(radius, (-1, 1))
    found = compared(points, Box(points - radius, points + radius))
    if not found.closed.any():
        return None, None
    index = int(found.closed.argmax())
    return index, jax.tree.map(lambda a: a[index], found.candidate)


K = np.arange(4000)


@pytest.mark.parametrize("multiplier", [0.3, 0.7, -0.5, -0.95])
def test_returns_that_converge_close_after_one_lap_and_near_their_limit(multiplier):
    index, orbit = first_closure(multiplier**K)
    assert orbit.returns == 1 and abs(multiplier**index) < TOLERANCE


@pytest.mark.parametrize("period", [2, 3, 7, 256])
def test_the_least_period_is_found(period):
    _, orbit = first_closure(K % period / period)
    assert orbit.returns == orbit.period == period


def test_a_period_of_over_an_eighth_of_the_run_does_not_close_nor_does_a_spiral_however_small():
    assert first_closure(K % 600 / 600)[0] is None
    assert first_closure(0.99**K, radius=0.99**K)[0] is None


def test_an_orbit_closes_while_a_type_fades():
    _, orbit = first_closure(0 * K, second=-1.0 * K)
    assert_array_equal(orbit.fading, [False, True])
    assert_allclose(orbit.decline, [0, orbit.returns])


def test_only_a_state_that_has_fallen_and_still_falls_is_fading():
    def fading(top, decline):
        box = Box(np.full(2, top - 1.0), np.full(2, top))
        return closure.is_fading(box, np.full(2, decline), METRIC, TOLERANCE).all()

    assert fading(-15, 1e-4) and not fading(-13, 1e-4) and not fading(-15, TOLERANCE)


@pytest.mark.parametrize("ratio", [0.1, 0.5, 0.75])
def test_convergence_is_judged_by_the_sum_of_the_gaps_to_come(ratio):
    gap = closure.CONVERGENCE_SAFETY * TOLERANCE / (ratio ** K[1:]).sum()
    assert closure.has_converged(0.99 * gap, 0.99 * gap / ratio, TOLERANCE)
    assert not closure.has_converged(1.01 * gap, 1.01 * gap / ratio, TOLERANCE)


def test_gaps_that_no_longer_shrink_have_converged_or_stalled():
    assert closure.has_converged(TOLERANCE, TOLERANCE, TOLERANCE)
    assert closure.has_stalled(2e-5, 1e-5, TOLERANCE)
    for gap, previous in [(1e-5, 2e-5), (1e-4, 1e-5), (2e-3, 1e-3)]:  # Nearing, leaving, far.
        assert not closure.has_stalled(gap, previous, TOLERANCE)


def test_two_laps_are_not_the_period_if_one_nearly_closed():
    """Returns μ^k miss by 1 - μ after one lap and by 1 - μ² after two, in proportion."""
    size, multiplier = 1e-5, -0.99
    assert not closure.is_least_period(
        size * (1 - multiplier**2), size * (1 - multiplier), TOLERANCE
    )
    assert closure.is_least_period(size * (1 - multiplier**2), 0.1, TOLERANCE)


def test_the_tolerance_follows_rtol_within_limits():
    assert_allclose(closure.closure_tolerance(np.array([1e-13, 1e-7]), False), [1e-9, 1e-6])
    assert_allclose(closure.closure_tolerance(1e-7, True), 1e-9)


def test_an_orbit_with_no_extent_is_a_point():
    def is_point(width):
        box = Box(np.zeros(2), np.array([width, 0]))
        return closure.is_point(closure.Candidate.unset(np.zeros(2))._replace(box=box), METRIC)

    assert is_point(1e-8) and not is_point(1e-6)
