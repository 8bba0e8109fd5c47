"""Philox4x32-10, the counter-based generator of Salmon, Moraes, Dror and Shaw (SC 2011).

Each 32-bit word sits in the low half of a uint64, whose high half may hold anything. That way a
round is two 32 x 32 -> 64 bit products, which vector units have as single instructions.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.models._parameters import parameters

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
# Bit patterns of floats. An integer put into the fraction of 2**52 is added to it.
_ONE, _ROOT, _INTEGERS = np.array([1, 0.5**0.5, 2.0**52]).view(np.uint64)
_FRACTION = np.uint64(2**52 - 1)


def philox(counter: Sequence[Any], key: Sequence[Any]) -> tuple[Any, ...]:
    """Four random words from a counter of four and a key of two."""
    a, b, c, d = counter
    k0, k1 = key
    for _ in range(10):
        p, q = (a & _LOW) * _MULTIPLIERS[0], (c & _LOW) * _MULTIPLIERS[1]
        a, b, c, d = (q >> _HALF) ^ (b ^ k0), q, (p >> _HALF) ^ (d ^ k1), p
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


def _as_float(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def _uniform(high: Array, low: Array) -> Array:
    """The middle of one of 2**52 equal parts of (0, 1)."""
    bits = (high << np.uint64(20)) ^ low
    return _as_float(bits | _ONE) - (1 - 2.0**-53)


def uniforms(key: Array, run: Array, block: Array) -> list[tuple[Array, Array]]:
    """Two pairs of uniform numbers from one block of one run. All three are 64-bit integers.

    A pair comes from 64 bits. Each of its numbers has 52 random bits, so that the rarest reaction
    keeps its chance, and their leading 32 bits are independent of each other.
    """
    run, block = run.astype(jnp.uint64), block.astype(jnp.uint64)
    a, b, c, d = philox((block, block >> _HALF, run, run >> _HALF), (key, key >> _HALF))
    return [(_uniform(a, b), _uniform(b, a)), (_uniform(c, d), _uniform(d, c))]


def exponential(u: Array) -> Array:
    """-log(u) to 13 digits for a number from `uniforms`, without `log`'s care for other numbers."""
    # u = 2^e m, with m between the root of 1/2 and the root of 2.
    moved = jax.lax.bitcast_convert_type(u, jnp.uint64) + (_ONE - _ROOT)
    e = _as_float((moved >> np.uint64(52)) | _INTEGERS) - (2.0**52 + 1023)
    m = _as_float((moved & _FRACTION) + _ROOT)
    # -log(m) = 2 artanh(s) = 2 (s + s³/3 + s⁵/5 + ...), and |s| < 0.172.
    s = (1 - m) / (1 + m)
    series: Any = 2 / 15
    for k in range(13, 0, -2):
        series = series * (s * s) + 2 / k
    return s * series - e * np.log(2)


def normals(key: Array, run: Array, draw: Array, count: int, variance: Any = 1.0) -> Array:
    """A run's `draw`-th set of so many normal numbers, by Box and Muller's transform."""
    blocks = -(-count // 4)
    found: list[Array] = []
    for u, v in uniforms(key, run, draw * blocks + np.arange(blocks)):
        # A quarter of the angle, whose series are short. Doubling it leaves half of the new sine
        # and cosine, so doubling twice leaves an eighth, for which the radius makes up.
        angle = (v - 0.5) * (np.pi / 2)
        sine, cosine = angle * _taylor(-angle * angle, 1), _taylor(-angle * angle, 0)
        sine, cosine = sine * cosine, 0.5 - sine * sine
        radius = jnp.sqrt((2 * 8**2 * variance) * exponential(u))
        found += [radius * (sine * cosine), radius * (0.125 - sine * sine)]
    return jnp.concatenate(found)[:count]


def _taylor(y: Array, first: int) -> Array:
    """The sum of y^k / (2 k + first)!. For |y| up to (π/4)², it has nine digits or so."""
    terms: list[Any] = [1 / math.factorial(k) for k in range(first, 11, 2)]
    return functools.reduce(lambda total, term: total * y + term, reversed(terms))


def _mix(word: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: a bijection in which every bit moves every other."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def keys(seed: int | np.ndarray, models: Any, starts: np.ndarray) -> np.ndarray:
    """A key for each point, from the seed and the point's values, and not from its place."""
    key = _mix(np.full(len(starts), seed, np.uint64))
    for array in (*(value for _, value in sorted(parameters(models).items())), starts):
        # Adding zero turns -0.0 into 0.0, whose bits differ.
        for column in (np.asarray(array, np.float64) + 0.0).reshape(len(starts), -1).T:
            key = _mix(key ^ column.view(np.uint64))
    return key
