"""What a command prints: its result on standard output, and notes on standard error."""

import dataclasses
import enum
import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Report:
    """A command's result: `text` for people, `data` for `--json`, and the exit status."""

    text: str
    data: Any
    status: int = 0

    def json(self) -> str:
        """Strict JSON: NaN and infinities become null, and a complex number [real, imaginary]."""
        return json.dumps(_jsonable(self.data), allow_nan=False)


def _jsonable(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return _jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def note(message: str) -> None:
    """Tell the user something that is no part of the result."""
    print(message, file=sys.stderr, flush=True)


def columns(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as aligned text, with floats to six figures."""
    cells = [[f"{v:.6g}" if isinstance(v, float | complex) else str(v) for v in r] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def counted(title: str, counts: Mapping[str, int], total: int) -> str:
    """A table of how many points fall under each name."""
    width = max(len(f"{total:,}"), len("points"))
    rows = [(name, f"{n:{width},}", f"{n / total:7.2%}") for name, n in counts.items()]
    return columns([(title, "points".rjust(width), ""), *rows])
