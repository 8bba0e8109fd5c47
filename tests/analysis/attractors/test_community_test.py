"""The proof for large communities, against SciPy's long runs and cases built to mislead it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import odeint
from solver_states import chart_and_path

import jaxgame as jg
from jaxgame.analysis.attractors import _community_test as community
from jaxgame.analysis.attractors._affine_rates import coefficients, has_affine_rates
from jaxgame.analysis.attractors._equilibrium_test import EquilibriumTest, RestPhase
from jaxgame.dynamics._chart import Chart

N = 12
NAMES = [f"s{i}" for i in range(N)]
ONES = np.ones(N)


def random_harm(rng, n, sigma):
    harm = 3 / n + sigma * rng.normal(size=(n, n)) / n**0.5
    np.fill_diagonal(harm, 1)
    return harm


def scipy_run(growth, harm, x0, t):
    """The logarithms at the time `t`, by LSODA."""
    return odeint(
        lambda u, _: growth - harm @ np.exp(np.minimum(u, 99)),
        np.log(x0),
        [0, t],
        Dfun=lambda u, _: -harm * np.exp(np.minimum(u, 99)),
        rtol=1e-9,
        atol=1e-9,
        mxstep=50_000,
    )[-1]


@jax.jit
def _attempt(model, x):
    chart, path = chart_and_path(model, x)
    chart = Chart(model, plain=path.plain)
    test = community.attempt(chart, path, EquilibriumTest.idle(path.u))
    return test.phase == RestPhase.PASSED, jnp.where(test.dying, 0, chart.state(test.u))


def proof(growth, harm, x):
    """The limit of the run from `x`, or None if there is no proof."""
    proved, limit = _attempt(jg.LotkaVolterra(growth, harm), np.asarray(x, float))
    return np.asarray(limit) if proved else None


def among_bystanders(growth, harm, x):
    """`proof` for a few types, beside logistic ones that have nothing to do with them."""
    k, whole = len(x), np.eye(N)
    whole[:k, :k] = harm
    limit = proof(np.r_[growth, ONES[k:]], whole, np.r_[x, ONES[k:]])
    return None if limit is None else limit[:k]


def test_what_is_proved_early_is_where_scipy_ends_in_any_units():
    rng, proved = np.random.default_rng(0), 0
    for i in range(60):
        harm = random_harm(rng, N, sigma=rng.uniform(0.3, 1.0))
        if i % 3 == 0:  # Symmetric competition, which is often multistable.
            harm = np.abs(harm + harm.T) * rng.uniform(0.5, 1.5)
            np.fill_diagonal(harm, 1)
        speed, unit = np.exp(0.5 * rng.normal(size=N)), 10 ** rng.uniform(-6, 6, N)
        harm = speed[:, None] * harm / unit
        x = np.exp(scipy_run(speed, harm, rng.uniform(0.1, 1, N) * unit, t=30))
        if (limit := proof(speed, harm, x)) is not None:
            end = np.exp(scipy_run(speed, harm, x, t=1e7))
            assert_allclose(limit / unit, end / unit, rtol=1e-6, atol=1e-12)
            proved += 1
    assert proved >= 30


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_bistable_pair_is_never_given_to_the_wrong_winner(size):
    # With equal growth rates and equal harm, the diagonal parts the basins.
    growth, harm, proved = [size, size], [[1, 1.5], [1.5, 1]], 0
    levels = size * np.array([1e-9, 1e-3, 0.05, 0.39, 0.4, 0.41, 0.9, 1, 3])
    for x in np.stack(np.meshgrid(levels, levels), -1).reshape(-1, 2):
        if (limit := among_bystanders(growth, harm, x)) is not None:
            assert x[0] != x[1]
            assert_allclose(limit, size * (x == x.max()), rtol=1e-12)
            proved += 1
    assert proved >= 4


@pytest.mark.parametrize("size", [1, 1e-3])
@pytest.mark.parametrize("total", [1.9, 1.999, 2, 2.001, 2.2])
def test_rock_paper_scissors_rests_only_below_may_and_leonards_threshold(size, total):
    # The centre attracts while the two harms sum to under 2. At 2 the orbits are closed.
    harm = np.eye(3) + 0.6 * np.roll(np.eye(3), 1, 1) + (total - 0.6) * np.roll(np.eye(3), 2, 1)
    centre = np.full(3, size / (1 + total))
    limit = among_bystanders([size] * 3, harm, centre * [1.001, 1, 0.999])
    if total < 2:
        assert_allclose(limit, centre, rtol=1e-12)
    else:
        assert limit is None
        assert among_bystanders([size] * 3, harm, [size, 1e-30, 1e-60]) is None  # At a saddle.


def test_predators_and_prey_rest_however_weakly_they_are_damped_but_not_undamped():
    def limit(damping):
        return among_bystanders([1, -1], [[damping, 1], [-1, damping]], [1.2, 0.9])

    assert_allclose(limit(1e-2), np.array([1.01, 0.99]) / 1.0001, rtol=1e-12)
    assert all(limit(damping) is None for damping in (1e-13, 0, -1e-3))


def test_exact_neutrality_is_left_to_the_equilibrium_test():
    assert among_bystanders([1, 1], [[1, 1], [1, 1]], [0.3, 0.7]) is None  # A line of equilibria.
    assert among_bystanders([1, 0.5], [[1, 0], [0.5, 1]], [1, 1e-3]) is None  # A rate of zero.


def test_a_rare_invader_comes_back_and_an_absent_one_does_not():
    growth, harm = [1, 0.501], [[1, 0], [0.5, 1]]
    assert_allclose(among_bystanders(growth, harm, [1, 1e-200]), [1, 0.001], rtol=1e-10)
    assert_array_equal(among_bystanders(growth, harm, [1, 0]), [1, 0])


def test_mutualists_that_could_explode_are_proved_to_die_out_only_below_their_threshold():
    # Along the diagonal x' = x (x - 1).
    growth, harm = [-1, -1], [[1, -2], [-2, 1]]
    assert_array_equal(among_bystanders(growth, harm, [0.1, 0.1]), [0, 0])
    assert among_bystanders(growth, harm, [1.01, 1.01]) is None


def test_weights_are_found_where_equal_ones_fail_and_never_for_an_unstable_matrix():
    rng, n = np.random.default_rng(1), 40
    has_weights = jax.jit(lambda harm: community.has_weights(harm, np.zeros(n), np.ones(n)))
    mended = unstable = 0
    for sigma in np.linspace(0.7, 1.2, 60):
        harm = random_harm(rng, n, sigma)
        found = bool(has_weights(harm))
        mended += found and np.linalg.eigvalsh(harm + harm.T)[0] < 0
        if np.linalg.eigvals(harm).real.min() < 0:
            unstable += 1
            assert not found
    assert mended >= 5
    assert unstable >= 5


HARM = random_harm(np.random.default_rng(2), N, 0.5)


def user(f, **options):
    params = {"r": ONES, "A": HARM, "m": 0.0}
    return jg.ODE(lambda t, x, p: f(x, **p), NAMES, params, **({"population": True} | options))


@pytest.mark.parametrize(
    "model",
    [
        jg.LotkaVolterra(ONES, HARM),
        user(lambda x, r, A, m: r - jnp.sum(A * x, 1) / jnp.exp(m), per_capita=True),
        user(lambda x, r, A, m: r * x * (1 - A @ x / r)),
        user(lambda x, r, A, m: r * x - x**2 - x * ((A - np.eye(N)) @ x)),
    ],
)
def test_the_coefficients_are_read_however_the_equations_are_written(model):
    assert community.applies(Chart(model))
    growth, harm = coefficients(model)
    assert_allclose(growth, ONES, rtol=1e-15)
    assert_allclose(harm, HARM, rtol=1e-15)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, r, A, m: x * (r - A @ x) + m,  # Immigrants, at other values of m.
        lambda x, r, A, m: x * (r - A @ x) + m * (jnp.roll(x, 1) - x),  # Mutants.
        lambda x, r, A, m: x * (r - A @ x) * (x - m),  # Two kinds of Allee effect.
        lambda x, r, A, m: x * (r * x / (m + x) - A @ x),
        lambda x, r, A, m: x * jnp.where(x < m, -1, r - A @ x),
        lambda x, r, A, m: x * (r - A @ jnp.maximum(x, m)),
        lambda x, r, A, m: x * (r - A @ x.astype(int)),
        lambda x, r, A, m: x * (A @ x - x @ A @ x),
        lambda x, r, A, m: x[::-1] * (r - A @ x),
        lambda x, r, A, m: jnp.sum(x * (r[:, None] - A * x), 1),
    ],
)
def test_no_other_equations_count_as_affine(f):
    assert not has_affine_rates(user(f))


def test_the_proof_is_not_for_small_models_nor_for_other_spaces():
    assert not community.applies(Chart(jg.LotkaVolterra(ONES[:8], HARM[:8, :8])))
    assert not community.applies(Chart(jg.Replicator(-HARM)))
    shares = user(lambda x, r, A, m: x * (r - A @ x), population=False, space="unit")
    assert not community.applies(Chart(shares))


def test_a_sweep_labels_communities_long_before_their_marginal_species_settle():
    rng, n = np.random.default_rng(3), 30
    harms = np.array([random_harm(rng, n, 0.7) for _ in range(12)])
    x0 = np.r_[0, rng.uniform(0.1, 1, n - 1)]
    model, measure = jg.LotkaVolterra(np.ones(n), harms[0]), jg.Attractor(max_steps=300)
    found = jg.sweep(model, {"interaction": harms}, x0=x0, measure=measure, progress=False)
    assert (found.outcome == jg.Outcome.EQUILIBRIUM).all()
    for i, harm in enumerate(harms):
        end = np.r_[0, np.exp(scipy_run(1, harm[1:, 1:], x0[1:], t=1e7))]
        assert_array_equal(found.survives[i], end > 1e-20)
        assert_allclose(found.x_mean[i], end, rtol=1e-6, atol=1e-20)
        assert_allclose(found.invasion_rate[i], 1 - harm @ end, atol=1e-8)
