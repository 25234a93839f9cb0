"""The processors that kernels are compiled for, by the LLVM that Numba brings along."""

import os
from functools import cache
from typing import Any

ENTRY_SYMBOL = "tofrecon_entry"
# The threads of a GPU's block: a warp along a row, and a few rows, which share their stencils' loads.
BLOCK_WIDTH, BLOCK_HEIGHT = 32, 4
# A CUDA kernel's parameters may take 4 kB.
MOST_GPU_PARAMETERS = 500
# The driver translates PTX for the oldest GPU that CuPy supports into code for any later one.
_GPU_TRIPLE, _GPU = "nvptx64-nvidia-cuda", "sm_50"


@cache
def _host() -> tuple[str, str]:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target(on_gpu: bool) -> tuple[str, str, str]:
    """The triple, which names the architecture and the system, then the processor's name and features."""
    import llvmlite.binding as llvm

    if on_gpu:
        return _GPU_TRIPLE, _GPU, ""
    triple = llvm.get_process_triple()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return triple, name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return triple, *_host()


def target_machine(on_gpu: bool = False) -> Any:
    """LLVM's code generator."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple, name, features = target(on_gpu)
    architecture = llvm.Target.from_triple(triple)
    if on_gpu:
        return architecture.create_target_machine(name, opt=3)
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(
        name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def optimized(entry: Any, bodies: list[Any], on_gpu: bool) -> Any:
    """One module, in which only the plain functions of `entry` can be called from outside."""
    import llvmlite.binding as llvm

    machine, module = target_machine(on_gpu), llvm.parse_assembly(str(entry))
    public = {each.name for each in entry.functions if not (each.is_declaration or each.linkage)}
    for each in module, *bodies:
        each.triple, each.data_layout = machine.triple, str(machine.target_data)
    for body in bodies:
        module.link_in(body)
    for symbol in (*module.functions, *module.global_variables):
        if not (symbol.name in public or symbol.is_declaration or symbol.name.startswith("llvm.")):
            symbol.linkage = "internal"
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    if outside := [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]:
        raise RuntimeError(f"a kernel must neither allocate nor raise, but this one calls {outside}")
    return module


def emitted(module: Any, on_gpu: bool) -> bytes:
    """PTX for a GPU, or object code for the CPU."""
    machine = target_machine(on_gpu)
    return machine.emit_assembly(module).encode() if on_gpu else bytes(machine.emit_object(module))


def engine_of(code: bytes) -> Any:
    """Load object code, with llvmlite alone. The engine owns the machine code."""
    import llvmlite.binding as llvm

    machine = target_machine()
    module = llvm.parse_assembly("")
    module.triple = machine.triple
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
