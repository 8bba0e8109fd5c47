"""A file's cells, row by row: its format, its encoding and its separator."""

import codecs
import csv
import itertools
import os
import re
from collections.abc import Iterator

from jaxgame.common._errors import InputError
from jaxgame.common._files import read_bytes
from jaxgame.data._rows import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    SHEET_ROWS,
    Row,
    limited,
    too_large,
)
from jaxgame.data._values import as_cell, is_value
from jaxgame.data._workbook import workbook_rows

MAX_BYTES = 20_000_000
# How much of a file is looked at to find its encoding, and its separator.
_ENCODING_BYTES = 2000
_SEPARATOR_CHARACTERS, _SEPARATOR_ROWS = 50_000, 200
# Spaces also occur inside cells, as in dates, so they must free this many times more numbers.
_SPACE_HANDICAP = 4
# The first bytes of a zip archive, which xlsx is, and of the compound file of older Excel.
_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Byte order marks. UTF-32's must come first, since it begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_rows(
    path: str | os.PathLike[str],
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    *,
    spaces: bool = True,
    besides: str | None = None,
) -> tuple[list[Row], str | None]:
    """The rows of a text file or a workbook, and the separator if it is text.

    Without `spaces`, those are never found to be the separator. The sheet `besides` is never
    found to be the one with the data.
    """
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(_ZIP):
        return workbook_rows(content, sheet, besides), None
    if content.startswith(_COMPOUND_FILE):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = _decode(content, encoding)
    # Excel's way to state the separator, on a line of its own.
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = _separator(text, spaces) if sep is None else "\t" if sep == r"\t" else sep
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"`sep` must be one character, such as ';'; got {sep!r:.40}.")
    return limited(_split(text, sep)), sep


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:_ENCODING_BYTES]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    # In UTF-16 with no mark, every other byte of Latin text is zero.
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
    """Each row's first line number and its cells. Unless `strict`, a broken row ends them."""
    if text.count("\n") > SHEET_ROWS or text.count("\r") > SHEET_ROWS:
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


def _separator(text: str, spaces: bool) -> str:
    """The separator that frees the most numbers. Spaces count only if nothing else splits."""
    head = text[:_SEPARATOR_CHARACTERS]

    def score(sep: str) -> tuple[int, int, int]:
        """Decimal commas free as many numbers as the tabs do, but do not split the header."""
        rows = itertools.islice(_split(head, sep, strict=False), _SEPARATOR_ROWS)
        split = [cells for _, cells in rows if len(cells) > 1]
        freed = (c for cells in split for c in cells if "\t" not in c.strip())
        return sum(is_value(as_cell(c)) for c in freed), len(split), head.count(sep)

    scores = {sep: score(sep) for sep in ",\t;|"}
    best = max(scores, key=scores.__getitem__)
    return " " if spaces and score(" ")[0] > _SPACE_HANDICAP * scores[best][0] else best
