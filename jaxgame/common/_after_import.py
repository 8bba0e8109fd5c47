"""Run a function once another library is imported, without importing it ourselves."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def after_import(name: str, then: Callable[[ModuleType], None]) -> None:
    """Call `then` with the module now if it is loaded, and else as soon as anyone has loaded it."""
    if name in sys.modules:
        then(importlib.import_module(name))  # This waits for a thread that is still loading it.
    else:
        sys.meta_path.insert(0, _Watcher(name, then))


class _Watcher:
    """A finder that lets the others find the module, and adds a last step to its loader."""

    def __init__(self, name: str, then: Callable[[ModuleType], None]):
        self._name, self._then = name, then

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._name:
            return None
        others = (f for f in sys.meta_path if hasattr(f, "find_spec") and not _is_watcher(f))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            load(module)
            if module.__name__ == name:  # The loader of a zip file serves all its modules.
                self._then(module)

        spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


def _is_watcher(finder: object) -> bool:
    """By name, since a package that is loaded twice has two classes, which would ask each other."""
    return type(finder).__module__ == __name__
