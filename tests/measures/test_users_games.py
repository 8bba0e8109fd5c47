"""Games that need a linear solve or a special function run fused, and give their closed forms."""

import jax.numpy as jnp
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import optimize
from scipy import stats as scipy_stats

import jaxgame as jg

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

GROUP, NEEDED = 8, 4


def replicator(advantage):
    """Of two strategies, from the first one's advantage at its share."""

    def field(t, x, p):
        return x[0] * x[1] * advantage(x[0], p["b"]) * jnp.array([1, -1])

    return jg.ODE(field, ("first", "second"), {"b": 5}, space="simplex")


def threshold_by_law(x, b):
    """A cooperator pays 1, and gains b if it is the one that the group needs."""
    return b * stats.binom.pmf(NEEDED - 1, GROUP - 1, x) - 1


def threshold_by_tails(x, b):
    def tail(k):
        return special.betainc(k, GROUP - k, x)

    return b * (tail(NEEDED - 1) - tail(NEEDED)) - 1


def threshold_share(b):
    def advantage(x):
        return b * scipy_stats.binom.pmf(NEEDED - 1, GROUP - 1, x) - 1

    return optimize.brentq(advantage, (NEEDED - 1) / (GROUP - 1), 1)


def repeated(x, b):
    """A payoff from the stationary law of play between a coin-tosser and a reactive player."""
    # The second answers C with chance x and D with 1 / 4. The states are CC, CD, DC and DD.
    own, other = jnp.full(4, 0.5), jnp.array([x, x, 0.25, 0.25])
    moves = jnp.stack([own * other, own * (1 - other), (1 - own) * other, (1 - own) * (1 - other)])
    law = jnp.linalg.solve((moves - jnp.eye(4)).at[3].set(1), jnp.eye(4)[3])
    return 2 - b * (law[0] + law[2])  # The second cooperates with chance x / 2 + 1 / 8.


CASES = {
    "binomial law": (threshold_by_law, threshold_share),
    "binomial tails": (threshold_by_tails, threshold_share),
    "repeated game": (repeated, lambda b: 4 / b - 1 / 4),
    "probit": (
        lambda x, b: 1 / b - stats.norm.cdf(x, 1),
        lambda b: 1 + scipy_stats.norm.ppf(1 / b),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_stable_mixture(name):
    advantage, share = CASES[name]
    benefits = [4, 5, 6]
    measure = {"end": jg.FinalState(2000), "run": jg.Attractor(), "rest": jg.Stability()}
    ds = jg.sweep(replicator(advantage), {"b": benefits}, x0=[0.6, 0.4], measure=measure)
    assert ds.attrs["engine"] == "fused"
    expected = [share(b) for b in benefits]
    assert_allclose(ds.end_x[:, 0], expected, 1e-4)
    assert_allclose(ds.run_x_mean[:, 0], expected, 1e-6)
    shares = ds.rest_equilibrium_x.values[..., 0]
    attracts = (ds.rest_leading_eigenvalue.values < 0) & (shares > 0) & (shares < 1)
    assert_allclose(shares[attracts], expected, 1e-9)
