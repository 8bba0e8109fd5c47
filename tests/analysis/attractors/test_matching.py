"""The rule for "the same attractor", on circles and points whose answer is plain."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_array_equal

from jaxgame import Outcome
from jaxgame.analysis.attractors._matching import (
    DESCRIPTION,
    TOO_MANY,
    UNKNOWN,
    group,
    same_attractor,
    same_cycle,
)


def circle(radius, period=2 * np.pi, outcome=Outcome.CYCLE, centre=0.0):
    middle = np.full(2, centre)
    return {
        "outcome": np.array(outcome),
        "survives": np.ones(2, bool),
        "x_min": middle - radius,
        "x_max": middle + radius,
        "x_mean": middle,
        "period": np.array(period),
    }


def solved(run):
    return SimpleNamespace(x=np.stack([run["x_min"], run["x_max"]]), **run)


def test_nested_cycles_differ_though_they_share_their_mean_and_period():
    """These are the two cycles of the Bautin normal form at (-3/16, 1)."""
    inner, outer = circle(1 / 2), circle(3**0.5 / 2)
    assert not same_attractor(inner, outer)
    assert not same_cycle(solved(inner), solved(outer))


def test_solved_cycles_are_told_apart_more_finely_than_runs():
    one, near, nearer = circle(1), circle(1.01), circle(1 + 1e-6)
    assert same_attractor(one, near) and not same_attractor(one, circle(1.05))
    assert not same_cycle(solved(one), solved(near))
    assert same_cycle(solved(one), solved(nearer))
    assert not same_attractor(one, circle(1, period=4 * np.pi))


def test_chaos_is_matched_roughly_and_neutral_orbits_by_their_survivors():
    def same(outcome, radius):
        return same_attractor(circle(1, outcome=outcome), circle(radius, outcome=outcome))

    assert same(Outcome.IRREGULAR, 1.3) and not same(Outcome.IRREGULAR, 3)
    assert same(Outcome.NEUTRAL, 3)


def test_groups_are_numbered_by_falling_share():
    points = [circle(0, np.nan, Outcome.EQUILIBRIUM, centre) for centre in (1, 2, 2.0001, 3)]
    points.append(circle(np.nan, outcome=Outcome.UNRESOLVED))
    runs = {name: np.stack([point[name] for point in points])[None] for name in DESCRIPTION}
    number, firsts = group(runs, most=2)
    assert_array_equal(number, [[1, 0, 0, TOO_MANY, UNKNOWN]])
    assert_array_equal(firsts, [[1, 0]])
