"""Run any JAX function of one point through `vmap`, in chunks of one size."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.lanes._interrupt import interruptible
from jaxgame.lanes._loop import split


class ChunkedKernel:
    """A `Kernel` for a function that holds its own loops. It compiles once, on first use."""

    def __init__(self, function: Callable[[Any], Any]):
        # On a CPU a larger chunk leaves the cache, and waits longer for its slowest point.
        self._size = 512 if jax.default_backend() == "cpu" else 65536
        self._function = eqx.filter_jit(eqx.filter_vmap(function))

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves, rebuild = split(points)
        n = len(leaves[0])

        def chunk(start: int) -> Any:
            rows = np.minimum(np.arange(start, start + self._size), n - 1)
            return jax.device_get(self._function(rebuild([a[rows] for a in leaves])))

        parts = [interruptible(lambda s=s: chunk(s)) for s in range(0, n, self._size)]  # type: ignore[misc]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:n], *parts)
