"""`simulate`, called plainly."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_problems import PROBLEMS, START, check_events, ode, problem_names, rock_paper_scissors
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from jaxgame.dynamics._rodas_solver import Rodas

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
QUICK = ["robertson", "pushed_below_zero", "heteroclinic", "bouncing", "introduced", "map"]


@pytest.mark.parametrize("name", problem_names(QUICK))
def test_hard_problems(name):
    problem = PROBLEMS[name]
    for i, (x0, t1, expected) in enumerate(problem.runs):
        if isinstance(expected, jg.Status):
            with pytest.raises(jg.SolveError, match=expected.name):
                jg.simulate(problem.model, x0, t1)
            continue
        run = jg.simulate(problem.model, x0, t1)
        assert run.status == 0
        if expected is not None:
            assert_allclose(run.x_end, expected, rtol=problem.rtol)
        if run.t_end == t1:
            # The first is interpolated, with the rounding of a logarithm that may span hundreds.
            assert_allclose(run.x[-1], run.x_end, rtol=1e-11)
        assert_array_equal(np.isnan(run.x).any(1), run.t > run.t_end)
        if i == 0:
            check_events(problem, run.event_time, run.event_count)


def test_a_state_saved_at_an_event_is_the_one_after_it():
    run = jg.simulate(PROBLEMS["introduced"].model, [0, 0], 10)
    logistic = np.where(run.t < 5, 0, 1 / (1 + np.exp(5 - run.t)))
    assert_allclose(run.x, np.stack([np.ones(201), logistic], 1), rtol=1e-6)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_a_zero_sum_game_keeps_its_invariants(rtol):
    run = jg.simulate(rock_paper_scissors(1, 1), START, 1000, rtol=rtol)
    assert_allclose(run.x.prod(1), 0.03, rtol=100 * rtol)
    assert_allclose(run.x.sum(1), 1, rtol=1e-12)


def test_an_absent_strategy_stays_absent_from_a_later_start():
    run = jg.simulate(rock_paper_scissors(1, 1), [0.5, 0.5, 0], 307, t0=7)
    winner, loser = 1 / (1 + np.exp(7 - run.t)), 1 / (1 + np.exp(run.t - 7))
    assert_allclose(run.x, np.stack([loser, winner, 0 * winner], 1), rtol=1e-6)


def test_a_limit_on_steps_is_an_error_and_not_a_number():
    with pytest.raises(jg.SolveError, match="max_steps"):
        jg.simulate(
            PROBLEMS["robertson"].model, [1, 0, 0], 40, solver=diffrax.Tsit5(), max_steps=4096
        )


def spiral(t, x):
    return jnp.array([-x[1], x[0]]) + x * (1 - x @ x)


def on_spiral(t):
    return (1 + 3 * np.exp(-2 * t)) ** -0.5 * np.array([np.cos(t), np.sin(t)])


@pytest.mark.parametrize(
    ("solver", "order"),
    [
        (diffrax.Heun(), 2),
        *(
            pytest.param(solver(), order, marks=pytest.mark.slow)
            for solver, order in [
                *((diffrax.Euler, 1), (diffrax.Bosh3, 3), (diffrax.Tsit5, 5)),
                *((diffrax.Dopri5, 5), (Rodas, 4)),
            ]
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_order_at_a_fixed_step(solver, order):
    model = ode(spiral, "real", 2)
    ends = [jg.simulate(model, [0.5, 0], 10, solver=solver, dt=dt).x_end for dt in (0.05, 0.025)]
    coarse, fine = (np.linalg.norm(end - on_spiral(10)) for end in ends)
    assert order - 0.2 < np.log2(coarse / fine) < order + 1


def test_local_orders_of_the_implicit_step():
    """The step, its error estimate and its interpolant, on a field that depends on time."""
    term = diffrax.ODETerm(lambda t, x, args: spiral(t, x) * (1 + t))

    def exact(t):
        return on_spiral(t + t**2 / 2)

    @jax.jit
    def step(h):
        end, estimate, dense, *_ = Rodas().step(term, 0.3, 0.3 + h, exact(0.3), None, None, False)
        return end, estimate, Rodas.interpolation_cls(0.3, 0.3 + h, **dense).evaluate(0.3 + h / 3)

    errors = [
        np.linalg.norm(np.array(step(h)) - [exact(0.3 + h), [0, 0], exact(0.3 + h / 3)], axis=1)
        for h in (0.01, 0.005)
    ]
    assert_allclose(np.log2(errors[0] / errors[1]), [5, 4, 4], atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, -1]}, "x2 = -1.*negative"),
        ({"x0": [1, np.nan]}, "finite"),
        ({"x0": [1]}, "one number for each"),
        ({"x0": "ab"}, "real numbers"),
        ({"t1": -1}, "forward"),
        ({"t1": np.inf}, "t1"),
        ({"ts": []}, "one or more"),
        ({"ts": [2, 1]}, "increase"),
        ({"ts": [1, 9]}, "between"),
        ({"ts": [np.nan]}, "ts"),
        ({"rtol": 1}, "rtol"),
        ({"dt": 0}, "dt"),
        ({"solver": diffrax.ODETerm}, "diffrax solver"),
        ({"solver": diffrax.Euler()}, "dt"),
        ({"adjoint": "reverse"}, "diffrax adjoint"),
        ({"model": lambda t, x: x}, "jg.ODE"),
        ({"model": rock_paper_scissors(1, 1), "x0": [1, 1, 1]}, "sum to 1"),
        ({"model": PROBLEMS["map"].model, "x0": 1, "t1": 2.5}, "whole"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.simulate(**{"model": GAME, "x0": [1, 1], "t1": 5} | options)
