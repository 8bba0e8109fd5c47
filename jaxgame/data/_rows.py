"""A table as rows of cells, and the limits on its size."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxgame.common._errors import InputError
from jaxgame.data._values import Cell, as_cell

# Cells are Python objects, so these keep a wrong or hostile file from taking all the memory.
MAX_ROWS = 200_000
MAX_COLUMNS = 1_000
MAX_CELLS = 1_000_000
# Blank rows do not count toward `MAX_ROWS`, so they have a limit too: that of an Excel sheet.
SHEET_ROWS = 2**20


class Row(NamedTuple):
    """A row that is not blank, with its number as a spreadsheet shows it."""

    number: int
    cells: list[Cell]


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
