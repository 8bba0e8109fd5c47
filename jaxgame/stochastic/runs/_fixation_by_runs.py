"""Fixation by simulation, with each batch of runs reduced to sums before the next begins."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxgame.common._arguments import between, whole
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.lanes._devices import points_for_cards
from jaxgame.lanes._points import rows_of
from jaxgame.models._model import Model
from jaxgame.stochastic._run_arguments import checked_cap
from jaxgame.stochastic.exact._first_passage import stages
from jaxgame.stochastic.runs._batches import new_runs
from jaxgame.stochastic.runs._philox import keys
from jaxgame.stochastic.runs._run import Run, Stop, resumed

# The most runs in memory at once.
_BATCH = 2**16
_FIRST_ROUND = 256
STOPS = (Status.INVALID_RATE, Status.DIVERGED, Status.MAX_STEPS)
"""Why a run may be cut off. A point gets the first of these that any of its runs has."""


@dataclasses.dataclass(frozen=True)
class RunBudget:
    """How many runs to make, and how far to follow them."""

    runs: int | None
    precision: float | None
    confidence: float
    t1: float
    max_events: int
    max_count: float | None
    extinction: bool = False


def checked_budget(
    *, runs: Any, precision: Any, confidence: Any, t1: Any, max_events: Any, max_count: Any
) -> RunBudget:
    """A `RunBudget` from the user's arguments."""
    if runs is not None and precision is not None:
        raise InputError("Give `runs` or `precision`, not both.")
    return RunBudget(
        runs=None if runs is None else whole("runs", runs),
        precision=None if precision is None else between("precision", precision, 1e-5, 0.5),
        confidence=between("confidence", confidence, 0.5, 1 - 1e-12),
        t1=np.inf if t1 is None else between("t1", t1, 0, np.inf),
        max_events=whole("max_events", max_events),
        max_count=checked_cap(max_count),
    )


def interval(low: Any, high: Any, runs: Any, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval, for successes known to number from `low` to `high`."""
    tail = (1 - confidence) / 2
    lower = special.betaincinv(np.maximum(low, 1), runs - low + 1, tail)
    upper = special.betaincinv(high + 1, np.maximum(runs - high, 1), 1 - tail)
    return np.where(low == 0, 0, lower), np.where(high == runs, 1, upper)


def _follow(
    run: Callable[[Run], Stop], runs: Run, budget: RunBudget
) -> tuple[dict[str, Any], Stop]:
    """What each run adds to its point's sums."""
    absorbed, fixed, extinct = stages(runs.x)
    runs = runs._replace(until=np.broadcast_to(budget.t1, runs.t.shape))

    def stage(runs: Run, fewest: Any) -> tuple[Stop, np.ndarray, np.ndarray]:
        """The stop, whether the run got there, and when: never if idle, and NaN if cut off."""
        stop = run(runs._replace(fewest=np.broadcast_to(fewest * 1.0, runs.t.shape)))
        there = np.count_nonzero(stop.x, axis=1) < fewest
        return stop, there, np.where(there, stop.t, np.where(stop.idle, np.inf, np.nan))

    stop, there, time = stage(runs, absorbed)
    terms = {"absorption": np.stack([time, time**2])}
    if (absorbed > fixed).any():
        stop, there, time = stage(resumed(runs, stop), fixed)
    if runs.x.shape[1] == 1:  # The only type is the last one left from the start.
        terms |= {"fixed": runs.x.T > 0, "undecided": np.zeros(len(time), bool)}
    else:
        terms |= {"fixed": (stop.x.T > 0) & there, "undecided": np.isnan(time)}
    if budget.extinction:
        stop, there, time = stage(resumed(runs, stop), extinct)
        terms["extinction"] = np.stack([time, time**2])
    status = np.where(stop.status == Status.OK, Status.MAX_STEPS, stop.status)
    terms["stopped"] = np.isnan(time) & (status == np.array(STOPS)[:, None])
    return terms, stop


def _mean_and_error(sums: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        mean = sums[:, 0] / runs
        return mean, np.sqrt(np.maximum(sums[:, 1] / runs - mean**2, 0) / (runs - 1))


def tally(
    run: Callable[[Run], Stop],
    models: Model,
    starts: np.ndarray,
    seed: int | np.ndarray,
    budget: RunBudget,
    together: int | None = None,
) -> dict[str, np.ndarray]:
    """The results of `Fixation` at many points.

    Also `stopped`, the runs that ended with each of `STOPS`, and `invalid_at`, counts at which
    one met an invalid rate. Every point takes its runs in the same rounds, so that neither its
    sums nor its number of runs depend on the other points, or on how many runs are made `together`.
    """
    together = together or max(_BATCH, points_for_cards())
    points, key = len(starts), keys(seed, models, starts)
    sums: dict[str, np.ndarray] = {}
    runs, invalid_at = np.zeros(points, np.int64), np.full(starts.shape, np.nan)
    active, made = np.arange(points), 0
    while len(active):
        # Towards a precision, each round adds a quarter, so that few runs are made past the need.
        wanted = budget.runs - made if budget.runs else max(_FIRST_ROUND, made // 4)
        size = min(wanted, _BATCH)
        # A card needs more runs than a round of a few points has.
        rounds = max(1, min(wanted, together // len(active)) // size) if budget.runs else 1
        numbers = np.arange(made, made + rounds * size)
        for first in range(0, len(active), together // len(numbers)):
            rows = active[first : first + together // len(numbers)]
            some = rows_of(models, rows)
            fresh = new_runs(
                some,
                key[rows],
                starts[rows],
                numbers,
                max_events=budget.max_events,
                max_count=budget.max_count,
            )
            terms, stop = _follow(run, fresh, budget)
            invalid = np.flatnonzero(stop.status == Status.INVALID_RATE)
            if len(invalid) and rounds > 1:  # Such a point must stop at the end of that round.
                return tally(run, models, starts, seed, budget, together=_BATCH)
            for name, term in terms.items():
                shape = (*term.shape[:-1], len(rows), rounds, size)
                for total in np.ascontiguousarray(term).reshape(shape).sum(-1).T:
                    sums.setdefault(name, np.zeros((points, *total.shape[1:]), total.dtype))
                    sums[name][rows] += total
            invalid_at[rows[invalid // size]] = stop.x[invalid]
        made += len(numbers)
        runs[active] = made
        going = sums["stopped"][active, 0] == 0  # One invalid rate spoils the whole point.
        if budget.precision is None:
            going &= made != budget.runs
        else:
            low, high = interval(
                sums["fixed"][active], sums["fixed"][active], made, budget.confidence
            )
            going &= (high - low).max(1) > 2 * budget.precision
        active = active[going]

    fixed, stopped, each = sums["fixed"], sums["stopped"], runs[:, None]
    low, high = interval(fixed, fixed + sums["undecided"][:, None], each, budget.confidence)
    results = {"probability": fixed / each, "probability_low": low, "probability_high": high}
    for name in ("absorption", "extinction"):
        if name in sums:
            results[f"{name}_time"], results[f"{name}_time_error"] = _mean_and_error(
                sums[name], runs
            )
    for values in results.values():
        values[stopped[:, 0] > 0] = np.nan
    status = np.select(list(stopped.T > 0), STOPS, Status.OK)
    counts = {"runs": runs, "cut_off": stopped.sum(1), "status": status}
    return results | counts | {"stopped": stopped, "invalid_at": invalid_at}
