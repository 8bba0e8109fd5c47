"""The steppers of `dynamics/`, adapted to being differentiated from many random starts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.dynamics._diffrax_internals import is_explicit_fsal, tableau_of
from jaxgame.dynamics._solvers import is_implicit
from jaxgame.dynamics._steppers import Accuracy, DiffraxStepper, Explicit, Step, Stepper, Velocity

# A greater speed counts as infinite, since Newton's method forms products of several.
_FASTEST = 1e100
# The doubles in a vector of 256 bits.
_VECTOR = 4


def stepper_for(solver: Any) -> Stepper:
    """The stepper for a user's diffrax solver, or for the default."""
    if solver is None:
        return LoopedExplicit()
    if is_explicit_fsal(solver):
        return LoopedExplicit(type(solver))
    return GuardedImplicit(solver) if is_implicit(solver) else DiffraxStepper(solver)


@dataclasses.dataclass(frozen=True)
class LoopedExplicit(Explicit):
    """`Explicit` with a loop over its stages, so that the model is compiled only once.

    Compiling is most of the time of a first fit, and XLA takes about as long for each operation
    that it is given. `Explicit` writes out the model and its derivatives for each of six stages.
    diffrax has a loop, but a general one, with nearly twice the operations in a stage.
    `tests/fitting/problem/test_path.py` holds this against `Explicit`.
    """

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = None
    ) -> Step:
        tableau = tableau_of(self.method)
        later_stages = len(tableau.times)
        # A row for each later stage's displacement from `u`, and a last one for the error.
        rows = [*tableau.weights, tableau.error_weights]
        weights = np.array([np.pad(row, (0, later_stages + 1 - len(row))) for row in rows])
        # The sums lie along the last axis, and are padded to whole vectors of the processor.
        weights = np.pad(weights, ((0, -len(rows) % _VECTOR), (0, 0)))

        def stage(carry: tuple[Array, Array], coefficients: Any) -> Any:
            sums, (row, fraction, column) = carry[0], coefficients
            displacement = lax.dynamic_index_in_dim(sums, row, axis=1, keepdims=False)
            f = velocity(t + fraction * h, u + displacement)
            return (sums + jnp.outer(h * f, column), f), None

        coefficients = np.arange(later_stages), np.asarray(tableau.times), weights.T[1:]
        first_sums = jnp.outer(h * f, jnp.asarray(weights[:, 0]))
        (sums, f), _ = lax.scan(stage, (first_sums, f), coefficients)
        # The last stage is evaluated at the new point.
        return Step(u=u + sums[:, later_stages - 1], f=f, error=sums[:, later_stages])


class GuardedImplicit(DiffraxStepper):
    """An implicit diffrax solver in which a start that blows up harms no other.

    The derivative of its Newton iteration raises an error, for the whole block, at any number that
    is not finite. So the iteration sees a velocity of zero there. The step is still refused, for
    its error estimate or for the true velocity at its end.
    """

    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = Accuracy
    ) -> Step:
        def finite(t: Array, u: Array) -> Array:
            f = velocity(t, u)
            return jnp.where(jnp.abs(f) < _FASTEST, f, 0)

        step = super().step(finite, t, u, f, h, accuracy)
        return step._replace(f=velocity(t + h, step.u))
