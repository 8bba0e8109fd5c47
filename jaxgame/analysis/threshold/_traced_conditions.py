"""Each bifurcation of an equilibrium in plain JAX: its test, and its defining equations.

The equations use the field and its Jacobian alone, so they have derivatives of every order. Their
unknowns are z = (extra, v), where v is the state and then the parameter, each over its scale.
"""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.threshold._traced_walk import WalkPoint, length, linearised

Field = Callable[[Array], Array]
_NOISE = 1e-10


def _clear(value: Array, size: Array) -> Array:
    return jnp.where(jnp.abs(value) > _NOISE * size, value, 0)


def _eigenvalues(matrix: Array) -> Array:
    if len(matrix) != 2:
        return jnp.linalg.eigvals(matrix) if len(matrix) > 2 else matrix[0] + 0j
    (a, b), (c, d) = matrix
    square = (a - d) ** 2 + 4 * b * c
    root = jnp.sqrt(jnp.abs(square)) * jnp.where(square < 0, 1j, 1)
    return (a + d + root * np.array([1, -1])) / 2


@dataclasses.dataclass(frozen=True)
class Condition(abc.ABC):
    """One kind of bifurcation among `size` independent coordinates."""

    kind: str
    size: int

    @abc.abstractmethod
    def test(self, sample: WalkPoint) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def guess(self, matrix: Array) -> Array:
        """The extra unknowns, from the Jacobian in v. They also fix the normalisation."""

    @abc.abstractmethod
    def residual(self, field: Field, z: Array, guess: Array) -> Array: ...

    def genuine(self, field: Field, z: Array) -> Array:
        """Whether a solution of the equations is of the kind asked for."""
        return jnp.array(True)

    def split(self, z: Array) -> tuple[Array, Array]:
        return z[: -self.size - 1], z[-self.size - 1 :]


class Fold(Condition):
    """f = 0 and J w = 0."""

    def test(self, sample: WalkPoint) -> tuple[Array, Array]:
        return _clear(sample.tangent[-1], jnp.ones(())), jnp.zeros((), int)

    def guess(self, matrix: Array) -> Array:
        return jnp.ones(1) if self.size == 1 else jnp.linalg.svd(matrix[:, :-1])[2][-1]

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        w, v = self.split(z)
        return jnp.concatenate([*jax.jvp(field, (v,), (jnp.append(w, 0),)), (guess @ w - 1)[None]])


class Pair(Condition):
    """f = 0 and J V = V M, where the 2 x 2 matrix M has no trace, or a double eigenvalue."""

    def _measure(self, total: Array, product: Array) -> Array:
        return total if self.kind == "hopf" else total**2 - 4 * product

    def _nearest(self, jacobian: Array) -> tuple[Array, Array, Array]:
        """The sum and product of the pair nearest to the condition, and a sign for the test."""
        values = _eigenvalues(jacobian)
        first, second = (values[i] for i in np.triu_indices(self.size, 1))
        real = ((first.imag == 0) & (second.imag == 0)) | (first == second.conj())
        total, product = (first + second).real, (first * second).real
        measure = jnp.where(real, self._measure(total, product), jnp.inf)
        best = jnp.argmin(jnp.abs(measure))
        return total[best], product[best], 1 - 2 * (jnp.sum(measure < 0) % 2)

    def test(self, sample: WalkPoint) -> tuple[Array, Array]:
        jacobian = sample.matrix[:, :-1]
        if self.size == 2:
            value = self._measure(*_invariants(jacobian))
        else:
            total, product, sign = self._nearest(jacobian)
            value = sign * jnp.abs(self._measure(total, product))
        size = jnp.max(jnp.abs(jacobian)) ** (1 if self.kind == "hopf" else 2)
        return _clear(value, size), jnp.zeros((), int)

    def guess(self, matrix: Array) -> Array:
        if self.size == 2:
            return jnp.zeros(0)
        jacobian = matrix[:, :-1]
        total, product, _ = self._nearest(jacobian)
        vanishing = jacobian @ jacobian - total * jacobian + product * jnp.eye(self.size)
        return jnp.linalg.svd(vanishing)[2][-2:].ravel()

    def _block(self, field: Field, z: Array) -> tuple[Array, Array, Array]:
        """f, the rows that span the plane, and their images under J."""
        plane, v = self.split(z)
        plane = plane.reshape(2, -1) if self.size > 2 else jnp.eye(2)
        along = jnp.pad(plane, ((0, 0), (0, 1)))
        value, image = jax.vmap(lambda w: jax.jvp(field, (v,), (w,)), out_axes=(None, 0))(along)
        return value, plane, image

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        value, plane, image = self._block(field, z)
        if self.size == 2:
            return jnp.append(value, self._measure(*_invariants(image)))
        fixed = guess.reshape(2, -1)
        block = image @ fixed.T
        # With `size` above the block's eigenvalues, this also makes plane @ fixed.T the identity.
        size = 3 * jax.lax.stop_gradient(jnp.max(jnp.abs(block)))
        invariant = image - block @ plane + size * (plane @ fixed.T - jnp.eye(2)) @ fixed
        return jnp.concatenate([value, invariant.ravel(), self._measure(*_invariants(block))[None]])

    def genuine(self, field: Field, z: Array) -> Array:
        if self.kind != "hopf":
            return jnp.array(True)
        _, plane, image = self._block(field, z)
        block = image @ plane.T
        return _invariants(block)[1] > 1e-14 * jnp.max(jnp.abs(block)) ** 2  # No neutral saddle.


def _invariants(block: Array) -> tuple[Array, Array]:
    return block[0, 0] + block[1, 1], block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]


class Crossing(Condition):
    """f + mu r = 0, with w·r = 1 for a left null vector w of [J, df/dp]. Branches meet at mu 0."""

    def test(self, sample: WalkPoint) -> tuple[Array, Array]:
        values = _eigenvalues(sample.matrix[:, :-1])
        size = jnp.max(jnp.abs(sample.matrix))
        # Two real eigenvalues that pass zero together leave the determinant's sign as it was.
        real = jnp.abs(values.imag) <= 1e-6 * size
        tally = jnp.sum(real & (values.real > 0)) - jnp.sum(real & (values.real < 0))
        return sample.determinant, tally

    def guess(self, matrix: Array) -> Array:
        return jnp.append(0, jnp.linalg.svd(matrix)[0][:, -1])

    def residual(self, field: Field, z: Array, guess: Array) -> Array:
        extra, v = self.split(z)
        value, matrix = linearised(field, v)
        w, push = extra[1:], guess[1:]
        return jnp.concatenate([value + extra[0] * push, w @ matrix, (w @ push - 1)[None]])

    def genuine(self, field: Field, z: Array) -> Array:
        extra, v = self.split(z)
        jacobian = linearised(field, v)[1][:, :-1]
        null = jnp.linalg.svd(jacobian)[2][-1]
        along = jnp.append(null, 0)

        def slope(v: Array) -> Array:
            return jax.jvp(field, (v,), (along,))[1]

        def bend(v: Array) -> Array:
            return jax.jvp(slope, (v,), (along,))[1]

        w, mixed = extra[1:], jax.jacfwd(slope)(v)
        quadratic, cubic = jax.jvp(bend, (v,), (along,))
        size = length(w @ mixed) + jnp.abs(w @ cubic)
        response = jnp.linalg.solve(jacobian + size * jnp.outer(w, null), quadratic)
        cubic = w @ (cubic - 3 * mixed[:, :-1] @ response)
        pitchfork = (jnp.abs(w @ quadratic) < 1e-7 * size) & (jnp.abs(cubic) > 1e-7 * size)
        return (jnp.abs(extra[0]) < 1e-13 * size) & (pitchfork == (self.kind == "pitchfork"))


CONDITIONS: dict[str, type[Fold | Pair | Crossing]] = {
    "hopf": Pair,
    "fold": Fold,
    "transcritical": Crossing,
    "pitchfork": Crossing,
    "node_focus": Pair,
}
