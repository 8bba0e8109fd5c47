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
    return results([begin(function) for function in functions])


def begin(function: Callable[[], T], *, daemon: bool = True) -> Future[T]:
    """Start `function` in a thread. Python's exit waits for it unless it is a `daemon`."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=daemon).start()
    return future


def results(futures: Sequence[Future[T]]) -> list[T]:
    """Wait for them all."""
    while wait(futures, timeout=0.1).not_done:
        pass
    return [future.result() for future in futures]
