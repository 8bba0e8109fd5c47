"""The equilibria of many points of a grid, with a lane for each point. `jg.Stability` runs it.

Every point gets the quick search. Those that it leaves in doubt are searched again, in this order:

| if | the point gets |
|---|---|
| the index test fails | the quick search with many more starts |
| a root may be false or tiny; or the test still fails where it must hold | the thorough search |
| it fails there even then | the thorough search with many more starts |
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxgame.analysis.equilibria import _doubts
from jaxgame.analysis.equilibria._face_search import CONTINUUM, REGULAR, FaceSearch, Task
from jaxgame.analysis.equilibria._faces import Face, dimension
from jaxgame.analysis.equilibria._on_switches import Located, Rests, SwitchSearch, is_apart
from jaxgame.analysis.equilibria._spectrum import RootKind, Slopes, is_stable_kind, tally
from jaxgame.analysis.equilibria._verdict import Judge, Stack, Verdicts
from jaxgame.common._status import Status
from jaxgame.lanes._points import repeated, rows_of
from jaxgame.models._model import Model

# Points are taken this many at a time, so that NumPy's passes over them stay in the cache.
_BLOCK = 16384
# The starts of the later searches, as multiples of the first's. Few points get the large ones.
_QUICK_AGAIN, _THOROUGH, _THOROUGH_AGAIN = 24, 2, 24
# A continuum that repels where it was found is sampled by this many runs, for a part that does not.
_SAMPLES = 48


class Entries(NamedTuple):
    """Equilibria on one face. `rows` says whose point each is, and never falls."""

    rows: Int[np.ndarray, " root"]
    x: Float[np.ndarray, "root state"]
    kind: Int[np.ndarray, " root"]
    leading: Complex[np.ndarray, " root"]
    """The eigenvalue whose real part is largest."""


class Finding(NamedTuple):
    """The outcome for some of the points. It replaces any earlier one for them."""

    points: slice | Int[np.ndarray, " point"]
    status: Int[np.ndarray, " point"]
    faces: list[Entries]


class _OnFace(NamedTuple):
    rows: Int[np.ndarray, " root"]
    roots: Stack
    slopes: Slopes
    verdicts: Verdicts


@dataclasses.dataclass
class _Attempt:
    """One search of every face, for some points."""

    search: FaceSearch
    model: Model
    totals: Float[np.ndarray, "point law"]
    scale: Float[np.ndarray, "point state"]
    status: Int[np.ndarray, " point"]
    suspect: Bool[np.ndarray, " point"]
    """A root may be false, or a tiny one missed."""
    index: Float[np.ndarray, " point"]
    faces: dict[int, _OnFace] = dataclasses.field(default_factory=dict)
    on_switches: dict[int, Rests] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Census:
    """The search of the faces in `table`, for the points of one model."""

    judge: Judge
    table: Face
    box: Float[np.ndarray, "state 2"]
    starts: int
    quick: FaceSearch
    thorough: FaceSearch
    switches: SwitchSearch | None
    trusted: bool
    """Whether the model declares one root to a face, which rounding has then no room to add to."""
    may_be_steep: Callable[[], bool]
    """Whether a point with no root at all may hide one on a steep slope. It is slow to ask."""

    def findings(self, model: Model, totals: Float[np.ndarray, "point law"]) -> Iterator[Finding]:
        """`model` has the point as the leading axis of each array."""
        count = len(totals)
        wanted = np.zeros(count, int)  # The place in `plan` of the search that each point needs.
        plan = [
            (self.quick, 1),
            (self.quick, _QUICK_AGAIN),
            (self.thorough, _THOROUGH),
            (self.thorough, _THOROUGH_AGAIN),
        ]
        sure = _doubts.index_must_hold(self.judge.coords.space, self.switches is not None)
        for stage, (search, effort) in enumerate(plan):
            chosen = np.flatnonzero(wanted == stage)
            for begin in range(0, len(chosen), _BLOCK):
                block = slice(begin, begin + _BLOCK)
                points = block if len(chosen) == count else chosen[block]
                attempt = self._search(search, effort, *rows_of((model, totals), points))
                lacking = self._lacks_a_root(attempt)
                missing = lacking & sure
                following = [
                    np.where(attempt.suspect, 2, lacking * 1),
                    (attempt.suspect | missing & (not self.quick.one_root)) * 2,
                    missing * 3,
                    np.zeros(len(lacking), int),
                ][stage]
                wanted[points] = following
                attempt.status[missing] = Status.UNDECIDED  # Unless a later search replaces it.
                yield Finding(points, attempt.status, self._judged(attempt, following == 0))

    def _lacks_a_root(self, attempt: _Attempt) -> Bool[np.ndarray, " point"]:
        """The index test."""
        applies = _doubts.index_test_applies(self.judge.coords.space, self.table, self.box)
        return applies & (np.abs(attempt.index - 1) > 0.5) & (attempt.status == Status.OK)

    def _face(self, k: int) -> Face:
        return Face(self.table.free[k], self.table.full[k])

    def _runs(
        self, attempt: _Attempt, k: int, rows: slice | np.ndarray, first: float, starts: float
    ) -> Any:
        """`Roots` on face `k` for some points, in NumPy."""
        model, totals, scale = rows_of((attempt.model, attempt.totals, attempt.scale), rows)
        face, box, first_, starts_ = repeated(
            (self._face(k), self.box, np.float64(first), np.float64(starts)), len(scale)
        )
        task = Task(model, face, totals, box, scale=scale, first=first_, starts=starts_)
        return self.judge.run(attempt.search, task)

    def _search(
        self, search: FaceSearch, effort: int, model: Model, totals: np.ndarray
    ) -> _Attempt:
        """Search each face in turn, so that small faces give the scale for larger ones."""
        count, space = len(totals), self.judge.coords.space
        attempt = _Attempt(
            search,
            model,
            totals,
            scale=np.zeros((count, len(space))),
            status=np.full(count, Status.OK, np.int8),
            suspect=np.zeros(count, bool),
            index=np.zeros(count),
        )
        finite, empty = np.full(count, not self.table.free.any()), np.ones(count, bool)
        for k, size in enumerate(dimension(space, self.table)):
            starts = max(1, effort * self.starts * size)
            found = self._runs(attempt, k, slice(None), 0, starts)
            attempt.status[found.overflow] = Status.TOO_LARGE
            finite |= found.finite
            regular = found.code[:, :1] == REGULAR
            attempt.scale = np.maximum(attempt.scale, np.abs(found.x[:, 0]) * regular)
            # From here on, arrays have an entry for each root. `rows` says whose point it is.
            rows, slots = np.nonzero(found.code)
            if (rests := self._search_switches(attempt, k, starts, found)) is not None:
                empty[rests.rows] = False
                new = is_apart(space, rests, rows, found.x[rows, slots], found.error[rows, slots])
                rows, slots = rows[new], slots[new]
            if not len(rows):
                continue
            face, x, code = self._face(k), found.x[rows, slots], found.code[rows, slots]
            scale = attempt.scale[rows] if self.judge.kinked else x  # Only a kink needs it yet.
            roots = Stack(rows_of(model, rows), x, found.error[rows, slots], scale)
            slopes, verdicts = self.judge.by_eigenvalues(face, roots)
            verdicts.kind[code == CONTINUUM] = RootKind.CONTINUUM
            attempt.faces[k] = _OnFace(rows, roots, slopes, verdicts)
            attempt.index += np.bincount(rows, _doubts.index(face, verdicts), count)
            suspect = _doubts.has_trickle(face, x, slopes)
            if not self.trusted:
                suspect |= (code != REGULAR) | _doubts.may_be_false(space, face, x, verdicts)
                empty[rows] = False
            attempt.suspect[rows[suspect]] = True
        if not self.trusted:
            attempt.suspect |= attempt.status == Status.TOO_LARGE
            if (empty & finite).any() and self.may_be_steep():
                attempt.suspect |= empty & finite
        if self.switches is not None and not self.switches.complete:
            attempt.status[attempt.status == Status.OK] = Status.UNDECIDED
        attempt.status[~finite] = Status.NOT_FINITE
        return attempt

    def _search_switches(self, attempt: _Attempt, k: int, starts: int, found: Any) -> Rests | None:
        if self.switches is None:
            return None
        point = (attempt.model, attempt.totals, attempt.scale)
        where = np.nonzero(found.code == REGULAR)
        regular = Located(where[0], found.x[where], found.error[where])
        rests, overflow = self.switches.on_face(self._face(k), *point, starts, regular)
        attempt.status[overflow] = Status.TOO_LARGE
        if rests is not None:
            attempt.on_switches[k] = rests
            attempt.index += np.bincount(rests.rows, rests.sign, len(overflow))
        return rests

    def _judged(self, attempt: _Attempt, final: Bool[np.ndarray, " point"]) -> list[Entries]:
        """The entries of each face. Only the `final` points are worth any runs."""
        final = final & (attempt.status != Status.TOO_LARGE)
        n = len(self.judge.coords.space)
        none = Entries(
            np.zeros(0, int), np.zeros((0, n)), np.zeros(0, np.int8), np.zeros(0, complex)
        )
        entries = [none] * len(self.table.free)
        for k, (rows, roots, slopes, verdicts) in attempt.faces.items():
            # A space of one point has no eigenvalue.
            values, kind = verdicts.eigenvalues, verdicts.kind
            leading = values[:, 0] if values.shape[1] else np.full(len(rows), -np.inf + 0j)
            entries[k] = Entries(rows, roots.x, kind, leading)
            if not (unsettled := (kind >= RootKind.NON_HYPERBOLIC) & final[rows]).any():
                continue
            lines = unsettled & (kind == RootKind.CONTINUUM)
            if (alone := unsettled & ~lines).any():
                some = rows_of(roots, alone)._replace(scale=attempt.scale[rows[alone]])
                found = rows_of(slopes, alone)
                kind[alone] = self.judge.by_runs(self._face(k), some, found, kind[alone])
            if lines.any():
                self._move_to_attracting_part(attempt, k, entries[k], np.flatnonzero(lines))
        for k, rests in attempt.on_switches.items():
            values, kind, _ = rests.verdicts
            leading = np.where(kind == RootKind.CONTINUUM, np.nan, values[:, 0])
            more = Entries(rests.rows, rests.x, kind, leading)
            both = jax.tree.map(lambda *parts: np.concatenate(parts), entries[k], more)
            entries[k] = rows_of(both, np.argsort(both.rows, kind="stable"))
        self._mark_undecided(attempt, entries)
        return entries

    def _move_to_attracting_part(
        self, attempt: _Attempt, k: int, entries: Entries, places: Int[np.ndarray, " root"]
    ) -> None:
        """Give each continuum a root at which it does not repel, if it has any."""
        face, slopes = self._face(k), rows_of(attempt.faces[k].slopes, places)
        repels = tally(self.judge.coords, face.free, slopes).growing > 0
        entries.leading[places[~repels]] = 0
        places = places[repels]
        for number in range(1, _SAMPLES):
            if not len(places):
                break
            found = self._runs(attempt, k, entries.rows[places], number, 1)
            if not (singular := found.code[:, 0] > REGULAR).any():
                continue
            model = rows_of(attempt.model, entries.rows[places[singular]])
            x = found.x[singular, 0]
            slopes = self.judge.slopes(model, x, found.error[singular, 0])
            holds = tally(self.judge.coords, face.free, slopes).growing == 0
            moved = places[singular][holds]
            entries.x[moved], entries.leading[moved] = x[holds], 0
            places = np.setdiff1d(places, moved)

    def _mark_undecided(self, attempt: _Attempt, entries: list[Entries]) -> None:
        """Runs rest beside a root at the end of a continuum. That is no failure to decide.

        It also shows a part of the continuum that does not repel, which samples may have missed.
        """
        for k, (rows, x, kind, _) in enumerate(entries):
            if not len(undecided := np.flatnonzero(kind == RootKind.UNDECIDED)):
                continue
            for larger in np.flatnonzero((self.table.free >= self.table.free[k]).all(1)):
                other = entries[larger]
                lines = np.flatnonzero(other.kind == RootKind.CONTINUUM)
                kind[undecided[np.isin(rows[undecided], other.rows[lines])]] = (
                    RootKind.NON_HYPERBOLIC
                )
                lines = lines[other.leading[lines].real > 0]
                _, line, end = np.intersect1d(
                    other.rows[lines], rows[undecided], return_indices=True
                )
                other.x[lines[line]], other.leading[lines[line]] = x[undecided[end]], 0
            rows = rows[kind == RootKind.UNDECIDED]
            attempt.status[rows[attempt.status[rows] == Status.OK]] = Status.UNDECIDED


def ranked(entries: Entries) -> tuple[Entries, Int[np.ndarray, " root"]]:
    """Each point's entries from the most stable on, and the rank of each within its point."""
    rows = entries.rows
    if not (rows[1:] == rows[:-1]).any():
        return entries, np.zeros(len(rows), int)
    order = np.lexsort((entries.leading.real, np.logical_not(is_stable_kind(entries.kind)), rows))
    return rows_of(entries, order), np.arange(len(rows)) - np.searchsorted(rows, rows)
