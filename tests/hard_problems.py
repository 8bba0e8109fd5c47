"""Initial value problems that catch solvers out, each with a closed form or a published answer."""

from math import exp, factorial, pi, sin
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame import Event, Status


class Problem(NamedTuple):
    model: jg.Model
    runs: list[tuple[Any, float, Any]]
    """Each is a start, an end time, and the state then or the status of the failure."""
    events: dict[str, tuple[float, int]] | None = None
    """For the first run: when each event first happens, and how often."""
    rtol: float = 1e-6


def ode(f, space="nonnegative", n=1, **options):
    return jg.ODE(lambda t, x, p: f(t, x), [f"x{i}" for i in range(n)], space=space, **options)


def robertson(t, y):
    first, third = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [first, -first - third, third]


def therapy():
    def field(t, x):
        free = 1 - x[0] - x[1]
        return [0.027 * x[0] * free * (1 - 1.5 * x[2]), 0.027 * 0.7 * x[1] * free, 0]

    def size(level):
        return lambda t, x, p: x[0] + x[1] - level

    events = [
        Event("off", when=size(0.375), direction=-1, do=lambda t, x, p: x.at[2].set(0)),
        Event("on", when=size(0.75), direction=1, do=lambda t, x, p: x.at[2].set(1)),
        Event("progression", when=size(0.9), stop=True),
    ]
    return jg.Hybrid(ode(field, n=3), events)


def watched(model, when, **options):
    return jg.Hybrid(model, [Event("e", when=lambda t, x, p: when(t, x), **options)])


def rock_paper_scissors(win, loss, shift=0):
    return jg.Replicator(np.array([[0, -loss, win], [win, 0, -loss], [-loss, win, 0]]) + shift)


# The Bari test set for initial value problem solvers has the second.
ROBERTSON = [
    ([1, 0, 0], 40, [0.7158270687, 9.185534765e-6, 0.2841637457]),
    ([1, 0, 0], 1e11, [2.083340150e-8, 8.333360770e-14, 0.9999999792]),
]
CLOCK = ode(lambda t, x: 1, "real")
START = [0.5, 0.3, 0.2]
PROBLEMS = {
    "robertson": Problem(ode(robertson, n=3), ROBERTSON),
    "robertson_simplex": Problem(ode(robertson, "simplex", 3), ROBERTSON),
    "stiff_in_time": Problem(
        ode(lambda t, x: -1e6 * (x - jnp.cos(t)) - jnp.sin(t), "real"), [([1], 10, [np.cos(10)])]
    ),
    "stiff_with_an_absent_type": Problem(
        jg.DensityGame([[1, 4, 1], [2, 3, 1], [9, 9, 9]], [1e4, 1, 1]),
        [
            ([0.5, 4, 0], 1000, [1.25, 1.25, 0]),
            ([0, 0, 0], 5, [0, 0, 0]),
            ([1, 2, 3], 0, [1, 2, 3]),
        ],
    ),
    "blow_up": Problem(
        ode(lambda t, x: x**2, "real"), [([1], 2, Status.DIVERGED), ([-1], 2, [-1 / 3])]
    ),
    "overflow": Problem(
        ode(lambda t, x: 1 + 0 * x, per_capita=True),
        [([1], 1000, Status.DIVERGED), ([1e-300], 690, [1e-300 * exp(690)])],
    ),
    "undefined": Problem(ode(lambda t, x: jnp.sqrt(1 - t), "real"), [([1], 2, Status.NOT_FINITE)]),
    "singular": Problem(ode(lambda t, x: -1 / x, "real"), [([1], 2, Status.STEP_TOO_SMALL)]),
    "pulse": Problem(
        ode(lambda t, x: x * (x - 0.3) * (1 - x) - 2 * x * jnp.exp(-((t - 200) ** 2))),
        [([1], 400, [3.48726e-28]), ([0], 400, [0])],
        rtol=2e-6,
    ),
    "pushed_below_zero": Problem(
        ode(lambda t, x: jnp.cos(t)),
        [([0], 5.5, Status.LEFT_SPACE), ([0.5], 7.5, Status.LEFT_SPACE), ([1e-280], 1, [sin(1)])],
    ),
    "dies_in_finite_time": Problem(
        ode(lambda t, x: -jnp.sqrt(x)), [([1], 3, [0]), ([1], 1, [0.25])]
    ),
    "fed_late": Problem(ode(lambda t, x: jnp.maximum(t - 5, 0)), [([0], 7, [2])]),
    "fed_when_rare": Problem(
        ode(lambda t, x: jnp.where(t > 500, 1, 0) - 2 * x), [([1], 501, [(1 - exp(-2)) / 2])]
    ),
    "stages_fill": Problem(
        ode(lambda t, x: jnp.append(0, x[:-1]) - x, n=7),
        [(np.eye(7)[0], 2, [2**k * exp(-2) / factorial(k) for k in range(7)])],
    ),
    "back_from_below_any_float": Problem(ode(lambda t, x: x * (t - 100)), [([1], 200, [1])]),
    "back_from_one": Problem(
        ode(lambda t, x: x * (1 - x) * (50 - t), "unit"), [([0.3], 100, [0.3]), ([1], 100, [1])]
    ),
    "leaves_one": Problem(
        ode(lambda t, x: 1 - x - jnp.where(t > 100, x, 0), "unit"),
        [([0.3], 101, [0.5 + exp(-2) / 2]), ([1], 101, [0.5 + exp(-2) / 2])],
    ),
    "pushed_above_one": Problem(ode(lambda t, x: 1, "unit"), [([0.5], 2, Status.LEFT_SPACE)]),
    "back_from_full": Problem(
        ode(lambda t, x: x * (1 - x.sum()) * (50 - t), "shares", 2), [([0.3, 0.1], 100, [0.3, 0.1])]
    ),
    "stays_full": Problem(
        ode(lambda t, x: [-x[0], x[0]], "shares", 2),
        [([0.7, 0.3], 3, [0.7 * exp(-3), 1 - 0.7 * exp(-3)])],
    ),
    # These three by DOP853 on log frequencies.
    "zero_sum": Problem(
        rock_paper_scissors(1, 1), [(START, 100, [0.4179054, 0.1773726, 0.404722])]
    ),
    "shifted": Problem(
        rock_paper_scissors(1, 1, -1), [(START, 100, [0.4179054, 0.1773726, 0.404722])]
    ),
    "heteroclinic": Problem(
        rock_paper_scissors(1, 2),
        [(START, 200, 10 ** np.array([-0.0021, -2.31658, -77.90604]))],
        rtol=2e-5,
    ),
    # These two by SciPy, restarted at each event.
    "therapy": Problem(
        therapy(), [([0.7425, 0.0075, 1], 2000, None)], {"progression": (594.3881, 1)}
    ),
    "serial_transfer": Problem(
        jg.Hybrid(
            jg.DensityGame([[2, 3], [4, 2.5]], [1, 0.6]),
            [Event("dilution", every=5, do=lambda t, x, p: x / 10)],
        ),
        [([0.5, 0.5], 100, [0.18587692, 0.0044288])],
        {"dilution": (5, 20)},
        rtol=1e-5,
    ),
    "introduced": Problem(
        jg.Hybrid(
            jg.LotkaVolterra([1, 1], np.eye(2)),
            [Event("e", at=[0, 5], do=lambda t, x, p: x + jnp.array([1 - t / 5, t / 10]))],
        ),
        [([0, 0], 6, [1, 1 / (1 + exp(-1))]), ([0, 0], 5, [1, 0.5])],
        {"e": (0, 2)},
    ),
    "stiff_between_events": Problem(
        jg.Hybrid(
            ode(lambda t, x: [1e6 * (x[1] - x[0]), -x[1]], n=2),
            [Event("e", every=1, do=lambda t, x, p: 2 * x)],
        ),
        [([1, 1], 3.5, [8 * exp(-3.5) / (1 - 1e-6), 8 * exp(-3.5)])],
    ),
    # It lands at 1, 2, 2.5, 2.75, ..., and so infinitely often before 3.
    "bouncing": Problem(
        watched(
            ode(lambda t, x: [x[1], -2], "real", 2),
            lambda t, x: x[0],
            do=lambda t, x, p: [x[0], -x[1] / 2],
        ),
        [([1, 0], 2.1, [0.04, 0.3]), ([1, 0], 4, Status.STEP_TOO_SMALL)],
        {"e": (1, 2)},
    ),
    "grazing": Problem(
        watched(ode(lambda t, x: [x[1], -x[0]], "real", 2), lambda t, x: x[0] - 0.99999),
        [([0, 1], 100, [sin(100), np.cos(100)])],
        {"e": (np.arcsin(0.99999), 32)},
    ),
    "condition_in_time": Problem(
        watched(ode(lambda t, x: 0, "real"), lambda t, x: jnp.sin(t), do=lambda t, x, p: x + 1),
        [([0], 100, [31])],
        {"e": (pi, 31)},
    ),
    "condition_faster_than_the_state": Problem(
        watched(CLOCK, lambda t, x: jnp.sin(x[0])), [([0], 100, [100])], {"e": (pi, 31)}
    ),
    "condition_undefined_beyond": Problem(
        watched(CLOCK, lambda t, x: jnp.log(1 - x[0]) + 3, stop=True), [([0], 200, [1 - exp(-3)])]
    ),
    "condition_flat": Problem(
        watched(CLOCK, lambda t, x: (x[0] - 1) ** 3, stop=True), [([0], 100, [1])]
    ),
    "stops_at_zero": Problem(
        watched(ode(lambda t, x: -1), lambda t, x: x[0], stop=True), [([1], 2, [0])], {"e": (1, 1)}
    ),
    "map": Problem(
        jg.Map(lambda t, x, p: x**2 - t * (t > 20), "x", population=True),
        [([0.5], 3, [2.0**-8]), ([2], 20, Status.DIVERGED), ([1], 30, Status.LEFT_SPACE)],
    ),
}


def problem_names(quick):
    """Every problem as a test's parameter; those not in `quick` are marked slow."""
    assert set(quick) <= set(PROBLEMS)
    return [
        name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in PROBLEMS
    ]


def check_events(problem, times, counts):
    for name, (time, count) in (problem.events or {}).items():
        assert counts[name] == count
        np.testing.assert_allclose(times[name], time, rtol=problem.rtol)
