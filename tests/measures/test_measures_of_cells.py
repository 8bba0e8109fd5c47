"""The long run of `Patches` and `Spatial`, against the eigenvalues of small matrices.

A resident at 1 everywhere leaves an invader the rates `r2` - 1. With migration m its numbers obey
y' = (diag(r2 - 1) + m L) y, where L is the network's Laplacian.
"""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import integrate

import jaxgame as jg

COMPETITORS = jg.LotkaVolterra([1, 1], [[1, 2], [1, 1]])
SOURCE_AND_SINK = jg.Patches(COMPETITORS, [[0, 1], [1, 0]], 0.5, local={"r2": [1.2, 0.2]})
LAPLACIAN = np.array([[-1, 1], [1, -1]])


def invasion_rate(migration):
    return np.linalg.eigvalsh(np.diag([0.2, -0.8]) + migration * LAPLACIAN).max()


# The invader's rate is zero where (0.2 - m) (0.8 + m) + m² = 0.
CRITICAL = 0.16 / 0.6


def test_a_type_has_one_fate_and_one_invasion_rate():
    migration, absent, rare = [1e-3, 0.1, 0.5, 100], [[1, 0], [0, 0]], [[1, 0], [0, 0.01]]
    axes = {"x0": [absent, rare], "migration": migration}
    ds = jg.sweep(SOURCE_AND_SINK, axes, measure=jg.Attractor())
    rates = np.array([invasion_rate(m) for m in migration])
    assert ds.x_mean.dims == ("x0", "migration", "patch", "state")
    assert ds.survives.dims == ds.invasion_rate.dims == ("x0", "migration", "state")
    assert ds.survives.sel(state="x2").values.tolist() == [[False] * 4, list(rates > 0)]
    found = ds.invasion_rate.sel(state="x2")
    np.testing.assert_allclose(found, [rates, np.minimum(rates, 0)], atol=1e-6)
    np.testing.assert_allclose(ds.x_mean[0], np.broadcast_to([1, 0], (4, 2, 2)), atol=1e-6)


@pytest.mark.slow
def test_an_invasion_through_the_seasons_has_its_floquet_exponent():
    def linear(t, y):
        rates = np.array([1.2, 0.2]) * (1 + 0.5 * np.sin(2 * np.pi * t / 3)) - 1
        return ((np.diag(rates) + 0.1 * LAPLACIAN) @ y.reshape(2, 2)).ravel()

    lap = integrate.solve_ivp(linear, (0, 3), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
    exponent = np.log(np.linalg.eigvals(lap.reshape(2, 2)).real.max()) / 3
    model, x0 = jg.Seasonal(SOURCE_AND_SINK, "r2", 0.5, 3), [[0.3, 0], [0, 0]]
    ds = jg.sweep(model, {"migration": [0.1]}, x0=x0, measure=jg.Attractor())
    np.testing.assert_allclose(ds.invasion_rate[0], [0, exponent], atol=1e-6)


def test_equilibria_have_the_shape_of_the_patches():
    (alone,) = jg.equilibria(SOURCE_AND_SINK, faces=[["x1"]], bounds={"x1": (0.5, 2)})
    np.testing.assert_allclose(alone.x, [[1, 0], [1, 0]])
    np.testing.assert_allclose(alone.invasion_rates, [0, invasion_rate(0.5)])
    assert alone.stable


@pytest.mark.slow
def test_the_migration_at_which_the_sink_wins():
    found = jg.threshold(SOURCE_AND_SINK, "migration", (0.2, 0.5), kind="transcritical")
    assert found == pytest.approx(CRITICAL, rel=1e-8)
    measure = jg.Stability(faces=[["x1[0]", "x1[1]"]], extra=0)
    ds = jg.sweep(SOURCE_AND_SINK, {"migration": [0.1]}, measure=measure)
    np.testing.assert_allclose(ds.equilibrium_x[0, 0], [[1, 0], [1, 0]])
    assert ds.leading_eigenvalue[0, 0] == pytest.approx(invasion_rate(0.1))


def test_users_functions_get_the_start_in_its_shape():
    measures = [lambda model, x0: {"traced": x0}, jg.Each(lambda model, x0: {"plain": x0})]
    ds = jg.sweep(SOURCE_AND_SINK, {"x0[1,0]": [5]}, x0=[1, 2], measure=measures)
    assert ds.traced.values.tolist() == ds.plain.values.tolist() == [[[1, 2], [5, 2]]]


@pytest.mark.parametrize(
    ("measure", "message"), [(jg.Attractor(), "whole Jacobian"), (jg.Basins(4), "well-mixed")]
)
def test_a_measure_that_cannot_take_a_grid_says_why(measure, message):
    grid = jg.Spatial(COMPETITORS, 1, (40, 40), 1)
    with pytest.raises(jg.InputError, match=message):
        jg.sweep(grid, {"r2": [1]}, x0=[1, 1], measure=measure)


@pytest.mark.parametrize(
    "model", [SOURCE_AND_SINK, jg.Spatial(COMPETITORS, [1, 30], (6, 5), 1)], ids=["patches", "grid"]
)
def test_a_stored_sweep_resumes_bit_for_bit(model, tmp_path):
    def start(model, key):
        return jax.random.uniform(key, (*getattr(model, "shape", (2,)), 2))

    def sweep(**options):
        axes, measure = {"r1": [0.5, 1, 2]}, jg.FinalState(5)
        return jg.sweep(model, axes, x0=start, draws=2, measure=measure, **options)

    whole, store = sweep(), tmp_path / "cells.zarr"
    sweep(store=store, chunk_size=2)
    for name in ("x", "status"):  # As if the sweep had been killed before this chunk.
        max((store / name).glob("c*")).unlink()
    assert (xr.open_zarr(store).status == jg.Status.PENDING).any()
    np.testing.assert_array_equal(sweep(store=store, chunk_size=2).x, whole.x)
