"""Each kernel's form for the GPU against that for the CPU, and against races and stray accesses."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from emulated_gpu import Machine, installed, workload
from emulated_gpu.kernels import SanitizerError
from emulated_gpu.workload import CONVEX_KERNELS, all_kernels

from tofrecon import reconstruct
from tofrecon._compute import Planes, backend_for
from tofrecon._compute.cpu import CpuBackend
from tofrecon._compute.lanes import Pointer, columns, kernel, lane_numbers, store
from tofrecon._compute.layout import LANES
from tofrecon._compute.probe import number_points as PROBE
from tofrecon.model import Capture, DepthImage

KERNELS = {each.name for each in all_kernels() - CONVEX_KERNELS}
# Those of the fused functions that fill planes, which run on a GPU at any size.
STAGES = {
    "as_it_fits_0",
    "at_pixels_0",
    "facets_0",
    "scales_0",
    "sharpness_0",
    "sharpness_1",
    "sharpness_2",
    "variance_0",
    "waves_0",
    "with_brightness_0",
}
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
        # Planes that no kernel fills would hold what the memory held before, which may be NaN.
        monkeypatch.setattr(CpuBackend, "empty", CpuBackend.zeros)
        monkeypatch.setattr(CpuBackend, "alternate", check_last)
        monkeypatch.setattr(CpuBackend, "launch", lambda *args: self.launch(*args))

    def launch(self, backend, kernel, shape, *args):
        before = {i: arg.copy() for i, arg in enumerate(args) if isinstance(arg, np.ndarray)}
        twins = [self.gpu.to_device(arg, arg.dtype) if i in before else arg for i, arg in enumerate(args)]
        self.gpu.launch(kernel, shape, *twins)
        self.cpu_launch(backend, kernel, shape, *args)
        for i, old in before.items():
            new = self.gpu.to_host(twins[i])
            if same(new, old) and same(args[i], old):
                continue
            view = self.planes[old.shape[::2]].view
            self._compare(kernel.name, view(new), view(args[i]))
            # A thread with all the CPU's lanes writes what the CPU writes.
            padding = old if kernel.lanes_on_gpu < LANES else args[i].copy()
            view(padding)[...] = view(new)
            assert same(new, padding), f"{kernel.name} wrote into the padding"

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


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("stale", [np.nan, -3e38])
def test_no_result_depends_on_what_new_memory_held(stale, monkeypatch):
    def images():
        depth = DepthImage(workload.capture_of((21, 35), 1).ground_truth_m, is_z=False)
        return [*workload.everything(np, "cpu"), reconstruct(Capture.of_depth(depth), device="cpu").depth]

    def used(backend, shape):
        planes = backend.zeros(shape)
        planes.fill(stale)
        return planes

    monkeypatch.setattr(CpuBackend, "empty", CpuBackend.zeros)
    expected = images()
    monkeypatch.setattr(CpuBackend, "empty", used)
    for found, clean in zip(images(), expected, strict=True):
        np.testing.assert_array_equal(found, clean)


def test_the_order_of_threads_changes_no_bit(machine):
    runs = []
    for seed in (0, 10**9):
        machine.seeds = itertools.count(seed)
        runs.append([machine.cupy.asnumpy(image) for image in workload.everything(machine.cupy, "cuda")])
    assert {name for kind, name in machine.events if kind == "launch"} == KERNELS | STAGES
    for first, second in zip(*runs, strict=True):
        np.testing.assert_array_equal(first, second)


@kernel
def racy(y: int, height: int, width: int, last: Pointer) -> None:
    for x in columns(width):
        store(last, 0, lane_numbers() + x)


def test_shuffling_does_expose_a_race(machine):
    last, seen = machine.cupy.zeros(1, np.float32), set()
    for _ in range(20):
        backend_for("cuda").launch(racy, (1, 512), last)
        seen.add(int(last[0]))
    assert len(seen) > 15
    assert len({thread // 128 for thread in seen}) == 4


def test_the_sanitizer_finds_nothing_but_a_planted_overflow():
    with installed(Machine(sanitized=True)) as machine:
        workload.everything(machine.cupy, "cuda")
        assert {name for kind, name in machine.events if kind == "launch"} == KERNELS | STAGES
        planes = Planes(backend_for("cuda"), (20, 20))
        with pytest.raises(SanitizerError, match="number_points"):
            planes.backend.launch(PROBE, (23, 20), 1.0, planes.zeros())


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
