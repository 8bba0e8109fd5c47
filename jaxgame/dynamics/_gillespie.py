"""Gillespie's direct method as a loop, one run to a lane."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._philox import uniforms
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Kernel, Unsupported
from jaxgame.models._errors import InputError
from jaxgame.models._jump import JumpModel
from jaxgame.models._status import Status
from jaxgame.models._tracing import depends_on_time, fingerprint


class Run(NamedTuple):
    """A run, and when to stop it. Draw k of a run is always the same, so it can be resumed."""

    model: JumpModel
    key: Any
    number: Any
    x: Any
    t: Any
    events: Any
    until: Any
    spacing: Any
    """The time between recorded rows, of which the first is at `until`."""
    fewest: Any
    """The run stops once fewer types than this are left."""
    max_events: Any
    max_count: Any


class State(NamedTuple):
    x: Array
    t: Array
    events: Array
    due: Array
    """The next event would come after the time asked for, and has not been taken."""
    broken: Array
    row: Array


class Stop(NamedTuple):
    """Where a run stopped. `t` is the time of its last event."""

    x: Any
    t: Any
    events: Any
    status: Any
    idle: Any
    """No reaction is possible."""


@dataclasses.dataclass(frozen=True)
class Gillespie:
    """One event a step.

    Rates that depend on time are `thinned`: events are drawn at the model's bound, and those
    that fall outside the true rates do nothing (Lewis and Shedler, 1979).
    """

    thinned: bool = False

    def start(self, run: Run) -> State:
        no = jnp.asarray(False)
        return State(run.x, run.t, run.events, no, no, jnp.zeros(()))

    def _until(self, run: Run, state: State) -> Array:
        return run.until

    def step(self, run: Run, state: State) -> State:
        model, x = run.model, state.x
        wait, pick = uniforms(run.key, run.number, state.events)
        if self.thinned:
            total: Any = model._bound(x)
            t = state.t - jnp.log(wait) / total
            rates = model.rates(jnp.where(total > 0, t, state.t), x)
            sums = jnp.cumsum(rates)
        else:
            rates = model.rates(state.t, x)
            sums = jnp.cumsum(rates)
            total = sums[-1]
            t = state.t - jnp.log(wait) / (total if model._safe else jnp.abs(total))
        due = ~(t < self._until(run, state))

        valid = total < jnp.inf
        if self.thinned:
            valid &= (total >= 0) & (due | (rates >= 0).all() & (sums[-1] <= total * (1 + 1e-12)))
        elif not model._safe:
            valid &= (rates >= 0).all()
        changes = list(model.changes * 1.0)
        change = np.zeros(len(x)) if self.thinned else changes.pop()
        for r in reversed(range(len(changes))):
            change = jnp.where(pick * total < sums[r], changes[r], change)
        if not model._safe:
            valid &= due | (x + change >= 0).all()

        happens = valid & ~due
        x, t = jnp.where(happens, x + change, x), jnp.where(happens, t, state.t)
        return State(x, t, state.events + happens, due & valid, ~valid, state.row)

    def _arrived(self, run: Run, state: State) -> Array:
        return state.due | (jnp.sum(jnp.minimum(state.x, 1)) < run.fewest)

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
        return Stop(x, state.t, state.events, status, (total == 0) & ~state.broken)


@dataclasses.dataclass(frozen=True)
class Recording(Gillespie):
    """Also saves the counts at evenly spaced times. A save takes a step, and uses up no draw."""

    records: int = 1

    def _until(self, run: Run, state: State) -> Array:
        return run.until + state.row * run.spacing

    def step(self, run: Run, state: State) -> State:
        state = super().step(run, state)
        return state._replace(row=state.row + jnp.where(state.due, 1.0, 0.0))

    def _arrived(self, run: Run, state: State) -> Array:
        return state.row >= self.records

    def record(self, run: Run, state: State) -> tuple[Array, Array]:
        return jnp.where(state.due, state.row - 1, -1).astype(jnp.int32), state.x


def loop_for(model: JumpModel, records: int | None = None) -> Gillespie:
    """The loop that suits the model."""
    thinned = depends_on_time(model)
    if thinned and getattr(model, "bound", None) is None:
        raise InputError(
            "The rates depend on time, so exact runs need a limit on their sum. Give "
            "`jg.Reactions` a `bound=lambda x, p: ...` that the sum never exceeds at the counts x."
        )
    return Gillespie(thinned) if records is None else Recording(thinned, records)


def one_point(model: JumpModel) -> JumpModel:
    """The model as a batch of one."""
    return jax.tree.map(lambda a: np.asarray(a, np.float64)[None], model)


def default_cap(starts: np.ndarray, max_count: float | None) -> np.ndarray:
    """The total at which each population is taken to have exploded."""
    if max_count is None:
        return np.clip(100 * starts.sum(-1), 1e6, 2.0**52)
    return np.full(len(starts), float(max_count))


def new_runs(
    models: JumpModel,
    keys: np.ndarray,
    starts: np.ndarray,
    numbers: np.ndarray,
    max_events: int,
    max_count: float | None,
) -> Run:
    """The runs with these `numbers` at each of some points, a point's runs side by side."""
    size = len(starts) * len(numbers)

    def shared(value: Any) -> np.ndarray:
        return np.broadcast_to(value, (size, *np.shape(value)))

    def spread(array: np.ndarray) -> np.ndarray:
        same = (array == array[:1]).all()
        return shared(array[0]) if same else np.repeat(array, len(numbers), axis=0)

    # A total that never changes cannot explode, however large it is.
    cap = default_cap(starts, max_count if models.changes.sum(1).any() else np.inf)
    return Run(
        model=jax.tree.map(spread, models),
        key=spread(keys),
        number=np.tile(numbers.astype(np.int64), len(starts)),
        x=spread(starts),
        t=shared(0.0),
        events=shared(np.int64(0)),
        until=shared(np.inf),
        spacing=shared(0.0),
        fewest=shared(0.0),
        max_events=shared(np.int64(max_events)),
        max_count=spread(cap),
    )


def resumed(runs: Run, stop: Stop) -> Run:
    """The same runs, from where they stopped."""
    return runs._replace(x=stop.x, t=stop.t, events=stop.events)


def example_run(model: JumpModel) -> Run:
    """A run of the right shapes and types to compile for."""
    starts = np.zeros((1, len(model.states)))
    runs = new_runs(one_point(model), np.zeros(1, np.uint64), starts, np.zeros(1), 1, None)
    return jax.tree.map(lambda a: np.array(a[0]), runs)


@dataclasses.dataclass(frozen=True)
class _Request:
    loop: Gillespie
    code: str
    model: JumpModel = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=64)
def _compiled(request: _Request) -> Kernel:
    example = example_run(request.model)
    try:
        return compile_loop(request.loop, example, "fused")
    except Unsupported:
        return compile_loop(request.loop, example, "jax")


def runner(model: JumpModel, threads: int | None, records: int | None = None) -> Callable[..., Any]:
    """What runs a `Run` with a leading axis: the fused kernel, if the model can be compiled."""
    kernel = _compiled(_Request(loop_for(model, records), fingerprint(model), model))
    return functools.partial(kernel, threads=threads)
