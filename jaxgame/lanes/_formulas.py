"""A traced function as scalar formulas, for a caller that does algebra on them, and back to JAX.

The formulas are nodes of a `Graph`. Unlike those of a kernel they keep `exp`, `log` and the other
`FUNCTIONS` whole, and any operation is allowed: one with no rule gives *opaque* nodes, whose
formulas are not known.

A node that is an entry of one of the function's own arrays is evaluated by running the function
on whole arrays. The nodes that a caller adds are evaluated in *batches* of those with the same
form, such as one term in every patch of a lattice. XLA is slow to compile scalar code.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.common._jaxpr import ClosedJaxpr, Operation, eagerly, listing
from jaxgame.common._preload import OnFirstUse
from jaxgame.lanes import _array_rules, _translate
from jaxgame.lanes._array_rules import Nodes, entrywise
from jaxgame.lanes._elementary import integer_power
from jaxgame.lanes._graph import Graph, Node
from jaxgame.lanes._loop import Unsupported

_scipy = OnFirstUse("scipy.special")

# Reading takes about a second for this many nodes.
_MOST_NODES = 50_000

_SLOPE = "slope of "

Place = tuple[Hashable, int]
"""The name of an array, and the number of an entry in it."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "ceil")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "atan", "asinh", "atanh")},
    "pow": np.power,
    "erfc": lambda x: _scipy.erfc(x),
    "lgamma": lambda x: _scipy.gammaln(x),
    "softplus": functools.partial(np.logaddexp, 0),
    "stop_gradient": np.positive,
}
"""By JAX's name, the functions that stay whole, each with NumPy's version."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "div", "neg", "abs")},
    **{name: getattr(lax, name) for name in ("lt", "le", "eq", "ne")},
    **{name: getattr(lax, "bitwise_" + name) for name in ("and", "or", "xor")},
    "select": lax.select,
    "softplus": jax.nn.softplus,
}
# The primitives whose rules in a kernel use only that arithmetic.
_PLAIN = (
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "square", "integer_pow"),
    *("max", "min", "clamp", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "not"),
    *("select_n", "iota", "copy", "copy_p"),
)


def function(name: str, a: Node, b: Node | None = None) -> Node:
    """One of the `FUNCTIONS` of these nodes, which is a constant if it can be."""
    args = (a,) if b is None else (a, b.astype(a.dtype))
    if all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return a.like(FUNCTIONS[name](*(arg.value for arg in args)))
    if b is not None and b.op == "const" and b.value in range(5):
        return integer_power(a, int(b.value))
    return a if b is not None and a.equals(1) else a.graph.make(name, args, a.dtype)


_REWRITTEN: dict[str, Callable[..., Node]] = {
    "exp2": lambda a: function("exp", a * math.log(2)),
    "log2": lambda a: function("log", a) / math.log(2),
    "rsqrt": lambda a: 1 / function("sqrt", a),
    "cbrt": lambda a: (a < 0).where(-a.like(1), 1) * function("pow", abs(a), a.like(1 / 3)),
    "erf": lambda a: 1 - function("erfc", a),
    "ndtr": lambda a: 0.5 * function("erfc", a * -(0.5**0.5)),
    "relu": lambda a: (a <= 0).where(0, a),
    "logistic": lambda a: 1 / (1 + function("exp", -a)),
}


def is_rewritten(operation: Operation) -> bool:
    """Whether its formula is an identity, which may round or overflow as the function does not."""
    return operation.name.lstrip("_") in (*_REWRITTEN, "logaddexp")


def rule_for(node: Node) -> Callable[..., Array]:
    """JAX's function for a node's operation, on arguments of one shape."""
    if node.op == "convert":
        return functools.partial(lax.convert_element_type, new_dtype=node.dtype)
    return _ARITHMETIC.get(node.op) or getattr(lax, node.op)


def slope(name: str, a: Node) -> Node:
    """The derivative of one of the `FUNCTIONS` at a node."""
    return a.graph.make(_SLOPE + name, (a,), a.dtype)


def unreplaced(node: Node) -> Node:
    """A copy of a node, for use in the formula that replaces it."""
    return node.graph.make("unreplaced", node.args, node.dtype, node.op)


def original(node: Node) -> Node:
    """The node of which this is the `unreplaced` copy, or else this one."""
    return node.graph.make(node.value, node.args, node.dtype) if node.op == "unreplaced" else node


class Formulas:
    """The formulas of a function that closes over no traced value.

    Raises `Unsupported` if they are too many.

    Attributes:
        inputs, outputs: An array of nodes for each.
        behind: What each opaque node is computed from.
        places: For the entries of the function's own arrays, the array's number and the entry's.
    """

    def __init__(self, closed: ClosedJaxpr):
        with eagerly():  # Any branch or short loop that does arithmetic is written out.
            self.listing = listing(closed, ("add", "sub", "mul", "div"))
        self._graph = Graph()
        self.behind: dict[Node, list[Node]] = {}
        self.inputs = [self._unknowns("point", aval) for aval in closed.in_avals]
        self.arrays = dict(enumerate(self.inputs))
        for number, value in self.listing.constants.items():
            aval = self.listing.types[number]
            self._make_room(aval.size)
            self.arrays[number] = _translate.constants(self._graph, value, aval.dtype)
        for operation in self.listing.operations:
            self.arrays.update(zip(operation.outputs, self._results(operation), strict=True))
        self.outputs = [self.arrays[number] for number in self.listing.outputs]
        self.places: dict[Node, Place] = {}
        for number, array in self.arrays.items():
            for entry, node in enumerate(array.flat):
                if node.op != "const":
                    self.places.setdefault(node, (number, entry))

    def operations_for(self, wanted: Iterable[Node]) -> int:
        """How many operations on arrays these nodes take."""
        batches = _Batches(self.places.get, {})
        for node in wanted:
            batches.add(node)
        return len(batches.members)

    def _make_room(self, nodes: int) -> None:
        if len(self._graph.nodes) + nodes > _MOST_NODES:
            raise Unsupported(f"more than {_MOST_NODES:,} scalar operations")

    def _unknowns(self, op: str, aval: Any) -> Nodes:
        self._make_room(aval.size)
        dtype, nodes = _translate.supported_type(aval.dtype), np.empty(aval.shape, object)
        nodes.flat[:] = [self._graph.variable(op, dtype) for _ in nodes.flat]
        return nodes

    def _results(self, operation: Operation) -> list[Nodes]:
        args = [self.arrays[number] for number in operation.inputs]
        try:
            return self._by_rule(operation.equation, args)
        except (Unsupported, TypeError, KeyError, AttributeError, ValueError):
            # The last four are from a primitive whose parameters JAX has changed.
            results = [self._unknowns("opaque", self.listing.types[n]) for n in operation.outputs]
            sources = [node for arg in args for node in arg.flat]
            self.behind |= {node: sources for result in results for node in result.flat}
            return results

    def _by_rule(self, eqn: Any, args: list[Nodes]) -> list[Nodes]:
        """A user's function with its own derivative has no rule, as a formula would lose that."""
        name, types = eqn.primitive.name, [var.aval for var in (*eqn.invars, *eqn.outvars)]
        work = max((aval.size for aval in types), default=0)
        if name == "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            work = 2 * types[-1].size * math.prod(types[0].shape[axis] for axis in summed)
        self._make_room(work)
        if name == "custom_jvp_call":
            name = _name_in_jax(eqn.params["call_jaxpr"]) or name
        if name == "logaddexp" and all(node.equals(0) for node in args[1].flat):
            name, args = "softplus", [np.broadcast_arrays(*args)[0]]
        if name in FUNCTIONS:
            return [entrywise(lambda *nodes: function(name, *nodes), *args)]
        if name in _REWRITTEN:
            return [entrywise(_REWRITTEN[name], *args)]
        if name == "convert_element_type":  # To another float it rounds, which no formula shows.
            old, new = (aval.dtype for aval in types)
            known = old == new or old.kind != "f" or all(n.op == "const" for n in args[0].flat)
        else:
            known = name in _PLAIN or name in _array_rules.RULES
        if not known:
            raise Unsupported(f"the operation `{name}`")
        results = _translate._apply(self._graph, eqn, args)
        results = results if eqn.primitive.multiple_results else [results]
        return [np.asarray(result, object) for result in results]


def _name_in_jax(jaxpr: Any) -> str | None:
    """The name of the traced function, if it is one of JAX's own."""
    info = getattr(jaxpr, "jaxpr", jaxpr).debug_info
    in_jax = (info.func_filename or "").startswith(tuple(jax.__path__))
    return info.func_name.lstrip("_") if in_jax else None


class _Batches:
    """Sorts nodes by their form: the operation, and the batch of each argument.

    Attributes:
        members: The nodes of each batch, by its name. A batch comes after its arguments'.
        arguments: For each of those nodes, where its arguments are.
    """

    def __init__(self, place_of: Callable[[Node], Place | None], replacements: Mapping[Node, Node]):
        self._place_of, self._replacements = place_of, replacements
        self._names: dict[Hashable, Hashable] = {}
        self._places: dict[Node, Place] = {}
        self.members: dict[Hashable, list[Node]] = {}
        self.arguments: dict[Node, list[Place]] = {}

    def add(self, node: Node) -> Place:
        """Where the node's value will be."""
        if place := self._places.get(node) or self._place_of(node):
            return place
        if node in self._replacements:
            return self.add(self._replacements[node])
        self.arguments[node] = arguments = [self.add(arg) for arg in node.args]
        form = (original(node).op, node.dtype, *(name for name, _ in arguments))
        name = self._names.setdefault(form, ("batch", len(self._names)))
        members = self.members.setdefault(name, [])
        self._places[node] = name, len(members)
        members.append(node)
        return self._places[node]


class Evaluation:
    """One run of the function in JAX, after which any node has a value.

    Args:
        formulas: The function.
        inputs: Its arguments.
        known: The caller's own unknowns, in groups, each with the vector of its values.
        rules: By name, functions for the caller's own operations, or in place of JAX's.
        replacements: Formulas to use in place of some nodes, wherever those occur.
    """

    def __init__(
        self,
        formulas: Formulas,
        inputs: Sequence[Any],
        known: Sequence[tuple[Sequence[Node], Array]],
        rules: Mapping[str, Callable[..., Array]],
        replacements: Mapping[Node, Node],
    ):
        self._formulas, self._rules, self._replacements = formulas, rules, replacements
        self._arrays: dict[Any, Any] = dict(enumerate(inputs)) | formulas.listing.constants
        self._known: dict[Node, Place] = {}
        for group, (nodes, values) in enumerate(known):
            self._arrays["known", group] = values
            self._known |= {node: (("known", group), i) for i, node in enumerate(nodes)}
        for operation in formulas.listing.operations:
            args = [self._arrays[number] for number in operation.inputs]
            rule = rules.get(operation.equation.primitive.name)
            results = [rule(*args)] if rule else operation.apply(*args)
            for number, result in zip(operation.outputs, results, strict=True):
                self._arrays[number] = self._with_replacements(operation, number, result)
        self.outputs = [jnp.asarray(self._arrays[number]) for number in formulas.listing.outputs]

    def _with_replacements(self, operation: Operation, number: int, result: Array) -> Array:
        """An operation's result, with the entries replaced that it made and did not just move."""
        arrays = self._formulas.arrays
        entries = [i for i, node in enumerate(arrays[number].flat) if node in self._replacements]
        moved = {node for n in operation.inputs for node in arrays[n].flat} if entries else ()
        if not (entries := [i for i in entries if arrays[number].flat[i] not in moved]):
            return result
        new = self.stacked(arrays[number].flat[entries])
        if len(entries) < result.size:
            new = result.ravel().at[np.array(entries)].set(new)
        return new.reshape(result.shape)

    def stacked(self, nodes: Iterable[Node]) -> Array:
        """The values of some nodes, as a vector."""
        batches, arrays = _Batches(self._place_of, self._replacements), dict(self._arrays)
        places = [batches.add(node) for node in nodes]
        for name, members in batches.members.items():
            columns = zip(*(batches.arguments[node] for node in members), strict=True)
            arrays[name] = self._applied(members, [_taken(arrays, column) for column in columns])
        return _taken(arrays, places)

    def _place_of(self, node: Node) -> Place | None:
        """Where a node's value is, if it has been computed."""
        place = self._known.get(node) or self._formulas.places.get(node)
        return place if place and place[0] in self._arrays else None

    def _applied(self, batch: list[Node], args: list[Array]) -> Any:
        op, dtype = original(batch[0]).op, batch[0].dtype
        if op == "const":
            return np.array([node.value for node in batch], dtype)
        if op == "convert":
            return lax.convert_element_type(args[0], dtype)
        name = op.removeprefix(_SLOPE)
        rule = self._rules.get(name) or _ARITHMETIC.get(name) or getattr(lax, name)
        if name == op:
            return rule(*args)
        return jax.jvp(rule, (jnp.asarray(args[0]),), (jnp.ones_like(args[0]),))[1]


def _taken(arrays: Mapping[Hashable, Any], places: Sequence[Place]) -> Any:
    """The entries at some places, as a vector, by a slice where one will do."""
    parts = {name: arrays[name] for name, _ in places}
    starts = dict(zip(parts, np.cumsum([0, *map(np.size, parts.values())]), strict=False))
    index = np.array([starts[name] + entry for name, entry in places])
    xp = np if all(isinstance(part, np.ndarray) for part in parts.values()) else jnp
    whole = xp.concatenate([xp.ravel(part) for part in parts.values()])
    if (np.diff(index) == 1).all():
        return whole[index[0] : index[-1] + 1]
    if (index == index[0]).all():
        return xp.broadcast_to(whole[index[0]], index.shape)
    return whole[index]
