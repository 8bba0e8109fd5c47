"""`jaxgame info`."""

import argparse
import contextlib
import json
import textwrap
from typing import Any

from jaxgame.cli._report import Report, counted
from jaxgame.cli._store_argument import add_store_argument
from jaxgame.common._text import columns, printable

# A large model's parameters would otherwise fill the screen.
_MAX_WIDTH = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store_argument(parser)


def run(args: argparse.Namespace) -> Report:
    from jaxgame.sweeps.store._opening import open_store, store_progress

    ds = open_store(args.store)
    attrs = {name: _decoded(value) for name, value in ds.attrs.items()}
    dims = {str(dim): _extent(ds[dim].values) for dim in ds.dims}
    variables = {name: {"dims": v.dims, "dtype": str(v.dtype)} for name, v in ds.data_vars.items()}
    data: dict[str, Any] = {"attributes": attrs, "dimensions": dims, "variables": variables}
    parts = []
    if attrs.get("kind") == "sweep":
        progress = store_progress(args.store)
        done, total = progress.done, progress.total
        counts = {name: n for name, n in progress.counts.items() if n}
        counts |= {"PENDING": total - done} if done < total else {}
        data |= {"done": done, "points": total, "running": progress.running, "status": counts}
        state = "finished" if done == total else "unfinished; the same sweep resumes it"
        state = "a sweep is writing it" if progress.running else state
        parts += [f"{done:,} of {total:,} points done: {state}", counted("status", counts, total)]
    extents = [(dim, *extent.values()) for dim, extent in dims.items()]
    shapes = [(name, v.dtype, ", ".join(map(str, v.dims))) for name, v in ds.data_vars.items()]
    parts += [
        columns([("dimension", "length", "first", "last"), *extents]),
        columns([("variable", "type", "dimensions"), *shapes]),
        columns((name, _shortened(str(value))) for name, value in ds.attrs.items() if value != ""),
    ]
    if equations := _equations(attrs.get("recipe")):
        parts.append("\n".join(["equations", *(f"  {printable(line)}" for line in equations)]))
    return Report("\n\n".join(parts), data)


def _equations(recipe: Any) -> list[str]:
    """The lines of any `Equations` in a recipe."""
    if not isinstance(recipe, dict):
        return []
    if isinstance(text := recipe.get("text"), str):
        return textwrap.dedent(text).strip().splitlines()
    return [line for part in recipe.values() for line in _equations(part)]


def _extent(values: Any) -> dict[str, Any]:
    first, last = values[[0, -1]].tolist() if len(values) else (None, None)
    return {"length": len(values), "first": first, "last": last}


def _decoded(value: Any) -> Any:
    """An attribute, which holds JSON where it is nested."""
    if isinstance(value, str) and (value.startswith(("{", "[")) or value == "null"):
        with contextlib.suppress(ValueError):
            return json.loads(value)
    return value


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_WIDTH else f"{text[:_MAX_WIDTH]}... (--json shows all)"
