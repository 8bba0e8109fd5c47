"""`jg.Nash`, against brute force in fractions and closed forms."""

import exact_games
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg

NASH, ESS, STRICT, SET = 1, 2, 3, 4


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def test_the_four_dilemmas_and_the_ties_between_them():
    # With R = 1 and P = 0, cooperation is strict if T < 1, and defection if S < 0. The grid's own
    # 0 and 1 are off by rounding.
    s, t = np.arange(-7, 8), np.arange(-7, 8)[:, None]
    game = jg.Replicator([[1, 0], [0, 0]], states=["C", "D"])
    ds = jg.sweep(
        game, {"c": 0.3 + 0.1 * (t.ravel() + 7), "b": 0.1 * (s + 3) - 0.3}, measure=jg.Nash()
    )
    for name, own, other in (("C", -t, s), ("D", -s, t)):
        kind = np.select([own > 0, (own == 0) & (other > 0), (own == 0) & (other < 0)], [3, 2, 1])
        assert (ds.nash_kind.sel(support=name) == kind).all()
    mixed = np.select([(s > 0) & (t > 0), (s < 0) & (t < 0), (s == 0) & (t == 0)], [ESS, NASH, SET])
    assert (ds.nash_kind.sel(support="C+D") == mixed).all()
    share = ds.nash_x.sel(support="C+D", state="C").values
    assert np.allclose((share * (s + t) - s)[mixed > 0], 0)
    assert {"ESS: C, D; other Nash: C+D", "ESS: C+D", "Nash set: C+D"} < legend(
        jg.plot.phase_diagram(ds)
    )
    assert legend(jg.plot.phase_diagram(ds, by="count")) == {"0 ESSs", "1 ESS", "2 ESSs"}


@pytest.mark.parametrize("disguise", [lambda a: a, lambda a: a / 3 + 0.1, lambda a: a + 1e15])
def test_a_stack_of_integer_games_agrees_with_brute_force(disguise):
    games = np.random.default_rng(1).integers(0, 4, (150, 3, 3))
    ds = jg.sweep(jg.Replicator(games[0]), {"payoff": disguise(games * 1.0)}, measure=jg.Nash())
    for game, x, stable in zip(games, ds.nash_x.values, ds.ess_count.values, strict=True):
        sets = [list(each) for each in exact_games.symmetric_sets(game)]
        middles = [np.mean(np.array(each, float), axis=0).round(9).tolist() for each in sets]
        assert sorted(x[~np.isnan(x[:, 0])].round(9).tolist()) == sorted(middles)
        assert stable == sum(len(each) == 1 and exact_games.is_ess(game, each[0]) for each in sets)


def test_two_populations():
    # The row player's first strategy is dominant once its loss in a mismatch turns to a gain.
    game = jg.BimatrixGame([[2, 0], [0, 1]], [[1, 0], [0, 2]])
    ds = jg.sweep(game, {"row[0,1]": [0, 1, 2]}, measure=jg.Nash())
    assert ds.nash_count.values.tolist() == [3, 2, 1] and ds.ess_count.values.tolist() == [2, 1, 1]
    assert np.allclose(ds.nash_x[0].sel(support="x1+x2+y1+y2"), [2 / 3, 1 / 3, 1 / 3, 2 / 3])


def test_large_games_are_counted_or_refused():
    with pytest.warns(UserWarning, match="INVALID"):
        ds = jg.sweep(
            lambda a: jg.Replicator(np.eye(9) * a / (a - 3)), {"a": [1, 0, 3, 4]}, measure=jg.Nash()
        )
    assert ds.nash_count.values.tolist() == [1, 1, -1, 511] and "nash_x" not in ds
    assert ds.ess_count.values.tolist() == [1, 0, -1, 9]
    with pytest.raises(jg.InputError, match="support="):
        jg.sweep(jg.Replicator(np.eye(40)), {"payoff[0,0]": [1]}, measure=jg.Nash())
    with pytest.raises(jg.InputError, match="no payoffs"):
        jg.sweep(jg.LotkaVolterra([1], [[1]]), {"r1": [1]}, measure=jg.Nash())


@pytest.mark.slow
def test_the_volunteers_dilemma_under_other_dynamics():
    # One volunteer in five earns all 1, at the cost c. Diekmann (1985): each shirks with chance
    # c^(1/4), and always if c > 1.
    def payoffs(counts, p):
        return (counts[0] > 0) - jnp.array([p["c"], 0])

    model = jg.Moran(jg.GroupGame(payoffs, 5, ["help", "shirk"], {"c": 0.5}), 50, 1)
    ds = jg.sweep(model, {"c": [0.1, 0.5, 2]}, measure=jg.Nash())
    assert ds.nash_count.values.tolist() == [1, 1, 1]
    assert ds.nash_kind.max("support").values.tolist() == [ESS, ESS, STRICT]
    assert np.allclose(ds.nash_x.sel(state="shirk").max("support"), [0.1**0.25, 0.5**0.25, 1])
