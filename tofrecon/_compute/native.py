"""Machine code for the CPU kernels, cached on disk.

Numba's own cache needs Numba and SciPy imported, which takes longer than a whole reconstruction, and it
overlooks changes in the modules that a kernel calls. So the object code is stored here under a hash of
the sources and the CPU, and llvmlite alone loads it. Numba is imported only to compile.
"""

import contextlib
import hashlib
import logging
import os
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from tofrecon._compute.backend import Kernel
from tofrecon._compute.fusion.stages import Stage
from tofrecon._compute.machine import Entry, link, optimize, target, target_machine
from tofrecon._compute.sources import imported_sources

_DIGEST_BYTES = 32
_LLVM_LOCK = threading.Lock()


@cache
def load_entry(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> Entry:
    """The entry that runs rows of `kernels`, compiled unless it is in the cache."""
    with _LLVM_LOCK:
        path = cache_folder() / f"{kernels[0].name}-{cache_key(kernels, argument_codes)}.bin"
        code = _read_verified(path)
        if code is None:
            from tofrecon._compute.toolchain import object_code_works

            cacheable = object_code_works()
            from tofrecon._compute.compiler import compile_entry, compile_in_memory

            if not cacheable:
                return compile_in_memory(kernels, argument_codes)
            _announce_compilation()
            code = compile_entry(kernels, argument_codes)
            _store(path, code)
        return link(code)


@lru_cache(1024)
def stage_entry(stage: Stage) -> Entry:
    """That of a fused function's kernel."""

    def generate() -> Any:
        from tofrecon._compute.fusion.cpu_code import stage_module

        _announce_compilation()
        return stage_module(stage)

    return link(generated_code(stage.name, stage, "tofrecon._compute.fusion.cpu_code", generate))


def generated_code(name: str, recipe: object, generator: str, generate: Callable[[], Any]) -> bytes:
    """The object code of the LLVM module that `generate`, of the module `generator`, makes of a recipe."""
    import llvmlite.binding as llvm

    with _LLVM_LOCK:
        path = cache_folder() / f"{name}-{_hashed(recipe, _source_hash(generator))}.bin"
        if (code := _read_verified(path)) is None:
            machine, module = target_machine(), llvm.parse_assembly(str(generate()))
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            optimize(module)
            _store(path, code := bytes(machine.emit_object(module)))
        return code


def cache_key(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> str:
    """A hash of all that shapes the code. Any Numba's code serves, since it was checked when it was made."""
    sources = imported_sources("tofrecon._compute.compiler", *(f"{source}_cpu" for source, _ in kernels))
    return _hashed(sources, kernels, argument_codes)


@cache
def _source_hash(module: str) -> str:
    return _hashed(imported_sources(module, "tofrecon._compute.machine"))


def _hashed(*identity: object) -> str:
    import llvmlite

    return hashlib.sha256(repr((identity, llvmlite.__version__, target())).encode()).hexdigest()[:24]


def cache_folder() -> Path:
    """The user's own cache, so that the installation may be read-only."""
    if stated := os.environ.get("TOFRECON_CACHE_DIR"):
        return Path(stated)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(base)) / "tofrecon"  # noqa: PTH111 - Path's version fails without a home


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
