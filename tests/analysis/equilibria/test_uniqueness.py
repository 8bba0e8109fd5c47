"""The proof that a face has one root: what it accepts, and that it is never wrong."""

import random
from fractions import Fraction
from math import prod
from operator import add, mul, sub, truediv

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._rational import Rational, TooLarge
from jaxgame.analysis.equilibria._uniqueness import prove
from jaxgame.models._model import space_of
from jaxgame.models._tracing import fingerprint

PAYOFF = np.array([[0.8, 10], [1, 9]])


def proves(model, laws=()):
    return prove(model, Coordinates(space_of(model), laws), fingerprint(model)).one_root


def ode(function, n=2, **options):
    params = {"a": np.ones((n, n)), "r": np.ones(n)}
    options = options or {"per_capita": True}
    return jg.ODE(lambda t, x, p: function(x, p["a"], p["r"]), list("xyz")[:n], params, **options)


def density(x, a, r):
    return r * (1 - x.sum() ** 2 / (a @ x))


def guarded(guard):
    return lambda x, a, r: r * (1 - x.sum() / (a @ (x / guard(x.sum()))))


ONE_ROOT = {
    "density game": ode(density),
    "three strategies": ode(density, 3),
    "as a field": ode(lambda x, a, r: x * density(x, a, r), population=True),
    "guarded by an offset": ode(guarded(lambda total: total + 1e-12)),
    "guarded by where": ode(guarded(lambda total: jnp.where(total > 0, total, 1))),
    "guarded by maximum": ode(guarded(lambda total: jnp.maximum(total, 1e-300))),
    "with constants": ode(lambda x, a, r: density(x, PAYOFF, np.array([1, 5]))),
    "functions of parameters": ode(lambda x, a, r: jnp.sqrt(r) - jnp.exp(a) @ x),
    "replicator": ode(lambda x, a, r: x * (a @ x - x @ a @ x), 3, space="simplex"),
    "two populations": ode(lambda x, a, r: x * (1 - x) * (a @ x - r), space="unit"),
    "linear": ode(lambda x, a, r: a @ x - r, space="real"),
    "DensityGame": jg.DensityGame(PAYOFF, 1),
    "BirthRateGame": jg.BirthRateGame(PAYOFF, 2),
    "LotkaVolterra": jg.LotkaVolterra(1, PAYOFF),
    "Replicator": jg.Replicator(np.eye(3)),
}

# Each of these has two regular roots on one face, for some values of its parameters.
SEVERAL_ROOTS = {
    "Allee effect": ode(lambda x, a, r: (1 - x) * (x - r), 1),
    "Allee effect, expanded": ode(lambda x, a, r: a @ x - x**2 - 0.1, 1),
    "an offset of unknown sign": ode(lambda x, a, r: a @ x - x**2 + r, 1),
    "two terms that oppose": ode(lambda x, a, r: a @ x - x**2 + x**3, 1),
    "two different terms": ode(lambda x, a, r: a @ x - x**2),
    "a term with parameters": ode(lambda x, a, r: r * x - x**2 * a[0] + x**3, 1),
    "logistic of either sign": ode(lambda x, a, r: x * (r - x), 1, space="real"),
    "a square of either sign": ode(lambda x, a, r: x**2 - 1, 1, space="real"),
    "a switch": ode(lambda x, a, r: jnp.where(x > 2, 3 - x, 1 - x), 1),
    "a guard that a root can pass": ode(lambda x, a, r: 2 * jnp.maximum(x, 1e-12) - x - r, 1),
    "a kink": ode(lambda x, a, r: r - jnp.abs(x - 2), 1),
    "not rational": ode(lambda x, a, r: jnp.sin(x), 1),
    "a linear solve": ode(lambda x, a, r: jnp.linalg.solve(a + jnp.diag(x), x * x) - r),
    "not compiled": ode(lambda x, a, r: jnp.linalg.eigvalsh(a + jnp.diag(x * x)) - r),
    "three players": ode(lambda x, a, r: x * (a @ x**2 - x @ a @ x**2), space="simplex"),
    "mutation": jg.Replicator(np.eye(2), mutation_rate=0.01),
    "public goods": jg.PublicGoods(8, 4, 1, 2),
}


@pytest.mark.parametrize("name", ONE_ROOT)
def test_what_is_proved(name):
    assert proves(ONE_ROOT[name])


@pytest.mark.parametrize("name", SEVERAL_ROOTS)
def test_what_is_false_is_not_proved(name):
    assert not proves(SEVERAL_ROOTS[name])


@pytest.mark.parametrize(
    ("field", "no_inflow"),
    [(lambda x, a, r: r * x - x * (a @ x), True), (lambda x, a, r: r - a @ x, False)],
)
def test_an_inflow_is_seen(field, no_inflow):
    model = ode(field, population=True)
    assert prove(model, Coordinates(model.space), fingerprint(model)) == (True, no_inflow)


def test_a_conserved_total_rules_out_the_argument_by_rays():
    # On x + y = 5, (x y - 4) vanishes at (1, 4) and (4, 1).
    model = ode(lambda x, a, r: jnp.array([1, -1]) * (x[0] * x[1] - 4), population=True)
    assert not proves(model, laws=((1.0, 1.0),))


def test_no_random_polynomial_with_two_positive_roots_is_proved():
    rng, accepted, with_several = np.random.default_rng(0), 0, 0
    for _ in range(80):
        c = rng.integers(-6, 7, 5) * (rng.random(5) < 0.7) * 1.0
        model = ode(lambda x, a, r, c=c: sum(c[k] * x**k for k in range(5)), 1)
        roots = np.roots(c[::-1])
        several = ((roots.imag == 0) & (roots.real > 0)).sum() > 1
        assert not (several and proves(model)), c
        accepted, with_several = accepted + proves(model), with_several + several
    assert accepted > 15 and with_several > 3


def test_rational_arithmetic_is_that_of_fractions():
    rng, point, checked = random.Random(0), [Fraction(3, 7), Fraction(-5, 11), Fraction(13)], 0

    def value(r):
        def at(factor):
            return sum(c * prod(point[i] for i in monomial) for monomial, c in factor)

        return r.coefficient * prod(at(factor) ** power for factor, power in r.powers.items())

    for _ in range(60):
        pairs = [(Rational.variable(i), x) for i, x in enumerate(point)]
        pairs += [(Rational(Fraction(k)), Fraction(k)) for k in (0, 1, 2)]
        for _ in range(12):
            operation = rng.choice([add, sub, mul, truediv])
            (a, exact_a), (b, exact_b) = rng.choice(pairs), rng.choice(pairs)
            try:
                exact = operation(exact_a, exact_b)
                pairs.append((operation(a, b), exact))
            except (ZeroDivisionError, TooLarge):
                continue
            assert value(pairs[-1][0]) == exact
            checked += 1
    assert checked > 600
