"""How a portrait marks equilibria. They are given here, so nothing compiles."""

import itertools

import numpy as np
from matplotlib.figure import Figure

import jaxgame as jg
from jaxgame.plot._plane import Plane


def drawn(kind, verdict, repels=(False,)):
    points = np.arange(2.0 * len(repels)).reshape(-1, 2)
    stable, zeros = verdict == "stable", np.zeros(2)
    found = jg.Equilibrium(points[0], zeros, stable, kind, zeros, points, verdict, np.array(repels))
    plane = Plane(Figure().add_subplot(), lambda x: x)
    plane.equilibria([found])
    return plane.entries


def test_each_verdict_has_a_mark_of_its_own():
    cases = [
        *itertools.product(("non-hyperbolic", "non-smooth"), ("stable", "unstable", "undecided")),
        ("non-hyperbolic", "neutral"),
    ]
    marks = [mark for case in cases for mark in drawn(*case).values()]
    assert len({(mark.get_marker(), mark.get_markerfacecolor()) for mark in marks}) == len(cases)


def test_a_line_is_drawn_in_two_parts():
    parts = drawn("line", "neutral", [False, False, True, True])
    assert {name: line.get_xdata().tolist() for name, line in parts.items()} == {
        "line of equilibria": [0, 2],
        "unstable line of equilibria": [4, 6],
    }
    assert list(drawn("line", "undecided", [False, False])) == ["line of equilibria, undecided"]
