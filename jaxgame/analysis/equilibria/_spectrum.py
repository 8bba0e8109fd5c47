"""The one rule for "stable", and the kind of equilibrium that a spectrum makes.

A computed real part has a sign only if it lies outside a margin round zero:

    margin = the eigenvalue's own error + ROUNDING_OF_EIGENVALUES * the largest eigenvalue

An equilibrium is stable if every real part is below minus that margin. The first term depends on
how well the point was located, so each caller supplies it. The rest is `is_stable`.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import ROUNDING, sensitivity
from jaxgame.models._model import Model, field, has_per_capita, rates

ROUNDING_OF_EIGENVALUES = 1e-13
"""Relative to the largest eigenvalue. It allows some hundreds of units in the last place."""
# A root's error is an estimate, from one direction. A larger factor calls more points beside a
# bifurcation non-hyperbolic; a smaller one lets rounding decide at the bifurcation itself.
_SAFETY = 32
# Rounding splits a double eigenvalue by about sqrt(eps) = 1.5e-8, into a pair that may be complex.
# An imaginary part counts only above this share of the real part.
LEAST_ROTATION = 1e-7


class RootKind(enum.IntEnum):
    """Stored by sweeps, so a value never changes."""

    NONE = 0
    STABLE_NODE = 1
    STABLE_FOCUS = 2
    SADDLE = 3
    UNSTABLE_NODE = 4
    UNSTABLE_FOCUS = 5
    NON_HYPERBOLIC = 6
    """As a verdict, it is unstable or lies on the edge of a continuum."""
    CONTINUUM = 7
    NON_SMOOTH = 8
    """As a verdict, it is unstable."""
    STABLE_NON_HYPERBOLIC = 9
    STABLE_NON_SMOOTH = 10
    CENTRE = 11
    """The orbits round it are closed."""
    UNDECIDED = 12


def is_stable_kind(kind: int | np.ndarray) -> bool | np.ndarray:
    """Whether a code, or each of an array of codes, is that of a stable equilibrium."""
    hyperbolic = (kind == RootKind.STABLE_NODE) | (kind == RootKind.STABLE_FOCUS)
    return (
        hyperbolic | (kind == RootKind.STABLE_NON_HYPERBOLIC) | (kind == RootKind.STABLE_NON_SMOOTH)
    )


def is_stable(
    eigenvalues: Inexact[np.ndarray, "*stack eigenvalue"],
    error: float | Float[np.ndarray, "..."] = 0.0,
    *,
    critical: int = 0,
) -> Bool[np.ndarray, "*stack"]:
    """Whether every real part is negative beyond doubt. NaN is not stable; no eigenvalues are.

    Args:
        eigenvalues: Those of one equilibrium along the last axis, in any order.
        error: How far the real parts may be off because the point is not exact. It broadcasts
            against `eigenvalues`.
        critical: How many eigenvalues to leave out, those nearest the imaginary axis: 1 at a
            fold and 2 at a Hopf point, to ask whether the rest of the spectrum is stable.
    """
    real = eigenvalues.real
    largest = _size(real, eigenvalues.imag).max(-1, keepdims=True, initial=0)
    negative = real < -_margin(largest, error)
    if critical:
        others = np.argsort(np.abs(real), axis=-1)[..., critical:]
        negative = np.take_along_axis(negative, others, axis=-1)
    return negative.all(-1)


def _size(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """The modulus within a factor of √2, which is cheaper and cannot overflow in a square."""
    return np.abs(real) + np.abs(imag)


def _margin(largest: np.ndarray, error: float | np.ndarray) -> np.ndarray:
    return error + ROUNDING_OF_EIGENVALUES * largest


class Slopes(NamedTuple):
    """What decides a root's stability, and how far to trust it. There may be a stack of roots."""

    jacobian: Float[Array, "*stack state state"]
    shifted: Float[Array, "*stack state state"]
    """The Jacobian at the far end of the root's error."""
    noise: Float[Array, "*stack"]
    """The rounding error of invasion rates, which moving the root would not show."""
    velocity: Any = None
    """The field at the root, to show an inflow to an absent type. None with per-capita rates."""


def slopes(model: Model, x: Float[Array, " state"], error: Float[Array, " state"]) -> Slopes:
    """The Jacobians at one root, in plain JAX."""
    time = jnp.zeros((), x.dtype)
    with_value = jax.jacfwd(lambda y: (field(model, time, y),) * 2, has_aux=True)
    pair, velocities = jax.vmap(with_value)(jnp.stack([x, x + error]))
    if not has_per_capita(model):
        return Slopes(pair[0], pair[1], jnp.zeros(()), velocities[0])
    noise = ROUNDING * jnp.max(sensitivity(model, lambda m: rates(m, time, x)))
    return Slopes(pair[0], pair[1], noise)


class _Spectra(NamedTuple):
    """Those of a stack of roots, which is the last axis, by falling real part."""

    real: Float[np.ndarray, "eigenvalue root"]
    imag: Float[np.ndarray, "eigenvalue root"]
    margin: Float[np.ndarray, "eigenvalue root"]
    shifted_imag: Float[np.ndarray, "eigenvalue root"]
    largest: Float[np.ndarray, " root"]


def _spectra(coords: Coordinates, free: Bool[np.ndarray, " state"], found: Slopes) -> _Spectra:
    """An eigenvalue's error is how far it moves when the root moves by its own error."""
    matrix, shifted, noise = map(np.asarray, found[:3])
    if coords.size < len(coords.space):
        # Dropping states that are present keeps the exact zeros in the rows of absent ones.
        kept, basis, _ = coords.split(free)
        matrix, shifted = (np.tensordot(m[:, kept], basis, 1) for m in (matrix, shifted))
    (real, imag), (shifted_real, shifted_imag) = _eigenvalues(matrix), _eigenvalues(shifted)
    largest = _size(real, imag).max(0)
    margin = _margin(largest, _SAFETY * (np.abs(shifted_real - real) + noise))
    return _Spectra(real, imag, margin, shifted_imag, largest)


@np.errstate(all="ignore")
def classify(
    coords: Coordinates, free: Bool[np.ndarray, " state"], found: Slopes
) -> tuple[Complex[np.ndarray, "root eigenvalue"], Int[np.ndarray, " root"]]:
    """Eigenvalues, by falling real part, and `RootKind`s for a stack of roots on one face.

    It goes by eigenvalues alone. `_verdict` takes up those that are non-hyperbolic or non-smooth.
    """
    count = len(found.jacobian)
    if not coords.size:
        return np.zeros((count, 0), complex), np.full(count, RootKind.STABLE_NODE, np.int8)
    real, imag, margin, _, largest = _spectra(coords, free, found)
    rotates = (np.abs(imag) > LEAST_ROTATION * np.abs(real)).any(0)
    kind = np.full(count, RootKind.SADDLE, np.int8)
    # The code of each focus follows that of its node.
    kind = np.where(real[0] < 0, RootKind.STABLE_NODE + rotates, kind)
    kind = np.where(real[-1] > 0, RootKind.UNSTABLE_NODE + rotates, kind)
    kind[(np.abs(real) <= margin).any(0)] = RootKind.NON_HYPERBOLIC
    kind[~np.isfinite(largest)] = RootKind.NON_SMOOTH
    return (real + 1j * imag).T, kind.astype(np.int8)


class Tally(NamedTuple):
    """How many of each root's eigenvalues are of each sort, beyond their errors."""

    growing: Int[np.ndarray, " root"]
    zero: Int[np.ndarray, " root"]
    imaginary: Int[np.ndarray, " root"]


@np.errstate(all="ignore")
def tally(coords: Coordinates, free: Bool[np.ndarray, " state"], found: Slopes) -> Tally:
    """Sort the eigenvalues of a stack of roots on one face. One that is NaN is of no sort."""
    real, imag, margin, shifted_imag, largest = _spectra(coords, free, found)
    # Rounding splits a double zero with one eigenvector by its square root, in any direction.
    split = LEAST_ROTATION * largest
    neutral = np.abs(real) <= margin + split * ((_size(real, imag) <= split).sum(0) > 1)
    turns = np.abs(imag) > split + margin + _SAFETY * np.abs(np.abs(shifted_imag) - np.abs(imag))
    sorts = (~neutral & (real > 0), neutral & ~turns, neutral & turns)
    return Tally(*(sort.sum(0) for sort in sorts))


def invasion_rates(
    jacobian: Float[np.ndarray, "state state"], free: np.ndarray
) -> Float[np.ndarray, " state"]:
    """For each absent type, the leading eigenvalue among the absent types that it cycles with.

    Life stages that feed each other are a strongly connected component of the Jacobian's graph.
    Any other type is a component by itself, and its rate is the entry on the diagonal.
    """
    absent = np.flatnonzero(~free)
    block = jacobian[np.ix_(absent, absent)]
    rates = np.where(free, 0, np.where(np.isfinite(own := jacobian.diagonal()), own, np.nan))
    if np.count_nonzero(block) == np.count_nonzero(block.diagonal()):
        return rates
    from scipy.sparse import csgraph  # It is slow to import, and few models get here.

    count, labels = csgraph.connected_components(block != 0, connection="strong")
    for group in labels == np.arange(count)[:, None]:
        part = block[np.ix_(group, group)]
        rates[absent[group]] = (
            np.linalg.eigvals(part).real.max() if np.isfinite(part).all() else np.nan
        )
    return rates


def _eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real and imaginary parts, with the stack as the last axis. LAPACK is slow on 2 x 2."""
    if matrix.shape[-1] == 1:
        return matrix[None, :, 0, 0], np.zeros((1, len(matrix)))
    if matrix.shape[-1] == 2:
        a, b, c, d = matrix.reshape(-1, 4).T
        mean, square = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root = np.sqrt(np.abs(square))
        # The smaller real root comes from the determinant, since mean ± root would cancel.
        far = mean + np.copysign(root, mean)
        near = (a * d - b * c) / np.where(far == 0, 1, far)
        real = np.where(square < 0, mean, [np.maximum(far, near), np.minimum(far, near)])
        imag = np.where(square < 0, root, 0)
        return real, np.stack([imag, 0 - imag])
    finite = np.isfinite(matrix).all((1, 2))
    values = np.full(matrix.shape[:2], np.nan, complex)
    values[finite] = np.sort(np.linalg.eigvals(matrix[finite]))[:, ::-1]
    return np.ascontiguousarray(values.real.T), np.ascontiguousarray(values.imag.T)
