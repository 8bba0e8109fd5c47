"""exp, log, powers and trigonometry as plain arithmetic, so that they vectorise on any target.

Each reduces its argument to a short interval and evaluates a polynomial there. The polynomials
are Taylor series economised with Chebyshev polynomials, in exact fractions.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxgame.lanes._graph import Node

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068001")


class Series(NamedTuple):
    """A Taylor series, to be economised."""

    term: Callable[[int], Fraction]
    """The k-th coefficient."""
    interval: tuple[float, float]
    allowed: float
    """The error allowed, in units of rounding."""
    terms: int = 24
    """Enough for the rest not to matter."""


_EXP = Series(lambda k: Fraction(1, math.factorial(k + 2)), (-0.35, 0.35), 1)
_ATANH = Series(lambda k: Fraction(2, 2 * k + 3), (0, 0.0296), 8)
_ATANH_FINE = Series(lambda k: Fraction(2, 2 * k + 5), (0, 0.0296), 1)
_SIN = Series(lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), (0, 2.6), 1 / 8)
_ATAN = Series(lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), (0, 0.172), 1)


class _Format(NamedTuple):
    bits: np.dtype
    mantissa: int
    bias: int
    magic: float
    """Adding this rounds a small number to an integer, which then sits in the low bits."""


def _format(x: Node) -> _Format:
    info = np.finfo(x.dtype)
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    return _Format(unsigned, info.nmant, info.maxexp - 1, 1.5 * 2.0**info.nmant)


@functools.cache
def _coefficients(taylor: Series, mantissa: int) -> tuple[float, ...]:
    term, interval, allowed, terms = taylor
    low, high = (Fraction(str(end)) for end in interval)
    series = np.array([term(k) for k in range(terms)])
    line = np.array([-(high + low) / (high - low), 2 / (high - low)])
    chebyshev = [np.array([Fraction(1)]), line]
    while len(chebyshev) < len(series):
        chebyshev.append(2 * np.convolve(chebyshev[-1], line) - np.append(chebyshev[-2], [0, 0]))
    spare = allowed * 2.0**-mantissa
    while True:
        last = chebyshev[len(series) - 1]
        weight = series[-1] / last[-1]
        spare -= abs(weight)
        if spare < 0:
            return tuple(map(float, series))
        series = (series - weight * last)[:-1]


def economised(series: Series, x: Node) -> Node:
    """The sum of the series, for x in its interval."""
    return estrin(_coefficients(series, _format(x).mantissa), x)


def horner(terms: Sequence[Any], x: Node) -> Any:
    """A polynomial, lowest power first."""
    return functools.reduce(lambda total, term: term + total * x, reversed(terms))


def estrin(terms: Sequence[Any], x: Node) -> Node:
    """A polynomial, lowest power first, by a far shorter chain of operations than Horner's."""
    while len(terms) > 1:
        pairs = [terms[i] + terms[i + 1] * x for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + list(terms[2 * len(pairs) :]), x * x
    return terms[0]


def _parts(value: Fraction, like: Node, count: int) -> list[float]:
    """Floats that sum to `value`, each holding what the one before rounded off."""
    parts = []
    for _ in range(count):
        parts.append(float(like.dtype.type(float(value))))
        value -= Fraction(parts[-1])
    return parts


def _fma(a: Node, b: Any, c: Any) -> Node:
    return a.call("fma", b, c)


def _clamp(x: Node, low: float, high: float) -> Node:
    x = (x < low).where(low, x)
    return (x > high).where(high, x)


def _exp_parts(x: Node, offset: int, tail: Node | None = None) -> tuple[Node, Node]:
    """exp(x + tail) = 2^k (1 + p). Gives p, and an integer whose low bits are k + offset."""
    form = _format(x)
    shifted = _fma(x, 1 / math.log(2), form.magic + offset)
    k = shifted - (form.magic + offset)
    high, low = _parts(_LN2, x, 2)
    r = _fma(k, -low, _fma(k, -high, x))
    r = r if tail is None else r + tail
    # A solver in logarithms has many of these under way at once. Two chains, for the even and the
    # odd powers, then beat Estrin's many, for which there are too few registers.
    terms, square = _coefficients(_EXP, form.mantissa), r * r
    rest = horner(terms[0::2], square) + horner(terms[1::2], square) * r
    return r + square * rest, shifted.view(form.bits)


def exp(x: Node, tail: Node | None = None) -> Node:
    form = _format(x)
    limit = (form.bias + form.mantissa + 3) * math.log(2)
    p, exponent = _exp_parts(_clamp(x, -limit, limit), 2 * form.bias, tail)
    # Two factors reach the subnormals and infinity, which one exponent field cannot.
    half = exponent >> 1
    first, second = ((e << form.mantissa).view(x.dtype) for e in (half, exponent - half))
    return _fma(p, first, first) * second


def expm1(x: Node) -> Node:
    form = _format(x)
    p, exponent = _exp_parts(_clamp(x, -40, (form.bias + 1.2) * math.log(2)), form.bias - 1)
    half = (exponent << form.mantissa).view(x.dtype)
    return (abs(x) < 1e-30).where(x, 2 * _fma(p, half, half - 0.5))


def _split(x: Node) -> tuple[Node, Node, Node]:
    """A normal x = 2^e m with m in [√½, √2): gives e, its biased integer, and m."""
    form = _format(x)
    one, root = (x.like(v).view(form.bits) for v in (1, math.sqrt(0.5)))
    moved = x.view(form.bits) + (one - root)
    biased = moved >> form.mantissa
    e = (biased | x.like(form.magic).view(form.bits)).view(x.dtype) - (form.magic + form.bias)
    return e, biased, ((moved & (2**form.mantissa - 1)) + root).view(x.dtype)


def _split_any(x: Node) -> tuple[Node, Node]:
    small = x < float(np.finfo(x.dtype).tiny)
    e, _, m = _split(small.where(x * 2.0**60, x))
    return e - small.where(x.like(60), 0), m


def _log_reduced(e: Node, f: Node) -> Node:
    """e log 2 + log(1 + f), from log(1 + f) = 2 atanh(s) with s = f / (2 + f)."""
    s = f / (2 + f)
    z = s * s
    return e * math.log(2) + (f - s * (f - z * economised(_ATANH, z)))


def _log_edges(x: Node, value: Node) -> Node:
    return (x > 0).where((x < math.inf).where(value, x), x.eq(0).where(x.like(-math.inf), math.nan))


def log(x: Node) -> Node:
    e, m = _split_any(x)
    return _log_edges(x, _log_reduced(e, m - 1))


def log1p(x: Node) -> Node:
    form = _format(x)
    e, biased, _ = _split(1 + x)
    # (1 + x) / 2^e - 1 with a single rounding. The factor 4 keeps 2^-e a normal number.
    scale = ((2 * form.bias + 2 - biased) << form.mantissa).view(x.dtype)
    f = _fma(x * 0.25, scale, _fma(scale, 0.25, -1))
    return (abs(x) < 1e-30).where(x, _log_edges(1 + x, _log_reduced(e, f)))


def _two_sum(large: Node, small: Node) -> tuple[Node, Node]:
    total = _fma(large, 1, small)
    return total, _fma(large, 1, -total) + small


def two_product(a: Node, b: Any) -> tuple[Node, Node]:
    product = _fma(a, b, -0.0)
    return product, _fma(a, b, -product)


def _log_twofold(x: Node) -> tuple[Node, Node]:
    """log x as a sum of two floats, since a power magnifies the logarithm's error."""
    e, m = _split_any(x)
    f = m - 1
    inverse = 1 / (2 + f)
    s = _fma(f, inverse, -0.0)
    s_low = _fma(-s, f, _fma(s, -2, f)) * inverse
    z, z_low = two_product(s, s)
    cube, cube_low = two_product(z, s)
    high, low = _parts(Fraction(2, 3), x, 2)
    third, third_low = two_product(cube, high)
    rest = third_low + cube * low + (cube_low + z_low * s) * high + 2 * s_low * (1 + z)
    rest = rest + cube * z * economised(_ATANH_FINE, z)
    high, low = _parts(_LN2, x, 2)
    whole, whole_low = two_product(e, high)
    total, first = _two_sum(whole, 2 * s)
    total, second = _two_sum(total, third)
    return _two_sum(total, rest + (first + second) + (whole_low + e * low))


def integer_power(x: Node, n: int) -> Node:
    if n < 0:
        return 1 / integer_power(x, -n)
    if n < 2:
        return x if n else x.like(1)
    half = integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def power(x: Node, y: Node) -> Node:
    y = y.astype(x.dtype)
    if y.op == "const" and 0 <= y.value <= 4 and y.value == int(y.value):
        return integer_power(x, int(y.value))
    size = abs(x)
    high, low = _log_twofold(size)
    product, tail = two_product(_log_edges(size, high), y)
    value = exp(product, (abs(product) < 1e4).where(tail + low * y, 0))
    whole = y.call("rint").eq(y)
    odd = whole & (y * 0.5).call("rint").ne(y * 0.5)
    value = (y.eq(0) | (size.eq(1) & (x.eq(1) | y.eq(y)))).where(1, value)
    value = odd.where(value.copysign(x), value)
    return ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, value)


def _sine(x: Node, quarter: bool) -> Node:
    """sin x, or cos x with `quarter`. NaN where floats lie too far apart to hold a phase."""
    form = _format(x)
    turns = _fma(x, 1 / math.pi, 0.5) + form.magic if quarter else _fma(x, 1 / math.pi, form.magic)
    k = turns - form.magic - (0.5 if quarter else 0)
    r = x
    for part in _parts(_PI, x, 3):
        r = _fma(k, -part, r)
    sign = turns.view(form.bits) << (8 * x.dtype.itemsize - 1)
    z = r * r
    value = ((r + r * z * economised(_SIN, z)).view(form.bits) ^ sign).view(x.dtype)
    return (abs(x) < 2.0 ** (form.mantissa - 5)).where(value, math.nan)


def sin(x: Node) -> Node:
    return _sine(x, False)


def cos(x: Node) -> Node:
    return _sine(x, True)


def _half_turns(x: Node) -> tuple[Node, Node]:
    """x = k + r exactly, for the nearest integer k. Gives whether k is odd, and r."""
    k = x.call("rint")
    return (k * 0.5).call("rint").ne(k * 0.5), x - k


def _sinpi_reduced(r: Node) -> Node:
    angle = r * math.pi
    z = angle * angle
    return angle + angle * z * economised(_SIN, z)


def sinpi(x: Node) -> Node:
    """sin πx, which is exactly zero at the integers."""
    odd, r = _half_turns(x)
    return r.eq(0).where(r.copysign(x), _sinpi_reduced(odd.where(-r, r)))


def cospi(x: Node) -> Node:
    odd, r = _half_turns(x)
    value = _sinpi_reduced(odd.where(abs(r) - 0.5, 0.5 - abs(r)))
    return r.eq(0).where(odd.where(x.like(-1), 1), value)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    small, large = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    ratio = small.eq(large).where(small.ne(0).astype(x.dtype), small / large)
    far = ratio > math.sqrt(2) - 1
    r = far.where((ratio - 1) / (ratio + 1), ratio)
    z = r * r
    angle = r + r * z * economised(_ATAN, z) + far.where(x.like(math.pi / 4), 0)
    angle = steep.where(math.pi / 2 - angle, angle)
    return (x.like(1).copysign(x) < 0).where(math.pi - angle, angle).copysign(y)


def _cosine_of(x: Node) -> Node:
    return ((1 - x) * (1 + x)).call("sqrt")


def _half_exp(x: Node) -> Node:
    """exp(x) / 2, which overflows later than exp(x) does."""
    root = exp(x * 0.5)
    return root * 0.5 * root


def sinh(x: Node) -> Node:
    e = expm1(abs(x))
    return (abs(x) > 40).where(_half_exp(abs(x)), 0.5 * (e + e / (e + 1))).copysign(x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    e = expm1(-2 * abs(x))
    return (e / (e + 2)).copysign(x)


def asinh(x: Node) -> Node:
    a = abs(x)
    near = log1p(a + a * a / (1 + (1 + a * a).call("sqrt")))
    return (a > 1e9).where(log(a) + math.log(2), near).copysign(x)


def acosh(x: Node) -> Node:
    near = log1p(x - 1 + ((x - 1) * (x + 1)).call("sqrt"))
    return (x < 1).where(math.nan, (x > 1e9).where(log(x) + math.log(2), near))


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def exp2(x: Node) -> Node:
    high, low = _parts(_LN2, x, 2)
    product, tail = two_product(x, high)
    return exp(product, (abs(x) < 1e4).where(tail + x * low, 0))


def cbrt(x: Node) -> Node:
    rough = exp(log(abs(x)) / 3)
    better = rough + (abs(x) / (rough * rough) - rough) / 3
    return ((rough > 0) & (rough < math.inf)).where(better, rough).copysign(x)


FUNCTIONS = {
    "exp": exp,
    "exp2": exp2,
    "expm1": expm1,
    "log": log,
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log1p": log1p,
    "pow": power,
    "cbrt": cbrt,
    "sin": sin,
    "cos": cos,
    "sinpi": sinpi,
    "cospi": cospi,
    "tan": lambda x: sin(x) / cos(x),
    "asin": lambda x: atan2(x, _cosine_of(x)),
    "acos": lambda x: atan2(_cosine_of(x), x),
    "atan": lambda x: atan2(x, x.like(1)),
    "atan2": atan2,
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "asinh": asinh,
    "acosh": acosh,
    "atanh": lambda x: (0.5 * log1p(2 * abs(x) / (1 - abs(x)))).copysign(x),
    "logistic": logistic,
}
