"""Import slow modules while Python would otherwise wait for LLVM."""

import importlib
import sys

_wanted: list[str] = []


def want(module: str) -> None:
    """Name a module that this process will need once its sweep is done."""
    if module not in _wanted:
        _wanted.append(module)


def load_one() -> None:
    """Import the last named that is not yet there. One takes about as long as a kernel."""
    if missing := [module for module in _wanted if module not in sys.modules]:
        importlib.import_module(missing[-1])
