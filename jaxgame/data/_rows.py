"""A table as rows of cells, and the limits on its size."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data._values import Cell, as_cell

# Cells are Python objects, so these keep a wrong or hostile file from taking all the memory.
MAX_ROWS = 200_000
MAX_COLUMNS = 5_000
MAX_CELLS = 1_000_000
# Blank rows do not count toward `MAX_ROWS`, so they have a limit too: that of an Excel sheet.
SHEET_ROWS = 2**20


class Row(NamedTuple):
    """A row that is not blank, with its number as a spreadsheet shows it."""

    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        """The cell in a column, which may be past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def too_large(limit: int, what: str) -> InputError:
    """The error for a table past a limit."""
    return InputError(
        f"The table has more than the limit of {limit:,} {what}. Keep only the part that you need."
    )


def limited(rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    """The rows that are not blank, refused as soon as they pass a limit."""
    kept: list[tuple[int, list[Any]]] = []
    total = 0
    for number, raw in rows:
        values = list(raw)
        total += len(values)
        while values and (values[-1] is None or (isinstance(values[-1], str) and not values[-1])):
            values.pop()
        for count, limit, what in (
            (len(values), MAX_COLUMNS, "columns"),
            (len(kept), MAX_ROWS, "rows"),
            (total, MAX_CELLS, "cells"),
        ):
            if count > limit:
                raise too_large(limit, what)
        if values:
            kept.append((number, values))
    tidy = (Row(number, [as_cell(value) for value in values]) for number, values in kept)
    return [row for row in tidy if any(cell != "" for cell in row.cells)]


def frame_rows(frame: pd.DataFrame) -> list[Row]:
    """A DataFrame's names as row 0, then its rows, counted from 0 as its own are.

    An index that has a name, or holds times or text, becomes a column.
    """
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if timed and frame.index.name is None:
        frame = frame.rename_axis("time")
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    elif frame.index.name is None and frame.index.inferred_type == "string":
        frame = frame.reset_index(names="", allow_duplicates=True)
    body = limited(enumerate(frame.itertuples(index=False, name=None)))
    return [Row(0, [as_cell(str(name)) for name in frame.columns] or [""]), *body]
