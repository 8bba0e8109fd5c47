"""`jg.singular_strategies`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.analysis.strategies._derivatives import Slopes
from jaxgame.analysis.strategies._singular_search import search

ROLES = {"traits": ("u", "v"), "resident": "resident", "mutant": "mutant"}
TRAITS = {"u": 0.5, "v": 0.5}


def snowdrift(x, y, b2=-1.4, c2=-1.6):
    """The gradient is 1.44 + (4 b2 - 2 c2) x, and the curvature 2 (b2 - c2)."""
    return 6 * (x + y) + b2 * (x + y) ** 2 - 4.56 * y - c2 * y**2


def with_gradient(gradient):
    """A fitness with this selection gradient, and the curvature -2."""
    return lambda x, y: (y - x) * gradient(x) - (y - x) ** 2


def listed(found, digits=6):
    return [(round(each.x, digits), each.kind) for each in found]


def test_the_snowdrift_game_branches():
    # Doebeli, Hauert and Killingback (2004).
    (found,) = jg.singular_strategies(snowdrift, (0, 1))
    assert found.kind == "branching"
    assert np.allclose([found.x, found.slope, found.curvature], [0.6, -2.4, 0.4], rtol=1e-13)


def test_a_sweep_maps_the_kinds_of_the_snowdrift_game():
    # Round values put the strategy on the end of the span, and make the curvature zero.
    b2, c2 = np.arange(-30, 11, 2), np.arange(-400, 201, 4)
    axes = {"b2": b2 / 10, "c2": c2 / 100}
    ds = jg.sweep(snowdrift, axes, measure=jg.AdaptiveDynamics((0, 1)))
    slope, curvature = 40 * b2[:, None] - 2 * c2, 10 * b2[:, None] - c2
    names = np.array(ds.singular_kind.attrs["flag_meanings"].split())
    kind = np.select([slope > -144, curvature > 0, curvature < 0], [0, 2, 1], 5)
    assert names[[0, 1, 2, 5]].tolist() == ["NONE", "CSS", "BRANCHING", "DEGENERATE"]
    assert (ds.singular_kind[..., 0] == kind).all() and (ds.singular_count == (kind > 0)).all()
    assert np.allclose(ds.singular_x.values[kind > 0, 0], -144 / slope[kind > 0], rtol=1e-12)
    assert np.allclose(ds.selection_gradient.sel(end="high"), 1.44 + slope / 100)
    legend = {text.get_text() for text in jg.plot.phase_diagram(ds).get_legend().get_texts()}
    assert legend == {
        "none: the trait rises",
        "continuously stable",
        "branching point",
        "degenerate",
    }


@pytest.mark.parametrize(
    ("gradient", "expected"),
    [
        (lambda x: (x - 0.3) * (x - 0.30001), [(0.3, "css"), (0.30001, "garden_of_eden")]),
        (lambda x: (x - 0.3) ** 2, [(0.3, "degenerate")]),
        (lambda x: x * x - 0.6 * x + 0.09, [(0.3, "degenerate")]),
        (lambda x: x * x - 0.6 * x + 0.09 + 1e-12, []),
        (lambda x: -((x - 0.3) ** 3), [(0.3, "degenerate")]),
        (lambda x: x * (1 - x), [(0, "garden_of_eden"), (1, "css")]),
        (lambda x: 1 / (x - 0.3), []),
        (lambda x: jnp.where(x < 0.3, 1, -1), [(0.3, "degenerate")]),
        (lambda x: jnp.sqrt(x - 0.3) - 0.01, [(0.3001, "garden_of_eden")]),
        (lambda x: (x - 0.5) ** 2 / (0.5 - x), [(0.5, "degenerate")]),
        (lambda x: (0.9 - x) * jnp.exp(-300 * x), [(0.9, "css")]),
    ],
    ids=[
        "pair",
        "double",
        "expanded",
        "miss",
        "triple",
        "ends",
        "pole",
        "jump",
        "edge",
        "hole",
        "faint",
    ],
)
def test_hard_zeros(gradient, expected):
    assert listed(jg.singular_strategies(with_gradient(gradient), (0, 1))) == expected


def test_random_polynomials_have_all_their_zeros_found():
    rng = np.random.default_rng(0)
    roots = rng.uniform(-0.1, 1.1, (2000, 5))
    roots[:, 1] = roots[:, 0] + 10 ** rng.uniform(-9, -1, len(roots))
    roots[::2, 3] = roots[::2, 2]

    def fitness(x, y, roots):
        return with_gradient(lambda x: jnp.prod(x - roots))(x, y)

    ds = jg.sweep(fitness, {"roots": roots}, measure=jg.AdaptiveDynamics((0, 1), places=5))
    for zeros, x, kinds in zip(roots, ds.singular_x.values, ds.singular_kind.values, strict=True):
        inside, times = np.unique(zeros[(zeros >= 0) & (zeros <= 1)], return_counts=True)
        np.testing.assert_allclose(x[kinds > 0], inside, atol=2e-11)
        assert ((kinds[kinds > 0] == 5) == (times > 1)).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_many_zeros_in_any_units(unit):
    found = jg.singular_strategies(
        lambda x, y: (y - x) * jnp.sin(x / unit) + (y - x) ** 2, (0, 700 * unit)
    )
    assert np.allclose([each.x / unit for each in found], np.pi * np.arange(223), atol=1e-9)
    assert [each.kind for each in found[:2]] == ["repeller", "branching"]


def test_what_has_no_single_answer_is_said():
    (flat,) = found = jg.singular_strategies(lambda x, y: (0.1 + 0.2) * y * x - 0.3 * x * y, (0, 1))
    assert flat.kind == "degenerate" and flat.span == (0, 1) and "all the way" in repr(found)
    found = jg.singular_strategies(lambda x, y: -jnp.log(y - 0.5), (0, 1))
    assert not found and "lowers" in repr(found) and "no value from 0 to 0.5" in repr(found)
    with pytest.warns(UserWarning, match="may be missing"):
        jg.singular_strategies(with_gradient(lambda x: jnp.sin(1 / x)), (1e-9, 1), steps=16)
    with pytest.raises(jg.SolveError, match="no value"):
        jg.singular_strategies(lambda x, y: jnp.log(-1 - y), (0, 1))


@pytest.mark.parametrize(
    ("unknown", "in_doubt"), [((0.7, 0.72), False), ((0.6, 0.8), True), ((0.29, 0.31), True)]
)
def test_only_a_short_gap_away_from_any_zero_is_bridged(unknown, in_doubt):
    def evaluate(model, x):
        gap, one = (unknown[0] < x) & (x < unknown[1]), np.ones(len(x))
        gradient, error = np.where(gap, np.nan, 0.3 - x), np.where(gap, np.inf, 1e-15)
        return Slopes(gradient, -one, -one, error, 0 * one, 0 * one)

    assert search(evaluate, 1, (0, 1), 128).in_doubt.tolist() == [in_doubt]


def test_one_bad_point_harms_no_other():
    def fitness(x, y, k):
        return (y - x) * jnp.sin(jnp.sqrt(k) * x) + 0 * jnp.sqrt(k)

    with pytest.warns(UserWarning, match="2 of 3"):
        ds = jg.sweep(fitness, {"k": [-1, 16, 900]}, measure=jg.AdaptiveDynamics((0.1, 1)))
    assert ds.status.values.tolist() == [jg.Status.NOT_FINITE, 0, jg.Status.TOO_LARGE]
    assert ds.singular_count.values.tolist() == [-1, 1, -1]


def test_a_changed_closure_is_seen():
    best = [0.25]

    def fitness(x, y):
        return -((y - best[0]) ** 2)

    assert listed(jg.singular_strategies(fitness, (0, 1))) == [(0.25, "css")]
    best[0] = 0.7
    assert listed(jg.singular_strategies(fitness, (0, 1))) == [(0.7, "css")]


@pytest.mark.parametrize(
    ("fitness", "options", "message"),
    [
        (snowdrift, {"span": (1, 0)}, "span"),
        (snowdrift, {"span": (0, np.inf)}, "span"),
        (snowdrift, {"x0": [1, 0]}, "go with a model"),
        (3, {}, "function"),
        (lambda x: x, {}, r"\(resident, mutant\)"),
        (lambda x, y: [x, y], {}, "one real number"),
        (lambda x, y: y if x > 0 else x, {}, "jnp.where"),
        (lambda x, y: y - 2 * abs(y - x), {}, "kink"),
        (jg.LotkaVolterra([1, 1], np.eye(2)), {}, "traits"),
    ],
)
def test_bad_input_is_refused(fitness, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.singular_strategies(fitness, **{"span": (0, 1)} | options)


def test_a_model_on_patches_is_refused():
    model = jg.Patches(jg.LotkaVolterra([1, 1], np.ones((2, 2))), 1 - np.eye(2), 0.1)
    roles = {"traits": ("r1", "r2"), "resident": "x1", "mutant": "x2"}
    with pytest.raises(jg.InputError, match="patches"):
        jg.singular_strategies(model, (1, 2), x0=[1, 0], **roles)


def test_tracing_is_refused():
    with pytest.raises(jg.InputError, match="jit"):
        jax.grad(lambda b: jg.singular_strategies(lambda x, y: b * y, (0, 1))[0].x)(1.0)


def test_the_invasibility_plot_marks_the_strategy():
    ax = jg.plot.invasibility(snowdrift, span=(0, 1))
    (point,) = [line for line in ax.lines if line.get_label() == "branching point"]
    assert np.allclose(point.get_xydata(), 0.6)


def competition(t, x, p):
    """Dieckmann and Doebeli (1999), with the resource at its best at 0.3."""
    traits = jnp.stack([p["u"], p["v"]])
    overlap = jnp.exp(-((traits[:, None] - traits) ** 2) / (2 * p["width"] ** 2))
    return 1 - overlap @ x / jnp.exp(-((traits - 0.3) ** 2) / 2)


@pytest.mark.slow
def test_a_model_of_competition_branches_if_that_is_narrow():
    model = jg.ODE(competition, ["resident", "mutant"], TRAITS | {"width": 0.5}, per_capita=True)
    (found,) = jg.singular_strategies(model, (-1, 1), x0=[1, 0], **ROLES)
    assert np.allclose([found.x, found.slope, found.curvature], [0.3, -1, 3], rtol=1e-11)
    measure = jg.AdaptiveDynamics((-1, 1), **ROLES)
    ds = jg.sweep(model, {"width": [0.9, 1, 1.1]}, x0=[1, 0], measure=measure)
    assert ds.singular_kind.values[:, 0].tolist() == [2, 5, 1]
    for wrong, message in (({"traits": ("v", "u")}, "first"), ({"x0": [1, 1]}, "0 in `x0`")):
        with pytest.raises(jg.InputError, match=message):
            jg.singular_strategies(model, (-1, 1), **ROLES | {"x0": [1, 0]} | wrong)


@pytest.mark.slow
def test_virulence_evolves_to_the_largest_reproduction_number():
    # Births make up for all deaths, so the total is conserved. With transmission 3 √v and a life of
    # 1 / (1 + v), R0 is largest at v = 1, and the disease dies out beyond (7 ± 3 √5) / 2. At rest
    # S = (1 + u) / (3 √u), so the gradient is (1 - u) / (2 u), and the curvature -1/2 at u = 1.
    def sis(t, x, p):
        virulence = jnp.stack([p["u"], p["v"]])
        infected = (3 * jnp.sqrt(virulence) * x[0] - 1 - virulence) * x[1:]
        return jnp.append(-infected.sum(), infected)

    model = jg.ODE(sis, ["S", "resident", "mutant"], TRAITS, population=True)
    (best,) = found = jg.singular_strategies(model, (0.01, 10), x0=[0.9, 0.1, 0], **ROLES)
    assert np.allclose([best.x, best.slope, best.curvature], [1, -0.5, -0.5], rtol=1e-10)
    assert "dies out" in repr(found) and "6.8" in repr(found)


@pytest.mark.slow
def test_a_mutant_with_two_stages():
    # Juveniles mature at the rate m, and adults bear 8 (1 - m) e^(-adults). With deaths at rate 1,
    # R0 = m (1 - m) / (1 + m) times a constant, which is largest at √2 - 1. The rate solves
    # (λ + 1 + m)(λ + 1) = c m (1 - m), so there its curvature is -2 c / (2 + m), with c = 1 / m².
    def stages(t, x, p):
        young, old, m = x[::2], x[1::2], jnp.stack([p["u"], p["v"]])
        born = 8 * (1 - m) * jnp.exp(-old.sum()) * old
        return jnp.stack([born - (1 + m) * young, m * young - old], axis=1).ravel()

    model = jg.ODE(stages, ["J", "A", "j", "a"], TRAITS, population=True)
    roles = {"traits": ("u", "v"), "resident": ["J", "A"], "mutant": ["j", "a"]}
    (found,) = jg.singular_strategies(model, (0.2, 0.6), x0=[1, 1, 0, 0], **roles)
    m = np.sqrt(2) - 1
    assert np.allclose([found.x, found.curvature, found.slope], [m, *[-2 / m**2 / (2 + m)] * 2])


@pytest.mark.slow
@pytest.mark.parametrize("r", [1.5, 2.3])
def test_a_map_at_rest_and_on_a_cycle(r):
    # In Ricker's map the mean density is K on any attractor, so f = r (1 - K(u) / K(v)).
    def ricker(t, x, p):
        room = jnp.exp(-((jnp.stack([p["u"], p["v"]]) - 0.3) ** 2) / 2)
        return x * jnp.exp(p["r"] * (1 - x.sum() / room))

    model = jg.Map(ricker, ["resident", "mutant"], TRAITS | {"r": r}, population=True)
    (found,) = jg.singular_strategies(model, (0, 1), x0=[0.5, 0], **ROLES)
    assert np.allclose([found.x, found.slope, found.curvature], [0.3, -r, -r], rtol=1e-4)


@pytest.mark.slow
def test_a_resident_that_cycles_agrees_with_scipy():
    def attack(half, food):
        return (0.5 + 1.3 * half**1.5) / (half + food)

    def growth(t, x, p):
        rate = attack(jnp.stack([p["u"], p["v"]]), x[0])
        return jnp.append(1 - x[0] - rate @ x[1:], rate * x[0] - 0.3)

    def gradient(half):
        def field(t, z):
            food, consumer = np.exp(z[:2])
            rate, gain = attack(half, food), attack(half + 1e-30j, food).imag * 1e30
            return [1 - food - rate * consumer, rate * food - 0.3, gain * food]

        def peak(t, z):
            return field(t, z)[1]

        peak.direction = -1
        run = solve_ivp(field, (0, 250), [-1, -1, 0], "DOP853", events=peak, rtol=1e-10, atol=1e-11)
        return np.diff(run.y_events[0][-2:, 2])[0] / np.diff(run.t_events[0][-2:])[0]

    model = jg.ODE(growth, ["food", "resident", "mutant"], TRAITS, per_capita=True)
    found = jg.singular_strategies(model, (0.2, 1), x0=[0.5, 0.2, 0], steps=16, **ROLES)
    x = found[0].x
    assert 0.3 * x / (0.2 + 1.3 * x**1.5) < (1 - x) / 2  # At rest, food is left of the hump.
    slope = (gradient(x + 1e-3) - gradient(x - 1e-3)) / 2e-3
    assert abs(gradient(x) / slope) < 1e-6
    assert found[0].slope == pytest.approx(slope, rel=1e-3)
