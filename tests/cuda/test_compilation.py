"""The kernels as NVIDIA's assembler sees them."""

import ctypes
import re

import llvmlite.binding as llvm
import pytest
from emulated_gpu import Machine, installed, workload
from emulated_gpu.kernels import gpu_module
from fused_functions import play

from tofrecon import reconstruct
from tofrecon._compute import code_cache, machine as machines
from tofrecon._compute.fusion.stages import Stage
from tofrecon._compute.probe import number_points

_PTX_INPUT = 2
# A thread that serves a whole block of pixels keeps its tables in local memory.
_MOST_STACK_BYTES = {"move_blocks": 8_000}


@pytest.fixture(scope="module")
def assemble():
    """From PTX to NVIDIA's report on it, by the library behind the driver's own translation."""
    pathfinder = pytest.importorskip("cuda.pathfinder", reason="needs CuPy's finder of NVIDIA's libraries")
    try:
        library = ctypes.CDLL(pathfinder.load_nvidia_dynamic_lib("nvJitLink").abs_path)
    except RuntimeError as error:
        pytest.skip(f"needs nvJitLink: {error}")

    def fetched(handle, what):
        size = ctypes.c_size_t()
        library[f"nvJitLinkGet{what}Size"](handle, ctypes.byref(size))
        library[f"nvJitLinkGet{what}"](handle, buffer := ctypes.create_string_buffer(size.value + 1))
        return buffer.raw

    def run(ptx, architecture):
        words = f"-arch={architecture} -verbose -no-cache -Xptxas=-v -Xptxas=-warn-double-usage".split()
        handle, options = ctypes.c_void_p(), (ctypes.c_char_p * len(words))(*map(str.encode, words))
        assert not library.nvJitLinkCreate(ctypes.byref(handle), len(words), options)
        failed = library.nvJitLinkAddData(handle, _PTX_INPUT, ptx, ctypes.c_size_t(len(ptx)), b"kernel")
        failed = failed or library.nvJitLinkComplete(handle)
        log = (fetched(handle, "ErrorLog") + fetched(handle, "InfoLog")).decode()
        assert not failed, log
        assert fetched(handle, "LinkedCubin").startswith(b"\x7fELF")
        library.nvJitLinkDestroy(ctypes.byref(handle))
        return log

    return run


def check(assemble, kernel, codes, architectures):
    ptx = machines.emitted(llvm.parse_assembly(gpu_module(kernel, codes)), on_gpu=True)
    assert b".f64" not in ptx, kernel.name
    assert b".ftz" not in ptx, f"{kernel.name} flushes subnormal numbers"
    for architecture in architectures:
        log = assemble(ptx, architecture)
        assert "warning" not in log.lower(), log
        stack, *spills = map(
            int, re.search(r"(\d+) bytes stack frame, (\d+) bytes spill.*?(\d+) b", log).groups()
        )
        assert spills == [0, 0], kernel.name
        assert stack <= _MOST_STACK_BYTES.get(kernel.name, 0), kernel.name


def test_every_solver_kernel_assembles_without_doubles_warnings_or_spills(assemble):
    with installed(Machine()) as machine:
        workload.everything(machine.cupy, "cuda")
        workload.lift_all(machine.cupy)
    solvers = {(kernel, codes) for kernel, codes in machine.compiled if not isinstance(kernel, Stage)}
    assert {kernel for kernel, _ in solvers} == workload.all_kernels()
    for kernel, codes in solvers:
        check(assemble, kernel, codes, ["sm_75", "sm_80", "sm_90"])


@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_the_fused_kernels_do_too(assemble, monkeypatch):
    with installed(Machine()) as machine:
        reconstruct(workload.large_capture(), device="cuda")
        monkeypatch.setattr("tofrecon._compute.fusion.program.FEWEST_PIXELS", 0)
        play("cuda")
    stages = {(kernel, codes) for kernel, codes in machine.compiled if isinstance(kernel, Stage)}
    assert len(stages) > 40
    for kernel, codes in stages:
        check(assemble, kernel, codes, ["sm_80"])


def test_the_back_end_hands_the_driver_ptx(assemble):
    codes = "q", "q", "f", "Pf"
    ptx = code_cache.code_of((number_points,), codes, on_gpu=True)
    assert b".visible .entry number_points(" in ptx
    assert "number_points" in assemble(ptx, "sm_80")
