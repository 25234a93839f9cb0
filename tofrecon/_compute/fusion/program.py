"""The decorator `fused`, which turns a NumPy function of images into kernels, and launches them.

A function is traced once for each combination of its arguments' types and numbers of planes. Small images go
through NumPy itself. The inputs are never written, and the only state is the cache of traced functions.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from functools import lru_cache, wraps
from itertools import count
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from tofrecon._compute.backend import Backend
from tofrecon._compute.cpu import CpuBackend
from tofrecon._compute.devices import backend_of, current_backend
from tofrecon._compute.fusion import graph
from tofrecon._compute.fusion.graph import Complex, Node
from tofrecon._compute.fusion.images import Blank, Table
from tofrecon._compute.fusion.stages import Stage, Store, layout, staged
from tofrecon._compute.fusion.traced import Traced, mapped
from tofrecon._compute.layout import LANES
from tofrecon._compute.planes import Planes
from tofrecon._compute.residence import Resident, on_host, read_only

# For smaller images, NumPy runs the function itself in less time than loading its kernels would take.
FEWEST_PIXELS = 8000
_DTYPES = frozenset(map(np.dtype, "fF?BH"))
_SINGLE = {"c": np.complex64, "b": np.bool_}
_ARRAYS, _FLOATS = (np.ndarray, Resident), (float, np.floating)
_HOST = CpuBackend()

Function = TypeVar("Function", bound=Callable[..., Any])


class _Role(Enum):
    """The role of a fused function's argument. With its type and its shape, that makes the argument's kind.

    The shape of an image or a table leaves its last two axes out.
    """

    IMAGE, TABLE, UNIFORM = range(3)

    __hash__ = object.__hash__


_IMAGE, _TABLE, _UNIFORM = _Role
_NUMBER = _UNIFORM, "f", ()


class _Program(NamedTuple):
    stages: list[Stage]
    results: list[tuple[str, tuple[int, ...]]]
    kept_planes: int
    is_tuple: bool
    narrowest: int


def fused(function: Function) -> Function:
    """Run a function of images as kernels on the current device, in single precision.

    The first argument is an image (..., H, W), and so is each result. Other arrays of that size are images
    too, and all smaller ones and floats are the same for each pixel. Any other argument must be hashable,
    and each of its values gets kernels of its own. Within `use_device`, the results are `Backend.resident`.
    """

    @wraps(function)
    def run(*args: Any) -> Any:
        return function(*args) if type(args[0]) is Traced else _called(function, args, None)

    return run  # type: ignore[return-value]


def fill(outputs: Sequence[Any], function: Callable[..., Any], *args: Any) -> None:
    """Put a fused function's results into these arrays of the current device, which may be views."""
    _called(function.__wrapped__, args, outputs)  # type: ignore[attr-defined]


def filled(planes: Planes, count: int, function: Callable[..., Any], *args: Any) -> Any:
    """Planes that hold the `count` images which a fused function gives."""
    stack = planes.zeros(count)
    fill([planes.view(stack)], function, *args)
    return stack


def resident(array: Any) -> np.ndarray:
    """An image as a fused function would return it: within `use_device`, read-only; if large, there."""
    if (backend := current_backend()) is None or type(array) is Resident:
        return cast(np.ndarray, array)
    return (backend if is_large(array) or not isinstance(array, np.ndarray) else _HOST).resident(array)


def is_large(images: Any) -> bool:
    """Whether a fused function of these runs as kernels."""
    return (images.pixels if type(images) is Blank else images.shape[-2] * images.shape[-1]) >= FEWEST_PIXELS


def _called(function: Callable[..., Any], args: tuple[Any, ...], outputs: Sequence[Any] | None) -> Any:
    fills_gpu = outputs is not None and not isinstance(outputs[0], np.ndarray)
    backend = current_backend() if outputs is None else backend_of(outputs[0]) if fills_gpu else None
    if fills_gpu or is_large(args[0]) or any(type(each) is Table and is_large(each.images) for each in args):
        results = _launched(function, args, backend, outputs)
        if results is not NotImplemented:
            return results
    with np.errstate(all="ignore"):
        results = function(*map(_for_numpy, args))
    each = [_single(result) for result in (results if isinstance(results, tuple) else [results])]
    if outputs is not None:
        for output, result in zip(outputs, each, strict=True):
            output[...] = result
    each = [_HOST.resident(result) for result in each] if backend else each
    return tuple(each) if isinstance(results, tuple) else each[0]


def _for_numpy(value: Any) -> Any:
    if type(value) is Table:
        return Table(_single(on_host(value.images)))
    if not isinstance(value, _ARRAYS):
        return value.item() if isinstance(value, np.generic) else value
    value = _single(on_host(value))
    return value.astype(np.float32) if value.dtype.kind == "u" else value


def _single(array: Any) -> Any:
    return array if array.dtype in _DTYPES else array.astype(_SINGLE.get(array.dtype.kind, np.float32))


def _launched(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    job_backend: Backend | None,
    outputs: Sequence[Any] | None,
) -> Any:
    """The results, or NotImplemented for images that are narrower than a vector and its neighbours."""
    backend, shape = job_backend or _HOST, args[0].shape[-2:]
    on_cpu = backend.xp is np
    kinds: list[Any] = []
    arrays: list[Any] = []
    uniforms: list[float] = []
    # A frame has dozens of calls, so this loop is written for speed.
    for value in args:
        role, kind = _IMAGE, type(value)
        if kind is Table:
            role, value = _TABLE, value.images
        elif kind is float or not getattr(value, "ndim", 0):
            if isinstance(value, _FLOATS):
                uniforms.append(float(value))
            plain = value.item() if isinstance(value, np.generic) else value
            kinds.append(_NUMBER if type(plain) is float else Blank if kind is Blank else plain)
            continue
        elif value.shape[-2:] != shape:
            code = "F" if value.dtype.kind == "c" else "f"
            kinds.append((_UNIFORM, code, value.shape))
            uniforms += (value.astype(code).ravel().view("f") if code == "F" else value.ravel()).tolist()
            continue
        if not (on_cpu and type(value) is np.ndarray and value.dtype in _DTYPES and value.flags.c_contiguous):
            value = backend.operand(_single(value))
            value = value if layout(value) else value.copy()
        arrays.append(value)
        kinds.append((role, value.dtype.char, value.shape[:-2]))
    program, empty = _program(function, *kinds), backend.xp.empty
    if shape[1] < (program.narrowest if on_cpu else 1):
        return NotImplemented

    results = outputs or [empty(planes + shape, dtype) for dtype, planes in program.results]
    backend.launch_stages(program.stages, program.kept_planes, shape, uniforms, *arrays, *results)
    if job_backend and outputs is None:
        results = list(map(read_only if on_cpu else job_backend.resident, results))
    return tuple(results) if program.is_tuple else results[0]


@lru_cache(256, typed=True)
def _program(function: Callable[..., Any], *kinds: Any) -> _Program:
    dtypes, uniforms, args = "", count(), []
    for kind in kinds:
        if not (type(kind) is tuple and kind and type(kind[0]) is _Role):
            args.append(Traced([[graph.number(0)]]) if kind is Blank else kind)
            continue
        role, dtype, shape = kind
        if role is _UNIFORM:
            args.append(_filled(dtype, shape, lambda plane, part: Node("uniform", data=next(uniforms))))
        else:
            table = _TracedTable(dtype, len(dtypes), np.arange(math.prod(shape)).reshape(shape))
            args.append(table if role is _TABLE else table.read("pixel", (0, 0)))
            dtypes += dtype
    returned = function(*args)
    results, stores = [], []
    for traced in returned if isinstance(returned, tuple) else [returned]:
        dtype = _dtype_of(traced.nodes.flat[0])
        for plane, value in enumerate(traced.nodes.flat):
            parts = (graph.real(value), graph.imag(value)) if dtype == "F" else (value,)
            stores.append(Store(len(dtypes), plane, parts if dtype == "?" else (*map(graph.number, parts),)))
        results.append((dtype, traced.shape[:-2]))
        dtypes += dtype
    stages, kept_planes = staged(function.__name__.strip("_<>"), dtypes, stores)
    narrowest = LANES + 2 * max(stage.reach for stage in stages)
    return _Program(stages, results, kept_planes, isinstance(returned, tuple), narrowest)


def _dtype_of(value: Any) -> str:
    return "F" if graph.is_complex(value) else "?" if value.is_mask else "B" if value.op == "byte" else "f"


def _filled(dtype: str, shape: tuple[int, ...], read: Callable[[int, int], Node]) -> Traced:
    def value(plane: int) -> Any:
        if dtype == "F":
            return Complex(read(plane, 0), read(plane, 1))
        return read(plane, 0) > 0 if dtype == "?" else read(plane, 0)

    return mapped(value, np.arange(math.prod(shape)).reshape(shape))


class _TracedTable:
    def __init__(self, dtype: str, array: int, planes: np.ndarray) -> None:
        self._dtype, self._array, self._planes = dtype, array, planes

    def __getitem__(self, key: Any) -> "_TracedTable":
        return _TracedTable(self._dtype, self._array, np.asarray(self._planes[key]))

    def __len__(self) -> int:
        return len(self._planes)

    def at(self, rows: Any, columns: Any) -> Traced:
        place = (each.nodes.item() if isinstance(each, Traced) else each for each in (rows, columns))
        return self.read("lookup", (), *map(graph.number, place))

    def read(self, op: str, way: tuple[int, ...], *args: Node) -> Traced:
        planes = self._planes.ravel().tolist()
        return _filled(
            self._dtype,
            (*self._planes.shape, 1, 1),
            lambda index, part: Node(op, *args, data=(self._array, planes[index], part, *way)),
        )
