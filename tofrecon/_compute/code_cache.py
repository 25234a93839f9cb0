"""Compiled kernels, cached on disk.

Numba's own cache needs Numba and SciPy imported, which takes longer than a whole reconstruction, and it
overlooks changes in the functions that a kernel calls. So the code is stored here under a hash of all that
shapes it. Numba is imported only to compile.
"""

import contextlib
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from tofrecon._compute.fusion.stages import Stage
from tofrecon._compute.lanes import Kernel
from tofrecon._compute.machine import emitted, optimized, target

LLVM_LOCK = threading.RLock()
_DIGEST_BYTES = 32
# The files that turn a kernel into code.
_COMPILERS = "compiler", "entries", "intrinsics", "layout", "machine", "mailbox", "fusion/llvm_code"


def code_of(kernels: tuple[Kernel | Stage, ...], codes: tuple[str, ...], on_gpu: bool) -> bytes:
    """The code of the entry that runs these kernels, for arguments with these `entries.Codes`."""
    recipe = [each if isinstance(each, Stage) else fingerprint(each) for each in kernels], codes
    return cached(kernels[0].name, recipe, on_gpu, lambda: module_of(kernels, codes, on_gpu))


def module_of(kernels: tuple[Kernel | Stage, ...], codes: tuple[str, ...], on_gpu: bool) -> Any:
    """The optimized LLVM module of that entry."""
    from tofrecon._compute.entries import cpu_entry, gpu_entry

    bodies = []
    for index, kernel in enumerate(kernels):
        if isinstance(kernel, Stage):
            from tofrecon._compute.fusion.llvm_code import stage_module

            bodies.append(stage_module(kernel, on_gpu))
        else:
            from tofrecon._compute.compiler import body_module

            bodies.append(body_module(kernel, codes, index, on_gpu))
    entry = (
        gpu_entry(kernels[0].name, codes, kernels[0].lanes_on_gpu)
        if on_gpu
        else cpu_entry(codes, len(kernels))
    )
    return optimized(entry, bodies, on_gpu)


def cached(name: str, recipe: object, on_gpu: bool, generate: Callable[[], Any]) -> bytes:
    """The code of the LLVM module that `generate` makes. The `recipe` must tell it from all others."""
    with LLVM_LOCK:
        path = cache_folder() / f"{name}-{cache_key(recipe, on_gpu)}.bin"
        if (code := _read_verified(path)) is None:
            _announce_compilation()
            _store(path, code := emitted(generate(), on_gpu))
        return code


@contextlib.contextmanager
def once(recipe: object) -> Iterator[bool]:
    """Tell whether work that fills the cache is still to be done in this version, and note when it is."""
    from tofrecon._version import __version__

    path = cache_folder() / f"done-{cache_key((recipe, __version__), False)}.bin"
    yield (is_due := _read_verified(path) is None)
    if is_due:
        _store(path, b"")


def cache_key(recipe: object, on_gpu: bool) -> str:
    import llvmlite

    return _hashed(recipe, _compilers(), llvmlite.__version__, target(on_gpu))


@cache
def fingerprint(value: Any) -> str:
    """A hash of a kernel's bytecode, and of every function and constant that it uses."""
    if isinstance(value, Kernel):
        return _hashed(fingerprint(value.function), value.lanes_on_gpu)
    code, known = value.__code__, value.__globals__
    used = (known.get(name, name) for name in code.co_names)
    parts = [
        fingerprint(each) if isinstance(each, Kernel | FunctionType) else _described(each) for each in used
    ]
    return _hashed(code.co_code, code.co_consts, parts)


def cache_folder() -> Path:
    """The user's own cache, so that the installation may be read-only."""
    if stated := os.environ.get("TOFRECON_CACHE_DIR"):
        return Path(stated)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return Path(os.path.expanduser(base)) / "tofrecon"  # noqa: PTH111 - Path's version fails without a home


def _described(value: Any) -> str:
    """Describe a value for the fingerprint, without the path that a module's own description holds."""
    return getattr(value, "__name__", None) or repr(value)


@cache
def _compilers() -> str:
    return _hashed([(Path(__file__).parent / f"{name}.py").read_bytes() for name in _COMPILERS])


def _hashed(*identity: object) -> str:
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


@cache
def _announce_compilation() -> None:
    logging.getLogger("tofrecon").warning(
        "tofrecon: compiling kernels for this machine; later runs reuse them"
    )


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
