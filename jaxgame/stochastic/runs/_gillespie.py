"""Gillespie's direct method as a loop, one run to a lane."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.models._jump import JumpModel
from jaxgame.models._tracing import depends_on_time
from jaxgame.stochastic._invalid_rates import BOUND_ROUNDING
from jaxgame.stochastic.runs._philox import exponential, uniforms


class Run(NamedTuple):
    """A run, and when to stop it. Event k always gets the same draws, so a run can resume."""

    model: JumpModel
    key: Any
    number: Any
    """Which of its point's runs this is. With the `key`, it picks the random stream."""
    x: Any
    t: Any
    events: Any
    until: Any
    """The run stops before its first event after this time."""
    spacing: Any
    """The time between recorded rows, of which the first is at `until`."""
    fewest: Any
    """The run stops once fewer types than this are left."""
    max_events: Any
    max_count: Any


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


class Stop(NamedTuple):
    """Where a run stopped. `t` is the time of its last event."""

    x: Any
    t: Any
    events: Any
    status: Any
    idle: Any
    """No reaction is possible."""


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
    that fall outside the true rates do nothing (Lewis and Shedler, 1979).
    """

    thinned: bool = False

    def start(self, run: Run) -> State:
        no = jnp.asarray(False)
        return State(x=run.x, t=run.t, events=run.events, halted=no, broken=no, row=jnp.zeros(()))

    def _until(self, run: Run, state: State) -> Array:
        return run.until

    def _too_few(self, run: Run, x: Array) -> Any:
        return jnp.sum(jnp.minimum(x, 1)) < run.fewest

    def _next(self, run: Run, state: State, wait: Array, pick: Array) -> tuple[Any, Any, Any]:
        """The next event's time and change, and whether the rates behind it are valid."""
        model, x = run.model, state.x
        changes = list(model.changes * 1.0)
        change: Any
        if self.thinned:
            total: Any = model._bound(x)
            t = state.t + exponential(wait) / jnp.abs(total)
            rates = model.rates(_checked_time(state.t, t, self._until(run, state), pick), x)
            sums, change = jnp.cumsum(rates), np.zeros(len(x))
        else:
            rates = model.rates(state.t, x)
            sums, change = jnp.cumsum(rates), changes.pop()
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
            valid &= (total >= 0) & (late | (x + change >= 0).all())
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
                due &= jnp.logical_not(self._too_few(run, state.x))
            happens = due & valid & (t < self._until(run, state))
            broken |= due & ~valid
            state = state._replace(
                x=state.x + jnp.where(happens, change, 0),
                t=jnp.where(happens, t, state.t),
                events=state.events + jnp.where(happens, 1, 0),
            )
        return state._replace(halted=~happens, broken=broken)

    def _arrived(self, run: Run, state: State) -> Array:
        return state.halted | self._too_few(run, state.x)

    def done(self, run: Run, state: State) -> Array:
        limited = (state.events >= run.max_events) | (jnp.sum(state.x) > run.max_count)
        return self._arrived(run, state) | state.broken | limited

    def finish(self, run: Run, state: State) -> Stop:
        model, x = run.model, state.x
        total = model._bound(x) if self.thinned else jnp.sum(model.rates(state.t, x))
        status = jnp.where(
            jnp.sum(x) > run.max_count, Status.DIVERGED.value, Status.MAX_STEPS.value
        )
        status = jnp.where(self._arrived(run, state), Status.OK.value, status)
        status = jnp.where(state.broken, Status.INVALID_RATE.value, status)
        return Stop(
            x=x, t=state.t, events=state.events, status=status, idle=(total == 0) & ~state.broken
        )


@dataclasses.dataclass(frozen=True)
class Recording(Gillespie):
    """Also saves the counts at evenly spaced times. A save uses up no draw."""

    records: int = 1

    def _until(self, run: Run, state: State) -> Array:
        return run.until + state.row * run.spacing

    def _too_few(self, run: Run, x: Array) -> Any:
        return False

    def step(self, run: Run, state: State) -> State:
        return super().step(run, state._replace(row=state.row + jnp.where(state.halted, 1, 0)))

    def record(self, run: Run, state: State) -> tuple[Array, Array]:
        saved = state.halted & ~state.broken
        return jnp.where(saved, state.row, -1).astype(jnp.int32), state.x

    def _arrived(self, run: Run, state: State) -> Array:
        return state.halted & (state.row >= self.records - 1)


def loop_for(model: JumpModel, records: int | None = None) -> Gillespie:
    """The loop that suits the model."""
    thinned = depends_on_time(model)
    if thinned and not model._has_bound:
        raise InputError(
            "The rates depend on time, so exact runs need a limit on their sum. Give "
            "`jg.Reactions` a `bound=lambda x, p: ...` that the sum never exceeds at the counts x."
        )
    return Gillespie(thinned) if records is None else Recording(thinned, records)
