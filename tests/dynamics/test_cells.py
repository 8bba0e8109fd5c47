"""Runs of `Patches` and `Spatial`, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, ndimage

import jaxgame as jg
from jaxgame.dynamics import _stabilised
from jaxgame.models._traits import shortcut_of

LOGISTIC = jg.LotkaVolterra([1], [[1]])
RPS = jg.Replicator([[0, -1, 2], [2, 0, -1], [-1, 2, 0]])
CELLS = 400
LINE = jg.Spatial(LOGISTIC, 1, CELLS, 1)
PAIR = [[0, 1], [1, 0]]


def by_scipy(model, x0, t1):
    """The model's field, which tests/models holds to its formula, under DOP853."""
    field = jax.jit(lambda t, x: model.vector_field(t, x))
    found = integrate.solve_ivp(field, (0, t1), x0.ravel(), "DOP853", rtol=1e-11, atol=1e-40)
    return found.y[:, -1].reshape(x0.shape)


@jax.jit
def stabilised_step(u, h, radius, rates):
    def velocity(t, u):
        return rates * u

    return _stabilised.Stabilised().step(velocity, 0.0, u, rates * u, h, radius=radius)


@pytest.mark.parametrize("degree", range(1, _stabilised.MOST_DEGREE + 1))
def test_a_stabilised_step_damps_all_that_it_reaches(degree):
    reach = _stabilised.reach(degree) * (1 - 1e-9)
    z = -reach * np.linspace(0, 1, 2000) ** 2
    factor = stabilised_step(np.ones_like(z), 1.0, reach, z).u
    assert (abs(factor - np.exp(z)) < 1 / 3).all()


def test_stabilised_steps_have_order_four_at_every_degree():
    """u' = u² cos t from u(1) = 1 has the solution 1 / (1 + sin 1 - sin t)."""

    def error(h, degree):
        def velocity(t, u):
            return u**2 * jnp.cos(t)

        one, radius = jnp.ones(1), (_stabilised.reach(degree) - 0.01) / h
        step = _stabilised.Stabilised().step(
            velocity, 1.0, one, velocity(1.0, one), h, radius=radius
        )
        return step.u[0] - 1 / (1 + np.sin(1) - jnp.sin(1 + h)), step.error[0]

    degrees = np.arange(1.0, _stabilised.MOST_DEGREE + 1)
    errors = jax.jit(jax.vmap(jax.vmap(error, (None, 0)), (0, None)))
    true, estimate = np.abs(errors(np.array([0.02, 0.01]), degrees))
    assert (np.log2(true[0] / true[1]) > 4.7).all()
    assert (np.log2(estimate[0] / estimate[1]) > 3.7).all()


@pytest.mark.parametrize("diffusion", [0.1, 1000])
def test_diffusion_alone_keeps_the_total_and_takes_few_steps(diffusion):
    """The exact answer is a matrix exponential. Tsit5 would need 57,000 steps for the faster."""
    model = LINE.with_parameters({"growth": 0, "interaction": 0, "diffusion": diffusion})
    x0 = np.zeros(CELLS)
    x0[:3] = [1, 5, 2]
    run = jg.simulate(model, x0, 50, ts=[0, 1, 1, 50], max_steps=4000)
    laplacian = ndimage.convolve1d(np.eye(CELLS), [1, -2, 1], mode="reflect")
    exact = [linalg.expm(t * diffusion * laplacian) @ x0 for t in (0, 1, 1, 50)]
    np.testing.assert_allclose(run.x[..., 0], exact, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(run.x.sum((1, 2)), 8, rtol=1e-13)


@pytest.mark.parametrize(("diffusion", "rtol"), [(1, 1e-8), (25, 1e-4)])
def test_a_front_runs_into_empty_cells_at_its_true_speed(diffusion, rtol):
    """An error far ahead of it would grow, and fill the line too soon."""
    model, x0 = LINE.with_parameters({"diffusion": diffusion}), np.zeros((CELLS, 1))
    x0[:5], t1 = 1, 170 / diffusion**0.5
    found = jg.simulate(model, x0, t1, ts=[t1], rtol=rtol).x_end

    def fisher(t, x):
        return x * (1 - x) + diffusion * ndimage.laplace(x)

    exact = integrate.solve_ivp(fisher, (0, t1), x0[:, 0], "DOP853", rtol=1e-10, atol=1e-25).y[
        :, -1
    ]
    assert exact[-1] < 0.01 < exact[CELLS // 2]
    # The front's place keeps the errors of all its steps, of which there are hundreds.
    assert abs(found[:, 0] - exact).max() < 300 * rtol


def test_the_error_is_of_second_order_in_the_cell_size():
    """On a line of length π with no flux, 2 + cos x becomes 2 + exp(-t) cos x."""
    still, errors = LOGISTIC.with_parameters({"growth": 0, "interaction": 0}), []
    for cells in (10, 20):
        centres = (np.arange(cells) + 0.5) * np.pi / cells
        model = jg.Spatial(still, 1, cells, np.pi / cells)
        end = jg.simulate(model, 2 + np.cos(centres), 1, ts=[1]).x_end[:, 0]
        errors.append(abs(end - 2 - np.exp(-1) * np.cos(centres)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.03)


def test_a_game_on_a_seasonal_torus():
    model = jg.Spatial(RPS, 2, (5, 7), 0.5, periodic=True)
    model = jg.Seasonal(model, ["diffusion", "payoff[0,2]"], 0.5, 3)
    x0 = np.eye(3)[np.random.default_rng(0).integers(3, size=(5, 7))]
    ds = jg.sweep(model, {"phase": [0]}, x0=x0, measure=jg.FinalState(5))
    assert ds.x.dims == ("phase", "row", "column", "state")
    assert ds.engine == "fused"
    np.testing.assert_allclose(ds.x[0], by_scipy(model, x0, 5), rtol=1e-7)
    np.testing.assert_allclose(ds.x.sum("state"), 1, rtol=1e-15)


def test_patches_that_are_cut_off_keep_their_rarest_starts():
    model, x0 = jg.Patches(LOGISTIC, PAIR, 0), np.array([1, 1e-40])
    exact = 1 / (1 + (1 / x0 - 1) * np.exp(-92))
    np.testing.assert_allclose(jg.simulate(model, x0, 92).x_end[:, 0], exact, rtol=1e-6)


@pytest.mark.slow
def test_a_frequency_that_is_undefined_in_empty_cells():
    def field(t, x, p):
        return x * (x[::-1] / x.sum() - jnp.sqrt(x))

    def by_hand(t, x, p):
        return x * (x[::-1] / (x.sum() + 1e-200) - jnp.sqrt(jnp.abs(x)))

    x0 = np.zeros((40, 2))
    x0[0] = [1, 0.5]
    own, safe = (jg.ODE(f, ["a", "b"], population=True) for f in (field, by_hand))
    found = jg.simulate(jg.Spatial(own, [1, 2], 40, 1), x0, 10).x_end
    exact = by_scipy(jg.Spatial(safe, [1, 2], 40, 1), x0, 10)
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_events_see_the_cells():
    """Each cell decays at the rate 1, and the first loses half at the time 1."""
    decay = jg.Spatial(jg.LotkaVolterra([-1], [[0]]), 0, 3, 1)
    half = jg.Event("half", at=[1], do=lambda t, x, p: x.at[0, 0].divide(2))
    low = jg.Event("low", when=lambda t, x, p: x[0, 0] - 0.05, stop=True)
    run = jg.simulate(jg.Hybrid(decay, [half, low]), [1], 5, ts=[1, 4])
    np.testing.assert_allclose(run.x[0, :, 0], np.array([0.5, 1, 1]) / np.e, rtol=1e-6)
    assert np.isnan(run.x[1]).all()
    assert run.event_time["low"] == run.t_end == pytest.approx(np.log(10), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_each_cell_slides_on_its_own_switch(on_grid):
    """A harvest above 1/2 holds every cell there, and the empty one gets there too."""
    harvested = jg.ODE(lambda t, x, p: x * (1 - x - 2 * (x > 0.5)), "n", population=True)
    model = jg.Spatial(harvested, 0.1, 2, 1) if on_grid else jg.Patches(harvested, PAIR, 0.1)
    np.testing.assert_allclose(jg.simulate(model, [[0.9], [0]], 30).x_end, 0.5, rtol=1e-7)


@pytest.mark.slow
def test_a_model_that_drains_a_cell_past_zero_says_so():
    drained = jg.Spatial(jg.ODE(lambda t, x, p: -1 + 0 * x, "n", population=True), 1, 3, 1)
    with pytest.raises(jg.SolveError, match="LEFT_SPACE"):
        jg.simulate(drained, [1], 2)


@pytest.mark.parametrize("size", range(2, 17))
def test_the_shortcut_of_public_goods_has_the_same_rates(size):
    goods, random = jg.PublicGoods(size, 2.4, 1, 1.2), np.random.default_rng(size)
    x = random.dirichlet([1, 1, 1], 50)[:, :2] * 10.0 ** -random.integers(0, 9, (50, 1))
    holds, cheaper, general = both_rates(goods, x)
    assert holds
    np.testing.assert_allclose(cheaper, general, rtol=1e-11, atol=1e-13)


@jax.jit
def both_rates(model, x):
    shortcut = shortcut_of(model)
    rates = (jax.vmap(lambda x, f=f: f(0, x))(x) for f in (shortcut.per_capita, model.per_capita))
    return shortcut.holds, *rates


@pytest.mark.slow
def test_public_goods_on_a_plane_with_and_without_the_shortcut():
    plane = jg.Spatial(jg.PublicGoods(8, 2.4, 1, 1.2), [1, 10], (17, 19), 3)
    x0, sizes = np.random.default_rng(0).uniform(0.05, 0.1, (17, 19, 2)), [8, 7.5, 17]
    ds = jg.sweep(plane, {"N": sizes}, x0=x0, measure=jg.FinalState(20))
    exact = [by_scipy(plane.with_parameters({"N": size}), x0, 20) for size in sizes]
    np.testing.assert_allclose(ds.x, exact, rtol=1e-6)


def test_a_jump_anywhere_in_a_stabilised_step_shows_in_its_estimate():
    """u' = 1 from the time s on, so that u(1) = 1 - s."""

    def errors(jump, degree):
        def velocity(t, u):
            return jnp.where(t > jump, 1.0, 0 * u)

        zero, radius = jnp.zeros(1), _stabilised.reach(degree) - 0.01
        step = _stabilised.Stabilised().step(velocity, 0.0, zero, zero, 1.0, radius=radius)
        return step.u[0] - (1 - jump), step.error[0]

    every = jax.jit(jax.vmap(jax.vmap(errors, (None, 0)), (0, None)))
    degrees = np.arange(1.0, _stabilised.MOST_DEGREE + 1)
    true, estimate = np.abs(every(np.linspace(0.001, 0.999, 200), degrees))
    assert (true < 200 * estimate).all()
