"""Events: the state jumps, or the run stops, on a condition or on a schedule."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arguments import flag
from jaxgame.common._arrays import floats, scalar
from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Numbers, Scalar, State, Times
from jaxgame.models._declarations import NO_FIELD_WITH_EVENTS, Aspect, Traits, bound
from jaxgame.models._model import Model, Wrapper, in_shape, like_state
from jaxgame.models._parameters import aliases, get, parameters, ranges
from jaxgame.models._printing import as_call
from jaxgame.models._ranges import FINITE, POSITIVE, Range
from jaxgame.models._tracing import dynamics
from jaxgame.models._traits import events_of, is_discrete
from jaxgame.models.user._user_arguments import Function, Params, user_function, user_params


@final
@dataclasses.dataclass(frozen=True)
class Event:
    """Something that happens to a run of a `Hybrid` model. Give one of `when`, `at` and `every`.

    Args:
        name: Its label in results.
        when: A function of (t, x, p). The event happens where this crosses zero.
        direction: 1 for upward crossings only, -1 for downward ones only, 0 for both.
        at: The times at which it happens, or the name of a parameter that holds them.
        every: It happens at each multiple of this interval: a number or a parameter's name.
        do: A function of (t, x, p) that returns the state just after the event.
        stop: Whether the run ends there.

    Examples:
        >>> harvest = jg.Event("harvest", every=10, do=lambda t, x, p: x / 2)
        >>> outbreak = jg.Event("outbreak", when=lambda t, x, p: x[0] - 3, direction=1, stop=True)
        >>> harvest.every, outbreak.stop
        (10.0, True)
    """

    name: str
    _: dataclasses.KW_ONLY
    when: Function | None = dataclasses.field(default=None, metadata=IN_FINGERPRINT)
    direction: int = 0
    at: str | Scalar | Times | None = None
    every: str | float | None = None
    do: Function | None = dataclasses.field(default=None, metadata=IN_FINGERPRINT)
    stop: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError("An event's first argument is its name: `jg.Event('dose', at=[5])`.")
        if sum(trigger is not None for trigger in (self.when, self.at, self.every)) != 1:
            raise InputError(f"Event {self.name!r} needs exactly one of `when`, `at` and `every`.")
        if self.direction not in (-1, 0, 1):
            raise InputError(f"`direction` must be 1, -1 or 0; got {self.direction!r}.")
        flag("stop", self.stop)
        for name in ("when", "do"):
            if getattr(self, name) is not None:
                user_function(name, getattr(self, name))
        if self.at is not None and not isinstance(self.at, str):
            FINITE.check("at", floats("at", self.at))
            # As a tuple, since an event is hashed with its model.
            object.__setattr__(self, "at", tuple(np.asarray(self.at, float).ravel().tolist()))
        if self.every is not None and not isinstance(self.every, str):
            POSITIVE.check("every", scalar("every", self.every))
            object.__setattr__(self, "every", float(self.every))

    def __repr__(self) -> str:
        return as_call(self)


@final
class Hybrid(Wrapper):
    """A model with events. It runs in `simulate`, `FinalState`, `Attractor` and `Basins`.

    A discrete mode, such as a dose that is on or off, is a state whose rate of change is zero and
    which events set. With patches or a grid, their functions get `x` as (*cells, state).

    Args:
        model: What happens between events.
        events: The events. Those that fall together happen in this order.
        params: Further parameters. The events' functions get these and the model's own as `p`.

    Examples:
        >>> decay = jg.ODE(lambda t, x, p: -p["k"] * x, ["drug"], {"k": 1})
        >>> dose = jg.Event("dose", every=24, do=lambda t, x, p: x + p["dose"])
        >>> treated = jg.Hybrid(decay, [dose], params={"dose": 5})
        >>> print(treated.parameter("k"), treated.parameter("dose"))
        1.0 5.0
    """

    events: tuple[Event, ...] = eqx.field(static=True)
    params: dict[str, Array]
    _alters: ClassVar[Aspect] = Aspect.EQUATIONS

    def __init__(
        self,
        model: Model,
        events: Event | Sequence[Event],
        params: Mapping[str, Numbers] | None = None,
    ):
        if not isinstance(model, Model) or is_discrete(model):
            raise InputError(f"`Hybrid` takes a model in continuous time; got {model!r:.80}.")
        listed = tuple(events) if isinstance(events, list | tuple) else (events,)
        if not listed or not all(isinstance(event, Event) for event in listed):
            raise InputError("`events` must be a list of one or more `jg.Event`.")
        extra = user_params(params)
        for name in extra.keys() & {*parameters(model), *aliases(model)}:
            raise InputError(f"The model already has a parameter {name!r}. Use another name.")
        if isinstance(model, Hybrid):  # All events go in one list, so that their order is fixed.
            listed, extra = model.events + listed, model.params | extra
            model = model.model
        if len({event.name for event in listed}) < len(listed):
            raise InputError("Two events have the same name. Give each its own.")
        known = {*parameters(model), *extra}
        for time in (time for event in listed for time in (event.at, event.every)):
            if isinstance(time, str) and time not in known:
                raise unknown("parameter for an event's time", time, sorted(known))
        self.model, self.events, self.params = model, listed, extra

    def __traits__(self) -> Traits:
        # Per-capita rates, like the vector field, are those of the flow between events.
        return (
            super()
            .__traits__()
            .but(events=self.events, equations=bound(type(self)._equations, self), per_capita=False)
        )

    @property
    def ranges(self) -> dict[str, Range]:
        intervals = {e.every: POSITIVE for e in self.events if isinstance(e.every, str)}
        return ranges(self.model) | intervals

    def _values(self) -> Params:
        return Params(parameters(self) | {name: get(self, name) for name in self.aliases})

    def _conditions(self, t: ArrayLike, x: Array) -> Array:
        """Each event's condition; a scheduled event's is constant."""
        p, x = self._values(), in_shape(self, x)
        values = [jnp.asarray(e.when(t, x, p) if e.when else 1.0) for e in self.events]
        for event, value in zip(self.events, values, strict=True):
            if value.size != 1 or value.dtype == bool:
                raise InputError(
                    f"`when` of event {event.name!r} must return one number that crosses zero, "
                    "such as `x[0] - 0.5`, not an array or a comparison."
                )
        return jnp.stack([value.reshape(()) for value in values]).astype(x.dtype)

    def _after(self, event: Event, t: ArrayLike, x: Array) -> Array:
        seen = in_shape(self, x)
        new = seen if event.do is None else event.do(t, seen, self._values())
        return like_state(f"`do` of event {event.name!r}", new, seen).astype(x.dtype).ravel()

    def _timing(self, value: Any) -> Array:
        return self._values()[value] if isinstance(value, str) else jnp.asarray(value, float)

    def _equations(self, t: Array, x: Array) -> Any:
        times = [self._timing(v) for e in self.events for v in (e.at, e.every) if v is not None]
        options = [[e.direction, e.stop, e.at is None, e.every is None] for e in self.events]
        jumps = [self._after(event, t, x) for event in self.events]
        return dynamics(t, x, self.model), self._conditions(t, x), jumps, times, np.array(options)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        raise InputError(NO_FIELD_WITH_EVENTS)


def flow_of(model: Model) -> Model:
    """What happens between events."""
    return model.model if events_of(model) else model  # type: ignore[attr-defined]


def event_names(model: Model) -> list[str]:
    """The labels of the model's events, in order."""
    return [event.name for event in events_of(model)]
