"""Seeded random programs over every supported operation, against JAX itself.

A program keeps every intermediate value. Each operation is compared with JAX's result on the
compiled program's own inputs to it, so that no rounding is magnified and tolerances stay tight.
"""

import functools
import operator
import random

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgame.lanes import _array_rules, _machine, _scalar_rules
from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Direct, Oversized, Unsupported
from jaxgame.lanes._program import translate

POINTS = 101
EDGES = [0.0, -0.0, 1, -1, 0.5, -2.5, 3, np.inf, -np.inf, np.nan, 1e-200, -1e200, 1e-9, 700, 2**31]
WHOLE = [0, 1, -1, 2, 3, 4, -4, -5, 7, 63, 64, 2**31, 2**63 - 1, -(2**63)]


def tame(x):
    """Sums of these are exact, so that their order does not matter. NaN and infinities stay."""
    return jnp.where(jnp.isfinite(x), jnp.round(jnp.clip(x, -99, 99) * 8) / 8, x)


def square(x):
    return tame(x).reshape(2, 2)


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


def small(function):
    """The fused sine and cosine are NaN where rounding has lost the phase."""
    return lambda x: function(jnp.where(jnp.isfinite(x), jnp.clip(x, -1e5, 1e5), x))


def apart(function):
    """Away from roots and poles, where JAX's rounding is magnified. `test_special` goes there."""
    return lambda x: function(3 + jnp.minimum(abs(x), 20))


def scatter(name):
    return lambda x, y, i: getattr(tame(x).at[i[0] % 6], name)(tame(y)[0])


# Every value is four floats (f), integers (i) or booleans (b). A key is "inputs>output".
OPERATIONS = {
    "f>f": {
        **named(lax, "exp exp2 expm1 log log1p cbrt asin acos atan sinh cosh tanh asinh acosh"),
        **named(lax, "atanh logistic neg abs sign square sqrt rsqrt floor ceil round"),
        **named(jnp, "log2 rint trunc flip sort nan_to_num"),
        **{name: small(f) for name, f in named(lax, "sin cos tan").items()},
        **{name: lambda x, f=f: f(tame(x)) for name, f in named(lax, "cumsum cumprod").items()},
        **named(lax, "cummax cummin"),
        "whole powers": lambda x: jnp.stack([x[0] ** 0, x[1] ** 3, x[2] ** -2, x[3] ** 7]),
        "constants": lambda x: (x * 1 + 0) / 3 * -1.0 - 0 * x,
        "reductions": lambda x: jnp.stack([tame(x).sum(), tame(x).prod(), x.max(), x.min()]),
        "float32": lambda x: (tame(x).astype("f4") * 3 + 1).astype("f8"),
        "layout": lambda x: jnp.squeeze(jnp.tile(x[None, ::2], (1, 2))).reshape(2, 2).T.ravel(),
        "pad": lambda x: jnp.pad(x[1:3], 1, constant_values=2.0),
        "pieces": lambda x: jnp.concatenate([*jnp.split(x, 2)[::-1]]),
        "unstack": lambda x: jnp.stack(jnp.unstack(x)[::-1]),
        "scan": lambda x: lax.scan(lambda c, v: (c * 2 + v, c), 1.0, tame(x), reverse=True)[1],
        "while": lambda x: lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * 2 - c[0]), (0, tame(x))
        )[1],
        "gradient": lambda x: jax.grad(lambda v: (v * v + jnp.tanh(v)).sum())(jnp.sign(x)),
        **named(lax, "erf erfc"),
        **{name: apart(f) for name, f in named(lax, "lgamma digamma").items()},
        "trigamma": apart(lambda x: lax.polygamma(1.0, x)),
        "Poisson": apart(lambda x: lax.igammac(3.0, x)),
        "binomial": apart(lambda x: lax.betainc(2.0, 3.0, 1 / x)),
        "polynomial": lambda x: jnp.polyval(np.array([2.0, -1, 3]), tame(jnp.nan_to_num(x))),
        **{name: small(getattr(lax, name)) for name in ("sinpi", "cospi") if hasattr(lax, name)},
        "constant table": lambda x: x * jax.scipy.special.gammaln(jnp.arange(3.0, 7)),
    },
    "ff>f": {
        **named(lax, "add sub mul div max min pow atan2"),
        "remainder": lambda x, y: lax.rem(tame(x), tame(y)),
        "matrix product": lambda x, y: (square(x) @ square(y)).ravel(),
        "einsum": lambda x, y: jnp.einsum("ij,kj->ki", square(x), square(y)).ravel(),
        "interpolation": lambda x, y: jnp.interp(tame(x), jnp.arange(4.0), tame(y)),
        "outer product": lambda x, y: jnp.outer(x[:2], y[2:]).ravel(),
    },
    "fff>f": {
        "fused product": lambda x, y, z: tame(z) - tame(x) * tame(y),
        **{
            name: lambda *xs, name=name: getattr(lax, name)(*map(tame, xs))
            for name in ("fma", "fmuladd")
            if hasattr(lax, name)
        },
        "clamp": lambda x, y, z: lax.clamp(-abs(x), y, abs(z)),
    },
    "bff>f": {
        "where": lambda c, x, y: jnp.where(~c, jnp.where(c, x, y), x),
        "cond": lambda c, x, y: lax.cond(c[0], lambda: x, lambda: -y),
    },
    "fi>f": {
        "index": lambda x, i: x[i % 9 - 4],
        "index or fill": lambda x, i: x.at[i % 7].get(mode="fill", fill_value=5.0),
        "window": lambda x, i: jnp.tile(lax.dynamic_slice(x, [i[0] % 5], [2]), 2),
        "switch": lambda x, i: lax.switch(i[0] % 5 - 1, [jnp.abs, jnp.sign, jnp.flip], x),
    },
    "ffi>f": {
        **{f"at {name}": scatter(name) for name in ["set", "add", "subtract", "mul", "max", "min"]},
        "update": lambda x, y, i: lax.dynamic_update_slice(x, y[:2], [i[0] % 5]),
    },
    "ff>b": named(lax, "lt le gt ge eq ne"),
    "f>b": {
        **named(jnp, "isfinite isnan isinf"),
        "truth": lambda x: x.astype(bool),
    },
    "f>i": {
        "whole part": lambda x: x.astype("i8"),
        "bits": lambda x: lax.bitcast_convert_type(jnp.nan_to_num(x), "i8"),
        "places": lambda x: jnp.stack([x.argmax(), x.argmin(), *x.argsort()[:2]]),
        "search": lambda x: jnp.searchsorted(jnp.arange(3.0), x, method="compare_all").astype("i8"),
        "search right": lambda x: jnp.searchsorted(jnp.arange(3.0), x, "right").astype("i8"),
    },
    "i>f": {"as float": lambda i: i.astype("f8")},
    "i>i": {
        **named(lax, "neg abs sign bitwise_not cumsum"),
        "narrow": lambda i: (i.astype("i1") + i.astype("u4")).astype("i8"),
        "random bits": lambda i: (i.astype("u4") * np.uint32(0xD2511F53) >> 7).astype("i8"),
    },
    "ii>i": {
        **named(lax, "add sub mul div rem max min bitwise_and bitwise_or bitwise_xor"),
        **named(lax, "shift_left shift_right_logical shift_right_arithmetic"),
        **named(operator, "floordiv mod"),
        "high product": lambda i, j: lax.mulhi(i.astype("u4"), j.astype("u4")).astype("i8"),
    },
    "ii>b": named(lax, "lt le eq ne"),
    "b>i": {"count": lambda c: c.astype("i8")},
    "b>b": {
        "not": operator.invert,
        "reductions": lambda c: jnp.stack([c.all(), c.any(), jnp.logical_xor.reduce(c), c[0]]),
    },
    "bb>b": named(operator, "and_ or_ xor eq lt"),
}
EVERY = [(kinds, name) for kinds, group in OPERATIONS.items() for name in group]


def inputs(seed):
    rng, shape = np.random.default_rng(seed), (POINTS, 4)

    def mixed(edges, usual):
        return np.where(rng.random(shape) < 0.4, rng.choice(edges, shape), usual)

    floats = [mixed(EDGES, rng.normal(0, scale, shape)) for scale in (0.6, 3, 30)]
    whole = [mixed(WHOLE, rng.integers(-99, 99, shape)) for _ in range(2)]
    return [*floats, *whole, rng.random(shape) < 0.5]


def random_program(seed):
    """Every operation once, in a random order, each on earlier values: often the inputs."""
    rng, kinds, steps = random.Random(seed), list("fffiib"), []
    for signature, name in rng.sample(EVERY, len(EVERY)):
        takes, gives = signature.split(">")
        pools = [[k for k, kind in enumerate(kinds) if kind == wanted] for wanted in takes]
        steps.append((signature, name, [rng.choice(p[: rng.choice([2, 3, None])]) for p in pools]))
        kinds.append(gives)
    return steps


def run(steps, values):
    values = list(values)
    for signature, name, places in steps:
        values.append(OPERATIONS[signature][name](*(values[k] for k in places)))
    return values


@functools.cache
def oracle(signature, name):
    return jax.jit(jax.vmap(OPERATIONS[signature][name]))


def check(seed, width):
    steps, points = random_program(seed), inputs(seed)
    program = translate(Direct(functools.partial(run, steps)), [a[0] for a in points])
    values = CpuKernel(program, _machine.host()._replace(width=width))(points)
    for found, (signature, name, places) in zip(values[len(points) :], steps, strict=True):
        given = [values[k] for k in places]
        # XLA flushes subnormal numbers to zero, and the fused engine keeps them.
        normal = ~np.any([(a != 0) & (abs(a * 1.0) < 2.3e-308) for a in given], axis=(0, 2))
        expected, label = np.asarray(oracle(signature, name)(*given)), f"{name} ({signature})"
        if signature[-1] == "f":
            np.testing.assert_allclose(
                found[normal], expected[normal], 2e-13, 1e-307, err_msg=label
            )
        else:
            np.testing.assert_array_equal(found[normal], expected[normal], label)


WIDTHS = [width for width in (1, 2, 4, 8) if width <= _machine.host().width]


@pytest.mark.parametrize("width", WIDTHS)
def test_a_random_program_at_each_width(width):
    check(width, width)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 124))
def test_many_random_programs(seed):
    check(seed, WIDTHS[seed % len(WIDTHS)])


def test_the_programs_use_every_rule():
    def primitives(jaxpr):
        yield from (eqn.primitive.name for eqn in jaxpr.eqns)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from primitives(inner)

    traced = jax.make_jaxpr(functools.partial(run, random_program(0)))([a[0] for a in inputs(0)])
    unused = {*_scalar_rules.RULES, *_array_rules.RULES} - set(primitives(traced.jaxpr))
    # Only some versions of JAX show these.
    newer = {"log2", "one_minus_square", "stack", "unstack", "tile", "lt_to", "le_to"}
    assert unused <= newer | {"polynomial", "fma", "fmuladd", "sinpi", "cospi"}


def test_a_long_series_is_left_to_the_wide_engine_unless_its_places_are_known():
    times = np.linspace(0, 9, 1000)
    loop = Direct(lambda t: jnp.interp(t, times, np.sin(times)))
    with pytest.raises(Oversized, match="look-up"):
        translate(loop, np.float64(0))
    t = np.linspace(-1, 10, 50)
    found = kernel_for(loop, t[0], "auto", code=None)(t)
    np.testing.assert_allclose(found, np.interp(t, times, np.sin(times)), 1e-12)
    known = CpuKernel(translate(Direct(lambda x: x[np.array([7, 900])]), times))
    np.testing.assert_array_equal(known(times[None]), [times[[7, 900]]])


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: lax.zeta(2.0, x), "zeta"),
        (lambda x: lax.while_loop(lambda v: v < 9, jnp.exp, x), "while"),
        (lambda x: (x * 1j).imag, "complex"),
    ],
)
def test_what_has_no_rule_is_named(function, name):
    with pytest.raises(Unsupported, match=name):
        translate(Direct(function), np.float64(0))
