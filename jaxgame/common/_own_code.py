"""What tells this package's code in one process from that in another, without a trace.

A trace may be kept on disk only under a key that covers all that went into it. So this errs on one
side: whatever it cannot describe in full raises `Unknown`, and is then traced again.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import numbers
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgame.common._code import IN_FINGERPRINT, Code
from jaxgame.common._user_code import is_library

_PACKAGE = "jaxgame"
_ROOT = Path(__file__).parents[1]
# The libraries that have a hand in a trace or in its constants.
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "numpy", "scipy")
_SIMPLE = (type(None), bool, int, float, complex, str, bytes, range, type(...))


class Unknown(Exception):
    """Something has no description that is sure to change whenever it does."""


def _root(module: str | None) -> str:
    return (module or "").partition(".")[0]


class Description:
    """Texts for values, which are equal in two processes only if the values behave alike.

    Attributes:
        modules: Those of this package whose classes and functions have been named.
        has_users_function: Whether a field was passed over as `IN_FINGERPRINT`.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.has_users_function = False

    def of(self, value: Any) -> str:
        kind = type(value)
        if kind in _SIMPLE or isinstance(value, np.dtype):
            return repr(value)
        if isinstance(value, type | types.FunctionType):
            return self._name(value)
        if isinstance(value, enum.Enum):
            return f"{self._name(kind)}({value.value!r})"
        if isinstance(value, jax.ShapeDtypeStruct):
            return f"{value.dtype}{value.shape}"
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, Code):
            if not value.whole:
                raise Unknown("code that its trace does not show")
            return repr(value.digest)
        if isinstance(value, dict | tuple | list):
            parts: Iterable[str] = map(self.of, value.items() if isinstance(value, dict) else value)
        elif dataclasses.is_dataclass(value):
            parts = self._fields(value)
        elif _root(kind.__module__) == _PACKAGE and kind.__bases__ == (object,):
            # Its attributes, whether they lie in a dictionary or in slots.
            parts = map(self.of, [object.__getstate__(value)])
        else:
            raise Unknown(f"an object of {kind}")
        return f"{self._name(kind)}({', '.join(parts)})"

    def _fields(self, instance: Any) -> Iterator[str]:
        """Those that count for equality, which for a loop implies equal code."""
        for field in dataclasses.fields(instance):
            value = getattr(instance, field.name)
            if IN_FINGERPRINT.items() <= field.metadata.items() and callable(value):
                self.has_users_function = True
                yield "a function"
            elif field.compare:
                yield self.of(value)

    def _name(self, thing: Any) -> str:
        """A name will do only for what is ours or a library's, and can be found under that name."""
        module, name = thing.__module__, thing.__qualname__
        if _root(module) not in (_PACKAGE, "builtins", *_LIBRARIES):
            raise Unknown(f"{module}.{name}, which is a user's")
        if getattr(sys.modules.get(module), name, None) is not thing:
            raise Unknown(f"{module}.{name}, which may have a closure")
        if _root(module) == _PACKAGE:
            self.modules.add(module)
        return f"{module}.{name}"


def state_of_package(modules: Iterable[str]) -> bytes:
    """A hash of the package's source, of these modules as they are now, and of their setting."""
    files = tuple(sorted(path for end in ("py", "ll") for path in _ROOT.rglob(f"*.{end}")))
    imported_at = sys.modules[_PACKAGE]._imported_at
    try:
        # A copy or an installer can set a file's time of modification, but not of its last change.
        times = [max(stat.st_mtime, stat.st_ctime) for stat in map(Path.stat, files)]
        if not times or max(times) >= imported_at:
            raise Unknown("source that is not what this process has loaded")
        parts = (_source(files), _versions(), sorted(jax.config.values.items()), _loaded(modules))
    except (OSError, importlib.metadata.PackageNotFoundError) as error:
        raise Unknown("source or a version that cannot be read") from error
    return hashlib.sha256(ascii(parts).encode()).digest()


@functools.lru_cache(1)
def _source(files: tuple[Path, ...]) -> list[tuple[str, str]]:
    return [(str(f.relative_to(_ROOT)), hashlib.sha256(f.read_bytes()).hexdigest()) for f in files]


@functools.cache
def _installed() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _LIBRARIES}


def _versions() -> list[str]:
    """As installed, since not every library is loaded; a loaded one must be the same."""
    for name, version in _installed().items():
        if getattr(sys.modules.get(name), "__version__", version) != version:
            raise Unknown(f"a {name} other than the installed one")
    return [sys.version, *_installed().values()]


def _loaded(roots: Iterable[str]) -> list[tuple[str, list[str]]]:
    """The functions, classes and constants of some modules, and of all of ours that they import.

    The source alone would miss a threshold or a function that was replaced in a notebook or a test.
    """
    found: dict[str, list[str]] = {}
    waiting = list(roots)

    def members(holder: Any) -> Iterator[str]:
        for name, value in sorted(vars(holder).items()):
            if name.isupper() and not callable(value):
                yield f"{name} = {_constant(value)}"
            elif (text := member(value, holder)) is not None:
                yield f"{name} = {text}"

    def member(value: Any, holder: Any) -> str | None:
        if isinstance(value, types.ModuleType):
            waiting.append(value.__name__)
            return value.__name__
        if isinstance(value, type):
            waiting.append(value.__module__)
            is_home = value.__module__ == holder.__name__
            return repr(list(members(value))) if is_home else _checked(value.__module__, value)
        if isinstance(value, property | functools.cached_property):
            value = value.fget if isinstance(value, property) else value.func
        if isinstance(value, classmethod | staticmethod):
            value = value.__func__
        if not callable(value):
            return None
        if not isinstance(function := inspect.unwrap(value), types.FunctionType):
            return _checked(type(function).__module__, type(function)) + _constant(function)
        if isinstance(value, types.FunctionType):  # A wrapper borrows names, but not its globals.
            _checked(value.__globals__.get("__name__"), value)
        waiting.append(module := function.__globals__.get("__name__", ""))
        parts = (function.__code__, function.__defaults__, function.__kwdefaults__)
        return _checked(module, function) + (_constant(parts) if _root(module) == _PACKAGE else "")

    while waiting:
        name = waiting.pop()
        if _root(name) == _PACKAGE and name not in found:
            module = sys.modules.get(name)
            # A package's own names are its modules, which come and go with what else is loaded.
            found[name] = [] if hasattr(module, "__path__") else list(members(module))
    return sorted(found.items())


def _checked(module: str | None, thing: Any) -> str:
    is_generated = (module or "").startswith("namedtuple_")
    if not (is_library(module) or is_generated) or _root(module) == "unittest":
        raise Unknown(f"{module}.{thing.__qualname__}, which has replaced a part of the package")
    return f"{module}.{thing.__qualname__}"


@functools.cache
def _bytecode(code: types.CodeType) -> str:
    text = _constant((code.co_code, code.co_names, code.co_consts))
    return hashlib.sha256(text.encode()).hexdigest()


def _constant(value: Any) -> str:
    """A constant of ours in full where it is plain data or code, and otherwise by its type."""
    if isinstance(value, types.FunctionType | types.CodeType):
        return _bytecode(getattr(value, "__code__", value))
    if isinstance(value, functools.partial):
        value = (value.func, value.args, value.keywords)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict | tuple | list):
        return f"({', '.join(map(_constant, value.items() if isinstance(value, dict) else value))})"
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_constant, value)))
    is_plain = isinstance(value, (*_SIMPLE, np.generic, np.dtype, enum.Enum, numbers.Number))
    if is_plain:
        return repr(value)
    has_name = isinstance(value, type | types.BuiltinFunctionType | np.ufunc)
    return value.__name__ if has_name else type(value).__qualname__
