"""The log-likelihood as a JAX function, for samplers.

The value and the gradient come from the fit's own solver and loss, through a callback, so there
is no second likelihood that could differ from the first.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.fitting.problem._losses import NegativeBinomial
from jaxgame.fitting.uncertainty._optimum import Optimum

# The size of the noise enters a closed form only, so a central difference of this relative step
# gives its derivative to ten digits.
_SIZE_STEP = 1e-5


def noise_size(optimum: Optimum) -> float:
    """The likeliest standard deviation, or dispersion; 1 for a loss that has neither."""
    noise = optimum.problem.noise
    if isinstance(noise, NegativeBinomial):
        return noise.k
    return 1.0 if noise.counts else noise.sigma or np.sqrt(optimum.loss / optimum.problem.count)


def log_likelihood(optimum: Optimum) -> Callable[[Array], Array]:
    """A function of one vector: all the unknowns, and then the size of the noise."""

    def on_host(vectors: Any) -> tuple[np.ndarray, np.ndarray]:
        vectors = np.asarray(vectors)
        value, gradient = _with_gradient(optimum, vectors.reshape(-1, vectors.shape[-1]))
        return value.reshape(vectors.shape[:-1]), gradient.reshape(vectors.shape)

    def both(vector: Array) -> tuple[Array, Array]:
        shapes = jax.ShapeDtypeStruct((), vector.dtype), jax.typeof(vector)
        return jax.pure_callback(on_host, shapes, vector, vmap_method="broadcast_all")

    @jax.custom_jvp
    def function(vector: Array) -> Array:
        return both(vector)[0]

    @function.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = both(primals[0])
        return value, jnp.vdot(gradient, tangents[0])

    return function


def _with_gradient(optimum: Optimum, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Outside the bounds, or where the solve fails, the value is -inf and the gradient 0."""
    problem, unknowns = optimum.problem, optimum.problem.unknowns
    values, gradients = np.full(len(vectors), -np.inf), np.zeros(vectors.shape)
    points, sizes = vectors[:, :-1], vectors[:, -1]
    allowed = ((unknowns.low <= points) & (points <= unknowns.high)).all(axis=1) & (sizes > 0)
    rows = np.flatnonzero(allowed & np.isfinite(vectors).all(axis=1))
    if not len(rows):
        return values, gradients
    y, index = problem.targets, unknowns.index[:, unknowns.slots]
    seen, field = np.isfinite(y), "k" if isinstance(problem.noise, NegativeBinomial) else "sigma"
    predicted = problem.predict(unknowns.position(points[rows]))
    for row, mu, slopes in zip(rows, *predicted, strict=True):
        changes: list[dict[str, Any]] = [
            {field: sizes[row] * (1 + step)} for step in (0, _SIZE_STEP, -_SIZE_STEP)
        ]
        noises = [dataclasses.replace(problem.noise, **change) for change in changes]
        with np.errstate(all="ignore"):
            value, above, below = (noise.log_likelihood(mu, y, problem.count) for noise in noises)
            residual, weight = noises[0].working(mu, y)
            pull = residual * weight / (1 if noises[0].counts else sizes[row] ** 2)
            by_slot = -np.where(seen[..., None], pull[..., None] * slopes, 0).sum(axis=(1, 2))
            by_size = (above - below) / (2 * _SIZE_STEP * sizes[row])
            # The log-likelihoods skip NaN, which a failed solve gives as well as a missing value.
            solved = np.isfinite(noises[0].terms(mu, y)[seen]).all()
        gradient = np.bincount(index[index >= 0], by_slot[index >= 0], points.shape[1])
        if solved and np.isfinite([value, by_size, *gradient]).all():
            values[row], gradients[row] = value, np.append(gradient, by_size)
    return values, gradients
