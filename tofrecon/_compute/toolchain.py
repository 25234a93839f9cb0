"""Whether the installed Numba and llvmlite make correct kernels, which rest on their internals."""

import logging
from collections.abc import Callable
from functools import cache
from importlib.metadata import version

import numpy as np

from tofrecon._compute.backend import Kernel
from tofrecon._compute.machine import Entry, link, pack_arguments
from tofrecon._compute.planes import BORDER, LANES, pitch_of
from tofrecon.errors import InputError

_PROBE = Kernel("tofrecon._compute._probe", "number_points")
_ADVICE = "install a Numba that is known to work: pip install 'numba>=0.61,<0.69'"


@cache
def object_code_works() -> bool:
    """False if kernels work only when compiled in memory, and an error if they do not work at all."""
    flaw = _flaw(_through_object_code)
    if flaw is None:
        return True
    tools = f"Numba {version('numba')} with llvmlite {version('llvmlite')}"
    if worse := _flaw(_in_memory):
        raise InputError(f"{tools} cannot compile the CPU kernels ({worse}); {_ADVICE}")
    logging.getLogger("tofrecon").warning(
        "tofrecon: each run compiles its kernels, because those of %s cannot be kept (%s); %s",
        *(tools, flaw, _ADVICE),
    )
    return False


def _through_object_code(codes: tuple[str, ...]) -> Entry:
    from tofrecon._compute.compiler import compile_entry

    return link(compile_entry((_PROBE,), codes))


def _in_memory(codes: tuple[str, ...]) -> Entry:
    from tofrecon._compute.compiler import compile_in_memory

    return compile_in_memory((_PROBE,), codes)


def _flaw(build: Callable[[tuple[str, ...]], Entry]) -> str | None:
    """What goes wrong with a kernel of known answer that takes every kind of argument."""
    height, width, step = 3, LANES + 1, 0.5
    out = np.zeros((height + 2 * BORDER, pitch_of(width)), np.float32)
    expected = out.copy()
    expected[BORDER:-BORDER, :width] = step * np.arange(height * width).reshape(height, width)
    codes, block = pack_arguments((height, width, step, out))
    tasks = 2 * np.arange(height, dtype=np.int32)
    try:
        build(codes)(tasks.ctypes.data, height, block)
    except Exception as error:
        return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])
    return None if np.array_equal(out, expected) else "a test kernel gave a wrong result"
