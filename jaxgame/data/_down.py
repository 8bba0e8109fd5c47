"""The records of a table whose times run down a column."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data import _layout as layout
from jaxgame.data._assembly import Records, Repeated, listed, unused, widened
from jaxgame.data._body import timed_rows
from jaxgame.data._findings import Findings, some
from jaxgame.data._names import is_time_name, split_unit
from jaxgame.data._numbers import Numbers, decimal_mark, to_numbers
from jaxgame.data._options import Reading
from jaxgame.data._repeats import check_clock, replicate_numbers
from jaxgame.data._rows import Row
from jaxgame.data._sheet import Block, is_remark
from jaxgame.data._table import Table, find_column, named_table
from jaxgame.data._times import is_time, to_times
from jaxgame.data._values import as_text, fold, is_date, is_missing, is_number

_REPLICATE = re.compile(r"(?:rep(?:licate)? ?)?\d{1,2}")


def _table(block: Block, options: Reading, findings: Findings) -> Table:
    """The cells, without comments, totals and the footer."""
    header, body, units = block.header, block.body, None
    names = [as_text(cell) for cell in header.cells]
    if header.number:  # A DataFrame's header is row 0, and has no comments or units under it.
        body = [row for row in body if not is_remark(row)]
        units = body.pop(0) if body and not any(map(is_time, body[0].cells)) else None
        # NumPy's `savetxt` writes the header as a comment.
        names[0] = re.sub(r"^# ?(?=.)", "", names[0])
    timed = [i for i, name in enumerate(names) if is_time_name(name, options.time)]
    if not timed and body:
        first = body[0].cells
        # Magellan leaves the column of times without a name.
        if not names[0] and is_time(first[0]) and not is_number(first[0]):
            names[0] = "time"
        timed = [i for i, cell in enumerate(first) if is_date(cell) or names[i : i + 1] == ["time"]]
    timed = [i for i in timed if i < len(names)]
    timed = [i for i in timed if fold(split_unit(names[i])[0]) != "t"] or timed
    if options.replicates and timed:
        names = _spanned(names, timed[0], body)
    header = Row(header.number, list(names))
    if timed:
        body = timed_rows(header, body, timed[0], findings)
    return named_table(header, units, body, findings, block.above)


def _spanned(names: list[str], time: int, body: list[Row]) -> list[str]:
    """With each name repeated over the replicates that it spans, as Prism writes only the first."""
    named = [i for i in range(time + 1, len(names)) if names[i]]
    steps = {b - a for a, b in itertools.pairwise(named)}
    if len(steps) != 1 or steps == {1}:
        return names
    spread = names[: named[0]] + [names[i] for i in named for _ in range(min(steps))]
    # Empty columns only stand between the others.
    filled = all(any(is_number(row.at(i)) for row in body) for i in range(named[0], len(spread)))
    return spread if filled else names


def records_down(block: Block, sep: str | None, options: Reading, findings: Findings) -> Records:
    """Give each of the table's columns its part, and read it."""
    table = _table(block, options, findings)

    def chosen(given: str | Sequence[str] | None) -> list[str]:
        return list(dict.fromkeys(find_column(name, table.cells) for name in listed(given)))

    given = (options.time, options.series, options.names, options.values, options.ignore)
    for_time, for_series, for_names, for_values, ignored = parts = list(map(chosen, given))
    named = [name for part in parts for name in part]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"Column {twice[0]!r} is named in two options. Give it one part.")
    time, names, values = (next(iter(part), None) for part in (for_time, for_names, for_values))
    ignored += [c for c in table.cells if layout.is_remark(c) and c not in named]
    alike = {name: group for name, group in table.repeated.items() if name not in ignored}
    cells = table.cells.drop(columns=[c for n in ignored for c in table.repeated.get(n, [n])])
    repeated = _told_apart(alike, table.upper)
    if alike and repeated is None and not options.replicates:
        findings.faults.append(
            f"Two columns are named {some(alike)}. If they are replicates, pass "
            "`replicates=True`; if not, give each its own name."
        )
    numbered = {name: {str(k): c for k, c in enumerate(own, 1)} for name, own in alike.items()}
    time = time or layout.time_column(cells.drop(columns=named, errors="ignore"))
    cells = cells[~cells[time].map(is_missing).astype(bool)]
    if cells.empty:
        raise InputError(f"Column {time!r} holds no times. Name the right one with `time=`.")
    _doubt_direction(cells, time, options, findings)
    long = layout.long_columns(cells.drop(columns=[time, *for_series]), names, values)

    rest = cells.drop(columns=[time, *(long or ())])
    texts = [
        c for c in rest if c in for_series or layout.is_label_name(c) or layout.is_text(rest[c])
    ]
    needed = _needed(options.needed, cells, long)
    if spoilt := [
        c for c in rest if needed and c not in (*needed, *texts) and layout.has_words(rest[c])
    ]:
        findings.notes.append(f"Columns that mix text and numbers were not read: {some(spoilt)}.")
        texts += spoilt
    # Numbers are read only once all the columns that hold them are known, since any one of those
    # may show which mark is decimal.
    numeric = [c for c in rest if c not in texts] + list(long[1:] if long else ())
    mark = options.decimal or decimal_mark({c: cells[c] for c in (*numeric, time)}, sep, findings)
    measured = to_numbers(cells[numeric], mark, findings)
    times, attrs = to_times(cells[time], mark, options.dayfirst, findings)

    # What tells one row of a series from another: its time, and in a long table its state.
    within = [times, *([layout.labels(cells[long[0]], findings)] if long else [])]
    keys = for_series
    if options.series is None:
        keys = layout.series_columns(rest, within, findings, lenient=bool(needed))
    labels = pd.DataFrame({k: layout.labels(cells[k], findings) for k in keys}, index=cells.index)
    identity = [*(labels[key] for key in keys), *within[1:]]
    if ":" in as_text(cells[time].iloc[0]) and "origin" not in attrs and not options.replicates:
        check_clock(times, identity, findings)
    advice = (
        "Name the columns that tell series apart with `series=`, or a long table's with `names=` "
        "and `values=`."
    )
    numbers = replicate_numbers([*identity, times], options.replicates, cells.index, advice)
    if numbers is not None:
        labels[unused("replicate", cells)] = numbers
    findings.check()

    switches = [c for c in texts if c not in keys and layout.is_switch(cells[c])]
    measured = _measured(measured, cells[switches], keys)
    if long and long[1] in measured.values:
        measured = widened(measured, long[1], within[1])
    if measured.values.empty:
        raise InputError(f"The table has no column of numbers besides the times in {time!r}.")
    # Other text describes the series, and is kept if it is the same throughout each.
    spare = [c for c in texts if c not in keys and c not in measured.values]
    unit = {"units": table.units[time]} if time in table.units else {}
    return Records(
        times=times,
        labels=labels,
        measured=measured,
        described=pd.DataFrame({c: layout.spelt_alike(cells[c]) for c in spare}, index=cells.index),
        states=list(within[1].unique()) if long else [],
        attrs=unit | attrs | {"long_name": time},
        units=table.units,
        repeated=repeated or Repeated("replicate", numbered),
    )


def _told_apart(alike: dict[str, list[str]], upper: dict[str, str]) -> Repeated | None:
    """Columns that share names, if a row of headings over the names tells them apart."""
    groups = {name: {upper.get(c, ""): c for c in own} for name, own in alike.items()}
    if not alike or any("" in groups[n] or len(groups[n]) < len(alike[n]) for n in alike):
        return None
    if not all(_REPLICATE.fullmatch(fold(name)) for name in alike):
        return Repeated("group", groups)
    # Strains over 1, 2, 3: the lower row counts the replicates.
    headings = dict.fromkeys(heading for group in groups.values() for heading in group)
    return Repeated(
        "replicate", {h: {n: own[h] for n, own in groups.items() if h in own} for h in headings}
    )


def _needed(wanted: Sequence[str], cells: pd.DataFrame, long: tuple[str, str] | None) -> list[str]:
    """The columns or states that will be used, or none if the table lacks one of them."""
    known = [*cells, *(layout.spelt_alike(cells[long[0]]).unique() if long else ())]
    try:
        return [find_column(name, known) for name in wanted]
    except InputError:
        return []


def _measured(numbers: Numbers, switches: pd.DataFrame, keys: list[str]) -> Numbers:
    """The numbers and the switches, without labels and without columns that hold nothing."""
    read = switches.map(lambda cell: layout.SWITCH.get(fold(cell), np.nan)).astype(float)
    values = pd.concat([numbers.values, read], axis=1)
    below = numbers.below.reindex(columns=values.columns)
    kept = (values.notna() | below.notna()).any() & ~values.columns.isin(keys)
    return Numbers(values.loc[:, kept], below.loc[:, kept])


def _doubt_direction(cells: pd.DataFrame, time: str, options: Reading, findings: Findings) -> None:
    """Columns may be named by doses, but may as well be times over numbered wells."""
    names = [c for c in cells if c != time]
    counted = [as_text(cell) for cell in cells[time]] == [str(i + 1) for i in range(len(cells))]
    if options.across is None and counted and names[:1] == ["0"] and all(map(is_time, names)):
        findings.notes.append(
            f"The times were read down column {time!r:.60}. If they run along its row instead, "
            "pass `across=True`."
        )
