"""Every equilibrium and its stability, at each point of a sweep."""

import dataclasses
import warnings
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from jaxgame.analysis._coordinates import Coordinates, coordinates
from jaxgame.analysis._equilibria import whole_number
from jaxgame.analysis._faces import Face, as_box, choose_faces, dimension, face_names
from jaxgame.analysis._jacobian import require_autonomous
from jaxgame.analysis._search import CONTINUUM, REGULAR, Search, Task
from jaxgame.analysis._spectrum import Kind, classify, slopes
from jaxgame.lanes._loop import Direct, Kernel
from jaxgame.models._errors import InputError
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._status import Status, flag_attributes
from jaxgame.models._tracing import fingerprint
from jaxgame.sweeps._measure import Batch, Measure, Plan, Settings, Variable
from jaxgame.sweeps._planning import loop_kernel, remembered

_MAX_FACES = 256
# Points are taken this many at a time, so that NumPy's passes over them stay in the cache.
_BLOCK = 16384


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
    """

    bounds: Any = None
    faces: Any = None
    starts: int = 12
    extra: int = 4

    def __post_init__(self) -> None:
        whole_number("starts", self.starts)
        if whole_number("extra", self.extra, least=0) > 64:
            raise InputError(f"`extra` is {self.extra}, but must be at most 64. Give `bounds`.")

    def _needs_start(self, model: Model) -> bool:
        return bool(coordinates(model).laws)  # The start sets the conserved totals.

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        require_autonomous(model)
        coords = coordinates(model)
        table = choose_faces(coords.space, model.states, self.faces, _MAX_FACES)
        box = as_box(model.states, self.bounds)
        if (
            not has_per_capita(model)
            and coordinates(model, at_these_values=True).size < coords.size
        ):
            warnings.warn(
                "The model conserves a total that hangs on its parameters' values. Where it does, "
                "`Stability` finds a continuum and nothing stable. Remove one state by means of "
                "that total, or use `jg.equilibria`.",
                stacklevel=2,
            )
        n, search = len(model.states), Search(coords, self.extra + 1)

        def compile_kernels() -> tuple[Kernel, Kernel, str, str]:
            example, zero = _in_float64(model), np.zeros(())
            face = Face(table.free[0], table.full[0])
            task = Task(example, face, coords.totals(), box, np.zeros(n), zero, zero)
            find, engine, reason = loop_kernel(search, task, settings)
            direct = Direct(lambda point: slopes(*point))
            differentiate = loop_kernel(direct, (example, np.zeros(n), np.zeros(n)), settings)[0]
            return find, differentiate, engine, reason

        key = (search, fingerprint(model), settings.engine)
        find, differentiate, engine, reason = remembered(key, compile_kernels)
        names = face_names(coords.space, model.states, table)
        names += [f"extra {k + 1}" for k in range(self.extra)]
        each: dict[str, Any] = {"dims": ("equilibrium",), "shape": (len(names),)}
        variables = {
            "stable_equilibria": Variable(dtype=np.int16, missing=-1),
            "equilibrium_x": Variable(("equilibrium", "state"), (len(names), n)),
            "equilibrium_kind": Variable(
                **each, dtype=np.int8, missing=int(Kind.NONE), attrs=flag_attributes(Kind)
            ),
            "leading_eigenvalue": Variable(**each),
            "leading_eigenvalue_imag": Variable(**each),
        }
        census = _Census(self, coords, table, box, find, differentiate, variables, settings.threads)
        return Plan(variables, census.run, engine, reason, coords={"equilibrium": names})


def _in_float64(model: Model) -> Model:
    return jax.tree.map(lambda a: np.asarray(a, float) if eqx.is_inexact_array(a) else a, model)


@dataclasses.dataclass(frozen=True)
class _Census:
    measure: Stability
    coords: Coordinates
    table: Face
    box: np.ndarray
    find: Kernel
    differentiate: Kernel
    variables: dict[str, Variable]
    threads: int | None

    def run(self, batch: Batch) -> dict[str, np.ndarray]:
        batch = dataclasses.replace(batch, model=_in_float64(batch.model))
        results = {
            name: np.full((len(batch), *v.shape), v.missing, v.dtype)
            for name, v in self.variables.items()
        }
        status = np.empty(len(batch), np.int8)
        for begin in range(0, len(batch), _BLOCK):
            part = slice(begin, begin + _BLOCK)
            status[part] = self._fill(batch.take(part), {k: v[part] for k, v in results.items()})
        for name, variable in self.variables.items():
            results[name][status != Status.OK] = variable.missing
        return results | {"status": status}

    def _fill(self, batch: Batch, out: dict[str, np.ndarray]) -> np.ndarray:
        """Search each face in turn, so that small faces give the scale for larger ones."""
        count, faces = len(batch), len(self.table.free)

        def shared(value: Any) -> np.ndarray:
            return np.broadcast_to(value, (count, *np.shape(value)))

        totals = self.coords.totals(batch.x0) if self.coords.laws else np.zeros((count, 0))
        scale = np.zeros((count, len(self.coords.space)))
        extras = np.zeros(count, int)
        overflow, finite = np.zeros(count, bool), np.full(count, not self.table.free.any())
        for k, size in enumerate(dimension(self.coords.space, self.table)):
            face = Face(shared(self.table.free[k]), shared(self.table.full[k]))
            starts = shared(float(max(1, self.measure.starts * size)))
            task = Task(batch.model, face, totals, shared(self.box), scale, shared(0.0), starts)
            roots = self.find(task, threads=self.threads)
            overflow |= roots.overflow
            finite |= roots.finite
            rows, slots = np.nonzero(roots.code)
            if not len(rows):
                continue
            x, code = roots.x[rows, slots], roots.code[rows, slots]
            point = (batch.take(rows).model, x, roots.error[rows, slots])
            found = self.differentiate(point, threads=self.threads)
            values, kind = classify(self.coords, self.table.free[k], found)
            kind[code == CONTINUUM] = Kind.CONTINUUM
            leading = values[:, 0] if self.coords.size else np.full(len(rows), -np.inf + 0j)

            # Slots fill from the first, so sorting within a point leaves `slots` as the rank.
            order = np.lexsort((leading.real, rows)) if slots.any() else slice(None)
            places = np.where(slots == 0, k, faces + extras[rows] + slots - 1)
            extras += np.bincount(rows[slots > 0], minlength=count)
            at = (rows, np.minimum(places, faces + self.measure.extra - 1))
            out["equilibrium_x"][at] = x[order]
            out["equilibrium_kind"][at] = kind[order]
            out["leading_eigenvalue"][at] = leading.real[order]
            out["leading_eigenvalue_imag"][at] = leading.imag[order]
            regular = roots.code[:, :1] == REGULAR
            scale = np.maximum(scale, np.abs(roots.x[:, 0]) * regular)

        kind = out["equilibrium_kind"]
        stable = (kind == Kind.STABLE_NODE) | (kind == Kind.STABLE_FOCUS)
        out["stable_equilibria"][:] = np.count_nonzero(stable, axis=1)
        overflow |= extras > self.measure.extra
        return np.select([~finite, overflow], [Status.NOT_FINITE, Status.TOO_LARGE], Status.OK)
