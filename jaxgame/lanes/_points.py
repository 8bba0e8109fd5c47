"""Many points as one pytree, whose NumPy arrays each have the point as their leading axis."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np


def map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map` over the arrays alone."""
    return jax.tree.map(lambda a: function(a) if eqx.is_array(a) else a, tree)


def map_floats(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map` over the arrays of floats alone."""
    return jax.tree.map(lambda a: function(a) if eqx.is_inexact_array(a) else a, tree)


def cast(tree: Any, dtype: Any = np.float64) -> Any:
    """The floats as NumPy arrays of this precision."""
    return map_floats(lambda a: np.asarray(a, dtype), tree)


def shared(value: Any, count: int) -> np.ndarray:
    """One value for each of `count` points, as a read-only view that costs no memory."""
    return np.broadcast_to(value, (count, *np.shape(value)))


def repeated(tree: Any, count: int) -> Any:
    """One point `count` times, with every array `shared`."""
    return map_arrays(lambda a: shared(a, count), tree)


def distinct(array: Any) -> np.ndarray:
    """The array, or its first point alone if it is `shared`."""
    return array[:1] if array.strides[0] == 0 else array


def rows_of(tree: Any, rows: Any) -> Any:
    """Some of the points."""
    return map_arrays(lambda a: a[rows], tree)


def point_at(tree: Any, row: int) -> Any:
    """A copy of one point, without the leading axis."""
    return map_arrays(lambda a: np.array(a[row]), tree)


def split(tree: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """A pytree's arrays, and the function that puts others in their place."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return leaves, lambda new: eqx.combine(jax.tree.unflatten(structure, new), rest)
