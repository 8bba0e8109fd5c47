"""Find when events happen. A step that crosses a condition is taken again, shorter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._step_control import smallest_step
from jaxgame.models.wrappers._events import Hybrid


class Watch(NamedTuple):
    """Arrays have an entry for each event."""

    value: Array
    """The condition now."""
    scheduled: Array
    due: Array
    count: Array  # type: ignore[assignment]
    first: Array
    """When it first happened."""
    aim: Array
    """Where the next step must end, while a crossing is being located."""
    beyond: Array
    """A time known to lie past the crossing."""
    value_beyond: Array
    stopped: Array
    slope: Array
    """Of the condition over the last step, or NaN."""
    span: Array
    """The length of that step."""
    last: Array
    """When a crossing last made it happen."""

    @property
    def stop(self) -> Array:
        """The time that the next step may not pass."""
        return jnp.minimum(self.aim, jnp.min(self.scheduled))

    def before_schedule(self, t: Array) -> Array:
        """`t`, but just short of a scheduled time, at which the field may already have switched."""
        end = jnp.minimum(jnp.min(self.scheduled), limits(t).huge)
        return jnp.minimum(t, end - smallest_step(end))


def _schedule(model: Hybrid, t: Array, inclusive: bool) -> Array:
    """Each event's next time after `t`."""
    times = []
    for event in model.events:
        if event.every is not None:
            interval = model._timing(event.every)
            times.append((jnp.floor((t + 4 * smallest_step(t)) / interval) + 1) * interval)
        else:
            at = jnp.append(model._timing(() if event.at is None else event.at), jnp.inf)
            later = at >= t if inclusive else at > t + 4 * smallest_step(t)
            times.append(jnp.min(jnp.where(later, at, jnp.inf)))
    return jnp.stack([time.reshape(()) for time in times]).astype(t.dtype)


def _crossed(model: Hybrid, old: Array, new: Array) -> Array:
    direction = np.array([event.direction for event in model.events])
    return ((old < 0) & (new >= 0) & (direction >= 0)) | ((old > 0) & (new <= 0) & (direction <= 0))


def arrived(scheduled: Array, t: Array) -> Array:
    """Times that differ only by rounding, as 3 * 0.1 and 0.3 do, are the same."""
    return scheduled <= t + 2 * smallest_step(t)


def begin(model: Hybrid, t: Array, x: Array) -> Watch:
    value, scheduled = model._conditions(t, x), _schedule(model, t, inclusive=True)
    never, zero = jnp.full_like(t, jnp.inf), jnp.zeros_like(value)
    due = arrived(scheduled, t)
    unknown = zero + jnp.nan
    return Watch(
        *(value, scheduled, due, zero, unknown, never, never, zero, jnp.array(False)),
        *(unknown, jnp.zeros_like(t), unknown),
    )


def observe(
    model: Hybrid, watch: Watch, t: Array, end: Array, x: Array, accurate: Array, usual: Array
) -> tuple[Watch, Array]:
    """Look at a step from `t` to the state `x` at `end`; gives whether it may stand."""
    value = model._conditions(end, x)
    crossed = _crossed(model, watch.value, value) & accurate
    located = end - t <= jnp.maximum(4096 * limits(t).eps * usual, 8 * smallest_step(end))

    # A condition may touch zero and turn back within the step, or cross it and then be undefined.
    h = end - t
    slope = (value - watch.value) / h
    bend = jnp.abs(slope - watch.slope) * (h / (h + watch.span))
    nearest = jnp.minimum(jnp.abs(value), jnp.abs(jnp.where(watch.value == 0, value, watch.value)))
    grazing = (2 * bend > jnp.abs(slope)) & (bend * h > nearest) & (nearest > 0) & (256 * h > usual)
    lost = jnp.isnan(value) & ~jnp.isnan(watch.value)
    doubtful = (grazing | lost).any() & accurate & ~located
    overshot = crossed.any() & ~located & ~doubtful
    kept = accurate & ~overshot & ~doubtful

    # The secant, aimed a little short after an overshoot and a little long otherwise, so that
    # both ends of the bracket close in.
    now, left = jnp.where(kept, end, t), jnp.where(kept, value, watch.value)
    beyond = jnp.where(overshot, end, watch.beyond)
    right = jnp.where(overshot, value, watch.value_beyond)
    between = _crossed(model, left, right)
    fraction = jnp.min(jnp.where(between, left / jnp.where(between, left - right, 1), 1))
    fraction = jnp.where(overshot, 0.99 * fraction, jnp.clip(1.01 * fraction, 0.01, 1))
    # A slow condition stops moving, for rounding, before the bracket has closed.
    stalled = between & (slope == 0) & (jnp.abs(watch.slope) > 0) & (beyond - now < 1e-4 * usual)
    crossed |= stalled & (beyond < jnp.inf)
    open_ = (beyond > now) & (beyond < jnp.inf) & ~(kept & crossed.any())
    width, least = jnp.where(open_, beyond - now, 0), 2 * smallest_step(now)
    step = jnp.maximum(jnp.minimum(fraction * width, width - least), least)
    return watch._replace(
        value=left,
        due=kept & (crossed | arrived(watch.scheduled, end)),
        aim=jnp.where(doubtful, t + h / 2, jnp.where(open_, now + step, jnp.inf)),
        slope=jnp.where(kept & ~located, slope, watch.slope),
        span=jnp.where(kept & ~located, h, watch.span),
        beyond=jnp.where(open_, beyond, jnp.inf),
        value_beyond=right,
    ), kept


def _conditional(model: Hybrid) -> np.ndarray:
    return np.array([event.when is not None for event in model.events])


def restart(model: Hybrid, watch: Watch, h: Array) -> Array:
    """The step after the events that are due. After a bounce the next crossing may be very near."""
    jumps = np.array([event.do is not None for event in model.events])
    return jnp.where((watch.due & jumps & _conditional(model)).any(), 1e-4 * h, h)


def piling_up(watch: Watch, t: Array) -> Array:
    """Whether an event is due again so soon that infinitely many seem to lie ahead."""
    return (watch.due & (t - watch.last < 1e3 * smallest_step(t))).any()


def fire(model: Hybrid, watch: Watch, t: Array, x: Array) -> tuple[Watch, Array]:
    """Apply the events that are due, and those whose conditions an earlier one's jump crosses."""
    due, value, slope = watch.due, watch.value, watch.slope
    for i, event in enumerate(model.events):
        if event.do is not None:
            x = jnp.where(due[i], model._after(event, t, x), x)
            new = jnp.where(due[i], model._conditions(t, x), value)
            due |= _crossed(model, value, new) & (np.arange(len(due)) > i)
            value, slope = new, jnp.where(due[i], jnp.nan, slope)
    stops = np.array([event.stop for event in model.events])
    # A crossing is found a little late. Coming back by that little is no new crossing.
    on_it = watch.due & (jnp.abs(value) <= 2 * jnp.abs(watch.value))
    return watch._replace(
        value=jnp.where(on_it & _conditional(model), 0, value),
        slope=slope,
        last=jnp.where(watch.due & _conditional(model), t, watch.last),
        scheduled=jnp.where(due, _schedule(model, t, inclusive=False), watch.scheduled),
        due=jnp.zeros_like(due),
        count=watch.count + due,
        first=jnp.where(due & (watch.count == 0), t, watch.first),
        aim=jnp.full_like(t, jnp.inf),
        beyond=jnp.full_like(t, jnp.inf),
        stopped=(due & stops).any(),
    ), x
