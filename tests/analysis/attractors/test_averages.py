"""The parts of the second run: its quadrature, and its last test of a verdict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_states import chart_and_path

import jaxgame as jg
from jaxgame import Outcome
from jaxgame.analysis.attractors._averages import is_confirmed, sample_step
from jaxgame.analysis.attractors._verdict import Verdict


def test_a_step_of_a_cubic_gives_its_mean_and_its_maximum():
    """x = t - t³ has the mean 1/4 on [0, 1], and the maximum 2 / √27."""
    model = jg.ODE(lambda t, x, p: 1 - 3 * t**2 + 0 * x, ["x"])
    (chart, old), (_, new) = (chart_and_path(model, [0], t=t) for t in (0.0, 1.0))
    samples = sample_step(chart, old, new)
    assert_allclose(np.dot(samples.weights, np.array(samples.nodes)), 1 / 4, rtol=1e-12)
    # The turning point is not exact, and this step is far longer than any that would be kept.
    assert_allclose(np.max(samples.extremes), 2 / 27**0.5, rtol=0.04)


@pytest.mark.parametrize(
    ("outcome", "chaos", "if_it_closes", "if_it_parts"),
    [
        (Outcome.CYCLE, False, True, False),
        (Outcome.NEUTRAL, False, True, False),
        (Outcome.IRREGULAR, True, False, True),
        (Outcome.IRREGULAR, False, True, True),
        (Outcome.EQUILIBRIUM, False, True, True),
    ],
)
def test_a_closed_orbit_must_close_again_and_chaos_must_not(
    outcome, chaos, if_it_closes, if_it_parts
):
    verdict = Verdict.undecided(np.zeros(1))._replace(
        outcome=np.array(outcome), needs_sensitivity=np.array(chaos)
    )
    misses, no = np.array([1e-3, 0.1]), np.array(False)
    assert list(is_confirmed(verdict, misses, no, events=False)) == [
        if_it_closes,
        if_it_parts,
    ]
    assert not is_confirmed(verdict, misses, recovers=~no, events=False).any()
