"""What a cell means: a number in either convention, a date, a missing value or a name."""

import contextlib
import datetime
import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgame.common._errors import InputError

Cell = str | float
# Longer text is no number or date, so the patterns need not spend time on it.
_LONGEST_VALUE = 60
_MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "<na>", "nd", "n.d.", "null", "missing"}
_MISSING |= {"none", "-", "--", ".", "?", "\u2013", "\u2014"}
_EXPONENT = r"(?:[eE][+-]?\d{1,3})? ?%?"
# For each decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_CLOCK = r"(?:[T, ]+\d{1,2}:\d\d.{0,24})?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as 01/02/2024, where the day or the month may come first.
_EITHER_ORDER = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d{{4}}|\d\d){_CLOCK}", re.ASCII)
# With the year first or the month in words, which leaves no doubt.
_PLAIN_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d{{4}}-\d\d|\d\d?[-. ]+{_MONTH}[-, ]+(?:\d{{4}}|\d\d)"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}",
    re.ASCII | re.IGNORECASE,
)
_DURATION = re.compile(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)


def as_cell(value: Any) -> Cell:
    """A number as a float, and anything else as tidy text. Nothing is `""`."""
    if isinstance(value, str):
        if not value.isascii():
            # Compatibility forms would turn 10³ into 103.
            form: Any = "NFC" if any(unicodedata.category(c) == "No" for c in value) else "NFKC"
            value = unicodedata.normalize(form, value).replace("\u2212", "-")
            # Invisible characters, which come with text that was copied from a web page.
            value = re.sub("[\u200b\u200e\u200f\ufeff]", "", value)
        return " ".join(value.split())
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, numbers.Real | np.bool_):
        with contextlib.suppress(OverflowError):
            if not math.isinf(value):
                return "" if math.isnan(value) else float(value)
    return as_cell(str(value))


def as_text(cell: Cell) -> str:
    """A cell as a name."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def fold(name: object) -> str:
    """A name without its letter case and punctuation, for matching."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_.]+", " ", text).strip()


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or says that there is no value."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with a decimal point or a decimal comma."""
    return isinstance(cell, float) or bool(_marks(cell))


def is_date(cell: Cell) -> bool:
    """Whether the cell is a date, or a duration such as 1:30:00."""
    patterns = (_PLAIN_DATE, _EITHER_ORDER, _DURATION)
    return isinstance(cell, str) and any(p.fullmatch(cell[: _LONGEST_VALUE + 1]) for p in patterns)


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def _marks(text: str) -> str:
    """The decimal marks with which `text` is a number."""
    if len(text) > _LONGEST_VALUE:
        return ""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def place(column: pd.Series, cell: Cell) -> str:
    """Where a value first occurs in a column whose index is the rows' numbers."""
    row = column.index[column == cell][0]
    return f"row {row}, column {column.name!r:.60} has {as_text(cell)!r:.60}"


def decimal_mark(columns: Mapping[str, pd.Series], sep: str | None) -> str:
    """The mark that the numbers in these columns use, where they show it."""
    # For each mark, a cell that can be read with no other, such as 0,25.
    proof: dict[str, str] = {}
    doubt = None
    for column in columns.values():
        texts = [cell for cell in column.unique() if isinstance(cell, str)]
        has_whole = any(text.isdigit() for text in texts)
        for text in texts:
            marks = _marks(text)
            if len(marks) == 1 and marks not in proof:
                proof[marks] = place(column, text)
            # 1.234 is doubted only where points may group thousands.
            doubted = "," in text or ("." in text and (sep == ";" or (sep == "\t" and has_whole)))
            if len(marks) == 2 and doubted and doubt is None:
                doubt = place(column, text)
    if len(proof) == 2:
        raise InputError(
            f"The numbers mix two decimal marks: {proof['.']}, but {proof[',']}. Use one of them."
        )
    if doubt and not proof:
        raise InputError(
            f"The mark may be decimal or group thousands: {doubt}. "
            "Say which mark is decimal with `decimal='.'` or `decimal=','`."
        )
    return next(iter(proof), ".")


def to_numbers(column: pd.Series, mark: str) -> pd.Series:
    """A column as floats, with NaN where a value is missing."""

    def convert(cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        if is_missing(cell):
            return math.nan
        if mark in _marks(cell):
            digits = re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", ".")
            if math.isfinite(value := float(digits)):
                return value / 100 if cell.endswith("%") else value
        raise InputError(
            f"Expected a number, but {place(column, cell)}. Correct the cell, or empty it if the "
            "value is missing. Name a column of labels in `series=`, and one to skip in `ignore=`."
        )

    return column.map({cell: convert(cell) for cell in column.unique()}).astype(float)


def to_times(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, dict[str, str]]:
    """Dates as days since the earliest, or durations as hours; and attributes that say so."""
    cells = list(column.unique())
    durations = [_DURATION.fullmatch(as_text(cell)) for cell in cells]
    if all(durations):
        hours = [int(m[1]) + int(m[2]) / 60 + float(m[3] or 0) / 3600 for m in durations if m]
        return column.map(dict(zip(cells, hours, strict=True))), {"units": "hours"}

    parts = {cell: m for cell in cells if (m := _EITHER_ORDER.fullmatch(as_text(cell)))}
    if parts and dayfirst is None:
        dayfirst = any(int(m[1]) > 12 for m in parts.values())
        if not dayfirst and all(int(m[3]) <= 12 for m in parts.values()):
            raise InputError(
                f"The day or the month may come first: {place(column, next(iter(parts)))}. "
                "Say which with `dayfirst=True` or `dayfirst=False`."
            )
    dates = pd.Series(pd.NaT, index=pd.Index(cells, dtype=object), dtype="datetime64[us, UTC]")
    # The group of `_EITHER_ORDER` that holds the month. pandas would swap an impossible one.
    month = 3 if dayfirst else 1
    ordered = [cell for cell, m in parts.items() if int(m[month]) <= 12]
    plain = [cell for cell in cells if _PLAIN_DATE.fullmatch(as_text(cell))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for texts, first in ((ordered, bool(dayfirst)), (plain, False)):
            read = pd.to_datetime(texts, format="mixed", dayfirst=first, utc=True, errors="coerce")
            dates[texts] = read.as_unit("us")
    if dates.isna().any():
        raise InputError(
            f"Expected a date like the others, but {place(column, dates.index[dates.isna()][0])}. "
            "Write dates as 2024-03-31 or 2024-03-31 14:00."
        )
    days = (dates - dates.min()) / pd.Timedelta(days=1)
    origin = dates.min().tz_localize(None).isoformat()
    return column.map(days.to_dict()), {"units": "days", "origin": origin}
