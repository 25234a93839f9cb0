"""The CUDA back end: CuPy's arrays, and the kernels as PTX. Importing this imports CuPy."""

import math
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from tofrecon._compute.backend import Backend
from tofrecon._compute.calls import pointer_code
from tofrecon._compute.code_cache import code_of
from tofrecon._compute.entries import ELEMENTS
from tofrecon._compute.fusion.stages import Stage, layout
from tofrecon._compute.lanes import Kernel, Scratch
from tofrecon._compute.machine import BLOCK_HEIGHT, BLOCK_WIDTH, MOST_GPU_PARAMETERS
from tofrecon._compute.planes import Planes
from tofrecon._compute.probe import number_points
from tofrecon._compute.residence import Resident, read_only
from tofrecon.errors import InputError

# CUDA's limit on a grid's second dimension.
_MAX_GRID_ROWS = 65535
_COMPILE_LOCK = threading.Lock()
# By the identity of a read-only host array, and by the GPU.
_UPLOADS: dict[tuple[int, int], Any] = {}


class GpuMemoryError(InputError, MemoryError):
    """The GPU is out of memory. As a MemoryError, it stops a recording, and no frame is blamed."""


class CudaBackend(Backend):
    """The back end on the calling thread's current GPU and stream, as in CuPy. It holds no state."""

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

    def to_device_together(self, *arrays: Any) -> list[Any]:
        if not all(type(array) is np.ndarray for array in arrays):
            return super().to_device_together(*arrays)
        return _like(arrays, self.to_device(np.concatenate(arrays, axis=None, dtype=np.float32)))

    def to_host_together(self, *arrays: Any) -> list[np.ndarray]:
        return _like(arrays, self.to_host(cupy.concatenate([array.ravel() for array in arrays])))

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
        # A keyframe's images are reused by many frames, and so are uploaded only once.
        if (key := (id(image), cupy.cuda.runtime.getDevice())) not in _UPLOADS:
            _UPLOADS[key] = self.to_device(image, image.dtype)
            weakref.finalize(image, _UPLOADS.pop, key, None)
        return _UPLOADS[key]

    def launch(self, kernel: Kernel | Stage, shape: tuple[int, int], *args: Any) -> None:
        if isinstance(kernel, Stage):
            uniforms, *arrays = args
            with np.errstate(over="ignore"):
                floats = np.array(uniforms[: kernel.codes.count("f")], np.float32)
            args = *(part for array in arrays for part in (array, *(layout(array) or ()))), *floats
        codes, configuration = self._configuration(shape, args, strided=isinstance(kernel, Stage))
        _function(kernel, codes)(*configuration)

    def alternate(
        self, first: Kernel, second: Kernel, count: int, shape: tuple[int, int], *args: Any
    ) -> None:
        # On a small image a launch takes longer than its kernel, so all that can be is prepared once.
        codes, configuration = self._configuration(shape, args)
        for function in [_function(first, codes), _function(second, codes)] * count:
            function(*configuration)

    def _configuration(
        self, shape: tuple[int, int], args: tuple[Any, ...], strided: bool = False
    ) -> tuple[tuple[str, ...], tuple[tuple[Any, ...], ...]]:
        """The arguments' `entries.Codes`; and the grid, the block and the parameters of a launch."""
        rows = math.ceil(shape[0] / BLOCK_HEIGHT)
        grid = math.ceil(shape[1] / BLOCK_WIDTH), min(rows, _MAX_GRID_ROWS), math.ceil(rows / _MAX_GRID_ROWS)
        gpu = cupy.cuda.runtime.getDevice()
        codes, values = zip(*(_argument(value, gpu, strided) for value in (*shape, *args)), strict=True)
        values = tuple(value for value in values if value is not None)
        if len(values) > MOST_GPU_PARAMETERS:
            numbers = (value.data.ptr if isinstance(value, cupy.ndarray) else value for value in values)
            block = struct.pack("".join(code[0] for code in codes), *numbers)
            values = (self.to_device(np.frombuffer(block, np.uint8), np.uint8),)
        return codes, (grid, (BLOCK_WIDTH, BLOCK_HEIGHT, 1), values)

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
    planes.backend.launch(number_points, planes.shape, 0.5, out)
    found = planes.backend.to_host(planes.view(out)).ravel()
    return np.array_equal(found, expected) and planes.total(out) == expected.sum()


def _like(arrays: tuple[Any, ...], joined: Any) -> list[Any]:
    """Views of a flat array with the shapes of those that were joined into it."""
    ends = accumulate(array.size for array in arrays)
    return [joined[end - each.size : end].reshape(each.shape) for each, end in zip(arrays, ends, strict=True)]


def _gpu_name() -> str:
    gpu = cupy.cuda.runtime.getDevice()
    return f"GPU {gpu} ({cupy.cuda.runtime.getDeviceProperties(gpu)['name'].decode(errors='replace')})"


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    """Give a folder for PTX files, since CuPy reads PTX only from a file, and again for each GPU."""
    return tempfile.TemporaryDirectory(prefix="tofrecon-")


@cache
def _function(kernel: Kernel | Stage, codes: tuple[str, ...]) -> Any:
    """Load a kernel's PTX. The driver translates it for each kind of GPU, and keeps the result on disk."""
    with _COMPILE_LOCK:
        path = Path(tempfile.mkdtemp(dir=_folder().name), f"{kernel.name}.ptx")
        path.write_bytes(code_of((kernel,), codes, on_gpu=True))
        return cupy.RawModule(path=str(path)).get_function(kernel.name)


def _argument(value: Any, gpu: int, strided: bool) -> tuple[str, Any]:
    """Give an argument's code and parameter. CuPy would pass numbers in 64 bits, and arrays unchecked."""
    if (
        isinstance(value, cupy.ndarray)
        and (strided or value.flags.c_contiguous)
        and (code := pointer_code(value.dtype))[1] in ELEMENTS
    ):
        if value.device.id != gpu:
            raise InputError(
                f"an array is on GPU {value.device.id}, but the work is on GPU {gpu}; copy it there"
            )
        return code, value
    if isinstance(value, int | np.integer):
        return "q", np.int32(int(value))
    if isinstance(value, float | np.floating):
        return "f", np.float32(value)
    if isinstance(value, Scratch):
        return f"S{value.count}", None
    raise TypeError(f"a kernel takes contiguous float32 or integer device arrays and numbers, not {value!r}")
