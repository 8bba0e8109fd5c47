"""Write a result as CSV, Excel or NetCDF in bounded memory."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._errors import InputError
from jaxgame.common._labelled import Columns, real_parts
from jaxgame.common._progress import Progress
from jaxgame.common._text import printable
from jaxgame.sweeps.export._rows import variable_blocks

# The progress bar hears of so many rows at once, which Excel writes in about a second.
_ROWS_A_TICK = 10_000
# The fastest level: more effort does little for the digits of floating-point numbers.
_COMPRESSION = {"compression": "gzip", "compression_opts": 1}


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def _lines(
    total: int, blocks: Iterable[Columns], as_cell: Callable[[Any], Any]
) -> Iterator[Iterable[Any]]:
    """A header and then each row, with `as_cell` applied to whatever may be text."""
    with Progress(total, None, unit="rows") as bar:
        for number, block in enumerate(blocks):
            if not number:
                yield [as_cell(name) for name, _ in block]
            cells = [map(as_cell, c) if c.dtype.kind in "OUT" else c.tolist() for _, c in block]
            for count, row in enumerate(zip(*cells, strict=True), 1):
                yield row
                if not count % _ROWS_A_TICK:
                    bar.advance(_ROWS_A_TICK)
            bar.advance(len(block[0][1]) % _ROWS_A_TICK if block else 0)


def write_csv(total: int, blocks: Iterable[Columns], path: Path) -> None:
    """Write a table of so many rows, with every digit of each number."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(_lines(total, blocks, _as_text))


def write_excel(total: int, blocks: Iterable[Columns], path: Path) -> None:
    """Write the same table as one sheet. Its cells keep 16 digits, and NaN leaves one empty."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if (
            value is None
            or isinstance(value, int)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, float) and math.isnan(value):
            return None
        text = openpyxl.cell.WriteOnlyCell(sheet, printable(value))
        text.data_type = "s"  # Else text that starts with "=" would be a formula.
        return text

    for line in _lines(total, blocks, _as_python):
        sheet.append([cell(value) for value in line])
    book.save(path)


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _auxiliary_coordinates(variable: xr.DataArray) -> str:
    """CF's list of a variable's coordinates that are no dimension, such as a table's columns."""
    names = [str(name) for name in variable.coords if name not in variable.dims]
    return " ".join(name for name in names if name.split() == [name])  # Spaces part the names.


def write_netcdf(ds: xr.Dataset, path: Path) -> None:
    """Write the dimensions, integer codes and attributes as they are. It needs h5netcdf."""
    import h5netcdf

    # xarray would load each variable whole, so it writes the coordinates and attributes alone.
    # It also writes text, which is small.
    numeric = {name: v for name, v in ds.data_vars.items() if v.dtype.kind in "biufc" and v.size}
    labels = ds.drop_vars(numeric).drop_encoding()
    strings = {k: v.astype(object) for k, v in labels.variables.items() if v.dtype.kind in "UT"}
    try:
        labels.assign(strings).to_netcdf(path, engine="h5netcdf")
    except (TypeError, ValueError) as error:
        raise InputError(f"NetCDF cannot hold this result: {error}") from None
    with h5netcdf.File(path, "a") as file:
        file.dimensions.update({d: n for d, n in ds.sizes.items() if d not in file.dimensions})
        for name, variable in numeric.items():
            attrs = dict(variable.attrs)
            if variable.dtype == bool:
                attrs["dtype"] = "bool"  # NetCDF has no such type; xarray reads this mark.
            if "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], variable.dtype)
            if beside := _auxiliary_coordinates(variable):
                attrs["coordinates"] = beside
            packing = _COMPRESSION if variable.size > 1 else {}  # HDF5 cannot chunk a scalar.
            for box in variable_blocks(variable):
                values = variable.variable.isel(box).values
                values = values.astype(np.int8) if values.dtype == bool else values
                for part, array in real_parts(str(name), values).items():
                    if part not in file.variables:
                        chunks = {"chunks": array.shape, **packing} if packing else {}
                        made = file.create_variable(part, variable.dims, array.dtype, **chunks)
                        made.attrs.update(attrs)
                    file[part][tuple(box.values()) if box else ...] = array
