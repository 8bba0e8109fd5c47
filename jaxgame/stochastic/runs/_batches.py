"""Batches of exact runs: making them, running them, and saying why some stopped early."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxgame.common._arguments import whole
from jaxgame.common._status import Status
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._points import cast, map_arrays, point_at, repeated, shared
from jaxgame.models._jump import LARGEST_COUNT, JumpModel
from jaxgame.models._tracing import fingerprint
from jaxgame.stochastic.runs._gillespie import Run, Stop, loop_for

# The default `max_count`. A run that explodes needs this many events or more to be stopped.
_LEAST_CAP = 1e6
_CAP_OVER_START = 100


def one_point(model: JumpModel) -> JumpModel:
    """The model as a batch of one."""
    return repeated(cast(model), 1)


def default_cap(starts: np.ndarray, max_count: float | None) -> np.ndarray:
    """The total at which each population is taken to have exploded."""
    if max_count is None:
        return np.clip(_CAP_OVER_START * starts.sum(-1), _LEAST_CAP, LARGEST_COUNT)
    return np.full(len(starts), float(max_count))


def new_runs(
    models: JumpModel,
    keys: np.ndarray,
    starts: np.ndarray,
    numbers: np.ndarray,
    *,
    max_events: int,
    max_count: float | None,
) -> Run:
    """The runs with these `numbers` at each of some points, a point's runs side by side."""
    size = len(starts) * len(numbers)

    def spread(array: np.ndarray) -> np.ndarray:
        same = (array == array[:1]).all()
        return shared(array[0], size) if same else np.repeat(array, len(numbers), axis=0)

    # A total that never changes cannot explode, however large it is.
    cap = default_cap(starts, max_count if models.changes.sum(1).any() else np.inf)
    return Run(
        model=map_arrays(spread, models),
        key=spread(keys),
        number=np.tile(numbers.astype(np.int64), len(starts)),
        x=spread(starts),
        t=shared(0.0, size),
        events=shared(np.int64(0), size),
        until=shared(np.inf, size),
        spacing=shared(0.0, size),
        fewest=shared(0.0, size),
        max_events=shared(np.int64(max_events), size),
        max_count=spread(cap),
    )


def resumed(runs: Run, stop: Stop) -> Run:
    """The same runs, from where they stopped."""
    return runs._replace(x=stop.x, t=stop.t, events=stop.events)


def example_run(model: JumpModel) -> Run:
    """A run of the right shapes and types to compile for."""
    starts = np.zeros((1, len(model.states)))
    runs = new_runs(
        one_point(model), np.zeros(1, np.uint64), starts, np.zeros(1), max_events=1, max_count=None
    )
    return point_at(runs, 0)


def runner(model: JumpModel, threads: Any, records: int | None = None) -> Callable[..., Any]:
    """What runs a `Run` with a leading axis: the fused kernel, if the model can be compiled."""
    threads = None if threads is None else whole("threads", threads)
    kernel = kernel_for(
        loop_for(model, records), example_run(model), "auto", code=fingerprint(model)
    )
    return functools.partial(kernel, threads=threads)


_WHY = {
    Status.MAX_STEPS: "reached a limit (raise `max_events`, or any limit on time)",
    Status.DIVERGED: "grew past `max_count`",
    Status.INVALID_RATE: "met a rate that is negative, not finite, above its `bound`, or positive "
    "where its reaction would take a count below zero",
    Status.STEP_TOO_SMALL: "needed a step too small to move the time",
}


def explain(counts: Mapping[Any, int], runs: int) -> str:
    """Why runs stopped early, given how many have each status."""
    parts = [f"{counts[status]:,} {why}" for status, why in _WHY.items() if counts.get(status)]
    return f"Of {runs:,} runs, {'; '.join(parts)}."


def recorded(run: Callable[[Run], Any], runs: Run, ts: np.ndarray) -> tuple[Stop, np.ndarray]:
    """The counts at evenly spaced times, from a `Recording` kernel with a row for each."""
    spacing = (ts[-1] - ts[0]) / (len(ts) - 1)
    count = len(runs.t)
    return run(runs._replace(until=shared(ts[0], count), spacing=shared(spacing, count)))
