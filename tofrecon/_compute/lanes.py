"""Sixteen float32 values as one Numba type, so that the CPU kernels are vector code by construction.

LLVM maps the type to whatever the CPU has: AVX-512, AVX2, SSE or NEON. Arithmetic and comparisons work
as on numbers, and plain numbers mix in. A kernel is a `@kernel` function of (row, height, width, ...).
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic as _numba_intrinsic, lower_builtin, lower_cast, models, register_model

from tofrecon._compute.planes import BORDER, LANES, pitch_of as _pitch_of

# To a type checker, lanes and pointers are opaque: they exist only inside compiled code.
Lanes = Any
Pointer = Any

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)

# Numba's own stubs count the typing context among an intrinsic's arguments.
intrinsic: Callable[..., Any] = _numba_intrinsic
kernel: Any = numba.njit(
    error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


class _VectorType(types.Type):
    def __init__(self, name: str, llvm_type: ir.Type) -> None:
        self.llvm_type = llvm_type
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm_type)


_lanes, _mask = _VectorType("lanes", _FLOATS), _VectorType("mask", _BITS)


def _broadcast(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


@lower_cast(types.Number, _lanes)
def _from_number(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return _broadcast(builder, context.cast(builder, value, source, types.float32))


def _as_lanes(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        _from_number(context, builder, kind, _lanes, value) if isinstance(kind, types.Number) else value
        for kind, value in zip(signature.args, args, strict=True)
    ]


def _define_operator(
    symbol: Any, operand: _VectorType, result: _VectorType, build: Callable[..., Any]
) -> None:
    @infer_global(symbol)
    class Template(AbstractTemplate):
        key = symbol

        def generic(self, args: Any, _: Any) -> Any:
            fits = operand in args and all(kind == operand or isinstance(kind, types.Number) for kind in args)
            return result(*args) if fits else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *_as_lanes(context, builder, signature, args))

    for kinds in (
        (_VectorType,),
        (_VectorType,) * 2,
        (_VectorType, types.Number),
        (types.Number, _VectorType),
    ):
        lower_builtin(symbol, *kinds)(generate)


def _llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), args)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, a: _llvm(builder, f"{name}.v{LANES}f32", _FLOATS, a)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _lanes, _lanes, _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _lanes, _lanes, _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_operator(getattr(operator, _name), _lanes, _mask, _comparison(_sign))
_define_operator(operator.neg, _lanes, _lanes, lambda builder, a: builder.fneg(a))
_define_operator(abs, _lanes, _lanes, _unary("fabs"))
_define_operator(operator.and_, _mask, _mask, lambda builder, a, b: builder.and_(a, b))
_define_operator(operator.or_, _mask, _mask, lambda builder, a, b: builder.or_(a, b))


def _lanewise(result: Any, args: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, with plain numbers spread over the lanes."""
    return result(*args), lambda c, builder, signature, values: build(
        builder, *_as_lanes(c, builder, signature, values)
    )


@intrinsic
def splat(_: Any, value: Any) -> Lanes:
    return _lanewise(_lanes, (value,), lambda builder, a: a)


@intrinsic
def lane_numbers(_: Any) -> Lanes:
    """0, 1, ..., 15."""
    return _lanewise(_lanes, (), lambda builder: _FLOATS([float(lane) for lane in range(LANES)]))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Lanes:
    return _lanewise(_lanes, (mask, chosen, otherwise), lambda builder, m, a, b: builder.select(m, a, b))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Lanes:
    """The smaller one; `b` if either is NaN."""
    return _lanewise(
        _lanes, (a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
    )


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Lanes:
    """The larger one; `b` if either is NaN."""
    return _lanewise(
        _lanes, (a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def sqrt(_: Any, a: Any) -> Lanes:
    return _lanewise(_lanes, (a,), _unary("sqrt"))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def build(builder: Any, bits: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(bits, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return _lanewise(types.boolean, (mask,), build)


@intrinsic
def truncate(_: Any, a: Any) -> Lanes:
    """The integer part of values within ±2³¹. Unlike a floor, every CPU has it as an instruction."""
    return _lanewise(_lanes, (a,), lambda builder, a: builder.sitofp(builder.fptosi(a, _INTS), _FLOATS))


@intrinsic
def _split_exponent(_: Any, a: Any) -> Any:
    """(e, m) with a = m 2^e and √½ ≤ m < √2, for a positive a."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _INTS)
        exponent = builder.ashr(builder.sub(bits, _INTS(0x3F3504F3)), _INTS(23))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTS(23))), _FLOATS)
        return context.make_tuple(
            builder, signature.return_type, [builder.sitofp(exponent, _FLOATS), mantissa]
        )

    return types.UniTuple(_lanes, 2)(a), generate


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Lanes:
    """pointer[index : index + 16]."""
    return _lanes(pointer, types.int64), lambda c, builder, s, args: builder.load(
        _vector_at(builder, *args), align=4
    )


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    """pointer[index : index + 16] = value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _as_lanes(context, builder, signature, args)[2]
        builder.store(lanes, _vector_at(builder, *args[:2]), align=4)

    return types.void(pointer, types.int64, value), generate


@intrinsic
def gather(_: Any, pointer: Any, start: Any, offsets: Any) -> Lanes:
    """pointer[start + int(offset)] for each lane's offset."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        base, indices, result = builder.gep(args[0], [args[1]]), builder.fptosi(args[2], _INTS), _FLOATS(None)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(base, [builder.extract_element(indices, lane)]))
            result = builder.insert_element(result, value, lane)
        return result

    return _lanes(pointer, types.int64, offsets), generate


@intrinsic
def gather_pair(_: Any, pointer: Any, start: Any, offsets: Any) -> Any:
    """`gather`, and the same one element further on, for the price of one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base, indices = builder.gep(args[0], [args[1]]), builder.fptosi(args[2], _INTS)
        pairs = ir.VectorType(ir.DoubleType(), LANES)(None)
        for lane in map(ir.IntType(32), range(LANES)):
            address = builder.gep(base, [builder.extract_element(indices, lane)])
            pair = builder.load(builder.bitcast(address, ir.DoubleType().as_pointer()), align=4)
            pairs = builder.insert_element(pairs, pair, lane)
        both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        parts = [builder.shuffle_vector(both, both, _INTS(list(range(i, 2 * LANES, 2)))) for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(pointer, types.int64, offsets), generate


@kernel
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """`value` within the limits; `low` for NaN."""
    return minimum(maximum(value, low), high)


@kernel
def log(value: Lanes) -> Lanes:
    """The natural logarithm of positive values, from the series of 2 atanh((m − 1) / (m + 1))."""
    exponent, mantissa = _split_exponent(value)
    z = (mantissa - 1) / (mantissa + 1)
    square = z * z
    return 0.69314718 * exponent + z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@kernel
def exp(value: Lanes) -> Lanes:
    """e^value for values within ±20, to 1e-4: a short series for a 64th of the value, squared six times."""
    z = value * (1 / 64)
    result = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120)))))
    for _ in range(6):
        result *= result
    return result


pitch_of = kernel(_pitch_of)


@kernel
def row_start(y: int, count: int, pitch: int) -> int:
    """Where row `y` of the first of `count` planes begins; plane i follows i × pitch later."""
    return (y + BORDER) * count * pitch


@intrinsic(prefer_literal=True)
def scratch(_: Any, size: Any) -> Pointer:
    """Room for a constant number of floats on the stack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, ir.FloatType(), size=size.literal_value)

    return types.CPointer(types.float32)(size), generate


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float32(_lanes, types.int64), lambda c, builder, s, args: builder.extract_element(*args)


@intrinsic
def least(_: Any, value: Any) -> Any:
    """The smallest of the lanes."""
    return _lanewise(
        types.float32,
        (value,),
        lambda builder, a: _llvm(builder, f"vector.reduce.fmin.v{LANES}f32", ir.FloatType(), a),
    )


@kernel
def lane_of(value: Lanes, wanted: float) -> int:
    """The first lane that holds `wanted`."""
    return int(least(where(value == wanted, lane_numbers(), LANES - 1)))
