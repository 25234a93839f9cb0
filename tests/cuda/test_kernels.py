"""Each CUDA kernel against its CPU twin, and against races and stray accesses."""

import itertools
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from emulated_gpu import workload
from emulated_gpu.kernels import SOURCES, kernel_names

from tofrecon._compute import Kernels, Planes, backend_for
from tofrecon._compute.cpu import CpuBackend
from tofrecon._compute.cuda_source import cuda_source

KERNELS = {name for source in SOURCES for name in kernel_names(cuda_source(source))}
# Those of the fused functions that fill planes, which run on a GPU at any size.
STAGES = {
    "at_pixels_0",
    "scales_0",
    "sharpness_0",
    "sharpness_1",
    "variance_0",
    "waves_0",
    "with_brightness_0",
}
PROBE = Kernels("tofrecon._compute._probe")["number_points"]
# Rounding may tip these into another candidate, or into the next step of ρ's table, which has another slope.
CHOOSING = {
    "move_blocks",
    "decode",
    "restart",
    "linearize",
    "fit_pixels",
    "choose",
    "linearize_light",
}


def same(a, b):
    return a.tobytes() == b.tobytes()


class Lockstep:
    """Repeats a CPU run's launches on the GPU from the same inputs, so that no difference can build up."""

    def __init__(self, monkeypatch):
        self.gpu, self.cpu_launch = backend_for("cuda"), CpuBackend.launch
        self.planes, self.values, self.misses = {}, defaultdict(int), defaultdict(int)
        zeros, alternate = Planes.zeros, CpuBackend.alternate

        def remember(planes, count=1):
            array = zeros(planes, count)
            self.planes[array.shape[::2]] = planes
            return array

        def check_last(backend, first, second, count, shape, *args):
            if count > 1:
                alternate(backend, first, second, count - 1, shape, *args)
            backend.launch(first, shape, *args)
            backend.launch(second, shape, *args)

        monkeypatch.setattr(Planes, "zeros", remember)
        monkeypatch.setattr(CpuBackend, "alternate", check_last)
        monkeypatch.setattr(CpuBackend, "launch", lambda *args: self.launch(*args))

    def launch(self, backend, kernel, shape, *args):
        before = {i: arg.copy() for i, arg in enumerate(args) if isinstance(arg, np.ndarray)}
        twins = [self.gpu.to_device(arg, arg.dtype) if i in before else arg for i, arg in enumerate(args)]
        self.gpu.launch(kernel, shape, *twins)
        self.cpu_launch(backend, kernel, shape, *args)
        for i, old in before.items():
            new = self.gpu.to_host(twins[i])
            if same(new, old) and (same(args[i], old) or self._is_carry(kernel, args[i])):
                continue
            view = self.planes[old.shape[::2]].view
            self._compare(kernel.name, view(new), view(args[i]))
            view(old)[...] = view(new)
            assert same(new, old), f"{kernel.name} wrote into the padding"

    @staticmethod
    def _is_carry(kernel, array):
        return kernel.name == "primal_step" and array.shape[1] == 1

    def _compare(self, name, found, expected):
        ordinary = np.where(abs(expected) < 1e18, abs(expected), 0)
        # A misfit is a difference of sums of squares, so its error goes by the largest number about.
        # A cost's curvature is 2 left + 2 right − 4 middle of such misfits, and has eight times their error.
        share = 8e-3 if name == "fit_cost" else 1e-3
        scale = ordinary.max(axis=(1, 2), keepdims=True) + share * ordinary.max()
        self.values[name] += expected.size
        self.misses[name] += np.sum(~np.isclose(found, expected, rtol=1e-3, atol=1e-3 * scale + 1e-6))


def test_each_launch_gives_what_the_cpu_gives_and_spares_the_padding(cupy, monkeypatch):
    lockstep = Lockstep(monkeypatch)
    workload.everything(np, "cpu")
    assert set(lockstep.values) == KERNELS - {PROBE.name}
    for name, count in lockstep.values.items():
        assert lockstep.misses[name] <= (1e-4 * count if name in CHOOSING else 0), name


def test_the_order_of_threads_changes_no_bit(machine):
    runs = []
    for seed in (0, 10**9):
        machine.seeds = itertools.count(seed)
        runs.append([machine.cupy.asnumpy(image) for image in workload.everything(machine.cupy, "cuda")])
    assert {name for kind, name in machine.events if kind == "launch"} == KERNELS | STAGES
    for first, second in zip(*runs, strict=True):
        np.testing.assert_array_equal(first, second)


def test_shuffling_does_expose_a_race(machine):
    racy = "KERNEL racy(Output last) { last[0] = 128 * blockIdx.x + threadIdx.x; }"
    module = machine.cupy.RawModule(code=f"{cuda_source(PROBE.source)}\n{racy}")
    last, seen = machine.cupy.zeros(1, np.float32), set()
    for _ in range(20):
        module.get_function("racy")((4, 1, 1), (128, 1, 1), (last,))
        seen.add(int(last[0]))
    assert len(seen) > 15
    assert len({thread // 128 for thread in seen}) == 4


@pytest.mark.slow
def test_sanitizers_find_nothing_but_a_planted_overflow(build_folder):
    asked = subprocess.run(["g++", "-print-file-name=libasan.so"], capture_output=True, text=True, check=True)
    runtime = Path(asked.stdout.strip())
    if not runtime.is_file():
        pytest.skip("needs g++'s AddressSanitizer library")
    run = subprocess.run(
        [sys.executable, "-m", "emulated_gpu.workload", build_folder],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "LD_PRELOAD": str(runtime), "ASAN_OPTIONS": "detect_leaks=0"},
        capture_output=True,
        text=True,
    )
    assert set(run.stdout.split()) == KERNELS | STAGES, run.stderr
    assert "heap-buffer-overflow" in run.stderr
    assert "number_points" in run.stderr


def test_an_image_taller_than_cudas_grid_is_covered(cupy):
    planes = Planes(backend_for("cuda"), (4 * 65535 + 3, 1))
    out = planes.zeros()
    planes.backend.launch(PROBE, planes.shape, 1.0, out)
    np.testing.assert_array_equal(planes.view(out).get().ravel(), np.arange(planes.shape[0]))


def test_a_launch_refuses_what_cupy_would_pass_on_unnoticed(cupy):
    backend = backend_for("cuda")
    out = Planes(backend, (2, 2)).zeros(2)
    for wrong in (out.get(), out[:, :1], out.astype(float), None):
        with pytest.raises(TypeError, match="contiguous float32"):
            backend.launch(PROBE, (2, 2), 1.0, wrong)
    with pytest.raises(OverflowError):
        backend.launch(PROBE, (2, 2), np.int64(2**31), out)
