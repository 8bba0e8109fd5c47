"""The NumPy continuer on curves in the plane whose shapes are known."""

import numpy as np
import pytest

from jaxgame.analysis.continuation._arclength import CLOSED, SmallCurve, Wall, newton
from jaxgame.analysis.continuation._steps import LARGEST_TURN, LONGEST_STEP, turn_of_step
from jaxgame.analysis.continuation._walk import between, passes_through, walk, walk_both_ways
from jaxgame.analysis.continuation._zeros import find_zeros, may_hide_zeros


class Plane(SmallCurve):
    """The zeros of a function of (x, p), which gives its value and its gradient."""

    def __init__(self, function, walls=(), test=lambda x, p: 1.0):
        self.function, self.walls, self.test = function, list(walls), test

    def linearise(self, u, like):
        value, *gradient = self.function(*u)
        return np.array([value]), np.array([gradient], float), u

    def scale(self, node):
        return np.ones(2)

    def tests(self, node):
        return np.array([self.test(*node.u)]), np.array([1e-14])


def circle(radius=1.0, **options):
    return Plane(lambda x, p: (x**2 + p**2 - radius**2, 2 * x, 2 * p), **options)


def follow(curve, *u):
    nodes, ends = walk_both_ways(curve, curve.start(np.array(u, float)))
    return nodes, np.array([node.u for node in nodes]), ends


@pytest.mark.parametrize("radius", [1, 1e-3])
def test_a_circle_is_followed_round_its_folds_once(radius):
    _, u, ends = follow(circle(radius), radius, 0)
    assert ends == (CLOSED, CLOSED)
    np.testing.assert_allclose(np.hypot(*u.T), radius, rtol=1e-9)
    angles = np.abs(np.diff(np.unwrap(np.arctan2(*u.T))))
    assert angles.sum() == pytest.approx(2 * np.pi)
    assert angles.max() < min(LARGEST_TURN, 1.01 * LONGEST_STEP / radius)


def test_a_regular_wall_is_met_exactly_and_another_by_extrapolation():
    floor = Wall(np.ones(1), level=0.3, reason="floor", regular=True)
    edge = Wall(np.array([1.0, 0]), level=0.1, reason="edge")
    nodes, u, ends = follow(circle(walls=[floor, edge]), 0.6, 0.8)
    on_floor, on_edge = (-ends.index(reason) for reason in ("floor", "edge"))
    assert u[on_floor, 1] == 0.3
    assert nodes[on_edge].data is None
    np.testing.assert_allclose(u[on_edge], [0.1, 0.99**0.5], atol=1e-9)


def test_a_walk_is_stuck_at_a_corner():
    corner = Plane(lambda x, p: (x - 3 * abs(p), 1, -3 * np.sign(p)))
    start = corner.start(np.array([0.3, -0.1]))
    nodes, reason = walk(corner, start if start.tangent[1] > 0 else start.reversed())
    assert "not smooth" in reason
    np.testing.assert_allclose(nodes[-1].u, 0, atol=1e-9)


def test_no_curve_starts_where_the_gradient_vanishes():
    with np.errstate(invalid="ignore"):
        assert Plane(lambda x, p: (x * p, p, x)).start(np.zeros(2)) is None


def test_points_between_nodes_lie_on_the_curve_and_points_beside_it_do_not():
    curve = circle()
    nodes, _, _ = follow(curve, 1, 0)
    middle = between(curve, nodes[10], nodes[11], 0.4).u
    assert np.hypot(*middle) == pytest.approx(1, abs=1e-12)
    assert passes_through(curve, nodes, middle)
    assert not passes_through(curve, nodes, 1.0001 * middle)


def test_two_zeros_within_one_step_are_both_located():
    curve = circle(test=lambda x, p: (p - 0.3) ** 2 - 1e-10 if x > 0 else 1.0)
    nodes, _, _ = follow(curve, 1, 0)
    _, zeros = find_zeros(curve, [node for node in nodes[:-1] if node.u[0] > 0.1 < node.u[1]])
    assert sorted(zero.node.u[1] for zero in zeros) == pytest.approx([0.29999, 0.30001], abs=1e-9)


def test_a_jump_changes_sign_but_is_no_exact_zero():
    curve = circle(test=lambda x, p: 1.0 if p > 0.3 else -1.0)
    _, zeros = find_zeros(curve, follow(curve, 1, 0)[0])
    assert [zero.exact for zero in zeros] == [False, False]


def test_only_a_step_that_bends_towards_zero_may_hide_zeros():
    s = np.arange(5.0)
    dips, clear = ((s[:, None] - 1.5) ** 2 + lift for lift in (-0.01, 5))
    _, with_the_dip, _, far_from_it = may_hide_zeros(dips, np.ones(4))
    assert with_the_dip and not far_from_it
    assert not may_hide_zeros(clear, np.ones(4)).any()
    assert not may_hide_zeros(s[:, None] - 1.5, np.ones(4)).any()


def test_both_estimates_of_a_turn_are_the_angle_on_a_circle():
    angle = 0.01
    assert turn_of_step(2 * np.sin(angle / 2), 0, angle) == pytest.approx(angle, rel=1e-4)
    assert turn_of_step(0, 1 - np.cos(angle), np.sin(angle)) == pytest.approx(angle, rel=1e-4)


def test_newton_finds_a_root_and_says_when_there_is_none():
    one = np.ones(1)
    root, _ = newton(lambda u: (2 - u**2) / (2 * u), one, one, 1e-13)
    assert root == pytest.approx(2**0.5, abs=1e-13)
    assert newton(lambda u: -(2 + u**2) / (2 * u), one, one, 1e-13) is None
