"""The entry points through which a device calls a kernel's body, as LLVM modules.

A body is a C function of a row and the launch's arguments, which begin with the height and the width. Each
argument has a code: "q" for an integer, "f" for a float, "P" and a NumPy code for an array, and "S" for
scratch space. On a GPU, the count of its `Lanes` follows the "S".
"""

from typing import Any

from llvmlite import ir

from tofrecon._compute.machine import BLOCK_HEIGHT, BLOCK_WIDTH, ENTRY_SYMBOL, MOST_GPU_PARAMETERS

_FLOAT, _BYTE, _INT, _WORD = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)
ELEMENTS = {"f": _FLOAT, "F": _FLOAT, "i": _INT, "?": _BYTE, "B": _BYTE, "H": ir.IntType(16)}

COLUMN_SYMBOL = "tofrecon_column"

Codes = tuple[str, ...]


def body_name(index: int) -> str:
    return f"tofrecon_body_{index}"


def body_type(codes: Codes) -> Any:
    return ir.FunctionType(ir.VoidType(), [_WORD, *map(_type_of, codes)])


def cpu_entry(codes: Codes, bodies: int) -> Any:
    """A function of (tasks, count, arguments as a C struct). A task is 2 × row + the index of its body."""
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [_INT.as_pointer(), _WORD, _BYTE.as_pointer()])
    function = ir.Function(module, signature, ENTRY_SYMBOL)
    b, (tasks, count, block) = ir.IRBuilder(function.append_basic_block()), function.args
    args = [
        b.alloca(_FLOAT, value) if code == "S" else value
        for code, value in zip(codes, _unpacked(b, block, codes), strict=True)
    ]
    functions = [ir.Function(module, body_type(codes), body_name(index)) for index in range(bodies)]

    def run(at: Any) -> None:
        task = b.sext(b.load(b.gep(tasks, [at])), _WORD)
        for index, body in enumerate(functions):
            with b.if_then(b.icmp_signed("==", b.and_(task, _WORD(bodies - 1)), _WORD(index))):
                b.call(body, [b.ashr(task, _WORD(1)), *args])

    loop(b, _WORD(0), count, 1, run)
    b.ret_void()
    return module


def gpu_entry(name: str, codes: Codes, lanes: int) -> Any:
    """A CUDA kernel with a thread for each grid point.

    Its integers have 32 bits, and scratch space is no parameter. With too many arguments for CUDA, it takes
    a pointer to their C struct instead.
    """
    module, given = ir.Module(), tuple(code for code in codes if code[0] != "S")
    packed = len(given) > MOST_GPU_PARAMETERS
    kinds = [_BYTE.as_pointer()] if packed else [_INT if code == "q" else _type_of(code) for code in given]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
    function.calling_convention = "ptx_kernel"
    # Asking for only two resident blocks keeps the assembler from spilling registers to fit in more.
    for key, value in ("maxntidx", BLOCK_WIDTH), ("maxntidy", BLOCK_HEIGHT), ("minctasm", 2):
        module.add_named_metadata("nvvm.annotations", [function, ir.MetaDataString(module, key), _INT(value)])
    b = ir.IRBuilder(function.append_basic_block())
    for parameter in function.args:
        if parameter.type.is_pointer:
            parameter.add_attribute("noalias")
    values = iter(
        _unpacked(b, function.args[0], given)
        if packed
        else [b.sext(each, _WORD) if each.type == _INT else each for each in function.args]
    )
    args = [
        b.alloca(_FLOAT, _WORD(lanes * int(code[1:]))) if code[0] == "S" else next(values) for code in codes
    ]
    # Rows beyond CUDA's limit go on in the grid's z.
    block = b.add(b.mul(_register(b, "ctaid.z"), _register(b, "nctaid.y")), _register(b, "ctaid.y"))
    y = b.add(b.mul(block, _WORD(BLOCK_HEIGHT)), _register(b, "tid.y"))
    with b.if_then(b.and_(b.icmp_signed("<", y, args[0]), b.icmp_signed("<", thread_column(b), args[1]))):
        b.call(ir.Function(module, body_type(codes), body_name(0)), [y, *args])
    b.ret_void()
    column = module.globals[COLUMN_SYMBOL]
    column.linkage, b = "weak_odr", ir.IRBuilder(column.append_basic_block())
    b.ret(b.add(b.mul(_register(b, "ctaid.x"), _WORD(BLOCK_WIDTH)), _register(b, "tid.x")))
    return module


def thread_column(b: Any) -> Any:
    """A call of the function that `gpu_entry` defines. Numba's own LLVM passes know no GPU's registers."""
    function = b.module.globals.get(COLUMN_SYMBOL) or ir.Function(
        b.module, ir.FunctionType(_WORD, []), COLUMN_SYMBOL
    )
    return b.call(function, [])


def loop(b: Any, start: Any, stop: Any, step: int, body: Any) -> None:
    before, test, inside, after = b.block, *(b.append_basic_block() for _ in range(3))
    b.branch(test)
    b.position_at_end(test)
    counter = b.phi(_WORD)
    b.cbranch(b.icmp_signed("<", counter, stop), inside, after)
    b.position_at_end(inside)
    body(counter)
    counter.add_incoming(start, before)
    counter.add_incoming(b.add(counter, _WORD(step)), b.block)
    b.branch(test)
    b.position_at_end(after)


def _type_of(code: str) -> Any:
    return {"q": _WORD, "f": _FLOAT}.get(code) or ELEMENTS[code[1] if code[0] == "P" else "f"].as_pointer()


def _unpacked(b: Any, block: Any, codes: Codes) -> list[Any]:
    fields = ir.LiteralStructType([_WORD if code == "S" else _type_of(code) for code in codes])
    struct = b.bitcast(block, fields.as_pointer())
    return [b.load(b.gep(struct, [_INT(0), _INT(index)])) for index in range(len(codes))]


def _register(b: Any, name: str) -> Any:
    name = f"llvm.nvvm.read.ptx.sreg.{name}"
    function = b.module.globals.get(name) or ir.Function(b.module, ir.FunctionType(_INT, []), name)
    return b.zext(b.call(function, []), _WORD)
