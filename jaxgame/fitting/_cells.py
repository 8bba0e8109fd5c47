"""A file's cells, row by row: its format, encoding and separator, and the limits on its size."""

import codecs
import csv
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._files import read_bytes
from jaxgame.fitting._values import Cell, as_cell, is_value

MAX_BYTES = 20_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_ROWS = 200_000
MAX_COLUMNS = 1_000
MAX_CELLS = 1_000_000
_SHEET_ROWS = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Row(NamedTuple):
    """A row that is not blank, with its number as a spreadsheet shows it."""

    number: int
    cells: list[Cell]


def read_rows(
    path: str | os.PathLike[str], sep: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[Row], str | None]:
    """The rows of a text file or a workbook, and the separator if it is text."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content, sheet), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = _decode(content, encoding)
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = _separator(text) if sep is None else "\t" if sep == r"\t" else sep
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"`sep` must be one character, such as ';'; got {sep!r:.40}.")
    return limited(_split(text, sep)), sep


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


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:2000]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in (encoding,) if encoding else ("utf-8", "cp1252"):
        try:
            return content.decode(name).lstrip("\ufeff").replace("\0", "")
        except UnicodeError:
            continue
        except (LookupError, TypeError):
            raise InputError(f"`encoding` {name!r:.40} is not known; try 'utf-8'.") from None
    raise InputError(
        f"The file is not a workbook, nor text in {encoding or 'UTF-8 or Windows-1252'}. "
        "Save it as CSV in UTF-8, or name its encoding with `encoding=`."
    )


def _split(text: str, sep: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    if text.count("\n") > _SHEET_ROWS or text.count("\r") > _SHEET_ROWS:
        raise too_large(MAX_ROWS, "rows")
    reader = csv.reader(_lines(text, sep), delimiter=sep, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if strict and any("\n" in c and sep in c.partition("\n")[2] for c in cells):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Cannot read row {start}: {error}. Look there for a stray quotation mark."
            ) from None


def _lines(text: str, sep: str) -> Iterator[str]:
    for match in re.finditer(r"([^\r\n]*)(?:\r\n?|\n|\Z)", text):
        if match[1].count(sep) > MAX_CELLS:
            raise too_large(MAX_COLUMNS, "columns")
        yield (match[1].replace("\t", " ").strip() if sep == " " else match[1]) + "\n"


def _separator(text: str) -> str:
    """The separator that frees the most numbers. Spaces count only if nothing else splits."""

    def score(sep: str) -> int:
        rows = itertools.islice(_split(text[:50_000], sep, strict=False), 200)
        return sum(is_value(as_cell(c)) for _, cells in rows if len(cells) > 1 for c in cells)

    scores = {sep: score(sep) for sep in ",\t;|"}
    best = max(scores, key=lambda sep: (scores[sep], text.count(sep, 0, 50_000)))
    return " " if score(" ") > 4 * scores[best] else best


def _workbook_rows(content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Save the sheet that you need as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            for page in (*values.worksheets, *formulas.worksheets):
                page.reset_dimensions()  # Some programs write a wrong size, which cuts the table.
            name = _sheet_name(values, sheet)
            return limited(_sheet_rows(values[name], formulas[name]))
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in many ways, deep in several parsers.
        raise InputError(
            f"The file is not a readable .xlsx workbook ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _sheet_name(book: Any, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in book.sheetnames:
            raise unknown("sheet", sheet, book.sheetnames)
        return sheet
    names = [
        page.title
        for page in book.worksheets
        if page.sheet_state == "visible"
        and any(
            sum(isinstance(v, int | float | datetime.date) for v in row) > 1
            for row in page.iter_rows(max_row=200, values_only=True)
        )
    ]
    if len(names) > 1:
        raise InputError(f"The workbook has numbers on the sheets {names}. Choose with `sheet=`.")
    return (names or [book.active.title])[0]


def _sheet_rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Any]]]:
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, typed) in enumerate(pairs, 1):
        if number > _SHEET_ROWS:
            raise too_large(MAX_ROWS, "rows")
        for cell, formula in zip(cells, typed, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"Cell {cell.coordinate} holds a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
        yield number, [cell.value for cell in cells]
