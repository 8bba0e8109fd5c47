"""Each test function and criterion, on matrices and normal forms whose answers are known."""

import itertools

import numpy as np
import pytest
from textbook import BAUTIN, LORENZ, TAKENS

import jaxgame as jg
from jaxgame.analysis.bifurcations._conditions import Crossing, Fold, Pair
from jaxgame.analysis.bifurcations._criteria import is_neutral_saddle, is_pitchfork
from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve
from jaxgame.analysis.bifurcations._test_functions import (
    bautin_test,
    bogdanov_takens_test,
    census,
    cusp_test,
    fold_test,
    pair_test,
)
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Setting

MATRICES = np.random.default_rng(0).normal(size=(50, 4, 4))
CUSP = jg.ODE(lambda t, x, p: p["a"] + p["b"] * x - x**3, ["x"], {"a": 0, "b": 1})


def at(model, x, **values):
    setting = Setting(model, dict.fromkeys(values, (-30, 30)), None)
    x, values = np.array(x, float), np.array([*values.values()], float)
    return LocalDerivatives(setting, setting.frame(frozenset()), x, values)


def bialternate(matrix):
    """2A ⊙ I: the Kronecker sum of A with itself, on antisymmetric tensors."""
    eye = np.eye(len(matrix))
    wedges = np.array([np.kron(a, b) - np.kron(b, a) for a, b in itertools.combinations(eye, 2)])
    return wedges @ (np.kron(matrix, eye) + np.kron(eye, matrix)) @ wedges.T / 2


def test_the_hopf_test_has_the_sign_of_the_bialternate_products_determinant():
    found = [np.sign(pair_test("hopf", np.linalg.eigvals(m)).test) for m in MATRICES]
    assert found == [np.sign(np.linalg.det(bialternate(m))) for m in MATRICES]


def test_the_node_focus_test_has_the_sign_of_the_discriminant():
    def discriminant(matrix):
        """The determinant of the Hankel matrix of the traces of powers."""
        traces = np.array([np.trace(np.linalg.matrix_power(matrix, k)) for k in range(7)])
        return np.linalg.det(traces[np.add.outer(range(4), range(4))])

    found = [np.sign(pair_test("node_focus", np.linalg.eigvals(m)).test) for m in MATRICES]
    assert found == [np.sign(discriminant(m)) for m in MATRICES]


def test_a_pair_test_picks_the_pair_nearest_to_its_condition():
    eigenvalues = np.array([0.01 + 2j, 0.01 - 2j, -3, -3.1])
    assert pair_test("hopf", eigenvalues) == pytest.approx((0.02, 4.0001, -0.02))
    assert pair_test("node_focus", eigenvalues) == pytest.approx((-6.1, 9.3, -0.01))


def test_the_census_sees_two_eigenvalues_pass_zero_together():
    before, after = (np.array([x, x, -1, 1 + 1j, 1 - 1j]) for x in (-0.1, 0.1))
    assert [census(before, size=1), census(after, size=1)] == [(2, 0, 2), (4, 2, 2)]


def test_the_fold_test_changes_sign_where_the_branch_turns():
    setting = at(CUSP, [0], a=0).setting
    curve = EquilibriumCurve(setting, setting.frame(frozenset()))
    for x in (0.5, 0.6):  # a = x³ - x turns at x = 0.577.
        tangent = curve.start(np.array([x, x**3 - x])).tangent
        assert fold_test(tangent / tangent[0]) == pytest.approx(3 * x**2 - 1)


@pytest.mark.parametrize("x", [-0.3, 0, 0.5])
def test_the_cusp_test_is_the_second_derivative(x):
    local = at(CUSP, [x], a=-2 * x**3, b=3 * x**2)
    assert cusp_test(local, np.ones(1), np.ones(1)) == pytest.approx(-6 * x)


@pytest.mark.parametrize("b2", [-1, 0, 0.5])
def test_the_bogdanov_takens_test_vanishes_with_the_second_eigenvalue(b2):
    """On the normal form's fold, J = [[0, 1], [0, b2 / 2]]: v = (1, 0) and w = (-b2 / 2, 1)."""
    w, v = at(TAKENS, [-b2 / 2, 0], b1=b2**2 / 4, b2=b2).null_vectors()
    assert bogdanov_takens_test(w / w[1], v / v[0]) == pytest.approx(-b2 / 2)


@pytest.mark.parametrize("b2", [-1, 0, 0.5])
def test_the_bautin_test_on_its_normal_form(b2):
    """l1 = 2 b2, and the eigenvalues ±i give the factor 1 / 2."""
    value, noise = bautin_test(at(BAUTIN, [0, 0], b1=0, b2=b2), frequency=1)
    assert value == pytest.approx(b2)
    assert 0 < noise < 1e-9


def test_a_saddle_with_no_trace_is_neutral_and_a_centre_is_not():
    assert is_neutral_saddle(np.array([[1, 0], [0, -1]]))
    assert not is_neutral_saddle(np.array([[0, -1], [1, 0]]))


def test_a_pitchfork_has_a_cubic_term_and_no_quadratic_one():
    terms = [(1e-15, -1), (0.1, -1), (0, 0)]
    assert [is_pitchfork(*pair, size=1) for pair in terms] == [True, False, False]


@pytest.mark.parametrize("kind", ["fold", "hopf", "node_focus", "crossing"])
def test_each_conditions_jacobian_is_the_derivative_of_its_residual(kind):
    """By central differences. A fold's residual is a singular value, so its sign is arbitrary."""
    local = at(LORENZ, [7, 8, 23], rho=24)
    if kind == "crossing":
        condition = Crossing(local)
        u = condition.start
    elif kind == "fold":
        condition, u = Fold(local.setting, local.frame), local.u
    else:
        condition = Pair(local.setting, local.frame, kind, size=1)
        u = np.append(90 if kind == "hopf" else 0, local.u)
    local.setting.units = np.full(3, 100.0)  # So large that no scale moves with the state.
    residual, matrix, _ = condition.linearise(u)

    def value(u):
        found = condition.linearise(u)[0]
        return np.copysign(found, residual) if kind == "fold" else found

    differences = [(value(u + h) - value(u - h)) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    np.testing.assert_allclose(matrix, np.transpose(differences), rtol=1e-6, atol=1e-6)
