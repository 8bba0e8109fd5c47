"""What a user may pass as `solver=`, and how each family of diffrax's solvers is called."""

import importlib
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._preload import OnFirstUse
from jaxgame.dynamics._diffrax_internals import diffrax

_rodas_solver = OnFirstUse("jaxgame.dynamics._rodas_solver")

SolverLike: TypeAlias = Union["diffrax.AbstractSolver", type["diffrax.AbstractSolver"], str]
"""A diffrax solver, its class, or its name, such as "Tsit5"; or "Rodas", our implicit one."""


def _is_split(solver: Any) -> bool:
    """Whether it is an implicit-explicit method, which takes a mild term plus a stiff one."""
    return isinstance(solver, (diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3))


def checked_solver(solver: SolverLike | None, *, fixed_step: bool = False) -> Any:
    """The diffrax solver that the user means, or None if they leave the choice to us.

    Unless the step is fixed, it must estimate its error.
    """
    if solver is None:
        return None
    if isinstance(solver, str):
        solver = _rodas_solver.Rodas() if solver == "Rodas" else solver_named(solver)
    if _needs_no_arguments(solver):
        solver = solver()  # type: ignore[operator]
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            "`solver` must be a diffrax solver, such as `diffrax.Dopri8()`, or the name of one; "
            f"got {solver!r:.80}."
        )
    name = type(solver).__name__
    ordinary = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not (ordinary or _is_split(solver)):
        raise InputError(
            f"{name} is for stochastic or second-order equations. "
            "Give a solver of ordinary ones, such as `diffrax.Dopri8()`."
        )
    if type(solver) is diffrax.HalfSolver and is_implicit(solver.solver):
        raise InputError("diffrax cannot halve an implicit solver. Give that solver itself.")
    if not (fixed_step or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        raise InputError(
            f"{name} does not estimate its error. "
            "Wrap it in `diffrax.HalfSolver`, or give `simulate` a fixed step `dt`."
        )
    return solver


def _needs_no_arguments(kind: Any) -> bool:
    """Whether this is a class of solver that can be made as it is."""
    if not (isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)):
        return False
    if kind.__name__.startswith("Abstract"):
        return False
    try:
        inspect.signature(kind).bind()
    except TypeError:
        return False
    return True


def solver_named(name: str) -> Any:
    """diffrax's solver of that name, for any kind of equation, with its default settings."""
    names = vars(importlib.import_module("diffrax"))
    classes = {key: kind for key, kind in names.items() if _needs_no_arguments(kind)}
    if name not in classes:
        raise unknown("solver", name[:80], sorted(classes))
    return classes[name]()


def is_implicit(solver: "diffrax.AbstractSolver") -> bool:
    """Whether the solver finds its stages by Newton's method."""
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def terms_for(solver: "diffrax.AbstractSolver", field: Callable[..., Any]) -> Any:
    """`field(t, y, args)` as the solver takes it. A split solver treats all of it as stiff."""
    if not _is_split(solver):
        return diffrax.ODETerm(field)
    nothing = diffrax.ODETerm(lambda t, y, args: jax.tree.map(jnp.zeros_like, y))
    return diffrax.MultiTerm(nothing, diffrax.ODETerm(field))


def is_rodas(solver: Any) -> bool:
    return type(solver) is _rodas_solver.Rodas


def error_order(solver: "diffrax.AbstractSolver") -> Any:
    """The power of the step to which the solver's error estimate is proportional."""
    return solver.error_order(diffrax.ODETerm(lambda t, y, args: y))


def solver_key(solver: "diffrax.AbstractSolver") -> Hashable:
    """Equal for solvers of the same classes with the same settings."""
    leaves, structure = jax.tree.flatten(solver)
    return structure, tuple(np.asarray(a).tobytes() if eqx.is_array(a) else a for a in leaves)
