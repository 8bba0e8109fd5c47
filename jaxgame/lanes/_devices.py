"""Share points among this machine's devices, in blocks that fit their memory."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxgame.lanes._interrupt import together

# A guess at what XLA holds for a point, over its inputs and results. Too small a one costs a retry.
_WORKSPACE = 64
_LARGEST_BLOCK = 2**16
# On a CPU, blocks serve to spread XLA's cost for each operation. A point with more numbers than
# this spreads it by itself, and a full block of such would leave the cache and pad a short sweep.
_SMALL_POINT = 64


def accelerated() -> bool:
    """Whether JAX computes on something other than the CPU."""
    return jax.default_backend() != "cpu"


def cards() -> list[int]:
    """The NVIDIA GPUs that JAX uses, as the driver numbers them."""
    with contextlib.suppress(RuntimeError):  # JAX has no CUDA back end.
        if accelerated():
            return [device.local_hardware_id for device in jax.local_devices(backend="cuda")]
    return []


def free_memory(device: Any) -> float:
    """The bytes that JAX may still take on a device, where it says."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def block_size(arrays: Iterable[Any], on_cpu: int) -> int:
    """How many points XLA should take at once, given one point's inputs and results.

    `on_cpu` is for a small point.
    """
    numbers = max(1, sum(math.prod(a.shape) for a in arrays))
    if accelerated():
        width = _WORKSPACE * 8 * numbers
        fit = min(_LARGEST_BLOCK, *(free_memory(device) / width for device in jax.local_devices()))
    elif numbers <= _SMALL_POINT:
        return on_cpu
    else:
        fit = on_cpu * _SMALL_POINT / numbers
    return 1 << (int(max(fit, 1)).bit_length() - 1)  # The power of two at or below it.


def out_of_memory(error: Exception) -> bool:
    """Whether the host or a device ran out of memory."""
    text = str(error).lower().replace("_", " ")
    return isinstance(error, MemoryError) or "resource exhausted" in text or "out of memory" in text


class Queue:
    """The points of one call, which devices take in turn."""

    def __init__(self, count: int):
        self._left, self._lock = range(count), threading.Lock()
        self.open = True
        """False after Ctrl-C or a failure: work in hand should then be dropped."""

    def take(self, most: int) -> range:
        """The next points; none once all are taken."""
        with self._lock:
            taken, self._left = self._left[:most], self._left[most:]
        return taken if self.open else range(0)


class Blocks:
    """The `size` in which devices take points. It is halved for good when memory runs out."""

    def __init__(self, size: int):
        self.size = size

    def run(self, devices: Sequence[Any], count: int, work: Callable[[Any, Queue], None]) -> None:
        """Call `work(device, queue)` for as many devices as `count` points keep busy."""

        def guarded(device: Any, queue: Queue) -> None:
            try:
                work(device, queue)
            except BaseException:
                queue.open = False
                raise

        while True:
            queue, busy = Queue(count), devices[: math.ceil(count / self.size)]
            try:
                together([functools.partial(guarded, device, queue) for device in busy])
                return
            except Exception as error:
                if self.size == 1 or not out_of_memory(error):
                    raise
                self.size //= 2
            finally:
                queue.open = False
