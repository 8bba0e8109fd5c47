"""A model as the call that makes it, with its values; and its parameters as a table.

Nothing may be keyed by this text, which rounds arrays and leaves out the middle of large ones.
"""

import dataclasses
import functools
import inspect
import itertools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._arrays import is_traced
from jaxgame.common._display import Block, Verbatim, listed
from jaxgame.common._labelled import labelled, require_values
from jaxgame.common._text import cell_text, printable
from jaxgame.models._constructor_arguments import arguments_of
from jaxgame.models._declarations import declared
from jaxgame.models._parameters import aliases, parameters
from jaxgame.models._ranges import Range
from jaxgame.models._space import SUMMED, Space

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_WIDTH, _INDENT = 88, "    "
# An array or a list of more entries than this shows only so many at each end of a long axis.
_MOST_ENTRIES, _AT_AN_END = 64, 3


def as_call(thing: Any) -> str:
    """A model or an event as `Name(argument=value, ...)`."""
    parts = [f"{name}={_text(value)}" for name, value in _shown_arguments(thing).items()]
    return _enclosed(f"{type(thing).__name__}(", parts, ")")


def model_blocks(model: Any) -> list[Block]:
    """For a notebook: the call, and the short names by which a sweep may vary it."""
    short = [f"{alias} = {path}" for alias, path in aliases(model).items()]
    return [Verbatim(repr(model)), f"Short names: {listed(short, 12)}" if short else ""]


def _shown_arguments(thing: Any) -> dict[str, Any]:
    """For a class of ours, its constructor's arguments less the defaults. Else, its fields."""
    if _is_ours(thing):
        try:
            given, signature = arguments_of(thing), inspect.signature(type(thing).__init__)
            return {
                n: v
                for n, v in given.items()
                if not _is_default(signature.parameters[n].default, v)
            }
        except Exception:
            # JAX fills a model with anything, as in `in_axes`, and a debugger shows one that is
            # half built. Neither has arguments, and printing must not fail.
            pass
    names = [field.name for field in dataclasses.fields(thing) if field.repr]
    return {name: vars(thing)[name] for name in names if name in vars(thing)}


def _is_ours(thing: Any) -> bool:
    return type(thing).__module__.startswith("jaxgame.")


def _is_default(default: Any, value: Any) -> bool:
    if isinstance(value, Mapping):
        return default is None and not value
    return value is None or (isinstance(value, str | int | float) and value == default)


def _text(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _array_text(value)
    if hasattr(value, "toarray"):
        if value.shape[0] * value.shape[1] <= _MOST_ENTRIES:
            return _array_text(value.toarray())
        return f"<sparse, {value.shape[0]} x {value.shape[1]}, {value.nnz:,} entries>"
    if isinstance(value, Mapping):
        return _enclosed("{", _ends([*value.items()], lambda k: f"{k[0]!r}: {_text(k[1])}"), "}")
    if isinstance(value, list):
        return _enclosed("[", _ends(value, _text), "]")
    if isinstance(value, tuple):
        parts = _ends(value, _text)
        return f"({parts[0]},)" if len(parts) == 1 else _enclosed("(", parts, ")")
    if isinstance(value, Space):
        return _space_text(value)
    if isinstance(value, str):
        return _string_text(value)
    if callable(value) and not hasattr(value, "vector_field"):  # A model may be callable too.
        if _is_ours(value) and hasattr(value, "text"):
            return _text(value.text)
        function = value.func if isinstance(value, functools.partial) else value
        return f"<function {str(getattr(function, '__name__', type(value).__name__)).strip('<>')}>"
    if isinstance(value, Range) or type(value).__repr__ is eqx.Module.__repr__:
        return as_call(value)
    return repr(value)


def _space_text(space: Space) -> str:
    """Its own text may have a block for each state, and cannot change, since stores record it."""
    parts = []
    for kind, blocks in itertools.groupby(space._blocks, lambda block: block[0]):
        sizes = [size for _, size in blocks]
        parts += [f"Space.{kind}({size})" for size in (sizes if kind in SUMMED else [sum(sizes)])]
    return " * ".join(_ends(parts, str))


def _string_text(text: str) -> str:
    """Equations keep their lines."""
    lines = textwrap.dedent(text).strip().splitlines()
    if len(lines) < 2:
        return repr(text)
    return "\n".join(['"""', *(printable(line).rstrip() for line in lines), '"""'])


def _array_text(array: Any) -> str:
    if is_traced(array):
        return f"<traced, shape {array.shape}>"
    if not jax.dtypes.issubdtype(array.dtype, np.number):
        return repr(array)
    if not array.ndim:
        return cell_text(array.item())
    text = np.array2string(
        np.asarray(array),
        max_line_width=_WIDTH,
        separator=", ",
        threshold=_MOST_ENTRIES,
        edgeitems=_AT_AN_END,
        formatter={"float_kind": "{:.6g}".format, "int_kind": str},
    )
    lines = [line[1:] for line in text.splitlines() if line]  # Less the outer bracket's column.
    text = f"[{' '.join(map(str.strip, lines))}"
    if len(text) > _WIDTH // 2 and len(lines) > 1:  # A row to a line.
        text = _lines("[", [*lines[:-1], lines[-1][:-1]], "]")
    is_cut = array.size > _MOST_ENTRIES and max(array.shape) > 2 * _AT_AN_END
    return f"{text} <shape {array.shape}>" if is_cut else text


def _ends(items: Any, text: Any) -> list[str]:
    if len(items) <= _MOST_ENTRIES:
        return list(map(text, items))
    gap = f"<{len(items) - 2 * _AT_AN_END:,} more>"
    return [*map(text, items[:_AT_AN_END]), gap, *map(text, items[-_AT_AN_END:])]


def _enclosed(opening: str, parts: list[str], closing: str) -> str:
    """On one line if that fits, and else an argument to a line; a list's items fill the lines."""
    line = ", ".join(parts)
    if len(opening + line) < _WIDTH and "\n" not in line:
        return opening + line + closing
    lines: list[str] = []
    for part in parts:
        fills = len(opening) == 1 and "\n" not in line
        if fills and lines and len(lines[-1] + part) < _WIDTH - 2 * len(_INDENT):
            lines[-1] += f" {part},"
        else:
            lines.append(f"{part},")
    return _lines(opening, lines, closing)


def _lines(opening: str, lines: list[str], closing: str) -> str:
    return "\n".join([opening, textwrap.indent("\n".join(lines), _INDENT), closing])


def parameter_table(model: Any) -> "pd.DataFrame":
    """A row for each entry of each parameter, named as a sweep's axis would be."""
    import pandas as pd

    require_values(model)
    whole = {name: np.asarray(value) for name, value in parameters(model).items()}
    names = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, value in whole.items()
        for index in np.ndindex(value.shape)
    ]
    short = {path: alias for alias, path in reversed(aliases(model).items())}
    values = np.concatenate([np.zeros(0), *(value.ravel() for value in whole.values())])
    columns = {"value": values, "alias": [short.get(name, "") for name in names]}
    if meanings := {entry.parameter: entry.meaning for entry in declared(model).notation}:
        columns["meaning"] = [meanings.get(name.partition("[")[0], "") for name in names]
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def parameter_dataset(model: Any) -> "xr.Dataset":
    """A variable for each whole parameter, with its axes named as in a sweep."""
    require_values(model)
    variables = {
        name: ([f"{name}_dim{i}" for i in range(value.ndim)], value)
        for name, value in parameters(model).items()
    }
    return labelled("model", [], variables, {}, name=type(model).__name__)
