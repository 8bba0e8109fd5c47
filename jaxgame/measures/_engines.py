"""Choose the engine for a measure's loop, and say why."""

from collections.abc import Hashable
from typing import Any

from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.measures._measure import Settings


def fused_kernel(
    loop: Loop, example: Any, settings: Settings, *, code: Hashable
) -> tuple[Kernel | None, str]:
    """The fused kernel if it is wanted and can be compiled, and the reason either way."""
    if settings.engine == "diffrax":
        return None, "asked for"
    try:
        kernel = kernel_for(loop, example, "fused", code=code)
    except Unsupported as error:
        return None, f"the fused engine cannot compile {error}"
    return kernel, "asked for" if settings.engine == "fused" else "the model compiles"


def loop_kernel(
    loop: Loop, example: Any, settings: Settings, *, code: Hashable
) -> tuple[Kernel, str, str]:
    """`kernel_for` the loop as the sweep asks, the name of its engine, and why that engine runs."""
    kernel, reason = fused_kernel(loop, example, settings, code=code)
    if kernel is None:
        return kernel_for(loop, example, "jax", code=code), "diffrax", reason
    return kernel, "fused", reason
