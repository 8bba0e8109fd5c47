"""Import slow modules only when they are used, or while Python would otherwise wait."""

import importlib
import sys
from typing import Any

_wanted: list[str] = []


class OnFirstUse:
    """Stands for a module, and imports it when one of its names is read.

    Unlike importlib's `LazyLoader` it puts nothing in `sys.modules`, where any code that looks
    through the loaded modules would set the import off.
    """

    def __init__(self, module: str):
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest and pickle probe for these.
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


def want(*modules: str) -> None:
    """Name modules that this process will need once its sweep is done, in order."""
    _wanted.extend(module for module in modules if module not in _wanted)


def load_one() -> bool:
    """Import the first of those that is not yet there, and say whether there was one."""
    missing = next((module for module in _wanted if module not in sys.modules), None)
    if missing:
        importlib.import_module(missing)
    return bool(missing)
