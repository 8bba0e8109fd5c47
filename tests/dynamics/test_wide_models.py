"""Models of many states: their code must not grow, and must agree with that for few states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.common._jaxpr import equations, trace
from jaxgame.dynamics import _chart, _jumps, _simulate
from jaxgame.dynamics._both_modes import ignored_if_unused
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._final_loops import FinalLoop, MapLoop
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._sliding import FEW_SURFACES
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import Explicit
from jaxgame.dynamics.sparse._methods import FEW_STATES
from jaxgame.models import _space
from jaxgame.models._checks import checked
from jaxgame.models._switches import has_jumps
from jaxgame.models._traits import events_of, is_discrete


def names(n):
    return [f"x{i}" for i in range(n)]


def matrix(n):
    return np.eye(n) + np.random.default_rng(0).uniform(0, 1, (n, n)) / n


def community(f, n, kind=jg.ODE, **options):
    return kind(lambda t, x, p: f(x, p["M"]), names(n), {"M": matrix(n)}, **options)


def fisher(x, xp=jnp):
    return x * (1 - x) + xp.roll(x, 1) + xp.roll(x, -1) - 2 * x


def ring(n, f=fisher, **options):
    return jg.ODE(lambda t, x, p: f(x), names(n), **options)


HALVING = jg.Event("halve", every=1, do=lambda t, x, p: x / 2)
MODELS = {
    "LotkaVolterra": lambda n: jg.LotkaVolterra(1, matrix(n)),
    "Replicator": lambda n: jg.Replicator(matrix(n)),
    "DensityGame": lambda n: jg.DensityGame(matrix(n), 1),
    "real": lambda n: community(lambda x, M: x * (1 - M @ x), n),
    "population": lambda n: community(lambda x, M: x * (1 - M @ x), n, population=True),
    "map": lambda n: community(lambda x, M: x * jnp.exp(1 - M @ x), n, jg.Map, population=True),
    "stencil": lambda n: ring(n, population=True),
    "events": lambda n: jg.Hybrid(ring(n, space="unit"), [HALVING]),
    "switches": lambda n: ring(n, lambda x: fisher(x) - jnp.where(x > 0.5, 0.1, 0)),
}


def code_size(model):
    """The operations in a whole loop, and the size of the largest array that they make."""
    n, integrator = len(model.states), Integrator(Explicit(), False, surfaces=FEW_SURFACES)
    loop = MapLoop() if is_discrete(model) else FinalLoop(integrator, bool(events_of(model)))

    def whole(problem):
        state = loop.start(problem)
        parts = [loop.step, loop.done, loop.finish]
        parts += [part for review in getattr(loop, "reviews", ()) for part in review]
        return [part(problem, state) for part in parts]

    settings = map(np.array, (10.0, 1e-6, np.nan, 1e6, False))
    found = equations(trace(whole, InitialValueProblem(checked(model), np.ones(n) / n, *settings)))
    return len(found), max(v.aval.size for eqn in found for v in eqn.outvars)


@pytest.mark.parametrize("name", MODELS)
def test_the_code_does_not_grow_with_the_states(name):
    wide = 2048 if name in ("stencil", "events", "switches") else 1000
    few = FEW_STATES + 1  # From here on an audit also asks whether the implicit method pays.
    (small, _), (large, largest) = (code_size(MODELS[name](n)) for n in (few, wide))
    assert large <= small
    assert largest <= 8 * wide


def random_space(rng, count):
    space = jg.Space.real(0)
    for kind in rng.choice(list(map(str, _space.Kind)), count):
        space *= getattr(jg.Space, kind)(rng.integers(1, 4))
    return space


@pytest.mark.parametrize("seed", range(3))
def test_all_blocks_at_once_are_each_block_in_turn(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    space = random_space(rng, 6) * jg.Space.shares(2) * jg.Space.simplex(2)
    n = len(space)
    coupling = rng.normal(size=(n, n))
    model = ring(
        n, lambda x: coupling @ x, space=space, per_capita=True, lingers_when_full=seed > 0
    )
    inside = _space.from_unit_cube(space, rng.uniform(size=(400, n)))
    points = np.where(
        rng.random((400, n)) < 1 / n, rng.choice([-1, 2, 0.6, np.nan], (400, n)), inside
    )
    x = inside[0]
    after = np.where(rng.random(n) < 0.3, inside[1], x)

    def results():
        chart = Chart(model)
        u = chart.coordinates(chart.extend(x)) + 0.1
        kept = _jumps.carried_over(chart, u, x, after, u + 1, np.zeros(len(u), bool))[0]
        found = u, chart.state(u), chart.inside(2 * jnp.array(x)), chart.velocity(0.0, u), kept
        return *found, _space.contains(space, jnp.asarray(points))

    each = jax.jit(lambda: results())()
    assert 0.1 < each[-1].mean() < 0.9
    for module in (_chart, _space):
        monkeypatch.setattr(module, "FEW_BLOCKS", 0)
    for found, expected in zip(jax.jit(lambda: results())(), each, strict=True):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    assert (_space.contains(space, points) == each[-1]).all()


@pytest.mark.parametrize("n", [3, 300])
def test_a_ring_of_frequencies_fills_as_scipy_finds(n):
    """Its differences cancel both where all are 0 and where all are 1."""
    x0, ts = np.random.default_rng(0).uniform(0.01, 0.5, n), [3, 15, 60]
    expected = solve_ivp(lambda t, x: fisher(x, np), (0, 60), x0, t_eval=ts, rtol=1e-11, atol=0)
    assert_allclose(jg.simulate(ring(n, space="unit"), x0, 60, ts=ts).x, expected.y.T, rtol=1e-7)


@pytest.mark.parametrize(("above", "jumps"), [(lambda x: x - 0.1, False), (lambda x: x, True)])
def test_a_wide_decision_is_judged_from_a_sample(above, jumps):
    model = community(lambda x, M: x * (1 - M @ jnp.where(x > 0.1, above(x), 0)), 150)
    assert has_jumps(model) == jumps


def test_a_second_run_compiles_nothing(monkeypatch):
    """A uniform ring is logistic."""
    model, x0 = ring(2048, population=True), np.full(2048, 0.25)
    jg.simulate(model, x0, 5, ts=[3])
    monkeypatch.setattr(_simulate, "solve", None)  # Any trace of a solve would call it.
    assert_allclose(jg.simulate(model, 2 * x0, 9, ts=[2]).x, 1 / (1 + np.exp(-2)), 1e-7)


@pytest.mark.slow
def test_derivatives_by_many_inputs_in_both_modes():
    """x' = k x² gives 1 / (1/x0 - k t). One of the runs blows up, and must not spoil the sum."""
    rng, n = np.random.default_rng(0), 70
    model = jg.ODE(lambda t, x, p: p["k"] * x**2, names(n), {"k": np.ones(n)}, population=True)
    k, starts = rng.uniform(0.5, 1, n), rng.uniform(0.1, 0.3, (2, n))
    starts[1, 0] = 50

    def loss(k):
        changed = model.with_parameters({"k": k})
        runs = jax.vmap(lambda x0: jg.simulate(changed, x0, 2, ts=[1, 2]))(starts)
        return jnp.nansum(runs.x[:, 0]) + jnp.nansum(runs.x_end)

    expected = sum(t / (1 / starts[0] - k * t) ** 2 for t in (1, 2))
    gradient = jax.jit(jax.grad(loss)).trace(k)
    shapes = [getattr(v.aval, "shape", ()) for e in equations(gradient.jaxpr) for v in e.outvars]
    assert max(shape.count(n) for shape in shapes) == 1  # No tangent for each input.
    assert_allclose(gradient.lower().compile()(k), expected, rtol=1e-6)
    assert_allclose(jax.jvp(loss, (k,), (k,))[1], expected @ k, rtol=1e-6)


def test_a_step_that_overflowed_and_was_rejected_leaves_a_gradient_alone():
    def kept(rate, x):
        return jnp.where(x < 10, ignored_if_unused(lambda x: rate * jnp.exp(x))(x), 0)

    slope = jax.grad(lambda rate: kept(rate, 1.0) + kept(rate, 1e3))(2.0)
    assert slope == pytest.approx(np.e)
