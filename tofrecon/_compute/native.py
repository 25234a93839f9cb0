"""Machine code for the CPU kernels, cached on disk.

Numba's own cache needs Numba and SciPy imported, which takes longer than a whole reconstruction, and it
overlooks changes in the modules that a kernel calls. So the object code is stored here under a hash of
the sources and the CPU, and llvmlite alone loads it. Numba is imported only to compile.
"""

import contextlib
import ctypes
import hashlib
import logging
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from tofrecon._compute.backend import Kernel

Entry = Callable[[int, int, bytes], None]

ENTRY_SYMBOL = "tofrecon_entry"
# Numba's calling convention: a status is returned, and pointers to the result and an exception come first.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_char_p)
_RETURNED = (0, -2)
_DIGEST_BYTES = 32
_LLVM_LOCK = threading.Lock()


@cache
def load_entry(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> Entry:
    """A function (tasks, task count, packed arguments) that runs rows of `kernels` without the GIL."""
    with _LLVM_LOCK:
        key = hashlib.sha256(repr((_build_identity(), kernels, argument_codes)).encode()).hexdigest()
        path = cache_folder() / f"{kernels[0].name}-{key[:24]}.bin"
        code = _read_verified(path)
        if code is None:
            _announce_compilation()
            from tofrecon._compute.compiler import compile_entry

            code = compile_entry(kernels, argument_codes)
            _store(path, code)
        return _link(code)


def cache_folder() -> Path:
    """The user's own cache, so that the installation may be read-only."""
    if stated := os.environ.get("TOFRECON_CACHE_DIR"):
        return Path(stated)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(base)) / "tofrecon"  # noqa: PTH111 - Path's version fails without a home


def target_machine() -> Any:
    """LLVM's code generator for this CPU."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        *_host_cpu(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _host_cpu() -> tuple[str, str]:
    import llvmlite.binding as llvm

    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


@cache
def _build_identity() -> tuple[str, ...]:
    import llvmlite

    compute = Path(__file__).parent
    shared = [compute / name for name in ("compiler.py", "lanes.py", "native.py", "planes.py")]
    kernels = [*compute.parent.rglob("*_cpu.py"), *compute.parent.rglob("_layout.py")]
    sources = b"".join(path.read_bytes() for path in shared + sorted(kernels))
    return hashlib.sha256(sources).hexdigest(), llvmlite.__version__, *_host_cpu()


@cache
def _announce_compilation() -> None:
    logging.getLogger("tofrecon").warning("tofrecon: compiling kernels for this CPU; later runs reuse them")


def _read_verified(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _store(path: Path, code: bytes) -> None:
    temporary = path.with_suffix(f".{os.getpid()}")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
        temporary.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            temporary.unlink()
        _announce_no_cache(path.parent)


@cache
def _announce_no_cache(folder: Path) -> None:
    logging.getLogger("tofrecon").warning(
        "tofrecon: cannot keep kernels in %s, so each run compiles them; set TOFRECON_CACHE_DIR", folder
    )


def _link(code: bytes) -> Entry:
    import llvmlite.binding as llvm

    machine = target_machine()
    module = llvm.parse_assembly("")
    module.triple = machine.triple
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = _PROTOTYPE(engine.get_function_address(ENTRY_SYMBOL))
    function.engine = engine  # The engine owns the machine code.

    def entry(tasks: int, count: int, arguments: bytes) -> None:
        slots = ctypes.create_string_buffer(16)
        if function(slots, slots, tasks, count, arguments) not in _RETURNED:
            raise RuntimeError("a CPU kernel raised an exception")

    return entry
