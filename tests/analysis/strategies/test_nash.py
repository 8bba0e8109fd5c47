"""`jg.nash`, against brute force in fractions, Nashpy, and games worked by hand."""

import itertools
import math
import warnings
from fractions import Fraction

import exact_games
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.matrix_games import _enumeration
from jaxgame.analysis.matrix_games._arithmetic import Referee

ZEEMAN = [[0, 6, -4], [-3, 0, 5], [-1, 3, 0]]


def rounded(points):
    return sorted(tuple(round(float(v), 5) for v in x) for x in points)


def listed(found):
    return sorted((rounded(each.points), each.strict, each.ess) for each in found)


def by_brute_force(matrix):
    expected = []
    for corners in exact_games.symmetric_sets(matrix):
        x, *others = corners
        earned = np.array(matrix.tolist(), object) @ x
        strict = not others and (earned == max(earned)).sum() == 1
        expected.append((rounded(corners), strict, not others and exact_games.is_ess(matrix, x)))
    return sorted(expected)


def integer_games(count, sizes=(2, 3, 3, 4, 4, 5)):
    """Few distinct payoffs, so that most have ties."""
    rng = np.random.default_rng(15)
    for k in range(count):
        n = sizes[k % len(sizes)]
        yield rng.integers(0, rng.integers(2, 6), (n, n))


def test_random_integer_games_agree_with_brute_force():
    seen = set()
    for matrix in integer_games(100):
        found = jg.nash(matrix)
        assert listed(found) == by_brute_force(matrix), matrix
        seen |= {(min(len(each.points), 3), each.strict, each.ess) for each in found}
    assert len(seen) == 5  # Strict, an ESS, neither, a segment and a larger set.


@pytest.mark.parametrize(
    "disguise",
    [
        lambda a: a * 0.1 + 0.2,
        lambda a: a / 3 + 1e6,
        lambda a: a * math.pi * 1e-200,
        lambda a: a * 1e200 / 7,
        lambda a: a + 1e15,
        lambda a: a * math.e + np.sqrt(np.arange(2, len(a) + 2)),
        lambda a: a / 10 + np.arange(len(a))[:, None] / 7 - np.arange(len(a))[:, None] / 7,
    ],
)
def test_units_shifts_and_rounding_change_nothing(disguise):
    for matrix in integer_games(60):
        assert listed(jg.nash(disguise(matrix))) == listed(jg.nash(matrix)), matrix


def test_a_tie_that_rounding_hides_is_found_and_reported():
    found = jg.nash([[0.1 + 0.2, 1], [0.3, 1]])
    assert listed(found) == [([(0, 1), (1, 0)], False, False)]
    assert "rounding" in repr(found) and "Nash set, point 1 of 2" in repr(found)


def test_a_hidden_tie_among_irrational_payoffs():
    # The third strategy is a mixture of the two of a hawk-dove game, and so can stand in for it.
    mix = np.array([[1, 0], [0, 1], [1 / math.e, 1 - 1 / math.e]])
    (found,) = jg.nash(mix @ np.array([[0, math.pi], [math.sqrt(2), 0]]) @ mix.T)
    assert len(found.points) == 2
    assert np.allclose(found.points @ mix[:, 0], math.pi / (math.pi + math.sqrt(2)))


@pytest.mark.parametrize("errors", [100, 1000])
def test_sixteen_computed_strategies_agree_with_their_exact_payoffs(errors):
    # The memory-one strategies of Nowak and Sigmund (1993), whose payoffs take a linear solve.
    def payoffs(error, solution):
        chances = list(itertools.product([1 - error, error], repeat=4))
        for own, other in itertools.product(chances, repeat=2):
            p, q = np.array(own), np.array(other)[[0, 2, 1, 3]]
            moves = np.array([p * q, p * (1 - q), (1 - p) * q, (1 - p) * (1 - q)])
            yield np.dot(solution(np.eye(4, dtype=int) - moves + 1, [1] * 4), [2, -1, 3, 0])

    exact = list(payoffs(Fraction(1, errors), exact_games.solution))
    unit = math.lcm(*(value.denominator for value in exact))
    whole = np.array([int((value + 1) * unit) for value in exact], object).reshape(16, 16, 1, 1)
    (group,) = _enumeration._groups([whole], Referee.of(1), None)
    found = jg.nash(np.reshape(list(payoffs(1 / errors, np.linalg.solve)), (16, 16)))
    assert rounded(each.x for each in found) == rounded(group.x[..., 0])
    assert sum(each.ess for each in found) == group.ess.sum()


def test_typed_payoffs_are_exact_however_small_their_difference():
    assert [each.strict for each in jg.nash([[1e9, 0], [0, 1e-12]])] == [True, True, False]
    assert listed(jg.nash([[2**52 + 1, 5], [2**52, 5]]))[1] == ([(1, 0)], True, True)


def test_an_ess_needs_copositivity_and_not_a_definite_form():
    # All tie against the first. Its lead over the mutant (u, v) is u² + 2c uv + v².
    for c, stable in ((3, True), (-0.9, True), (-1, False), (-3, False)):
        first = jg.nash([[0, 0, 0], [0, -1, -c], [0, -c, -1]])
        assert any(each.ess and each.x[0] == 1 for each in first) == stable


def test_the_centre_of_a_zero_sum_game_is_no_ess():
    a, b, c = np.sqrt([2, 3, 5])
    (centre,) = jg.nash([[0, -a, b], [a, 0, -c], [-b, c, 0]])
    assert np.allclose(centre.x, np.array([c, b, a]) / (a + b + c)) and not centre.ess


def test_bimatrix_games_agree_with_brute_force():
    rng = np.random.default_rng(2)
    for _ in range(60):
        row, column = rng.integers(0, 3, (2, *rng.integers(1, 5, 2)))
        expected = sorted(map(rounded, exact_games.bimatrix_sets(row, column)))
        for game in (jg.BimatrixGame(row, column), jg.BimatrixGame(row / 3 + 0.1, column * 0.7)):
            assert sorted(rounded(each.points) for each in jg.nash(game)) == expected


def test_games_without_ties_agree_with_nashpy():
    nashpy = pytest.importorskip("nashpy")
    rng = np.random.default_rng(3)
    for n in (2, 3, 4, 5, 5):
        row, column = rng.integers(-(10**4), 10**4, (2, n, n))
        theirs = [np.concatenate(pair) for pair in nashpy.Game(row, column).vertex_enumeration()]
        found = jg.nash(jg.BimatrixGame(row, column))
        assert rounded(each.x for each in found) == rounded(theirs)
        assert all(each.ess == each.strict == (each.x.max() == 1) for each in found)
        same = [x for x, y in nashpy.Game(row, row.T).vertex_enumeration() if np.allclose(x, y)]
        assert rounded(each.x for each in jg.nash(row)) == rounded(same)


def test_a_coordination_game_has_an_equilibrium_on_every_face():
    found = jg.nash(np.eye(8))
    assert len(found) == 2**8 - 1 and sum(each.ess for each in found) == 8


@pytest.mark.parametrize("support", [1, 2, 3])
def test_a_narrow_search_finds_the_extreme_equilibria_that_fit(support):
    for matrix in integer_games(12, (5, 6)):
        for game in (matrix, jg.BimatrixGame(matrix, matrix[::-1].T)):
            whole = np.concatenate([each.points for each in jg.nash(game)])
            fits = (whole.reshape(len(whole), -1, len(matrix)) > 0).sum(2).max(1) <= support
            narrow = [x for each in jg.nash(game, support=support) for x in each.points]
            assert set(rounded(narrow)) == set(rounded(whole[fits]))


def test_a_large_game_is_refused_with_the_option_that_narrows_it():
    matrix = np.random.default_rng(0).normal(size=(200, 200)) + 3 * np.eye(200)
    for game in (matrix, jg.BimatrixGame(matrix, matrix), jg.Replicator(matrix[:30, :30])):
        with pytest.raises(jg.InputError, match=r"too large.*`support=\d"):
            jg.nash(game)
    pure = np.flatnonzero(matrix.argmax(0) == np.arange(200))
    assert [each.x.argmax() for each in jg.nash(matrix, support=1)] == pure.tolist()


@pytest.mark.parametrize(
    ("game", "message"),
    [
        ([[1, 2, 3], [4, 5, 6]], "shape"),
        ([[1, np.nan], [0, 1]], "finite"),
        ((np.eye(2), np.eye(2)), "BimatrixGame"),
        (lambda x: x, "states"),
        (jg.LotkaVolterra([1], [[1]]), "no payoffs"),
        ("hawk", "numbers"),
    ],
)
def test_what_is_no_game_is_refused(game, message):
    with pytest.raises(jg.InputError, match=message):
        jg.nash(game)


def test_tracing_is_refused():
    with pytest.raises(jg.InputError, match="jit"):
        jax.jit(jg.nash)(jnp.eye(2))


def test_the_dynamics_play_no_part():
    for model in (jg.Moran(ZEEMAN, 10, 1), jg.Revision(ZEEMAN, "logit", noise=0.3)):
        assert listed(jg.nash(model)) == listed(jg.nash(ZEEMAN))


def test_zeemans_game_and_its_table_of_rest_points():
    # Zeeman (1980): the centre attracts under the replicator, but only the corner is an ESS.
    nash = [(1, 0, 0), (0.8, 0, 0.2), (1 / 3,) * 3]
    found = jg.nash(ZEEMAN)
    assert np.allclose([each.x for each in found], nash)
    assert [(each.strict, each.ess) for each in found] == [(True, True), *[(False, False)] * 2]
    rests = jg.equilibria(jg.Replicator(ZEEMAN))
    assert np.allclose([rest.x for rest in rests if rest.nash], nash)
    assert [rest.ess for rest in rests if rest.stable] == [True, False]
    assert repr(rests).count("Nash") == 3 and repr(rests).count("ESS") == 1


def test_rest_points_of_random_games_have_the_marks_of_brute_force():
    for matrix in integer_games(15, (3,)):
        expected = {tuple(points): marks for points, *marks in by_brute_force(matrix)}
        for rest in jg.equilibria(jg.Replicator(matrix * 0.1 + 0.2)):
            if len(rest.points) == 1:
                earned = matrix @ rest.x
                assert rest.nash == (earned.max() < rest.x @ earned + 1e-9)
                marks = expected.get(tuple(rounded([rest.x])), [False, False])
                assert [rest.strict, rest.ess] == marks


def test_a_model_of_densities_has_no_marks():
    rests = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))
    assert all(rest.nash is None for rest in rests) and "game" not in repr(rests)


@pytest.mark.slow
def test_a_stag_hunt_among_twenty():
    # Pacheco, Santos, Souza and Skyrms (2009), with the roots from SciPy.
    def payoffs(counts, p):
        return jnp.where(counts[0] >= 10, counts[0] * 12 / 20, 0) - jnp.array([1, 0])

    found = jg.nash(jg.GroupGame(payoffs, 20, ["C", "D"]))
    assert np.allclose([each.x[0] for each in found], [0, 0.40149036, 0.61687646])
    assert [(e.strict, e.ess) for e in found] == [(True, True), (False, False), (False, True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [  # The first strategy's lead is a cubic in its share, here from the highest power down.
        ([-1, 0, 0, 0], [(0, True)]),
        ([1, 0, 0, 0], [(0, False), (1, True)]),
        ([0, -1, 1, -0.25], [(0, True), (0.5, False)]),  # -(x - 1/2)²
        ([-1, 1.5, -0.75, 0.125], [(0.5, True)]),  # -(x - 1/2)³
    ],
)
def test_higher_orders_decide_where_the_slope_is_zero(coefficients, expected):
    def payoffs(x, p):
        return jnp.array([jnp.polyval(p["lead"], x[0]), 0])

    with warnings.catch_warnings(action="ignore"):  # A double root upsets the index test.
        found = jg.nash(payoffs, states=["a", "b"], params={"lead": coefficients})
    assert sorted((round(each.x[0], 3), each.ess) for each in found) == expected


@pytest.mark.slow
def test_a_matrix_given_as_a_function_has_the_same_equilibria():
    def payoffs(x, p):
        return p["matrix"] @ x

    # In the second, the first two tie, and the third invades once the second has over a half.
    for matrix in (ZEEMAN, [[0, 0, 0], [0, 0, 0], [-1, 1, -1]], [[0, 0, 1], [0, 0, 1], [0, 1, 0]]):
        found = jg.nash(payoffs, states=["a", "b", "c"], params={"matrix": matrix})
        exact = jg.nash(matrix)
        assert [each.ess for each in found] == [each.ess for each in exact]
        for sampled, corners in zip(found, exact, strict=True):
            ends = [sorted(each.points[[0, -1]].round(3).tolist()) for each in (sampled, corners)]
            assert np.allclose(*ends, atol=1e-3)


@pytest.mark.slow
def test_loners_are_stable_just_where_two_cooperators_earn_less():
    # Hauert, De Monte, Hofbauer and Sigmund (2002). Every strategy earns sigma among loners, so the
    # slopes decide: a rare cooperator who meets another gets r - 1.
    def payoffs(counts, p):
        players = counts[0] + counts[1]
        share = 3 * counts[0] / jnp.maximum(players, 1)
        return jnp.where(players > 1, jnp.array([share - 1, share, p["sigma"]]), p["sigma"])

    game = jg.GroupGame(payoffs, 5, ["C", "D", "L"], {"sigma": 1})
    loners, centre = jg.nash(game)
    assert np.allclose([loners.x, centre.x], [[0, 0, 1], [0.269330118, 0.269330118, 0.461339763]])
    assert not loners.ess and not centre.ess
    (loners,) = jg.nash(game.with_parameters({"sigma": 2.1}))
    assert loners.ess and not loners.strict
