"""Compile the loops of a search so that arrays stay whole, however many states there are."""

from collections.abc import Hashable
from typing import Any

from jaxgame.lanes._kernel import kernel_for, remembered
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.lanes._portable import PortableKernel


def wide_kernel(loop: Loop, example: Any, code: Hashable, *, lanes: int | None) -> Kernel:
    """The wide engine's kernel, or XLA's where that cannot compile the loop."""
    try:
        return kernel_for(loop, example, "wide", code=code)
    except Unsupported:
        return xla_kernel(loop, example, code, lanes=lanes)


def xla_kernel(loop: Loop, example: Any, code: Hashable, *, lanes: int | None) -> Kernel:
    """The loop in so many `lanes`, of which None is the usual number.

    Each holds a copy of the model and of its Jacobian, idle or not.
    """
    key: Any = (xla_kernel, loop, code, lanes)
    return remembered(key, lambda: PortableKernel(loop, example, lanes))
