"""Find the table among a file's rows: its header, its units and its body."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxgame.common._errors import InputError, unknown
from jaxgame.data._rows import MAX_CELLS, Row, limited, too_large
from jaxgame.data._values import Cell, as_cell, as_text, fold, is_value

_TIME = re.compile(
    r"(?:(?:elapsed|sampling|sample) )?"
    r"(?:t|time|time ?point|time ?stamp|date ?time|date|elapsed|zeit|datum|temps|tiempo|jour"
    r"|(?:year|month|week|day|hour|hr|minute|second|generation|gen|transfer|passage|step)s?)"
    r"(?: ?(?:in )?(?:s|sec|seconds|min|minutes|h|hr|hrs|hours|d|days|weeks|years))?"
)
# A name with its unit in brackets, such as "OD (600 nm)".
_UNIT = re.compile(r"(.*\S) ?[(\[]([^()\[\]]{1,30})[)\]]")
# Instruments write their settings above the table. The header is sought in this many rows.
_HEADER_WITHIN = 100
# A longer name is cut, which also bounds the time that `_UNIT` can take.
_LONGEST_NAME = 200


class Table(NamedTuple):
    """Cells by column name, indexed by the rows' numbers, and the columns' units."""

    cells: pd.DataFrame
    units: dict[str, str]


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it holds times."""
    return bool(_TIME.fullmatch(fold(_split_unit(name)[0])))


def find_column(name: object, columns: Iterable[str], what: str = "column") -> str:
    """The column that the user means, whatever its letter case and with or without its unit."""
    known = list(columns)
    bare = fold(_split_unit(str(name))[0])
    for matches in (
        [c for c in known if c == name],
        [c for c in known if fold(c) == fold(name)],
        [c for c in known if fold(c) == bare],
    ):
        if len(matches) == 1:
            return matches[0]
    raise unknown(what, name, known)


def from_frame(frame: pd.DataFrame) -> Table:
    """A DataFrame's cells. An index that has a name or holds times becomes a column."""
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if timed and frame.index.name is None:
        frame = frame.rename_axis("time")
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    body = limited(enumerate(frame.itertuples(index=False, name=None)))
    return _table(Row(0, [as_cell(str(name)) for name in frame.columns]), None, body)


def from_rows(rows: list[Row], time: str | None, header: int | None) -> Table:
    """The table in a file, without the titles above it and the comments inside it."""
    if not rows:
        raise InputError("The file is empty. It needs a row of column names, then rows of numbers.")
    at = _header_index(rows, time, header)
    body = [row for row in rows[at + 1 :] if not _is_remark(row)]
    units = body.pop(0) if body and not any(map(is_value, body[0].cells)) else None
    names = [as_text(cell) for cell in rows[at].cells]
    # NumPy's `savetxt` writes the header as a comment.
    names[0] = re.sub(r"^# ?(?=.)", "", names[0])
    return _table(Row(rows[at].number, list(names)), units, body)


def _is_remark(row: Row) -> bool:
    """A comment, a code fence or a rule."""
    texts = [as_text(cell) for cell in row.cells if cell != ""]
    if all(re.fullmatch(r":?[-=]{3,}:?|```\w*", text) for text in texts):
        return True
    return bool(re.match(r"#(?: |$)", texts[0])) or (len(texts) == 1 and texts[0][0] == "#")


def _header_index(rows: list[Row], time: str | None, header: int | None) -> int:
    if header is not None:
        at = next((i for i, row in enumerate(rows) if row.number == header), None)
        if at is None:
            raise InputError(f"`header` is {header!r:.40}, but that row is blank. Rows start at 1.")
        return at

    def names_time(cell: Cell) -> bool:
        name = _split_unit(as_text(cell).lstrip("# "))[0]
        return fold(name) == fold(_split_unit(str(time))[0]) if time else is_time_name(name)

    def merit(i: int) -> tuple[bool, int]:
        """A row that names a time is the likelier header, and then one with more names."""
        names = {cell for cell in rows[i].cells if cell != ""}
        return len(names) > 1 and any(map(names_time, names)), len(names)

    top = range(min(len(rows), _HEADER_WITHIN))
    worded = [i for i in top if not any(map(is_value, rows[i].cells))]
    best = max(worded, key=merit, default=None)
    if best is None or not merit(best)[0]:  # Columns may be named by numbers.
        best = next((i for i in top if merit(i)[0]), best)
    if best is None or merit(best)[1] < 2:
        raise InputError(
            "Found no row of column names. The table needs one, such as 'day,prey,predator'. "
            "If it has one, give its row with `header=`, or the separator with `sep=`."
        )
    return best


def _split_unit(name: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(name) if len(name) <= _LONGEST_NAME else None
    return (match[1], match[2]) if match else (name, "")


def _table(header: Row, units: Row | None, body: list[Row]) -> Table:
    if not body:
        raise InputError("The table has column names but no rows of numbers below them.")
    width = max(len(row.cells) for row in (header, *body))
    if width * len(body) > MAX_CELLS:
        raise too_large(MAX_CELLS, "cells")
    cells = pd.DataFrame(
        [row.cells + [""] * (width - len(row.cells)) for row in body],
        index=[row.number for row in body],
        dtype=object,
    )
    given = [as_text(cell)[:_LONGEST_NAME] for cell in header.cells]
    bare = [_split_unit(name)[0] for name in given]
    below = [as_text(cell).strip("()[]") for cell in units.cells] if units else []
    names: dict[int, str] = {}
    found: dict[str, str] = {}
    for i, name, unit in itertools.zip_longest(range(width), given, below[:width], fillvalue=""):
        assert isinstance(i, int)
        filled = cells.index[cells[i] != ""]
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            # R and pandas write the rows' own numbers in a first column that has no name.
            if i == 0 or not len(filled):
                continue
            raise InputError(
                f"Row {filled[0]} has a value in column {i + 1}, which has no name in row "
                f"{header.number}. Name the column; if a decimal comma split a number in two, "
                "save the file with semicolons between the cells."
            )
        # The unit leaves the name, unless it is all that tells two columns apart.
        if bare.count(bare[i]) == 1:
            name, unit = bare[i], unit or _split_unit(name)[1]
        if name in names.values():
            raise InputError(
                f"Two columns are named {name!r:.60}. Give each its own name, or put replicates "
                "below one another with a column 'replicate'."
            )
        names[i] = name
        if unit:
            found[name] = unit
    return Table(cells[list(names)].rename(columns=names), found)
