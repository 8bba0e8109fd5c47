"""Cells as floats: the decimal mark, instruments' marks, and text that is neither."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgame.data._findings import Findings, rows_named, some
from jaxgame.data._values import Cell, decimal_marks, is_mark, is_missing, limit_of, place

# An error gives a cell in each of this many columns.
_COLUMNS_SHOWN = 20


class Numbers(NamedTuple):
    """Columns of measurements."""

    values: pd.DataFrame
    below: pd.DataFrame
    """The limit that a value was under: infinite if its cell gives none, and NaN for the rest."""


def decimal_mark(columns: Mapping[str, pd.Series], sep: str | None, findings: Findings) -> str:
    """The mark that the numbers in these columns use, or after a fault `""`."""
    # For each mark, a cell that can be read with no other, such as 0,25.
    proof: dict[str, str] = {}
    doubt = None
    for column in columns.values():
        texts = [cell for cell in column.to_numpy() if isinstance(cell, str)]
        if len(proof) == 1:  # Only a cell with the other mark, or two of this one, can gainsay it.
            mark, other = ".," if "." in proof else ",."
            texts = [text for text in texts if other in text or text.count(mark) > 1]
        has_whole = any(text.isdigit() for text in texts)
        for text in dict.fromkeys(texts):
            marks = decimal_marks(text)
            if len(marks) == 1 and marks not in proof:
                proof[marks] = place(column, text)
            # 1.234 is doubted only where points may group thousands.
            doubted = "," in text or ("." in text and (sep == ";" or (sep == "\t" and has_whole)))
            if len(marks) == 2 and doubted and doubt is None:
                doubt = place(column, text)
    if len(proof) == 2:
        findings.faults.append(
            f"The numbers mix two decimal marks: {proof['.']}, but {proof[',']}. Use one of them."
        )
    elif doubt and not proof:
        findings.faults.append(
            f"The mark may be decimal or group thousands: {doubt}. "
            "Say which mark is decimal with `decimal='.'` or `decimal=','`."
        )
    else:
        return next(iter(proof), ".")
    return ""


def to_float(cell: Cell, mark: str) -> float:
    """The cell's number, or NaN if it has none with this decimal mark."""
    if not isinstance(cell, str):
        return cell
    if not (marks := decimal_marks(cell)) or mark not in marks:
        return math.nan
    mark = mark or marks[0]  # After a fault, either will do.
    try:
        value = float(cell if mark == "." else cell.replace(".", "").replace(",", "."))
    except ValueError:  # It has groups of thousands, or a percent sign.
        value = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    if not math.isfinite(value):
        return math.nan
    return value / 100 if cell.endswith("%") else value


def _limit(cell: Cell, mark: str) -> float:
    text = limit_of(cell) if isinstance(cell, str) else None
    if not text:
        return math.nan if text is None else math.inf
    # Among whole numbers, the limit may be all that shows the decimal mark.
    return to_float(text, mark if mark in decimal_marks(text) else decimal_marks(text))


def to_numbers(cells: pd.DataFrame, mark: str, findings: Findings, advice: str = "") -> Numbers:
    """Columns of measurements as floats, with NaN where a value is missing or marked."""
    codes, distinct = pd.factorize(cells.to_numpy(object).ravel())
    codes = codes.reshape(cells.shape)

    def spread(each: list[float] | list[bool] | np.ndarray, kind: type) -> pd.DataFrame:
        return pd.DataFrame(np.array(each, kind)[codes], cells.index, cells.columns)

    values = np.array([to_float(cell, mark) for cell in distinct])
    words = {c for c in distinct[np.isnan(values)] if not is_missing(c)}
    marks = {cell for cell in words if is_mark(cell)}
    limits = [_limit(cell, mark) if cell in marks else math.nan for cell in distinct]
    if marks:
        marked = spread([cell in marks for cell in distinct], bool).to_numpy()
        findings.notes += _marks_noted(cells.to_numpy(object)[marked].tolist())
    if unread := words - marks:
        wrong = spread([cell in unread for cell in distinct], bool)
        findings.faults.append(_not_numbers(cells, wrong, advice))
    return Numbers(spread(values, float), spread(limits, float))


def _marks_noted(marks: list[str]) -> list[str]:
    below = [cell for cell in marks if limit_of(cell) is not None]
    others = [cell for cell in marks if limit_of(cell) is None]
    return [
        f"{len(found):,} value(s) marked {some(dict.fromkeys(found))} were read as {meaning}."
        for found, meaning in ((below, "below a limit of detection"), (others, "missing"))
        if found
    ]


def _not_numbers(cells: pd.DataFrame, wrong: pd.DataFrame, advice: str) -> str:
    """One sentence for all the cells that should hold numbers."""
    spoilt = np.flatnonzero(wrong.any().to_numpy())
    places = []
    for k in spoilt[:_COLUMNS_SHOWN]:
        column = cells.iloc[:, k][wrong.iloc[:, k]]
        more = f" (see also {rows_named(column.index[1:])})" if len(column) > 1 else ""
        places.append(place(column, column.iloc[0]) + more)
    if len(spoilt) > _COLUMNS_SHOWN:
        places.append(f"so do {len(spoilt) - _COLUMNS_SHOWN:,} more columns")
    advice = advice or (
        "Name a column of labels in `series=`, or skip these with "
        f"`ignore={list(cells.columns[spoilt[:_COLUMNS_SHOWN]])}`."
    )
    return (
        f"Expected a number, but {'; '.join(places)}. Correct each cell, or empty it if the value "
        f"is missing. {advice}"
    )
