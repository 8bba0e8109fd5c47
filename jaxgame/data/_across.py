"""The records of a table whose times run along a row, with a row for each well or series."""

import re

import numpy as np
import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data import _layout as layout
from jaxgame.data._assembly import Records, listed, unused, widened
from jaxgame.data._body import labelled_rows
from jaxgame.data._findings import Findings, rows_named, some
from jaxgame.data._names import (
    LONGEST_NAME,
    ROW_LETTERS,
    is_logged,
    is_summary,
    is_time_name,
    is_total,
    split_unit,
    wells_among,
)
from jaxgame.data._numbers import Numbers, decimal_mark, to_numbers
from jaxgame.data._options import Reading
from jaxgame.data._repeats import check_clock, replicate_numbers
from jaxgame.data._replicates import VALUE
from jaxgame.data._sheet import Block, is_remark, time_columns
from jaxgame.data._table import as_frame, carried, find_column, is_unnamed
from jaxgame.data._times import to_times
from jaxgame.data._values import as_text, fold, is_mark, is_missing, is_number, is_value


def records_across(block: Block, sep: str | None, options: Reading, findings: Findings) -> Records:
    """A record for each cell under a time."""
    header, span = block.header, time_columns(block.header)
    if not span:
        raise InputError(f"Row {header.number} holds no times. Give their row with `header=`.")
    lead = header.cells[: span.start]
    time = next((as_text(cell) for cell in lead if is_time_name(cell, options.time)), "")
    body = [row for row in block.body if not is_remark(row)]
    # Beside the wells stand the cycle, the temperature, and the time in other units.
    logged = [any(is_logged(c) or is_time_name(c) for c in r.cells[: span.start + 1]) for r in body]
    top = logged.index(False) if False in logged else len(body)
    cells = as_frame(header, labelled_rows(body[top:], span, findings))
    sides, anonymous = _sides(block, cells, span, options, findings)
    sides = _without_statistics(sides, findings)

    # A run that was stopped early leaves columns with no time, and channels have a gap between.
    timed = [i for i in span if header.at(i) != "" or (cells[i] != "").any()]
    stamps = pd.Series([header.at(i) for i in timed], [header.number] * len(timed), object)
    stamps.name = split_unit(time)[0] or "time"
    cells = cells.loc[sides.index, timed].set_axis([as_text(cell) for cell in stamps], axis=1)
    columns = {str(i): cells.iloc[:, i] for i in range(len(timed))} | {"": stamps}
    mark = options.decimal or decimal_mark(columns, sep, findings)
    measured = to_numbers(cells, mark, findings, "Each column under a time must hold numbers.")
    times, attrs = to_times(stamps, mark, options.dayfirst, findings)
    if not time and not attrs and "well" not in map(fold, sides) and options.across is None:
        findings.notes.append(
            f"The numbers in row {header.number} were read as the times. If they are not, give "
            "the table a row of column names."
        )

    keys, names = _parts(sides, anonymous, options)
    upper = _upper(block, span)
    channels = pd.Series(carried(upper[i] for i in timed))
    if ":" in as_text(stamps.iloc[0]) and "origin" not in attrs and not options.replicates:
        check_clock(times, [channels], findings)
    # Names over the times are channels if the times start again under each.
    if (np.diff(times) > 0).all() or channels.nunique() == 1:
        channels[:] = "" if names else options.values or VALUE

    def each_row(column: pd.Series) -> pd.Series:
        return pd.Series(np.repeat(column.to_numpy(), len(timed)), name=column.name)

    def each_time(column: pd.Series) -> pd.Series:
        return pd.Series(np.tile(column.to_numpy(), len(cells)), name=column.name)

    told = {c: each_row(layout.labels(sides[c], findings)) for c in (*keys, *listed(names))}
    states = each_time(channels).rename("of")
    if names:
        states = (told[names] + " " + states).str.strip().rename(names)
    labels = pd.DataFrame({key: told[key] for key in keys}, index=states.index)
    identity = [*(told[key] for key in keys), states, each_time(times)]
    rows, advice = cells.index.repeat(len(timed)), "Give each row a label of its own."
    numbers = replicate_numbers(identity, options.replicates, rows, advice)
    if numbers is not None:
        labels[unused("replicate", sides)] = numbers
    findings.check()

    flat = Numbers(*(pd.DataFrame({VALUE: part.to_numpy().ravel()}) for part in measured))
    spare = {c: each_row(layout.spelt_alike(sides[c])) for c in sides if c not in told}
    unit = {"units": split_unit(time)[1]} if split_unit(time)[1] else {}
    return Records(
        times=each_time(times),
        labels=labels,
        measured=widened(flat, VALUE, states),
        described=pd.DataFrame(spare, index=states.index),
        states=list(states.unique()),
        attrs=unit | attrs | {"long_name": str(stamps.name)},
        units={},
    )


def _upper(block: Block, span: range) -> list[str]:
    """The row of names that MARS writes over the times, or empty names if there is none."""
    above = block.above
    if above is None or above.at(span.start) == "" or any(map(is_value, above.cells)):
        return [""] * span.stop
    return [as_text(above.at(i))[:LONGEST_NAME] for i in range(span.stop)]


def _sides(
    block: Block, cells: pd.DataFrame, span: range, options: Reading, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    """The columns beside the times by name, and which of them had no name and holds no wells."""
    upper = _upper(block, span)
    sides: dict[str, pd.Series] = {}
    anonymous = None
    for i in (i for i in cells if i not in span and not cells[i].map(is_missing).all()):
        name, column = as_text(block.header.at(i))[:LONGEST_NAME], cells[i].map(as_text)
        if is_unnamed(name) or is_time_name(name, options.time):
            name = upper[i] if i < span.start and not is_time_name(upper[i]) else ""
        # Numbers beside the first or the last time may be values whose time is lost or mistyped.
        beside = i > 0 and i >= span.start - 1 and column.map(is_number).any()
        if beside and (is_missing(name) or is_mark(name)):
            findings.faults.append(
                f"Row {column.index[column != ''][0]} has a value in column {i + 1}, which has no "
                f"time in row {block.header.number}. Give one, or delete the column."
            )
        elif i >= span.stop and (not name or is_summary(name)):
            findings.notes.append(f"Column {name or i + 1!r}, after the times, was left out.")
        elif not layout.is_label_name(name) and "well" not in sides and _holds_wells(name, column):
            sides["well"] = column
        elif name:
            if beside and re.search(r"\d|^inf", name):
                findings.notes.append(f"Column {name!r:.60} was read as a label, not as a time.")
            sides[unused("well" if fold(name) == "well" else name, sides)] = column
        elif i or span.start == 1 or not column.map(is_number).all():  # Else, the rows' numbers.
            sides[anonymous := unused("name", sides)] = column
    folded = {fold(name).removeprefix("well "): name for name in sides}
    row, column_name = folded.get("row"), folded.get("col") or folded.get("column")
    if row and column_name and "well" not in sides and sides[row].isin(ROW_LETTERS).any():
        sides = {"well": sides.pop(row) + sides.pop(column_name)} | sides
    ignored = [find_column(name, sides) for name in listed(options.ignore)]
    kept = {c: v for c, v in sides.items() if c not in ignored and not layout.is_remark(c)}
    return pd.DataFrame(kept, index=cells.index), anonymous if anonymous in kept else None


def _holds_wells(name: str, column: pd.Series) -> bool:
    """A strain or a sample may be called A1 too."""
    said = layout.is_state_name(name) or layout.is_condition_name(name)
    return not said and bool(wells_among(column))


def _without_statistics(sides: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Among wells, without rows such as the mean, and the cycle or temperature."""
    if "well" not in sides:
        return sides
    logged, summary = (sides["well"].map(test).astype(bool) for test in (is_logged, is_summary))
    summary |= (sides["well"] == "") & sides.map(is_total).any(axis=1)
    if summary.any():
        findings.notes.append(f"Totals were left out, in {rows_named(sides.index[summary])}.")
    if (logged | summary).all():
        raise InputError(f"The table has no wells, but only {some(sides['well'])}.")
    return sides[~(logged | summary)]


def _parts(
    sides: pd.DataFrame, anonymous: str | None, options: Reading
) -> tuple[list[str], str | None]:
    """The columns that tell series apart, and the one that names the states, if any does."""
    names = find_column(options.names, sides) if options.names else None
    keys = [find_column(name, sides) for name in listed(options.series)]
    if options.series is None:
        keys = [c for c in sides if layout.is_label_name(c) and c != names]

    def repeats(columns: list[str]) -> int:
        return int(sides[columns].duplicated().sum()) if columns else len(sides) - 1

    # Names with no heading are those that would head the columns if the times ran down.
    naming = [c for c in sides if c not in keys and (layout.is_state_name(c) or c == anonymous)]
    if not names and naming:
        # A strain that only describes each well is a label.
        tells = repeats([*keys, naming[0]]) < repeats(keys) or sides[naming[0]].nunique() == 1
        names = naming[0] if tells or not keys else None
    if options.series is None:
        others = [c for c in sides if c not in keys and c != names]
        for column in sorted(others, key=lambda c: not layout.is_condition_name(c)):
            if repeats([*keys, *listed(names), column]) < repeats([*keys, *listed(names)]):
                keys.append(column)
    return [c for c in sides if c in keys], names
