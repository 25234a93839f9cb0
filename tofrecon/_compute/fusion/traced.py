"""Arrays that record what NumPy is asked to do with them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from tofrecon._compute.fusion import graph
from tofrecon._compute.fusion.graph import Complex, Node, mask, number

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(graph, name)
        for name in (
            *("add", "subtract", "multiply", "divide", "power", "negative", "conjugate", "absolute"),
            *("sqrt", "exp", "log", "arctan2", "rint", "floor", "equal", "isnan"),
        )
    },
    "square": lambda a: graph.power(a, 2),
    "cos": lambda a: graph.cos_sin(a)[0],
    "sin": lambda a: graph.cos_sin(a)[1],
    "maximum": partial(graph.extreme, greatest=True, keeps_nan=True),
    "minimum": partial(graph.extreme, greatest=False, keeps_nan=True),
    "fmax": partial(graph.extreme, greatest=True, keeps_nan=False),
    "fmin": partial(graph.extreme, greatest=False, keeps_nan=False),
    "less": lambda a, b: number(a) < b,
    "greater": lambda a, b: number(a) > b,
    "less_equal": lambda a, b: Node("<=", number(a), number(b)),
    "greater_equal": lambda a, b: Node("<=", number(b), number(a)),
    "not_equal": lambda a, b: Node("not", graph.equal(a, b)),
    "bitwise_and": lambda a, b: Node("&", mask(a), mask(b)),
    "bitwise_or": lambda a, b: Node("|", mask(a), mask(b)),
    "invert": lambda a: Node("not", mask(a)),
}
# A wider window takes a kernel for each axis.
_WIDEST_IN_ONE_PASS = 1


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of nodes. An image's last two axes have the length 1, and stand for any of its pixels."""

    def __init__(self, nodes: Any) -> None:
        self.nodes: np.ndarray = np.asarray(nodes, object)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__" or ufunc.__name__ not in _FUNCTIONS:
            return NotImplemented
        result = mapped(_FUNCTIONS[ufunc.__name__], *inputs)
        if out and isinstance(out[0], Traced):
            out[0].nodes = result.nodes
        return result

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in (np.stack, np.concatenate):
            return Traced(function([_nodes(each) for each in args[0]], *args[1:], **options))
        if function is np.einsum:
            return Traced(np.einsum(args[0], *map(_nodes, args[1:])))
        if function is np.nan_to_num:
            return mapped(graph.finite, *args)
        if function is np.where:
            return mapped(graph.where, *args)
        return (
            mapped(lambda z: graph.arctan2(z.imag, z.real), *args) if function is np.angle else NotImplemented
        )

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on its arrays or floats")

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Traced"]:
        return map(Traced, self.nodes)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.nodes[key])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def real(self) -> "Traced":
        return mapped(graph.real, self)

    @property
    def imag(self) -> "Traced":
        return mapped(graph.imag, self)

    def conj(self) -> "Traced":
        return mapped(graph.conjugate, self)

    def reshape(self, *shape: int) -> "Traced":
        return Traced(self.nodes.reshape(*shape))

    def astype(self, dtype: Any) -> "Traced":
        """Record a conversion. A result is stored in bytes if converting to them is the last operation."""
        kinds = {np.float32: number, np.uint8: lambda a: Node("byte", number(a))}
        return mapped(kinds[dtype], self)

    def clip(self, low: Any, high: Any) -> Any:
        return mapped(_FUNCTIONS["minimum"], mapped(_FUNCTIONS["maximum"], self, low), high)

    def sum(self, axis: int | tuple[int, ...]) -> "Traced":
        return self._reduced(lambda a, b: graph.add(a if graph.is_complex(a) else number(a), b), axis)

    def mean(self, axis: int | tuple[int, ...]) -> Any:
        total = self.sum(axis)
        return total / (self.nodes.size // total.nodes.size)

    def any(self, axis: int | tuple[int, ...]) -> "Traced":
        return self._reduced(_FUNCTIONS["bitwise_or"], axis)

    def min(self, axis: int) -> "Traced":
        return self._reduced(_FUNCTIONS["minimum"], axis)

    def moved(self, down: int, right: int) -> "Traced":
        """The values of the pixel that lies so far from each, with the border repeated."""

        def neighbour(value: Any) -> Any:
            if graph.is_complex(value):
                return Complex(neighbour(value.real), neighbour(value.imag))
            moved = Node("neighbour", number(value), data=(down, right))
            return moved > 0 if value.is_mask else moved

        return mapped(neighbour, self) if down or right else self

    def window(self, combine: np.ufunc, radius: int, repeat: bool) -> Any:
        """Each square window combined. Beyond the image lies its repeated border, or else 0."""
        rows, columns, height, width = (Traced(Node(op)) for op in ("row", "column", "height", "width"))
        offsets, never = range(-radius, radius + 1), rows < 0

        def combined(image: Traced, ways: Iterable[tuple[int, int]]) -> Any:
            taps: list[Any] = []
            for down, right in ways:
                tap = image.moved(down, right)
                for place, side, step in () if repeat else ((rows, height, down), (columns, width, right)):
                    if step:
                        inside = place < side - step if step > 0 else place >= -step
                        tap = mapped(graph.where, inside, tap, never)
                taps.append(tap)
            return reduce(combine, taps)

        if radius <= _WIDEST_IN_ONE_PASS:
            return combined(self, product(offsets, offsets))
        return combined(combined(self, product(offsets, [0])), product([0], offsets))

    def _reduced(self, function: Callable[[Any, Any], Any], axis: int | tuple[int, ...]) -> "Traced":
        nodes = self.nodes
        for each in sorted(np.atleast_1d(axis) % nodes.ndim, reverse=True):
            nodes = np.frompyfunc(function, 2, 1).reduce(nodes, axis=each)
        return Traced(nodes)


def mapped(function: Callable[..., Any], *arrays: Any) -> Traced:
    return Traced(np.frompyfunc(function, len(arrays), 1)(*map(_nodes, arrays)))


def _nodes(array: Any) -> np.ndarray:
    return array.nodes if isinstance(array, Traced) else np.asarray(array).astype(object)
