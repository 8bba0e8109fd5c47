"""Labels of random games, against the replicator's theorems and long SciPy solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame import Outcome

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def rest_point(payoff, present):
    """Where the types present all earn the same. It is also any orbit's mean on that face."""
    k, x = present.sum(), np.zeros(len(payoff))
    system = np.block([[payoff[np.ix_(present, present)], -np.ones((k, 1))], [np.ones(k), 0]])
    x[present] = np.linalg.solve(system, np.eye(k + 1)[-1])[:k]
    return x


def late_logarithms(payoff, t1):
    def rates(t, u):
        x = np.exp(u - u.max())
        fitness = payoff @ (x := x / x.sum())
        return fitness - x @ fitness

    times, start = np.linspace(t1 / 2, t1, 20_000), np.zeros(len(payoff)) - np.log(len(payoff))
    return solve_ivp(rates, (0, t1), start, "LSODA", times, rtol=1e-10, atol=1e-10).y


@pytest.mark.parametrize(
    ("n", "count", "each"),
    [(4, 3000, 1), *(pytest.param(n, 20_000, 2, marks=pytest.mark.slow) for n in (3, 5, 6))],
)
def test_random_replicator_games(n, count, each):
    payoffs = np.random.default_rng(n).standard_normal((count, n, n))
    ds = jg.sweep(jg.Replicator(payoffs[0]), {"payoff": payoffs}, x0=np.ones(n) / n)
    outcome, survives = ds.outcome.values, ds.survives.values
    means, invasions = ds.x_mean.values, ds.invasion_rate.values
    assert (outcome == Outcome.UNRESOLVED).mean() < 0.005
    assert n > 3 or Outcome.CYCLE not in outcome  # Zeeman (1980), Hofbauer (1981)

    for i in np.flatnonzero(outcome <= Outcome.CYCLE):
        payoff, present = payoffs[i], survives[i]
        x = rest_point(payoff, present)
        assert_allclose(means[i], x, atol=1e-4)
        if outcome[i] == Outcome.EQUILIBRIUM:
            rates = payoff @ x - x @ payoff @ x
            assert_allclose(invasions[i], rates, atol=1e-8)
            jacobian = x[:, None] * (payoff - x @ (payoff + payoff.T) - 100) + np.diag(rates)
            assert np.linalg.eigvals(jacobian).real.max() < 0

    for label in (Outcome.EQUILIBRIUM, Outcome.CYCLE, Outcome.HETEROCLINIC):
        for i in np.flatnonzero(outcome == label)[:each]:
            u = late_logarithms(payoffs[i], 20_000)
            if label == Outcome.HETEROCLINIC:
                assert (np.ptp(u[survives[i]], axis=1) > 30).any()
            else:
                assert_array_equal((u.max(1) < -8) & (u[:, -1] < u[:, 0] - 3), ~survives[i])
                assert_allclose(np.exp([u.min(1), u.max(1)]), [ds.x_min[i], ds.x_max[i]], atol=3e-3)
