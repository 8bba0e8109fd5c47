"""The reference run against claims that are written by hand, true ones and false ones.

No sweep runs here. Each true claim is a closed form, which the test names.
"""

import ast
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.models._checks import checked
from jaxgame.sweeps import verification
from jaxgame.sweeps.verification._equations import Equations
from jaxgame.sweeps.verification._final_states import check_final_state
from jaxgame.sweeps.verification._labels import check_label

NAN = np.nan


def judged(model, x0, outcome, *, steps=2**15, options=None, **claimed):
    """The wrong variables, or else "confirmed" or "undecided". What is not given claims nothing."""
    n = len(model.states)
    claim = dict.fromkeys(("x_min", "x_max", "x_mean", "invasion_rate"), np.full(n, NAN))
    claim |= {"outcome": jg.Outcome[outcome], "survives": np.ones(n, bool), "period": NAN}
    claim |= {name: np.asarray(value) for name, value in claimed.items()}
    equations, x0 = Equations(checked(model)), np.array(x0, float)
    with np.errstate(all="ignore"):
        finding = check_label(equations, x0, claim, steps=steps, **(options or {}))
    return set(finding.wrong) or ("undecided" if finding.doubt else "confirmed")


def at(model, **values):
    return model.with_parameters(values)


def test_it_imports_none_of_the_code_that_it_checks():
    for file in Path(verification.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith(("jaxgame.analysis", "jaxgame.dynamics")), file


def _hopf(t, x, p):
    """r' = r (mu - a r²) and θ' = w: a circle of radius √(mu / a), and the period 2π / w."""
    growth = p["mu"] - p["a"] * (x @ x)
    return [growth * x[0] - p["w"] * x[1], p["w"] * x[0] + growth * x[1]]


HOPF = jg.ODE(_hopf, ["x", "y"], {"mu": 1, "a": 1, "w": 1})


@settings(max_examples=4)
@given(st.floats(0.2, 2), st.floats(-6, 6), st.floats(-6, 6))
def test_a_circle_in_any_units(mu, log_size, log_pace):
    size, pace = 10**log_size, 10**log_pace
    model = at(HOPF, mu=mu * pace, a=pace / size**2, w=pace)
    radius, period, x0 = size * mu**0.5, 2 * np.pi / pace, [0.3 * size, 0]
    true = {"period": period, "x_max": [radius] * 2, "x_min": [-radius] * 2, "x_mean": [0, 0]}
    assert judged(model, x0, "CYCLE", **true) == "confirmed"


@pytest.mark.slow
def test_what_is_false_of_a_circle():
    assert judged(HOPF, [0.3, 0], "CYCLE", period=4 * np.pi, steps=2**12) == {"period"}
    assert judged(HOPF, [0.3, 0], "CYCLE", x_max=[1.003, 1], steps=2**12) == {"x_max"}
    for outcome in ("EQUILIBRIUM", "NEUTRAL", "IRREGULAR", "HETEROCLINIC", "DIVERGED"):
        assert judged(HOPF, [0.3, 0], outcome, steps=2**12) == {"outcome"}


def test_observed_means():
    """On the unit circle x² has the mean 1/2, and x is over 1/2 for a third of the time."""
    options = {"observe": lambda model, x: {"square": x[0] ** 2, "high": x[0] > 0.5}}
    run = {"options": options, "steps": 2**12}
    assert judged(HOPF, [0.3, 0], "CYCLE", square=0.5, high=1 / 3, **run) == "confirmed"
    assert judged(HOPF, [0.3, 0], "CYCLE", square=0.5, high=0.35, **run) == {"high"}


@pytest.mark.slow
def test_a_centre_is_neutral():
    centre = at(HOPF, mu=0, a=0)
    assert judged(centre, [1, 0], "NEUTRAL", period=2 * np.pi) == "confirmed"
    assert judged(centre, [1, 0], "CYCLE", steps=2**12) == {"outcome"}


@pytest.mark.slow
def test_slow_convergence_raises_no_alarm():
    assert judged(at(HOPF, mu=-1e-5), [1, 0], "EQUILIBRIUM", x_mean=[0, 0]) == "undecided"
    assert judged(at(HOPF, mu=1e-5), [1, 0], "CYCLE", x_max=[1e-5**0.5] * 2) == "undecided"


def test_a_start_on_an_unstable_state_and_a_blow_up():
    assert judged(HOPF, [0, 0], "EQUILIBRIUM", x_mean=[0, 0]) == "confirmed"
    for unbounded in (at(HOPF, a=-1), at(HOPF, a=0)):
        assert judged(unbounded, [1, 0], "DIVERGED") == "confirmed"
        assert judged(unbounded, [1, 0], "CYCLE") == {"outcome"}


def _rivals(t, x, p):
    """Lotka and Volterra's competitors. Near zero, the second's growth cancels to no digits."""
    rate = p["r"] * (1 - x[1] - p["b"] * x[0])
    return [x[0] * (1 - x[0] - p["a"] * x[1]), rate * (1 - jnp.exp(-x[1]))]


RIVALS = jg.ODE(_rivals, ["u", "v"], {"a": 0.5, "b": 0.5, "r": 1}, population=True)


@settings(max_examples=4)
@given(st.floats(1.1, 3), st.floats(0.2, 5))
def test_a_loser_and_its_invasion_rate(b, r):
    """The first wins alone at 1, where the second grows at r (1 - b)."""
    model, true = at(RIVALS, b=b, r=r), {"survives": [True, False], "x_mean": [1, 0]}
    rates = np.array([0, r * (1 - b)])
    assert judged(model, [0.1, 1], "EQUILIBRIUM", invasion_rate=rates, **true) == "confirmed"
    wrong = judged(model, [0.1, 1], "EQUILIBRIUM", invasion_rate=1.02 * rates, **true)
    assert wrong == {"invasion_rate"}
    assert judged(model, [0.1, 1], "EQUILIBRIUM") == {"survives"}


def test_a_pause_beside_a_saddle_is_not_the_end():
    """From 1e-40 the second invades, and both settle at 2/3. From 0 it could, at the rate 1/2."""
    alone = {"survives": [True, False], "x_mean": [1, 0]}
    assert judged(RIVALS, [1, 1e-40], "EQUILIBRIUM", **alone) == {"survives", "x_mean"}
    assert judged(RIVALS, [1, 1e-40], "EQUILIBRIUM", x_mean=[2 / 3, 2 / 3]) == "confirmed"
    assert judged(RIVALS, [0.5, 0], "EQUILIBRIUM", invasion_rate=[0, 0.5], **alone) == "confirmed"


@pytest.mark.slow
def test_a_type_that_levels_off_survives_however_low():
    """Kermack and McKendrick's final size: s = s0 exp(-R0 (1 - s)), which is 9e-14 at R0 = 30."""
    sir = jg.ODE(lambda t, x, p: [-30 * x[1], 30 * x[0] - 1], ["s", "i"], per_capita=True)
    true = {"x_mean": [0.99 * np.exp(-30), 0]}
    assert judged(sir, [0.99, 0.01], "EQUILIBRIUM", survives=[True, False], **true) == "confirmed"
    assert judged(sir, [0.99, 0.01], "EXTINCT", survives=[False] * 2) == {"outcome", "survives"}


def test_a_threshold_of_extinction():
    options = {"extinct_below": 0.9}
    assert judged(RIVALS, [1, 1], "EXTINCT", survives=[False] * 2, options=options) == "confirmed"
    assert judged(RIVALS, [1, 1], "EQUILIBRIUM", options=options) == {"outcome", "survives"}


@pytest.mark.slow
def test_a_stiff_point():
    model = at(RIVALS, r=1e7)
    assert judged(model, [0.1, 1], "EQUILIBRIUM", x_mean=[2 / 3, 2 / 3]) == "confirmed"
    assert judged(model, [0.1, 1], "EQUILIBRIUM", x_mean=[0.6, 0.7]) == {"x_mean"}


LOGISTIC = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 3}, space="unit")


@settings(max_examples=4)
@given(st.floats(3.02, 3.43))
def test_the_logistic_maps_two_cycle(r):
    """May (1976): its points are (r + 1 ± √((r - 3)(r + 1))) / 2r."""
    model, high = at(LOGISTIC, r=r), (r + 1 + ((r - 3) * (r + 1)) ** 0.5) / (2 * r)
    true = {"x_max": [high], "x_mean": [(r + 1) / (2 * r)]}
    assert judged(model, [0.3], "CYCLE", period=2, **true) == "confirmed"
    assert judged(model, [0.3], "CYCLE", period=4, steps=2**12, **true) == {"period"}


def test_chaos_in_the_logistic_map():
    """At r = 4 the density is the arcsine law, with the mean 1/2. At 3.83 the period is 3."""
    # As a share, x would come so near 1 by chance that the run would count as no evidence.
    full = jg.Map(lambda t, x, p: 4 * x * (1 - x), ["x"])
    assert judged(full, [0.3], "IRREGULAR", x_mean=[0.5]) == "confirmed"
    assert judged(full, [0.3], "IRREGULAR", x_mean=[0.75]) == {"x_mean"}
    assert judged(full, [0.3], "CYCLE", period=7) == {"outcome"}
    assert judged(at(LOGISTIC, r=3.83), [0.3], "IRREGULAR") == {"outcome"}


def test_underflow_in_a_map_is_no_evidence():
    """Ricker's map never reaches zero, but from its peak at r = 12 it falls below exp(-50,000)."""
    ricker = jg.Map(lambda t, x, p: x * jnp.exp(12 * (1 - x)), ["n"], population=True)
    assert judged(ricker, [0.08], "IRREGULAR", steps=2**12) == "undecided"
    claim = {"status": 0, "x": [1.0]}
    assert check_final_state(Equations(checked(ricker)), np.array([0.08]), claim, 10**5).doubt


def test_rounding_that_ends_the_tent_maps_chaos_raises_no_alarm():
    """In binary each generation loses a digit, so every run in floats ends on the unstable 0."""
    tent = jg.Map(lambda t, x, p: 2 * jnp.minimum(x, 1 - x), ["x"], space="unit")
    assert judged(tent, [0.3], "IRREGULAR", x_mean=[0.5]) == "undecided"


@pytest.mark.slow
def test_rock_paper_scissors():
    """Hofbauer and Sigmund (1998), 7.7: wins over losses attract the centre, and less repel it."""

    def game(win):
        return jg.Replicator([[0, -1, win], [win, 0, -1], [-1, win, 0]])

    labels = {0.6: "HETEROCLINIC", 1: "NEUTRAL", 1.5: "EQUILIBRIUM"}
    for win, right in labels.items():
        for outcome in (*labels.values(), "CYCLE"):
            found = judged(game(win), [0.5, 0.3, 0.2], outcome, x_min=[0.01] * 3)
            if outcome != right:
                assert found in ({"outcome"}, {"x_min"})
        assert judged(game(win), [0.5, 0.3, 0.2], right) == "confirmed"
    for win in (0.05, 0.999):  # Too fast to see three laps, and too slow to see the dips.
        assert judged(game(win), [0.5, 0.3, 0.2], "HETEROCLINIC") == "undecided"


GROWTH = jg.ODE(lambda t, x, p: p["r"] * x * (1 - x), ["n"], {"r": 1}, population=True)
CUT = jg.Event("cut", when=lambda t, x, p: x[0] - 0.5, direction=1, do=lambda t, x, p: 0 * x + 0.1)
HALVE = jg.Event("halve", every=1, do=lambda t, x, p: x / 2)


@pytest.mark.slow
def test_a_reset():
    """Logistic growth from 0.1 to 0.5 takes ln 9, and its integral is ln(0.9 / 0.5)."""
    model, period = jg.Hybrid(GROWTH, CUT), np.log(9)
    true = {"period": period, "x_mean": [np.log(1.8) / period], "x_min": [0.1], "x_max": [0.5]}
    assert judged(model, [0.1], "CYCLE", **true) == "confirmed"
    assert judged(model, [0.1], "EQUILIBRIUM", x_mean=[0.1], steps=2**13) == {"outcome"}

    def final(**changes):
        x = 1 / (1 + 9 * np.exp(-(10 - 4 * period)))
        claim = {"status": 0, "x": [x], "event_time": [period], "event_count": [4]} | changes
        return check_final_state(Equations(checked(model)), np.array([0.1]), claim, 10).wrong

    assert (final(), final(event_count=[3]), final(x=[0.4])) == ((), ("event_count",), ("x",))


@pytest.mark.slow
def test_a_harvest_by_the_clock():
    """The mean of r (1 - n) makes up for the ln 2 that is taken, or else the stock dies out."""
    model = jg.Hybrid(GROWTH, HALVE)
    assert judged(model, [0.1], "CYCLE", period=1, x_mean=[1 - np.log(2)]) == "confirmed"
    lost = {"survives": [False], "invasion_rate": [0.3 - np.log(2)]}
    assert judged(at(model, r=0.3), [0.1], "EXTINCT", **lost) == "confirmed"
    assert judged(at(model, r=0.3), [0.1], "CYCLE", steps=2**12) == {"outcome", "survives"}


@pytest.mark.slow
def test_forcing():
    """x' = cos t - x tends to (cos t + sin t) / 2, of amplitude 1 / √2."""
    model = jg.ODE(lambda t, x, p: jnp.cos(t) - x, ["x"], forcing_period=2 * np.pi)
    assert judged(model, [3], "CYCLE", period=2 * np.pi, x_max=[0.5**0.5]) == "confirmed"
    assert judged(model, [3], "EQUILIBRIUM", steps=2**12) == {"outcome"}


@pytest.mark.slow
def test_switches():
    """The field points to 0.3 from both sides, so the run rests there."""
    slides = jg.ODE(lambda t, x, p: jnp.where(x < 0.3, 1.0, 0.0) - x, ["x"], space="unit")
    assert judged(slides, [0.9], "EQUILIBRIUM", x_mean=[0.3]) == "confirmed"
    assert judged(slides, [0.9], "EQUILIBRIUM", x_mean=[0.5], steps=2**13) == {"x_mean"}
    # x'' = -sign(x) from rest at 1 reaches 0 at √2, a quarter of its period.
    relay = jg.ODE(lambda t, x, p: [x[1], -jnp.sign(x[0])], ["x", "v"])
    assert judged(relay, [1, 0], "NEUTRAL", period=4 * 2**0.5) == "confirmed"
    # Each crossing costs the solver a little energy, so a long run can neither refute nor confirm.
    assert judged(relay, [1, 0], "NEUTRAL", period=6, steps=2**13) == "undecided"
