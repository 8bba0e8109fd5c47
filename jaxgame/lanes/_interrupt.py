"""Keep Ctrl-C working while compiled code runs."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")


def interruptible(function: Callable[[], T]) -> T:
    """Call `function` in a thread and wait. After Ctrl-C it runs on, and its result is dropped.

    Python handles a signal only between its own instructions, never inside a foreign call.
    """
    return together([function])[0]


def together(functions: Sequence[Callable[[], T]]) -> list[T]:
    """Call the functions side by side, as `interruptible` calls one, and wait for them all."""
    if len(functions) == 1 and threading.current_thread() is not threading.main_thread():
        return [functions[0]()]

    def work(function: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future[T]] = [Future() for _ in functions]
    for pair in zip(functions, futures, strict=True):
        threading.Thread(target=work, args=pair, daemon=True).start()
    while wait(futures, timeout=0.1).not_done:
        pass
    return [future.result() for future in futures]
