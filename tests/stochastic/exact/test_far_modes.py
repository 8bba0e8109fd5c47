"""Modes beyond a valley. Expected values are the closed forms for births and deaths, from
detailed balance; or they come from a large box of states that is built and solved here."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from scipy.sparse import linalg

import jaxgame as jg
from jaxgame.stochastic.exact._action import barriers
from jaxgame.stochastic.exact._drift import Drift
from jaxgame.stochastic.exact._markov_chain import Lattice

EACH_OF_TWO = [[1, 0], [-1, 0], [0, 1], [0, -1]]


def schlogl(t, x, p):
    """Stable near 10 and 400 times the volume."""
    n, v = x[0], p["volume"]
    births = 40 * v + p["k"] * n * (n - 1) / v
    return [p["unit"] * births, p["unit"] * (4.5 * n + 1e-4 * n * (n - 1) * (n - 2) / v**2)]


def allee(t, x, p):
    """Dies out below about `scale`, and is stable near 6 times that if crowding is 0.15."""
    z = x[0] / p["scale"]
    return [x[0] * (0.1 + z / (1 + 0.3 * z)), x[0] * (1 + p["crowding"] * z)]


def terraces(t, x, p):
    """Three stable states, near 5 and the two `steps`."""
    rises = [s * x[0] ** 8 / ((0.55 * s) ** 8 + x[0] ** 8) for s in p["steps"]]
    return [5 + sum(rises), x[0]]


def line(rates, **params):
    return jg.Reactions(rates, [1, -1], "n", params)


def chemical(volume=1, k=0.051, unit=1):
    return line(schlogl, volume=volume, k=k, unit=unit)


def log_weights(model, low, top):
    """The counts from `low`, and the logarithms of the products of births over deaths."""
    n = np.arange(low, top + 0.0)
    births, deaths = model.f(0, [n], {k: np.asarray(v) for k, v in model.params.items()})
    return n, np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:]))), deaths


def balanced_moments(model, top):
    n, logs, _ = log_weights(model, 0, top)
    p = special.softmax(logs)
    return p @ n, p @ (n - p @ n) ** 2


def log_time_from_one(model, top):
    _, logs, deaths = log_weights(model, 1, top)
    return special.logsumexp(logs) - np.log(deaths[0])


def box(model, sides):
    """The counts in a box, and the generator without the jumps that leave it."""
    counts = np.array(list(itertools.product(*map(range, sides))))
    rates = np.asarray(jax.jit(jax.vmap(lambda x: model.rates(0, x)))(counts * 1.0))
    q = sparse.csr_array((len(counts),) * 2)
    for change, rate in zip(model.changes, rates.T, strict=True):
        rows = np.flatnonzero(((counts + change >= 0) & (counts + change < sides)).all(1))
        columns = np.ravel_multi_index((counts[rows] + change).T, sides)
        q += sparse.csr_array((rate[rows], (rows, columns)), q.shape)
    return counts, q - sparse.diags_array(q.sum(1))


def banded_balance(q, width):
    """The stationary law by Grassmann, Taksar and Heyman's elimination, one state at a time."""
    n, entries = q.shape[0], q.tocoo()
    # A square view in which only the entries within `width` of the diagonal have their own memory.
    a = np.lib.stride_tricks.as_strided(np.zeros(n * (2 * width + 1)), (n, n), (16 * width, 8))
    a[entries.row, entries.col] = entries.data
    for k in range(n - 1, 0, -1):
        near = slice(max(k - width, 0), k)
        a[near, k] /= a[k, near].sum()
        a[near, near] += np.outer(a[near, k], a[k, near])
    p = np.ones(n)
    for k in range(1, n):
        near = slice(max(k - width, 0), k)
        p[k] = p[near] @ a[near, k]
    return p / p.sum()


def assert_moments(found, mean, variance, column=0):
    """Within the error that the result claims, and the rounding of the closed form."""
    assert found.truncation_error <= 1e-9
    got = [found.x_mean[column], found.x_variance[column]]
    np.testing.assert_allclose(got, [mean, variance], rtol=found.truncation_error + 1e-10)


@pytest.mark.parametrize("start", [0, 400])
@pytest.mark.parametrize(
    ("volume", "k", "unit"),
    # At the volume 40 the valley is e^-940 deep, and so rarer than a float can hold.
    [(1, 0.051, 1), (1, 0.0495, 1e-12), (40, 0.051, 1)],
)
def test_schlogl(volume, k, unit, start):
    model = chemical(volume, k, unit)
    found = jg.stationary(model, start * volume)
    assert_moments(found, *balanced_moments(model, 900 * volume))


@settings(max_examples=15)
@example(volume=0.25, k=0.041, rtol=0.01)  # A shoulder, where the second mode is about to appear.
@given(volume=st.floats(0.2, 3), k=st.floats(0.04, 0.056), rtol=st.sampled_from([1e-2, 1e-5, 1e-9]))
def test_the_error_covers_schlogls_moments(volume, k, rtol):
    model = chemical(volume, k)
    found = jg.stationary(model, rtol=rtol)
    expected = balanced_moments(model, 3000)
    got = [found.x_mean[0], found.x_variance[0]]
    np.testing.assert_allclose(got, expected, rtol=found.truncation_error + 1e-10)
    assert found.truncation_error <= rtol


@pytest.mark.parametrize("steps", [(150, 900), (150, 3000)])
def test_three_modes(steps):
    model = line(terraces, steps=np.array(steps, float))
    assert_moments(jg.stationary(model), *balanced_moments(model, 5000))


def test_the_error_covers_a_heavy_tail():
    """Waring's distribution, which falls as n^-5, has the mean 1 and the variance 4."""
    model = line(lambda t, x, p: [(x[0] + 1) * (x[0] + 3), x[0] * (x[0] + 7)])
    found = jg.stationary(model, rtol=0.02)
    error = max(abs(found.x_mean[0] - 1), abs(found.x_variance[0] / 4 - 1))
    assert 1e-4 < error < found.truncation_error <= 0.02


def test_a_mode_of_no_weight_need_not_fit():
    model = chemical(volume=40, k=0.044)
    assert_moments(jg.stationary(model, max_states=1000), *balanced_moments(model, 30_000))


def test_a_mode_that_does_not_fit_is_named():
    with pytest.raises(jg.InputError, match=r"another mode, near n = 4\d\d.*max_states"):
        jg.stationary(chemical(), max_states=300)
    with pytest.warns(UserWarning, match="no good result"):
        ds = jg.sweep(chemical(), {"volume": [1, 10]}, measure=jg.Stationary(max_states=1000))
    assert ds.status.values.tolist() == [0, jg.Status.TOO_LARGE]
    assert ds.x_mean[0, 0] == pytest.approx(balanced_moments(chemical(), 900)[0], rel=1e-9)


def test_growth_past_a_threshold_needs_a_wall():
    """The wall is one count at which births vanish, which the drift's search steps over."""

    def rates(t, x, p):
        return [(5 + x[0] ** 2 / 2000) * (x[0] != p["wall"]), x[0]]

    with pytest.raises(jg.InputError, match="n can grow without bound"):
        jg.stationary(line(rates, wall=-1), max_states=3000)
    walled = line(rates, wall=1501)
    assert_moments(jg.stationary(walled), *balanced_moments(walled, 1502))


def test_a_law_in_time_reaches_the_far_mode():
    model = chemical(volume=0.25)
    found = jg.distribution(model, 0, 1e12)
    assert found.x_mean[0] == pytest.approx(balanced_moments(model, 400)[0], rel=1e-8)


def test_extinction_of_public_goods():
    model = jg.Individuals(jg.PublicGoods(8, 5, 1, 2), 2000)
    rates = np.asarray(jax.vmap(lambda n: model.rates(0, jnp.array([n, 0])))(np.arange(1.0, 2001)))
    births, deaths = rates[:, 0], rates[:, 2]
    logs = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    expected = np.exp(special.logsumexp(logs)) / deaths[0]
    assert expected > 1e154
    assert jg.fixation(model, [1, 0]).extinction_time == pytest.approx(expected, rel=1e-9)


# In the last, the chance to reach the mode is below 1e-308 and the time there above 1e308.
@pytest.mark.parametrize(("scale", "crowding"), [(50, 0.15), (50, 0.17), (900, 0.15)])
def test_extinction_under_an_allee_effect(scale, crowding):
    model = line(allee, scale=scale, crowding=crowding)
    expected = np.exp(log_time_from_one(model, 30 * scale))
    assert jg.fixation(model, 1).extinction_time == pytest.approx(expected, rel=1e-9)


def test_the_slope_of_a_time_in_a_far_mode():
    def model(crowding):
        return line(allee, scale=50, crowding=crowding)

    slope = jax.grad(lambda c: jnp.log(jg.fixation(model(c), 1).extinction_time))(0.15)
    above, below = (log_time_from_one(model(0.15 + h), 1500) for h in (1e-6, -1e-6))
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-7)


def test_a_time_in_a_very_far_mode_is_infinite():
    assert jg.fixation(line(allee, scale=50, crowding=1e-7), 1).extinction_time == np.inf


def test_the_longest_lived_mode_wins_however_rarely_it_is_reached():
    """So long a lifetime is the mean time to extinction from the mode."""
    model = line(allee, scale=100, crowding=0.17)
    n, logs, deaths = log_weights(model, 1, 2000)
    assert logs[200:].max() < -30
    beyond = np.logaddexp.accumulate(logs[::-1])[::-1]
    mode = 200 + logs[200:].argmax()
    lifetime = np.exp(special.logsumexp((beyond - logs - np.log(deaths))[:mode]))
    found = jg.quasi_stationary(model, 1)
    assert found.lifetime == pytest.approx(lifetime, rel=1e-8)
    assert found.x_mean[0] == pytest.approx(special.softmax(logs[150:]) @ n[150:], rel=1e-8)


def test_bursts():
    """As many go up across each count as come down, which gives each chance from those below."""

    def rates(t, x, p):
        return [0.3 + 70 * x[0] ** 6 / (100.0**6 + x[0] ** 6), x[0]]

    n, p = np.arange(900.0), np.ones(900)
    bursts, _ = rates(0, [n], None)
    for k in range(1, 900):
        p[k] = p[max(k - 5, 0) : k] @ bursts[max(k - 5, 0) : k] / k
    p /= p.sum()
    assert p[:150].min() < 1e-14 < 0.1 < p[150:].sum()
    found = jg.stationary(jg.Reactions(rates, [5, -1], "n"))
    assert_moments(found, p @ n, p @ (n - p @ n) ** 2)


def watched(t, x, p):
    """Schlögl's model and a reporter, which does not act on it."""
    return [*schlogl(t, x, p), 0.01 * x[0] / p["volume"], x[1]]


@pytest.mark.parametrize("order", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_far_mode_among_two_species(order):
    def rates(t, x, p):
        return watched(t, x[::order], p)

    changes = np.array(EACH_OF_TWO)[:, ::order]
    model = jg.Reactions(rates, changes, ["n", "reporter"][::order], chemical().params)
    column = model.states.index("n")
    assert_moments(jg.stationary(model), *balanced_moments(chemical(), 900), column)


@pytest.mark.slow
def test_among_two_species_only_a_mode_with_weight_must_fit():
    light, heavy = chemical(10, 0.044), chemical(10, 0.051)
    found = jg.stationary(
        jg.Reactions(watched, EACH_OF_TWO, ["n", "r"], light.params), max_states=10**4
    )
    assert_moments(found, *balanced_moments(light, 9000))
    with pytest.raises(jg.InputError, match=r"another mode, near n = 4e\+03, r = 4"):
        jg.stationary(
            jg.Reactions(watched, EACH_OF_TWO, ["n", "r"], heavy.params), max_states=10**4
        )


@pytest.mark.slow
def test_a_far_mode_among_three_species():
    """The other two are switches that do not act on Schlögl's model."""

    def rates(t, x, p):
        births, deaths = schlogl(t, x[1:], p)
        return [x[0] == 0, births, x[2] == 0, x[0], deaths, x[2]]

    changes = np.vstack([np.eye(3), -np.eye(3)])
    found = jg.stationary(jg.Reactions(rates, changes, ["a", "n", "b"], chemical().params))
    assert_moments(found, *balanced_moments(chemical(), 900), 1)


def test_a_species_that_nothing_changes_has_no_far_modes():
    model = jg.Reactions(lambda t, x, p: [5, x[0], 0, 0], EACH_OF_TWO, ["n", "inert"])
    np.testing.assert_allclose(jg.stationary(model, [0, 3], max_states=2000).x_mean, [5, 3])


def test_the_action_of_independent_species_is_a_sum():
    """For a Poisson count of mean m, the way up to n costs n log(n / m) - n + m, and back 0."""
    model = jg.Reactions(lambda t, x, p: [100, x[0], 3000, 10 * x[1]], EACH_OF_TWO, ["a", "b"])
    drift = Drift(Lattice(model), model, np.zeros(2))
    outward, back = barriers(drift, np.array([100.0, 300, 400]), np.array([1000.0, 600]))
    expected = 1000 * np.log(10) - 900 + 600 * np.log(2) - 300
    assert 2 * outward == pytest.approx(expected, rel=0.01)  # The way out counts half.
    assert back < 0.01 * expected


def test_a_promoter_written_with_whole_counts():
    """A gene that its protein turns on, so fast that the protein sees the mean rate."""

    def rates(t, x, p):
        off, on, n = x
        binding = (n / 50) ** 8
        switching = [1e12 * binding * (off == 1), 1e12 * (on == 1)]
        return [*switching, jnp.where(on == 1, 200, 2), n]

    changes = [[-1, 1, 0], [1, -1, 0], [0, 0, 1], [0, 0, -1]]
    found = jg.stationary(
        jg.Reactions(rates, changes, ["off", "on", "n"]), [1, 0, 0], max_states=5000
    )
    mean_rate = line(lambda t, x, p: [200 - 198 / (1 + (x[0] / 50) ** 8), x[0]])
    assert found.x_mean[2] == pytest.approx(balanced_moments(mean_rate, 500)[0], rel=1e-6)


@pytest.mark.slow
def test_a_toggle_switch():
    """Each gene represses the other, and v turns itself on. The start is in u's shallow basin."""

    def rates(t, x, p):
        v, u = x
        on = v**6 / (32.0**6 + v**6)
        return [(1 + 120 * on) / (1 + (u / 40) ** 2), v, 0.1 + 8 * (1 - on), u]

    model = jg.Reactions(rates, EACH_OF_TWO, ["v", "u"])
    counts, q = box(model, (220, 45))
    expected = banded_balance(q, 45) @ counts
    assert expected[0] > 50
    np.testing.assert_allclose(jg.stationary(model).x_mean, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_rare_fixation_by_way_of_a_far_mode():
    """The invader harms the resident only when it is many, and then wipes it out."""

    def rates(t, x, p):
        a, b = x
        harm = 500 * jnp.maximum(a - 90, 0)
        return [a * jnp.where(a < 60, 0.6, 2), a * (1 + a / 200), 2 * (b > 0) * 60, b * (4 + harm)]

    model = jg.Reactions(rates, EACH_OF_TWO, ["invader", "resident"])
    counts, q = box(model, (140, 90))
    inside = counts.all(1)
    wins = q[inside][:, counts[:, 1] == 0].sum(1)
    # Without pivoting, LU keeps small chances, so long as no stay is long.
    chance = linalg.splu(-q[inside][:, inside].tocsc(), "NATURAL", diag_pivot_thresh=0).solve(wins)
    ds = jg.sweep(model, {"x0[0]": [1]}, x0=[1, 30], measure=jg.Fixation())
    expected = chance[(counts[inside] == [1, 30]).all(1)][0]
    assert ds.probability[0, 0] == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_population_that_may_explode_never_ends():
    model = jg.PayoffBirthGame([[1, 2], [2, 1]], 1, 0.5, 1000)
    found = jg.fixation(model, [2, 2])
    np.testing.assert_allclose(found.probability, 0.5, rtol=1e-9)  # By symmetry.
    assert found.absorption_time == found.extinction_time == np.inf
