"""LLVM text to machine code for a CPU, kept on disk between runs."""

import ctypes
import functools
import hashlib
import struct
import threading
from typing import Any, NamedTuple, Protocol

import llvmlite
import llvmlite.binding as llvm

from jaxgame._version import __version__
from jaxgame.common._cache import cached
from jaxgame.lanes import _disk

# The most kernels kept in this process, beside those still in use.
_KEPT_LOADED = 256
# The option that `_emitted` sets holds for all of LLVM, so one kernel is made at a time.
_lock = threading.Lock()


class Module(Protocol):
    """LLVM text: generated functions, and the driver whose `run` calls them."""

    @property
    def arithmetic(self) -> str: ...

    @property
    def driver(self) -> str: ...


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    width: int
    """How many float64 numbers fit a vector register."""
    name: str


@functools.cache
def host() -> Target:
    """The CPU that this process runs on."""
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    try:
        has = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system; the CPU's name then implies them.
        has = llvm.FeatureMap()
    if has.get("avx512f"):
        vectors = (8, "AVX-512")
    elif has.get("avx"):
        vectors = (4, "AVX2" if has.get("avx2") else "AVX")
    elif triple.startswith(("aarch64", "arm64")):
        vectors = (2, "NEON")
    else:
        vectors = (2, "128-bit vectors")
    return Target(triple, cpu, has.flatten(), *vectors)


def target_machine(target: Target, near: bool = False) -> Any:
    """With `near`, constants lie beside the code, so each is an operand and takes no register."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    model = {"reloc": "pic", "codemodel": "small"} if near else {}
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True, **model
    )


def linked(module: Module, machine: Any) -> Any:
    """The whole kernel. Only the driver is optimised: the arithmetic is already as we want it."""
    driver, arithmetic = map(llvm.parse_assembly, (module.driver, module.arithmetic))
    for part in (driver, arithmetic):
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
        part.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(driver, builder)
    driver.link_in(arithmetic)
    return driver


def _may_be_near(target: Target, code: bytes | None = None) -> bool:
    """Near code is loaded in one block, and llvmlite aborts if that calls a library."""
    if not (target.triple.startswith("x86_64") and "linux" in target.triple):
        return False
    sections = llvm.ObjectFileRef.from_data(code).sections() if code else ()
    symbols = b"".join(s.data() for s in sections if s.name() == b".symtab")
    # After the first, an ELF symbol in section 0 is defined elsewhere.
    return all(section for (section,) in struct.iter_unpack("<6xH16x", symbols[24:]))


def _emitted(module: Module, target: Target, near: bool) -> bytes:
    machine = target_machine(target, near)
    # LLVM's scheduler would pull the interleaved copies apart, to save registers.
    llvm.set_option("", "--enable-misched=false")
    try:
        code = machine.emit_object(linked(module, machine))
    finally:
        llvm.set_option("", "--enable-misched=true")
    return _emitted(module, target, False) if near and not _may_be_near(target, code) else code


def _object_code(key: str, module: Module, target: Target) -> bytes:
    if (code := _disk.read(key, ".kernel")) is None:
        code = _emitted(module, target, _may_be_near(target))
        _disk.write(key, ".kernel", code)
    return code


def entry_point(module: Module, target: Target) -> Any:
    """The driver's `run`, callable from Python without the GIL."""
    identity = (__version__, llvmlite.__version__, target, module.driver, module.arithmetic)
    with _lock:
        return _loaded(hashlib.sha256(repr(identity).encode()).hexdigest(), module, target)


@cached(_KEPT_LOADED, lambda key, module, target: key)
def _loaded(key: str, module: Module, target: Target) -> Any:
    code = _object_code(key, module, target)
    engine = llvm.create_mcjit_compiler(
        llvm.parse_assembly(""), target_machine(target), use_lmm=_may_be_near(target, code) or None
    )
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
    run: Any = signature(engine.get_function_address("run"))
    # The engine owns the machine code, which must outlive this cache while anyone can call it.
    run.engine = engine
    return run
