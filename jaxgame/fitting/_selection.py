"""Parts of the data: the rows that `where=` selects, and the conditions that `by=` tells apart."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._arguments import names
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._text import printable
from jaxgame.data._layout import is_label_name
from jaxgame.data._table import find_column
from jaxgame.data._values import as_text, fold

Key = tuple[str | float, ...]
"""A condition, as its value of each label in `by`."""

_TEST = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|==|!=|=|<|>)\s*([^<>=]*?)\s*")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# Numbers are the same if they agree to this share, so that a time made by division can be named.
_SAME = 1e-12


def labels_of(data: xr.Dataset) -> dict[str, np.ndarray]:
    """Each label's value in each series. `data.sel` leaves one that is the same in all a scalar."""
    found = {
        str(name): np.broadcast_to(coordinate.values, data.sizes["series"])
        for name, coordinate in data.coords.items()
        if set(coordinate.dims) <= {"series"} and name != "series"
    }
    return {k: v if v.dtype.kind in "iuf" else v.astype(str) for k, v in found.items()}


def grouped(labels: Mapping[str, np.ndarray], by: Any) -> tuple[list[str], dict[Key, np.ndarray]]:
    """The labels that `by` names, and the series of each condition, in the order of the data."""
    try:
        by = list(dict.fromkeys(find_column(name, labels, "label") for name in names("by", by)))
    except InputError as error:
        raise InputError(
            f"{error} A label is a column that is constant in each series; `jg.read_series` takes "
            "others with `series=`."
        ) from None
    if not by:
        raise InputError("`by` must name at least one label of the series.")
    groups: dict[Key, list[int]] = {}
    for i, values in enumerate(zip(*(labels[name].tolist() for name in by), strict=True)):
        groups.setdefault(tuple(map(_plain, values)), []).append(i)
    # Doses are wanted in order, whichever wells they were put in.
    numeric = all(not isinstance(value, str) for key in groups for value in key)
    return by, {key: np.array(groups[key]) for key in (sorted(groups) if numeric else groups)}


def _plain(value: Any) -> str | float:
    """A label's value as a key: text, a whole number if it is one, and "" if it is missing."""
    if isinstance(value, str):
        return value
    return "" if not np.isfinite(value) else int(value) if value == int(value) else value


def title(by: Sequence[str], key: Key) -> str:
    """A condition in words. A number needs its label's name, and so does one of several values."""
    if len(key) == 1 and isinstance(key[0], str) and key[0]:
        return printable(key[0])
    return printable(", ".join(f"{n}={as_text(v)}" for n, v in zip(by, key, strict=True)))


def pooled(labels: Mapping[str, np.ndarray], used: Sequence[str]) -> list[str]:
    """The labels that differ between these series, but for replicates' and those in use."""
    taken = set(map(fold, used))
    return [
        name
        for name, values in labels.items()
        if len(np.unique(values)) > 1 and not is_label_name(name) and fold(name) not in taken
    ]


def selected(data: xr.Dataset, where: Any, schedule: Sequence[str]) -> xr.Dataset:
    """The rows that pass every test. Series and times that are left with none are dropped."""
    # The times answer to their name in the file, too.
    columns = {str(name): data[name] for name in ("series", *data.variables)}
    columns.setdefault(str(data["time"].attrs.get("long_name", "time")), data["time"])
    sizes = {dim: data.sizes[dim] for dim in ("series", "time")}
    keep = np.ones(tuple(sizes.values()), bool)
    for name, sign, wanted in _tests(where):
        column = columns[find_column(name, columns)]
        passes = xr.Variable(column.dims, _passes(name, column.values, sign, wanted))
        keep &= passes.set_dims(sizes).values
        if not keep.any():
            shown = f"{name} {sign} {', '.join(map(str, wanted))}"
            raise InputError(f"No rows are left after the test {shown!r:.100} of `where`.")
    held = [find_column(name, columns) for name in schedule]
    begun = keep.cumsum(axis=1) > 0
    data = data.copy()
    for name, variable in [(str(k), v) for k, v in data.variables.items()]:
        if "time" in variable.dims and name != "time" and variable.dtype.kind in "biuf":
            values = variable.set_dims(sizes).values.astype(float)
            if name in held:  # A dose that was set in a row that is left out still holds after it.
                values = np.where(keep, pd.DataFrame(values).ffill(axis=1), values)
            values = np.where(begun if name in held else keep, values, np.nan)
            data[name] = xr.Variable(tuple(sizes), values, variable.attrs)
    return data.isel(series=keep.any(axis=1), time=(begun if held else keep).any(axis=0))


def _tests(where: Any) -> list[tuple[str, str, list[Any]]]:
    """Each test as a column, a sign and values."""
    if isinstance(where, Mapping):
        return [(str(k), "=", np.ravel(np.array(v, object)).tolist()) for k, v in where.items()]
    tests = []
    for text in names("where", where):
        if not (match := _TEST.fullmatch(text)):
            raise InputError(
                f"Cannot read the test {text!r:.80} of `where`. Write one comparison in each, "
                "such as 'hour <= 116', 'treatment = drug' or 'well != A1, H12'."
            )
        tests.append((match[1], match[2], [match[3]]))
    return tests


def _passes(name: str, column: np.ndarray, sign: str, values: list[Any]) -> np.ndarray:
    is_text = column.dtype.kind not in "biuf"
    column = column.astype(str if is_text else float)
    if sign in _ORDERS:
        if is_text:
            raise InputError(f"Column {name!r} holds text, so `where` can test it by = or != only.")
        return _ORDERS[sign](column, _number(name, values[0]))
    found = np.zeros(column.shape, bool)
    for value in values:
        # A comma parts several values, unless it belongs to a name.
        is_whole = not isinstance(value, str) or (is_text and value in column)
        for one in [value] if is_whole else map(str.strip, value.split(",")):
            if is_text:
                same = column == find_column(one, np.unique(column).tolist(), f"value of {name}")
            else:
                same = np.isclose(column, _number(name, one), rtol=_SAME, atol=0)
            if not same.any() and column.ndim == 1:
                raise unknown(f"value of {name}", one, map(as_text, np.unique(column)))
            found |= same
    return ~found if sign == "!=" else found


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {name!r} holds numbers, but `where` compares it with {value!r:.60}."
        ) from None
