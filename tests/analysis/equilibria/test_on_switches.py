"""Equilibria where the field jumps, against Nash equilibria and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.equilibria._spectrum import RootKind, is_stable_kind


def by_argmax(t, x, p):
    return jax.nn.one_hot(jnp.argmax(p["payoff"] @ x), 3) - x


def by_equality(t, x, p):
    best = (fitness := p["payoff"] @ x) == fitness.max()
    return best / best.sum() - x


def best_response(equations, payoffs):
    model = jg.ODE(equations, ("a", "b", "c"), {"payoff": np.eye(3)}, space="simplex")
    return jg.sweep(model, {"payoff": payoffs}, measure=jg.Stability())


def nash(payoff, support):
    """The Nash equilibrium with this support, by linear algebra, or NaN."""
    x = np.zeros(3)
    x[support] = np.linalg.solve(payoff[np.ix_(support, support)], np.ones(len(support)))
    x /= x.sum()
    is_nash = (x[support] > 0).all() and (payoff @ x).argmax() in support
    return x if is_nash else np.full(3, np.nan)


@pytest.mark.parametrize(
    "equations", [by_argmax, pytest.param(by_equality, marks=pytest.mark.slow)]
)
def test_best_response_rests_at_the_nash_equilibria_of_random_games(equations):
    payoffs = np.random.default_rng(0).normal(size=(300, 3, 3))
    ds = best_response(equations, payoffs)
    assert not ds.status.any() and not ds.equilibrium_kind[:, 7:].any()
    for support in (list(s) for k in (1, 2, 3) for s in itertools.combinations(range(3), k)):
        here = ds.sel(equilibrium="+".join("abc"[i] for i in support))
        expected = np.array([nash(payoff, support) for payoff in payoffs])
        np.testing.assert_allclose(here.equilibrium_x, expected, atol=1e-10)
        exists, stable = ~np.isnan(expected[:, 0]), is_stable_kind(here.equilibrium_kind.values)
        assert exists.sum() > 10
        if len(support) == 1:
            np.testing.assert_array_equal(stable, exists)
        elif len(support) == 2:  # A mixture of two attracts if each is the better reply when rare.
            i, j = support
            np.testing.assert_array_equal(stable, exists & (payoffs[:, j, i] > payoffs[:, i, i]))


def test_best_response_in_rock_paper_scissors_converges_unless_losses_outweigh_wins():
    # Gaunersdorfer and Hofbauer (1995): it tends to a Shapley triangle if the product of the
    # losses exceeds that of the wins, and otherwise to the equilibrium.
    wins, losses = np.exp(np.random.default_rng(1).uniform(-1, 1, (2, 200, 3, 1)))
    wins[0] = losses[0] = 1
    ds = best_response(by_argmax, wins * np.eye(3)[[2, 0, 1]] - losses * np.eye(3)[[1, 2, 0]])
    assert not ds.status.any()
    np.testing.assert_array_equal(ds.stable_equilibria, (wins.prod(1) >= losses.prod(1))[:, 0])


def hawks(t, x, p):
    return jnp.where(x < p["q"], 1.0, 0.0) - x


HAWKS = jg.ODE(hawks, "hawk", {"q": 0.3}, space="unit")


@pytest.mark.slow
def test_best_response_in_hawk_dove_rests_on_its_switch():
    (point,) = jg.equilibria(HAWKS)
    assert point.x == pytest.approx(0.3) and point.stable and point.kind == "non-smooth"
    ds = jg.sweep(HAWKS, {"q": [-0.5, 0.3, 1.5]}, measure=jg.Stability())
    np.testing.assert_array_equal(ds.stable_equilibria, 1)
    np.testing.assert_allclose(ds.equilibrium_x.max("equilibrium")[:, 0], [0, 0.3, 1])


def test_a_state_on_a_switch_has_no_jacobian():
    with pytest.raises(jg.InputError, match="jumps at `x`"):
        jg.jacobian(HAWKS, [0.3])
    slopes = jax.vmap(lambda x: jg.jacobian(HAWKS, x))(np.array([[0.2], [0.3], [0.3 + 1e-9]]))
    np.testing.assert_array_equal(slopes.ravel(), [-1, np.nan, -1])


@pytest.mark.slow
def test_a_jump_that_runs_along_its_switch_holds_an_epidemic_at_the_threshold():
    def vaccination(t, x, p):
        s, i = x / p["N"]
        vaccinated = jnp.where(i > p["c"], 0.05, 0) * s
        return p["N"] * jnp.array([0.02 * (1 - s) - 2 * s * i - vaccinated, (2 * s - 0.52) * i])

    model = jg.ODE(vaccination, ("S", "I"), {"N": 1, "c": 0.01}, population=True)
    ds = jg.sweep(model, {"N": [1e-6, 1, 1e9], "c": [0.001, 0.01, 0.05]}, measure=jg.Stability())
    assert not ds.status.any() and (ds.stable_equilibria == 1).all()
    # At s = 0.26, the infected are (0.02 (1 - s) - v s) / 0.52, with v between 0 and 0.05.
    infected = ds.equilibrium_x.sel(equilibrium="S+I", state="I") / ds.N
    np.testing.assert_allclose(infected, [np.clip(ds.c, 0.0018 / 0.52, 0.0148 / 0.52)] * 3)


@pytest.mark.slow
def test_dry_friction_holds_a_spring_anywhere_within_its_force():
    model = jg.ODE(lambda t, x, p: [x[1], -x[0] - 0.3 * jnp.sign(x[1])], ("x", "v"))
    (line,) = jg.equilibria(model)
    assert line.kind == "line" and not line.points[:, 1].round(12).any()
    np.testing.assert_allclose(np.sort(line.points[[0, -1], 0]), [-0.3, 0.3], atol=1e-3)


@pytest.mark.slow
def test_the_steps_of_a_staircase_are_not_searched_and_the_status_says_so():
    model = jg.ODE(lambda t, x, p: p["a"] - jnp.floor(x), "x", {"a": 2.5})  # It rests at x = 3.
    with pytest.warns(UserWarning, match="UNDECIDED"):
        ds = jg.sweep(model, {"a": [2.5]}, measure=jg.Stability())
    assert ds.status == jg.Status.UNDECIDED and (ds.equilibrium_kind == RootKind.NONE).all()


@pytest.mark.slow
def test_a_kink_is_not_met_because_another_state_has_far_larger_units():
    """Wang's epidemic with limited treatment, and the infected in a unit of their own.

    With no infection S = 100, and the eigenvalues are -0.1 and 100 λ - 1.3.
    """

    def treated(t, x, p):
        healthy, ill = x[0], x[1] / p["unit"]
        new = p["lam"] * healthy * ill
        return [10 - 0.1 * healthy - new, p["unit"] * (new - 0.3 * ill - jnp.minimum(ill, 2))]

    model = jg.ODE(treated, ("S", "I"), {"lam": 0.005, "unit": 1}, population=True)
    ds = jg.sweep(model, {"unit": [1, 1e-6, 1e-12, 1e-15]}, measure=jg.Stability())
    assert (ds.stable_equilibria == 1).all()
    np.testing.assert_allclose(ds.leading_eigenvalue.sel(equilibrium="S"), -0.1)
