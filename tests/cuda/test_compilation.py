"""The kernels as NVIDIA's compiler sees them."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from emulated_gpu.kernels import SOURCES, kernel_names
from fused_functions import play

import tofrecon
from tofrecon._compute import cpu
from tofrecon._compute.cuda_source import cuda_source, stage_source

# The back end's own option, and those that CuPy adds.
OPTIONS = ["-std=c++17", "-ftz=true", "--device-as-default-execution-space"]
CPU_FILES = sorted(Path(tofrecon.__file__).parent.rglob("*_cpu.py"))


@pytest.fixture(scope="module")
def nvrtc():
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="needs CuPy for its NVRTC binding")
    try:
        nvrtc.getVersion()
    except Exception as error:
        pytest.skip(f"needs NVRTC: {error}")
    return nvrtc


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.slow
def test_nvrtc_compiles_without_warnings_or_spills(nvrtc, source, architecture):
    check_compilation(nvrtc, cuda_source(source), architecture)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tofrecon.DataWarning")
def test_nvrtc_compiles_the_fused_kernels_too(nvrtc, monkeypatch):
    stages, load = set(), cpu.stage_entry
    monkeypatch.setattr("tofrecon._compute.fusion.program.FEWEST_PIXELS", 0)
    monkeypatch.setattr(cpu, "stage_entry", lambda stage: stages.add(stage) or load(stage))
    play("cpu")
    assert len(stages) > 40
    for stage in stages:
        check_compilation(nvrtc, stage_source(stage), "sm_80")


def check_compilation(nvrtc, code, architecture):
    program = nvrtc.createProgram(code, "kernels.cu", (), ())
    checks = ["--ptxas-options=-v", "--ptxas-options=--warn-on-double-precision-use"]
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch={architecture}", *checks])
        binary = nvrtc.getCUBIN(program)
    finally:
        log = nvrtc.getProgramLog(program)
        nvrtc.destroyProgram(program)
        print(log)
    assert binary.startswith(b"\x7fELF")
    assert "warning" not in log.lower()
    pattern = r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill"
    usage = {name: list(map(int, sizes)) for name, *sizes in re.findall(pattern, log)}
    for name in kernel_names(code):
        stack, *spills = usage[name]
        assert spills == [0, 0], name
        # Only the block moves keep tables in local memory, which the driver reserves for every thread.
        assert stack <= (1280 if name == "move_blocks" else 0), name


@pytest.mark.parametrize("path", CPU_FILES, ids=lambda path: path.stem)
def test_each_cpu_kernel_has_a_twin_with_the_same_parameters(path):
    (source,) = (name for name in SOURCES if name.endswith("." + path.stem.removesuffix("_cpu")))
    module = import_module(f"{source}_cpu")
    kinds, on_cpu = {int: "int", float: "float"}, {}
    for name, function in vars(module).items():
        if hasattr(function, "py_func") and function.__module__ == module.__name__:
            parameters = inspect.signature(function.py_func).parameters.values()
            if [p.name for p in parameters][:2] == ["y", "height"]:
                on_cpu[name] = [(kinds.get(p.annotation, "array"), p.name) for p in parameters][1:]
    on_gpu = {
        name: [
            (words[0] if words[0] in kinds.values() else "array", words[-1])
            for words in map(str.split, parameters.split(","))
        ]
        for name, parameters in re.findall(r"^KERNEL (\w+)\(([^)]*)\)", cuda_source(source), re.MULTILINE)
    }
    assert on_cpu
    assert on_gpu == on_cpu


def test_the_text_holds_its_headers_once_and_pythons_constants(monkeypatch):
    monkeypatch.setattr("tofrecon.reconstruction.kernels._layout.DIAGONAL", 0.125)
    code = cuda_source("tofrecon.reconstruction.kernels._moves")
    assert "#include" not in code
    assert code.count("struct Pixel {") == code.count("constexpr float DIAGONAL = 0.125;") == 1
