"""Keep what took long to compile."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import cachetools

F = TypeVar("F", bound=Callable[..., Any])


def cached(size: int, key: Callable[..., Hashable]) -> Callable[[F], F]:
    """A decorator like `functools.lru_cache`, whose key is a function of the arguments.

    The key must cover all the code that is traced: see `common._code.Code`.
    """
    return cachetools.cached(cachetools.LRUCache(size), key, threading.Lock())  # type: ignore[return-value]
