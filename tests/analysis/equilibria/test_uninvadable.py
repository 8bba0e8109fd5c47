"""The search that lists no faces, against complementarity, enumeration and SciPy's runs."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from communities import by_enumeration, interactions, only_equilibrium, supports
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.analysis.equilibria._approach import Approach, Outset, Polish
from jaxgame.analysis.equilibria._face_search import Task
from jaxgame.analysis.equilibria._faces import Face, as_box
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, coordinates

N = 12  # Most tests share one size, which compiles once.


def names(n):
    return [f"s{i}" for i in range(n)]


def end_of_run(model, x0, t1):
    field = jax.jit(lambda x: jnp.asarray(model.vector_field(0.0, x)))
    run = solve_ivp(lambda t, x: np.asarray(field(x)), (0, t1), x0, "LSODA", rtol=1e-9, atol=1e-13)
    return run.y[:, -1]


@pytest.mark.parametrize("n", [N, pytest.param(100, marks=pytest.mark.slow)])
def test_a_definite_community_has_the_one_solution_of_its_complementarity_problem(n):
    for seed in range(3):
        matrix = interactions(n, 0.45, seed)
        found, x = jg.equilibria(jg.LotkaVolterra(1, matrix), starts=16), only_equilibrium(matrix)
        (point,) = found
        assert found.searched and point.stable and "This is a search" in str(found)
        np.testing.assert_allclose(point.x, x, rtol=1e-9)
        np.testing.assert_allclose(point.invasion_rates, (1 - matrix @ x) * (x == 0), atol=1e-12)


@pytest.mark.parametrize("symmetric", [True, False])
def test_every_stable_equilibrium_of_a_multistable_community_is_found(symmetric):
    several = 0
    for seed in range(4):
        matrix = interactions(N, 1.2, seed, mean=N, symmetric=symmetric)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = jg.equilibria(jg.LotkaVolterra(1, matrix))
        true = by_enumeration(matrix)
        stable = supports(x for x, is_stable in true if is_stable)
        assert supports(point.x for point in found if point.stable) == stable
        assert supports(point.x for point in found) <= supports(x for x, _ in true)
        assert len(supports(point.x for point in found)) == len(found)
        assert len(found) < len(true) or not said
        several += len(stable) > 1
    assert several >= 3


def test_units_and_time_scales_do_not_matter():
    matrix, rng = interactions(N, 0.55, 0), np.random.default_rng(0)
    x, (units, paces) = only_equilibrium(matrix), 10 ** rng.uniform(-3, 3, (2, N))
    for size in (1e-9, 1, 1e9):
        model = jg.LotkaVolterra(paces, paces[:, None] * matrix / (size * units))
        (point,) = jg.equilibria(model, starts=16)
        np.testing.assert_allclose(point.x, size * units * x, rtol=1e-9)


def test_a_search_that_finds_nothing_says_that_this_is_no_proof():
    mutualists = jg.LotkaVolterra(1, 2 * np.eye(N) - 1)
    with pytest.warns(UserWarning, match="does not show that there is none"):
        found = jg.equilibria(mutualists, starts=16)
    assert not found and "does not show" in str(found)


def test_extinction_and_bounds():
    (point,) = jg.equilibria(jg.LotkaVolterra(-1, np.eye(N)), starts=16)
    assert point.stable and not point.x.any()
    # Any one of these competitors can win, and the box leaves out all who win but the first.
    with_first = {f"x{i + 1}": (0, 0.01) for i in range(1, N)}
    (point,) = jg.equilibria(jg.LotkaVolterra(1, 2 - np.eye(N)), bounds=with_first, starts=16)
    np.testing.assert_allclose(point.x, np.eye(N)[0])


def test_stability_counts_what_it_finds_and_says_so(tmp_path):
    matrices = [interactions(N, 0.55, 0), 2 - np.eye(N), 2 * np.eye(N) - 1]
    model, measure = jg.LotkaVolterra(1, matrices[0]), jg.Stability(starts=64)
    with pytest.warns(UserWarning, match="UNDECIDED"):
        ds = jg.sweep(model, {"interaction": matrices}, measure=measure, store=tmp_path / "store")
    # One equilibrium; any one competitor alone; and growth without bound.
    assert ds.stable_equilibria.values.tolist() == [1, N, 0]
    assert ds.status.values.tolist() == [jg.Status.OK, jg.Status.OK, jg.Status.UNDECIDED]
    first = ds.equilibrium_x.sel(equilibrium="found 1").values
    np.testing.assert_allclose(first[0], only_equilibrium(matrices[0]), rtol=1e-9)
    np.testing.assert_allclose(ds.leading_eigenvalue[1], -1)
    assert "This is a search" in ds.attrs["search"] == ds.stable_equilibria.attrs["search"]


def test_the_phase_diagram_of_a_search_says_found():
    model, axes = jg.LotkaVolterra(1, interactions(N, 0.55, 0)), {"r1": [1, 2], "r2": [1, 2]}
    ax = jg.plot.phase_diagram(jg.sweep(model, axes, measure=jg.Stability()))
    legend = ax.get_legend() or ax.figure.legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["1 stable equilibrium found"]


@pytest.mark.slow
def test_identical_competitors_rest_on_a_continuum():
    model = jg.LotkaVolterra(1, np.ones((N, N)))
    (point,) = jg.equilibria(model, starts=16)
    assert point.kind == "surface" and not point.stable
    np.testing.assert_allclose(point.points.sum(1), 1)
    ds = jg.sweep(model, {"r1": [1]}, measure=jg.Stability())
    assert ds.stable_equilibria == 0 and ds.equilibrium_kind[0].values.tolist()[:2] == [7, 0]


def lap(x):
    return jnp.diff(x, n=2, axis=0, prepend=x[:1], append=x[-1:])


def chain(t, x, p):
    """Two competitors on a gradient. Each is down to 1e-40 at the other's end."""
    x, place = x.reshape(-1, 2), jnp.linspace(0, 1, len(x) // 2)
    capacity = jnp.stack([2 - 1.5 * place, 0.5 + 1.5 * place], axis=1)
    return (x * (capacity - x.sum(1, keepdims=True)) + p["migration"] * lap(x)).ravel()


def recycling(t, x, p):
    """Consumers of one nutrient, whose total is conserved."""
    growth = x[1:] * (x[0] - 0.1 - p["A"] @ x[1:])
    return jnp.append(-growth.sum(), growth)


def habits(t, x, p):
    return x * (1 - x) * (0.7 - p["A"] @ x)


def sites(t, x, p):
    return x * (3 * (1 - x.sum()) - p["A"] @ x)


def network(t, x, p):
    return jnp.tanh(0.2 * p["A"] @ x + 0.1) - x


def other_models(name):
    rng, matrix = np.random.default_rng(0), interactions(N, 0.55, 1)
    return {
        "replicator": lambda: jg.Replicator(-interactions(30, 0.55, 1)),
        "density": lambda: jg.DensityGame(rng.uniform(5, 6, (N, N)) - 2 * np.eye(N), 1),
        "chain": lambda: jg.ODE(chain, names(60), {"migration": 1e-3}, population=True),
        "total": lambda: jg.ODE(
            recycling, names(30), {"A": interactions(29, 0.55, 1)}, population=True
        ),
        "unit": lambda: jg.ODE(
            habits, names(N), {"A": interactions(N, 0.55, 1, mean=0)}, space="unit"
        ),
        "shares": lambda: jg.ODE(sites, names(N), {"A": matrix}, space="shares"),
        "real": lambda: jg.ODE(network, names(40), {"A": interactions(40, 0.55, 1, mean=0)}),
    }[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["replicator", "density", "chain", "total", "unit", "shares", "real"]
)
def test_each_kind_of_space_rests_where_scipy_does(name):
    model = other_models(name)
    x0 = np.full(len(model.states), (0.5 if name == "shares" else 1) / len(model.states))
    (point,) = found = jg.equilibria(model, x0=x0, starts=16)
    assert found.searched and point.stable
    np.testing.assert_allclose(point.x, end_of_run(model, x0, 1e5), atol=1e-7)
    if name == "chain":  # Migrants reach every patch.
        assert 0 < point.x.min() < 1e-30


@pytest.mark.parametrize("space", ["nonnegative", "unit", "simplex"])
def test_the_code_does_not_grow_with_the_states(space):
    def operations(n):
        blocks = jg.Space.simplex(2) if space == "simplex" else getattr(jg.Space, space)(2)
        whole = blocks
        while len(whole) < n:
            whole *= blocks
        model = jg.ODE(habits, names(n), {"A": np.eye(n)}, space=whole)
        coords, x, zero = Coordinates(whole), np.full(n, 0.5), np.zeros(())
        face = Face(np.ones(n, bool), np.full(n, space == "simplex"))
        task = Task(model, face, np.zeros(0), as_box(names(n), None), x, zero, zero)
        counts = []
        for loop, point in (
            (Approach(coords), Outset(model, np.zeros(0), x, zero)),
            (Polish(coords, slots=1), task),
        ):
            traced = jax.make_jaxpr(lambda: loop.step(point, loop.start(point)))()  # noqa: B023
            counts.append(len(traced.eqns))
        return counts

    assert operations(40) == operations(80)


def test_a_total_is_found_among_many_parameters_and_no_false_one():
    matrix = interactions(59, 0.55, 0)
    closed = jg.ODE(recycling, names(60), {"A": matrix}, population=True)
    assert coordinates(closed).laws == ((1.0,) * 60,)
    assert not coordinates(jg.Replicator(matrix)).laws
