"""Read time series from a table."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError
from jaxgame.data import _layout as layout
from jaxgame.data._assembly import assembled, listed, split_monocultures, unused, widened
from jaxgame.data._cells import read_rows
from jaxgame.data._table import Table, find_column, from_frame, from_rows
from jaxgame.data._values import (
    decimal_mark,
    fold,
    is_date,
    is_missing,
    is_number,
    place,
    to_numbers,
    to_times,
)


def read_series(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    time: str | None = None,
    series: str | Sequence[str] | None = None,
    names: str | None = None,
    values: str | None = None,
    ignore: str | Sequence[str] = (),
    alone: str | Sequence[str] | None = None,
    replicates: bool = False,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read time series from a CSV, TSV or xlsx file, or from a DataFrame.

    The table may be wide (a column for each state) or long (a column of names and one of values).
    Every option is worked out from the table; where that cannot be done safely, the error names
    the option to give.

    Args:
        source: The file's path, or a DataFrame.
        time: The column of times: numbers, dates (read as days) or h:mm:ss (read as hours).
        series: The columns that tell one culture, replicate or patient from another.
        names: In a long table, the column that names the states.
        values: In a long table, the column of their values.
        ignore: Columns to skip.
        alone: Labels under which each state was grown by itself, so that each makes a series of
            its own. The default is "monoculture", "mono", "alone" and the like; `()` is none.
        replicates: Take rows that repeat a time as replicates, in the order in which they come.
        sep: The character between cells.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        header: The row of the column names, counted from 1.
        sheet: The name of the workbook's sheet.
        encoding: The text's encoding.

    Returns:
        A variable over `(series, time)` for each measured column, with NaN where a value is
        missing. Columns that are constant in every series are coordinates along `series`.

    Raises:
        InputError: The table is malformed, ambiguous, or past a limit: 20 MB, 200,000 rows,
            1,000 columns or a million cells.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("od.csv").write_text("well;day;od\\nA1;0;0,1\\nA1;1;0,25\\nB1;0;0,2\\nB1;1;NA")
        >>> jg.read_series("od.csv")["od"].to_pandas()
        time    0.0   1.0
        series
        A1      0.1  0.25
        B1      0.2   NaN
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ','; got {decimal!r:.40}.")
    replicates = flag("replicates", replicates)
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    if isinstance(source, pd.DataFrame):
        table = from_frame(source)
    elif isinstance(source, str | os.PathLike):
        rows, sep = read_rows(source, sep, encoding, sheet)
        table = from_rows(rows, time, header)
    else:
        raise InputError(f"Expected a file's path or a DataFrame; got {source!r:.80}.")

    def chosen(given: str | Sequence[str] | None) -> list[str]:
        return list(dict.fromkeys(find_column(name, table.cells) for name in listed(given)))

    parts = [chosen(option) for option in (time, series, names, values, ignore)]
    for_time, for_series, for_names, for_values, ignored = parts
    named = [name for part in parts for name in part]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"Column {twice[0]!r} is named in two options. Give it one part.")
    time, names, values = (next(iter(part), None) for part in (for_time, for_names, for_values))
    remarks = [c for c in table.cells if layout.is_remark(c) and c not in named]
    cells = table.cells.drop(columns=ignored + remarks)
    time = time or layout.time_column(cells.drop(columns=named, errors="ignore"))
    cells = _timed_rows(cells, time)
    long = layout.long_columns(cells.drop(columns=[time, *for_series]), names, values)

    # Numbers are read only once all the columns that hold them are known, since any one of those
    # may show which mark is decimal.
    rest = cells.drop(columns=[time, *(long or ())])
    texts = [
        c for c in rest if c in for_series or layout.is_label_name(c) or layout.is_text(rest[c])
    ]
    dated = is_date(cells[time].iloc[0])
    numeric = [c for c in rest if c not in texts] + list(long[1:] if long else ())
    with_numbers = numeric if dated else [*numeric, time]
    mark = decimal or decimal_mark({c: cells[c] for c in with_numbers}, sep)
    times, attrs = to_times(cells[time], dayfirst) if dated else (to_numbers(cells[time], mark), {})
    measured = {c: to_numbers(cells[c], mark) for c in numeric}

    # What tells one row of a series from another: its time, and in a long table its state.
    within = [times, *([layout.labels(cells[long[0]])] if long else [])]
    keys = for_series if series is not None else layout.series_columns(rest, within)
    labels = pd.DataFrame({key: layout.labels(cells[key]) for key in keys}, index=cells.index)
    labels = _without_repeats(labels, within, cells[time], unused("replicate", cells), replicates)
    for column in texts:
        if column not in keys and layout.is_switch(cells[column]):
            measured[column] = cells[column].map(lambda c: layout.SWITCH.get(fold(c), np.nan))
    measured = {c: v for c, v in measured.items() if c not in keys and v.notna().any()}
    if long and long[1] in measured:
        measured = widened(measured.pop(long[1]), within[1], measured)
    if not measured:
        raise InputError(f"The table has no column of numbers besides the times in {time!r}.")

    # Other text describes the series, and is kept if it is the same throughout each.
    spare = [c for c in texts if c not in keys and c not in measured]
    described = pd.DataFrame({c: layout.spelt_alike(cells[c]) for c in spare}, index=cells.index)
    states = list(within[1].unique()) if long else None
    data = assembled(
        times,
        labels=labels,
        measured=pd.DataFrame(measured),
        described=described,
        states=states or [],
    )
    _annotate(data, table, time, attrs)
    return split_monocultures(data, alone, states)


def _timed_rows(cells: pd.DataFrame, time: str) -> pd.DataFrame:
    """The rows that have a time. One without it must hold no numbers."""
    untimed = cells[time].map(is_missing).astype(bool)
    for row, *content in cells[untimed].itertuples(name=None):
        if any(map(is_number, content)):
            raise InputError(f"Row {row} has no time in column {time!r}. Give one, or delete it.")
    if untimed.all():
        raise InputError(f"Column {time!r} holds no times. Name the right one with `time=`.")
    return cells[~untimed]


def _without_repeats(
    labels: pd.DataFrame, within: list[pd.Series], time: pd.Series, name: str, replicates: bool
) -> pd.DataFrame:
    """The labels, with a replicate's number added as `name` if that is asked for."""
    identity = [*(labels[c] for c in labels), *within]
    groups = time.groupby([part.to_numpy() for part in identity], sort=False)
    count = groups.cumcount()
    if not count.any():
        return labels
    if replicates:
        return labels.assign(**{name: (count + 1).astype(str)})
    group = groups.ngroup()
    first, second = group.index[group == group[count > 0].iloc[0]][:2]
    raise InputError(
        f"Rows {first} and {second} have the same time in one series "
        f"({place(time.loc[[second]], time[second])}). Name the columns that tell series apart "
        "with `series=`, or a long table's with `names=` and `values=`. "
        "If such rows are replicates, pass `replicates=True`."
    )


def _annotate(data: xr.Dataset, table: Table, time: str, attrs: dict[str, str]) -> None:
    for name, unit in table.units.items():
        if name == time or name in data.data_vars:
            data["time" if name == time else name].attrs["units"] = unit
    data["time"].attrs.update(attrs, long_name=time)
