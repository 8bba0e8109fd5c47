"""Write a fit as JSON. `docs/fitting.md` gives the format, which every later release must read."""

import json
import os
from pathlib import Path
from typing import Any

from jaxgame._version import __version__
from jaxgame.common._errors import InputError
from jaxgame.common._files import replacing
from jaxgame.common._text import jsonable
from jaxgame.fitting._residual_table import VARIABLES
from jaxgame.models.text._records import has_only_arrays

FORMAT, VERSION = "jaxgame fit", 2
PLAIN_FIELDS = ("loss", "aic", "count", "converged", "reached", "flat", "notes", "dispersion")


def results(fit: Any) -> dict[str, Any]:
    """What a fit found, without its data."""
    found = {name: getattr(fit, name) for name in (*PLAIN_FIELDS, "x0", "losses")}
    table = fit.table.reset_index().to_dict("list")
    return jsonable(found | {"table": table, "covariance": fit.covariance.to_numpy()})


def _least_version(problem: dict[str, Any]) -> int:
    """Version 2 adds models as text. A fit that needs none of it can be read by older releases."""
    constructor = problem["constructor"]
    is_plain = constructor is None or has_only_arrays(constructor)
    return 1 if is_plain and isinstance(problem["builder"], bool) else VERSION


def write(fit: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the whole file or none of it."""
    fitted = {k: fit.fitted[k].values for k in ("series", "column", "time", *VARIABLES)}
    problem = jsonable(fit._basis.recipe)
    document = {
        "format": FORMAT,
        "version": _least_version(problem),
        "jaxgame": __version__,
        "results": results(fit),
        "fitted": jsonable(fitted | {"time_label": fit.fitted["time"].attrs["long_name"]}),
        "problem": problem,
    }
    target = Path(path).expanduser()
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass `overwrite=True`.")
    try:
        with replacing(target) as draft:
            draft.write_text(json.dumps(document, allow_nan=False) + "\n")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
