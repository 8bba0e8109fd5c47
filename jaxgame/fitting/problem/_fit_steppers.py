"""`dynamics.Explicit` with a loop over its stages, so that the model is compiled only once.

Compiling is most of the time of a first fit, and XLA takes about as long for each operation that
it is given. `Explicit` writes out the model and its derivatives for each of six stages. diffrax
has a loop, but a general one, which does twice the operations in a stage.
`tests/fitting/problem/test_path.py` holds this against `Explicit`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.dynamics._diffrax_internals import tableau_of
from jaxgame.dynamics._steppers import Explicit, Step, Velocity


@dataclasses.dataclass(frozen=True)
class LoopedExplicit(Explicit):
    def step(
        self, velocity: Velocity, t: Array, u: Array, f: Array, h: Array, accuracy: Any = None
    ) -> Step:
        tableau = tableau_of(self.method)
        later_stages = len(tableau.times)
        # A row for each later stage's displacement from `u`, and a last one for the error.
        rows = [*tableau.weights, tableau.error_weights]
        weights = np.array([np.pad(row, (0, later_stages + 1 - len(row))) for row in rows])

        def stage(carry: tuple[Array, Array], coefficients: Any) -> Any:
            sums, (row, fraction, column) = carry[0], coefficients
            f = velocity(t + fraction * h, u + lax.dynamic_index_in_dim(sums, row, keepdims=False))
            return (sums + jnp.outer(column, h * f), f), None

        coefficients = np.arange(later_stages), np.asarray(tableau.times), weights.T[1:]
        (sums, f), _ = lax.scan(stage, (jnp.outer(weights[:, 0], h * f), f), coefficients)
        # The last stage is evaluated at the new point.
        return Step(u=u + sums[-2], f=f, error=sums[-1])
