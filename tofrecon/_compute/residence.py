"""Images that stay on a GPU from one kernel to the next."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class Resident(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a read-only NumPy array, and comes to the host only if it is needed there.

    Views, picked elements and reductions to one number fetch no more than their results. All else is done by
    NumPy on a copy that is fetched once. On the CPU, a plain read-only array takes its place, so code that
    runs there runs here.
    """

    def __init__(self, backend: Any, device: Any, host: np.ndarray | None = None) -> None:
        self._backend, self._device, self._host = backend, device, host
        self.shape, self.dtype, self.ndim = device.shape, device.dtype, device.ndim
        self.size, self.itemsize = math.prod(self.shape), self.dtype.itemsize

    def on_device(self) -> Any:
        return self._device

    def on_host(self) -> np.ndarray:
        if self._host is None:
            self._host = read_only(self._backend.to_host(self._device))
        return self._host

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.on_host().astype(dtype or self.dtype, copy=bool(copy))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*on_host(inputs), **{k: on_host(v) for k, v in options.items()})

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if self._host is None and len(args) == 1 and not options:
            if function is np.count_nonzero:
                return int(function(self._device))
            if function is np.flatnonzero:
                return self._backend.to_host(function(self._device))
        return function(*on_host(args), **{k: on_host(v) for k, v in options.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if self._host is None and name in ("any", "all", "min", "max"):
            return lambda axis=None: self._backend.to_host(getattr(self._device, name)(axis=axis))[()]
        return getattr(self.on_host(), name)

    def __reduce__(self) -> Any:
        return self.on_host().__reduce__()

    def __bool__(self) -> bool:
        return bool(self.on_host())

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if all(each is None or each is ... or isinstance(each, int | slice) for each in parts):
            return self._viewed(lambda array: array[key])
        return self.on_host()[on_host(key)]

    def reshape(self, *shape: Any) -> Any:
        return self._viewed(lambda array: array.reshape(*shape))

    def take(self, indices: Any, axis: int | None = None) -> np.ndarray:
        if self._host is not None:
            return self._host.take(indices, axis)
        return self._backend.to_host(self._device.take(self._backend.to_device(indices, np.intp), axis))

    def _viewed(self, view: Any) -> Any:
        result = Resident(self._backend, view(self._device), None if self._host is None else view(self._host))
        return result if result.ndim else result.on_host()[()]


def on_host(value: Any) -> Any:
    """An image, or a tuple or list of anything, with NumPy's arrays for all that are `Resident`."""
    if type(value) is Resident:
        return value.on_host()
    return type(value)(map(on_host, value)) if type(value) in (tuple, list) else value


def on_host_together(*images: Any) -> tuple[np.ndarray, ...]:
    """Apply `on_host` to several values, with one transfer for all of those in single precision."""
    away = [each for each in images if type(each) is Resident and each._host is None and each.dtype == "f"]
    if len(away) > 1:
        arrays = away[0]._backend.to_host_together(*(each._device for each in away))
        for image, array in zip(away, arrays, strict=True):
            image._host = read_only(array)
    return on_host(images)


def where_resident(function: Callable[..., Any], images: Any, *others: Any) -> Any:
    """Apply a function that NumPy and CuPy both can run, on the side where the images are."""
    if type(images) is not Resident:
        return function(np.ascontiguousarray(images), *on_host(others))
    backend = images._backend
    operands = (each if isinstance(each, float) else backend.operand(each) for each in (images, *others))
    return backend.resident(function(*operands))


def read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


def frozen(images: Any) -> np.ndarray:
    """A read-only copy in single precision. A GPU keeps its own for as long as this one lives."""
    kind = {"f": np.float32, "c": np.complex64}.get(images.dtype.kind, images.dtype)
    return read_only(np.array(images, kind, order="C"))


def writable(image: Any) -> np.ndarray:
    """A fused function's result on the host, for a caller who will be its only user."""
    array = on_host(image)
    owner = array if array.base is None else array.base
    owner.setflags(write=True)
    array.setflags(write=True)
    return array


def put(images: Any, pixels: np.ndarray, values: np.ndarray) -> None:
    """Change some pixels, by flat index, in a fused function's result (..., H, W) that has no other user."""
    if type(images) is not Resident:
        writable(images).reshape(*images.shape[:-2], -1)[..., pixels] = values
        read_only(images)
        return
    to_device, images._host = images._backend.to_device, None
    flat = images.on_device().reshape(*images.shape[:-2], -1)
    flat[..., to_device(pixels, np.intp)] = to_device(values, images.dtype)
