"""Choosing a back end. CuPy is imported only where it and NVIDIA's driver are both installed."""

import ctypes
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

from tofrecon._compute.backend import Backend
from tofrecon._compute.cpu import CpuBackend
from tofrecon._compute.threads import limit_this_thread, thread_count
from tofrecon.errors import InputError

DEVICES = ("auto", "cpu", "cuda")

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_INSTALL = (
    "install tofrecon[cuda12] or tofrecon[cuda13], whichever CUDA version `nvidia-smi` shows, "
    "but always tofrecon[cuda12] for a GPU below compute capability 7.5"
)
# CUDA 13's compiler knows no older GPU, although their drivers may announce it.
_LEAST_CAPABILITY_OF_CUDA_13 = 7, 5
# Values of cudaError_t.
_NO_MEMORY, _STUB_DRIVER, _OLD_DRIVER, _NO_DEVICE = 2, 34, 35, 100
_PROBE_LOCK = threading.Lock()
_CURRENT: ContextVar[Backend] = ContextVar("backend")


class _Obstacle(NamedTuple):
    """Why no GPU can be used. One that is `broken` was meant to work, so its owner should hear of it."""

    cause: str
    remedy: str
    broken: bool = False


def backend_for(device: str) -> Backend:
    """The back end of a name in `DEVICES`. "cuda" is the calling thread's current GPU."""
    if device not in DEVICES:
        raise InputError(f"there is no device {device!r}; choose from {', '.join(DEVICES)}")
    if device == "cpu":
        return CpuBackend()
    with _PROBE_LOCK:
        obstacle = _installation(os.getpid()) or _trial_run()
        if obstacle and obstacle.broken and device == "auto":
            _announce_fallback(obstacle)
    if obstacle is None:
        from tofrecon._compute.cuda import CudaBackend

        return CudaBackend()
    if device == "cuda":
        raise InputError(f"{obstacle.cause}; {obstacle.remedy}; or choose the device 'cpu'")
    return CpuBackend()


def backend_of(array: Any) -> Backend:
    """The back end on whose device `array` lives."""
    return backend_for("cuda" if hasattr(array, "__cuda_array_interface__") else "cpu")


@contextmanager
def use_device(device: str, gpu: int | None = None) -> Iterator[Backend]:
    """`backend_for(device)` for the length of a job. Data on GPU number `gpu` draw all but "cpu" there."""
    # That GPU must be the current one before it is probed.
    follows_data = gpu is not None and device in ("auto", "cuda") and not _installation(os.getpid())
    backend = None if follows_data else backend_for(device)
    with nullcontext() if isinstance(backend, CpuBackend) else _selected(gpu):
        token = _CURRENT.set(backend := backend or backend_for("cuda"))
        # Counting the threads takes a system call, so it is done once for all launches.
        limit = limit_this_thread(thread_count())
        try:
            yield backend
        finally:
            limit_this_thread(limit)
            _CURRENT.reset(token)


def _selected(gpu: int | None) -> AbstractContextManager[None]:
    from tofrecon._compute.cuda import selected

    return selected(gpu)


def current_backend() -> Backend | None:
    """The back end of the calling thread's innermost `use_device`."""
    return _CURRENT.get(None)


def use_device_of(array: Any) -> AbstractContextManager[Backend]:
    """`use_device` where `array` lives. CuPy takes other libraries' GPU arrays on the current GPU."""
    if not hasattr(array, "__cuda_array_interface__"):
        return use_device("cpu")
    return use_device("cuda", getattr(getattr(array, "device", None), "id", None))


def _driver_loads() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


@cache
def _installation(process: int) -> _Obstacle | None:
    """Check CuPy and the driver, cheapest first. Keyed by the process, as CUDA does not survive a fork."""
    if find_spec("cupy") is None:
        return _Obstacle("CuPy is not installed", _INSTALL)
    no_driver = _Obstacle(
        f"no NVIDIA driver was found ({_DRIVER})", "install one (a container also needs `--gpus all`)"
    )
    if not _driver_loads():
        return no_driver
    try:
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        status = getattr(error, "status", None)
        if status == _STUB_DRIVER:
            return no_driver
        if status == _OLD_DRIVER:
            return _Obstacle(
                "the NVIDIA driver is too old for this CuPy", "update it, or use tofrecon[cuda12]", True
            )
        if status != _NO_DEVICE:
            return _does_not_start(error)
        count = 0
    return (
        None if count else _Obstacle("the driver sees no GPU", "check `nvidia-smi` and CUDA_VISIBLE_DEVICES")
    )


def _trial_run() -> _Obstacle | None:
    import cupy

    try:
        return _trial_run_on(os.getpid(), cupy.cuda.runtime.getDevice())
    except MemoryError:
        return _Obstacle("the GPU has no free memory", "end other programs that use it", True)
    except RuntimeError as error:
        return _does_not_start(error)


@cache
def _trial_run_on(process: int, gpu: int) -> _Obstacle | None:
    """Try the test kernel on a GPU. A lack of memory is raised, and so not cached, since it may pass."""
    from tofrecon._compute.cuda import computes_correctly

    try:
        if computes_correctly():
            return None
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "status", None) == _NO_MEMORY:
            raise MemoryError from error
        return _Obstacle(f"a test kernel does not run on GPU {gpu} ({_summary(error)})", _remedy(gpu), True)
    return _Obstacle(f"a test kernel gave a wrong result on GPU {gpu}", "reinstall the driver and CuPy", True)


def _remedy(gpu: int) -> str:
    """Word the advice for a GPU on which the test kernel does not run."""
    import cupy

    with suppress(Exception):
        properties = cupy.cuda.runtime.getDeviceProperties(gpu)
        major, minor = properties["major"], properties["minor"]
        if (major, minor) < _LEAST_CAPABILITY_OF_CUDA_13:
            return (
                f"its compute capability {major}.{minor} needs CUDA 12, whatever `nvidia-smi` shows: "
                "uninstall every cupy package and install tofrecon[cuda12]"
            )
    return _INSTALL


def _does_not_start(error: Exception) -> _Obstacle:
    return _Obstacle(f"CuPy does not start ({_summary(error)})", f"uninstall it and {_INSTALL}", True)


def _summary(error: Exception) -> str:
    """Shorten one of CuPy's messages, which run over many lines."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
    return ": ".join([type(error).__name__, *lines[:1]])


@cache
def _announce_fallback(obstacle: _Obstacle) -> None:
    logging.getLogger("tofrecon").warning(
        "tofrecon: using the CPU, because %s; %s", obstacle.cause, obstacle.remedy
    )
