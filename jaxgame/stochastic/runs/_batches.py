"""Batches of runs: making them, running them, and saying why some stopped early."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from jaxgame.common._arguments import whole
from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Unsupported
from jaxgame.lanes._points import cast, map_arrays, point_at, repeated, shared
from jaxgame.models._jump import LARGEST_COUNT
from jaxgame.models._model import Model, size_of
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import counts_individuals, steady
from jaxgame.stochastic.runs._environment import first_clocks
from jaxgame.stochastic.runs._processes import Process, process_of
from jaxgame.stochastic.runs._run import Event, Run, Stop
from jaxgame.stochastic.runs._run import resumed as resumed
from jaxgame.stochastic.runs._stepped import LARGEST_STATE

M = TypeVar("M", bound=Model)

# The default `max_count`. A run that explodes needs this many events or more to be stopped.
_LEAST_CAP = 1e6
_CAP_OVER_START = 100
# Past this, lanes take seconds to compile and run no faster than whole arrays. The number of runs
# has no say, since the two round differently and a run must not depend on how many there are.
_MOST_STATES_IN_LANES = 12


def one_point(model: M) -> M:
    """The model as a batch of one."""
    return repeated(cast(model), 1)


def default_cap(starts: np.ndarray, max_count: float | None) -> np.ndarray:
    """The total at which each population is taken to have exploded."""
    if max_count is None:
        return np.clip(_CAP_OVER_START * starts.sum(-1), _LEAST_CAP, LARGEST_COUNT)
    return np.full(len(starts), float(max_count))


def new_runs(
    models: Any,
    keys: np.ndarray,
    starts: np.ndarray,
    numbers: np.ndarray,
    *,
    max_events: int,
    max_count: float | None,
    dt: np.ndarray | float | None = None,
    t1: float = np.inf,
) -> Run:
    """The runs with these `numbers` at each of some points, a point's runs side by side.

    `dt` is one step, or one for each point. `t1` is the last time that will be asked for.
    """
    size, inner = len(starts) * len(numbers), steady(point_at(models, 0))

    def spread(array: np.ndarray) -> np.ndarray:
        same = array.strides[0] == 0 or (array == array[:1]).all()
        return shared(array[0], size) if same else np.repeat(array, len(numbers), axis=0)

    if counts_individuals(inner):
        # A total that never changes cannot explode, however large it is.
        cap, coordinates = (
            default_cap(starts, max_count if inner.changes.sum(1).any() else np.inf),
            0,
        )
    else:
        cap, coordinates = default_cap(starts, max_count or LARGEST_STATE), Chart(inner).size
    return Run(
        model=map_arrays(spread, models),
        key=spread(keys),
        number=np.tile(numbers.astype(np.int64), len(starts)),
        x=spread(starts),
        u=shared(np.full(coordinates, np.nan), size),
        t=shared(0.0, size),
        events=shared(np.int64(0), size),
        status=shared(np.int64(Status.OK), size),
        environment=first_clocks(models, keys, numbers),
        until=shared(np.inf, size),
        spacing=shared(0.0, size),
        t1=shared(float(t1), size),
        dt=spread(np.broadcast_to(np.asarray(np.nan if dt is None else dt, float), len(starts))),
        coarse=shared(False, size),
        fewest=shared(0.0, size),
        max_events=shared(np.int64(max_events), size),
        max_count=spread(cap),
    )


def example_run(model: Model) -> Run:
    """A run of the right shapes and types to compile for."""
    starts = np.zeros((1, size_of(model)))
    runs = new_runs(
        one_point(model), np.zeros(1, np.uint64), starts, np.zeros(1), max_events=1, max_count=None
    )
    return point_at(runs, 0)


def runner(
    model: Model,
    threads: Any,
    records: int | None = None,
    *,
    process: Process | None = None,
    event: Event | None = None,
    code: Hashable = None,
) -> Callable[..., Any]:
    """What runs a `Run` with a leading axis: the fused kernel, if the model can be compiled.

    `code` is a key for any user's code in the `event`.
    """
    threads = None if threads is None else whole("threads", threads)
    process = process or process_of(model)
    code = fingerprint(model) if code is None else (fingerprint(model), code)
    compiled = functools.partial(
        kernel_for, process.loop(records, event), example_run(model), code=code
    )
    wide = size_of(model) > _MOST_STATES_IN_LANES and not process.counts
    if wide and process.engine == "auto":
        with contextlib.suppress(Unsupported):
            return functools.partial(compiled("wide"), threads=threads)
    return functools.partial(compiled(process.engine), threads=threads)


_WHY = {
    Status.MAX_STEPS: "reached a limit (raise `max_events`, or any limit on time)",
    Status.DIVERGED: "grew past `max_count`",
    Status.INVALID_RATE: "met a rate that is negative, not finite, above its `bound`, or positive "
    "where its reaction would take a count below zero",
    Status.STEP_TOO_SMALL: "needed a step too small to move the time",
    Status.NOT_FINITE: "met NaN or infinity in the equations",
    Status.LEFT_SPACE: "were pushed out of the model's space, by drift or noise that does not "
    "vanish on its edge",
}


def explain(counts: Mapping[Any, int], runs: int) -> str:
    """Why runs stopped early, given how many have each status."""
    parts = [f"{counts[status]:,} {why}" for status, why in _WHY.items() if counts.get(status)]
    return f"Of {runs:,} runs, {'; '.join(parts)}."


def recorded(run: Callable[[Run], Any], runs: Run, ts: np.ndarray) -> tuple[Stop, np.ndarray]:
    """The states, and after them any environment, at as many even times as `run` has records."""
    spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
    count = len(runs.t)
    return run(runs._replace(until=shared(ts[0], count), spacing=shared(spacing, count)))


def is_even(ts: np.ndarray) -> bool:
    """Whether there are several times that differ, evenly spaced to within rounding."""
    even = np.linspace(ts[0], ts[-1], len(ts))
    return ts[0] < ts[-1] and abs(ts - even).max() <= 1e-14 * ts[-1]


def states_at(
    model: Model, runs: Run, ts: np.ndarray, *, process: Process, threads: Any = None
) -> tuple[Stop, np.ndarray, np.ndarray | None]:
    """Where the runs stopped, and their states and environments at any times, by run and time."""
    n = runs.x.shape[1]
    if is_even(ts):
        stop, table = recorded(runner(model, threads, len(ts), process=process), runs, ts)
    else:
        # A loop holds no list of times, so the runs resume after each.
        run = runner(model, threads, process=process)
        table = np.empty((len(runs.t), len(ts), n + process.switching))
        for row, time in enumerate(ts):
            stop = run(runs._replace(until=shared(time, len(table))))
            values = np.column_stack([stop.x, *(stop.environment or ())[:1]])
            table[:, row] = np.where(stop.status[:, None] == Status.OK, values, np.nan)
            runs = resumed(runs, stop)
    return stop, table[..., :n], table[..., n] if process.switching else None
