"""What tells one plain Python function from another, for a store.

`common/_code.py` knows JAX code by its trace. A function that cannot be traced is known by its
bytecode and by everything that it reaches by name: globals, its closure, defaults, and in turn
the same of each function and class of the user's own among those.
"""

import argparse
import dataclasses
import dis
import enum
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxgame.common._user_code import is_library
from jaxgame.lanes._forks import fork_guard

_SIMPLE = numbers.Number | str | bytes | range | enum.Enum | os.PathLike | None

Contents = dict[str, str]
"""A text for each thing that a function reaches, under a path such as `/helper/LIMIT`."""


def contents(function: Any) -> Contents:
    """The function's code, and the present values of all that it reaches."""
    found: Contents = {}
    code_seen: set[int] = set()

    def visit(path: str, value: Any, holders: frozenset[int]) -> None:
        found[path], parts = _described(value)
        if id(value) in holders or id(value) in code_seen:
            return
        if isinstance(value, types.FunctionType | type):
            code_seen.add(id(value))
        for name, part in parts.items():
            visit(f"{path}/{name}", part, holders | {id(value)})

    visit("", function, frozenset())
    return found


def changed(before: Contents, after: Contents) -> list[str]:
    """The outermost paths at which two readings differ."""
    paths: list[str] = []
    for path in before | after:  # A thing comes before its parts.
        if before.get(path) != after.get(path) and not _is_within(path, paths):
            paths.append(path)
    return paths


def digest(found: Contents, without: Collection[str]) -> str:
    """A hash of the contents, less what lies at or within some paths."""
    kept = [text for path, text in found.items() if not _is_within(path, without)]
    return hashlib.sha256(repr(kept).encode()).hexdigest()


def _is_within(path: str, others: Collection[str]) -> bool:
    return any(f"{path}/".startswith(f"{other}/") for other in others)


def _described(value: Any) -> tuple[str, Mapping[Any, Any]]:
    """A text for the thing itself, the same in every process; and its parts by name."""
    kind = type(value)
    if kind is types.FunctionType and value.__globals__.get("__name__") == fork_guard.__module__:
        value = value.__wrapped__  # Released stores know our public functions without their guard.
    if isinstance(value, _SIMPLE):
        return repr(value), {}
    if isinstance(value, types.ModuleType):
        return value.__name__, {}
    # A library's wrapper borrows the `__module__` of what it wraps, but keeps its own globals.
    if isinstance(value, types.FunctionType) and not is_library(value.__globals__.get("__name__")):
        return _of_function(value)
    if isinstance(value, type) and not is_library(value.__module__):
        return _of_class(value)
    if isinstance(value, types.MethodType):
        return "method", {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return "partial", {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, property | functools.cached_property):
        return "property", {"get": value.fget if isinstance(value, property) else value.func}
    if isinstance(value, Mapping):
        return repr([_described(key)[0] for key in value]), dict(enumerate(value.values()))
    if isinstance(value, set | frozenset):
        return repr(sorted(_described(item)[0] for item in value)), {}
    if isinstance(value, list | tuple):
        if all(isinstance(item, _SIMPLE) for item in value):
            return repr(list(value)), {}
        return f"{len(value)} items", dict(enumerate(value))
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}", {}
    if hasattr(kind, "__array__"):
        return _of_array(value), {}
    if callable(value) and (wrapped := getattr(value, "__wrapped__", None)) is not None:
        return "wrapper", {"wrapped": wrapped}  # As `jax.jit` and `functools.cache` make.
    is_record = isinstance(value, types.SimpleNamespace | argparse.Namespace)
    if is_record or dataclasses.is_dataclass(value) or not is_library(kind.__module__):
        return "object", {"__class__": kind, **getattr(value, "__dict__", {})}
    # Whatever else a library made is known by name: a logger or a lock holds nothing that counts.
    return str(getattr(value, "__name__", kind.__qualname__)), {}


def _of_array(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # An xarray Dataset, for one, refuses.
        return type(value).__qualname__
    if array.dtype.kind in "OT":  # Its bytes would be addresses.
        return repr([_described(item)[0] for item in array.flat])
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _of_class(kind: type) -> tuple[str, dict[str, Any]]:
    members = {
        name: member
        for name, member in vars(kind).items()
        # Python's own entries hold the docstring and line numbers.
        if name in ("__call__", "__init__", "__post_init__") or not name.startswith(("__", "_abc"))
    }
    # A model's methods are wrapped by equinox, and static ones by Python.
    unwrapped = {n: getattr(m, "__func__", getattr(m, "method", m)) for n, m in members.items()}
    return "class", {"__bases__": kind.__bases__, **unwrapped}


def _of_function(function: types.FunctionType) -> tuple[str, dict[str, Any]]:
    codes = list(_with_nested(function.__code__))
    parts: dict[str, Any] = {"defaults": (function.__defaults__, function.__kwdefaults__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        parts[name] = None if cell == types.CellType() else cell.cell_contents
    steps = [step for code in codes for step in dis.get_instructions(code)]
    for step in steps:
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            parts[step.argval] = function.__globals__[step.argval]
    # Of a module of the user's own, count what has a name that the function mentions.
    mentioned = dict.fromkeys(name for code in codes for name in code.co_names)
    for label, part in list(parts.items()):
        if isinstance(part, types.ModuleType) and not is_library(part.__name__):
            parts |= {f"{label}.{n}": vars(part)[n] for n in mentioned if n in vars(part)}
    # Operations and their arguments' values, which leaves out comments, docstrings and lines.
    text = [
        (step.opname, step.arg if step.opcode not in dis.hasconst else _constant(step.argval))
        for step in steps
    ]
    return repr((text, [code.co_names for code in codes])), parts


def _constant(value: Any) -> str:
    """A set's order and a nested function's address differ from one process to the next."""
    return _described(value)[0] if isinstance(value, frozenset | types.CodeType) else repr(value)


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_nested(constant)
