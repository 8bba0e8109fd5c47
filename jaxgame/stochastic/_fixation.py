"""Which type is left in the end, and how long that takes."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import one_of, whole
from jaxgame.common._arrays import is_traced
from jaxgame.common._display import Block, Table, formatted
from jaxgame.common._errors import InputError
from jaxgame.common._labelled import Labelled, labelled, require_values, status_variable
from jaxgame.common._status import Status
from jaxgame.common._types import State
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import shaped_state
from jaxgame.models._jump import JumpModel, checked_counts, checked_jumps, counting
from jaxgame.models._model import Model
from jaxgame.models._traits import as_state, in_each_environment, replacement_of, steady
from jaxgame.stochastic._invalid_rates import InvalidRate, broken_bound, check_rates
from jaxgame.stochastic._run_arguments import checked_rtol, checked_seed, concrete, concrete_chance
from jaxgame.stochastic.exact._birth_death import Absorption, is_line
from jaxgame.stochastic.exact._first_passage import Exact, exact_fixation
from jaxgame.stochastic.exact._markov_chain import MAX_STATES, RTOL, Lattice
from jaxgame.stochastic.exact._one_model import known_status, run_loop
from jaxgame.stochastic.runs._batches import explain, one_point, runner
from jaxgame.stochastic.runs._fixation_by_runs import STOPS, RunBudget, checked_budget, tally

if TYPE_CHECKING:
    import xarray as xr

MAX_EVENTS = 10**7
# So many runs try for extinction first, since it is often out of reach.
_PILOT = 16

# A traced count this near to whole, beside the total, is meant to be: it may come from a share.
_WHOLE = 1e-12

_PER_TYPE = ("probability", "probability_low", "probability_high")

# Under `jax.grad` the exact results are traced.
_PerType: TypeAlias = Float[np.ndarray | Array, " state"]
_Number: TypeAlias = float | Float[np.ndarray | Array, ""]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FixationResult(Labelled):
    """The fate of a finite population.

    Attributes:
        states: The types' names.
        probability: For each type, the chance that it is the last one left. With runs cut off,
            it is the share of all runs in which that was seen, so too low.
        probability_low: The lower end of the interval for each probability.
        probability_high: The upper end, which allows that every run cut off goes this type's way.
        absorption_time: The mean time until the first type is lost. It is infinite if that may
            never happen, or is past 1e308; and NaN if a run was cut off before it.
        absorption_time_error: Its standard error, 0 if exact.
        runs: How many runs were made, 0 if exact.
        cut_off: How many of them were stopped by a limit.
        status: `OK`, or why runs were cut off; or under `jit` or `vmap`, why the results are NaN.
        truncation_error: If exact, an estimate of the largest relative error in the results from
            leaving out high counts; 0 if none were left out.

    Examples:
        Of two individuals that only die, the first goes after 1/2 and the second after 1 more:

        >>> mortal = jg.Reactions(lambda t, x, p: x, [[-1, 0], [0, -1]], ["a", "b"])
        >>> fate = jg.fixation(mortal, [1, 1])
        >>> print(np.round([fate.absorption_time, fate.extinction_time], 6))
        [0.5 1.5]
    """

    states: tuple[str, ...]
    probability: _PerType
    probability_low: _PerType
    probability_high: _PerType
    absorption_time: _Number
    absorption_time_error: float = 0.0
    runs: int = 0
    cut_off: int = 0
    status: Status = Status.OK
    truncation_error: _Number = 0.0
    _extinction: Callable[[], tuple[Any, float]] = dataclasses.field(repr=False)

    @property
    def extinction_time(self) -> _Number:
        """The mean time until everyone is gone.

        A simulation follows its runs that far only when this is first read. It gives NaN and a
        warning if any is cut off.
        """
        return self._extinction()[0]

    @property
    def extinction_time_error(self) -> float:
        """Its standard error, 0 if exact."""
        return self._extinction()[1]

    def _known(self) -> dict[str, Any]:
        """The results that apply, by name. This never starts the runs to extinction."""
        memo = getattr(self._extinction, "cache_info", None)
        times = ["absorption_time", *["extinction_time"] * (memo is None or memo().currsize)]
        errors = [f"{time}_error" for time in times]
        rest = [*errors, "runs", "cut_off"] if self.runs else ["truncation_error"]
        return {name: getattr(self, name) for name in (*_PER_TYPE, *times, *rest, "status")}

    def to_xarray(self) -> "xr.Dataset":
        """The attributes. A simulated `extinction_time` is among them once it has been read."""
        require_values(known := self._known())
        variables = {n: (["state"] * (n in _PER_TYPE), value) for n, value in known.items()}
        status = {"status": status_variable([], self.status)}
        return labelled("fixation", [], variables | status, {"state": self.states})

    def _blocks(self) -> Iterator[Block]:
        known = self._known()
        head = ["state", "probability", *["from", "to"] * bool(self.runs)]
        columns = [map(formatted, known[name]) for name in _PER_TYPE[: len(head) - 1]]
        yield Table(head, list(zip(self.states, *columns, strict=True))).abridged()
        yield ""
        rows = []
        for event in ("absorption", "extinction"):
            if (name := f"{event}_time") in known:
                error = f" ± {known[f'{name}_error']:.2g}" if self.runs else ""
                rows.append((f"mean time to {event}", formatted(known[name]) + error))
        if self.runs:
            rows.append(("runs", f"{self.runs:,}, of which {self.cut_off:,} were cut off"))
        else:
            rows.append(("truncation error", formatted(self.truncation_error, ".1g")))
        if not is_traced(self.status) and self.status:
            rows.append(("status", Status(int(self.status)).name))
        yield Table([], rows)


@fork_guard
def fixation(
    model: Model,
    x0: State | None = None,
    *,
    method: str | None = None,
    runs: int | None = None,
    seed: int = 0,
    precision: float | None = None,
    confidence: float = 0.95,
    t1: float | None = None,
    max_events: int = MAX_EVENTS,
    max_count: float | None = None,
    threads: int | None = None,
    rtol: float = RTOL,
    max_states: int = MAX_STATES,
) -> FixationResult:
    """Each type's fixation probability, and the mean times to absorption and to extinction.

    A type fixes when it is first the only one left. Absorption is the first fall in the number of
    types, and extinction the loss of all. The exact results can be differentiated with respect to
    the parameters by `jax.grad`, `jacrev` or `jacfwd`. For two types of a fixed total, as in a
    Moran process of two strategies, they can also be had under `jit` and `vmap`.

    Args:
        model: A model that counts individuals. To simulate, it may be under `Switching`, whose
            environment is no type.
        x0: The counts at the start. For a Moran process of two strategies, the default is one
            mutant of the first.
        method: `"exact"` solves the master equation, and `"gillespie"` simulates. The default is
            exact unless `runs` or `precision` is given.
        runs: How many runs to simulate.
        seed: The seed of the runs.
        precision: In place of `runs`, add runs until half of each interval is at most this wide.
        confidence: The level of the intervals.
        t1: A time at which runs are cut off.
        max_events: The number of events at which a run is cut off.
        max_count: The total at which a run is cut off, as for `sample`.
        threads: How many threads simulate. The default is one for each core.
        rtol: If exact, the `truncation_error` at which to stop.
        max_states: If exact, the most states to use.

    Returns:
        The probabilities with their intervals, and the times.

    Raises:
        InputError: A rate is invalid, or the exact method needs too many states.
        SolveError: The exact method left the range of floats.

    Examples:
        Without selection, a type fixes with the chance of its share:

        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0)
        >>> print(np.round(jg.fixation(neutral, [3, 7]).probability, 6))
        [0.3 0.7]
    """
    budget = checked_budget(
        runs=runs,
        precision=precision,
        confidence=confidence,
        t1=t1,
        max_events=max_events,
        max_count=max_count,
    )
    counted = runs is not None or precision is not None
    method = ("gillespie" if counted else "exact") if method is None else method
    if one_of("method", method, ("exact", "gillespie")) == "gillespie":
        if not counted:
            raise InputError("To simulate, give a number of `runs` or a wanted `precision`.")
        return _simulated(
            concrete_chance(model, "fixation"), x0, checked_seed(seed), budget, threads
        )
    if counted or t1 is not None:
        raise InputError("`runs`, `precision` and `t1` are for `method='gillespie'`.")

    model, rtol = checked_jumps(model), checked_rtol(rtol)
    lattice = Lattice(model, whole("max_states", max_states))

    def solve(model: JumpModel) -> Exact:
        return exact_fixation(lattice, model, _start(model, x0), rtol)

    if is_line(model):
        found = run_loop(Absorption(lattice.max_states), model, _start_on_line(model, x0))
        status = known_status(found)
        if status in (None, Status.OK):
            return _exact_result(
                model, line_results(found), found["status"] if status is None else status
            )
    values, error = _differentiable(solve, model) if is_traced(model) else solve(model)[:2]
    return _exact_result(model, exact_results(values, error), Status.OK)


def _exact_result(model: JumpModel, found: dict[str, Any], status: Any) -> FixationResult:
    # Unlike a lambda, this can be pickled.
    extinction: Any = functools.partial(tuple, (found.pop("extinction_time"), 0.0))
    return FixationResult(
        states=tuple(model.states), **found, status=status, _extinction=extinction
    )


def line_results(found: dict[str, Any]) -> dict[str, Any]:
    """What `Absorption` has found, by the names of `exact_results`. It may have leading axes."""
    return {
        **dict.fromkeys(_PER_TYPE, found["probability"]),
        "absorption_time": found["absorption_time"][()],
        "extinction_time": np.inf,
        "truncation_error": 0.0,
    }


def exact_results(values: Any, error: Any) -> dict[str, Any]:
    """The values and the error of an `Exact`, by name."""
    return {
        "probability": values[:-2],
        "probability_low": values[:-2] * (1 - error),
        "probability_high": values[:-2] * (1 + error),
        "absorption_time": values[-2],
        "extinction_time": values[-1],
        "truncation_error": error,
    }


def one_mutant(model: Any) -> Any:
    """The default start, for a model that has one. The model may have leading axes."""
    if (replacement := replacement_of(steady(model))) is None or len(model.states) != 2:
        return None
    xp = jnp if is_traced(replacement.size) else np
    size = xp.asarray(replacement.size)
    return xp.stack([xp.ones(size.shape), size - 1], axis=-1)


def _start(model: Model, x0: Any) -> np.ndarray:
    return checked_counts(model, one_mutant(model) if x0 is None else x0)


def _start_on_line(model: JumpModel, x0: Any) -> Any:
    """`_start`, where it or the size may be traced. Then one that is invalid becomes NaN."""
    replacement = replacement_of(model)
    size = None if replacement is None else replacement.size
    if not is_traced((x0, size)):
        return _start(model, x0)
    counts = shaped_state(model, one_mutant(model) if x0 is None else x0)
    if size is not None:
        counts = as_state(model, counts) * size
    whole = counts.round()
    valid = ((whole >= 0) & (abs(counts - whole) <= _WHOLE * whole.sum())).all()
    return jnp.where(valid & (size is None or whole.sum() == size), whole, jnp.nan)


def _differentiable(solve: Callable[[JumpModel], Exact], model: JumpModel) -> tuple[Any, Any]:
    """The values and error of `solve`, with a rule for the traced parameters' derivatives."""
    leaves, structure = jax.tree.flatten(model)
    moving = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    replacement = replacement_of(model)
    # A fixed size is a whole number, so there is no derivative with respect to it.
    whole_numbers = [i for i in moving if replacement and leaves[i] is replacement.size]

    def changed(base: list[Any], new: dict[int, Any]) -> list[Any]:
        return [new.get(i, leaf) for i, leaf in enumerate(base)]

    def solved(parameters: Any) -> Exact:
        if is_traced(parameters):
            raise InputError(
                "`jg.fixation` chooses its states from the parameters' values, so it takes first "
                "derivatives but not `jit` or `vmap`, except for two types of a fixed total. For "
                "many values, use `jg.sweep`."
            )
        # Traced values passed the checks unseen, so they are checked here.
        plain = changed(leaves, dict(zip(moving, parameters, strict=True)))
        return solve(concrete(jax.tree.unflatten(structure, plain), "fixation"))

    @jax.custom_jvp
    def values(*parameters: Any) -> Any:
        return solved(parameters)[:2]

    @values.defjvp
    def slopes(parameters: Any, tangents: Any) -> Any:
        exact = solved(parameters)
        # Zeros and not None for the other parameters, so that one compilation serves them all.
        zeros = [np.zeros(leaf.shape) if eqx.is_inexact_array(leaf) else None for leaf in leaves]
        change = jnp.zeros(len(exact.values))
        for i, tangent in zip(moving, tangents, strict=True):
            columns = []
            for unit in np.eye(leaves[i].size):
                direction = changed(zeros, {i: unit.reshape(leaves[i].shape)})
                column = np.nan if i in whole_numbers else exact.derivative(direction)
                columns.append(np.where(np.isfinite(exact.values), column, 0))
            change += jnp.ravel(tangent) @ np.array(columns)
        return (jnp.asarray(exact.values), jnp.asarray(exact.error)), (change, jnp.zeros(()))

    return values(*(leaves[i] for i in moving))


def _simulated(
    model: Model, x0: Any, seed: int, budget: RunBudget, threads: int | None
) -> FixationResult:
    changes, each = counting(steady(model)).changes, in_each_environment(model)
    start, run = _start(model, x0), runner(model, threads)

    def check_bounds(counts: np.ndarray) -> None:
        for there in each:
            if (broken := broken_bound(there, counts, budget.t1)) is not None:
                raise InvalidRate(broken)

    check_bounds(start)

    def simulate(budget: RunBudget) -> dict[str, Any]:
        found = {
            k: v[0] for k, v in tally(run, one_point(model), start[None], seed, budget).items()
        }
        stopped = dict(zip(STOPS, found.pop("stopped").tolist(), strict=True))
        counts, found["why"] = found.pop("invalid_at"), explain(stopped, found["runs"])
        if found["status"] == Status.INVALID_RATE:
            check_bounds(counts)
            for there in each:
                if not there._has_bound:  # Otherwise the rates depend on a time unknown here.
                    check_rates(there, counts[None], np.asarray(there.rates(0.0, counts))[None])
            raise InvalidRate(f"{found['why']} One was at the counts {counts.tolist()}.")
        return found

    found = simulate(budget)
    if found["cut_off"]:
        warnings.warn(f"{found['why']} The intervals allow for them.", stacklevel=4)

    @functools.cache
    def extinction() -> tuple[float, float]:
        if start.any() and not changes.sum(1).any():  # The total never changes.
            return np.inf, 0.0
        for runs in sorted({min(_PILOT, found["runs"]), found["runs"]}):
            more = simulate(dataclasses.replace(budget, runs=runs, precision=None, extinction=True))
            if more["cut_off"]:
                advice = "So the time to extinction is unknown; `method='exact'` may reach it."
                warnings.warn(f"{more['why']} {advice}", stacklevel=4)
                break
        return more["extinction_time"], more["extinction_time_error"]

    names = (*_PER_TYPE, "absorption_time", "absorption_time_error")
    return FixationResult(
        states=tuple(model.states),
        **{name: found[name] for name in names},
        runs=int(found["runs"]),
        cut_off=int(found["cut_off"]),
        status=Status(found["status"]),
        _extinction=extinction,
    )
