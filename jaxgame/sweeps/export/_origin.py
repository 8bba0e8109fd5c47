"""The record, in a dataset that a command writes, of how its result was made."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxgame.common._labelled import Labelled
from jaxgame.models._model import Model, describe
from jaxgame.models.text._records import recipe_attribute
from jaxgame.sweeps._dataset import plain


def with_origin(result: Labelled, model: Model, settings: Mapping[str, Any]) -> xr.Dataset:
    """The result's own dataset, with the model and the settings among its attributes."""
    return result.to_xarray().assign_attrs(
        model=json.dumps(describe(model)),
        **recipe_attribute(model),
        settings=json.dumps(plain(settings)),
    )
