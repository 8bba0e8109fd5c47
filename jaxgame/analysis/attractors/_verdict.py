"""What the classifier hands to the run that takes the averages."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxgame.analysis.attractors._position import Box, Flag, Mask, Number, Vector


class Verdict(NamedTuple):
    """An outcome, and the stretch of the attractor over which to confirm it and take averages."""

    outcome: Number
    """An `Outcome`; 0 while there is none."""
    t: Number
    u: Vector
    plain: Mask
    """These three are the integrator's state at the start of the stretch."""
    duration: Number
    """A period, or a window. It is 0 for an equilibrium and for a heteroclinic cycle."""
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

    @classmethod
    def undecided(cls, u: Vector) -> "Verdict":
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
        )
