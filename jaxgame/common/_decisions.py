"""The operations by which traced code can jump, and how each is held to one outcome.

A *decision* turns numbers that move continuously into whole ones. Each entry of its result is a
*switch*, whose outcome is its *side*, a whole number held as a float. There are three kinds:

| kind | operations | the side is | and holds while |
|---|---|---|---|
| `Comparison` | `<`, `sign`, `argsort`, `a == a.max()` | 0 or 1 | the argument keeps its sign |
| `Rounding` | `floor`, `round`, `%`, casts | the whole number | the argument is in its interval |
| `Choice` | `argmax`, `argmin` | the index | no other entry is larger |

A *margin* is a function that is positive while a side holds. Beyond its zero lies one other side.

The names of JAX's primitives are no stable interface. `tests/models/test_switches.py` has a model
for each.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._jaxpr import Listing, Operation

_GREATER, _LESS = ("gt", "ge"), ("lt", "le", "lt_to", "le_to")
_INTERVALS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "floor": lambda k: (k, k + 1),
    "ceil": lambda k: (k - 1, k),
    "round": lambda k: (k - 0.5, k + 0.5),
    "convert_element_type": lambda k: (k - (k <= 0), k + (k >= 0)),  # Towards zero.
    "rem": lambda k: (k - (k <= 0), k + (k >= 0)),
}
_RANKING = ("argmax", "argmin", "sort", "top_k")
DECIDING = (*_GREATER, *_LESS, *_INTERVALS, *_RANKING, "eq", "ne", "sign", "signbit", "abs")
"""The operations that may be decisions."""
_EXTREMES = ("max", "min", "reduce_max", "reduce_min", "cummax", "cummin")
BENDING = (*_EXTREMES, "abs", "clamp", "sort", "top_k", "_interp")
"""The operations that make a kink."""

_RESHAPING = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy", "copy_p")
_INDEXING = ("slice", "dynamic_slice", "gather", "unstack", "split")
_JOINING = ("concatenate", "stack")
# A divisor that is compared with a constant no larger than this is being kept from zero.
_NEARLY_ZERO = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """One operation, as `size` switches."""

    inputs: tuple[int, ...]
    """The values that `read` and `result` take."""
    size: int
    read: Callable[..., tuple[Array, Array]]
    """Gives the argument, and the sides that the operation itself takes."""
    result: Callable[..., list[Array]]
    """Gives the operation's outputs from the sides and the inputs."""
    surfaces: int
    """The most of its margins that can be zero together and differ."""
    exits: ClassVar[int]
    """The margins of each switch."""

    def margins(self, argument: Array, sides: Array) -> Array:
        """As (switch, exit)."""
        raise NotImplementedError

    def beyond(self, sides: Array) -> Array:
        """The side past each margin, as (switch, exit)."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Decision):
    exits: ClassVar[int] = 1

    def margins(self, argument: Array, sides: Array) -> Array:
        return ((2 * sides - 1) * argument.ravel())[:, None]

    def beyond(self, sides: Array) -> Array:
        return 1 - sides[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Rounding(Decision):
    interval: Callable[[Array], tuple[Array, Array]]
    exits: ClassVar[int] = 2

    def margins(self, argument: Array, sides: Array) -> Array:
        low, high = self.interval(sides)
        return jnp.stack([argument.ravel() - low, high - argument.ravel()], 1)

    def beyond(self, sides: Array) -> Array:
        return jnp.stack([sides - 1, sides + 1], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Decision):
    exits: int  # type: ignore[misc]

    def margins(self, argument: Array, sides: Array) -> Array:
        values, chosen = argument.reshape(self.size, -1), self.beyond(sides) == sides[:, None]
        best = jnp.sum(jnp.where(chosen, values, 0), 1, keepdims=True)
        return jnp.where(chosen, 1, best - values)

    def beyond(self, sides: Array) -> Array:
        return jnp.broadcast_to(jnp.arange(self.exits, dtype=sides.dtype), (self.size, self.exits))


class Reader:
    """Finds the decisions in a listing."""

    def __init__(self, listing: Listing):
        self.listing = listing
        self._makers = {value: op for op in listing.operations for value in op.outputs}
        self._divisors = {
            source
            for op in listing.operations
            if op.name in ("div", "log", "rsqrt")
            for source in self._sources(op.inputs[-1], ("select_n", *_RESHAPING))
        }

    def _sources(self, value: int, through: Sequence[str]) -> Iterator[int]:
        """What a value is made from by the operations `through` alone."""
        maker = self._makers.get(value)
        if maker is None or maker.name not in through:
            yield value
        else:
            for source in maker.inputs:
                yield from self._sources(source, through)

    def _origin(self, value: int) -> int:
        return next(self._sources(value, _RESHAPING))

    def _made_by(self, value: int) -> str:
        maker = self._makers.get(self._origin(value))
        return maker.name if maker else ""

    def guards_a_division(self, op: Operation) -> bool:
        """Whether it compares a divisor, or the argument of a logarithm, with about zero."""
        if op.name not in _GREATER + _LESS:
            return False
        for value, limit in (op.inputs, op.inputs[::-1]):
            constant = self.listing.constants.get(self._origin(limit))
            if constant is not None and np.all(np.abs(constant) <= _NEARLY_ZERO):
                divides = self._divisors.intersection(self._sources(value, ("abs", *_RESHAPING)))
                return bool(divides)
        return False

    def decision(self, op: Operation) -> Decision | None:
        """The operation as a decision, if it is one when its inputs move."""
        if op.name not in DECIDING:
            return None
        types = self.listing.types
        given, made = types[op.inputs[0]], types[op.outputs[0]]
        if given.dtype.kind != "f" or not made.size:
            return None

        def outcome(sides: Array, *_: Array) -> list[Array]:
            return [sides.reshape(made.shape).astype(made.dtype)]

        def reading(argument: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
            return lambda *inputs: (argument(*inputs), op.apply(*inputs)[0])

        size = made.size
        if (extreme := self._is_extreme(op)) is not None:
            return extreme
        if op.name in _GREATER:
            return Comparison(op.inputs, size, reading(jnp.subtract), outcome, size)
        if op.name in _LESS:
            return Comparison(op.inputs, size, reading(lambda a, b: b - a), outcome, size)
        if op.name == "signbit":
            return Comparison(op.inputs, size, reading(jnp.negative), outcome, size)
        if op.name == "sign":
            return Comparison(op.inputs, 2 * size, _both_signs, _sign, size)
        if op.name == "abs" and op.outputs[0] in self._divisors:  # As in v / |v|.
            return Comparison(op.inputs, size, lambda a: (a, a > 0), _absolute, size)
        if op.name == "rem":
            return Rounding(op.inputs, size, _quotient, _remainder, size, _INTERVALS["rem"])
        if op.name in _INTERVALS and (op.name != "convert_element_type" or made.dtype.kind in "iu"):
            return Rounding(
                op.inputs, size, reading(jnp.asarray), outcome, size, _INTERVALS[op.name]
            )
        if op.name in ("argmax", "argmin"):
            (axis,), sign = op.params["axes"], 1 if op.name == "argmax" else -1
            read, n = reading(lambda a: sign * jnp.moveaxis(a, axis, -1)), given.shape[axis]
            return Choice(op.inputs, size, read, outcome, size * (n - 1), n)
        if op.name in ("sort", "top_k") and len(op.outputs) > 1 and given.ndim == 1:
            return _ranking(op, given.size, types[op.outputs[1]].dtype)
        return None

    def _is_extreme(self, op: Operation) -> Comparison | None:
        """`b == max(a)` and its like, as a comparison of b with each entry of a.

        b - max(a) would not do as a margin, since it is zero all the time that b is the largest.
        """
        if op.name not in ("eq", "ne", "gt", "ge", "lt", "le"):
            return None
        for order, (value, limit) in ((1, op.inputs), (-1, op.inputs[::-1])):
            name = self._made_by(limit)
            if name not in ("reduce_max", "reduce_min", "max", "min"):
                continue
            limit, sign = self._origin(limit), 1 if name.endswith("max") else -1
            rivals = tuple(self._sources(limit, (name,)))
            parts = (*_RESHAPING, *_INDEXING, *_JOINING)
            among = {source for rival in rivals for source in self._sources(rival, parts)}
            # Of the inequalities only b >= max(a) and its negation can tell the entries apart.
            reaches, misses = ("ge", "lt") if sign * order > 0 else ("le", "gt")
            if (
                self.listing.types[limit].size == 1
                and op.name in ("eq", "ne", reaches, misses)
                and next(self._sources(value, parts)) in among
            ):
                return self._against_each(op, value, rivals, sign, op.name in ("ne", misses))
        return None

    def _against_each(
        self, op: Operation, value: int, rivals: tuple[int, ...], sign: int, negated: bool
    ) -> Comparison:
        shape = self.listing.types[op.outputs[0]].shape
        n = sum(self.listing.types[rival].size for rival in rivals)
        whole = [self._origin(rival) for rival in rivals] == [self._origin(value)]

        def read(b: Array, *others: Array) -> tuple[Array, Array]:
            entries = jnp.concatenate([jnp.ravel(other) for other in others])
            lead = sign * (jnp.broadcast_to(b, shape)[..., None] - entries)
            return lead, lead >= 0

        def result(sides: Array, *_: Array) -> list[Array]:
            # Where three entries tie, held sides may go round in a circle. Some entry must lead.
            wins = sides.reshape(*shape, n).sum(-1)
            return [(wins == (wins.max() if whole else n)) != negated]

        return Comparison((value, *rivals), math.prod(shape) * n, read, result, n - 1)


def _both_signs(a: Array) -> tuple[Array, Array]:
    """Two switches for each entry, so that the sign of a number that stays at zero is zero."""
    both = jnp.stack([a, -a])
    return both, both > 0


def _sign(sides: Array, a: Array) -> list[Array]:
    positive, negative = sides.reshape(2, *jnp.shape(a)).astype(a.dtype)
    return [positive - negative]


def _absolute(sides: Array, a: Array) -> list[Array]:
    return [jnp.where(sides.reshape(jnp.shape(a)) > 0, a, -a)]


def _quotient(a: Array, b: Array) -> tuple[Array, Array]:
    return a / b, jnp.round((a - jnp.fmod(a, b)) / b)


def _remainder(sides: Array, a: Array, b: Array) -> list[Array]:
    quotient = a / b
    return [a - sides.reshape(quotient.shape).astype(quotient.dtype) * b]


def _ranking(op: Operation, n: int, index_type: Any) -> Comparison | None:
    """A sort that gives more than the sorted values, as a comparison of each pair of keys."""
    if n < 2 or op.params.get("num_keys", 1) > 1:
        return None
    first, second = np.triu_indices(n, 1)
    sign = -1 if op.name == "top_k" else 1
    # A key's rank is its place, and moves by one for each pair that is out of order.
    moves = np.eye(n)[first] - np.eye(n)[second]

    def read(keys: Array, *_: Array) -> tuple[Array, Array]:
        disorder = sign * (keys[first] - keys[second])
        return disorder, disorder > 0

    def result(sides: Array, *columns: Array) -> list[Array]:
        ranks = np.arange(n) + sides @ moves
        order = jnp.argmax(ranks == np.arange(n)[:, None], 1)
        if op.name == "sort":
            return [column[order] for column in columns]
        order = order[: op.params["k"]]
        return [columns[0][order], order.astype(index_type)]

    return Comparison(op.inputs, len(first), read, result, n - 1)
