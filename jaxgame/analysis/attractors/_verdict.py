"""What the classifier hands on: to the run that takes the averages, and to the last tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import Box, Flag, Mask, Number, Vector
from jaxgame.dynamics._chart import Chart


class Verdict(NamedTuple):
    """An outcome, and the stretch of the attractor over which to confirm it and take averages."""

    outcome: Number
    """An `Outcome`; 0 while there is none."""
    t: Number
    u: Vector
    plain: Mask
    """These three are the integrator's state at the start of the stretch."""
    duration: Number
    """A period, or a window. It is 0 for a state of rest and for a heteroclinic cycle."""
    lost: Mask
    """The states that tend to zero."""
    box: Box
    end: Vector
    scales: Vector
    """The stretch's range of positions, where it ended, and the scales of distances on it."""
    section_axis: Mask
    """The coordinate whose level marks the end of a period, if any does."""
    needs_sensitivity: Flag
    """Whether the verdict holds only if a run of the stretch from beside it ends elsewhere."""
    piece: tuple[Array, Array] | None = None
    """If the model has switches, the `sides` and `others` of the piece on which the run rests."""

    @classmethod
    def undecided(cls, u: Vector, piece: tuple[Array, Array] | None = None) -> "Verdict":
        zero, none = jnp.zeros(()), jnp.zeros(len(u), bool)
        return cls(
            outcome=zero,
            t=zero,
            u=u,
            plain=none,
            duration=zero,
            lost=none,
            box=Box.at(u),
            end=u,
            scales=u,
            section_axis=none,
            needs_sensitivity=jnp.array(False),
            piece=piece,
        )


class Remarks(NamedTuple):
    """What else the classifier saw. Those that may be None are so if the model `is_planar`."""

    unmoved: Flag
    """Whether the run rests where it started."""
    confined: Flag
    """Whether it kept to a point, a face or a subspace, out of which no test has looked."""
    strict: Flag | None = None
    """Whether the search had turned strict."""
    may_drift: Flag | None = None
    """Whether leaps might help a run that has spent its steps."""
    banded: Flag | None = None
    """Whether the last window's returns kept to a few narrow bands, as those of a cycle do."""
    trend: Array | None = None
    """The sums of the last window's `Trend`."""
    across_ties: Vector | None = None
    """What `_ties.across` gives."""


def is_planar(chart: Chart, forcing: Forcing) -> bool:
    """Whether the model is a flow in one or two dimensions, which neither time nor events drive.

    Its closed orbits have one multiplier, which `_attraction_test` measures, and no room to drift.
    """
    driven = forcing.stroboscopic or forcing.aperiodic or forcing.events
    return not driven and chart.size - len(chart.simplices) <= 2
