"""The language in which a kernel is written once, for the CPU's vectors and for a GPU's threads.

A kernel is a `@kernel` function of (row, height, width, ...) that loops over `columns(width)`. It computes
with `Lanes`: float32 values of neighbouring pixels, 16 of them on the CPU and one in a GPU's thread.
Arithmetic and comparisons work as on numbers, and plain numbers mix in. A kernel may call any plain function
that keeps to this language. Nothing here runs as Python: `intrinsics.py` gives the primitives their code.

Arithmetic on plain floats is in double precision, which is slow on a GPU. Do it on lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tofrecon._compute.layout import BORDER

# To a type checker, lanes and pointers are opaque: they exist only inside compiled code.
Lanes = Any
Pointer = Any


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function that a back end can launch.

    Attributes:
        lanes_on_gpu: how many lanes a thread has.
    """

    function: Callable[..., None]
    lanes_on_gpu: int

    @property
    def name(self) -> str:
        return self.function.__name__


@dataclass(frozen=True)
class Scratch:
    """An argument that reaches a kernel as a pointer to so many `Lanes` on its stack."""

    count: int


@dataclass(frozen=True)
class Primitive:
    """A function that only the compiler can supply."""

    name: str


def kernel(function: Callable[..., None]) -> Any:
    return Kernel(function, 1)


def wide_kernel(lanes_on_gpu: int) -> Callable[[Callable[..., None]], Any]:
    """Marks a kernel whose lanes work together, so that a GPU's thread needs so many of its own."""
    return lambda function: Kernel(function, lanes_on_gpu)


def _primitive(function: Callable[..., Any]) -> Any:
    return Primitive(function.__name__)


@_primitive
def lane_count() -> Any: ...


@_primitive
def lane_numbers() -> Lanes:
    """0, 1, 2 and so on."""


@_primitive
def own_span(width: int, step: int) -> Any:
    """The start and the end of the caller's part of a row: all of it on the CPU, and one step on a GPU."""


@_primitive
def splat(value: float) -> Lanes:
    """The value in every lane."""


@_primitive
def where(mask: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes: ...


@_primitive
def sqrt(a: Lanes) -> Lanes: ...


@_primitive
def truncate(a: Lanes) -> Lanes:
    """The integer part of values within ±2³¹. Unlike a floor, every CPU has it as an instruction."""


@_primitive
def split_exponent(a: Lanes) -> Any:
    """(e, m) with a = m 2^e and √½ ≤ m < √2, for a positive a."""


@_primitive
def any_lane(mask: Lanes) -> Any: ...


@_primitive
def lane(value: Lanes, index: int) -> Any:
    """The float32 in one lane."""


@_primitive
def least(value: Lanes) -> Any:
    """The smallest of the lanes."""


@_primitive
def load(pointer: Pointer, index: int) -> Lanes:
    """The consecutive floats from pointer[index] on."""


@_primitive
def store(pointer: Pointer, index: int, value: Lanes) -> None: ...


@_primitive
def gather(pointer: Pointer, start: int, offsets: Lanes) -> Lanes:
    """pointer[start + int(offset)] for each lane's offset."""


@_primitive
def gather_pair(pointer: Pointer, start: int, offsets: Lanes) -> Any:
    """`gather` the elements at the offsets, and those that follow them. The CPU gets both in one load."""


@_primitive
def scratch(count: int) -> Pointer:
    """Room on the stack for a constant number of `Lanes`, which lie `lane_count()` floats apart."""


def columns(width: int) -> range:
    """The first column of each run of lanes that the caller has to compute."""
    start, end = own_span(width, lane_count())
    return range(start, end, lane_count())


def points(width: int) -> range:
    """Each column that the caller has to compute, for a kernel whose lanes hold something else."""
    start, end = own_span(width, 1)
    return range(start, end)


def row_start(y: int, count: int, pitch: int) -> int:
    """Where row `y` of the first of `count` planes begins; plane i follows i × pitch later."""
    return (y + BORDER) * count * pitch


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller one; `b` if either is NaN."""
    return where(splat(a) < b, a, b)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger one; `b` if either is NaN."""
    return where(splat(a) > b, a, b)


def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """`value` within the limits; `low` for NaN."""
    return minimum(maximum(value, low), high)


def log(value: Lanes) -> Lanes:
    """The natural logarithm of positive values, from the series of 2 atanh((m − 1) / (m + 1))."""
    exponent, mantissa = split_exponent(value)
    z = (mantissa - 1) / (mantissa + 1)
    square = z * z
    return 0.69314718 * exponent + z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


def exp(value: Lanes) -> Lanes:
    """e^value for values within ±20, to 1e-4: a short series for a 64th of the value, squared six times."""
    z = value * (1 / 64)
    result = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120)))))
    for _ in range(6):
        result *= result
    return result


def lane_of(value: Lanes, wanted: float) -> int:
    """The first lane that holds `wanted`."""
    return int(least(where(value == wanted, lane_numbers(), lane_count() - 1)))
