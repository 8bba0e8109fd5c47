"""All that we rely on in diffrax beyond its documented interface.

Each function here has a test in `tests/dynamics/test_diffrax_internals.py` that fails if a new
version of diffrax breaks the assumption that its docstring states.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxgame.common._preload import OnFirstUse
from jaxgame.dynamics._tableaus import Tableau

if TYPE_CHECKING:
    import diffrax as diffrax
else:
    # It is slow to load, and `Attractor` with its default solver needs none of it.
    diffrax = OnFirstUse("diffrax")


def is_explicit_fsal(solver: "diffrax.AbstractSolver") -> bool:
    """Whether this is an explicit Runge-Kutta pair whose last stage is the next step's first.

    Assumes the attribute `tableau.fsal` ("first same as last").
    """
    # `isinstance` would look inside a wrapper such as `HalfSolver`.
    return issubclass(type(solver), diffrax.AbstractERK) and solver.tableau.fsal  # type: ignore[attr-defined]


def tableau_of(method: Any) -> Tableau:
    """The coefficients of a solver or its class, if `is_explicit_fsal`. A `Tableau` is itself.

    Assumes that `tableau.c` and `tableau.a_lower` leave out the first stage.
    """
    if isinstance(method, Tableau):
        return method
    return Tableau(method.tableau.c, method.tableau.a_lower, method.tableau.b_error)


def state_with_slope(slope: Array) -> Any:
    """The solver state, if `is_explicit_fsal`, from which a step need not evaluate its first stage.

    Assumes that this state is the pair (is this the first step?, the vector field here).
    """
    return jnp.array(False), slope


def slope_in_state(state: Any) -> Array:
    """The vector field at the end of a step, from the state that `state_with_slope` describes."""
    return state[1]


@functools.cache
def _forward_half_solver() -> Any:
    class ForwardHalfSolver(diffrax.HalfSolver):
        """`ForwardMode` takes a wrapped Runge-Kutta solver for a bare one, and reads this."""

        scan_kind: ClassVar = "lax"

    return ForwardHalfSolver


def for_forward_mode(solver: Any) -> Any:
    """The solver with a plain loop over its stages, which forward mode can differentiate.

    Assumes the hidden field `scan_kind`, whose default makes a loop for reverse mode only.
    """
    if type(solver) is diffrax.HalfSolver and isinstance(solver.solver, diffrax.AbstractRungeKutta):
        return _forward_half_solver()(for_forward_mode(solver.solver))
    if issubclass(type(solver), diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        return eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda leaf: leaf is None)
    return solver


def with_newton_tolerances(
    solver: Any, *, rtol: Any, atol: Any, norm: Callable[[Array], Array]
) -> Any:
    """An implicit solver with those settings of its root finder that the user left unset.

    `diffeqsolve` copies them from its controller, so one who calls `step` must fill them in.
    Assumes that a setting left unset is neither a number nor a function.
    """
    for name, value in {"rtol": rtol, "atol": atol, "norm": norm}.items():

        def setting(solver: Any, name: str = name) -> Any:
            return getattr(solver.root_finder, name)

        if not (eqx.is_array_like(setting(solver)) or callable(setting(solver))):
            solver = eqx.tree_at(setting, solver, value)
    return solver


def halt_if(condition: Array) -> Any:
    """What a step size controller returns to end `diffeqsolve` after this step.

    A controller has no documented way to do so, and `diffrax.Event` sees neither its state nor a
    rejected step. Assumes that a failure such as `dt_min_reached` ends the solve with the step's
    state saved, and the controller's.
    """
    results = diffrax.RESULTS
    return results.where(condition, results.dt_min_reached, results.successful)
