"""Machine code for this processor, from llvmlite. No other module imports that."""

import ctypes
import functools
import hashlib
import importlib
import platform
import sys
import threading
from types import ModuleType

import jax

from jaxdelay.engines.fused.handler import NAME

_OLDEST = (0, 45)  # of llvmlite
_OPTIMISATION = 2

_lock = threading.Lock()  # LLVM is not safe for threads
# By target. XLA may call a handler at any later time, so its code is never freed.
_compilers: dict[str, object] = {}


@functools.cache
def obstacle() -> str | None:
    """Why this machine cannot run the engine, if it cannot."""
    if sys.platform not in ("linux", "darwin"):
        return "it runs on Linux and macOS only"
    try:
        llvm = _llvm()
    except (ImportError, OSError) as error:
        return f"llvmlite cannot be imported ({error})"
    version = importlib.import_module("llvmlite").__version__
    if tuple(map(int, version.split(".")[:2])) < _OLDEST:
        return f"llvmlite {version} is too old"
    # Without a fused multiply-add, the noise would differ from XLA's in its last bits.
    if platform.machine() in ("arm64", "aarch64"):
        return None
    features = llvm.get_host_cpu_features()
    if platform.machine() != "x86_64" or not (features["avx2"] and features["fma"]):
        return "it needs an ARM64 processor, or an x86-64 with AVX2 and FMA"
    return None


@functools.cache
def vector_bytes() -> int:
    """Of one of the processor's registers."""
    if platform.machine() != "x86_64":
        return 16
    return 64 if _llvm().get_host_cpu_features().get("avx512f") else 32


def register(source: str) -> str:
    """Compile a handler, and return the name under which XLA knows it."""
    target = "jaxdelay_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    with _lock:
        if target not in _compilers:
            _compilers[target], address = _compile(source)
            capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
            jax.ffi.register_ffi_target(target, capsule, platform="cpu")
    return target


def _compile(source: str) -> tuple[object, int]:
    """The owner of the code, and the address of the handler."""
    llvm = _llvm()
    # A compiler takes its target machine with it, so each needs a new one.
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=_features(),
        opt=_OPTIMISATION,
        jit=True,
    )
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()  # raises, where compiling a faulty module would end the process
    compiler = llvm.create_mcjit_compiler(module, machine)
    compiler.finalize_object()
    return compiler, compiler.get_function_address(NAME)


def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:  # some systems do not say; the processor's name implies them
        return ""


@functools.cache
def _llvm() -> ModuleType:
    llvm = importlib.import_module("llvmlite.binding")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm
