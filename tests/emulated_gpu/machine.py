"""The module `cupy` of a machine with two emulated GPUs."""

import itertools
import sys
import threading
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace as Names

import numpy as np
import pytest

from emulated_gpu.arrays import CREATORS, FUNCTIONS, UFUNCS, call, ndarray, unwrap
from emulated_gpu.kernels import RawModule, gpu_module
from tofrecon._compute import devices

_BACKEND = "tofrecon._compute.cuda"


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    """`events` lists each ("launch", kernel), ("upload", elements) and ("download", elements).

    `compiled` holds each kernel with its arguments' codes. A `sanitized` machine checks every access.
    """

    lock = threading.Lock()

    def __init__(self, sanitized=False):
        self.sanitized, self.compiled = sanitized, set()
        self.events, self.seeds = [], itertools.count()
        self.free_bytes, self.pooled_bytes, self.pool_limit = 2**33, 0, 0
        self._thread = threading.local()
        self.cupy = self._module()

    @property
    def current(self):
        return getattr(self._thread, "gpu", 0)

    def code_of(self, kernels, codes, on_gpu):
        assert on_gpu
        self.compiled.add((*kernels, codes))
        return gpu_module(*kernels, codes).encode()

    @contextmanager
    def _device(self, gpu=None):
        before = self.current
        self._thread.gpu = before if gpu is None else gpu
        try:
            yield
        finally:
            self._thread.gpu = before

    def _asarray(self, a, dtype=None, *, blocking=False):
        if isinstance(a, ndarray):
            same = a.device.id == self.current and dtype in (None, a.dtype)
            return a if same else ndarray(np.array(a._values, dtype))
        self.events.append(("upload", np.size(a)))
        return ndarray(np.array(a, dtype))

    def _create(self, name, *args, **options):
        array = call(getattr(np, name), CREATORS[name], *args, **options)
        if array.nbytes > self.free_bytes + self.pooled_bytes:
            raise OutOfMemoryError
        if name == "empty":
            array[...] = np.nan if array.dtype.kind in "fc" else 77
        return array

    def _module(self):
        cupy = ModuleType("cupy")
        runtime = Names(
            getDevice=lambda: self.current,
            getDeviceCount=lambda: 2,
            getDeviceProperties=lambda gpu: {"name": b"Emulated"},
            memGetInfo=lambda: (self.free_bytes, 2**34),
        )
        pool = Names(
            free_bytes=lambda: self.pooled_bytes, used_bytes=lambda: 0, get_limit=lambda: self.pool_limit
        )
        vars(cupy).update(
            {name: _on_device(getattr(np, name)) for name in (*FUNCTIONS, *UFUNCS)},
            **{name: partial(self._create, name) for name in CREATORS},
            __spec__=ModuleSpec("cupy", None),
            ndarray=ndarray,
            asarray=self._asarray,
            ascontiguousarray=_ascontiguousarray,
            asnumpy=lambda a: a.get() if isinstance(a, ndarray) else np.asarray(a),
            RawModule=partial(RawModule, self),
            get_default_memory_pool=lambda: pool,
            cuda=Names(runtime=runtime, Device=self._device, memory=Names(OutOfMemoryError=OutOfMemoryError)),
        )
        return cupy


def _ascontiguousarray(a, dtype=None):
    if not isinstance(a, ndarray):
        raise TypeError(f"expected a device array, not {type(a)}")
    return ndarray(np.ascontiguousarray(unwrap(a), dtype))


def _on_device(function):
    """Unlike NumPy's function, which passes device arrays on, CuPy's refuses to work without one."""

    def strict(*args, **options):
        unwrap(args)
        result = function(*args, **options)
        if not isinstance(result, ndarray):
            raise TypeError(f"cupy.{function.__name__} needs a device array")
        return result

    return strict


def forget_probe():
    for remembered in (devices._installation, devices._trial_run_on, devices._announce_fallback):
        remembered.cache_clear()


@contextmanager
def installed(machine):
    """Let tofrecon find this machine's driver and CuPy, by its ordinary probe."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", machine.cupy)
        patch.delitem(sys.modules, _BACKEND, raising=False)
        patch.setattr(devices, "_driver_loads", lambda: True)
        patch.setattr(ndarray, "machine", machine)
        patch.setattr(import_module(_BACKEND), "code_of", machine.code_of)
        forget_probe()
        try:
            yield machine
        finally:
            sys.modules.pop(_BACKEND, None)
            forget_probe()
