"""Patterns that are read from a trace, against the Jacobian's own zeros at a random point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.signal import convolve2d
from scipy import sparse

from jaxgame.dynamics.sparse._colouring import colours
from jaxgame.dynamics.sparse._pattern import structure_of

N, RNG = 36, np.random.default_rng(0)
SOURCES, TARGETS = RNG.integers(0, N, (2, 50))
LINE = np.eye(6, k=1) + np.eye(6, k=-2)


def grid(x):
    return x.reshape(6, 6)


# `a` is traced, as a parameter is.
FUNCTIONS = {
    "ring": lambda x, a: jnp.roll(x, 1) * jnp.exp(x) / (1 + x[::-1]),
    "edges": lambda x, a: jnp.diff(jnp.pad(grid(x), 1, mode="reflect"), 2, 0)[:, 1:-1],
    "species": lambda x, a: jnp.stack([u * grid(x)[0] for u in grid(x)], 1),
    "set": lambda x, a: (
        x.at[0].set(x[5]).at[np.array([3, 9])].set(x[20:22], unique_indices=True).at[1:3].mul(x[7])
    ),
    "network": lambda x, a: x.at[TARGETS].add(a[0, 0] * x[SOURCES] ** 2),
    "computed index": lambda x, a: x[(jnp.arange(N) * 5 + 1) % N],
    "beyond the end": lambda x, a: x.at[np.arange(N) + 3].get(mode="fill", fill_value=2.0),
    "cell totals": lambda x, a: grid(x) / grid(x).sum(1, keepdims=True),
    "constant matrix": lambda x, a: LINE @ grid(x) + grid(x) @ LINE,
    "game in each cell": lambda x, a: x.reshape(12, 3) @ a.T,
    "batched product": lambda x, a: jnp.einsum("cij,cjk->cki", *[x.reshape(4, 3, 3)] * 2),
    "convolution": lambda x, a: convolve2d(
        grid(x), np.array([[0, 1.0, 0], [2, 3, 0], [0, 0, 4]]), "same"
    ),
    "kernel parameter": lambda x, a: jnp.convolve(x, a[0], "same"),
    "branch": lambda x, a: jax.lax.cond(a[0, 0] > 0, lambda: x * jnp.roll(x, 2), lambda: x + x),
    "own derivative": lambda x, a: jax.nn.softplus(jnp.roll(x, 3)),
}


def found_and_true(function, n=N):
    x, a, found = RNG.uniform(1, 2, n), RNG.uniform(1, 2, (3, 3)), []

    @jax.jit
    def jacobian(x, a):
        found.append(structure_of(lambda x: function(x, a).ravel(), x).pattern)
        return jax.jacfwd(lambda x: function(x, a).ravel())(x)

    true = np.asarray(jacobian(x, a)) != 0
    return found[0], true


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_is_that_of_the_jacobian(name):
    found, true = found_and_true(FUNCTIONS[name])
    assert (found.toarray() == true).all()


def test_an_entry_that_is_switched_off_is_kept():
    found, true = found_and_true(lambda x, a: jnp.where(x > 10, jnp.roll(x, 1), x))
    assert (true == np.eye(N)).all()
    assert (found.toarray() == np.eye(N) + np.roll(np.eye(N), 1, 0)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: x - x.mean(),
        lambda x, a: jnp.cumsum(x),
        lambda x, a: x[(x * 100).astype(int)],
        lambda x, a: jnp.fft.ifft(jnp.fft.fft(x) ** 2).real,
    ],
    ids=["mean", "cumsum", "index from the state", "fft"],
)
def test_what_is_full_or_unknown_counts_as_dense(function):
    assert found_and_true(function, 300)[0] is None


def test_linked_rows_differ_in_colour():
    linked = sparse.random_array((200, 200), density=0.02, rng=RNG).astype(bool).tocsr()
    (rows, columns), colour = linked.tocoo().coords, colours(linked)
    assert ((colour[rows] != colour[columns]) | (rows == columns)).all()
    assert colour.max() <= (linked + linked.T).sum(1).max()
