"""Tell a user's code from a library's, and name the line at which it failed, and the fix."""

import contextlib
import csv
import functools
import glob
import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxgame.common._errors import InputError

# These may be installed in place, as a user's own code is, and are still not the user's.
_LIBRARIES = (
    *("jaxgame", "jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy"),
    "cloudpickle",
)
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
# A cluster's environment modules each put a folder of such a name on `PYTHONPATH`.
_SITE_NAMES = ("site-packages", "dist-packages")
_ADVICE: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "Python cannot branch on the state or a parameter (`if`, `and`, `min`, `max`). "
        "Use `jnp.where(condition, a, b)`, `&`, `jnp.minimum` or `jnp.maximum`.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "NumPy cannot take the state or a parameter. Use `jax.numpy` in its place.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "A loop's length or a list's index cannot be a parameter. Use a plain Python integer.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "`math`, `float()` and NumPy arrays cannot take the state or a parameter. "
        "Use `jax.numpy`, and return a list or `jnp.array([...])`.",
    ),
)


@functools.cache
def _installed() -> tuple[str, ...]:
    paths = [sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")]
    return (*paths, *site.getsitepackages(), site.getusersitepackages())


@functools.cache
def _recorded(folder: str) -> frozenset[str]:
    """The files that an installer says it has put in a folder, as `pip --target` does.

    The folder alone is no sign, since the user's own files may lie beside them.
    """
    files: set[str] = set()
    for record in glob.glob(os.path.join(glob.escape(folder), "*.dist-info", "RECORD")):
        with contextlib.suppress(OSError, ValueError, csv.Error):
            rows = csv.reader(Path(record).read_text(encoding="utf-8").splitlines())
            files.update(os.path.normpath(os.path.join(folder, row[0])) for row in rows if row)
    return frozenset(files)


def _is_installed(file: str) -> bool:
    """Whether a file came with Python or a package, be that found through `PYTHONPATH`."""
    if file.startswith(_installed()):
        return True
    file = os.path.abspath(file)
    folders = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
    return any(
        os.path.basename(folder) in _SITE_NAMES or file in _recorded(folder)
        for folder in folders
        if file.startswith(folder + os.sep)
    )


def is_library(module: str | None) -> bool:
    """Whether the module of this name is part of Python or of an installed package."""
    if module == "__main__":  # In a notebook its file may be that of the kernel.
        return False
    root = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(module or ""), "__dict__", {}).get("__file__")
    if file is None:
        return root in sys.stdlib_module_names or root in _LIBRARIES
    return root in _LIBRARIES or _is_installed(file)


@contextlib.contextmanager
def user_code(what: str) -> Iterator[None]:
    """Turn a failure while tracing users' code into an error that names the line and the fix."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        causes = (error, error.__cause__)
        advice = next(
            (text for kind, text in _ADVICE if any(isinstance(c, kind) for c in causes)),
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.300}",
        )
        frames = traceback.extract_tb(error.__traceback__)
        outside = [f for f in frames if not f.filename.startswith((_OURS, "<frozen"))]
        theirs = [f for f in outside if not _is_installed(f.filename)]
        place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        line = f":\n    {theirs[-1].line}\n" if theirs and theirs[-1].line else ". "
        raise InputError(f"{what} failed{place}{line}{advice}") from None
