"""The long-run distribution of a population that mutation or immigration keeps going."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csgraph

from jaxgame.common._arguments import one_of, positive, whole
from jaxgame.common._arrays import is_traced
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._labelled import Variables
from jaxgame.common._status import Status
from jaxgame.common._types import State
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._jump import JumpModel, checked_counts, checked_jumps
from jaxgame.models._model import Model
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import replacement_of
from jaxgame.stochastic._invalid_rates import InvalidRate
from jaxgame.stochastic._run_arguments import checked_cap, checked_rtol, checked_seed, concrete
from jaxgame.stochastic.exact import _birth_death
from jaxgame.stochastic.exact._caps import converge
from jaxgame.stochastic.exact._elimination import Stay, aligned
from jaxgame.stochastic.exact._markov_chain import (
    MAX_STATES,
    RTOL,
    TINY,
    Chain,
    Lattice,
    Solved,
    TooLarge,
    check_size,
)
from jaxgame.stochastic.exact._master import Distribution, moments, summary
from jaxgame.stochastic.exact._one_model import known_status, run_loop
from jaxgame.stochastic.exact._rare_mutation import RareMutation
from jaxgame.stochastic.runs._batches import explain, new_runs, one_point, recorded, runner
from jaxgame.stochastic.runs._philox import keys

SNAPSHOTS = 1000
# The part of a run that is thrown away, so that it forgets its start.
_BURN_IN = 0.2
# Runs still remember their start if their means differ by more than this share of the variance of
# the counts. That is about when a run holds fewer than five independent samples.
_BETWEEN_RUNS = 0.2
# They also do if the mean moves from the first half of a run to the second by five standard errors,
# so not by chance, and by a tenth of a standard deviation, so enough to matter.
_DRIFT_IN_ERRORS = 5
_DRIFT_IN_DEVIATIONS = 0.1
# The rate of a leak, relative to the fastest rate, that is slower than anything a float can follow
# and yet leaves its inverse finite.
_LEAK = 1e-280


class NoLongRun(InputError):
    """The model has no single stationary distribution in which anyone lives."""


class Unfinished(SolveError):
    """A simulation gave no answer, for the reason in `status`."""

    status = Status.NOT_CONVERGED


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StationaryResult(Distribution):
    """The long-run `Distribution`.

    Attributes:
        method: Which method ran.
        x_mean_error: The standard error of a simulated `x_mean`, and otherwise None.
        invasion: In the limit of rare mutation, the chance that one mutant (the column) takes
            over a population of residents (the row), with NaN on the diagonal; otherwise None.

    Examples:
        A neutral mutant takes over with the chance 1 / N:

        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0)
        >>> rare = jg.stationary(neutral, method="rare")
        >>> print(np.round(rare.x_mean, 6), np.round(rare.invasion[0, 1], 6))
        [0.5 0.5] 0.1
    """

    method: str
    x_mean_error: Float[np.ndarray, " state"] | None = None
    invasion: Float[np.ndarray, "resident mutant"] | None = None

    def _summaries(self, time: list[str]) -> Variables:
        own: Variables = {
            "method": ([], self.method),
            "x_mean_error": (["state"], self.x_mean_error),
            "invasion": (["resident", "mutant"], self.invasion),
        }
        return super()._summaries(time) | {n: v for n, v in own.items() if v[1] is not None}


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `stationary`, checked."""

    method: str
    runs: int
    t1: float
    max_events: int
    max_count: float | None
    rtol: float
    max_states: int


def checked_request(
    *, method: Any, runs: Any, t1: Any, max_events: Any, max_count: Any, rtol: Any, max_states: Any
) -> Request:
    """A `Request` from the user's arguments."""
    method = ("exact" if t1 is None else "gillespie") if method is None else method
    if (one_of("method", method, ("exact", "rare", "gillespie")) == "gillespie") == (t1 is None):
        raise InputError("`t1`, the length of each run, goes with `method='gillespie'`: give both.")
    return Request(
        method=method,
        # Fewer runs say too little about their own spread to judge whether they have mixed.
        runs=whole("runs", runs, 8, 10**5),
        t1=0.0 if t1 is None else positive("t1", t1),
        max_events=whole("max_events", max_events),
        max_count=checked_cap(max_count),
        rtol=checked_rtol(rtol),
        max_states=whole("max_states", max_states),
    )


def check_suits(model: JumpModel, request: Request) -> None:
    """Raise `InputError` if the method cannot serve this kind of model."""
    if request.method == "rare" and replacement_of(model) is None:
        raise InputError("The limit of rare mutation is for `jg.Moran`. Use `method='exact'`.")
    if depends_on_time(model):
        raise InputError(
            "The rates depend on time, so no distribution is stationary. Use `jg.sample`."
        )


def takes_rare_limit(model: JumpModel, request: Request) -> Any:
    """Whether the answer is the limit of rare mutation. The model may have leading axes."""
    if (replacement := replacement_of(model)) is None or request.method == "rare":
        return replacement is not None
    if is_traced(replacement.mutation):
        raise InputError(
            "Of the methods of `jg.stationary`, only `method='rare'` runs under `jit`, `vmap` or "
            "`grad`. Ask for it by name, since `mutation` is traced here."
        )
    return np.asarray(replacement.mutation) == 0


@fork_guard
def stationary(
    model: Model,
    x0: State | None = None,
    *,
    method: str | None = None,
    t1: float | None = None,
    runs: int = 64,
    seed: int = 0,
    max_events: int = 10**9,
    max_count: float | None = None,
    threads: int | None = None,
    rtol: float = RTOL,
    max_states: int = MAX_STATES,
) -> StationaryResult:
    """The long-run distribution under mutation or immigration, with its mean `x_mean`.

    The limit of rare mutation runs under `jit`, `vmap` and `grad`. Under the first two, a model
    that is invalid or has no answer gives NaN.

    Args:
        model: A model that counts individuals.
        x0: Counts to start from, which set any conserved total. The default is nobody. `Moran`
            needs none.
        method: `"exact"` solves the master equation. `"rare"` takes a Moran process to the limit
            of rare mutation, which is also what one without mutation gets. `"gillespie"`
            simulates, for a chain that is too large. The default is exact unless `t1` is given.
        t1: The length of each simulated run. Its last four fifths are sampled 1,000 times.
        runs: How many runs to simulate. Those of a Moran process start from each pure state.
        seed: The seed of the runs.
        max_events: The most events in a run.
        max_count: The largest total in a run, as for `sample`.
        threads: How many threads simulate. The default is one for each core.
        rtol: If exact, the `truncation_error` at which to stop: the relative error in the means
            and the variances.
        max_states: If exact, the most states to use.

    Returns:
        The probability of each combination of counts, with each type's mean and variance.

    Raises:
        InputError: The population dies out, ends in one of several ways, or has too many states.
        SolveError: The runs were cut off, or were too short to forget their start; or under rare
            mutation, the long run depends on the start.

    Examples:
        Immigration and death give a Poisson distribution:

        >>> island = jg.Reactions(lambda t, x, p: [5, x[0]], [[1], [-1]], ["n"])
        >>> found = jg.stationary(island)
        >>> print(np.round(found.x_mean, 6), np.round(found.x_variance, 6))
        [5.] [5.]
    """
    model = checked_jumps(model)
    request = checked_request(
        method=method,
        runs=runs,
        t1=t1,
        max_events=max_events,
        max_count=max_count,
        rtol=rtol,
        max_states=max_states,
    )
    check_suits(model, request)
    seed = checked_seed(seed)
    # The limit of rare mutation needs no start, and a traced size cannot be held against one.
    start = None if x0 is None or is_traced(model) else checked_counts(model, x0)
    if takes_rare_limit(model, request):
        return _rare_limit(model, request.max_states)
    model = concrete(model, "stationary")
    run = runner(model, threads, SNAPSHOTS) if request.method == "gillespie" else None
    return long_run(Lattice(model, request.max_states), run, model, start, seed, request)


def _rare_limit(model: JumpModel, max_states: int) -> StationaryResult:
    found = run_loop(RareMutation(max_states, with_invasions=True), model, reversible=True)
    status, size = known_status(found), model._unit()
    if status == Status.INVALID:
        raise InputError("A parameter is outside its range. Without `grad`, the error names it.")
    if status == Status.TOO_LARGE:
        check_size(np.inf, max_states)
    if status == Status.NOT_FINITE:
        raise SolveError(
            "Some strategies can never be invaded or never be lost, so there is no one long run. "
            "Lower `selection`, so that no fitness is zero, and see that every payoff is finite."
        )
    xp = jnp if is_traced(size) else np
    return StationaryResult(
        states=tuple(model.states),
        counts=np.eye(len(model.states), dtype=np.int64) * xp.asarray(size).astype(np.int64),
        probability=found["x_mean"],
        x_mean=found["x_mean"],
        x_variance=found["x_variance"],
        truncation_error=0.0,
        method="rare",
        invasion=found["invasion"],
    )


def long_run(
    lattice: Lattice, run: Any, model: JumpModel, x0: np.ndarray | None, seed: int, request: Request
) -> StationaryResult:
    """The whole chain's answer. `run` is a kernel that records `SNAPSHOTS` rows, to simulate it."""
    starts = np.zeros((1, len(model.states))) if x0 is None else x0[None]
    if (replacement := replacement_of(model)) is not None:
        starts = np.eye(len(model.states)) * float(replacement.size)
    if request.method == "gillespie":
        return _simulated(run, model, starts, seed, request)
    if replacement is not None:
        others = len(model.states) - 1
        if math.comb(int(replacement.size) + others, others) > lattice.max_states:
            raise TooLarge(
                f"more than {lattice.max_states:,} states",
                "If mutation is rare, use `method='rare'`, which needs only the pure states.",
            )
    counts, probability, error = _exact(lattice, model, starts[0], request.rtol)
    fields = summary(model, counts, probability)
    return StationaryResult(**fields, truncation_error=error, method="exact")


def _no_long_run(what: str) -> NoLongRun:
    return NoLongRun(
        f"The population {what}, so it has no long-run distribution of its own. Add mutation or "
        "immigration; or see `jg.fixation` for how it ends, and `jg.quasi_stationary` for how it "
        "looks until then."
    )


def _exact(
    lattice: Lattice, model: JumpModel, x0: np.ndarray, rtol: float
) -> tuple[Any, Any, float]:
    """The states, their stationary probabilities, and the truncation error."""
    if replacement_of(model) is not None and _birth_death.is_line(model):
        first = np.arange(x0.sum() + 1)
        counts = np.stack([first, first[::-1]], axis=1)
        up, down = lattice.rates(model, counts).T
        if up[:-1].all() and down[1:].all():
            return counts, _birth_death.balance(up[:-1], down[1:]), 0.0

    def solve(chain: Chain) -> Solved:
        # The chain ends in a closed communicating class: one that no jump leaves.
        _, group = csgraph.connected_components(chain.matrix, connection="strong")
        sources, targets = chain.matrix.nonzero()
        lasting = ~np.isin(group, group[sources[group[sources] != group[targets]]])
        # A class may be closed only because a cap stops its growth. Then ask for higher caps.
        if (pressed := chain.pressing(lasting)).share.any():
            return Solved(np.zeros(0), pressed)
        if len(np.unique(group[lasting])) > 1:
            raise _no_long_run("ends in one of several ways")
        if not chain.counts[lasting].any():
            raise _no_long_run("dies out")
        # The chain tends to stay where the drift is weakest, beside the jumps.
        lean = abs(chain.rates @ lattice.changes).sum(1) / (chain.rates.sum(1) + TINY)
        p = _balance(
            chain, lasting, int(np.where(lasting, lean, np.inf).argmin()), lattice.max_states
        )
        means, variances = moments(chain.counts, p)
        return Solved(means, chain.crowding(p), p, variances)

    chain, solved, error = converge(lattice, model, x0, solve, rtol)
    return chain.counts, solved.probability, error


def _balance(chain: Chain, lasting: np.ndarray, guess: int, max_states: int) -> np.ndarray:
    """The time in each state between two visits to one of them, its home, as shares.

    Any of the `lasting` states would do in exact arithmetic, but from a rare one the times
    overflow. `guess` is one that may be common.
    """
    if lasting.sum() == 1:
        return lasting * 1.0

    def shares(home: int, time_spent: Callable[[Stay, np.ndarray], Any]) -> np.ndarray | None:
        spent, powers = np.zeros(len(lasting)), np.zeros(len(lasting), int)
        spent[home], away = 1, lasting & (np.arange(len(lasting)) != home)
        found = time_spent(Stay(chain, away, max_states), chain.matrix[[home]].toarray()[0, away])
        if found is None or not np.isfinite(found[0]).all():
            return None
        spent[away], powers[away] = found
        spent = aligned(spent, powers)[0]
        return spent / spent.sum()

    if (p := shares(guess, Stay.short_time_spent)) is not None:
        return p
    # That state is too rare. A slow leak shows where the chain stays.
    rows, leak = np.flatnonzero(lasting), _LEAK * chain.matrix.max()
    factors = Stay(chain, lasting, max_states, leak).rough_factors()
    common = rows[factors.time_spent(np.full(len(rows), leak)).argmax()]
    del factors
    # The leak cannot choose between modes that both outlast it, so one end is tried as well.
    for home in (common, rows[0]):
        if (p := shares(home, Stay.time_spent)) is not None:
            return p
    raise SolveError(
        "The chain moves between its regions too rarely for a float (1e-308). For a Moran process, "
        "use `method='rare'`; otherwise use a smaller population."
    )


def _simulated(
    run: Callable[..., Any], model: JumpModel, starts: np.ndarray, seed: int, request: Request
) -> StationaryResult:
    models, runs = one_point(model), request.runs
    key = keys(seed, models, starts[:1])
    fresh = new_runs(
        models,
        key,
        starts[:1],
        np.arange(runs),
        max_events=request.max_events,
        max_count=request.max_count,
    )
    fresh = fresh._replace(x=np.resize(starts, fresh.x.shape))  # The runs take the starts in turn.
    stop, x = recorded(run, fresh, np.linspace(_BURN_IN, 1, SNAPSHOTS) * request.t1)
    if stop.status.any():
        why = explain(Counter(stop.status.tolist()), runs)
        if (stop.status == Status.INVALID_RATE).any():
            raise InvalidRate(why)
        error = Unfinished(why)
        error.status = Status(stop.status[stop.status != Status.OK].min())
        raise error
    if stop.idle.any() and (np.ptp(stop.x, axis=0).any() or not stop.x.any()):
        raise _no_long_run("comes to an end in some runs")

    if not _have_mixed(x):
        rare = ", or use `method='rare'` if mutation is rare" if replacement_of(model) else ""
        raise Unfinished(
            f"The runs have not forgotten their start by t = {request.t1:g}. Raise `t1`{rare}."
        )
    counts, seen = np.unique(x.reshape(-1, x.shape[-1]), axis=0, return_counts=True)
    return StationaryResult(
        **summary(model, counts, seen / seen.sum()),
        truncation_error=0.0,
        method="gillespie",
        x_mean_error=x.mean(1).std(0, ddof=1) / np.sqrt(runs) / float(model._unit()),
    )


def _have_mixed(x: Float[np.ndarray, "run time state"]) -> bool:
    """Whether the runs agree with one another, and their first halves with their second.

    These are the two comparisons of the split R-hat diagnostic for Markov chain Monte Carlo.
    """
    runs, half = len(x), x.shape[1] // 2
    variance = x.var((0, 1))
    disagree = x.mean(1).var(0) > _BETWEEN_RUNS * variance
    rise = x[:, half:].mean(1) - x[:, :half].mean(1)
    significant = rise.mean(0) ** 2 > _DRIFT_IN_ERRORS**2 * rise.var(0, ddof=1) / runs
    large = rise.mean(0) ** 2 > _DRIFT_IN_DEVIATIONS**2 * variance
    return not (disagree | (significant & large)).any()
