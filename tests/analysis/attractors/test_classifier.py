"""The state machine, watched from return to return. `docs/attractors.md` prints this example."""

import importlib
import pkgutil
import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.analysis import attractors
from jaxgame.analysis.attractors import _attraction_test as attraction
from jaxgame.analysis.attractors._classifier import Classifier, Phase
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import distance
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._steppers import Explicit
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._points import repeated
from jaxgame.measures._measure import Settings
from jaxgame.measures._passes import Solvers


def spiral(t, x, p):
    """r' = r (mu - damping r²) and θ' = 1."""
    growth = p["mu"] - p["damping"] * (x @ x)
    return [growth * x[0] - x[1], x[0] + growth * x[1]]


class Log(NamedTuple):
    """A column for each of these, and a row for each return."""

    t: np.ndarray
    phase: np.ndarray
    strict: np.ndarray
    gap: np.ndarray
    away: np.ndarray
    outcome: np.ndarray


class Logged(Classifier):
    """Writes down the state every few steps."""

    records = 256

    def record(self, problem, run):
        orbit = run.candidate
        log = Log(
            t=jnp.maximum(orbit.t, run.perturbation.t),
            phase=run.phase,
            strict=run.strict,
            gap=distance(orbit.decline, 0, orbit.scales, orbit.fading),
            away=distance(run.perturbation.point, orbit.point, orbit.scales, orbit.fading),
            outcome=run.verdict.outcome,
        )
        return (run.path.steps / 8).astype(int), jnp.stack([jnp.asarray(v, float) for v in log])


def logs(*cases):
    """For each (mu, damping), the log of the run from (1, 0)."""
    model = jg.ODE(spiral, ["x", "y"], {"mu": 0.1, "damping": 1.0})
    values = {"t1": np.inf, "rtol": 1e-7, "atol": np.nan, "max_steps": 200_000}
    example = Solvers(model, np.array([1.0, 0.0]), Settings(), **values).example
    loop = Logged(Integrator(Explicit(), timed=False), Forcing.of(model, timed=False))
    kernel = compile_loop(loop, example, "fused")
    for mu, damping in cases:
        point = example._replace(model=model.with_parameters({"mu": mu, "damping": damping}))
        table = kernel(repeated(point, 1))[1][0]
        table = table[table[:, 0] > 0]
        yield Log(*table[np.append(True, (table[1:] != table[:-1]).any(1))].T)


def changes(log):
    """The phases that the run went through, each with whether it was strict."""
    states = [
        (Phase(phase), bool(strict)) for phase, strict in zip(log.phase, log.strict, strict=True)
    ]
    return [state for state, last in zip(states, [None, *states], strict=False) if state != last]


def test_a_limit_cycle_and_a_centre_go_through_the_phases_drawn_in_the_manual():
    cycle, centre = logs((0.1, 1), (0, 0))

    # The Floquet multiplier of the circle r = √mu is exp(-2 mu * 2π).
    multiplier = np.exp(-0.4 * np.pi)
    assert changes(cycle) == [(Phase.SEARCHING, False), (Phase.PERTURBED, False)]
    gaps = cycle.gap[cycle.phase == Phase.SEARCHING][-5:]
    assert_allclose(gaps[1:] / gaps[:-1], multiplier, rtol=0.02)
    away = cycle.away[cycle.phase == Phase.PERTURBED][1:] / attraction.PERTURBATION
    assert_allclose(away, multiplier ** np.arange(1, 4), rtol=0.03)
    assert list(cycle.outcome[-2:]) == [0, jg.Outcome.CYCLE]

    # Round a centre the perturbed run closes where it was put: first in doubt, and then for sure.
    assert changes(centre) == [
        (phase, strict) for strict in (False, True) for phase in (Phase.SEARCHING, Phase.PERTURBED)
    ]
    assert_allclose(centre.away[-1], attraction.STRICT_PERTURBATION, rtol=1e-3)
    assert centre.outcome[-1] == jg.Outcome.NEUTRAL


def test_the_manual_gives_the_constants_and_transitions_that_the_code_has():
    page = (Path(__file__).parents[3] / "docs" / "attractors.md").read_text(encoding="utf-8")
    names = {}
    for module in pkgutil.iter_modules(attractors.__path__, f"{attractors.__name__}."):
        names |= vars(importlib.import_module(module.name))
    constants = re.findall(r"^\| `([A-Z_]+)` \| ([\d.e-]+) \|", page, re.MULTILINE)
    assert constants
    for name, value in constants:
        assert names[name] == pytest.approx(float(value), rel=1e-12, abs=0), name
    methods = re.findall(r"\| `(_[a-z_]+)` \|", page)
    assert methods and set(methods) <= set(vars(Classifier))
