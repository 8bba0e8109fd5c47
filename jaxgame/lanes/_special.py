"""The error function, the gamma function and their kin, as plain arithmetic.

Each is good to a few units of rounding, and a finite sum to about as many as it has terms. Near the
roots of `digamma`, and the negative roots of `lgamma` and `polygamma`, it is the absolute error
that is so small. DLMF is the NIST Digital Library of Mathematical Functions.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from jaxgame.common._preload import OnFirstUse
from jaxgame.lanes._elementary import (
    Series,
    cospi,
    economised,
    estrin,
    exp,
    integer_power,
    log,
    sinpi,
    two_product,
)
from jaxgame.lanes._graph import Node
from jaxgame.lanes._loop import Unsupported

_scipy = OnFirstUse("scipy.special")

# (1 + 2x) exp(x²) erfc(x) is nearly constant, and a polynomial in (x - 4) / (x + 4) fits it well:
# the idea is Shepherd and Laframboise's (1981). These coefficients interpolate it at Chebyshev's
# points for x from 0 to `_ERFC_IS_ZERO`, within 7e-17. The tests derive them again.
# fmt: off
SCALED_ERFC = (
    1.2329951186255526, -0.13962111684056255, 0.015379652102606133, 0.06809705425470212,
    -0.10103906603558063, 0.09373283499798463, -0.06633036582729279, 0.03716751554242076,
    -0.016197733895959854, 0.005031969952329153, -0.0007577743061693371, -0.00019925669640425623,
    0.00015062567141369432, -2.4398609353512906e-05, -1.1232086023404734e-05,
    5.706827475068264e-06, 3.0994402010831546e-07, -8.187662562915786e-07, 5.883230632914435e-08,
    1.0181247475149971e-07, -9.456271524915692e-09, -8.906208663934622e-09,
)
# fmt: on
# From here on erfc is below the least subnormal number.
_ERFC_IS_ZERO = 28
# From here on, `_TAIL_TERMS` of the asymptotic series reach the precision of a float64.
_ASYMPTOTIC, _TAIL_TERMS = 10, 8
# The highest derivative of `digamma` that was checked. Normal forms need the fifth at most.
_HIGHEST_ORDER = 8
# The largest counts in a binomial and in a Poisson sum for which no factor of a term that matters
# overflows or underflows.
_MOST_BINOMIAL, _MOST_POISSON = 500, 250


def _lgamma_term(k: int) -> Fraction:
    """Of lgamma(2 + z) / z, by DLMF 5.7.3."""
    return Fraction((-1) ** (k + 1) * _scipy.zetac(k + 1) / (k + 1) if k else 1 - np.euler_gamma)


# erf(x) / x in x², by DLMF 7.6.1, without its factor 2 / √π.
_ERF = Series(lambda k: Fraction((-1) ** k, math.factorial(k) * (2 * k + 1)), (0, 1), 1 / 8)
_LGAMMA = Series(_lgamma_term, (-0.5, 0.5), 1 / 16, terms=30)


@functools.cache
def _bernoulli(n: int) -> Fraction:
    earlier = (math.comb(n + 1, k) * _bernoulli(k) for k in range(n))
    return -sum(earlier, Fraction(0)) / (n + 1) if n else Fraction(1)


def _asymptotic(weight: Callable[[int], Any], x: Node) -> Node:
    """The sum of weight(n) B_n / x^(n - 2) over even n from 2, where B_n is Bernoulli's number."""
    terms = [float(_bernoulli(n) * weight(n)) for n in range(2, 2 * _TAIL_TERMS + 1, 2)]
    return estrin(terms, (1 / x) * (1 / x))


def _erfc_of_size(x: Node) -> Node:
    x = (abs(x) > _ERFC_IS_ZERO).where(_ERFC_IS_ZERO, abs(x))
    square, tail = two_product(x, x)  # The exponential would magnify the rounding of x².
    return estrin(SCALED_ERFC, (x - 4) / (x + 4)) / (1 + 2 * x) * exp(-square, -tail)


def erfc(x: Node) -> Node:
    value = _erfc_of_size(x)
    # Probit rules must be even-handed at a tie.
    return x.eq(0).where(1, (x < 0).where(2 - value, value))


def erf(x: Node) -> Node:
    near = x * (economised(_ERF, x * x) * (2 / math.sqrt(math.pi)))
    return (abs(x) < 1).where(near, (1 - _erfc_of_size(x)).copysign(x))


def _lgamma_from_minus_half(x: Node) -> Node:
    """Γ(x + 1) = x Γ(x) moves a small argument to within ½ of 2; a large one takes Stirling's."""
    whole = x.call("rint")
    z, large = x - whole, x > _ASYMPTOTIC
    factor = (whole < 1).where(abs(x) * (1 + x), (whole < 2).where(x, 1))
    for k in range(2, _ASYMPTOTIC):
        factor = (whole > k).where(factor * (z + k), factor)
    logarithm = log(large.where(x, factor))
    near = z * economised(_LGAMMA, z) + (whole < 2).where(-logarithm, logarithm)
    rest = _asymptotic(lambda n: Fraction(1, n * (n - 1)), x) * (1 / x)  # DLMF 5.11.1
    far = (x - 0.5) * (logarithm - 1) + (rest + (math.log(2 * math.pi) - 1) / 2)
    return large.where(far, near)


def lgamma(x: Node) -> Node:
    """The logarithm of |Γ(x)|. Negative arguments are reflected, by DLMF 5.5.3."""
    reflected = x < -0.5
    value = _lgamma_from_minus_half(reflected.where(-x, x))
    mirror = -log(abs(x * sinpi(x)) * (1 / math.pi))
    return (reflected & x.call("rint").eq(x)).where(
        math.inf, reflected.where(mirror - value, value)
    )


def _polygamma_of_positive(order: int, x: Node) -> Node:
    """The recurrence DLMF 5.15.5 moves x up to where the series 5.11.2 and 5.15.9 hold."""
    shift = _ASYMPTOTIC + 2 * order  # The series of a higher derivative sets in later.
    far = x + shift
    inverse, size = 1 / far, math.factorial(order)
    series = _asymptotic(lambda n: Fraction(math.factorial(n + order - 1), math.factorial(n)), far)
    total = inverse * (size / 2 + inverse * series)
    if order:
        total = (total + size / order) * integer_power(inverse, order)
    for k in reversed(range(shift)):
        total = total + size * integer_power(1 / (x + k), order + 1)
    return (-1) ** (order + 1) * total if order else log(far) - total


def _polygamma(order: int, x: Node) -> Node:
    """Negative arguments are reflected, by DLMF 5.15.6."""
    value = _polygamma_of_positive(order, (x < 0).where(1 - x, x))
    # Each derivative of π cot(πx) is a polynomial in that cotangent, since cot' = -(1 + cot²).
    derivative = np.polynomial.Polynomial([0, math.pi])
    for _ in range(order):
        derivative = derivative.deriv() * [-math.pi, 0, -math.pi]
    mirror = (-1) ** order * value - estrin(derivative.coef.tolist(), cospi(x) / sinpi(x))
    pole = (-1) ** (order + 1) * math.inf if order else math.nan
    return (x < 0).where(x.call("rint").eq(x).where(pole, mirror), value)


def digamma(x: Node) -> Node:
    return x.eq(0).where(-1 / x, _polygamma(0, x))


def polygamma(order: Node, x: Node) -> Node:
    n = _whole(order, 0, _HIGHEST_ORDER, "`polygamma`, unless its order is a constant integer")
    return _polygamma(n, x) if n else digamma(x)


def _whole(number: Node, low: int, high: int, refusal: str) -> int:
    if number.op != "const" or number.value not in range(low, high + 1):
        raise Unsupported(f"{refusal} from {low} to {high}")
    return int(number.value)


def binomial_tail(a: Node, b: Node, x: Node) -> Node:
    """`betainc`: the chance of `a` or more successes in a + b - 1 trials, by DLMF 8.17.5."""
    refusal = "`betainc`, unless its first two arguments are constant integers"
    least, other = (_whole(number, 1, _MOST_BINOMIAL, refusal) for number in (a, b))
    n = least + other - 1
    # The powers of x are shared out, so that none underflows before the coefficient meets it.
    terms = (
        float(math.comb(n, k))
        * integer_power(x, k // 2)
        * integer_power(x, k - k // 2)
        * integer_power(1 - x, n - k)
        for k in range(least, n + 1)
    )
    total = sum(terms, x.like(0))
    return ((x < 0) | (x > 1)).where(math.nan, (total > 1).where(1, total))


def poisson_head(a: Node, x: Node) -> Node:
    """`gammaincc`: the chance of fewer than `a` events where x are expected, by DLMF 8.4.10."""
    refusal = "`gammaincc`, unless its first argument is a constant integer"
    count = _whole(a, 1, _MOST_POISSON, refusal)
    half = exp(-0.5 * x)  # Two halves reach further before they underflow.
    term = total = half
    for k in range(1, count):
        term = term * x * (1 / k)
        total = total + term
    total = x.eq(math.inf).where(0, total * half)
    return (x < 0).where(math.nan, (total > 1).where(1, total))


def _rule(function: Callable[..., Node], in_scipy: str) -> Callable[..., Node]:
    """The function in float64, whatever the type. A table of constants is left to SciPy."""

    def rule(*args: Node) -> Node:
        x = args[-1]
        if all(a.op == "const" and np.isfinite(a.value) for a in args):
            return x.like(getattr(_scipy, in_scipy)(*(float(a.value) for a in args)))
        return function(*(a.astype("f8") for a in args)).astype(x.dtype)

    return rule


FUNCTIONS = {
    "erf": _rule(erf, "erf"),
    "erfc": _rule(erfc, "erfc"),
    "lgamma": _rule(lgamma, "gammaln"),
    "digamma": _rule(digamma, "digamma"),
    "polygamma": _rule(polygamma, "polygamma"),
    "regularized_incomplete_beta": _rule(binomial_tail, "betainc"),
    "igammac": _rule(poisson_head, "gammaincc"),
}
