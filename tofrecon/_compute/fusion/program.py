"""Recording a function once for each kind of arguments, and launching its kernels."""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tofrecon._compute.devices import current_backend
from tofrecon._compute.fusion import graph
from tofrecon._compute.fusion.graph import Complex, Node
from tofrecon._compute.fusion.images import Table
from tofrecon._compute.fusion.stages import LANES, Stage, Store, staged
from tofrecon._compute.fusion.traced import Traced, mapped

# For smaller images, NumPy runs the function itself in less time than loading its kernels would take.
FEWEST_PIXELS = 8000
_NARROWEST = 3 * LANES
_DTYPES = frozenset(map(np.dtype, "fF?BH"))
_SINGLE = {"c": np.complex64, "b": np.bool_}

Function = TypeVar("Function", bound=Callable[..., Any])


class _Array(NamedTuple):
    """An argument's or a result's kind. The shape of an image or a table leaves its last two axes out."""

    role: str
    dtype: str
    shape: tuple[int, ...]


_NUMBER = _Array("uniform", "f", ())


class _Program(NamedTuple):
    stages: list[Stage]
    results: list[_Array]
    kept_planes: int
    is_tuple: bool


def fused(function: Function) -> Function:
    """Run a function of images as kernels on the current device, in single precision.

    The first argument is an image (..., H, W), and so is each result. Other arrays of that size are images
    too, and all smaller ones and floats are the same for each pixel. Any other argument must be hashable,
    and each of its values gets kernels of its own. Arguments and results are on the host.
    """

    @wraps(function)
    def run(*args: Any) -> Any:
        shape, values = args[0].shape[-2:], list(map(_single, args))
        if shape[1] >= _NARROWEST and (
            is_large(args[0]) or any(type(each) is Table and is_large(each.images) for each in values)
        ):
            return _launched(function, values, shape)
        with np.errstate(all="ignore"):
            results = function(*(v.astype(np.float32) if _is_whole(v) else v for v in values))
        return tuple(map(_single, results)) if isinstance(results, tuple) else _single(results)

    return run  # type: ignore[return-value]


def is_large(images: np.ndarray) -> bool:
    """Whether a fused function of these runs as kernels."""
    return math.prod(images.shape[-2:]) >= FEWEST_PIXELS


def _is_whole(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "u"


def _single(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value if value.dtype in _DTYPES else value.astype(_SINGLE.get(value.dtype.kind, np.float32))
    if type(value) is Table:
        return Table(_single(value.images))
    return value.item() if isinstance(value, np.generic) else value


def _launched(function: Callable[..., Any], values: list[Any], shape: tuple[int, int]) -> Any:
    kinds, arrays, uniforms = [], [], [0.0]
    for value in values:
        if type(value) is float:
            kinds.append(_NUMBER)
            uniforms.append(value)
        elif type(value) is Table:
            kinds.append(_Array("table", value.images.dtype.char, value.images.shape[:-2]))
            arrays.append(value.images)
        elif not isinstance(value, np.ndarray):
            kinds.append(value)
        elif value.shape[-2:] == shape:
            kinds.append(_Array("image", value.dtype.char, value.shape[:-2]))
            arrays.append(value)
        else:
            kinds.append(_Array("uniform", "F" if value.dtype.kind == "c" else "f", value.shape))
            uniforms += value.astype(kinds[-1].dtype).ravel().view(np.float32).tolist()
    program, backend = _program(function, *kinds), current_backend()

    sides = [side for array in arrays for side in array.shape[-2:]] + [*shape] * (len(program.results) + 1)
    inputs = [backend.to_device(array, array.dtype) for array in (np.array(uniforms, np.float32), *arrays)]
    outputs = [backend.xp.empty((*result.shape, *shape), result.dtype) for result in program.results]
    kept = backend.xp.empty((max(program.kept_planes, 1), *shape), np.float32)
    for stage in program.stages:
        backend.launch(stage, shape, *inputs, *outputs, kept, *sides)
    results = tuple(map(backend.to_host, outputs))
    return results if program.is_tuple else results[0]


@lru_cache(256, typed=True)
def _program(function: Callable[..., Any], *kinds: Any) -> _Program:
    dtypes, uniforms, args = "", count(1), []
    for kind in kinds:
        if not isinstance(kind, _Array):
            args.append(kind)
        elif kind.role == "uniform":
            args.append(_filled(kind, kind.shape, lambda plane, part: Node("uniform", data=next(uniforms))))
        else:
            table, dtypes = _TracedTable(kind, len(dtypes)), dtypes + kind.dtype
            args.append(table if kind.role == "table" else table.read("pixel", (0, 0)))
    returned = function(*args)
    results, stores = [], []
    for traced in returned if isinstance(returned, tuple) else [returned]:
        dtype = _dtype_of(traced.nodes.flat[0])
        for plane, value in enumerate(traced.nodes.flat):
            parts = (graph.real(value), graph.imag(value)) if dtype == "F" else (value,)
            stores.append(Store(len(dtypes), plane, parts if dtype == "?" else (*map(graph.number, parts),)))
        results.append(_Array("image", dtype, traced.shape[:-2]))
        dtypes += dtype
    stages, kept_planes = staged(function.__name__.lstrip("_"), dtypes, stores)
    return _Program(stages, results, kept_planes, isinstance(returned, tuple))


def _dtype_of(value: Any) -> str:
    return "F" if graph.is_complex(value) else "?" if value.is_mask else "B" if value.op == "byte" else "f"


def _filled(kind: _Array, shape: tuple[int, ...], read: Callable[[int, int], Node]) -> Traced:
    def value(plane: int) -> Any:
        if kind.dtype == "F":
            return Complex(read(plane, 0), read(plane, 1))
        return read(plane, 0) > 0 if kind.dtype == "?" else read(plane, 0)

    return mapped(value, np.arange(math.prod(shape)).reshape(shape))


class _TracedTable:
    def __init__(self, kind: _Array, array: int, planes: np.ndarray | None = None) -> None:
        self._kind, self._array = kind, array
        self._planes = np.arange(math.prod(kind.shape)).reshape(kind.shape) if planes is None else planes

    def __getitem__(self, key: Any) -> "_TracedTable":
        return _TracedTable(self._kind, self._array, np.asarray(self._planes[key]))

    def __len__(self) -> int:
        return len(self._planes)

    def at(self, rows: Any, columns: Any) -> Traced:
        place = (each.nodes.item() if isinstance(each, Traced) else each for each in (rows, columns))
        return self.read("lookup", (), *map(graph.number, place))

    def read(self, op: str, way: tuple[int, ...], *args: Node) -> Traced:
        planes = self._planes.ravel().tolist()
        return _filled(
            self._kind,
            (*self._planes.shape, 1, 1),
            lambda index, part: Node(op, *args, data=(self._array, planes[index], part, *way)),
        )
