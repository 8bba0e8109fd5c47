"""Each bifurcation of an equilibrium in plain JAX: its test, and its defining equations.

The formulas are those of `bifurcations/_criteria` and `_test_functions`. Here the equations are
fully augmented: null vectors are among the unknowns, so the residual uses the field and its
Jacobian alone, and has derivatives of every order. The unknowns are z = (extra, v), where v is
(y, p), each over its scale.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.bifurcations._criteria import (
    branches_meet,
    crossing_residual,
    is_neutral_saddle,
    is_pitchfork,
    pair_residual,
    trace_and_determinant,
)
from jaxgame.analysis.bifurcations._test_functions import fold_test, pair_test, signature
from jaxgame.analysis.continuation._unknowns import STATE
from jaxgame.analysis.threshold._traced_newton import length, linearised
from jaxgame.analysis.threshold._traced_walk import Reading, WalkPoint

Field = Callable[[Array], Array]

# A test is read one Newton step short of its node. Below this share of its size it has no sign.
_NOISE = 1e-10


def _reading(value: Array, size: Array | float) -> Reading:
    return Reading(jnp.where(jnp.abs(value) > _NOISE * size, value, 0), jnp.zeros((), int))


def _eigenvalues(matrix: Array) -> Array:
    """By formula up to 2 x 2, which saves a call of LAPACK for each member of a batch."""
    if len(matrix) > 2:
        return jnp.linalg.eigvals(matrix)
    if len(matrix) == 1:
        return matrix[0] + 0j
    (a, b), (c, d) = matrix
    square = (a - d) ** 2 + 4 * b * c
    root = jnp.sqrt(jnp.abs(square)) * jnp.where(square < 0, 1j, 1)
    return (a + d + root * np.array([1, -1])) / 2


def _last_singular_vectors(matrix: Array, count: int) -> Array:
    """The rows that span the matrix's null space, if that has this many dimensions."""
    return jnp.linalg.svd(matrix)[2][-count:]


@dataclasses.dataclass(frozen=True)
class TracedCondition(abc.ABC):
    """One kind of bifurcation among `size` independent coordinates."""

    kind: str
    size: int
    least_size: ClassVar[int] = 1

    @abc.abstractmethod
    def test(self, point: WalkPoint) -> Reading: ...

    @abc.abstractmethod
    def guess(self, extended: Array) -> Array:
        """The extra unknowns, from [J, df/dp]. They also fix the normalisation."""

    @abc.abstractmethod
    def residual(self, field: Field, z: Array, guess: Array) -> Array: ...

    def genuine(self, field: Field, z: Array) -> Array:
        """Whether a solution of the equations is of the kind asked for."""
        return jnp.array(True)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The extra unknowns, and v."""
        extra = len(z) - self.size - 1
        return z[:extra], z[extra:]


class TracedFold(TracedCondition):
    """f = 0 and J w = 0, with the null vector w as the extra unknowns."""

    def test(self, point: WalkPoint) -> Reading:
        return _reading(fold_test(point.tangent), size=1)

    def guess(self, extended: Array) -> Array:
        return jnp.ones(1) if self.size == 1 else _last_singular_vectors(extended[:, STATE], 1)[0]

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        w, v = self.split(z)
        f, image = jax.jvp(field, (v,), (jnp.append(w, 0),))
        return jnp.concatenate([f, image, (guess @ w - 1)[None]])


class TracedPair(TracedCondition):
    """f = 0 and J V = V M, where the 2 x 2 matrix M has no trace, or a double eigenvalue.

    The extra unknowns are V, which spans the pair's plane. In two dimensions M is J itself.
    """

    least_size = 2

    def test(self, point: WalkPoint) -> Reading:
        jacobian = point.extended[:, STATE]
        if self.size == 2:
            value = pair_residual(self.kind, *trace_and_determinant(jacobian))
        else:
            value = pair_test(self.kind, _eigenvalues(jacobian), jnp).test
        size = jnp.max(jnp.abs(jacobian))
        return _reading(value, size if self.kind == "hopf" else size**2)

    def guess(self, extended: Array) -> Array:
        if self.size == 2:
            return jnp.zeros(0)
        jacobian = extended[:, STATE]
        pair = pair_test(self.kind, _eigenvalues(jacobian), jnp)
        # (J - λ1)(J - λ2) is real, and vanishes on the plane.
        vanishing = jacobian @ jacobian - pair.total * jacobian + pair.product * jnp.eye(self.size)
        return _last_singular_vectors(vanishing, 2).ravel()

    def _on_plane(self, field: Field, z: Array) -> tuple[Array, Array, Array]:
        """f, the rows that span the plane, and their images under J."""
        plane, v = self.split(z)
        plane = plane.reshape(2, -1) if self.size > 2 else jnp.eye(2)
        along = jnp.pad(plane, ((0, 0), (0, 1)))
        f, image = jax.vmap(lambda w: jax.jvp(field, (v,), (w,)), out_axes=(None, 0))(along)
        return f, plane, image

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        f, plane, image = self._on_plane(field, z)
        if self.size == 2:
            return jnp.append(f, pair_residual(self.kind, *trace_and_determinant(image)))
        fixed = guess.reshape(2, -1)
        block = image @ fixed.T
        # With `shift` above the block's eigenvalues, this also makes plane @ fixed.T the identity.
        shift = 3 * jax.lax.stop_gradient(jnp.max(jnp.abs(block)))
        invariant = image - block @ plane + shift * (plane @ fixed.T - jnp.eye(2)) @ fixed
        condition = pair_residual(self.kind, *trace_and_determinant(block))
        return jnp.concatenate([f, invariant.ravel(), condition[None]])

    def genuine(self, field: Field, z: Array) -> Array:
        if self.kind != "hopf":
            return jnp.array(True)
        _, plane, image = self._on_plane(field, z)
        return ~is_neutral_saddle(image @ plane.T)


class TracedCrossing(TracedCondition):
    """Moore's system, with (mu, w) as the extra unknowns."""

    def test(self, point: WalkPoint) -> Reading:
        eigenvalues = _eigenvalues(point.extended[:, STATE])
        return Reading(point.determinant, signature(eigenvalues, jnp.abs(point.extended).max()))

    def guess(self, extended: Array) -> Array:
        return jnp.append(0, jnp.linalg.svd(extended)[0][:, -1])

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        extra, v = self.split(z)
        parts = crossing_residual(*linearised(field, v), mu=extra[0], w=extra[1:], push=guess[1:])
        return jnp.concatenate(parts)

    def genuine(self, field: Field, z: Array) -> Array:
        """Whether the branches meet, and the normal form on the centre manifold is of this kind."""
        extra, v = self.split(z)
        mu, w = extra[0], extra[1:]
        jacobian = linearised(field, v)[1][:, STATE]
        (null,) = _last_singular_vectors(jacobian, 1)
        along = jnp.append(null, 0)

        def slope(v: Array) -> Array:
            return jax.jvp(field, (v,), (along,))[1]

        def bend(v: Array) -> Array:
            return jax.jvp(slope, (v,), (along,))[1]

        mixed = jax.jacfwd(slope)(v)
        second, third = jax.jvp(bend, (v,), (along,))
        size = length(w @ mixed) + jnp.abs(w @ third)
        # The quadratic term moves the other states, and they act back at third order. Adding
        # w ⊗ null makes the Jacobian regular without changing that response.
        response = jnp.linalg.solve(jacobian + size * jnp.outer(w, null), second)
        pitchfork = is_pitchfork(w @ second, w @ (third - 3 * mixed[:, STATE] @ response), size)
        return branches_meet(mu, size) & (pitchfork == (self.kind == "pitchfork"))


CONDITIONS: dict[str, type[TracedFold | TracedPair | TracedCrossing]] = {
    "hopf": TracedPair,
    "fold": TracedFold,
    "transcritical": TracedCrossing,
    "pitchfork": TracedCrossing,
    "node_focus": TracedPair,
}
