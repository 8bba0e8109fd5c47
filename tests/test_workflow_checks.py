"""Each workflow's check numbers, which were computed with SciPy unless a comment says otherwise.

Those of the two workflows on finite populations are among the tests of the master equation.
"""

import math
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame import Outcome

SCRIPTS = sorted((Path(__file__).parents[1] / "experiments" / "workflows").glob("*.py"))
SCRIPTS = [path for path in SCRIPTS if path.stem != "plate"]  # The tests of fitting run it.
ENGINES = ["fused", pytest.param("diffrax", marks=pytest.mark.slow)]


def one(model, x0, measure, engine="auto"):
    return jg.sweep(model, {"x0": [x0]}, measure=measure, engine=engine).isel(x0=0)


def rock_paper_scissors(mu, epsilon=0.9):
    loss = -1 - epsilon
    return jg.Replicator([[0, loss, 1], [1, 0, loss], [loss, 1, 0]], mutation_rate=mu)


@pytest.mark.parametrize("engine", ENGINES)
def test_rock_paper_scissors_with_mutation(engine):
    axes = {"mu": [0, 0.03, 0.049, 0.051]}  # The Hopf line is mu = epsilon / 18.
    ds = jg.sweep(rock_paper_scissors(0), axes, x0=[0.5, 0.3, 0.2], engine=engine)
    assert list(ds.outcome) == [Outcome.HETEROCLINIC, *[Outcome.CYCLE] * 2, Outcome.EQUILIBRIUM]
    assert_allclose(ds.period[1], 8.868467, 1e-6)


@pytest.mark.slow
def test_the_hopf_line_of_rock_paper_scissors():
    box = {"mu": (0.001, 0.06), "epsilon": (0.05, 1)}
    (curve,) = jg.boundaries(rock_paper_scissors, box, x0=[1 / 3] * 3).curves
    assert_allclose(curve.values["mu"], curve.values["epsilon"] / 18, 1e-6)


DEPLETED = [[[3.5, 1], [3, 0.05]], [[3.5, 1], [2, 0.25]], [[3.5, 1], [2, 0.75]]]


def environment(depleted=DEPLETED[0]):
    return jg.EnvironmentGame(depleted, [[3, 0], [5, 1]], [2, -1])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_game_that_changes_its_environment(engine):
    measures = [jg.Attractor(), jg.FinalState(20)]
    axes, x0 = {"depleted": DEPLETED}, [0.6, 0.4, 0.5]
    ds = jg.sweep(environment(), axes, x0=x0, measure=measures, engine=engine)
    assert list(ds.outcome) == [Outcome.EQUILIBRIUM, Outcome.NEUTRAL, Outcome.HETEROCLINIC]
    assert_allclose(ds.x_mean[0, ::2], [1 / 3, 0.375], 1e-6)
    assert_allclose(ds.x[1, ::2], [0.44860806, 0.19537307], 1e-6)


def test_the_rest_points_of_that_game():
    rates = [-0.07291667 + 0.57272724j, 0.6172134j, 0.05555556 + 0.54148857j]
    for depleted, n, rate in zip(DEPLETED, [0.375, 3 / 7, 1 / 3], rates, strict=True):
        (inner,) = [e for e in jg.equilibria(environment(depleted)) if e.x[0] * e.x[1] * e.x[2] > 0]
        assert_allclose(inner.x, [1 / 3, 2 / 3, n], 1e-6)
        assert_allclose(max(inner.eigenvalues, key=np.imag), rate, 1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_chaos_among_four_competitors(engine):
    r = np.array([1, 0.72, 1.53, 1.27])
    a = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    model = jg.LotkaVolterra(r, r[:, None] * a)
    found = one(model, [0.3, 0.4, 0.2, 0.3], [jg.Attractor(), jg.Lyapunov(30_000)], engine)
    assert found.outcome == Outcome.IRREGULAR
    assert found.survives.all()
    assert_allclose(found.lyapunov, 0.0203, atol=0.002)  # Vano and others (2006).
    interior = np.array([0.301303, 0.458655, 0.130765, 0.355742])
    assert_allclose(model.vector_field(0, interior), 0, atol=1e-6)


def therapy():
    def growth(t, x, p):
        room = 1 - x[0] - x[1]
        return [0.027 * room * (1 - 1.5 * x[2]), 0.027 * room * 0.7, 0]

    def at_size(name, direction, **action):
        return jg.Event(
            name, when=lambda t, x, p: x[0] + x[1] - p[name], direction=direction, **action
        )

    events = [
        at_size("progression", 1, stop=True),
        at_size("holiday", -1, do=lambda t, x, p: x.at[2].set(0)),
        at_size("resume", 1, do=lambda t, x, p: x.at[2].set(1)),
    ]
    sizes = {"progression": 0.9, "holiday": 0.375, "resume": 0.75}
    return jg.Hybrid(jg.ODE(growth, ["S", "R", "dose"], per_capita=True), events, sizes)


@pytest.mark.parametrize("engine", ENGINES)
def test_adaptive_therapy(engine):
    axes = {"holiday": [0, 0.375]}  # A size of 0 is never reached, so the dose is constant.
    ds = jg.sweep(
        therapy(), axes, x0=[0.7425, 0.0075, 1], measure=jg.FinalState(2000), engine=engine
    )
    assert_allclose(ds.event_time.sel(event="progression"), [482.6641, 594.3881], 1e-6)
    assert list(ds.event_count.sel(event="holiday")) == [0, 1]


def culture():
    transfer = jg.Event("transfer", every=5, do=lambda t, x, p: x / 10)
    return jg.Hybrid(jg.DensityGame([[2, 3], [4, 2.5]], [1, 0.6]), [transfer])


def seasons():
    return jg.Seasonal(jg.DensityGame([[0.8, 10], [1, 9]], [1, 3]), ["payoff", "r1"], 0.2, 10)


def zero_sum():
    return jg.BimatrixGame([[2, -1], [-1, 1]], [[-2, 1], [1, -1]])


@pytest.mark.parametrize("engine", [*ENGINES, pytest.param("simulate", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("make", "x0", "t1", "expected", "rtol"),
    [
        (culture, [0.5, 0.5], 100, [0.18587692, 0.0044288], 1e-5),
        (seasons, [1, 1], 50, [1.30394223, 0.14591711], 1e-6),
        (seasons, [1, 1], 500, [1.30395568, 0.14592358], 1e-6),
        (zero_sum, [0.7, 0.3, 0.2, 0.8], 30, [0.75775877, 0.24224123, 0.3391353, 0.6608647], 1e-6),
    ],
)
def test_final_states(make, x0, t1, expected, rtol, engine):
    if engine == "simulate":
        found = jg.simulate(make(), x0, t1, rtol=1e-9).x[-1]
    else:
        found = one(make(), x0, jg.FinalState(t1, rtol=1e-9), engine).x
    assert_allclose(found, expected, rtol)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("make", "x0", "outcome", "period"),
    [
        (seasons, [1, 1], Outcome.CYCLE, 10),
        (zero_sum, [0.7, 0.3, 0.2, 0.8], Outcome.NEUTRAL, 6.0860195),
    ],
)
def test_periods(make, x0, outcome, period, engine):
    found = one(make(), x0, jg.Attractor(), engine)
    assert found.outcome == outcome
    assert_allclose(found.period, period, 1e-6)


def test_a_stag_hunt_among_twenty():
    def payoffs(counts, p):
        share = jnp.where(counts[0] >= 10, counts[0] * p["F"] / 20, 0)
        return [share - 1, share]

    found = jg.equilibria(jg.GroupGame(payoffs, 20, ["C", "D"], {"F": 12}))
    shares, stable = zip(*sorted((float(e.x[0]), e.stable) for e in found), strict=True)
    assert_allclose(shares, [0, 0.40149036, 0.61687646, 1], 1e-6)
    assert stable == (True, False, True, False)

    # The branch meets x = 1 at F = N, where it is flat to the tenth order: rounding must not make
    # folds of that. Cooperators gain F/N (P[k >= 9] + 9 P[k = 9]) - 1, which peaks at x = 1/2.
    diagram = jg.bifurcations(jg.GroupGame(payoffs, 20, ["C", "D"], {"F": 12}), "F", (5, 25))
    chance = [math.comb(19, k) / 2**19 for k in range(9, 20)]
    assert_allclose([p.value for p in diagram.points], [20 / (sum(chance) + 9 * chance[0]), 20])
    assert not diagram.notes


@pytest.mark.parametrize("engine", ENGINES)
def test_the_ricker_map(engine):
    ricker = jg.Map(lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), "x", {"r": 3}, population=True)
    axes = {"r": [1.99, 2.01, 2.525, 2.528, 3]}  # Periods double at 2 and at 2.5264677.
    measures = [jg.Attractor(), jg.Lyapunov(100_000)]
    ds = jg.sweep(ricker, axes, x0=[0.5], measure=measures, engine=engine)
    assert list(ds.outcome) == [Outcome.EQUILIBRIUM, *[Outcome.CYCLE] * 3, Outcome.IRREGULAR]
    assert list(ds.period[1:4]) == [2, 2, 4]
    assert_allclose(ds.lyapunov[4], 0.3865, atol=0.005)


def test_a_mutant_invades_a_cycling_resident_at_its_mean_rate_on_the_cycle():
    def growth(x, resident, mutant):
        old, new = ((0.5 + half**1.5) / (half + x[0]) for half in (resident, mutant))
        return [1 - x[0] - old * x[1] - new * x[2], old * x[0] - 0.3, new * x[0] - 0.3]

    def reference(mutant):
        def field(t, y):  # Logarithms, with the mutant's kept out of the dynamics.
            return growth([*np.exp(y[:2]), 0], 0.2, mutant)

        run = solve_ivp(
            field,
            (0, 500),
            [-1, -1, 0],
            "DOP853",
            events=lambda t, y: y[0] + 1,
            rtol=1e-9,
            atol=1e-9,
        )
        (t,), (y,) = run.t_events, run.y_events
        return (y[-1, 2] - y[-3, 2]) / (t[-1] - t[-3])

    model = jg.ODE(
        lambda t, x, p: growth(x, p["h1"], p["h2"]),
        ["food", "old", "new"],
        {"h1": 1, "h2": 1},
        per_capita=True,
    )
    ds = jg.sweep(model, {"h1": [0.2, 2], "h2": [0.1, 0.2, 2]}, x0=[0.5, 0.2, 0])
    assert list(ds.outcome[:, 0]) == [Outcome.CYCLE, Outcome.EQUILIBRIUM]
    expected = [reference(0.1), 0, reference(2)]
    assert_allclose(ds.invasion_rate[0, :, 2], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_script_ends_in_a_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = script.read_text(encoding="utf-8")
    if script.stem == "random_communities":  # At its full size it takes minutes.
        text = text.replace("n = 200", "n = 20").replace("draws=50", "draws=4")
        assert "n = 20\n" in text
    if script.stem in ("noisy_environment", "feast_and_famine"):
        text = text.replace(", 25)", ", 4)").replace("Fixation(4000)", "Fixation(100)")
    if script.stem == "loners":
        text = text.replace(", 60)", ", 8)")
    if script.stem == "public_goods_in_space":
        text = text.replace("cells = 128", "cells = 16").replace(", 11)", ", 2)")
        assert "cells = 16\n" in text
    if script.stem == "memory_one":
        text = text.replace("128", "16")
    Path(script.name).write_text(text, encoding="utf-8")
    with plt.rc_context():  # The script sets a style.
        runpy.run_path(script.name)
    plt.close("all")
    assert plt.imread(f"{script.stem}.png").std() > 0.05


@pytest.mark.slow
def test_the_share_that_survives_in_a_large_random_community():
    """Against the cavity method's solution for infinitely many species (Bunin 2017)."""
    n = 200

    def community(sigma, key):
        harm = 4 / n + sigma * jax.random.normal(key, (n, n)) / n**0.5
        return jg.LotkaVolterra(1, jnp.where(jnp.eye(n), 1, harm))

    options = {"x0": np.linspace(0.1, 1, n), "measure": jg.Attractor(rtol=1e-6), "draws": 20}
    ds = jg.sweep(community, {"sigma": [0.5, 0.8, 1, 1.2]}, **options)
    assert (ds.status == 0).all()
    assert_allclose(
        ds.survives.mean(("state", "draw")), [0.9587, 0.7941, 0.6811, 0.5845], atol=0.02
    )
