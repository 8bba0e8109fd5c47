"""What the public functions accept where they ask for numbers.

Users type lists as often as they pass arrays, so each alias admits both. The shapes are
jaxtyping's: a word names an axis, and `""` is a single number.
"""

from collections.abc import Sequence
from typing import TypeAlias

from jax.typing import ArrayLike
from jaxtyping import Real

Scalar: TypeAlias = Real[ArrayLike, ""]
"""One number, which may be traced."""
Vector: TypeAlias = Real[ArrayLike, " n"] | Sequence[Scalar]
"""A list of numbers."""
Matrix: TypeAlias = Real[ArrayLike, "row column"] | Sequence[Vector]
"""A list of rows."""
State: TypeAlias = Real[ArrayLike, " state"] | Sequence[Scalar]
"""One number for each of a model's states."""
States: TypeAlias = Real[ArrayLike, "start state"] | Sequence[State]
"""Several states, one to a row."""
Times: TypeAlias = Real[ArrayLike, " time"] | Sequence[Scalar]
"""Times in ascending order."""
Numbers: TypeAlias = Real[ArrayLike, "..."] | Sequence[Scalar] | Sequence[Vector]
"""The value of a parameter, whatever its shape."""
