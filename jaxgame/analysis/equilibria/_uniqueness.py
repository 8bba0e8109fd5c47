"""Prove from a model's equations that a regular root is the only root on its face.

Then a search may stop at its first root, and need not spend its other starts. The proof holds for
all values of the parameters, and it is exact: where it does not go through, nothing is assumed.

The traced equations are read as rational functions of the state. A rate vanishes only where a
factor of its numerator does. Factors such as a parameter, a density or a sum of densities vanish
either nowhere on a face or all over it, so they isolate no root and are set aside. If each rate is
left with one factor N_i at most, there are two forms that suffice.

1. Every N_i is affine in the state, as in Lotka-Volterra equations. Their common zeros are an
   affine set, and at a regular root that set is one point. On a simplex the differences between
   per-capita rates may take the rates' place, as in replicator equations.
2. The states are abundances with no conserved total, and N_i = (L x)_i + c_i Q(x) with one
   polynomial Q for all i, as in density games. At a regular root the matrix [L c] has full rank, so
   all roots lie on one ray x = s v, and there Q(s v) / s has one given value. If Q(s v) / s is
   strictly monotone in s, only one s gives it. (If it is constant, the root was not regular.)
"""

import collections
import itertools
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import ABSENT
from jaxgame.analysis.equilibria._rational import Factor, Monomial, Rational, TooLarge, as_factor
from jaxgame.common._cache import cached
from jaxgame.common._code import Code
from jaxgame.lanes._graph import COMPARISONS, Node, needed
from jaxgame.lanes._loop import Direct, Unsupported, unpacked
from jaxgame.lanes._points import cast
from jaxgame.lanes._program import translate
from jaxgame.models._model import Model, field, has_per_capita, rates
from jaxgame.models._space import Kind, Space, blocks, kinds

_ARITHMETIC: dict[str, Callable[..., Rational]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
# Arithmetic on parameters alone is followed up to this many terms, so that b - 1 is seen to be
# related to b. Anything longer, such as the series for an exponential, becomes a new variable.
_MOST_PARAMETER_TERMS = 4
# Reading the equations entry by entry takes seconds past this many states.
_MOST_STATES = 32
_ONE = Rational(Fraction(1))


class Proved(NamedTuple):
    """What has been shown to hold. False only means that it has not."""

    one_root: bool = False
    """The equations have one of the two forms."""
    no_inflow: bool = False
    """Each type's rate of change has its own density as a factor."""


@cached(128, lambda model, coords, code: (coords, code))
def prove(model: Model, coords: Coordinates, code: Code) -> Proved:
    """Examine a checked model, whose fingerprint is `code`.

    In the polynomials, variable i is state i. Those from `len(space)` on are free of the state.
    """
    try:
        velocity = _rational_field(model, coords.space)
        if velocity is None or not _has_either_form(velocity, coords):
            return Proved()
    except (Unsupported, TooLarge, ZeroDivisionError):
        return Proved()
    types = np.flatnonzero(kinds(coords.space) != Kind.REAL).tolist()
    own_powers = [velocity[i].powers.get(as_factor({(i,): Fraction(1)}), 0) for i in types]
    return Proved(one_root=True, no_inflow=all(power > 0 for power in own_powers))


@cached(128, lambda model, coords, code: (coords, code))
def is_rational(model: Model, coords: Coordinates, code: Code) -> bool:
    """Whether the field is a ratio of small polynomials in the state."""
    try:
        return _rational_field(model, coords.space) is not None
    except (Unsupported, TooLarge, ZeroDivisionError):
        return False


def _has_either_form(velocity: Sequence[Rational], coords: Coordinates) -> bool:
    space = coords.space
    factors = _deciding_factors(velocity, space)
    if _are_affine(factors, space):
        return True
    if Kind.SIMPLEX in kinds(space):
        return _are_affine(_deciding_factors(_differences(velocity, space), space), space)
    abundances = bool((kinds(space) == Kind.NONNEGATIVE).all())
    return abundances and not coords.laws and _share_a_monotone_term(factors, space)


def _velocity(x: Array, model: Model) -> Array:
    """The field, from the function that the search evaluates."""
    time = jnp.zeros((), x.dtype)
    return x * rates(model, time, x) if has_per_capita(model) else field(model, time, x)


def _rational_field(model: Model, space: Space) -> list[Rational] | None:
    """Each state's rate of change, or None if one is not a rational function of the state."""
    if (n := len(space)) > _MOST_STATES:
        raise TooLarge
    program = translate(Direct(unpacked, (_velocity,)), (np.zeros(n), cast(model)))
    moving = set(program.point[:n])
    # A node that is missing from these is unknown. That matters only if a rate comes to need it.
    values = {node: Rational.variable(i) for i, node in enumerate(program.point[:n])}
    decided: dict[Node, bool | None] = {}
    for node in needed(program.finish):
        if node in moving:
            continue
        args = [values[arg] for arg in node.args if arg in values]
        known = len(args) == len(node.args)
        arithmetic = known and node.op in _ARITHMETIC and node.dtype.kind == "f"
        if moving.isdisjoint(node.args):
            if node.op == "const" and np.isfinite(node.value):
                values[node] = Rational(Fraction(node.value.item()))
            elif arithmetic and _count_terms(args) <= _MOST_PARAMETER_TERMS:
                values[node] = _ARITHMETIC[node.op](*args)
            else:
                values[node] = Rational.variable(n + node.id)
            continue
        moving.add(node)
        if arithmetic:
            values[node] = _ARITHMETIC[node.op](*args)
        elif known and node.op in COMPARISONS:
            decided[node] = _guard(node.op, args[0], args[1], space)
        elif node.op == "select" and decided.get(node.args[0]) is not None:
            taken = node.args[1] if decided[node.args[0]] else node.args[2]
            if taken in values:
                values[node] = values[taken]
    if any(node not in values for node in program.finish):
        return None
    return [values[node] for node in program.finish]


def _count_terms(values: Sequence[Rational]) -> int:
    return sum(len(factor) * abs(power) for v in values for factor, power in v.powers.items())


def _guard(comparison: str, left: Rational, right: Rational, space: Space) -> bool | None:
    """The value of a guard against an empty population, such as `total > 0`, or else None.

    The search evaluates no type below `ABSENT`, so such a guard always goes the same way.
    """
    for total, limit, total_is_right in ((right, left, True), (left, right, False)):
        if limit.powers or list(total.powers.values()) != [1]:
            continue
        (factor,) = total.powers
        if _is_sum_of_types(factor, space) and all(len(m) == 1 for m, _ in factor):
            least = min(total.coefficient * weight for _, weight in factor) * Fraction(ABSENT)
            if float(least) > max(float(limit.coefficient), 0.0):
                return comparison == "ne" if comparison in ("eq", "ne") else total_is_right
    return None


def _is_sum_of_types(factor: Factor, space: Space) -> bool:
    """Whether it has positive numbers for coefficients, and only states that are never negative."""
    types = set(np.flatnonzero(kinds(space) != Kind.REAL).tolist())
    return all(value > 0 and types.issuperset(monomial) for monomial, value in factor)


def _in_states(monomial: Monomial, space: Space) -> Monomial:
    return tuple(variable for variable in monomial if variable < len(space))


def _deciding_factors(equations: Sequence[Rational], space: Space) -> list[Factor] | None:
    """The factors that can vanish on just a part of a face. None if an equation has several."""
    # The room left in a block of shares is positive on a face, or the face is full.
    rooms: set[Factor] = set()
    for kind, part in blocks(space):
        if kind in (Kind.UNIT, Kind.SHARES):
            shares = map(Rational.variable, range(part.start, part.stop))
            rooms.update(sum(shares, -_ONE).powers)
    found = []
    for equation in equations:
        factors = [
            factor
            for factor, power in equation.powers.items()
            if power > 0
            and any(_in_states(monomial, space) for monomial, _ in factor)
            and not (_is_sum_of_types(factor, space) or factor in rooms)
        ]
        if len(factors) > 1:
            return None
        found += factors
    return found


def _differences(velocity: Sequence[Rational], space: Space) -> list[Rational]:
    """The equations, with those of a simplex replaced by differences of per-capita rates.

    Every pair is taken, since any type may be absent from a face.
    """
    equations: list[Rational] = []
    for kind, part in blocks(space):
        if kind == Kind.SIMPLEX:
            growth = [velocity[i] / Rational.variable(i) for i in range(part.start, part.stop)]
            equations += [a - b for a, b in itertools.combinations(growth, 2)]
        else:
            equations += velocity[part]
    return equations


def _are_affine(factors: list[Factor] | None, space: Space) -> bool:
    """The first form."""
    if factors is None:
        return False
    return all(len(_in_states(m, space)) <= 1 for factor in factors for m, _ in factor)


def _share_a_monotone_term(factors: list[Factor] | None, space: Space) -> bool:
    """The second form, where Q must have plain numbers for coefficients."""
    if factors is None:
        return False
    # Apart from its linear terms, whatever multiplies each product of parameters must be Q.
    candidates: set[Factor] = set()
    for factor in factors:
        parts: dict[Monomial, dict[Monomial, Fraction]] = collections.defaultdict(dict)
        for monomial, value in factor:
            states = _in_states(monomial, space)
            if len(states) != 1:
                parts[monomial[len(states) :]][states] = value
        candidates.update(map(as_factor, parts.values()))
    if len(candidates) != 1:
        return False
    (q,) = candidates
    # A term of degree d adds a multiple of s^(d - 1) to Q(s v) / s. The sum is monotone if there is
    # only one power, or if all rise together, as in (x + y)² - 1.
    degrees = {len(monomial) for monomial, _ in q}
    rising = {value * (len(monomial) - 1) > 0 for monomial, value in q}
    return len(degrees) == 1 or len(rising) == 1
