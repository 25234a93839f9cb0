"""The CPU that kernels are compiled for, and how compiled code is called on it."""

import ctypes
import os
import struct
from array import array as Array
from functools import cache
from typing import Any

import numpy as np

from tofrecon._compute.fusion.stages import layout

ENTRY_SYMBOL = "tofrecon_entry"
# Numba's calling convention: a status is returned, and pointers to the result and an exception come first.
ENTRY_TYPE = "i32 (ptr, ptr, ptr, i64, ptr)"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_char_p)
_RETURNED = (0, -2)
_OBJECT_HEADER, _word_at = object.__basicsize__, ctypes.c_size_t.from_address
_FLOATS, _NUMBERS = (float, np.floating), (int, np.integer, float, np.floating)


class Entry:
    """Machine code that runs rows of kernels without the GIL. It lives as long as its `owner`."""

    def __init__(self, address: int, owner: Any) -> None:
        self.address, self._owner, self._function = address, owner, _PROTOTYPE(address)

    def __call__(self, tasks: int, count: int, arguments: bytes) -> None:
        slots = ctypes.create_string_buffer(16)
        if self._function(slots, slots, tasks, count, arguments) not in _RETURNED:
            raise RuntimeError("a CPU kernel raised an exception")


def pack_arguments(args: tuple[Any, ...]) -> tuple[tuple[str, ...], bytes]:
    """The arguments' `struct` codes, for a pointer followed by its element type, and their C struct."""
    codes, values, fields = [], list(args), ""
    # A frame has hundreds of launches, so this loop is written for speed.
    for index, value in enumerate(args):
        if type(value) is int:
            code = "q"
        elif isinstance(value, np.ndarray) and value.flags.c_contiguous:
            code, values[index] = "P" + value.dtype.char, address_of(value)
        elif isinstance(value, _NUMBERS):
            code = "f" if isinstance(value, _FLOATS) else "q"
        else:
            raise TypeError(f"a kernel takes contiguous arrays and numbers, not {value!r}")
        codes.append(code)
        fields += code[0]
    return tuple(codes), struct.pack(fields, *values)


def pack_stage_arguments(shape: tuple[int, int], uniforms: list[float], *arrays: np.ndarray) -> bytes:
    """The C struct of a fused function's kernel."""
    words = list(shape)
    for array in arrays:
        words.append(address_of(array))
        words += layout(array) or ()
    # Unlike `struct`, this rounds a huge number to infinity.
    return bytes(Array("q", words)) + bytes(Array("f", uniforms))


def address_of(array: np.ndarray) -> int:
    """`array.ctypes.data` in a tenth of the time: by NumPy's ABI, it follows the object's header."""
    return _word_at(id(array) + _OBJECT_HEADER).value


@cache
def _host() -> tuple[str, str]:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target() -> tuple[str, str, str]:
    """The triple, which names the architecture and the system, then the CPU's name and features."""
    import llvmlite.binding as llvm

    triple = llvm.get_process_triple()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return triple, name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return triple, *_host()


def target_machine() -> Any:
    """LLVM's code generator for this CPU."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = target()
    architecture = llvm.Target.from_triple(triple)
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(
        cpu, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def optimize(module: Any) -> None:
    import llvmlite.binding as llvm

    builder = llvm.create_pass_builder(target_machine(), llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)


def engine_of(code: bytes) -> Any:
    """Load object code, with llvmlite alone. The engine owns the machine code."""
    import llvmlite.binding as llvm

    machine = target_machine()
    module = llvm.parse_assembly("")
    module.triple = machine.triple
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def link(code: bytes) -> Entry:
    engine = engine_of(code)
    return Entry(engine.get_function_address(ENTRY_SYMBOL), engine)
