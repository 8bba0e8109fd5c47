"""Every Nash equilibrium of one game."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgame.analysis.equilibria._equilibria import equilibria
from jaxgame.analysis.equilibria._faces import MAX_FACES
from jaxgame.analysis.equilibria._nash_marks import marks_of, matrices_of
from jaxgame.analysis.equilibria._result import Equilibrium, stretches
from jaxgame.analysis.matrix_games._cone import TooMany
from jaxgame.analysis.matrix_games._enumeration import count_supports, is_within_reach, solve
from jaxgame.analysis.strategies._nash_result import NashEquilibria, NashEquilibrium
from jaxgame.common._arguments import whole
from jaxgame.common._arrays import is_traced, require_float64
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._points import point_at
from jaxgame.models._checks import checked
from jaxgame.models._game import Game
from jaxgame.models._model import Model
from jaxgame.models._tracing import fingerprint
from jaxgame.models.games._payoffs import GameLike, as_game
from jaxgame.models.games._replicator import Replicator

_TIED = "Payoffs that differ by no more than their rounding were taken as equal."
_IN_DOUBT = (
    "Some payoffs differ by so little that ties cannot be told from rounding, so equilibria may be "
    "missing or joined. Round the payoffs to 12 digits or fewer, which are then taken as exact."
)
_SAMPLED = "The sets are sampled from the replicator's lines and surfaces of rest points."
# A pure strategy this near to a sampled set belongs to it. Samples along a line are 0.02 apart.
_NEAR = 0.05


@fork_guard
def nash(
    game: GameLike,
    *,
    support: int | None = None,
    states: Sequence[str] | None = None,
    params: Mapping[str, Numbers] | None = None,
) -> NashEquilibria:
    """Find the symmetric Nash equilibria of a game, or all those of a `BimatrixGame`.

    For matrices the list is complete, ties and all. Equilibria that are not isolated come as
    maximal convex sets, which may touch. Whole numbers and decimals of up to 13 digits are taken
    as exact. Among other payoffs, a difference that is within their rounding is a tie.

    In any other game they are the replicator's rest points that nobody can invade, and
    `equilibria` searches for those.

    Args:
        game: A payoff matrix, a model of a game such as `GroupGame` or `Moran`, or a function
            from the shares to the payoffs. A model's dynamics play no part.
        support: Seek just the equilibria in which a player uses at most this many strategies, and
            the sets that they span. 1 gives the pure ones.
        states: The strategies' names. A function needs them.
        params: The parameters of a function, as for `Replicator`.

    Returns:
        A sequence of `NashEquilibrium`, those with fewest strategies first, that prints as a table.

    Raises:
        InputError: For a game too large to list its equilibria: past 20 strategies, 28 between
            two populations, or 10 in a game that is no matrix. `support` narrows the search.

    Examples:
        Zeeman's game has three, and only the first is evolutionarily stable:

        >>> jg.nash([[0, 6, -4], [-3, 0, 5], [-1, 3, 0]])
        x1        x2        x3        kind
        1         0         0         strict Nash, ESS
        0.8       0         0.2       Nash
        0.333333  0.333333  0.333333  Nash

        If two strategies earn the same against everyone, any mixture of them will do:

        >>> (both,) = jg.nash([[1, 1, 3], [1, 1, 3], [0, 0, 2]])
        >>> both.points.tolist()
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    most_used = None if support is None else whole("support", support)
    if isinstance(game, tuple | list) and len(game) == 2 and all(map(_is_matrix, game)):
        raise InputError("For a game between two players, give `jg.BimatrixGame(row, column)`.")
    played = as_game(checked(game) if isinstance(game, Model) else game, "game", states, params)
    if is_traced(played):
        raise InputError(
            "`nash` returns a list of any length, so it cannot run under jit, vmap or grad. "
            "Sweep with `jg.Nash()`."
        )
    require_float64("Finding Nash equilibria")
    check_size(played, most_used)
    if matrices := matrices_of(played):
        found, notes = _of_matrices(matrices, most_used)
    else:
        found, notes = _of_rest_points(Replicator(game, states=states, params=params), most_used)
    if most_used is not None and most_used < max(played.populations):
        notes.append(f"With support={most_used}, equilibria that use more were not sought.")
    found.sort(key=lambda each: (np.count_nonzero(each.x), (each.x == 0).tolist(), each.x.tolist()))
    return NashEquilibria(played.states, found, "\n".join(notes))


def _is_matrix(given: Any) -> bool:
    return np.iterable(given) and any(map(np.iterable, given))


def check_size(game: Game, most_used: int | None) -> None:
    """Refuse a game whose equilibria would take too long to list."""
    sizes, is_linear = game.populations, bool(matrices_of(game))

    def fits(most: int | None) -> bool:
        if is_linear:
            return is_within_reach(sizes, most)
        return most == 1 or count_supports(sizes[0], most or sizes[0]) <= MAX_FACES

    if not fits(most_used):
        widest = next(most for most in range(1, max(sizes)) if not fits(most + 1))
        raise InputError(
            f"A game of {' x '.join(map(str, sizes))} strategies is too large to list its "
            f"equilibria. Narrow the search with `support={widest}` or less: the most strategies "
            "that a player may use."
        )


def _of_matrices(
    matrices: list[np.ndarray], most_used: int | None
) -> tuple[list[NashEquilibrium], list[str]]:
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("Every payoff must be finite, but `game` holds NaN or infinity.")
    try:
        (group,), tied, in_doubt = solve([matrix[..., None] for matrix in matrices], most_used)
    except TooMany:
        raise InputError(
            "The game has too many equilibria or ties to list them. Narrow the search with "
            "`support=`, the most strategies that a player may use, or merge strategies that tie."
        ) from None
    if in_doubt[0]:
        warnings.warn(_IN_DOUBT, stacklevel=4)
    found = []
    for members, strict, ess in zip(group.sets, group.strict, group.ess[:, 0], strict=True):
        corners = np.array(sorted(group.x[members, :, 0].tolist(), reverse=True))
        found.append(NashEquilibrium(corners.mean(0), bool(strict), bool(ess), corners))
    return found, [_IN_DOUBT] if in_doubt[0] else [_TIED] if tied[0] else []


def _of_rest_points(model: Model, most_used: int | None) -> tuple[list[NashEquilibrium], list[str]]:
    model = checked(model)
    found = [each for rest in equilibria(model, faces=most_used) for each in _nash_parts(rest)]

    def run(loop: Loop, points: Any) -> Any:
        return kernel_for(loop, point_at(points, 0), "auto", code=fingerprint(model))(points)

    # A corner at the end of a continuum is not listed by itself, and may be its only Nash point.
    corners = np.eye(len(model.states))
    for corner in corners[marks_of(model, corners, np.zeros(len(corners), bool), run).nash]:
        distances = [np.abs(each.points - corner).max(1) for each in found]
        if any(each.min() == 0 for each in distances):
            continue
        sets = [k for k, each in enumerate(distances) if len(each) > 1 and each.min() < _NEAR]
        for k in sets:
            place = 0 if distances[k][0] < distances[k][-1] else len(distances[k])
            points = np.insert(found[k].points, place, corner, axis=0)
            found[k] = NashEquilibrium(found[k].x, False, False, points)
        if not sets:
            ess = marks_of(model, corner[None], np.ones(1, bool), run).ess[0]
            found.append(NashEquilibrium(corner, False, bool(ess), corner[None]))
    return found, [_SAMPLED] * any(len(each.points) > 1 for each in found)


def _nash_parts(rest: Equilibrium) -> Iterator[NashEquilibrium]:
    """A rest point if it is a Nash equilibrium, or those parts of a continuum that are."""
    assert rest._is_nash is not None
    parts: list[Any] = stretches(rest._is_nash) if rest.kind == "line" else [rest._is_nash]
    for points in (rest.points[part] for part in parts if rest.nash):
        middle = points[np.abs(points - points.mean(0)).sum(1).argmin()]
        yield NashEquilibrium(middle, bool(rest.strict), bool(rest.ess), points)
