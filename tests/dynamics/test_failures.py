"""Each status that a run may end with, from a state that has that fault."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame import Status
from jaxgame.dynamics import _failures
from jaxgame.dynamics._chart import Chart

MODEL = jg.ODE(lambda t, x, p: x, ["n", "z"], space=["nonnegative", "real"])


@pytest.mark.parametrize(
    ("u", "f", "expected"),
    [
        ([3, 1], [1e15, 1], Status.DIVERGED),
        ([0, -3], [1, -1e15], Status.DIVERGED),
        ([300, 1], [np.nan, 1], Status.DIVERGED),
        ([0, 1], [np.nan, 1], Status.NOT_FINITE),
        ([-30, 1], [-1e15, 1], Status.LEFT_SPACE),
        ([0, 1], [1, -1e15], Status.STEP_TOO_SMALL),
        ([0, 1], [1e15, 1], Status.STEP_TOO_SMALL),
    ],
)
def test_why_a_run_is_stuck(u, f, expected):
    u, f, weight, reach = jnp.array([u, f, [1, 1], [3, 3]], float)
    assert _failures.why_stuck(Chart(MODEL), jnp.ones(()), u, f, weight, reach) == expected


@pytest.mark.parametrize(
    ("plain", "f", "expected"), [(True, -1, True), (True, 0, False), (False, -1, False)]
)
def test_only_a_plain_state_that_goes_on_falling_is_pushed_out(plain, f, expected):
    chart = Chart(MODEL, plain=np.array([plain, True]))
    assert chart.pushed_past_edge(jnp.array([-1e-9, -1]), jnp.array([f, -1.0])) == expected


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ([0, -1], Status.OK),
        ([-1, 0], Status.LEFT_SPACE),
        ([1, np.nan], Status.NOT_FINITE),
        ([1, -np.inf], Status.DIVERGED),
    ],
)
def test_the_status_of_an_iterate(x, expected):
    assert _failures.iterate_status(MODEL, jnp.array(x, float), Status.OK) == expected


def test_a_blow_up_is_blamed_for_the_type_that_it_crushes():
    # The mutualists follow x' = x + x², which blows up at t = ln 2 whatever the third type does.
    model = jg.LotkaVolterra([1, 1, 1], [[1, -2, 0], [-2, 1, 0], [1, 1, 1]])
    axes = {"interaction[2,0]": [0, 3, 30, 100, 1e4]}
    with pytest.warns(UserWarning, match="DIVERGED"):
        ds = jg.sweep(model, axes, x0=[1, 1, 1], measure=jg.FinalState(1), progress=False)
    assert (ds.status == Status.DIVERGED).all()
