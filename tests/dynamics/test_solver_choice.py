"""Every family of diffrax's solvers either works or is refused with its reason."""

import diffrax
import pytest
from reference import REFERENCE

import jaxgame as jg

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
