"""Run any JAX function of one point through `vmap`, in blocks of one size, on every device."""

import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._jaxpr import trace
from jaxgame.lanes._devices import Blocks, Placement, Queue, block_size
from jaxgame.lanes._points import point_at, split

# On a CPU a larger block leaves the cache, and waits longer for its slowest point.
_CPU_BLOCK, _SMALL_CPU_BLOCK = 512, 32


def in_blocks(function: Callable[[Any], Any], points: Any, size: int | Blocks) -> Any:
    """What a compiled `function` of a block of points gives for any number of them, in NumPy.

    Every block has one size, so the function compiles once: the last is padded with copies of its
    last point, whose results are dropped.

    Args:
        function: From a pytree like `points` to a pytree of arrays, with the block as the leading
            axis of both.
        points: A pytree of arrays, with at least one point along the leading axis of each.
        size: A number, to run the blocks in turn in this thread at the least cost. `Blocks` shares
            them among the devices, keeps Ctrl-C working, and shrinks them if memory runs out.
    """
    count = len(jax.tree.leaves(points)[0])
    if isinstance(size, Blocks):
        parts = _on_every_device(function, points, count, size)
    else:
        spans = (range(count)[start : start + size] for start in range(0, count, size))
        parts = [function(_padded(points, span, size)) for span in spans]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def _padded(points: Any, span: range, size: int) -> Any:
    rows: Any = slice(span.start, span.stop)
    if len(span) < size:
        rows = np.minimum(span.start + np.arange(size), span[-1])
    return jax.tree.map(lambda a: a[rows], points)


def _on_every_device(
    function: Callable[[Any], Any], points: Any, count: int, blocks: Blocks
) -> list[Any]:
    # By size as well as place, since a run that ran out of memory leaves its larger blocks here.
    parts: dict[tuple[int, int], Any] = {}
    first, traced = threading.Lock(), threading.Event()

    def call(block: Any) -> Any:
        with first:  # Devices that began together would each trace the function.
            if not traced.is_set():
                traced.set()
                return function(block)
        return function(block)

    def work(device: Any, queue: Queue) -> None:
        while taken := queue.take(blocks.size):
            block = _padded(points, taken, blocks.size)
            found = call(jax.device_put(block, device) if len(blocks.devices) > 1 else block)
            parts[blocks.size, taken.start] = jax.device_get(found)

    blocks.run(count, work)
    return [parts[blocks.size, start] for start in range(0, count, blocks.size)]


class ChunkedKernel:
    """A `Kernel` for a function that holds its own loops. It compiles once, on first use.

    With `for_few` its blocks on a CPU are small, for long work that few points are likely to need.
    """

    def __init__(self, function: Callable[[Any], Any], *, for_few: bool = False):
        self._for_one = function
        self.function = eqx.filter_jit(eqx.filter_vmap(function))
        self._on_cpu = _SMALL_CPU_BLOCK if for_few else _CPU_BLOCK
        self._placement: Placement | None = None

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves, rebuild = split(points)
        if self._placement is None:
            size, example = block_size((a[0] for a in leaves), self._on_cpu), point_at(points, 0)
            self._placement = Placement(size, lambda: trace(self._for_one, example))
        blocks = self._placement.blocks(len(leaves[0]))
        return in_blocks(lambda block: self.function(rebuild(block)), leaves, blocks)
