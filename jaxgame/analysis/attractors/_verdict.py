"""What the search for an attractor hands to the run that takes its averages."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors._poincare import Box
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState


def tolerance_for_motion(rtol: Array) -> Callable[[Array], Array]:
    """A small orbit needs errors that are small beside itself, not merely beside the state."""
    return lambda change: rtol * jnp.minimum(30 * change, 1) + 1e-14


def in_logarithms(chart: Chart, path: SolverState, x0: Array) -> Array:
    """Which states have a logarithm for a height."""
    return pick(chart.real, path.sealed & (chart.extend(x0) > 0), np.ones(chart.size, bool))


def as_heights(chart: Chart, logarithmic: Array, u: Array) -> Array:
    """The heights of coordinates in which only real states are plain."""
    return (
        jnp.where(chart.real & logarithmic, jnp.log(jnp.abs(u) + 1e-300), u)
        if chart.real.any()
        else u
    )


class Fate(NamedTuple):
    """The verdict, and the stretch of the attractor over which to take averages."""

    outcome: Array
    t: Array
    u: Array
    plain: Array
    duration: Array
    dead: Array
    box: Box
    end: Array
    """The heights at which the stretch ends."""
    scales: Array
    lead: Array
    """The state whose level marks the end of a period, if any does."""
    if_sensitive: Array
    """Whether the verdict holds only if a second run of the stretch ends elsewhere."""
