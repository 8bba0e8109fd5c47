"""Take the powers of two out of formulas, so that nothing in them underflows.

Each type is a wide number. A product adds exponents, and a sum scales its terms to the largest.
Exponents stay symbolic for as long as they can, so in (b S I - k E) / E the second term is just k,
and the first has one factor 2^(s + i - e).

The formulas made here have operations of their own, which `_equations` evaluates:

| operation | is |
|---|---|
| "power" | 2 to a whole exponent |
| "whole" | the nearest whole number, with no derivative |
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxgame.dynamics.rare._terms import LIKE_IDENTITY, SUMS, Terms, remembered
from jaxgame.dynamics.rare._wide import LN2
from jaxgame.lanes._formulas import function, original
from jaxgame.lanes._graph import COMPARISONS, Node

Exponent = frozenset[tuple[Node, int]]
"""A sum of whole multiples of nodes."""
ZERO: Exponent = frozenset()

# exp(a) is left as it is for |a| up to this, by the bytes of a float. Several such can be
# multiplied, and an ordinary state then has the same digits as in the user's own code.
_MODEST_LOGARITHM = {8: 40.0, 4: 10.0}
# No exponent is larger than this, so that sums of them are finite.
_VAST = {8: 1e300, 4: 1e30}
# The exponent that stands for zero in a logarithm.
_ABSENT = -1e15
# Up to this many terms are taken in order, so that products fuse with their sum.
_FEW_TERMS = 16


class Scaled(NamedTuple):
    """The formula mantissa * 2^exponent."""

    mantissa: Node
    exponent: Exponent = ZERO


def _plus(a: Exponent, b: Exponent, times: int = 1) -> Exponent:
    total = dict(a)
    for node, count in b:
        total[node] = total.get(node, 0) + times * count
    return frozenset((node, count) for node, count in total.items() if count)


def _alone(node: Node) -> Exponent:
    return ZERO if node.equals(0) else frozenset([(node, 1)])


def _in_order(exponent: Exponent) -> list[tuple[Node, int]]:
    """The same program must come out in every process, for the cache of kernels."""
    return sorted(exponent, key=lambda term: term[0].id)


def _folded(combine: Callable[[Node, Node], Node], terms: list[Node]) -> Node:
    """Many terms are combined in pairs, since all the pairs of a round are one array operation."""
    if len(terms) <= _FEW_TERMS:
        return functools.reduce(combine, terms)
    while len(terms) > 1:
        pairs = list(map(combine, terms[::2], terms[1::2]))
        terms = pairs + terms[2 * len(pairs) :]
    return terms[0]


class Scaling:
    """Rewrites the formulas of one model. `types` gives each type as a wide number."""

    def __init__(self, terms: Terms, types: Mapping[Node, tuple[Node, Node]]):
        self._terms, self._types = terms, types

    # A formula as a float.

    def plain(self, node: Node) -> Node:
        """The formula with an absolute error no larger than the rounding of its terms."""
        return self.over(node, ZERO)

    @remembered
    def over(self, node: Node, exponent: Exponent) -> Node:
        """`plain` of the formula over 2^exponent, which is taken out of each term separately."""
        if not self._terms.magnifies(node):
            shrinks = all(part.op == "exponent" and count < 0 for part, count in exponent)
            if shrinks or not self._terms.reads_types(node):
                return self.joined(Scaled(node, _plus(ZERO, exponent, -1)))
        if exponent and (mended := self._terms.mended(node)):
            return self.over(mended, exponent)
        return self._over(original(node), exponent)

    def _over(self, node: Node, exponent: Exponent) -> Node:
        graph, op, args = node.graph, node.op, node.args
        if op in COMPARISONS:
            return self._truth(node)
        if node.dtype.kind != "f" or (op == "convert" and not exponent):
            return graph.make(op, tuple(map(self.plain, args)), node.dtype)
        if op in (*SUMS, "abs"):
            return graph.apply(op, *(self.over(arg, exponent) for arg in args))
        if op == "select":
            return self._truth(args[0]).where(*(self.over(arg, exponent) for arg in args[1:]))
        if op == "mul":  # The division goes to the factor that has terms.
            first, second = sorted(args, key=self._needs_largest_term)
            factor = self.scaled(first)
            return factor.mantissa * self.over(second, _plus(exponent, factor.exponent, -1))
        if op == "div":
            divisor = self._divisor(args[1])
            return self.over(args[0], _plus(exponent, divisor.exponent)) / divisor.mantissa
        if not exponent and len(args) == 1 and op not in ("log", "sqrt"):  # Any other function.
            return graph.make(op, (self.plain(args[0]),), node.dtype)
        found = self._scaled(node)
        return self.joined(found._replace(exponent=_plus(found.exponent, exponent, -1)))

    def _needs_largest_term(self, node: Node) -> tuple[bool, bool]:
        exponent = self.scaled(node).exponent
        return any(part.op != "exponent" for part, _ in exponent), bool(exponent)

    @remembered
    def _truth(self, node: Node) -> Node:
        """A condition, with comparisons that hold between numbers too small for floats."""
        if node.op in ("and", "or", "xor"):
            return node.graph.apply(node.op, *map(self._truth, node.args))
        if node.op not in COMPARISONS:
            return self.plain(node)
        a, b = node.args
        small = [self._terms.vanishes(arg) or not self._terms.is_moderate(arg) for arg in node.args]
        if a.dtype.kind != "f" or not all(small):
            return node.graph.apply(node.op, self.plain(a), self.plain(b))
        return node.graph.apply(node.op, *self._aligned([self.scaled(a), self.scaled(b)])[0])

    # A formula as a wide number.

    @remembered
    def scaled(self, node: Node) -> Scaled:
        """The formula with a small relative error, but for cancellation away from the edges."""
        if mended := self._terms.mended(node):
            return self.scaled(mended)
        return self._scaled(original(node))

    def _scaled(self, node: Node) -> Scaled:
        graph, op, args = node.graph, node.op, node.args
        if node in self._types:
            mantissa, exponent = self._types[node]
            return Scaled(mantissa, _alone(exponent))
        if op == "mul":
            if args[1].equals(0):  # As most entries of a matrix of dispersal are.
                return Scaled(args[1])
            a, b = map(self.scaled, args)
            return Scaled(a.mantissa * b.mantissa, _plus(a.exponent, b.exponent))
        if op == "div":
            a, b = self.scaled(args[0]), self._divisor(args[1])
            return Scaled(a.mantissa / b.mantissa, _plus(a.exponent, b.exponent, -1))
        if op in ("neg", "abs"):
            a = self.scaled(args[0])
            return a._replace(mantissa=graph.apply(op, a.mantissa))
        if op == "exp":
            return self._exp(self.plain(args[0]))
        if not self._terms.reads_types(node) or node.op == "opaque":
            return Scaled(node)
        if op in SUMS:
            return self._sum(node)
        if op == "select":
            return self._either(self._truth(args[0]), *map(self.scaled, args[1:]))
        if op == "log":
            return Scaled(self._log(self._never_zero(args[0])))
        if op in ("sqrt", "pow"):
            return self._power(node)
        if op in LIKE_IDENTITY and (a := self.scaled(args[0])).exponent:
            value = self.joined(a)
            tiny = abs(value) < np.finfo(node.dtype).eps
            return self._either(tiny, a, Scaled(function(op, value)))
        return Scaled(self.plain(node))

    def _divisor(self, node: Node) -> Scaled:
        """A sum such as K + x stands as it is: with K = 0 the quotient would have no limit."""
        as_written = (
            node.op in SUMS and self._terms.is_moderate(node) and not self._terms.vanishes(node)
        )
        return Scaled(node) if as_written else self.scaled(node)

    def _never_zero(self, node: Node) -> Scaled:
        """A logarithm's argument, in which an absent type is rarer than any that is present.

        So x log(K / x) is 0 at x = 0, and neither it nor its derivatives are NaN.
        """
        if node.op == "div":
            a, b = map(self._never_zero, node.args)
            return Scaled(a.mantissa / b.mantissa, _plus(a.exponent, b.exponent, -1))
        mantissa, exponent = self._divisor(node)
        if not self._terms.is_small_when_rare(node):
            return Scaled(mantissa, exponent)
        zero = mantissa.eq(0)
        deeper = _alone(zero.where(node.like(_ABSENT), 0))
        return Scaled(zero.where(1, mantissa), _plus(exponent, deeper))

    def _sum(self, node: Node) -> Scaled:
        if self._terms.is_anchored(node):
            return Scaled(node)
        signs, terms = zip(*self._terms.summands(node), strict=True)
        mantissas, exponent = self._aligned([self.scaled(term) for term in terms])
        signed = [m if sign > 0 else -m for sign, m in zip(signs, mantissas, strict=True)]
        return Scaled(_folded(operator.add, signed), exponent)

    def _aligned(self, terms: list[Scaled]) -> tuple[list[Node], Exponent]:
        """The mantissas for one exponent: the largest, among the terms that are not zero."""
        counted = [term for term in terms if not term.mantissa.equals(0)]
        if len({term.exponent for term in counted}) <= 1:
            return [term.mantissa for term in terms], counted[0].exponent if counted else ZERO
        # What all the terms share stays symbolic, and may cancel against a divisor.
        shared = frozenset.intersection(*(term.exponent for term in counted))
        like = terms[0].mantissa
        lowest = like.like(-math.inf)
        sizes = [
            term.mantissa.eq(0).where(lowest, self.total(term.exponent - shared, like))
            for term in counted
        ]
        largest = _folded(lambda a, b: (a < b).where(b, a), sizes)
        exponent = _plus(shared, _alone(largest.eq(lowest).where(0, largest)))
        moved = [term._replace(exponent=_plus(term.exponent, exponent, -1)) for term in terms]
        return [self.joined(term) for term in moved], exponent

    def _either(self, condition: Node, yes: Scaled, no: Scaled) -> Scaled:
        mantissa = condition.where(yes.mantissa, no.mantissa)
        if yes.mantissa.equals(0) or no.mantissa.equals(0):
            return Scaled(mantissa, (no if yes.mantissa.equals(0) else yes).exponent)
        shared = yes.exponent & no.exponent
        rests = (self.total(side.exponent - shared, mantissa) for side in (yes, no))
        return Scaled(mantissa, _plus(shared, _alone(condition.where(*rests))))

    def _exp(self, a: Node) -> Scaled:
        modest, vast = _MODEST_LOGARITHM[a.dtype.itemsize], _VAST[a.dtype.itemsize]
        whole = a.graph.make("whole", (a * (1 / LN2),), a.dtype)
        exponent = (abs(a) < modest).where(
            0, (abs(a) < vast).where(whole, (a > 0).where(a.like(vast), 0))
        )
        rest = a - exponent * LN2
        # Past 2^53 the rest is all rounding. Past `vast` it makes the result zero or infinite.
        rest = ((abs(rest) > modest) & (abs(a) < vast)).where(0, rest)
        return Scaled(function("exp", rest), _alone(exponent))

    def _log(self, a: Scaled) -> Node:
        return function("log", a.mantissa) + self.total(a.exponent, a.mantissa) * LN2

    def _power(self, node: Node) -> Scaled:
        a = self._divisor(node.args[0])
        b = self.plain(node.args[1]) if node.op == "pow" else node.like(0.5)
        if not (a.exponent or self._terms.is_exponential(node)):
            return Scaled(function(node.op, a.mantissa, b if node.op == "pow" else None))
        # Zero and negative numbers have no logarithm. Their signs have the power instead, and a
        # zero gives no infinite slope to spoil the derivatives of the types that are present.
        positive, zero = a.mantissa > 0, a.mantissa.eq(0)
        size = self._exp(b * self._log(a._replace(mantissa=zero.where(1, abs(a.mantissa)))))
        fixed = function("stop_gradient", b)
        of_zero, of_minus_one = (function("pow", b.like(base), fixed) for base in (0, -1))
        sign = positive.where(1, zero.where(of_zero, of_minus_one))
        return size._replace(mantissa=sign * size.mantissa)

    def total(self, exponent: Exponent, like: Node) -> Node:
        """An exponent as one node."""
        terms = (node * count for node, count in _in_order(exponent))
        return functools.reduce(operator.add, terms, like.like(0))

    def joined(self, number: Scaled) -> Node:
        """A wide number as a float."""
        mantissa = number.mantissa
        if not number.exponent or mantissa.equals(0):
            return mantissa
        total = self.total(number.exponent, mantissa)
        return mantissa * mantissa.graph.make("power", (total,), mantissa.dtype)
