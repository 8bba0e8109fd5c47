"""Revision protocols, against their definitions written out in loops and against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.models._switches import has_jumps

RANDOM = np.random.default_rng(0)
PROTOCOLS = ["logit", "smith", "bnn", "best_response"]


def revision(game, protocol, **options):
    return jg.Revision(game, protocol, noise=0.3 if protocol == "logit" else None, **options)


def mean_dynamic(protocol, x, payoffs):
    """Inflow less outflow, from the rate at which a player of `i` turns to `j`."""

    def rate(i, j):
        return {
            "logit": np.exp(payoffs[j] / 0.3) / np.exp(payoffs / 0.3).sum(),
            "smith": max(payoffs[j] - payoffs[i], 0),
            "bnn": max(payoffs[j] - x @ payoffs, 0),
            "best_response": payoffs[j] == payoffs.max(),
        }[protocol]

    each = range(len(x))
    return [sum(x[j] * rate(j, i) - x[i] * rate(i, j) for j in each) for i in each]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_field_is_the_mean_dynamic_of_the_protocol(protocol):
    a, b = RANDOM.normal(size=(2, 2, 3))
    x, y = np.array([0.3, 0.7]), np.array([0, 0.4, 0.6])
    field = jax.jit(lambda model, x: model.vector_field(0, x))
    wanted = [*mean_dynamic(protocol, x, a @ y), *mean_dynamic(protocol, y, x @ b)]
    assert_allclose(field(revision(jg.BimatrixGame(a, b), protocol), np.r_[x, y]), wanted)
    curved = revision(lambda x: jnp.cos(3 * x), protocol, states=list("abc"))
    assert_allclose(field(curved, y), mean_dynamic(protocol, y, np.cos(3 * y)), atol=1e-15)


def test_only_best_response_has_switches_and_wrappers_keep_them():
    assert [has_jumps(revision(np.eye(2), p)) for p in PROTOCOLS] == [False, False, False, True]
    assert has_jumps(jg.Seasonal(revision(np.eye(2), "best_response"), "a", 0.1, 5))


def test_best_response_slides_along_a_tie_of_two_into_the_tie_of_three():
    # The rarest does best. So the second rises alone until it meets the first at t = ln 1.3, and
    # then both share the inflow. The third decays as exp(-t) until all are level.
    t = np.array([0.1, 0.5, 3])
    run = jg.simulate(revision(-np.eye(3), "best_response"), [0.3, 0, 0.7], 3, ts=t)
    third = np.maximum(0.7 * np.exp(-t), 1 / 3)
    first = np.where(t < np.log(1.3), 0.3 * np.exp(-t), (1 - third) / 2)
    assert_allclose(run.x, np.c_[first, 1 - first - third, third], atol=1e-7)


@pytest.mark.parametrize("protocol", ["smith", "bnn"])
def test_hawk_dove_has_one_rest_point_and_it_is_no_corner(protocol):
    cost = np.array([1, 3, 4, 10])
    games = np.array([[[1 - c / 2, 2], [0, 1]] for c in cost])
    ds = jg.sweep(revision(games[0], protocol), {"payoff": games}, measure=jg.Stability())
    assert not ds.status.any() and (ds.stable_equilibria == 1).all()
    hawks = ds.equilibrium_x.values[..., 0]
    assert_allclose(hawks[~np.isnan(hawks)], np.minimum(2 / cost, 1), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Revision(np.eye(2), "smth"), "smith"),
        (lambda: jg.Revision(np.eye(2), "logit"), "needs a positive `noise`"),
        (lambda: jg.Revision(np.eye(2), "logit", noise=0), "`noise` is 0"),
        (lambda: jg.Revision(np.eye(2), "bnn", noise=1), "has no `noise`"),
        (lambda: jg.Revision(np.ones((2, 3)), "bnn"), "square"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()


@pytest.mark.slow
def test_best_response_stays_at_a_tie_of_three_that_attracts_though_a_tie_of_two_repels():
    # The first two strategies by themselves are a coordination game. Even so, Euler's method with
    # short steps ends beside the interior equilibrium, where all earn the same.
    game = np.array([[-0.205, -1.043, 0.613], [-0.2, -0.437, 0.52], [-0.477, 1.389, 0.351]])
    equal = np.linalg.solve(game, np.ones(3))
    ds = jg.sweep(
        revision(game, "best_response"), {"x0": [[0.5, 0.3, 0.2]]}, measure=jg.FinalState(40)
    )
    assert_allclose(ds.x[0], equal / equal.sum(), atol=1e-6)


def by_supports(game):
    """The Nash equilibria of a generic game, by solving for equal payoffs on each support."""
    for used in map(np.array, itertools.product([False, True], repeat=len(game))):
        x = np.zeros(len(game))
        x[used] = np.linalg.solve(game[np.ix_(used, used)], np.ones(used.sum()))
        if used.any() and (x[used] * x.sum() > 0).all() and used[(game @ x / x.sum()).argmax()]:
            yield x / x.sum()


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["bnn", "best_response"])
def test_the_rest_points_of_random_games_are_their_nash_equilibria(protocol):
    games = np.random.default_rng(0).normal(size=(60, 3, 3))
    ds = jg.sweep(revision(games[0], protocol), {"payoff": games}, measure=jg.Stability())
    assert not ds.status.any()
    for game, found in zip(games, ds.equilibrium_x.values, strict=True):
        found = found[~np.isnan(found[:, 0])]
        assert_allclose(sorted(found.tolist()), sorted(map(list, by_supports(game))), atol=1e-9)


@pytest.mark.slow
def test_best_response_lists_each_line_of_equilibria_once():
    # The first two tie against x3 = 0, and all three against x2 = 1/2.
    found = jg.equilibria(revision([[1, 1, 0], [1, 1, 0], [2, 0, 1]], "best_response"))
    lines = [rest for rest in found if rest.kind == "line"]
    ends = sorted(sorted(line.points[[0, -1]].round(3).tolist()) for line in lines)
    assert ends == [[[0, 0.5, 0.5], [0.5, 0.5, 0]], [[0, 1, 0], [0.5, 0.5, 0]]]
