"""Cards for a machine that has none: the real `cuda-core`, over a stand-in for NVIDIA's driver.

The driver is `stand_in_gpu.c`. In place of the PTX that it is given, it runs the LLVM text that the
PTX was made from, with only the thread's index replaced. XLA's "card" is the CPU itself.

    python tests/stand_in_gpu.py [--instant] MODULE [ARGUMENT ...]

runs a module, or the command `jaxgame`, with one such card, and prints the CPU time that it took
apart from the card's own. With `--instant` the process and its clock stand still during a launch,
as if it took no time.
"""

import atexit
import ctypes
import functools
import importlib.util
import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import llvmlite.binding as llvm

import jaxgame  # noqa: F401  (sets JAX's options before JAX is imported)
from jaxgame.common import _placement
from jaxgame.lanes import _gpu, _machine, _ptx

NAME = "stand-in"
_Compile = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)
_SETTINGS = {"free": 2**33, "room": 2**33, "processors": 2, "launch_error": 0, "stops_the_world": 0}
_COUNTS = ("used", "streams", "copies_beside_a_launch", "nanoseconds", "wall_nanoseconds")
_texts = {}
_found = _placement._found


class Machine(ctypes.Structure):
    """The `machine` of the C file."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in (*_SETTINGS, *_COUNTS)),
        ("launches", ctypes.c_int64 * 4),
        ("compile", _Compile),
    )


def obstacle():
    """Why there can be no stand-in here, or None."""
    if sys.platform != "linux":
        return "the stand-in for NVIDIA's driver is for Linux"
    if not shutil.which("cc"):
        return "the stand-in for NVIDIA's driver needs a C compiler, `cc`"
    if not (importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.core")):
        return "needs the package cuda-core"
    if _found().cards:
        return "a real driver is in use, and the stand-in cannot be loaded beside it"
    return None


@functools.cache
def _engine(text):
    text = re.sub(r"declare i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", "", text)
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = text.replace("ptx_kernel void @run(", "void @run(i32 %ctaid, i32 %tid, ")
    target = _machine.target_machine(_machine.host())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), target)
    engine.finalize_object()
    return engine


@_Compile
def _compile(ptx):
    began = time.thread_time_ns()
    address = _engine(_texts[ptx.decode()]).get_function_address("run")
    _loaded().nanoseconds += time.thread_time_ns() - began
    return address


@functools.cache
def _loaded():
    """Whatever asks for the driver by name from now on gets this one."""
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, "libcuda.so.1")
        options = ["-shared", "-fPIC", "-pthread", "-Wl,-soname,libcuda.so.1", "-o", library]
        subprocess.run(["cc", Path(__file__).with_suffix(".c"), *options, "-ldl"], check=True)
        machine = Machine.in_dll(ctypes.CDLL(library), "machine")
    machine.compile = _compile
    return machine


def _noted_ptx(text):
    _texts[code := _ptx.ptx(text)] = text
    return code


def install(replace=setattr, count=1):
    """Give jaxgame so many cards, and return their `Machine`. `replace` sets an attribute."""
    machine = _loaded()
    for name, value in _SETTINGS.items():
        setattr(machine, name, value)
    machine.copies_beside_a_launch, machine.launches[:] = 0, [0] * len(machine.launches)
    hosts = _found().hosts
    cards = tuple(_placement.Card(number, NAME, hosts[0]) for number in range(count))
    hardware = _placement.Hardware(hosts, hosts[:1], cards)
    replace(_placement, "_found", functools.partial(_placement.Hardware._make, hardware))
    replace(_gpu, "ptx", functools.partial(_noted_ptx))
    return machine


def _main(arguments):
    if reason := obstacle():
        sys.exit(f"No stand-in: {reason}.")
    machine = install()
    if arguments[0] == "--instant":
        machine.stops_the_world, clock = 1, time.perf_counter
        time.perf_counter = lambda: clock() - machine.wall_nanoseconds / 1e9
        del arguments[0]

    @atexit.register
    def report():
        own = machine.nanoseconds / 1e9
        print(
            f"{time.process_time() - own:.1f} s of CPU time, and {own:.1f} s more in the "
            f"stand-in, which ran {machine.launches[0]:,} launches.",
            file=sys.stderr,
        )

    if arguments[0] == "jaxgame":
        sys.exit(importlib.import_module("jaxgame.cli._main").main(arguments[1:]))
    sys.argv = arguments
    sys.path.insert(0, os.getcwd())
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main(sys.argv[1:])
