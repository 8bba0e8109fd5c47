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
from jaxgame.fitting._saved_inputs import LATER_OPTIONS
from jaxgame.models.text._records import has_only_arrays

FORMAT, VERSION = "jaxgame fit", 2
PLAIN_FIELDS = ("loss", "aic", "count", "converged", "reached", "flat", "notes", "dispersion")


def results(fit: Any) -> dict[str, Any]:
    """What a fit found, without its data."""
    found = {name: getattr(fit, name) for name in (*PLAIN_FIELDS, "x0", "losses")}
    table = fit.table.reset_index().to_dict("list")
    return jsonable(found | {"table": table, "covariance": fit.covariance.to_numpy()})


def _least_version(body: dict[str, Any]) -> int:
    """A fit that needs nothing of a later version can be read by older releases.

    Version 2 adds models as text, conditions, labels and the instrument.
    """
    if {"by", "condition"} & set(body) or {"labels", "value_label"} & set(body["fitted"]):
        return VERSION
    problem = body["problem"]
    if LATER_OPTIONS & set(problem["options"]):
        return VERSION
    constructor = problem["constructor"]
    is_plain = constructor is None or has_only_arrays(constructor)
    return 1 if is_plain and isinstance(problem["builder"], bool) else VERSION


def _body(fit: Any) -> dict[str, Any]:
    """One fit. A condition that shares parameters needs the whole of which it is a part."""
    if fit._part:
        return _body(fit._part.joint) | {"condition": fit._part.condition}
    fitted = {k: fit.fitted[k].values for k in ("series", "column", "time", *VARIABLES)}
    if labels := {k: v.values for k, v in fit.fitted.coords.items() if k not in fitted}:
        fitted["labels"] = labels
    if "value_label" in fit.fitted.attrs:
        fitted["value_label"] = fit.fitted.attrs["value_label"]
    return {
        "results": results(fit),
        "fitted": jsonable(fitted | {"time_label": fit.fitted["time"].attrs["long_name"]}),
        "problem": jsonable(fit._basis.recipe),
    }


def write(fit: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write one fit."""
    _write(_body(fit), path, overwrite)


def write_all(fits: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the fits of several conditions."""

    def entry(member: Any) -> dict[str, Any]:
        if isinstance(member, str):
            return {"failed": member}
        return {"condition": member._part.condition} if member._part else _body(member)

    entries = [{"label": key} | entry(member) for key, member in fits._members.items()]
    joint = {} if fits.joint is None else _body(fits.joint)
    _write({"by": fits.by, "fits": entries} | joint, path, overwrite)


def _write(body: dict[str, Any], path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the whole file or none of it."""
    document = {"format": FORMAT, "version": _least_version(body), "jaxgame": __version__} | body
    target = Path(path).expanduser()
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass `overwrite=True`.")
    try:
        with replacing(target) as draft:
            draft.write_text(json.dumps(document, allow_nan=False) + "\n")
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
