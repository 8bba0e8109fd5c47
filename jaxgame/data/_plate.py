"""A plate map: what is in each well."""

import os

import pandas as pd
import xarray as xr

from jaxgame.common._errors import InputError
from jaxgame.data._assembly import unused
from jaxgame.data._cells import read_rows
from jaxgame.data._findings import Findings, some
from jaxgame.data._grids import Grid, grids
from jaxgame.data._layout import is_label_name, spelt_alike
from jaxgame.data._names import well_of, wells_among
from jaxgame.data._numbers import decimal_mark, to_float
from jaxgame.data._options import Reading, Source
from jaxgame.data._rows import Row, frame_rows
from jaxgame.data._table import named_table
from jaxgame.data._values import as_text, fold, is_missing, is_number

# What a grid's cells are called if neither its corner nor a title says.
_CONTENT = "content"
# The names of two columns that give a well together.
_AXES = (("row",), ("col", "column"))


def read_plate(source: Source, options: Reading, findings: Findings) -> pd.DataFrame:
    """The map as a column `well`, and one for each label. `source` is the file of the data."""
    plate, sep = options.plate, None
    own = Findings()
    with own.going_on():
        if isinstance(plate, pd.DataFrame):
            rows = frame_rows(plate)
        elif not isinstance(plate, str | os.PathLike):
            raise InputError(f"Expected a file's path or a DataFrame; got {plate!r:.80}.")
        elif _is_sheet(plate, source):
            rows, sep = read_rows(os.fspath(source), sheet=str(plate))
        else:
            rows, sep = read_rows(plate, spaces=False)
        found = grids(rows)
        cells = _from_grids(found) if found else _from_list(rows, own)
        labels = pd.DataFrame({c: _labels(cells[c], sep, options.decimal, own) for c in cells})
    findings.faults += [f"In the plate map: {fault}" for fault in own.faults]
    return pd.DataFrame() if own.faults else labels


def _is_sheet(plate: str | os.PathLike[str], source: Source) -> bool:
    """A name that is no file's, and has no suffix, is that of a sheet beside the data."""
    in_workbook = not isinstance(source, pd.DataFrame) and os.fspath(source).lower().endswith(
        "xlsx"
    )
    return in_workbook and not os.path.exists(plate) and not os.path.splitext(plate)[1]


def _from_grids(found: list[Grid]) -> pd.DataFrame:
    def name(grid: Grid) -> str:
        over = [cell for cell in grid.above[-1].cells if cell != ""] if grid.above else []
        corner = as_text(grid.corner)
        if corner and fold(corner) not in ("<>", "row", "rows", "well") and "Unnamed" not in corner:
            return corner
        return as_text(over[0]).strip("#: ") if len(over) == 1 else _CONTENT

    # Gen5 saves its map as "Layout", in one file with grids of results.
    found = [grid for grid in found if name(grid) == "Layout"] or found
    columns: dict[str, pd.Series] = {}
    for grid in found:
        columns[unused(name(grid), ["well", *columns])] = pd.Series(grid.wells, dtype=object)
    return pd.DataFrame(columns).fillna("").rename_axis("well").reset_index()


def _from_list(rows: list[Row], findings: Findings) -> pd.DataFrame:
    for at, header in enumerate(rows[:-1]):
        names = [fold(cell).removeprefix("well ") for cell in header.cells]
        row, column = (next((i for i, n in enumerate(names) if n in w), None) for w in _AXES)
        if row is not None and column is not None and "well" not in names:
            body = [
                Row(r.number, [as_text(r.at(row)) + as_text(r.at(column)), *r.cells])
                for r in rows[at + 1 :]
            ]
            kept = [c if i not in (row, column) else "well_" for i, c in enumerate(header.cells)]
            cells = named_table(Row(header.number, ["well", *kept]), None, body, findings).cells
            return cells[[c for c in cells if not c.startswith("well_")]]
        holding = [i for i, cell in enumerate(rows[at + 1].cells) if well_of(cell)]
        if holding and len(header.cells) > 1 and not well_of(header.at(holding[0])):
            i = next((i for i in holding if fold(header.at(i)).startswith("well")), holding[0])
            named = Row(header.number, [*header.cells[:i], "well", *header.cells[i + 1 :]])
            return named_table(named, None, rows[at + 1 :], findings).cells
    raise InputError(
        "Found no wells. Give a grid with rows A, B, ... under columns 1, 2, ..., or a table with "
        "a column 'well' and a column for each label."
    )


def _labels(
    column: pd.Series, sep: str | None, decimal: str | None, findings: Findings
) -> pd.Series:
    """A column as text, in which numbers have a decimal point. "none" is a treatment."""
    filled = [cell for cell in column.unique() if not is_missing(cell)]
    if not filled or not all(map(is_number, filled)) or "none" in map(fold, column.unique()):
        return spelt_alike(column)
    mark = decimal or decimal_mark({str(column.name): column}, sep, findings)
    return column.map(lambda cell: "" if is_missing(cell) else as_text(to_float(cell, mark)))


def with_plate(data: xr.Dataset, plate: pd.DataFrame, findings: Findings) -> xr.Dataset:
    """The series that the map describes, with a coordinate for each of its labels."""
    along = {fold(c): str(c) for c in data.coords if data[c].dims == ("series",)}
    holding = [c for c in along.values() if wells_among(map(str, data[c].values))]
    well = along.get("well") or next(iter(holding), None)
    if well is None:
        raise InputError("There is a plate map, but the data name no wells, such as A1 or B07.")
    # With several plates, a column such as `plate` in both says which is meant.
    both = [c for c in plate if c != "well" and fold(c) in along and is_label_name(c)]
    labels = [c for c in plate if c != "well" and c not in both]
    plate = plate[(plate[labels] != "").any(axis=1)]

    def keys(wells: list[object], others: list[list[object]]) -> list[str]:
        parts = [
            [well_of(str(w)) or str(w) for w in wells],
            *([fold(x) for x in o] for o in others),
        ]
        return [", ".join(key) for key in zip(*parts, strict=True)]

    plate = plate.set_axis(keys(list(plate["well"]), [list(plate[c]) for c in both]))
    if plate.index.has_duplicates:
        twice = plate.index[plate.index.duplicated()].unique()
        raise InputError(f"The plate map has {some(twice)} twice. Give each well one row.")
    own = pd.Index(keys(list(data[well].values), [list(data[along[fold(c)]].values) for c in both]))
    mapped = own.isin(plate.index)
    if not mapped.any():
        raise InputError(
            f"The plate map describes none of the data's wells: it has [{some(plate.index)}], "
            f"and the data have {some(own.unique())}."
        )
    if not mapped.all():
        left = own[~mapped].unique()
        findings.notes.append(f"Wells that the plate map leaves empty were left out: {some(left)}.")
    if len(absent := plate.index.difference(own, sort=False)):
        findings.notes.append(f"Wells in the plate map have no data: {some(absent)}.")
    data = data.isel(series=mapped)
    for name in labels:
        texts = plate.loc[own[mapped], name]
        numbers = pd.to_numeric(texts, errors="coerce")
        # A dose is still a number where the blanks have none.
        numeric = (numbers.notna() | (texts == "")).all() and numbers.notna().any()
        held = numbers.to_numpy() if numeric else texts.to_numpy(str)
        data.coords[unused(name, data.variables)] = ("series", held)
    return data
