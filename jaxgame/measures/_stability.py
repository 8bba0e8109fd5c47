"""Every equilibrium and its stability, at each point of a sweep."""

import dataclasses
import warnings
from typing import Any, final

import numpy as np
from jaxtyping import Bool

from jaxgame.analysis.equilibria._face_search import (
    CONTINUUM,
    REGULAR,
    STARTS,
    FaceSearch,
    Task,
)
from jaxgame.analysis.equilibria._faces import (
    Bounds,
    Face,
    Faces,
    as_box,
    choose_faces,
    count_faces,
    dimension,
    face_names,
)
from jaxgame.analysis.equilibria._independent_coordinates import (
    Coordinates,
    coordinates,
    own_coordinates,
)
from jaxgame.analysis.equilibria._spectrum import RootKind, classify, is_stable_kind, slopes
from jaxgame.analysis.equilibria._uniqueness import prove
from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.lanes._loop import Direct, Kernel, unpacked
from jaxgame.lanes._points import cast, repeated, shared
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable, blank
from jaxgame.models._checks import require_autonomous
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._space import Kind, kinds
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import has_one_root_per_face

# Eight types. Every point stores a state for each face, so this is lower than in `equilibria`.
_MAX_FACES = 256
# Places for a face's further roots. Each is a slot in the search, which every Newton step visits.
_EXTRA, _MOST_EXTRA = 6, 64
# Points are taken this many at a time, so that NumPy's passes over them stay in the cache.
_BLOCK = 16384
# A point that fails the index test is searched again with this many times the starts. Few do.
_SECOND_EFFORT = 24


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Stability(Measure):
    """Finds the equilibria on every face, with no start, and counts the stable ones.

    Variables:

    - `stable_equilibria`: how many are stable. Two or more is bistability.
    - `equilibrium_x` (equilibrium, state): each equilibrium, or NaN.
    - `equilibrium_kind` (equilibrium): a code, named in the attribute `flag_meanings`.
    - `leading_eigenvalue`, `leading_eigenvalue_imag` (equilibrium): the real and imaginary
      parts of the eigenvalue whose real part is largest.

    The dimension `equilibrium` has a place for each face, named by the types present (such as
    `"x1+x2"`), for that face's most stable equilibrium. Any others go to `"extra 1"` onward.

    Args:
        bounds: The box to search, as for `equilibria`.
        faces: Which faces, as for `equilibria`. The default is all, and an error past 256.
        starts: The starts of Newton's method on a face, for each of its dimensions.
        extra: The number of extra places. A point that needs more gets the status `TOO_LARGE`.
            The default is 6, and none for a model that declares one equilibrium to a face, as the
            matrix games do.

    Examples:
        The second of two competitors crowds the first by `a`, and is crowded by it twice as much as
        by itself. So the first alone is always stable, and the second alone is too if `a` > 1.

        >>> game = jg.LotkaVolterra(1, [[1, 0.5], [2, 1]])
        >>> ds = jg.sweep(game, {"interaction[0,1]": [0.8, 1.2]}, measure=jg.Stability())
        >>> ds.stable_equilibria.values.tolist()
        [1, 2]
    """

    bounds: Bounds | None = None
    faces: Faces | None = None
    starts: int = STARTS
    extra: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "starts", whole("starts", self.starts))
        if self.extra is not None:
            if (extra := whole("extra", self.extra, 0)) > _MOST_EXTRA:
                raise InputError(
                    f"`extra` is {extra}, but must be at most {_MOST_EXTRA}. Give `bounds`."
                )
            object.__setattr__(self, "extra", extra)

    def _needs_start(self, model: Model) -> bool:
        return bool(coordinates(model).laws)  # The start sets the conserved totals.

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        require_autonomous(model)
        coords = coordinates(model)
        table = choose_faces(coords.space, model.states, self.faces, _MAX_FACES)
        box = as_box(model.states, self.bounds)
        if not has_per_capita(model) and own_coordinates(model).size < coords.size:
            warnings.warn(
                "The model conserves a total that hangs on its parameters' values. Where it does, "
                "`Stability` finds a continuum and nothing stable. Remove one state by means of "
                "that total, or use `jg.equilibria`.",
                stacklevel=2,
            )
        n, code, declared = len(model.states), fingerprint(model), has_one_root_per_face(model)
        # Stores record the number of places, so it follows from what the model declares. A proof
        # only shortens the search.
        default_extra = 0 if declared else _EXTRA
        extra = default_extra if self.extra is None else self.extra
        if declared:
            # Two slots, since a singular root may turn up before the regular one.
            search = FaceSearch(coords, slots=2, one_root=True)
        elif (proved := prove(model, coords, code)).one_root:
            search = FaceSearch(
                coords, min(2, extra + 1), one_root=True, no_inflow=proved.no_inflow
            )
        else:
            search = FaceSearch(coords, slots=extra + 1)

        example, zero = cast(model), np.zeros(())
        face = Face(table.free[0], table.full[0])
        task = Task(example, face, coords.totals(), box, scale=np.zeros(n), first=zero, starts=zero)
        find, engine, reason = loop_kernel(search, task, settings, code=code)
        root = (example, np.zeros(n), np.zeros(n))
        differentiate = loop_kernel(Direct(unpacked, (slopes,)), root, settings, code=code)[0]
        names = face_names(coords.space, model.states, table)
        names += [f"extra {k + 1}" for k in range(extra)]
        each: dict[str, Any] = {"dims": ("equilibrium",), "shape": (len(names),)}
        variables = {
            "stable_equilibria": Variable(dtype=np.int16, missing=-1),
            "equilibrium_x": Variable(("equilibrium", "state"), (len(names), n)),
            "equilibrium_kind": Variable(
                **each, dtype=np.int8, missing=int(RootKind.NONE), attrs=flag_attributes(RootKind)
            ),
            "leading_eigenvalue": Variable(**each),
            "leading_eigenvalue_imag": Variable(**each),
        }
        census = _Census(
            measure=self,
            coords=coords,
            table=table,
            box=box,
            find=find,
            differentiate=differentiate,
            variables=variables,
            threads=settings.threads,
        )
        return Plan(variables, census.run, engine, reason, coords={"equilibrium": names})


@dataclasses.dataclass(frozen=True)
class _Census:
    """Runs the search over the faces in `table`, and puts each root in its place."""

    measure: Stability
    coords: Coordinates
    table: Face
    box: np.ndarray
    find: Kernel
    differentiate: Kernel
    variables: dict[str, Variable]
    threads: int | None

    def run(self, batch: Batch) -> Results:
        batch = dataclasses.replace(batch, model=cast(batch.model))
        results = blank(self.variables, len(batch), Status.OK)
        doubtful = np.empty(len(batch), bool)
        for begin in range(0, len(batch), _BLOCK):
            part = slice(begin, begin + _BLOCK)
            out = {name: values[part] for name, values in results.items()}
            doubtful[part] = self._fill(batch.take(part), out, self.measure.starts)
        if doubtful.any():
            again = blank(self.variables, doubtful.sum(), Status.OK)
            self._fill(batch.take(doubtful), again, _SECOND_EFFORT * self.measure.starts)
            for name, values in again.items():
                results[name][doubtful] = values
        failed = np.flatnonzero(results["status"] != Status.OK)
        for name, variable in self.variables.items():
            results[name][failed] = variable.missing
        return results

    def _fill(self, batch: Batch, out: Results, effort: int) -> Bool[np.ndarray, " point"]:
        """Search each face in turn, so that small faces give the scale for larger ones.

        Returns the points at which an equilibrium seems to be missing. In a bounded population,
        the indices of the equilibria that no type can invade sum to 1 (Hofbauer's index theorem).
        """
        count, places_in_all = out["equilibrium_kind"].shape
        faces = len(self.table.free)
        totals = self.coords.totals(batch.x0) if self.coords.laws else np.zeros((count, 0))
        box, scale = shared(self.box, count), np.zeros((count, len(self.coords.space)))
        extras = np.zeros(count, int)  # How many extra places each point has used.
        index, stable = np.zeros(count), np.zeros(count, int)
        overflow, finite = np.zeros(count, bool), np.full(count, not self.table.free.any())
        for k, size in enumerate(dimension(self.coords.space, self.table)):
            face = repeated(Face(self.table.free[k], self.table.full[k]), count)
            starts = shared(float(max(1, effort * size)), count)
            first = shared(0.0, count)
            task = Task(batch.model, face, totals, box, scale=scale, first=first, starts=starts)
            roots = self.find(task, threads=self.threads)
            overflow |= roots.overflow
            finite |= roots.finite
            # From here on, arrays have an entry for each root. `rows` says whose point it is.
            rows, slots = np.nonzero(roots.code)
            if not len(rows):
                continue
            x, code = roots.x[rows, slots], roots.code[rows, slots]
            point = (batch.take(rows).model, x, roots.error[rows, slots])
            found = self.differentiate(point, threads=self.threads)
            values, kind = classify(self.coords, self.table.free[k], found)
            kind[code == CONTINUUM] = RootKind.CONTINUUM
            stable += np.bincount(rows[is_stable_kind(kind)], minlength=count)
            # A space of one point has no eigenvalue.
            leading = values[:, 0] if self.coords.size else np.full(len(rows), -np.inf + 0j)

            # A root's index is the sign of det(-J). A degenerate root has none, and its NaN
            # excuses the point from the test.
            invasion = found.jacobian.diagonal(0, 1, 2)[:, ~self.table.free[k]]
            sign = np.where(values.real > 0, -1, 1).prod(1) * (invasion < 0).all(1)
            index += np.bincount(
                rows, np.where(kind < RootKind.NON_HYPERBOLIC, sign, np.nan), count
            )

            # Slots fill from the first, so sorting within a point leaves `slots` as the rank.
            order = np.lexsort((leading.real, rows)) if slots.any() else slice(None)
            places = np.where(slots == 0, k, faces + extras[rows] + slots - 1)
            extras += np.bincount(rows[slots > 0], minlength=count)
            # A point with too many roots writes over its last place, and is blanked afterwards.
            at = (rows, np.minimum(places, places_in_all - 1))
            out["equilibrium_x"][at] = x[order]
            out["equilibrium_kind"][at] = kind[order]
            out["leading_eigenvalue"][at] = leading.real[order]
            out["leading_eigenvalue_imag"][at] = leading.imag[order]
            regular = roots.code[:, :1] == REGULAR
            scale = np.maximum(scale, np.abs(roots.x[:, 0]) * regular)

        out["stable_equilibria"][:] = stable
        overflow |= faces + extras > places_in_all
        out["status"][overflow] = Status.TOO_LARGE
        out["status"][~finite] = Status.NOT_FINITE
        everywhere = self.measure.bounds is None and faces == count_faces(self.coords.space)
        bounded = everywhere and Kind.REAL not in kinds(self.coords.space)
        return bounded & (np.abs(index - 1) > 0.5) & (out["status"] == Status.OK)
