"""The probe, and what it says about each way in which a GPU can be missing."""

import subprocess
import sys

import numpy as np
import pytest
from emulated_gpu import workload
from emulated_gpu.machine import OutOfMemoryError

from tofrecon import InputError, reconstruct, write_capture
from tofrecon._compute import backend_for, devices

driverless = pytest.mark.skipif(devices._driver_loads(), reason="needs a machine without NVIDIA's driver")


def raising(error):
    def function(*args, **options):
        raise error

    return function


@pytest.fixture(scope="module")
def real_cupy():
    """Imported before the stand-in takes its name."""
    return pytest.importorskip("cupy")


def runtime_error(status):
    """CuPy's own exception, so that its codes and texts are the real ones."""
    return sys.modules["cupy_backends.cuda.api.runtime"].CUDARuntimeError(status)


def count_fails(status):
    return lambda patch, cupy: patch.setattr(
        cupy.cuda.runtime, "getDeviceCount", raising(runtime_error(status))
    )


def kernel_does_nothing(patch, cupy):
    module = type("Module", (), {"get_function": lambda self, name: lambda *args: None})
    patch.setattr(cupy, "RawModule", lambda **options: module())


def compiler_rejects(major, minor):
    def sabotage(patch, cupy):
        patch.setattr(cupy, "RawModule", raising(RuntimeError("invalid value for --gpu-architecture")))
        patch.setattr(cupy.cuda.runtime, "getDeviceProperties", lambda gpu: {"major": major, "minor": minor})

    return sabotage


# How to break the machine, what is then said, and whether "auto" says it too.
FAULTS = {
    "no cupy": (
        lambda patch, cupy: patch.setitem(sys.modules, "cupy", None),
        r"CuPy is not installed; install tofrecon\[cuda12\]",
        False,
    ),
    "no driver": (
        lambda patch, cupy: patch.setattr(devices, "_driver_loads", lambda: False),
        "no NVIDIA driver .* install one",
        False,
    ),
    "stub driver": (count_fails(34), "no NVIDIA driver", False),
    "no gpu": (count_fails(100), "sees no GPU; check .* CUDA_VISIBLE_DEVICES", False),
    "old driver": (count_fails(35), "too old .* update it", True),
    "unknown": (count_fails(999), "does not start .*cudaErrorUnknown", True),
    "no compiler": (
        lambda patch, cupy: patch.setattr(cupy, "RawModule", raising(OSError("\n====\nno libnvrtc\nmore"))),
        r"does not run on GPU 0 \(OSError: no libnvrtc\); install",
        True,
    ),
    "old gpu": (compiler_rejects(7, 0), r"capability 7.0 needs CUDA 12.*install tofrecon\[cuda12\];", True),
    "new gpu": (compiler_rejects(7, 5), r"architecture\); install .* whichever CUDA version", True),
    "full": (
        lambda patch, cupy: patch.setattr(cupy, "zeros", raising(runtime_error(2))),
        "no free memory; end other programs",
        True,
    ),
    "wrong result": (kernel_does_nothing, "wrong result", True),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_cuda_names_the_fault_and_auto_falls_back(real_cupy, machine, caplog, fault):
    sabotage, message, announced = FAULTS[fault]
    with pytest.MonkeyPatch.context() as patch:
        sabotage(patch, machine.cupy)
        with pytest.raises(InputError, match=f"{message}.*or choose the device 'cpu'"):
            backend_for("cuda")
        assert [backend_for("auto").name for _ in range(2)] == ["CPU", "CPU"]
    assert caplog.text.count("using the CPU, because") == announced


def test_auto_probes_a_working_gpu_once_and_cpu_never_does(machine):
    assert backend_for("cpu").name == "CPU"
    assert not machine.events
    assert [backend_for(device).name for device in ("auto", "cuda", "auto")] == ["CUDA"] * 3
    assert machine.events.count(("launch", "number_points")) == 1


def test_a_gpu_that_was_full_is_tried_again(machine):
    machine.free_bytes = 0
    assert backend_for("auto").name == "CPU"
    machine.free_bytes = 10**9
    assert backend_for("auto").name == "CUDA"


@driverless
def test_without_a_driver_cupy_is_never_imported():
    code = "import sys, tofrecon._compute as c; print(c.backend_for('auto').name, 'cupy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["CPU", "False"]


@driverless
def test_the_real_cupy_fails_as_the_probe_expects(real_cupy, monkeypatch):
    monkeypatch.setattr(devices, "_driver_loads", lambda: True)
    assert "too old" in devices._installation.__wrapped__(0).cause
    assert "cudaErrorInsufficientDriver" in devices._trial_run().cause


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_job_too_large_is_refused_by_the_gpus_name_before_it_starts(machine, method):
    capture = workload.capture_of((20, 30), 2)
    machine.free_bytes = 10**5
    with pytest.raises(
        InputError, match=r"needs about .* on GPU 0 \(Emulated\).* or choose the device 'cpu'"
    ):
        reconstruct(capture, method=method, device="cuda")
    assert [name for kind, name in machine.events if kind == "launch"] == ["number_points"]


def test_free_memory_counts_cupys_pool_and_its_limit(machine):
    backend = backend_for("cuda")
    machine.free_bytes, machine.pooled_bytes = 300, 500
    assert backend.free_bytes() == 800
    machine.pool_limit = 600
    assert backend.free_bytes() == 600


@pytest.mark.parametrize("frames", [None, 3])
def test_running_out_of_memory_midway_ends_the_command_and_names_the_gpu(machine, refused, tmp_path, frames):
    write_capture(workload.capture_of((5, 6), 1, frames=frames), tmp_path / "in.h5")
    backend_for("cuda")
    machine.cupy.zeros = raising(OutOfMemoryError())
    message = refused("reconstruct", tmp_path / "in.h5", "-o", tmp_path / "out.h5", "--device", "cuda")
    assert "GPU 0 (Emulated) ran out of memory" in message


def test_arrays_of_any_type_and_layout_reach_the_device(cupy):
    backend, values = backend_for("cuda"), np.arange(6).reshape(2, 3)
    for given in (values.T, values.astype(">f8"), values > 2, np.broadcast_to(1.5, (2, 2)), [1, 2], 2.5):
        for array in (given, cupy.asarray(np.asarray(given, float).T).T):
            moved = backend.to_device(array)
            assert moved.flags.c_contiguous
            np.testing.assert_array_equal(moved.get(), backend_for("cpu").to_device(given), strict=True)
