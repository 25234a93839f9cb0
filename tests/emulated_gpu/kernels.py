"""`cupy.RawModule`, by g++."""

import ctypes
import hashlib
import math
import re
import subprocess
from itertools import compress
from pathlib import Path

import numpy as np

import tofrecon
from emulated_gpu.arrays import ndarray

_PACKAGE = Path(tofrecon.__file__).parent
SOURCES = sorted(
    ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts) for path in _PACKAGE.rglob("*.cu")
)
SANITIZED = ("-O1", "-g1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
# A double would cost a consumer GPU dearly.
_FLAGS = ("-shared", "-fPIC", "-Wall", "-Wdouble-promotion", "-Wno-unknown-pragmas", "-Werror")
_SHIM = Path(__file__).with_name("shim.h")
_SCALARS = {np.int32: ctypes.c_int32, np.float32: ctypes.c_float}


def kernel_names(code):
    return re.findall(r"^KERNEL (\w+)\(", code, re.MULTILINE)


def build(code, options, folder):
    text = "\n".join([_SHIM.read_text(), code, *(f"EXPORT_KERNEL({name})" for name in kernel_names(code))])
    library = Path(folder) / f"{hashlib.sha256(repr((text, options)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        command = ["g++", *_FLAGS, *options, "-x", "c++", "-", "-o", library]
        built = subprocess.run(command, input=text, text=True, capture_output=True)
        assert built.returncode == 0, built.stderr
    return library


class RawModule:
    def __init__(self, machine, *, code, options=()):
        assert type(options) is tuple
        self._machine, self._code = machine, code
        self._library = ctypes.CDLL(build(code, (*options, *machine.flags), machine.folder))

    def get_function(self, name):
        describe, run = self._library[f"signature_{name}"], self._library[f"launch_{name}"]
        describe.restype = ctypes.c_char_p
        signature, machine = describe().decode(), self._machine
        # A fused function's kernels are told their arrays' strides, and may read one array twice.
        header = re.search(rf"^KERNEL {name}\((.*?)\)", self._code, re.MULTILINE | re.DOTALL)[1]
        is_stage = "int plane0" in header
        written = ["const" not in each for each in header.split(",") if "*" in each]

        def launch(grid, block, args):
            assert type(grid) is type(block) is type(args) is tuple
            assert all(type(size) is int and size > 0 for size in (*grid, *block))
            assert len(grid) == len(block) == 3 and max(grid[1:]) <= 65535 and math.prod(block) <= 1024
            codes, values = zip(*(_argument(each, is_stage) for each in args), strict=True)
            if "".join(codes) != signature:
                raise TypeError(f"{name} takes {signature}, not {''.join(codes)}")
            arrays = [arg for arg in args if isinstance(arg, ndarray)]
            assert all(array.device.id == machine.current for array in arrays)
            addresses = [array._values.ctypes.data for array in arrays]
            distinct = compress(addresses[::-1], written[::-1]) if is_stage else addresses
            assert all(addresses.count(each) == 1 for each in distinct), "breaks __restrict__"
            machine.events.append(("launch", name))
            pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            run((ctypes.c_uint * 6)(*grid, *block), pointers, ctypes.c_ulong(next(machine.seeds)))

        return launch


def _argument(value, strided):
    """Its code in a signature, and its bytes. CuPy would pass a wrong type unnoticed."""
    if isinstance(value, ndarray) and (strided or value.flags.c_contiguous):
        return value.dtype.char.upper().replace("?", "B"), ctypes.c_void_p(value._values.ctypes.data)
    if type(value) not in _SCALARS:
        raise TypeError(f"no kernel takes a {type(value)}")
    return value.dtype.char, _SCALARS[type(value)](value)
