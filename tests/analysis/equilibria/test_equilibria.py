"""Equilibria against closed forms. Models share structures, since each costs a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from reference import REFERENCE, assert_reference

import jaxgame as jg

PAPER = np.array([[0.8, 10], [1, 9]])


def cubic(t, x, p):
    powers = [jnp.stack([1, v, v * v, v * v * v]) for v in x]
    return p["c"] @ powers[1] @ powers[0]


def planar(*equations):
    """Each equation is {(power of x, power of y): coefficient}."""
    c = np.zeros((2, 4, 4))
    for k, terms in enumerate(equations):
        for powers, value in terms.items():
            c[k][powers] = value
    return jg.ODE(cubic, ("x", "y"), {"c": c})


def epidemic(t, x, p):
    s, i, r = x
    infections = p["beta"] * s * i / (s + i + r)
    return [p["mu"] * (i + r) - infections, infections - (1 + p["mu"]) * i, i - p["mu"] * r]


def sir(mu):
    return jg.ODE(epidemic, ("S", "I", "R"), {"beta": 3, "mu": mu}, population=True)


def pairs(values):
    return [[v.real, v.imag] for v in np.sort(values)]


def kinds(found):
    return [p.kind for p in found]


def test_the_papers_density_game():
    origin, first, second, interior = found = jg.equilibria(jg.DensityGame(PAPER, [1, 5]))
    assert kinds(found) == ["node", "saddle", "saddle", "focus"]
    assert not any(p.stable for p in found)
    assert_reference("dg-interior", interior.x)
    assert_reference("dg-eig-r2-5", pairs(interior.eigenvalues))
    assert_reference("dg-eig-monomorphic", [np.sort(p.eigenvalues.real) for p in (first, second)])
    rates = [p.invasion_rates for p in found]
    np.testing.assert_allclose(rates, [[1, 5], [0, 1], [0.1, 0], [0, 0]])
    assert not origin.x.any()
    assert "unstable focus  0.08333 ± 0.5918i" in str(found)

    slow = jg.equilibria(jg.DensityGame(PAPER, [1, 2]))[-1]
    assert_reference("dg-eig-r2-2", pairs(slow.eigenvalues))
    assert slow.stable and slow.kind == "node"


def test_jacobian_at_an_empty_population_and_its_gradient():
    game = jg.DensityGame([[1, 10], [2, 9]], [1, 5])
    np.testing.assert_array_equal(jg.jacobian(game, [0, 0]), np.diag([1, 5]))
    invasion = jax.grad(lambda c: jg.jacobian(game.with_parameters({"c": c}), [1, 0])[1, 1])
    assert invasion(2.0) == pytest.approx(5 * 1 / 2**2)


@given(
    st.lists(st.floats(0.1, 10), min_size=6, max_size=6),
    st.sampled_from([1e-9, 1e-6, 1, 1e6, 1e12]),
    st.sampled_from([1e-8, 1, 1e8]),
)
def test_theorems_for_two_strategies_in_any_units(values, density, pace):
    a, b, c, d, r1, r2 = values
    delta, s = a * d - b * c, a - c + d - b
    h = (d - b) * (delta + (a - c) * (b - a)) * r1 + (a - c) * (delta + (d - b) * (c - d)) * r2
    assume(min(abs(a - c), abs(d - b), abs(h)) > 1e-3)
    game = jg.DensityGame(density * np.array([[a, b], [c, d]]), [pace * r1, pace * r2])
    _, first, second, *interior = jg.equilibria(game)
    np.testing.assert_allclose([first.x, second.x], density * np.diag([a, d]))
    assert (first.stable, second.stable) == (a > c, d > b)
    assert len(interior) == ((a - c) * (d - b) > 0)
    for point in interior:
        np.testing.assert_allclose(point.x, density * np.array([d - b, a - c]) * delta / s**2)
        assert point.eigenvalues.sum() / pace == pytest.approx(-h / (s * delta))
        product = -(a - c) * (d - b) * r1 * r2 / delta
        assert point.eigenvalues.prod() / pace**2 == pytest.approx(product)
        assert (point.kind == "saddle") == (a > c)
        assert point.stable == (a < c and h > 0)


def test_equal_payoffs_give_one_line():
    origin, line = jg.equilibria(jg.DensityGame(np.full((2, 2), 10), [50, 1]))
    assert (origin.kind, line.kind, line.stable) == ("node", "line", False)
    np.testing.assert_allclose(line.points.sum(1), 10)
    np.testing.assert_allclose(np.sort(line.points[[0, -1], 0]), [0, 10], atol=1e-3)


@pytest.mark.parametrize("c", [0.3, 0.1 + 0.2])
def test_a_equal_to_c_gives_a_non_hyperbolic_pure_state(c):
    found = jg.equilibria(jg.DensityGame([[0.3, 10], [c, 9]], [1, 5]))
    assert kinds(found) == ["node", "non-hyperbolic", "saddle"]


@pytest.mark.parametrize("shift", [0, -1, 1000])
@pytest.mark.parametrize(("win", "loss"), [(1, 1), (2, 1), (1, 2)])
def test_rock_paper_scissors_ignores_the_eigenvalue_off_the_simplex(win, loss, shift):
    payoff = np.array([[0, -loss, win], [win, 0, -loss], [-loss, win, 0]]) + shift
    *corners, centre = jg.equilibria(jg.Replicator(payoff))
    assert kinds(corners) == ["saddle"] * 3
    expected = (loss - win) / 6 + np.array([1j, -1j]) * np.sqrt(3) * (win + loss) / 6
    np.testing.assert_allclose(centre.eigenvalues, expected, atol=1e-10)
    assert centre.kind == ("non-hyperbolic" if win == loss else "focus")
    assert centre.stable == (win > loss)


def test_continua_on_a_simplex_come_once():
    assert kinds(jg.equilibria(jg.Replicator(np.full((3, 3), 0.3)))) == ["surface"]
    # The first two strategies are twins, in a Hawk-Dove game with the third.
    found = jg.equilibria(jg.Replicator([[1, 1, 4], [1, 1, 4], [2, 2, 3]]))
    assert kinds(found) == ["node", "line", "line"]
    np.testing.assert_allclose(found[1].points[:, 2], 0)
    np.testing.assert_allclose(found[2].points[:, 2], 0.5)


@given(st.integers(0, 10**6))
def test_three_strategies_match_linear_algebra_on_every_face(seed):
    payoff = np.random.default_rng(seed).normal(size=(3, 3))
    expected = []
    for face in [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]:
        x = np.zeros(3)
        x[face] = np.linalg.solve(payoff[np.ix_(face, face)], np.ones(len(face)))
        expected += [x / x.sum()] if (x[face] / x.sum() > 0).all() else []
    found = jg.equilibria(jg.Replicator(payoff))
    np.testing.assert_allclose([p.x for p in found], expected, atol=1e-10)


def test_rare_mutation_moves_equilibria_off_the_corners():
    found = jg.equilibria(jg.Replicator([[4, 0], [3, 2]], mutation_rate=1e-12))
    np.testing.assert_allclose([p.x.min() for p in found], [0.5e-12, 1 / 3, 1e-12], rtol=1e-6)
    assert [p.stable for p in found] == [True, False, True]


def test_public_goods():
    *_, interior = jg.equilibria(jg.PublicGoods(8, 3, 1, 1.2))
    assert_reference("pg-interior", [interior.x[0] / interior.x.sum(), 1 - interior.x.sum()])
    assert_reference("pg-eig", pairs(interior.eigenvalues))
    empty, threshold, cooperators = jg.equilibria(jg.PublicGoods(8, 4, 1, 2), faces=1)
    assert_reference("pg-cooperators", [1 - cooperators.x[0], 1 - threshold.x[0]])
    assert empty.stable
    for factor, count in [(1 - 1e-8, 2), (1 + 1e-8, 0)]:
        model = jg.PublicGoods(8, 4, 1, factor * REFERENCE["pg-dmax"]["value"])
        assert len(jg.equilibria(model, faces=[["cooperators"]])) == count


@pytest.mark.parametrize("name", ["hd-fig1-roots", "hd-fig3-roots"])
def test_hawk_dove_roots(name):
    p = REFERENCE[name]["parameters"]
    model = jg.HawkDove(p["W"], p["d"], breeding_survival=p["b"], background=p["W_b"], reduced=True)
    mixed, barrier = jg.equilibria(model, faces="interior")
    assert_reference(name, [mixed.x[0], barrier.x[0]])
    assert mixed.stable and not barrier.stable


def test_hawk_dove_is_bistable_in_figure_3():
    found = jg.equilibria(jg.HawkDove(10, 0.5, breeding_survival=0.9, background=0.1))
    hawks, mixed = (p.x for p in found if p.stable)
    assert_reference("hd-fig3a-end", hawks)
    assert_reference("hd-fig3b-end", mixed)


def test_a_conserved_total_adds_no_zero_eigenvalue():
    free, endemic = jg.equilibria(sir(0.1), x0=[990, 10, 0])
    np.testing.assert_allclose([free.x[0], endemic.x[0], endemic.x.sum()], [1e3, 1100 / 3, 1e3])
    np.testing.assert_allclose(free.eigenvalues, [1.9, -0.1])
    assert free.invasion_rates[1] == pytest.approx(1.9)
    assert endemic.stable and endemic.eigenvalues.prod() == pytest.approx(0.1 * 1.9)
    with pytest.warns(UserWarning, match=r"S \+ I \+ R = 1\b"):
        assert jg.equilibria(sir(0.1))[1].x.sum() == pytest.approx(1)
    assert kinds(jg.equilibria(sir(0), x0=[990, 10, 0])) == ["line"]


def test_real_states_with_and_without_a_box():
    model = planar({(1, 0): 1, (3, 0): -1}, {(0, 1): 4, (0, 3): -1})
    grid = [[x, y] for x in (-1, 0, 1) for y in (-2, 0, 2)]
    found = jg.equilibria(model)
    np.testing.assert_allclose([p.x for p in found], grid)
    assert [p.stable for p in found] == [bool(x and y) for x, y in grid]
    inside = jg.equilibria(model, bounds={"x": (0, 5), "y": (1, 2)})
    np.testing.assert_allclose([p.x for p in inside], [[0, 2], [1, 2]])
    assert str(jg.equilibria(model, bounds=(3, 4))) == "No equilibria found."


@pytest.mark.parametrize(
    ("first", "second", "x", "verdict"),
    [
        ({(0, 0): 1, (1, 0): -2, (2, 0): 1}, {(0, 1): -1}, [1, 0], "unstable"),  # x' = (1 - x)²
        ({(3, 0): -1}, {(0, 0): 1, (0, 1): -1}, [0, 1], "stable"),  # x' = -x³
        ({(3, 0): 1}, {(0, 0): 1, (0, 1): -1}, [0, 1], "unstable"),
        ({(0, 0): 8, (1, 0): -12, (2, 0): 6, (3, 0): -1}, {(0, 1): -1}, [2, 0], "stable"),
        ({(0, 1): 1}, {(2, 0): 1, (1, 1): -1}, [0, 0], "unstable"),  # Bogdanov-Takens: a cusp
        # The Brusselator at its Hopf point, which is supercritical.
        ({(0, 0): 1, (1, 0): -3, (2, 1): 1}, {(1, 0): 2, (2, 1): -1}, [1, 2], "stable"),
        # x'' + x = k x'³, whose energy changes at the rate k x'⁴.
        ({(0, 1): 1}, {(1, 0): -1, (0, 3): 1}, [0, 0], "unstable"),
        ({(0, 1): 1}, {(1, 0): -1, (0, 3): -1}, [0, 0], "stable"),
        ({(0, 1): 1}, {(1, 0): -1, (3, 0): -1}, [0, 0], "neutral"),  # Duffing's, with no friction
    ],
)
def test_a_degenerate_point_comes_once_and_is_judged_by_its_higher_terms(first, second, x, verdict):
    (point,) = jg.equilibria(planar(first, second))
    assert (point.kind, point.verdict) == ("non-hyperbolic", verdict)
    assert point.stable == (verdict == "stable")
    np.testing.assert_allclose(point.x, x, atol=1e-3)


def test_a_circle_of_equilibria_is_one_line():
    model = planar({(1, 0): 1, (3, 0): -1, (1, 2): -1}, {(0, 1): 1, (2, 1): -1, (0, 3): -1})
    found = jg.equilibria(model)
    (line,) = [p for p in found if p.kind == "line"]
    assert sorted(kinds(found)) == ["line", "node"]
    np.testing.assert_allclose(np.hypot(*line.points.T), 1)
    np.testing.assert_allclose(np.ptp(line.points, axis=0), 2, atol=1e-3)


def test_life_stages_share_an_invasion_rate():
    def stages(t, x, p):
        return [3 * x[1] - 2 * x[0], x[0] - x[1] - x[1] ** 2]

    origin, full = jg.equilibria(jg.ODE(stages, ("young", "adult"), population=True))
    np.testing.assert_allclose(origin.invasion_rates, (np.sqrt(13) - 3) / 2)
    np.testing.assert_allclose(full.x, [0.75, 0.5])


def test_the_faces_of_fifty_species_can_be_chosen_but_not_all_listed():
    interaction = np.eye(50) + 0.002 * np.random.default_rng(0).random((50, 50))
    model = jg.LotkaVolterra(1, interaction)
    with pytest.raises(jg.InputError, match="faces="):
        jg.equilibria(model, faces="all")
    (point,) = jg.equilibria(model, faces="interior")
    np.testing.assert_allclose(point.x, np.linalg.solve(interaction, np.ones(50)))
    assert point.stable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [1, 2, 3]}, "bounds"),
        ({"bounds": {"x1": (2, 1)}}, "low < high"),
        ({"bounds": {"y": (0, 1)}}, "Unknown state"),
        ({"faces": "inside"}, "interior"),
        ({"faces": ["x1"]}, "lists of the types"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.equilibria(jg.DensityGame(PAPER, 1), **options)


def test_the_refusal_of_a_map_names_the_measures_that_take_it():
    with pytest.raises(jg.InputError, match="`Attractor`, `Basins`, `Orbit` and `Lyapunov`"):
        jg.equilibria(jg.Map(lambda t, x, p: x / 2, "x"))


def test_a_model_that_depends_on_time_is_refused():
    model = jg.ODE(lambda t, x, p: jnp.sin(t) * x, "x")
    with pytest.raises(jg.InputError, match="depends on time"):
        jg.equilibria(model)
    with pytest.raises(jg.InputError, match="which finds a forced cycle"):
        jg.cycle(model, [1])
    with pytest.raises(jg.InputError, match="t="):
        jg.jacobian(model, 1)
    assert jg.jacobian(model, 1, t=2)[0, 0] == pytest.approx(np.sin(2))
