"""The Nash equilibria of a model's game, at each point of a sweep."""

import dataclasses
import functools
from typing import Any, final

import equinox as eqx
import numpy as np

from jaxgame.analysis.equilibria._faces import choose_faces, count_faces, face_names
from jaxgame.analysis.equilibria._nash_marks import Run, matrices_of, nonlinear_marks
from jaxgame.analysis.equilibria._spectrum import RootKind
from jaxgame.analysis.equilibria._verdict import Judge
from jaxgame.analysis.matrix_games._cone import TooMany
from jaxgame.analysis.matrix_games._enumeration import solve
from jaxgame.analysis.strategies._nash import check_size
from jaxgame.analysis.strategies._nash_result import NashKind
from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.lanes._points import cast, rows_of
from jaxgame.measures._measure import (
    Batch,
    Measure,
    Plan,
    Results,
    Settings,
    Variable,
    blank,
    in_pieces,
)
from jaxgame.measures._stability import MAX_FACES, Runner, Stability
from jaxgame.models._model import Model
from jaxgame.models._space import Space
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import game_of
from jaxgame.models.games._payoffs import as_game
from jaxgame.models.games._replicator import Replicator

# A stack holds so many points over the number of supports, which keeps its rays in the cache.
_SUPPORTS_AT_ONCE, _FEWEST_AT_ONCE = 2**16, 32


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Nash(Measure):
    """The Nash equilibria of the model's game, as `nash` finds them. It needs no start.

    Variables:

    - `nash_count`: how many there are. A maximal convex set counts as one.
    - `ess_count`: how many of them are evolutionarily stable.
    - `nash_x` (support, state): each equilibrium, the middle of a set, or NaN.
    - `nash_kind` (support): a code, named in the attribute `flag_meanings`.

    The dimension `support` has a place for each set of strategies, such as `"x1+x2"`. A matrix game
    has one equilibrium or set at most that uses just those. Past 256 places (eight strategies), it
    gets the counts alone.

    Any other game may have eight strategies, and its further equilibria go to `"extra 1"` onward.
    Where its replicator has a whole line of rest points, the status is `UNDECIDED`, and the counts
    may be off. `nash` traces such a line.

    Args:
        support: The most strategies that a player may use, as in `nash`.

    Examples:
        Hawks are an ESS by themselves if a fight pays them more than giving way, which pays 0.

        >>> game = jg.Replicator([[-1, 2], [0, 1]], states=["hawk", "dove"])
        >>> ds = jg.sweep(game, {"a": [-1, 1]}, measure=jg.Nash())
        >>> ds.nash_x.sel(state="hawk", support=["hawk", "hawk+dove"]).values.tolist()
        [[nan, 0.5], [1.0, nan]]
    """

    support: int | None = None

    def __post_init__(self) -> None:
        if self.support is not None:
            object.__setattr__(self, "support", whole("support", self.support))

    def _needs_start(self, model: Model) -> bool:
        return False

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        game = as_game(model, "model")
        check_size(game, self.support)
        space = functools.reduce(Space.__mul__, map(Space.simplex, game.populations))
        faces, n = count_faces(space), len(game.states)
        if not matrices_of(game):
            if faces > MAX_FACES and self.support is None:
                raise InputError(
                    f"A game of {n} strategies that is no matrix is too large to map. Narrow the "
                    "search with `jg.Nash(support=2)`: the most strategies that a player may use."
                )
            return self._plan_of_rest_points(Replicator(model), settings)
        places: dict[bytes, int] = {}
        coords = {}
        if faces <= MAX_FACES:
            table = choose_faces(space, game.states, "all")
            places = {support.tobytes(): k for k, support in enumerate(table.free)}
            coords["support"] = face_names(space, game.states, table)
        variables = _variables(len(places), n)
        piece = functools.partial(_of_matrices, variables, places, self.support)
        size = max(_SUPPORTS_AT_ONCE // faces, _FEWEST_AT_ONCE if places else 1)
        run = functools.partial(in_pieces, piece, size=size)
        return Plan(variables, run, "numpy", "matrix games are solved on the host", coords=coords)

    def _plan_of_rest_points(self, replicator: Replicator, settings: Settings) -> Plan:
        rests = Stability(faces=self.support)._plan_judged_by(_WithoutRuns, replicator, settings)
        names = rests.coords["equilibrium"]
        variables = _variables(len(names), len(replicator.states))
        runner = Runner(settings, fingerprint(replicator), whole_arrays=False)

        def run(batch: Batch) -> Results:
            models = cast(eqx.tree_at(lambda m: m._game, replicator, game_of(batch.model)))
            found = rests.run(Batch(models, None, batch.index))
            return _of_rest_points(variables, models, found, runner)

        return Plan(variables, run, rests.engine, rests.reason, coords={"support": names})


class _WithoutRuns(Judge):
    """Leaves open what eigenvalues cannot decide. It has no bearing on a Nash equilibrium."""

    def by_runs(self, face: Any, roots: Any, found: Any, kind: np.ndarray) -> np.ndarray:
        return kind


def _variables(places: int, states: int) -> dict[str, Variable]:
    counts = dict.fromkeys(("nash_count", "ess_count"), Variable(dtype=np.int32, missing=-1))
    each = {
        "nash_x": Variable(("support", "state"), (places, states)),
        "nash_kind": Variable(("support",), (places,), np.int8, 0, flag_attributes(NashKind)),
    }
    return counts | each if places else counts


def _kinds(strict: Any, ess: Any, is_set: Any) -> np.ndarray:
    kinds = [NashKind.SET, NashKind.STRICT, NashKind.ESS]
    return np.select([is_set, strict, ess], kinds, NashKind.NASH)


def _of_matrices(
    variables: dict[str, Variable], places: dict[bytes, int], most_used: int | None, batch: Batch
) -> Results:
    matrices = [np.moveaxis(m, 0, -1).copy() for m in matrices_of(game_of(batch.model))]
    try:
        solution = solve(matrices, most_used)
    except TooMany:  # Only large games have that many, and they come one at a time.
        return blank(variables, len(batch), Status.TOO_LARGE)
    results = blank(variables, len(batch), Status.OK)
    results["status"][solution.in_doubt] = Status.UNDECIDED
    for games, x, support, sets, strict, ess in solution.groups:
        results["nash_count"][games], results["ess_count"][games] = len(sets), ess.sum(0)
        for k, members in enumerate(sets if places else ()):
            place = places[support[members].any(0).tobytes()]
            results["nash_x"][games, place] = x[members].mean(0).T
            results["nash_kind"][games, place] = _kinds(strict[k], ess[k], len(members) > 1)
    return results


def _of_rest_points(
    variables: dict[str, Variable], models: Model, rests: Results, run: Run
) -> Results:
    status, kind = rests["status"], rests["equilibrium_kind"]
    results = blank(variables, len(status), Status.OK) | {"status": status}
    if not len((at := np.nonzero(kind))[0]):
        return results
    x, is_set = rests["equilibrium_x"][at], kind[at] == RootKind.CONTINUUM
    nash, strict, ess = nonlinear_marks(rows_of(models, at[0]), x, ~is_set, run)
    results["nash_x"][at] = np.where(nash[:, None], x, np.nan)
    results["nash_kind"][at] = np.where(nash, _kinds(strict, ess, is_set), NashKind.NONE)
    searched = kind.any(1)
    for name, counted in (("nash_count", nash), ("ess_count", ess)):
        results[name][searched] = np.bincount(at[0][counted], minlength=len(status))[searched]
    status[at[0][is_set]] = Status.UNDECIDED
    return results
