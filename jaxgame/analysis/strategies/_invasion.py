"""The invasion fitness in a model of resident and mutant: the mutant's growth rate when rare.

The resident's attractor depends on its trait. At an equilibrium F(x, trait) = 0, the implicit
function theorem gives dx/d(trait) = -J⁻¹ ∂F/∂(trait), and with that the derivatives are exact. On a
cycle, those in the mutant's trait are means over the orbit.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, sums_of
from jaxgame.analysis.strategies._derivatives import Slopes, derivative, slopes_of
from jaxgame.lanes._linalg import solver
from jaxgame.models._model import Model, field
from jaxgame.models._parameters import get, replace
from jaxgame.models._space import Kind
from jaxgame.models._traits import is_discrete, next_state

# A run has found the equilibrium to seven digits or so, and each step of Newton's method doubles
# them. The result counts if it has moved by less than this part of its size.
_NEWTON_STEPS, _NEAR = 2, 1e-4
# An absent type's size is this part of the largest state.
_LEAST_SIZE = 1e-6
# The mutant's stable mix of stages is that after 2 to the power of this many steps.
_SQUARINGS = 40


@dataclasses.dataclass(frozen=True)
class Invasion:
    """The roles in a model: the parameters that are the two traits, and the mutant's states."""

    traits: tuple[str, str]
    mutant: tuple[int, ...]
    coords: Coordinates

    def _change(self, model: Model, resident: Array, mutant: Array, x: Array) -> Array:
        """The vector field, or the change in a generation, at these traits."""
        model = replace(model, dict(zip(self.traits, (resident, mutant), strict=True)))
        time = jnp.zeros(())
        return next_state(model, time, x) - x if is_discrete(model) else field(model, time, x)

    def _growth(self, model: Model, resident: Array, mutant: Array, x: Array) -> Array:
        """The matrix by which the mutant's states change while they are rare."""
        places = np.array(self.mutant)
        added = np.eye(len(x))[:, places]

        def change(rare: Array) -> Array:
            return self._change(model, resident, mutant, x + added @ rare)[places]

        return jax.jacfwd(change)(jnp.zeros(len(places)))

    def _rate(self, model: Model, growth: Array, near: "_Eigenvector | None" = None) -> Array:
        """The dominant eigenvalue as a rate per time. One state needs no eigenvector."""
        rate = growth[0, 0] if near is None else near.eigenvalue_of(growth)
        return jnp.log1p(rate) if is_discrete(model) else rate

    def faults(self, point: tuple[Model, Array, Array]) -> tuple[Array, Array]:
        """At a state with no mutant: whether one arises, and whether its trait has an effect."""
        model, trait, x = point
        change = self._change(model, trait, trait, x)
        effect = derivative(lambda mutant: self._change(model, trait, mutant, x))(trait)
        return jnp.any(jnp.abs(change[np.array(self.mutant)]) > 0), jnp.any(jnp.abs(effect) > 0)

    def at_rest(
        self, point: tuple[Model, Array, Float[Array, " state"], Float[Array, " state"]]
    ) -> tuple[Slopes, Bool[Array, ""]]:
        """From a trait, the start, and where its run came to rest; and whether that is regular."""
        model, trait, x0, found = point
        present = ~np.isin(np.arange(len(x0)), self.mutant)
        kept, basis, from_sums = self.coords.split(present)
        free, basis = kept[present[kept]], basis[:, present[kept]]
        sums = np.concatenate([sums_of(self.coords.space, Kind.SIMPLEX), self.coords.weights])
        x = found + from_sums @ (sums @ (x0 - found)) if len(sums) else found

        def residual(x: Array, resident: Array = trait) -> Array:
            return self._change(model, resident, trait, x)[free]

        drift = jnp.zeros_like(x)
        if len(free):
            for _ in range(_NEWTON_STEPS):
                moved = jax.jacfwd(lambda y, x=x: residual(x + basis @ y))
                solve = solver(moved(jnp.zeros(len(free))))
                x = x - basis @ solve(residual(x))
            drift = -basis @ solve(derivative(lambda resident: residual(x, resident))(trait))
        size = jnp.abs(found) + _LEAST_SIZE * jnp.max(jnp.abs(found))
        regular = jnp.all(jnp.abs(x - found) <= _NEAR * size) & jnp.all(jnp.isfinite(drift))
        staged = len(self.mutant) > 1
        stages = _Eigenvector.of(self._growth(model, trait, trait, x)) if staged else None
        return slopes_of(self._fitness, trait, trait, model, trait, x, drift, stages), regular

    def _fitness(self, resident: Array, mutant: Array, *near: Any) -> Array:
        """The invasion fitness for residents near `trait`, whose equilibrium is `x`."""
        model, trait, x, drift, stages = near
        growth = self._growth(model, resident, mutant, x + drift * (resident - trait))
        return self._rate(model, growth, stages)

    def along_orbit(self, model: Model, x: Float[Array, " state"]) -> dict[str, Array]:
        """What to average over an attractor, for a mutant that has one state."""
        trait = get(model, self.traits[0])

        def rate(mutant: Array) -> Array:
            return self._rate(model, self._growth(model, trait, mutant, x))

        gradient, curvature = derivative(rate)(trait), derivative(derivative(rate))(trait)
        return {"slopes": jnp.stack([gradient, curvature, gradient**2, curvature**2])}


class _Eigenvector(NamedTuple):
    """The dominant one of a matrix M with no negative entry off its diagonal."""

    vector: Float[Array, " stage"]
    """It sums to 1."""
    inverse: Float[Array, "unknown stage"]
    """From a residual M v - λ v, Newton's step in (v, λ)."""

    @classmethod
    def of(cls, matrix: Array) -> "_Eigenvector":
        identity = np.eye(n := len(matrix))
        power = matrix + 2 * jnp.max(jnp.abs(matrix)) * identity
        for _ in range(_SQUARINGS):
            power = power @ power / jnp.sum(power) ** 2
        vector = power.sum(1) / power.sum()
        shifted = jnp.column_stack([matrix - jnp.sum(matrix @ vector) * identity, -vector])
        solve = solver(jnp.vstack([shifted, np.append(np.ones(n), 0)]))
        return cls(vector, jnp.column_stack([solve(jnp.eye(n + 1)[k]) for k in range(n)]))

    def eigenvalue_of(self, matrix: Array) -> Array:
        """That of a nearby matrix. Each step makes one more of its derivatives right."""
        vector, value = self.vector, jnp.sum(matrix @ self.vector)
        for _ in range(2):
            step = self.inverse @ (matrix @ vector - value * vector)
            vector, value = vector - step[:-1], value - step[-1]
        return value
