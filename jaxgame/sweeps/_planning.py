"""Choose the engine for a measure's loop, and remember what was compiled."""

import collections
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.sweeps._measure import Settings
from jaxgame.sweeps._progress import compiling

T = TypeVar("T")
_REMEMBERED = 128
_made: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave the last time with this key, which must cover all the code it traces."""
    if key not in _made:
        with compiling():
            _made[key] = make()
        if len(_made) > _REMEMBERED:
            _made.popitem(last=False)
    _made.move_to_end(key)
    return _made[key]


def fused_kernel(loop: Loop, example: Any, settings: Settings) -> tuple[Kernel | None, str]:
    """The fused kernel if it is wanted and can be compiled, and the reason either way."""
    if settings.engine == "diffrax":
        return None, "asked for"
    try:
        kernel = compile_loop(loop, example, "fused")
    except Unsupported as error:
        return None, f"the fused engine cannot compile {error}"
    return kernel, "asked for" if settings.engine == "fused" else "the model compiles"


def loop_kernel(loop: Loop, example: Any, settings: Settings) -> tuple[Kernel, str, str]:
    """A kernel for the loop, the name of its engine, and why that engine runs."""
    kernel, reason = fused_kernel(loop, example, settings)
    if kernel is None:
        return compile_loop(loop, example, "jax"), "diffrax", reason
    return kernel, "fused", reason
