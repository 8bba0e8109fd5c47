"""What programs do with a released model because it is a dataclass and a pytree."""

import dataclasses

import equinox as eqx
import numpy as np
import pytest

import jaxgame as jg

PAYOFF = np.array([[3.0, 0], [5, 1]])


@pytest.mark.parametrize(
    "model",
    [jg.Replicator(PAYOFF, states=["C", "D"]), jg.Moran(PAYOFF, 50, 0.1, states=["C", "D"])],
)
def test_a_payoff_can_be_replaced(model):
    for changed in (
        dataclasses.replace(model, payoff=2 * PAYOFF),
        eqx.tree_at(lambda m: m.payoff, model, 2 * PAYOFF),
    ):
        assert changed.payoff.tolist() == [[6, 0], [10, 2]] and changed.states == ("C", "D")
    assert dataclasses.replace(model, mutation=0.1).payoff.tolist() == PAYOFF.tolist()


def test_a_group_size_can_be_replaced():
    game = jg.GroupGame(lambda counts, p: p["r"] * counts, 4, ["C", "D"], {"r": 3})
    changed = dataclasses.replace(game, group_size=5)
    assert (changed.group_size, changed.params["r"]) == (5, 3)
    assert dataclasses.replace(jg.Moran(game, 50, 0.1), size=20).size == 20
