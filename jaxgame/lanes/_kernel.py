"""Choose a back end for a loop."""

from typing import Any

from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._devices import cards
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.lanes._portable import PortableKernel
from jaxgame.lanes._program import translate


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
