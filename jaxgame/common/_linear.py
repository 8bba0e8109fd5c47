"""A linear function with a transpose of the caller's choosing, which JAX does not offer.

`custom_jvp` and `custom_vjp` each shut out the other mode, and `linear_call` cannot be batched. So
this is a primitive of our own. `tests/common/test_linear.py` fails if JAX changes what it rests on.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive  # noqa: TID251
from jax.interpreters import ad, batching, mlir

Linear = Callable[[list[Array], list[Array]], list[Array]]
"""From the known values and the linear ones to the results."""

_linear = Primitive("linear_with_transpose")
_linear.multiple_results = True


def with_transpose(function: Any, transpose: Any, known: Any, x: Any, *, like: list[Array]) -> Any:
    """`function(known, x)`, which is linear in `x`. Reverse mode calls `transpose(known, y)`.

    Neither may close over a traced value. `known` and `x` are pytrees of arrays, and the result is
    a list of arrays `like` the one given. Only the function that is needed is ever traced.
    """
    (fixed, known_tree), (linear, x_tree) = jax.tree.flatten(known), jax.tree.flatten(x)
    as_known, as_x = (functools.partial(jax.tree.unflatten, tree) for tree in (known_tree, x_tree))
    return _linear.bind(
        *fixed,
        *linear,
        function=lambda k, v: function(as_known(k), as_x(v)),
        transpose=lambda k, v: jax.tree.leaves(transpose(as_known(k), v)),
        known=len(fixed),
        types=tuple(jax.typeof(a).update(weak_type=False) for a in like),
    )


def _apply(*args: Array, function: Linear, known: int, **_: Any) -> list[Array]:
    return function(list(args[:known]), list(args[known:]))


def _transposed(
    sent: list[Any], *args: Any, function: Linear, transpose: Linear, known: int, types: Any
) -> list[Any]:
    inputs = args[known:]
    found = _linear.bind(
        *args[:known],
        *map(ad.instantiate_zeros, sent),
        function=transpose,
        transpose=function,
        known=known,
        types=tuple(a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in inputs),
    )
    pairs = zip(found, inputs, strict=True)
    return [None] * known + [new if ad.is_undefined_primal(a) else None for new, a in pairs]


def _batched(
    args: Any, axes: Any, *, function: Linear, transpose: Linear, known: int, types: Any
) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    linear = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args[known:], axes[known:], strict=True)
    ]
    over = functools.partial(jax.vmap, in_axes=(list(axes[:known]), 0))
    found = _linear.bind(
        *args[:known],
        *linear,
        function=over(function),
        transpose=over(transpose),
        known=known,
        types=tuple(kind.update(shape=(size, *kind.shape)) for kind in types),
    )
    return found, [0] * len(found)


def _derivative(args: Any, changes: Any, **params: Any) -> Any:
    """For second derivatives. What does not move is left out, as some of it must not."""
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, ad.Zero)}

    def apply(values: dict[int, Array]) -> list[Array]:
        return _apply(*(values.get(*pair) for pair in enumerate(args)), **params)

    return jax.jvp(apply, ({i: args[i] for i in moving},), (moving,))


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *args, types, **_: types)
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_linear] = _transposed
ad.primitive_jvps[_linear] = _derivative
batching.primitive_batchers[_linear] = _batched
