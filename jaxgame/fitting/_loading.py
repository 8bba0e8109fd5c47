"""`load_fit`: open a saved fit."""

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.common._files import read_bytes
from jaxgame.common._types import Numbers, State
from jaxgame.fitting._fits import Fits
from jaxgame.fitting._residual_table import VARIABLES, as_fitted
from jaxgame.fitting._result import Fit, part_of
from jaxgame.fitting._saved_inputs import Restored, reading
from jaxgame.fitting._saving import FORMAT, PLAIN_FIELDS, VERSION
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._model import Model

# So that a wrong path cannot fill the memory.
MAX_BYTES = 250_000_000


@fork_guard
def load_fit(
    path: str | os.PathLike[str],
    *,
    model: Model | Callable[..., Model] | None = None,
    x0: Callable[[Model], State] | None = None,
    observe: Callable[[Model, Float[Array, " state"]], Numbers] | None = None,
) -> Fit | Fits:
    """Open a fit written by `Fit.save`, `Fits.save` or `jaxgame fit`. No code in the file is run.

    The results can always be read and drawn. A file holds a model that was written as text, but no
    Python, so to predict, profile or bootstrap with a function of your own, pass it again.

    Args:
        path: The JSON file.
        model: Your own model or builder, as it was given to `fit`.
        x0: Your function for the start, if you gave one.
        observe: Your function for the observation, if you gave one.

    Returns:
        The `Fit`, or the `Fits` of several conditions, as it was saved.

    Raises:
        InputError: The file is no saved fit, is damaged, or has a newer version of the format.

    Examples:
        >>> import pandas as pd
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "cells": [10, 20, 40, 80]})
        >>> model = jg.ODE(lambda t, x, p: p["r"] * x, "cells", {"r": 1.0})
        >>> jg.fit(model, data, starts=4).save("doubling.json")
        >>> again = jg.load_fit("doubling.json", model=model)
        >>> round(again.predict([4]).value.item(), 2)
        160.0
    """
    content = read_bytes(path, MAX_BYTES)
    with reading(path):
        document = json.loads(content)
        if document["format"] != FORMAT:
            raise KeyError("format")
        if document["version"] > VERSION:
            raise InputError(
                f"{path} has version {document['version']} of the format, but this jaxgame reads "
                f"up to {VERSION}. Upgrade jaxgame."
            )
        given = {"model": model, "x0": x0, "observe": observe}
        joint = (
            _restored(document, given) if "results" in document or "by" not in document else None
        )

        def one(entry: dict[str, Any]) -> Any:
            if "failed" in entry:
                return str(entry["failed"])
            if joint is None:
                return _restored(entry, given)
            return part_of(joint, entry["condition"]) if "condition" in entry else joint

        if "by" not in document:
            return one(document)
        members = {tuple(entry["label"]): one(entry) for entry in document["fits"]}
        return Fits(list(document["by"]), members, joint)


def _restored(document: dict[str, Any], given: dict[str, Any]) -> Fit:
    """One fit in any version of the format, since each only allows more than the last."""
    results, fitted, recipe = document["results"], document["fitted"], document["problem"]
    if missing := {"model", "constructor", "builder", "options", "data"} - set(recipe):
        raise KeyError(min(missing))
    table = pd.DataFrame(results["table"]).set_index("parameter")
    table = table.astype(dict.fromkeys(("estimate", "std_error", "low", "high"), float))
    values = {name: fitted[name] for name in VARIABLES}
    return Fit(
        **{name: results[name] for name in PLAIN_FIELDS},
        x0=np.array(results["x0"], float),
        losses=np.nan_to_num(np.array(results["losses"], float), nan=np.inf),
        table=table,
        covariance=pd.DataFrame(np.array(results["covariance"], float), table.index, table.index),
        fitted=as_fitted(
            fitted["series"],
            fitted["column"],
            fitted["time"],
            fitted["time_label"],
            fitted.get("labels", {}),
            fitted.get("value_label"),
            **values,
        ),
        _basis=Restored(recipe, table["estimate"].to_numpy(), results, given),
    )
