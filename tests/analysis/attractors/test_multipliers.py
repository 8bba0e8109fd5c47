"""A closed orbit is a `CYCLE` only if its multipliers say so: in maps, in flows and with events."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ROSSLER

import jaxgame as jg
from jaxgame import Outcome
from jaxgame.analysis.attractors._multipliers import MARGIN, Finding, Monodromy, judge, read
from jaxgame.measures import _attractor_runs

LOGISTIC = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 3}, space="unit")
pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")


def iterated(r, x, generations=100_000):
    """The logistic map's late Lyapunov exponent and period (0 if none), by plain iteration."""
    orbit = np.empty(generations)
    for i in range(len(orbit)):
        orbit[i] = x = r * x * (1 - x)
    late = orbit[-20_000:]
    repeats = np.append(False, abs(late[1:300] - late[0]) < 1e-11)
    return np.log(abs(r * (1 - 2 * late))).mean(), repeats.argmax()


def test_chaos_that_passes_an_unstable_orbit_is_irregular():
    r = [3.5752, 3.5896, 3.591, 3.6328, 3.7436]
    assert all(iterated(value, 0.3)[0] > 0.02 for value in r)
    assert_array_equal(jg.sweep(LOGISTIC, {"r": r}, x0=[0.3]).outcome, Outcome.IRREGULAR)


def test_narrow_windows_and_a_slow_approach_are_cycles():
    """The first has a multiplier of 0.999. The others have returns within 1e-3 of each other."""
    r = [3.5441, 3.5699, 3.5777, 3.6964, 3.855]
    ds = jg.sweep(LOGISTIC, {"r": r}, x0=[0.3])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_array_equal(ds.period, [iterated(value, 0.3, 300_000)[1] for value in r])


@settings(max_examples=10)
@given(st.floats(3.57, 3.99), st.floats(0.05, 0.45))
def test_a_label_agrees_with_the_sign_of_the_lyapunov_exponent(r, x0):
    exponent, _ = iterated(r, x0)
    if abs(exponent) > 0.01:
        outcome = jg.sweep(LOGISTIC, {"r": [r]}, x0=[x0]).outcome
        assert outcome == (Outcome.IRREGULAR if exponent > 0 else Outcome.CYCLE)


@pytest.mark.parametrize(
    ("multipliers", "gap", "finding"),
    [
        ([0.5, -0.99], [1e-6, 1e-6], Finding.ATTRACTS),
        ([0.5, -1.01], [0, 0], Finding.UNSTABLE),
        ([0.5, 1], [1e-6, 0], Finding.SOME_NEUTRAL),
        ([0.5, 1], [0, 1e-6], Finding.DRIFTS),
        ([-1, 1], [0, 0], Finding.ALL_NEUTRAL),
    ],
)
def test_the_table_of_findings(multipliers, gap, finding):
    basis = np.array([[1, 0.7], [-0.2, 1]])  # The gap is given along these eigenvectors.
    matrix = basis @ np.diag(multipliers) @ np.linalg.inv(basis)
    found = Monodromy(matrix[None], (basis @ gap)[None], np.zeros((1, 2)), np.array([2]))
    findings, radius = read(found, np.array([Outcome.CYCLE]), MARGIN)
    assert findings == finding
    assert_allclose(radius, np.abs(multipliers).max())


def test_a_run_that_starts_on_its_reset_state_cycles():
    """Logistic growth takes ln(9 T / (1 - T)) from 0.1 to T."""
    growth = jg.ODE(lambda t, x, p: x * (1 - x), ["n"], population=True)
    cut = jg.Event(
        "cut", when=lambda t, x, p: x[0] - p["T"], direction=1, do=lambda t, x, p: 0 * x + 0.1
    )
    top = np.linspace(0.11, 0.999, 2000)
    ds = jg.sweep(jg.Hybrid(growth, [cut], {"T": 0.5}), {"T": top}, x0=[0.1])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_allclose(ds.period, np.log(9 * top / (1 - top)), rtol=1e-5)


@pytest.mark.slow
def test_a_ball_that_is_kicked_at_each_bounce():
    """It leaves at e v + k, so the orbit of speed 1 and period 2 has the multiplier e."""
    fall = jg.ODE(lambda t, x, p: [x[1], 0 * x[0] - 1], ["height", "speed"])
    bounce = jg.Event(
        "bounce",
        when=lambda t, x, p: x[0],
        direction=-1,
        do=lambda t, x, p: jnp.array([x[0], 1 - p["e"] - p["e"] * x[1]]),
    )
    ds = jg.sweep(jg.Hybrid(fall, [bounce], {"e": 1.0}), {"e": [0.5, 0.99, 1, 1.02]}, x0=[0.5, 0])
    assert_array_equal(ds.outcome[:3], [Outcome.CYCLE, Outcome.CYCLE, Outcome.NEUTRAL])
    assert_allclose(ds.period[:3], 2, rtol=1e-6)
    assert ds.outcome[3] not in (Outcome.CYCLE, Outcome.NEUTRAL)


@pytest.mark.slow
def test_a_neuron_that_fires_after_a_step_of_current_cycles():
    """v' = I - v takes ln(I / (I - 1)) from 0 to 1."""
    cell = jg.ODE(lambda t, x, p: p["I"] * (1 + jnp.tanh(t - 10)) / 2 - x, ["v"], {"I": 2.0})
    spike = jg.Event("spike", when=lambda t, x, p: x[0] - 1, direction=1, do=lambda t, x, p: 0 * x)
    ds = jg.sweep(jg.Hybrid(cell, [spike]), {"I": [1.1, 2]}, x0=[0])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_allclose(ds.period, np.log([11, 2]), rtol=1e-6)


@pytest.mark.slow
def test_a_forced_cycle_must_attract_in_a_direction_that_the_run_has_not_taken():
    """On y = 0 the cycle has the multiplier exp(a) across it. For a > 0, y goes to √a."""

    def f(t, x, p):
        return [jnp.sin(2 * jnp.pi * t) - x[0], x[1] * (p["a"] - x[1] ** 2) + 1e-30]

    model = jg.ODE(f, ["x", "y"], {"a": 0.0}, forcing_period=1)
    ds = jg.sweep(model, pd.DataFrame({"a": [-0.25, 0.25]}), x0=[0, 0])
    assert_array_equal(ds.outcome, Outcome.CYCLE)
    assert_allclose(ds.x_mean[:, 1], [0, 0.5], atol=1e-6)


@pytest.mark.slow
def test_differences_give_the_multipliers_of_collocation(monkeypatch):
    radii = []

    def noted(*arguments):
        findings, radius = judge(*arguments)
        radii.extend(radius)
        return findings, radius

    monkeypatch.setattr(_attractor_runs, "judge", noted)
    jg.sweep(ROSSLER, {"c": [2.5]}, x0=[1, 1, 0])
    solved = np.sort(abs(jg.cycle(ROSSLER, [1, 1, 0]).multipliers))
    assert_allclose(radii, solved[-2], atol=2e-3)  # The last is the flow's own 1.
