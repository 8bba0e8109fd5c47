"""The wide engine against JAX itself, on arrays whose rows do not fill their vectors."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxgame.lanes import _machine
from jaxgame.lanes._loop import Direct, Unsupported
from jaxgame.lanes._traced import trace_loop
from jaxgame.lanes.wide._kernel import WideKernel
from jaxgame.lanes.wide._program import translate

WIDTHS = [width for width in (2, 4, 8) if width <= _machine.host().width]


def kernel(loop, example, width=None):
    target = _machine.host()._replace(width=width or _machine.host().width)
    return WideKernel(trace_loop(loop, example), target)


def dominant(a):
    return jnp.tanh(a) + 2 * len(a) * jnp.eye(len(a))[::-1]  # It needs pivoting.


def swapping(a, x):
    """The carried arrays change places and are read off their own places."""

    def body(c):
        i, u, v = c
        return i + 1, jnp.roll(v, 1) / 2, u[::-1] + v[i % len(v)]

    return lax.while_loop(lambda c: c[0] < 3 + (x[0] > 0), body, (0, x, a[0]))[2]


def halvings(v):
    return lax.while_loop(lambda c: abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (v, 0.0))[1]


def index(x):
    return jnp.floor(abs(x) * 7).astype(int) % (len(x) + 2) - 1  # Some lie outside.


def blocks(a):
    return jnp.stack([dominant(a), dominant(a.T) / 2])


# Each takes a matrix and a vector of one size, and gives a vector (v) or a matrix (m).
OPERATIONS = {
    "v product": lambda a, x: a @ x,
    "v transposed product": lambda a, x: x @ a,
    "v product with a diagonal": lambda a, x: a[::-1] @ jnp.diagonal(a),
    "v products of parts": lambda a, x: jnp.append(a[1:, 1:] @ x[1:], x @ x),
    "v sums": lambda a, x: a.sum(0) - a.sum(1) + a.sum() + jnp.tanh(a).prod(0),
    "v extremes": lambda a, x: a.max(0) + a.min(1) + a.max() - x.min(),
    "v flags": lambda a, x: (a > x).any(0) + 2.0 * (a > -1).all(1) + (a > 0).sum(1) + (x > 1).max(),
    "v places": lambda a, x: 1.0 * a.argmax(0) + a.argmin(1) + x.argmax(),
    "v running": lambda a, x: jnp.cumsum(x) + lax.cummax(x, reverse=True),
    "v sort": lambda a, x: jnp.sort(x) + jnp.argsort(jnp.round(x)) + jnp.sort(a, 0)[1],
    "v stencil": lambda a, x: jnp.diff(jnp.pad(x, 1, mode="edge"), 2) + jnp.roll(x, 2),
    "v convolution": lambda a, x: (
        jnp.convolve(x, a[0], "same") + jnp.correlate(x, a[1, :3], "same")
    ),
    "m convolution": lambda a, x: jax.scipy.signal.convolve2d(a, a[:3, :2], "same"),
    "m dilated convolution": lambda a, x: lax.conv_general_dilated(
        a[None], jnp.stack([a, a.T]), [2], [(2, 1)], [2], [3], ("NWC", "WOI", "NWC")
    )[0],
    "v pad": lambda a, x: lax.pad(x, 2.0, [(-1, 3, 1)])[: len(x)],
    "v gather": lambda a, x: x[index(x)] + a.at[index(x), 1].get(mode="fill", fill_value=3.0),
    "v scatter": lambda a, x: x.at[index(x)].add(a[0]).at[1].set(4.0).at[::2].max(0.5),
    "v window": lambda a, x: lax.dynamic_update_slice(x, a[index(x)[0], :2], [index(x)[1]]),
    "v swapping": swapping,
    "v loop under vmap": lambda a, x: jax.vmap(halvings)(x),
    "v switch": lambda a, x: lax.switch(index(x)[0], [jnp.sin, lambda x: a @ x, jnp.flip], x),
    "v solve": lambda a, x: jnp.linalg.solve(dominant(a), x),
    "v factor and solve": lambda a, x: lu_solve(lu_factor(dominant(a)), x, trans=1),
    "v stacked solve": lambda a, x: jnp.linalg.solve(blocks(a), a[:2, :, None]).sum((0, 2)),
    "v gradient": lambda a, x: jax.grad(lambda v: jax.nn.logsumexp(a @ v[::-1]))(x),
    "v float32": lambda a, x: (jnp.round(a).astype("f4") @ jnp.round(x).astype("f4")).astype("f8"),
    "v constants": lambda a, x: np.tri(len(x)) @ jnp.where(np.arange(len(x)) % 3 == 0, x, 1),
    "v empty": lambda a, x: jnp.concatenate([x[:0], x]) + a[:, :0].sum(1) + a[:, :0] @ x[:0],
    "m product": lambda a, x: a @ a.T + a.T @ (a * x) + a[::-1] @ a,
    "m stacked product": lambda a, x: jnp.einsum("sij,sjk->ki", blocks(a), blocks(a)) / len(a) ** 2,
    "m batched product": lambda a, x: jnp.tile(
        jnp.einsum("sij,j->si", blocks(a), x)[:1], (len(a), 1)
    ),
    "m layout": lambda a, x: a.ravel()[::-1].reshape(a.shape) + jnp.stack([x, -x], 1).T[1],
    "m three axes": lambda a, x: (a[:, None] * x[:, None]).transpose(2, 0, 1).sum(1),
    "m columns": lambda a, x: jnp.concatenate([a[:, 2:], x[:, None], a[:, :1]], 1),
    "m rows": lambda a, x: a[index(x)].at[index(x)].add(a.T) + jnp.diag(x),
    "m running": lambda a, x: jnp.cumsum(a, 1) - jnp.cumsum(a, 0),
    "m scan": lambda a, x: lax.scan(lambda c, r: (jnp.tanh(c + r), c), x, a.T, reverse=True)[1],
    "m Jacobian": lambda a, x: jax.jacfwd(lambda v: v * (1 - a @ v))(x),
    "m inverse": lambda a, x: jnp.linalg.inv(dominant(a)) + jnp.linalg.slogdet(dominant(a))[1],
    "m Cholesky": lambda a, x: jnp.linalg.cholesky(a @ a.T + jnp.eye(len(a))),
    "m right solve": lambda a, x: lax.linalg.triangular_solve(dominant(a)[::-1], a, lower=True),
}


def run(steps, point):
    values = list(point)
    for name, a, x in steps:
        values.append(OPERATIONS[name](values[a], values[x]))
        values.append(2 * jnp.sin(values[-1]))
    return values


def check(seed, n, width):
    """Every operation once, on earlier values, and compared on the kernel's own inputs to it."""
    rng, kinds, steps = random.Random(seed), {"m": [0], "v": [1]}, []
    for name in rng.sample(list(OPERATIONS), len(OPERATIONS)):
        steps.append((name, *(rng.choice(kinds[k][: rng.choice([1, None])]) for k in "mv")))
        kinds[name[0]].append(2 * len(steps) + 1)
    normal = np.random.default_rng(seed).normal
    points = (normal(size=(5, n, n)), normal(size=(5, n)))
    values = kernel(Direct(functools.partial(run, steps)), [a[0] for a in points], width)(points)
    for found, (name, a, x) in zip(values[2::2], steps, strict=True):
        expected = jax.jit(jax.vmap(OPERATIONS[name]))(values[a], values[x])
        np.testing.assert_allclose(found, expected, 1e-10, 1e-11, err_msg=name)


def test_a_random_program_of_arrays():
    check(0, 7, WIDTHS[-1])


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 8, 53])
def test_random_programs_of_other_sizes(n):
    check(n, n, WIDTHS[n % len(WIDTHS)])


class Powers:
    """Multiplies by a matrix that is made from the point at every step."""

    def start(self, point):
        return point["x"], 0

    def step(self, point, state):
        matrix = jnp.tanh(point["a"] * point["scale"]) / len(point["a"])
        return matrix @ state[0] + state[0] @ matrix, state[1] + 1

    def done(self, point, state):
        return state[1] == point["steps"]

    def finish(self, point, state):
        return state[0]


def powers(n, count=4):
    normal = np.random.default_rng(n).normal
    shared = np.broadcast_to(normal(size=(n, n)).T, (count, n, n))
    return {
        "a": shared,
        "scale": normal(size=count),
        "x": normal(size=(count, n)),
        "steps": np.arange(count),
    }


@pytest.mark.parametrize("n", [2, 13, 49, 150])
def test_what_depends_on_the_point_alone_is_right_at_each_point(n):
    points = powers(n)
    found = kernel(Powers(), {k: a[0] for k, a in points.items()})(points, threads=2)
    for x, a, scale, start, steps in zip(found, *points.values(), strict=True):
        matrix = np.tanh(a * scale) / n
        expected = np.linalg.matrix_power(matrix + matrix.T, steps) @ start
        np.testing.assert_allclose(x, expected, 1e-11, 1e-15)


def test_the_code_does_not_grow_with_the_arrays_and_a_step_computes_no_matrix():
    def code(n):
        return translate(
            trace_loop(Powers(), {k: a[0] for k, a in powers(n).items()}), 4
        ).arithmetic

    small, large = code(142), code(1006)
    assert large.count("\n") <= 1.02 * small.count("\n")
    step, prepare = (large.split(f"@{name}(")[1].split("}")[0] for name in ("step", "prepare"))
    assert "fdiv" in prepare  # Of the tanh.
    assert "fdiv" not in step


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    matrices = np.array([[[4.0, 2], [2, 2]], [[1, 2], [2, 1]]])
    good, bad = kernel(Direct(jnp.linalg.cholesky), matrices[0])(matrices)
    assert good.tolist() == [[2, 0], [1, 1]]
    assert np.isnan(bad[np.tril_indices(2)]).all()


@pytest.mark.parametrize(
    ("function", "name"), [(jnp.linalg.eigvalsh, "eigh"), (lambda a: (a * 1j).imag, "complex")]
)
def test_what_has_no_rule_is_named(function, name):
    with pytest.raises(Unsupported, match=name):
        kernel(Direct(function), np.eye(3))


@pytest.mark.parametrize("shape", [(301,), (19, 23), (2, 300), (150, 3)])
def test_large_arrays_are_shifted_and_stacked_without_a_copy(shape):
    """In a loop, where the array that is read off its places is also the one to be written."""

    def shifted(x):
        for axis in range(x.ndim):
            edge, rest = (lax.slice_in_dim(x, *ends, axis=axis) for ends in ((0, 1), (0, -1)))
            x = jnp.roll(x, -1, axis) - jnp.concatenate([edge, rest], axis) / 2
        return x

    def function(x):
        x = lax.fori_loop(0, 3, lambda i, x: shifted(x), x)
        return jnp.stack([jnp.roll(x, 1, 0), jnp.tanh(x) * x, jnp.tanh(x)])

    x = np.random.default_rng(0).normal(size=shape)
    found = kernel(Direct(function), x)(x[None])[0]
    np.testing.assert_allclose(found, jax.jit(function)(x), rtol=1e-12, atol=1e-13)
