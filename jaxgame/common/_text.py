"""Values as text: aligned tables, and strict JSON. This loads nothing heavy."""

import enum
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def cell_text(value: Any) -> str:
    """A table's cell, with floats to six figures."""
    return f"{value:.6g}" if isinstance(value, float | complex) else str(value)


def columns(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as aligned text, with floats to six figures."""
    cells = [list(map(cell_text, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """`columns` under a heading."""
    return columns([head, *rows])


def printable(text: object) -> str:
    """Users' text on one line, without control characters."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def complex_text(value: complex) -> str:
    return f"{value.real:.6g} ± {abs(value.imag):.6g}i" if value.imag else f"{value.real:.6g}"


def jsonable(value: Any) -> Any:
    """For strict JSON: NaN and infinities become null, and a complex number [real, imaginary]."""
    if isinstance(value, enum.Enum):
        return value.name
    if hasattr(value, "__array__"):
        value = value.__array__().tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
