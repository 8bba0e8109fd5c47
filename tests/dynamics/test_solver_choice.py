"""Every family of diffrax's solvers either works or is refused with its reason."""

import diffrax
import pytest
from reference import REFERENCE

import jaxgame as jg
from jaxgame.dynamics._solvers import checked_solver, solver_key

GAME, EXPECTED = jg.DensityGame([[1, 4], [2, 3]], [1, 2]), REFERENCE["dg-hawk-dove"]["value"]


@pytest.mark.parametrize("solver", [diffrax.HalfSolver(diffrax.Heun()), diffrax.KenCarp3()])
def test_wrapped_and_split_solvers(solver):
    measure = jg.FinalState(5, rtol=1e-7, solver=solver)
    ds = jg.sweep(GAME, {"r2": [2]}, x0=[0.2, 0.1], measure=measure)
    assert ds.x.values[0] == pytest.approx(EXPECTED, rel=1e-4)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.ShARK(), "stochastic"),
        (diffrax.SemiImplicitEuler(), "second-order"),
        (diffrax.HalfSolver(diffrax.ImplicitEuler()), "implicit"),
    ],
)
def test_solvers_for_other_problems(solver, message):
    with pytest.raises(jg.InputError, match=message):
        jg.simulate(GAME, [0.2, 0.1], 5, solver=solver)


@pytest.mark.parametrize("given", ["Dopri8", diffrax.Dopri8, diffrax.Dopri8()])
def test_a_name_or_a_class_stands_for_the_solver(given):
    assert type(checked_solver(given)) is diffrax.Dopri8
    assert jg.FinalState(1, solver=given) == jg.FinalState(1, solver=diffrax.Dopri8())


@pytest.mark.parametrize(
    "given", ["diffeqsolve", "HalfSolver", "AbstractERK", diffrax.HalfSolver, 5]
)
def test_other_names_and_classes_are_refused(given):
    with pytest.raises(jg.InputError, match="solver"):
        checked_solver(given)


def test_solvers_share_a_key_only_if_they_are_the_same():
    def solvers():
        half = [diffrax.HalfSolver(inner) for inner in (diffrax.Heun(), diffrax.Midpoint())]
        return [*half, diffrax.Kvaerno5(), diffrax.Kvaerno5(root_find_max_steps=3)]

    assert len({solver_key(solver) for solver in solvers() + solvers()}) == 4
