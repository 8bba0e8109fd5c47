"""Search the faces of one model in rounds, with the starts side by side in lanes."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria._face_search import (
    EMPTY,
    REGULAR,
    FaceSearch,
    Task,
    same_root,
)
from jaxgame.analysis.equilibria._faces import Face, dimension
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import Linearised, linearise, sizes
from jaxgame.analysis.equilibria._spectrum import Slopes, slopes
from jaxgame.common._errors import SolveError
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Direct, Kernel, Loop, unpacked
from jaxgame.lanes._points import cast, point_at, repeated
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
# Past this many states, XLA compiles the step sooner than the fused engine, which unrolls it.
_FUSED_STATES = 5


class Root(NamedTuple):
    """One solution on a face."""

    x: Float[np.ndarray, " state"]
    error: Float[np.ndarray, " state"]
    singular: bool
    slopes: Slopes


def _linearise(coords: Coordinates, point: Any) -> Linearised:
    return linearise(point[0], coords, *point[1:])


class Survey:
    """The searches of one checked model."""

    def __init__(self, model: Model, coords: Coordinates, totals: np.ndarray, box: np.ndarray):
        self._code = fingerprint(model)
        self._model = cast(model)
        self._coords, self._totals, self._box = coords, totals, box
        # Tracing a line calls one kernel thousands of times, so it is looked up only once.
        self._kernels: dict[Loop, Kernel] = {}

    def with_values(self, model: Model) -> "Survey":
        """The searches of the same model with other parameter values."""
        other = copy.copy(self)
        other._model = cast(model)
        return other

    def _run(self, loop: Loop, points: Any) -> Any:
        if loop not in self._kernels:
            engine = "auto" if len(self._coords.space) <= _FUSED_STATES else "jax"
            self._kernels[loop] = kernel_for(loop, point_at(points, 0), engine, code=self._code)
        return self._kernels[loop](points, threads=1)

    def linearise(self, face: Face, x: np.ndarray) -> Linearised:
        """The equations of a face at one state."""
        loop = Direct(_linearise, (self._coords,))
        system = self._run(loop, repeated((self._model, face, self._totals, x), 1))
        return Linearised(*(part[0] for part in system))

    def roots(self, table: Face, starts: int | None = None) -> tuple[list[list[Root]], np.ndarray]:
        """The distinct roots on each face, and the largest size of each state among them."""
        space, one_root = self._coords.space, has_one_root_per_face(self._model)
        starts = starts or (_STARTS if len(space) < _MANY_STATES else _STARTS_WITH_MANY_STATES)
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
                out = self._one_run_each(face, numbers[begin : begin + _BATCH], scale)
                finite |= out.finite.any()
                x, error, code = out.x[:, 0], out.error[:, 0], out.code[:, 0]
                for k in np.unique(here[code != EMPTY]):
                    rows = (here == k) & (code != EMPTY)
                    found[k].add(x[rows], error[rows], code[rows] != REGULAR)
                scale = np.maximum(scale, np.abs(x[code == REGULAR]).max(0, initial=0))
            if max(face.regular for face in found) > _MOST_ROOTS:
                raise SolveError(
                    f"The model has over {_MOST_ROOTS} equilibria on one face, as happens with "
                    "an angle. Give `bounds=` around those wanted."
                )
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
            raise SolveError("The model gave NaN or infinity at every start. Check its equations.")
        return self._with_slopes(found), scale

    def _one_run_each(self, faces: Face, numbers: np.ndarray, scale: np.ndarray) -> Any:
        """`Roots` with one slot, for each face and start."""
        same = (self._model, self._totals, self._box, scale, np.ones(()))
        model, totals, box, scales, one = repeated(same, len(numbers))
        task = Task(model, faces, totals, box, scale=scales, first=numbers, starts=one)
        return self._run(FaceSearch(self._coords, slots=1), task)

    def _with_slopes(self, found: list["_Distinct"]) -> list[list[Root]]:
        every = [root for face in found for root in face.roots]
        if not every:
            return [[] for _ in found]
        x, error, _ = map(np.array, zip(*every, strict=True))
        points = (repeated(self._model, len(x)), x, error)
        each = zip(*self._run(Direct(unpacked, (slopes,)), points), strict=True)
        return [[Root(*root, Slopes(*next(each))) for root in face.roots] for face in found]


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
