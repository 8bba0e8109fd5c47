"""`FinalState` on both engines."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hard_problems import PROBLEMS, check_events, ode, problem_names, robertson
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import REFERENCE, assert_reference
from scipy.integrate import solve_ivp

import jaxgame as jg

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")
GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])


def final(model, x0, t1, engine="fused", **options):
    measure = jg.FinalState(t1, **options)
    result = jg.sweep(model, {"x0": [x0]}, measure=measure, engine=engine)
    assert result.attrs["engine"] == engine
    return result.isel({result.status.dims[0]: 0})


def check(problem, engine):
    for i, (x0, t1, expected) in enumerate(problem.runs):
        found = final(problem.model, x0, t1, engine)
        failed = isinstance(expected, jg.Status)
        assert jg.Status(int(found.status)) == (expected if failed else jg.Status.OK)
        if expected is not None:
            assert_allclose(found.x, np.nan if failed else expected, rtol=problem.rtol)
        if i == 0 and problem.events:
            check_events(problem, found.event_time.to_series(), found.event_count.to_series())


@pytest.mark.parametrize("name", PROBLEMS)
def test_hard_problems_fused(name):
    check(PROBLEMS[name], "fused")


@pytest.mark.parametrize("name", problem_names(["map"]))
def test_hard_problems_diffrax(name):
    check(PROBLEMS[name], "diffrax")


BUILDERS = {
    "density_game": lambda p: jg.DensityGame(p["A"], p["r"]),
    "density_game_birth": lambda p: jg.BirthRateGame(p["A"], p["beta"]),
    "public_goods": lambda p: jg.PublicGoods(p["N"], p["r"], p["b"], p["d"]),
}


@pytest.mark.parametrize(
    "name", [k for k, e in REFERENCE.items() if e["model"] in BUILDERS and "time" in e]
)
def test_the_papers_models(name):
    entry = REFERENCE[name]
    model = BUILDERS[entry["model"]](entry["parameters"])
    assert_reference(name, final(model, entry["initial_state"], entry["time"]).x)


RANDOM = {
    "density": (jg.DensityGame, lambda a, r, x: r * (1 - x.sum() ** 2 / (a @ x))),
    "birth": (
        lambda a, r: jg.BirthRateGame(a, 1 + r),
        lambda a, r, x: (1 + r) / (1 + r * x.sum() ** 2 / (a @ x)) - 1,
    ),
    "lotka": (lambda a, r: jg.LotkaVolterra(r, a), lambda a, r, x: r - a @ x),
    "replicator": (lambda a, r: jg.Replicator(a), lambda a, r, x: a @ x - x @ a @ x / x.sum()),
}
QUICK = [("density", 2), ("replicator", 8)]


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        pytest.param(kind, n, marks=[] if (kind, n) in QUICK else pytest.mark.slow)
        for kind in RANDOM
        for n in (2, 3, 5, 8)
    ],
)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1), first=st.sampled_from([0, 1e-200, 1e-12, 1]))
def test_the_engines_and_scipy_agree(kind, n, seed, first):
    rng = np.random.default_rng(seed)
    payoff, growth, x0 = rng.uniform(0.5, 5, (n, n)), rng.uniform(0.5, 3, n), rng.uniform(0.1, 1, n)
    x0[0] *= first
    x0 /= x0.sum()
    build, rates = RANDOM[kind]
    logs = solve_ivp(
        lambda t, u: rates(payoff, growth, x0 * np.exp(u)),
        *((0, 10), np.zeros(n), "DOP853"),
        rtol=1e-11,
        atol=1e-11,
    )
    for engine in ("fused", "diffrax"):
        found = final(build(payoff, growth), x0, 10, engine)
        assert_allclose(found.x, x0 * np.exp(logs.y[:, -1]), rtol=1e-6)


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_a_point_does_not_depend_on_its_company(engine):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"r2": rng.uniform(0.5, 8, 300), "c": rng.uniform(1, 2, 300), "x0[1]": 1.0}
    )
    table.loc[[3, 200], "r2"] = 1e6, -1  # One stiff point and one invalid one.
    table.loc[7, "x0[1]"] = 0

    def run(rows, **options):
        options |= {"x0": [1, 1], "measure": jg.FinalState(100), "engine": engine}
        return jg.sweep(GAME, table.iloc[rows].reset_index(drop=True), **options)

    whole = run(np.arange(300), threads=1)
    assert np.flatnonzero(whole.status).tolist() == [200]
    assert_allclose(whole.x[7], [0.8, 0], rtol=1e-6)
    order = rng.permutation(300)
    for rows, options in [
        (order, {"threads": 3}),
        (order, {"chunk_size": 77}),
        ([3], {}),
        ([8], {}),
    ]:
        assert_array_equal(run(rows, **options).x, whole.x[rows])


def test_a_blow_up_harms_no_neighbour():
    starts = np.linspace(-1, 1, 40)
    with pytest.warns(UserWarning, match="10 of 40") as warned:
        found = jg.sweep(
            PROBLEMS["blow_up"].model, {"x0[0]": starts}, x0=[0], measure=jg.FinalState(2)
        )
    assert len(warned) == 1
    assert_array_equal(found.status, np.where(starts > 0.5, jg.Status.DIVERGED, 0))
    assert_allclose(found.x[:, 0], np.where(starts > 0.5, np.nan, starts / (1 - 2 * starts)), 1e-6)


@pytest.mark.parametrize("engine", ["fused", "diffrax"])
@pytest.mark.parametrize("time", [1e-6, 1e6])
@pytest.mark.parametrize("density", [1e-6, 1e6])
def test_units_do_not_matter(engine, time, density):
    entry = REFERENCE["dg-hawk-dove"]
    payoff, growth = (np.array(entry["parameters"][key]) for key in "Ar")
    model = jg.DensityGame(payoff * density, growth / time)
    found = final(model, np.array(entry["initial_state"]) * density, entry["time"] * time, engine)
    assert_reference("dg-hawk-dove", found.x / density)


def test_frequencies_sum_to_one_and_relabelling_permutes_them():
    payoff, x0 = np.array([[2, 1, 4], [4, 2, 1], [1, 5, 2]]), np.array([0.5, 0.3, 0.2])
    order = [2, 0, 1]
    first = final(jg.Replicator(payoff), x0, 50).x.values
    assert abs(first.sum() - 1) < 1e-12
    assert_allclose(
        final(jg.Replicator(payoff[order][:, order]), x0[order], 50).x, first[order], 1e-9
    )


@pytest.mark.parametrize("solver", [diffrax.Bosh3(), diffrax.Dopri5(), diffrax.Dopri8()], ids=str)
def test_the_error_follows_the_tolerance(solver):
    for rtol in (1e-4, 1e-7, 1e-10):
        found = final(jg.LotkaVolterra([1], [[1]]), [0.1], 5, solver=solver, rtol=rtol)
        assert_allclose(found.x, 1 / (1 + 9 * np.exp(-5)), rtol=20 * rtol)


def test_an_explicit_solver_that_was_asked_for_reports_a_stiff_point():
    found = final(ode(robertson, n=3), [1, 0, 0], 40, solver=diffrax.Tsit5(), max_steps=4096)
    assert found.status == jg.Status.MAX_STEPS
    assert np.isnan(found.x).all()


def test_float32():
    entry = REFERENCE["dg-hawk-dove"]
    game = BUILDERS["density_game"](entry["parameters"])
    axes = {"x0": [entry["initial_state"], [0, 1]]}
    found = jg.sweep(game, axes, measure=jg.FinalState(5), dtype="float32")
    assert found.x.dtype == np.float32
    assert_allclose(found.x, [entry["value"], [0, 3 / (1 + 2 * np.exp(-10))]], rtol=3e-4)


def test_what_cannot_be_compiled_runs_on_diffrax_and_is_named():
    model = jg.ODE(lambda t, x, p: jax.scipy.special.zeta(p["k"], 1.0), "x", {"k": 3})
    with pytest.warns(UserWarning, match="cannot compile the operation `zeta`"):
        found = jg.sweep(model, {"k": [2, 4]}, x0=[1], measure=jg.FinalState(2))
    assert found.attrs["engine"] == "diffrax"
    assert "`zeta`" in found.attrs["engine_reason"]
    assert_allclose(found.x[:, 0], 1 + 2 * np.array([np.pi**2 / 6, np.pi**4 / 90]))


def test_a_changed_closure_gives_the_new_answer():
    rate = [1.0]
    model = ode(lambda t, x: rate[0] * jnp.ones(1), "real")
    for rate[0] in (1.0, 3.0):
        assert_allclose(final(model, [0], 2).x, 2 * rate[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": -1}, "t1"),
        ({"t1": np.inf}, "t1"),
        ({"t1": [1, 2]}, "one number"),
        ({"t1": 1, "rtol": 0}, "rtol"),
        ({"t1": 1, "atol": -1}, "atol"),
        ({"t1": 1, "max_steps": 0}, "max_steps"),
        ({"t1": 1, "solver": "Tsit"}, "Tsit5"),
        ({"t1": 1, "solver": diffrax.Euler()}, "HalfSolver"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.FinalState(**options)
