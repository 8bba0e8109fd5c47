"""Stochastic runs of one model."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxgame.common._arguments import between, one_of, positive, whole
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.common._types import State, Times
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._jump import JumpModel, checked_counts
from jaxgame.models._model import Model
from jaxgame.stochastic._invalid_rates import BOUND_RULE, broken_bound, check_rates
from jaxgame.stochastic._run_arguments import checked_cap, checked_seed, concrete, times
from jaxgame.stochastic.runs._batches import (
    default_cap,
    explain,
    new_runs,
    one_point,
    recorded,
    resumed,
    runner,
)
from jaxgame.stochastic.runs._gillespie import Run, Stop
from jaxgame.stochastic.runs._philox import keys

if TYPE_CHECKING:
    import diffrax

_TIMES = 101
# The most floats in a result, which is 4 GB.
_MAX_NUMBERS = 2**29


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sample:
    """Stochastic runs.

    Attributes:
        t: The times.
        x: The counts by run, time and state, as floats. A run that stopped early is NaN from
            then on.
        status: A `Status` for each run.
        events: How many events each run took, or steps for the diffusion.
        states: The types' names.
        model: The model.
        x0: The counts at time 0.

    Examples:
        Ten individuals that only die are gone after ten events:

        >>> mortal = jg.Reactions(lambda t, x, p: x, [[-1]], ["n"])
        >>> runs = jg.sample(mortal, [10], t1=100, runs=3)
        >>> print(runs.x.shape, runs.x[:, -1, 0], runs.events)
        (3, 101, 1) [0. 0. 0.] [10 10 10]
    """

    t: Float[np.ndarray, " time"]
    x: Float[np.ndarray, "run time state"]
    status: Int[np.ndarray, " run"]
    events: Int[np.ndarray, " run"]
    states: tuple[str, ...]
    model: JumpModel
    x0: Float[np.ndarray, " state"]

    def __repr__(self) -> str:
        return (
            f"Sample({len(self.x):,} runs of {self.states} at {len(self.t):,} times to "
            f"{self.t[-1]:g}; {np.count_nonzero(self.status):,} stopped early)"
        )


def _is_even(ts: np.ndarray) -> bool:
    """Whether there are several times, evenly spaced to within rounding."""
    return len(ts) > 1 and abs(ts - np.linspace(ts[0], ts[-1], len(ts))).max() <= 1e-14 * ts[-1]


def _in_legs(run: Callable[[Run], Stop], runs: Run, ts: np.ndarray) -> tuple[Stop, np.ndarray]:
    """The counts at any times. A loop holds no list of them, so the runs resume after each."""
    x = np.empty((len(runs.t), len(ts), runs.x.shape[1]))
    for row, time in enumerate(ts):
        stop = run(runs._replace(until=np.broadcast_to(time, runs.t.shape)))
        x[:, row] = np.where(stop.status[:, None] == Status.OK, stop.x, np.nan)
        runs = resumed(runs, stop)
    return stop, x


@fork_guard
def sample(
    model: Model,
    x0: State,
    t1: float,
    *,
    runs: int,
    ts: Times | None = None,
    seed: int = 0,
    method: str = "gillespie",
    max_events: int = 10**9,
    max_count: float | None = None,
    threads: int | None = None,
    dt: float | None = None,
    solver: "diffrax.Euler | diffrax.ItoMilstein | None" = None,
) -> Sample:
    """Independent stochastic runs from time 0 to `t1`.

    A run depends on the seed, the parameters, the start and its own number. More runs or other
    `threads` leave it as it is, and so do other `ts` under Gillespie's method. Runs that stop
    early get a status and a warning.

    Args:
        model: A model that counts individuals.
        x0: The counts at time 0. They must be whole, except for the diffusion.
        t1: The last time.
        runs: How many runs.
        ts: Ascending times at which to save the counts. The default is 101, evenly spaced.
        seed: A whole number from 0 to 2**64 - 1.
        method: `"gillespie"` is exact. `"diffusion"` solves the Itô equation with the same drift
            and covariance, in which a count that reaches zero stays there unless it is fed.
        max_events: A run that needs this many events, or steps, gets the status `MAX_STEPS`.
        max_count: A run whose total passes this gets the status `DIVERGED`. The default is a
            million, or 100 times the start if that is more.
        threads: How many threads Gillespie's method uses. The default is one for each core.
        dt: The diffusion's step. By default it follows the state, so that each individual takes
            part in 0.005 events a step, and is at most a thousandth of the run.
        solver: For the diffusion, `diffrax.Euler()` (the default) or `diffrax.ItoMilstein()`.

    Returns:
        The counts by run, time and state, and a status for each run.

    Examples:
        The mean of many runs halves with each half-life:

        >>> mortal = jg.Reactions(lambda t, x, p: x, [[-1]], ["n"])
        >>> runs = jg.sample(mortal, [8], t1=np.log(2), runs=1000)
        >>> print(runs.x[:, -1].mean().round())
        4.0
    """
    model = concrete(model, "sample")
    exact = one_of("method", method, ("gillespie", "diffusion")) == "gillespie"
    start, t1 = checked_counts(model, x0, whole=exact), between("t1", t1, 0, 1e300)
    ts = np.linspace(0, t1, _TIMES) if ts is None else times("ts", ts, t1)
    runs, max_events = whole("runs", runs), whole("max_events", max_events)
    max_count = checked_cap(max_count)
    if (numbers := runs * (len(ts) * len(start) + 8)) > _MAX_NUMBERS:
        raise InputError(
            f"{runs:,} runs at {len(ts):,} times would take {numbers * 8e-9:,.1f} GB. Save fewer "
            "`ts`, or split the runs over several seeds."
        )
    if exact and not (dt is None and solver is None):
        raise InputError("`dt` and `solver` are for `method='diffusion'`; exact runs have no step.")
    nearest = start.round()[None]
    check_rates(model, nearest, np.asarray(model.rates(0.0, nearest[0]))[None])
    models, starts = one_point(model), start[None]
    key = keys(checked_seed(seed), models, starts)

    broken = None
    if exact:
        fresh = new_runs(
            models, key, starts, np.arange(runs), max_events=max_events, max_count=max_count
        )
        if _is_even(ts):
            stop, x = recorded(runner(model, threads, len(ts)), fresh, ts)
        else:
            stop, x = _in_legs(runner(model, threads), fresh, ts)
        status, events = stop.status, stop.events
        if (broken := broken_bound(model, start, ts[-1])) is not None:
            # The runs that did not meet the fault have missed events all the same.
            status, x[:, ts > 0] = np.full(runs, Status.INVALID_RATE), np.nan
    else:
        from jaxgame.stochastic.runs._diffusion import (  # diffrax is slow to load.
            diffuse,
            ito_solver,
        )

        x, status, events = diffuse(
            model,
            start,
            ts,
            key[0],
            runs=runs,
            solver=ito_solver(solver),
            dt=None if dt is None else positive("dt", dt),
            max_steps=max_events,
            max_count=default_cap(starts, max_count)[0],
        )
    if status.any():
        why = explain(Counter(status.tolist()), runs)
        why = f"{why} They are NaN from then on."
        if broken is not None:
            why = f"{broken} Every run is NaN."
        elif exact and model._has_bound and (status == Status.INVALID_RATE).any():
            why = f"{why} {BOUND_RULE} If it is not, the other runs are wrong too."
        warnings.warn(why, stacklevel=3)
    return Sample(
        t=ts,
        x=x,
        status=status.astype(np.int8),
        events=events,
        states=tuple(model.states),
        model=model,
        x0=start,
    )
