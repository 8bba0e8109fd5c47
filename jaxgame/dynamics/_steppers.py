"""One step of a method, with an estimate of its error. Choosing the step is not done here.

- `Explicit` writes out a Runge-Kutta tableau in plain arithmetic, which the fused engine compiles.
- `Implicit` does the same for RODAS, a Rosenbrock method, for stiff points.
- `DiffraxStepper` calls `step` of any diffrax solver, which only XLA can compile.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.dynamics import _diffrax_internals as internals
from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._solvers import error_order, is_implicit, solver_key, terms_for
from jaxgame.lanes._linalg import solver

Velocity = Callable[[Array, Array], Array]
"""(t, u) -> du/dt."""


class Step(NamedTuple):
    """The end of a step that is yet to be judged."""

    u: Float[Array, " size"]
    f: Float[Array, " size"]
    """The velocity at `u`."""
    error: Float[Array, " size"]


class Accuracy(NamedTuple):
    """How closely an implicit method must solve for its stages: |error * weight| <= rtol."""

    rtol: Any = 1e-9
    weight: Any = 1.0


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


def _combine(weights: Sequence[float], terms: Sequence[Array], start: Array | None = None) -> Array:
    """start + Σ weight * term, with no code for a weight of zero."""
    for weight, term in zip(weights, terms, strict=False):
        if weight:
            start = float(weight) * term if start is None else start + float(weight) * term
    return jnp.zeros_like(terms[0]) if start is None else start


@dataclasses.dataclass(frozen=True)
class Explicit:
    """The Runge-Kutta pair of a diffrax solver whose last stage is the next step's first."""

    method: Any = diffrax.Tsit5

    @property
    def error_order(self) -> int:
        return error_order(self.method())

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        tableau = internals.tableau_of(self.method)
        stages = [h * f]
        for fraction, weights in zip(tableau.times, tableau.weights, strict=True):
            new = _combine(weights, stages, u)
            f = velocity(t + float(fraction) * h, new)
            stages.append(h * f)
        return Step(new, f, _combine(tableau.error_weights, stages))


# A Newton correction under this part of the tolerance counts as none. At rest all corrections are
# rounding, whose ratios diffrax would otherwise take for divergence.
_NEGLIGIBLE_CORRECTION = 1e-2


def _correction_size(correction: Array) -> Array:
    size = jnp.max(jnp.abs(correction))
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0, size)


@dataclasses.dataclass(frozen=True)
class DiffraxStepper:
    """Any diffrax solver that estimates its error, explicit or implicit."""

    solver: Any = dataclasses.field(compare=False)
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
            new, error = self._implicit_step(solver, velocity, t, u, f, h, accuracy())
            return Step(new, velocity(t + h, new), error)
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
        return new, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)


# RODAS, from Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.
_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# For each stage: its time, the weight of df/dt, and the earlier stages' weights in its argument
# and on its right-hand side.
_STAGES = (
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (
        *(0.21, 0.1035),
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
    ),
    (
        *(0.63, -0.0362),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (
        *(1.0, 0.0, _FIFTH),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    ),
    (
        *(1.0, 0.0, (*_FIFTH, 1.0)),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


def _rodas(velocity: Velocity, t: Array, u: Array, h: Array) -> tuple[Array, list[Array]]:
    f, jacobian = velocity(t, u), jax.jacfwd(velocity, 1)(t, u)
    drift = h * jax.jvp(lambda t: velocity(t, u), (t,), (jnp.ones_like(t),))[1]
    linear = solver(jnp.eye(len(u), dtype=u.dtype) * (1 / _GAMMA) - h * jacobian)
    # A type at zero that nothing feeds must not pick up others' rounding through pivoting.
    empty = (u == 0) & (f == 0)
    unfed = empty & ((jacobian == 0) | empty).all(1)

    def solve(right: Array) -> Array:
        fed = (jnp.where(empty, right, 0) != 0) | (empty & ~unfed)
        held = unfed & (right == 0) & ~((jacobian != 0) & fed).any(1)
        return jnp.where(held, 0, linear(right))

    stages = [solve(h * (f + _GAMMA * drift))]
    for fraction, weight, argument, right in _STAGES:
        new = _combine(argument, stages, u)
        f = velocity(t + fraction * h, new)
        stages.append(solve(_combine(right, stages, h * (f + weight * drift if weight else f))))
    return new + stages[-1], stages


@dataclasses.dataclass(frozen=True)
class Implicit:
    """RODAS: of order 4 and L-stable, with the exact Jacobian and no Newton iteration."""

    error_order: ClassVar[int] = 4

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        new, stages = _rodas(velocity, t, u, h)
        return Step(new, velocity(t + h, new), stages[-1])


class _RodasInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    terms: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        start, end, second, third = self.terms
        return (1 - s) * start + s * (end + (1 - s) * (second + s * third))


class Rodas(diffrax.AbstractAdaptiveSolver):
    """`Implicit` as a diffrax solver.

    diffrax's own implicit solvers iterate to a tolerance that depends on the unit of time.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _RodasInterpolation

    def order(self, terms: Any) -> int:
        return Implicit.error_order

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, stages = _rodas(lambda t, y: terms.vf(t, y, args), t0, y0, t1 - t0)
        dense = {"terms": jnp.stack([y0, y1, *(_combine(row, stages) for row in _DENSE)])}
        return y1, stages[-1], dense, None, diffrax.RESULTS.successful
