"""One pixel's arithmetic as a graph.

Elementary functions are series, so that all devices share them. They treat 0, infinities, NaN and negative
numbers as NumPy does, which runs the same functions on small images.
"""

import math
from typing import Any

MASKS = frozenset(("<", "<=", "==", "&", "|", "not"))
# Adding this rounds a float32 below 2²² to a whole number.
_ROUNDER = 1.5 * 2**23
_LEAST_NORMAL, _LARGEST = 2.0**-126, (2 - 2.0**-23) * 2.0**127


class Node:
    """A float32 or a truth value: the operation `op` on other nodes, with constant `data`."""

    __slots__ = "args", "data", "op"

    def __init__(self, op: str, *args: "Node", data: Any = None) -> None:
        self.op, self.args, self.data = op, args, data

    @property
    def is_mask(self) -> bool:
        return self.op in MASKS

    def __add__(self, other: Any) -> Any:
        return add(self, other)

    def __mul__(self, other: Any) -> Any:
        return multiply(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Node":
        return Node("-", number(self), number(other))

    def __rsub__(self, other: Any) -> "Node":
        return number(other) - self

    def __truediv__(self, other: Any) -> "Node":
        other = number(other)
        if other.op in ("constant", "uniform"):
            return Node("*", number(self), Node("/", number(1), other))
        return Node("/", number(self), other)

    def __lt__(self, other: Any) -> "Node":
        return Node("<", number(self), number(other))

    def __gt__(self, other: Any) -> "Node":
        return number(other) < self


class Complex:
    """A pair of nodes."""

    __slots__ = "imag", "real"

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = number(real), number(imag)

    __add__ = __radd__ = Node.__add__
    __mul__ = __rmul__ = Node.__mul__


def number(value: Any) -> Node:
    """Convert a node to a number. A truth value counts as 0 or 1."""
    if not isinstance(value, Node):
        return Node("constant", data=float(value))
    return Node("where", value, number(1), number(0)) if value.is_mask else value


def mask(value: Any) -> Node:
    return value if _is_mask(value) else Node("not", equal(value, 0))


def is_complex(value: Any) -> bool:
    return isinstance(value, Complex | complex)


def real(a: Any) -> Any:
    return a.real if is_complex(a) else a


def imag(a: Any) -> Any:
    return a.imag if is_complex(a) else number(0)


def add(a: Any, b: Any) -> Any:
    if is_complex(a) and is_complex(b):
        return Complex(add(a.real, b.real), add(a.imag, b.imag))
    if is_complex(a) or is_complex(b):
        return Complex(add(real(a), real(b)), imag(a if is_complex(a) else b))
    return Node("|", a, b) if _is_mask(a) and _is_mask(b) else Node("+", number(a), number(b))


def negative(a: Any) -> Any:
    return Complex(negative(a.real), negative(a.imag)) if is_complex(a) else Node("negative", number(a))


def subtract(a: Any, b: Any) -> Any:
    return add(a, negative(b))


def multiply(a: Any, b: Any) -> Any:
    if is_complex(a) and is_complex(b):
        a = Complex(a.real, a.imag)
        return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
    if is_complex(a) or is_complex(b):
        z, factor = (a, b) if is_complex(a) else (b, a)
        return Complex(multiply(z.real, factor), multiply(z.imag, factor))
    return Node("&", a, b) if _is_mask(a) and _is_mask(b) else Node("*", number(a), number(b))


def conjugate(a: Any) -> Any:
    return Complex(a.real, negative(a.imag)) if is_complex(a) else a


def divide(a: Any, b: Any) -> Any:
    if is_complex(b):
        return divide(multiply(a, conjugate(b)), _squared(b))
    return multiply(a, number(1) / b) if is_complex(a) else number(a) / b


def absolute(a: Any) -> Node:
    return Node("sqrt", _squared(a), data="of a square") if is_complex(a) else Node("abs", number(a))


def sqrt(a: Any) -> Node:
    return Node("sqrt", number(a))


def power(a: Any, exponent: Any) -> Any:
    if isinstance(exponent, Node):
        raise TypeError("a fused function's exponents must be constant; write exp(exponent * log(base))")
    if exponent != int(exponent) and exponent != 0.5:
        return exp(log(where(equal(a, -math.inf), math.inf, a)) * exponent)
    if exponent == 0:
        return number(1)
    if exponent == 0.5:
        return sqrt(a)
    if exponent < 0:
        return divide(1, power(a, -exponent))
    if exponent == 2 and isinstance(a, Node) and a.data == "of a square":
        return a.args[0]
    return a if exponent == 1 else multiply(a, power(a, exponent - 1))


def equal(a: Any, b: Any) -> Node:
    return Node("==", number(a), number(b))


def isnan(a: Any) -> Node:
    return add(isnan(a.real), isnan(a.imag)) if is_complex(a) else Node("not", equal(a, a))


def where(condition: Any, a: Any, b: Any) -> Any:
    if is_complex(a) or is_complex(b):
        return Complex(where(condition, real(a), real(b)), where(condition, imag(a), imag(b)))
    chosen = Node("where", mask(condition), number(a), number(b))
    return chosen > 0 if _is_mask(a) and _is_mask(b) else chosen


def extreme(a: Any, b: Any, greatest: bool, keeps_nan: bool) -> Node:
    """The greater or lesser of two nodes. NumPy's maximum and minimum keep a NaN; fmax and fmin do not."""
    a, b = number(a), number(b)
    if b.op in ("constant", "uniform") and keeps_nan:
        a, b = b, a
    chosen = Node("where", a > b if greatest else a < b, a, b)
    suspect = a if keeps_nan else b
    return chosen if suspect.op in ("constant", "uniform") else Node("where", isnan(suspect), a, chosen)


def rint(a: Any) -> Node:
    """Round to the nearest whole number. From 2²³ on, every float32 is whole."""
    a = number(a)
    size = absolute(a)
    whole = where(size < 2**23, size + 2**23 - 2**23, size)
    return where(a < 0, negative(whole), whole)


def floor(a: Any) -> Node:
    nearest = rint(a)
    return nearest - (nearest > a)


def finite(a: Any) -> Any:
    """NumPy's `nan_to_num`."""
    if is_complex(a):
        return Complex(finite(a.real), finite(a.imag))
    a = number(a)
    return where(isnan(a), 0, where(a > _LARGEST, _LARGEST, where(a < -_LARGEST, -_LARGEST, a)))


def exp(a: Any) -> Node:
    """The exponential. A result below the least normal float32 is 0."""
    a = number(a)
    within = where(a > 89, 89, a)
    whole = _nearest(within / math.log(2))
    rest = within - whole * 0.693359375 + whole * 2.12194440e-4
    # The last factor lets the largest results overflow as they should.
    series = _series(rest, [2 / math.factorial(n) for n in range(7)])
    return where(a < math.log(_LEAST_NORMAL) + 0.4, 0, series * Node("exp2", whole - 1))


def log(a: Any) -> Node:
    """The natural logarithm, from the series of 2 atanh((m − 1) / (m + 1)) for the mantissa m."""
    a = number(a)
    # Scaling keeps the exponent of both tiny and huge numbers within reach.
    shift = where(a < 1, 32, -32)
    scaled = a * Node("exp2", shift)
    exponent = Node("logb", scaled * 2**0.5)
    mantissa = scaled * Node("exp2", negative(exponent))
    z = (mantissa - 1) / (mantissa + 1)
    value = (exponent - shift) * math.log(2) + z * _series(z * z, [2 / n for n in (1, 3, 5, 7, 9)])
    return where(a > 0, where(a > _LARGEST, a, value), where(equal(a, 0), -math.inf, math.nan))


def cos_sin(a: Any) -> tuple[Node, Node]:
    """The cosine and the sine, from the series for half the angle."""
    whole = _nearest(number(a) / math.tau)
    half = (number(a) - whole * 6.28125 - whole * (math.tau - 6.28125)) * 0.5
    cos, sin = (
        _series(half * half, [(-1) ** n / math.factorial(2 * n + odd) for n in range(7)]) for odd in (0, 1)
    )
    sin = half * sin
    return 1 - sin * sin * 2, sin * cos * 2


def arctan2(y: Any, x: Any) -> Node:
    """The angle of (x, y), from the arctangent's series about π / 8."""
    x, y, tangent = number(x), number(y), math.tan(math.pi / 8)
    across, along = absolute(y), absolute(x)
    low, high = where(across > along, along, across), where(across > along, across, along)
    z = (low - high * tangent) / (high + low * tangent)
    angle = z * _series(z * z, [(-1) ** n / (2 * n + 1) for n in range(8)]) + math.pi / 8
    angle = where(equal(across + along, 0), 0, where(across > along, math.pi / 2 - angle, angle))
    angle = where(x < 0, math.pi - angle, angle)
    return where(y < 0, negative(angle), angle)


def _nearest(a: Node) -> Node:
    """A quicker `rint`, for values within ±2²²."""
    return a + _ROUNDER - _ROUNDER


def _is_mask(value: Any) -> bool:
    return isinstance(value, Node) and value.is_mask


def _squared(z: Any) -> Node:
    return add(multiply(z.real, z.real), multiply(z.imag, z.imag))


def _series(x: Node, coefficients: list[float]) -> Node:
    total = number(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
