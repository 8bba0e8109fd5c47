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

FORMAT, VERSION = "jaxgame fit", 1
PLAIN_FIELDS = ("loss", "aic", "count", "converged", "reached", "flat", "notes", "dispersion")


def results(fit: Any) -> dict[str, Any]:
    """What a fit found, without its data."""
    found = {name: getattr(fit, name) for name in (*PLAIN_FIELDS, "x0", "losses")}
    table = fit.table.reset_index().to_dict("list")
    return jsonable(found | {"table": table, "covariance": fit.covariance.to_numpy()})


def write(fit: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the whole file or none of it."""
    fitted = {k: fit.fitted[k].values for k in ("series", "column", "time", *VARIABLES)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "jaxgame": __version__,
        "results": results(fit),
        "fitted": jsonable(fitted | {"time_label": fit.fitted["time"].attrs["long_name"]}),
        "problem": jsonable(fit._basis.recipe),
    }
    target = Path(path).expanduser()
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass `overwrite=True`.")
    try:
        with replacing(target) as draft:
            draft.write_text(json.dumps(document, allow_nan=False) + "\n")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
