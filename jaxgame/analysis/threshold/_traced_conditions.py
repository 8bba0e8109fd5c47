"""Each bifurcation of an equilibrium in plain JAX: its test, and its defining equations.

The formulas are those of `bifurcations/_criteria` and `_test_functions`. Here a residual uses the
field and its Jacobian alone, with no eigenvector that depends on them, so it has derivatives of
every order. The unknowns are z = (extra, v), where v is (y, p), each over its scale.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.bifurcations._criteria import (
    ONSET_KINDS,
    branches_meet,
    is_complex,
    is_neutral_saddle,
    is_pitchfork,
    pair_residual,
    trace_and_determinant,
    waves_grow,
)
from jaxgame.analysis.bifurcations._test_functions import Census, census, fold_test, pair_test
from jaxgame.analysis.continuation._steps import LONGEST_STEP
from jaxgame.analysis.continuation._unknowns import STATE, along_parameter
from jaxgame.analysis.patterns._waves import Waves
from jaxgame.analysis.threshold._traced_kernel import Kernel, last, leftover
from jaxgame.analysis.threshold._traced_newton import length, linearised
from jaxgame.analysis.threshold._traced_walk import Field, Reading, WalkPoint
from jaxgame.lanes._linalg import factor

# A test is read one Newton step short of its node. Below this share of its size it has no sign.
_NOISE = 1e-10
# Copies of a pair solve its quadratic to this share of its terms.
_COPY = 1e-7
# A guess is moved this far in the parameter, so that a pair which has just met is told from copies.
_ASIDE = 1e-6
# At a multiple point the equations that were left out hold to this share of their slopes.
_LEFT_OVER = 1e-8


def _signed(value: Array, size: Array | float) -> Array:
    return jnp.where(jnp.abs(value) > _NOISE * size, value, 0)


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


def _waves(field: Field, u: Array) -> Waves:
    return Waves(*field.linear(u), jnp, jnp.vectorize(_eigenvalues, signature="(n,n)->(n)"))


class Start(NamedTuple):
    """The equations as they are set up beside a point."""

    extra: Array
    """The first value of the extra unknowns."""
    fixed: Any
    """What the residual holds fixed, such as a normalisation."""
    multiplicity: Array | int = 1


@dataclasses.dataclass(frozen=True)
class TracedCondition(abc.ABC):
    """One kind of bifurcation among `size` independent coordinates."""

    kind: str
    size: int

    @abc.abstractmethod
    def test(self, point: WalkPoint) -> Reading: ...

    @abc.abstractmethod
    def start(self, field: Field, v: Array, most: Array) -> Start:
        """The equations for the point beside `v`, with a multiplicity of `most` or less."""

    @abc.abstractmethod
    def residual(self, field: Field, z: Array, start: Start) -> Array: ...

    def solve(self, matrix: Array, b: Array) -> Array:
        """Solve with the residual's Jacobian."""
        return factor(matrix)[0](b)

    def step_length(self, step: Array) -> Array:
        """That of a step of Newton's method, by which it is judged to have converged."""
        return length(self.split(step)[1])

    def holds(self, field: Field, z: Array, start: Start) -> Array:
        """Whether a solution has the multiplicity that was supposed."""
        return jnp.array(True)

    def genuine(self, field: Field, z: Array, start: Start) -> Array:
        """Whether a solution of the equations is of the kind asked for."""
        return jnp.array(True)

    def split(self, z: Array) -> tuple[Array, Array]:
        """The extra unknowns, and v."""
        extra = len(z) - self.size - 1
        return z[:extra], z[extra:]


class TracedFold(TracedCondition):
    """f = 0 and J w = 0, with the null vector w as the extra unknowns."""

    def test(self, point: WalkPoint) -> Reading:
        return Reading(_signed(fold_test(point.tangent), size=1))

    def start(self, field: Field, v: Array, most: Array) -> Start:
        jacobian = linearised(field, v)[1][:, STATE]
        w = jnp.ones(1) if self.size == 1 else jnp.linalg.svd(jacobian)[2][-1]
        return Start(w, fixed=w)

    def residual(self, field: Field, z: Array, start: Start) -> Array:
        w, v = self.split(z)
        f, image = jax.jvp(field, (v,), (jnp.append(w, 0),))
        return jnp.concatenate([f, image, (start.fixed @ w - 1)[None]])


class TracedPlanarPair(TracedCondition):
    """In two dimensions: f = 0, and J has no trace or a double eigenvalue."""

    def _condition(self, extended: Array) -> Array:
        return pair_residual(self.kind, *trace_and_determinant(extended[:, STATE]))

    def test(self, point: WalkPoint) -> Reading:
        size = jnp.abs(point.extended[:, STATE]).max() ** (1 if self.kind == "hopf" else 2)
        return Reading(_signed(self._condition(point.extended), size))

    def start(self, field: Field, v: Array, most: Array) -> Start:
        return Start(jnp.zeros(0), fixed=None)

    def residual(self, field: Field, z: Array, start: Start) -> Array:
        f, extended = linearised(field, z)
        return jnp.append(f, self._condition(extended))

    def genuine(self, field: Field, z: Array, start: Start) -> Array:
        if self.kind != "hopf":
            return jnp.array(True)
        return ~is_neutral_saddle(linearised(field, z)[1][:, STATE])


class _LossOfRank(TracedCondition):
    """A condition that is stated with a `Kernel`."""

    def solve(self, matrix: Array, b: Array) -> Array:
        # These call LAPACK anyway, so a solve that is written out would only take time to compile.
        rows = jax.lax.stop_gradient(jnp.abs(matrix).max(axis=1))
        return jnp.linalg.solve(matrix / rows[:, None], b / rows)


class TracedPair(_LossOfRank):
    """f = 0, and J V = V M has solutions V, for a 2 x 2 matrix M with no trace or a double root.

    The extra unknown is det M for "hopf", or else trace M, in units of the pair's size. The map
    V -> J V - V M has two null vectors for each copy of the pair.
    """

    def test(self, point: WalkPoint) -> Reading:
        jacobian = point.extended[:, STATE]
        eigenvalues, size = _eigenvalues(jacobian), jnp.abs(jacobian).max()
        value = pair_test(self.kind, eigenvalues, jnp, skip_copies=True).test
        size_of_test = size if self.kind == "hopf" else size**2
        return Reading(_signed(value, size_of_test), census(eigenvalues, size))

    def _operator(self, jacobian: Array, total: Any, product: Any) -> Array:
        eye = jnp.eye(self.size)
        return jnp.block([[jacobian, product * eye], [-eye, jacobian - total * eye]])

    def _at(self, field: Field, z: Array, unit: Array) -> tuple[Array, Array]:
        """f and the map."""
        (label,), v = self.split(z)
        f, extended = linearised(field, v)
        pair = (0, label) if self.kind == "hopf" else (label, label**2 / 4)
        return f, self._operator(extended[:, STATE] / unit, *pair)

    def start(self, field: Field, v: Array, most: Array) -> Start:
        jacobian = linearised(field, v + _ASIDE * along_parameter(len(v)))[1][:, STATE]
        values = _eigenvalues(jacobian)
        total, product, _ = pair_test(self.kind, values, jnp, skip_copies=True)
        unit = jnp.abs(total) + jnp.sqrt(jnp.abs(product))
        values, total, product = values / unit, total / unit, product / unit**2
        copies = jnp.sum(jnp.abs(values**2 - total * values + product) < _COPY) // 2
        copies = jnp.clip(copies, 1, most)
        left, _, right = jnp.linalg.svd(self._operator(jacobian / unit, total, product))
        kernel = Kernel(left.T, right, drop=2 * copies)
        # The two equations measure how far the copies' mean sum and product are from M's.
        slopes = jax.jacfwd(lambda pair: self._operator(jacobian, *pair))(jnp.zeros(2))
        weights = jax.vmap(kernel.restricted, 2)(slopes)
        label = product if self.kind == "hopf" else total
        return Start(label[None], (kernel, weights, unit), copies)

    def residual(self, field: Field, z: Array, start: Start) -> Array:
        kernel, weights, unit = start.fixed
        f, operator = self._at(field, z, unit)
        return jnp.append(f, jnp.tensordot(weights, leftover(operator, kernel)))

    def holds(self, field: Field, z: Array, start: Start) -> Array:
        if self.size < 4:  # There is room for one pair only.
            return jnp.array(True)
        kernel, _, unit = start.fixed
        return jnp.abs(leftover(self._at(field, z, unit)[1], kernel)).max() < _LEFT_OVER

    def genuine(self, field: Field, z: Array, start: Start) -> Array:
        (label,), _ = self.split(z)
        if self.kind != "hopf":
            return jnp.array(True)
        return ~is_neutral_saddle(jnp.array([[0, 1], [-label, 0]]))


class TracedCrossing(_LossOfRank):
    """[J, df/dp] loses as much rank as the point's multiplicity, and f = 0 within its range.

    The rest of f is the mu of Moore's system, which must vanish too if the branches meet.
    """

    def test(self, point: WalkPoint) -> Reading:
        if self.size == 1:
            return Reading(point.determinant)
        eigenvalues = _eigenvalues(point.extended[:, STATE])
        return Reading(point.determinant, census(eigenvalues, jnp.abs(point.extended).max()))

    def start(self, field: Field, v: Array, most: Array) -> Start:
        extended, slopes = linearised(lambda v: linearised(field, v)[1], v)
        left, singular, right = jnp.linalg.svd(extended)
        # A singular value that may vanish within a step is supposed to, unless a lesser one cannot.
        reach = LONGEST_STEP * length(jnp.einsum("ai,abc,ib->ic", left, slopes, right[:-1]))
        count = jnp.sum(jnp.cumprod((singular < reach)[::-1]))
        kernel = Kernel(left.T, right, drop=jnp.clip(count, 1, most))
        weights = jax.vmap(kernel.restricted)(jnp.einsum("abc,ic->iab", slopes, right))
        return Start(jnp.zeros(0), (kernel, weights), kernel.drop)

    def residual(self, field: Field, z: Array, start: Start) -> Array:
        kernel, weights = start.fixed
        f, extended = linearised(field, z)
        # The normal equations of least squares, for each direction in the null space.
        normal = jnp.tensordot(weights, leftover(extended, kernel))
        return jnp.where(last(kernel.drop + 1, len(z)), normal, jnp.append(kernel.left @ f, 0))

    def holds(self, field: Field, z: Array, start: Start) -> Array:
        kernel, weights = start.fixed
        left_over = jnp.abs(leftover(linearised(field, z)[1], kernel)).max()
        return (kernel.drop == 1) | (left_over < _LEFT_OVER * jnp.abs(weights).max())

    def genuine(self, field: Field, z: Array, start: Start) -> Array:
        """Whether the branches meet, and the normal form on the centre manifold is of this kind."""
        f, extended = linearised(field, z)
        jacobian, critical = extended[:, STATE], last(start.multiplicity, self.size)[:, None]
        left, _, right = jnp.linalg.svd(jacobian)
        w, nulls = critical * left.T, critical * right
        # Irrational weights give a null vector that no symmetry of the model singles out.
        null = nulls.T @ np.sqrt(np.arange(2, self.size + 2))
        along = jnp.append(null / length(null), 0)

        def slope(v: Array) -> Array:
            return jax.jvp(field, (v,), (along,))[1]

        def bend(v: Array) -> Array:
            return jax.jvp(slope, (v,), (along,))[1]

        mixed = jax.jacfwd(slope)(z)
        second, third = jax.jvp(bend, (z,), (along,))
        size = length((w @ mixed).ravel()) + length(w @ third)
        # The quadratic term moves the other states, and they act back at third order. Adding
        # W'V makes the Jacobian regular without changing that response.
        response = jnp.linalg.solve(jacobian + size * w.T @ nulls, second)
        cubic = w @ (third - 3 * mixed[:, STATE] @ response)
        pitchfork = is_pitchfork(length(w @ second), length(cubic), size)
        return branches_meet(length(w @ f), size) & (pitchfork == (self.kind == "pitchfork"))


@dataclasses.dataclass(frozen=True)
class TracedOnset(_LossOfRank):
    """f = 0, J - q D has the eigenvalue λ = iω, and Re dλ/dq = 0.

    The extra unknowns are log q and ω, which comes out as zero at a Turing point. An onset at
    q = 0 or at infinity solves no such equations, and leaves the search undecided.
    """

    field: Field
    """The one that the walk follows."""

    def test(self, point: WalkPoint) -> Reading:
        assert point.u is not None
        counts = self._census(point.extended)
        value = _waves(self.field, point.u).onset_test().score
        return Reading(jnp.where(counts.unstable > 0, jnp.nan, value), counts)

    def _census(self, extended: Array) -> Census:
        return census(_eigenvalues(extended[:, STATE]), jnp.abs(extended).max())

    def start(self, field: Field, v: Array, most: Array) -> Start:
        waves = _waves(field, v)
        q = waves.onset_test().q
        value = waves.leading(q) / waves.rate
        left, _, right = jnp.linalg.svd(
            waves.matrix(q) / waves.rate - value * jnp.eye(len(waves.diffusion))
        )
        kernel = Kernel(left.conj().T, right.conj(), drop=jnp.ones((), int))
        return Start(jnp.array([jnp.log(q), value.imag]), (kernel, waves.rate))

    def residual(self, field: Field, z: Array, start: Start) -> Array:
        (log_q, omega), v = self.split(z)
        (kernel, rate), waves = start.fixed, _waves(field, v)

        def singular(at: Array) -> Array:
            """Zero just where λ is an eigenvalue. `at` is (log q, Re λ)."""
            shift = (at[1] + 1j * omega) * jnp.eye(len(waves.diffusion))
            return leftover(waves.matrix(jnp.exp(at[0])) / rate - shift, kernel)[-1, -1]

        value, (by_q, by_lambda) = linearised(singular, jnp.array([log_q, 0]))
        miss, slope = value / by_lambda, by_q / by_lambda
        return jnp.append(field(v), jnp.array([miss.real, miss.imag, slope.real]))

    def step_length(self, step: Array) -> Array:
        """At a peak the parameter hardly moves with q, so it would not show q's error."""
        return length(step)

    def holds(self, field: Field, z: Array, start: Start) -> Array:
        """Whether no other wave grows, as one would if this were not the bracketed zero."""
        waves = _waves(field, self.split(z)[1])
        return ~waves_grow(waves.onset_test().score, waves.rate)

    def genuine(self, field: Field, z: Array, start: Start) -> Array:
        (_, omega), v = self.split(z)
        stable_if_mixed = self._census(linearised(field, v)[1]).unstable == 0
        return stable_if_mixed & (is_complex(1j * omega, size=1) == (self.kind == "wave"))


def condition_for(kind: str, size: int, field: Field) -> TracedCondition | None:
    """The condition of a kind among so many coordinates, unless they are too few for it."""
    if kind in ONSET_KINDS:
        return None if size < 1 else TracedOnset(kind, size, field)
    if kind in ("hopf", "node_focus"):
        return None if size < 2 else (TracedPlanarPair if size == 2 else TracedPair)(kind, size)
    return None if size < 1 else (TracedFold if kind == "fold" else TracedCrossing)(kind, size)
