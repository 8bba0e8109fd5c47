"""One-parameter diagrams, against closed forms and independently computed values."""

import jax
import numpy as np
import planar
import pytest
from reference import REFERENCE, assert_reference
from scipy.integrate import solve_ivp
from textbook import BAUTIN, BAZYKIN, BRUSSELATOR, LORENZ, ROSENZWEIG, ROSSLER, TAKENS

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=rel if np.all(np.equal(expected, 0)) else 0)


def special(diagram):
    return [p for p in diagram.points if p.kind != "node_focus"]


def of_kind(diagram, kind):
    return [p for p in diagram.points if p.kind == kind]


def values(diagram, kind):
    return [p.value for p in of_kind(diagram, kind)]


def flow(field, x0, t1, **options):
    """SciPy's solution of x' = field(*x)."""
    settings = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(lambda t, x: field(*x), (0, t1), x0, **settings, **options)


def goods(*parameters):
    return jg.Frequencies(jg.PublicGoods(*parameters), size="free", drop_last=True)


def test_the_density_game():
    """The interior point's trace vanishes at r2 / r1 = 58 / 13."""
    diagram = jg.bifurcations(GAME, "r2", (1, 12))
    (hopf,) = special(diagram)
    assert (hopf.kind, hopf.value) == ("hopf", close(58 / 13))
    assert_reference("dg-node-focus", values(diagram, "node_focus"))
    assert_reference("dg-l1", [hopf.l1, hopf.frequency])
    assert_reference("dg-hopf-gradient", [hopf.gradient[name] for name in "abcd"])
    assert_reference("dg-hopf-gradient", np.ravel(hopf.gradient["payoff"]))
    assert hopf.gradient["r1"] == close(58 / 13)
    (cycles,) = [b for b in diagram.branches if b.kind == "cycle"]
    assert cycles.stable[1:].all()
    period, _ = REFERENCE["dg-cycle-period"]["value"]
    assert np.interp(5, cycles.values, cycles.period) == close(period, 1e-2)
    assert "supercritical" in repr(diagram)


def test_a_subcritical_density_game_has_a_fold_of_cycles_before_its_hopf_point():
    game = GAME.with_parameters({"payoff": [[0.2, 10], [0.4, 5]]})
    fold, hopf = special(jg.bifurcations(game, "r2", (4, 8)))
    assert (fold.kind, hopf.kind, hopf.value) == ("cycle_fold", "hopf", close(6.2))
    assert fold.value < 6
    assert_reference("dg-l1-subcritical", [hopf.l1, hopf.frequency])


def test_the_birth_rate_game():
    game = jg.BirthRateGame([[0.8, 10], [1, 9]], [1.2, 5])
    assert_reference("dgb-hopf", jg.threshold(game, "beta2", (1.5, 8), x0=[2, 0.4]))


def test_the_five_public_goods_thresholds():
    diagram = jg.bifurcations(goods(8, 3, 1, 1.2), "r", (2.02, 7.5), x0=[0.4, 0.7], cycles=False)
    interior = [p for p in diagram.points if 0 < p.x[0] < 1 and 0 < p.x[1] < 1]
    focus, hopf, node = interior
    assert_reference("pg-node-focus", [focus.value, node.value])
    assert_reference("pg-hopf", hopf.value)
    assert_reference("pg-l1-b1", [hopf.l1, hopf.frequency])
    crossings = [p.value for p in of_kind(diagram, "transcritical") if p.x[1] < 1]
    assert_reference("pg-transcritical", crossings)


def test_public_goods_in_counts_with_a_low_death_rate():
    diagram = jg.bifurcations(jg.PublicGoods(8, 3, 1, 0.8), "r", (2.02, 7.5), cycles=False)
    assert_reference("pg-transcritical-low-d", values(diagram, "transcritical"))
    assert [p.invader for p in of_kind(diagram, "transcritical")] == list(jg.PublicGoods.states)
    assert not values(diagram, "hopf")


@pytest.mark.parametrize("size", [8, 12])
def test_public_goods_hopf_points_without_births(size):
    diagram = jg.bifurcations(goods(size, 3, 0, 0.5), "r", (2.6, 3.2), x0=[0.4, 0.7], cycles=False)
    (hopf,) = of_kind(diagram, "hopf")
    assert hopf.value == close(size * (size ** (1 / (size - 1)) - 1))
    if size == 8:
        assert_reference("pg-hopf-b0", [hopf.value, *hopf.x])
    # l1 grows with the square of the eigenvector's length.
    vector = np.linalg.eig(jg.jacobian(goods(size, hopf.value, 0, 0.5), hopf.x))[1][:, 0]
    assert_reference(f"pg-l1-N{size}", [hopf.l1, hopf.l1 / abs(vector[0]) ** 2])


def test_public_goods_folds_of_cycles():
    diagrams = [
        jg.bifurcations(goods(size, 3, 0, 0.5), "r", span, x0=[0.4, 0.7])
        for size, span in [(9, (2.84, 2.85)), (12, (3.035, 3.06))]
    ]
    assert_reference("pg-fold", [value for d in diagrams for value in values(d, "cycle_fold")])


@pytest.mark.parametrize("a", [1, 2])
def test_brusselator(a):
    """At (a, b / a) the trace is b - 1 - a² and the determinant a²."""
    (hopf,) = special(jg.bifurcations(BRUSSELATOR.with_parameters({"a": a}), "b", (0.5, 6)))
    assert hopf.kind == "hopf"
    l1 = -(a**2 + 2) / (2 * a * (2 * a**2 + 1))
    assert [hopf.value, hopf.frequency, hopf.l1] == close([1 + a**2, a, l1])
    assert hopf.gradient["a"] == close(2 * a)


def test_lorenz():
    """The Hopf point is at rho = s (s + b + 3) / (s - b - 1), with ω² = b (s + rho).

    l1 is Kuznetsov's formula, with the derivatives of the field written out here.
    """
    sigma, beta, rho = 10, 8 / 3, 470 / 19
    x, omega = (beta * (rho - 1)) ** 0.5, (beta * (sigma + rho)) ** 0.5
    jacobian = np.array([[-sigma, sigma, 0], [1, -1, -x], [x, x, -beta]])
    eigenvalues, vectors = np.linalg.eig(jacobian)
    q, p = vectors[:, eigenvalues.imag.argmax()], np.linalg.inv(vectors)[eigenvalues.imag.argmax()]

    def second(u, v):
        return np.array([0, -u[0] * v[2] - u[2] * v[0], u[0] * v[1] + u[1] * v[0]])

    mean = np.linalg.solve(jacobian, second(q, q.conj()))
    harmonic = np.linalg.solve(2j * omega * np.eye(3) - jacobian, second(q, q))
    l1 = (p @ (second(q.conj(), harmonic) - 2 * second(q, mean))).real / (2 * omega)

    pitchfork, *hopfs = special(jg.bifurcations(LORENZ, "rho", (0.5, 30), cycles=False))
    assert (pitchfork.kind, pitchfork.value) == ("pitchfork", close(1))
    assert [p.kind for p in hopfs] == ["hopf", "hopf"]
    for hopf in hopfs:
        assert hopf.value == close(470 / 19)
        assert [hopf.frequency, hopf.l1] == close([omega, l1], 1e-7)
        assert [hopf.gradient["sigma"], hopf.gradient["beta"]] == close([53 / 361, 1980 / 361])


def test_rosenzweig_macarthur_from_the_prey_alone():
    """The predator invades at K = d / (1 - d), and the Hopf point is at (1 + d) / (1 - d)."""
    invasion, hopf = special(jg.bifurcations(ROSENZWEIG, "K", (0.5, 5), x0=[4, 0]))
    assert (invasion.kind, invasion.value, invasion.invader) == ("transcritical", close(1), "y")
    assert [hopf.value, *hopf.x, hopf.frequency] == close([3, 1, 4 / 3, 6**-0.5])
    assert hopf.gradient["d"] == close(8)

    def field(x, y):
        return [x * (1 - x / 3) - x * y / (1 + x), x * y / (1 + x) - y / 2]

    l1 = planar.first_lyapunov(field, [1, 4 / 3], [[0, -1 / 2], [1 / 3, 0]])
    assert hopf.l1 == close(float(l1), 1e-7)


def test_bautin_normal_form():
    """Cycles have b1 + b2 s - s² = 0 for s = radius², so they fold at b1 = -b2² / 4."""
    diagram = jg.bifurcations(BAUTIN, "b1", (-0.5, 0.5))
    fold, hopf = special(diagram)
    assert (fold.kind, fold.value) == ("cycle_fold", close(-0.25, 1e-7))
    assert fold.gradient["b2"] == close(-0.5, 1e-6)
    assert (hopf.kind, hopf.value, hopf.l1) == ("hopf", close(0), close(2))
    (cycles,) = [b for b in diagram.branches if b.kind == "cycle"]
    s = cycles.x_max[:, 0] ** 2
    np.testing.assert_allclose(cycles.values + s - s**2, 0, atol=1e-6)
    clear = np.abs(s - 0.5) > 1e-3
    np.testing.assert_array_equal(cycles.stable[clear], s[clear] > 0.5)


def test_takens_normal_form_has_a_hopf_point_and_a_cycle_that_ends_in_a_loop():
    diagram = jg.bifurcations(TAKENS.with_parameters({"b2": -0.5}), "b1", (-0.3, 0.3))
    hopf, fold = special(diagram)
    assert [hopf.kind, fold.kind] == ["hopf", "fold"]
    assert [hopf.value, hopf.frequency, fold.value] == [close(0), close(0.5**0.5), close(1 / 16)]
    (cycles,) = [b for b in diagram.branches if b.kind == "cycle"]
    assert "period" in cycles.ends[1]

    def escapes(b1):
        """Whether the saddle's unstable manifold comes back outside its stable one."""
        saddle = 0.25 + (1 / 16 - b1) ** 0.5
        rate = np.roots([1, saddle, 0.5 - 2 * saddle]).max()

        def past(t, u):
            return u[0] - saddle - 0.1

        past.terminal = True
        start = [saddle - 1e-7, -1e-7 * rate]
        return (
            flow(lambda x, y: [y, b1 - x / 2 + x**2 - x * y], start, 100, events=past).status == 1
        )

    assert [escapes(cycles.values[-1] * (1 + side)) for side in (1e-5, -1e-5)] == [True, False]
    (hopf, _) = special(jg.bifurcations(TAKENS, "b1", (-0.1, 0.3), cycles=False))
    assert hopf.l1 == close(-0.25)


def test_a_neutral_saddle_is_no_hopf_point():
    diagram = jg.bifurcations(TAKENS.with_parameters({"b2": 1}), "b1", (-0.3, 0.3))
    assert [(p.kind, p.value) for p in special(diagram)] == [("fold", close(0.25))]


def test_bazykin_has_two_points_close_together():
    points = special(jg.bifurcations(BAZYKIN, "alpha", (0, 1.2), cycles=False))
    assert [p.kind for p in points] == ["hopf", "hopf", "transcritical"]
    # The predator needs x = 1 / (1 - alpha), and the prey alone reaches 100.
    assert [p.value for p in points] == close([*planar.BAZYKIN_HOPF, 0.99], 1e-8)
    l1 = [float(planar.lyapunov(1 / (1 - alpha), alpha, 0)) for alpha in planar.BAZYKIN_HOPF]
    assert [p.l1 for p in points[:2]] == close(l1, 1e-6)


def test_hopf_points_a_ten_thousandth_apart_are_both_found():
    def field(t, u, p):
        g = 1e-8 / 4 - (p["k"] - 0.3) ** 2 - u[0] ** 2 - u[1] ** 2
        return [g * u[0] - u[1], u[0] + g * u[1]]

    model = jg.ODE(field, ("x", "y"), {"k": 0})
    diagram = jg.bifurcations(model, "k", (0, 1), x0=[0, 0], cycles=False)
    assert values(diagram, "hopf") == close([0.3 - 5e-5, 0.3 + 5e-5])


def test_rossler_doubles_its_period_twice():
    given = jg.cycle(ROSSLER, [1, 1, 0])
    points = of_kind(jg.bifurcations(ROSSLER, "c", (2.4, 3.9), cycles=[given]), "period_doubling")
    once, twice = points
    assert once.value < twice.value
    assert twice.period == close(2 * once.period, 0.01)
    for point in points:  # SciPy's run closes, and its variational equation has the multiplier -1.

        def field(x, y, z, *nearby, c=point.value):
            jacobian = np.array([[0, -1, -1], [1, 0.2, 0], [z, 0, x - c]])
            return [
                -y - z,
                x + 0.2 * y,
                0.2 + z * (x - c),
                *(jacobian @ np.reshape(nearby, (3, 3))).flat,
            ]

        end = flow(field, [*point.x, *np.eye(3).flat], point.period).y[:, -1]
        np.testing.assert_allclose(end[:3], point.x, atol=1e-5)
        assert np.linalg.eigvals(end[3:].reshape(3, 3)).real.min() == close(-1, 1e-5)


def test_a_torus_point():
    """A cycle of radius √k drives a rotation whose growth rate is its squared radius less m."""

    def field(t, u, p):
        x, y, v, w = u
        s = x**2 + y**2
        g, h = p["k"] - s, s - p["m"] - v**2 - w**2
        return [g * x - y, x + g * y, h * v - 0.3 * w, 0.3 * v + h * w]

    model = jg.ODE(field, ("x", "y", "v", "w"), {"k": 0, "m": 0.5})
    hopf, torus = special(jg.bifurcations(model, "k", (-0.2, 1), x0=[0, 0, 0, 0]))
    assert [hopf.kind, torus.kind, torus.value] == ["hopf", "torus", close(0.5, 1e-7)]
    assert torus.gradient["m"] == close(1, 1e-5)


def test_a_builder_ties_parameters_on_a_simplex():
    """At the centre the eigenvalues' real part is eps / 6 - 3 mu."""

    def game(mu, eps=0.9):
        lose = -1 - eps
        payoff = jax.numpy.array([[0, lose, 1], [1, 0, lose], [lose, 1, 0]])
        return jg.Replicator(payoff, mutation_rate=mu)

    (hopf,) = special(jg.bifurcations(game, "mu", (0.02, 0.1), x0=[0.3, 0.3, 0.4], cycles=False))
    assert [hopf.value, hopf.gradient["eps"]] == close([0.9 / 18, 1 / 18])


def test_a_builder_may_take_any_keywords():
    game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
    diagram = jg.bifurcations(lambda **given: game.with_parameters(given), "r1", (0.2, 3))
    assert values(diagram, "transcritical") == close([0.5, 2])  # r2 / 2 and 2 r2


@pytest.mark.parametrize(("time", "density"), [(1e6, 1e-6), (1e-6, 1e6)])
def test_units_do_not_move_a_point(time, density):
    game = jg.DensityGame(GAME.payoff * density, GAME.growth * time)
    (hopf,) = special(jg.bifurcations(game, "r2", (time, 8 * time), cycles=False))
    assert hopf.value == close(58 / 13 * time)


def test_no_bifurcation_is_an_empty_result_and_an_early_end_has_its_reason():
    diagram = jg.bifurcations(GAME, "r2", (3, 4))
    assert diagram.points == ()
    assert "No bifurcation for r2" in repr(diagram)
    runaway = jg.ODE(lambda t, x, p: 1 - p["k"] * x, ["x"], {"k": 1})
    assert "grows without bound" in repr(jg.bifurcations(runaway, "k", (0, 2), x0=[1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GAME, "r3", (1, 8)), "r2"),
        ((GAME, "growth", (1, 8)), r"growth\[0\]"),
        ((GAME, "r2", (-1, 8)), "Keep both ends"),
        ((GAME, "r2", (1, 1)), "two different"),
        ((GAME, "r2", (1, np.nan)), "finite"),
        ((GAME, "r2", 3), r"\(start, stop\)"),
        ((jg.Seasonal(GAME, "r1", 0.1, 10), "r2", (1, 8)), "time"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jg.InputError, match=message):
        jg.bifurcations(*arguments)
