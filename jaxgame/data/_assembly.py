"""A table's columns, once their parts are known, as a dataset over series and time."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._errors import InputError, unknown
from jaxgame.data._numbers import Numbers
from jaxgame.data._rows import too_large
from jaxgame.data._values import fold

# The dataset is dense, so series that share no times multiply its size. This is 80 MB.
MAX_VALUES = 10_000_000
_MAX_STATES = 1_000
_ALONE = re.compile(r"mono(?:[- ]?cultures?)?|(?:grown )?(?:alone|separately)|(?:in )?isolation")
# For each new variable, the column that it is in each of the new series.
Groups = Mapping[str, Mapping[str, str]]


class Repeated(NamedTuple):
    """Columns that share a name, and what to call the label that tells them apart."""

    label: str
    groups: Groups


class Records(NamedTuple):
    """A table once its columns' parts are known. Each of the frames has a row for each record."""

    times: pd.Series
    labels: pd.DataFrame
    """The columns that tell series apart."""
    measured: Numbers
    """A column that is constant in every series will become a coordinate."""
    described: pd.DataFrame
    """Other text. It will be kept only if it is constant in every series."""
    states: list[str]
    """In a long table, the measured columns that are states. They stay variables."""
    attrs: dict[str, str]
    """Those of the times."""
    units: dict[str, str]
    repeated: Repeated = Repeated("", {})


def below_name(column: object) -> str:
    """The coordinate that holds the limits of detection under which a column's values were."""
    return f"{column}_below"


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


def widened(measured: Numbers, column: str, names: pd.Series) -> Numbers:
    """A long table's column of values as a column for each state, beside the other columns."""
    check_size(len(names), names.nunique())
    if names.nunique() > _MAX_STATES:
        raise too_large(_MAX_STATES, f"states in column {names.name!r:.60}")

    def spread(frame: pd.DataFrame) -> pd.DataFrame:
        states = {name: frame[column].where(names == name) for name in names.unique()}
        return pd.DataFrame(states | {unused(c, states): frame[c] for c in frame if c != column})

    return Numbers(*map(spread, measured))


def _as_coordinate(texts: pd.Series) -> np.ndarray:
    """Labels as numbers if all of them are, and else as text."""
    numbers = pd.to_numeric(texts, errors="coerce")
    return numbers.to_numpy() if numbers.notna().all() else texts.to_numpy(str)


def _natural(label: tuple[str, ...]) -> list[list[Any]]:
    """A sort key that puts B2 before B10."""
    parts = [re.split(r"([0-9]{1,15})", text) for text in label]
    return [[int(p) if i % 2 else p for i, p in enumerate(part)] for part in parts]


def assembled(records: Records, varying: Sequence[str] = ()) -> xr.Dataset:
    """The dataset. The `varying` columns stay variables even if constant, as the states do."""
    labels, (values, below) = records.labels, records.measured
    rows = [tuple(row) or ("1",) for row in labels.to_numpy()]
    ordered = sorted(dict.fromkeys(rows), key=_natural)
    position = {label: i for i, label in enumerate(ordered)}
    which = np.array([position[label] for label in rows])
    grid, when = np.unique(records.times.to_numpy(float), return_inverse=True)
    check_size(len(ordered), len(grid), values.shape[1])

    def arranged(column: np.ndarray) -> np.ndarray:
        array, known = np.full((len(ordered), len(grid)), np.nan), ~np.isnan(column)
        array[which[known], when[known]] = column[known]
        return array

    # The variables are gathered first, since a dataset copies them all whenever one is added.
    coords: dict[str, Any] = {
        "series": [", ".join(label) for label in ordered],
        "time": ("time", grid, records.attrs),
    }
    variables: dict[str, Any] = {}
    taken = collections.ChainMap(coords, variables)
    texts = pd.concat([labels, records.described], axis=1).groupby(which)
    for name in (*labels, *records.described):
        if name != "series" and texts[name].nunique().max() == 1:
            coords[unused(name, taken)] = ("series", _as_coordinate(texts[name].first().fillna("")))
    kept = {*records.states, *varying}
    for name, column, limits in zip(values, values.to_numpy().T, below.to_numpy().T, strict=True):
        censored, known = not np.isnan(limits).all(), ~np.isnan(column)
        if len(ordered) > 1 and name not in kept and not censored:
            by_series = pd.Series(column).groupby(which)
            if by_series.nunique().max() == 1 and by_series.count().min() > 1:
                coords[unused(name, taken)] = ("series", by_series.first().to_numpy())
                continue
        array = arranged(column)
        # In a long table, a column that differs between the states at one time has no place.
        if (array[which, when] == column)[known].all():
            attrs = {"units": records.units[name]} if name in records.units else {}
            name = unused(name, taken)
            variables[name] = (("series", "time"), array, attrs)
            if censored:
                coords[below_name(name)] = (("series", "time"), arranged(limits))
    if clash := coords.keys() & variables.keys():
        raise InputError(f"Column {min(clash)!r} has a name that the reader needs. Rename it.")
    return xr.Dataset(variables, coords)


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
                if below_name(other) in result.coords:
                    result[below_name(other)].values[row] = np.nan
    old = data["series"].values
    return result.assign_coords(
        series=[f"{old[i]}, {columns[k]}" if k >= 0 else str(old[i]) for i, k in pieces]
    )
