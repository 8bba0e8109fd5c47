"""One step of a method, with an estimate of its error. Choosing the step is not done here.

- `Explicit` writes out a Runge-Kutta tableau in plain arithmetic, which the fused engine compiles.
- `Implicit` does the same for RODAS, a Rosenbrock method, for stiff points.
- `DiffraxStepper` calls `step` of any diffrax solver, which only XLA can compile.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.dynamics import _diffrax_internals as internals
from jaxgame.dynamics import _rodas
from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._rodas import combine
from jaxgame.dynamics._solvers import error_order, is_implicit, is_rodas, solver_key, terms_for
from jaxgame.dynamics._step_control import Accuracy as Accuracy
from jaxgame.dynamics._tableaus import TSIT5, TSIT5_ERROR_ORDER

Velocity = Callable[[Array, Array], Array]
"""(t, u) -> du/dt."""


class Step(NamedTuple):
    """The end of a step that is yet to be judged."""

    u: Float[Array, " size"]
    f: Float[Array, " size"]
    """The velocity at `u`."""
    error: Float[Array, " size"]


class Stepper(Protocol):
    """A one-step method. It keeps no state, so a loop may move a point between steps."""

    @property
    def error_order(self) -> int:
        """The power of the step to which the error estimate is taken to be proportional."""

    def step(
        self,
        velocity: Velocity,
        t: Array,
        u: Array,
        f: Array,
        h: Array,
        accuracy: Callable[[], Accuracy] = Accuracy,
    ) -> Step:
        """Step by `h`, of either sign, from `u`, where the velocity is `f`.

        Only a method that iterates calls `accuracy`, so the others pay nothing for it.
        """


@dataclasses.dataclass(frozen=True)
class Explicit:
    """A Runge-Kutta pair whose last stage is the next step's first: `TSIT5` or a diffrax class."""

    method: Any = TSIT5

    @property
    def error_order(self) -> int:
        return TSIT5_ERROR_ORDER if self.method == TSIT5 else error_order(self.method())

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        tableau = internals.tableau_of(self.method)
        stages = [h * f]
        for fraction, weights in zip(tableau.times, tableau.weights, strict=True):
            new = combine(weights, stages, u)
            f = velocity(t + float(fraction) * h, new)
            stages.append(h * f)
        return Step(new, f, combine(tableau.error_weights, stages))


@dataclasses.dataclass(frozen=True)
class Implicit:
    """RODAS: of order 4 and L-stable, with the exact Jacobian and no Newton iteration."""

    error_order: ClassVar[int] = _rodas.ORDER

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        new, stages = _rodas.step(velocity, t, u, h, accuracy)
        return Step(new, velocity(t + h, new), stages[-1])


# A Newton correction under this part of the tolerance counts as none. At rest all corrections are
# rounding, whose ratios diffrax would otherwise take for divergence.
_NEGLIGIBLE_CORRECTION = 1e-2


def _correction_size(correction: Array) -> Array:
    size = jnp.max(jnp.abs(correction))
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0, size)


def _bounded(velocity: Velocity) -> Velocity:
    def bounded(t: Array, u: Array) -> Array:
        f = velocity(t, u)  # Newton's method forms products of several.
        return jnp.where(jnp.abs(f) < limits(f).huge ** (1 / 3), f, 0)

    return bounded


@dataclasses.dataclass(frozen=True)
class DiffraxStepper:
    """Any diffrax solver that estimates its error, explicit or implicit."""

    solver: Any = dataclasses.field(compare=False)
    differentiated: bool = False
    """The derivative of an implicit solver's Newton iteration raises an error, for all points, at
    any number that is not finite. With this, the iteration sees a velocity of zero there. The step
    is still refused, for its error estimate or for the true velocity at its end."""
    key: Hashable = dataclasses.field(init=False, repr=False)
    """Equal steppers share a kernel, and a solver itself need not be hashable."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", solver_key(self.solver))

    @property
    def error_order(self) -> int:
        return error_order(self.solver)

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        # The solver's own time starts at zero, so that a late `t` does not round `h`.
        solver, zero = internals.for_forward_mode(self.solver), jnp.zeros_like(h)
        if is_implicit(solver):
            seen = _bounded(velocity) if self.differentiated else velocity
            new, error = self._implicit_step(solver, seen, t, u, f, h, accuracy())
            return Step(new, velocity(t + h, new), error)
        if is_rodas(solver):
            solver = dataclasses.replace(solver, accuracy=lambda u: accuracy())
        terms = terms_for(solver, lambda s, u, args: velocity(t + s, u))
        if internals.is_explicit_fsal(solver):
            state = internals.state_with_slope(f)
            new, error, _, state, _ = solver.step(terms, zero, h, u, None, state, False)
            return Step(new, internals.slope_in_state(state), error)
        state = solver.init(terms, zero, h, u, None)
        new, error, *_ = solver.step(terms, zero, h, u, None, state, False)
        return Step(new, velocity(t + h, new), error)

    @staticmethod
    def _implicit_step(
        solver: Any, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """The new point, and the error, which is infinite if Newton's method failed."""
        rtol, weight = jax.lax.stop_gradient(accuracy)
        solver = internals.with_newton_tolerances(
            solver, rtol=rtol, atol=rtol / weight + limits(u).tiny, norm=_correction_size
        )
        empty = (u == 0) & (f == 0)

        # Time runs from 0 to 1. The unknowns, which are slopes, then have the units of `u`, and
        # their tolerance does not depend on the unit of time.
        def field(s: Array, u: Array, args: None) -> Array:
            # An absent type gets no column in Newton's matrix. Pivoting on that column would
            # give the type others' rounding, from which it could invade.
            u = jnp.where(empty & (u == 0), 0, u)
            return h * velocity(t + s * h, u)

        terms, ends = terms_for(solver, field), (jnp.zeros_like(h), jnp.ones_like(h))
        state = solver.init(terms, *ends, u, None)
        new, error, _, _, result = solver.step(terms, *ends, u, None, state, False)
        return new, jnp.where(result == internals.diffrax.RESULTS.successful, error, jnp.inf)
