"""Cells as times: numbers, dates, h:mm:ss, or numbers with a unit."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data._findings import Findings, rows_named
from jaxgame.data._numbers import to_float
from jaxgame.data._values import (
    DURATION,
    EITHER_ORDER,
    PLAIN_DATE,
    Cell,
    as_text,
    is_date,
    is_number,
    is_value,
    place,
)

_HOURS_IN = {"seconds": 1 / 3600, "minutes": 1 / 60, "hours": 1.0, "days": 24.0, "weeks": 168.0}
_UNIT = r"s(?:ec(?:ond)?s?)?|min(?:ute)?s?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:(?:ee)?ks?)?"
_AMOUNT = r"-?\d{1,12}(?:[.,]\d{1,15})?"
_TERM = re.compile(rf"({_AMOUNT}) ?({_UNIT})(?![a-z]) ?", re.ASCII)
# Such as "600s" or "1 h 15 min".
_WITH_UNITS = re.compile(rf"(?:(?:t|time)[ _=]*)?(?:{_TERM.pattern}){{1,4}}", re.ASCII)
# Such as "Day 3" or "t0".
_COUNTED = re.compile(rf"(t|time|(?:hour|day|week)s?)[ _=]*({_AMOUNT})", re.ASCII)
# Past 24 hours, SoftMax Pro writes 1.02:30:00, pandas 1 days 02:30:00, and Excel 1900-01-01 02:30.
_WITH_DAYS = re.compile(r"(\d{1,4})(?:\.| days?,? )(\d\d?:\d\d:.*)", re.ASCII)
_EXCEL_DAYS = re.compile(r"1900-01-(\d\d) (\d\d:.*)", re.ASCII)


def is_time(cell: Cell) -> bool:
    """Whether the cell could be a time."""
    return is_value(cell) or elapsed(as_text(cell)) is not None


def unit_named(text: str) -> str:
    """The unit of time that a word such as "h" stands for, or else the word."""
    known = re.fullmatch(_UNIT, text.lower())
    return next(unit for unit in _HOURS_IN if unit[0] == known[0][0]) if known else text


def elapsed(text: str) -> tuple[float, str] | None:
    """A time since the start that is not a bare number, and its unit if it says one."""
    text = text.lower()
    days = _WITH_DAYS.fullmatch(text) or _EXCEL_DAYS.fullmatch(text)
    if clock := DURATION.fullmatch(days[2] if days else text):
        hours = int(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
        return hours + (24 * int(days[1]) if days else 0), "hours"
    if counted := _COUNTED.fullmatch(text):
        unit = "" if counted[1][0] == "t" else unit_named(counted[1])
        return float(counted[2].replace(",", ".")), unit
    if not _WITH_UNITS.fullmatch(text):
        return None
    terms = [(float(n.replace(",", ".")), unit_named(unit)) for n, unit in _TERM.findall(text)]
    return terms[0] if len(terms) == 1 else (sum(n * _HOURS_IN[u] for n, u in terms), "hours")


def to_times(
    column: pd.Series, mark: str, dayfirst: bool | None, findings: Findings
) -> tuple[pd.Series, dict[str, str]]:
    """The times, and attributes that give their unit and origin if the cells do.

    Dates become days since the earliest. h:mm:ss, and a mixture of units, become hours. After a
    fault, each different cell gets a number of its own, so that the other checks can go on.
    """
    with findings.going_on():
        if mark:
            return _times(column, mark, dayfirst, findings)
    return pd.Series(column.factorize()[0], column.index, float, column.name), {"origin": ""}


def _times(
    column: pd.Series, mark: str, dayfirst: bool | None, findings: Findings
) -> tuple[pd.Series, dict[str, str]]:
    cells = list(column.unique())
    if is_date(cells[0]) and not DURATION.fullmatch(cells[0]):
        return _days(column, dayfirst)
    numbers = {cell: to_float(cell, mark) for cell in cells}
    spans = {c: found for c in cells if not is_number(c) and (found := elapsed(c))}
    # A bare number among times with a unit could be in any unit, unless it is zero.
    bare = {c: n for c, n in numbers.items() if n == 0 or (np.isfinite(n) and not spans)}
    if wrong := [cell for cell in cells if cell not in spans and cell not in bare]:
        raise InputError(
            f"Expected a time like the others, but {_places(column, wrong)}. Correct it, "
            "or start the row with # if it is a remark."
        )
    units = {unit for _, unit in spans.values()}
    if len(units) > 1:
        spans = {c: (n * _HOURS_IN.get(u, 1), "hours") for c, (n, u) in spans.items()}
        units = {"hours"}
    times = column.map(bare | {cell: n for cell, (n, _) in spans.items()}).astype(float)
    unit = max(units, default="")
    return _minutes_first(column, times, findings), {"units": unit} if unit else {}


def _places(column: pd.Series, wrong: Sequence[Cell] | pd.Index) -> str:
    rows = column.index[column.isin(wrong)].unique()[1:]
    return place(column, wrong[0]) + (f" (see also {rows_named(rows)})" if len(rows) else "")


def _minutes_first(column: pd.Series, hours: pd.Series, findings: Findings) -> pd.Series:
    """SoftMax Pro writes 50:00 and then 1:00:00. Only as minutes is the first the earlier."""
    colons = column.map({cell: as_text(cell).count(":") for cell in column.unique()})
    short = colons == 1
    mended = hours.where(~short, hours / 60)
    if not (short.any() and (colons == 2).any()):
        return hours
    if (np.diff(mended) < 0).sum() >= (np.diff(hours) < 0).sum():
        return hours
    findings.notes.append(
        f"Times such as {column[short].iloc[-1]!r} were read as minutes and seconds, since they "
        f"come before {column[colons == 2].iloc[0]!r}."
    )
    return mended


def _days(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, dict[str, str]]:
    cells = list(column.unique())
    parts = {cell: m for cell in cells if (m := EITHER_ORDER.fullmatch(as_text(cell)))}
    if parts and dayfirst is None:
        dayfirst = any(int(m[1]) > 12 for m in parts.values())
        if not dayfirst and all(int(m[3]) <= 12 for m in parts.values()):
            raise InputError(
                f"The day or the month may come first: {place(column, next(iter(parts)))}. "
                "Say which with `dayfirst=True` or `dayfirst=False`."
            )
    dates = pd.Series(pd.NaT, index=pd.Index(cells, dtype=object), dtype="datetime64[us, UTC]")
    # The group of `EITHER_ORDER` that holds the month. pandas would swap an impossible one.
    month = 3 if dayfirst else 1
    ordered = [cell for cell, m in parts.items() if int(m[month]) <= 12]
    plain = [cell for cell in cells if PLAIN_DATE.fullmatch(as_text(cell))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for texts, first in ((ordered, bool(dayfirst)), (plain, False)):
            read = pd.to_datetime(texts, format="mixed", dayfirst=first, utc=True, errors="coerce")
            dates[texts] = read.as_unit("us")
    if dates.isna().any():
        raise InputError(
            f"Expected a date like the others, but {_places(column, dates.index[dates.isna()])}. "
            "Write dates as 2024-03-31 or 2024-03-31 14:00."
        )
    days = (dates - dates.min()) / pd.Timedelta(days=1)
    origin = dates.min().tz_localize(None).isoformat()
    return column.map(days.to_dict()), {"units": "days", "origin": origin}
