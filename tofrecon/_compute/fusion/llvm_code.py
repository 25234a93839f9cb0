"""A stage as an LLVM function: of a row of vectors on the CPU, and of one pixel on a GPU."""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from tofrecon._compute.entries import ELEMENTS, body_name, body_type, loop, thread_column
from tofrecon._compute.fusion.stages import Stage
from tofrecon._compute.layout import LANES

_FLOAT, _BYTE, _INT, _WORD = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_PLAIN = {"&": "and_", "|": "or_", "not": "not_", "negative": "fneg", "where": "select"}
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
# Each array is passed as its address and the four numbers of its `layout`.
_ARRAY_WORDS = 5


def stage_module(stage: Stage, on_gpu: bool) -> Any:
    """The module that defines its body. On the CPU, the width must be at least LANES + 2 × its reach."""
    module = ir.Module()
    function = ir.Function(module, body_type(stage.codes), body_name(0))
    b, (y, *words) = ir.IRBuilder(function.append_basic_block()), function.args
    last = b.sub(words[1], _WORD(LANES))

    def inner(x: Any) -> None:
        # The last of these vectors overlaps the one before.
        _Pixels(b, stage, words, y, _least(b, x, b.sub(last, _WORD(stage.reach))), LANES).compute()

    if on_gpu:
        _Pixels(b, stage, words, y, thread_column(b), 1).compute()
    elif stage.reach:
        assert stage.reach <= LANES
        _Pixels(b, stage, words, y, _WORD(0), LANES, end=-1).compute()
        loop(b, _WORD(LANES), last, LANES, inner)
        _Pixels(b, stage, words, y, last, LANES, end=1).compute()
    else:
        loop(b, _WORD(0), words[1], LANES, inner)
    b.ret_void()
    return llvm.parse_assembly(str(module))


def _least(b: Any, first: Any, second: Any) -> Any:
    return b.select(b.icmp_signed("<", first, second), first, second)


class _Pixels:
    """The code for `lanes` pixels from (y, x) on. `end` is −1 at the row's start, and 1 at its end."""

    def __init__(
        self, builder: Any, stage: Stage, words: list[Any], y: Any, x: Any, lanes: int, end: int = 0
    ) -> None:
        self._end = end
        self._b, self._stage, self._words, self._y, self._x, self._lanes = builder, stage, words, y, x, lanes
        self._floats, self._ints = ir.VectorType(_FLOAT, lanes), ir.VectorType(_INT, lanes)

    def compute(self) -> None:
        b = self._b
        values: list[Any] = []
        for op, args, data in self._stage.steps:
            values.append(self._step(op, [values[arg] for arg in args], data))
        for array, plane, parts in self._stage.stores:
            value, dtype = values[parts[0]], self._stage.dtypes[array]
            if dtype == "F":
                order = [lane + part * self._lanes for lane in range(self._lanes) for part in (0, 1)]
                value = b.shuffle_vector(value, values[parts[1]], _indices(order))
            elif dtype != "f":
                whole = b.zext(value, self._ints) if dtype == "?" else b.fptosi(value, self._ints)
                value = b.trunc(whole, ir.VectorType(_BYTE, self._lanes))
            address = self._address(array, plane, self._offset(array, 0, 0))
            b.store(value, b.bitcast(address, value.type.as_pointer()), align=_bytes(dtype))

    def _step(self, op: str, args: list[Any], data: Any) -> Any:
        b, floats, ints = self._b, self._floats, self._ints
        if op in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[op])(*args, flags=("contract",))
        if op in _PLAIN:
            return getattr(b, _PLAIN[op])(*args)
        match op:
            case "<" | "<=" | "==":
                return b.fcmp_ordered(op, *args)
            case "constant":
                return floats([data] * self._lanes)
            case "uniform":
                return self._spread(self._words[2 + _ARRAY_WORDS * len(self._stage.dtypes) + data])
            case "row" | "height" | "width":
                word = {"row": self._y, "height": self._words[0], "width": self._words[1]}[op]
                return self._spread(b.sitofp(word, _FLOAT))
            case "column":
                return b.sitofp(self._from(b.trunc(self._x, _INT)), floats)
            case "pixel":
                array, plane, part, down, right = data
                if right * self._end <= 0:
                    return self._run(array, plane, part, self._offset(array, down, right))
                own = self._run(array, plane, part, self._offset(array, down, 0))
                order = [min(max(lane + right, 0), self._lanes - 1) for lane in range(self._lanes)]
                return b.shuffle_vector(own, own, _indices(order))
            case "lookup":
                return self._lookup(*data, *args)
            case "abs" | "sqrt":
                name = f"llvm.{'fabs' if op == 'abs' else op}.v{self._lanes}f32"
                known = b.module.globals.get(name)
                return b.call(known or ir.Function(b.module, ir.FunctionType(floats, [floats]), name), args)
            case "exp2":
                # This sum has the biased exponent in its lowest bits.
                biased = b.fadd(args[0], floats([float(2**_MANTISSA_BITS + _EXPONENT_BIAS)] * self._lanes))
                return b.bitcast(b.shl(b.bitcast(biased, ints), ints(_MANTISSA_BITS)), floats)
            case "logb":
                biased = b.ashr(b.bitcast(args[0], ints), ints(_MANTISSA_BITS))
                return b.sitofp(b.sub(biased, ints(_EXPONENT_BIAS)), floats)
        assert op == "byte", op
        return args[0]

    def _spread(self, value: Any) -> Any:
        first = self._b.insert_element(ir.VectorType(value.type, self._lanes)(None), value, _INT(0))
        return self._b.shuffle_vector(first, first, self._ints(None))

    def _from(self, first: Any) -> Any:
        return self._b.add(self._spread(first), _indices(list(range(self._lanes))))

    def _array(self, array: int) -> list[Any]:
        """An array's address and layout."""
        return self._words[2 + _ARRAY_WORDS * array :][:_ARRAY_WORDS]

    def _offset(self, array: int, down: int, right: int) -> Any:
        """A neighbour's offset within a plane. A vector lies far enough from the row's ends."""
        b, (height, width) = self._b, self._words[:2]

        def moved(place: Any, by: int, size: Any | None) -> Any:
            place = b.add(place, _WORD(by))
            if size is None or not by:
                return place
            return (
                _least(b, place, b.sub(size, _WORD(1)))
                if by > 0
                else b.neg(_least(b, b.neg(place), _WORD(0)))
            )

        x = moved(self._x, right, width if self._lanes == 1 else None)
        return b.add(b.mul(moved(self._y, down, height), self._array(array)[-1]), x)

    def _address(self, array: int, plane: int, offset: Any) -> Any:
        b, dtype = self._b, self._stage.dtypes[array]
        parts = _WORD(2 if dtype == "F" else 1)
        address, _, _, plane_step, _ = self._array(array)
        start = b.gep(address, [b.mul(b.mul(plane_step, _WORD(plane)), parts)])
        return b.gep(start, [b.mul(offset, parts)])

    def _run(self, array: int, plane: int, part: int, offset: Any) -> Any:
        """Load consecutive pixels."""
        b, dtype = self._b, self._stage.dtypes[array]
        kind = ir.VectorType(ELEMENTS[dtype], self._lanes * (2 if dtype == "F" else 1))
        values = b.load(
            b.bitcast(self._address(array, plane, offset), kind.as_pointer()), align=_bytes(dtype)
        )
        if dtype == "F":
            return b.shuffle_vector(values, values, _indices(list(range(part, 2 * self._lanes, 2))))
        return self._as_floats(values)

    def _as_floats(self, values: Any) -> Any:
        b = self._b
        return values if values.type == self._floats else b.sitofp(b.zext(values, self._ints), self._floats)

    def _lookup(self, array: int, plane: int, part: int, *places: Any) -> Any:
        """Read a `Table`. Most lookups move an image as a whole, and then their pixels are consecutive."""
        b, (_, *sides, _, row_step), whole = self._b, self._array(array), []
        for place, side in zip(places, sides, strict=True):
            most = self._spread(b.sitofp(b.sub(side, _WORD(1)), _FLOAT))
            place = b.select(b.fcmp_ordered(">", place, self._floats(None)), place, self._floats(None))
            whole.append(b.fptosi(b.select(b.fcmp_ordered("<", place, most), place, most), self._ints))
        offsets = b.add(b.mul(whole[0], self._spread(b.trunc(row_step, _INT))), whole[1])
        first, bits = b.extract_element(offsets, _INT(0)), ir.IntType(self._lanes)
        apart = b.icmp_unsigned(
            "!=", b.bitcast(b.icmp_signed("!=", offsets, self._from(first)), bits), bits(0)
        )
        with b.if_else(apart) as (scattered, consecutive):
            with scattered:
                found = ir.VectorType(ELEMENTS[self._stage.dtypes[array]], self._lanes)(None)
                for lane in map(_INT, range(self._lanes)):
                    address = self._address(array, plane, b.zext(b.extract_element(offsets, lane), _WORD))
                    found = b.insert_element(found, b.load(b.gep(address, [_WORD(part)])), lane)
                ways = [(self._as_floats(found), b.block)]
            with consecutive:
                ways.append((self._run(array, plane, part, b.zext(first, _WORD)), b.block))
        result = b.phi(self._floats)
        for way in ways:
            result.add_incoming(*way)
        return result


def _bytes(dtype: str) -> int:
    """The size of an element, or of one part of a complex element."""
    return getattr(ELEMENTS[dtype], "width", 32) // 8


def _indices(values: list[int]) -> Any:
    return ir.VectorType(_INT, len(values))(values)
