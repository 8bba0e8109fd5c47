"""How a model's dependence on time, and its events, bear on the search for its attractor.

| model | a return is | the equilibrium test |
|---|---|---|
| autonomous ODE | a crossing of the Poincaré section | applies |
| map | a generation | applies |
| periodic forcing or events | the end of a period (the stroboscopic map) | does not apply |
| other dependence on time | a crossing, once the model has settled | the run must have stopped |
| other events | a crossing, or a jump | the run must have stopped |
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors._position import Flag, Number
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._integrator import Integrator, Review, SolverState
from jaxgame.dynamics._sliding import Piece
from jaxgame.models._model import Model, timing_of
from jaxgame.models._traits import events_of, is_discrete

# A model that depends on time, and gives neither a period nor `settle_after`, gets no verdict
# before this time. Nothing in its equations says when a pulse may come, so this is a guess.
SETTLE_AFTER = 1000.0


def _periods(model: Any) -> list[Array]:
    """Those of the repeated events, and of the forcing."""
    periods = [model._timing(e.every) for e in events_of(model) if e.every is not None]
    forcing = timing_of(model).forcing_period
    return periods if forcing is None else [*periods, forcing]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forcing:
    """What is known of a model before it is traced, and so selects code and not values."""

    discrete: bool
    periodic: bool
    aperiodic: bool
    """Whether the field depends on time, with no period given."""
    events: bool

    @classmethod
    def of(cls, model: Model, timed: bool) -> "Forcing":
        """`timed` says whether the field depends on time."""
        return cls(
            discrete=is_discrete(model),
            periodic=bool(_periods(model)),
            aperiodic=timed and timing_of(model).forcing_period is None,
            events=bool(events_of(model)),
        )

    @property
    def stroboscopic(self) -> bool:
        """Whether a run returns by the clock, and not to a section."""
        return self.discrete or self.periodic

    @property
    def can_rest(self) -> bool:
        """Whether the field at one time tells if a state is an equilibrium."""
        return not self.periodic

    def reviews(self, integrator: Integrator) -> list[Review]:
        """The integrator's own, for this kind of model."""
        return integrator.reviews(self.events, self.discrete)

    def next_strobe(self, model: Model, t: Number) -> Number:
        """The time of the return after the one at `t`. Of several periods the longest counts."""
        if not self.periodic:
            return t + 1
        period = functools.reduce(jnp.maximum, _periods(model))
        return ((jnp.floor(t / period + 0.5) + 1) * period).reshape(())

    def has_settled(self, model: Any, t: Number) -> Flag:
        """Whether all that happens only once is past."""
        after = timing_of(model).settle_after
        if after is None:
            after = SETTLE_AFTER if self.aperiodic else 0.0
        schedules = [model._timing(e.at) for e in events_of(model) if e.at is not None]
        times = [jnp.asarray(after), *(jnp.max(at, initial=0) for at in schedules)]
        return t >= functools.reduce(jnp.maximum, times)

    def jumps(self, model: Model, path: SolverState) -> Number:
        """How many times an event has set the state."""
        if not self.events:
            return jnp.zeros(())
        sets_state = np.array([event.do is not None for event in events_of(model)])
        return jnp.sum(jnp.where(sets_state, path.watch.count, 0))

    def no_event_between(self, model: Any, path: SolverState, x: Array) -> Flag:
        """Whether each event's condition has the same sign at `x` as at the run's own state.

        With switches, `x` must also lie on the run's own piece.
        """
        same = jnp.array(True)
        if self.events:
            same = (model._conditions(path.t, x) * jnp.sign(path.watch.value) >= 0).all()
        if (regime := regime_of(path.watch)) is not None:
            same &= Piece(model, regime.sides, regime.others).holds_at(path.t, x)
        return same
