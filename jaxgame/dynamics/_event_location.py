"""Find when events happen. A step that crosses a condition is taken again, shorter.

A scheduled event's time is known, and a step ends there. A conditional one happens where its
condition g(t, x) crosses zero. That crossing is bracketed between the present and the end of a step
that went past it, and the bracket is closed by regula falsi, with one step of the solver for each
trial. So no interpolant is needed, and the state at an event is as accurate as any other.

A driver calls `begin` once, and `observe` after each step. It ends no step later than `Watch.stop`,
and when any event is `due` it calls `_jumps.fire`. The conditions of a model's switches are watched
in the same search, and when one of those has crossed, the driver calls `_switching.settle`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.dynamics import _regime
from jaxgame.dynamics._chart import Chart, limits
from jaxgame.dynamics._regime import Phase, Regime
from jaxgame.dynamics._sliding import MOST_SURFACES
from jaxgame.dynamics._step_control import HOP_LENGTH, smallest_step
from jaxgame.models._traits import events_of

# A crossing is located by a step of at most this many eps of the planned one: 1e-12 in float64.
_LOCATED_WITHIN = 4096
# A step in which the condition may have touched zero is halved, down to this part of the planned
# one. A smaller part would find fainter touches, at more steps for each near miss.
_FINEST_SPLIT = 256
# Regula falsi moves one end of its bracket only, unless it is aimed a little to the other side.
_AIM_SHORT, _AIM_LONG = 0.99, 1.01
# It also moves by at least this part of the bracket, for a condition that is flat at its root.
_LEAST_ADVANCE = 0.01
# A condition that has stopped moving is taken to cross if the bracket is under this part of a step.
_STALLED_WITHIN = 1e-4
# After a jump the step is cut by this factor, or it might pass over a whole low bounce.
_RESTART_FACTOR = 1e-4
# An event that recurs within this many smallest steps is taken to recur without end.
_PILING_WITHIN = 1e3


class Watch(NamedTuple):
    """The search for events along one run."""

    value: Float[Array, " event"]
    """The condition now."""
    slope: Float[Array, " event"]
    """Of the condition over the last step, or NaN."""
    span: Float[Array, ""]
    """The length of that step."""
    beyond: Float[Array, ""]
    """The far end of the bracket: a time known to lie past a crossing, or infinity."""
    value_beyond: Float[Array, " event"]
    aim: Float[Array, ""]
    """Where the next step must end while a crossing is being located, or infinity."""
    scheduled: Float[Array, " event"]
    """The next time of a scheduled event, and infinity for the others."""
    due: Bool[Array, " event"]
    count: Float[Array, " event"]  # type: ignore[assignment]
    first: Float[Array, " event"]
    """When it first happened."""
    last: Float[Array, " event"]
    """When a crossing last made it happen."""
    stopped: Bool[Array, ""]
    regime: Regime | None
    """The piece that the run is on, if the model has switches."""

    @property
    def stop(self) -> Array:
        """The time that the next step may not pass."""
        return jnp.minimum(self.aim, self.next_scheduled)

    @property
    def next_scheduled(self) -> Array:
        return jnp.min(self.scheduled, initial=jnp.inf)

    @property
    def interrupts(self) -> Array:
        """Whether an event or a switch must be seen to before the next step."""
        return self.due.any() if self.regime is None else self.due.any() | self.regime.choosing

    def before_schedule(self, t: Array) -> Array:
        """`t`, but just short of a scheduled time, at which the field may already have switched."""
        if not len(self.scheduled):
            return t
        end = jnp.minimum(self.next_scheduled, limits(t).huge)
        return jnp.minimum(t, end - smallest_step(end))


def begin(model: Any, t: Array, x: Array, surfaces: int = MOST_SURFACES) -> Any:
    """The `Watch` at the start of a run, or None if the model has no events and no switches.

    An event that is scheduled for then is due. The run can slide on this many `surfaces` at once.
    """
    regime = _regime.begin(model, t, x, surfaces)
    if events_of(model):
        value, scheduled = model._conditions(t, x), _schedule(model, t, inclusive=True)
    elif regime is None:
        return None
    else:
        value = scheduled = jnp.zeros(0, x.dtype)
    never, zero = jnp.full_like(t, jnp.inf), jnp.zeros_like(value)
    unknown = zero + jnp.nan
    return Watch(
        value=value,
        slope=unknown,
        span=jnp.zeros_like(t),
        beyond=never,
        value_beyond=zero,
        aim=never,
        scheduled=scheduled,
        due=arrived(scheduled, t),
        count=zero,
        first=unknown,
        last=unknown,
        stopped=jnp.array(False),
        regime=regime,
    )


def regime_of(watch: Watch | None) -> Regime | None:
    return None if watch is None else watch.regime


def watched_state(watch: Watch, chart: Chart, u: Array, plain: Array) -> Array:
    """The state at `u`. To a switch such as `x > 0`, a type that has underflowed is still there."""
    x = chart.state(u)
    if watch.regime is None:
        return x
    return jnp.where(chart.by_state(chart.bounded & ~plain) & (x == 0), limits(x).tiny, x)


def moved(model: Any, watch: Watch, t: Array, x: Array) -> Watch:
    """The watch on the switches of a run that has been put at `x`, or given new parameters."""
    never = jnp.full_like(watch.aim, jnp.inf)
    assert watch.regime is not None
    regime = _regime.begin(model, t, x, len(watch.regime.others))
    return watch._replace(regime=regime, aim=never, beyond=never)


def arrived(scheduled: Array, t: Array) -> Array:
    """Times that differ only by rounding, as 3 * 0.1 and 0.3 do, are the same."""
    return scheduled <= t + 2 * smallest_step(t)


def _schedule(model: Any, t: Array, inclusive: bool) -> Array:
    """Each event's next time after `t`. `inclusive` admits `t` itself among the listed times."""
    times = []
    for event in events_of(model):
        # Twice the margin of `arrived`, so that an event that has happened is not found again.
        past = t + 4 * smallest_step(t)
        if event.every is not None:
            interval = model._timing(event.every)
            times.append((jnp.floor(past / interval) + 1) * interval)
        else:
            at = jnp.append(model._timing(() if event.at is None else event.at), jnp.inf)
            times.append(jnp.min(jnp.where(at >= t if inclusive else at > past, at, jnp.inf)))
    return jnp.stack([time.reshape(()) for time in times]).astype(t.dtype)


def _crossed(model: Any, old: Array, new: Array) -> Array:
    """Which conditions reached or passed zero in a direction that counts. Leaving it does not."""
    direction = np.full(len(old), -1)  # The conditions of switches follow those of events.
    direction[: len(events_of(model))] = [event.direction for event in events_of(model)]
    return ((old < 0) & (new >= 0) & (direction >= 0)) | ((old > 0) & (new <= 0) & (direction <= 0))


def conditional(model: Any) -> np.ndarray:
    """Which events happen where a condition crosses zero, and not at set times."""
    return np.array([event.when is not None for event in events_of(model)])


def may_have_touched(watch: Watch, value: Array, slope: Array, h: Array) -> Array:
    """Which conditions may have reached zero and turned back within a step of length `h`.

    The parabola through a condition's last three values has the leading coefficient
    c = (slope - last slope) / (h + last h). It may turn within the step if 2 |c| h > |slope|, and
    bends far enough to reach zero if |c| h² exceeds the nearer end's distance from zero.
    """
    bend = jnp.abs(slope - watch.slope) * (h / (h + watch.span))  # |c| h
    # A step that starts at zero follows an event, and only its far end counts.
    nearest = jnp.minimum(jnp.abs(value), jnp.abs(jnp.where(watch.value == 0, value, watch.value)))
    return (2 * bend > jnp.abs(slope)) & (bend * h > nearest) & (nearest > 0)


def next_trial(left: Array, right: Array, between: Array, overshot: Array) -> Array:
    """What part of the bracket to step over: left / (left - right), for the earliest crossing.

    `left` and `right` are the conditions at its ends, and `between` marks those that cross in it.
    """
    fraction = jnp.min(jnp.where(between, left / jnp.where(between, left - right, 1), 1))
    long = jnp.clip(_AIM_LONG * fraction, _LEAST_ADVANCE, 1)
    return jnp.where(overshot, _AIM_SHORT * fraction, long)


def observe(
    model: Any,
    watch: Watch,
    *,
    t: Array,
    end: Array,
    x: Array,
    accurate: Array,
    planned: Array,
    following: Array,
) -> tuple[Watch, Array, Array]:
    """Look at a step from the time `t` to the state `x` at `end`.

    `accurate` and `following` are the controller's verdict on it, and `planned` the length that the
    controller had asked for. Returns the watch, whether the step stands, and the next length.
    """
    regime, h = watch.regime, end - t
    value = model._conditions(end, x) if events_of(model) else watch.value
    if regime is not None:
        own, falling = _regime.conditions(model, regime, end, x)
        falling = jnp.append(jnp.zeros(len(value), bool), falling)
        own = jnp.where(h > 0, own, regime.value)  # A step back, onto a section, keeps the piece.
        value, watch = jnp.append(value, own), _joined(watch, regime)
    slope = (value - watch.value) / h
    crossed = _crossed(model, watch.value, value) & accurate
    resolution = _LOCATED_WITHIN * limits(t).eps * planned
    located = h <= jnp.maximum(resolution, HOP_LENGTH * smallest_step(end))

    # An accurate step is halved if it may hide a crossing, and cut back if it went past one.
    touched = may_have_touched(watch, value, slope, h) & (_FINEST_SPLIT * h > planned)
    undefined = jnp.isnan(value) & ~jnp.isnan(watch.value)  # It may have crossed before that.
    doubtful = (touched | undefined).any() & accurate & ~located
    overshot = crossed.any() & ~located & ~doubtful
    kept = accurate & ~overshot & ~doubtful

    # The bracket runs from `now` to `beyond`.
    now, left = jnp.where(kept, end, t), jnp.where(kept, value, watch.value)
    beyond = jnp.where(overshot, end, watch.beyond)
    right = jnp.where(overshot, value, watch.value_beyond)
    between = _crossed(model, left, right)
    # A slow condition stops moving, for rounding, before the bracket has closed.
    stalled, moving = between & (slope == 0), jnp.abs(watch.slope) > 0
    stalled &= moving if regime is None else moving | falling
    crossed |= stalled & (beyond - now < _STALLED_WITHIN * planned) & (beyond < jnp.inf)
    searching = (beyond > now) & (beyond < jnp.inf) & ~(kept & crossed.any())

    # The next trial lies strictly inside the bracket, if there is room.
    width, least = jnp.where(searching, beyond - now, 0), 2 * smallest_step(now)
    trial = next_trial(left, right, between, overshot) * width
    if regime is not None:  # A condition that is flat beside its root leaves only bisection.
        flat = (right == -_regime.at_zero(x)) | ((left == _regime.at_zero(x)) & ~falling)
        trial = jnp.where((between & flat).any(), width / 2, trial)
    trial = jnp.maximum(jnp.minimum(trial, width - least), least)
    informative = kept & ~located  # The slope over a shorter step is mostly rounding.
    watch = watch._replace(
        value=left,
        slope=jnp.where(informative, slope, watch.slope),
        span=jnp.where(informative, h, watch.span),
        beyond=jnp.where(searching, beyond, jnp.inf),
        value_beyond=right,
        aim=jnp.where(doubtful, t + h / 2, jnp.where(searching, now + trial, jnp.inf)),
        due=kept & (crossed[: len(watch.due)] | arrived(watch.scheduled, end)),
    )
    if regime is not None:
        watch = _parted(watch, regime, kept & crossed[len(watch.due) :])
    return watch, kept, jnp.where(kept, following, jnp.minimum(following, planned))


_SEARCHED = ("value", "slope", "value_beyond")


def _joined(watch: Watch, regime: Regime) -> Watch:
    """The watch with the conditions of the switches after those of the events."""
    both = {name: jnp.append(getattr(watch, name), getattr(regime, name)) for name in _SEARCHED}
    return watch._replace(**both)  # type: ignore[arg-type]


def _parted(watch: Watch, regime: Regime, crossed: Array) -> Watch:
    """Undoes `_joined`."""
    events = len(watch.due)
    regime = regime._replace(
        **{name: getattr(watch, name)[events:] for name in _SEARCHED},
        crossed=crossed,
        phase=jnp.where(crossed.any(), Phase.CROSSED, regime.phase),
    )
    return watch._replace(**{n: getattr(watch, n)[:events] for n in _SEARCHED}, regime=regime)


def restart(model: Any, watch: Watch, h: Array) -> Array:
    """The step after the events that are due. After a bounce the next crossing may be very near."""
    jumps = np.array([event.do is not None for event in events_of(model)])
    return jnp.where((watch.due & jumps & conditional(model)).any(), _RESTART_FACTOR * h, h)


def piling_up(watch: Watch, t: Array) -> Array:
    """Whether an event is due again so soon that infinitely many seem to lie ahead (Zeno's)."""
    return (watch.due & (t - watch.last < _PILING_WITHIN * smallest_step(t))).any()


def apply_due(model: Any, watch: Watch, t: Array, x: Array) -> tuple[Watch, Array]:
    """Apply the events that are due, and those whose conditions an earlier one's jump crosses."""
    due, value, slope = watch.due, watch.value, watch.slope
    for i, event in enumerate(events_of(model)):
        if event.do is not None:
            x = jnp.where(due[i], model._after(event, t, x), x)
            new = jnp.where(due[i], model._conditions(t, x), value)
            due |= _crossed(model, value, new) & (np.arange(len(due)) > i)
            value, slope = new, jnp.where(due[i], jnp.nan, slope)
    stops = np.array([event.stop for event in events_of(model)])
    # A crossing is found a little late. Coming back by that little is no new crossing.
    on_it = watch.due & (jnp.abs(value) <= 2 * jnp.abs(watch.value))
    return watch._replace(
        value=jnp.where(on_it & conditional(model), 0, value),
        slope=slope,
        last=jnp.where(watch.due & conditional(model), t, watch.last),
        scheduled=jnp.where(due, _schedule(model, t, inclusive=False), watch.scheduled),
        due=jnp.zeros_like(due),
        count=watch.count + due,
        first=jnp.where(due & (watch.count == 0), t, watch.first),
        aim=jnp.full_like(t, jnp.inf),
        beyond=jnp.full_like(t, jnp.inf),
        stopped=(due & stops).any(),
    ), x
