"""Choose the engine for a measure's loop, and remember what was compiled."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxgame.common._cache import cached
from jaxgame.common._preload import load_one
from jaxgame.common._progress import compiling
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.measures._measure import Settings

T = TypeVar("T")


@cached(128, lambda key, make: key)
def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave the last time with this key."""
    with compiling():
        return make()


def fused_kernel(loop: Loop, example: Any, settings: Settings) -> tuple[Kernel | None, str]:
    """The fused kernel if it is wanted and can be compiled, and the reason either way."""
    if settings.engine == "diffrax":
        return None, "asked for"
    try:
        kernel = compile_loop(loop, example, "fused")
    except Unsupported as error:
        return None, f"the fused engine cannot compile {error}"
    load_one()  # The machine code is being made in the background.
    return kernel, "asked for" if settings.engine == "fused" else "the model compiles"


def loop_kernel(loop: Loop, example: Any, settings: Settings) -> tuple[Kernel, str, str]:
    """A kernel for the loop, the name of its engine, and why that engine runs."""
    kernel, reason = fused_kernel(loop, example, settings)
    if kernel is None:
        return compile_loop(loop, example, "jax"), "diffrax", reason
    return kernel, "fused", reason
