"""JAX's primitives that move, index or reduce, on whole arrays."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.lanes._graph import BOOL, Node
from jaxgame.lanes._scalar_rules import maximum, minimum
from jaxgame.lanes.wide._builder import Array, Builder
from jaxgame.lanes.wide._memory import INDEX, Shape, View, squeezed
from jaxgame.lanes.wide._statements import Rule, Store, Switch

# From this many entries on, a pass over an array costs more than any work to set it up.
_LARGE = 256

# Views.


def transpose(b: Builder, x: Array, *, permutation: Sequence[int]) -> Array:
    shape, moved = (
        tuple(x.shape[a] for a in permutation),
        [a for a in permutation if x.shape[a] > 1],
    )
    if moved == sorted(moved):
        return Array(shape, x.node)
    return b.viewed(x, shape, lambda view: view.transposed(permutation))


def reshape(b: Builder, x: Array, new_sizes: Shape, dimensions: Any = None, **_: Any) -> Array:
    x = x if dimensions is None else transpose(b, x, permutation=dimensions)
    shape = tuple(new_sizes)
    if squeezed(shape) == squeezed(x.shape) or b.is_uniform(x):
        return Array(shape, x.node)

    def without_padding(shape: Shape, of: View) -> View:
        return of._replace(shape=shape, strides=View.fresh(shape, x.dtype, 1).strides)

    view = b.stored(x)
    if view.squeezed() != without_padding(x.shape, view).squeezed():
        view = without_padding(x.shape, b.fresh((x.size,), x.dtype))
        b.store(view, x, partial=True)
    return b.load(without_padding(shape, view))


def _part(b: Builder, x: Array, axis: int, start: int | Node, length: int, step: int = 1) -> Array:
    if length == x.shape[axis] and step == 1:
        return x
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    return b.viewed(x, shape, lambda view: view.part(axis, start, length, step))


def _slice(b: Builder, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    steps = strides or [1] * len(x.shape)
    for axis, span in enumerate(map(range, start_indices, limit_indices, steps)):
        x = _part(b, x, axis, span.start, len(span), span.step)
    return x


def _reverse(b: Builder, x: Array, *, dimensions: Sequence[int]) -> Array:
    for axis in dimensions:
        x = _part(b, x, axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _split(b: Builder, x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    return [_part(b, x, axis, int(sum(sizes[:i])), int(size)) for i, size in enumerate(sizes)]


def _without(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(size for axis, size in enumerate(shape) if axis not in axes)


def _unstack(b: Builder, x: Array, *, axis: int) -> list[Array]:
    parts = _split(b, x, sizes=[1] * x.shape[axis], axis=axis)
    return [Array(_without(x.shape, [axis]), part.node) for part in parts]


def _tile(b: Builder, x: Array, *, reps: Sequence[int]) -> Array:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = b.broadcast(x, sum(pairs, ()), range(1, 2 * len(pairs), 2))
    return reshape(b, spread, tuple(map(math.prod, pairs)))


def iota(b: Builder, *, dtype: Any, shape: Shape, dimension: int, **_: Any) -> Array:
    return b.broadcast(b.constant(np.arange(shape[dimension]), np.dtype(dtype)), shape, [dimension])


# Arrays made of several.


def _concatenate(b: Builder, *xs: Array, dimension: int) -> Array:
    if len(parts := [x for x in xs if x.size]) == 1:
        return parts[0]
    shape = list(xs[0].shape)
    shape[dimension] = sum(x.shape[dimension] for x in xs)
    if len(parts) == 2 and (shifted := _with_rim(b, parts, tuple(shape), dimension)):
        return shifted
    out, start, stores = b.fresh(tuple(shape), xs[0].dtype), 0, []
    for x in parts:
        place = out.part(dimension, start, x.shape[dimension]).squeezed()
        stores.append(Store(place, x.node, partial=True))
        start += x.shape[dimension]
    # In one pass, large parts of one shape share the work that they have in common.
    together = all(x.shape == xs[0].shape and x.size >= _LARGE for x in xs)
    for some in [stores] if together else [[store] for store in stores]:
        b.add_pass(some)
    return b.load(out)


def _with_rim(b: Builder, parts: list[Array], shape: Shape, axis: int) -> Array | None:
    """A large array in memory with one slice joined on, as a stencil's neighbours are: no copy.

    The array is read one slice too far, and there the rim is chosen in its place.
    """
    first = parts[0].shape[axis] == 1
    rim, rest = parts if first else parts[::-1]
    is_view = rest.node.op == "load" and rest.node.value.shift is None and not b.is_uniform(rest)
    if rim.shape[axis] != 1 or rest.shape[axis] == 1 or rest.size < _LARGE or not is_view:
        return None
    longer = b.load(b.stored(rest).part(axis, -1 if first else 0, shape[axis]))
    on_rim = b.constant(np.arange(shape[axis]) == (0 if first else shape[axis] - 1), BOOL)
    chosen, spread = b.broadcast(on_rim, shape, [axis]), b.broadcast(rim, shape, range(len(shape)))
    return Array(shape, chosen.node.where(spread.node, longer.node))


def _stack(b: Builder, *xs: Array, axis: int) -> Array:
    shape = (*xs[0].shape[:axis], 1, *xs[0].shape[axis:])
    return _concatenate(b, *(Array(shape, x.node) for x in xs), dimension=axis)


def pad(b: Builder, x: Array, value: Array, *, padding_config: Any) -> Array:
    shape = tuple(
        low + high + n + max(n - 1, 0) * between
        for n, (low, high, between) in zip(x.shape, padding_config, strict=True)
    )
    out = target = b.copied(Array(shape, value.node))
    for axis, (low, _, between) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (between + 1)
        inside = np.flatnonzero((places >= 0) & (places < shape[axis]))  # Negative padding cuts.
        if not len(inside):
            return Array(shape, value.node)
        x = _part(b, x, axis, int(inside[0]), len(inside))
        target = target.part(axis, int(places[inside[0]]), len(inside), between + 1)
    b.store(target, x, partial=True)
    return b.load(out)


# Indices that are known only as the code runs. Each is clamped, so none reads outside its array.


def clamped(index: Node, last: int) -> Node:
    index = index.astype(INDEX)
    return minimum(maximum(index, index.like(0)), index.like(last)) if last else index.like(0)


def _dynamic_slice(b: Builder, x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        x = _part(b, x, axis, clamped(start.node, x.shape[axis] - size), size)
    return x


def _dynamic_update_slice(b: Builder, x: Array, new: Array, *starts: Array) -> Array:
    out = b.copied(x)
    room = [full - size for full, size in zip(x.shape, new.shape, strict=True)]
    corner = [clamped(start.node, last) for start, last in zip(starts, room, strict=True)]
    b.store(out.window(corner, new.shape), new, partial=True)
    return b.load(out)


def _at(view: View, place: Sequence[Node | int]) -> View:
    return functools.reduce(View.at, place, view)


def _window(
    b: Builder, x: View, sizes: Any, indices: View, place: Any, dims: Any, batch_dims: Any
) -> tuple[View, Node]:
    """The part of `x` that one index vector names, and whether it fits without being clamped."""
    starts: list[Node | int] = [0] * len(x.shape)
    fits = b.graph.constant(True, BOOL)
    for k, dim in enumerate(dims):
        index = b.load(_at(indices, [*place, k])).node.astype(INDEX)
        starts[dim] = start = clamped(index, x.shape[dim] - sizes[dim])
        fits &= index.eq(start)
    for dim, index_dim in batch_dims:
        starts[dim] = place[index_dim]
    return x.window(starts, sizes), fits


def _windows_last(view: View, window_dims: Sequence[int]) -> View:
    others = [axis for axis in range(len(view.shape)) if axis not in window_dims]
    return view.transposed([*others, *window_dims])


def _gather(
    b: Builder, x: Array, indices: Array, *, dimension_numbers: Any, slice_sizes: Any, **params: Any
) -> Array:
    dims, out = dimension_numbers, b.fresh(params["shape"], x.dtype)
    batch = list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    source, table = b.stored(x), b.stored(indices)
    with b.each_place(indices.shape[:-1], [out]) as place:
        window, fits = _window(b, source, slice_sizes, table, place, dims.start_index_map, batch)
        value = b.load(window)
        if params["mode"].name == "FILL_OR_DROP":
            value = value._replace(node=fits.where(value.node, params["fill_value"]))
        b.store(_at(_windows_last(out, dims.offset_dims), place), value, partial=True)
    return b.load(out)


def _scatter(combine: Rule | None) -> Callable[..., Array]:
    def rule(
        b: Builder,
        x: Array,
        indices: Array,
        updates: Array,
        *,
        dimension_numbers: Any,
        **params: Any,
    ) -> Array:
        dims, out, table = dimension_numbers, b.copied(x), b.stored(indices)
        source = _windows_last(b.stored(updates), dims.update_window_dims)
        lengths = iter(source.shape[len(indices.shape) - 1 :])
        dropped = (*dims.inserted_window_dims, *dims.operand_batching_dims)
        sizes = [1 if d in dropped else next(lengths) for d in range(len(x.shape))]
        pairs = (dims.operand_batching_dims, dims.scatter_indices_batching_dims)
        batch, targets = list(zip(*pairs, strict=True)), dims.scatter_dims_to_operand_dims
        with b.each_place(indices.shape[:-1], [out]) as place:
            window, fits = _window(b, out, sizes, table, place, targets, batch)
            with b.nested() as write:
                b.store(window, b.load(_at(source, place)), partial=True, combine=combine)
            wanted = (fits | (params["mode"].name == "CLIP")).astype(INDEX)
            branches = [[], b.closed(write, [out])]
            b.add_control(Switch(wanted, branches, reads=b.footprints.buffers([wanted])), [out])
        return b.load(out)

    return rule


# Reductions.


def _least(dtype: np.dtype) -> Any:
    return -np.inf if dtype.kind == "f" else False if dtype == BOOL else np.iinfo(dtype).min


def _greatest(dtype: np.dtype) -> Any:
    return np.inf if dtype.kind == "f" else True if dtype == BOOL else np.iinfo(dtype).max


def _reduction(rule: Rule, start: Callable[[np.dtype], Any], for_flags: Any = None) -> Any:
    """A true flag is -1 in memory, so `for_flags` stands in for a rule that orders numbers."""

    def reduce(b: Builder, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
        return b.reduced(
            x, axes, for_flags if for_flags and x.dtype == BOOL else rule, start(x.dtype)
        )

    return reduce


def _cumulative(rule: Rule) -> Callable[..., Array]:
    def accumulate(b: Builder, x: Array, *, axis: int, reverse: bool) -> Array:
        out = view = b.copied(x)
        if reverse:
            view = out.part(axis, x.shape[axis] - 1, x.shape[axis], -1)
        with b.repeat(x.shape[axis] - 1, [out]) as i:
            b.store(view.at(i + 1, axis), b.load(view.at(i, axis)), partial=True, combine=rule)
        return b.load(out)

    return accumulate


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda b, x, *, shape, broadcast_dimensions, **_: b.broadcast(
        x, shape, broadcast_dimensions
    ),
    "reshape": reshape,
    "squeeze": lambda b, x, *, dimensions: Array(_without(x.shape, dimensions), x.node),
    "transpose": transpose,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "tile": _tile,
    "iota": iota,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
    "reduce_sum": _reduction(operator.add, lambda dtype: 0),
    "reduce_prod": _reduction(operator.mul, lambda dtype: 1),
    "reduce_max": _reduction(maximum, _least, operator.or_),
    "reduce_min": _reduction(minimum, _greatest, operator.and_),
    "reduce_and": _reduction(operator.and_, lambda dtype: ~dtype.type(0)),
    "reduce_or": _reduction(operator.or_, lambda dtype: 0),
    "reduce_xor": _reduction(operator.xor, lambda dtype: 0),
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
}


# These primitives are written in terms of the others.


def _arg_extreme(extreme: Any) -> Callable[..., jax.Array]:
    def first(x: jax.Array, *, axes: Sequence[int], index_dtype: Any) -> jax.Array:
        (axis,) = axes
        wins = (x == extreme(x, axis, keepdims=True)) | (x != x)
        places = jax.lax.broadcasted_iota(index_dtype, x.shape, axis)
        return jnp.min(jnp.where(wins, places, x.shape[axis]), axis)

    return first


def _sort(*arrays: jax.Array, dimension: int, num_keys: int, **_: Any) -> list[jax.Array]:
    """Each entry's rank is the count of those before it: n² comparisons, but all in vectors."""
    rows = [jnp.moveaxis(a, dimension, -1) for a in arrays]
    places = jnp.arange(rows[0].shape[-1])
    before = places < places[:, None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., None]
        less, more = (other < own) | ((own != own) & (other == other)), own < other
        before = less | (before & ~more & ((other == other) | (own != own)))
    rank = before.sum(-1)
    order = jnp.argmax(rank[..., None, :] == places[:, None], -1)
    return [jnp.moveaxis(jnp.take_along_axis(row, order, -1), -1, dimension) for row in rows]


COMPOSED: dict[str, Callable[..., Any]] = {
    "argmax": _arg_extreme(jnp.max),
    "argmin": _arg_extreme(jnp.min),
    "sort": _sort,
}
