"""The CUDA back end: CuPy's arrays, and the kernels of the `.cu` files. Importing this imports CuPy."""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cupy
import numpy as np

from tofrecon._compute.backend import Backend, Kernel
from tofrecon._compute.cuda_source import BLOCK_HEIGHT, BLOCK_WIDTH, cuda_source, stage_source
from tofrecon._compute.fusion.cuda_code import uniform_parameters
from tofrecon._compute.fusion.stages import Stage, layout
from tofrecon._compute.planes import Planes
from tofrecon._compute.residence import Resident, read_only
from tofrecon.errors import InputError

_MAX_GRID_ROWS = 65535
_COMPILE_LOCK = threading.Lock()
# By the identity of a read-only host array, and by the GPU.
_UPLOADS: dict[tuple[int, int], Any] = {}


class GpuMemoryError(InputError, MemoryError):
    """Also a MemoryError, so that a recording stops rather than blaming one frame's samples."""


class CudaBackend(Backend):
    """Works on the calling thread's current GPU and stream, as CuPy does. It holds no state of its own."""

    name = "CUDA"
    xp = cupy

    def zeros(self, shape: tuple[int, ...]) -> Any:
        return cupy.zeros(shape, np.float32)

    def empty(self, shape: tuple[int, ...]) -> Any:
        return cupy.empty(shape, np.float32)

    def to_device(self, array: Any, dtype: Any = np.float32) -> Any:
        if type(array) is Resident:
            array = array.on_device()
        elif not hasattr(array, "__cuda_array_interface__"):
            array = np.ascontiguousarray(array, dtype)
        return cupy.ascontiguousarray(cupy.asarray(array, blocking=True), dtype)

    def to_host(self, array: Any) -> np.ndarray:
        return array.on_host() if type(array) is Resident else cupy.asnumpy(array)

    def resident(self, array: Any) -> Any:
        if isinstance(array, cupy.ndarray):
            return Resident(self, array)
        return Resident(self, self.operand(array), read_only(np.asarray(array).view()))

    def operand(self, image: Any) -> Any:
        if type(image) is Resident:
            return image.on_device()
        if isinstance(image, cupy.ndarray):
            return image
        owner = image if image.base is None else image.base
        if not isinstance(owner, np.ndarray) or owner.flags.writeable or not owner.flags.owndata:
            return self.to_device(image, image.dtype)
        # What a keyframe lends to many frames goes up once.
        if (key := (id(image), cupy.cuda.runtime.getDevice())) not in _UPLOADS:
            _UPLOADS[key] = self.to_device(image, image.dtype)
            weakref.finalize(image, _UPLOADS.pop, key, None)
        return _UPLOADS[key]

    def launch(self, kernel: Kernel | Stage, shape: tuple[int, int], *args: Any) -> None:
        if isinstance(kernel, Stage):
            uniforms, *arrays = args
            with np.errstate(over="ignore"):
                floats, count = np.array(uniforms, np.float32), uniform_parameters(kernel)
            numbers = [self.to_device(floats)] if count is None else floats[:count]
            args = *numbers, *arrays, *(step for array in arrays for step in layout(array) or ())
        _function(kernel)(*_configuration(shape, args, strided=isinstance(kernel, Stage)))

    def alternate(
        self, first: Kernel, second: Kernel, count: int, shape: tuple[int, int], *args: Any
    ) -> None:
        # On a small image a launch takes longer than its kernel, so all that can be is prepared once.
        configuration = _configuration(shape, args)
        for function in [_function(first), _function(second)] * count:
            function(*configuration)

    def free_bytes(self) -> int:
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def require_memory(self, needed_bytes: float, remedy: str) -> None:
        free = self.free_bytes()
        if needed_bytes > free:
            raise GpuMemoryError(
                f"this job needs about {needed_bytes / 1e9:.1f} GB on {_gpu_name()}, "
                f"but {free / 1e9:.1f} GB are free; {remedy}; or choose the device 'cpu'"
            )


@contextmanager
def selected(gpu: int | None) -> Iterator[None]:
    """Make a GPU this thread's current one, or with None keep that, and explain if its memory runs out."""
    with cupy.cuda.Device(gpu):
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            raise GpuMemoryError(
                f"{_gpu_name()} ran out of memory; use a smaller image, factor or depth range, "
                "end other programs that use it, or choose the device 'cpu'"
            ) from error


def computes_correctly() -> bool:
    """Run a kernel of ours and one of CuPy's, which also needs the toolkit's headers, and check both."""
    planes = Planes(CudaBackend(), (BLOCK_HEIGHT + 1, BLOCK_WIDTH + 1))
    out, expected = planes.zeros(), 0.5 * np.arange(math.prod(planes.shape))
    planes.backend.launch(Kernel("tofrecon._compute._probe", "number_points"), planes.shape, 0.5, out)
    found = planes.backend.to_host(planes.view(out)).ravel()
    return np.array_equal(found, expected) and planes.total(out) == expected.sum()


def _gpu_name() -> str:
    gpu = cupy.cuda.runtime.getDevice()
    return f"GPU {gpu} ({cupy.cuda.runtime.getDeviceProperties(gpu)['name'].decode(errors='replace')})"


@cache
def _module(code: str) -> Any:
    return cupy.RawModule(code=code, options=("-std=c++17",))


@cache
def _function(kernel: Kernel | Stage) -> Any:
    """CuPy compiles a module once for each kind of GPU, and keeps the binary on disk."""
    with _COMPILE_LOCK:
        code = stage_source(kernel) if isinstance(kernel, Stage) else cuda_source(kernel.source)
        return _module(code).get_function(kernel.name)


def _configuration(
    shape: tuple[int, int], args: tuple[Any, ...], strided: bool = False
) -> tuple[tuple[Any, ...], ...]:
    """The grid, the block and the arguments of a launch. Rows beyond CUDA's limit go on in the grid's z."""
    rows = math.ceil(shape[0] / BLOCK_HEIGHT)
    grid = math.ceil(shape[1] / BLOCK_WIDTH), min(rows, _MAX_GRID_ROWS), math.ceil(rows / _MAX_GRID_ROWS)
    gpu = cupy.cuda.runtime.getDevice()
    return (
        grid,
        (BLOCK_WIDTH, BLOCK_HEIGHT, 1),
        tuple(_argument(value, gpu, strided) for value in (*shape, *args)),
    )


def _argument(value: Any, gpu: int, strided: bool) -> Any:
    """CuPy checks nothing here: it passes Python's numbers in 64 bits, and any array as a bare pointer."""
    if (
        isinstance(value, cupy.ndarray)
        and (strided or value.flags.c_contiguous)
        and value.dtype.char in "fiF?BH"
    ):
        if value.device.id != gpu:
            raise InputError(
                f"an array is on GPU {value.device.id}, but the work is on GPU {gpu}; copy it there"
            )
        return value
    if isinstance(value, int | np.integer):
        return np.int32(int(value))
    if isinstance(value, float | np.floating):
        return np.float32(value)
    raise TypeError(f"a kernel takes contiguous float32 or integer device arrays and numbers, not {value!r}")
