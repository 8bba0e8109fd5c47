"""Search the faces of one model in rounds, with the starts side by side in lanes."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxgame.analysis.equilibria._face_search import (
    REGULAR,
    FaceSearch,
    Task,
    one_root_a_face,
    same_root,
)
from jaxgame.analysis.equilibria._faces import Face, dimension
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import Linearised, linearise
from jaxgame.analysis.equilibria._spectrum import Slopes, slopes
from jaxgame.common._errors import SolveError
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Direct, Loop, unpacked
from jaxgame.lanes._points import cast, point_at, repeated
from jaxgame.models._model import Model
from jaxgame.models._space import kinds
from jaxgame.models._tracing import fingerprint

_ROUNDS = 12
_MOST_ROOTS = 500
_LANES = 4096
# Past this many states, XLA compiles the step sooner than the fused engine, which unrolls it.
_FUSED_STATES = 5


class Root(NamedTuple):
    """One solution on a face."""

    x: np.ndarray
    error: np.ndarray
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

    def with_values(self, model: Model) -> "Survey":
        """The searches of the same model with other parameter values."""
        other = copy.copy(self)
        other._model = cast(model)
        return other

    def _run(self, loop: Loop, points: Any) -> Any:
        engine = "auto" if len(self._coords.space) <= _FUSED_STATES else "jax"
        return kernel_for(loop, point_at(points, 0), engine, code=self._code)(points, threads=1)

    def linearise(self, face: Face, x: np.ndarray) -> Linearised:
        """The equations of a face at one state."""
        loop = Direct(_linearise, (self._coords,))
        system = self._run(loop, repeated((self._model, face, self._totals, x), 1))
        return Linearised(*(part[0] for part in system))

    def roots(self, table: Face, starts: int | None = None) -> tuple[list[list[Root]], np.ndarray]:
        """The distinct roots on each face, and the largest size of each state among them."""
        starts = starts or (256 if len(self._coords.space) < 5 else 64)
        roomy = dimension(self._coords.space, table) > 0
        found = [_Distinct(kinds(self._coords.space) == "real") for _ in roomy]
        counts = np.where(roomy, starts, 1)
        scale, finite, first = np.zeros(len(self._coords.space)), not table.free.any(), 0
        for number in range(_ROUNDS):
            faces = np.repeat(np.arange(len(counts)), counts)
            numbers = first + np.concatenate([np.arange(c, dtype=float) for c in counts])
            first += counts.max()
            before = [face.regular for face in found]
            for begin in range(0, len(faces), _LANES):
                part = slice(begin, begin + _LANES)
                here = faces[part]
                shared = (self._model, self._totals, self._box, scale, np.ones(()))
                model, totals, box, known, one = repeated(shared, len(here))
                face = Face(table.free[here], table.full[here])
                task = Task(model, face, totals, box, known, numbers[part], one)
                out = self._run(FaceSearch(self._coords, 1), task)
                finite |= out.finite.any()
                x, error, code = out.x[:, 0], out.error[:, 0], out.code[:, 0]
                for k in np.unique(here[code > 0]):
                    rows = (here == k) & (code > 0)
                    found[k].add(x[rows], error[rows], code[rows] != REGULAR)
                scale = np.maximum(scale, np.abs(x[code == REGULAR]).max(0, initial=0))
            # The second round knows the scale. After it, only faces that still yield go on.
            grew = np.array([face.regular for face in found]) > before
            more = np.where(grew, np.minimum(2 * counts, max(starts, 1024)), 0)
            counts = more if number else roomy * starts
            counts *= ~(grew & one_root_a_face(self._model))
            if max(face.regular for face in found) > _MOST_ROOTS:
                raise SolveError(
                    f"The model has over {_MOST_ROOTS} equilibria on one face, as happens with "
                    "an angle. Give `bounds=` around those wanted."
                )
            if not counts.any():
                break
        if not finite:
            raise SolveError("The model gave NaN or infinity at every start. Check its equations.")
        return self._with_slopes(found), scale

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
    real: np.ndarray
    roots: list[tuple[np.ndarray, np.ndarray, bool]] = dataclasses.field(default_factory=list)
    regular: int = 0

    def add(self, x: np.ndarray, error: np.ndarray, singular: np.ndarray) -> None:
        size = np.abs(x) + self.real * 1e-3 * np.abs(x).max(1, keepdims=True)
        new = np.ones(len(x), bool)
        for root in self.roots:
            new &= ~same_root(size, x, error, *root[:2])
        while new.any():
            k = new.argmax()
            self.roots.append((x[k], error[k], bool(singular[k])))
            self.regular += not singular[k]
            new &= ~same_root(size, x, error, x[k], error[k])
            new[k] = False
