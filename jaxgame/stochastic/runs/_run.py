"""What every loop with chance takes and gives: a run, and where it stopped."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxgame.models._model import Model

Event = Callable[[Array, Array, Model], Array]
"""From (t, x, the model in its present environment), a level: the run stops once it is 0 or less.

It is part of a loop, so must be hashable.
"""


class Clock(NamedTuple):
    """The environment of one run."""

    now: Any
    """Its number, as a float."""
    jumps: Any
    """How many waiting times have been drawn. Gillespie's method uses neither this nor `ends`."""
    ends: Any
    """When it is next left."""


class Run(NamedTuple):
    """A run, and when to stop it. Event k always gets the same draws, so a run can resume."""

    model: Any
    key: Any
    number: Any
    """Which of its point's runs this is. With the `key`, it picks the random stream."""
    x: Any
    u: Any
    """The same in a `Chart`'s logarithms, which hold any rarity; NaN where `x` is to count. Counts
    have none."""
    t: Any
    events: Any
    """Or steps."""
    status: Any
    environment: Clock | None
    until: Any
    """The run stops at this time."""
    spacing: Any
    """The time between recorded rows, of which the first is at `until`."""
    t1: Any
    """The end of the last leg, or infinity. Default limits on the step are shares of it."""
    dt: Any
    """The step, or NaN if there is none or it follows the state."""
    coarse: Any
    """Whether to take two steps as one, with the same noise. That shows what the step does."""
    fewest: Any
    """Gillespie's method stops once fewer types than this are left."""
    max_events: Any
    max_count: Any


class Stop(NamedTuple):
    """Where a run stopped. For Gillespie's method, `t` is the time of its last event."""

    x: Any
    u: Any
    t: Any
    events: Any
    status: Any
    environment: Clock | None
    idle: Any
    """No reaction is possible, in any environment."""
    fired: Any
    """The loop's `Event` stopped it."""


def resumed(runs: Run, stop: Stop) -> Run:
    """The same runs, from where they stopped."""
    return runs._replace(
        **{name: getattr(stop, name) for name in Run._fields if name in Stop._fields}
    )
