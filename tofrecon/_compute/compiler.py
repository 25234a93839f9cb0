"""From a kernel's Python function to an LLVM module, by Numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types

from tofrecon._compute.entries import COLUMN_SYMBOL, Codes, body_name
from tofrecon._compute.intrinsics import primitives
from tofrecon._compute.lanes import Kernel, Primitive
from tofrecon._compute.layout import LANES

_SCALARS = {"q": types.int64, "f": types.float32}
# Numba also links a GPU's kernel for the CPU, where it is never called. Any address will do for that.
llvm.add_symbol(COLUMN_SYMBOL, 1)


def body_module(kernel: Kernel, codes: Codes, index: int, on_gpu: bool) -> Any:
    """The module that defines `body_name(index)`."""
    kinds = [
        _SCALARS.get(code) or types.CPointer(numba.from_dtype(np.dtype(code[1] if code[0] == "P" else "f")))
        for code in codes
    ]
    with _configured(on_gpu):
        function = _bound(kernel.function, kernel.lanes_on_gpu if on_gpu else LANES, on_gpu)
        compiled = numba.cfunc(types.void(types.int64, *kinds), error_model="numpy")(function)
    # Inlined, the function is seen never to raise, and its C wrapper needs nothing from Python.
    module = llvm.parse_assembly(compiled.inspect_llvm().replace(" noinline", " alwaysinline"))
    module.get_function(compiled.native_name).name = body_name(index)
    return module


def _bound(function: Any, lanes: int, on_gpu: bool) -> Callable[..., Any]:
    """A copy of the function in which each global name stands for its counterpart on the device."""

    def counterpart(value: Any) -> Any:
        if isinstance(value, Primitive):
            return primitives(lanes, on_gpu)[value.name]
        value = value.function if isinstance(value, Kernel) else value
        return _inlined(value, lanes, on_gpu) if isinstance(value, FunctionType) else value

    known = function.__globals__
    names = {name: counterpart(known[name]) for name in function.__code__.co_names if name in known}
    return FunctionType(function.__code__, names | {"__name__": function.__module__})


@cache
def _inlined(function: Any, lanes: int, on_gpu: bool) -> Any:
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(_bound(function, lanes, on_gpu))


@contextmanager
def _configured(on_gpu: bool) -> Iterator[None]:
    """Configure Numba for compiling a kernel. NUMBA_DISABLE_JIT is ignored, as kernels cannot run as Python.

    Numba would unroll and vectorize a GPU's loops to suit this machine's CPU, which spills its registers.
    """
    config = numba.config
    before = config.DISABLE_JIT, config.OPT
    try:
        config.DISABLE_JIT = 0
        if on_gpu:
            _start_numba()
            config.OPT = type(config.OPT)(0)
        yield
    finally:
        config.DISABLE_JIT, config.OPT = before


@cache
def _start_numba() -> None:
    """Start Numba under the user's settings, since its first compilation fixes the level of optimization."""
    numba.cfunc(types.void())(lambda: None)
