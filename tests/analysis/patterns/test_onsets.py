"""Turing and wave points in both continuers, against closed forms and a search by brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import jaxgame as jg


def brusselator_field(t, x, p):
    u, v = x
    return [p["A"] - (p["B"] + 1) * u + u**2 * v, p["B"] * u - u**2 * v]


BRUSSELATOR = jg.ODE(brusselator_field, ["u", "v"], {"A": 2.0, "B": 2.0}, space="nonnegative")


def in_space(model, diffusion):
    return jg.Spatial(model, diffusion, (128, 128), 1)


def onset(a, slow, fast):
    """The Brusselator's B at which det(J - q D) has a double root, q = A / √(slow fast)."""
    return (1 + a * (slow / fast) ** 0.5) ** 2


def linear_field(t, x, p):
    return p["J"] @ x


def linear(matrix, diffusion):
    names = [f"x{i}" for i in range(len(matrix))]
    return jg.Spatial(jg.ODE(linear_field, names, {"J": matrix}), diffusion, 8, 1)


def test_the_brusselator_has_its_turing_point_before_its_hopf_point():
    diagram = jg.bifurcations(in_space(BRUSSELATOR, [1, 8]), "B", (1.5, 6), x0=[2, 1], cycles=False)
    turing, hopf = diagram.points
    assert (turing.kind, hopf.kind, turing.frequency) == ("turing", "hopf", None)
    assert_allclose([turing.value, turing.wavenumber**2], [onset(2, 1, 8), 2 / 8**0.5], 1e-10)
    by_a, *by_diffusion = jax.grad(onset, (0, 1, 2))(2.0, 1.0, 8.0)
    assert_allclose(turing.gradient["A"], by_a, 1e-9)
    assert_allclose(turing.gradient["diffusion"], by_diffusion, 1e-9)
    (branch,) = diagram.branches
    assert (branch.stable == (branch.values < turing.value - 1e-8)).all()
    assert "wavenumber 0.840896" in str(diagram)


@pytest.mark.parametrize("diffusion", [1.0, [1, 2], [0, 0]])
def test_a_state_that_is_unstable_when_well_mixed_has_no_turing_point(diffusion):
    """The Hopf point B = 5 comes first. With equal diffusion, `onset` would give 9."""
    model = in_space(BRUSSELATOR, np.broadcast_to(diffusion, 2))
    with pytest.raises(jg.SolveError, match=r"hopf at 5\b.*stable when well mixed"):
        jg.threshold(model, "B", (1.5, 12), kind="turing", x0=[2, 1])


def test_the_turing_curve_goes_on_past_the_hopf_curve_but_bounds_nothing_there():
    box = {"B": (1.5, 7), "diffusion[1]": (2.5, 20)}
    found = jg.boundaries(in_space(BRUSSELATOR, [1, 8]), box, x0=[2, 1], lines=1)
    hopf, turing = sorted(found.curves, key=lambda curve: curve.kind)
    b, fast = turing.values.values()
    assert_allclose([b, turing.wavenumber**2], [onset(2, 1, fast), 2 / fast**0.5], 1e-9)
    assert (fast.min(), fast.max(), found.notes) == (2.5, 20, ())
    assert (turing.stable == (b < 5)).all()
    assert (hopf.stable == (onset(2, 1, hopf.values["diffusion[1]"]) > 5)).all()
    labels = [text.get_text() for text in jg.plot.boundaries(found).get_legend().get_texts()]
    assert "Turing" in labels


def test_a_builder_may_tie_diffusion_to_anything():
    def model(ratio, slow=0.5):
        return in_space(BRUSSELATOR.with_parameters({"B": 3}), [slow, slow * ratio])

    (point,) = jg.bifurcations(model, "ratio", (1, 30), x0=[2, 1.5], cycles=False).points
    assert_allclose(point.value, 4 / (3**0.5 - 1) ** 2, 1e-10)
    assert abs(point.gradient["slow"]) < 1e-9  # Only the ratio matters.


def test_an_activator_that_does_not_diffuse_gives_endlessly_short_waves():
    """det(J - q D) = det J - q J00, so every short wave grows once J00 = B - 1 is positive."""
    model = in_space(BRUSSELATOR, [0, 8])
    points = jg.bifurcations(model, "B", (0.2, 1.9), x0=[2, 1], cycles=False).points
    (point,) = (point for point in points if point.kind != "node_focus")
    assert (point.kind, point.wavenumber) == ("turing", np.inf)
    assert_allclose(point.value, 1, 1e-10)
    assert_allclose(point.gradient["diffusion"], [np.nan, 0], atol=1e-12)


def test_a_conserved_total_gathers_in_endlessly_long_waves():
    """det(J - q D) = q (b D0 - a D1) + q² D0 D1, so long waves grow once a > b D0 / D1."""

    def exchange(t, x, p):
        flow = p["a"] * x[0] + p["b"] * x[1]
        return [flow, -flow]

    model = jg.Spatial(jg.ODE(exchange, ["u", "v"], {"a": 0.1, "b": 2.0}), [1, 4], 8, 1)
    (point,) = jg.bifurcations(model, "a", (0, 1.5), x0=[1, -0.05], cycles=False).points
    assert (point.kind, point.wavenumber) == ("turing", 0)
    assert_allclose([point.value, point.gradient["b"]], [0.5, 0.25], 1e-9)
    assert_allclose(point.gradient["diffusion"], [0.5, -0.125], 1e-9)


def on_a_simplex():
    """Near (1/2, 1/2, 0), J = [[1, -1], [3, -2]] in (x, z). So 4 D = (D - 2)², with D that of z."""

    def field(t, x, p):
        change = 4 * x[0] * x[1] * (x[0] - 0.5 - x[2])
        return [change, -change, 3 * (x[0] - 0.5) - 2 * x[2]]

    space = jg.Space.simplex(2) * jg.Space.real(1)
    return jg.Spatial(jg.ODE(field, ["x", "y", "z"], space=space), [1, 1, 2], 8, 1)


def test_frequencies_keep_their_sum():
    value = jg.threshold(on_a_simplex(), "diffusion[2]", (1, 20), kind="turing", x0=[0.5, 0.5, 0])
    assert_allclose(value, 4 + 12**0.5, 1e-10)
    with pytest.raises(jg.InputError, match="same `diffusion`"):
        jg.threshold(on_a_simplex(), "diffusion[0]", (0.1, 2), kind="turing")


def test_a_well_mixed_model_has_no_such_points():
    with pytest.raises(jg.InputError, match=r"jg\.Spatial"):
        jg.threshold(BRUSSELATOR, "B", (1, 5), kind="turing")
    with pytest.raises(jg.InputError, match=r"jg\.Spatial"):
        jg.boundaries(BRUSSELATOR, {"A": (1, 2), "B": (1, 5)}, kinds=["wave"])


def by_brute_force(matrix, diffusion):
    """The peak of the dispersion relation from a fine grid and SciPy, as (q, eigenvalue)."""

    def values(log_q):
        return np.linalg.eigvals(matrix - np.exp(log_q)[..., None, None] * np.diag(diffusion))

    grid = np.linspace(-9, 9, 400)
    best = grid[values(grid).real.max(-1).argmax()]
    options = {"bounds": (best - 0.05, best + 0.05), "options": {"xatol": 1e-9}}
    best = minimize_scalar(lambda x: -values(np.array(x)).real.max(), **options).x
    return np.exp(best), max(values(np.array(best)), key=np.real)


SPAN = (1, 300)


def random_onsets(each):
    """So many Turing and wave points of stable 4 x 4 matrices, as the last coefficient grows.

    In every other one, the first type does not diffuse.
    """
    rng, found = np.random.default_rng(1), {"turing": [], "wave": []}
    while min(map(len, found.values())) < each:
        matrix, others = rng.normal(size=(4, 4)) - 0.6 * np.eye(4), rng.uniform(0.8, 1.25, 3)
        others[0] *= rng.integers(2)
        if np.linalg.eigvals(matrix).real.max() > 0 or matrix[0, 0] > -0.05:
            continue

        def growth(last, matrix=matrix, others=others):
            return by_brute_force(matrix, [*others, last])[1].real

        if growth(SPAN[0]) < 0 < growth(SPAN[1]):
            value = brentq(growth, *SPAN, xtol=1e-12)
            q, eigenvalue = by_brute_force(matrix, [*others, value])
            found["wave" if eigenvalue.imag else "turing"].append(
                (matrix, [*others, 1], value, q, abs(eigenvalue.imag))
            )
    return {kind: cases[:each] for kind, cases in found.items()}


def test_random_onsets_are_those_found_by_brute_force():
    for kind, cases in random_onsets(3).items():
        for matrix, diffusion, value, q, omega in cases:
            model = linear(matrix, diffusion)
            points = jg.bifurcations(model, "diffusion[3]", SPAN, x0=np.zeros(4)).points
            assert [point.kind for point in points] == [kind]
            assert_allclose(points[0].value, value, 1e-8)
            assert_allclose([points[0].wavenumber ** 2, points[0].frequency or 0], [q, omega], 1e-5)
            # Scaling J, or all of D, leaves the onset where it is, in proportion.
            gradient = points[0].gradient
            assert abs(np.sum(gradient["J"] * matrix)) < 1e-7 * value
            assert_allclose(gradient["diffusion"] @ diffusion, value, 1e-7)


@pytest.mark.slow
def test_the_traced_search_finds_the_same_wave_points_and_gradients():
    def wave(matrix, diffusion):
        model = linear(matrix, diffusion)
        return jg.threshold(model, "diffusion[3]", SPAN, kind="wave", x0=np.zeros(4))

    cases = random_onsets(3)
    matrices, diffusions, values, *_ = map(
        np.array, zip(*cases["wave"], *cases["turing"], strict=True)
    )
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(wave)))(matrices, diffusions)
    assert_allclose(found, [*values[:3], *[np.nan] * 3], 1e-8)
    assert not slopes[3:].any()
    model = linear(matrices[0], diffusions[0])
    (point,) = jg.bifurcations(model, "diffusion[3]", SPAN, x0=np.zeros(4)).points
    assert_allclose(slopes[0], point.gradient["J"], 1e-7)


@pytest.mark.slow
def test_the_traced_search_tells_a_turing_point_just_before_a_hopf_point_from_one_just_after():
    def turing(fast):
        model = in_space(BRUSSELATOR, jnp.array([1, fast]))
        return jg.threshold(model, "B", (0.5, 12), kind="turing", x0=[2, 1])

    tie = 4 / (5**0.5 - 1) ** 2
    fast = np.array([1e4, 8, tie * 1.001, tie * 0.999, 1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(turing)))(fast)
    assert_allclose(values, [*onset(2, 1, fast[:3]), np.nan, np.nan], 1e-10)
    by_fast = jax.vmap(jax.grad(onset, 2), (None, None, 0))(2.0, 1.0, fast[:3])
    assert_allclose(slopes, [*by_fast, 0, 0], 1e-8)
