"""The rows of an xlsx workbook."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxgame.common._errors import InputError, unknown
from jaxgame.data._rows import MAX_ROWS, SHEET_ROWS, Row, limited, too_large

# A small archive can unpack to any size.
MAX_UNPACKED_BYTES = 50_000_000
# A sheet holds data if one of this many rows at its top has two numbers.
_ROWS_SEARCHED = 200
_FORMULA = re.compile(rb"[<:]f[\s/>]")


def workbook_rows(content: bytes, sheet: str | None, besides: str | None) -> list[Row]:
    """The rows of the sheet that is named, or of the only one that holds numbers."""
    import openpyxl  # It is slow to load, and most files are text.

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(part.file_size for part in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet that you need as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            # Read twice, since a formula with no saved value looks like an empty cell.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            for page in (*values.worksheets, *formulas.worksheets):
                page.reset_dimensions()  # Some programs write a wrong size, which cuts the table.
            name = _sheet_name(values, sheet, besides)
            # Parsing is slow, and an instrument's workbook has no formula.
            has_formula = any(_FORMULA.search(archive.read(part)) for part in archive.infolist())
            return limited(_sheet_rows(values[name], formulas[name] if has_formula else None))
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in many ways, deep in several parsers.
        raise InputError(
            f"The file is not a readable .xlsx workbook ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _sheet_name(book: Any, sheet: str | None, besides: str | None) -> str:
    if sheet is not None:
        if sheet not in book.sheetnames:
            raise unknown("sheet", sheet, book.sheetnames)
        return sheet
    names = [
        page.title
        for page in book.worksheets
        if page.sheet_state == "visible"
        and page.title != besides
        and any(
            sum(isinstance(v, int | float | datetime.date) for v in row) > 1
            for row in page.iter_rows(max_row=_ROWS_SEARCHED, values_only=True)
        )
    ]
    if len(names) > 1:
        raise InputError(f"The workbook has numbers on the sheets {names}. Choose with `sheet=`.")
    return (names or [book.active.title])[0]


def _sheet_rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    written = itertools.repeat(()) if formulas is None else formulas.iter_rows(values_only=True)
    pairs = zip(values.iter_rows(), written, strict=False)
    for number, (cells, typed) in enumerate(pairs, 1):
        if number > SHEET_ROWS:
            raise too_large(MAX_ROWS, "rows")
        for cell, formula in zip(cells, typed, strict=False):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"Cell {cell.coordinate} holds a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
        yield number, [cell.value for cell in cells]
