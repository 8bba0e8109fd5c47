"""The results of `simulate`, `sample` and `fixation` as datasets that record their origin."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxgame._version import __version__
from jaxgame.common._status import Status, flag_attributes
from jaxgame.models._model import Model, cells_of, describe
from jaxgame.models.text._records import recipe_attribute
from jaxgame.sweeps._dataset import plain

if TYPE_CHECKING:
    from jaxgame.dynamics._simulate import Trajectory
    from jaxgame.stochastic.runs._sample import Sample


def simulation_dataset(
    result: "Trajectory | Sample", model: Model, settings: Mapping[str, Any]
) -> xr.Dataset:
    """The states over (time, *cells, state), with a first dimension `run` for stochastic runs."""
    runs = ("run",) if np.ndim(result.status) else ()
    cells = cells_of(model)
    sizes = dict(zip(cells.dims, cells.shape, strict=True)) if cells else {}
    data: dict[str, Any] = {
        "x": ((*runs, "time", *sizes, "state"), np.asarray(result.x)),
        "status": (runs, np.asarray(result.status, np.int8), flag_attributes(Status)),
    }
    if (environment := getattr(result, "environment", None)) is not None:
        data["environment"] = (("run", "time"), environment)
    coords = {"time": np.asarray(result.t), "state": np.array(result.states, object)}
    coords |= {dim: np.arange(size) for dim, size in sizes.items()}
    versions = {"versions": json.dumps({"jaxgame": __version__})}
    return xr.Dataset(data, coords, _origin("simulation", model, settings) | versions)


def fixation_dataset(
    fields: Mapping[str, Any], model: Model, settings: Mapping[str, Any]
) -> xr.Dataset:
    """Some fields of a `FixationResult`, among them `states` and `status`."""
    data: dict[str, Any] = {
        name: ("state" if np.ndim(value) else (), value)
        for name, value in fields.items()
        if name != "states"
    }
    data["status"] = ((), np.int8(fields["status"]), flag_attributes(Status))
    coords = {"state": np.array(fields["states"], object)}
    return xr.Dataset(data, coords, _origin("fixation", model, settings))


def _origin(kind: str, model: Model, settings: Mapping[str, Any]) -> dict[str, str]:
    return {
        "kind": kind,
        "model": json.dumps(describe(model)),
        **recipe_attribute(model),
        "settings": json.dumps(plain(settings)),
    }
