"""A table's columns, once their parts are known, as a dataset over series and time."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._errors import InputError, unknown
from jaxgame.data._rows import MAX_COLUMNS, too_large
from jaxgame.data._values import fold

# The dataset is dense, so series that share no times multiply its size. This is 80 MB.
MAX_VALUES = 10_000_000
_ALONE = re.compile(r"mono(?:[- ]?cultures?)?|(?:grown )?(?:alone|separately)|(?:in )?isolation")


def listed(given: Any) -> list[Any]:
    """Nothing, one thing or several, as a list."""
    return [] if given is None else list(given) if np.ndim(given) else [given]


def unused(name: str, taken: Any) -> str:
    """The name, with underscores added until it is not taken."""
    while name in taken:
        name += "_"
    return name


def check_size(*sizes: int) -> None:
    if np.prod(sizes, dtype=float) > MAX_VALUES:
        raise InputError(
            f"Series by times by columns come to more than the limit of {MAX_VALUES:,} values. "
            "Check `series=` and `names=`, round the times, or keep only the part that you need."
        )


def widened(
    values: pd.Series, names: pd.Series, others: dict[str, pd.Series]
) -> dict[str, pd.Series]:
    """A long table's values as a column for each state, beside the other columns."""
    check_size(len(values), names.nunique())
    if names.nunique() > MAX_COLUMNS:
        raise too_large(MAX_COLUMNS, f"states in column {names.name!r:.60}")
    states = {name: values.where(names == name) for name in names.unique()}
    return states | {unused(name, states): column for name, column in others.items()}


def _natural(label: tuple[str, ...]) -> list[list[Any]]:
    """A sort key that puts B2 before B10."""
    parts = [re.split(r"([0-9]{1,15})", text) for text in label]
    return [[int(p) if i % 2 else p for i, p in enumerate(part)] for part in parts]


def assembled(
    times: pd.Series,
    *,
    labels: pd.DataFrame,
    measured: pd.DataFrame,
    described: pd.DataFrame,
    states: list[str],
) -> xr.Dataset:
    """The dataset, from columns that have the table's rows.

    Args:
        times: Each row's time.
        labels: The columns that tell series apart.
        measured: The columns of numbers. One that is constant in every series becomes a coordinate.
        described: Other text. It is kept only if it is constant in every series.
        states: The measured columns that are states, and so stay variables even if constant.
    """
    rows = [tuple(row) or ("1",) for row in labels.to_numpy()]
    ordered = sorted(dict.fromkeys(rows), key=_natural)
    position = {label: i for i, label in enumerate(ordered)}
    which = np.array([position[label] for label in rows])
    grid, when = np.unique(times.to_numpy(float), return_inverse=True)
    check_size(len(ordered), len(grid), measured.shape[1])

    data = xr.Dataset(coords={"series": [", ".join(label) for label in ordered], "time": grid})
    texts = pd.concat([labels, described], axis=1).groupby(which)
    for name in (*labels, *described):
        if name != "series" and texts[name].nunique().max() == 1:
            column = texts[name].first()
            number = pd.to_numeric(column, errors="coerce")
            held = number.to_numpy() if number.notna().all() else column.to_numpy(str)
            data.coords[unused(name, data.variables)] = ("series", held)
    for name in measured:
        column = measured[name]
        by_series = column.groupby(which)
        constant = by_series.nunique().max() == 1 and by_series.count().min() > 1
        if constant and len(ordered) > 1 and name not in states:
            data.coords[unused(name, data.variables)] = ("series", by_series.first().to_numpy())
        # In a long table, a column that differs between the states at one time has no place.
        elif column.groupby([which, when]).nunique().max() <= 1:
            array = np.full((len(ordered), len(grid)), np.nan)
            known = column.notna().to_numpy()
            array[which[known], when[known]] = column[known]
            data[unused(name, data.variables)] = (("series", "time"), array)
    return data


def split_monocultures(
    data: xr.Dataset, alone: str | Sequence[str] | None, states: list[str] | None
) -> xr.Dataset:
    """Give each state of a monoculture its own series, in which the others start at zero."""
    tags = [c.values for c in data.coords.values() if c.dims == ("series",)]
    words = [{fold(tag[i]) for tag in tags} for i in range(data.sizes["series"])]
    wanted = {fold(label) for label in listed(alone)}
    if missing := wanted - set().union(*words):
        raise unknown("label in `alone`", min(missing), sorted(set().union(*words)))
    apart = [any(map(_ALONE.fullmatch, w)) if alone is None else bool(w & wanted) for w in words]
    columns = [c for c in data.data_vars if states is None or c in states]
    if not any(apart) or len(columns) < 2:
        return data

    present = np.stack([(data[c].fillna(0) != 0).any("time") for c in columns], axis=1)
    split = np.array(apart) & (present.sum(axis=1) > 1)
    if split.any() and states is None and alone is None:
        raise InputError(
            f"Series {data['series'].values[split][0].item()!r} is labelled as grown alone, but "
            f"has values in each of {columns!s:.200}. If each column is a culture of its own, "
            "name that label in `alone=`; if they are one culture, pass `alone=()`."
        )
    # Each new series as its old one and its column, or -1 if it stays whole.
    pieces = [
        (i, k)
        for i in range(len(split))
        for k in (np.flatnonzero(present[i]) if split[i] else [-1])
    ]
    check_size(len(pieces), data.sizes["time"], len(data.data_vars))
    result = data.isel(series=[i for i, _ in pieces]).copy(deep=True)
    for row, (_, k) in enumerate(pieces):
        if k >= 0:
            first = np.isfinite(result[columns[k]].values[row]).argmax()
            for other in (c for c in columns if c != columns[k]):
                result[other].values[row] = np.nan
                result[other].values[row, first] = 0
    old = data["series"].values
    return result.assign_coords(
        series=[f"{old[i]}, {columns[k]}" if k >= 0 else str(old[i]) for i, k in pieces]
    )
