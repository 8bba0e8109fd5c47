"""Where one thing is done in two ways, each is held against the other on random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame.dynamics._final_loops import FinalLoop, MapLoop
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import Explicit


def harvested(t, x, p):
    """A stock, a type that the stock feeds, and a real state that follows them at any speed."""
    stock, fed, lagging = x
    return [
        p["r"] * stock * (1 - stock) - stock * fed,
        0.1 * stock - fed,
        p["speed"] * (stock - 3 * fed - lagging),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no good result")
def test_diffeqsolve_and_the_fused_loop_agree():
    """With events of each kind, stiff points, starts on an edge, and jumps out of the space."""
    flow = jg.ODE(
        harvested,
        ["stock", "fed", "lagging"],
        {"r": 1, "speed": 1},
        space=["nonnegative", "nonnegative", "real"],
    )
    events = [
        jg.Event(
            "harvest",
            when=lambda t, x, p: x[0] - 0.7,
            direction=1,
            do=lambda t, x, p: x.at[0].add(-p["catch"]),
        ),
        jg.Event("wash", every="interval", do=lambda t, x, p: x.at[1].set(0)),
        jg.Event("end", when=lambda t, x, p: t * x[0] - p["goal"], stop=True),
    ]
    model = jg.Hybrid(flow, events, {"catch": 0.5, "interval": 1, "goal": 5})
    rng, n = np.random.default_rng(0), 48
    points = pd.DataFrame(
        {
            "r": rng.uniform(1, 3, n),
            "speed": rng.choice([0.3, 3, 1e6], n),
            "catch": rng.uniform(0.2, 0.85, n),
            "interval": rng.uniform(1, 4, n),
            "goal": rng.uniform(3, 10, n),
            "x0[0]": rng.choice([0, 1e-9, 0.1, 0.5], n),
        }
    )
    fused, other = (
        jg.sweep(model, points, x0=[1, 0, 0.2], measure=jg.FinalState(10), engine=engine)
        for engine in ("fused", "diffrax")
    )
    assert set(fused.status.values) == {jg.Status.OK, jg.Status.LEFT_SPACE}
    assert (fused.event_count > 0).any(fused.status.dims).all()
    assert_array_equal(other.status, fused.status)
    assert_array_equal(other.event_count, fused.event_count)
    assert_allclose(other.event_time, fused.event_time, rtol=1e-6)
    assert_allclose(other.x, fused.x, rtol=1e-5, atol=1e-8)


def test_a_map_has_the_same_iterates_in_the_chart_as_outside_it():
    """Ricker's competition, with types that are absent or very rare."""
    rng = np.random.default_rng(0)
    competition = rng.uniform(0.5, 1.5, (3, 3))
    model = jg.Map(lambda t, x, p: x * jnp.exp(1.5 - competition @ x), list("abc"), population=True)
    starts = rng.uniform(0.1, 2, (100, 3)) * rng.choice([0, 1e-200, 1, 1], (100, 3))

    def end_of(loop):
        def one(x0):
            settings = (jnp.array(value) for value in (40.0, 1e-8, np.nan, 1e6, False))
            problem = InitialValueProblem(model, x0, *settings)
            state = jax.lax.fori_loop(
                0, 40, lambda _, s: loop.step(problem, s), loop.start(problem)
            )
            return loop.finish(problem, state)["x"]

        return jax.jit(jax.vmap(one))(starts)

    written = end_of(MapLoop())
    assert_array_equal(written == 0, starts == 0)
    assert np.isfinite(written).all()
    assert_allclose(end_of(FinalLoop(Integrator(Explicit(), timed=False), False)), written, 1e-10)
