"""Turning Numba row kernels into self-contained object code."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from tofrecon._compute.backend import Kernel
from tofrecon._compute.machine import ENTRY_SYMBOL, ENTRY_TYPE, Entry, optimize, target_machine

_SCALARS = {"q": types.int64, "f": types.float32}
_C_LIBRARY = ("memset", "memcpy")
_PARAMETERS = types.CPointer(types.int32), types.int64, types.voidptr


def compile_entry(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> bytes:
    return bytes(target_machine().emit_object(entry_module(kernels, argument_codes)))


def compile_in_memory(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> Entry:
    """The entry by Numba's public interface alone, whose code cannot be stored."""
    compiled = _compile(kernels, argument_codes)

    def entry(result: Any, exception: Any, tasks: Any, count: int, block: Any) -> int:
        compiled(tasks, count, block)
        return 0

    with _jit_enabled():
        wrapped = numba.cfunc(types.int32(types.voidptr, types.voidptr, *_PARAMETERS))(entry)
    return Entry(wrapped.address, (wrapped, compiled))


def entry_module(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> Any:
    """The optimized LLVM module of a C function that runs a list of rows of one or two kernels."""
    compiled = _compile(kernels, argument_codes)
    # The C wrapper reports exceptions through Python. The function inside it only returns a status.
    return _isolate(llvm.parse_assembly(compiled.inspect_llvm()), compiled.native_name.removeprefix("cfunc."))


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels mean nothing as Python, so NUMBA_DISABLE_JIT is left to the user's own functions."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


@_jit_enabled()
def _compile(kernels: tuple[Kernel, ...], argument_codes: tuple[str, ...]) -> Any:
    functions = [getattr(import_module(f"{source}_cpu"), name) for source, name in kernels]
    first, second, paired = functions[0], functions[-1], len(functions) > 1
    arguments = types.Tuple(
        [
            _SCALARS.get(code) or types.CPointer(numba.from_dtype(np.dtype(code[1:])))
            for code in argument_codes
        ]
    )

    @intrinsic
    def unpack(_: Any, block: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.load(builder.bitcast(args[0], context.get_value_type(arguments).as_pointer()))

        return arguments(block), generate

    def entry(tasks: Any, count: int, block: Any) -> None:
        args = unpack(block)
        for index in range(count):
            if paired and tasks[index] & 1:
                second(tasks[index] >> 1, *args)
            else:
                first(tasks[index] >> 1, *args)

    return numba.cfunc(types.void(*_PARAMETERS), error_model="numpy")(entry)


def _isolate(module: Any, entry_name: str) -> Any:
    """Keep the entry point and what it calls, which must need nothing from Numba or Python."""
    # Older LLVMs spell a pointer by what it points to.
    found = re.sub(r"(\{[^}]*\}|\w+)\*+", "ptr", str(module.get_function(entry_name).global_value_type))
    if found != ENTRY_TYPE:
        raise RuntimeError(f"Numba's calling convention is {found}, not {ENTRY_TYPE}")
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == entry_name:
            symbol.name = ENTRY_SYMBOL
        elif not symbol.is_declaration and not symbol.name.startswith("llvm."):
            symbol.linkage = "internal"
    optimize(module)
    outside = [
        f.name for f in module.functions if f.is_declaration and not f.name.startswith(("llvm.", *_C_LIBRARY))
    ]
    if outside:
        raise RuntimeError(f"a kernel must not allocate, but this one calls {outside}")
    return module
