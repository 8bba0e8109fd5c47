"""The language of `jg.Equations`. Expected values are worked by hand, or by Python's own parser."""

# ruff: noqa: RUF001

import contextlib
import math
import random
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.models.text._functions import formula
from jaxgame.models.text._program import Program
from jaxgame.models.text._source import Source


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x' = -x^2", -9),
        ("x' = 2^3^2", 512),
        ("x' = 2**-x**2 * 512", 1),
        ("x' = (-x)^3 + x^-1*3", -26),
        ("x' = 12/x/2 - 1 - 1", 0),
        ("x' = 1e-3 + .5E+1 + 2.", 7.001),
        ("x′ = −x² × 2 · x⁻¹ ÷ 4", -1.5),
        ("dx/dt = t", 2),
        ("x' = a  # a = 5\n\n a = b + 1; b := x", 4),
        ("x' = x +\r\n 1\r\n # more\r\n - 2\r\n * (1\n + 1)", 0),
        ("x' = lambda*gamma + beta + E + I + N + α + e", 13),
        ("x' = x̄ + x₁\nx̄ = x\nx₁ = 1", 4),
        ("x' = 1 if x > 5 else 2 if t ≥ 2 else 3", 2),
        ("x' = where(1 < x < 2, 1, 0) + if(not x > 5 and t == 2, 10, 0)", 10),
        ("x' = (x > 1) + (x > 2) - (x > 0 || x > 9)", 1),
        ("x' = on\non = x > 1", 1),
        ("x' = min(x, 5, t) + max(x, 1) + clip(x, 0, 1) + mod(-x, 2)", 7),
        ("x' = ln(exp(x)) + cos(pi) + gammaln(x) + erf(0)", 2 + math.log(2)),
        ("x' = A[1, 0]*x", 9),
        ("x' = t\nt = 7", 7),
    ],
)
def test_equations_as_people_type_them(text, expected):
    params = {"lambda": 2, "gamma": 3, "A": [[1, 2], [3, 4]]}
    params |= dict.fromkeys(["beta", "E", "I", "N", "α"], 1) | {"e": 2}
    assert_allclose(jg.Equations(text, params).vector_field(2, [3]), [expected], 1e-14, 1e-14)


@pytest.mark.parametrize(
    ("text", "line", "column", "advice"),
    [
        ("x' = 1\ny' = -gama*y", 2, 7, "Did you mean 'gamma'"),
        ("x' = γ", 1, 6, "Did you mean 'gamma'"),
        ("x' = x/k", 1, 8, "Did you mean 'K'"),
        ("x' = 2x", 1, 7, "2*x"),
        ("x' = (x)(x)", 1, 9, "operator is missing"),
        ("x' = gamma(1 - x)", 1, 6, "gamma*(...)"),
        ("x' = exq(x)", 1, 6, "Did you mean 'exp'"),
        ("x' = e^x", 1, 6, "exp(x)"),
        ("x' = log(x, 2)", 1, 6, "takes 1 argument"),
        ("x' = (1 + x\ny' = (x)", 1, 6, "not closed"),
        ("x' = 1 + x)", 1, 11, "No bracket is open"),
        ("x' = x +\ny' = 1", 2, 1, "line before"),
        ("x' = x *", 1, 8, "must follow"),
        ("x' = 0,5", 1, 7, "decimal mark"),
        ("x' = x % 2", 1, 8, "mod(a, b)"),
        ("x' = __import__('os')", 1, 6, "Unknown function"),
        ("x' = x.real", 1, 7, "no meaning"),
        ("x'' = -x", 1, 3, "second derivative"),
        ("x' = 1\nx(0) = 1", 2, 2, "`x0`"),
        ("x' = 1\nx' = 2", 2, 1, "on line 1"),
        ("x' = 1\nx = 2", 2, 1, "on line 1"),
        ("x' = K\nK = 2", 2, 1, "also a parameter"),
        ("x' = 1\nK' = 2", 2, 1, "both a state and a parameter"),
        ("x' = 1\nx*x", 2, 1, "left side"),
        ("y = 1", 1, 1, "no state"),
        ("", 1, 1, "no state"),
        ("x' = 1\nunused = z", 2, 10, "Unknown name 'z'"),
        ("x' = a\na = b\nb = a", 2, 1, "a needs b needs a"),
        ("x' = 9^9^9", 1, 7, "too large"),
        ("x' = a^a\na = 9^9", 1, 7, "too large"),
        ("x' = x + sqrt(-1)", 1, 10, "no real value"),
        ("x' = where(x, 1, 2)", 1, 6, "needs a condition"),
        ("x' = A*x", 1, 6, "A[1]"),
        ("x' = A[2]", 1, 6, "A[1]"),
        ("x' = x[0]", 1, 6, "no index"),
    ],
)
def test_a_mistake_has_a_place_and_a_fix(text, line, column, advice):
    with pytest.raises(jg.InputError, match=f"line {line}, column {column}: ") as caught:
        jg.Equations(text, {"gamma": 1, "K": 1, "A": [1, 2]})
    assert advice in str(caught.value)


def chained(rule, count):
    return "\n".join([f"x' = a{count}", "a0 = x", *(rule.format(i + 1, i) for i in range(count))])


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("x' = x" + " " * 10**5, "100,000"),
        ("x' = " + "(" * 9000 + "x" + ")" * 9000, "100 levels"),
        ("x' = " + "-" * 9000 + "x", "100 levels"),
        ("x' = " + "x^" * 9000 + "x", "100 levels"),
        ("x' = " + "exp(" * 9000, "100 levels"),
        ("[" * 9000, "100 levels"),
        ("x' = x" + "+x" * 20_000, "10,000"),
        ("x' = min(x" + ",x" * 20_000 + ")", "10,000"),
        ("x' = x" + "+x" * 2000, "chain"),
        (chained("a{} = a{} + 1", 2000), "chain"),
        (chained("a{0} = a{1} * a{1}", 100), "written out"),
    ],
    ids=range(11),
)
def test_text_past_a_limit_is_refused(text, limit):
    with pytest.raises(jg.InputError, match=limit):
        jg.Equations(text)


def test_a_long_line_of_other_names_needs_no_stack():
    assert jg.Equations(chained("a{} = a{}", 3000)).vector_field(0, [2]) == 2


def test_an_error_shows_no_control_character():
    with pytest.raises(jg.InputError) as caught:
        jg.Equations("x' = y # \x1b[2J")
    assert "\x1b" not in str(caught.value)


def random_expression(rng, depth):
    """Text that Python reads too, with only those brackets that chance puts in."""
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(["x", "y", "k", "2.", "3.", "0.5", "1e-1"])
    a, b, c, d = (random_expression(rng, depth - 1 - (i > 1) * (depth > 1)) for i in range(4))
    sign, test = rng.choice(["+", "-", "*", "/", "**"]), rng.choice(["<", ">="])
    forms = [f"{a} {sign} {b}"] * 6 + [f"-{a}", f"({a} {sign} {b})", f"tanh({a})", f"min({a}, {b})"]
    forms += [f"({a} if {b} {test} {c} else {d})", f"({a} {test} {b} < {c})"]
    forms += [f"(not {a} < {b} or {c} {test} k and {d} > y)"]
    return rng.choice(forms)


def python_values(seed, count, values):
    """Random expressions, with the values that Python gives those in which all is real."""
    rng = random.Random(seed)
    while count:
        text = random_expression(rng, 3)
        with contextlib.suppress(ArithmeticError, TypeError):
            value = eval(text, {"tanh": math.tanh}, values)  # The test's own text.
            if not isinstance(value, complex) and abs(value) < 1e100:
                count -= 1
                yield text.replace("**", rng.choice(["**", "^"])), float(value)


def test_random_expressions_have_the_values_that_python_gives():
    values, accepted = {"x": 0.7, "y": 1.9, "k": 1.3}, []
    for text, expected in python_values(0, 1500, values):
        try:
            found = formula(text, "`text`", values)
        except jg.InputError as error:  # Python passes over a constant in a branch not taken.
            assert "This number" in str(error)
            continue
        assert_allclose(float(found), expected, 1e-9, 1e-12, err_msg=text)
        accepted.append((text, expected))
    assert len(accepted) > 1450
    # And traced, where the operations are JAX's.
    lines = [f"z{i}' = {text}" for i, (text, _) in enumerate(accepted[:60])]
    model = jg.Equations("\n".join(["x' = 0; y' = 0", *lines]), {"k": 1.3})
    found = jax.jit(lambda x: model.vector_field(0.0, x))(np.r_[0.7, 1.9, np.zeros(60)])
    assert_allclose(found[2:], [value for _, value in accepted[:60]], 1e-9, 1e-12)


def test_damaged_text_is_read_or_gets_an_error_with_a_place():
    rng, read = random.Random(1), 0
    whole = "x' = a*x^2 - min(x, A[0])  # note\ndy/dt = 1 if x < y else -1e-3\na = (t + 1)/2"
    pieces = [*"()[]',;=<^*-+.\n\r #e1x²′\0\ud800", " if ", " else ", " not ", "d", "exp", ""]
    for _ in range(4000):
        text = whole
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(text) + 1)
            text = text[:place] + rng.choice(pieces) + text[place + rng.choice([0, 1, 3, 99]) :]
        try:
            Program(Source(text, "`text`")).check({"x": (), "y": (), "t": (), "A": (2,)})
            read += 1
        except jg.InputError as error:
            assert re.match(r"In `text`, line \d+, column \d+: ", str(error)), text
    assert 100 < read < 3000


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_text_is_traced_to_the_operations_of_the_same_python(dtype):
    def f(t, x, p):
        u, v = x
        return [p["a"] * u**2 - jnp.exp(-v), u**-3 / (1 + v**2.5)]

    def operations(model):
        model = jax.tree.map(lambda a: a.astype(dtype), model)
        traced = jax.make_jaxpr(lambda m, t, x: m.vector_field(t, x))(
            model, dtype(0), np.ones(2, dtype)
        )
        return sorted(e.primitive.name for e in traced.eqns), traced.out_avals

    text = jg.Equations("u' = a*u^2 - exp(-v); v' = u^-3 / (1 + v^(5/2))", {"a": 1})
    assert operations(text) == operations(jg.ODE(f, ["u", "v"], {"a": 1}))
