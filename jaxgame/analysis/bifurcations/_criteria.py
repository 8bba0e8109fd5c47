"""What holds at each bifurcation of an equilibrium: the one definition, for both continuers.

    fold                        f = 0 and J has a null vector
    hopf                        f = 0 and two eigenvalues have the sum 0 and a positive product
    node_focus                  f = 0 and two eigenvalues are equal
    transcritical, pitchfork    f = 0 and [J, df/dp] has a left null vector
    turing, wave                f = 0, J is stable, and the peak over q of the leading real part of
                                J - q D is zero; that eigenvalue is real, or else complex

The functions are plain arithmetic, so they take NumPy or JAX arrays. `_conditions` solves them with
LAPACK's null vectors and the model's compiled derivatives, since a residual in JAX would have to
be compiled for every kind and face. `threshold/_traced_conditions` has forms of them that JAX can
differentiate to any order.
"""

from typing import Any

EQUILIBRIUM_KINDS = ("hopf", "fold", "transcritical", "pitchfork", "node_focus")
ONSET_KINDS = ("turing", "wave")
CYCLE_KINDS = ("cycle_fold", "period_doubling", "torus")

# Rounding splits a double real eigenvalue by about 1e-8 of the matrix's size, perhaps into a
# complex pair. An imaginary part counts above this share of that size.
_LEAST_IMAGINARY = 1e-6
# A determinant below this share of the squared size of a 2 x 2 matrix is rounding.
_LEAST_DETERMINANT = 1e-14
# Two branches that miss each other by d in scaled units leave a gap mu of about d².
_LARGEST_GAP = 1e-13
# A coefficient of a normal form below this share of the others is zero.
_VANISHING = 1e-7
# The test for growing waves is zero within this share of the reactions' rate.
_NEUTRAL_WAVE = 1e-9


def trace_and_determinant(block: Any) -> tuple[Any, Any]:
    """The sum and the product of a 2 x 2 matrix's eigenvalues, which are smooth where they meet."""
    return block[0, 0] + block[1, 1], block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]


def pair_residual(kind: str, total: Any, product: Any) -> Any:
    """For two eigenvalues with this sum and product: λ1 + λ2 for "hopf", or else (λ1 - λ2)²."""
    return total if kind == "hopf" else total**2 - 4 * product


def pair_slope(kind: str, total: Any, d_total: Any, d_product: Any) -> Any:
    """The derivative of `pair_residual`, given those of the sum and the product."""
    return d_total if kind == "hopf" else 2 * total * d_total - 4 * d_product


def is_neutral_saddle(block: Any) -> Any:
    """Whether a 2 x 2 matrix with no trace has the real eigenvalues ±λ, so is no Hopf point's."""
    return trace_and_determinant(block)[1] <= _LEAST_DETERMINANT * abs(block).max() ** 2


def is_complex(eigenvalue: Any, size: Any) -> Any:
    """Whether an eigenvalue of a matrix of this size is off the real axis beyond doubt."""
    return abs(eigenvalue.imag) > _LEAST_IMAGINARY * size


def crossing_residual(f: Any, extended: Any, *, mu: Any, w: Any, push: Any) -> tuple[Any, Any, Any]:
    """Moore's (1980) system for a branch point: f + mu r, w [J, df/dp] and w·r - 1.

    Without mu there would be one equation too many. It measures how hard f must be pushed along
    the fixed vector r, `push`, to make the branches meet.
    """
    return f + mu * push, w @ extended, (w @ push - 1)[None]


def branches_meet(mu: Any, curvature: Any) -> Any:
    """Whether a solution of Moore's system is a true crossing, given the size of w·f''."""
    return abs(mu) < _LARGEST_GAP * curvature


def waves_grow(test: Any, rate: Any) -> Any:
    """Whether some wave grows beyond doubt, given `Waves.onset_test` and `Waves.rate`."""
    return test > _NEUTRAL_WAVE * rate


def waves_decay(test: Any, rate: Any) -> Any:
    """Whether they all decay beyond doubt."""
    return test < -_NEUTRAL_WAVE * rate


def is_pitchfork(quadratic: Any, cubic: Any, size: Any) -> Any:
    """Whether a crossing with the normal form x' = p x + a x² + b x³ has a = 0 and b ≠ 0."""
    return (abs(quadratic) < _VANISHING * size) & (abs(cubic) > _VANISHING * size)
