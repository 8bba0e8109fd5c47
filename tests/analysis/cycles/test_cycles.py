"""Single cycles, against closed forms and return maps solved with SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_reference
from scipy.integrate import solve_ivp
from textbook import BAUTIN, BRUSSELATOR, ROSENZWEIG, VAN_DER_POL

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])


def multiplier(cycle):
    (other,) = [m.real for m in cycle.multipliers if m != 1]
    return other


def ranges(cycle):
    return np.column_stack([cycle.x.min(0), cycle.x.max(0)]).ravel()


def test_density_games():
    cycle = jg.cycle(GAME, [1, 1])
    assert cycle.stable
    assert_reference("dg-cycle-period", [cycle.period, multiplier(cycle)])
    assert_reference("dg-cycle-range", ranges(cycle))
    cycle = jg.cycle(jg.DensityGame([[0.2, 10], [0.4, 5]], [1, 6]), [1, 1])
    assert_reference("dg-cycle-bistable", [cycle.period, *ranges(cycle)])


def test_public_goods_has_one_cycle_before_its_bautin_point_and_two_after():
    def goods(size, multiplier):
        return jg.Frequencies(jg.PublicGoods(size, multiplier, 0, 0.5), size="free", drop_last=True)

    cycle = jg.cycle(goods(8, 2.762), [0.5, 0.7])
    assert_reference("pg-cycle", [cycle.period, *ranges(cycle), multiplier(cycle)])
    both = [jg.cycle(goods(12, 3.047), [0.55, 0.75], stable=stable) for stable in (False, True)]
    assert_reference("pg-two-cycles", [[c.period, c.x[:, 0].max(), multiplier(c)] for c in both])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (BRUSSELATOR, [7.15691992, 0.370552, 3.751774, 2.51638e-4]),
        (ROSENZWEIG, [18.4362940, 0.140143, 3.156552, 0.0869164]),
        (VAN_DER_POL, [6.663286859, -2.00861986, 2.00861986, 8.59695e-4]),
    ],
)
def test_textbook_cycles(model, expected):
    cycle = jg.cycle(model, [1, 1])
    found = [cycle.period, *ranges(cycle)[:2], multiplier(cycle)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_relaxation_cycle_and_a_deep_dip():
    cycle = jg.cycle(VAN_DER_POL.with_parameters({"mu": 10}), [1, 1])
    np.testing.assert_allclose([cycle.period, cycle.x[:, 0].max()], [19.07836957, 2.0142854], 1e-7)
    cycle = jg.cycle(ROSENZWEIG.with_parameters({"K": 50}), [1, 1])
    assert cycle.period == pytest.approx(181.42284, rel=1e-6)


@pytest.mark.parametrize(("stable", "radius", "log"), [(False, 0.5, 0.5), (True, 0.75**0.5, -1.5)])
def test_the_bautin_normal_forms_two_cycles(stable, radius, log):
    cycle = jg.cycle(BAUTIN, [0.7, 0], stable=stable)
    assert cycle.stable == stable
    np.testing.assert_allclose(np.hypot(*cycle.x.T), radius, rtol=1e-7)
    np.testing.assert_allclose([cycle.period, multiplier(cycle)], [2 * np.pi, np.exp(log * np.pi)])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_periods_derivative(derivative):
    def period(mu):
        return jg.cycle(VAN_DER_POL.with_parameters({"mu": mu}), [1, 1]).period

    assert derivative(period)(1.0) == pytest.approx(0.7315966, rel=1e-6)


def test_a_run_that_settles_is_an_error_that_says_so():
    with pytest.raises(jg.SolveError, match="comes to rest"):
        jg.cycle(GAME.with_parameters({"r2": 3}), [1, 1])


def lap(field, start, level):
    """The time between SciPy's last two upward crossings of a level by the first state."""

    def section(t, x):
        return x[0] - level

    section.direction = 1
    run = solve_ivp(field, (0, 400), start, "DOP853", events=section, rtol=1e-11, atol=1e-14)
    return np.diff(run.t_events[0])[-1]


def test_a_cycle_on_a_simplex():
    payoff, start = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]]), [0.5, 0.3, 0.2]

    def field(t, x):
        return x * (payoff @ x - x @ payoff @ x / x.sum()) + 0.02 * (x.sum() - 3 * x)

    cycle = jg.cycle(jg.Replicator(payoff, mutation_rate=0.02), start)
    assert cycle.stable and cycle.period == pytest.approx(lap(field, start, 1 / 3), rel=1e-7)
    np.testing.assert_allclose(cycle.x_mean, 1 / 3, rtol=1e-7)  # By symmetry.


def test_a_neutral_orbit_is_the_one_through_the_start():
    cycle = jg.cycle(jg.LotkaVolterra([1, -1], [[0, 1], [-1, 0]]), [2, 1])
    period = lap(lambda t, x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)], [2, 1], 1)
    assert repr(cycle).startswith("Neutral") and cycle.period == pytest.approx(period, rel=1e-7)
    conserved = (cycle.x - np.log(cycle.x)).sum(1)
    np.testing.assert_allclose(conserved, 3 - np.log(2), rtol=1e-7)


def test_a_type_that_dies_out_leaves_the_cycle_of_the_others():
    def field(t, u, p):
        return [*ROSENZWEIG.f(t, u[:2], {"K": 4, "d": 0.5}), -0.5 * u[2]]

    cycle = jg.cycle(jg.ODE(field, ("x", "y", "z"), population=True), [1, 1, 1])
    period = lap(lambda t, u: field(t, u, None), [1, 1, 0], 1)
    assert not cycle.x[:, 2].any() and cycle.period == pytest.approx(period, rel=1e-7)
    assert np.abs(cycle.multipliers / np.exp(-0.5 * period) - 1).min() < 1e-6


def test_a_cycle_is_refused_only_if_it_crosses_a_switch():
    def circle(t, x, p):
        return (1 - x @ x) / 10 * x + jnp.where(x[0] > p["c"], 2, 1) * jnp.array([-x[1], x[0]])

    model = jg.ODE(circle, ("x", "y"), {"c": 1.2})
    orbit = jg.cycle(model, [3, 0])
    np.testing.assert_allclose(
        [orbit.period, *orbit.multipliers], [2 * np.pi, 1, np.exp(-0.4 * np.pi)]
    )
    with pytest.raises(jg.SolveError, match="keeps crossing a switch"):
        jg.cycle(model.with_parameters({"c": 0}), [3, 0])
