"""How a model's dependence on time, and its events, bear on the search for its attractor."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.models._model import Model, timing_of
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Hybrid

SETTLE_AFTER = 1000.0


def _periods(model: Model) -> list[Any]:
    events = model.events if isinstance(model, Hybrid) else ()
    periods = [model._timing(e.every) for e in events if e.every is not None]  # type: ignore[attr-defined]
    forcing = timing_of(model).forcing_period
    return periods if forcing is None else [*periods, forcing]


@dataclasses.dataclass(frozen=True)
class Clock:
    discrete: bool
    periodic: bool
    events: bool
    waits: bool
    """Whether the model depends on time, with no period."""

    @classmethod
    def of(cls, model: Model, timed: bool) -> "Clock":
        waits = timed and timing_of(model).forcing_period is None
        return cls(isinstance(model, Map), bool(_periods(model)), isinstance(model, Hybrid), waits)

    @property
    def strobed(self) -> bool:
        """Whether a run returns by the clock, not to a section."""
        return self.discrete or self.periodic

    @property
    def can_rest(self) -> bool:
        """Whether the field at one time tells if a state is an equilibrium."""
        return not self.periodic

    def reviews(self, integrator: Integrator) -> list[Review]:
        return integrator.reviews(self.events, self.discrete)

    def next_strobe(self, model: Model, t: Array) -> Array:
        """The return after the one at `t`."""
        if not self.periodic:
            return t + 1
        period = functools.reduce(jnp.maximum, _periods(model))
        return ((jnp.floor(t / period + 0.5) + 1) * period).reshape(())

    def has_settled(self, model: Model, t: Array) -> Array:
        """Whether all that happens only once is past."""
        after = timing_of(model).settle_after
        times = [jnp.asarray((SETTLE_AFTER if self.waits else 0.0) if after is None else after)]
        if isinstance(model, Hybrid):
            times += [
                jnp.max(model._timing(e.at), initial=0) for e in model.events if e.at is not None
            ]
        return t >= functools.reduce(jnp.maximum, times)

    def jumps(self, model: Model, path: SolverState) -> Array:
        """How many times an event has set the state."""
        if not isinstance(model, Hybrid):
            return jnp.zeros(())
        return jnp.sum(path.watch.count * np.array([e.do is not None for e in model.events]))

    def no_event_between(self, model: Model, path: SolverState, x: Array) -> Array:
        if not isinstance(model, Hybrid):
            return jnp.array(True)
        return (model._conditions(path.t, x) * jnp.sign(path.watch.value) >= 0).all()
