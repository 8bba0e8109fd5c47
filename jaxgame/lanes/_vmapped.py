"""Run any JAX function of one point through `vmap`, in blocks of one size, on every device."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.lanes._devices import Blocks, Queue, block_size
from jaxgame.lanes._points import split


def in_blocks(
    function: Callable[[list[Any]], Any], leaves: Sequence[Any], count: int, blocks: Blocks
) -> Any:
    """What a compiled `function` of one block of `leaves` gives for `count` points, in NumPy."""
    parts: dict[tuple[int, int], Any] = {}
    first, traced = threading.Lock(), threading.Event()

    def call(block: list[Any]) -> Any:
        with first:  # Devices that began together would each trace the function.
            if not traced.is_set():
                traced.set()
                return function(block)
        return function(block)

    def work(device: Any, queue: Queue) -> None:
        while taken := queue.take(blocks.size):
            rows: Any = slice(taken.start, taken.stop)
            if len(taken) < blocks.size:
                rows = np.minimum(taken.start + np.arange(blocks.size), taken[-1])
            block = [a[rows] for a in leaves]
            found = call(jax.device_put(block, device) if len(devices) > 1 else block)
            parts[blocks.size, taken.start] = jax.device_get(found)

    devices = jax.local_devices()
    blocks.run(devices, count, work)
    ordered = [parts[blocks.size, start] for start in range(0, count, blocks.size)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *ordered)


class ChunkedKernel:
    """A `Kernel` for a function that holds its own loops. It compiles once, on first use."""

    def __init__(self, function: Callable[[Any], Any]):
        self.function = eqx.filter_jit(eqx.filter_vmap(function))
        self._blocks: Blocks | None = None

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves, rebuild = split(points)
        # On a CPU a larger block leaves the cache, and waits longer for its slowest point.
        self._blocks = self._blocks or Blocks(block_size((a[0] for a in leaves), 512))
        count = len(leaves[0])
        return in_blocks(lambda block: self.function(rebuild(block)), leaves, count, self._blocks)
