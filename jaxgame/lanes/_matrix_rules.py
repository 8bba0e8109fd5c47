"""JAX's factorisations and triangular solves of small matrices, on arrays of scalar nodes.

`solve`, `inv`, `det` and their derivatives are made of these. Leading axes are a stack of matrices.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.lanes._array_rules import Nodes
from jaxgame.lanes._linalg import MAX_UNROLLED, packed_lu
from jaxgame.lanes._loop import Oversized, Unsupported


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if max(shape[-2:]) > MAX_UNROLLED:
        raise Oversized(f"`{name}` of a matrix with more than {MAX_UNROLLED} rows")
    if shape[-2] != shape[-1]:
        raise Unsupported(f"`{name}` of a matrix that is not square")


@functools.lru_cache(64)
def traced_lu(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """A jaxpr that does the work of `lu`, by the package's one elimination."""
    _check_size("lu", shape)
    stacked = jnp.vectorize(packed_lu, signature="(n,n)->(n,n),(n),(n)")
    return jax.make_jaxpr(stacked)(jax.ShapeDtypeStruct(shape, dtype))


def _triangular_solve(
    a: Nodes,
    b: Nodes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Nodes:
    """Substitution, row by row. A system x a = b is solved as its transpose."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    x = (b if left_side else b.mT).copy()
    order = range(a.shape[-1])[:: 1 if lower else -1]
    for done, i in enumerate(order):
        for j in order[:done]:
            x[..., i, :] -= a[..., i, j, None] * x[..., j, :]
        if not unit_diagonal:
            x[..., i, :] *= 1 / a[..., i, i, None]
    return x if left_side else x.mT


def _cholesky(a: Nodes) -> Nodes:
    """The lower triangle. As in JAX, it is all NaN unless the matrix is positive definite."""
    _check_size("cholesky", a.shape)
    stack = a.copy()
    for index in np.ndindex(a.shape[:-2]):
        low = stack[index]
        for k in range(len(low)):
            low[k, k] = (low[k, k] > 0).where(low[k, k].call("sqrt"), np.nan)
            below = slice(k + 1, None)
            low[below, [k]] /= low[k : k + 1, [k]]
            low[below, below] -= np.outer(low[below, k], low[below, k])
        last = low[-1, -1]  # A failure in any column has reached it.
        low.flat[:] = [last.ne(last).where(last, node) for node in low.flat]
    return stack


RULES: dict[str, Callable[..., Nodes]] = {
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
}
