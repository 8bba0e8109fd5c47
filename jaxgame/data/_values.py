"""What a cell means: a number in either convention, a date, a mark or a name."""

import contextlib
import datetime
import functools
import math
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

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
# Most cells are like this, and show their mark, since a group of thousands has three digits.
_PLAIN = re.compile(r"-?\d+([.,])(?:\d\d?|\d{4,})", re.ASCII)
_CLOCK = r"(?:[T, ]+\d{1,2}:\d\d.{0,24})?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as 01/02/2024, where the day or the month may come first.
EITHER_ORDER = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(?:\d{{4}}|\d\d){_CLOCK}", re.ASCII)
# With the year first or the month in words, which leaves no doubt.
PLAIN_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d{{4}}-\d\d|\d\d?[-. ]+{_MONTH}[-, ]+(?:\d{{4}}|\d\d)"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}",
    re.ASCII | re.IGNORECASE,
)
DURATION = re.compile(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII)

# What instruments and people write where a value was too small to measure, ...
_LIMIT = r"(?:l?lo[dq]|m?dl|(?:the )?(?:detection(?: limit)?|limit(?: of detection)?))"
_BELOW = re.compile(
    rf"(?:<=?|\u2264|below) ?(?:(?P<limit>[-+\d.,].*)|{_LIMIT}|min)|b(?:dl|l?o?[dq]|ql)"
)
# ... and where it was too large, or was struck out. Gen5 puts a masked value between stars.
_UNMEASURED = re.compile(
    r"(?:>=?|\u2265|above) ?(?:[-+\d.,]+(?:e[-+]?\d+)?|u?loq|max)"
    r"|ovrflw|over(?:flow)?|#?sat(?:urated)?|\*[-+\d.,]+\*"
    r"|tntc|tmtc|invalid|masked|missed|(?:range|path)\?|\?{2,}|#(?:div/0|value|num|ref)!"
)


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
    return isinstance(cell, float) or bool(decimal_marks(cell))


def is_mark(cell: Cell) -> bool:
    """Whether the cell says why a measurement gave no number, as `OVRFLW` and `<0.01` do."""
    if not isinstance(cell, str) or len(cell) > _LONGEST_VALUE:
        return False
    return limit_of(cell) is not None or bool(_UNMEASURED.fullmatch(cell.lower()))


def limit_of(text: str) -> str | None:
    """For a value below a limit of detection, the limit as written, or `""` if it is not given."""
    match = _BELOW.fullmatch(text.lower())
    if match is None or (match["limit"] and not is_number(match["limit"])):
        return None
    return match["limit"] or ""


def is_date(cell: Cell) -> bool:
    """Whether the cell is a date, or a duration such as 1:30:00."""
    patterns = (PLAIN_DATE, EITHER_ORDER, DURATION)
    return isinstance(cell, str) and any(p.fullmatch(cell[: _LONGEST_VALUE + 1]) for p in patterns)


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number or a date."""
    return is_number(cell) or is_date(cell)


@functools.lru_cache(maxsize=2**16)  # Each cell is asked about by several steps.
def decimal_marks(text: str) -> str:
    """The decimal marks with which `text` is a number."""
    if len(text) > _LONGEST_VALUE:
        return ""
    if plain := _PLAIN.fullmatch(text):
        return plain[1]
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text))


def place(column: pd.Series, cell: Cell) -> str:
    """Where a value first occurs in a column whose index is the rows' numbers."""
    row = column.index[column == cell][0]
    return f"row {row}, column {column.name!r:.60} has {as_text(cell)!r:.60}"
