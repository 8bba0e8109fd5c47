"""What a command prints: its result on standard output, and notes on standard error."""

import dataclasses
import json
import sys
from collections.abc import Mapping
from typing import Any

from jaxgame.common._text import columns, jsonable


@dataclasses.dataclass(frozen=True)
class Report:
    """A command's result: `text` for people, `data` for `--json`, and the exit status."""

    text: str
    data: Any
    status: int = 0

    def json(self) -> str:
        return json.dumps(jsonable(self.data), allow_nan=False)


def note(message: str) -> None:
    """Tell the user something that is no part of the result."""
    print(message, file=sys.stderr, flush=True)


def public_fields(result: Any) -> dict[str, Any]:
    """A dataclass's fields by name, less those that are its own business."""
    names = (field.name for field in dataclasses.fields(result))
    return {name: getattr(result, name) for name in names if not name.startswith("_")}


def counted(title: str, counts: Mapping[str, int], total: int) -> str:
    """A table of how many points fall under each name."""
    width = max(len(f"{total:,}"), len("points"))
    rows = [(name, f"{n:{width},}", f"{n / total:7.2%}") for name, n in counts.items()]
    return columns([(title, "points".rjust(width), ""), *rows])
