"""Calling compiled code on the CPU."""

import ctypes
import struct
from array import array as Array
from functools import lru_cache
from typing import Any

import numpy as np

from tofrecon._compute.code_cache import LLVM_LOCK, code_of
from tofrecon._compute.fusion.stages import Stage, layout
from tofrecon._compute.lanes import Kernel, Scratch
from tofrecon._compute.layout import LANES
from tofrecon._compute.machine import ENTRY_SYMBOL, engine_of

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_char_p)
_FLOATS, _NUMBERS = (float, np.floating), (int, np.integer, float, np.floating)


class Entry:
    """Machine code that runs rows of kernels without the GIL: `run(tasks, count, arguments)`."""

    def __init__(self, code: bytes) -> None:
        with LLVM_LOCK:
            self._engine = engine_of(code)
            self.address = self._engine.get_function_address(ENTRY_SYMBOL)
        self.run = _PROTOTYPE(self.address)


@lru_cache(2048)
def load_entry(kernels: tuple[Kernel | Stage, ...], codes: tuple[str, ...]) -> Entry:
    return Entry(code_of(kernels, codes, on_gpu=False))


@lru_cache(1024)
def stage_entry(stage: Stage) -> Entry:
    return load_entry((stage,), stage.codes)


def pack_arguments(args: tuple[Any, ...]) -> tuple[tuple[str, ...], bytes]:
    """The arguments' `entries.Codes`, and their C struct."""
    codes, values, fields = [], list(args), ""
    # A frame has hundreds of launches, so this loop is written for speed.
    for index, value in enumerate(args):
        if type(value) is int:
            code = "q"
        elif isinstance(value, np.ndarray) and value.flags.c_contiguous:
            code, values[index] = pointer_code(value.dtype), value.ctypes.data
        elif isinstance(value, _NUMBERS):
            code = "f" if isinstance(value, _FLOATS) else "q"
        elif isinstance(value, Scratch):
            code, values[index] = "S", value.count * LANES
        else:
            raise TypeError(f"a kernel takes contiguous arrays and numbers, not {value!r}")
        codes.append(code)
        fields += code[0]
    return tuple(codes), struct.pack(fields.replace("S", "q"), *values)


def pointer_code(dtype: np.dtype) -> str:
    """Give an array's argument code. On Windows, NumPy's character for int32 is that of a C long."""
    return "Pi" if dtype.kind == "i" and dtype.itemsize == 4 else "P" + dtype.char


def pack_stage_arguments(
    shape: tuple[int, int], uniforms: list[float], *arrays: np.ndarray, first_kept_row: int = 0
) -> bytes:
    """The C struct of a fused function's kernel. Its last array may begin at `first_kept_row`."""
    words = list(shape)
    for array in arrays:
        words.append(array.ctypes.data)
        words += layout(array) or ()
    words[-5] -= 4 * first_kept_row * words[-1]
    # Unlike `struct`, this rounds a huge number to infinity.
    return bytes(Array("q", words)) + bytes(Array("f", uniforms))
