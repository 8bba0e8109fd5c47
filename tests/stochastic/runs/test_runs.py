import itertools
import tracemalloc

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import REFERENCE
from scipy import linalg, stats

import jaxgame as jg
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Direct
from jaxgame.stochastic.runs._batches import one_point
from jaxgame.stochastic.runs._philox import exponential, keys, philox, uniforms

A = [[1, 0.75], [1.25, 0.5]]
SMALL = jg.CompetitionGame(A, 0.6, 0.1, 20)
CHANCE, ABSORPTION, EXTINCTION = REFERENCE["ssa-small"]["value"]
RECIPROCITY = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]
TIMES = np.arange(1.0, 51)


def flows(t, x, p):
    return [p["inflow"] + p["birth"] * x[0], p["outflow"] + p["death"] * x[0], p["batch"]]


def linear(**given):
    params = dict.fromkeys(("inflow", "outflow", "birth", "death", "batch"), 0) | given
    return jg.Reactions(flows, [1, -1, 5], "x", params)


DIMERS = jg.Reactions(
    lambda t, x, p: [0.001 * x[0] * (x[0] - 1) / 2, 0.01 * x[1]], [[-2, 1], [2, -1]], ["P", "D"]
)


@pytest.mark.parametrize(
    ("words", "expected"),
    [  # The known answers for philox4x32 with 10 rounds that Random123 publishes.
        ("0 0 0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 6, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_matches_its_published_vectors(words, expected):
    words = np.array([int(word, 16) for word in words.split()], np.uint64)
    kernel = compile_loop(Direct(lambda w: jnp.stack(philox(w[:4], w[4:]))), words, "fused")
    assert " ".join(f"{word:08x}" for word in kernel(words[None])[0]) == expected


def test_draws_are_uniform_and_unrelated():
    draw = jax.jit(lambda run, block: uniforms(np.uint64(7), run, block))
    u = np.reshape(draw(*np.divmod(np.arange(10**5), 100)), (4, -1))
    for a, b in itertools.combinations([*u, np.roll(u[0], 1), np.roll(u[0], 100)], 2):
        assert stats.chisquare(np.histogram2d(a, b, 32, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-4
    u = np.append(u, [2.0**-53, 1 - 2.0**-53, 0.5**0.5])
    np.testing.assert_allclose(jax.jit(exponential)(u), -np.log(u), rtol=1e-13)


def birth_death(b, d):
    growth = np.exp((b - d) * TIMES)
    return (
        linear(birth=b, death=d),
        100,
        100 * growth,
        100 * growth * (growth - 1) * (b + d) / (b - d),
    )


def immigration(k, d):
    mean = k / d * -np.expm1(-d * TIMES)
    variance = mean + k * (k - 1) * -np.expm1(-2 * d * TIMES) / (2 * d)
    return linear(death=d, **{"inflow" if k == 1 else "batch": 1}), 0, mean, variance


def dimerisation():
    single = 100 - 2 * np.arange(51)
    q = np.diag(0.001 * (single * (single - 1) / 2)[:-1], 1) + np.diag(0.01 * np.arange(1, 51), -1)
    p = np.array([linalg.expm((q - np.diag(q.sum(1))) * t)[0] for t in TIMES])
    return DIMERS, [100, 0], p @ single, p @ single**2 - (p @ single) ** 2


# The cases of Evans, Gillespie and Wilkinson (2008), with their exact means and variances.
DSMTS = {
    "001-01": lambda: birth_death(0.1, 0.11),
    "001-03": lambda: birth_death(1, 1.1),
    "002-01": lambda: immigration(1, 0.1),
    "003-01": dimerisation,
    "004-01": lambda: immigration(5, 0.2),
}


@pytest.mark.parametrize("case", DSMTS)
def test_the_stochastic_test_suite(case):
    model, x0, mean, variance = DSMTS[case]()
    n = 10_000
    x = jg.sample(model, x0, 50, runs=n, ts=TIMES).x[..., 0]
    assert (x == x.round()).all() and x.min() >= 0
    assert abs((x.mean(0) - mean) * np.sqrt(n / variance)).max() < 4.5
    if case == "001-03":  # Too skewed for the test of variance.
        assert stats.binomtest(np.count_nonzero(x[:, -1] == 0), n, 0.940211).pvalue > 1e-3
    else:
        assert abs(np.sqrt(n / 2) * (((x - mean) ** 2).mean(0) / variance - 1)).max() < 5


def test_runs_match_the_master_equation():
    n, exact = 200_000, jg.distribution(SMALL, [3, 3], 5)
    x = jg.sample(SMALL, [3, 3], 5, runs=n, ts=[5]).x[:, 0].astype(int)
    seen = np.bincount(x @ [100, 1], minlength=10_000)[exact.counts @ [100, 1]]
    common = exact.probability * n > 10
    pooled = [np.append(a[common], n - a[common].sum()) for a in (seen, exact.probability * n)]
    assert stats.chisquare(*pooled).pvalue > 1e-3


def test_runs_approach_the_ode_as_the_scale_grows():
    end, misses = np.array(REFERENCE["lv-fig1b-state"]["value"]), []
    for factor in (1, 100):
        model = SMALL.with_parameters({"M": 2000 * factor})
        x = jg.sample(model, [10 * factor, 90 * factor], 20, runs=64, ts=[20]).x[:, 0] / factor
        misses.append(np.sqrt(((x - end) ** 2).mean()))
    assert 7 < misses[0] / misses[1] < 14
    np.testing.assert_allclose(x.mean(0), end, rtol=0.015)


def test_a_run_depends_on_its_seed_and_number_alone():
    runs = jg.sample(SMALL, [3, 3], 50, runs=200, ts=TIMES, threads=2)
    fewer = jg.sample(SMALL, [3, 3], 50, runs=37, ts=TIMES, threads=1)
    np.testing.assert_array_equal(fewer.x, runs.x[:37])
    rows = [0, 1, 1, 7, 30, 49]
    uneven = jg.sample(SMALL, [3, 3], 50, runs=200, ts=TIMES[rows])
    np.testing.assert_array_equal(uneven.x, runs.x[:, rows])
    np.testing.assert_array_equal(uneven.events, runs.events)
    assert len(np.unique(runs.x, axis=0)) == 200


def test_a_model_that_cannot_be_fused_gives_the_same_runs():
    def rates(t, x, p):
        return jax.pure_callback(np.copy, x, x, vmap_method="expand_dims")

    models = [jg.Reactions(f, [-1], "x") for f in (rates, lambda t, x, p: x)]
    found, fused = (jg.sample(model, 20, 2, runs=5, ts=[0, 1, 2]).x for model in models)
    np.testing.assert_array_equal(found, fused)
    assert (found[:, 0] == 20).all() and (found[:, 2] < 20).all()


def test_other_seeds_and_points_are_independent():
    near = SMALL.with_parameters({"M": 20 + 1e-13})
    cases = [(SMALL, 0), (SMALL, 1), (SMALL, 2**32), (near, 0)]
    x = [jg.sample(m, [3, 3], 1, runs=20_000, ts=[1], seed=s).x[:, 0, 0] for m, s in cases]
    assert abs(np.corrcoef(x) - np.eye(4)).max() < 4 / np.sqrt(20_000)


def test_a_sweep_does_not_depend_on_order_chunks_or_engine():
    values, measure = np.linspace(0.5, 1, 7), jg.Fixation(300)

    def sweep(values, **options):
        return jg.sweep(SMALL, {"b": values}, x0=[3, 3], measure=measure, seed=3, **options)

    ds = sweep(values)
    assert ds.attrs["engine"] == "fused"
    assert sweep(values[::-1], chunk_size=2, threads=1).sortby("b").equals(ds)
    portable = sweep(values, engine="diffrax")
    assert portable.probability.equals(ds.probability)
    np.testing.assert_allclose(portable.absorption_time, ds.absorption_time, rtol=1e-12)
    alone = jg.fixation(SMALL, [3, 3], runs=300, seed=3)
    assert alone.absorption_time == ds.absorption_time.sel(b=0.75)


def test_simulated_fixation_matches_the_exact():
    found = jg.fixation(SMALL, [3, 3], method="gillespie", runs=10_000, confidence=0.999)
    assert found.probability_low[0] < CHANCE < found.probability_high[0]
    assert abs(found.absorption_time - ABSORPTION) < 3.5 * found.absorption_time_error < 0.25
    assert abs(found.extinction_time - EXTINCTION) < 3.5 * found.extinction_time_error < 20
    expected = stats.binomtest(round(found.probability[0] * 10_000), 10_000).proportion_ci(0.999)
    np.testing.assert_allclose([found.probability_low[0], found.probability_high[0]], expected)


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (jg.Moran(RECIPROCITY, 12, 0.5, rule="fermi"), [3, 4, 5]),
        (jg.Individuals(jg.PublicGoods(8, 3, 1, 1.2), 30), [6, 3]),
    ],
)
def test_other_models_agree_with_their_master_equation(model, x0):
    exact, found = jg.fixation(model, x0), jg.fixation(model, x0, runs=20_000, confidence=0.999)
    assert (found.probability_low < exact.probability).all()
    assert (exact.probability < found.probability_high).all()
    assert abs(found.absorption_time - exact.absorption_time) < 3.5 * found.absorption_time_error


def test_intervals_cover_at_a_wanted_precision():
    axes = {"M": 20 + 1e-12 * np.arange(300)}
    ds = jg.sweep(SMALL, axes, x0=[3, 3], measure=jg.Fixation(precision=0.03)).isel(state=0)
    assert (ds.probability_high - ds.probability_low).max() <= 0.06
    assert 1000 < ds.runs.mean() < 1400
    covered = (ds.probability_low < CHANCE) & (ds.probability_high > CHANCE)
    assert 0.92 < covered.mean() < 0.99


def test_memory_does_not_grow_with_the_runs():
    peaks = []
    for runs in (1, 150_000, 600_000):
        tracemalloc.start()
        jg.fixation(SMALL, [1, 1], runs=runs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("limit", [{"max_events": 40}, {"t1": 5}])
@pytest.mark.filterwarnings("ignore:.*no good result")
def test_runs_cut_off_are_counted(limit):
    with pytest.warns(UserWarning, match="reached a limit"):
        found = jg.fixation(SMALL, [3, 3], runs=2000, **limit)
    assert found.status == jg.Status.MAX_STEPS
    assert found.cut_off == round(2000 * (1 - found.probability.sum())) > 500
    assert found.probability[0] + 0.1 < CHANCE < found.probability_high[0]
    assert np.isnan(found.absorption_time)
    with pytest.warns(UserWarning, match="extinction is unknown"):
        assert np.isnan(found.extinction_time)
    ds = jg.sweep(SMALL, {"M": [20]}, x0=[3, 3], measure=jg.Fixation(2000, **limit))
    assert (ds.status.item(), ds.cut_off.item()) == (found.status, found.cut_off)


@pytest.mark.parametrize("ts", [TIMES, TIMES[[0, 1, 49]]])
@pytest.mark.parametrize(
    ("model", "options", "status"),
    [
        (linear(birth=1), {}, jg.Status.DIVERGED),
        (linear(inflow=10, death=1), {"max_events": 100}, jg.Status.MAX_STEPS),
        (linear(outflow=1), {}, jg.Status.INVALID_RATE),
        (linear(inflow=19.5, birth=-1), {}, jg.Status.INVALID_RATE),
    ],
)
def test_a_run_that_stops_early_says_why(model, options, status, ts):
    with pytest.warns(UserWarning, match="Of 8 runs, 8 "):
        found = jg.sample(model, 10, 50, runs=8, ts=ts, **options)
    assert (found.status == status).all()
    assert np.isnan(found.x[:, -1]).all() and np.nanmin(found.x) >= 0


def test_no_possible_reaction_ends_a_run():
    found = jg.sample(linear(death=1), 10, 1e300, runs=8, ts=[1e300])
    assert not found.status.any() and not found.x.any() and (found.events == 10).all()
    frozen = jg.fixation(linear(), 10, runs=8)
    assert (frozen.absorption_time, frozen.cut_off) == (np.inf, 0)


def test_rates_that_depend_on_time():
    def seasonal(limit):
        bound = None if limit is None else lambda x, p: p["limit"]
        params = {"limit": limit or 0}
        return jg.Reactions(lambda t, x, p: 1 + jnp.sin(t), [1], "x", params, bound=bound)

    x = jg.sample(seasonal(2), 0, 50, runs=5000, ts=TIMES).x[..., 0]
    mean = TIMES + 1 - np.cos(TIMES)
    assert abs((x.mean(0) - mean) * np.sqrt(5000 / mean)).max() < 4.5
    with pytest.warns(UserWarning, match="above its `bound`"):
        jg.sample(seasonal(1.5), 0, 50, runs=8, ts=TIMES)
    with pytest.raises(jg.InputError, match="bound=lambda"):
        jg.sample(seasonal(None), 0, 50, runs=8)


def test_a_changed_closure_is_seen():
    speed = [0.0]
    model = jg.Reactions(lambda t, x, p: speed[0] * x, [-1], "x")
    for speed[0], left in ((0.0, 5), (100.0, 0)):
        assert jg.sample(model, 5, 1, runs=1, ts=[1]).x.item() == left


@pytest.mark.filterwarnings("ignore:.*no good result")
def test_the_long_run_by_simulation():
    model = jg.Moran(RECIPROCITY, 12, 0.5, rule="fermi", mutation=0.05)
    found, exact = jg.stationary(model, t1=3000), jg.stationary(model)
    assert (abs(found.x_mean - exact.x_mean) < 3.5 * found.x_mean_error).all()
    assert found.x_mean_error.max() < 0.01
    ds = jg.sweep(model, {"mu": [0.05, 1e-7]}, measure=jg.Stationary(t1=3000))
    assert ds.status.values.tolist() == [0, jg.Status.NOT_CONVERGED]
    np.testing.assert_array_equal(ds.x_mean[0], found.x_mean)


# dX = X/2 dt + X/2 dW. It has no scale, and from this start both rates stay positive.
GEOMETRIC = jg.Reactions(
    lambda t, x, p: [x[0] ** 2 / 8 + x[0] / 4, x[0] ** 2 / 8 - x[0] / 4], [1, -1], "x"
)
START = 1000.0


@pytest.mark.parametrize(("solver", "order"), [(None, 0.5), (diffrax.ItoMilstein(), 1)])
def test_the_strong_order_of_the_diffusion(solver, order):
    """The exact solution is driven by the released stream, so this holds that too."""
    (key,) = keys(0, one_point(GEOMETRIC), np.array([[START]]))
    (u, _), (v, _) = uniforms(key, np.arange(1000)[:, None], np.arange(512))
    normals, errors = np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * np.asarray(v)), []
    options = {"method": "diffusion", "ts": [1], "solver": solver, "max_count": 1e9}
    for steps in (32, 128, 512):
        exact = np.exp(3 / 8 + normals[:, :steps].sum(1) / np.sqrt(steps) / 2)
        x = jg.sample(GEOMETRIC, START, 1, runs=1000, dt=1 / steps, **options).x
        errors.append(abs(x.ravel() / START - exact).mean())
    assert -np.polyfit([5, 7, 9], np.log2(errors), 1)[0] == pytest.approx(order, abs=0.1)


def test_the_diffusion_is_ito():
    options = {"method": "diffusion", "ts": [1], "dt": 1 / 128, "max_count": 1e9}
    x = jg.sample(GEOMETRIC, START, 1, runs=10_000, **options).x.ravel() / START
    assert x.mean() == pytest.approx(1.648721, abs=0.03)
    assert x.var() == pytest.approx(0.772061, abs=0.08)
    again = jg.sample(GEOMETRIC, START, 1, runs=70, **options).x.ravel() / START
    np.testing.assert_array_equal(again, x[:70])


def test_the_diffusion_absorbs_at_zero():
    """A neutral Moran process keeps its total, and its mean, until one strategy has it all."""
    model = jg.Moran(A, 10, 0)
    x = jg.sample(model, [3, 7], 60, runs=1024, ts=np.arange(61), method="diffusion").x
    np.testing.assert_allclose(x.sum(-1), 10, rtol=1e-12)
    assert x.min() == 0 and not x[:, 1:][x[:, :-1] == 0].any()
    assert stats.binomtest(np.count_nonzero(x[:, -1, 1] == 0), 1024, 0.3).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [2.5, 3]}, "whole numbers"),
        ({"x0": [np.nan, 3]}, "whole numbers"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**10}, "GB"),
        ({"t1": np.inf}, "t1"),
        ({"ts": [0, 9]}, "between 0 and `t1`"),
        ({"seed": -1}, "seed"),
        ({"method": "gilespie"}, "gillespie"),
        ({"dt": 0.1}, "diffusion"),
        ({"method": "diffusion", "solver": diffrax.Heun()}, "Itô"),
        ({"model": linear(inflow=-1), "x0": 1}, "rate -1 at x = 1"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.sample(**({"model": SMALL, "x0": [3, 3], "t1": 1, "runs": 2} | options))
