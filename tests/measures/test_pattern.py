"""`Pattern`, on models whose fate on a line is known in closed form or from the literature."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame import PatternKind, Status
from jaxgame.analysis.patterns._wavelength import leading_wavelength
from jaxgame.measures._pattern import _perturbed
from jaxgame.models._space import contains

CELLS = 64


def field(t, x, p):
    """The Brusselator, or else the Ginzburg-Landau equation, or else a cubic for the first state.

    One model serves all, so that it is compiled once.
    """
    u, v = x
    made = u**2 * v - p["B"] * u
    size = u**2 + v**2
    brusselator = 2 - u + made, -made
    landau = p["mu"] * u - v - size * (u - p["c"] * v), u + p["mu"] * v - size * (v + p["c"] * u)
    cubic = u * (1 - u) * (u - p["a"]), -v
    return [p["is"] @ jnp.stack(rates) for rates in zip(brusselator, landau, cubic, strict=True)]


def run(which, x0, t1, *, diffusion=(1, 1), spacing=0.5, noise=0.01, **values):
    params = {"is": np.eye(3)[which], "B": 3.0, "mu": 1.0, "c": 0.0, "a": 0.3} | values
    model = jg.Spatial(jg.ODE(field, ["u", "v"], params), diffusion, CELLS, spacing, periodic=True)
    measure = jg.Pattern(t1, noise=noise)
    return jg.sweep(model, {"spacing": [spacing]}, x0=x0, measure=measure).isel(spacing=0)


def doubted(why, *arguments, **options):
    with pytest.warns(UserWarning, match=why):
        ds = run(*arguments, **options)
    assert ds.status == Status.NOT_CONVERGED
    return PatternKind(int(ds.outcome))


BRUSSELATOR, LANDAU, CUBIC = range(3)
TURING = {"diffusion": (1, 8), "B": 3.1}  # It begins at B = 2.914, with the wavelength 7.47.


def test_below_the_turing_point_the_cells_even_out():
    ds = run(BRUSSELATOR, [1, 1], 300, **TURING | {"B": 2.7})
    assert (ds.outcome, ds.status) == (PatternKind.UNIFORM, Status.OK)
    assert_allclose(ds.x_mean, [2, 1.35], 1e-6)
    assert np.isnan([ds.wavelength, ds.period]).all()


def test_above_it_a_uniform_start_forms_a_fixed_pattern():
    """Four waves on this ring are the only ones near 7.47. The mean of u is A, by the sum u + v."""
    ds = run(BRUSSELATOR, [2, 1.55], 1000, **TURING)
    assert (ds.outcome, ds.status) == (PatternKind.FIXED, Status.OK)
    assert_allclose([ds.wavelength, ds.x_mean[0]], [8, 2], 1e-3)
    assert_allclose(ds.x.mean("cell"), ds.x_mean)


@pytest.mark.parametrize(
    ("why", "t1", "noise"),
    [("some wave grows", 1000, 0), ("Raise `t1`", 20, 0.01), ("Raise `t1`", 1e-3, 0.2)],
)
def test_a_state_on_which_waves_grow_is_never_called_uniform(why, t1, noise):
    assert doubted(why, BRUSSELATOR, [2, 1.55], t1, noise=noise, **TURING) == PatternKind.UNRESOLVED


def test_a_pattern_that_fades_slowly_is_not_fixed():
    wave = 0.05 * np.cos(np.pi * np.arange(CELLS) / 8)[:, None] * [1, -0.3]
    options = TURING | {"B": 2.929}  # This wave decays below B = 3/2 + q + 1/(2 q) = 2.930.
    assert (
        doubted("Raise `t1`", BRUSSELATOR, wave + np.array([2, 1.4645]), 20, **options)
        == PatternKind.UNRESOLVED
    )


@pytest.mark.parametrize("spacing", [2.5, 8])
def test_cells_that_cannot_hold_the_wave_are_too_coarse(spacing):
    """At the second spacing no wave grows on the cells at all."""
    found = doubted("`spacing`", BRUSSELATOR, [2, 1.55], 2000, spacing=spacing, **TURING)
    assert found == PatternKind.TOO_COARSE


@pytest.mark.parametrize("t1", [100, 5000])
def test_a_uniform_oscillation_has_its_period_however_many_laps_there_are(t1):
    """z' = (1 + i) z - (1 + i c) |z|² z goes round the unit circle at the rate 1 - c."""
    ds = run(LANDAU, [1, 0], t1, c=-0.5)
    assert ds.outcome == PatternKind.OSCILLATING
    assert_allclose(ds.period, 2 * np.pi / 1.5, 1e-3)
    assert_allclose(ds.x_mean, 0, atol=1e-3)
    assert np.isnan(ds.wavelength)


def test_a_travelling_wave_oscillates():
    """With the cells' own q, it has |z|² = 1 - q, and so the frequency 1 - c (1 - q)."""
    angles = 2 * np.pi * np.arange(CELLS) / 32
    ds = run(LANDAU, np.column_stack([np.cos(angles), np.sin(angles)]), 100, c=-0.5)
    q = (2 * np.sin(np.pi / 32) / 0.5) ** 2
    assert ds.outcome == PatternKind.OSCILLATING
    assert_allclose([ds.period, ds.wavelength], [2 * np.pi / (1.5 - q / 2), 16], 1e-3)


def test_an_oscillation_that_dies_away_slowly_is_no_cycle():
    assert doubted("Raise `t1`", LANDAU, [0.01, 0], 100, mu=-1e-4) == PatternKind.UNRESOLVED


def bump(height, width):
    x = np.zeros((CELLS, 2))
    x[:width, 0] = height
    return x


def test_a_bump_below_the_allee_threshold_dies_out_and_a_wide_one_fills_the_line():
    assert not run(CUBIC, bump(0.2, 20), 300).survives.any()
    filled = run(CUBIC, bump(1, 20), 300)
    assert filled.outcome == PatternKind.UNIFORM
    assert_allclose(filled.x_mean, [1, 0], atol=1e-6)


def test_a_slow_front_is_not_fixed_and_one_that_the_cells_pin_is_too_coarse():
    """Its speed is √2 (1/2 - a). Coarse cells stop it altogether (Keener 1987)."""
    assert (
        doubted("Raise `t1`", CUBIC, bump(1, 32), 400, a=0.4998, spacing=1)
        == PatternKind.UNRESOLVED
    )
    assert (
        doubted("`spacing`", CUBIC, bump(1, 32), 400, a=0.45, spacing=10) == PatternKind.TOO_COARSE
    )


@pytest.mark.slow
def test_public_goods_die_out_rest_or_never_settle():
    """Just below the Hopf point r = 2.3658, space keeps them in chaos (Wakano et al. 2009)."""
    line = jg.Spatial(jg.PublicGoods(8, 2.4, 1, 1.2), [1, 2], 256, 3)
    start = np.repeat(np.random.default_rng(0).uniform(0, 0.1, (32, 2)), 8, axis=0)
    ds = jg.sweep(line, {"r": [1.8, 2.35, 2.5]}, x0=start, measure=jg.Pattern(4000, rtol=1e-4))
    assert list(ds.outcome) == [PatternKind.EXTINCT, PatternKind.IRREGULAR, PatternKind.UNIFORM]
    assert ds.survives.values.tolist() == [[False] * 2, [True] * 2, [True] * 2]


def test_noise_keeps_the_means_the_absent_types_and_the_space():
    space = jg.Space.simplex(3) * jg.Space.shares(2) * jg.Space.unit(1) * jg.Space.real(1)
    x = np.array([0.3, 0.7, 0, 0.5, 0.49, 0.999, -2])
    noisy = _perturbed(np.tile(x, 50), space, 0.2, np.uint64(1)).reshape(50, -1)
    assert contains(space, noisy).all()
    assert_allclose(noisy.mean(0), x, atol=1e-15)
    assert list(noisy.std(0) > 1e-6) == list(x != 0)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_wavelength_of_oblique_stripes_under_noise(periodic):
    rows, columns = np.indices((60, 90)) + 0.5
    stripes = np.cos(2 * np.pi * (3 * rows + 4 * columns) / 30)
    noise = np.random.default_rng(0).normal(0, 0.3, stripes.shape)
    assert_allclose(leading_wavelength((stripes + noise)[..., None], periodic=periodic), 6, 0.01)


def test_other_models_are_refused():
    game = jg.LotkaVolterra([1], [[1]])
    forced = jg.ODE(lambda t, x, p: t - x, "x", {"r1": 1})
    for model, why in [(game, r"jg\.Spatial"), (jg.Spatial(forced, 1, 8, 1), "depends on time")]:
        with pytest.raises(jg.InputError, match=why):
            jg.sweep(model, {"r1": [1]}, x0=[1], measure=jg.Pattern(10))
    with pytest.raises(jg.InputError, match="noise"):
        jg.Pattern(10, noise=-1)
