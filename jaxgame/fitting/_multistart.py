"""The search for the best fit: many starts, optax, easier problems first, and a polish."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxgame.common._errors import InputError, SolveError
from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.problem._effort import FAIR, PERSISTENT, ROUGH, SolveEffort
from jaxgame.fitting.problem._losses import NegativeBinomial, best_dispersion
from jaxgame.fitting.problem._problem import FitProblem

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
# How many of the best starts are solved to the `TIGHT` tolerance.
_POLISHED = 4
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


def search(
    problem: FitProblem, starts: int, *, seed: int, optimizer: Any, steps: int
) -> SearchResult:
    """Find the best fit. If most solves give up, try again with more steps and stiff ones too."""
    for persistent in (False, True):
        stages = _stages(problem, starts, persistent=persistent)
        begun = _drawn(problem, starts, stages[0], np.random.default_rng(seed))
        ended = _through(stages, problem, _first_order(problem, begun, stages[0], optimizer, steps))
        if np.isfinite(ended.loss).mean() > _TOO_FEW_SOLVED:
            break
    best = _polish(problem, ended.z[np.argsort(ended.loss)[:_POLISHED]])
    guess = problem.unknowns.guess
    if (begun[0] != guess).any() and best.loss[0] > _POOR_FIT * problem.signal:
        best = _polish(problem, np.vstack([best.z, guess]))
    if not np.isfinite(best.loss[0]):
        raise SolveError(
            f"No start of {starts} gave a finite loss: the model blows up, gives NaN, leaves its "
            "range or runs out of steps at each. Give a better `guess=` or `bounds=`; for a stiff "
            "model, leave `solver` unset or pass an implicit one."
        )
    if isinstance(problem.noise, NegativeBinomial) and problem.options.dispersion is None:
        for _ in range(_DISPERSION_TURNS):
            with np.errstate(all="ignore"):
                problem.noise = best_dispersion(problem.linearise(best.z[0])[0], problem.targets)
            best = _polish(problem, best.z)
        # The other starts are compared with the best, so they need its dispersion too.
        effort = _fair(stages[0])
        ended = descend(problem, ended.z, effort, iterations=10, enough=1e-6)
    return SearchResult(best, begun, ended)


def _polish(problem: FitProblem, z: np.ndarray) -> Descent:
    """The best of the minima that these points lead to, in full accuracy."""
    found = descend(problem, z, SolveEffort(), iterations=150, enough=1e-10, race=True)
    return Descent(*(part[[found.loss.argmin()]] for part in found))


def _drawn(
    problem: FitProblem, starts: int, effort: SolveEffort, rng: np.random.Generator
) -> np.ndarray:
    """The user's guess and random points, with new ones in place of those that fail to solve."""
    unknowns = problem.unknowns
    z = np.vstack([unknowns.guess, unknowns.draw(starts - 1, rng)])
    failed = np.arange(starts)
    for _ in range(_REDRAWS):
        failed = failed[np.isinf(problem.local(z[failed], effort.take(failed)).loss)]
        if not len(failed):
            break
        z[failed] = unknowns.draw(len(failed), rng)
    return z


def _through(stages: list[SolveEffort], problem: FitProblem, z: np.ndarray) -> Descent:
    """Descend a little on each easier problem, and then to the minimum of the real one."""
    for i, effort in enumerate(stages):
        # Each later stage begins near its minimum, where the one before ended.
        z = descend(problem, z, effort, iterations=8 if i == 0 else 4, enough=1e-3).z
    return descend(problem, z, _fair(stages[0]), iterations=80, enough=1e-6, race=True)


def _fair(rough: SolveEffort) -> SolveEffort:
    """The effort for all of the data, after a stage of this effort."""
    return SolveEffort(FAIR, _FAIR_STEPS * rough.step_factor, implicit=rough.implicit)


def _stages(problem: FitProblem, starts: int, *, persistent: bool) -> list[SolveEffort]:
    """Easier problems that lead to the real one.

    The loss of a long oscillation has many false minima, which short pieces of it lack. A quarter
    of the starts fit everything from the first, a quarter go on from the data after ever more
    intervals (multiple shooting), and half fit an ever longer beginning (a growing horizon).
    """
    intervals = max(int(problem.series.lengths.max()), 1)
    for_unknowns = _LEAST_VALUES_PER_UNKNOWN * len(problem.unknowns.names) / problem.count
    shortest = min(max(for_unknowns, _LEAST_INTERVALS / intervals), 0.5)
    wanted = np.ceil(np.log(shortest) / np.log(_HORIZON_RATIO))
    count = int(np.clip(wanted, _FEWEST_STAGES, _MOST_STAGES))
    quarter = 4 * np.arange(starts) // starts
    # The user's own guess may be slow to solve on purpose.
    each = np.where(np.arange(starts) == 0, PERSISTENT, 1) * (PERSISTENT if persistent else 1)
    return [
        SolveEffort(
            tolerance=ROUGH,
            step_factor=each,
            horizon=np.where(quarter >= 2, shortest ** (1 - stage / count), 1),
            segment=np.where(quarter == 1, round((intervals / 2) ** (stage / count)), 0),
            implicit=persistent,
        )
        for stage in range(count)
    ]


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
    problem: FitProblem, z: np.ndarray, effort: SolveEffort, optimizer: Any, steps: int
) -> np.ndarray:
    """The best point that optax meets from each start. It sees log(loss), which has no unit."""
    best, least = z.copy(), np.full(len(z), np.inf)
    state = _begin(optimizer, z)
    for _ in range(steps):
        loss, gradient, _ = problem.local(z, effort)
        best[loss < least], least = z[loss < least], np.minimum(loss, least)
        failed = np.isinf(loss)
        loss = np.where(failed, 1, loss + 1e-300)  # An exact fit needs a logarithm too.
        change, state = _update(optimizer, state, z, np.log(loss), 2 * gradient / loss[:, None])
        # After a failed solve, go half way back to the best point so far.
        z = np.where(failed[:, None], (z + best) / 2, z + np.nan_to_num(np.asarray(change)))
        z = np.clip(z, *problem.unknowns.box)
    return best
