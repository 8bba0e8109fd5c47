"""The functions whose change of sign along a curve marks a special point.

Those that take `xp` (`numpy` or `jax.numpy`) serve both continuers. Three more tests need no
function here: an eigenvalue's real part, an absent type's growth rate, and the logarithm of a
Floquet multiplier's size. docs/continuation.md lists them all.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxgame.analysis.bifurcations._criteria import is_complex, pair_residual
from jaxgame.analysis.bifurcations._normal_forms import L1_ROUNDING, first_lyapunov
from jaxgame.analysis.continuation._arclength import norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._unknowns import PARAMETER

# Copies of one eigenvalue agree to this share of their size, or to that share of the largest.
_REPEATED, _ROUNDING = 1e-8, 1e-13
# A real part below this share of the matrix's size may be the error of a zero.
_NEUTRAL = 1e-10


def fold_test(tangent: Any) -> Any:
    """dp/ds, from the scaled unit tangent. It changes sign where the branch turns back."""
    return tangent[PARAMETER]


class NearestPair(NamedTuple):
    """The two eigenvalues that are nearest to a condition, and the test that they give."""

    total: Any
    product: Any
    test: Any


@functools.cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def pair_test(
    kind: str, eigenvalues: Any, xp: ModuleType = np, *, skip_copies: bool = False
) -> NearestPair:
    """The test for "hopf" or "node_focus", with the sign of a product over all pairs i < j.

    For "hopf" the product is ∏(λi + λj), the determinant of the bialternate product 2J ⊙ I. For
    "node_focus" it is ∏(λi - λj)², the discriminant of the characteristic polynomial. Only a real
    or a conjugate pair can change its sign. The test's size is that of the least such factor,
    since the whole product may overflow. Two eigenvalues that are equal to rounding are no
    candidate for "node_focus" with `skip_copies`.
    """
    first, second = (eigenvalues[i] for i in _pairs(len(eigenvalues)))
    is_real = ((first.imag == 0) & (second.imag == 0)) | (first == second.conj())
    total, product = (first + second).real, (first * second).real
    if skip_copies and kind == "node_focus":
        is_real &= xp.abs(first - second) > _REPEATED * xp.abs(first)
    factors = xp.where(is_real, pair_residual(kind, total, product), xp.inf)
    least = xp.abs(factors).argmin()
    sign = 1 - 2 * ((factors < 0).sum() % 2)
    return NearestPair(total[least], product[least], sign * xp.abs(factors[least]))


def count_distinct(eigenvalues: np.ndarray) -> int:
    """How many different eigenvalues there are, if those that agree to rounding count as one."""
    apart = np.abs(eigenvalues[:, None] - eigenvalues)
    same = apart <= _REPEATED * np.abs(eigenvalues) + _ROUNDING * np.abs(eigenvalues).max(initial=0)
    return int((~np.triu(same, 1).any(axis=0)).sum())


def without_repeats(eigenvalues: np.ndarray, distinct: int) -> np.ndarray:
    """The means of so many groups of eigenvalues, made by joining the nearest.

    An eigenvalue that a symmetry repeats would make the discriminant zero all along a branch.
    """
    if distinct == len(eigenvalues):
        return eigenvalues
    first, second = _pairs(len(eigenvalues))
    groups, count = np.arange(len(eigenvalues)), len(eigenvalues)
    for pair in np.argsort(np.abs(eigenvalues[first] - eigenvalues[second])):
        kept, joined = groups[first[pair]], groups[second[pair]]
        if kept != joined:
            groups[groups == joined] = kept
            if (count := count - 1) == distinct:
                break
    members = groups == np.unique(groups)[:, None]
    return (members * eigenvalues).sum(axis=1) / members.sum(axis=1)


class Census(NamedTuple):
    """Counts of eigenvalues. They see several cross at once, as a test's sign may not."""

    unstable: Any
    unstable_and_real: Any
    complex: Any


def census(eigenvalues: Any, size: Any) -> Census:
    """The counts for a matrix of this size."""
    unstable, off_axis = eigenvalues.real > _NEUTRAL * size, is_complex(eigenvalues, size)
    return Census(unstable.sum(), (unstable & ~off_axis).sum(), off_axis.sum())


def bautin_test(local: LocalDerivatives, frequency: float) -> tuple[float, float]:
    """On a Hopf curve: l1 ω³ ∏ λi / √(|λi|² + ω²), and its rounding error.

    The first Lyapunov coefficient l1 also changes sign through a pole, where an eigenvalue is
    zero. The factor takes those out.
    """
    l1, noise = first_lyapunov(local, frequency)
    values = local.eigenvalues
    factor = frequency**3 * np.prod(values / np.hypot(np.abs(values), frequency)).real
    # In a linear model the terms of l1 are themselves rounding. This is their size in any other.
    usual = np.abs(local.balanced).max() / (frequency * norm(local.scale) ** 2)
    return l1 * factor, max(noise, L1_ROUNDING * usual) * abs(factor)


def cusp_test(local: LocalDerivatives, w: np.ndarray, v: np.ndarray) -> float:
    """On a fold curve: w·B(v, v), the quadratic term along the null vectors of J."""
    return float(w @ local.form(v, v))


def bogdanov_takens_test(w: np.ndarray, v: np.ndarray) -> float:
    """On a fold curve: w·v. The null vectors are orthogonal where the zero eigenvalue is double."""
    return float(w @ v)
