"""Why a run cannot go on: the tests behind each `Status` that a solve may end with."""

import jax.numpy as jnp
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart, limits
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import contains

# A state's growth can be the cause of a singularity if its pace is at least this part of the
# greatest. One that stays finite while another reaches zero is slower by far.
_DRIVING = 1e-3


def overflowing(chart: Chart, u: Array) -> Array:
    """Whether the state is so large that a product of three entries may overflow.

    NaN from a model is then put down to the growth, and not to the model.
    """
    return (jnp.abs(chart.values(u)) > limits(u).huge ** 0.33).any()


def why_stuck(chart: Chart, t: Array, u: Array, f: Array, weight: Array, reach: Array) -> Array:
    """The status of a point whose step has shrunk to nothing.

    The state that changes fastest, in relative terms, is to blame, unless another's blow-up drives
    it. The first of these holds:

    - `DIVERGED` if that one grows and is as large as it has ever been, or any is `overflowing`;
    - `NOT_FINITE` if the velocity is not finite;
    - `LEFT_SPACE` if it is bounded and falls, since it reaches its edge in finite time;
    - `STEP_TOO_SMALL`.
    """
    speed = jnp.abs(f * weight)
    fastest = speed >= jnp.max(speed)
    growing = jnp.where(chart.curved, f > 0, f * u > 0)
    size = jnp.where(chart.curved, u, jnp.abs(u))
    # A blow-up at the time T has a speed of about 1 / (T - t). A type that it crushes may have any
    # multiple of that, but then it has also fallen by that many more e-folds.
    tiny = limits(u).tiny
    fall = jnp.where(chart.curved, reach - u, jnp.log((reach + tiny) / (size + tiny)))
    pace = speed / jnp.maximum(fall, 1)
    singular = (speed * jnp.abs(t) > limits(u).eps ** -0.5) & (speed > _DRIVING * jnp.max(pace))
    blamed = fastest | (singular & ~chart.upper)
    diverging = (blamed & growing & (size >= reach)).any() & (jnp.max(speed) > 0)
    leaving = (fastest & chart.bounded & (f < 0)).any()
    status = jnp.where(leaving, Status.LEFT_SPACE, Status.STEP_TOO_SMALL)
    status = jnp.where(jnp.isfinite(f).all(), status, Status.NOT_FINITE)
    return jnp.where(overflowing(chart, u) | diverging, Status.DIVERGED, status)


def iterate_status(model: Model, x: Array, otherwise: Array | int) -> Array:
    """What is wrong with a map's state, or `otherwise` if it lies in the model's space."""
    status = jnp.where(jnp.isnan(x).any(), Status.NOT_FINITE, Status.LEFT_SPACE)
    status = jnp.where(jnp.isinf(x).any(), Status.DIVERGED, status)
    return jnp.where(contains(space_of(model), x), otherwise, status)
