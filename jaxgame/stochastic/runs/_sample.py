"""Stochastic runs of one model."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jaxgame.common._arguments import between, positive, whole
from jaxgame.common._arrays import is_traced
from jaxgame.common._display import Block, Table
from jaxgame.common._errors import InputError
from jaxgame.common._labelled import SUMMARY, Labelled, labelled, status_variable
from jaxgame.common._status import Status
from jaxgame.common._types import State, Times
from jaxgame.dynamics._solvers import SolverLike
from jaxgame.dynamics._trajectory import failures
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked_state
from jaxgame.models._jump import checked_counts
from jaxgame.models._model import Model, cell_dims, in_shape
from jaxgame.models._traits import in_each_environment
from jaxgame.stochastic._invalid_rates import BOUND_RULE, broken_bound, check_rates
from jaxgame.stochastic._run_arguments import checked_cap, checked_seed, concrete_chance, times
from jaxgame.stochastic.runs._batches import explain, new_runs, one_point, runner, states_at
from jaxgame.stochastic.runs._philox import keys
from jaxgame.stochastic.runs._processes import Process, process_of
from jaxgame.stochastic.runs._step_size import bias_of, chosen_steps, is_far_too_long, pilot_runs

if TYPE_CHECKING:
    import xarray as xr

_TIMES = 101
# The most floats in a result, which is 4 GB.
_MAX_NUMBERS = 2**29


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sample(Labelled):
    """Stochastic runs.

    Attributes:
        t: The times.
        x: The states by run, time and state, as floats. A run that stopped early is NaN from
            then on.
        status: A `Status` for each run.
        events: How many events each run took, or steps. Jumps of an environment count as events.
        states: The types' names.
        model: The model.
        x0: The state at time 0.
        environment: For `Switching`, the environment's number by run and time; else None.
        dt: The step; or None for exact runs, and where it follows the state.
        bias: By how much the step makes `x.mean(0)` too large, by time and state. It is found by
            making some runs again, with the same noise and twice the step. Exact runs have none.
        bias_error: The standard error of `bias`.

    Examples:
        Ten individuals that only die are gone after ten events:

        >>> mortal = jg.Reactions(lambda t, x, p: x, [[-1]], ["n"])
        >>> runs = jg.sample(mortal, [10], t1=100, runs=3)
        >>> print(runs.x.shape, runs.x[:, -1, 0], runs.events)
        (3, 101, 1) [0. 0. 0.] [10 10 10]
    """

    t: Float[np.ndarray, " time"]
    x: Float[np.ndarray, "run time *cell state"]
    status: Int[np.ndarray, " run"]
    events: Int[np.ndarray, " run"]
    states: tuple[str, ...]
    model: Model
    x0: Float[np.ndarray, "*cell state"]
    environment: Float[np.ndarray, "run time"] | None
    dt: float | None
    bias: Float[np.ndarray, "time *cell state"]
    bias_error: Float[np.ndarray, "time *cell state"]

    def to_xarray(self) -> "xr.Dataset":
        """`x` by `run`, `time` and `state`, with each run's `status`, and the other arrays."""
        cells = cell_dims(self.model)
        dims = ["run", "time", *cells, "state"]
        variables = {"x": (dims, self.x), "status": status_variable(["run"], self.status)}
        if self.environment is not None:
            variables["environment"] = (["run", "time"], self.environment)
        variables["events"] = (["run"], self.events, SUMMARY)
        if self.dt is not None:
            variables |= {n: (dims[1:], getattr(self, n), SUMMARY) for n in ("bias", "bias_error")}
            variables["dt"] = ([], self.dt, SUMMARY)
        coords = {"time": self.t, "state": self.states}
        coords |= dict(zip(cells, map(np.arange, self.x.shape[2:-1]), strict=True))
        return labelled("simulation", dims[:-1], variables, coords)

    def _blocks(self) -> Iterator[Block]:
        """The last state. Cells are averaged first."""
        runs, types = len(self.x), len(self.states)
        cells = self.x[:, -1].astype(float).reshape(runs, -1, types)
        last = cells.mean(1)
        spread = last.std(0, ddof=1) if runs > 1 else np.full(types, np.nan)
        table = {"mean": last.mean(0), "deviation": spread, "runs at 0": (last == 0).sum(0)}
        title = f"{runs:,} {'run' if runs == 1 else 'runs'} at t = {self.t[-1]:g}"
        if cells.shape[1] > 1:
            title += f", each averaged over {cells.shape[1]:,} cells"
        if self.dt is not None:
            title += f", in steps of {self.dt:.3g}"
            table["bias of the mean"] = self.bias[-1].reshape(-1, types).mean(0)
        yield title
        rows = zip(self.states, *table.values(), strict=True)
        yield Table(["state", *table], list(rows)).abridged()
        yield failures(self.status)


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
    solver: SolverLike | None = None,
) -> Sample:
    """Independent stochastic runs from time 0 to `t1`.

    A run depends on the seed, the parameters, the start and its own number. More runs or other
    `threads` leave it as it is, and so do other `ts` under Gillespie's method. Runs that stop
    early get a status and a warning.

    Args:
        model: A model with chance: one that counts individuals, `Noisy`, `SDE` or `Switching`.
        x0: The state at time 0. Counts must be whole, except for the diffusion.
        t1: The last time.
        runs: How many runs.
        ts: Ascending times at which to save the state. The default is 101, evenly spaced.
        seed: A whole number from 0 to 2**64 - 1.
        method: For individuals. `"gillespie"` is exact. `"diffusion"` solves the Itô equation with
            the same drift and covariance, in which a count that reaches zero stays there unless it
            is fed. Other models have one method, and need none named.
        max_events: A run that needs this many events, or steps, gets the status `MAX_STEPS`.
        max_count: A run whose total count passes this gets the status `DIVERGED`. The default is a
            million, or 100 times the start if that is more. In other models it limits each state,
            by default to 1e100.
        threads: How many threads to use. The default is one for each core.
        dt: The longest step. For `Noisy` and `SDE`, pilot runs choose it so that the bias of a mean
            is about a thousandth of a standard deviation, or less. The diffusion's default follows
            the state: each individual takes part in 0.005 events a step, and there are a thousand
            steps or more.
        solver: A diffrax solver or its name, in place of the fused engine, which is far faster. The
            diffusion takes `Euler` or `ItoMilstein`. White noise of either calculus also takes
            `Heun`, `EulerHeun`, `Midpoint`, `Ralston` or `StratonovichMilstein`. Between the jumps
            of `Switching` any of `simulate`'s will do, such as `"Rodas"` for stiff equations.

    Returns:
        The states by run, time and state, a status for each run, and the bias that the step leaves.

    Examples:
        The mean of many runs halves with each half-life:

        >>> mortal = jg.Reactions(lambda t, x, p: x, [[-1]], ["n"])
        >>> runs = jg.sample(mortal, [8], t1=np.log(2), runs=1000)
        >>> print(runs.x[:, -1].mean().round())
        4.0
    """
    model = concrete_chance(model, "sample")
    process = process_of(model, method, solver)
    start, t1 = _checked_start(model, process, x0), between("t1", t1, 0, 1e300)
    ts = np.linspace(0, t1, _TIMES) if ts is None else times("ts", ts, t1)
    runs, max_events = whole("runs", runs), whole("max_events", max_events)
    max_count = checked_cap(max_count)
    if (numbers := runs * (len(ts) * len(start) + 8)) > _MAX_NUMBERS:
        raise InputError(
            f"{runs:,} runs at {len(ts):,} times would take {numbers * 8e-9:,.1f} GB. Save fewer "
            "`ts`, or split the runs over several seeds."
        )
    if dt is not None and process.order is None:
        raise InputError(
            "`dt` is for white noise and for `method='diffusion'`; these runs have no fixed step."
        )
    models, starts = one_point(model), start[None]
    key = keys(checked_seed(seed), models, starts)
    options: Any = {"process": process, "threads": threads}
    if dt is None:
        steps = chosen_steps(model, models, key, starts, ts[-1], max_count=max_count, **options)
        dt = None if steps is None else steps.item()
        if dt is not None and ts[-1] > dt * max_events:
            warnings.warn(
                f"The equations need a step of {dt:.2g}, so `max_events` steps cannot reach "
                f"t = {ts[-1]:g}. They may be stiff or singular.",
                stacklevel=3,
            )
    else:
        dt = positive("dt", dt)
        _check_step(model, key, starts, dt, ts, **options)

    # The first few runs are made again, coarse, after all the others.
    pilots = 0 if process.order is None else pilot_runs(runs, len(start))
    fine = max(runs, pilots)
    made = np.append(np.arange(fine), np.arange(pilots))
    limits: Any = {"max_events": max_events, "max_count": max_count}
    fresh = new_runs(models, key, starts, made, dt=dt, t1=ts[-1], **limits)
    fresh = fresh._replace(coarse=np.arange(len(made)) >= fine)
    stop, x, environment = states_at(model, fresh, ts, **options)
    bias = bias_error = np.zeros(x.shape[1:])
    if pilots:
        bias, bias_error = bias_of(x[:pilots], x[fine:], process.order)
    if not process.counts:
        x[:, ts == 0] = start  # As it was given, and not by way of its logarithm.
    found = Sample(
        t=ts,
        x=in_shape(model, x[:runs]),
        status=stop.status[:runs].astype(np.int8),
        events=stop.events[:runs],
        states=tuple(model.states),
        model=model,
        x0=in_shape(model, start),
        environment=None if environment is None else environment[:runs],
        dt=dt,
        bias=in_shape(model, bias),
        bias_error=in_shape(model, bias_error),
    )
    _report_failures(found, process)
    return found


def _checked_start(model: Model, process: Process, x0: Any) -> np.ndarray:
    """The start, which for individuals must suit the model in each of its environments."""
    if not process.counts:
        if is_traced(x0):
            raise InputError("`jit`, `vmap` and `grad` cannot vary the `x0` of `jg.sample`.")
        return np.asarray(checked_state(model, x0))
    start = checked_counts(model, x0, whole=process.name == "gillespie")
    nearest = start.round()[None]
    for each in in_each_environment(model):
        check_rates(each, nearest, np.asarray(each.rates(0.0, nearest[0]))[None])
    return start


def _check_step(
    model: Model, key: Any, starts: Any, dt: float, ts: Any, *, process: Process, threads: Any
) -> None:
    """Warn of a user's step whose runs would be nonsense."""
    longest = min(dt, np.diff(ts, prepend=0).max() / 2)  # No pair of steps passes a saved time.
    # diffrax's solvers would take long to compile once more.
    if process.name != "sde" or process.engine != "auto" or not longest:
        return
    run = runner(model, threads, process=process)
    if is_far_too_long(run, one_point(model), key, starts, longest).item():
        warnings.warn(
            f"The step {dt:g} is far too long for this model, so neither the runs nor their `bias` "
            "can be trusted. Leave `dt` out to have it chosen.",
            stacklevel=4,
        )


def _report_failures(found: Sample, process: Process) -> None:
    """Warn of the runs that stopped early. A `bound` that is seen to be too low spoils them all."""
    thinned = process.name == "gillespie" and process.timed
    for each in in_each_environment(found.model) if thinned else ():
        if (broken := broken_bound(each, found.x0, found.t[-1])) is not None:
            # The runs that did not meet the fault have missed events all the same.
            found.status[:], found.x[:, found.t > 0] = Status.INVALID_RATE, np.nan
            warnings.warn(f"{broken} Every run is NaN.", stacklevel=4)
            return
    if found.status.any():
        why = f"{explain(Counter(found.status.tolist()), len(found.x))} They are NaN from then on."
        if thinned and (found.status == Status.INVALID_RATE).any():
            why = f"{why} {BOUND_RULE} If it is not, the other runs are wrong too."
        warnings.warn(why, stacklevel=4)
