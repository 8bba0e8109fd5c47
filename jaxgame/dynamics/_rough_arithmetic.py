"""Reciprocals and powers to a few percent, from the bits of a float.

Step control needs no more, and runs at every step, where a division or a true power is among the
slowest things that a vector unit does.

A float x = 2^e (1 + m), with 0 <= m < 1 held in M bits, reads as the integer 2^M (bias + e + m).
Since log2(1 + m) is nearly m,

    bits(x) / 2^M = bias + log2(x) - gap(m),    gap(m) = log2(1 + m) - m.

So arithmetic on the bits is arithmetic on the logarithm, as in the "fast inverse square root".
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import bitcast_convert_type

# The gap runs from 0 to 0.086, which it reaches at m = 1 / ln 2 - 1. Half of that is the constant
# that stands for it with the least worst error.
_TYPICAL_GAP = 0.043


def _layout(x: Array) -> tuple[Any, int, int]:
    """The unsigned type as wide as `x`, the bits M of its mantissa, and its exponent's bias."""
    info = jnp.finfo(x.dtype)
    return jnp.dtype(f"uint{info.bits}"), info.nmant, info.maxexp - 1


def rough_reciprocal(x: Array) -> Array:
    """1 / x within 7% for x > 0; huge but finite at zero."""
    unsigned, mantissa, bias = _layout(x)
    # log(1 / x) = 2 log(1) - log(x). That alone gives 0 to 12.5% too much, so an eighth of a power
    # of two is taken off.
    twice_one, eighth = (2 * bias) << mantissa, 1 << (mantissa - 3)
    bits = unsigned.type(twice_one - eighth) - bitcast_convert_type(x, unsigned)
    return bitcast_convert_type(bits, x.dtype)


def rough_power(x: Array, exponent: float, factor: float) -> Array:
    """factor * |x|^exponent within 5%, for an exponent from -1/2 to 1/2.

    NaN counts as a number larger than any other.
    """
    unsigned, mantissa, bias = _layout(x)
    one, shift = unsigned.type(1), unsigned.type(8 * x.dtype.itemsize - mantissa)
    # Drop the sign, and enough low bits that the rest fit into a mantissa.
    bits = (bitcast_convert_type(x, unsigned) << one) >> (shift + one)
    # Under the exponent of 2^M they are the float 2^M + bits. This spares a conversion from
    # 64-bit integers, for which AVX2 has no instruction.
    logarithm = bitcast_convert_type(bits | unsigned.type((bias + mantissa) << mantissa), x.dtype)
    doubling = 2.0 ** (mantissa - int(shift))  # What a factor of 2 in x adds to it.
    at_one = 2.0**mantissa + (bias - _TYPICAL_GAP) * doubling
    logarithm = logarithm * exponent + (at_one * (1 - exponent) + math.log2(factor) * doubling)
    # Shifting back pushes the exponent of 2^M out.
    return bitcast_convert_type(bitcast_convert_type(logarithm, unsigned) << shift, x.dtype)
