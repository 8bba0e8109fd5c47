"""Per-capita rates near every edge, against the same formulas in mpmath with 1,500 digits."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.dynamics import _generations
from jaxgame.dynamics._chart import Chart

A, K = 1.7, 0.6


def library(m, name):
    """A function that the two libraries keep in different places."""
    in_jax, in_mpmath = {
        "erf": (jax.scipy.special.erf, mpmath.erf),
        "ndtr": (jax.scipy.special.ndtr, mpmath.ncdf),
        "softplus": (jax.nn.softplus, lambda y: mpmath.log(1 + mpmath.exp(y))),
        "minimum": (jnp.minimum, min),
        "relu": (jax.nn.relu, lambda y: max(y, 0)),
    }[name]
    return in_jax if m is jnp else in_mpmath


# Ways to write how much of a host a parasite of density y takes. Each is 0 at y = 0.
RESPONSES = {
    "poisson": lambda m, y, a, k: 1 - m.exp(-a * y),
    "logarithm": lambda m, y, a, k: m.log(1 + a * y),
    "negative binomial": lambda m, y, a, k: 1 - (1 + a * y / k) ** -k,
    "reed-frost": lambda m, y, a, k: 1 - k**y,
    "binomial": lambda m, y, a, k: 1 - (1 - y / 20) ** 3,
    "saturating": lambda m, y, a, k: 1 - k / (k + y),
    "root": lambda m, y, a, k: m.sqrt(k**2 + y) - k,
    "sigmoid": lambda m, y, a, k: 2 / (1 + m.exp(-a * y)) - 1,
    "shifted sigmoid": lambda m, y, a, k: m.tanh(y - k) + m.tanh(k),
    "two rates": lambda m, y, a, k: m.exp(-k * y) - m.exp(-a * y),
    "nested": lambda m, y, a, k: 1 - m.exp(-a * (1 - m.exp(-y))),
    "second order": lambda m, y, a, k: y - k * m.log(1 + y) ** 2,
    "large units": lambda m, y, a, k: 1e14 * (1 - m.exp(-1e-14 * y)),
    "error function": lambda m, y, a, k: library(m, "erf")(y + k) - library(m, "erf")(k),
    "probit": lambda m, y, a, k: library(m, "ndtr")(y - k) - library(m, "ndtr")(-k),
    "softplus": lambda m, y, a, k: library(m, "softplus")(y - k) - library(m, "softplus")(-k),
    "rectified": lambda m, y, a, k: library(m, "relu")(1 - m.exp(-library(m, "relu")(y))),
    "cube root": lambda m, y, a, k: m.cbrt(1 + y) - 1,
    "hassell-varley": lambda m, y, a, k: 1 - m.exp(-a * y**-k * y),
    "removable pole": lambda m, y, a, k: 1 - m.exp(-(1 - m.exp(-y)) / y * (k * y)),
    "dose": lambda m, y, a, k: 1 - m.exp(-(y**k)),
}


def responses(m, x, a, k):
    """One state for each response, so that they share a compilation."""
    return [response(m, y, a, k) - y / 2 for response, y in zip(RESPONSES.values(), x, strict=True)]


def ratio_dependent(m, x, a, k):
    eaten = x[0] * x[1] / (x[0] + x[1])
    return [x[0] * (1 - x[0]) - a * eaten, eaten - k * x[1]]


def gompertz(m, x, a, k):
    return [a * x[0] * m.log(k / x[0]) - x[0] * x[1], -x[1] * m.log(x[0] + x[1])]


def two_parasites(m, x, a, k):
    attacked = x[0] * (1 - m.exp(-a * x[1] - k * x[2]))
    return [x[0] * m.exp(3 * (1 - x[0])), *(attacked * y / (x[1] + x[2]) for y in x[1:])]


def host_and_parasite(m, x, a, k):
    escape = (1 + a * x[1] / k) ** -k
    return [x[0] * m.exp(400 * (1 - x[0])) * escape, x[0] * (1 - escape)]


def probit_response(m, x, a, k):
    return [x[0] * m.exp(1 - x[0]), x[0] * RESPONSES["probit"](m, x[1], a, k)]


def essential_resources(m, x, a, k):
    scarcer = library(m, "minimum")(a * x[0], x[1])
    return [1 - m.exp(-scarcer), m.log(1 + k * scarcer)]


def stages(m, x, a, k):
    return [a * x[1] * m.exp(-x[0] - x[1]), k * x[0] + x[1] / 4]


def selection(m, x, a, k):
    mean = a * x[0] + k * (1 - x[0])
    return [a * x[0] / mean, 1 - a * x[0] / mean]


def recovery(m, x, a, k):
    return [k * (1 - x[0] - x[1]) - a * x[0] * x[1], a * x[0] * x[1] - x[1]]


def build(kind, formula, n, **options):
    states, params = [f"x{i}" for i in range(n)], {"a": A, "k": K}
    options = options or {"population": True}
    return kind(lambda t, x, p: formula(jnp, x, p["a"], p["k"]), states, params, **options)


def exactly(formula, u, shares):
    """Each state and its formula's value, at the logarithms `u`."""
    x = [mpmath.exp(float(entry)) for entry in u]
    x = [entry / sum(x) for entry in x] if shares else x
    return zip(x, formula(mpmath, x, mpmath.mpf(A), mpmath.mpf(K)), strict=False)


@functools.cache
def velocity_of(formula, n, **options):
    return jax.jit(functools.partial(Chart(build(jg.ODE, formula, n, **options)).velocity, 0.0))


@functools.cache
def next_logarithms_of(formula, n, **options):
    chart = Chart(build(jg.Map, formula, n, **options))
    return jax.jit(lambda u: chart.equations(u).generation(0.0, chart.wide_values(u)[0]).log())


def logarithms(n, deepest):
    """Ordinary sizes, those at which 1 - exp(-x) fails, and far smaller ones."""
    entry = st.floats(-3, 2) | st.floats(-45, -3) | st.floats(deepest, -45)
    return st.lists(entry, min_size=n, max_size=n).map(np.array)


@pytest.mark.parametrize(
    ("formula", "n", "deepest"),
    [(responses, len(RESPONSES), -500), (ratio_dependent, 2, -3000), (gompertz, 2, -3000)],
)
@given(data=st.data())
def test_per_capita_rates_keep_their_digits(formula, n, deepest, data):
    u = data.draw(logarithms(n, deepest))
    with mpmath.workdps(1500):
        expected = [float(change / x) for x, change in exactly(formula, u, shares=False)]
    # A logarithm of -3000 is itself rounded by 5e-13.
    np.testing.assert_allclose(velocity_of(formula, n)(u), expected, rtol=1e-11, atol=1e-11)


@given(u=logarithms(3, -500))
def test_free_space_keeps_its_digits_where_it_feeds_a_type(u):
    u = u - u.max()
    with mpmath.workdps(1500):
        expected = [float(change / x) for x, change in exactly(recovery, u, shares=True)]
    found = velocity_of(recovery, 2, space="shares")(u)
    np.testing.assert_allclose(found[:2], expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    ("formula", "n", "space"),
    [
        (two_parasites, 3, "nonnegative"),
        (host_and_parasite, 2, "nonnegative"),
        (stages, 2, "nonnegative"),
        (essential_resources, 2, "nonnegative"),
        (probit_response, 2, "nonnegative"),
        (selection, 2, "simplex"),
    ],
)
@given(data=st.data())
def test_a_generation_keeps_its_digits(formula, n, space, data):
    u, shares = data.draw(logarithms(n, -3000)), space == "simplex"
    u = u - u.max() if shares else u
    with mpmath.workdps(1500):
        expected = [float(mpmath.log(new)) for _, new in exactly(formula, u, shares)]
    found = next_logarithms_of(formula, n, space=space)(u)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-11)


def test_a_difference_is_mended_in_float32():
    model = build(jg.ODE, lambda m, x, a, k: [a * (1 - m.exp(-x[0])) - x[0]], 1)
    model = jax.tree.map(lambda a: a.astype(np.float32) if isinstance(a, jax.Array) else a, model)
    rate = Chart(model).velocity(np.float32(0), jnp.array([-40], np.float32))
    assert rate.dtype == np.float32
    np.testing.assert_allclose(rate, A - 1, rtol=1e-6)  # The derivative at zero.


def test_a_difference_is_found_behind_a_rate_that_is_switched_off():
    def field(t, x, p):
        return 1 - jnp.exp(-jnp.where(t > 5, p["a"], 0) * x) - x

    chart = Chart(jg.ODE(field, ["x"], {"a": A}, population=True))
    np.testing.assert_allclose(chart.velocity(6.0, jnp.array([-100.0])), A - 1)


def test_a_map_in_wide_numbers_has_the_digits_of_a_plain_loop():
    ricker = build(jg.Map, lambda m, x, a, k: [x[0] * m.exp(a * (1 - x[0]))], 1)
    x = jnp.array([0.3])
    state = _generations.Generation.at(ricker, jnp.zeros(()), x).following(ricker)
    assert state.types is not None
    assert state.x == x * jnp.exp(A * (1 - x))


@pytest.mark.parametrize(
    ("kind", "formula", "n", "options"),
    [
        (jg.ODE, lambda m, x, a, k: [x[0] * (1 - x[1] / (k + x[0])), x[1] * (x[0] - a)], 2, {}),
        (jg.ODE, lambda m, x, a, k: [k - a * x[0] * x[1], a * x[0] * x[1] - x[1]], 2, {}),
        (jg.ODE, lambda m, x, a, k: [x[0] * (1 - m.exp(-x[1])), -x[1]], 2, {}),
        (jg.ODE, lambda m, x, a, k: m.array([-a, a]) * x[0] * x[1] / x.sum(), 2, {}),
        (jg.ODE, lambda m, x, a, k: x * (1 - x) * (a * x - k), 1, {"space": "unit"}),
        (jg.ODE, lambda m, x, a, k: x * (x / (x @ x) - 1), 3, {"space": "simplex"}),
        (jg.Map, lambda m, x, a, k: a * x * (1 - x), 1, {}),
    ],
)
def test_a_model_that_floats_get_right_runs_as_written(kind, formula, n, options):
    assert Chart(build(kind, formula, n, **options)).equations(np.zeros(n)) is None


def test_a_lattice_is_rewritten_in_as_few_operations_as_a_small_one():
    def lattice(n):
        dispersal = 0.8 * np.eye(n) + 0.1 * (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0))
        return Chart(build(jg.Map, lambda m, x, a, k: dispersal @ (x * m.exp(9 * (1 - x))), n))

    def following(chart, u):
        return chart.equations(u).generation(0.0, chart.wide_values(u)[0]).log()

    small, large = (
        jax.make_jaxpr(functools.partial(following, lattice(n)))(np.zeros(n)) for n in (10, 40)
    )
    assert len(large.eqns) < 1.5 * len(small.eqns)
    # Patches that are all alike exchange nothing on balance, and crash together.
    found = jax.jit(functools.partial(following, lattice(40)))(np.full(40, np.log(300)))
    np.testing.assert_allclose(found, np.log(300) + 9 * (1 - 300))
