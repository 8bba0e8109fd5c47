"""Tell a table's rows of data from the totals among them and the footer below them."""

import collections
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxgame.data._findings import Findings, rows_named
from jaxgame.data._grids import heads_grid
from jaxgame.data._layout import is_remark
from jaxgame.data._names import is_logged, is_summary, is_total, well_of
from jaxgame.data._rows import Row
from jaxgame.data._times import is_time
from jaxgame.data._values import as_text, fold, is_mark, is_missing, is_number, is_value

# A total that a spreadsheet shows is rounded.
_TOTAL_TOLERANCE = 0.01
# The rows at a table's top that show which of its columns hold numbers.
_ROWS_SAMPLED = 20


def timed_rows(header: Row, body: list[Row], time: int, findings: Findings) -> list[Row]:
    """The rows of a table whose times run down column `time`."""
    measuring = [i for i, name in enumerate(header.cells) if i != time and not is_logged(name)]
    body = _without_totals(header, body, time, findings)
    timed = {cell for cell in {row.at(time) for row in body} if is_time(cell)}
    top = [row for row in body[:_ROWS_SAMPLED] if row.at(time) in timed]
    if not top:
        return body
    numeric = [i for i in measuring if any(is_number(row.at(i)) for row in top)]

    def is_data(row: Row, adjoins: bool) -> bool:
        """A row that has the others' numbers is one of them, though its time be mistyped."""
        if row.at(time) in timed:
            # A setting such as "End time:" may have its date in the column of times.
            return not as_text(row.cells[0]).endswith(":") or any(map(is_number, row.cells))
        return adjoins and 2 * sum(is_number(row.at(i)) for i in numeric) >= max(len(numeric), 1)

    body = _without_footer(body, is_data, findings)
    # When a run is stopped early, Gen5 fills the table with rows that have only the time 0:00:00.
    while len(body) > 1 and set(body[-1].cells) - {""} == {body[-1].at(time)}:
        if ":" not in (text := as_text(body[-1].at(time))) or text.strip("0:."):
            break
        body.pop()
    untimed = {row.number: row for row in body if is_missing(row.at(time))}
    if lost := [n for n, row in untimed.items() if any(is_number(row.at(i)) for i in measuring)]:
        more = f" (see also {rows_named(lost[1:])})" if lost[1:] else ""
        findings.faults.append(
            f"Row {lost[0]} has no time in column {header.at(time)!r:.60}{more}. "
            "Give one, or delete it."
        )
    return [row for row in body if row.number not in untimed]


def labelled_rows(body: list[Row], times: range, findings: Findings) -> list[Row]:
    """The rows of a table whose times run across the columns `times`."""

    def is_data(row: Row, adjoins: bool) -> bool:
        # A well that was not read has only its label.
        if any(map(well_of, row.cells[: times.start])):
            return True
        count = sum(is_number(c) or is_mark(c) for c in row.cells[times.start : times.stop])
        return 2 * count > len(times) or (adjoins and count > 0)

    body = _without_footer(body, is_data, findings)
    return [row for row in body if not all(map(is_missing, row.cells[times.start : times.stop]))]


def _without_footer(
    body: list[Row], is_data: Callable[[Row, bool], bool], findings: Findings
) -> list[Row]:
    """The rows up to where the data stop for good.

    They go on past a line of text if the next row that holds a number is one of data.
    """
    end, after_text = 0, False
    for at, row in enumerate(body):
        adjoins = not at or body[at - 1].number + 1 >= row.number
        worded = not any(map(is_value, row.cells))
        # SoftMax Pro's last line, or an endpoint read after the kinetic one.
        apart = end and (after_text or not adjoins) and row.cells[0] == ""
        if row.cells[0] in ("~End", "<>") or (apart and heads_grid(body, at)):
            break
        if is_data(row, adjoins and not after_text):
            end, after_text = at + 1, False
        elif end and ((after_text and not worded) or (worded and _heads_table(row, body[end - 1]))):
            break
        else:
            after_text = worded or not adjoins
    if left := [row.number for row in body[end:] if any(map(is_number, row.cells))]:
        findings.notes.append(f"Numbers below the table were left out, in {rows_named(left)}.")
    return body[:end]


def _heads_table(row: Row, last: Row) -> bool:
    """Whether a row of words stands apart from the last row of data, and has several names."""
    return row.number > last.number + 1 and sum(not is_missing(c) for c in row.cells) > 1


def _without_totals(header: Row, body: list[Row], time: int, findings: Findings) -> list[Row]:
    """Without rows labelled as statistics. One that recurs with a time may be a series."""
    words = collections.Counter(cell for row in body for cell in row.cells)
    labels = {cell for cell in words if not is_number(cell) and is_summary(cell)}
    if not labels:
        return body
    remarks = [i for i, name in enumerate(header.cells) if is_remark(as_text(name))]

    def summarises(row: Row) -> bool:
        filled = [c for i, c in enumerate(row.cells) if c != "" and i not in remarks] or [""]
        if filled[0] not in labels and row.at(time) not in labels:
            return False
        return not is_time(row.at(time)) or (is_total(filled[0]) and words[filled[0]] == 1)

    totals = {row.number: row for row in body if summarises(row)}
    if totals:
        label = next(cell for cell in totals[min(totals)].cells if cell in labels)
        findings.notes.append(
            f"Totals such as {label!r:.60} were left out, in {rows_named(totals)}."
        )
    return [row for row in body if row.number not in totals]


def without_summed_series(data: xr.Dataset, findings: Findings) -> xr.Dataset:
    """Without each series that is called a total or a mean, and is that of the others."""
    names = [str(name) for name in data["series"].values]
    called = np.array([any(map(is_total, name.split(", "))) for name in names])
    suspect = called | np.array([fold(name) in ("all", "overall") for name in names])
    if suspect.all() or not suspect.any() or not data.data_vars:
        return data
    values = np.stack([data[c].values for c in data.data_vars], axis=-1)
    others, keep = values[~suspect], np.ones(len(names), bool)
    for i in np.flatnonzero(suspect):
        keep[i] = not _sums_up(values[i], others)
        if not keep[i]:
            findings.notes.append(f"Series {names[i]!r:.60} was left out: it sums up the others.")
        elif called[i]:
            findings.notes.append(
                f"Series {names[i]!r:.60} was kept, since it is not the sum or the mean of all the "
                "others. If it is made from some of them, delete it."
            )
    timed = np.isfinite(values).any(axis=2)
    return data.isel(series=keep, time=timed[keep].any(axis=0) | ~timed.any(axis=0))


def _sums_up(series: np.ndarray, others: np.ndarray) -> bool:
    """Whether values over (time, column) are the sum or the mean of those over (series, ...)."""
    seen = np.isfinite(series)
    axes: list[tuple[int, ...]] = [(0,)] * (len(others) > 1)
    if seen.any(axis=1).sum() == 1:  # A single row may sum each whole column, even the times.
        axes.append((0, 1))
    made = [
        np.broadcast_to(np.nansum(others, axis) / np.maximum(count, 1), seen.shape)
        for axis in axes
        for count in (1, np.isfinite(others).sum(axis))
    ]
    # A column that is the same throughout, such as a temperature, is its own mean.
    varies = np.fmax.reduce(others, (0, 1)) > np.fmin.reduce(others, (0, 1))
    agree = [
        any(np.allclose(series[rows, k], one[rows, k], _TOTAL_TOLERANCE, atol=0) for one in made)
        for k, rows in enumerate(seen.T)
        if rows.any() and varies[k]
    ]
    # A column such as a dose is not summed, so half of them will do.
    return 2 * sum(agree) >= max(len(agree), 1)
