"""Name the line at which a user's code failed, and the fix."""

import contextlib
import os
import sysconfig
import traceback
from collections.abc import Iterator

import jax

from jaxgame.common._errors import InputError

_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib")),
)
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
        theirs = [f for f in frames if not f.filename.startswith((*_LIBRARIES, "<frozen"))]
        place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        line = f":\n    {theirs[-1].line}\n" if theirs and theirs[-1].line else ". "
        raise InputError(f"{what} failed{place}{line}{advice}") from None
