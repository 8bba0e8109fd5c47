"""A model's field and its derivatives, compiled once and called from NumPy.

All parameters travel as one flat vector `theta`, and those that vary are picked by an argument,
so another parameter, value or range compiles nothing. Each derivative compiles when first used.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._cache import cached
from jaxgame.common._code import code_of, trace
from jaxgame.common._jaxpr import ClosedJaxpr, eagerly, jaxpr_as_fun
from jaxgame.lanes._vmapped import in_blocks
from jaxgame.models._flat import flatten, with_vector
from jaxgame.models._model import Model, field
from jaxgame.models._parameters import parameters
from jaxgame.models._switches import has_jumps, has_kinks, switches_of
from jaxgame.models._tracing import model_jit
from jaxgame.models._traits import diffusion_of, has_diffusion

# Stacks of states go through in blocks of one size, so that a new mesh compiles nothing.
_BLOCK = 128
MOST_STATES_IF_NARROW = 32
"""Up to so many states, it is quicker to make do with a derivative that is compiled already than to
compile one that fits the need."""


class _Compiled:
    """Built from a jaxpr, so a later change to the user's closure cannot reach it."""

    def __init__(self, jaxpr: ClosedJaxpr):
        def f(x: Array, theta: Array) -> Array:
            return jaxpr_as_fun(jaxpr)(x, theta)[0]

        def linear(x: Array, theta: Array, directions: Array) -> Array:
            moved = jax.vmap(lambda d: jax.jvp(lambda p: f(x, p), (theta,), (d,))[1])(directions)
            return jnp.column_stack([f(x, theta), jax.jacfwd(f)(x, theta), moved.T])

        def pullback(z: Array, along: Array, weights: Array) -> Array:
            n = weights.shape[1]

            def scalar(z: Array) -> Array:
                value, slope = jax.jvp(lambda z: f(z[:n], z[n:]), (z,), (along,))
                return weights[0] @ value + weights[1] @ slope

            return jax.grad(scalar)(z)

        def hessian(x: Array, theta: Array, directions: Array, weights: Array) -> Array:
            def scalar(x: Array, shifts: Array) -> Array:
                return weights @ f(x, theta + shifts @ directions)

            # Block by block, so that no column of a state carries a copy of the parameters.
            at = (x, jnp.zeros(len(directions)))
            in_states = jax.jacfwd(jax.grad(scalar))(*at)
            mixed, in_parameters = jax.jacfwd(jax.grad(scalar, (0, 1)), 1)(*at)
            return jnp.block([[in_states, mixed], [mixed.T, in_parameters]])

        def multilinear(x: Array, theta: Array, v: Array) -> Array:
            def first(x: Array) -> Array:
                return jax.jvp(lambda x: f(x, theta), (x,), (v[0],))[1]

            return jnp.stack(jax.jvp(lambda x: jax.jvp(first, (x,), (v[1],))[1], (x,), (v[2],)))

        self.value = jax.jit(f)
        self.linear = jax.jit(linear)
        self.batch = jax.jit(jax.vmap(linear, (0, None, None)))
        self.each = jax.jit(jax.vmap(linear, (0, 0, None)))
        self.pullback = jax.jit(pullback)
        self.hessian = jax.jit(hessian)
        self.multilinear = jax.jit(multilinear)


@cached(32, code_of)
def _compiled(jaxpr: ClosedJaxpr) -> _Compiled:
    return _Compiled(jaxpr)


@functools.lru_cache(8)
def _directions(size: int, *varied: int) -> Array:
    """A change of all `size` parameters for each of up to two that vary, kept on the device."""
    directions = np.zeros((2, size))
    directions[range(len(varied)), varied] = 1
    with eagerly():
        return jnp.asarray(directions)


@model_jit
def _sides(model: Model, x: Array, theta: np.ndarray) -> Array:
    switches = switches_of(with_vector(model, theta))
    assert switches is not None
    return jax.vmap(lambda row: switches.sides(0.0, row))(x)


class Field:
    """The field f(x, theta) of a checked model that does not depend on time."""

    def __init__(self, model: Model):
        self.model = model
        self.theta: np.ndarray = flatten(parameters(model))
        self.size = len(model.states)
        jaxpr = trace(
            lambda x, theta: field(with_vector(model, theta), jnp.zeros(()), x),
            np.zeros(self.size),
            self.theta,
        )
        self._code = _compiled(jaxpr)

    @functools.cached_property
    def has_jumps(self) -> bool:
        return has_jumps(self.model)

    @functools.cached_property
    def has_kinks(self) -> bool:
        return has_kinks(self.model)

    @functools.cached_property
    def has_diffusion(self) -> bool:
        return has_diffusion(self.model)

    @functools.cached_property
    def _diffusion(self) -> _Compiled:
        """As a field of theta alone, so that it needs no compiled code of another kind."""
        return _compiled(
            trace(
                lambda _, theta: diffusion_of(with_vector(self.model, theta)),
                np.zeros(self.size),
                self.theta,
            )
        )

    def diffusion(self, theta: np.ndarray) -> np.ndarray:
        """Each state's coefficient, for a model that has them."""
        return np.asarray(self._diffusion.value(np.zeros(self.size), theta))

    def diffusion_slope(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in (x, theta) of weights·diffusion."""
        z, both = np.append(np.zeros(self.size), theta), np.array([weights, 0 * weights])
        return np.asarray(self._diffusion.pullback(z, 0 * z, both))

    def crosses_switch(self, x: np.ndarray, theta: np.ndarray) -> bool:
        """For a model that has jumps, whether one lies between some two rows of `x`."""
        sides = in_blocks(lambda block: _sides(self.model, block, theta), x, _BLOCK)
        return bool((sides != sides[0]).any())

    def value(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """f alone, at one state."""
        if self.size <= MOST_STATES_IF_NARROW:
            return self.linear(x, theta)[0]
        return np.asarray(self._code.value(x, theta))

    def linear(
        self, x: np.ndarray, theta: np.ndarray, varied: Sequence[int] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, its Jacobian, and a column for each of up to two parameters.

        `x` may be a stack, and then so may `theta`.
        """
        directions = _directions(theta.shape[-1], *varied)
        if x.ndim == 1:
            out = np.asarray(self._code.linear(x, theta, directions))
        elif theta.ndim == 2:
            out = in_blocks(lambda block: self._code.each(*block, directions), (x, theta), _BLOCK)
        else:
            out = in_blocks(lambda block: self._code.batch(block, theta, directions), x, _BLOCK)
        n = self.size
        return out[..., 0], out[..., 1 : n + 1], out[..., n + 1 : n + 1 + len(varied)]

    def pullback(
        self,
        x: np.ndarray,
        theta: np.ndarray,
        weights: np.ndarray,
        along: np.ndarray | None = None,
    ) -> np.ndarray:
        """The gradient in (x, theta) of weights·f, or of its derivative `along` (x, theta)."""
        z = np.concatenate([x, theta])
        # One compiled function serves both: the first row weighs f, and the second its derivative.
        direction, both = np.zeros(len(z)), np.zeros((2, self.size))
        if along is None:
            both[0] = weights
        else:
            both[1], direction[: len(along)] = weights, along
        return np.asarray(self._code.pullback(z, direction, both))

    def hessian(
        self, x: np.ndarray, theta: np.ndarray, varied: Sequence[int], weights: np.ndarray
    ) -> np.ndarray:
        """The second derivatives of weights·f, in the states and the parameters that vary."""
        size = self.size + len(varied)
        full = self._code.hessian(x, theta, _directions(len(theta), *varied), weights)
        return np.asarray(full)[:size, :size]

    def multilinear(self, x: np.ndarray, theta: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
        """The second or third derivative in x, applied to two or three complex vectors."""
        for i, vector in enumerate(vectors):
            if np.iscomplexobj(vector):
                real, imaginary = (
                    self.multilinear(x, theta, *vectors[:i], part, *vectors[i + 1 :])
                    for part in (vector.real, vector.imag)
                )
                return real + 1j * imaginary
        # One compiled function gives the second derivative and the third.
        three = np.array([*vectors, vectors[0]][:3])
        return np.asarray(self._code.multilinear(x, theta, three))[len(vectors) - 2]
