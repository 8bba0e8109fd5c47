"""The random keys of `sweep(draws=)`, and the users' functions that take them."""

import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import UInt32

from jaxgame.common._errors import InputError


class Stream(enum.Enum):
    """Who gets a key. With one key for all, a random start would copy the random game's numbers.

    A value is folded into the draw's key. `jax.random.split` folds in 0, 1, 2 and so on, so these
    come from the other end of the range. Stored results depend on them.
    """

    MODEL = None
    X0 = 2**32 - 1
    MEASURE = 2**32 - 2


def tickets(seed: int, draws: np.ndarray) -> UInt32[np.ndarray, "point 3"]:
    """What each point's keys are made from: the seed's two halves, and the draw's number.

    They are inputs of the compiled code, so that a new seed compiles nothing.
    """
    return np.stack(np.broadcast_arrays(seed >> 32, seed % 2**32, draws), axis=-1).astype(np.uint32)


EXAMPLE_TICKET = tickets(0, np.zeros((), int))


def key_of(ticket: UInt32[Array, "3"], stream: Stream) -> Array:
    """`fold_in(key(seed), draw)` for the model, and a key folded from that for the others."""
    key = jax.random.fold_in(jax.random.wrap_key_data(ticket[:2], impl="threefry2x32"), ticket[2])
    return key if stream.value is None else jax.random.fold_in(key, np.uint32(stream.value))


def _arguments(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return {}


def takes_key(what: str, function: Callable[..., Any], given: int, has_draws: bool) -> bool:
    """Whether to pass a key to a function that is also passed `given` arguments by position.

    Without draws no function gets one, and an argument named `key` is like any other.
    """
    key = _arguments(function).get("key")
    if key is None or key.kind in (key.VAR_POSITIONAL, key.VAR_KEYWORD):
        return False
    if has_draws:
        return not (isinstance(function, functools.partial) and "key" in function.keywords)
    try:
        inspect.signature(function).bind(*[None] * given)
    except TypeError:
        if key.default is key.empty:
            raise InputError(
                f"{what} needs 'key'. For a random key, pass `draws=100` to the sweep, or "
                "`draws=1` for a single one."
            ) from None
    return False


def call(function: Callable[..., Any], *others: Any, key: Array | None) -> Any:
    """Call a function with these arguments in order, and any key where its `key` stands."""
    if key is None:
        return function(*others)
    arguments = _arguments(function)
    if len(arguments) == 1:  # A random start may have no use for the model.
        others = ()
    place = list(arguments).index("key")
    if arguments["key"].kind == inspect.Parameter.KEYWORD_ONLY or place > len(others):
        return function(*others, key=key)
    return function(*others[:place], key, *others[place:])
