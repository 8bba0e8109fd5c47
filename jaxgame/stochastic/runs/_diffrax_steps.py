"""One step of an equation with white noise by a diffrax solver: the other engine."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.dynamics._chart import pick
from jaxgame.dynamics._diffrax_internals import diffrax
from jaxgame.dynamics._solvers import solver_named
from jaxgame.stochastic.runs._sde_equation import (
    Equation,
    Position,
    Step,
    induced_drift,
)

# diffrax's solvers that need nothing of the noise but its increments, by their calculus.
_ITO_SOLVERS = ("Euler", "ItoMilstein")
_STRATONOVICH_SOLVERS = ("EulerHeun", "Heun", "Midpoint", "Ralston", "StratonovichMilstein")


def checked_sde_solver(solver: Any, *, ito_only: bool = False) -> Any:
    """The diffrax solver that the user means, or None for our own method."""
    if solver is None:
        return None
    solver = solver_named(solver) if isinstance(solver, str) else solver
    names = _ITO_SOLVERS if ito_only else _ITO_SOLVERS + _STRATONOVICH_SOLVERS
    if not isinstance(solver, tuple(getattr(diffrax, name) for name in names)):
        reason = "The diffusion is an Itô equation" if ito_only else "The model has white noise"
        listed = ", ".join(f"`diffrax.{name}()`" for name in names)
        raise InputError(f"{reason}, so `solver` must be one of {listed}; got {solver!r:.80}.")
    return solver


def diffrax_step(
    solver: Any,
    drift: Callable[[Array, Array], Array],
    noise: Callable[[Any, Array], Array],
    t: Array,
    y: Array,
    h: Array,
    dw: Array,
) -> Array:
    """A step of any of those solvers on the Itô equation dy = drift dt + noise dW."""

    def own_drift(t: Any, y: Any, _: Any) -> Array:
        if isinstance(solver, tuple(getattr(diffrax, name) for name in _ITO_SOLVERS)):
            return drift(t, y)
        return drift(t, y) - induced_drift(lambda y: noise(t, y), y)

    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(own_drift), diffrax.ControlTerm(lambda t, y, _: noise(t, y), lambda *_: dw)
    )
    return solver.step(terms, t, t + h, y, None, solver.init(terms, t, t + h, y, None), False)[0]


def by_diffrax(
    solver: Any, equation: Equation, t: Array, position: Position, h: Array, dw: Array
) -> Step:
    """A diffrax solver's step for the logarithms, where no absent type can fill."""
    # Per-capita noise multiplies a real state, which is held as it is and not as a logarithm.
    multiplied, u = equation.chart.real & equation.noise.per_capita, position.u

    def kicks(t: Array, u: Array) -> Array:
        return jax.vmap(equation.frozen(t, u).kick, out_axes=1)(jnp.eye(equation.sources))

    def drift(t: Array, u: Array) -> Array:
        drag = equation.frozen(t, u).drag
        drag = pick(multiplied, u * (drag - jnp.sum(kicks(t, u) ** 2, 1) / 2), drag)
        return equation.velocity(t, u) - drag

    def noise(t: Array, u: Array) -> Array:
        return kicks(t, u) * jnp.where(multiplied, u, 1)[:, None]

    absent, frozen = equation.absent(u), equation.frozen(t, u)
    end = jnp.where(absent, u, diffrax_step(solver, drift, noise, t, u, h, dw))
    fed = absent & (equation.velocity(t, u) != 0)
    return Step(Position(jnp.where(fed, jnp.nan, end)), frozen, frozen.escapes(absent))
