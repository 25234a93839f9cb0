"""The primitives of `lanes.py` as Numba extensions, on a vector type of any length.

LLVM maps that type to whatever the device has: AVX-512, AVX2, SSE, NEON, or a GPU's plain registers.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from tofrecon._compute.entries import thread_column

_FLOAT, _INT, _WORD = ir.FloatType(), ir.IntType(32), ir.IntType(64)
# The bits of the float32 √½.
_ROOT_HALF = 0x3F3504F3


class _Vector(types.Type):
    def __init__(self, element: ir.Type, count: int) -> None:
        self.llvm_type = ir.VectorType(element, count)
        super().__init__(str(self.llvm_type))


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm_type)


@lower_cast(types.Number, _Vector)
def _spread(context: Any, builder: Any, source: Any, lanes: _Vector, value: Any) -> Any:
    value, kind = context.cast(builder, value, source, types.float32), lanes.llvm_type
    first = builder.insert_element(kind(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, kind.count)(None))


def _as_lanes(context: Any, builder: Any, lanes: _Vector, kinds: Any, values: Any) -> list[Any]:
    return [
        _spread(context, builder, kind, lanes, value) if isinstance(kind, types.Number) else value
        for kind, value in zip(kinds, values, strict=True)
    ]


def _llvm(builder: Any, name: str, result: Any, vector: Any) -> Any:
    signature = ir.FunctionType(result, [vector.type])
    name = f"llvm.{name}.v{vector.type.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [vector])


def _define_operator(symbol: Any, build: Callable[..., Any], compares: bool = False) -> None:
    def vector_among(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, _Vector)), None)

    @infer_global(symbol)
    class Template(AbstractTemplate):
        key = symbol

        def generic(self, args: Any, _: Any) -> Any:
            vector = vector_among(args)
            if not vector or not all(kind == vector or isinstance(kind, types.Number) for kind in args):
                return None
            return (_Vector(ir.IntType(1), vector.llvm_type.count) if compares else vector)(*args)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(
            builder, *_as_lanes(context, builder, vector_among(signature.args), signature.args, args)
        )

    for kinds in (_Vector,), (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(symbol, *kinds)(generate)


for _name, _op in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _symbol in getattr(operator, _name), getattr(operator, f"i{_name}"):
        _define_operator(_symbol, lambda b, x, y, op=_op: getattr(b, op)(x, y, flags=("contract",)))
for _name, _op in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_operator(getattr(operator, _name), lambda b, x, y, op=_op: b.fcmp_ordered(op, x, y), True)
_define_operator(operator.neg, lambda b, x: b.fneg(x))
_define_operator(abs, lambda b, x: _llvm(b, "fabs", x.type, x))
_define_operator(operator.and_, lambda b, x, y: b.and_(x, y))
_define_operator(operator.or_, lambda b, x, y: b.or_(x, y))


@cache
def primitives(count: int, on_gpu: bool) -> dict[str, Any]:
    """The intrinsics by name, for so many lanes."""
    lanes, ints = _Vector(_FLOAT, count), ir.VectorType(_INT, count)
    floats, pair = lanes.llvm_type, types.UniTuple(lanes, 2)

    def lanewise(result: Any, kinds: tuple[Any, ...], build: Callable[..., Any]) -> Any:
        """A signature and its code, with plain numbers spread over the lanes."""
        return result(*kinds), lambda c, b, _, args: build(b, *_as_lanes(c, b, lanes, kinds, args))

    def plain(signature: Any, build: Callable[..., Any]) -> Any:
        return signature, lambda c, b, _, args: build(b, *args)

    def vector_at(b: Any, pointer: Any, index: Any) -> Any:
        return b.bitcast(b.gep(pointer, [index]), floats.as_pointer())

    def gathered(b: Any, pointer: Any, start: Any, offsets: Any, element: Any = _FLOAT) -> Any:
        base, indices = b.gep(pointer, [start]), b.fptosi(offsets, ints)
        result = ir.VectorType(element, count)(None)
        for index in map(_INT, range(count)):
            address = b.bitcast(b.gep(base, [b.extract_element(indices, index)]), element.as_pointer())
            result = b.insert_element(result, b.load(address, align=4), index)
        return result

    def lane_count(_: Any) -> Any:
        return plain(types.int64(), lambda b: _WORD(count))

    def lane_numbers(_: Any) -> Any:
        return plain(lanes(), lambda b: floats([float(index) for index in range(count)]))

    def own_span(_: Any, width: Any, step: Any) -> Any:
        def build(b: Any, width: Any, step: Any) -> Any:
            if not on_gpu:
                return cgutils.pack_array(b, [_WORD(0), width])
            start = b.mul(thread_column(b), step)
            return cgutils.pack_array(
                b, [start, b.add(start, b.zext(b.icmp_signed("<", start, width), _WORD))]
            )

        return plain(types.UniTuple(types.int64, 2)(types.int64, types.int64), build)

    def splat(_: Any, value: Any) -> Any:
        return lanewise(lanes, (value,), lambda b, x: x)

    def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
        return lanewise(lanes, (mask, chosen, otherwise), lambda b, *args: b.select(*args))

    def sqrt(_: Any, a: Any) -> Any:
        return lanewise(lanes, (a,), lambda b, x: _llvm(b, "sqrt", floats, x))

    def truncate(_: Any, a: Any) -> Any:
        return lanewise(lanes, (a,), lambda b, x: b.sitofp(b.fptosi(x, ints), floats))

    def split_exponent(_: Any, a: Any) -> Any:
        def build(b: Any, x: Any) -> Any:
            bits = b.bitcast(x, ints)
            exponent = b.ashr(b.sub(bits, ints(_ROOT_HALF)), ints(23))
            mantissa = b.bitcast(b.sub(bits, b.shl(exponent, ints(23))), floats)
            return cgutils.pack_array(b, [b.sitofp(exponent, floats), mantissa])

        return lanewise(pair, (a,), build)

    def any_lane(_: Any, mask: Any) -> Any:
        bits = ir.IntType(count)
        return plain(types.boolean(mask), lambda b, x: b.icmp_unsigned("!=", b.bitcast(x, bits), bits(0)))

    def lane(_: Any, value: Any, index: Any) -> Any:
        return plain(types.float32(lanes, types.int64), lambda b, *args: b.extract_element(*args))

    def least(_: Any, value: Any) -> Any:
        return lanewise(types.float32, (value,), lambda b, x: _llvm(b, "vector.reduce.fmin", _FLOAT, x))

    def load(_: Any, pointer: Any, index: Any) -> Any:
        return plain(lanes(pointer, types.int64), lambda b, *place: b.load(vector_at(b, *place), align=4))

    def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
        def generate(c: Any, b: Any, _: Any, args: Any) -> None:
            b.store(*_as_lanes(c, b, lanes, [value], args[2:]), vector_at(b, *args[:2]), align=4)

        return types.void(pointer, types.int64, value), generate

    def gather(_: Any, pointer: Any, start: Any, offsets: Any) -> Any:
        return plain(lanes(pointer, types.int64, offsets), gathered)

    def gather_pair(_: Any, pointer: Any, start: Any, offsets: Any) -> Any:
        def build(b: Any, pointer: Any, start: Any, offsets: Any) -> Any:
            if on_gpu:
                return cgutils.pack_array(
                    b, [gathered(b, pointer, b.add(start, _WORD(part)), offsets) for part in (0, 1)]
                )
            # Two floats travel as one double.
            both = b.bitcast(
                gathered(b, pointer, start, offsets, ir.DoubleType()), ir.VectorType(_FLOAT, 2 * count)
            )
            return cgutils.pack_array(
                b, [b.shuffle_vector(both, both, ints(list(range(part, 2 * count, 2)))) for part in (0, 1)]
            )

        return plain(pair(pointer, types.int64, offsets), build)

    def scratch(_: Any, size: Any) -> Any:
        return plain(
            types.CPointer(types.float32)(size),
            lambda b, _: cgutils.alloca_once(b, _FLOAT, size=size.literal_value * count),
        )

    plain_ones = lane_count, lane_numbers, own_span, splat, where, sqrt, truncate, split_exponent, any_lane
    named = {
        each.__name__: intrinsic(each)
        for each in (*plain_ones, lane, least, load, store, gather, gather_pair)
    }
    return named | {"scratch": intrinsic(prefer_literal=True)(scratch)}
