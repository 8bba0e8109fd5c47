"""A `bound` that is too low draws too few events, and must not pass for a quiet population."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg


def dose(t, x, p):
    return [50 * (jnp.exp(-0.1 * t) - jnp.exp(-t)), 0.2 * x[0]]


def dosed(**params):
    """The inflow peaks at 34.85. The bound allows `first` for it in nobody, and `later` after."""

    def bound(x, p):
        return jnp.where(x[0] == 0, p["first"], p["later"] + p["each"] * x[0])

    params = {"first": 35, "later": 35, "each": 0.2} | params
    return jg.Reactions(dose, [1, -1], "n", params, bound=bound)


def test_a_right_bound_passes():
    """The count is Poisson, with the mean of the linear equation (Bateman's)."""
    mean = 50 * ((np.exp(-1) - np.exp(-2)) / 0.1 + (np.exp(-10) - np.exp(-2)) / 0.8)
    runs = jg.sample(dosed(), 0, 10, runs=500, ts=[10])
    assert not runs.status.any()
    assert abs(runs.x.mean() - mean) < 4 * np.sqrt(mean / 500)


@pytest.mark.parametrize("first", [0, 1e-9, 34, -1])
def test_a_low_bound_at_the_start(first):
    with pytest.warns(UserWarning, match=r"n = 0, the sum of the rates is 34\.8.* every time"):
        runs = jg.sample(dosed(first=first), 0, 10, runs=3, ts=[10])
    assert (runs.status == jg.Status.INVALID_RATE).all()
    assert np.isnan(runs.x).all()


@pytest.mark.parametrize("later", [0, 1e-9])
def test_a_low_bound_on_the_way(later):
    with pytest.warns(UserWarning, match="must be at least the sum"):
        runs = jg.sample(dosed(later=later, each=0), 0, 10, runs=50, ts=[10])
    assert (runs.status == jg.Status.INVALID_RATE).all()


def test_a_low_bound_is_no_endless_life():
    with pytest.raises(jg.InputError, match="above its `bound` of 0"):
        jg.fixation(dosed(later=0, each=0), 5, runs=10)
    with pytest.warns(UserWarning, match="no good result"):
        ds = jg.sweep(dosed(each=0), {"later": [0]}, x0=[5], measure=jg.Fixation(runs=10))
    assert ds.status.item() == jg.Status.INVALID_RATE
