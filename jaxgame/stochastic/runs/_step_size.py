"""The step for an equation with white noise, and the bias that a step leaves.

Both come from *pilot* runs, each made twice with the same noise: at the step, and `coarse`, at
twice the step. If a bias goes as the step to the power p, their difference is 2^p - 1 times that of
the first (Talay and Tubaro, 1990).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxgame.common._status import Status
from jaxgame.dynamics._step_control import LEAST_STEPS, largest_step
from jaxgame.lanes._points import cast, map_arrays, rows_of, shared
from jaxgame.models._model import Model
from jaxgame.stochastic.runs._batches import new_runs, runner
from jaxgame.stochastic.runs._processes import Process
from jaxgame.stochastic.runs._run import Run, Stop, resumed

# A step will do unless it is seen to bias a mean or a standard deviation by more than this share of
# the state's spread. That is the sampling error of a million runs.
_BIAS = 1e-3
# Pilots drift apart under chaos, and then show no bias. So two steps must also agree with one to
# this share of the spread, by weak order. For linear decay these leave about the same bias.
_LOCAL_ERROR = {1: 2e-3, 2: 1e-2}
# A step that kills a type, or lets it explode, leaves no spread to judge by. So two steps and one
# must also agree to this share of the state itself, wherever that is above a share of its most.
_GROWTH_ERROR, _COMMON = 5e-3, 1e-3
# If they differ by this share, the runs have little to do with the equation.
_HOPELESS = 0.25
# The chance that pilots show a bias that is not there.
_FALSE_ALARM = 0.01
# Where there is little noise, the spread is this share of how far the mean moves; or of its size.
_SHARE_OF_MOTION, _SHARE_OF_SIZE = 1e-2, 1e-9
# Pilots are compared at these shares of their length. The early ones see a fast start.
_LEGS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
# The longest step gives a pair of steps between two of `sample`'s default times.
_FEWEST_STEPS = 200
# Pilots are cut to this many steps, so that a very long run does not pay for many like it.
_MOST_STEPS = 200 * 2**9
# A failure within fewer steps than this may be the step's doing.
_STEPS_TO_TRUST_FAILURE = 4096
# By now the step is a rounding error of the run's length.
_MOST_HALVINGS = 44
# Pilots for one point: the most, the fewest, and how many states they may have between them.
_PILOTS, _FEWEST_PILOTS, _PILOT_STATES = 64, 6, 4096
# Of many runs, one in so many is made again to find the bias.
_RUNS_FOR_A_PILOT = 32
# The most states of pilots that are held at once.
_HELD = 2**17
# Pilots that choose the step have numbers from here on, so that the choice favours no run's noise.
FIRST_PILOT = 2**62


def pilot_runs(runs: int, states: int) -> int:
    """How many runs to make at both steps, to find the bias of so many."""
    least = int(np.clip(_PILOT_STATES // states, _FEWEST_PILOTS, _PILOTS))
    return max(least, runs // _RUNS_FOR_A_PILOT)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean over the runs that have not failed; NaN if all have."""
    with np.errstate(all="ignore"):
        return np.nansum(values, axis, keepdims=True) / (~np.isnan(values)).sum(axis, keepdims=True)


def bias_of(
    fine: np.ndarray, coarse: np.ndarray, order: int | None, axis: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The bias of the mean of `fine` over the runs along `axis`, and its standard error."""
    with np.errstate(all="ignore"):
        each = np.zeros(fine.shape) if order is None else (coarse - fine) / (2**order - 1)
        bias, count = _mean(each, axis), (~np.isnan(each)).sum(axis, keepdims=True)
        error = np.sqrt(_mean((each - bias) ** 2, axis) / (count - 1))
    return bias.squeeze(axis), error.squeeze(axis)


def chosen_steps(
    model: Model,
    models: Any,
    keys: np.ndarray,
    starts: np.ndarray,
    t1: float,
    *,
    process: Process,
    threads: Any = None,
    max_count: float | None = None,
    run: Callable[[Run], Stop] | None = None,
    most_pilots: int = _PILOTS,
) -> np.ndarray | None:
    """A step for each point, which depends on no other point; or None if the process needs none.

    `model` is one of the `models`. `run` is the kernel of `process.loop()`, if the caller has it.
    With few runs at each of many points, pilots would be nearly all the work but for `most_pilots`.
    """
    if process.name != "sde":
        return None
    if t1 == 0:
        return np.ones(len(starts))
    run = run or runner(model, threads, process=process)
    pilots = _pilots(starts, most_pilots)
    dt = _longest_steps(model, models, len(starts), t1, process)
    for rows in _groups(starts, pilots):
        for _ in range(_MOST_HALVINGS):
            runs = _paired(rows_of(models, rows), keys[rows], starts[rows], dt[rows], pilots)
            if max_count is not None:
                runs = runs._replace(max_count=shared(max_count, len(runs.t)))
            rows = rows[~_will_do(_flown(run, runs, t1, pilots), process.order or 1)]
            if not len(rows):
                break
            dt[rows] /= 2
    return dt


def is_far_too_long(
    run: Callable[[Run], Stop],
    models: Any,
    keys: np.ndarray,
    starts: np.ndarray,
    dt: float,
    *,
    most_pilots: int = _PILOTS,
) -> np.ndarray:
    """For each point, whether a user's step fails at once, so that no bias can be told."""
    pilots, found = _pilots(starts, most_pilots), np.empty(len(starts), bool)
    for rows in _groups(starts, pilots):
        runs = _paired(rows_of(models, rows), keys[rows], starts[rows], dt, pilots)
        two, one = _one_pair(run, runs, pilots)
        errors = _growth_errors(two, one, starts[rows, None] != 0)
        found[rows] = (np.median(abs(errors), axis=1) > _HOPELESS).any(1)
    return found


def _pilots(starts: np.ndarray, most: int) -> int:
    return min(pilot_runs(1, starts.shape[1]), max(most, _FEWEST_PILOTS))


def _groups(starts: np.ndarray, pilots: int) -> list[np.ndarray]:
    """The rows of the points, as many at a time as there is room for the pilots of."""
    size = max(_HELD // (pilots * starts.shape[1]), 1)
    rows = np.arange(len(starts))
    return [rows[first : first + size] for first in rows[::size]]


def _paired(models: Any, keys: np.ndarray, starts: np.ndarray, dt: Any, pilots: int) -> Run:
    """For each point its fine pilots, and then the same ones coarse."""
    numbers = FIRST_PILOT + np.tile(np.arange(pilots), 2)
    runs = new_runs(models, keys, starts, numbers, max_events=2**62, max_count=None, dt=dt)
    return runs._replace(coarse=np.tile(np.repeat([False, True], pilots), len(starts)))


def _longest_steps(
    model: Model, models: Any, points: int, t1: float, process: Process
) -> np.ndarray:
    """The first steps to try: short enough to see all that the model does in time."""
    first = np.full(points, t1 / _FEWEST_STEPS)
    if largest_step(model, process.timed, 1.0) is None:
        return first

    def limit(model: Model) -> Any:
        return jax.numpy.asarray(largest_step(model, process.timed, t1 / LEAST_STEPS), float)

    # A coarse step must keep to the limit too.
    limits = np.asarray(jax.vmap(limit)(map_arrays(jax.numpy.asarray, cast(models)))) / 2
    return first / np.maximum(np.ceil(first / limits), 1)


def _states(stop: Stop, pilots: int) -> np.ndarray:
    """By fine or coarse, point, pilot and state; NaN for a pilot that has failed."""
    x = np.where(stop.status[:, None] == Status.OK, stop.x, np.nan)
    return x.reshape(-1, 2, pilots, x.shape[1]).swapaxes(0, 1)


def _one_pair(run: Callable[[Run], Stop], runs: Run, pilots: int) -> np.ndarray:
    """The states after two steps, and after the same as one, from where the fine pilots are."""
    here = rows_of(runs, np.arange(len(runs.t)) - pilots * runs.coarse)
    return _states(run(here._replace(until=here.t + 2 * here.dt, coarse=runs.coarse)), pilots)


class _Flight(NamedTuple):
    """What pilots did. The states are by leg, point, pilot and state."""

    before: np.ndarray
    """The fine pilots at the start of each leg."""
    two: np.ndarray
    """Two steps on from there."""
    one: np.ndarray
    """The same two steps taken as one."""
    fine: np.ndarray
    """The fine pilots at the end of each leg."""
    coarse: np.ndarray
    failed_early: np.ndarray
    """For each point, whether pilots failed in so few steps that the step may be to blame."""


def _flown(run: Callable[[Run], Stop], runs: Run, t1: float, pilots: int) -> _Flight:
    start = runs.x.reshape(1, -1, 2, pilots, runs.x.shape[1])[:, :, 0]
    pairs, paths = [], []
    for share in _LEGS:
        pairs.append(_one_pair(run, runs, pilots))
        stop = run(runs._replace(until=share * np.minimum(t1, _MOST_STEPS * runs.dt)))
        paths.append(_states(stop, pilots))
        runs = resumed(runs, stop)
    (two, one), (fine, coarse) = np.stack(pairs, 1), np.stack(paths, 1)
    failed = (stop.status != Status.OK).reshape(-1, 2 * pilots).any(1)
    few_steps = stop.events.reshape(-1, 2 * pilots).max(1) < _STEPS_TO_TRUST_FAILURE
    return _Flight(np.concatenate([start, fine[:-1]]), two, one, fine, coarse, failed & few_steps)


def _growth_errors(two: np.ndarray, one: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """By what share one step misses two. Those that take a state straight to zero miss it all."""
    with np.errstate(all="ignore"):
        errors = np.where(two == 0, 1, np.clip(np.nan_to_num(one / two - 1), -1, 1))
    return np.where(counted, errors, 0)


def _will_do(flight: _Flight, order: int) -> np.ndarray:
    """For each point, whether its step is short enough."""
    start = flight.before[0, :, :1]
    with np.errstate(all="ignore"):
        mean = _mean(flight.fine, 2)
        sizes = np.sqrt(_mean((flight.fine - mean) ** 2, 2)), abs(mean - start), abs(mean)
        deviation, motion, size = (np.nan_to_num(a).max(0) for a in sizes)
        spread = deviation + _SHARE_OF_MOTION * motion + _SHARE_OF_SIZE * size
        rough = _mean(abs(flight.two - flight.one), 2) > _LOCAL_ERROR[order] * spread
        # The bias of the second of these is that of the standard deviation.
        scores = [(x - mean) / spread for x in (flight.fine, flight.coarse)]
        fine, coarse = (np.concatenate([z, z**2 / 2]) for z in scores)
        bias, error = bias_of(fine, coarse, order, axis=2)
        luck = special.stdtrit(fine.shape[2] - 1, 1 - _FALSE_ALARM / (2 * bias[:, 0].size))
        biased = abs(bias) - luck * error > _BIAS
    common = abs(flight.before) > _COMMON * np.maximum(size, abs(start))
    errors = _growth_errors(flight.two, flight.one, common)
    misgrown = abs(np.median(errors, axis=2)) > _GROWTH_ERROR
    return ~(flight.failed_early | (rough[:, :, 0] | misgrown).any((0, 2)) | biased.any((0, 2)))
