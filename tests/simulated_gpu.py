"""A stand-in for `cuda.core` that runs a GPU kernel on the CPU, one thread after another.

The kernel is the LLVM text that PTX is made from, with only the thread's index replaced.
"""

import ctypes
import functools
import re
import sys
import threading
import types

import llvmlite.binding as llvm
import numpy as np

from jaxgame.lanes import _cuda, _gpu, _kernel, _machine

_GUARD = 64
_one_at_a_time = threading.Lock()


class Buffer:
    def __init__(self, memory, card=None):
        self.memory, self.card = memory, card

    @staticmethod
    def from_handle(ptr, size, mr=None, owner=None):
        assert owner.flags.c_contiguous
        return Buffer(np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(ptr)))

    def fill(self, value, *, stream):
        self.memory[:] = value

    def copy_from(self, src, *, stream):
        assert len(src.memory) == len(self.memory)
        self.memory[:] = src.memory

    def copy_to(self, dst, *, stream):
        dst.copy_from(self, stream=stream)

    def close(self, stream):
        self.card.used -= len(self.memory)
        whole = self.memory.base
        assert (whole[:_GUARD] == 77).all() and (whole[-_GUARD:] == 77).all()


class Device:
    """One card. It claims to have `free` bytes, and runs out after `room`."""

    properties = types.SimpleNamespace(multiprocessor_count=2)

    def __init__(self, machine):
        self.machine, self.used, self.launches = machine, 0, []

    def set_current(self):
        self.machine.current.card = self

    def create_stream(self):
        return types.SimpleNamespace(card=self, sync=lambda: None)

    def allocate(self, size, *, stream):
        if self.used + size > self.machine.room:
            raise Exception("CUDA_ERROR_OUT_OF_MEMORY: The API call failed")
        self.used += size
        return Buffer(np.full(size + 2 * _GUARD, 77, np.uint8)[_GUARD:-_GUARD], self)


class Kernel:
    occupancy = types.SimpleNamespace(max_active_blocks_per_multiprocessor=lambda size, shared: 1)

    def __init__(self, text):
        text = re.sub(r"declare i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", "", text)
        text = re.sub(
            r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text
        )
        text = text.replace("ptx_kernel void @run(", "void @run(i32 %ctaid, i32 %ntid, i32 %tid, ")
        machine = _machine.target_machine(_machine.host())
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int32] * 3, *[ctypes.c_int64] * 8)
        self.run = signature(self._engine.get_function_address("run"))

    def get_kernel(self, name):
        assert name == "run"
        return self


@functools.cache
def _from_ptx(module):
    return Kernel(module.decode())


class Machine:
    """Installs `count` cards. `kernels` collects the LLVM text of all that they are given."""

    def __init__(self, monkeypatch, count=1):
        self.cards = [Device(self) for _ in range(count)]
        self.current, self.kernels = threading.local(), []
        self.free = self.room = 2**30
        core = types.SimpleNamespace(
            Buffer=Buffer,
            Device=lambda device_id: self.cards[device_id],
            LaunchConfig=types.SimpleNamespace,
            ObjectCode=types.SimpleNamespace(from_ptx=self._load),
            launch=self.launch,
        )
        driver = types.SimpleNamespace(
            cuMemGetInfo=lambda: (0, self.free, self.free),
            CUresult=types.SimpleNamespace(CUDA_SUCCESS=0),
        )
        monkeypatch.setitem(sys.modules, "cuda", types.SimpleNamespace(core=core))
        monkeypatch.setitem(sys.modules, "cuda.core", core)
        monkeypatch.setitem(sys.modules, "cuda.bindings", types.SimpleNamespace(driver=driver))
        monkeypatch.setattr(_kernel, "cards", lambda: list(range(count)))
        monkeypatch.setattr(_gpu, "ptx", lambda text: self.kernels.append(text) or text)
        monkeypatch.setattr(_cuda, "_loaded", _cuda._loaded.__wrapped__)

    def _load(self, module):
        with _one_at_a_time:
            return _from_ptx(module)

    def launch(self, stream, config, kernel, *kernel_args):
        buffers, numbers = kernel_args[:5], kernel_args[5:]
        assert all(b.card is stream.card is self.current.card for b in buffers)
        assert all(type(n) is np.int64 for n in numbers)
        stream.card.launches.append(int(numbers[0]))
        arguments = [*(b.memory.ctypes.data for b in buffers), *map(int, numbers)]
        threads = np.random.default_rng(numbers[2]).permutation(config.grid * config.block)
        for thread in threads.tolist():
            kernel.run(thread // config.block, config.block, thread % config.block, *arguments)
