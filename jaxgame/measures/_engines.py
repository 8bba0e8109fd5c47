"""Choose the engine for a measure's loop, and say why."""

import contextlib
import contextvars
from collections.abc import Hashable, Iterator
from typing import Any

from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Kernel, Loop, Oversized, Unsupported
from jaxgame.measures._measure import Settings

_met: contextvars.ContextVar[list[Unsupported]] = contextvars.ContextVar("obstacles")


@contextlib.contextmanager
def obstacles() -> Iterator[list[Unsupported]]:
    """Collects what the fused engine refuses within the block.

    A measure's plan names the engine of its first pass. Later passes compile only when a point
    needs them, so this is how a sweep learns that one of those ran elsewhere.
    """
    met: list[Unsupported] = []
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)


def fused_kernel(
    loop: Loop, example: Any, settings: Settings, *, code: Hashable
) -> tuple[Kernel | None, str]:
    """The fused kernel if it is wanted and can be compiled, and the reason either way."""
    if settings.engine == "diffrax":
        return None, "asked for"
    reason, refusals = "asked for" if settings.engine == "fused" else "the model compiles", []
    for way in settings.ways:
        try:
            kernel = kernel_for(loop, example, way, code=code)
        except Unsupported as error:
            refusals.append(error)
        else:
            return kernel, f"{reason}, with its arrays kept whole" if way == "wide" else reason
    # Size is no fault if the other way would have compiled it but for some operation.
    refusal = min(reversed(refusals), key=lambda error: isinstance(error, Oversized))
    _met.get([]).append(refusal)
    return None, f"the fused engine cannot compile {refusal}"


def loop_kernel(
    loop: Loop, example: Any, settings: Settings, *, code: Hashable
) -> tuple[Kernel, str, str]:
    """`kernel_for` the loop as the sweep asks, the name of its engine, and why that engine runs."""
    kernel, reason = fused_kernel(loop, example, settings, code=code)
    if kernel is None:
        return kernel_for(loop, example, "jax", code=code), "diffrax", reason
    return kernel, "fused", reason
