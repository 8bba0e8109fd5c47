"""Columns as series: wells side by side, or columns that share a name."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxgame.data._assembly import Groups, below_name, check_size, unused
from jaxgame.data._findings import some
from jaxgame.data._names import is_logged

# The variable that holds a plate's measurements, where nothing names them.
VALUE = "value"


def columns_as_series(data: xr.Dataset, groups: Groups, label: str) -> tuple[xr.Dataset, list[str]]:
    """Split each series into one for each column of a group; and notes.

    The new series have the coordinate `label`. A column in no group holds for them all, and
    becomes a coordinate.
    """
    tags = list(dict.fromkeys(tag for group in groups.values() for tag in group))
    sizes = {"series": data.sizes["series"], "time": data.sizes["time"]}
    used = {column for group in groups.values() for column in group.values()}
    others = [str(c) for c in data.data_vars if c not in used]
    check_size(*sizes.values(), len(tags), len(groups) + len(others))

    def stacked(columns: Mapping[str, str]) -> tuple[tuple[str, str], np.ndarray]:
        stack = np.full((sizes["series"], len(tags), sizes["time"]), np.nan)
        for k, tag in enumerate(tags):
            if columns.get(tag) in data.variables:
                stack[:, k] = data.variables[columns[tag]].set_dims(sizes).values
        return ("series", "time"), stack.reshape(-1, sizes["time"])

    old = np.repeat(np.arange(sizes["series"]), len(tags))
    rest = data.drop_vars([*used, *map(below_name, used)], errors="ignore").set_coords(others)
    result = rest.isel(series=old)
    prefixes = [f"{name}, " for name in data["series"].values] if sizes["series"] > 1 else [""]
    result = result.assign_coords(series=[prefix + tag for prefix in prefixes for tag in tags])
    numbered = all(tag.isdecimal() for tag in tags)
    held = np.tile([int(tag) for tag in tags] if numbered else tags, sizes["series"])
    result.coords[unused(label, result.variables)] = ("series", held)
    seen = np.zeros(len(old), bool)
    for name, group in groups.items():
        name = unused(name, result.variables)
        first = data.variables.get(next(iter(group.values())))
        result[name] = (*stacked(group), {} if first is None else first.attrs)
        seen |= result[name].notnull().any("time").values
        limits = {tag: below_name(column) for tag, column in group.items()}
        if any(column in data.variables for column in limits.values()):
            result.coords[below_name(name)] = stacked(limits)
            seen |= result[below_name(name)].notnull().any("time").values
    shared = [c for c in others if not is_logged(c)]
    notes = [f"The columns {some(shared)} were taken to hold for every {label}."] if shared else []
    return result.isel(series=seen), notes
