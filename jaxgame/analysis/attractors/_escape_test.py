"""Whether a run leaves for good: to infinity, or with every abundance to zero.

The integrator itself reports a blow-up in finite time.
"""

import jax.numpy as jnp

from jaxgame.analysis.attractors._position import Box, Flag, Vector, absent
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import SolverState

# Growth by this factor, which is about this many e-folds, is taken to be without bound. It is
# beyond any real model's capacity, and the product of three such states is still a float.
DIVERGED_FACTOR, DIVERGED_E_FOLDS = 1e100, 230
# Steps grow without limit on a run that all but stops. It is given up before time overflows.
LATEST_TIME = 1e200
# A fall by this many e-folds (1e-304) is all the range that a float has.
VANISHED_E_FOLDS = 700


def has_diverged(chart: Chart, u: Vector, start: Vector) -> Flag:
    """|x| > DIVERGED_FACTOR * max(|x at the start|, 1) for some state."""
    as_logarithm = u > jnp.maximum(start, 0) + DIVERGED_E_FOLDS
    as_number = jnp.abs(u) > DIVERGED_FACTOR * jnp.maximum(jnp.abs(start), 1)
    return pick(chart.curved, as_logarithm, as_number).any()


def has_vanished(chart: Chart, path: SolverState, window: Box, first: Vector) -> Flag:
    """Whether each type stayed VANISHED_E_FOLDS below its peak all window, and fell from `first`.

    The equilibrium test misses this if the types' shares never settle while their total vanishes.
    """
    vanished = (window.high < path.reach - VANISHED_E_FOLDS) & (path.u < first)
    return (absent(chart, path) | vanished).all()
