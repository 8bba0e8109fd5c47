"""Eigenvalues within the state space, and the kind of equilibrium that they make."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import ROUNDING, jiggle
from jaxgame.models._model import Model, field, has_per_capita, rates


class Kind(enum.IntEnum):
    """Stored by sweeps, so a value never changes."""

    NONE = 0
    STABLE_NODE = 1
    STABLE_FOCUS = 2
    SADDLE = 3
    UNSTABLE_NODE = 4
    UNSTABLE_FOCUS = 5
    NON_HYPERBOLIC = 6
    CONTINUUM = 7
    NON_SMOOTH = 8


class Slopes(NamedTuple):
    """What decides a root's stability, and how far to trust it."""

    jacobian: Any
    shifted: Any
    """The Jacobian at the far end of the root's error."""
    noise: Any
    """The rounding error of invasion rates."""


def slopes(model: Model, x: Array, error: Array) -> Slopes:
    """The Jacobians at one root, in plain JAX."""
    time = jnp.zeros((), x.dtype)
    pair = jax.vmap(jax.jacfwd(lambda y: field(model, time, y)))(jnp.stack([x, x + error]))
    noise = jnp.zeros(())
    if has_per_capita(model):
        noise = ROUNDING * jnp.max(jiggle(model, lambda m: rates(m, time, x)))
    return Slopes(pair[0], pair[1], noise)


def classify(coords: Coordinates, free: np.ndarray, found: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, by falling real part, and `Kind`s for a stack of roots on one face.

    A real part counts as zero if the root's own error could change its sign.
    """
    matrix, shifted = found.jacobian, found.shifted
    if coords.size < len(coords.space):
        # Dropping states that are present keeps the exact zeros in the rows of absent ones.
        kept, basis, _ = coords.split(free)
        matrix, shifted = (np.tensordot(m[:, kept], basis, 1) for m in (matrix, shifted))
    if not coords.size:
        return np.zeros((len(matrix), 0), complex), np.full(len(matrix), Kind.STABLE_NODE, np.int8)
    with np.errstate(all="ignore"):
        real, imag = _eigenvalues(matrix)
        largest = (np.abs(real) + np.abs(imag)).max(0)
        doubt = 32 * (np.abs(_eigenvalues(shifted)[0] - real) + found.noise) + 1e-13 * largest
        turns = (np.abs(imag) > 1e-7 * np.abs(real)).any(0)
        kind = np.full(len(matrix), Kind.SADDLE, np.int8)
        kind = np.where(real[0] < 0, Kind.STABLE_NODE + turns, kind)
        kind = np.where(real[-1] > 0, Kind.UNSTABLE_NODE + turns, kind)
        kind[(np.abs(real) <= doubt).any(0)] = Kind.NON_HYPERBOLIC
        kind[~np.isfinite(largest)] = Kind.NON_SMOOTH
        return (real + 1j * imag).T, kind.astype(np.int8)


def _eigenvalues(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Real and imaginary parts, with the stack as the last axis. LAPACK is slow on 2 x 2."""
    if matrix.shape[-1] == 1:
        return matrix[None, :, 0, 0], np.zeros((1, len(matrix)))
    if matrix.shape[-1] == 2:
        a, b, c, d = matrix.reshape(-1, 4).T
        mean, square = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root = np.sqrt(np.abs(square))
        far = mean + np.copysign(root, mean)
        near = (a * d - b * c) / np.where(far == 0, 1, far)
        real = np.where(square < 0, mean, [np.maximum(far, near), np.minimum(far, near)])
        imag = np.where(square < 0, root, 0)
        return real, np.stack([imag, 0 - imag])
    finite = np.isfinite(matrix).all((1, 2))
    values = np.full(matrix.shape[:2], np.nan, complex)
    values[finite] = np.sort(np.linalg.eigvals(matrix[finite]))[:, ::-1]
    return np.ascontiguousarray(values.real.T), np.ascontiguousarray(values.imag.T)
