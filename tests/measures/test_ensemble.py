"""`Ensemble` against closed forms, and against NumPy's statistics of the runs that `sample` keeps.

A sampled value passes within four of its own standard errors.
"""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import jaxgame as jg
from jaxgame import Status
from jaxgame.stochastic.ensemble import _tally

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")

LEVELS = [0.1, 0.5, 0.9]
MORTAL = jg.Reactions(lambda t, x, p: p["r"] * x, [[-1]], ["n"], {"r": 1})
GROWING = jg.ODE(lambda t, x, p: p["r"] * jnp.ones(1), ["n"], {"r": 1}, per_capita=True)
LOGISTIC = jg.LotkaVolterra([1], [[1]])
KINDS = {
    "gillespie": (MORTAL, "r", [20], {}),
    "switching individuals": (jg.Switching(MORTAL, {"r": [0, 2]}, 1), "rate", [20], {}),
    "noisy": (jg.Noisy(LOGISTIC, 0.5), "sigma", [0.3], {}),
    "switching": (jg.Switching(LOGISTIC, {"growth": [0.5, 2]}, 1), "rate", [0.3], {}),
    "diffusion": (MORTAL, "r", [20], {"method": "diffusion"}),
    "sde": (
        jg.SDE(lambda t, x, p: -x, lambda t, x, p: p["s"] + 0 * x, ["v"], {"s": 1}),
        "s",
        [1],
        {},
    ),
    "patches": (jg.Noisy(jg.Patches(LOGISTIC, [[0, 1], [1, 0]], 0.3), 0.5), "sigma", [0.3], {}),
}
SLOW = ("diffusion", "sde", "patches")
EVERY_KIND = [pytest.param(k, marks=pytest.mark.slow if k in SLOW else ()) for k in KINDS]


def one(model, x0, measure, **options):
    return jg.sweep(model, {"x0": [x0]}, measure=measure, **options).isel(x0=0)


def assert_near(ds, name, expected):
    """The error must be small too, or anything would pass."""
    value, error = (ds[key].values.squeeze() for key in (name, f"{name}_error"))
    assert (abs(value - expected) <= 4 * error + 1e-9).all(), (value, expected, error)
    assert (error <= 0.05 * np.max(np.abs(expected))).all(), error


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_tally, "_MOST_RUNS", 128)


def test_deaths_leave_a_binomial_number():
    def observe(model, x):
        return {"rate": model.parameter("r") * x[0], "powers": x[0] ** np.arange(3)}

    ts, runs = np.array([0, 0.5, 1.5]), 100_000  # More than one block.
    measure = jg.Ensemble(2, runs, ts=ts, quantiles=LEVELS, observe=observe)
    ds = jg.sweep(MORTAL, {"r": [2]}, x0=[10], measure=measure)
    law = stats.binom(10, np.exp(-2 * ts))
    assert ds.x_quantile.dims == ("r", "time", "state", "quantile")
    assert (ds.status.item(), ds.cut_off.item(), ds.attrs["engine"]) == (0, 0, "fused")
    assert not [name for name in ds.data_vars if "bias" in name]
    assert_near(ds, "x_mean", law.mean())
    assert_near(ds, "x_variance", law.var())
    assert_near(ds, "present", law.sf(0))
    assert_near(ds, "rate_mean", 2 * law.mean())
    assert_near(ds, "powers_mean", np.column_stack([law.moment(k) for k in range(3)]))
    assert_array_equal(ds.x_quantile.squeeze().T, law.ppf(np.array(LEVELS)[:, None]))
    assert_allclose(ds.x_mean_error.squeeze(), law.std() / runs**0.5, 0.02)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_statistics_are_those_of_the_runs_that_sample_gives(kind):
    model, _, x0, options = KINDS[kind]
    ts = [0.3, 0.4, 1]
    x = jg.sample(model, x0, 1, runs=256, ts=ts, seed=3, **options).x
    measure = jg.Ensemble(1, 256, ts=ts, quantiles=LEVELS, extinct_below=0.5, **options)
    ds = jg.sweep(model, {}, x0=x0, measure=measure, seed=3, draws=1).isel(draw=0)
    assert_allclose(ds.x_mean, x.mean(0), 1e-10)
    assert_allclose(ds.x_variance, x.var(0, ddof=1), 1e-10)
    assert_allclose(ds.x_quantile, np.moveaxis(np.quantile(x, LEVELS, axis=0), 0, -1), 1e-10)
    anywhere = abs(x).reshape(256, 3, -1, 1).max(2) >= 0.5
    assert_array_equal(ds.present, anywhere.mean(0))


@pytest.mark.parametrize("runs", [3, 300])
@pytest.mark.parametrize("kind", EVERY_KIND)
def test_a_point_depends_on_itself_alone_and_resumes(kind, runs, small_blocks, tmp_path):
    model, axis, x0, options = KINDS[kind]
    invasion = kind in ("noisy", "switching", "patches")
    measure = jg.Ensemble(1, runs, ts=[0.5, 1], quantiles=LEVELS, invasion=invasion, **options)
    values = [0.5, 0.8, 1.1, 1.4]
    whole = jg.sweep(model, {axis: values}, x0=x0, measure=measure, threads=2)
    alone = jg.sweep(model, {axis: values[2:3]}, x0=x0, measure=measure, threads=1)
    xr.testing.assert_equal(alone, whole.isel({axis: [2]}))
    assert (whole.status == 0).all()
    assert len(np.unique(whole.x_mean)) > 2

    def stored():
        options = {"store": tmp_path / "runs.zarr", "chunk_size": 3}
        return jg.sweep(model, {axis: values}, x0=x0, measure=measure, **options).load()

    if runs > 3:
        stored()
        (tmp_path / "runs.zarr" / "status" / "c.1").unlink()
        xr.testing.assert_equal(stored(), whole)


def test_many_even_times_give_what_a_few_of_them_give():
    """The many are recorded in one call, and runs resume after each of the few."""
    model, _, x0, _ = KINDS["switching individuals"]

    def at(ts):
        options = {"observe": lambda m, x: {"deaths": m.parameter("r") * x[0]}, "max_events": 14}
        return one(model, x0, jg.Ensemble(1, 100, ts=ts, **options))

    many, few = at(np.linspace(0, 1, 17)), at([0.0625, 0.125, 1])
    assert few.x_mean.isnull().values.ravel().tolist() == [False, False, True]
    xr.testing.assert_equal(many.isel(time=[1, 2, 16]), few)


def test_a_store_knows_a_changed_function(tmp_path):
    def sweep(**functions):
        measure = jg.Ensemble(1, 4, **functions)
        jg.sweep(
            MORTAL, {"r": [1]}, x0=[5], measure=measure, store=tmp_path / next(iter(functions))
        )

    for name in ("observe", "first"):
        sweep(**{name: lambda model, x: {"few": x[0] - 2}})
        with pytest.raises(jg.InputError, match="code of the measure"):
            sweep(**{name: lambda model, x: {"few": x[0] - 3}})


def test_memory_does_not_grow_with_the_runs(monkeypatch):
    monkeypatch.setattr(_tally, "_MOST_RUNS", 2**13)

    def peak(runs):
        tracemalloc.start()
        one(MORTAL, [3], jg.Ensemble(1, runs, quantiles=LEVELS))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    # Garbage comes and goes, but to keep anything of each run would take a byte at least.
    assert peak(2**19) - peak(2**15) < 2**19 - 2**15


def test_noisy_growth_is_lognormal():
    model, law = jg.Noisy(GROWING, 0.5), stats.lognorm(0.5 * 2**0.5, scale=np.exp(1.75))
    ds = one(model, [1], jg.Ensemble(2, 70_000, quantiles=LEVELS, extinct_below=4, dt=0.5))
    assert_near(ds, "x_mean", law.mean())
    assert_near(ds, "x_variance", law.var())
    assert_near(ds, "x_quantile", law.ppf(LEVELS))
    assert_near(ds, "present", law.sf(4))


def test_the_bias_is_what_a_long_step_does():
    """Heun's method shrinks the mean of dv = -v dt + s dW by 1 - h + h²/2 in a step."""
    model, _, x0, _ = KINDS["sde"]
    ds = jg.sweep(model, {"s": [0.01]}, x0=x0, measure=jg.Ensemble(2, 4000, quantiles=0.5, dt=0.25))
    true = (1 - 0.25 + 0.25**2 / 2) ** 8 - np.exp(-2)
    assert_near(ds, "x_mean", np.exp(-2) + true)
    assert true > 10 * ds.x_mean_error
    for name in ("x_mean_bias", "x_quantile_bias"):
        # An `SDE` is taken to have the first order, so at the second this errs on the safe side.
        assert true < ds[name].item() < 5 * true
        assert ds[f"{name}_error"].item() < true / 2


def test_a_step_too_long_to_show_its_bias_gets_a_status():
    """Both 100 and 200 as a step kill a logistic population, whose true mean is 1/2."""
    model, measure = jg.Noisy(LOGISTIC, 1), jg.Ensemble(2000, 8, dt=100)
    with pytest.warns(UserWarning, match="far too long"):
        ds = jg.sweep(model, {"sigma": [0, 1]}, x0=[1], measure=measure)
    assert ds.status.values.tolist() == [Status.OK, Status.NOT_CONVERGED]


def test_the_first_times_of_individuals_count_the_runs_that_never_get_there():
    """The first of 3 deaths is exponential. The last is the greatest of three such times."""

    def first(model, x):
        return {"one": x[0] - 2, "all": x[0] == 0, "never": x[0] + 1, "at once": x[0] - 3}

    measure = jg.Ensemble(1, 20_000, ts=[0.5], first=first, quantiles=[0.1, 0.5])
    ds = jg.sweep(MORTAL, {"r": [1, 30]}, x0=[3], measure=measure)
    slow, fast = ds.sel(r=1), ds.sel(r=30)
    assert list(ds.event) == ["one", "all", "never", "at once"]
    assert (ds.status == 0).all()
    for name, t in [("event_share", 1), ("event_share_by_time", 0.5)]:
        assert_near(slow, name, [1 - np.exp(-3 * t), (1 - np.exp(-t)) ** 3, 0, 1])
    spent = [(1 - np.exp(-k)) / k for k in (1, 2, 3)]
    assert_near(slow, "event_time_restricted_mean", [spent[2], np.dot([3, -3, 1], spent), 1, 0])
    assert_array_equal(slow.event_time_mean, [np.nan, np.nan, np.nan, 0])
    assert_near(fast.isel(event=[0, 1]), "event_time_mean", np.array([1 / 3, 11 / 6]) / 30)
    last = slow.sel(event="all")
    assert_near(last.isel(quantile=0), "event_time_quantile", -np.log(1 - 0.1 ** (1 / 3)))
    assert last.event_time_quantile[1] == np.inf


def reaches_e(model, x):
    return {"e": 1 - jnp.log(x[0])}


def test_crossings_between_steps_are_counted_or_reported():
    """log n is Brownian with drift, whose time to a level has the inverse Gaussian law."""
    model, law = jg.Noisy(GROWING, 1), stats.invgauss(mu=2, scale=1)

    def reached(dt, runs):
        measure = jg.Ensemble(1, runs, ts=[0], first=reaches_e, dt=dt)
        return one(model, [1], measure).squeeze()

    ds = reached(0.02, 20_000)  # Looking at these steps alone would miss 0.04 of the runs.
    assert_near(ds, "event_share", law.cdf(1))
    ds = reached(0.1, 200_000)
    error = ds.event_time_restricted_mean - law.expect(lambda t: min(t, 1))
    assert abs(error) > 10 * ds.event_time_restricted_mean_error
    assert_allclose(ds.event_time_restricted_mean_bias, error, 0.5)


def test_an_early_event_gets_a_step_of_its_own():
    """The same law, of mean 2 and variance 8. The state needs no step as short as that."""
    model, law = jg.Noisy(GROWING, 1), stats.invgauss(mu=2, scale=1)
    measure = jg.Ensemble(500, 4000, ts=[0], first=reaches_e, quantiles=0.5)
    ds = one(model, [1], measure)
    assert_near(ds, "event_time_mean", law.mean())
    assert_near(ds, "event_time_quantile", law.median())


def test_a_first_time_under_switching_sees_the_environment():
    """Growth at the rate 1 stops and starts. It takes 1, and a pause of mean 1/2 for each stop."""
    model = jg.Switching(GROWING, {"r": [1, 0]}, 2, start=0)

    def first(model, x):
        return {"grown": np.e - x[0], "paused": model.parameter("r") - 0.5}

    def observe(model, x):
        return {"r": model.parameter("r")}

    ds = one(model, [1], jg.Ensemble(40, 4000, ts=[0.2], first=first, observe=observe))
    assert_near(ds, "event_time_mean", [2, 0.5])
    assert_near(ds, "r_mean", (1 + np.exp(-0.8)) / 2)


def test_invasion_under_switching_is_the_mean_rate_however_far_the_type_goes():
    model = jg.Switching(GROWING, {"r": [3, -1]}, 1)
    measure = jg.Ensemble(400, 24, ts=[0], invasion="n")
    ds = jg.sweep(model, {"values.r[1]": [-1, -40]}, x0=[1], measure=measure)
    assert (ds.status == 0).all()
    assert_near(ds, "invasion_rate", [1, -18.5])


def test_invasion_on_a_simplex_feels_the_noise_of_the_resident():
    """Fudenberg and Harris (1992): payoff less half the variance, of the one less the other's."""
    model = jg.Noisy(jg.Replicator([[3, 1], [0, 2]]), [0.5, 1.5])
    ds = one(model, [0.9, 0.1], jg.Ensemble(20, 400, invasion=True, transient=0))
    assert_near(ds, "invasion_rate", [(1 - 0.125) - (2 - 1.125), (0 - 1.125) - (3 - 0.125)])


def test_an_invader_with_a_fast_rate_gets_a_step_of_its_own():
    """It is absent from the runs that choose the step. The resident's mean is 1 - σ²/2."""
    model = jg.Noisy(jg.LotkaVolterra([1, 1], [[1, 0], [400, 1]]), 0.2)
    ds = one(model, [1, 0], jg.Ensemble(40, 64, ts=[0], invasion="x2"))
    assert_near(ds.sel(state="x2"), "invasion_rate", 0.98 - 400 * 0.98)


@pytest.mark.slow
def test_invasion_in_patches_is_the_leading_rate_and_a_fed_type_has_none():
    def field(t, x, p):
        return [p["r"] * x[0], 1 - x[1]]

    model = jg.ODE(field, ["wanderer", "fed"], {"r": 0}, population=True)
    patches = jg.Patches(model, [[0, 1], [1, 0]], 0.5, local={"r": [1, -3]})
    together = np.kron(np.ones((2, 2)), np.eye(2))  # The same noise in both, so it factors out.
    noisy = jg.Noisy(patches, [0.4, 0], correlation=together)
    ds = jg.sweep(noisy, {}, x0=[1, 1], measure=jg.Ensemble(30, 200, invasion=True), draws=1)
    leading = linalg.eigvalsh([[0.5, 0.5], [0.5, -3.5]]).max()
    assert_near(ds.sel(state="wanderer"), "invasion_rate", leading - 0.08)
    assert ds.x_mean.dims == ("draw", "patch", "state")
    assert (ds.status.item(), np.isnan(ds.invasion_rate.sel(state="fed").item())) == (0, True)


def test_bad_points_get_a_status_and_keep_what_is_known():
    births = jg.Reactions(lambda t, x, p: p["r"] * x, [[1]], ["n"], {"r": 1})
    measure = jg.Ensemble(4, 200, ts=[0.1, 4], max_count=300, quantiles=0.5)
    ds = jg.sweep(births, {"x0[0]": [1, 1.5], "r": [0.1, 1.2, -1]}, measure=measure)
    assert ds.status.values.tolist() == [[0, Status.DIVERGED, Status.INVALID_RATE], [2, 2, 2]]
    good, exploding, invalid = (ds.isel({"x0[0]": 0, "r": i}) for i in range(3))
    assert_near(good, "x_mean", np.exp([0.01, 0.4]))
    assert 0 < exploding.cut_off < 200
    assert_near(exploding.isel(time=0), "x_mean", np.exp(0.12))
    for name in ("x_mean", "x_variance", "x_quantile", "present"):
        assert exploding[name][1].isnull().all()
        assert invalid[name].isnull().all()

    ds = one(MORTAL, [2], jg.Ensemble(1, 50, observe=lambda m, x: {"log": jnp.log(x[0])}))
    assert (ds.status, ds.log_mean.isnull(), ds.x_mean.isnull()) == (Status.NOT_FINITE, True, False)


def test_the_engines_agree():
    measure = jg.Ensemble(1, 30, first=lambda m, x: {"half": x[0] - 5})
    fused, other = (one(MORTAL, [10], measure, engine=name) for name in ("fused", "diffrax"))
    assert other.attrs["engine"] == "diffrax"
    xr.testing.assert_allclose(fused, other)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MORTAL, {"runs": 0}, "`runs`"),
        (MORTAL, {"t1": -1}, "`t1`"),
        (MORTAL, {"ts": [0.5, 2]}, "between 0 and `t1`"),
        (MORTAL, {"quantiles": [5, 95]}, "`quantiles`"),
        (MORTAL, {"dt": 0.1}, "need no step"),
        (MORTAL, {"observe": 3}, "must be a function"),
        (MORTAL, {"observe": lambda m, x: x}, "dict of named results"),
        (MORTAL, {"observe": lambda m, x: {"x": x}}, "Rename it"),
        (MORTAL, {"first": lambda m, x: {"e": jnp.ones(2)}}, "one real number"),
        (MORTAL, {"first": lambda m, x: {"e": max(x[0], 1)}}, "cannot branch"),
        (MORTAL, {"invasion": True}, "infinitely rare"),
        (LOGISTIC, {}, "deterministic"),
        (KINDS["noisy"][0], {"first": lambda m, x: {"e": x[0] < 1}}, "hide the crossings"),
        (KINDS["noisy"][0], {"invasion": "y"}, "'y'"),
        (KINDS["sde"][0], {"invasion": True}, "either sign"),
    ],
)
def test_bad_input_names_its_cause(model, options, message):
    with pytest.raises(jg.InputError, match=message):
        one(model, [1], jg.Ensemble(**{"t1": 1, "runs": 4} | options))
