"""Compile the loops of a search so that arrays stay whole, however many states there are."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxgame.lanes._kernel import kernel_for, remembered
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.lanes._portable import PortableKernel


class Compiled(NamedTuple):
    """A kernel, with the name of its engine and the reason for that, as a sweep records them."""

    kernel: Kernel
    engine: str
    reason: str


def wide_kernel(
    loop: Loop, example: Any, code: Hashable, *, lanes: int | None = 1, only_xla: bool = False
) -> Compiled:
    """Where the wide engine cannot compile the loop, XLA runs it in so many `lanes`.

    None is its usual number. Each holds a copy of the model and of its Jacobian, idle or not.
    """
    reason = "asked for"
    if not only_xla:
        try:
            kernel = kernel_for(loop, example, "wide", code=code)
            return Compiled(kernel, "fused", "the model compiles")
        except Unsupported as error:
            reason = f"the fused engine cannot compile {error}"
    key: Any = (wide_kernel, loop, code, lanes)
    kernel = remembered(key, lambda: PortableKernel(loop, example, lanes))
    return Compiled(kernel, "diffrax", reason)
