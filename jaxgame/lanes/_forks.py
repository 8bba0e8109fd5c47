"""Turn the deadlock of a forked process into an error.

A fork copies JAX's queues of work, but not the threads that serve them. Fused kernels and small
operations still run there, and a larger computation waits for ever. XLA decides which is which, so
nothing is refused beforehand: the work runs in a thread, and the caller watches for it to stall.

`import jaxgame` loads this file, which must therefore not import JAX.
"""

import contextlib
import contextvars
import ctypes
import functools
import glob
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, ParamSpec, TypeVar

from jaxgame.common._errors import InputError
from jaxgame.lanes._interrupt import begin, keep_threads

P = ParamSpec("P")
T = TypeVar("T")

# A process is idle if, at so many looks a second apart, no thread wants a core and less than this
# CPU time has gone since the last. Threads that wake only to poll use far less.
_LOOKS, _IDLE_SECONDS = 4, 0.05
# An idle thread in this code waits for XLA, unless its part waits for a disk or a task.
_CALLS_XLA = ("jax.", "equinox.", "jaxgame.")
_OTHER_WAITS = (
    "jaxgame.common._files",
    "jaxgame.sweeps.",
    "jaxgame.lanes._interrupt",
    "jaxgame.cli.",
)

_CAUSE = (
    "This process was forked after JAX had started, and has lost JAX's threads. Start the workers "
    'with "spawn": `multiprocessing.get_context("spawn").Pool()`, or `mp_context=` for a '
    "`ProcessPoolExecutor`. Or use no pool: `jg.sweep` runs on every core."
)

_ANYWHERE = contextlib.nullcontext()
_lost_threads = _stalled = False
_is_watched = contextvars.ContextVar("is_watched", default=False)


def note_forks() -> None:
    """Find out whether this process has lost JAX's threads, and have each fork of it do so."""
    if hasattr(os, "register_at_fork"):  # Windows has no fork.
        os.register_at_fork(after_in_child=_after_fork)
    # A worker may be the first to import this package.
    pools = sys.modules.get("multiprocessing")
    if pools and pools.parent_process() and pools.get_start_method(allow_none=True) == "fork":
        _after_fork()


def _after_fork() -> None:
    global _lost_threads
    # No public function tells this without starting JAX. If the name goes, every fork is watched.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _lost_threads = "jax" in sys.modules and bool(getattr(bridge, "_backends", True))
    _is_watched.set(False)
    if not _lost_threads:
        return
    keep_threads()
    # Lowering waits for MLIR's threads with the GIL held, so that stall could never be reported.
    mlir: Any = sys.modules.get("jax._src.interpreters.mlir")
    if (pool := getattr(mlir, "global_thread_pool", None)) is not None:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(pool))  # To free it is to wait for them too.
        mlir.global_thread_pool = type(pool)()


def fork_guard(function: Callable[P, T]) -> Callable[P, T]:
    """For each public function that computes with JAX. It adds one to a warning's `stacklevel`.

    It also keeps that work on the CPU, where there is a GPU that the user has not asked for.
    """

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        if not _lost_threads or _is_watched.get():
            with _placed(args, kwargs):
                return function(*args, **kwargs)
        if _stalled:  # The rest of a pool's tasks need not wait to learn the same.
            raise InputError(f"JAX hangs here. {_CAUSE}")
        if _is_traced(args, kwargs):  # A trace cannot move to another thread.
            warnings.warn(f"JAX may hang here. {_CAUSE}", stacklevel=2)
            return function(*args, **kwargs)
        return _watched(functools.partial(function, *args, **kwargs))

    return guarded


def _placed(*values: Any) -> contextlib.AbstractContextManager[None]:
    """Under the user's own `jit`, `vmap` or `grad`, the place is theirs to choose."""
    from jaxgame.common._placement import hardware, on_host

    return on_host() if hardware().accelerators and not _is_traced(values) else _ANYWHERE


def _is_traced(*values: Any) -> bool:
    """As `is_transformed`, which compiles an operation to find out, and so could itself stall."""
    import jax

    from jaxgame.common._arrays import is_traced

    return is_traced((values, jax.device_put(0.0)))


def _watched(function: Callable[[], T]) -> T:
    global _stalled
    import jax

    def work() -> T:
        _is_watched.set(True)
        # JAX returns an array before it has computed it, and the caller would wait unwatched.
        return jax.block_until_ready(function())

    future = begin(functools.partial(contextvars.copy_context().run, work))
    used, idle_looks = time.process_time(), 0
    while wait([future], timeout=1).not_done:
        before, used = used, time.process_time()
        idle_looks = 0 if used - before > _IDLE_SECONDS or _wants_a_core() else idle_looks + 1
        if idle_looks >= _LOOKS and _waits_for_xla():
            _stalled = True
            raise InputError(f"JAX hangs here. {_CAUSE}")
    return future.result()


def _wants_a_core() -> bool:
    """Whether Linux says that another thread could run. On a busy machine it gets little time."""
    states = []
    for thread in glob.glob("/proc/self/task/*/stat"):
        with contextlib.suppress(OSError), open(thread, "rb") as file:  # It may have ended.
            states += file.read().rpartition(b")")[2].split()[:1]
    # R is for runnable, as this thread is, and D for one that waits for a disk or for swap.
    return states.count(b"R") > 1 or b"D" in states


def _waits_for_xla() -> bool:
    """Whether an idle process waits for XLA, and not for a user's program, a disk or a cluster."""
    import jax

    frames = [f for thread, f in sys._current_frames().items() if thread != threading.get_ident()]
    places = [frame.f_globals.get("__name__", "") for frame in frames]
    if any(name.startswith(_CALLS_XLA) and not name.startswith(_OTHER_WAITS) for name in places):
        return True
    return not all(array.is_ready() for array in jax.live_arrays())
