"""Whether a run is on a chaotic attractor or a torus: its returns are stationary, but never close.

The returns of two windows, one after the other, must cover the same region. A slow spiral onto a
cycle could pass for that, so one of two more things must hold:

- the returns fill a curve, whose ends agree closely, as on a torus; or
- the run is sensitive to its start, as in chaos. `_averages` tests that, by solving the window
  again from a start that is a little off.

No finite run can tell a chaotic attractor from a longer chaotic transient. `has_waited` sets how
long a transient is outlasted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxgame.analysis.attractors._closure_test import LEAST_STROBOSCOPIC_SCALE, Return
from jaxgame.analysis.attractors._position import (
    Box,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
    first_largest,
)

# No verdict comes before this part of `max_steps`. Windows double, so two or three more still fit.
LEAST_WAIT = 1 / 8
# A transient's length goes by laps, and that wait gives a flow only a few hundred, which transients
# often outlast. So a window with fewer returns than this must be the last that `max_steps` allows.
AMPLE_RETURNS, LAST_WINDOW = 1024, 1 / 2
# Fewer returns say little about a region. The window before, half as long, needs half as many.
LEAST_RETURNS = 64
# The ends of the two ranges may differ, in all, by this part of their width. Chaos visits its
# extremes rarely, so it needs much room. A torus needs little, and a slow spiral must not get it.
SAME_REGION, SAME_CURVE = 0.4, 2e-3
# Returns spread over less than this part of the orbit's size may be a cycle and the solver's error.
LEAST_SPREAD = 1e-3
# An axis along which they move by less than this part of their spread is flat, and always agrees.
FLAT_AXIS = 1e-4
# Their widest axis is cut into bins, one for each bit of an integer. A curve hits many of them,
# where an orbit that spirals onto a cycle of a few returns hits few.
BINS, FILLED_BINS = 48, 20
# A fallen state is fading if its top sank by this many e-folds from one window to the next.
WINDOW_DECLINE = 5


class Window(NamedTuple):
    """What is kept of the returns within one window.

    A flow in the plane is never irregular (Poincaré-Bendixson), and has no `returns` or `bins`.
    """

    size: Number
    """How many there were."""
    returns: Any
    """A `Box` round them."""
    orbit: Box
    """The range of the whole run, between the returns too."""
    bins: Any
    """A bit for each bin that a return has hit. They span the returns of the window before."""

    @classmethod
    def empty(cls, like: Vector, planar: bool = False) -> "Window":
        return cls(
            size=jnp.zeros(()),
            returns=None if planar else Box.empty(like),
            orbit=Box.empty(like),
            bins=None if planar else jnp.zeros((), jnp.int64),
        )

    def emptied(self) -> "Window":
        return Window.empty(self.orbit.low, planar=self.returns is None)


class Recurrence(NamedTuple):
    """What two windows show."""

    stationary: Flag
    torus: Flag
    fading: Mask
    scales: Vector


def with_return(window: Window, previous: Window, latest: Return, metric: Metric) -> Window:
    window = window._replace(size=window.size + 1, orbit=window.orbit.joined(latest.lap))
    if (span := previous.returns) is None:
        return window
    dying = metric.fallen(previous.orbit.high)
    axis = first_largest(jnp.where(dying, 0, span.width / metric.units))
    offset = jnp.sum(jnp.where(axis, latest.point - span.low, 0))
    place = offset / jnp.sum(jnp.where(axis, span.width, 0))
    place = jnp.where((place > 0) & (place < 1), place, 0)  # All that is outside is in one bin.
    return window._replace(
        returns=window.returns.joined(Box.at(latest.point)),
        bins=window.bins | (1 << (BINS * place).astype(jnp.int64)),
    )


def has_waited(window: Window, steps: Number, max_steps: Number) -> Flag:
    return steps >= jnp.where(window.size >= AMPLE_RETURNS, LEAST_WAIT, LAST_WINDOW) * max_steps


def ranges_agree(new: Box, old: Box, within: float, flat: Vector, fading: Mask) -> Flag:
    """|Δ low| + |Δ high| <= within * (the width of both together) + flat, on each axis."""
    shift = jnp.abs(new.low - old.low) + jnp.abs(new.high - old.high)
    return (fading | (shift <= within * new.joined(old).width + flat)).all()


def fills_a_curve(bins: Int[Array, ""]) -> Flag:
    """Whether FILLED_BINS of the BINS were hit."""
    return jnp.sum((bins >> jnp.arange(BINS)) & 1) >= FILLED_BINS


def compare(window: Window, previous: Window, metric: Metric) -> Recurrence:
    sank = window.orbit.high < previous.orbit.high - WINDOW_DECLINE
    fading = metric.fallen(previous.orbit.high) & sank
    scales = metric.scales(window.orbit, fading, least=LEAST_STROBOSCOPIC_SCALE)
    new, old = window.returns, previous.returns
    spread = jnp.max(jnp.where(fading, 0, new.joined(old).width / scales))
    flat = FLAT_AXIS * spread * scales
    enough = (window.size >= LEAST_RETURNS) & (previous.size >= LEAST_RETURNS / 2)
    same_region = ranges_agree(new, old, SAME_REGION, flat, fading)
    return Recurrence(
        stationary=enough & (spread >= LEAST_SPREAD) & same_region,
        torus=fills_a_curve(window.bins) & ranges_agree(new, old, SAME_CURVE, flat, fading),
        fading=fading,
        scales=scales,
    )
