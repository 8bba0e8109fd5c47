"""The functions that the models use: JAX's on JAX's arrays, and NumPy's on anything else.

So one text of a model serves both jaxgame and the referee, which runs no JAX.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

_side: bool | None = None


def _library(*values: Any) -> Any:
    plain = (np.ndarray, np.generic, float, int)
    return np if all(isinstance(value, plain) for value in values) else jnp


def _either(name: str) -> Callable[..., Any]:
    return lambda *values: getattr(_library(*values), name)(*values)


cos, exp, expm1, heaviside = map(_either, ["cos", "exp", "expm1", "heaviside"])
log, log1p, maximum, minimum = map(_either, ["log", "log1p", "maximum", "minimum"])


def argmax(*values: Any) -> Any:
    return _library(*values).argmax(_library(*values).array(values), axis=0)


def where(condition: Any, a: Any, b: Any) -> Any:
    return _library(condition, a, b).where(condition if _side is None else _side, a, b)


def sign(x: Any) -> Any:
    return _library(x).sign(x) if _side is None else 2.0 * _side - 1


@contextlib.contextmanager
def on_side(positive: bool) -> Iterator[None]:
    """Holds `where` and `sign` to one branch, which extends that side's field past a switch."""
    global _side
    _side = positive
    try:
        yield
    finally:
        _side = None
