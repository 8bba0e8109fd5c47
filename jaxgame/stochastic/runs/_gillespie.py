"""Gillespie's direct method as a loop, one run to a lane."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.models._jump import JumpModel
from jaxgame.models._traits import in_each_environment
from jaxgame.stochastic._invalid_rates import BOUND_ROUNDING
from jaxgame.stochastic.runs._environment import model_now, rates_from
from jaxgame.stochastic.runs._philox import exponential, uniforms
from jaxgame.stochastic.runs._run import Clock, Event, Run, Stop


class State(NamedTuple):
    """A run just after its last event."""

    x: Array
    t: Array
    events: Array
    halted: Array
    """The next event was not taken: it is invalid, or comes after the time asked for."""
    broken: Array
    """It is invalid."""
    row: Array
    """The row that a `Recording` saves next."""
    environment: Clock | None


def is_idle(run: Run, t: Array, x: Array, *, thinned: bool) -> Array:
    """Whether no reaction is possible, in any environment."""
    totals = [
        m._bound(x) if thinned else jnp.sum(m.rates(t, x)) for m in in_each_environment(run.model)
    ]
    return (jnp.stack(totals) == 0).all()


def _checked_time(now: Array, event: Array, until: Array, draw: Array) -> Array:
    """When to hold the rates against the bound: at the event, or if none comes, at a random time.

    A bound near zero draws no event, so would otherwise never be found out.
    """
    # Without an end there is no scale of time. The odds, squared, spread over many powers of ten.
    wait = jnp.where(until < jnp.inf, draw * (until - now), (draw / (1 - draw)) ** 2)
    return jnp.where(event < until, event, now + wait)


@dataclasses.dataclass(frozen=True)
class Gillespie:
    """Two events a step, since a block of random bits serves two.

    Rates that depend on time are `thinned`: events are drawn at the model's bound, and those
    that fall outside the true rates do nothing (Lewis and Shedler, 1979). A jump of the
    environment is one more kind of event.
    """

    thinned: bool = False
    event: Event | None = None

    def start(self, run: Run) -> State:
        no = jnp.asarray(False)
        return State(
            x=run.x,
            t=run.t,
            events=run.events,
            halted=no,
            broken=no,
            row=jnp.zeros(()),
            environment=run.environment,
        )

    def _until(self, run: Run, state: State) -> Array:
        return run.until

    def _fired(self, run: Run, state: State) -> Array:
        if self.event is None:
            return jnp.asarray(False)
        return self.event(state.t, state.x, model_now(run, state.environment)) <= 0

    def _ended(self, run: Run, state: State) -> Any:
        """Whether what the run was waiting for has come."""
        return (jnp.sum(jnp.minimum(state.x, 1)) < run.fewest) | self._fired(run, state)

    def _next(self, run: Run, state: State, wait: Array, pick: Array) -> tuple[Any, Any, Any]:
        """The next event's time and change, and whether the rates behind it are valid.

        If there is an environment, the change has one more entry, for its number.
        """
        model, x, clock = model_now(run, state.environment), state.x, state.environment
        changes: list[Any] = list(model.changes * 1.0)
        jumps = jnp.zeros(0)
        if clock is not None:
            jumps = rates_from(run, clock.now)
            moves = [jnp.append(np.zeros(len(x)), k - clock.now) for k in range(len(jumps))]
            changes = moves + [np.append(change, 0) for change in changes]
        change: Any
        if self.thinned:
            total: Any = model._bound(x) if clock is None else model._bound(x) + jnp.sum(jumps)
            t = state.t + exponential(wait) / jnp.abs(total)
            rates = model.rates(_checked_time(state.t, t, self._until(run, state), pick), x)
            sums, change = jnp.cumsum(jnp.append(jumps, rates)), np.zeros(len(changes[0]))
        else:
            rates = model.rates(state.t, x)
            sums, change = jnp.cumsum(jnp.append(jumps, rates)), changes.pop()
            total = sums[-1]
            t = state.t + exponential(wait) / (
                total if model._rates_always_valid else jnp.abs(total)
            )
        # Take the first reaction whose running sum passes the draw. Selects vectorise; a search
        # would not. The default is the last reaction, or when thinning, none.
        for r in reversed(range(len(changes))):
            change = jnp.where(pick * total < sums[r], changes[r], change)

        valid = total < jnp.inf
        if not model._rates_always_valid:
            late = ~(t < self._until(run, state))
            valid &= (total >= 0) & (late | (x + change[: len(x)] >= 0).all())
            fits = (rates >= 0).all()
            if self.thinned:
                fits &= sums[-1] <= total * (1 + BOUND_ROUNDING)
            valid &= fits
        return t, change, valid

    def step(self, run: Run, state: State) -> State:
        block, broken = state.events.astype(jnp.uint64) >> 1, jnp.asarray(False)
        for half, draws in enumerate(uniforms(run.key, run.number, block)):
            t, change, valid = self._next(run, state, *draws)
            # A run that halted between the two events resumes with the second.
            due = (state.events & 1) == half
            if half:
                due &= jnp.logical_not(self._ended(run, state))
            happens = due & valid & (t < self._until(run, state))
            broken |= due & ~valid
            change, clock = jnp.where(happens, change, 0), state.environment
            state = state._replace(
                x=state.x + change[: len(state.x)],
                environment=clock and clock._replace(now=clock.now + change[-1]),
                t=jnp.where(happens, t, state.t),
                events=state.events + jnp.where(happens, 1, 0),
            )
        return state._replace(halted=~happens, broken=broken)

    def _arrived(self, run: Run, state: State) -> Array:
        arrived = state.halted | self._ended(run, state)
        if state.environment is None:
            return arrived
        # The environment would jump for ever round a run that waits in vain.
        waiting = (run.fewest > 0) | (self.event is not None)
        return arrived | (waiting & is_idle(run, state.t, state.x, thinned=self.thinned))

    def done(self, run: Run, state: State) -> Array:
        limited = (state.events >= run.max_events) | (jnp.sum(state.x) > run.max_count)
        return self._arrived(run, state) | state.broken | limited

    def finish(self, run: Run, state: State) -> Stop:
        x = state.x
        status = jnp.where(
            jnp.sum(x) > run.max_count, Status.DIVERGED.value, Status.MAX_STEPS.value
        )
        status = jnp.where(self._arrived(run, state), Status.OK.value, status)
        status = jnp.where(state.broken, Status.INVALID_RATE.value, status)
        return Stop(
            x=x,
            u=run.u,
            t=state.t,
            events=state.events,
            status=status,
            environment=state.environment,
            idle=is_idle(run, state.t, x, thinned=self.thinned) & ~state.broken,
            fired=self._fired(run, state),
        )


@dataclasses.dataclass(frozen=True)
class Recording(Gillespie):
    """Also saves the counts at evenly spaced times. A save uses up no draw."""

    records: int = 1

    def _until(self, run: Run, state: State) -> Array:
        return run.until + state.row * run.spacing

    def _ended(self, run: Run, state: State) -> Any:
        return False

    def step(self, run: Run, state: State) -> State:
        return super().step(run, state._replace(row=state.row + jnp.where(state.halted, 1, 0)))

    def record(self, run: Run, state: State) -> tuple[Array, Array]:
        saved = state.halted & ~state.broken
        clock = state.environment
        values = state.x if clock is None else jnp.append(state.x, clock.now)
        return jnp.where(saved, state.row, -1).astype(jnp.int32), values

    def _arrived(self, run: Run, state: State) -> Array:
        return state.halted & (state.row >= self.records - 1)


def check_bound(model: JumpModel, thinned: bool) -> None:
    """Refuse rates that depend on time and have no bound."""
    if thinned and not model._has_bound:
        raise InputError(
            "The rates depend on time, so exact runs need a limit on their sum. Give "
            "`jg.Reactions` a `bound=lambda x, p: ...` that the sum never exceeds at the counts x."
        )
