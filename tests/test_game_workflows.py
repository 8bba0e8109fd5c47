"""The check numbers of the workflows on loners and on Zeeman's game.

Zeeman's Nash equilibria are among the tests of `jg.nash`, and the loners' time under rare
mutation among those of the exact methods.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg


def loners(counts, p):
    players = counts[0] + counts[1]
    share = p["r"] * counts[0] / jnp.maximum(players, 1)
    return jnp.where(players > 1, jnp.array([share - 1, share, p["sigma"]]), p["sigma"])


LONERS = jg.GroupGame(loners, 5, ["C", "D", "L"], {"r": 3, "sigma": 1})


@pytest.mark.slow
@pytest.mark.parametrize("model", [LONERS, jg.Moran(LONERS, 100, 0.25, rule="fermi")])
def test_loners_rest_at_the_corners_and_at_one_centre(model):
    """The centre was computed with SciPy. All earn the same there, under any imitation."""
    found = jg.equilibria(model)
    centre = [0.269330118, 0.269330118, 0.461339763]
    assert_allclose([rest.x for rest in found], [*np.eye(3), centre], 1e-6)
    assert found[-1].verdict == "neutral"


@pytest.mark.slow
@pytest.mark.parametrize(("win", "loss"), [(1, 2), (0.5, 3)])
def test_logit_dynamics_of_rock_paper_scissors_have_a_hopf_point(win, loss):
    """At the centre the eigenvalues have the real part (loss - win) / (6 noise) - 1."""
    game = [[0, -loss, win], [win, 0, -loss], [-loss, win, 0]]
    noise = jg.threshold(jg.Revision(game, "logit", noise=1), "noise", (0.05, 1), kind="hopf")
    assert_allclose(noise, (loss - win) / 6, 1e-9)


@pytest.mark.slow
def test_best_response_in_hawk_dove_ends_at_the_mixed_equilibrium():
    """Hawks are then a share of value over cost."""
    model = jg.Revision([[(2 - 5) / 2, 2], [0, 1]], "best_response")
    ds = jg.sweep(model, {"x0": [[1, 0], [0, 1], [0.3, 0.7]]})
    assert (ds.outcome == jg.Outcome.EQUILIBRIUM).all()
    assert_allclose(ds.x_mean[:, 0], 2 / 5, 1e-6)


@pytest.mark.slow
def test_cooperators_and_punishers_rest_on_one_whole_line():
    """Without defectors they earn the same. A defector gains 1 - r / N, and meets 4 others."""

    def payoffs(counts, p):
        share = 3 * (counts[0] + counts[2]) / 5
        return jnp.array([share - 1, share - counts[2], share - 1 - 0.3 * counts[1]])

    found = jg.equilibria(jg.GroupGame(payoffs, 5, ["C", "D", "P"]))
    (line,) = [rest for rest in found if rest.kind == "line"]
    assert_allclose(np.sort(line.points[[0, -1], 2]), [0, 1], atol=1e-4)
    assert len(line.points) < 200  # Full strides of 0.02 cover it in 71.
    assert_allclose(line.points[~line.repels, 2].min(), (1 - 3 / 5) / 4, 1e-3)
