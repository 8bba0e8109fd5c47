"""The solve on each interval, against the equations written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.analysis.cycles._intervals import _banded_solver, solve_intervals
from jaxgame.analysis.cycles._mesh import AT_POINTS, DEGREE, SLOPE_AT_POINTS


@pytest.mark.parametrize(("k", "ring"), [(3, False), (40, False), (40, True)])
def test_the_solutions_meet_the_collocation_equations(k, ring):
    rng, count = np.random.default_rng(k), 9
    rates, pushes = rng.normal(size=(count, DEGREE, k, k)), rng.normal(size=(count, DEGREE, k, 2))
    if ring:  # With a flow one way, and its patches in no order.
        order = rng.permutation(k)
        rates *= (np.eye(k) + np.roll(np.eye(k), 1, axis=0))[np.ix_(order, order)]
    assert (_banded_solver(rates) is not None) == ring
    later = solve_intervals(rates, pushes.reshape(count, -1, 2))
    start = np.broadcast_to(np.eye(k, k + 2), (count, 1, k, k + 2))
    nodes = np.concatenate([start, later], axis=1)
    slope, value = (np.einsum("pq,nqic->npic", m, nodes) for m in (SLOPE_AT_POINTS, AT_POINTS))
    expected = np.concatenate([np.zeros_like(rates), pushes], axis=-1)
    np.testing.assert_allclose(slope - rates @ value, expected, atol=1e-7)


@pytest.mark.slow
def test_the_cycle_of_a_long_chain_is_that_of_scipy():
    def chain(t, x, p, xp=jnp):
        """Rosenzweig and MacArthur's prey and predators, on a gradient of capacity."""
        prey, predators = (pairs := x.reshape(-1, 2)).T
        eaten, capacity = prey * predators / (1 + prey), np.linspace(3.6, 4.4, len(prey))
        local = xp.stack([prey * (1 - prey / capacity) - eaten, eaten - predators / 2], axis=1)
        spread = xp.diff(pairs, n=2, axis=0, prepend=pairs[:1], append=pairs[-1:])
        return (local + 5 * spread).ravel()

    def field(t, x):
        return chain(t, x, None, np)

    model = jg.ODE(chain, [f"s{i}" for i in range(36)], population=True)
    cycle = jg.cycle(model, np.ones(36))
    run = solve_ivp(field, (0, cycle.period), cycle.x[0], "LSODA", rtol=1e-11, atol=1e-13)
    assert cycle.stable and np.ptp(run.y[0]) > 1
    np.testing.assert_allclose(run.y[:, -1], cycle.x[0], rtol=1e-7)
