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
        raise ImportError(f"{error}; install `jaxgame[cuda]` or `jaxgame[cuda12]`") from None
    return cuda.core


def driver_version() -> tuple[int, int] | None:
    """The newest CUDA that the driver serves, or None with no driver. It needs no extra."""
    import ctypes

    try:
        driver, version = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
        failed = driver.cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return None if failed else (version.value // 1000, version.value % 1000 // 10)


@functools.lru_cache(maxsize=64)
def _loaded(ptx: str) -> Any:
    """The kernel for every card. As `str`, the PTX would be taken for a file's name."""
    return _core().ObjectCode.from_ptx(ptx.encode()).get_kernel("run")


class Driver:
    """One card with a kernel, for the thread that made this. Sizes and places count 8 bytes.

    Launches have one stream and copies another, so that a copy does not wait for a launch. A copy
    has ended when its method returns.
    """

    def __init__(self, number: int, ptx: str):
        self._core = _core()
        self._device = self._core.Device(number)
        self._device.set_current()
        self._launches, self._copies = self._device.create_stream(), self._device.create_stream()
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
    def buffer(self, words: int, byte: int | None = None) -> Iterator[Any]:
        """Device memory, filled with one byte if that is given. `wait` before the first copy."""
        buffer = self._device.allocate(8 * max(words, 1), stream=self._launches)
        try:
            if byte is not None:
                buffer.fill(byte, stream=self._launches)
            yield buffer
        finally:
            buffer.close(self._launches)

    def upload(self, buffer: Any, array: np.ndarray, place: int = 0) -> None:
        """Copy a contiguous array into a buffer."""
        if array.size:
            self._part(buffer, array, place).copy_from(self._host(array), stream=self._copies)
            self._copies.sync()

    def download(self, buffer: Any, array: np.ndarray, place: int = 0) -> np.ndarray:
        """Fill a contiguous array from a buffer."""
        if array.size:
            self._part(buffer, array, place).copy_to(self._host(array), stream=self._copies)
            self._copies.sync()
        return array

    def _part(self, buffer: Any, array: np.ndarray, place: int) -> Any:
        address = int(buffer.handle) + 8 * place
        return self._core.Buffer.from_handle(address, array.nbytes, owner=buffer)

    def _host(self, array: np.ndarray) -> Any:
        return self._core.Buffer.from_handle(array.ctypes.data, array.nbytes, owner=array)

    def launch(self, blocks: int, buffers: list[Any], *numbers: int) -> None:
        """Start the kernel, and return at once."""
        config = self._core.LaunchConfig(grid=blocks, block=BLOCK)
        self._core.launch(self._launches, config, self._kernel, *buffers, *map(np.int64, numbers))

    def wait(self) -> None:
        """Sleep until the launches so far have ended. A stream's own `sync` would spin a core."""
        self._launches.record(options=self._core.EventOptions(blocking_sync=True)).sync()
