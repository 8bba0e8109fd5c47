"""Go on after events: apply those that are due, and take the new state into the chart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxgame.common._status import Status
from jaxgame.dynamics import _event_location
from jaxgame.dynamics._chart import Chart, Coordinates, limits
from jaxgame.dynamics._event_location import Watch
from jaxgame.dynamics._step_control import RUNNING
from jaxgame.models._model import space_of
from jaxgame.models._space import contains

Enter = Callable[[Array], tuple[Coordinates, Array]]
"""From a state to its coordinates, and which of those are plain."""


class Firing(NamedTuple):
    """The part of a driver's state that events change. The fields are `SolverState`'s."""

    u: Coordinates
    plain: Array
    reach: Array
    h: Array
    watch: Watch
    status: Array


def fire(model: Any, chart: Chart, enter: Enter, t: Array, old: Firing) -> tuple[Firing, Array]:
    """A run after the events that are due at `t`, and the model's state then."""
    before = chart.state(old.u)
    watch, x = _event_location.apply_due(model, old.watch, t, before)
    u, plain = carried_over(chart, old.u, before, x, *enter(x))
    status = jnp.where(watch.stopped & (old.status == RUNNING), Status.OK, old.status)
    status = jnp.where(_event_location.piling_up(old.watch, t), Status.STEP_TOO_SMALL, status)
    new = Firing(
        u=u,
        plain=plain,
        reach=jnp.where(plain == old.plain, old.reach, u),  # It is in the coordinate's own units.
        h=_event_location.restart(model, old.watch, old.h),
        watch=watch,
        status=jnp.where(contains(space_of(model), x), status, Status.LEFT_SPACE),
    )
    return new, x


def carried_over(
    chart: Chart, old: Coordinates, before: Array, after: Array, new: Coordinates, plain: Array
) -> tuple[Coordinates, Array]:
    """The coordinates after a jump from the state `before` to `after`, and which are plain.

    A state that the jump left alone keeps its `old` coordinate. That may hold more than the state
    does: a logarithm of -1000 is the state 0, from which the type could never come back.
    """
    same = after == before
    # The weights of a simplex have a common total, so all stay or none.
    if chart.many_sums:
        moved = jnp.pad(~same, (0, chart.size - chart.n)).astype(old.dtype)
        same = jnp.where(chart.upper, chart.totals(moved), moved) == 0
    else:
        for part in chart.slacks:
            same = jnp.append(same, same[part].all())
        for members in chart.simplices:
            same = jnp.where(members, (same | ~members).all(), same)
    if chart.root:
        return jnp.where(same, old, new), plain & ~(same & (old != 0))
    old = old + _relative_change(chart.extend(before), chart.extend(after))
    return jnp.where(same & chart.curved, old, new), plain & ~(same & chart.curved)


def _relative_change(before: Array, after: Array) -> Array:
    """Where nothing changed this is zero, but has the derivative of the jump, as by a dose of 0."""
    held = (before > limits(before).tiny ** 0.5) & (before < jnp.inf)
    return jnp.where(held, after - before, 0) / stop_gradient(jnp.where(held, before, 1))
