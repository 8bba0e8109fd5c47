"""Whether a given state is a Nash equilibrium of a model's game, strict, or evolutionarily stable.

Where payoffs f are not linear, x is evolutionarily stable if it is *locally superior*:
(y - x)·f(y) < 0 for every other y nearby. To second order that is the test for a matrix, applied to
the Jacobian of f. Where that test meets a tie, the payoffs near x decide.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._newton_step import ROUNDING
from jaxgame.analysis.equilibria._result import NEGLIGIBLE_RATE, Equilibrium
from jaxgame.analysis.matrix_games._arithmetic import Referee, as_rounded, as_typed, uncertainty
from jaxgame.analysis.matrix_games._cone import TooMany
from jaxgame.analysis.matrix_games._ess import is_ess
from jaxgame.lanes._loop import Direct, Loop
from jaxgame.lanes._points import cast, repeated, rows_of
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Kind, kinds
from jaxgame.models._traits import game_of

Run = Callable[[Loop, Any], Any]
"""Runs a loop over points that hold the model."""

# At a double root a state is good to 1e-8, and at a triple one its slopes are better than that. So
# a slope at a mixed state is uncertain by this part of the largest.
_ERROR_OF_SLOPES = 1e-6
# Nearby states lie these parts of the way to an edge. The first is well beyond a root's own error.
_RADII = 2.0 ** np.arange(-13, 0)
_RANDOM_DIRECTIONS = 64
# So many states are tested at once, each along all its directions.
_AT_ONCE = 256


class Marks(NamedTuple):
    nash: Bool[np.ndarray, " point"]
    strict: Bool[np.ndarray, " point"]
    ess: Bool[np.ndarray, " point"]


def plays_a_game(model: Model) -> bool:
    """Whether the model's states are the shares of the strategies in a game."""
    return game_of(model) is not None and bool((kinds(space_of(model)) == Kind.SIMPLEX).all())


def matrices_of(game: Any) -> list[Float[np.ndarray, "*point own other"]]:
    """Each population's payoff matrix with its own strategies as rows, if the game has any."""
    if len(game.populations) == 2:
        return [np.asarray(game.row, float), np.asarray(game.column, float).swapaxes(-1, -2)]
    return [] if game.matrix is None else [np.asarray(game.matrix, float)]


def with_marks(model: Model, found: Sequence[Equilibrium], run: Run) -> list[Equilibrium]:
    """The rest points of one model, with their marks."""
    marked = []
    for point in found:
        alone = np.full(len(point.points), point.kind not in ("line", "surface"))
        try:
            nash, strict, stable = marks_of(model, point.points, alone, run)
            ess = bool(stable.all())
        except TooMany:  # Of best replies. That must not cost the user the rest points.
            (nash, strict, _), ess = marks_of(model, point.points, ~alone, run), None
        flags: Any = {"nash": bool(nash.any()), "strict": bool(strict.all()), "ess": ess}
        marked.append(dataclasses.replace(point, _is_nash=nash, **flags))
    return marked


def marks_of(
    model: Model, x: Float[np.ndarray, "point state"], alone: Bool[np.ndarray, " point"], run: Run
) -> Marks:
    """The marks of states of one model. Those that are not `alone` lie on a continuum."""
    if matrices := matrices_of(game_of(model)):
        return _of_matrices(matrices, x, alone)
    return nonlinear_marks(repeated(cast(model), len(x)), x, alone, run)


def _best_replies(
    payoffs: Float[np.ndarray, "point state"], own: np.ndarray, spread: Any, error: Any
) -> Bool[np.ndarray, "point state"]:
    """`spread` is how much a difference of payoffs can change with the state."""
    is_mixed = (own > 0).sum(1) > 1
    least = payoffs.max(1) - 2 * error - is_mixed * NEGLIGIBLE_RATE * spread
    return payoffs >= least[:, None]


def _of_matrices(matrices: list[np.ndarray], x: np.ndarray, alone: np.ndarray) -> Marks:
    shares = np.split(x, [len(matrices[0])], axis=1)[: len(matrices)]
    replies = []
    for matrix, other in zip(matrices, shares[::-1], strict=True):
        numbers, error = as_typed(matrix), uncertainty(matrix[..., None])
        gains = matrix - matrix.min(0)
        spread = other @ gains.max(0)
        replies.append(_best_replies(other @ gains.T, other, spread, error * (numbers is None)))
    best, support = np.column_stack(replies), x > 0
    nash = (best | ~support).all(1)
    strict = nash & alone & (best.sum(1) == len(matrices))
    ess = strict.copy()
    if len(matrices) == 1:
        numbers = as_rounded(matrix[..., None], error) if numbers is None else numbers
        for k in np.flatnonzero(nash & alone & ~strict):
            ess[k] = is_ess(numbers, support[k], best[k], Referee.of(1))[0]
    return Marks(nash, strict, ess)


def _earnings(point: tuple[Model, Array]) -> tuple[Array, Array]:
    """The Jacobian of the payoffs, and the payoffs."""
    model, x = point
    game: Any = game_of(model)
    return jax.jacfwd(lambda y: (game.mean_payoffs(y),) * 2, has_aux=True)(x)


def _sizes(slopes: np.ndarray, payoffs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `spread` and the `error` of `_best_replies`."""
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    terms = np.abs(payoffs) + np.einsum("pij,pj->pi", np.abs(slopes), x)
    return np.ptp(slopes, axis=1).max(1), ROUNDING * terms.max(1)


def nonlinear_marks(
    models: Model, x: Float[np.ndarray, "point state"], alone: Bool[np.ndarray, " point"], run: Run
) -> Marks:
    """The marks of one state of each of many models, whose game is no matrix."""
    slopes, payoffs = run(Direct(_earnings), (models, x))
    spread, error = _sizes(slopes, payoffs, x)
    best, support = _best_replies(payoffs, x, spread, error), x > 0
    nash = (best | ~support).all(1)
    strict = nash & alone & (best.sum(1) == 1)
    ess = strict.copy()
    error = error + (support.sum(1) > 1) * _ERROR_OF_SLOPES * spread
    for rows in _alike(np.column_stack([support, best]), nash & alone & ~strict):
        used, replies = support[rows[0]], best[rows[0]]
        matrices = np.moveaxis(slopes[rows], 0, -1) * 1.0
        smooth = np.isfinite(matrices[np.ix_(replies, replies)]).all((0, 1))
        matrices[~np.isfinite(matrices)] = 0
        numbers, referee = as_rounded(matrices, error[rows]), Referee.of(len(rows))
        ess[rows] = is_ess(numbers, used, replies, referee)
        flat = (spread[rows] == 0) | ~smooth
        tied = np.flatnonzero(referee.tied | referee.narrow | flat)
        for some in (tied[k : k + _AT_ONCE] for k in range(0, len(tied), _AT_ONCE)):
            ways = [_directions(x[rows[k]], replies, matrices[..., k]) for k in some]
            ess[rows[some]] = _is_superior(rows_of(models, rows[some]), x[rows[some]], ways, run)
    return Marks(nash, strict, ess)


def _alike(patterns: np.ndarray, among: np.ndarray) -> Iterator[np.ndarray]:
    """The rows that have each pattern."""
    rows = np.flatnonzero(among)
    while len(rows):
        same = (patterns[rows] == patterns[rows[0]]).all(1)
        yield rows[same]
        rows = rows[~same]


def _directions(
    x: np.ndarray, best: np.ndarray, slopes: np.ndarray
) -> Float[np.ndarray, "way state"]:
    """Steps from `x` to the edge of the face of its best replies.

    A direction that is neutral to second order would be missed by chance, so those are among them.
    """
    corners, size = np.eye(len(x))[best], best.sum()
    targets = np.random.default_rng(0).dirichlet(np.ones(size), _RANDOM_DIRECTIONS) @ corners
    ways = [corners - x, targets - x, [a - b for a, b in itertools.combinations(corners, 2)]]
    for face in (best, x > 0):
        within = np.eye(len(x))[face] - face / face.sum()
        ways.append(np.linalg.eigh(within @ (slopes + slopes.T) @ within.T)[1].T @ within)
    steps = np.concatenate(ways)
    steps = np.concatenate([steps, -steps])
    steps = steps[np.abs(steps).max(1) > NEGLIGIBLE_RATE]
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(steps < 0, x / -steps, np.inf).min(1)
    return (steps * room[:, None])[room > 0]


def _is_superior(
    models: Model, x: Float[np.ndarray, "point state"], ways: list[np.ndarray], run: Run
) -> Bool[np.ndarray, " point"]:
    """Whether each `x` wins along all its ways, as near to it as rounding lets one tell."""
    owner, steps = np.repeat(np.arange(len(x)), list(map(len, ways))), np.concatenate(ways)
    points, wins = rows_of(models, owner), np.zeros(len(owner), bool)
    left = np.arange(len(owner))
    for radius in _RADII:
        nearby = x[owner[left]] + radius * steps[left]
        slopes, payoffs = run(Direct(_earnings), (rows_of(points, left), nearby))
        gain = (payoffs * steps[left]).sum(1)
        clear = np.abs(gain) > _sizes(slopes, payoffs, nearby)[1] * np.abs(steps[left]).sum(1)
        wins[left[clear]] = gain[clear] < 0
        if not len(left := left[~clear]):
            break
    return np.bincount(owner[~wins], minlength=len(x)) == 0
