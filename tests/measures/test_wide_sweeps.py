"""Sweeps of models with many states, whose arrays the fused engine keeps whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxgame as jg
from jaxgame.lanes import _kernel
from jaxgame.measures._ways import LANES, WHOLE, ways_for

N = 21
START = np.linspace(0.1, 1, N)


def matrices(count, n=N, sigma=0.8):
    harm = np.random.default_rng(n).normal(4 / n, sigma / n**0.5, (count, n, n))
    return np.where(np.eye(n), 1, harm)


def sweep(harm, measure, **options):
    model = jg.LotkaVolterra(1, np.eye(N))
    ds = jg.sweep(model, {"interaction": harm}, x0=START, measure=measure, **options)
    assert ds.engine == "fused" and "arrays kept whole" in ds.engine_reason
    return ds


def by_scipy(harm, t1):
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-11}
    return np.exp(
        solve_ivp(lambda t, u: 1 - harm @ np.exp(u), (0, t1), np.log(START), **options).y[:, -1]
    )


def test_final_states_keep_their_rarest_types_and_a_bad_point_harms_no_other():
    harm = matrices(5)
    harm[2] = -np.eye(N)  # It blows up.
    with pytest.warns(UserWarning, match="1 DIVERGED"):
        ds = sweep(harm, jg.FinalState(300, rtol=1e-10))
    expected = [by_scipy(each, 300) for each in harm[[0, 1, 3, 4]]]
    assert np.min(expected) < 1e-30
    assert_allclose(ds.x[[0, 1, 3, 4]], expected, 1e-6)


def test_a_result_depends_on_its_point_alone_and_a_second_sweep_compiles_nothing(monkeypatch):
    harm, measure = matrices(9), jg.FinalState(300, rtol=1e-10)
    first = sweep(harm, measure)
    monkeypatch.setattr(_kernel, "compile_loop", None)
    second = sweep(harm[::-1][:7], measure, chunk_size=2, threads=1)
    assert_array_equal(second.x, first.x[::-1][:7])


def test_labels_against_long_runs_by_scipy():
    harm = matrices(12)
    ds, ends = sweep(harm, jg.Attractor()), np.array([by_scipy(each, 1e6) for each in harm])
    assert (ds.outcome == jg.Outcome.EQUILIBRIUM).all()
    assert_array_equal(ds.survives, ends > 1e-20)
    assert_allclose(ds.x_mean, ends, 1e-6, 1e-20)
    rates = 1 - np.einsum("pij,pj->pi", harm, ends)
    assert_allclose(ds.invasion_rate.values[ends < 1e-20], rates[ends < 1e-20], 1e-5)


def test_a_users_ring_with_a_matrix_made_in_its_equations():
    """Linear, so that the matrix exponential is the answer. An event halves every state at 1."""
    ring = np.roll(np.eye(N), 1, 1)

    def rates(t, x, p):
        return (p["m"] * (ring - jnp.eye(N))) @ x - p["m"] * x + jnp.roll(x, 2)

    model = jg.ODE(rates, [f"x{i}" for i in range(N)], {"m": 1.0})
    model = jg.Hybrid(model, [jg.Event("halve", at=[1], do=lambda t, x, p: x / 2)])
    ds = jg.sweep(model, {"m": [0.5, 2]}, x0=START, measure=jg.FinalState(3))
    assert "arrays kept whole" in ds.engine_reason
    for m, x in zip(ds.m.values, ds.x.values, strict=True):
        whole = m * (ring - 2 * np.eye(N)) + np.roll(np.eye(N), 2, 0)
        assert_allclose(x, expm(3 * whole) @ START / 2, 1e-6)


def test_a_loop_of_unknown_length_in_a_small_model_is_compiled():
    """Heron's iteration gives the rate √k."""

    def rates(t, x, p):
        def is_rough(root):
            return abs(root**2 - p["k"]) > 1e-13

        return -jax.lax.while_loop(is_rough, lambda r: (r + p["k"] / r) / 2, 1.0) * x

    ds = jg.sweep(jg.ODE(rates, "x", {"k": 1.0}), {"k": [2, 9]}, x0=[1], measure=jg.FinalState(1))
    assert ds.engine == "fused"
    assert_allclose(ds.x[:, 0], np.exp(-np.sqrt([2, 9])), 1e-6)


@pytest.mark.parametrize(
    ("n", "points", "first"),
    [(2, 1, LANES), (4, 16, LANES), (6, 16, WHOLE), (8, 10**5, LANES), (30, 10**9, WHOLE)],
)
def test_lanes_are_chosen_where_they_repay_their_compiling(n, points, first):
    assert ways_for(jg.LotkaVolterra(1, np.eye(n)), points)[0] == first
