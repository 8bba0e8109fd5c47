"""Landing on a section, and placing one, on the circle (sin t, cos t)."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxgame.analysis.attractors import _section as sections
from jaxgame.analysis.attractors._position import Box, Metric
from jaxgame.analysis.attractors._section import Crossing, Section

METRIC = Metric(np.ones(2, bool), np.zeros(2, bool), units=np.ones(2), peak=np.ones(2))
FIRST = np.array([True, False])
CIRCLE = Box(-np.ones(2), np.ones(2))


def on_circle(t):
    return np.array([np.sin(t), np.cos(t)]), np.array([np.cos(t), -np.sin(t)])


def test_a_run_lands_on_the_next_upward_crossing():
    """sin t rises through 1/2 at π/6, which is no return since the run has yet to fall below."""
    section, t, h, phases = Section.at(FIRST, 0.5), 0.0, 0.3, []
    while not sections.has_landed(section, *on_circle(t), h, strict=True):
        t += -section.time_past(*on_circle(t)) if section.phase == Crossing.LANDING else h
        section = sections.after_step(section, *on_circle(t))
        phases.append(int(section.phase))
        assert not sections.has_missed(section)
    assert_allclose(t, 2 * np.pi + np.pi / 6, atol=1e-6 * h)
    assert list(dict.fromkeys(phases)) == list(Crossing) and phases == sorted(phases)


def test_a_landing_that_does_not_converge_is_given_up():
    section = Section.at(FIRST, 0.5)._replace(phase=np.array(Crossing.LANDING))
    for _ in range(sections.MOST_LANDING_STEPS):
        assert not sections.has_missed(section)
        section = sections.after_step(section, *on_circle(0.0))
    assert sections.has_missed(section) and not sections.has_missed(section.restarted())


def test_a_section_near_the_top_of_the_orbit_is_not_central():
    assert sections.is_central(Section.at(FIRST, 0.7), CIRCLE, METRIC)
    assert not sections.is_central(Section.at(FIRST, 0.9), CIRCLE, METRIC)


def test_a_deep_dip_of_a_logarithm_foretells_a_slow_lap():
    section, deep = Section.at(FIRST, 0.0), Box(np.array([-20.0, 0]), np.zeros(2))
    in_logarithms = METRIC._replace(logarithmic=np.ones(2, bool))
    assert sections.expects_slow_lap(section, deep, in_logarithms)
    assert not sections.expects_slow_lap(section, CIRCLE, in_logarithms)
    assert not sections.expects_slow_lap(section, deep, METRIC)


def test_the_section_goes_through_a_state_that_rises_and_not_one_that_only_falls():
    orbit = Box(np.array([-9.0, 1]), np.array([0.0, 2]))
    first, last = np.array([0.0, 1.5]), np.array([-9.0, 1.5])
    section = sections.placed(orbit, first, last, np.zeros(2, bool), METRIC)
    assert_array_equal(section.axis, ~FIRST)
    assert section.level == 1.5
