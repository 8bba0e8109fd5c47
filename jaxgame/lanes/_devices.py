"""Choose the devices for some work, and share its points among them in blocks that fit."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax

from jaxgame.common._jaxpr import ClosedJaxpr, callbacks, equations
from jaxgame.common._placement import chosen_device, hardware, workload
from jaxgame.lanes._interrupt import together

FEWEST_FOR_XLA = 2**16
"""A smaller sweep ends on the CPU in about the time that XLA takes to compile it for a GPU."""
# About four points for each thread that a large card holds, so that few threads idle at the end.
_POINTS_FOR_A_CARD = 2**18
# A guess at what XLA holds for a point, over its inputs and results. Too small a one costs a retry.
_WORKSPACE = 64
# Each size of block is compiled anew, so there are few. A call takes the largest that pads it at
# most `_MOST_PADDING` times over.
_ACCELERATOR_BLOCKS, _MOST_PADDING = (16, 256, 4096, 65536), 4
# On a CPU, blocks serve to spread XLA's cost for each operation. A point with more numbers than
# this spreads it by itself, and a full block of such would leave the cache and pad a short sweep.
_SMALL_POINT = 64
# For these, XLA on a GPU calls a library once for each matrix of a block.
_UNBATCHED = {"eig", "schur", "hessenberg"}


def accelerators() -> list[Any]:
    """JAX's devices other than the CPU, less those that the user's choice of device rules out."""
    chosen = chosen_device()
    return [d for d in hardware().accelerators if chosen in (None, "gpu", "tpu", d)]


def accelerated() -> bool:
    """Whether any work may go to something other than the CPU."""
    return bool(accelerators())


def is_asked_for() -> bool:
    """Whether the user has made an accelerator JAX's default device."""
    return accelerated() and chosen_device() is not None


def cards() -> list[int]:
    """The NVIDIA GPUs among the `accelerators`, as the driver numbers them."""
    return [card.number for card in hardware().cards if card.device in accelerators()]


def card_name(number: int) -> str:
    """Its model, such as "NVIDIA H100"."""
    return next(card.name for card in hardware().cards if card.number == number)


def points_for_cards() -> int:
    """How many points one call of a fused kernel needs to keep the cards busy: 0 with no card."""
    return _POINTS_FOR_A_CARD * len(cards())


def note_use(name: str) -> None:
    """Let the sweep that is running, if any, record that this accelerator gave it results."""
    if (work := workload()) is not None:
        work.used[name] = None


@contextlib.contextmanager
def running_on(device: Any) -> Iterator[None]:
    """A block in which JAX traces and computes for this device, in whatever thread."""
    with contextlib.ExitStack() as stack:
        if hardware().accelerators:
            stack.enter_context(jax.default_device(device))
        if device in hardware().accelerators:
            # A card would otherwise multiply float32 matrices in TF32, which has three digits.
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def free_memory(device: Any) -> float:
    """The bytes that JAX may still take on a device, where it says."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def _numbers(arrays: Iterable[Any]) -> int:
    return max(1, sum(math.prod(a.shape) for a in arrays))


def _power_of_two_below(number: float) -> int:
    return 1 << (int(max(number, 1)).bit_length() - 1)


def block_size(arrays: Iterable[Any], for_small: int) -> int:
    """How many points XLA should take at once on a CPU, given one point's inputs and results."""
    if (numbers := _numbers(arrays)) <= _SMALL_POINT:
        return for_small
    return _power_of_two_below(for_small * _SMALL_POINT / numbers)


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
    """The `size` in which `devices` take points. It is halved for good when memory runs out.

    The default is the CPU.
    """

    def __init__(self, size: int, devices: Sequence[Any] = ()):
        self.size, self.devices = size, tuple(devices) or hardware().hosts
        self.on_host = not devices and self.devices[0].platform == "cpu"

    def run(self, count: int, work: Callable[[Any, Queue], None]) -> None:
        """Call `work(device, queue)` for as many devices as `count` points keep busy."""

        def guarded(device: Any, queue: Queue) -> None:
            try:
                with running_on(device):
                    work(device, queue)
            except BaseException:
                queue.open = False
                raise

        while True:
            queue, busy = Queue(count), self.devices[: math.ceil(count / self.size)]
            try:
                together([functools.partial(guarded, device, queue) for device in busy])
                break
            except Exception as error:
                if self.size == 1 or not out_of_memory(error):
                    raise
                self.size //= 2
            finally:
                queue.open = False
        names = {card.device: card.name for card in hardware().cards}
        for device in () if self.on_host else busy:
            note_use(names.get(device, device.device_kind))


class Placement:
    """Where XLA runs one function, and in what blocks.

    XLA rounds differently on each kind of device. So the choice rests on the size of the whole
    sweep and on the function's trace, never on a clock or a chunk, and all points get the same.

    Args:
        on_host: The size of a block on the CPU.
        trace: Gives the function's jaxpr for one point, and is called only for large work.
        is_light: Whether a point costs less than sending it to a card, as it does with no loop.
    """

    def __init__(self, on_host: int, trace: Callable[[], ClosedJaxpr], *, is_light: bool = False):
        self._on_host, self._trace, self._is_light = Blocks(on_host), trace, is_light
        self._elsewhere: dict[tuple[Any, ...], Blocks] = {}

    def blocks(self, count: int) -> Blocks:
        """Those for a call of so many points."""
        work, devices = workload(), accelerators()
        large = work is not None and work.points >= FEWEST_FOR_XLA and not self._is_light
        if not (devices and (large or is_asked_for()) and self._most):
            return self._on_host
        fitting = [size for size in _ACCELERATOR_BLOCKS if size <= _MOST_PADDING * count]
        size = min(max(fitting, default=_ACCELERATOR_BLOCKS[0]), self._most)
        return self._elsewhere.setdefault((size, *devices), Blocks(size, devices))

    @functools.cached_property
    def _most(self) -> int:
        """The largest block that every accelerator has room for, or 0 if the CPU does better."""
        closed = self._trace()
        if callbacks(closed) or _UNBATCHED & {eqn.primitive.name for eqn in equations(closed)}:
            return 0
        width = _WORKSPACE * 8 * _numbers([*closed.in_avals, *closed.out_avals])
        room = [free_memory(device) / width for device in hardware().accelerators]
        return _power_of_two_below(min(_ACCELERATOR_BLOCKS[-1], *room))
