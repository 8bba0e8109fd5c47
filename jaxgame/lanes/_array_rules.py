"""JAX's primitives that move, index or reduce, on NumPy arrays of scalar nodes."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgame.lanes._graph import BOOL, Node
from jaxgame.lanes._scalar_rules import RULES as SCALAR_RULES
from jaxgame.lanes._scalar_rules import maximum, minimum

Nodes = np.ndarray
# NumPy's limit for a ufunc, with its result. A polynomial has an operand for each coefficient.
_MOST_OPERANDS = 64


def _view(index: Any) -> Any:
    """An index that gives an array, even where it picks one entry."""
    return (*index, ...)


def entrywise(rule: Callable[..., Node], *arrays: Any) -> Nodes:
    """Apply a scalar rule, with broadcasting."""
    wrapped = [np.asarray(a, object) for a in arrays]
    with np.errstate(all="ignore"):  # Folding a constant may raise the CPU's flags.
        if len(arrays) < _MOST_OPERANDS:
            return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*wrapped), object)
        shape = np.broadcast_shapes(*{a.shape for a in wrapped})
        rows = zip(*(np.broadcast_to(a, shape).flat for a in wrapped), strict=True)
        return np.array([rule(*row) for row in rows], object).reshape(shape)


def _fold(combine: Callable[[Node, Node], Node], terms: Sequence[Node]) -> Node:
    """Short runs in order, which lets products fuse with sums; long ones as a tree."""
    if len(terms) <= 8:
        return functools.reduce(combine, terms)
    half = len(terms) // 2
    return combine(_fold(combine, terms[:half]), _fold(combine, terms[half:]))


def _along(x: Nodes, axes: Sequence[int], rule: Callable[[list[Node]], Node]) -> Nodes:
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    out = np.empty(moved.shape[: x.ndim - len(axes)], object)
    for index in np.ndindex(out.shape):
        out[index] = rule(list(np.ravel(moved[(*index, ...)])))
    return out


def _reduction(combine: Callable[[Node, Node], Node]) -> Callable[..., Nodes]:
    return lambda x, *, axes, **_: _along(x, axes, functools.partial(_fold, combine))


def _cumulative(combine: Callable[[Node, Node], Node]) -> Callable[..., Nodes]:
    def rule(x: Nodes, *, axis: int, reverse: bool) -> Nodes:
        order = (axis,) if reverse else ()
        return np.flip(np.frompyfunc(combine, 2, 1).accumulate(np.flip(x, order), axis), order)

    return rule


def _arg_extreme(better: Callable[[Node, Node], Node]) -> Callable[..., Nodes]:
    def rule(x: Nodes, *, axes: Sequence[int], index_dtype: Any) -> Nodes:
        def first(terms: list[Node]) -> Node:
            best, place = terms[0], terms[0].graph.constant(0, index_dtype)
            for i, term in enumerate(terms[1:], 1):
                wins = better(term, best) | (term.ne(term) & best.eq(best))
                best, place = wins.where(term, best), wins.where(i, place)
            return place

        return _along(x, axes, first)

    return rule


def _dot(a: Nodes, b: Nodes, *, dimension_numbers: Any, dtype: Any, **_: Any) -> Nodes:
    arranged = []
    for x, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        free = [d for d in range(x.ndim) if d not in (*summed, *batch)]
        x = entrywise(lambda node: node.astype(dtype), x).transpose(*batch, *free, *summed)
        arranged.append((x, len(batch), len(free)))
    (a, batch, left), (b, _batch, right) = arranged
    a = np.expand_dims(a, tuple(range(batch + left, batch + left + right)))
    b = np.expand_dims(b, tuple(range(batch, batch + left)))
    products = entrywise(operator.mul, a, b)
    return _reduction(operator.add)(products, axes=range(batch + left + right, products.ndim))


def _broadcast(x: Nodes, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(x.reshape([sizes.get(d, 1) for d in range(len(shape))]), shape)


def _slice(x: Nodes, *, start_indices: Any, limit_indices: Any, strides: Any) -> Nodes:
    return x[_view(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Nodes, value: Nodes, *, padding_config: Any) -> Nodes:
    for axis, (low, high, between) in enumerate(padding_config):
        n = x.shape[axis]
        places = low + np.arange(n) * (between + 1)
        size = low + high + n + max(n - 1, 0) * between
        inside = (places >= 0) & (places < size)
        moved = np.moveaxis(x, axis, 0)
        padded = np.full((size, *moved.shape[1:]), value, object)
        padded[places[inside]] = moved[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _windows(
    shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Node | int]
) -> Iterator[tuple[Node | None, tuple[Any, ...]]]:
    """Each place where a window may lie once clamped, and the condition that it lies there."""
    choices: list[list[tuple[Node | None, int]]] = []
    for full, size, start in zip(shape, sizes, starts, strict=True):
        last = full - size
        if isinstance(start, Node) and start.op != "const" and last:
            middle = [(start.eq(i), i) for i in range(1, last)]
            choices.append([(start <= 0, 0), *middle, (start >= last, last)])
        else:
            known = start if isinstance(start, int) else start.value if last else 0
            choices.append([(None, min(max(int(known), 0), last))])
    for choice in itertools.product(*choices):
        conditions = [condition for condition, _ in choice if condition is not None]
        window = (slice(i, i + size) for (_, i), size in zip(choice, sizes, strict=True))
        yield functools.reduce(operator.and_, conditions) if conditions else None, (*window, ...)


def _read(x: Nodes, sizes: Sequence[int], starts: Sequence[Node | int]) -> Nodes:
    (_, first), *others = _windows(x.shape, sizes, starts)
    value = x[first]
    for condition, window in others:
        value = entrywise(Node.where, condition, x[window], value)
    return value


def _write(
    x: Nodes, update: Nodes, starts: Sequence[Node | int], combine: Any, allowed: Node | None = None
) -> Nodes:
    x = x.copy()
    for condition, window in _windows(x.shape, update.shape, starts):
        new = entrywise(combine, x[window], update)
        for guard in (condition, allowed):
            new = new if guard is None else entrywise(Node.where, guard, new, x[window])
        x[window] = new
    return x


def _starts(
    x: Nodes, sizes: Any, indices: Nodes, dims: Any, batch_dims: Any
) -> Iterator[tuple[tuple[int, ...], list[Node | int], Node | None]]:
    """For each index vector of a gather or scatter: its place, its starts, and whether it fits."""
    for place in np.ndindex(indices.shape[:-1]):
        starts: list[Node | int] = [0] * x.ndim
        fits = None
        for dim, index in zip(dims, indices[place], strict=True):
            starts[dim] = index
            inside = (index >= 0) & (index <= x.shape[dim] - sizes[dim])
            fits = inside if fits is None else fits & inside
        for dim, index_dim in batch_dims:
            starts[dim] = place[index_dim]
        yield place, starts, fits


def _gather(
    x: Nodes, indices: Nodes, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, **params: Any
) -> Nodes:
    dims = dimension_numbers
    dropped = (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    window = tuple(size for d, size in enumerate(slice_sizes) if d not in dropped)
    out = np.empty(indices.shape[:-1] + window, object)
    batch = list(zip(dims.operand_batching_dims, dims.start_indices_batching_dims, strict=True))
    for place, starts, fits in _starts(x, slice_sizes, indices, dims.start_index_map, batch):
        value = _read(x, slice_sizes, starts).reshape(window)
        if mode.name == "FILL_OR_DROP" and fits is not None:
            value = entrywise(Node.where, fits, value, params["fill_value"])
        out[_view(place)] = value
    return np.moveaxis(out, range(indices.ndim - 1, out.ndim), dims.offset_dims)


def _scatter(combine: Callable[[Node, Node], Node]) -> Callable[..., Nodes]:
    def rule(
        x: Nodes,
        indices: Nodes,
        updates: Nodes,
        *,
        dimension_numbers: Any,
        mode: Any,
        **params: Any,
    ) -> Nodes:
        dims = dimension_numbers
        updates = np.moveaxis(
            updates, dims.update_window_dims, range(indices.ndim - 1, updates.ndim)
        )
        window = iter(updates.shape[indices.ndim - 1 :])
        dropped = (*dims.inserted_window_dims, *dims.operand_batching_dims)
        sizes = [1 if d in dropped else next(window) for d in range(x.ndim)]
        batch = list(
            zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)
        )
        targets = dims.scatter_dims_to_operand_dims
        for place, starts, fits in _starts(x, sizes, indices, targets, batch):
            update = updates[_view(place)].reshape(sizes)
            x = _write(x, update, starts, combine, None if mode.name == "CLIP" else fits)
        return x

    return rule


def _sort(*arrays: Nodes, dimension: int, num_keys: int, **_: Any) -> list[Nodes]:
    """A stable network of neighbour swaps."""
    rows = [np.moveaxis(a, dimension, -1).copy() for a in arrays]
    n, less = rows[0].shape[-1], SCALAR_RULES["lt_to"][0]
    for index in np.ndindex(rows[0].shape[:-1]):
        lines = [row[index] for row in rows]
        for i in (i for turn in range(n) for i in range(turn % 2, n - 1, 2)):
            swap = lines[0][i].graph.constant(False, BOOL)
            for key in reversed(lines[:num_keys]):
                swap = less(key[i + 1], key[i]) | (~less(key[i], key[i + 1]) & swap)
            for line in lines:
                a, b = line[i], line[i + 1]
                line[i], line[i + 1] = swap.where(b, a), swap.where(a, b)
    return [np.moveaxis(row, -1, dimension) for row in rows]


def _second(old: Node, new: Node) -> Node:
    return new


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": lambda x, *starts, slice_sizes: _read(x, slice_sizes, [s[()] for s in starts]),
    "dynamic_update_slice": lambda x, new, *starts: _write(
        x, new, [s[()] for s in starts], _second
    ),
    "gather": _gather,
    "scatter": _scatter(_second),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
    "dot_general": _dot,
    "reduce_sum": _reduction(operator.add),
    "reduce_prod": _reduction(operator.mul),
    "reduce_max": _reduction(maximum),
    "reduce_min": _reduction(minimum),
    "reduce_and": _reduction(operator.and_),
    "reduce_or": _reduction(operator.or_),
    "reduce_xor": _reduction(operator.xor),
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "argmax": _arg_extreme(operator.gt),
    "argmin": _arg_extreme(operator.lt),
    "sort": _sort,
}
