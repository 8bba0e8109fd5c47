"""Import slow modules while Python would otherwise wait for LLVM."""

import importlib
import sys

_wanted = ["xarray"]


def want(module: str) -> None:
    """Name a module that this process will need once its sweep is done."""
    _wanted.append(module)


def load_one() -> None:
    """Import the first of them that is not yet there. One takes about as long as a kernel."""
    if missing := [module for module in _wanted if module not in sys.modules]:
        importlib.import_module(missing[0])
