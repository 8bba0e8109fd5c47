"""Leaps along slow spirals. In each model θ' = 1, so the cycles are the roots of r'."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame import Outcome
from jaxgame.analysis.attractors._classifier import Classifier
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._steppers import Explicit
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._points import repeated
from jaxgame.measures._measure import Settings
from jaxgame.measures._passes import Solvers

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def rings(t, x, p):
    """r' = -pace r tanh((r - a) / width) tanh((r - b) / width), times 1 + `rush` beyond b."""
    r = jnp.sqrt(x @ x + 1e-30)
    growth = -p["pace"] * jnp.tanh((r - p["a"]) / p["width"]) * jnp.tanh((r - p["b"]) / p["width"])
    growth *= 1 + p["rush"] * (1 - jnp.sign(p["pace"]) * jnp.tanh((r - p["b"]) / p["width"])) / 2
    return [growth * x[0] - x[1], x[0] + growth * x[1]]


RINGS = jg.ODE(rings, ["x", "y"], {"pace": 1e-3, "a": 0.6, "b": 0.5, "width": 1.0, "rush": 0.0})


def assert_caught_by_the_first_ring(apart, width, pace, rush=0.0):
    """From either side, past a stable circle with an unstable one so far behind it."""
    rng = np.random.default_rng(0)
    a, side = rng.uniform(0.4, 0.8, len(apart)), rng.choice([-1, 1], len(apart))
    table = {"a": a, "b": a - side * apart, "width": width, "pace": side * pace, "rush": rush}
    ds = jg.sweep(RINGS, pd.DataFrame(table | {"x0[0]": a + 0.2 * side}), x0=[1, 0])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_allclose(ds.x_max[:, 0], a, atol=2e-4)


def test_no_leap_passes_a_pair_of_cycles_about_to_merge():
    rng = np.random.default_rng(1)
    apart = np.geomspace(0.012, 0.1, 200)
    assert_caught_by_the_first_ring(apart, 1.0, pace=rng.uniform(1e-3, 5e-3, 200) / apart)


def test_a_leap_over_cycles_that_gave_no_warning_is_taken_back():
    """The pair is narrower than a leap, and only the faster pace beyond gives it away."""
    rng = np.random.default_rng(2)
    assert_caught_by_the_first_ring(
        rng.uniform(2e-3, 4e-3, 200), 3e-4, pace=rng.uniform(2e-4, 1e-3, 200), rush=1.0
    )


class Counting(Classifier):
    def finish(self, problem, run):
        counts = {"solved": run.returns, "barred": run.spiral.barred}
        return super().finish(problem, run) | counts


def test_few_laps_are_solved_and_yet_the_time_is_kept():
    model = RINGS.with_parameters({"pace": 3e-3, "a": 0.6, "b": 0.0})
    values = {"t1": np.inf, "rtol": 1e-7, "atol": np.nan, "max_steps": 200_000}
    problem = Solvers(model, np.array([1.0, 0.0]), Settings(), **values).example
    loop = Counting(Integrator(Explicit(), timed=False), Forcing.of(model, timed=False))
    found = compile_loop(loop, problem, "fused")(repeated(problem, 1))
    assert found["verdict"].outcome == Outcome.CYCLE and not found["barred"]
    # A lap takes off this part of the distance, which is 0.4 at first. The orbit closes when that
    # comes to 1e-6.
    part = 2 * np.pi * 3e-3 * 0.6 * np.tanh(0.6)
    laps = np.log(0.4 * part / 1e-6) / part
    assert_allclose(found["verdict"].t / (2 * np.pi), laps, rtol=0.3)
    assert found["solved"] < laps / 10


@pytest.mark.parametrize("rtol", [1e-5, 1e-7, 1e-10])
def test_at_a_hopf_point_leaps_do_not_make_the_spiral_seem_to_close(rtol):
    """With a = b = 0, r' is about -pace r³: the run tends to the origin, as 1 / √t."""
    model, measure = RINGS.with_parameters({"a": 0.0, "b": 0.0}), jg.Attractor(rtol=rtol)
    ds = jg.sweep(model, {"pace": np.geomspace(1e-3, 10, 20)}, x0=[1, 0], measure=measure)
    assert set(ds.outcome.values) <= {Outcome.EQUILIBRIUM, Outcome.UNRESOLVED}
