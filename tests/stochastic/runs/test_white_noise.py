"""Runs of `Noisy` and `SDE`, against closed forms and against diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgame as jg
from jaxgame.stochastic.runs._batches import one_point
from jaxgame.stochastic.runs._philox import keys, normals, uniforms

LOGISTIC = jg.LotkaVolterra([1], [[1]])
# The same without per-capita rates, which takes the other form of the method.
FED_FORM = jg.ODE(lambda t, x, p: x * (1 - x), "n", population=True)
PAIR = jg.LotkaVolterra([1, 0.8], [[1, 0.5], [0.4, 1]])
FREE = jg.LotkaVolterra(np.zeros(3), np.zeros((3, 3)))
GEOMETRIC = jg.SDE(lambda t, x, p: x / 2, lambda t, x, p: x, "x")
ROOT = jg.SDE(
    lambda t, x, p: p["a"] - x, lambda t, x, p: jnp.sqrt(x), "x", {"a": 1}, population=True
)


def final(model, x0, t1, runs, **options):
    return jg.sample(model, x0, t1, runs=runs, ts=[t1], **options).x[:, 0]


def assert_mean(values, expected):
    """Within four standard errors."""
    error = values.std(0) / np.sqrt(len(values))
    assert (abs(values.mean(0) - expected) <= 4 * error + 1e-12).all(), (values.mean(0), error)


def increments(model, x0, runs, steps):
    """Those of the one Wiener process of runs to t = 1, by step and run."""
    (key,) = keys(0, one_point(model), np.array([[x0]]))
    draw = jax.vmap(lambda run, pair: normals(key, run, pair, 2), (0, None))
    found = jax.jit(jax.vmap(draw, (None, 0)))(np.arange(runs), np.arange(0, steps, 2))
    return np.swapaxes(found, 1, 2).reshape(steps, runs) / np.sqrt(steps)


def order_of(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def test_normal_numbers():
    key, runs = np.uint64(7), np.arange(20_000)
    z = np.asarray(jax.jit(jax.vmap(lambda run: normals(key, run, jnp.array(3), 4)))(runs))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    hermite = np.hstack([z, (z**2 - 1) / np.sqrt(2)])
    assert_mean(hermite[:, :, None] * hermite[:, None], np.eye(8))
    (u, v), _ = uniforms(key, runs, np.array(3))
    exact = np.sqrt(-2 * np.log(u)) * np.exp(2j * np.pi * (np.asarray(v) - 0.5))
    # The first term left out of the sine is 1.8e-9, and doubling twice multiplies it by up to 8.
    np.testing.assert_allclose(z[:, 1] + 1j * z[:, 0], exact, rtol=1.5e-8)


@pytest.mark.parametrize("inner", [LOGISTIC, FED_FORM])
def test_the_orders_of_noisy(inner):
    """With Y = (r - s²/2) t + s W, the logistic equation has 1/x = exp(-Y) (1/x0 + ∫ exp(Y) dt).

    Between steps W is a Brownian bridge: drawn for the strong error, and averaged for the weak.
    """
    sigma, x0, runs, parts, counts = 0.5, 0.3, 4000, 16, (8, 16, 32)
    model, rng, weak, strong = jg.Noisy(inner, sigma), np.random.default_rng(0), [], []
    for steps in counts:
        h, s = 1 / steps, (np.arange(parts)[:, None, None] + 0.5) / parts
        rise = (1 - sigma**2 / 2) * h + sigma * increments(model, x0, runs, steps)
        line = np.cumsum(rise, 0) - rise * (1 - s)
        walk = np.cumsum(rng.normal(0, np.sqrt(h / parts), line.shape), 0)
        bridge = sigma * (walk - (s + 0.5 / parts) * walk[-1])
        x = final(model, x0, 1, runs, dt=h)[:, 0]
        drawn, averaged = (
            np.exp(-rise.sum(0)) * (1 / x0 + np.exp(line + extra).mean((0, 1)))
            for extra in (bridge, sigma**2 * h * s * (1 - s) / 2)
        )
        strong.append(abs(1 / x - drawn).mean())
        weak.append((1 / x - averaged).mean())
    assert order_of(counts, weak) == pytest.approx(2, abs=0.2)
    assert order_of(counts, strong) == pytest.approx(1, abs=0.15)


def test_the_orders_of_an_sde():
    """dx = x dt / 2 + x dW has the solution exp(W). The weak error is that of its logarithm."""
    counts, weak, strong = (32, 64, 128), [], []
    for steps in counts:
        dw = increments(GEOMETRIC, 1.0, 20_000, steps)
        x = final(GEOMETRIC, 1, 1, 20_000, dt=1 / steps)[:, 0]
        strong.append(abs(x - np.exp(dw.sum(0))).mean())
        # The sum has the mean zero, and takes most of the sampling error away.
        error = np.log(abs(x)) - dw.sum(0) + (dw**2 - 1 / steps).sum(0) / 2
        weak.append(error.mean())
    assert order_of(counts, weak) == pytest.approx(1, abs=0.2)
    assert order_of(counts, strong) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(("calculus", "shape"), [("ito", 7), ("stratonovich", 8)])
def test_noisy_logistic_growth_has_a_gamma_law(calculus, shape):
    """Its scale is s²/2, and its mean r - s²/2 by Itô's calculus and r by Stratonovich's."""
    x = final(jg.Noisy(LOGISTIC, 0.5, calculus=calculus), 1, 20, 20_000)
    assert stats.kstest(x[:, 0], stats.gamma(shape, scale=1 / 8).cdf).pvalue > 1e-3


@pytest.mark.parametrize("share", [0.3, 0.4, 0.5])
def test_noise_on_a_simplex_is_in_the_payoffs(share):
    """Fudenberg and Harris (1992). The scale function of the log-odds is a beta law's."""
    x = final(jg.Noisy(jg.Replicator([[3, 0], [0, 2]]), 0.5), [share, 1 - share], 20, 20_000)
    assert_mean(x[:, 0] > 0.5, stats.beta(8, 12).cdf(share))


def test_the_result_gives_the_bias_of_its_step():
    """With x' = x, the mean is exp(t) whatever the noise."""
    model = jg.Noisy(jg.ODE(lambda t, x, p: x, "n", population=True), 0.1)
    runs = jg.sample(model, 1, 2, runs=50_000, ts=[2], dt=0.2)
    assert abs(runs.bias.item()) > 10 * runs.x.std() / np.sqrt(50_000)
    assert runs.bias.item() == pytest.approx(runs.x.mean() - np.exp(2), rel=0.3)
    assert runs.dt == 0.2 and "bias" in repr(runs)


@pytest.mark.parametrize("speed", [1e-3, 1, 300])
def test_the_chosen_step_follows_the_model(speed):
    """A change of the unit of time, and a fast model watched for long."""
    model = jg.Noisy(jg.LotkaVolterra([speed], [[speed]]), 0.5 * speed**0.5)
    runs = jg.sample(model, 1e-6, max(40 / speed, 3), runs=2000)
    assert 0.01 < runs.dt * speed < 0.1
    assert_mean(runs.x[:, -1], 0.875)


@pytest.mark.parametrize(
    "model",
    [
        jg.Noisy(LOGISTIC, 1),
        jg.Noisy(FED_FORM, 1),
        jg.SDE(lambda t, x, p: x * (1 - x), lambda t, x, p: x, "n", population=True),
    ],
)
def test_a_long_step_is_not_taken_for_extinction(model):
    """The first steps that pilots try kill every run, fine and coarse alike. The mean is 1/2."""
    runs = jg.sample(model, 1, 3e4, runs=2)
    assert_mean(runs.x[:, 1:].ravel(), 0.5)
    with pytest.warns(UserWarning, match="far too long"):
        jg.sample(model, 1, 3e4, runs=2, dt=100)


def test_a_run_does_not_depend_on_the_others():
    model = jg.Noisy(PAIR, [0.3, 0.4])
    few, many = (jg.sample(model, [1, 1], 5, runs=n, threads=k) for n, k in ((3, 1), (500, 2)))
    np.testing.assert_array_equal(few.x, many.x[:3])
    assert not np.array_equal(few.x, jg.sample(model, [1, 1], 5, runs=3, seed=1).x)
    uneven = jg.sample(model, [1, 1], 5, runs=3, ts=[0, 1, 1, 5], dt=few.dt)
    np.testing.assert_allclose(uneven.x, few.x[:, [0, 20, 20, 100]], rtol=1e-6)


@pytest.mark.parametrize(
    "correlation", [-0.5, 1, [[1, 1, -0.3], [1, 1, -0.3], [-0.3, -0.3, 1]], np.eye(3)]
)
def test_correlated_noise(correlation):
    """Without growth the logarithms are Brownian motions with just this covariance."""
    sigma = np.array([0.5, 1, 2])
    logs = np.log(final(jg.Noisy(FREE, sigma, correlation=correlation), [1, 1, 1], 1, 8000, dt=1))
    expected = np.where(np.eye(3), 1, correlation)
    assert_mean(logs, -(sigma**2) / 2)
    z = (logs + sigma**2 / 2) / sigma
    assert_mean(z[:, :, None] * z[:, None], expected)


@pytest.mark.filterwarnings("ignore:The step")
@pytest.mark.parametrize("dt", [0.5, 50])
@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (jg.Noisy(PAIR, 0.7), [30, 1e-3]),
        (jg.Noisy(jg.Replicator([[0, -1, 2], [2, 0, -1], [-1, 2, 0]]), 0.7), [0.2, 0.3, 0.5]),
        (jg.Noisy(jg.Replicator([[0, 3], [1, 2]], mutation_rate=0.1), 0.7), [1, 0]),
        pytest.param(
            jg.Noisy(jg.PublicGoods(8, 3, 0, 0.5), 0.7), [0.5, 0.5], marks=pytest.mark.slow
        ),
        (ROOT, [0]),
    ],
)
def test_the_state_stays_in_its_space_at_any_step(model, x0, dt):
    runs = jg.sample(model, x0, 200, runs=200, ts=[200], dt=dt)
    assert not runs.status.any() and np.isfinite(runs.x).all()
    assert (runs.x > 0).all()
    if model.space == jg.Space.simplex(len(x0)):
        np.testing.assert_allclose(runs.x.sum(-1), 1, rtol=1e-14)
    if model.space == jg.Space.shares(len(x0)):
        assert (runs.x.sum(-1) <= 1 + 1e-15).all()


def test_an_absent_type_stays_absent_and_a_rare_one_returns():
    model = jg.Noisy(PAIR, [0.3, 0.4])
    assert not final(model, [1, 0], 50, 50)[:, 1].any()
    means = np.linalg.solve([[1, 0.5], [0.4, 1]], [1 - 0.3**2 / 2, 0.8 - 0.4**2 / 2])
    assert_mean(final(model, [1, 1e-300], 2500, 200, dt=0.05), means)


def test_square_root_noise_fills_from_zero_and_reaches_it():
    """Feller (1951): a gamma law with inflow; and without, a known chance of reaching zero."""
    assert stats.kstest(final(ROOT, 0, 8, 3000)[:, 0], stats.gamma(2, scale=0.5).cdf).pvalue > 1e-3
    assert_mean(final(ROOT.with_parameters({"a": 0}), 1, 1, 3000) == 0, np.exp(-2 / np.expm1(1)))


@pytest.mark.parametrize("inflow", [0.1, 0.01])
def test_a_type_that_keeps_touching_zero_loses_no_inflow(inflow):
    """The drift is linear, so the mean stays at the inflow. The law is a gamma of shape 2 a."""
    runs = jg.sample(ROOT.with_parameters({"a": inflow}), inflow, 10, runs=3000, dt=0.005)
    assert_mean(runs.x.mean(1), inflow)
    assert_mean((runs.x[:, 50:] > 0.1).mean(1), stats.gamma(2 * inflow, scale=0.5).sf(0.1))


def test_a_matrix_of_noise():
    """Three sources drive two Ornstein-Uhlenbeck states, to the covariance G Gᵀ / 2."""
    matrix = np.array([[1, 0.5, 0], [-1, 0, 2]])
    model = jg.SDE(lambda t, x, p: -x, lambda t, x, p: p["G"], ["x", "y"], {"G": matrix})
    x = final(model, [0, 0], 6, 5000)
    assert_mean(x[:, :, None] * x[:, None], matrix @ matrix.T / 2)


@pytest.mark.parametrize(
    ("space", "matrix"),
    [("real", False), pytest.param("nonnegative", True, marks=pytest.mark.slow)],
)
def test_a_stratonovich_sde(space, matrix):
    """By the ordinary chain rule, dx = √(1 + x²) ∘ dW is sinh(W), and dx = x ∘ dW is exp(W)."""
    noise = (lambda t, x, p: x[:, None]) if matrix else (lambda t, x, p: jnp.sqrt(1 + x**2))
    model = jg.SDE(lambda t, x, p: 0 * x, noise, "x", space=space, calculus="stratonovich")
    x = final(model, 1, 1, 5000)[:, 0]
    w = np.log(x) if matrix else np.arcsinh(x) - np.arcsinh(1)
    assert stats.kstest(w, "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("space", ["unit", "simplex"])
def test_wright_and_fishers_diffusion(space):
    """Heterozygosity decays as exp(-t), and each type is fixed with the chance of its share."""

    def noise(t, x, p):
        size = jnp.sqrt(x[0] * (1 - x[0]))
        return [size] if space == "unit" else [[size], [-size]]

    states, x0 = (["p"], [0.3]) if space == "unit" else (["p", "q"], [0.3, 0.7])
    model = jg.SDE(lambda t, x, p: 0 * x, noise, states, space=space)
    runs = jg.sample(model, x0, 14, runs=3000, ts=[1, 14])
    early, late = runs.x[..., 0].T
    assert not runs.status.any() and np.isin(late, (0, 1)).all()
    assert_mean(early * (1 - early), 0.21 / np.e)
    assert_mean(late, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Euler", diffrax.Heun()])
def test_diffrax_follows_the_same_paths(solver):
    """A real state and an abundance, so that both ways of applying the noise are compared."""
    flow = jg.ODE(
        lambda t, x, p: [x[0] * (1 - x[0] - x[1]), x[0] - x[1]],
        ["n", "z"],
        space=["nonnegative", "real"],
    )
    model = jg.Noisy(flow, [0.3, 0.6], correlation=0.5)
    ours, theirs = (final(model, [1, 1], 2, 50, dt=1e-3, solver=s) for s in (None, solver))
    assert 0 < abs(ours - theirs).mean() < 2e-3


@pytest.mark.slow
def test_a_plain_diffeqsolve_agrees_on_a_simplex():
    """The equation of the shares as Fudenberg and Harris give it, with a noise of diffrax's own."""
    payoff, sigma = np.array([[0, -1, 2], [2, 0, -1], [-1, 2, 0.0]]), np.array([0.2, 0.5, 0.8])
    x0 = np.array([0.6, 0.3, 0.1])

    def drift(t, x, _):
        fitness = payoff @ x - sigma**2 * x
        return x * (fitness - x @ fitness)

    def solve(key):
        path = diffrax.UnsafeBrownianPath((3,), key)
        noise = diffrax.ControlTerm(lambda t, x, _: (jnp.diag(x) - jnp.outer(x, x)) * sigma, path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 2, 0.005, x0, **options).ys[0]

    theirs = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 3000))
    ours = final(jg.Noisy(jg.Replicator(payoff), sigma), x0, 2, 10_000)
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(ours.T, theirs.T, strict=True)) > 1e-3


@pytest.mark.slow
def test_noise_round_seasons_round_patches():
    """Growth is linear, so the mean obeys the equations without noise. One patch starts empty."""
    patches = jg.Patches(jg.LotkaVolterra([0.2], [[0]]), [[0, 1], [1, 0]], 0.5)
    seasons = jg.Seasonal(patches, "r1", amplitude=1, forcing_period=4)
    runs = jg.sample(jg.Noisy(seasons, 0.4), [[1], [0]], 2, runs=8000)
    assert runs.x.shape == (8000, 101, 2, 1) and runs.bias.shape == (101, 2, 1)
    total = np.exp(0.4 + 0.8 / np.pi)
    assert_mean(runs.x[:, -1, :, 0], total * (1 + np.exp(-2) * np.array([1, -1])) / 2)


@pytest.mark.slow
def test_cells_have_their_own_noise_and_keep_their_total():
    still = jg.LotkaVolterra([0, 0], np.zeros((2, 2)))
    line = jg.Spatial(still, 0, 20, 1.0)
    model = jg.Noisy(line, [1, 2], correlation=0.6)
    z = (np.log(final(model, [1, 1], 1, 2000, dt=0.05)) + np.array([0.5, 2])) / [1, 2]
    assert_mean(z[:, 0, 0] * z[:, 0, 1], 0.6)
    assert_mean(z[:, 0, 0] * z[:, 1, 0], 0)
    x0 = np.eye(20)[:, [3, 10]]
    x = final(model.with_parameters({"sigma": 0, "diffusion": 1}), x0, 5, 1, dt=0.05)[0]
    assert (x > 0).all()
    np.testing.assert_allclose(x.sum(0), 1, rtol=1e-12)


@pytest.mark.slow
def test_seasons_round_noise():
    """The variance of the logarithm is ∫ (1 + sin(π t / 2))² dt."""
    model = jg.Seasonal(jg.Noisy(FREE, 1), "sigma", amplitude=1, forcing_period=4)
    logs, variance = np.log(final(model, [1, 1, 1], 2, 4000, dt=0.02)), 3 + 8 / np.pi
    assert_mean((logs + variance / 2) ** 2, variance)


@pytest.mark.parametrize(
    ("drift", "noise", "status"),
    [(1, 0.1, jg.Status.DIVERGED), (-1, 0, jg.Status.LEFT_SPACE), (0, -1, jg.Status.LEFT_SPACE)],
)
def test_a_run_that_cannot_go_on_says_why(drift, noise, status):
    """A blow-up, a constant harvest, and noise that does not vanish at zero."""
    model = jg.SDE(
        lambda t, x, p: jnp.where(p["a"] > 0, x**2, p["a"]),
        lambda t, x, p: jnp.where(p["b"] < 0, 30.0, p["b"] * x),
        "n",
        {"a": drift, "b": noise},
        population=True,
    )
    with pytest.warns(UserWarning, match="NaN from then on"):
        runs = jg.sample(model, 1, 5, runs=10, ts=[0, 4, 5])
    assert (runs.status == status).all() and (runs.x[:, 0] == 1).all()
    assert np.isnan(runs.x[:, 1:]).all()


def test_a_limit_on_steps_and_a_run_of_no_length():
    model = jg.Noisy(LOGISTIC, 0.5)
    with pytest.warns(UserWarning, match="max_events"):
        runs = jg.sample(model, 1, 1, runs=2, dt=0.001, max_events=500)
    assert (runs.status == jg.Status.MAX_STEPS).all()
    assert np.isfinite(runs.x[:, :51]).all() and np.isnan(runs.x[:, 51:]).all()
    assert (jg.sample(model, 1, 0, runs=2).x == 1).all()
