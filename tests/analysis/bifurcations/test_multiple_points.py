"""Symmetric models, in which several eigenvalues cross at once, against their closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from symmetric import brusselators, coordination, damping, invaders, names, ring

import jaxgame as jg

RING, BRUSSELATORS = ring(3), brusselators(3)


def assert_points(points, expected):
    """`expected` has each point's kind, multiplicity and value."""
    assert [(p.kind, p.multiplicity) for p in points] == [row[:2] for row in expected]
    np.testing.assert_allclose([p.value for p in points], [row[2] for row in expected], atol=1e-9)


def states_at(diagram, value):
    """The equilibria at an end of the range."""
    return np.concatenate([b.x[b.values == value] for b in diagram.branches])


def test_three_patches_break_their_symmetry_and_every_equilibrium_is_reached():
    diagram = jg.bifurcations(RING, "m", (-1, 2), x0=[0, 0, 0])
    assert_points(diagram.points, [("pitchfork", 1, 0), ("pitchfork", 2, 1.5)])
    assert diagram.notes == ()
    gradient = diagram.points[1].gradient
    assert gradient["d"] == pytest.approx(3)
    assert np.isnan(gradient["tilt"])

    # SciPy, from many starts.
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 3))
    solved = [fsolve(lambda x: x / 2 - x**3 + x.sum() / 2, x, full_output=True) for x in starts]
    roots = np.unique([x.round(6) + 0 for x, _, flag, _ in solved if flag == 1], axis=0)
    found = states_at(diagram, 2)
    assert len(found) == len(roots) == 15
    np.testing.assert_allclose(np.unique(found.round(6) + 0, axis=0), roots, atol=2e-6)


@pytest.mark.parametrize("seed", range(2))
def test_random_rings_break_their_symmetry_at_three_times_the_coupling(seed):
    rng = np.random.default_rng(seed)
    d = 10 ** rng.uniform(-4, 4)
    model = RING.with_parameters({"d": d, "q": rng.uniform(0.2, 1) * d**0.5, "m": 2.9 * d})
    diagram = jg.bifurcations(model, "m", (2.8 * d, rng.uniform(3.1, 4) * d), x0=[0, 0, 0])
    (point,) = (p for p in diagram.points if p.multiplicity == 2)
    assert (point.kind, point.value) == ("transcritical", pytest.approx(3 * d, rel=1e-9))
    assert len(diagram.branches) == 4  # The origin, and one for each patch that stands out.


def test_a_double_hopf_point_has_its_gradient_and_no_single_l1():
    diagram = jg.bifurcations(
        BRUSSELATORS, "b", (2.5, 2.7), x0=[1, 1, 1, 2.5, 2.5, 2.5], cycles=False
    )
    assert_points(diagram.points, [("hopf", 2, 2 + 0.2 * damping(3, 1))])
    (point,) = diagram.points
    assert [point.gradient[name] for name in ("a", "du")] == pytest.approx([2, 3])
    assert np.isnan(point.l1)


@pytest.mark.slow
def test_a_curve_of_double_points():
    found = jg.boundaries(RING, {"m": (1, 2), "d": (0.4, 0.6)}, x0=[0, 0, 0], lines=1)
    (curve,) = found.curves
    assert (curve.kind, curve.multiplicity, found.notes) == ("pitchfork", 2, ())
    np.testing.assert_allclose(curve.values["m"], 3 * curve.values["d"], rtol=1e-9)
    assert sorted(curve.values["d"][[0, -1]]) == [0.4, 0.6]


def test_a_curve_of_double_hopf_points():
    spans = {"b": (2.4, 3), "du": (0.05, 0.15)}
    found = jg.boundaries(BRUSSELATORS, spans, x0=[1, 1, 1, 2.4, 2.4, 2.4], kinds=["hopf"], lines=1)
    (curve,) = found.curves
    assert curve.multiplicity == 2
    np.testing.assert_allclose(curve.values["b"], 2.3 + 3 * curve.values["du"], rtol=1e-9)


@pytest.mark.slow
def test_a_parameter_that_breaks_the_symmetry_splits_the_curve():
    found = jg.boundaries(RING, {"m": (1.45, 1.52), "tilt": (0, 0.02)}, x0=[0, 0, 0], lines=1)
    assert {curve.multiplicity for curve in found.curves} == {1}
    assert any("breaks the symmetry" in note for note in found.notes)
    at_origin = [curve for curve in found.curves if np.abs(curve.x).max() < 1e-6]
    assert len(at_origin) == 2
    for curve in at_origin:
        for m, tilt in zip(*curve.values.values(), strict=True):
            jacobian = np.diag([tilt, 0, 0]) + (m - 1.5) * np.eye(3) + 0.5
            assert np.abs(np.linalg.eigvalsh(jacobian)).min() < 1e-9


@pytest.mark.slow
def test_a_coordination_game_of_four_strategies():
    """The centre has the eigenvalue 1 / 4 - 4 mu three times. With shares (s, t, t, t), the other
    equilibria have mu = s t, whose greatest value is 1 / 12."""
    diagram = jg.bifurcations(coordination(4), "mu", (0.01, 0.4))
    assert_points(diagram.points, [("transcritical", 3, 1 / 16), *[("fold", 1, 1 / 12)] * 4])
    assert len(states_at(diagram, 0.01)) == 2**4 - 1
    assert diagram.notes == ()


@pytest.mark.slow
def test_equal_invaders_come_in_together_in_every_combination():
    diagram = jg.bifurcations(invaders(3), "r", (0.1, 1), x0=[1, 0, 0, 0])
    assert_points(diagram.points, [("transcritical", 3, 0.5)])
    assert diagram.points[0].invader == "x2, x3, x4"
    assert len({tuple(x > 0) for x in states_at(diagram, 1)}) == 2**3


@pytest.mark.slow
def test_on_a_larger_ring_the_waves_with_a_mirror_symmetry_are_followed():
    """A wave on 12 patches has its crest on a patch or between two: 24 places."""
    diagram = jg.bifurcations(ring(12), "m", (0.08, 0.2), x0=[0] * 12)
    assert_points(diagram.points, [("pitchfork", 2, 0.5 * damping(12, 1))])
    waves = states_at(diagram, 0.2)
    waves = waves[np.abs(waves).max(axis=1) > 0]
    places = np.angle(np.fft.fft(waves)[:, 1]) * 24 / (2 * np.pi)
    np.testing.assert_allclose(np.sort((places + 0.5) % 24 - 0.5), np.arange(24), atol=1e-6)
    assert "mirror symmetry" in diagram.notes[0]


def test_patches_that_are_not_coupled_fold_together():
    model = jg.ODE(lambda t, x, p: p["m"] - p["c"] - jnp.square(x), names(3), {"m": 1, "c": 0.2})
    diagram = jg.bifurcations(model, "m", (-1, 2), x0=[1, 1, 1])
    assert_points(diagram.points, [("fold", 3, 0.2)])
    assert len(states_at(diagram, 2)) == 2**3


@pytest.mark.slow
def test_a_triple_real_eigenvalue_is_no_focus():
    """Rounding makes it complex. The eigenvalues at the origin are -1, and g - 1 three times."""
    model = jg.ODE(lambda t, x, p: p["g"] * jnp.tanh(x - x.mean()) - x, names(4), {"g": 0.5})
    diagram = jg.bifurcations(model, "g", (0.5, 1.5))
    assert_points(diagram.points, [("pitchfork", 3, 1)])
    assert diagram.notes == ()
    # The origin, and both ends of the 4 + 3 + 6 axes of a cube's symmetries.
    assert len(np.unique(states_at(diagram, 1.5).round(6) + 0, axis=0)) == 27
