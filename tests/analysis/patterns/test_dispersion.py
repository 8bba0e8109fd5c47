"""`jg.dispersion`, against closed forms and the Jacobian of all the cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.analysis.patterns._waves import Waves, held_by_cells

J = np.array([[1.0, -1], [3, -2]])
LINEAR = jg.ODE(lambda t, x, p: p["J"] @ x, ["u", "v"], {"J": J})


def test_the_curve_and_its_peak_for_two_states():
    """The slope is zero at q = ((1 + D) √(-J01 J10 / D) - J00 + J11) / (D - 1)."""
    found = jg.dispersion(jg.Spatial(LINEAR, [1, 12], 40, 1), [0, 0])
    q = found.wavenumber**2
    trace, determinant = -1 - 13 * q, (1 - q) * (-2 - 12 * q) + 3
    exact = trace / 2 + np.sqrt(trace**2 / 4 - determinant + 0j)
    assert_allclose(found.growth_rate + 1j * found.frequency, exact, atol=1e-12)
    assert_allclose(found.fastest_wavenumber**2, (13 * 0.5 - 3) / 11, 1e-6)
    assert_allclose(found.max_growth_rate, found.growth_rate.max(), 1e-12)
    assert found.growth_rate[0] < 0 > found.growth_rate[-1]


@pytest.mark.parametrize(
    ("diffusion", "wavenumber", "growth"), [(1, 0, -0.5), ([0, 0], 0, -0.5), ([0, 1], np.inf, 1)]
)
def test_the_peak_may_be_at_either_end(diffusion, wavenumber, growth):
    found = jg.dispersion(jg.Spatial(LINEAR, diffusion, 40, 1), [0, 0])
    assert_allclose([found.fastest_wavenumber, found.max_growth_rate], [wavenumber, growth])
    assert np.isfinite(found.growth_rate).all()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(2,), (7,), (4, 5)])
def test_the_waves_on_cells_are_those_of_the_whole_jacobian(shape, periodic):
    def second_differences(n):
        links = np.eye(n, k=1) + periodic * np.eye(n, k=1 - n)
        return links + links.T - np.diag((links + links.T).sum(1))

    laplacian = np.zeros((1, 1))
    for n in shape:
        laplacian = np.kron(laplacian, np.eye(n)) + np.kron(
            np.eye(len(laplacian)), second_differences(n)
        )
    whole = np.kron(np.eye(len(laplacian)), J) + np.kron(laplacian / 1.3**2, np.diag([1, 12]))
    found = jg.dispersion(jg.Spatial(LINEAR, [1, 12], shape, 1.3, periodic=periodic), [0, 0])
    assert_allclose(found.max_growth_rate_on_cells, np.linalg.eigvals(whole).real.max(), 1e-9)


def test_no_wave_of_a_random_matrix_outgrows_the_peak():
    rng, allowed = np.random.default_rng(0), held_by_cells((300,), 0.1, periodic=False)
    for size in rng.integers(2, 7, 40):
        diffusion = np.exp(3 * rng.normal(size=size)) * (rng.random(size) > 0.15)
        waves = Waves(rng.normal(size=(size, size)) - np.eye(size), diffusion)
        assert_allclose(waves.fastest_among(allowed).score, waves.growth(allowed).max(), atol=1e-9)


def test_the_state_is_found_refined_or_asked_for():
    bistable = jg.ODE(lambda t, x, p: x - x**3, "x")
    line = jg.Spatial(bistable, 1, 10, 1)
    with pytest.raises(jg.InputError, match=r"Give `x`.*1\.0"):
        jg.dispersion(line)
    assert_allclose(jg.dispersion(line, [0.99]).x, [1], 1e-12)
    with pytest.warns(UserWarning, match="no equilibrium"):
        jg.dispersion(line, [1.5])
    with pytest.raises(jg.InputError, match="wavenumbers"):
        jg.dispersion(line, [1], wavenumbers=[-1])
    with pytest.raises(jg.InputError, match=r"jg\.Spatial"):
        jg.dispersion(bistable)
