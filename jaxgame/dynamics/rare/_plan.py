"""Decide how much of a model must be rewritten for rare types. Most need nothing.

- A field has its differences mended in the terms that lack their own type as a factor. It is in
  wide numbers if it takes the logarithm of a type, or divides one small thing by another.
- Per-capita rates are in wide numbers for such a logarithm, or a difference under a division.
- A map is in wide numbers, unless it is one state times a rational function of that state, and
  cannot fix at 1.

Per-capita rates that divide by a total of types are left in floats. There they turn NaN once the
total underflows, which gives a status, where a field gives a wrong number.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

from jaxgame.dynamics.rare._cancellation import Cancellation
from jaxgame.dynamics.rare._scaling import Scaling
from jaxgame.dynamics.rare._terms import SUMS, Terms
from jaxgame.lanes._formulas import FUNCTIONS, Formulas
from jaxgame.lanes._graph import Node, needed
from jaxgame.lanes._loop import Unsupported

# XLA takes many seconds to compile more operations than this, so a larger model stays in floats.
_MOST_OPERATIONS = 1000

Form = Literal["field", "rates", "map"]
"""What a model's equations give: rates of change, per-capita rates, or the next state."""


class Layout(NamedTuple):
    """The coordinates of a chart, by index. The slacks come after the states."""

    states: int
    size: int
    bounded: tuple[int, ...]
    simplices: tuple[tuple[int, ...], ...]
    """Each with its slack last, if it has one."""
    floor: int
    """The chart's floor, as a power of two."""


class Plan(NamedTuple):
    """The rewriting of one model. It holds no traced value, and serves each trace of that code."""

    formulas: Formulas
    slacks: list[Node]
    mantissas: list[Node]
    exponents: list[Node]
    """These three are unknowns, the last two with one for each coordinate."""
    replacements: dict[Node, Node]
    """For the formulas in floats, each difference that cancels and its mended form."""
    wide: list[Node] | None
    """The formulas in wide numbers: see `Equations.scaled` and `Equations.generation`."""
    unfed: np.ndarray
    """For each coordinate, whether every term of its equation has that type as a factor."""
    needs_floor: bool
    """Whether a type may be fed through a formula that is not known. That one sees the types
    lifted to the floor, so the wide formulas must see them there too."""
    divisors: list[list[int]]
    """For each divisor or logarithm that calls for wide numbers, the types that make it small."""


class Planner:
    """Plans for the formulas of (t, x, parameters...) -> values in some form."""

    def __init__(self, formulas: Formulas, layout: Layout, form: Form):
        self._formulas, self._layout, self._form = formulas, layout, form
        states, self._outputs = list(formulas.inputs[1]), list(formulas.outputs[0])
        unknown = functools.partial(states[0].graph.variable, dtype=states[0].dtype)
        self._slacks = [unknown("point") for _ in range(layout.states, layout.size)]
        self._nodes = [*states, *self._slacks]
        self._index = {self._nodes[i]: i for i in layout.bounded}
        self._mantissas = [unknown("mantissa") for _ in self._nodes]
        self._exponents = [unknown("exponent") for _ in self._nodes]
        self._simplices = [[self._nodes[i] for i in members] for members in layout.simplices]
        self._cancellation = Cancellation(list(self._index), self._simplices)
        self._terms = Terms(self._index, formulas.behind, self._cancellation)
        parts = {node: (self._mantissas[i], self._exponents[i]) for node, i in self._index.items()}
        self._scaling = Scaling(self._terms, parts)

    def plan(self, may_be_wide: bool) -> Plan | None:
        """None if the model is right as it is written."""
        return self._for_map() if self._form == "map" else self._for_flow(may_be_wide)

    def _planned(
        self,
        replacements: dict[Node, Node],
        widen: Callable[[], list[Node]] | None = None,
        divisors: Iterable[Node] = (),
    ) -> Plan:
        groups = {self._terms.shrinking_types(divisor) for divisor in divisors}
        wide = self._unless_too_long(widen) if widen else None
        unfed = np.zeros(self._layout.size, bool)
        opaque = False
        for i, (own, output) in enumerate(zip(self._nodes, self._outputs, strict=False)):
            if own in self._index:
                unfed[i] = self._form == "rates" or self._terms.has_factor(output, own)
                opaque |= wide is not None and not unfed[i] and self._terms.is_opaque(output)
        return Plan(
            self._formulas,
            self._slacks,
            self._mantissas,
            self._exponents,
            replacements,
            wide,
            unfed,
            needs_floor=wide is None or opaque,
            divisors=sorted(
                sorted(self._index[node] for node in group) for group in groups if wide
            ),
        )

    def _unless_too_long(self, widen: Callable[[], list[Node]]) -> list[Node] | None:
        try:
            wide = widen()
            return wide if self._formulas.operations_for(wide) <= _MOST_OPERATIONS else None
        except (Unsupported, RecursionError):
            return None

    def _replacements(self, formulas: Iterable[Node]) -> dict[Node, Node]:
        """The mended form of all that cancels in these formulas, and in those forms in turn."""
        found: dict[Node, Node] = {}
        while formulas:
            new = {node: self._terms.mended(node) for node in needed(formulas) if node not in found}
            found |= (mended := {node: formula for node, formula in new.items() if formula})
            formulas = list(mended.values())
        return found

    # Maps.

    def _for_map(self) -> Plan | None:
        if self._cannot_come_back():
            return None
        for members in self._layout.simplices:
            if members[-1] >= self._layout.states:  # The next slack is what the next shares leave.
                self._outputs.append(1 - _total(self._outputs[i] for i in members[:-1]))
        return self._planned(self._replacements(self._outputs), self._wide_map)

    def _wide_map(self) -> list[Node]:
        numbers = [self._scaling.scaled(node) for node in self._outputs]
        exponents = [self._scaling.total(exponent, mantissa) for mantissa, exponent in numbers]
        return [*(number.mantissa for number in numbers), *exponents]

    def _cannot_come_back(self) -> bool:
        """Whether it is x times a rational function of x, which underflows only as it dies out."""
        if self._layout.states > 1 or not self._terms.has_factor(self._outputs[0], self._nodes[0]):
            return False
        # Where 1 is a fixed point, as for an allele's frequency, the slack can be the rare type.
        if self._slacks and self._terms.mended(1 - self._outputs[0]):
            return False
        time = self._formulas.inputs[0].item()
        return not self._terms.magnifies(self._outputs[0]) and not any(
            node is time or node.op in ("exp", "pow", "opaque") for node in needed(self._outputs)
        )

    # Fields and per-capita rates.

    def _for_flow(self, may_be_wide: bool) -> Plan | None:
        terms, nodes = self._terms, needed(self._outputs)
        singular = {node: small for node in nodes if (small := self._small_operand(node))}
        rounded = [
            output
            for own, output in zip(self._nodes, self._outputs, strict=False)
            if self._form == "field" and own in self._index and terms.cancels_without(output, own)
        ]
        replacements = self._replacements([*rounded, *singular])
        if singular and may_be_wide:
            return self._planned(replacements, self._wide_flow, singular.values())
        wanted = replacements or singular or any(map(self._may_fail_at_zero, nodes))
        return self._planned(replacements) if wanted else None

    def _small_operand(self, node: Node) -> Node | None:
        """What a node divides by or takes the logarithm of, if floats can get that wrong."""
        terms = self._terms
        if node.op == "log":
            argument = node.args[0]
            operands = argument.args if argument.op == "div" else [argument]
        elif node.op == "div" and all(map(terms.is_small_when_rare, reversed(node.args))):
            operands = [node.args[1]] if self._form == "field" or self._has_curve(node) else []
        else:
            return None
        return next(
            (a for a in operands if terms.is_small_when_rare(a) and not self._lasts(a)), None
        )

    def _has_curve(self, quotient: Node) -> bool:
        """Whether a function cancels in it, as in (1 - exp(-x)) / x."""
        cancelling = [node for node in needed([quotient]) if self._terms.mended(node)]
        return any(node.op in FUNCTIONS for node in needed(cancelling))

    def _lasts(self, node: Node) -> bool:
        """Whether it cannot get small: it spans a simplex, or is a total that a field conserves."""
        types = self._terms.shrinking_types(node)
        if not types or any(types.issuperset(members) for members in self._simplices):
            return True
        if self._form != "field" or node.op not in SUMS or not types.isdisjoint(self._slacks):
            return False
        changes = [self._outputs[i] for i in sorted(map(self._index.__getitem__, types))]
        return self._cancellation.is_always_zero(_total(changes))

    def _may_fail_at_zero(self, node: Node) -> bool:
        """Whether an absent type may make it NaN: as a root's slope, or as a factor of its rate."""
        terms = self._terms
        if node.op in ("sqrt", "pow"):
            return terms.is_small_when_rare(node.args[0])
        if self._form == "rates" and node.op == "div":
            return terms.is_small_when_rare(node.args[1]) and not self._lasts(node.args[1])
        return self._form == "rates" and node.op == "opaque" and terms.reads_types(node)

    def _wide_flow(self) -> list[Node]:
        return list(map(self._wide_rate, self._nodes, self._outputs))

    def _wide_rate(self, own: Node, output: Node) -> Node:
        if own not in self._index:
            return self._scaling.plain(output)
        mantissa, exponent = self._scaling.scaled(own)
        unfed = self._form == "rates" or self._terms.has_factor(output, own)
        rate = self._scaling.over(output, frozenset() if self._form == "rates" else exponent)
        # The slope of x log x is infinite at zero, and would spoil the gradients of the others.
        steep = unfed and any(
            node.op == "log" for node in needed([output]) if self._small_operand(node)
        )
        return mantissa.eq(0).where(0, rate) if steep else rate


def _total(nodes: Iterable[Node]) -> Node:
    return functools.reduce(operator.add, nodes)
