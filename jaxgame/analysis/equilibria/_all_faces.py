"""Search the faces of one model in rounds, with the starts side by side in lanes."""

import copy
import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria import _doubts
from jaxgame.analysis.equilibria._face_search import (
    EMPTY,
    REGULAR,
    FaceSearch,
    Task,
    same_root,
)
from jaxgame.analysis.equilibria._faces import Face, dimension, face_order, is_wide
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._kinks import may_have_kinks
from jaxgame.analysis.equilibria._newton_step import Linearised, linearise, sizes
from jaxgame.analysis.equilibria._non_isolated import Sheet
from jaxgame.analysis.equilibria._on_switches import Located, Mixture, Rests, SwitchSearch, is_apart
from jaxgame.analysis.equilibria._thorough_search import ThoroughSearch
from jaxgame.analysis.equilibria._uninvadable import UninvadableSearch
from jaxgame.analysis.equilibria._verdict import Judge, Root, Stack
from jaxgame.analysis.equilibria._wide_kernels import wide_kernel
from jaxgame.common._errors import SolveError
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Direct, Kernel, Loop
from jaxgame.lanes._points import cast, point_at, repeated, rows_of, shared
from jaxgame.models._model import Model
from jaxgame.models._space import Space
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import has_one_root_per_face

# The default starts on a face in each round. With more states there are many more faces, and each
# start costs more, so they get fewer.
_STARTS, _STARTS_WITH_MANY_STATES, _MANY_STATES = 256, 64, 5
# A face that goes on giving new roots has its starts doubled each round, within these limits.
_MOST_STARTS, _MOST_ROUNDS = 1024, 12
# More roots than this on one face are taken to be infinitely many.
_MOST_ROOTS = 500
# Starts go to the kernel this many at a time. Each batch learns the scale from those before it.
_BATCH = 4096
# Past this many states, code for lanes takes longer to compile than it saves on one model.
_FUSED_STATES = 5
_NEVER_FINITE = "The model gave NaN or infinity at every start. Check its equations."


class Found(NamedTuple):
    """The equilibria of one model, with an entry for each face."""

    roots: list[list[Root]]
    scale: Float[np.ndarray, " state"]
    """The largest size of each state among them."""
    on_switches: list[Rests | None]
    may_lack_some: bool = False


def _linearise(coords: Coordinates, point: Any) -> Linearised:
    return linearise(point[0], coords, *point[1:])


class Survey:
    """The searches of one checked model."""

    def __init__(
        self,
        model: Model,
        coords: Coordinates,
        totals: np.ndarray,
        box: np.ndarray,
        *,
        searched: bool = False,
    ):
        """`searched` says that it is for `uninvadable`, and not for `roots`."""
        self._code, self._searched = fingerprint(model), searched
        self._model = cast(model)
        self._coords, self._totals, self._box = coords, totals, box
        # Tracing a line calls one kernel thousands of times, so it is looked up only once.
        self._kernels: dict[Loop, Kernel] = {}
        self.judge = Judge(coords, self._run, may_have_kinks(model))
        self._switches = None if searched else SwitchSearch.of(model, self.judge, box)

    def with_values(self, model: Model) -> "Survey":
        """The searches of the same model with other parameter values."""
        other = copy.copy(self)
        other._model = cast(model)
        return other

    def _run(self, loop: Loop, points: Any) -> Any:
        if loop not in self._kernels:
            example, space = point_at(points, 0), self._coords.space
            if self._searched or len(space) > _FUSED_STATES:
                lanes = 1 if self._searched or is_wide(space) else None
                self._kernels[loop] = wide_kernel(loop, example, self._code, lanes=lanes)
            else:
                self._kernels[loop] = kernel_for(loop, example, "auto", code=self._code)
        return self._kernels[loop](points, threads=1)

    def sheet(self, face: Face, units: np.ndarray, tie: int | None = None) -> Sheet:
        """For tracing the continua on a face, or those on one of its ties, with their weights."""
        model, coords, box = self._model, self._coords, self._box
        if tie is not None and self._switches is not None:
            model = Mixture(model, self._switches.ties[tie])
            coords, face, box = self._switches.widened(face, tie)
            units = np.append(units, np.ones(len(box) - len(units)))

        def equations(face: Face, x: np.ndarray) -> Linearised:
            point = repeated((model, face, self._totals, x), 1)
            return Linearised(
                *(part[0] for part in self._run(Direct(_linearise, (coords,)), point))
            )

        return Sheet(equations, coords, face, box, units)

    def roots(self, table: Face, starts: int | None = None) -> Found:
        """The distinct equilibria on each face."""
        starts = starts or self._default_starts()
        trusted = has_one_root_per_face(self._model)
        quick = self._rounds(FaceSearch(self._coords, slots=1), table, starts)
        if quick is not None and not self._is_in_doubt(table, quick, trusted):
            return quick
        search = ThoroughSearch(self._coords, slots=1, kinked=self.judge.kinked)
        if (thorough := self._rounds(search, table, starts)) is None:
            raise SolveError(
                f"The model has over {_MOST_ROOTS} equilibria on one face, as happens with "
                "an angle. Give `bounds=` around those wanted."
            )
        sure = _doubts.index_must_hold(self._coords.space, self._switches is not None)
        missing = sure and self._fails_index_test(table, thorough)
        return thorough._replace(may_lack_some=thorough.may_lack_some or missing)

    def uninvadable(self, starts: int | None = None) -> tuple[Face, Found]:
        """The faces on which a search finds equilibria that nobody invades, and those roots."""
        search = UninvadableSearch(self.judge, self._box, starts or self._default_starts())
        outcome = search(self._model, self._totals)
        if not outcome.finite:
            raise SolveError(_NEVER_FINITE)
        by_face: dict[Any, list[Root]] = {}
        for face, root in outcome.roots:
            by_face.setdefault((tuple(face.free), tuple(face.full)), []).append(root)
        keys = sorted(by_face, key=face_order)
        table = np.array(keys, bool).reshape(len(keys), 2, len(self._coords.space))
        roots, lacking = [by_face[key] for key in keys], outcome.lacks_some or outcome.lacks_stable
        found = Found(roots, outcome.scale, [None] * len(keys), lacking)
        return Face(table[:, 0], table[:, 1]), found

    def _default_starts(self) -> int:
        return _STARTS if len(self._coords.space) < _MANY_STATES else _STARTS_WITH_MANY_STATES

    def stack(self, x: np.ndarray, error: np.ndarray, scale: np.ndarray) -> Stack:
        """Roots of this model, for its `judge`."""
        return Stack(repeated(self._model, len(x)), x, error, shared(scale, len(x)))

    def _is_in_doubt(self, table: Face, found: Found, trusted: bool) -> bool:
        """As in `Census`. A `trusted` model declares one root to a face."""
        for k, roots in enumerate(found.roots):
            face = rows_of(table, k)
            for root in roots:
                x, slopes, verdict = rows_of((root.x, root.slopes, root.verdict), None)
                false = root.singular or _doubts.may_be_false(self._coords.space, face, x, verdict)
                if _doubts.has_trickle(face, x, slopes) or (false and not trusted):
                    return True
        empty = not any(found.roots) and not any(found.on_switches)
        return not trusted and (empty or self._fails_index_test(table, found))

    def _fails_index_test(self, table: Face, found: Found) -> bool:
        total = sum(rests.sign.sum() for rests in found.on_switches if rests is not None)
        for k, roots in enumerate(found.roots):
            total += sum(
                _doubts.index(rows_of(table, k), rows_of(r.verdict, None))[0] for r in roots
            )
        applies = _doubts.index_test_applies(self._coords.space, table, self._box)
        return bool(applies and abs(total - 1) > 0.5)

    def _rounds(self, search: FaceSearch, table: Face, starts: int) -> Found | None:
        """What `roots` gives, by one search; or None if a face has too many."""
        space, one_root = self._coords.space, has_one_root_per_face(self._model)
        is_corner = dimension(space, table) == 0
        found = [_Distinct(space) for _ in is_corner]
        counts = np.where(is_corner, 1, starts)
        scale, finite, first = np.zeros(len(space)), not table.free.any(), 0
        for round_number in range(_MOST_ROUNDS):
            # For each run of this round, its face and the number of its start.
            faces = np.repeat(np.arange(len(counts)), counts)
            numbers = first + np.concatenate([np.arange(c, dtype=float) for c in counts])
            first += counts.max()
            before = [face.regular for face in found]
            for begin in range(0, len(faces), _BATCH):
                here = faces[begin : begin + _BATCH]
                face = Face(table.free[here], table.full[here])
                out = self._one_run_each(search, face, numbers[begin : begin + _BATCH], scale)
                finite |= out.finite.any()
                x, error, code = out.x[:, 0], out.error[:, 0], out.code[:, 0]
                for k in np.unique(here[code != EMPTY]):
                    rows = (here == k) & (code != EMPTY)
                    found[k].add(x[rows], error[rows], code[rows] != REGULAR)
                scale = np.maximum(scale, np.abs(x[code == REGULAR]).max(0, initial=0))
            if max(face.regular for face in found) > _MOST_ROOTS:
                return None
            grew = np.array([face.regular for face in found]) > before
            if round_number == 0:  # Every face gets a second round, which knows the scale.
                counts = np.where(is_corner, 0, starts)
            else:
                counts = np.where(grew, np.minimum(2 * counts, max(starts, _MOST_STARTS)), 0)
            if one_root:
                counts[grew] = 0
            if not counts.any():
                break
        if not finite:
            raise SolveError(_NEVER_FINITE)
        roots = [self._with_slopes(rows_of(table, k), f, scale) for k, f in enumerate(found)]
        return self._with_switches(table, Found(roots, scale, [None] * len(roots)), starts)

    def _with_switches(self, table: Face, found: Found, starts: int) -> Found:
        """Add the equilibria on switches. Each replaces any root in the same place."""
        if self._switches is None:
            return found
        model, totals, scale = repeated((self._model, self._totals, found.scale), 1)
        complete = self._switches.complete
        for k, roots in enumerate(found.roots):
            shape = (len(roots), len(found.scale))
            x, error = (np.reshape([root[i] for root in roots], shape) for i in range(2))
            ordinary = Located(np.zeros(len(roots), int), x, error)
            regular = rows_of(ordinary, np.array([not root.singular for root in roots], bool))
            rests, overflow = self._switches.on_face(
                rows_of(table, k), model, totals, scale, starts, regular
            )
            found.on_switches[k], complete = rests, complete and not overflow.any()
            if rests is not None and roots:
                apart = is_apart(self._coords.space, rests, *ordinary)
                found.roots[k] = list(itertools.compress(roots, apart))
        return found._replace(may_lack_some=not complete)

    def _one_run_each(
        self, search: FaceSearch, faces: Face, numbers: np.ndarray, scale: np.ndarray
    ) -> Any:
        """`Roots` with one slot, for each face and start."""
        same = (self._model, self._totals, self._box, scale, np.ones(()))
        model, totals, box, scales, one = repeated(same, len(numbers))
        task = Task(model, faces, totals, box, scale=scales, first=numbers, starts=one)
        return self._run(search, task)

    def _with_slopes(self, face: Face, found: "_Distinct", scale: np.ndarray) -> list[Root]:
        if not found.roots:
            return []
        x, error, _ = map(np.array, zip(*found.roots, strict=True))
        judged = self.judge.by_eigenvalues(face, self.stack(x, error, scale))
        return [Root(*root, *rows_of(judged, k)) for k, root in enumerate(found.roots)]


@dataclasses.dataclass
class _Distinct:
    """The distinct roots of one face, as (x, error, singular), and how many are regular."""

    space: Space
    roots: list[tuple[np.ndarray, np.ndarray, bool]] = dataclasses.field(default_factory=list)
    regular: int = 0

    def add(self, x: np.ndarray, error: np.ndarray, singular: np.ndarray) -> None:
        size = sizes(self.space, x)
        new = np.ones(len(x), bool)
        for root in self.roots:
            new &= ~same_root(size, x, error, *root[:2])
        while new.any():
            k = new.argmax()
            self.roots.append((x[k], error[k], bool(singular[k])))
            self.regular += not singular[k]
            new &= ~same_root(size, x, error, x[k], error[k])
            new[k] = False
