"""Choose a back end for a loop, and keep what was compiled."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxgame.common._cache import cached
from jaxgame.common._placement import hardware
from jaxgame.common._preload import load_one
from jaxgame.common._progress import compiling
from jaxgame.lanes._cpu import Blueprint, CpuKernel, blueprint_of
from jaxgame.lanes._loop import Kernel, Loop, Unsupported
from jaxgame.lanes._machine import host
from jaxgame.lanes._portable import PortableKernel
from jaxgame.lanes._program import Program, translate
from jaxgame.lanes._saved import Entry
from jaxgame.lanes._traced import trace_loop

T = TypeVar("T")

# A model takes up to ten entries (one for each pass of each measure), so this serves a session
# that goes back and forth among some thirty models.
_KEPT = 320


def compile_loop(loop: Loop, example: Any, engine: str) -> Kernel:
    """Compile `loop` for points shaped like `example`, with the engine "fused", "wide" or "jax".

    The loop is traced on every call, so a changed closure is seen; equal code compiles once.
    "fused" gives each point a lane, and "wide" keeps its arrays whole. Both raise `Unsupported` for
    what they cannot compile.
    """
    if engine == "jax":
        return PortableKernel(loop, example)
    if engine == "wide":
        from jaxgame.lanes.wide._kernel import WideKernel

        return WideKernel(trace_loop(loop, example))
    program = translate(loop, example)
    return _fused(blueprint_of(program, host()), lambda: program)


def _fused(
    blueprint: Blueprint, program: Callable[[], Program], entry: Entry | None = None
) -> Kernel:
    if not hardware().cards:
        return CpuKernel(blueprint)
    from jaxgame.lanes._checked import CheckedKernel

    return CheckedKernel(blueprint, program, entry)


def _by_way_of_the_disk(loop: Loop, example: Any, code: Hashable) -> Kernel:
    """The fused kernel, with no trace if an earlier process has left its own."""
    entry = Entry(loop, example, code)
    if (saved := entry.load()) is not None:
        return _fused(saved, functools.partial(_translated_again, loop, example, saved), entry)
    program = translate(loop, example)
    blueprint = blueprint_of(program, host())
    kernel = _fused(blueprint, lambda: program, entry)  # LLVM is at work, so saving costs no wait.
    entry.save(blueprint)
    return kernel


def _translated_again(loop: Loop, example: Any, saved: Blueprint) -> Program:
    """The program behind a saved blueprint. By the time a card needs it, a closure may differ."""
    program = translate(loop, example)
    if blueprint_of(program, host()).module.arithmetic != saved.module.arithmetic:
        raise RuntimeError("the model's code has changed since it was compiled for the CPU")
    return program


@cached(_KEPT, lambda key, make: key)
def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave the last time with this key. Loops go through `kernel_for`."""
    with compiling():
        return make()


def kernel_for(loop: Loop, example: Any, engine: str, *, code: Hashable) -> Kernel:
    """`compile_loop`, without even a trace for what was compiled before, here or on disk.

    Args:
        loop: Hashable, and equal only to loops with the same code: a frozen dataclass that holds
            no lambda.
        example: One point. Only the shapes and types of its arrays count.
        engine: As for `compile_loop`; or "auto", for the first of those that compiles the loop.
        code: A key for all the code that the point brings with it. For a point that holds a model
            it is `fingerprint(model)`, which this package may not import.
    """
    if engine == "auto":
        for way in ("fused", "wide"):
            with contextlib.suppress(Unsupported):
                return kernel_for(loop, example, way, code=code)
        return kernel_for(loop, example, "jax", code=code)

    def make() -> Kernel | Unsupported:
        try:
            if engine == "fused":
                return _by_way_of_the_disk(loop, example, code)
            kernel = compile_loop(loop, example, engine)
        except Unsupported as error:
            # It took a trace to find this out, so it is kept too: as a copy, with no traceback.
            return copy.copy(error)
        if engine != "jax":
            load_one()  # The machine code is being made in the background.
        return kernel

    types = tuple((a.shape, a.dtype) for a in jax.tree.leaves(example) if eqx.is_array(a))
    key: Any = (type(loop), loop, code, types, engine, jax.config.read("jax_enable_x64"))
    if isinstance(found := remembered(key, make), Unsupported):
        raise copy.copy(found)
    return found
