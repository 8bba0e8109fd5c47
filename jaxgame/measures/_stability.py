"""Every equilibrium and its stability, at each point of a sweep."""

import dataclasses
import functools
import warnings
from typing import Any, final

import numpy as np

from jaxgame.analysis.equilibria._approach import Approach, Outset
from jaxgame.analysis.equilibria._census import Census, Finding, ranked
from jaxgame.analysis.equilibria._face_search import STARTS, FaceSearch, Task
from jaxgame.analysis.equilibria._faces import (
    Bounds,
    Face,
    Faces,
    as_box,
    choose_faces,
    count_faces,
    face_names,
    is_searched,
    is_wide,
)
from jaxgame.analysis.equilibria._independent_coordinates import (
    Coordinates,
    coordinates,
    own_coordinates,
)
from jaxgame.analysis.equilibria._kinks import may_have_kinks
from jaxgame.analysis.equilibria._on_switches import SwitchSearch
from jaxgame.analysis.equilibria._spectrum import RootKind, is_stable_kind, slopes
from jaxgame.analysis.equilibria._thorough_search import ThoroughSearch
from jaxgame.analysis.equilibria._uninvadable import (
    CHEAP_STATES,
    NOT_ON_SWITCHES,
    SEARCHED,
    UninvadableSearch,
    judged,
)
from jaxgame.analysis.equilibria._uniqueness import is_rational, prove
from jaxgame.analysis.equilibria._verdict import Judge
from jaxgame.analysis.equilibria._wide_kernels import xla_kernel
from jaxgame.common._arguments import whole
from jaxgame.common._code import Code
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.lanes._loop import Direct, Kernel, Loop, unpacked
from jaxgame.lanes._points import cast, point_at
from jaxgame.measures._by_entry import plan_by_entry
from jaxgame.measures._engines import fused_kernel, loop_kernel
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable, blank
from jaxgame.models._checks import require_autonomous
from jaxgame.models._model import Model, cells_of, has_per_capita
from jaxgame.models._switches import has_jumps
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import has_one_root_per_face
from jaxgame.models.wrappers._entries import by_entry

# Eight types. Every point stores a state for each face, so this is lower than in `equilibria`.
MAX_FACES = 256
# Places for a face's further roots. Each is a slot in the search, which every Newton step visits.
_EXTRA, _MOST_EXTRA = 6, 64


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

    Where eigenvalues cannot decide, runs from beside the equilibrium do. If they cannot either, its
    kind and the point's status are `UNDECIDED`, and the count is a lower bound. A `CENTRE` and a
    `CONTINUUM` are not counted, though runs may stay near them.

    Past 256 faces (eight types) or 32 real states, the faces are not listed. Runs from many starts
    then seek just the equilibria that nobody can invade, and the count is a lower bound. The
    dataset has the attribute `search`, which says so. The places are `"found 1"` onward, most
    stable first, and any beyond them are counted but not kept. The status is `UNDECIDED` if nothing
    is found, or there are signs that a stable one is missing.

    Args:
        bounds: The box to search, as for `equilibria`.
        faces: Which faces, as for `equilibria`. "uninvadable" asks for that search.
        starts: The starts of Newton's method on a face, for each of its dimensions; or
            those of each round of that search.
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
        return bool(coordinates(by_entry(model)).laws)  # The start sets the conserved totals.

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        if cells_of(model):
            return plan_by_entry(self, model, x0, settings)
        return self._plan_judged_by(Judge, model, settings)

    def _plan_judged_by(self, rule: type[Judge], model: Model, settings: Settings) -> Plan:
        require_autonomous(model)
        coords = coordinates(model)
        box = as_box(model.states, self.bounds)
        if not has_per_capita(model) and own_coordinates(model).size < coords.size:
            warnings.warn(
                "The model conserves a total that hangs on its parameters' values. Where it does, "
                "`Stability` finds a continuum and nothing stable. Remove one state by means of "
                "that total, or use `jg.equilibria`.",
                stacklevel=2,
            )
        if is_searched(coords.space, self.faces, MAX_FACES):
            return self._plan_of_search(model, coords, box, settings)
        table = choose_faces(coords.space, model.states, self.faces, MAX_FACES)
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
        run = Runner(settings, code, whole_arrays=is_wide(coords.space))
        engine, reason = run.prepare(search, task)
        run.prepare(Direct(unpacked, (slopes,)), (example, np.zeros(n), np.zeros(n)))
        names = face_names(coords.space, model.states, table)
        names += [f"extra {k + 1}" for k in range(extra)]
        variables = _variables(len(names), n)
        judge = rule(coords, run, may_have_kinks(model))
        census = Census(
            judge,
            table,
            box,
            self.starts,
            quick=search,
            thorough=ThoroughSearch(**vars(search), kinked=judge.kinked),
            switches=SwitchSearch.of(model, judge, box),
            trusted=declared,
            may_be_steep=lambda: not is_rational(model, coords, code),
        )
        fill = functools.partial(_run, census, variables)
        return Plan(variables, fill, engine, reason, coords={"equilibrium": names})

    def _plan_of_search(
        self, model: Model, coords: Coordinates, box: np.ndarray, settings: Settings
    ) -> Plan:
        """The plan that lists no faces."""
        n, extra = len(model.states), _EXTRA if self.extra is None else self.extra
        if n <= CHEAP_STATES:  # A round's runs are over sooner than threads could be started.
            settings = dataclasses.replace(settings, threads=1)
        run = Runner(settings, fingerprint(model), whole_arrays=True)
        outset = Outset(cast(model), coords.totals(), np.zeros(n), np.zeros(()))
        engine, reason = run.prepare(Approach(coords), outset)
        search = UninvadableSearch(Judge(coords, run, may_have_kinks(model)), box, self.starts)
        if count_faces(coords.space) == 1:  # The names are those that its one face has when listed.
            names = ["interior", *(f"extra {k + 1}" for k in range(extra))]
        else:
            names = [f"found {k + 1}" for k in range(extra + 1)]
        jumps = has_jumps(model)
        said = {"search": f"{SEARCHED} {NOT_ON_SWITCHES}" if jumps else SEARCHED}
        variables = _variables(len(names), n, said)
        fill = functools.partial(_run_search, search, variables, jumps)
        return Plan(variables, fill, engine, reason, coords={"equilibrium": names}, attrs=said)


def _variables(places: int, states: int, said: dict[str, str] | None = None) -> dict[str, Variable]:
    each: dict[str, Any] = {"dims": ("equilibrium",), "shape": (places,)}
    return {
        "stable_equilibria": Variable(dtype=np.int16, missing=-1, attrs=said or {}),
        "equilibrium_x": Variable(("equilibrium", "state"), (places, states)),
        "equilibrium_kind": Variable(
            **each, dtype=np.int8, missing=int(RootKind.NONE), attrs=flag_attributes(RootKind)
        ),
        "leading_eigenvalue": Variable(**each),
        "leading_eigenvalue_imag": Variable(**each),
    }


class Runner:
    """Runs the loops of one model. Few sweeps need most of them, so they compile on demand."""

    def __init__(self, settings: Settings, code: Code, *, whole_arrays: bool):
        self._settings, self._code, self._whole_arrays = settings, code, whole_arrays
        self._kernels: dict[Loop, Kernel] = {}

    def prepare(self, loop: Loop, example: Any) -> tuple[str, str]:
        """Compile a loop, and give the name of its engine and why that one runs."""
        if self._whole_arrays:
            settings = dataclasses.replace(self._settings, ways=("wide",))
            fused, reason = fused_kernel(loop, example, settings, code=self._code)
            kernel = fused or xla_kernel(loop, example, self._code, lanes=1)
            engine = "fused" if fused else "diffrax"
        else:
            kernel, engine, reason = loop_kernel(loop, example, self._settings, code=self._code)
        self._kernels[loop] = kernel
        return engine, reason

    def __call__(self, loop: Loop, points: Any) -> Any:
        if loop not in self._kernels:
            self.prepare(loop, point_at(points, 0))
        return self._kernels[loop](points, threads=self._settings.threads)


def _run_search(
    search: UninvadableSearch, variables: dict[str, Variable], jumps: bool, batch: Batch
) -> Results:
    coords, models = search.judge.coords, cast(batch.model)
    totals = coords.totals(batch.x0) if coords.laws else np.zeros((len(batch), 0))
    results = blank(variables, len(batch), Status.OK)
    for row in range(len(batch)):
        model = point_at(models, row)
        outcome = search(model, totals[row])
        if not outcome.finite:
            results["status"][row] = Status.NOT_FINITE
            continue
        (_, x, kind, leading), _ = ranked(judged(search.judge, model, outcome))
        results["stable_equilibria"][row] = stable = np.count_nonzero(is_stable_kind(kind))
        # Unstable ones are missed as a rule, so signs of more matter only if none is stable.
        in_doubt = outcome.lacks_stable or (outcome.lacks_some and not stable)
        if in_doubt or jumps or (kind == RootKind.UNDECIDED).any():
            results["status"][row] = Status.UNDECIDED
        kept = slice(min(len(kind), results["equilibrium_kind"].shape[1]))
        results["equilibrium_x"][row, kept] = x[kept]
        results["equilibrium_kind"][row, kept] = kind[kept]
        results["leading_eigenvalue"][row, kept] = leading.real[kept]
        results["leading_eigenvalue_imag"][row, kept] = leading.imag[kept]
    return results


def _run(census: Census, variables: dict[str, Variable], batch: Batch) -> Results:
    coords, count = census.judge.coords, len(batch)
    totals = coords.totals(batch.x0) if coords.laws else np.zeros((count, 0))
    results = blank(variables, count, Status.OK)
    written = np.zeros(count, bool)
    for finding in census.findings(cast(batch.model), totals):
        # The first finding for a slice goes straight into the results.
        fresh = isinstance(finding.points, slice) and not written[finding.points].any()
        if fresh:
            _place(finding, {name: values[finding.points] for name, values in results.items()})
        else:
            _place(finding, again := blank(variables, len(finding.status), Status.OK))
            for name, values in again.items():
                results[name][finding.points] = values
        written[finding.points] = True
    status = results["status"]
    failed = np.flatnonzero((status != Status.OK) & (status != Status.UNDECIDED))
    for name, variable in variables.items():
        results[name][failed] = variable.missing
    return results


def _place(finding: Finding, out: Results) -> None:
    """Put each face's most stable equilibrium in that face's place, and the rest in extra ones."""
    (count, places_in_all), faces = out["equilibrium_kind"].shape, len(finding.faces)
    extras = np.zeros(count, int)  # How many extra places each point has used.
    stable = np.zeros(count, int)
    for k, entries in enumerate(finding.faces):
        (rows, x, kind, leading), rank = ranked(entries)
        stable += np.bincount(rows[is_stable_kind(kind)], minlength=count)
        places = np.where(rank == 0, k, faces + extras[rows] + rank - 1)
        extras += np.bincount(rows[rank > 0], minlength=count)
        # A point with too many roots writes over its last place, and is blanked afterwards.
        at = (rows, np.minimum(places, places_in_all - 1))
        out["equilibrium_x"][at] = x
        out["equilibrium_kind"][at] = kind
        out["leading_eigenvalue"][at] = leading.real
        out["leading_eigenvalue_imag"][at] = leading.imag
    out["stable_equilibria"][:] = stable
    out["status"][:] = np.where(faces + extras > places_in_all, Status.TOO_LARGE, finding.status)
