"""Write a fit as JSON. `docs/fitting.md` gives the format, which every later release must read."""

import json
import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxgame._version import __version__
from jaxgame.fitting._fitted import VARIABLES
from jaxgame.models._errors import InputError

FORMAT, VERSION = "jaxgame fit", 1
PLAIN_FIELDS = ("loss", "aic", "count", "converged", "reached", "flat", "notes", "dispersion")


def results(fit: Any) -> dict[str, Any]:
    """What a fit found, without its data."""
    found = {name: getattr(fit, name) for name in (*PLAIN_FIELDS, "x0", "losses")}
    table = fit.table.reset_index().to_dict("list")
    return _plain(found | {"table": table, "covariance": fit.covariance.to_numpy()})


def write(fit: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the whole file or none of it."""
    fitted = {k: fit.fitted[k].values for k in ("series", "column", "time", *VARIABLES)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "jaxgame": __version__,
        "results": results(fit),
        "fitted": _plain(fitted | {"time_label": fit.fitted["time"].attrs["long_name"]}),
        "problem": _plain(fit._basis.recipe),
    }
    target = Path(path).expanduser()
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass `overwrite=True`.")
    try:
        with tempfile.TemporaryDirectory(prefix=".jaxgame-", dir=target.parent) as folder:
            draft = Path(folder, "fit.json")
            draft.write_text(json.dumps(document, allow_nan=False) + "\n")
            draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None


def _plain(value: Any) -> Any:
    """Strict JSON values: what is not finite becomes null."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
