"""A table whose times run down, as cells by column name."""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from jaxgame.common._errors import InputError, unknown
from jaxgame.data._findings import Findings, some
from jaxgame.data._names import LONGEST_NAME, is_logged, split_unit
from jaxgame.data._rows import MAX_CELLS, Row, too_large
from jaxgame.data._values import as_text, fold, is_number


class Table(NamedTuple):
    """Cells by column name, indexed by the rows' numbers, and the columns' units."""

    cells: pd.DataFrame
    units: dict[str, str]
    repeated: dict[str, list[str]]
    """For a name that heads several columns, what each is called in `cells`."""
    upper: dict[str, str]
    """Each column's heading in the row over the names. One holds until the next."""


def find_column(name: object, columns: Iterable[str], what: str = "column") -> str:
    """The column that the user means, whatever its letter case and with or without its unit."""
    known = list(columns)
    bare = fold(split_unit(str(name))[0])
    for matches in (
        [c for c in known if c == name],
        [c for c in known if fold(c) == fold(name)],
        [c for c in known if fold(c) == bare],
    ):
        if len(matches) == 1:
            return matches[0]
    raise unknown(what, name, known)


def is_unnamed(name: str) -> bool:
    """Whether a header's cell is empty, or is what pandas writes for one that was."""
    return not name or bool(re.fullmatch(r"Unnamed: \d+", name))


def carried(headings: Iterable[str]) -> list[str]:
    """With each heading repeated over the blanks that follow it."""
    filled = [""]
    for heading in headings:
        filled.append(heading or filled[-1])
    return filled[1:]


def as_frame(header: Row, body: list[Row]) -> pd.DataFrame:
    """The body's cells, by the number of their row and the position of their column."""
    if not body:
        raise InputError(
            f"Row {header.number} has column names, but there are no rows of numbers below them."
        )
    width = max(len(row.cells) for row in (header, *body))
    if width * len(body) > MAX_CELLS:
        raise too_large(MAX_CELLS, "cells")
    return pd.DataFrame(
        [row.cells + [""] * (width - len(row.cells)) for row in body],
        index=[row.number for row in body],
        dtype=object,
    )


def named_table(
    header: Row, units: Row | None, body: list[Row], findings: Findings, above: Row | None = None
) -> Table:
    """The columns that have names."""
    cells = as_frame(header, body)
    given = [as_text(header.at(i))[:LONGEST_NAME] for i in cells]
    spellings = collections.Counter(split_unit(name)[0] for name in set(given))
    names: dict[int, str] = {}
    found: dict[str, str] = {}
    alike: dict[str, list[str]] = collections.defaultdict(list)
    for i, name in enumerate(given):
        if is_unnamed(name):
            # R and pandas write the rows' own numbers in a first column that has no name.
            if i:
                _check_unnamed(cells[i][cells[i] != ""], header, findings)
            continue
        unit = as_text(units.at(i)).strip("()[]") if units else ""
        # The unit leaves the name, unless it is all that tells two columns apart.
        bare, own = split_unit(name)
        if spellings[bare] == 1:
            name, unit = bare, unit or own
        # No cell holds a tab, so this name is no other column's.
        names[i] = f"{name}\t{len(alike[name]) + 1}" if alike[name] else name
        alike[name].append(names[i])
        if unit:
            found[name] = unit
    repeated = {name: columns for name, columns in alike.items() if len(columns) > 1}
    headings = carried(as_text(above.at(i))[:LONGEST_NAME] if above else "" for i in cells)
    upper = {name: headings[i] for i, name in names.items()}
    return Table(cells[list(names)].rename(columns=names), found, repeated, upper)


def _check_unnamed(filled: pd.Series, header: Row, findings: Findings) -> None:
    """Numbers under no name are a fault. Text there is a remark in the margin."""
    column = int(str(filled.name)) + 1
    if len(numbers := [row for row, cell in filled.items() if is_number(cell)]):
        findings.faults.append(
            f"Row {numbers[0]} has a value in column {column}, which has no name in row "
            f"{header.number}. Name the column; if a decimal comma split a number in two, "
            "save the file with semicolons between the cells."
        )
    elif not all(map(is_logged, filled)):
        findings.notes.append(
            f"Column {column} has no name, so its text was left out: {some(filled.unique())}."
        )
