"""The test of two windows, on rotations, spirals and noise."""

import jax
import numpy as np
import pytest

from jaxgame.analysis.attractors import _irregular_test as irregular
from jaxgame.analysis.attractors._closure_test import Return
from jaxgame.analysis.attractors._position import Box, Metric

METRIC = Metric(np.zeros(1, bool), np.ones(1, bool), units=np.ones(1), peak=np.zeros(1))
K = np.arange(768)
GOLDEN = np.pi * (3 - 5**0.5)


@jax.jit
def compared(points):
    """The first third of these returns is one window, and the rest the next."""

    def window_of(points, previous):
        def one(window, point):
            latest = Return(t=0.0, point=point, lap=Box(point - 1, point + 1))
            return irregular.with_return(window, previous, latest, METRIC), None

        return jax.lax.scan(one, irregular.Window.empty(points[0]), points)[0]

    points, third = points[:, None], len(points) // 3
    previous = window_of(points[:third], irregular.Window.empty(points[0]))
    return irregular.compare(window_of(points[third:], previous), previous, METRIC)


@pytest.mark.parametrize(
    ("returns", "stationary", "torus"),
    [
        (np.cos(GOLDEN * K), True, True),
        (np.random.default_rng(0).standard_normal(len(K)), True, False),
        (0.9999**K * np.cos(GOLDEN * K), True, False),  # The test of sensitivity must refute it.
        (np.cos(2 * np.pi * K / 5), True, False),
        (0.99**K * np.cos(GOLDEN * K), False, False),
        (K / 768, False, False),
    ],
    ids=["rotation", "noise", "slow spiral", "five points", "spiral", "drift"],
)
def test_what_two_windows_show(returns, stationary, torus):
    found = compared(returns)
    assert (found.stationary, found.torus) == (stationary, torus)


def test_too_few_returns_or_too_small_a_spread_show_nothing():
    assert not compared(np.cos(GOLDEN * K[:90])).stationary
    assert not compared(1e-5 * np.cos(GOLDEN * K)).stationary


def test_ranges_agree_to_a_part_of_their_union():
    """[0, 3] and [1, 4] differ by 2 in all, and together span 4."""
    new, old, counted = Box(0.0, 3.0), Box(1.0, 4.0), np.array(False)
    assert irregular.ranges_agree(new, old, 0.5, flat=0, fading=counted)
    assert not irregular.ranges_agree(new, old, 0.49, flat=0, fading=counted)
    assert irregular.ranges_agree(new, old, 0, flat=0, fading=~counted)


def test_bins_and_steps_are_counted():
    assert irregular.fills_a_curve(np.int64(2**20 - 1) << 28)
    assert not irregular.fills_a_curve(np.int64(2**19 - 1))
    for returns, wait in [(1024, 25_000), (1023, 100_000)]:
        window = irregular.Window.empty(np.zeros(3))._replace(size=returns)
        assert irregular.has_waited(window, wait, 200_000)
        assert not irregular.has_waited(window, wait - 1, 200_000)
