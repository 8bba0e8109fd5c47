"""The search for the best fit: many starts, optax, easier problems first, and a polish."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._progress import Progress
from jaxgame.fitting._hopping import hop
from jaxgame.fitting._levenberg_marquardt import FINALISTS, Descent, descend, put
from jaxgame.fitting.problem._effort import FAIR, PERSISTENT, ROUGH, SolveEffort
from jaxgame.fitting.problem._losses import NegativeBinomial, best_dispersion
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.problem._stack import Stack, kind_of
from jaxgame.models._traits import events_of

# All the numbers in this file are tuned. They trade the time of a fit against the share of starts
# that reach the best one; `experiments/fitting/real_data.py` shows both.

# Steps of about 20% in each parameter, and a short memory, since there are only ten of them.
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)
# How often a start whose solve fails is drawn again.
_REDRAWS = 4
# If no more than this share of the starts end with a loss, their solves are given more steps.
_TOO_FEW_SOLVED = 0.25
# A guess that the search had to drop is solved with every means if the best loss is above this
# share of the signal: errors of about 20%. A good fit is not made to wait for that, since a guess
# of all ones is often stiff only because the data's units are large.
_POOR_FIT = 0.04
# The `FAIR` tolerance is 1000 times finer than `ROUGH`, which takes 1000^(1/5) ≈ 4 times the steps.
_FAIR_STEPS = 3
# A model that depends on time takes 1000 steps, lest it miss a short pulse. Until the polish, about
# 60 and then 120 will do: their stages still meet a pulse that lasts a 300th of the series.
_ROUGH_STRIDE, _FAIR_STRIDE = 16, 8
# The iterations that a search may take on all of the data, at the `FAIR` and the `TIGHT` tolerance
# together. Most take under 30, and one that needs more than this is often in a valley with no end.
_ITERATIONS = 180
# The `patience` at each of those tolerances, and the iterations that the polish has in any case.
_PATIENCE, _LEAST_POLISH = 25, 10
# Turns between the negative binomial's dispersion and the parameters. The two are nearly
# independent, so few are needed.
_DISPERSION_TURNS = 4

# The shortest horizon has this many values for each unknown and this many intervals, if that is
# less than half of the data.
_LEAST_VALUES_PER_UNKNOWN = 2
_LEAST_INTERVALS = 4
# Each horizon is about this share of the next, as far as the limits on their number allow.
_HORIZON_RATIO = 0.6
_FEWEST_STAGES, _MOST_STAGES = 2, 10


class SearchResult(NamedTuple):
    """The best point, and where every start began and ended."""

    best: Descent
    begun: Float[np.ndarray, "start unknown"]
    ended: Descent
    interrupted: bool = False
    """Whether Ctrl-C ended the search, so that `best` is only the best so far."""


def search_all(
    problems: Sequence[FitProblem], starts: int, *, seed: int, optimizer: Any, steps: int
) -> list[SearchResult | SolveError]:
    """The best fit of each of some independent problems. Those of one kind move together."""
    kinds: dict[Hashable, list[int]] = {}
    for i, problem in enumerate(problems):
        kinds.setdefault((kind_of(problem), _horizons(problem)[0]), []).append(i)
    found: dict[int, SearchResult | SolveError] = {}
    interrupted = False
    with Progress(None, None, unit="iterations") as progress:
        for members in kinds.values():
            one = _Search([problems[i] for i in members], starts, seed, progress)
            try:
                if not interrupted:
                    one.run(optimizer, steps)
            except KeyboardInterrupt:
                if not (found or one.has_moved):  # There is nothing yet to give back.
                    raise
                interrupted = True
            if interrupted:
                one.take_stock()
            found.update(zip(members, one.results(interrupted), strict=True))
    return [found[i] for i in range(len(problems))]


class _Search:
    """The search for problems of one kind. Its arrays are over (problem, start, ...)."""

    def __init__(self, problems: list[FitProblem], starts: int, seed: int, progress: Progress):
        self._problems, self._starts, self._seed, self._progress = problems, starts, seed, progress
        self._all = np.arange(len(problems))
        self._stack = Stack(problems, self._all)
        self._guess = np.array([problem.unknowns.guess for problem in problems])
        self._begun = np.repeat(self._guess[:, None], starts, axis=1)
        self._ended, self._best = _unsolved(self._begun), _unsolved(self._guess)
        # The points that are being polished, with their problems.
        self._polishing = self._all, self._guess[:, None]
        self._persisted = np.zeros(len(problems), bool)
        self.has_moved = False

    def run(self, optimizer: Any, steps: int) -> None:
        """If most of a problem's solves give up, try again with more steps and stiff ones too."""
        which, ended, persisted = self._all, self._ended, self._persisted
        for persistent in (False, True):
            persisted[which] = persistent
            self._from_random_starts(which, persistent, optimizer, steps)
            which = which[np.isfinite(ended.loss[which]).mean(axis=1) <= _TOO_FEW_SOLVED]
            if not len(which):
                break
        if events_of(self._problems[0].family.example):
            rough = SolveEffort(step_factor=np.where(persisted, PERSISTENT, 1), implicit=persisted)
            hop(self._stack, ended, _fair(rough), self._seed, lambda: self._progress.advance(1))
        leaders = self._all[:, None], np.argsort(ended.loss)[:, :FINALISTS]
        spent = np.repeat(ended.steps.max(axis=1), leaders[1].shape[1])
        self._polish(self._all, ended.z[leaders], spent)
        signal = np.array([problem.signal for problem in self._problems])
        dropped = (self._begun[:, 0] != self._guess).any(axis=1)
        if len(poor := np.flatnonzero(dropped & (self._best.loss > _POOR_FIT * signal))):
            self._polish(poor, np.stack([self._best.z[poor], self._guess[poor]], axis=1))
        for i, problem in enumerate(self._problems):
            unknown = isinstance(problem.noise, NegativeBinomial) and not problem.options.dispersion
            if unknown and np.isfinite(self._best.loss[i]):
                self._with_best_dispersion(i, _fair(self._stages(self._all[[i]], persisted[i])[0]))

    def take_stock(self) -> None:
        """After Ctrl-C: the best of the points as they stand, on all of the data."""
        for i, problem in enumerate(self._problems):
            effort = SolveEffort(FAIR, PERSISTENT, implicit=self._persisted[i])
            which, polishing = self._polishing
            z = np.vstack([self._ended.z[i], self._best.z[i], *polishing[which == i]])
            now = descend(problem, z, effort, iterations=0, enough=1)
            put(self._ended, i, Descent(*(part[: self._starts] for part in now)))
            if np.isfinite(now.loss).any():
                put(self._best, i, Descent(*(part[now.loss.argmin()] for part in now)))

    def results(self, interrupted: bool) -> Iterator[SearchResult | SolveError]:
        for i, begun in enumerate(self._begun):
            if np.isfinite(self._best.loss[i]):
                best = Descent(*(part[[i]] for part in self._best))
                ended = Descent(*(part[i] for part in self._ended))
                yield SearchResult(best, begun, ended, interrupted)
            elif interrupted:
                yield SolveError("The search was interrupted before any start gave a finite loss.")
            else:
                yield SolveError(
                    f"No start of {self._starts} gave a finite loss: the model blows up, gives "
                    "NaN, leaves its range or runs out of steps at each. Give a better `guess=` or "
                    "`bounds=`; for a stiff model, leave `solver` unset or pass an implicit one."
                )

    def _from_random_starts(
        self, which: np.ndarray, persistent: bool, optimizer: Any, steps: int
    ) -> None:
        """Descend a little on each easier problem, and then to the minimum of the real one."""
        stack = self._stack.owned_by(np.repeat(which, self._starts))
        stages = self._stages(which, persistent)
        shape = len(which), self._starts

        def report(z: np.ndarray) -> None:
            self._ended.z[which] = z.reshape(*shape, -1)
            self.has_moved = True
            self._progress.advance(1)

        z = _drawn(stack, self._starts, stages[0], self._seed)
        self._begun[which] = z.reshape(*shape, -1)
        z = _first_order(stack, z, stages[0], optimizer, steps, report)
        for i, effort in enumerate(stages):
            # Each later stage begins near its minimum, where the one before ended.
            z = descend(stack, z, effort, iterations=4 if i else 8, enough=1e-3, report=report).z
        ended = descend(
            stack,
            z,
            _fair(stages[0]),
            iterations=_ITERATIONS,
            race=True,
            enough=1e-6,
            patience=_PATIENCE,
            report=report,
        )
        put(self._ended, which, Descent(*(a.reshape(shape + a.shape[1:]) for a in ended)))

    def _polish(
        self, which: np.ndarray, z: Float[np.ndarray, "problem point unknown"], spent: Any = 0
    ) -> None:
        """Keep the best of the minima that each problem's points lead to, in full accuracy."""

        def report(flat: np.ndarray) -> None:
            self._polishing = which, flat.reshape(z.shape)
            self._progress.advance(1)

        stack, flat = self._stack.owned_by(np.repeat(which, z.shape[1])), np.concatenate(z)
        found = descend(
            stack,
            flat,
            SolveEffort(),
            iterations=np.maximum(_ITERATIONS - spent, _LEAST_POLISH),
            enough=1e-10,
            race=True,
            patience=_PATIENCE,
            report=report,
        )
        rows = np.arange(len(which)) * z.shape[1] + found.loss.reshape(z.shape[:2]).argmin(axis=1)
        put(self._best, which, Descent(*(part[rows] for part in found)))

    def _with_best_dispersion(self, i: int, fair: SolveEffort) -> None:
        """Fit one problem's dispersion and its parameters in turns."""
        problem, best = self._problems[i], self._best
        for _ in range(_DISPERSION_TURNS):
            with np.errstate(all="ignore"):
                problem.noise = best_dispersion(problem.predict(best.z[[i]])[0][0], problem.targets)
            self._polish(self._all[[i]], best.z[[i], None])
        # The other starts are compared with the best, so they need its dispersion too.
        put(self._ended, i, descend(problem, self._ended.z[i], fair, iterations=10, enough=1e-6))

    def _stages(self, which: np.ndarray, persistent: bool) -> list[SolveEffort]:
        """Easier problems that lead to the real one, for all the starts of these problems.

        The loss of a long oscillation has many false minima, which short pieces of it lack. A
        quarter of the starts fit everything from the first, a quarter go on from the data after
        ever more intervals (multiple shooting), and half fit an ever longer beginning (a growing
        horizon).
        """
        each = np.repeat([_horizons(self._problems[i]) for i in which], self._starts, axis=0)
        count, shortest, intervals = int(each[0, 0]), each[:, 1], each[:, 2]
        start = np.tile(np.arange(self._starts), len(which))
        quarter = 4 * start // self._starts
        # The user's own guess may be slow to solve on purpose.
        steps = np.where(start == 0, PERSISTENT, 1) * (PERSISTENT if persistent else 1)
        return [
            SolveEffort(
                tolerance=ROUGH,
                step_factor=steps,
                horizon=np.where(quarter >= 2, shortest ** (1 - stage / count), 1),
                segment=np.where(quarter == 1, np.round((intervals / 2) ** (stage / count)), 0),
                implicit=bool(persistent),
                stride=_ROUGH_STRIDE,
            )
            for stage in range(count)
        ]


def _unsolved(z: np.ndarray) -> Descent:
    shape = z.shape[:-1]
    return Descent(z.copy(), np.full(shape, np.inf), np.full(shape, np.inf), np.zeros(shape))


def _drawn(stack: Stack, starts: int, effort: SolveEffort, seed: int) -> np.ndarray:
    """The user's guess and random points, with new ones in place of those that fail to solve."""
    # Each problem draws as it would alone.
    rngs = {i: np.random.default_rng(seed) for i in stack.owner[::starts]}
    unknowns = {i: stack.problems[i].unknowns for i in rngs}
    z = np.vstack([a for i, u in unknowns.items() for a in (u.guess, u.draw(starts - 1, rngs[i]))])
    failed = np.arange(len(z))
    for _ in range(_REDRAWS):
        failed = failed[np.isinf(stack.take(failed).local(z[failed], effort.take(failed)).loss)]
        if not len(failed):
            break
        owners = zip(*np.unique(stack.owner[failed], return_counts=True), strict=True)
        z[failed] = np.vstack([unknowns[i].draw(count, rngs[i]) for i, count in owners])
    return z


def _fair(rough: SolveEffort) -> SolveEffort:
    """The effort for all of the data, after a stage of this effort."""
    steps = _FAIR_STEPS * rough.step_factor
    return SolveEffort(FAIR, steps, implicit=rough.implicit, stride=_FAIR_STRIDE)


def _horizons(problem: FitProblem) -> tuple[int, float, int]:
    """The number of stages, the shortest horizon, and the most intervals in a series."""
    intervals = max(int(problem.series.lengths.max()), 1)
    for_unknowns = _LEAST_VALUES_PER_UNKNOWN * len(problem.unknowns.names) / problem.count
    shortest = min(max(for_unknowns, _LEAST_INTERVALS / intervals), 0.5)
    wanted = np.ceil(np.log(shortest) / np.log(_HORIZON_RATIO))
    return int(np.clip(wanted, _FEWEST_STAGES, _MOST_STAGES)), shortest, intervals


@functools.partial(jax.jit, static_argnums=0)
def _begin(optimizer: Any, z: Any) -> Any:
    return jax.vmap(optimizer.init)(z)


@functools.partial(jax.jit, static_argnums=0)
def _update(optimizer: Any, state: Any, z: Any, value: Any, gradient: Any) -> Any:
    def one(state: Any, z: Any, value: Any, gradient: Any) -> Any:
        update = optax.with_extra_args_support(optimizer).update
        return update(gradient, state, z, value=value, grad=gradient)

    return jax.vmap(one)(state, z, value, gradient)


def check_optimizer(optimizer: Any) -> None:
    """Refuse what is not an optax optimiser that works from values and gradients."""
    z = np.zeros((1, 1))
    try:
        jax.eval_shape(lambda: _update(optimizer, _begin(optimizer, z), z, z[0], z))
    except (TypeError, AttributeError, ValueError):
        raise InputError(
            "`optimizer` must be an optax optimiser with no line search, such as "
            f"`optax.adam(0.1)` or `optax.lbfgs(0.1, linesearch=None)`; got {optimizer!r:.60}."
        ) from None


def _first_order(
    stack: Stack,
    z: np.ndarray,
    effort: SolveEffort,
    optimizer: Any,
    steps: int,
    report: Callable[[np.ndarray], None],
) -> np.ndarray:
    """The best point that optax meets from each start. It sees log(loss), which has no unit."""
    best, least = z.copy(), np.full(len(z), np.inf)
    state = _begin(optimizer, z)
    for _ in range(steps):
        loss, gradient, _ = stack.local(z, effort)
        best[loss < least], least = z[loss < least], np.minimum(loss, least)
        failed = np.isinf(loss)
        loss = np.where(failed, 1, loss + 1e-300)  # An exact fit needs a logarithm too.
        change, state = _update(optimizer, state, z, np.log(loss), 2 * gradient / loss[:, None])
        # After a failed solve, go half way back to the best point so far.
        z = np.where(failed[:, None], (z + best) / 2, z + np.nan_to_num(np.asarray(change)))
        z = np.clip(z, *stack.box)
        report(best)
    return best
