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

import jax
import numpy as np

from jaxgame._version import __version__
from jaxgame.models._model import Model, describe, space_of
from jaxgame.models._parameters import with_arrays
from jaxgame.models._tracing import fingerprint
from jaxgame.sweeps._dataset import coordinates, plain
from jaxgame.sweeps._job import Job
from jaxgame.sweeps._trials import records
from jaxgame.sweeps.store._chunk_files import ChunkFiles, layout
from jaxgame.sweeps.store._probes import probe_values, spread

if TYPE_CHECKING:
    import xarray as xr

# The finished points at which a measure is computed again, to compare it by its values.
_RERUN = 64
_RULES = "model's derivative"
# `geomspace` and its like may differ in the last bits from one machine to another.
_ROUNDING = 1e-14
# Other versions of the libraries round differently. These relative tolerances, by precision, pass
# that and little else: in one evaluation of the code, and in a whole solve.
_PROBE_TOLERANCE = {"float64": 1e-9, "float32": 1e-4}
_RERUN_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
# Terms may cancel, so a probe below this share of the typical one is held to an absolute error.
_SMALL_PROBE = 1e-3


def _versions() -> dict[str, str]:
    libraries = ("jax", "equinox", "diffrax", "optimistix", "lineax", "numpy")
    return {name: importlib.metadata.version(name) for name in libraries} | {
        "jaxgame": __version__,
        "python": platform.python_version(),
        "machine": f"{platform.machine()} {jax.default_backend()}",
    }


def _settings(job: Job) -> dict[str, Any]:
    example = job.points.model
    values = (
        describe(with_arrays(job.model))["parameters"]
        if isinstance(job.model, Model)
        else "a builder's"
    )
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
        "draws": job.grid.draws,
    }


def _code(job: Job) -> dict[str, str]:
    model = fingerprint(job.points.model)
    rules = {_RULES: model.rules} if model.rules and isinstance(model.rules, str) else {}
    return {"model": model.digest, **rules, **job.points.code, "measure": job.plan.code}


def identity(job: Job) -> dict[str, Any]:
    """What a manifest records of its sweep. The axes' values are the store's coordinates."""
    probes = {name: values.tolist() for name, values in probe_values(job).items()}
    record = {"settings": _settings(job), "code": _code(job), "by": _versions(), "probes": probes}
    trials = records(job.parts)
    return record | {"trials": trials} if trials else record


def differences(job: Job, files: ChunkFiles, dataset: "xr.Dataset") -> list[str]:
    """How the job differs from the sweep that made a store, in words."""
    stored = files.contents["sweep"]
    settings = json.loads(json.dumps(_settings(job)))
    for key, part in zip(list(settings["measure"]), job.parts, strict=True):
        old = stored["settings"]["measure"].get(key)
        _drop_new_defaults(part.measure, settings["measure"][key], old)
    if found := list(_compare("", stored["settings"], settings)):
        return found
    for name, (_, values) in coordinates(job).items():
        if name not in dataset.variables or not _close(dataset[name].to_numpy(), values, _ROUNDING):
            found.append(f"the values of {name!r} differ")
    arrays = layout(job.grid.shape, 1, job.variables)["arrays"]
    found += _compare("result", files.contents["arrays"], arrays)
    hashes = _code(job)
    recorded = {_RULES: hashes.get(_RULES)} | stored["code"]  # Not every store has this one.
    changed = [name for name, code in hashes.items() if recorded.get(name) != code]
    if changed and not found and stored["by"] != _versions():
        changed = _changed_values(job, files, changed)
    if not (changed or found) and fingerprint(job.points.model).callbacks:
        changed = _changed_values(job, files, ["model"])  # No hash sees into a callback.
    if not (changed or found) and job.points.random:
        # Nor does it see into JAX's generator, which differs by version and by configuration.
        changed = _changed_values(job, files, ["builder function", "function x0"])
    return found + [f"the code of the {name} differs" for name in changed]


def _drop_new_defaults(value: Any, record: Any, old: Any) -> None:
    """Take out of the `record` of `value` each setting that `old` lacks, if it has its default.

    A later release added such a setting, and it changes nothing. It may lie at any depth, as in
    `Basins(attractor=Attractor())`.
    """
    if not (dataclasses.is_dataclass(value) and isinstance(record, dict) and isinstance(old, dict)):
        return
    for setting in dataclasses.fields(value):
        name = setting.name
        if name in old:
            _drop_new_defaults(getattr(value, name), record.get(name), old[name])
        elif record.get(name) == plain(setting.default, names=False):
            record.pop(name, None)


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
    precision = "float64" if jax.config.read("jax_enable_x64") else "float32"
    changed = []
    for name, new in probe_values(job).items():
        typical = np.median(np.abs(np.nan_to_num(new, posinf=0, neginf=0)), axis=0)
        tolerance = _PROBE_TOLERANCE[precision]
        if name in suspects and not _close(
            probes[name], new, tolerance, _SMALL_PROBE * tolerance * typical
        ):
            changed.append(name)
    if "measure" in suspects and not changed:
        index = _finished(job, files)
        old = files.at(index)
        tolerance = max(_RERUN_TOLERANCE[precision], _RERUN_TOLERANCE[job.settings.dtype])
        for name, values in job.compute(index).items() if len(index) else ():
            floor = tolerance * np.median(np.abs(np.nan_to_num(values * 1.0, posinf=0, neginf=0)))
            if not _close(old[name], values, tolerance, floor):
                return ["measure"]
    return changed


def _finished(job: Job, files: ChunkFiles) -> np.ndarray:
    """Some computed points, spread over the store's sound chunks."""
    done = sorted(files.listed())
    index = []
    for u, v in spread(_RERUN, 2) if done else ():
        if files.is_sound(number := done[int(u * len(done))]):
            places = np.asarray(files.span(number))
            places = places[files.read("computed", number)] if job.strides else places
            index += list(places[int(v * len(places)) :][:1])
    return np.unique(np.array(index, np.int64))
