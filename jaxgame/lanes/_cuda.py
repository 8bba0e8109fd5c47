"""Every call into NVIDIA's driver."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxgame.lanes._ptx import BLOCK


def _core() -> Any:
    try:
        import cuda.core
    except ImportError as error:
        raise ImportError(f"{error}; install `jaxgame[cuda]`") from None
    return cuda.core


@functools.lru_cache(maxsize=64)
def _loaded(ptx: str) -> Any:
    """The kernel for every card. As `str`, the PTX would be taken for a file's name."""
    return _core().ObjectCode.from_ptx(ptx.encode()).get_kernel("run")


class Card:
    """One GPU with a kernel and a stream, for the thread that made this. Sizes count 8 bytes."""

    def __init__(self, number: int, ptx: str):
        self._core = _core()
        self._device = self._core.Device(number)
        self._device.set_current()
        self._stream = self._device.create_stream()
        self._kernel = _loaded(ptx)
        each = self._kernel.occupancy.max_active_blocks_per_multiprocessor(BLOCK, 0)
        self.blocks: int = max(1, each) * self._device.properties.multiprocessor_count
        """How many blocks of threads run at once."""

    def free_words(self) -> int:
        from cuda.bindings import driver

        error, free, _ = driver.cuMemGetInfo()
        if error != driver.CUresult.CUDA_SUCCESS:
            raise RuntimeError(f"cuMemGetInfo gave {error.name}")
        return int(free) // 8

    @contextlib.contextmanager
    def buffer(self, words: int, byte: int = 0) -> Iterator[Any]:
        """Device memory, filled with one byte."""
        buffer = self._device.allocate(8 * max(words, 1), stream=self._stream)
        try:
            buffer.fill(byte, stream=self._stream)
            yield buffer
        finally:
            buffer.close(self._stream)

    def upload(self, buffer: Any, array: np.ndarray) -> None:
        """Copy a contiguous array to a buffer of its size."""
        if array.size:
            buffer.copy_from(self._host(array), stream=self._stream)
            self._stream.sync()

    def download(self, buffer: Any, array: np.ndarray) -> None:
        """Wait for the launches so far, and copy a buffer to a contiguous array of its size."""
        if array.size:
            buffer.copy_to(self._host(array), stream=self._stream)
            self._stream.sync()

    def _host(self, array: np.ndarray) -> Any:
        return self._core.Buffer.from_handle(array.ctypes.data, array.nbytes, owner=array)

    def launch(self, blocks: int, buffers: list[Any], *numbers: int) -> None:
        config = self._core.LaunchConfig(grid=blocks, block=BLOCK)
        self._core.launch(self._stream, config, self._kernel, *buffers, *map(np.int64, numbers))
