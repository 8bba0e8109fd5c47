"""Whether an equilibrium on a switch is stable: as it would be if each step were a steep logit.

Round the root the model is a linear feedback loop. A displacement y changes the margins by C y,
which changes the weights by w = -G K C y, and y' = A y + B w. K is the logit's slope, and G is its
gain. As G grows, the eigenvalues of A - G B K C part into two sets.

- The *slow* ones tend to those of motion within the surfaces, which is Filippov's sliding motion.
- The *fast* ones grow without limit, and belong to motion across them. On one surface, that is
  stable if the field points to it from both sides. Where runs spiral through the surfaces, as best
  response does in rock-paper-scissors, the sign of their real part says which way.

Separate switches have no common scale, so a verdict must hold whichever of them is the steepest.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._spectrum import ROUNDING_OF_EIGENVALUES, RootKind, is_stable

# Rates are in units of the largest entry of A or B.
# The gain, and how many times steeper or shallower one switch is made than the rest.
_GAIN, _UNEVEN = 1e7, 100
# A slow eigenvalue is below this. Rounding leaves a double infinite one at about 1e8.
_FASTEST = 1e6
# The slow ones are found by inverting about this point, which is unlikely to be one of them.
_SHIFT = 0.737
# A slow eigenvalue's error, which is mostly the root's own.
_ERROR = 1e-11
# Weights are kept this far from 0, where a logit has no slope.
_LEAST_WEIGHT = 1e-3


class Feedback(NamedTuple):
    """The linearisation of a mixture of fields, at one root or at a stack of them."""

    jacobian: Float[Any, "*root state state"]
    """A: that of the mixture, with its weights held."""
    jumps: Float[Any, "*root slot state"]
    """The transpose of B."""
    normals: Float[Any, "*root slot state"]
    """C: the gradients of the margins."""
    weights: Float[Any, "*root slot"]


@np.errstate(all="ignore")
def judge_feedback(
    coords: Coordinates,
    face: Face,
    found: Feedback,
    rivals: Bool[np.ndarray, "slot slot"],
    units: Float[np.ndarray, "root state"],
    on_a_limit: Bool[np.ndarray, " root"],
) -> tuple[Complex[np.ndarray, "root eigenvalue"], Int[np.ndarray, " root"]]:
    """Eigenvalues by falling real part, of which the fast are infinite, and final `RootKind`s.

    A root `on_a_limit` has a weight of 0, so a run may come to it on one side with no feedback.
    """
    kept, basis, _ = coords.split(face.free)
    basis, dual = basis * units[:, None, kept], np.eye(len(face.free))[kept] / units[:, kept, None]
    a, b = dual @ found.jacobian @ basis, dual @ found.jumps.swapaxes(1, 2)
    c, rate = found.normals @ basis, np.maximum(_largest(a), _largest(b))
    a, b = a / rate, b / rate
    finite = np.isfinite(a.sum((1, 2)) + b.sum((1, 2)) + c.sum((1, 2)))
    a, b, c = (np.where(finite[:, None, None], m, 0) for m in (a, b, c))

    slow = _slow_eigenvalues(a, b, c)
    fast = np.isnan(slow)
    across = np.array([_fast_signs(a, loop, fast) for loop in _loops(b, c, found.weights, rivals)])
    leaves = (slow.real > _ERROR).any(1) | (across > 0).any(2).all(0)
    returns = is_stable(np.where(fast, -1, slow), _ERROR) & ((across < 0) | ~fast).all((0, 2))
    returns &= ~on_a_limit | is_stable(np.linalg.eigvals(a), _ERROR)
    kind = np.select(
        [leaves & finite, returns & finite],
        [RootKind.NON_SMOOTH, RootKind.STABLE_NON_SMOOTH],
        RootKind.UNDECIDED,
    )
    values = np.where(fast, across[0] * np.inf, slow * rate[:, 0])
    return -np.sort(-values), kind.astype(np.int8)


def _largest(matrix: np.ndarray, axes: tuple[int, ...] = (1, 2)) -> np.ndarray:
    """The size of the largest entry, as a divisor."""
    return np.maximum(np.abs(matrix).max(axes, keepdims=True), np.finfo(float).tiny)


def _slow_eigenvalues(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The λ for which λ y = A y + B w with C y = 0, after a NaN for each fast eigenvalue."""
    count, size, slots = b.shape
    top = np.concatenate([a - _SHIFT * np.eye(size), b / _largest(b, (1,))], axis=2)
    bottom = np.concatenate([c / _largest(c, (2,)), np.zeros((count, slots, slots))], axis=2)
    inverse = np.linalg.pinv(np.concatenate([top, bottom], axis=1))[:, :size, :size]
    values = np.linalg.eigvals(inverse).astype(complex)
    values = np.take_along_axis(values, np.abs(values).argsort(1), 1)
    return np.where(np.abs(values) * _FASTEST > 1, _SHIFT + 1 / values, np.nan)


def _loops(
    b: np.ndarray, c: np.ndarray, weights: np.ndarray, rivals: np.ndarray
) -> list[np.ndarray]:
    """G B K C, for equally steep switches and then with each one steeper and shallower."""
    w = _LEAST_WEIGHT + weights * (1 - _LEAST_WEIGHT * (1 + len(rivals)))
    slope = w[:, :, None] * (np.eye(len(rivals)) - w[:, None])
    each = [b @ (slope * np.outer(choice, choice)) @ c for choice in np.unique(rivals, axis=0)]
    each = [_GAIN * loop / _largest(loop) for loop in each]
    even = np.sum(each, axis=0)
    if len(each) == 1:
        return [even]
    return [even, *(even + (k - 1) * loop for loop in each for k in (_UNEVEN, 1 / _UNEVEN))]


def _fast_signs(a: np.ndarray, loop: np.ndarray, fast: np.ndarray) -> np.ndarray:
    """The sign of the real part of each fast eigenvalue, and 0 where it has none or is slow."""
    values = np.linalg.eigvals(a - loop)
    real = np.take_along_axis(values, (-np.abs(values)).argsort(1), 1).real
    return np.sign(real) * fast * (np.abs(real) > ROUNDING_OF_EIGENVALUES * _largest(loop)[:, 0])
