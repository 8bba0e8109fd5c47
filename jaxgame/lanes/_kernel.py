"""Choose a back end for a loop, and keep what was compiled."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxgame.common._cache import cached
from jaxgame.common._preload import load_one
from jaxgame.common._progress import compiling
from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._devices import cards
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.lanes._portable import PortableKernel
from jaxgame.lanes._program import translate

T = TypeVar("T")

# A model takes up to ten entries (one for each pass of each measure), so this serves a session
# that goes back and forth among some thirty models.
_KEPT = 320


def compile_loop(loop: Loop, example: Any, engine: str) -> Kernel:
    """Compile `loop` for points shaped like `example`, with the engine "fused", "jax" or "auto".

    The loop is traced on every call, so a changed closure is seen; equal code compiles once.
    "fused" raises `Unsupported` for what it cannot compile, and "auto" then takes "jax".
    """
    if engine == "jax":
        return PortableKernel(loop, example)
    try:
        program = translate(loop, example)
    except Unsupported:
        if engine == "fused":
            raise
        return PortableKernel(loop, example)
    if gpus := cards():
        from jaxgame.lanes._checked import CheckedKernel

        return CheckedKernel(loop, example, program, gpus)
    return CpuKernel(program)


@cached(_KEPT, lambda key, make: key)
def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave the last time with this key. Loops go through `kernel_for`."""
    with compiling():
        return make()


def kernel_for(loop: Loop, example: Any, engine: str, *, code: Hashable) -> Kernel:
    """`compile_loop`, without even a trace for what was compiled before.

    Args:
        loop: Hashable, and equal only to loops with the same code: a frozen dataclass that holds
            no lambda.
        example: One point. Only the shapes and types of its arrays count.
        engine: As for `compile_loop`.
        code: A key for all the code that the point brings with it. For a point that holds a model
            it is `fingerprint(model)`, which this package may not import.
    """
    if engine == "auto":
        try:
            return kernel_for(loop, example, "fused", code=code)
        except Unsupported:
            return kernel_for(loop, example, "jax", code=code)

    def make() -> Kernel | Unsupported:
        try:
            kernel = compile_loop(loop, example, engine)
        except Unsupported as error:
            # It took a trace to find this out, so it is kept too: as a copy, with no traceback.
            return copy.copy(error)
        if engine == "fused":
            load_one()  # The machine code is being made in the background.
        return kernel

    types = tuple((a.shape, a.dtype) for a in jax.tree.leaves(example) if eqx.is_array(a))
    key: Any = (type(loop), loop, code, types, engine, jax.config.read("jax_enable_x64"))
    if isinstance(found := remembered(key, make), Unsupported):
        raise copy.copy(found)
    return found
