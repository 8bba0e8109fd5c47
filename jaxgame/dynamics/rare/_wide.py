"""Numbers of any size, as a mantissa and an exponent.

The exponents are whole, so scaling by them is exact and takes a few operations on bits. Where a
plain float would do, a wide one therefore has the same digits.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LN2 = math.log(2)


class Wide(NamedTuple):
    """mantissa * 2^exponent. Derivatives are all in the mantissa."""

    mantissa: Array
    exponent: Array

    @classmethod
    def exp(cls, u: Array) -> "Wide":
        exponent = lax.stop_gradient(jnp.rint(u * (1 / LN2)))
        # Past 2^53 the rest is all rounding, and may be large.
        return cls(jnp.exp(within(u - exponent * LN2, -1, 1)), exponent)

    def normalised(self) -> "Wide":
        """The same number with a mantissa from 1 to 2, if it is finite and not zero.

        Zero gets the exponent 0, and keeps its derivative.
        """
        unsigned, digits, bias = _layout(self.mantissa)
        bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.abs(self.mantissa)), unsigned)
        # Under the exponent of 2^digits, an integer reads as the float 2^digits + itself.
        bits = (bits >> unsigned.type(digits)) | unsigned.type((bias + digits) << digits)
        shift = lax.bitcast_convert_type(bits, self.mantissa.dtype) - (2.0**digits + bias)
        zero = self.mantissa == 0
        shift = within(jnp.where(zero, -self.exponent, shift), -bias, bias - 1)
        return Wide(self.mantissa * _from_bits(-shift), jnp.where(zero, 0, self.exponent + shift))

    def lifted(self, floor: float) -> "Wide":
        """The same number, or 2^floor if its exponent is less."""
        below = self.exponent < floor
        return Wide(jnp.where(below, 1, self.mantissa), jnp.where(below, floor, self.exponent))

    def narrowed(self) -> Array:
        """The number as a float, which may be zero or infinite. The mantissa must be near 1."""
        bias = _layout(self.mantissa)[2]
        return self.mantissa * _from_bits(within(self.exponent, -bias, bias + 1))

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent * LN2

    def aligned(self) -> tuple[Array, Array]:
        """A vector's mantissas for its largest exponent, and that exponent."""
        counted = self.mantissa != 0
        largest = jnp.max(jnp.where(counted, self.exponent, -jnp.inf))
        largest = jnp.where(counted.any(), largest, 0)
        return self.mantissa * power_of_two(self.exponent - largest), largest

    def sum(self) -> "Wide":
        mantissas, exponent = self.aligned()
        return Wide(jnp.sum(mantissas), exponent)


def within(x: Array, low: float, high: float) -> Array:
    """`clip`, whose derivative is not halved at the ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def power_of_two(exponent: Array) -> Array:
    """2^exponent for a whole exponent. It underflows to zero, and stops at 1e269 or so.

    That leaves room to add a few such terms.
    """
    bias = _layout(exponent)[2]
    return _from_bits(within(exponent, -bias, bias * 7 // 8))


def _layout(x: Any) -> tuple[Any, int, int]:
    """The unsigned type as wide as `x`, the bits of its mantissa, and its exponent's bias."""
    info = jnp.finfo(x.dtype)
    return jnp.dtype(f"uint{info.bits}"), info.nmant, info.maxexp - 1


def _from_bits(exponent: Array) -> Array:
    """2^exponent from -bias, which gives zero, to bias + 1, which gives infinity."""
    unsigned, digits, bias = _layout(exponent)
    # In this sum the biased exponent is the low bits. AVX2 could not convert it to an integer.
    shifted = lax.stop_gradient(exponent) + (2.0**digits + bias)
    bits = lax.bitcast_convert_type(shifted, unsigned) << unsigned.type(digits)
    return lax.bitcast_convert_type(bits, exponent.dtype)
