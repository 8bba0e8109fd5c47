"""TOML within stated limits, so that no file can exhaust time, memory or the stack."""

import datetime
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxgame.common._errors import InputError

MAX_BYTES = 2**20
MAX_DEPTH = 16
# Strings of the four kinds, and comments.
# Each closing quote is optional, so that an unclosed string is scanned only once.
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)
# A dotted key of more than MAX_DEPTH parts.
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{MAX_DEPTH}}}")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. They hold only text, truth values, 64-bit numbers, lists and tables."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than a spec may be (1 MiB).")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. A spec is a TOML file.") from None
    too_deep = InputError(f"{path} nests deeper than a spec may ({MAX_DEPTH} levels).")
    if _LONG_KEY.search(_TEXT.sub("", text)):  # The parser's cost is the square of a key's parts.
        raise too_deep
    try:
        tables = tomllib.loads(text)
        _check(tables, "", 0)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not a valid spec: {error!s:.200}.{_hint(text)}") from None
    return tables


def _hint(text: str) -> str:
    match = re.search(r"^[ \t]*+(\w++\[[\d, ]++\])[ \t]*+=", text, re.MULTILINE)
    return f' A key with brackets needs quotes: "{match[1]:.60}" = ...' if match else ""


def _check(value: Any, key: str, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict):
        for name, item in value.items():
            _check(item, name, depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check(item, key, depth + 1)
    elif isinstance(value, datetime.date | datetime.time):
        raise ValueError(f"`{key}` is a date or a time of day, which nothing takes")
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise ValueError(f"`{key}` is an integer of more than 64 bits")
