"""Why a run cannot go on: the tests behind each `Status` that a solve may end with."""

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, limits
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import contains


def pushed_out(chart: Chart, u: Array, f: Array) -> Array:
    """Whether the field drives a state on past the edge of its space: u < 0 and du/dt < 0.

    Only a plain coordinate can be there. Rounding alone may leave one just below zero.
    """
    return (chart.plain & (u < 0) & (f < 0)).any()


def overflowing(chart: Chart, u: Array) -> Array:
    """Whether the state is so large that a product of three entries may overflow.

    NaN from a model is then put down to the growth, and not to the model.
    """
    return (jnp.abs(chart.values(u)) > limits(u).huge ** 0.33).any()


def why_stuck(chart: Chart, u: Array, f: Array, weight: Array, reach: Array) -> Array:
    """The status of a point whose step has shrunk to nothing.

    The state that changes fastest, in relative terms, is to blame. The first of these holds:

    - `DIVERGED` if it grows and is as large as it has ever been, or any state is `overflowing`;
    - `NOT_FINITE` if the velocity is not finite;
    - `LEFT_SPACE` if it is bounded and falls, since it reaches its edge in finite time;
    - `STEP_TOO_SMALL`.
    """
    speed = jnp.abs(f * weight)
    fastest = speed >= jnp.max(speed)
    growing = jnp.where(chart.curved, f > 0, f * u > 0)
    size = jnp.where(chart.curved, u, jnp.abs(u))
    diverging = (fastest & growing & (size >= reach)).any() & (jnp.max(speed) > 0)
    leaving = (fastest & chart.bounded & (f < 0)).any()
    status = jnp.where(leaving, Status.LEFT_SPACE, Status.STEP_TOO_SMALL)
    status = jnp.where(jnp.isfinite(f).all(), status, Status.NOT_FINITE)
    return jnp.where(overflowing(chart, u) | diverging, Status.DIVERGED, status)


def iterate_status(model: Model, x: Array, otherwise: Array | int) -> Array:
    """What is wrong with a map's state, or `otherwise` if it lies in the model's space."""
    status = jnp.where(jnp.isnan(x).any(), Status.NOT_FINITE, Status.LEFT_SPACE)
    status = jnp.where(jnp.isinf(x).any(), Status.DIVERGED, status)
    return jnp.where(contains(space_of(model), x), otherwise, status)
