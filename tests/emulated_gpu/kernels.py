"""`cupy.RawModule`, by running the GPU's own optimized LLVM module on the CPU, thread after thread."""

import ctypes
import math
import re
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np

from emulated_gpu.arrays import ndarray
from tofrecon._compute import code_cache, machine as machines
from tofrecon._compute.fusion.stages import Stage

_REGISTERS = "ctaid.x", "ctaid.y", "ctaid.z", "nctaid.y", "tid.x", "tid.y"
_SCALARS = {np.int32: "i32", np.float32: "float"}
_MOST_RANGES = 64
# `check` keeps the address of an access that is misaligned, or lies in none of the ranges.
# `note` adds a range on the stack.
_RUNTIME = f"""
@registers = global ptr null
@ranges = global [{_MOST_RANGES} x [2 x i64]] zeroinitializer
@count = global i64 0
@fault = global i64 0
define internal i32 @register(i64 %index) {{
  %all = load ptr, ptr @registers
  %at = getelementptr i32, ptr %all, i64 %index
  %value = load i32, ptr %at
  ret i32 %value
}}
define internal void @note(ptr %start, ptr %end) {{
  %n = load i64, ptr @count
  %low = getelementptr [2 x i64], ptr @ranges, i64 %n, i64 0
  %high = getelementptr [2 x i64], ptr @ranges, i64 %n, i64 1
  store ptr %start, ptr %low
  store ptr %end, ptr %high
  %more = add i64 %n, 1
  store i64 %more, ptr @count
  ret void
}}
define internal i1 @check(ptr %start, ptr %end, i64 %alignment) noinline {{
entry:
  %n = load i64, ptr @count
  %address = ptrtoint ptr %start to i64
  %rest = urem i64 %address, %alignment
  %aligned = icmp eq i64 %rest, 0
  br i1 %aligned, label %next, label %stray
next:
  %i = phi i64 [0, %entry], [%j, %again]
  %low_at = getelementptr [2 x i64], ptr @ranges, i64 %i, i64 0
  %high_at = getelementptr [2 x i64], ptr @ranges, i64 %i, i64 1
  %low = load ptr, ptr %low_at
  %high = load ptr, ptr %high_at
  %after = icmp uge ptr %start, %low
  %before = icmp ule ptr %end, %high
  %inside = and i1 %after, %before
  br i1 %inside, label %fine, label %again
again:
  %j = add i64 %i, 1
  %left = icmp slt i64 %j, %n
  br i1 %left, label %next, label %stray
stray:
  store i64 %address, ptr @fault
  ret i1 false
fine:
  ret i1 true
}}
@dump = global [16 x float] zeroinitializer, align 64
"""
_ACCESS = re.compile(r"^( +(?:\S+ = load|store) (<[^>]+>|\w+).*, ptr )(%\S+)(, align (\d+).*)$", re.MULTILINE)
_ALLOCA = re.compile(r"^ +(%\S+) = alloca (\[.*\]|<.*>|\w+)(?:, (i\d+ \d+))?, align.*$", re.MULTILINE)


class SanitizerError(AssertionError):
    pass


def gpu_module(kernel, codes):
    """The text of the module from which the PTX is made. Making it takes seconds, so it is kept on disk."""
    recipe = kernel if isinstance(kernel, Stage) else code_cache.fingerprint(kernel), codes
    path = code_cache.cache_folder() / f"{kernel.name}-{code_cache.cache_key(recipe, True)}.ll"
    with code_cache.LLVM_LOCK:
        if (text := code_cache._read_verified(path)) is None:
            code_cache._store(path, text := str(code_cache.module_of((kernel,), codes, True)).encode())
    return text.decode()


def _sanitized(text):
    """With a check before each load and store. One that fails is turned to a harmless place."""

    def checked(match):
        before, kind, pointer, after, alignment = match.groups()
        name = f"%checked{match.start()}"
        return (
            f"  {name}.end = getelementptr {kind}, ptr {pointer}, i64 1\n"
            f"  {name}.ok = call i1 @check(ptr {pointer}, ptr {name}.end, i64 {alignment})\n"
            f"  {name} = select i1 {name}.ok, ptr {pointer}, ptr @dump\n{before}{name}{after}"
        )

    def noted(match):
        pointer, kind, count = match.groups()
        end = f"%end{match.start()}"
        return (
            f"{match[0]}\n  {end} = getelementptr {kind}, ptr {pointer}, {count or 'i64 1'}\n"
            f"  call void @note(ptr {pointer}, ptr {end})"
        )

    text, accesses = _ACCESS.subn(checked, text)
    assert accesses == len(re.findall(r"^ +(?:\S+ = load|store) ", text, re.MULTILINE))
    return _ALLOCA.sub(noted, text)


def _for_the_host(text, name, kinds, sanitized):
    """Adds `launch(each thread's registers, their count, the parameters' addresses)`."""
    text = re.sub(
        r"^(attributes #|declare .*@llvm\.nvvm|target ).*$| #\d+\b|ptx_kernel ", "", text, flags=re.M
    )
    text = re.sub(
        r"(?:tail )?call .*@llvm\.nvvm\.read\.ptx\.sreg\.([\w.]+)\(\).*",
        lambda match: f"call i32 @register(i64 {_REGISTERS.index(match[1])})",
        _sanitized(text) if sanitized else text,
    )
    loads = "".join(
        f"  %at{i} = getelementptr ptr, ptr %all, i64 {i}\n  %to{i} = load ptr, ptr %at{i}\n"
        f"  %value{i} = load {kind}, ptr %to{i}\n"
        for i, kind in enumerate(kinds)
    )
    for table, kind in re.findall(r"^(@\S+) = .* constant (\[.*?\]) \[", text, re.MULTILINE):
        loads += f"  call void @note(ptr {table}, ptr getelementptr ({kind}, ptr {table}, i64 1))\n"
    return f"""{text}{_RUNTIME}
define void @launch(ptr %threads, i64 %total, ptr %all) {{
entry:
{loads}  %given = load i64, ptr @count
  br label %next
next:
  %i = phi i64 [0, %entry], [%j, %next]
  %own = getelementptr [{len(_REGISTERS)} x i32], ptr %threads, i64 %i
  store ptr %own, ptr @registers
  store i64 %given, ptr @count
  call void @{name}({", ".join(f"{kind} %value{i}" for i, kind in enumerate(kinds))})
  %j = add i64 %i, 1
  %left = icmp slt i64 %j, %total
  br i1 %left, label %next, label %done
done:
  ret void
}}"""


@cache
def _engine(text):
    def generate():
        module = llvm.parse_assembly(text)
        module.triple = machines.target_machine().triple
        return module

    with code_cache.LLVM_LOCK:
        return machines.engine_of(code_cache.cached("emulated", text, False, generate))


class RawModule:
    """The file holds the text of `gpu_module` in place of its PTX."""

    def __init__(self, machine, *, path):
        assert path.endswith(".ptx")
        self._machine, self._text = machine, Path(path).read_text()

    def get_function(self, name):
        header = re.search(rf"^define ptx_kernel void @{name}\((.*)\).*{{$", self._text, re.MULTILINE)[1]
        parameters = re.split(r", (?=ptr|i32|float)", header)
        kinds, machine = [each.split()[0] for each in parameters], self._machine
        written = ["readonly" not in each and "readnone" not in each for each in parameters if "ptr" in each]
        # A kernel whose arguments come as one block has pointers that the launch cannot see.
        engine = _engine(_for_the_host(self._text, name, kinds, machine.sanitized and len(kinds) > 1))
        run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)(
            engine.get_function_address("launch")
        )
        count, fault = (
            ctypes.c_int64.from_address(engine.get_global_value_address(each)) for each in ("count", "fault")
        )
        ranges = (ctypes.c_int64 * 2 * _MOST_RANGES).from_address(engine.get_global_value_address("ranges"))

        def launch(grid, block, args):
            assert type(grid) is type(block) is type(args) is tuple
            assert all(type(size) is int and size > 0 for size in (*grid, *block))
            assert len(grid) == len(block) == 3 and max(grid[1:]) <= 65535 and math.prod(block) <= 1024
            given, values = zip(*map(_argument, args), strict=True)
            if list(given) != kinds:
                raise TypeError(f"{name} takes {kinds}, not {given}")
            arrays = [arg for arg in args if isinstance(arg, ndarray)]
            assert all(array.device.id == machine.current for array in arrays)
            addresses = [array._values.ctypes.data for array in arrays]
            assert all(
                addresses.count(each) == 1 for each, writes in zip(addresses, written, strict=True) if writes
            ), "breaks noalias"
            machine.events.append(("launch", name))
            z, y, x, row, column = np.unravel_index(
                np.random.default_rng(next(machine.seeds)).permutation(math.prod((*grid, *block))),
                (*grid[::-1], block[1], block[0]),
            )
            threads = np.stack([x, y, z, 0 * x + grid[1], column, row], axis=1).astype(np.int32)
            with machine.lock:
                count.value, fault.value = len(arrays), 0
                for bounds, array in zip(ranges, arrays, strict=False):
                    bounds[:] = np.lib.array_utils.byte_bounds(array._values)
                pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
                run(threads.ctypes.data, len(threads), pointers)
                if fault.value:
                    spans = [(fault.value - low, high - low) for low, high in ranges[: count.value]]
                    offset, size = min(spans, key=lambda span: abs(span[0] - span[1] / 2) - span[1] / 2)
                    raise SanitizerError(f"{name} touched byte {offset} of {size}: stray or misaligned")

        return launch


def _argument(value):
    """Its type in LLVM, and its bytes. CuPy would pass a wrong type unnoticed."""
    if isinstance(value, ndarray):
        return "ptr", ctypes.c_void_p(value._values.ctypes.data)
    if type(value) not in _SCALARS:
        raise TypeError(f"no kernel takes a {type(value)}")
    return _SCALARS[type(value)], np.ctypeslib.as_ctypes_type(type(value))(value)
