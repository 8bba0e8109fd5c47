"""Whether a store was made by the sweep that now asks for it.

Code is known by a hash of its trace, which is exact but changes with JAX's version. Where the
hashes differ and so do the versions, the code is compared by its values instead.
"""

import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgame._version import __version__
from jaxgame.models._model import Model, describe, field, space_of
from jaxgame.models._parameters import parameters, with_arrays
from jaxgame.models._space import Space, blocks
from jaxgame.models._tracing import fingerprint
from jaxgame.sweeps._chunk_files import ChunkFiles, layout
from jaxgame.sweeps._dataset import coordinates, plain
from jaxgame.sweeps._job import Job
from jaxgame.sweeps._vectorised import Vectorised

if TYPE_CHECKING:
    import xarray as xr

_PROBES = 256
_PROBE_COLUMNS = 16
_RERUN = 64
_TIMING = ("forcing_period", "max_step", "settle_after")
# `geomspace` and its like may differ in the last bits from one machine to another.
_ROUNDING = 1e-14


def _versions() -> dict[str, str]:
    libraries = ("jax", "equinox", "diffrax", "optimistix", "lineax", "numpy")
    return {name: importlib.metadata.version(name) for name in libraries} | {
        "jaxgame": __version__,
        "python": platform.python_version(),
        "machine": f"{platform.machine()} {jax.default_backend()}",
    }


def _is_given(job: Job) -> bool:
    return isinstance(job.model, Model)


def _settings(job: Job) -> dict[str, Any]:
    example = job.points.model
    values = describe(with_arrays(job.model))["parameters"] if _is_given(job) else "a builder's"
    return {
        "model": type(example).__name__,
        "states": list(example.states),
        "space": repr(space_of(example)),
        "parameter": values,
        "x0": plain(
            job.x0 if job.x0 is None or callable(job.x0) else np.ravel(job.x0), names=False
        ),
        "axes": list(job.grid.columns),
        "shape of the grid": list(job.grid.shape),
        "number of measures": len(job.parts),
        "measure": {
            str(i + 1): plain(part.measure, names=False) for i, part in enumerate(job.parts)
        },
        "seed": job.settings.seed,
        "dtype": job.settings.dtype,
        "refine": job.strides and list(job.strides),
    }


def _code(job: Job) -> dict[str, str]:
    return {
        "model": fingerprint(job.points.model).digest,
        **job.points.code,
        "measure": job.plan.code,
    }


def identity(job: Job) -> dict[str, Any]:
    """What a manifest records of its sweep. The axes' values are the store's coordinates."""
    probes = {name: values.tolist() for name, values in _probes(job).items()}
    return {"settings": _settings(job), "code": _code(job), "by": _versions(), "probes": probes}


def differences(job: Job, files: ChunkFiles, dataset: "xr.Dataset") -> list[str]:
    """How the job differs from the sweep that made a store, in words."""
    stored = files.contents["sweep"]
    settings = json.loads(json.dumps(_settings(job)))
    for key, part in zip(list(settings["measure"]), job.parts, strict=True):
        old = stored["settings"]["measure"].get(key, {})
        for setting in dataclasses.fields(part.measure):  # type: ignore[arg-type]
            # A setting that a later release adds changes nothing while it has its default.
            default = plain(setting.default)
            if setting.name not in old and settings["measure"][key].get(setting.name) == default:
                settings["measure"][key].pop(setting.name, None)
    if found := list(_compare("", stored["settings"], settings)):
        return found
    for name, (_, values) in coordinates(job).items():
        if name not in dataset.variables or not _close(dataset[name].to_numpy(), values, _ROUNDING):
            found.append(f"the values of {name!r} differ")
    arrays = layout(job.grid.shape, 1, job.variables)["arrays"]
    found += _compare("result", files.contents["arrays"], arrays)
    changed = [name for name, code in _code(job).items() if stored["code"].get(name) != code]
    if changed and not found and stored["by"] != _versions():
        changed = _changed_values(job, files, changed)
    return found + [f"the code of the {name} differs" for name in changed]


def _compare(name: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict) and old.get("name") == new.get("name"):
        for key in old | new:
            yield from _compare(f"{name} {key}".strip(), old.get(key), new.get(key))
    elif old != new and not (_is_real(old) and _is_real(new) and _close(old, new, _ROUNDING)):
        old, new = (v.get("name", v) if isinstance(v, dict) else v for v in (old, new))
        yield f"{name} is {old!r:.200} in the store and {new!r:.200} here"


def _is_real(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind == "f"
    except ValueError:
        return False


def _close(old: Any, new: Any, tolerance: float, floor: Any = 0) -> bool:
    old, new = np.asarray(old), np.asarray(new)
    if old.shape != new.shape:
        return False
    if old.dtype.kind not in "fc" or new.dtype.kind not in "fc":
        return bool(np.all(old == new))
    return bool(np.isclose(old, new, tolerance, floor, equal_nan=True).all())


def _changed_values(job: Job, files: ChunkFiles, suspects: list[str]) -> list[str]:
    """Those of the suspects whose values have changed too."""
    probes = files.contents["sweep"]["probes"]
    single = job.settings.dtype == "float32" or not jax.config.read("jax_enable_x64")
    changed = []
    for name, new in _probes(job).items():
        typical = np.median(np.abs(np.nan_to_num(new, posinf=0, neginf=0)), axis=0)
        tolerance = 1e-9 if jax.config.read("jax_enable_x64") else 1e-4
        if name in suspects and not _close(
            probes[name], new, tolerance, 1e-3 * tolerance * typical
        ):
            changed.append(name)
    if "measure" in suspects and not changed:
        index = _finished(job, files)
        old = files.at(index)
        tolerance = 1e-3 if single else 1e-6
        for name, values in job.compute(index).items() if len(index) else ():
            floor = tolerance * np.median(np.abs(np.nan_to_num(values * 1.0, posinf=0, neginf=0)))
            if not _close(old[name], values, tolerance, floor):
                return ["measure"]
    return changed


def _finished(job: Job, files: ChunkFiles) -> np.ndarray:
    """Some computed points, spread over the store's sound chunks."""
    done = sorted(files.listed())
    index = []
    for u, v in _spread(_RERUN, 2) if done else ():
        if files.is_sound(number := done[int(u * len(done))]):
            places = np.asarray(files.span(number))
            places = places[files.read("computed", number)] if job.strides else places
            index += list(places[int(v * len(places)) :][:1])
    return np.unique(np.array(index, np.int64))


def _spread(rows: int, columns: int) -> np.ndarray:
    """Numbers spread over [0, 1). Unlike NumPy's generators, they are the same in every release."""
    return np.arange(1, rows + 1)[:, None] * np.sqrt(np.arange(columns) + 1.7) % 1


def _states(space: Space, spread: np.ndarray, x0: np.ndarray | None) -> np.ndarray:
    """States over six decades, and every other one within a decade of the start."""
    x = 10 ** (6 * spread - 3)
    if x0 is not None:
        x[::2] = np.where(x0[::2] == 0, 1, np.abs(x0[::2])) * 10 ** (2 * spread[::2] - 1)
    for kind, part in blocks(space):
        if kind == "real":
            x[:, part] *= np.where(spread[:, part] * 1000 % 1 < 0.3, -1, 1)
        elif kind != "nonnegative":
            x[:, part] /= x[:, part].sum(axis=1, keepdims=True) + (kind != "simplex")
    return x


def _columns(arrays: list[Any]) -> np.ndarray:
    """Each probe's numbers as a row, with a wide row folded by weights into a few columns."""
    rows = [np.asarray(a, float).reshape(_PROBES, -1) for a in arrays if eqx.is_array(a)]
    table = np.hstack([np.zeros((_PROBES, 0)), *rows])
    if table.shape[1] <= _PROBE_COLUMNS:
        return table
    weighted = np.nan_to_num(table) * (1 + _spread(table.shape[1], 1).T)
    return np.stack([weighted[:, i::_PROBE_COLUMNS].sum(1) for i in range(_PROBE_COLUMNS)], 1)


def _probes(job: Job) -> dict[str, np.ndarray]:
    """The values of the model's equations, and of any builder and `x0` function, at fixed points.

    Stores hold these, so they are part of the format.
    """
    spread = _spread(_PROBES, len(job.points.model.states) + 2)
    batch = job.points.batch((spread[:, 0] * job.grid.size).astype(np.int64))
    t = 10 ** (4 * spread[:, 1] - 1)
    x = _states(space_of(job.points.model), spread[:, 2:], batch.x0)

    def equations(point: tuple[Model, Any, Any]) -> list[Any]:
        model, t, x = point
        values = model._dynamics(t, x) if hasattr(model, "_dynamics") else field(model, t, x)
        timing = [getattr(model, name, None) for name in _TIMING]
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves([values, timing])]

    compiled = Vectorised("The model", equations, (job.points.model, t[0, ...], x[0]))
    probes = {"model": _columns(compiled((batch.model, t, x), _PROBES))}
    if not _is_given(job):
        probes["builder function"] = _columns(list(parameters(batch.model).values()))
    if callable(job.x0):
        probes["function x0"] = _columns([batch.x0])
    return probes
