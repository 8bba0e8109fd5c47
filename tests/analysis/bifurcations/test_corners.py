"""Models with kinks and jumps, whose branches are made of pieces with closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg

# Harvest at the rate 2 x, up to a quota. Below it, x = 1 - 2 / r; at it, r x (1 - x) = quota.
QUOTA = jg.ODE(
    lambda t, x, p: p["r"] * x * (1 - x) - jnp.minimum(2 * x, p["quota"]),
    ["x"],
    {"r": 3, "quota": 1.05},
)


def test_a_branch_is_followed_past_a_corner():
    diagram = jg.bifurcations(QUOTA, "r", (2.5, 8), x0=[0.3])
    below, above = diagram.branches
    np.testing.assert_allclose(below.x[:, 0], 1 - 2 / below.values, rtol=1e-8)
    np.testing.assert_allclose(above.values * above.x[:, 0] * (1 - above.x[:, 0]), 1.05, rtol=1e-8)
    assert [below.values[-1], *above.values[[0, -1]]] == pytest.approx([2 / 0.475] * 2 + [8])
    assert (diagram.points, diagram.notes) == ((), ())


def test_a_turn_at_a_corner_is_noted_and_the_fold_beyond_it_is_found():
    """With a quota of 0.6 the corner is at x = 0.3 and r = 20 / 7, and the fold at r = 2.4."""
    model = QUOTA.with_parameters({"quota": 0.6, "r": 2.2})
    with pytest.warns(UserWarning, match=r"turns back .* r = 2\.85714"):
        value = jg.threshold(model, "r", (2.1, 4), kind="fold", x0=[0.1])
    assert value == pytest.approx(2.4, rel=1e-9)


def test_a_jump_ends_a_branch_and_the_notes_say_what_is_left_out():
    model = jg.ODE(lambda t, x, p: p["s"] - x - jnp.where(x > 1, 0.5, 0), ["x"], {"s": 0.5})
    diagram = jg.bifurcations(model, "s", (0.1, 3))
    ranges = sorted((branch.values.min(), branch.values.max()) for branch in diagram.branches)
    np.testing.assert_allclose(ranges, [(0.1, 1), (1.5, 3)], rtol=1e-8)
    assert "rest on a switch" in diagram.notes[0]
    assert sum("A branch ends" in note for note in diagram.notes) == 2


@pytest.mark.slow
def test_cycles_are_followed_only_until_they_reach_a_switch():
    """They have the radius √m, and the field jumps at x = 0.5."""

    def field(t, z, p):
        x, y = z
        growth = p["m"] - x**2 - y**2 - jnp.where(x > 0.5, 0.1, 0)
        return [growth * x - y, growth * y + x]

    diagram = jg.bifurcations(jg.ODE(field, ["x", "y"], {"m": -0.5}), "m", (-1, 1), x0=[0, 0])
    (cycles,) = (branch for branch in diagram.branches if branch.kind == "cycle")
    assert cycles.values.max() == pytest.approx(0.25, rel=0.01)
    assert "cycles that cross one" in diagram.notes[0]
