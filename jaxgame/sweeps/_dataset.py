"""Label a sweep's results: dimensions, coordinates and a record of how they were made.

Every attribute is a string or a number, so that Zarr and NetCDF keep it. Nested ones are JSON.
"""

import dataclasses
import json
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import orjson

from jaxgame._version import __version__
from jaxgame.common._errors import InputError
from jaxgame.measures._measure import Measure, state_variable
from jaxgame.models._model import Model, describe
from jaxgame.models._notation import notation_of
from jaxgame.models._parameters import with_arrays
from jaxgame.models.text._records import recipe_attribute
from jaxgame.sweeps._job import Job

if TYPE_CHECKING:
    import xarray as xr

Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]

# Characters, or some five hundred floats.
_SHORT_JSON = 10_000


def coordinates(job: Job) -> Coordinates:
    """Each coordinate's dimensions and values. Raises `InputError` if two things share a name."""
    grid = job.grid
    coords: Coordinates = {}
    inner = list(dict.fromkeys(d for v in job.variables.values() for d in v.dims if d != "state"))
    names = ["state", *job.variables, *inner]
    if grid.labels is not None:
        coords["point"] = (("point",), grid.labels)
        names.append("point")
    if grid.draws is not None:
        coords["draw"] = (("draw",), np.arange(grid.draws))
        names.append("draw")
    for name, column in grid.columns.items():
        dims, values = (grid.dims[column.dim],), column.values
        names.append(name)
        if values.ndim == 1:
            coords[name] = (dims, values)
            continue
        own = [f"{name}_dim{i}" for i in range(values.ndim - 1)]
        if name == "x0":
            own = list(state_variable(job.points.model).dims)
        else:
            names += own
        if grid.labels is None:
            coords[name] = (dims, np.arange(len(values)))
            names.append(name := f"{name}_values")
        coords[name] = ((*dims, *own), values)
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Two things in the result would be named {name!r}, such as a parameter and a "
                "result. Rename one, or pass `measure={'run': ...}`, whose key goes before the "
                "names of the measure's results."
            )
    coords["state"] = (("state",), np.array(job.points.model.states, object))
    for dim, labels in job.plan.coords.items():
        array = np.asarray(labels)
        coords[dim] = ((dim,), array.astype(object) if array.dtype.kind == "U" else array)
    return coords


def described_coordinates(job: Job) -> dict[str, tuple[Any, ...]]:
    """The coordinates with their attributes, which arithmetic on a result keeps for its plots."""
    # A builder's arguments mean what its author meant, whatever their names.
    known = notation_of(job.model, job.grid.columns) if isinstance(job.model, Model) else {}
    return {name: (*entry, known.get(name, {})) for name, entry in coordinates(job).items()}


def plain(value: Any, names: bool = True) -> Any:
    """A setting as JSON holds it. A function is known by its name, if `names` are wanted."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item, names) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, names) for item in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.tolist() if array.dtype.kind in "biuf" else plain(array.tolist(), names)
    if isinstance(value, numbers.Real):
        return float(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
        settings = {name: plain(getattr(value, name), names) for name in fields}
        return {"name": type(value).__name__} | settings
    if isinstance(value, Measure):  # A user's, which need not be a dataclass.
        settings = {k: plain(v, names) for k, v in vars(value).items() if not k.startswith("_")}
        return settings | {"name": type(value).__name__}
    if callable(value) and not names:
        return "a function"
    return getattr(value, "__name__", type(value).__name__)


def _as_json(value: Any) -> str:
    """Python's own encoder takes a microsecond a float, which for cells rivals the run itself.

    It still writes what is short, since its spaces help a reader, and NaN and infinity, which the
    fast one turns to null.
    """
    try:
        text = orjson.dumps(value)
    except orjson.JSONEncodeError:  # As for a name that is not valid Unicode.
        return json.dumps(value)
    return text.decode() if len(text) > _SHORT_JSON and b"null" not in text else json.dumps(value)


def attributes(job: Job) -> dict[str, Any]:
    """How the results were made."""
    if isinstance(job.model, Model):
        model = describe(with_arrays(job.model))
    else:  # No one set of parameters stands for the grid.
        model = describe(job.points.model) | {"parameters": {}, "builder": plain(job.model)}
    versions = {"jaxgame": __version__, "jax": jax.__version__, "numpy": np.__version__}
    draws = {"draws": job.grid.draws, "random": json.dumps(job.random)} if job.grid.draws else {}
    return {
        "kind": "sweep",
        "model": _as_json(model),
        **recipe_attribute(job.model),
        "axes": json.dumps(list(job.grid.columns)),
        "x0": _as_json(plain(job.x0)),
        "measure": json.dumps([plain(part.measure) for part in job.parts]),
        "seed": job.settings.seed,
        **draws,
        "precision": job.settings.dtype,
        **job.plan.attrs,
        **engine_attributes(job.plan.log.engines),
        **device_attribute([]),
        "versions": json.dumps(versions),
    }


def engine_attributes(engines: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The record of every engine that ran, each given with its reason."""
    pairs = list(engines)
    names = [name for engine, _ in pairs for name in engine.split("+") if name]
    reasons = [text for _, reason in pairs for text in reason.split("; ") if text]
    return {
        "engine": "+".join(dict.fromkeys(names)),
        "engine_reason": "; ".join(dict.fromkeys(reasons)),
    }


def device_attribute(accelerators: Iterable[str], earlier: str = "cpu") -> dict[str, str]:
    """The record of what computed: the CPU, and each kind of accelerator that gave results."""
    return {"device": "+".join(dict.fromkeys([*earlier.split("+"), *accelerators]))}


def as_dataset(job: Job, results: Mapping[str, np.ndarray]) -> "xr.Dataset":
    """The results of the whole flattened grid, labelled."""
    import xarray as xr

    grid = job.grid
    data = {
        name: (grid.dims + v.dims, results[name].reshape(grid.shape + v.shape), dict(v.attrs))
        for name, v in job.variables.items()
    }
    return xr.Dataset(data, described_coordinates(job), attributes(job))
