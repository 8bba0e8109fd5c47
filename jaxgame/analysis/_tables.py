"""Results as short plain-text tables."""

from collections.abc import Iterable, Sequence
from typing import Any


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns. Numbers get six digits, and None an empty cell."""
    cells = [list(head), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _cell(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def complex_text(value: complex) -> str:
    return f"{value.real:.6g} ± {abs(value.imag):.6g}i" if value.imag else f"{value.real:.6g}"
