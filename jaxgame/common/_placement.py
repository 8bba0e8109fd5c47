"""Keep JAX's work on the CPU, unless it is large or the user has chosen a device.

Left alone, JAX puts everything on the first GPU, where one small solve waits for a launch at every
step. So the public functions run `on_host`, and `lanes/` sends out only what is worth the trip.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Card(NamedTuple):
    """An NVIDIA GPU."""

    number: int
    """The driver's."""
    name: str
    device: Any
    """JAX's."""


class Hardware(NamedTuple):
    """This process's JAX devices."""

    hosts: tuple[Any, ...]
    """The CPU, as one device or several; or the accelerators, if JAX was told to use no CPU."""
    accelerators: tuple[Any, ...]
    cards: tuple[Card, ...]
    """Those of the accelerators that the fused engine can use."""


@dataclasses.dataclass
class Workload:
    """The size of a sweep and how far it has come, by which its work is placed."""

    points: int
    done: int = 0
    in_hand: int = 1
    """The points being computed now."""
    used: dict[str, None] = dataclasses.field(default_factory=dict)
    """The names of the accelerators that have given results, as a set that keeps its order."""

    @property
    def ahead(self) -> float:
        """How many times the work in hand is still to come after it."""
        return max(0, self.points - self.done - self.in_hand) / max(1, self.in_hand)


_workload = contextvars.ContextVar[Workload | None]("workload", default=None)
_placed_by_us = contextvars.ContextVar("placed_by_us", default=False)


@functools.cache
def _found() -> Hardware:
    def devices(backend: str) -> tuple[Any, ...]:
        with contextlib.suppress(RuntimeError):  # JAX has no such back end.
            return tuple(jax.local_devices(backend=backend))
        return ()

    default = tuple(jax.local_devices())
    if jax.default_backend() == "cpu":
        return Hardware(default, (), ())
    cards = tuple(Card(d.local_hardware_id, d.device_kind, d) for d in devices("cuda"))
    return Hardware(devices("cpu") or default, default, cards)


def hardware() -> Hardware:
    """The devices. It starts JAX's back ends."""
    return _found()


def chosen_device() -> Any:
    """The device or platform that the user has made JAX's default, or None."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return None if _placed_by_us.get() and device == hardware().hosts[0] else device


def workload() -> Workload | None:
    """That of the sweep whose measure is running, on a machine with an accelerator."""
    return _workload.get()


@contextlib.contextmanager
def on_host(work: Workload | None = None) -> Iterator[None]:
    """A block in which new arrays lie on the CPU, and are computed there.

    A call within a sweep's measure, as under `Each`, gives no `work` and so counts as small.
    """
    if not hardware().accelerators:  # The default device is part of the key of JAX's caches.
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_workload.reset, _workload.set(work))
        if chosen_device() is None:
            stack.callback(_placed_by_us.reset, _placed_by_us.set(True))
            stack.enter_context(jax.default_device(hardware().hosts[0]))
        yield
