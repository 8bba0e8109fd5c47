"""Which entries of a Jacobian can be other than zero, read from the trace of its product J v.

That trace applies only linear operations to v, and there are few kinds of those. For each array
that depends on v, a sparse matrix says which entries of v reach each of its own. An operation with
no rule here makes the whole Jacobian count as dense, so an entry is never missed. Probing with
numbers would miss one that a `where` has switched off for now.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common import _jaxpr
from jaxgame.common._jaxpr import Listing, Operation
from jaxgame.common._preload import OnFirstUse
from jaxgame.lanes._array_rules import RULES

sparse = OnFirstUse("scipy.sparse")
Pattern: TypeAlias = Any
"""A `scipy.sparse.csr_array` of booleans."""

# A Jacobian counts as dense if it, or an array on the way, has more entries for each state.
_MOST_ENTRIES = 256

_ENTRYWISE = (
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n"),
    *("convert_element_type", "copy", "copy_p"),
)
# These only move entries. The fused engine's rules do that in NumPy, with nothing to compile.
_MOVES = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "tile"),
    *("concatenate", "stack", "unstack", "split"),
)
# These move entries too, to where their integer arguments say.
_INDEXED_MOVES = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")

Link = tuple[int, int, np.ndarray, np.ndarray]
"""An output and an input of an operation, and pairs of their entries: what reads, what is read."""


class Structure(NamedTuple):
    pattern: Pattern | None
    """None if the Jacobian is dense, or may be."""
    work: float
    """About how many arithmetic operations the function itself takes."""


class _Dense(Exception):
    """The pattern is too full, or cannot be read."""


def structure_of(function: Callable[[Array], Array], like: Array) -> Structure:
    """That of a function from one vector to another, which may close over traced values."""
    vector = jax.ShapeDtypeStruct(like.shape, like.dtype)
    closed = jax.make_jaxpr(lambda v, u: jax.jvp(function, (u,), (v,)))(vector, vector)
    with _jaxpr.eagerly():
        # Branches and short loops are written out, if they do arithmetic.
        listing = _jaxpr.listing(_jaxpr.with_traced_closure_as_inputs(closed)[0], ("add", "mul"))
        try:
            pattern = _Reader(listing).pattern()
        except _Dense:
            pattern = None
    return Structure(pattern, _work(listing))


def _work(listing: Listing) -> float:
    """The entries that are computed on the way to the first output, and the terms of products."""
    needed, work = {listing.outputs[0]}, 0
    for op in reversed(listing.operations):
        if needed.intersection(op.outputs):
            needed.update(op.inputs)
            size = sum(listing.types[number].size for number in op.outputs)
            if op.name == "dot_general":
                shape = listing.types[op.inputs[0]].shape
                size *= math.prod(shape[axis] for axis in op.params["dimension_numbers"][0][0])
            work += 0 if op.name in _MOVES else size
    return work


class _Reader:
    """Follows the first input of a listing to its last output."""

    def __init__(self, listing: Listing):
        self._listing, self._types = listing, listing.types
        self._n = listing.types[0].size
        self._reached = {0: sparse.eye_array(self._n, dtype=bool, format="csr")}
        self._values = dict(listing.constants)
        self._makers: dict[int, Operation] = {}
        """The operations that give values from constants alone."""

    def pattern(self) -> Pattern:
        for op in self._listing.operations:
            if all(n in self._values or n in self._makers for n in op.inputs):
                self._makers |= dict.fromkeys(op.outputs, op)
            elif any(n in self._reached for n in op.inputs):
                for link in self._links(op):
                    self._follow(*link)
        last = self._listing.outputs[-1]
        return self._reached.get(
            last, sparse.csr_array((self._types[last].size, self._n), dtype=bool)
        )

    def _allow(self, entries: int) -> None:
        if entries > _MOST_ENTRIES * self._n:
            raise _Dense

    def _follow(self, output: int, source: int, readers: np.ndarray, read: np.ndarray) -> None:
        reached = self._reached[source]
        self._allow(np.diff(reached.indptr)[read].sum())
        shape = self._types[output].size, reached.shape[0]
        new = sparse.csr_array((np.ones(len(read), bool), (readers, read)), shape=shape) @ reached
        self._reached[output] = self._reached[output] + new if output in self._reached else new

    def _constant(self, number: int) -> Any:
        """A value that depends on no input, or else None. Only those asked for are computed."""
        if number not in self._values and (op := self._makers.get(number)):
            results = op.apply(*map(self._constant, op.inputs))
            self._values.update(zip(op.outputs, results, strict=True))
        return self._values.get(number)

    def _numbered(self, number: int) -> np.ndarray:
        """An array of that shape which holds 1, 2, 3, ..., so that 0 can stand for no entry."""
        kind = self._types[number]
        self._allow(kind.size)
        if kind.dtype.kind != "f" or kind.size > 2 ** np.finfo(kind.dtype).nmant:
            raise _Dense
        return np.arange(1, kind.size + 1, dtype=kind.dtype).reshape(kind.shape)

    def _links(self, op: Operation) -> Iterator[Link]:
        rules = {
            **dict.fromkeys(_ENTRYWISE, self._entrywise),
            **dict.fromkeys((*_MOVES, *_INDEXED_MOVES), self._move),
            **dict.fromkeys(("scatter-add", "scatter-sub"), self._scattered_sum),
            "optimization_barrier": self._barrier,
            "scatter-mul": self._scaled,
            "reduce_sum": self._sum,
            "dot_general": self._product,
            "conv_general_dilated": self._convolution,
        }
        name = op.equation.primitive.name
        if name == "custom_jvp_call" and len(op.outputs) == 1:  # As the chart's quotient is.
            inner = [eqn.primitive.name for eqn in _jaxpr.equations(op.params["call_jaxpr"])]
            name = inner[0] if len(inner) == 1 and inner[0] in _ENTRYWISE else name
        if name not in rules:
            raise _Dense
        for place, source in enumerate(op.inputs):
            if source in self._reached:
                yield from rules[name](op, place)

    def _arguments(self, op: Operation, place: int, value: np.ndarray) -> list[Any]:
        """`value` in one place, zeros for the other floats, and the indices as they are."""
        arguments = [
            np.zeros(kind.shape, kind.dtype) if kind.dtype.kind == "f" else self._constant(number)
            for number in op.inputs
            for kind in [self._types[number]]
        ]
        if any(argument is None for argument in arguments):
            raise _Dense
        return [*arguments[:place], value, *arguments[place + 1 :]]

    # The rules. Each gives the links from the input in one place.

    def _entrywise(self, op: Operation, place: int) -> Iterator[Link]:
        source, output = op.inputs[place], op.outputs[0]
        read = np.broadcast_to(self._numbered(source), self._types[output].shape)
        yield output, source, *_pairs(read)

    def _scaled(self, op: Operation, place: int) -> Iterator[Link]:
        if place:  # JAX writes the derivative by the factors as a scattered sum.
            raise _Dense
        return self._entrywise(op, place)

    def _barrier(self, op: Operation, place: int) -> Iterator[Link]:
        yield op.outputs[place], op.inputs[place], *_pairs(self._numbered(op.inputs[place]))

    def _move(self, op: Operation, place: int) -> Iterator[Link]:
        source = op.inputs[place]
        for output in op.outputs:
            self._allow(self._types[output].size)
        arguments = self._arguments(op, place, self._numbered(source))
        if op.name in _MOVES:
            moved = RULES[op.name](*arguments, **op.params)
            results = moved if op.equation.primitive.multiple_results else [moved]
        else:
            results = op.apply(*arguments)
        for output, read in zip(op.outputs, results, strict=True):
            yield output, source, *_pairs(read)

    def _scattered_sum(self, op: Operation, place: int) -> Iterator[Link]:
        """Each entry goes to one place at most, which the transposed operation looks up."""
        source, output = op.inputs[place], op.outputs[0]

        def scattered(value: Any) -> Array:
            return op.apply(*self._arguments(op, place, value))[0]

        transposed = jax.vjp(scattered, self._numbered(source))[1]
        read, readers = _pairs(np.abs(transposed(jnp.asarray(self._numbered(output)))[0]))
        yield output, source, readers, read

    def _sum(self, op: Operation, place: int) -> Iterator[Link]:
        source, output = op.inputs[place], op.outputs[0]
        targets = np.expand_dims(self._numbered(output), tuple(op.params["axes"]))
        read, readers = _pairs(np.broadcast_to(targets, self._types[source].shape))
        yield output, source, readers, read

    def _product(self, op: Operation, place: int) -> Iterator[Link]:
        """The zeros of a constant matrix count. A parameter's do not: a sweep may fill them."""
        source, other, output = op.inputs[place], op.inputs[1 - place], op.outputs[0]
        summed, batch = op.params["dimension_numbers"]

        def arranged(array: np.ndarray, side: int) -> np.ndarray:
            """As (batch, free, summed)."""
            free = [d for d in range(array.ndim) if d not in (*summed[side], *batch[side])]
            groups = batch[side], free, summed[side]
            sizes = [math.prod(array.shape[d] for d in group) for group in groups]
            return array.transpose([d for group in groups for d in group]).reshape(sizes)

        entries, factor = arranged(self._numbered(source), place), self._constant(other)
        used = (
            np.ones(self._types[other].shape, bool) if factor is None else np.asarray(factor) != 0
        )
        self._allow(used.sum() * entries.shape[1])
        used = arranged(used, 1 - place)
        shape = (len(used), *(entries.shape[1], used.shape[1])[:: -1 if place else 1])
        targets = np.arange(math.prod(shape)).reshape(shape)
        layer, free, term = np.nonzero(used)
        readers = targets[layer, free] if place else targets[layer, :, free]
        yield output, source, readers.ravel(), entries[layer, :, term].ravel().astype(int) - 1

    def _convolution(self, op: Operation, place: int) -> Iterator[Link]:
        """With a single 1 in its kernel, a convolution only moves entries."""
        source, kernel = op.inputs[place], self._types[op.inputs[1 - place]]
        self._allow(kernel.size * self._types[op.outputs[0]].size)
        weights = self._constant(op.inputs[1 - place])
        for tap in range(kernel.size) if weights is None else np.flatnonzero(weights):
            single = (np.arange(kernel.size) == tap).astype(kernel.dtype).reshape(kernel.shape)
            pair = (single, self._numbered(source)) if place else (self._numbered(source), single)
            yield op.outputs[0], source, *_pairs(np.rint(op.apply(*pair)[0]))


def _pairs(numbers: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places of an array that hold an entry's number, and those entries, counted from 0."""
    flat = np.asarray(numbers, float).ravel()
    places = np.flatnonzero(flat > 0)
    return places, flat[places].astype(int) - 1
