"""Labels on problems whose fate is known from a closed form or a paper."""

from itertools import accumulate
from math import exp

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import jaxgame as jg
from jaxgame import Outcome, Status

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def one(model, x0, **options):
    table = pd.DataFrame({"x0[0]": [x0[0]]})
    return jg.sweep(model, table, x0=x0, measure=jg.Attractor(**options)).isel(point=0)


def scipy_cycle(rates, x0, t1):
    """The period and the first state's extremes, from SciPy's DOP853 on the logarithms."""

    def velocity(t, u):
        return np.asarray(rates(np.exp(u)))

    def turning(t, u):
        return velocity(t, u)[0]

    run = solve_ivp(velocity, (0, t1), np.log(x0), "DOP853", events=turning, rtol=1e-11, atol=1e-11)
    times, extremes = run.t_events[0], np.exp(run.y_events[0][-2:, 0])
    return times[-1] - times[-3], extremes.min(), extremes.max()


def rps(win, loss, shift=0.0):
    return jg.Replicator(jnp.array([[0, -loss, win], [win, 0, -loss], [-loss, win, 0]]) + shift)


def test_a_slow_spiral_and_a_small_cycle_lie_either_side_of_the_hopf_point():
    """The interior point is (35, 7) / 18, and the trace of its Jacobian is zero at r2 = 58/13."""
    ds = jg.sweep(GAME, {"r2": 58 / 13 + np.array([-0.1, -0.0115, 0.0085, 0.1])}, x0=[1, 1])
    assert_array_equal(ds.outcome, [Outcome.EQUILIBRIUM] * 2 + [Outcome.CYCLE] * 2)
    assert_allclose(ds.x_mean[:2], [np.array([1, 0.2]) * 2.8 / 1.44] * 2, rtol=1e-10)
    assert ds.period[:2].isnull().all()


def test_nearer_still_a_label_is_right_or_unresolved():
    offsets = np.geomspace(1e-12, 1e-3, 10)
    ds = jg.sweep(GAME, {"r2": 58 / 13 + np.append(-offsets, offsets)}, x0=[1, 1])
    assert set(ds.outcome.values[:10]) <= {Outcome.EQUILIBRIUM, Outcome.UNRESOLVED}
    assert set(ds.outcome.values[10:]) <= {Outcome.CYCLE, Outcome.UNRESOLVED}
    assert_array_equal(ds.outcome == Outcome.UNRESOLVED, ds.status != Status.OK)


def test_a_cycle_surrounds_a_stable_point():
    game = jg.DensityGame([[0.2, 10], [0.4, 5]], [1, 6])
    rest = np.array([5, 0.2]) * 3 / 5.2**2
    ds = jg.sweep(game, {"x0": [rest * 1.001, [1, 1]]})
    assert_array_equal(ds.outcome, [Outcome.EQUILIBRIUM, Outcome.CYCLE])


def test_a_line_of_equilibria_and_a_slow_manifold():
    game = jg.DensityGame([[10, 10], [10, 10]], [50, 1])
    ds = jg.sweep(game, {"a": [10, 9.9]}, x0=[1, 1])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    x = ds.x_mean.values
    assert_allclose(
        [x[0].sum(), x[0, 0]], [10, x[0, 1] ** 50], rtol=1e-5
    )  # x1 / x2^50 is constant.
    assert_array_equal(ds.survives, [[True, True], [False, True]])
    assert_allclose(x[1], [0, 10])


def test_a_type_that_decays_algebraically_does_not_survive():
    ds = jg.sweep(GAME, {"c": [0.8, 0.8 - 1e-8, 0.8 + 1e-8]}, x0=[1, 1])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert_array_equal(ds.survives[:, 1], [False, False, True])
    assert_allclose(ds.x_mean[2, 1], 1e-8 * 0.8, rtol=1e-4)


def test_stiff_points_and_rescaling_change_no_label():
    """Without a cycle, the labels follow from the payoffs and from the sign of H."""
    rows = pd.DataFrame({"c": [0.6, 1, 1, 1, 1, 2], "r2": [3, 1e-4, 3, 5, 1e4, 1]})
    expected = [Outcome.EQUILIBRIUM] * 3 + [Outcome.CYCLE] * 2 + [Outcome.EQUILIBRIUM]

    def scaled(c, r2, time, size):
        return jg.DensityGame(size * jnp.array([[0.8, 10], [c, 9]]), jnp.array([1, r2]) / time)

    first = None
    for time, size in [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e-6, 1e6)]:
        ds = jg.sweep(scaled, rows.assign(time=time, size=size), x0=[size, size])
        assert_array_equal(ds.outcome, expected)
        assert_array_equal(ds.survives[:, 1], [False] + [True] * 5)
        first = ds if first is None else first
        assert_allclose(ds.period / time, first.period, rtol=1e-5)
        assert_allclose(ds.x_mean / size, first.x_mean, rtol=1e-5)


def test_absent_and_rare_types():
    ds = jg.sweep(GAME, {"x0": [[1, 0], [0, 1], [0, 0], [0.8, 1e-200]]})
    expected = [Outcome.EQUILIBRIUM, Outcome.EQUILIBRIUM, Outcome.EXTINCT, Outcome.CYCLE]
    assert_array_equal(ds.outcome, expected)
    assert_allclose(ds.x_mean[:3], [[0.8, 0], [0, 9], [0, 0]])
    assert_allclose(ds.invasion_rate, [[0, 5 * 0.2], [0.1, 0], [1, 5], [0, 0]], atol=1e-9)


@pytest.mark.parametrize("shift", [0, -1])
def test_rock_paper_scissors(shift):
    table = pd.DataFrame({"win": 1.0, "loss": [0.5, 1, 1.05, 2, 10, 100], "shift": shift})
    ds = jg.sweep(rps, table, x0=[0.5, 0.3, 0.2])
    expected = [Outcome.EQUILIBRIUM, Outcome.NEUTRAL] + [Outcome.HETEROCLINIC] * 4
    assert_array_equal(ds.outcome, expected)
    assert ds.survives.all()
    # The product of the shares stays 0.03, so x'² = x (x (1 - x)² - 0.12): an elliptic integral.
    low, high, beyond = np.sort(np.roots([1, -2, 1, -0.12]))
    scale = (beyond - low) * high
    period = 4 * ellipk((high - low) * beyond / scale) / np.sqrt(scale)
    assert_allclose(ds.period[1], period, rtol=1e-6)
    assert_allclose(ds.x_mean[:2], 1 / 3, rtol=1e-6)
    assert_array_equal(ds.x_min[2:], 0)
    assert_allclose(ds.x_max[2:], 1, rtol=1e-6)


def test_a_start_on_an_unstable_equilibrium_stays():
    table = pd.DataFrame({"win": [1.0], "loss": 2.0, "shift": 0.0})
    ds = jg.sweep(rps, table, x0=[1, 0, 0])
    assert ds.outcome == Outcome.EQUILIBRIUM
    assert_allclose(ds.invasion_rate[0], [0, 1, -2], atol=1e-12)


def test_a_trace_of_mutation_turns_a_heteroclinic_orbit_into_a_cycle():
    def f(t, x, p):
        payoff = np.array([[0, -1.9, 1], [1, 0, -1.9], [-1.9, 1, 0]]) @ x
        return x * (payoff - x @ payoff) + p["mu"] * (1 - 3 * x)

    model = jg.ODE(f, tuple("abc"), {"mu": 0.0}, space="simplex")
    ds = jg.sweep(model, {"mu": [0, 1e-40, 1e-9, 0.03, 0.06]}, x0=[0.5, 0.3, 0.2])
    expected = [Outcome.HETEROCLINIC] + [Outcome.CYCLE] * 3 + [Outcome.EQUILIBRIUM]
    assert_array_equal(ds.outcome, expected)

    def rates(x):
        x = x / x.sum()  # As written, the equation drifts off the simplex.
        return f(0, x, {"mu": 0.03}) / x

    period, _, _ = scipy_cycle(rates, [0.5, 0.3, 0.2], 200)
    assert_allclose(ds.period[3], period, rtol=1e-6)


@pytest.mark.parametrize("population", [True, False])
def test_rosenzweig_macarthur(population):
    def f(t, x, p):
        eaten = x[0] * x[1] / (1 + x[0])
        return [x[0] * (1 - x[0] / p["K"]) - eaten, eaten - 0.5 * x[1]]

    model = jg.ODE(f, ("prey", "predator"), {"K": 4.0}, population=population)
    ds = jg.sweep(model, {"K": [0.5, 2, 4, 50]}, x0=[0.5, 0.5])
    assert_array_equal(ds.outcome, [Outcome.EQUILIBRIUM] * 2 + [Outcome.CYCLE] * 2)
    assert_array_equal(ds.survives[:, 1], [False, True, True, True])
    for k, t1, rtol in [(4, 200, 5e-6), (50, 1500, 1e-4)]:  # The second dips to 4e-35.
        period, *extremes = scipy_cycle(lambda x, k=k: f(0, x, {"K": k}) / x, [0.5, 0.5], t1)
        assert_allclose(ds.period.sel(K=k), period, rtol=1e-6)
        assert_allclose([ds.x_min.sel(K=k)[0], ds.x_max.sel(K=k)[0]], extremes, rtol=rtol)
    if population:
        # The predator's mean growth is zero, so the mean of x / (1 + x) is its death rate.
        measure = jg.Attractor(
            observe=lambda model, x: {"feeding": x[0] / (1 + x[0])}, extinct_below=1e-20
        )
        ds = jg.sweep(model, {"K": [0.5, 2, 4, 50]}, x0=[0.5, 0.5], measure=measure)
        assert_allclose(ds.feeding, [1 / 3, 0.5, 0.5, 0.5], rtol=1e-6)
        assert_array_equal(ds.survives[:, 0], [True, True, True, False])


@pytest.mark.parametrize("population", [True, False])
def test_growth_from_almost_nothing_and_blow_ups(population):
    def f(t, x, p):
        return p["c"] + p["a"] * x + p["b"] * x**2 + p["d"] * x**3

    model = jg.ODE(f, ["x"], dict.fromkeys("abcd", 0.0), population=population)
    cases = [
        ((1, -1, 0, 0, 1e-12), Outcome.EQUILIBRIUM, 1),
        ((0, 1, 0, -1, 1e-8), Outcome.EQUILIBRIUM, 1),
        ((-1, 0, 1e-9, 0, 1), Outcome.EQUILIBRIUM, 1e-9),
        ((-1, 0, 2, 0, 0), Outcome.EQUILIBRIUM, 2),
        ((-1, 0, 0, 0, 1), Outcome.EXTINCT if population else Outcome.EQUILIBRIUM, 0),
        ((0, 1, 0, 0, 1), Outcome.DIVERGED, np.nan),
        ((1, 0, 0, 0, 1), Outcome.DIVERGED, np.nan),
        ((0, 0, 1, 0, 1), Outcome.DIVERGED, np.nan),
    ]
    cases += [((0, -1, 0, 0, 1), Outcome.EXTINCT, 0)] * population
    rows, outcomes, values = zip(*cases, strict=True)
    ds = jg.sweep(model, pd.DataFrame(rows, columns=[*"abcd", "x0[0]"]))
    assert_array_equal(ds.outcome, outcomes)
    assert_allclose(ds.x_mean[:, 0], values, rtol=1e-6)
    assert_array_equal(ds.status == Status.DIVERGED, np.isnan(values))


def test_an_epidemic_stops_on_a_line_and_leaves_some_untouched():
    def f(t, x, p):
        infected = p["beta"] * x[0] * x[1]
        return [
            p["mu"] * (x[1] + x[2]) - infected,
            infected - (1 + p["mu"]) * x[1],
            x[1] - p["mu"] * x[2],
        ]

    model = jg.ODE(f, ("S", "I", "R"), {"beta": 2.0, "mu": 0.0}, population=True)
    table = pd.DataFrame({"beta": [2, 20, 2], "mu": [0, 0, 0.1]})
    ds = jg.sweep(model, table, x0=[0.99, 0.01, 0])
    assert_array_equal(ds.outcome, Outcome.EQUILIBRIUM)
    assert_array_equal(ds.survives, [[True, False, True]] * 2 + [[True] * 3])
    left = ds.x_mean[:2, 0]
    assert_allclose(
        np.log(0.99 / left), [2, 20] * (1 - left), rtol=1e-5
    )  # The final size relation.
    assert_allclose(ds.x_mean[2, 0], 1.1 / 2, rtol=1e-6)


def test_stages_that_feed_each_other_die_together_or_fill():
    def f(t, x, p):
        return [p["b"] * x[1] - x[0], x[0] - x[1] * (1 + x[1])]

    ds = jg.sweep(
        jg.ODE(f, ("young", "old"), {"b": 1.0}, population=True), {"b": [0.25, 3]}, x0=[0, 1]
    )
    assert_array_equal(ds.outcome, [Outcome.EXTINCT, Outcome.EQUILIBRIUM])
    assert_allclose(ds.x_mean, [[0, 0], [6, 2]])
    assert_allclose(ds.invasion_rate[0], -0.5, rtol=1e-4)


def test_rossler_doubles_its_period_and_turns_chaotic():
    def f(t, x, p):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - p["c"])]

    ds = jg.sweep(
        jg.ODE(f, tuple("xyz"), {"c": 1.0}), {"c": [2.8, 2.86, 3.81, 3.86, 5.7]}, x0=[1, 1, 0]
    )
    assert_array_equal(ds.outcome, [Outcome.CYCLE] * 4 + [Outcome.IRREGULAR])
    # The periods at the doublings, c = 2.832445 and 3.837358, by shooting with SciPy's DOP853.
    assert_allclose(ds.period[:4], [5.76982, 2 * 5.76982, 11.572689, 2 * 11.572689], rtol=1e-3)


def test_four_competitors_are_chaotic():
    a = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    growth = np.array([1, 0.72, 1.53, 1.27])
    model = jg.LotkaVolterra(growth, growth[:, None] * a)
    measures = [jg.Attractor(), jg.Lyapunov(30_000)]
    ds = jg.sweep(model, {"x0[0]": [0.2, 0.3, 0.4]}, x0=[0.3] * 4, measure=measures)
    assert_array_equal(ds.outcome, Outcome.IRREGULAR)
    assert ds.survives.all()
    # Vano, Wildenberg, Anderson, Noel and Sprott, Nonlinearity 19:2391 (2006).
    assert_allclose(ds.lyapunov, 0.0203, atol=0.002)
    # In a Lotka-Volterra system the time average is the interior point.
    assert_allclose(ds.x_mean, [np.linalg.solve(a, np.ones(4))] * 3, atol=0.003)


def test_a_torus_is_irregular_but_a_slow_spiral_onto_a_cycle_is_not():
    def f(t, x, p):
        g, h = 1 - x[0] ** 2 - x[1] ** 2, p["mu"] - x[2] ** 2 - x[3] ** 2
        w = 0.5 + 0.5 * 5**0.5
        return [g * x[0] - x[1], x[0] + g * x[1], h * x[2] - w * x[3], w * x[2] + h * x[3]]

    model = jg.ODE(f, tuple("abcd"), {"mu": 0.0})
    ds = jg.sweep(model, {"mu": [0.2, -0.2, -2e-3, -1e-5, 0]}, x0=[1, 0, 0.1, 0])
    assert_array_equal(ds.outcome[:3], [Outcome.IRREGULAR, Outcome.CYCLE, Outcome.CYCLE])
    assert set(ds.outcome.values[3:]) <= {Outcome.CYCLE, Outcome.UNRESOLVED}
    assert_allclose(ds.period[1:3], 2 * np.pi, rtol=1e-6)


def test_a_cycle_within_a_conserved_total_attracts():
    def f(t, x, p):
        a, b = 1 - 4 * x[0] + x[0] ** 2 * x[1], 3 * x[0] - x[0] ** 2 * x[1]
        return [a, b, -a - b]

    ds = one(jg.ODE(f, ("x", "y", "pool"), population=True), [1, 1, 20])
    assert ds.outcome == Outcome.CYCLE
    period, _, _ = scipy_cycle(lambda x: f(0, x, {})[:2] / x, [1, 1], 40)  # Without the pool.
    assert_allclose(ds.period, period, rtol=1e-6)


def test_a_third_type_dies_on_a_neutral_orbit_at_its_mean_rate():
    """Prey average 1 over any orbit, so a second predator grows at 1 - its death rate."""
    model = jg.LotkaVolterra([1, -1, -1.5], [[0, 1, 1], [-1, 0, 0], [-1, 0, 0]])
    ds = jg.sweep(model, {"x0[2]": [0.5, 0]}, x0=[2, 1, 0])
    assert_array_equal(ds.outcome, Outcome.NEUTRAL)
    assert_array_equal(ds.survives, [[True, True, False]] * 2)
    assert_allclose(ds.invasion_rate, [[0, 0, -0.5]] * 2, atol=1e-6)


def test_a_game_with_an_environment():
    def f(t, x, p):
        share, n = x
        advantage = (1 - n) * (share * p["u"] + (1 - share) * p["v"]) - n * (1 + share)
        return [share * (1 - share) * advantage, n * (1 - n) * (3 * share - 1)]

    model = jg.ODE(f, ("x", "n"), {"u": 0.0, "v": 0.0}, space="unit")
    ds = jg.sweep(
        model, pd.DataFrame({"u": [0.5, 1.5, 1.5], "v": [0.95, 0.75, 0.25]}), x0=[0.6, 0.5]
    )
    assert_array_equal(ds.outcome, [Outcome.EQUILIBRIUM, Outcome.NEUTRAL, Outcome.HETEROCLINIC])
    assert_allclose(ds.x_mean[0], [1 / 3, 0.375])


def test_a_late_pulse_is_waited_for():
    def f(t, x, p):
        return x * (x - 0.3) * (1 - x) - p["size"] * x * jnp.exp(-((t - 200) ** 2))

    ds = jg.sweep(jg.ODE(f, ["x"], {"size": 2.0}, population=True), {"size": [2, 0.1]}, x0=[1])
    assert_array_equal(ds.outcome, [Outcome.EXTINCT, Outcome.EQUILIBRIUM])


def test_a_forced_model_locks_to_its_period():
    """x' = a sin(2πt/T) - x + 2 swings by a / √(1 + ω²) about 2."""

    def f(t, x, p):
        return p["a"] * jnp.sin(2 * jnp.pi * t / p["T"]) - x + 2

    for period in ("T", None):
        model = jg.ODE(f, ["x"], {"a": 1.0, "T": 10.0}, population=True, forcing_period=period)
        ds = jg.sweep(model, {"a": [0, 0.01, 1]}, x0=[1])
        assert_array_equal(ds.outcome, [Outcome.EQUILIBRIUM, Outcome.CYCLE, Outcome.CYCLE])
        assert_allclose(ds.period, [np.nan, 10, 10], rtol=1e-6)
        assert_allclose(ds.x_max[:, 0], 2 + ds.a / np.hypot(1, np.pi / 5), rtol=1e-6)
        assert_allclose(ds.x_mean, 2, rtol=1e-6)


def test_serial_transfer_and_a_harvest_at_a_threshold():
    growth = jg.ODE(
        lambda t, x, p: p["r"] * (1 - x.sum()), ["x", "y"], {"r": [1, 0.1]}, per_capita=True
    )
    dilute = jg.Event("dilute", every=5, do=lambda t, x, p: x / p["by"])
    ds = jg.sweep(jg.Hybrid(growth, [dilute], {"by": 10}), {"by": [10, 200]}, x0=[0.1, 0.1])
    assert_array_equal(ds.outcome, [Outcome.CYCLE, Outcome.EXTINCT])
    top = (np.exp(5) - 10) / (np.exp(5) - 1)
    assert_allclose([ds.x_min[0, 0], ds.x_max[0, 0], ds.period[0]], [top / 10, top, 5], rtol=1e-6)
    assert_allclose(ds.invasion_rate[0], [0, -0.9 * np.log(10) / 5], atol=1e-6)

    harvest = jg.Event(
        "cut", when=lambda t, x, p: x[0] - p["at"], direction=1, do=lambda t, x, p: x / 2
    )
    ds = jg.sweep(jg.Hybrid(growth, [harvest], {"at": 0.8}), {"at": [0.8, 0.999, 1.1]}, x0=[0.1, 0])
    assert_array_equal(ds.outcome, [Outcome.CYCLE, Outcome.CYCLE, Outcome.EQUILIBRIUM])
    assert_allclose(ds.period[:2], np.log((2 - ds["at"][:2]) / (1 - ds["at"][:2])), rtol=1e-6)


@pytest.mark.parametrize("population", [True, False])
def test_the_ricker_map(population):
    model = jg.Map(
        lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), ["x"], {"r": 1.0}, population=population
    )
    r = [0.5, 1.99, 2.01, 2.52, 2.53, 3.12, 3]
    ds = jg.sweep(model, {"r": r}, x0=[0.5], measure=[jg.Attractor(), jg.Lyapunov(100_000)])
    expected = [Outcome.EQUILIBRIUM] * 2 + [Outcome.CYCLE] * 4 + [Outcome.IRREGULAR]
    assert_array_equal(ds.outcome, expected)
    # The period doubles at r = 2 and 2.526, and is 3 from 3.102 (May and Oster 1976).
    assert_array_equal(ds.period[2:6], [2, 2, 4, 3])
    assert_allclose(ds.x_mean, 1, rtol=1e-3)
    assert_allclose(ds.lyapunov[:2], np.log([0.5, 0.99]), rtol=1e-6)
    x = np.fromiter(accumulate(range(100_000), lambda x, _: x * exp(3 - 3 * x), initial=0.5), float)
    slopes = (1 - 3 * x) * np.exp(3 - 3 * x)
    assert_allclose(ds.lyapunov[-1], np.log(abs(slopes)).mean(), atol=0.005)


def knocked_down(t, x, p):
    """A passing enemy takes x down by exp(-a). It then grows as x², or is one of two equals."""
    own = p["helps"] * x[0] * (1 - x[0]) + (1 - p["helps"]) * (1 - x[0] - x[1])
    return [x[0] * (own - p["a"] * x[2]), x[1] * (1 - (1 - p["helps"]) * x[0] - x[1]), -x[2]]


def test_a_type_that_is_too_rare_to_be_seen_to_grow_is_not_at_rest():
    model = jg.ODE(knocked_down, list("xyz"), {"a": 1, "helps": 1}, space="nonnegative")
    a = np.array([10.0, 30, 100, 500])
    ds = jg.sweep(model, {"helps": [1, 0], "a": a}, x0=[0.5, 0.5, 1])
    # Growth as x² always returns to 1, though from exp(-100) no run can follow it.
    returns = ds.sel(helps=1, state="x")
    assert (returns.status[:2] == Status.OK).all()
    np.testing.assert_allclose(returns.x_mean.where(returns.status == Status.OK, 1), 1, 1e-6)
    # Between equals, d log(x / y) / dt = -a z and nothing else, so x rests however low it fell.
    rests = ds.sel(helps=0, state="x")
    np.testing.assert_allclose(np.log(rests.x_mean), -np.logaddexp(0, a), 1e-4)


def test_a_heteroclinic_cycle_through_a_degenerate_corner_is_no_equilibrium():
    """With S = P when depleted, cooperators leave the corner as (R - T) x²."""
    game = jg.EnvironmentGame([[3.5, 1], [2.5, 1]], [[3, 0], [5, 1]], impact=[2, -1])
    assert one(game, [0.6, 0.4, 0.5]).outcome in (Outcome.HETEROCLINIC, Outcome.UNRESOLVED)
