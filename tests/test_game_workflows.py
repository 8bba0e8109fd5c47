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
