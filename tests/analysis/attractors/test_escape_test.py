"""The tests for infinity and for zero."""

import numpy as np
import pytest
from solver_states import chart_and_path

import jaxgame as jg
from jaxgame.analysis.attractors import _escape_test as escape
from jaxgame.analysis.attractors._position import Box


@pytest.mark.parametrize("population", [True, False])
@pytest.mark.parametrize(
    ("start", "x", "expected"),
    [(1, 1e101, True), (1, 1e99, False), (1e50, 1e149, False), (1e-200, 1, False)],
)
def test_divergence_is_growth_by_1e100_beyond_the_start_and_beyond_one(
    population, start, x, expected
):
    model = jg.ODE(lambda t, x, p: x, ["x"], population=population)
    chart, path = chart_and_path(model, [x])
    assert escape.has_diverged(chart, path.u, chart_and_path(model, [start])[1].u) == expected


def test_all_types_must_be_absent_or_far_down_and_falling():
    model = jg.ODE(lambda t, x, p: -x, ["x", "y"], population=True)
    chart, path = chart_and_path(model, [1, 0])

    def vanished(first, last):
        ends = np.array([[first, 0.0], [last, 0.0]])
        window = Box(ends.min(0), ends.max(0))
        return escape.has_vanished(chart, path._replace(u=ends[1]), window, ends[0])

    assert vanished(-800, -1600)
    assert not vanished(-600, -1200) and not vanished(-1600, -800)
