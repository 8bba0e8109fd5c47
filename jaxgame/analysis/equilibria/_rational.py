"""Exact arithmetic on rational functions, kept as products of polynomial factors.

Nothing is factorised. A product just keeps its factors. A sum takes out those that its terms share,
and cancels what it can of the denominator. So what was written as x (1 - x) / (1 + x) keeps that
form. A factor that only factorising would reveal stays hidden, which makes a numerator larger but
never wrong.
"""

import collections
import dataclasses
import functools
import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import TypeAlias

Monomial: TypeAlias = tuple[int, ...]
"""The numbers of its variables in ascending order, each as often as its power."""
Polynomial: TypeAlias = Mapping[Monomial, Fraction]
Factor: TypeAlias = tuple[tuple[Monomial, Fraction], ...]
"""A polynomial's terms in order, scaled so that the first is 1. Equal up to a number is equal."""

# Enough for a quadratic form in twenty states. It keeps a failed attempt to milliseconds.
_MOST_TERMS = 512


class TooLarge(Exception):
    """A polynomial has more terms than are worth expanding."""


@dataclasses.dataclass(frozen=True)
class Rational:
    """`coefficient` times each factor to its power, which is negative in the denominator."""

    coefficient: Fraction
    powers: Mapping[Factor, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def variable(cls, number: int) -> "Rational":
        return _factored({(number,): Fraction(1)})

    def __neg__(self) -> "Rational":
        return Rational(-self.coefficient, self.powers)

    def __mul__(self, other: "Rational") -> "Rational":
        if not (self.coefficient and other.coefficient):
            return Rational(Fraction(0))
        powers = collections.Counter(self.powers)
        powers.update(other.powers)
        kept = {factor: power for factor, power in powers.items() if power}
        return Rational(self.coefficient * other.coefficient, kept)

    def __truediv__(self, other: "Rational") -> "Rational":
        inverse = {factor: -power for factor, power in other.powers.items()}
        return self * Rational(1 / other.coefficient, inverse)

    def __add__(self, other: "Rational") -> "Rational":
        if not (self.coefficient and other.coefficient):
            return self if self.coefficient else other
        # The lower power of each factor gives the common factors over the common denominator.
        lower = {
            factor: min(self.powers.get(factor, 0), other.powers.get(factor, 0))
            for factor in {**self.powers, **other.powers}
        }
        common = Rational(Fraction(1), lower)
        total = _expanded(self / common)
        for monomial, value in _expanded(other / common).items():
            total[monomial] = total.get(monomial, 0) + value
        total = {monomial: value for monomial, value in total.items() if value}
        # As in (a + m / t) - (b + m / t), where a mean drops out of a difference.
        for factor, power in lower.items():
            if power < 0 and (quotient := _quotient(total, factor)):
                total, common = quotient, common * Rational(Fraction(1), {factor: 1})
        return common * _factored(total)

    def __sub__(self, other: "Rational") -> "Rational":
        return self + -other


def as_factor(polynomial: Polynomial) -> Factor:
    """The one form that all multiples of a polynomial share. It must have no term of zero."""
    terms = sorted(polynomial.items())
    return tuple((monomial, value / terms[0][1]) for monomial, value in terms)


def _factored(polynomial: Polynomial) -> Rational:
    """A polynomial, with the variables that divide all its terms as factors of their own."""
    terms = [(collections.Counter(m), value) for m, value in polynomial.items()]
    if not terms:
        return Rational(Fraction(0))
    shared = functools.reduce(operator.and_, (counts for counts, _ in terms))
    rest = {tuple(sorted((counts - shared).elements())): value for counts, value in terms}
    powers = {as_factor({(variable,): Fraction(1)}): power for variable, power in shared.items()}
    if len(rest) > 1:
        powers[as_factor(rest)] = 1
    return Rational(rest[min(rest)], powers)


def _quotient(polynomial: Polynomial, factor: Factor) -> dict[Monomial, Fraction] | None:
    """Long division, or None if it leaves a remainder."""

    def by_degree(term: tuple[Monomial, Fraction]) -> tuple[int, Monomial]:
        return len(term[0]), term[0]

    leading, divisor = max(factor, key=by_degree)
    rest, quotient = dict(polynomial), {}
    while rest:
        highest, value = max(rest.items(), key=by_degree)
        counts = collections.Counter(highest)
        counts.subtract(leading)
        if min(counts.values(), default=0) < 0:
            return None
        monomial = tuple(sorted(counts.elements()))
        quotient[monomial] = value / divisor
        for other, weight in factor:
            product = tuple(sorted(monomial + other))
            rest[product] = rest.get(product, 0) - weight * quotient[monomial]
            if not rest[product]:
                del rest[product]
    return quotient


def _expanded(value: Rational) -> dict[Monomial, Fraction]:
    """The terms of a function that has no denominator."""
    terms: dict[Monomial, Fraction] = {(): value.coefficient}
    for factor, power in value.powers.items():
        for _ in range(power):
            if len(terms) * len(factor) > _MOST_TERMS:
                raise TooLarge
            product: dict[Monomial, Fraction] = collections.defaultdict(Fraction)
            for left, a in terms.items():
                for right, b in factor:
                    product[tuple(sorted(left + right))] += a * b
            terms = product
    return terms
