"""Keep Ctrl-C working while compiled code runs."""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

# After `keep_threads`: the inbox of each thread that has nothing to do.
_idle: list[queue.SimpleQueue[Callable[[], None]]] | None = None


def together(functions: Sequence[Callable[[], T]]) -> list[T]:
    """Call the functions in threads and wait. After Ctrl-C they run on, and results are dropped.

    Python handles a signal only between its own instructions, never inside a foreign call.
    """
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

    if _idle is None:
        threading.Thread(target=work, daemon=daemon).start()
    else:
        _in_a_kept_thread(work, _idle)
    return future


def keep_threads() -> None:
    """From now on, use threads again and let none end.

    This is for a forked process. When a thread ends there, glibc unmaps the stacks of the threads
    that were lost, and XLA then crashes as it tries to wake them.
    """
    global _idle
    _idle = []


def _in_a_kept_thread(work: Callable[[], None], idle: list[queue.SimpleQueue]) -> None:
    def serve() -> None:
        while True:
            inbox.get()()
            idle.append(inbox)

    try:
        inbox = idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=serve, daemon=True).start()
    inbox.put(work)


def results(
    futures: Sequence[Future[T]], *, meanwhile: Callable[[], bool] = bool, patience: float = 0.01
) -> list[T]:
    """Wait for them all. After `patience` seconds, call `meanwhile` for as long as it has work."""
    while wait(futures, timeout=patience).not_done and meanwhile():
        pass
    while wait(futures, timeout=0.1).not_done:
        pass
    return [future.result() for future in futures]
