import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import REFERENCE, assert_reference
from scipy.integrate import solve_ivp

import jaxgame as jg

A = [[1, 0.75], [1.25, 0.5]]
THREE = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]


def competition(name):
    p = REFERENCE[name]["parameters"]
    return jg.CompetitionGame(p["A"], p["birth"], p["death"], p["M"], link=p.get("link", "inverse"))


def end_state(model, name):
    span, x0 = (0, REFERENCE[name]["time"]), REFERENCE[name]["initial_state"]
    field = jax.jit(lambda t, x: model.vector_field(t, x))
    return solve_ivp(field, span, x0, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def interior(model):
    (point,) = [e for e in jg.equilibria(model) if (np.asarray(e.x) > 0).all()]
    return point


def test_coexistence_equilibria():
    x = interior(competition("lv-fig1b")).x
    assert_reference("lv-fig1b", [*x, x[0] / x.sum()])
    for name in ("lv-snowdrift", "lv-exponential"):
        assert_reference(name, interior(competition(name)).x)


def test_three_types_spiral_in():
    values = np.sort_complex(np.round(interior(competition("lv-cyclic-eig")).eigenvalues, 13))
    assert_reference("lv-cyclic-eig", np.column_stack([values.real, values.imag]))


def test_deterministic_limits():
    assert_reference("lv-fig1b-state", end_state(competition("lv-fig1b-state"), "lv-fig1b-state"))
    births = jg.PayoffBirthGame(A, death=1, competition=0.5)
    assert_reference("birth-state", end_state(births, "birth-state"))
    moran = jg.Moran([[1, 4], [2, 3]], 100, 1, fitness="linear")
    assert_reference("rep-adjusted", end_state(moran, "rep-adjusted"))


def test_diffusion_coefficients():
    drift, covariance = competition("sde-coefficients").diffusion(0, [600, 300])
    assert_reference("sde-coefficients", [drift, np.sqrt(np.diag(covariance))])
    assert covariance[0, 1] == 0


BIG = 1e9
LARGE = [
    jg.CompetitionGame(A, [0.6, 0.7], 0.1, BIG, pairs="distinct"),
    jg.PayoffBirthGame(A, 1, 0.5, BIG),
    jg.Individuals(jg.DensityGame(A, [1, 5]), BIG),
    jg.Individuals(jg.BirthRateGame(A, [1.2, 5]), BIG),
    jg.Individuals(jg.PublicGoods(8, 3, 1, 1.2), BIG),
    jg.Moran(THREE, BIG, 0.7, mutation=0.1),
    jg.Moran(THREE, BIG, 0.7, mutation=0.1, rule="fermi"),
]


@jax.jit
def both(model, counts):
    unit = model._unit()
    return model.rates(0, counts), model.vector_field(0, counts / unit) * unit


@pytest.mark.parametrize("model", LARGE, ids=lambda m: type(getattr(m, "model", m)).__name__)
@given(weights=st.tuples(*[st.integers(0, 9)] * 3).filter(any))
def test_the_field_is_the_drift_of_a_large_population(model, weights):
    counts = np.array(weights)[: len(model.states)] * BIG / sum(weights)
    rates, field = map(np.asarray, both(model, counts))
    assert (rates >= 0).all()
    assert not rates[(counts + model.changes < 0).any(1)].any()
    np.testing.assert_allclose(rates @ model.changes / BIG, field / BIG, atol=1e-7)


def test_the_fermi_limit_has_its_closed_form():
    y, beta = np.array([0.2, 0.3, 0.5]), 0.7
    f = np.array(THREE) @ y
    expected = y * (np.tanh(beta * (f[:, None] - f) / 2) @ y)
    field = jg.Moran(THREE, 50, beta, rule="fermi").vector_field
    np.testing.assert_allclose(field(0, y), expected, rtol=1e-12)


@pytest.mark.parametrize("rule", ["moran", "fermi"])
def test_invasion_rates_where_payoffs_tie(rule):
    """At pure tit-for-tat, cooperators earn the same and defectors 1.6 less."""
    model = jg.Moran(THREE, 50, 0.7, rule=rule)
    slopes = np.diag(jax.jit(jax.jacfwd(model.vector_field, 1))(0, jnp.array([0.0, 0, 1])))
    rate = np.expm1(-0.7 * 1.6) if rule == "moran" else np.tanh(-0.7 * 0.8)
    np.testing.assert_allclose(slopes[:2], [0, rate], atol=1e-14)


def test_the_documented_rates_of_individuals():
    """At the counts (20, 10) and the scale 10, T = 3 and K = (2.75, 3) / 3."""
    x, crowding = np.array([20, 10]), 9 / np.array([2.75, 3])
    r, beta = np.array([1, 5]), np.array([1.2, 5])
    for game, birth, death in (
        (jg.DensityGame(A, r), r, r * crowding),
        (jg.BirthRateGame(A, beta), beta / (1 + (beta - 1) * crowding), 1),
    ):
        rates = both(jg.Individuals(game, 10), x * 1.0)[0]
        np.testing.assert_allclose(rates, [*x * birth, *x * death], rtol=1e-12)
    rates = both(jg.Individuals(jg.PublicGoods(8, 3, 1, 1.2), 100), np.array([20.0, 30]))[0]
    assert_reference("pg-payoffs", rates[:2] / np.array([20, 30]) / 0.5 - 1)
    np.testing.assert_allclose(rates[2:], [24, 36])


def test_the_deterministic_tools_take_the_limit():
    model = jg.Individuals(jg.DensityGame([[0.8, 10], [1, 9]], [1, 5]), 100)
    (hopf,) = jg.bifurcations(model, "r2", (3, 6), x0=[194, 39]).points
    assert_reference("dg-hopf", hopf.value)
    assert_reference("dg-interior", hopf.x / 100)


def test_a_fixed_size_has_no_derivative():
    def chance(size, selection):
        return jg.fixation(jg.Moran(A, size, selection)).probability[0]

    by_size, by_selection = jax.grad(chance, (0, 1))(10.0, 0.5)
    assert np.isnan(by_size)
    assert by_selection == pytest.approx((chance(10, 0.5001) - chance(10, 0.4999)) / 0.0002)


def test_a_wrapper_has_the_names_of_what_it_wraps():
    model = jg.Individuals(jg.DensityGame(A, [1, 5]), 10).with_parameters({"r2": 3, "M": 40})
    assert (model.model.growth[1], model.scale) == (3, 40)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.CompetitionGame([[1, 0], [1, 1]], 1, 0, 9), r"payoff\[0,1\]"),
        (lambda: jg.CompetitionGame(A, -1, 0, 9), "birth"),
        (lambda: jg.CompetitionGame(A, 1, np.nan, 9), "death"),
        (lambda: jg.CompetitionGame(A, 1, 0, 2000, link="exponential"), "underflows"),
        (lambda: jg.CompetitionGame(A, 1, 0, 9, link="exp"), "exponential"),
        (lambda: jg.Moran(A, 10.5, 1), "whole"),
        (lambda: jg.Moran(A, 10, 1).with_parameters({"N": 10.5}), "whole"),
        (lambda: jg.Moran(A, 1, 1), "size"),
        (lambda: jg.Moran(A, 10, 3, fitness="linear"), "negative"),
        (lambda: jg.Moran(A, 10, 1, mutation=2), "mutation"),
        (lambda: jg.Individuals(jg.PublicGoods(8, 3, 0, 1), 100), "no birth rate"),
        (lambda: jg.Individuals(jg.Replicator(A), 100), "jg.Reactions"),
        (lambda: jg.Reactions(lambda t, x, p: x, [[0.5]], "x"), "whole"),
        (lambda: jg.Reactions(lambda t, x, p: x, [[1, 1]], "x"), "a row for each reaction"),
        (lambda: jg.fixation(jg.Reactions(lambda t, x, p: x, [1, -1], "x"), 1), "2 reactions"),
        (lambda: jg.fixation(jg.DensityGame(A, 1), [1, 1]), "Individuals"),
    ],
)
def test_bad_models_are_explained(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()
