"""Cells laid out as a plate is: rows A, B, ... under columns 1, 2, ..."""

import itertools
import re
from typing import NamedTuple

from jaxgame.data._names import ROW_LETTERS, is_time_name
from jaxgame.data._rows import Row
from jaxgame.data._times import is_time
from jaxgame.data._values import Cell, as_text, is_number

_LETTERS = {*ROW_LETTERS, *map(str.lower, ROW_LETTERS)}


class Grid(NamedTuple):
    """A picture of a plate."""

    above: list[Row]
    """The rows between the last grid and this one."""
    corner: Cell
    number: int
    wells: dict[str, Cell]


def _numbered(row: Row) -> dict[int, int]:
    """The plate's column for each of the row's cells, if they count up by one to its end."""
    texts = [as_text(cell) for cell in row.cells]
    numbered = {i: int(text) for i, text in enumerate(texts) if re.fullmatch(r"[0-9]{1,2}", text)}
    start = min(numbered, default=0)
    counts_up = all(numbered.get(i) == numbered[start] + i - start for i in numbered)
    whole = len(numbered) == sum(text != "" for text in texts[start:]) > 1
    return numbered if start and whole and counts_up and numbered[start] else {}


def heads_grid(rows: list[Row], at: int) -> bool:
    """Whether this row numbers the columns of a plate, and the next is one of its rows."""
    if at + 1 == len(rows) or _LETTERS.isdisjoint(rows[at + 1].cells):
        return False
    columns = _numbered(rows[at])
    return bool(columns) and rows[at + 1].at(min(columns) - 1) in _LETTERS


def grids(rows: list[Row]) -> list[Grid]:
    """All the grids on a sheet."""
    found, end = [], 0
    for at in (i for i in range(len(rows)) if heads_grid(rows, i)):
        columns, above = _numbered(rows[at]), rows[end:at]
        wells: dict[str, Cell] = {}
        side = min(columns) - 1
        for i, row in enumerate(itertools.islice(rows, at + 1, None), at + 1):
            letter = as_text(row.at(side)).upper()
            # Gen5 gives a row of the plate further lines, which have no letter.
            if not letter and not any(row.cells[:side]) and not heads_grid(rows, i):
                continue
            if letter not in ROW_LETTERS or heads_grid(rows, i):
                break
            wells |= {f"{letter}{column}": row.at(k) for k, column in columns.items()}
            end = i + 1
        found.append(Grid(above, rows[at].at(side), rows[at].number, wells))
    return found


def timed_grids(rows: list[Row]) -> list[Row]:
    """A grid for each time as one table with a column for each well, or else nothing."""
    found = grids(rows)
    times = [_time_of(grid) for grid in found]
    if len(found) < 2 or None in times:
        return []
    wells = list(dict.fromkeys(well for grid in found for well in grid.wells))
    body = [
        Row(grid.number, [time[1], *(grid.wells.get(well, "") for well in wells)])
        for grid, time in zip(found, times, strict=True)
        if time
    ]
    assert times[0]
    return [Row(found[0].number - 1, [times[0][0], *wells]), *body]


def _time_of(grid: Grid) -> tuple[Cell, Cell] | None:
    """The name and the value of the time in a grid's corner, or in the nearest title with one."""
    for cells in ([grid.corner], *(row.cells for row in reversed(grid.above))):
        # Such as "Time [s]: 600" or "Cycle 2 (0 h 10 min)".
        split = (re.split(r": | = |(?<=\d) \(|(?<=[\dnsh]) ?\)$", as_text(c)) for c in cells)
        parts = [part for pieces in split for part in pieces if part]
        for name, value in itertools.pairwise(["", *parts]):
            if is_time(value) and is_time_name(name.rstrip(":")):
                return name.rstrip(":"), value
            if is_time(value) and not is_number(value):
                return "time", value
    return None
