"""Whole diagrams against closed forms and long SciPy solves; `Basins` and `Lyapunov`."""

import diffrax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_reference
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from textbook import BAUTIN, LORENZ

import jaxgame as jg
from jaxgame import Outcome

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def late_range(rates, x0, t1):
    """Each state's least and greatest value in the last fifth of a tight solve, in logarithms."""
    times = np.linspace(0.8 * t1, t1, 20_001)
    span, u0 = (0, t1), np.log(x0)
    u = solve_ivp(
        lambda t, u: rates(*np.exp(u)), span, u0, "LSODA", times, rtol=1e-10, atol=1e-10
    ).y
    return np.exp([u.min(1), u.max(1)])


def assert_like_a_long_solve(ds, rates, x0, t1, each):
    """Checks `each` random points of every label that the diagram has."""
    points = ds.stack(point=ds.outcome.dims)
    labels = points.outcome.values * 4 + [1, 2] @ points.survives.values
    rng = np.random.default_rng(0)
    for label in np.unique(labels[points.status == 0]):
        for index in rng.choice(np.flatnonzero(labels == label), each):
            point = points.isel(point=index)
            expected = late_range(rates(*point.point.item()), x0, t1)
            assert_allclose([point.x_min, point.x_max], expected, 2e-3, 1e-4, err_msg=str(point))


def density_rates(r2, c):
    return lambda x, y: [
        1 - (x + y) ** 2 / (0.8 * x + 10 * y),
        r2 * (1 - (x + y) ** 2 / (c * x + 9 * y)),
    ]


def goods_rates(r, d, size=8):
    def rates(x, y):
        filled = max(x + y, 1e-6)
        z = 1 - filled
        share = r * (1 - (1 - z**size) / (size * filled)) / filled
        cooperator = (r - 1) * (1 - z ** (size - 1)) - y * share
        return [z * (cooperator + 1) - d, z * (x * share + 1) - d]

    return rates


def density_diagram(side):
    axes = {"r2": np.linspace(0.5, 8, side), "c": np.linspace(0.5, 2, side)}
    return jg.sweep(GAME, axes, x0=[1, 1])


@pytest.mark.parametrize(("side", "each"), [(200, 1), pytest.param(1024, 2, marks=SLOW)])
def test_the_density_diagram(side, each):
    ds = density_diagram(side)
    r2, c = (a.values for a in xr.broadcast(ds.r2, ds.c))
    outcome, survives, known = ds.outcome.values, ds.survives.values, ds.status.values == 0
    assert (~known).mean() <= 0.005
    alone, both = known & (c < 0.8), known & (c > 0.8 + 1e-9)
    assert_array_equal(outcome[alone], Outcome.EQUILIBRIUM)
    assert (survives[alone] == [True, False]).all() and survives[both].all()
    det = 7.2 - 10 * c
    damping = -(det + 9.2 * (0.8 - c)) + (0.8 - c) * (det + 9 - c) * r2
    assert_array_equal(outcome[both & (damping < 0)], Outcome.CYCLE)
    # A stable point may have a cycle round it, so the closed form cannot rule that out.
    rest = both & (damping > 0) & (outcome != Outcome.CYCLE)
    assert_array_equal(outcome[rest], Outcome.EQUILIBRIUM)
    interior = np.stack([-1 + 0 * c, 0.8 - c], -1) * (det / (0.2 + c) ** 2)[..., None]
    assert_allclose(ds.x_mean.values[rest], interior[rest], rtol=1e-6)
    for i, j in np.argwhere(both & (damping > 0) & (outcome == Outcome.CYCLE))[:: side // 40]:
        expected = late_range(density_rates(r2[i, j], c[i, j]), [1, 1], 3000)
        assert_allclose([ds.x_min[i, j], ds.x_max[i, j]], expected, rtol=1e-2)
    assert_like_a_long_solve(ds, density_rates, [1, 1], 20_000, each)


@pytest.mark.parametrize(("side", "each"), [(128, 1), pytest.param(512, 2, marks=SLOW)])
def test_the_public_goods_diagram(side, each):
    axes = {"r": np.linspace(1, 8, side), "d": np.linspace(0.1, 3, side)}
    ds = jg.sweep(jg.PublicGoods(8, 3, 1, 1.2), axes, x0=[0.4, 0.2])
    assert (ds.outcome == Outcome.UNRESOLVED).mean() <= 0.005
    assert not ((ds.outcome != Outcome.EQUILIBRIUM) & (ds.d < 1) & (ds.status == 0)).any()
    most = 7 / 8 * ds.r * (ds.r / (8 * (ds.r - 1))) ** (1 / 7)
    assert not ((ds.outcome != Outcome.EXTINCT) & (ds.d > most) & (ds.r > 8 / 7)).any()
    mixed = (ds.outcome == Outcome.EQUILIBRIUM) & ds.survives.all("state")
    for r in ds.r.values[mixed.any("d")]:
        z = brentq(lambda z, r=r: 1 + (r - 1) * z**7 - r * (1 - z**8) / (8 * (1 - z)), 0, 1 - 1e-4)
        row = ds.sel(r=r).isel(d=mixed.sel(r=r))
        share = (row.d / z - 1) / ((r - 1) * (1 - z**7))
        assert_allclose(row.x_mean, np.stack([share, 1 - share], -1) * (1 - z), 1e-6, 1e-9)
        assert (row.d * (8 * z**7 - 1) < 7 * z**8).all()  # The stable side of the Hopf curve.
    assert_like_a_long_solve(ds, goods_rates, [0.4, 0.2], 20_000, each)


def test_threads_chunks_and_engines_change_no_result():
    axes = {"r2": np.linspace(0.5, 8, 9), "c": [0.6, 1, 1.3, 2]}
    ds = jg.sweep(GAME, axes, x0=[1, 1])
    xr.testing.assert_equal(jg.sweep(GAME, axes, x0=[1, 1], threads=1, chunk_size=5), ds)
    other = jg.sweep(GAME, axes, x0=[1, 1], engine="diffrax")
    assert (ds.engine, other.engine) == ("fused", "diffrax")
    xr.testing.assert_allclose(other, ds, rtol=1e-5)


def test_starts_on_edges_and_off_them_share_a_grid():
    """Alone, a type rests at its own payoff. Together they rest at (35, 7) / 18."""
    game, axes = GAME.with_parameters({"r2": 2}), {"x0[0]": [0, 1], "x0[1]": [0, 1]}
    ds = jg.sweep(game, axes)
    assert_allclose(ds.x_mean, [[[0, 0], [0, 9]], [[0.8, 0], [35 / 18, 7 / 18]]], rtol=1e-6)
    xr.testing.assert_identical(ds, jg.sweep(game, axes, chunk_size=1))


def test_basins_find_the_bautin_normal_forms_two_attractors():
    radii = (np.arange(10) + 0.5) / 10
    measure = jg.Basins(np.column_stack([radii, 0 * radii]))
    ds = jg.sweep(BAUTIN, {"b1": [-0.3, -3 / 16, -0.09, 0.1]}, measure=measure)
    assert_array_equal(ds.attractors, [1, 2, 2, 1])
    cycling = ds.share.where(ds.attractor_outcome == Outcome.CYCLE).sum("attractor")
    assert_allclose(cycling, [0, 0.5, 0.7, 1])  # The unstable cycle has the radius 0.5, then 0.316.


def test_basins_of_a_coordination_game_split_at_its_mixed_point():
    game = jg.Replicator([[3, 0], [0, 1]])
    ds = jg.sweep(game, {"d": [1, 3, 9]}, measure=jg.Basins(200))
    first = ds.share.where(ds.attractor_survives.isel(state=0)).sum("attractor")
    assert_allclose(first, 3 / (3 + ds.d), atol=0.011)


def test_basins_tell_a_cycle_from_the_stable_point_inside_it():
    game = jg.DensityGame([[0.2, 10], [0.4, 5]], [1, 6])
    ds = jg.sweep(game, {"r2": [6]}, measure=jg.Basins([[1, 1], [2, 1], [0.555, 0.0222]])).isel(
        r2=0
    )
    assert_array_equal(ds.attractor_outcome[:2], [Outcome.CYCLE, Outcome.EQUILIBRIUM])
    cycle = ds.isel(attractor=0)
    ranges = np.column_stack([cycle.attractor_x_min, cycle.attractor_x_max]).ravel()
    assert_reference("dg-cycle-bistable", [cycle.attractor_period, *ranges])


def test_lyapunov_exponents_of_lorenz_and_of_a_focus_and_a_cycle():
    ds = jg.sweep(LORENZ, {"rho": [28]}, x0=[1, 1, 1], measure=jg.Lyapunov(10_000))
    assert_allclose(ds.lyapunov, 0.906, atol=0.01)  # Sprott, Chaos and Time-Series Analysis
    ds = jg.sweep(GAME, {"r2": [2, 5]}, x0=[1, 1], measure=jg.Lyapunov(5000))
    # The eigenvalues at r2 = 2 are -1/3 and -3/7.
    assert_allclose(ds.lyapunov, [-1 / 3, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Attractor(rtol=0.1), "rtol"),
        (lambda: jg.Attractor(observe=3), "function"),
        (lambda: jg.Attractor(extinct_below=-1), "extinct_below"),
        (lambda: jg.Attractor(solver="Tsit6"), "Tsit5"),
        (lambda: jg.Lyapunov(1, solver=diffrax.Euler()), "estimate its error"),
        (lambda: jg.Basins(5, solver="Tsit5", attractor=jg.Attractor(solver="Dopri5")), "both"),
        (lambda: jg.Lyapunov(0), "t1"),
        (lambda: jg.Basins(0), "starts"),
        (lambda: jg.sweep(GAME, {"c": [1]}, measure=jg.Basins([[1, 1, 1]])), "a row for each"),
        (lambda: jg.sweep(GAME, {"c": [1]}, measure=jg.Basins(5)), "bounds"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()
