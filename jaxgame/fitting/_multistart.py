"""The search for the best fit: many starts, optax, easier problems first, and a polish."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxgame.common._errors import InputError, SolveError
from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.problem._losses import NegativeBinomial, best_dispersion
from jaxgame.fitting.problem._problem import FitProblem, SolveEffort

ROUGH, FAIR = 1e-4, 1e-7
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)
_REDRAWS = 4
_POLISHED = 4


class SearchResult(NamedTuple):
    """The best point, and where every start began and ended."""

    best: Descent
    begun: np.ndarray
    ended: Descent


def search(problem: FitProblem, starts: int, seed: int, optimizer: Any, steps: int) -> SearchResult:
    """Find the best fit. If most solves give up, try again with more patience."""
    for patience in (1.0, 30.0):
        begun, ended = _explore(problem, starts, seed, optimizer, steps, patience)
        if np.isfinite(ended.loss).mean() > 0.25:
            break
    leaders = ended.z[np.argsort(ended.loss)[:_POLISHED]]
    best = _polish(problem, leaders)
    if not np.isfinite(best.loss[0]):
        raise SolveError(
            f"No start of {starts} gave a finite loss: the model blows up, gives NaN, leaves its "
            "range or is stiff at each. Give a better `guess=` or `bounds=`; for a stiff model, "
            "pass `solver=diffrax.Kvaerno5()`."
        )
    if isinstance(problem.noise, NegativeBinomial) and problem.options.dispersion is None:
        for _ in range(4):
            with np.errstate(all="ignore"):
                problem.noise = best_dispersion(problem.linearise(best.z[0])[0], problem.targets)
            best = _polish(problem, best.z)
        ended = descend(problem, ended.z, SolveEffort(FAIR, 3 * patience), 10, 1e-6)
    return SearchResult(best, begun, ended)


def _polish(problem: FitProblem, z: np.ndarray) -> Descent:
    found = descend(problem, z, SolveEffort(), 150, 1e-10, race=True)
    return Descent(*(part[[found.loss.argmin()]] for part in found))


def _explore(
    problem: FitProblem, starts: int, seed: int, optimizer: Any, steps: int, patience: float
) -> tuple[np.ndarray, Descent]:
    rng, unknowns = np.random.default_rng(seed), problem.unknowns
    stages = _stages(problem, starts, patience)
    begun = np.vstack([unknowns.guess, unknowns.draw(starts - 1, rng)])
    failed = np.arange(starts)
    for _ in range(_REDRAWS):
        failed = failed[np.isinf(problem.local(begun[failed], stages[0].take(failed)).loss)]
        if not len(failed):
            break
        begun[failed] = unknowns.draw(len(failed), rng)
    z = _first_order(problem, begun, stages[0], optimizer, steps)
    for i, effort in enumerate(stages):
        z = descend(problem, z, effort, 4 if i else 8, 1e-3).z
    return begun, descend(
        problem, z, SolveEffort(FAIR, 3 * stages[0].patience), 80, 1e-6, race=True
    )


def _stages(problem: FitProblem, starts: int, patience: float) -> list[SolveEffort]:
    """Easier problems that lead to the real one.

    The loss of a long oscillation has many false minima, which short pieces of it lack. A quarter
    of the starts fit everything from the first, a quarter go on from the data after ever more
    intervals, and half fit an ever longer beginning.
    """
    intervals = max(int(problem.series.lengths.max()), 1)
    least = min(max(2 * len(problem.unknowns.names) / problem.count, 4 / intervals), 0.5)
    count = int(np.clip(np.ceil(np.log(least) / np.log(0.6)), 2, 10))
    group = 4 * np.arange(starts) // starts
    # The user's own guess may be stiff on purpose.
    each = np.where(np.arange(starts) == 0, 30, 1) * patience
    return [
        SolveEffort(
            ROUGH,
            each,
            np.where(group >= 2, least ** (1 - stage / count), 1),
            np.where(group == 1, round((intervals / 2) ** (stage / count)), 0),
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
        loss = np.where(failed, 1, loss + 1e-300)
        change, state = _update(optimizer, state, z, np.log(loss), 2 * gradient / loss[:, None])
        z = np.where(failed[:, None], (z + best) / 2, z + np.nan_to_num(np.asarray(change)))
        z = np.clip(z, *problem.unknowns.box)
    return best
