"""A text's statements in the order that they need, checked, with their constants worked out."""

import functools
import graphlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.models.text._operations import FUNCTIONS, Operation, apply, as_number
from jaxgame.models.text._parser import Name, Node, Statement, parse
from jaxgame.models.text._source import Source, unknown_name

# The longest chain of operations that each need the last, and the operations in a value if its
# definitions were written out. We compute each definition once, but the compilers after us may
# recurse along a chain, or copy a part to each place that uses it.
MAX_CHAIN = 1000
MAX_WRITTEN_OUT = 10**7

# `e` is not among these, since it is as often a parameter that was forgotten.
_CONSTANTS = dict.fromkeys(("pi", "π"), math.pi)
_ADVICE = {
    "e": " For the exponential, write exp(x).",
    "t": " The time is not known here.",
    "time": " The time is `t`.",
    **{name: f" The function needs brackets: {name}(...)." for name in FUNCTIONS},
}


class Program:
    """What a text computes. Its free names get their values when it is run.

    Attributes:
        rates: The statement of each state, in the order written.
        definitions: Those of the defined names.
        result: The statement that has no left side, if there is one.
        names: Every name that the text uses or defines.
    """

    def __init__(self, source: Source):
        self.source = source
        self._nodes, statements = parse(source)
        self.rates: dict[str, Statement] = {}
        self.definitions: dict[str, Statement] = {}
        self.result: Statement | None = None
        for statement in statements:
            self._enter(statement)
        used = [node for node in self._nodes if isinstance(node.what, Name)]
        self.names = {*self.rates, *self.definitions, *(_name(node).name for node in used)}
        self._free = [node for node in used if _name(node).name not in self.definitions]
        self._constants: dict[int, Any] = {}
        self._conditions: set[int] = set()
        outputs = [*self.rates.values(), *([self.result] if self.result else [])]
        order = [i for s in (*self._ordered_definitions(), *outputs) for i in s.nodes]
        self._link(order)
        self._steps = self._needed(order, outputs)

    def check(self, shapes: Mapping[str, tuple[int, ...]], *, whole_arrays: bool = False) -> None:
        """Refuse a text whose free names are not among these, or which defines one of them."""
        for name in self.definitions.keys() & shapes.keys():
            raise self.source.mistake(
                self.definitions[name].offset,
                f"{name!r} is defined here, but is also a parameter or a state. Keep one.",
            )
        for node in self._free:
            name, subscripts = _name(node)
            if name not in shapes and name not in _CONSTANTS:
                error = unknown_name("name", name, [*shapes, *self.definitions])
                raise self.source.mistake(node.offset, f"{error}{_ADVICE.get(name, '')}")
            shape = shapes.get(name, ())
            fits = len(subscripts) == len(shape) or (whole_arrays and len(subscripts) < len(shape))
            if not fits or any(i >= size for i, size in zip(subscripts, shape, strict=False)):
                raise self.source.mistake(node.offset, _index_advice(name, shape))

    def run(self, value_of: Callable[[Name], Any], known: Collection[str]) -> Callable[[Any], Any]:
        """Compute all that the outputs need, and give what reads a `Statement.value` from it.

        `value_of` gives the values of the `known` names.
        """
        values, read = dict(self._constants), functools.cache(value_of)

        def number(index: int) -> Any:
            return as_number(values[index]) if index in self._conditions else values[index]

        for index in self._steps:
            what, _, arguments = self._nodes[index]
            if isinstance(what, Operation):
                conditions = [values[i] for i in arguments[: what.conditions]]
                values[index] = apply(
                    what, [*conditions, *map(number, arguments[what.conditions :])]
                )
            elif arguments:
                values[index] = values[arguments[0]]
            elif isinstance(what, Name):
                values[index] = read(what) if what.name in known else _CONSTANTS[what.name]
        # A lone condition stays one, so that what needs a condition or a number can tell.
        return lambda value: jax.tree.map(number, value) if type(value) is list else values[value]

    def _enter(self, statement: Statement) -> None:
        name = statement.name
        if earlier := (self.rates.get(name) or self.definitions.get(name) if name else self.result):
            line = self.source.line(earlier.offset)
            raise self.source.mistake(
                statement.offset,
                f"{name!r:.80} already has an equation, on line {line}. Keep one."
                if name
                else f"Neither this nor line {line} has a left side, such as `x' =` or `name =`.",
            )
        if not name:
            self.result = statement
        else:
            (self.rates if statement.is_rate else self.definitions)[name] = statement

    def _ordered_definitions(self) -> list[Statement]:
        """Each after those that it uses."""
        needs = {
            name: [
                what.name
                for what in (self._nodes[i].what for i in statement.nodes)
                if isinstance(what, Name) and what.name in self.definitions
            ]
            for name, statement in self.definitions.items()
        }
        try:
            return [self.definitions[n] for n in graphlib.TopologicalSorter(needs).static_order()]
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            advice = f" For a rate, write {cycle[0]:.40}' = ..." if len(cycle) == 2 else ""
            raise self.source.mistake(
                self.definitions[cycle[0]].offset,
                f"The definitions go round in a cycle: {' needs '.join(cycle):.200}.{advice}",
            ) from None

    def _link(self, order: Sequence[int]) -> None:
        """Join each defined name to its definition, and find the conditions and the constants."""
        chain, size = [0] * len(self._nodes), [0] * len(self._nodes)
        for index in order:
            node = self._nodes[index]
            if isinstance(node.what, Name) and node.what.name in self.definitions:
                if node.what.subscripts:
                    raise self.source.mistake(node.offset, _index_advice(node.what.name, ()))
                target = self.definitions[node.what.name].value
                self._nodes[index] = node._replace(arguments=(target,))
                chain[index], size[index] = chain[target], size[target]
                if target in self._conditions:
                    self._conditions.add(index)
                if target in self._constants:
                    self._constants[index] = self._constants[target]
            elif isinstance(node.what, Operation):
                chain[index] = 1 + max(chain[i] for i in node.arguments)
                size[index] = 1 + sum(size[i] for i in node.arguments)
                self._check_size(node, chain[index], size[index])
                self._link_operation(index, node.what)
            elif isinstance(node.what, float):
                self._constants[index] = node.what
            if not np.isfinite(value := self._constants.get(index, 0)):
                cause = "has no real value" if np.isnan(value) else "is infinite, or too large"
                raise self.source.mistake(node.offset, f"This number {cause}.")

    def _link_operation(self, index: int, operation: Operation) -> None:
        node = self._nodes[index]
        if not self._conditions.issuperset(node.arguments[: operation.conditions]):
            raise self.source.mistake(node.offset, "This needs a condition, such as `x > 0`.")
        if operation.gives_condition:
            self._conditions.add(index)
        if all(i in self._constants for i in node.arguments):
            self._constants[index] = apply(
                operation, [float(self._constants[i]) for i in node.arguments]
            )

    def _check_size(self, node: Node, chain: int, size: int) -> None:
        if chain > MAX_CHAIN:
            limit = f"a chain of more than {MAX_CHAIN:,} operations, each of which needs the last"
        elif size > MAX_WRITTEN_OUT:
            limit = f"more than {MAX_WRITTEN_OUT:,} operations, with its definitions written out"
        else:
            return
        raise self.source.mistake(node.offset, f"This is too large for text: it is {limit}.")

    def _needed(self, order: Sequence[int], outputs: Sequence[Statement]) -> list[int]:
        """The nodes to compute. An unused condition would else be taken for a switch."""
        needed = set(jax.tree.leaves([statement.value for statement in outputs]))
        for index in reversed(order):
            if index in needed:
                needed.update(self._nodes[index].arguments)
        return [index for index in order if index in needed and index not in self._constants]


@functools.lru_cache(maxsize=1024)
def program(text: str, label: str) -> Program:
    """The text's program. A model is traced many times, and its text is read once."""
    return Program(Source(text, label))


def _name(node: Node) -> Name:
    assert isinstance(node.what, Name)
    return node.what


def _index_advice(name: str, shape: tuple[int, ...]) -> str:
    if not shape:
        return f"{name!r:.80} is one number, so it takes no index."
    last = ", ".join(str(size - 1) for size in shape)
    return f"{name!r} has shape {shape}. Name one entry, counting from 0 up to {name}[{last}]."
