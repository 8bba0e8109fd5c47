"""Single cycles, against closed forms and return maps solved with SciPy."""

import jax
import numpy as np
import pytest
from reference import assert_reference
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
